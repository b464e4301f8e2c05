"""Cross-validation of one model, and the comparison of several on the same folds."""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hazardry import baselines
from hazardry.baselines.classical_fit import ClassicalFit
from hazardry.core import errors
from hazardry.core.checks import probability, whole
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, HazardryWarning, RangeWarning, listing, warn
from hazardry.core.fits.fit import Fit, forecaster
from hazardry.core.outcomes.recurrent import Recurrent
from hazardry.core.progress import progress
from hazardry.core.scoring.forecast import Forecast
from hazardry.core.scoring.held_out import HeldOut
from hazardry.core.scoring.log_score import bin_edges
from hazardry.core.scoring.metrics import mean_by_subject, score_table
from hazardry.core.states.transitions import TransitionsFit
from hazardry.core.subjects.labels import labels_for
from hazardry.core.subjects.subjects import Subjects
from hazardry.core.tables import as_frame, find_column
from hazardry.models.model import Model

_ESTIMATORS = {
    "KaplanMeierFit": "kaplan_meier",
    "NelsonAalenFit": "nelson_aalen",
    "AalenJohansenFit": "aalen_johansen",
    "TransitionFit": "aalen_johansen",
    "CoxFit": "cox",
    "IntervalCoxFit": "cox",
    "TransitionCoxFit": "cox",
    "ResetCoxFit": "cox",
    "FineGrayFit": "fine_gray",
    "AftFit": "aft",
    "ParametricFit": "parametric",
    "LeastSquaresAalenFit": "aalen",
    "TurnbullFit": "turnbull",
    "DoubleIntervalFit": "double_interval",
}
"""The classical fits that hold every option of their estimator under its own name."""


def cross_validate(
    model: Any,
    folds: Any = 10,
    *,
    groups: Any = None,
    times: Any = None,
    random_seed: int = 0,
    executor: Executor | None = None,
    data: Any = None,
    given: float | None = None,
    cause: Any = None,
    bins: Any = None,
    prob: float = 0.95,
    progressbar: bool = True,
    **fit_options: Any,
) -> pd.DataFrame:
    """Score each subject by a fit that has not seen it.

    Parameters
    ----------
    model
        A Bayesian model, a classical fit, or a function from a table to either. It is built afresh on the rows outside
        each fold, with any default priors and spline knots.
    folds
        Their number, or a label for each row. Drawn folds get equal shares of the events.
    groups
        A column, or a label for each row, for sets of subjects that stay in one fold, such as two eyes or a hospital.
        By default those of any `cluster()`. The rows of one subject always do.
    times, given, cause, bins, prob
        As in `Fit.score`.
    random_seed
        Fixes the folds and the draws, whatever the executor.
    executor
        Any `concurrent.futures.Executor`, as in `replicate`. By default the folds run here, one after another.
    data
        The table, for a function; or for a classical fit whose `groups` name a column outside its formula.
    progressbar
        Whether to show progress.
    **fit_options
        Go to a Bayesian model's `fit`, such as `draws=500`.

    Returns
    -------
    DataFrame
        As `Fit.score` gives it, over all the subjects. Concordances and AUCs compare only subjects of one fold. The
        errors are those of sampling the scored subjects; they leave out how the fits would vary with the sample.

    Examples
    --------
    >>> import hazardry as hz
    >>> fit = hz.baselines.cox("Surv(years, died) ~ ulcer + thickness", hz.datasets.melanoma())
    >>> scores = hz.cross_validate(fit, 5, times=5, progressbar=False).set_index("metric")
    >>> bool(0.7 < scores.loc["c_index", "estimate"] < 0.8)
    True
    """
    candidate, prob = _Candidate.of(model, data), probability("prob", prob)
    plan = _Plan.of({"": candidate}, folds, groups, given, cause, bins, random_seed)
    horizons = (held := plan.held[""]).horizons(times)
    forecast = plan.run(horizons, executor, progressbar, fit_options)[""]
    return score_table(held, forecast, horizons, prob, plan.fold[held.subjects.row])


def compare(
    models: Mapping[str, Any],
    folds: Any = 10,
    *,
    groups: Any = None,
    random_seed: int = 0,
    executor: Executor | None = None,
    data: Any = None,
    given: float | None = None,
    bins: Any = None,
    prob: float = 0.95,
    progressbar: bool = True,
    **fit_options: Any,
) -> pd.DataFrame:
    """Rank models of any families by their cross-validated log score, on the same folds and the same bins of time.

    Parameters
    ----------
    models
        By name, anything that `cross_validate` takes. All must have the same rows and outcomes.
    folds, groups, random_seed, executor, data, given, bins, prob, progressbar, **fit_options
        As in `cross_validate`.

    Returns
    -------
    DataFrame
        By `name`, best first: the mean `log_score` of a subject and its `sd`; and its `difference` from the best, with
        the `difference_sd`, `lower` and `upper` that come from pairing the scores subject by subject.

    Examples
    --------
    >>> import hazardry as hz
    >>> rows = hz.datasets.melanoma()
    >>> fits = {terms: hz.baselines.cox(f"Surv(years, died) ~ {terms}", rows) for terms in ("male", "ulcer")}
    >>> hz.compare(fits, 5, progressbar=False).index.tolist()
    ['ulcer', 'male']
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise DataError('Give two or more models by name, as in compare({"plain": one, "with age": another}).')
    candidates = {name: _Candidate.of(model, data) for name, model in models.items()}
    (first, leader), multiplier = next(iter(candidates.items())), special.ndtri((1 + probability("prob", prob)) / 2)
    for name, other in candidates.items():
        if not _same_rows(leader.data, other.data):
            raise DataError(
                f"{first!r} and {name!r} differ in their rows, weights or outcomes, so they cannot be compared. "
                "Build both on one table, from which incomplete rows have been removed."
            )
        if other.cause is not None and len(other.data.outcome.causes) > 1:
            raise DataError(f"{name!r} describes one cause only, so it has no log score. Use cross_validate().")
    plan = _Plan.of(candidates, folds, groups, given, None, bins, random_seed)
    forecasts, subjects = plan.run(np.zeros(0), executor, progressbar, fit_options), plan.held[first].subjects
    scores = {name: mean_by_subject(subjects, one.log_chance) for name, one in forecasts.items()}
    names = sorted(scores, key=lambda name: -scores[name][0])
    with np.errstate(invalid="ignore"):
        gaps = [forecasts[name].log_chance - forecasts[names[0]].log_chance for name in names]
    table = pd.DataFrame(
        [(*scores[name], *mean_by_subject(subjects, gap)) for name, gap in zip(names, gaps, strict=True)],
        pd.Index(names, name="name", tupleize_cols=False),
        ["log_score", "sd", "difference", "difference_sd"],
    )
    reach = multiplier * table["difference_sd"]
    return table.assign(lower=table["difference"] - reach, upper=table["difference"] + reach)


class _Candidate(NamedTuple):
    """How to build a model on some rows; its rows; and the user's whole table, if that is known."""

    build: Callable[[pd.DataFrame], Any]
    data: SurvivalData[Any]
    table: pd.DataFrame
    source: Any
    cause: Any

    @classmethod
    def of(cls, model: Any, data: Any) -> "_Candidate":
        if isinstance(model, Model):
            return cls(model.builder(), model.data, model.data.frame, model.source if data is None else data, None)
        if isinstance(model, ClassicalFit):
            return cls(_estimator(model), model.data, model.data.frame, data, getattr(model, "cause", None))
        if isinstance(model, Fit):
            raise DataError("Cross-validation fits the model again for each fold. Give it the model, and not its fit.")
        if not callable(model) or data is None:
            raise DataError(
                f"Give a Bayesian model, a classical fit, or a function with data=; not {type(model).__name__}"
                f"{' without data=' * callable(model)}."
            )
        if not isinstance(built := model(table := as_frame(data)), Model | Fit):
            raise DataError(f"The function must return a model or a fit, and not a {type(built).__name__}.")
        if len(built.data.frame) < len(table):
            raise DataError("The function leaves some rows of data= out. Remove them from the table first.")
        return cls(model, built.data, table, table, getattr(built, "cause", None))

    def subjects(self, identifiers: pd.Series | None, groups: pd.Series | None) -> Subjects:
        """The subjects of the fitted rows. For a function they keep all the user's columns, which it may use."""
        subjects = self.data.subjects_of(None, subject=identifiers, groups=groups)
        if self.table is self.data.frame:
            return subjects
        names = {find_column([str(column) for column in self.table], name): name for name in subjects.table}
        table = self.table.iloc[subjects.row].rename(columns=names)
        return replace(subjects, table=table, covariates=[name for name in subjects.covariates if name in table])


class _Plan(NamedTuple):
    """For each candidate the subjects to score; each fitted row's fold; and a seed for each fold."""

    candidates: Mapping[str, _Candidate]
    held: dict[str, HeldOut]
    fold: np.ndarray
    edges: np.ndarray
    seeds: np.ndarray

    @classmethod
    def of(
        cls,
        candidates: Mapping[str, _Candidate],
        folds: Any,
        groups: Any,
        given: float | None,
        cause: Any,
        bins: Any,
        seed: int,
    ) -> "_Plan":
        leader, rng = next(iter(candidates.values())), np.random.default_rng(whole("random_seed", seed, least=0))
        stated = [labels for one in candidates.values() if (labels := one.data.identifiers) is not None]
        identifiers, sets = stated[0].to_numpy() if stated else None, _groups(leader, groups)
        each = {name: one.subjects(identifiers, sets) for name, one in candidates.items()}
        subjects = next(iter(each.values()))
        if subjects.linkage == "spells" and sets is None:
            raise DataError(
                "These rows look like several spells for each subject, which must stay in one fold. Say whose they are "
                "with id= in the model, or with groups=."
            )
        subjects.warn_if_in_doubt("Each row is scored as a subject.")
        fold = _folds(leader.data, subjects, sets, folds, rng)
        held = {
            name: HeldOut.of(one.data, each[name], given, one.cause if cause is None else cause)
            for name, one in candidates.items()
        }
        edges = bin_edges(next(iter(held.values())).subjects, bins)
        return cls(candidates, held, fold, edges, rng.integers(2**31, size=fold.max() + 1))

    def run(
        self, times: np.ndarray, executor: Executor | None, progressbar: bool, options: dict[str, Any]
    ) -> dict[str, Forecast]:
        """Each candidate's forecasts for all the subjects to score. Each kind of warning of its fits is raised once."""
        fold = {name: self.fold[held.subjects.row] for name, held in self.held.items()}
        jobs = {
            (name, int(k)): partial(
                _forecast,
                one.build,
                one.table[self.fold != k],
                self.held[name].take(np.flatnonzero(fold[name] == k)),
                (times, self.edges),
                {"random_seed": int(self.seeds[k]), "progressbar": False, **options},
                os.getpid(),
            )
            for name, one in self.candidates.items()
            for k in np.unique(fold[name])
        }
        done = {}
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore", HazardryWarning)  # each fit keeps its own
            report = stack.enter_context(progress("Cross-validating", len(jobs), progressbar))
            if executor is not None:
                futures = {key: executor.submit(job) for key, job in jobs.items()}
                stack.callback(lambda: [future.cancel() for future in futures.values()])
            for (name, k), job in jobs.items():
                try:
                    done[name, k] = job() if executor is None else futures[name, k].result()
                except DataError as error:
                    raise DataError(f"With fold {k} held out{f' of {name!r}' * bool(name)}: {error}") from error
                report(1)
        forecasts = {}
        for name, held in self.held.items():
            parts, notes = zip(*(found for key, found in done.items() if key[0] == name), strict=True)
            spells, subjects = (
                np.argsort(np.argsort(own, kind="stable")) for own in (fold[name], fold[name][held.subjects.first])
            )
            ranking, stratum, risk, log_chance = map(np.concatenate, zip(*parts, strict=True))
            forecasts[name] = Forecast(ranking[spells], stratum[spells], risk[subjects], log_chance[subjects])
            _warn(name, notes, int(np.isneginf(forecasts[name].log_chance).sum()))
        return forecasts


def _forecast(
    build: Callable[[pd.DataFrame], Any],
    table: pd.DataFrame,
    held: HeldOut,
    asked: tuple[np.ndarray, np.ndarray],
    options: dict[str, Any],
    parent: int,
) -> tuple[Forecast, list[tuple[str, str]]]:
    """Fit to one table and predict another. Threads share the filters of warnings, so only a process sets them."""
    with ExitStack() as stack:
        if os.getpid() != parent:
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore", HazardryWarning)
        fit = built.fit(**options) if isinstance(built := build(table), Model) else built
        unknown = [name for name in fit.data.schema.covariates if name not in held.subjects.covariates]
        if unknown and fit.data.schema.id is not None and (held.subjects.entry > 0).any():
            raise DataError(
                f"It uses {listing(unknown)}, which the fit of all the rows does not. Use the same columns."
            )
        return forecaster(fit).forecast(held, *asked), fit.warnings


def _warn(name: str, notes: tuple[list[tuple[str, str]], ...], n_impossible: int) -> None:
    of = f" of {name!r}" * bool(name)
    for category, text in dict(note for own in reversed(notes) for note in own).items():
        count = sum(category in dict(own) for own in notes)
        warn(getattr(errors, category), f"In {count} of the {len(notes)} fits{of}: {text}")
    if n_impossible:
        warn(
            RangeWarning,
            f"The fits{of} gave no chance to what happened to {n_impossible:,} subjects, so the log score is minus "
            "infinity. Use fewer bins=, or a Bayesian or parametric model.",
        )


def _estimator(fit: Any) -> Callable[[pd.DataFrame], Any]:
    """The call that made a classical fit, awaiting another table."""
    data, name = fit.data, _ESTIMATORS.get(type(fit).__name__)
    if name is None:
        raise DataError(
            f"A fit of {fit.title} does not keep all its options. Give a function instead, as in "
            "cross_validate(lambda rows: hz.baselines.aalen(formula, rows, method=...), data=table)."
        )
    estimator = getattr(baselines, "nelson_aalen" if isinstance(data.outcome, Recurrent) and name != "cox" else name)
    known = data.row_options | {"frailty": data.cluster_column, "censoring_by": data.kept_apart}
    known |= {"clock": fit.clock} if isinstance(fit, TransitionsFit) else {}
    names = list(inspect.signature(estimator).parameters)[2:]
    options = {
        key: known[key] if key in known else getattr(fit, key) for key in names if key in known or key in vars(fit)
    }
    options |= {"distribution": fit.distribution} if "distribution" in names else {}
    if not isinstance(options.get("robust", True), bool):
        del options["robust"]
    return partial(estimator, data.formula, **options)


def _folds(
    data: SurvivalData[Any], subjects: Subjects, sets: pd.Series | None, folds: Any, rng: np.random.Generator
) -> np.ndarray:
    """The fold of each fitted row."""
    unit = subjects.owner[subjects.spell_of_row]
    if sets is not None:
        if (sets.groupby(unit).nunique() > 1).any():
            raise DataError("groups must give all the rows of a subject the same label.")
        unit = pd.factorize(sets, sort=True)[0]
    if np.ndim(folds):
        fold = pd.factorize(labels_for(data.frame, folds, "folds"), sort=True)[0]
        if fold.max() == 0 or (pd.Series(fold).groupby(unit).nunique() > 1).any():
            raise DataError("folds must have two labels or more, and give all the rows of a subject or group the same.")
        return fold
    if sets is None and subjects.linkage != "stated":  # by the rows' labels, so that shuffling them changes nothing
        unit = np.argsort(np.argsort(data.frame.index, kind="stable"))
    if sets is None and data.schema.cluster is not None and subjects.cluster is not None:
        unit = np.unique(subjects.cluster[subjects.spell_of_row], return_inverse=True)[1]
    n_events = np.bincount(unit, data.outcome.is_event[data.row_of])
    if whole("folds", folds, least=2) > len(n_events):
        raise DataError(f"There are {len(n_events):,} subjects or groups, so there cannot be {folds:,} folds.")
    order = np.lexsort([rng.random(len(n_events)), n_events > 0])
    return (np.argsort(order) % folds)[unit]


def _groups(candidate: _Candidate, groups: Any) -> pd.Series | None:
    """The label of each fitted row's set."""
    data = candidate.data
    if groups is None:
        return None
    if isinstance(groups, str):
        tables = [data.frame, *([] if candidate.source is None else [as_frame(candidate.source)])]
        columns = [table[found] for table in tables if (found := find_column(list(table), groups)) is not None]
        if not columns:
            raise DataError(
                f"groups={groups!r} is not among the columns {listing(list(tables[-1]), 20)}. Pass the table as data=, "
                f"or the column itself as groups=table[{groups!r}]."
            )
        groups = columns[0]
    return labels_for(data.frame, groups, "groups")


def _same_rows(one: SurvivalData[Any], other: SurvivalData[Any]) -> bool:
    ours, theirs = ([*data.outcome.take(data.row_of).arrays().values(), data.row_weights] for data in (one, other))
    return type(one.outcome) is type(other.outcome) and all(map(np.array_equal, ours, theirs))
