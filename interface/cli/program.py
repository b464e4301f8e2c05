"""The `hazardry` command: its options and its errors. It imports nothing slow until there is work to do."""

import argparse
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hazardry
from hazardry.cli.choices import BASELINES, MODELS

_STYLE: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
_EXAMPLE = """example:
  hazardry fit melanoma.csv "Surv(days / 365.25, died) ~ male + thickness" --model beta-process-cox --out results
"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, 1 for an error, 2 for wrong usage, 130 if interrupted."""
    options = _parser().parse_args(arguments)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that partial files are removed
    try:
        if options.command == "compile":
            from hazardry.cli import compiling

            return compiling.run(options.model, options.quiet)
        from hazardry.cli import commands

        return commands.run(options)
    except KeyboardInterrupt:
        print("hazardry: interrupted; no partial file was left.", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hazardry", description="Bayesian nonparametric survival analysis.", epilog=_EXAMPLE, **_STYLE
    )
    parser.add_argument("--version", action="version", version=f"hazardry {hazardry.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add_command in (_add_fit, _add_predict, _add_report, _add_score, _add_compare):
        command = add_command(commands)
        _add_output_options(command, add_command)
        _add_reading_options(command)
    ahead = commands.add_parser("compile", help="compile now what first fits would wait for", **_STYLE)
    ahead.add_argument(
        "--model", action="append", choices=[*MODELS, *BASELINES], metavar="MODEL", help="once for each (default: all)"
    )
    ahead.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _add_fit(commands: Any) -> argparse.ArgumentParser:
    names = "".join(
        f"{title}:\n" + "".join(f"  {name}\n" for name in table)
        for title, table in (("Bayesian models", MODELS), ("classical estimators", BASELINES))
    )
    fit = commands.add_parser(
        "fit", help="fit a model to a file; write fit.nc, curves.csv and report.html", epilog=names + _EXAMPLE, **_STYLE
    )
    fit.add_argument(
        "file", type=Path, metavar="FILE", help="a table: delimited text, a workbook, Parquet, Stata, SPSS or SAS"
    )
    fit.add_argument("formula", metavar="FORMULA", help='such as "Surv(time, event) ~ age + treatment"')
    fit.add_argument(
        "--model", required=True, choices=[*MODELS, *BASELINES], metavar="MODEL", help="one of those below"
    )
    fit.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    _add_model_options(fit)
    return fit


def _add_model_options(fit: argparse.ArgumentParser) -> None:
    model = fit.add_argument_group("the model")
    model.add_argument(
        "--prior",
        action="append",
        metavar="ARGS",
        help='such as "rate=0.05, prior_size=10"; or "TERM: ARGS", once a term',
    )
    model.add_argument("--origin-prior", metavar="ARGS", help="the same, for the origin of doubly censored data")
    model.add_argument(
        "--coef-prior",
        action="append",
        metavar="PRIOR",
        help='flat, jeffreys, "Horseshoe(expected=5)" or a PyMC distribution such as "Normal(0, 1)"; or "TERM: PRIOR", '
        "once a term",
    )
    model.add_argument(
        "--sd-prior", action="append", metavar="PRIOR", help='of a learnt sd, as "centre: HalfNormal(0.3)"; once a term'
    )
    model.add_argument("--borrow", type=Path, metavar="FILE", help="historical subjects, under a commensurate prior")
    model.add_argument("--power", type=float, help="borrow them under a power prior instead, from 0 to 1")
    model.add_argument(
        "--id", metavar="COLUMN", help="the column of subjects, who may have several rows; it also labels --newdata"
    )
    model.add_argument("--weights", metavar="COLUMN", help="a column of frequencies")
    model.add_argument("--frailty", metavar="COLUMN", help="a column whose equal values share a frailty")
    model.add_argument("--missing", choices=["raise", "drop"], help="what to do with incomplete rows (default: raise)")
    model.add_argument("--method", help="the sampler, or the variant of an estimator")
    model.add_argument(
        "--option", action="append", default=[], metavar="NAME=VALUE", help="any other argument, such as ties=breslow"
    )
    lifetimes = fit.add_argument_group("whole lifetimes")
    lifetimes.add_argument("--background", metavar="FILE", help='a life table, or "us" for the one that is bundled')
    lifetimes.add_argument(
        "--keys", metavar="ARGS", help='how to read it, such as "age=age, sex=sex, year=1985, unit=years"'
    )
    lifetimes.add_argument("--cure", metavar="TERMS", help='a cured share: "~ 1", or such as "~ arm"')
    lifetimes.add_argument("--cured-after", type=float, metavar="T", help="no excess hazard from this time on")
    lifetimes.add_argument("--external", metavar="FILE", help="outside counts: start, stop, at_risk and survived")
    lifetimes.add_argument("--bias", type=float, metavar="SD", help="of the log hazard ratio of those to the study")
    sampling = fit.add_argument_group("sampling")
    for name, text in (
        ("draws", "for each chain (default: 1000)"),
        ("chains", "(default: 4)"),
        ("tune", "warm-up draws"),
        ("cores", "threads to use"),
    ):
        sampling.add_argument(f"--{name}", type=int, metavar="N", help=text)
    sampling.add_argument("--seed", type=int, metavar="N", help="makes the result repeatable")


def _add_predict(commands: Any) -> argparse.ArgumentParser:
    predict = commands.add_parser("predict", help="predict from a saved fit, as CSV", **_STYLE)
    predict.add_argument("fit", type=Path, metavar="FIT", help="a fit.nc, or the folder that holds it")
    predict.add_argument("subjects", type=Path, nargs="?", metavar="FILE", help="the same as --newdata")
    quantities = ["survival", "cumulative-hazard", "hazard", "cumulative-incidence", "quantile", "restricted-mean"]
    quantities += ["hazard-ratios", "linear-predictor", "cure-fraction"]
    quantities += ["mean-count", "state-probabilities", "time-in-state", "ever-in-state"]
    predict.add_argument("--quantity", choices=quantities, default="survival", help="(default: survival)")
    predict.add_argument(
        "--q", type=float, default=0.5, help="the share that have failed, for a quantile (default: 0.5)"
    )
    predict.add_argument(
        "--tau", type=float, help="the horizon of a restricted mean, which may be inf, or of a time in state"
    )
    predict.add_argument("--from-state", metavar="STATE", help="the state at --given, or at the start")
    predict.add_argument("--entered", type=float, metavar="T", help="under a reset clock, when that state was entered")
    predict.add_argument("--discount", type=float, metavar="D", help="of a restricted mean, per unit of time")
    predict.add_argument("--of", metavar="COLUMN", help="for hazard ratios: this treatment's, in each of --subgroups")
    predict.add_argument("--subgroups", nargs="+", metavar="COLUMN", help="the columns that --of interacts with")
    predict.add_argument("--net", action="store_true", help="leave out the background")
    predict.add_argument("--waning", type=float, nargs=2, metavar="T", help="with --by: the effect wanes between these")
    predict.add_argument(
        "--cycles", type=float, nargs=2, metavar=("LENGTH", "N"), help="times from 0, in place of --times"
    )
    predict.add_argument("--draws", type=int, metavar="N", help="a column for each of N draws, in place of a summary")
    predict.add_argument(
        "--standardize", action="store_true", help="average over the fitted subjects, or those of FILE"
    )
    predict.add_argument("--contrast", action="store_true", help="subtract the first row from each of the others")
    predict.add_argument("--out", type=Path, metavar="CSV", help="the file to write (default: standard output)")
    return predict


def _add_report(commands: Any) -> argparse.ArgumentParser:
    report = commands.add_parser("report", help="write the report of a saved fit", **_STYLE)
    report.add_argument("fit", type=Path, metavar="FIT", help="a fit.nc, or the folder that holds it")
    report.add_argument(
        "--out", type=Path, metavar="HTML", help="the file to write (default: report.html beside the fit)"
    )
    return report


def _add_score(commands: Any) -> argparse.ArgumentParser:
    score = commands.add_parser("score", help="score a saved fit on other rows, as CSV", **_STYLE)
    score.add_argument("fit", type=Path, metavar="FIT", help="a fit.nc, or the folder that holds it")
    score.add_argument("file", type=Path, metavar="FILE", help="rows with the columns of the fit's formula")
    score.add_argument("--cause", help="the competing cause to score (default: any)")
    score.add_argument("--calibration", action="store_true", help="give predicted and observed risks, at one time")
    score.add_argument("--out", type=Path, metavar="CSV", help="the file to write (default: standard output)")
    return score


def _add_compare(commands: Any) -> argparse.ArgumentParser:
    compare = commands.add_parser(
        "compare", help="cross-validate each model with each formula: rank several, or score one", **_STYLE
    )
    compare.add_argument("file", type=Path, metavar="FILE", help="a table")
    compare.add_argument("formulas", nargs="+", metavar="FORMULA", help="one or more, with the same outcome")
    compare.add_argument(
        "--model", required=True, action="append", choices=[*MODELS, *BASELINES], metavar="MODEL", help="once for each"
    )
    compare.add_argument("--folds", type=int, default=10, metavar="N", help="(default: 10)")
    compare.add_argument("--out", type=Path, metavar="CSV", help="the file to write (default: standard output)")
    _add_model_options(compare)
    return compare


def _add_output_options(command: argparse.ArgumentParser, kind: Any) -> None:
    output = command.add_argument_group("output")
    if kind in (_add_fit, _add_predict, _add_report):
        subjects = "subjects to give curves for (default: the groups, or the average)"
        output.add_argument("--newdata", type=Path, metavar="FILE", help=subjects)
        output.add_argument("--by", metavar="COLUMN", help="standardise the curves to each level of this covariate")
    if kind is _add_predict:
        output.add_argument("--id", metavar="COLUMN", help="a column of the subjects' file to copy into the CSV")
    if kind in (_add_fit, _add_predict):
        output.add_argument("--simultaneous", action="store_true", help="in the CSV, bands that hold whole curves")
    if kind in (_add_fit, _add_report):
        output.add_argument("--validation", type=Path, metavar="FILE", help="other rows for the report to score")
        output.add_argument(
            "--label", action="append", default=[], metavar="TEXT", help='the report\'s words, as "rx: Arm"; once each'
        )
        output.add_argument("--time-unit", metavar="WORD", help="what the report calls the unit, such as years")
    output.add_argument("--times", nargs="+", metavar="T", help="such as 2 5 10 or 2,5,10")
    output.add_argument("--given", type=float, metavar="T", help="only for those who survive past this time")
    output.add_argument(
        "--subject", metavar="COLUMN", help="whose each row is, in a covariate path or in rows to score"
    )
    output.add_argument("--prob", type=float, default=0.95, help="the probability of intervals (default: 0.95)")
    output.add_argument("--overwrite", action="store_true", help="replace existing files")
    output.add_argument("--quiet", action="store_true", help="show no progress")


def _add_reading_options(command: argparse.ArgumentParser) -> None:
    reading = command.add_argument_group("reading files (needed only where a file is ambiguous)")
    reading.add_argument("--sheet", help="the sheet of a workbook")
    reading.add_argument("--encoding", help="such as cp1250")
    reading.add_argument("--delimiter", help="the character between cells")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    reading.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is 1 February")
    reading.add_argument("--header", type=int, metavar="LINE", help="the line with the column names")
    reading.add_argument(
        "--row-names", action=argparse.BooleanOptionalAction, help="whether rows start with names that the header lacks"
    )
    reading.add_argument(
        "--na-values",
        action="append",
        default=[],
        metavar="CODE",
        help="a further missing code, or COLUMN=CODE; once for each",
    )
    reading.add_argument("--no-default-na", action="store_true", help="take NA, NULL and the like as labels")
    reading.add_argument(
        "--type",
        action="append",
        default=[],
        metavar="COLUMN=TYPE",
        help="text, number, date, a format such as %%m/%%d/%%y, flag for Y or blank, "
        "censored for 30+, or interval for (5, 7]",
    )
    reading.add_argument("--keep-case", action="store_true", help="keep labels apart that differ only in case")
