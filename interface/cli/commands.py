"""What `hazardry fit`, `predict`, `report`, `score` and `compare` do."""

import argparse
import inspect
import io
import logging
import os
import re
import sys
import tempfile
import warnings
from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import hazardry
from hazardry.cli import arguments
from hazardry.cli.choices import BASELINES, MODELS
from hazardry.core.checks import checked_times, positive, probability, whole
from hazardry.core.errors import AssumptionWarning, DataError, HazardryWarning, warn
from hazardry.core.files import atomic_write, check_writable
from hazardry.core.formula.expressions import tokenize
from hazardry.core.formula.parsing import parse_formula
from hazardry.core.formula.words import as_truths
from hazardry.core.jit import notice
from hazardry.core.outcomes.recurrent import Recurrent
from hazardry.core.progress import progress
from hazardry.core.tables import find_column, is_categorical, select_columns
from hazardry.reporting.curves import scenarios_by
from hazardry.reporting.words import Words

OUTPUTS = ("fit.nc", "curves.csv", "report.html")
_MOST_REPORTED_TIMES = 6
_FLAGS = {
    r"overwrite=True": "--overwrite",
    r'missing="drop"': "--missing drop",
    r"^borrow must be a .*": "Give the historical subjects as --borrow FILE.",
    r"^sd_prior is a dict .*": 'Give that prior as --sd-prior "TERM: PRIOR".',
    r"Use hz.CommensuratePrior\.": "Leave out --power.",
    r"^by=(?= must name columns)": "--subgroups",
    r"^of=": "--of",
    r"merge_case=False": "--keep-case",
    r"row_names=True": "--row-names",
    r"keep_default_na=False": "--no-default-na",
    r'na_values=\["(.*?)"\]': r'--na-values="\1"',
    r"na_values=": "--na-values",
    r'(?:hz.read_table and )?types=\{"(.*?)": "(.*?)"\}': r'--type "\1=\2"',
    r"hz.read_table (splits .*) its types=": r"Reading \1 --type",
    r"dayfirst=True or False": "--dayfirst or --no-dayfirst",
    r"\b(decimal)='(.)'": r"--\1 \2",
    r"\b(sheet|encoding|header|dayfirst|draws|tune|given|entered|subject)=(?![\w'\"])": r"--\1",
    r"with id= in the model, or with groups=": "with --id",
    r"\bid=(?![\w'\"])": "--id",
    r"\bfrom_state\b=?": "--from-state",
    r"\b(by|given)=": r"--\1 ",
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

    notice.is_due &= not options.quiet
    hidden = progress("", None, shown=False) if options.quiet else nullcontext()
    logging.disable(logging.INFO if options.quiet else logging.NOTSET)  # PyMC logs its progress
    try:
        with warnings.catch_warnings(), hidden:
            warnings.simplefilter("always", HazardryWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            probability("--prob", options.prob)
            if options.command == "fit":
                _fit(options, seen)
            else:
                {"predict": _predict, "report": _report, "score": _score, "compare": _compare}[options.command](options)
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
    build = _builder(options.model)
    given, sampling = _model_arguments(options, options.model)
    times, table = _times(options), _read(options.file, options, _named_columns(options.formula, given), {})
    ids = None if options.newdata is None else _ids(options.newdata, options, is_main=False)
    fit = _built(build, options, table, given)
    newdata = _subjects(options.newdata, options, fit, is_main=False)
    fit.data.rows(newdata)  # fails before the sampling if it is going to
    scenarios = None if options.by is None else scenarios_by(fit.data, options.by)[0]
    page_options: dict[str, Any] = _page_options(options, fit, is_main=False) | {"newdata": newdata}
    if options.model in MODELS:
        fit = fit.fit(progressbar=not options.quiet, **sampling)
    quantity = _curves_to_write(fit)
    if scenarios is not None and newdata is None:
        curves = getattr(fit.standardize(scenarios), quantity)(times, given=options.given)
    else:
        curves = getattr(fit, quantity)(newdata, times, given=options.given)
    fit.warnings[:] = dict.fromkeys([*seen, *fit.warnings])
    _print(fit.describe(options.prob))
    if options.borrow is not None and options.power != 0:
        _print(fit.borrowing(options.prob).to_string(float_format="{:.4g}".format))
    options.out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:  # all three are complete before any is moved into place
        saved, csv, page = (
            stack.enter_context(atomic_write(options.out / name, options.overwrite)) for name in OUTPUTS
        )
        fit.save(saved)
        csv.write_text(_csv_of(curves, ids, options), encoding="utf-8")
        hazardry.report(fit, page, **page_options)
    if not options.quiet:
        print(f"Wrote {', '.join(OUTPUTS)} in {options.out}", file=sys.stderr)


def _curves_to_write(fit: Any) -> str:
    if isinstance(fit.data.outcome, Recurrent):
        return "mean_count"
    if not hasattr(fit, "cumulative_incidence"):
        return "survival"
    return "cumulative_incidence" if fit.data.outcome.causes else "state_probabilities"


def _built(build: Any, options: argparse.Namespace, table: pd.DataFrame | None, given: dict[str, Any]) -> Any:
    """The model or the fit. Beside `--newdata`, `--id` may be there only to label that file's rows."""
    try:
        return build(options.formula, table, **given)
    except DataError as error:
        if options.newdata is None or options.id is None or repr(options.id) not in str(error):
            raise
        built = build(options.formula, table, **given | {"id": None})
        if table is not None and find_column(list(table), options.id):
            warn(AssumptionWarning, f"--id only labels the curves, and each row of the data is a subject. {error}")
        return built


def _predict(options: argparse.Namespace) -> None:
    if options.out is not None:
        check_writable(options.out, options.overwrite)
    if options.subjects and options.newdata:
        raise DataError("Give the subjects once: as FILE, or with --newdata.")
    fit, subjects = hazardry.load(_fit_path(options)), options.subjects or options.newdata
    name, is_standardised = options.quantity.replace("-", "_"), options.standardize or options.by is not None
    if options.net and not fit.data.is_net:
        if not fit.data.background:
            raise DataError("--net needs a fit with a --background.")
        fit = fit.net
    if not hasattr(fit, name):
        raise DataError(f"{fit.title} has no {options.quantity}.")
    if isinstance(fit.data.outcome, Recurrent) and name in ("hazard", "cumulative_hazard"):
        raise DataError(
            f"The {options.quantity} of a Recurrent fit would be that of the terminal event alone. Ask for "
            "--quantity mean-count for the recurrences, or survival for the terminal event."
        )
    if (name in ("restricted_mean", "time_in_state")) != (options.tau is not None):
        raise DataError("--tau, the horizon, goes with --quantity restricted-mean or time-in-state, which need it.")
    unused = (
        {
            "quantile": ["times"],
            "restricted_mean": ["times"],
            "time_in_state": ["times"],
            "cure_fraction": ["times", "given", "subject", "by", "standardize"],
            "linear_predictor": ["times", "given", "subject", "by", "standardize"],
            "hazard_ratios": [
                "times",
                "given",
                "subject",
                "by",
                "standardize",
                "contrast",
                "id",
                "newdata",
                "subjects",
            ],
        }.get(name, [])
        + ["subject", "id", "entered"] * is_standardised
        + ["id"] * (options.contrast or bool(options.subject))
        + ["discount"] * (name != "restricted_mean")
        + ["of", "subgroups"] * (name != "hazard_ratios")
        + ["simultaneous", "contrast", "id"] * (options.draws is not None)
    )
    unused += ["cycles"] * ("times" in unused or bool(options.times))
    if options.waning and options.by is None:
        raise DataError("--waning needs --by, whose reference level the others come to be like.")
    if flags := [flag for flag in unused if (value := getattr(options, flag)) is not None and value is not False]:
        raise DataError(f"--{flags[0]} does not apply to a {'standardised ' * is_standardised}{options.quantity}.")
    newdata = _subjects(subjects, options, fit, with_outcome=options.subject is not None)
    arguments = {"q": options.q if name == "quantile" else None, "tau": options.tau, "times": _times(options)}
    if options.cycles:
        length, count = options.cycles
        arguments["times"] = [
            positive("The length of a cycle", length) * k
            for k in range(whole("cycles", int(count) if count % 1 == 0 else count) + 1)
        ]
    arguments |= {"discount": options.discount, "of": options.of, "by": options.subgroups}
    arguments |= {"given": options.given, "subject": options.subject, "newdata": None if is_standardised else newdata}
    arguments |= {"from_state": options.from_state, "entered": options.entered}
    title = fit.title
    if is_standardised:
        scenarios = scenarios_by(fit.data, options.by, from_reference=bool(options.waning))[0]
        fit = fit.standardize(scenarios, over=newdata, waning=options.waning)
    call, arguments = getattr(fit, name), {key: value for key, value in arguments.items() if value is not None}
    for key, how in (
        ("subject", "along a covariate path"),
        ("from_state", "from a state"),
        ("entered", "with --entered"),
    ):
        if key in arguments and key not in inspect.signature(call).parameters:
            raise DataError(f"{title} has no {options.quantity} {how}.")
    estimate = call(**arguments)
    if options.draws is not None:
        _write(as_csv(estimate.to_draws(options.draws)), options)
    elif options.contrast:
        _write(_contrasts(estimate, options), options)
    else:
        _write(_csv_of(estimate, _ids(subjects, options), options), options)


def _contrasts(estimate: Any, options: argparse.Namespace) -> str:
    """Each later row less the first, under its own labels."""
    table = estimate.to_frame(options.prob)
    if not (later := table["row"] > 0).any():
        raise DataError("--contrast needs two rows or more. Give --by, or a file of subjects.")
    gaps = estimate.sel(row=slice(1, None)) - estimate.sel(row=0)
    numbers = gaps.to_frame(options.prob, options.simultaneous).loc[:, "estimate":]
    labels = table.loc[later, :"estimate"].iloc[:, :-1].reset_index(drop=True)
    return as_csv(pd.concat([labels, numbers], axis=1).assign(prob_above_0=gaps.prob_above(0).values.ravel()))


def _score(options: argparse.Namespace) -> None:
    if options.out is not None:
        check_writable(options.out, options.overwrite)
    fit, times = hazardry.load(_fit_path(options)), _times(options)
    causes = {str(cause): cause for cause in getattr(fit.data.outcome, "causes", ())}
    shared = {"subject": options.subject, "given": options.given, "cause": causes.get(options.cause, options.cause)}
    rows = _subjects(options.file, options, fit, with_outcome=True)
    if not options.calibration:
        table = fit.score(rows, times, prob=options.prob, **shared)
    elif times is None or len(times) > 1:
        raise DataError("--calibration needs one time. Give it with --times.")
    else:
        table = fit.calibration(rows, times[0], prob=options.prob, **shared).reset_index()
    _write(as_csv(table), options)


def _compare(options: argparse.Namespace) -> None:
    if options.out is not None:
        check_writable(options.out, options.overwrite)
    arguments = {name: _model_arguments(options, name, is_shared=True) for name in options.model}
    needed = [
        c for formula in options.formulas for given, _ in arguments.values() for c in _named_columns(formula, given)
    ]
    table = _read(options.file, options, needed + [options.subject] * bool(options.subject), {})
    models: dict[str, Any] = {}
    shared: dict[str, Any] = {}
    for name, (given, sampling) in arguments.items():
        shared |= sampling
        for formula in options.formulas:
            build = partial(_builder(name), formula, **given)
            models[f"{name}: {formula}"] = build(table) if name in MODELS or options.missing == "drop" else build
    shared |= {"groups": options.subject, "data": table, "given": options.given, "prob": options.prob}
    shared |= {"random_seed": options.seed or 0, "progressbar": not options.quiet}
    if len(models) == 1:
        scores = hazardry.cross_validate(next(iter(models.values())), options.folds, times=_times(options), **shared)
    elif options.times:
        raise DataError("--times applies when one model is scored. Several are ranked by the log score alone.")
    else:
        scores = hazardry.compare(models, options.folds, **shared).reset_index()
    _write(as_csv(scores), options)


def _write(text: str, options: argparse.Namespace) -> None:
    if options.out is None:
        if isinstance(sys.stdout, io.TextIOWrapper):  # CSV is UTF-8 wherever it goes
            sys.stdout.reconfigure(encoding="utf-8")
        _print(text.removesuffix("\n"))
        return
    with atomic_write(options.out, options.overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _page_options(options: argparse.Namespace, fit: Any, is_main: bool = True) -> dict[str, Any]:
    """A report's tables show a few times, so a long list of them is for the CSV alone."""
    if options.subject is not None and options.validation is None:
        raise DataError("Here --subject says whose the rows of --validation are. For covariate paths, use predict.")
    times = [time for time in _times(options) or () if time > (options.given or 0.0)]
    rows = _subjects(options.validation, options, fit, is_main, with_outcome=True)
    chosen = {"by": options.by, "given": options.given, "subject": options.subject, "prob": options.prob}
    chosen |= {"labels": arguments.labels(options.label), "time_unit": options.time_unit}
    Words.of(chosen["labels"], options.time_unit, fit.data)  # fails before the sampling if it is going to
    return chosen | {"validation": rows, "times": times if 0 < len(times) <= _MOST_REPORTED_TIMES else None}


def _builder(model: str) -> Any:
    return getattr(hazardry, MODELS[model]) if model in MODELS else getattr(hazardry.baselines, BASELINES[model])


def _report(options: argparse.Namespace) -> None:
    path = _fit_path(options)
    out = options.out or path.with_name("report.html")
    fit = hazardry.load(path)
    newdata = _subjects(options.newdata, options, fit)
    hazardry.report(fit, out, newdata=newdata, overwrite=options.overwrite, **_page_options(options, fit))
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
    if ids is not None and table["row"].max() + 1 == len(ids):  # paths have their subjects' labels already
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
    options: argparse.Namespace, model: str, is_shared: bool = False
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of a model or an estimator, and those of sampling. An estimator ignores shared sampling flags."""
    build, is_bayesian = _builder(model), model in MODELS
    flags = {name: value for name, value in vars(options).items() if value is not None}
    sampling = {
        name: flags[name] for name in ("draws", "chains", "tune", "cores", *["method"] * is_bayesian) if name in flags
    }
    given: dict[str, Any] = {
        name: flags[name]
        for name in (
            "prior",
            "origin_prior",
            "coef_prior",
            "sd_prior",
            "borrow",
            "id",
            "weights",
            "frailty",
            "missing",
            "cure",
            "cured_after",
        )
        if name in flags
    }
    given |= _evidence(options)
    for text in options.option:
        given |= arguments.option(text)
    accepted = [name for name in inspect.signature(build).parameters if name not in ("formula", "data")]
    if "seed" in flags and (is_bayesian or "random_seed" in accepted):
        (sampling if is_bayesian else given)["random_seed"] = options.seed
    if not is_bayesian:
        given |= ({} if is_shared else sampling) | ({"method": options.method} if options.method else {})
    for name in given:
        if name not in accepted:
            raise DataError(f"{model} has no option {name!r}. Its options are {', '.join(accepted)}.")
    for name, texts in (("prior", options.prior), ("origin_prior", [options.origin_prior])):
        if name in flags:
            given[name] = arguments.prior(build._prior_type, texts)
    if options.coef_prior is not None:
        given["coef_prior"] = arguments.coefficient_prior(options.coef_prior)
    if options.sd_prior is not None:
        given["sd_prior"] = arguments.sd_prior(options.sd_prior)
    if options.borrow is not None:
        formulas = options.formulas if is_shared else [options.formula]
        past = _read(options.borrow, options, [c for one in formulas for c in _named_columns(one, given)], {}, False)
        is_fixed = options.power is not None
        given["borrow"] = hazardry.PowerPrior(past, options.power) if is_fixed else hazardry.CommensuratePrior(past)
    elif options.power is not None:
        raise DataError("--power needs --borrow, the file of historical subjects.")
    return given, sampling


def _evidence(options: argparse.Namespace) -> dict[str, Any]:
    """Any life table and outside counts."""
    if (options.background is None) != (options.keys is None) or (options.bias and not options.external):
        raise DataError("--background and --keys need each other, and --bias needs --external.")
    found: dict[str, Any] = {}
    if options.background:
        if not {"age", "unit"} <= set(keys := arguments.keywords(options.keys)):
            raise DataError('--keys needs age and unit, as in "age=age, sex=sex, year=1985, unit=years".')
        is_bundled = options.background == "us"
        table = hazardry.datasets.us_mortality() if is_bundled else hazardry.read_table(options.background)
        found["background"] = hazardry.Mortality(table, **keys)
    if options.external:
        found["external"] = hazardry.Counts(hazardry.read_table(options.external), options.bias)
    return found


def _named_columns(formula: str, given: dict[str, Any]) -> list[str]:
    """Every word of the formula and of the model's arguments that could name a column. `.` stands for all."""
    values = [item for value in given.values() for item in (value if isinstance(value, list | tuple) else [value])]
    values += given["background"]._columns if isinstance(given.get("background"), hazardry.Mortality) else []
    formula += f" {given['cure']}" if isinstance(given.get("cure"), str) else ""
    words = [token.value for token in tokenize(formula) if token.kind in ("name", "quoted") or token.value == "."]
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
        needed=None if "." in needed else needed,
        merge_case=not options.keep_case,
        line_numbers=True,
        **{name: getattr(options, name) for name in names},
    )


def _subjects(
    path: Path | None, options: argparse.Namespace, fit: Any, is_main: bool = True, with_outcome: bool = False
) -> pd.DataFrame | None:
    """The subjects to predict for. Labels and numbers are what they were in the fit, however these few rows look."""
    formula, frame = parse_formula(fit.data.formula), fit.data.frame
    needed = [
        name for name in frame if with_outcome or name in formula.right_columns or name not in formula.left_columns
    ]
    subject = [options.subject] * bool(with_outcome and options.subject)
    if (table := _read(path, options, [*needed, *subject], {}, is_main)) is None:
        return None
    types, truths = {}, {}
    for name in needed:
        if (found := find_column(list(table), name)) is not None and list(table).count(found) == 1:
            was_text = is_categorical(frame[name]) and frame[name].cat.categories.dtype.kind == "O"
            if was_text and table[found].dtype.kind != "O":
                types[found] = "text"
            elif frame[name].dtype.kind in "if" and table[found].dtype.kind == "O":
                labels = select_columns(table, [found])[found]
                if frame[name].isin([0, 1]).all() and (answers := as_truths(labels)) is not labels:
                    truths[found] = answers.to_numpy()  # No and Yes, whatever the file's codes for them are
                else:
                    types[found] = "number"
    table = _read(path, options, [*needed, *subject], types, is_main) if types else table
    return None if table is None else table.assign(**truths)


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
