"""What `hazardry fit`, `predict` and `report` do."""

import argparse
import inspect
import logging
import os
import re
import sys
import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

import hazardry
from hazardry.cli import arguments
from hazardry.cli.choices import BASELINES, MODELS
from hazardry.core.checks import checked_times, probability
from hazardry.core.errors import DataError, HazardryWarning
from hazardry.core.files import atomic_write, check_writable
from hazardry.core.formula.expressions import tokenize
from hazardry.core.formula.parsing import parse_formula
from hazardry.core.tables import find_column, is_categorical, select_columns

OUTPUTS = ("fit.nc", "curves.csv", "report.html")
_FLAGS = {
    r"overwrite=True": "--overwrite",
    r'missing="drop"': "--missing drop",
    r"merge_case=False": "--keep-case",
    r"row_names=True": "--row-names",
    r"keep_default_na=False": "--no-default-na",
    r'na_values=\["(.*?)"\]': r'--na-values="\1"',
    r"na_values=": "--na-values",
    r'(?:hz.read_table and )?types=\{"(.*?)": "(.*?)"\}': r'--type "\1=\2"',
    r"hz.read_table (splits .*) its types=": r"Reading \1 --type",
    r"dayfirst=True or False": "--dayfirst or --no-dayfirst",
    r"\b(decimal)='(.)'": r"--\1 \2",
    r"\b(sheet|encoding|header|dayfirst|draws|tune)=(?![\w'\"])": r"--\1",
    r": (see )?row(s?) (?=\d)": r": \1line\2 ",
}
"""Remedies in messages, as they are spelt on the command line. Rows are indexed by their lines."""


def run(options: argparse.Namespace) -> int:
    """Run a command. Warnings and errors go to standard error, one line each."""
    seen: list[tuple[str, str]] = []

    def show(message: Any, category: type[Warning], *_: Any) -> None:
        if issubclass(category, HazardryWarning) and (note := (category.__name__, str(message))) not in seen:
            seen.append(note)
            print(f"hazardry: {category.__name__}: {_for_shell(str(message))}", file=sys.stderr)

    logging.disable(logging.INFO if options.quiet else logging.NOTSET)  # PyMC logs its progress
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", HazardryWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            probability("--prob", options.prob)
            if options.command == "fit":
                _fit(options, seen)
            else:
                (_predict if options.command == "predict" else _report)(options)
    except BrokenPipeError:
        return 1
    except (DataError, OSError, MemoryError) as error:
        message = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print(f"hazardry: error: {_for_shell(message or 'Out of memory.')}", file=sys.stderr)
        return 1
    finally:
        logging.disable(logging.NOTSET)
    return 0


def _fit(options: argparse.Namespace, seen: list[tuple[str, str]]) -> None:
    _check_folder(options.out, options.overwrite)
    is_bayesian = options.model in MODELS
    build = (
        getattr(hazardry, MODELS[options.model])
        if is_bayesian
        else getattr(hazardry.baselines, BASELINES[options.model])
    )
    given, sampling = _model_arguments(options, build, is_bayesian)
    times, table = _times(options), _read(options.file, options, _named_columns(options.formula, given), {})
    ids = _ids(options.newdata, options, is_main=False)
    fit = build(options.formula, table, **given)
    newdata = _subjects(options.newdata, options, fit, is_main=False)
    fit.data.rows(newdata)  # fails before the sampling if it is going to
    if is_bayesian:
        fit = fit.fit(progressbar=not options.quiet, **sampling)
    curves = (fit.cumulative_incidence if hasattr(fit, "cumulative_incidence") else fit.survival)(newdata, times)
    fit.warnings[:] = dict.fromkeys([*seen, *fit.warnings])
    _print(fit.describe(options.prob))
    options.out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:  # all three are complete before any is moved into place
        saved, csv, page = (
            stack.enter_context(atomic_write(options.out / name, options.overwrite)) for name in OUTPUTS
        )
        fit.save(saved)
        csv.write_text(_csv_of(curves, ids, options), encoding="utf-8")
        hazardry.report(fit, page, newdata=newdata, prob=options.prob)
    if not options.quiet:
        print(f"Wrote {', '.join(OUTPUTS)} in {options.out}", file=sys.stderr)


def _predict(options: argparse.Namespace) -> None:
    if options.out is not None:
        check_writable(options.out, options.overwrite)
    if options.subjects and options.newdata:
        raise DataError("Give the subjects once: as FILE, or with --newdata.")
    fit, subjects = hazardry.load(_fit_path(options)), options.subjects or options.newdata
    newdata = _subjects(subjects, options, fit)
    call = getattr(fit, options.quantity.replace("-", "_"), None)
    if call is None:
        raise DataError(f"{fit.title} has no {options.quantity}.")
    if (options.quantity == "restricted-mean") != (options.tau is not None):
        raise DataError("--tau, the horizon, goes with --quantity restricted-mean, which needs it.")
    if options.quantity in ("quantile", "restricted-mean"):
        if options.times:
            raise DataError(f"--times does not apply to a {options.quantity}.")
        estimate = call(options.q if options.tau is None else options.tau, newdata)
    else:
        estimate = call(newdata, _times(options))
    text = _csv_of(estimate, _ids(subjects, options), options)
    if options.out is None:
        _print(text.removesuffix("\n"))
        return
    with atomic_write(options.out, options.overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _report(options: argparse.Namespace) -> None:
    path = _fit_path(options)
    out = options.out or path.with_name("report.html")
    fit = hazardry.load(path)
    hazardry.report(
        fit, out, newdata=_subjects(options.newdata, options, fit), prob=options.prob, overwrite=options.overwrite
    )
    if not options.quiet:
        print(f"Wrote {out}", file=sys.stderr)


def _ids(path: Path | None, options: argparse.Namespace, is_main: bool = True) -> pd.DataFrame | None:
    """The column that `--id` names, as the file has it."""
    if options.id is None:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HazardryWarning)  # they are given when the subjects are read
        table = _read(path, options, [options.id], {options.id: "text"}, is_main)
    if table is None:
        raise DataError("--id names a column of the subjects' file, so it needs --newdata.")
    return select_columns(table, [options.id], "newdata")


def _csv_of(estimate: Any, ids: pd.DataFrame | None, options: argparse.Namespace) -> str:
    table = estimate.to_frame(options.prob, options.simultaneous)
    if ids is not None:
        table.insert(0, f"{options.id}_" if options.id in table else options.id, ids.to_numpy()[table["row"], 0])
    return as_csv(table)


def as_csv(table: pd.DataFrame) -> str:
    """CSV in which no name or label can be a spreadsheet formula: one that could gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        is_risky = isinstance(value, str) and (
            value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        )
        return f"'{value}" if is_risky else value

    text = {
        name: column.astype(object).map(inert) for name, column in table.items() if column.dtype.kind not in "biufmM"
    }
    return pd.DataFrame({**table, **text}).rename(columns=inert).to_csv(index=False, lineterminator="\n")


def _model_arguments(
    options: argparse.Namespace, build: Any, is_bayesian: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of the model or estimator, and those of sampling."""
    flags = {name: value for name, value in vars(options).items() if value is not None}
    sampling = {
        name: flags[name] for name in ("draws", "chains", "tune", "cores", *["method"] * is_bayesian) if name in flags
    }
    given: dict[str, Any] = {
        name: flags[name]
        for name in ("prior", "origin_prior", "coef_prior", "weights", "frailty", "missing")
        if name in flags
    }
    for text in options.option:
        given |= arguments.option(text)
    accepted = [name for name in inspect.signature(build).parameters if name not in ("formula", "data")]
    if "seed" in flags and (is_bayesian or "random_seed" in accepted):
        (sampling if is_bayesian else given)["random_seed"] = options.seed
    if not is_bayesian:
        given |= sampling | ({"method": options.method} if options.method else {})
    for name in given:
        if name not in accepted:
            raise DataError(f"{options.model} has no option {name!r}. Its options are {', '.join(accepted)}.")
    for name, texts in (("prior", options.prior), ("origin_prior", [options.origin_prior])):
        if name in flags:
            given[name] = arguments.prior(build._prior_type, texts)
    if options.coef_prior is not None:
        given["coef_prior"] = arguments.coefficient_prior(options.coef_prior)
    return given, sampling


def _named_columns(formula: str, given: dict[str, Any]) -> list[str]:
    """Every word of the formula and of the model's arguments that could name a column."""
    values = [item for value in given.values() for item in (value if isinstance(value, list | tuple) else [value])]
    words = [token.value for token in tokenize(formula) if token.kind in ("name", "quoted")]
    return words + [value for value in values if isinstance(value, str)]


def _check_folder(folder: Path, overwrite: bool) -> None:
    """Fail now rather than after the fit."""
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not existing.is_dir():
        raise DataError(f"{existing} is a file, but --out must be a folder.")
    for name in OUTPUTS if existing == folder else ():
        check_writable(folder / name, overwrite)
    tempfile.TemporaryFile(dir=existing).close()


def _read(
    path: Path | None, options: argparse.Namespace, needed: list[str], types: dict[str, str], is_main: bool = True
) -> pd.DataFrame | None:
    """A table in which only the `needed` columns can be at fault. The user's `--type` overrules `types`."""
    if path is None:
        return None
    if not all("=" in item for item in options.type):
        raise DataError("Write --type as COLUMN=TYPE, such as site=text.")
    na_values: dict[str | None, list[str]] = {}
    for column, _, code in (item.rpartition("=") for item in options.na_values):
        na_values.setdefault(column or None, []).append(code)
    names = ["encoding", "decimal", "dayfirst", *["sheet", "delimiter", "header", "row_names"] * is_main]
    return hazardry.read_table(
        path,
        na_values=na_values,
        keep_default_na=not options.no_default_na,
        types=types | dict(item.rsplit("=", 1) for item in options.type),
        needed=needed,
        merge_case=not options.keep_case,
        line_numbers=True,
        **{name: getattr(options, name) for name in names},
    )


def _subjects(path: Path | None, options: argparse.Namespace, fit: Any, is_main: bool = True) -> pd.DataFrame | None:
    """The subjects to predict for. Labels and numbers are what they were in the fit, however these few rows look."""
    formula, frame = parse_formula(fit.data.formula), fit.data.frame
    needed = [name for name in frame if name in formula.right_columns or name not in formula.left_columns]
    if (table := _read(path, options, needed, {}, is_main)) is None:
        return None
    types = {}
    for name in needed:
        if (found := find_column(list(table), name)) is not None and list(table).count(found) == 1:
            was_text = is_categorical(frame[name]) and frame[name].cat.categories.dtype.kind == "O"
            if was_text and table[found].dtype.kind != "O":
                types[found] = "text"
            elif frame[name].dtype.kind in "if" and table[found].dtype.kind == "O":
                types[found] = "number"
    return _read(path, options, needed, types, is_main) if types else table


def _times(options: argparse.Namespace) -> list[float] | None:
    try:
        times = [float(time) for text in options.times or () for time in text.split(",") if time.strip()]
    except ValueError as error:
        raise DataError(f"--times takes numbers, such as 2 5 10; got {' '.join(options.times)!r}.") from error
    return checked_times(times).tolist() if options.times else None


def _fit_path(options: argparse.Namespace) -> Path:
    return options.fit / OUTPUTS[0] if options.fit.is_dir() else options.fit


def _print(text: str) -> None:
    """Print, even to a console that lacks some of the characters."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError as error:
        with open(os.devnull, "w") as nowhere:  # or Python would fail again, in flushing what is left as it exits
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        error.filename = "standard output"
        raise


def _for_shell(message: str) -> str:
    for pattern, replacement in _FLAGS.items():
        message = re.sub(pattern, replacement, message)
    return message
