"""`Fit`: the calls that every Bayesian and classical fit answers, and the checks on their arguments."""

import html
import os
import platform
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hazardry.core import archive
from hazardry.core.checks import positive, probability, whole
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, HazardryWarning, warn
from hazardry.core.outcomes import Competing
from hazardry.core.progress import if_slow
from hazardry.core.results.arms import AtRisk, arms
from hazardry.core.results.covariate_paths import Curve, answer_rows, read_newdata
from hazardry.core.results.estimate import NO_MATHS, Estimate, labelled
from hazardry.core.results.no_events import allow_for_no_events
from hazardry.core.results.noise import Noise, Source
from hazardry.core.results.populations import Population, population_of
from hazardry.core.results.predictions import Predictions
from hazardry.core.results.spells import during, spells_of
from hazardry.core.results.standardized import Standardized
from hazardry.core.results.uncertainty import Normal, Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.scoring.forecast import Forecaster
from hazardry.core.scoring.held_out import HeldOut
from hazardry.core.scoring.log_score import bin_edges
from hazardry.core.scoring.metrics import calibration_table, score_table
from hazardry.core.scoring.recalibration import Recalibration

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_version = cache(metadata.version)
COLUMNS = ["estimate", "sd", "lower", "upper"]


def _versions() -> dict[str, str]:
    packages = ("hazardry", "pymc", "arviz", "numpy", "scipy", "numba", "pandas", "formulaic")
    return {"Python": platform.python_version(), **{name: _version(name) for name in packages}}


@dataclass(eq=False, repr=False, kw_only=True)
class Fit(Predictions):
    """A fitted model. It has the calls of `Predictions`.

    Attributes
    ----------
    data
        The rows that were analysed; `data.formula` is the formula.
    warnings : list of (str, str)
        The name and text of each warning raised in fitting.
    versions : dict
        The versions of Python and of the main packages that made the fit.
    """

    data: SurvivalData[Any]
    warnings: list[tuple[str, str]] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=_versions)

    @abstractmethod
    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The coefficients by term or, without any, the curves at a few times, with `prob` intervals."""

    def plot(
        self,
        ax: "Axes | None" = None,
        newdata: Any = None,
        *,
        times: Any = None,
        given: float | None = None,
        subject: str | None = None,
        at_risk: bool = False,
        **options: Any,
    ) -> "Axes":
        """Draw the survival curves or, for a fit of causes or states, the chance of each.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, a new figure.
        newdata, times, given, subject
            As in `survival`. By default there is a curve for each group, stratum or arm.
        at_risk : bool
            Whether to write below the axes how many of the fitted subjects are at risk.
        **options
            Those of `Estimate.plot`.

        Returns
        -------
        Axes
            Those drawn in.
        """
        from hazardry.core.results.plots import add_at_risk, new_axes

        newdata = arms(self.data) if newdata is None else newdata
        curves = getattr(self, self._plotted)(newdata, times, given=given, subject=subject)
        counts = AtRisk(self.data, answer_rows(read_newdata(self.data, newdata, subject)).labels) if at_risk else None
        drawn = len((ax := new_axes(ax)).lines)
        curves.plot(ax, **options)
        if counts is not None:
            add_at_risk(
                ax, counts.at, [line for line in ax.lines[drawn:] if line.get_gid() == "curve"], options.get("label")
            )
        return ax

    def standardize(
        self,
        scenarios: Any = None,
        *,
        over: Any = None,
        weights: Any = None,
        covariates: str = "fixed",
        missing: str = "raise",
        waning: tuple[float, float] | None = None,
    ) -> Standardized:
        """Predictions averaged over a population, with some covariates set to the same value for everyone.

        Parameters
        ----------
        scenarios
            A dict of the values to set, of which every combination is taken; or a table with a row for each
            scenario. By default nothing is set. For a fit of your own PyMC model, a dict of predictors by name.
        over
            A table of the subjects, by default the fitted one. It is read by the fit's `id=`, and each subject keeps
            the covariates and the state that it had on entering.
        weights
            A column of that table, or a number for each row. By default the fit's own column, if the table has it.
        covariates
            "fixed": intervals are for these very subjects. "sampled": they include the uncertainty of the
            covariates' distribution, and are for the population that the subjects were drawn from.
        missing
            "raise", or "drop" to leave out incomplete rows.
        waning
            Two times, between which each subject's log hazard ratio to the first scenario falls evenly to 0. With a
            background it is the ratio of the excess hazards. It needs a Bayesian fit that has a hazard rate.

        Returns
        -------
        Standardized
            With the prediction calls, whose answers have a `row` for each scenario.

        References
        ----------
        Rubin (1981). The Bayesian bootstrap. *Annals of Statistics* 9, 130-134.

        Examples
        --------
        >>> import hazardry as hz
        >>> fit = hz.baselines.cox("Surv(years, died) ~ ulcer + thickness", hz.datasets.melanoma())
        >>> fit.standardize({"ulcer": [0, 1]}).survival(times=5).values.round(2)
        array([[0.87],
               [0.64]])
        """
        population = self._population(scenarios, over, weights, missing)
        fit, population = (self, population) if waning is None else self._waned(population, waning)
        return Standardized(fit, population, covariates, self._search(), self._resampler)

    def score(
        self,
        data: Any = None,
        times: Any = None,
        *,
        subject: Any = None,
        weights: Any = None,
        missing: str = "raise",
        given: float | None = None,
        cause: Any = None,
        bins: Any = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """How well the fit's point predictions tell apart, and match, the outcomes of some rows.

        Parameters
        ----------
        data
            A table with the formula's columns. By default the fitted rows, which flatters the fit.
        times
            When to score who has failed. By default near the quartiles of the events.
        subject
            A column, or a label for each row, that says whose the rows are. By default the fit's `id=`. Rows of one
            label that overlap in time, as two eyes do, are different subjects of one set.
        weights, missing
            As in `standardize`.
        given
            Scores what follows this time, among those under observation then and from what was known of them by then.
            With delayed entry, the metrics that have a time need it.
        cause
            Under competing risks, the cause to score. By default any. The log score is always of all the causes.
        bins
            The number of bins of the log score, or their ends. By default up to ten, with equal numbers of events.
        prob
            The probability of the intervals, which allow for the sampling of these rows and take the fit as given.

        Returns
        -------
        DataFrame
            `metric`, `time`, `estimate`, `sd`, `lower` and `upper`. The metrics are `c_index` (Harrell's),
            `c_index_ipcw` (Uno's), `auc`, `brier`, `integrated_brier` (from the first time to the last) and
            `log_score` (for each subject). Interval-censored rows have only the last.

        Examples
        --------
        >>> import hazardry as hz
        >>> rows = hz.datasets.melanoma()
        >>> fit = hz.baselines.cox("Surv(years, died) ~ ulcer + thickness", rows[::2])
        >>> fit.score(rows[1::2], times=5)["metric"].tolist()
        ['c_index', 'c_index_ipcw', 'auc', 'brier', 'log_score']
        """
        held = self._held_out(data, given, cause, subject=subject, weights=weights, missing=missing)
        horizons, prob, edges = held.horizons(times), probability("prob", prob), bin_edges(held.subjects, bins)
        self._check_reach(self.data.rows(held.subjects.at_entry.table), horizons, warning=True)
        with if_slow("Scoring"):
            return score_table(held, forecaster(self).forecast(held, horizons, edges), horizons, prob)

    def calibration(
        self,
        data: Any,
        time: float,
        *,
        groups: int | None = None,
        subject: Any = None,
        weights: Any = None,
        missing: str = "raise",
        given: float | None = None,
        cause: Any = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The predicted and the observed risk by one time, in groups from the lowest predicted risk to the highest.

        Parameters
        ----------
        data, subject, weights, missing, given, cause, prob
            As in `score`.
        time
            The time by which the event is predicted.
        groups
            How many. By default one for each 25 events by then, from 2 to 10. One gives calibration in the large.

        Returns
        -------
        DataFrame
            By `group`: `n`, `n_events`, the mean `predicted` risk, and the Kaplan-Meier (or Aalen-Johansen) one,
            `observed`, with its `sd`, `lower` and `upper`. That is empty for a group that is not followed so long.
        """
        held, risk, time = self._risks(data, time, given, cause, subject=subject, weights=weights, missing=missing)
        n_events = held.subjects.counts[held.cohort.spell] @ (held.cohort.is_case & (held.cohort.time <= time))
        n_groups = int(np.clip(n_events // 25, 2, 10)) if groups is None else whole("groups", groups)
        return calibration_table(held, risk, time, min(n_groups, held.subjects.size), probability("prob", prob))

    def calibration_metrics(self, data: Any, time: float, *, prob: float = 0.95, **options: Any) -> pd.DataFrame:
        """Observed over expected risk, and the calibration slope, by one time. Both are 1 if the predictions are right.

        A slope below 1 means that the predictions are too extreme, as after overfitting. Censoring may depend on the
        predicted risk, but among subjects with like predictions it must be independent of the outcome.

        Parameters
        ----------
        data, time, prob, **options
            As in `calibration`, without `groups`.

        Returns
        -------
        DataFrame
            `estimate`, `sd`, `lower` and `upper`, for `observed_over_expected` and `slope`.

        References
        ----------
        Scheike, Zhang and Gerds (2008). Predicting cumulative incidence probability by direct binomial regression.
        Biometrika 95, 205-220.
        """
        return Recalibration(*self._risks(data, time, **options)).metrics(probability("prob", prob))

    def calibration_curve(self, data: Any, time: float, *, prob: float = 0.95, **options: Any) -> pd.DataFrame:
        """The `observed` risk by one time, with `sd`, `lower` and `upper`, as a smooth function of the `predicted` one.

        The arguments are those of `calibration_metrics`.
        """
        return Recalibration(*self._risks(data, time, **options)).curve(probability("prob", prob))

    def plot_calibration(
        self,
        data: Any,
        time: float,
        ax: "Axes | None" = None,
        *,
        label: str | None = None,
        smooth: bool = False,
        **options: Any,
    ) -> "Axes":
        """Draw `calibration(data, time, **options)` and, if `smooth`, the curve. On the diagonal, risks are right."""
        from hazardry.core.scoring.plots import plot_calibration

        table = self.calibration(data, time, **options)
        options.pop("groups", None)
        curve = self.calibration_curve(data, time, **options) if smooth else None
        cause = options.get("cause", getattr(self, "cause", None))
        what = f"risk{'' if cause is None else f' of {cause}'} by time {time:g}"
        return plot_calibration(table, curve, what, ax, label)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the fit, with the columns that it used, to one NetCDF file that `hazardry.load` opens."""
        archive.write(self, path, overwrite)

    def details(self) -> dict[str, str]:
        """What printing the fit shows above its summary: settings, priors and tests."""
        return {}

    def describe(self, prob: float = 0.95) -> str:
        """The fit as text: the data, the priors and settings, the summary and any warnings."""
        lines = [self.title, repr(self.data), *(f"{key}: {text}" for key, text in self._header.items())]
        notes = [f"{name}: {text}" for name, text in self.warnings]
        return "\n".join([*lines, self.summary(prob).to_string(float_format="{:.4g}".format, na_rep=""), *notes])

    def __repr__(self) -> str:
        return self.describe()

    def _repr_html_(self) -> str:
        pairs = [(self.title, repr(self.data)), *self._header.items(), *self.warnings]
        lines = "<br>".join(f"<b>{html.escape(key)}</b>: {html.escape(text)}" for key, text in pairs)
        table = self.summary().to_html(float_format="{:.4g}".format)
        return f'<div class="{NO_MATHS}"><p>{lines}</p>{table}</div>'

    def _log_risk_estimates(self, rows: Rows) -> np.ndarray | None:
        """The log relative risks, if they rank the rows of a stratum at every time."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        """A copy works out again what was cached."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    @property
    def _plotted(self) -> str:
        """The call whose curves `plot` draws."""
        return "cumulative_incidence" if isinstance(self.data.outcome, Competing) else "survival"

    def _population(self, scenarios: Any, over: Any, weights: Any, missing: str) -> Population:
        return population_of(self.data, scenarios, over, weights, missing)

    def _waned(self, population: Population, waning: Any) -> tuple["Fit", Population]:
        raise DataError(
            f"waning= needs a fit of SplineCox, ParametricSurvival or GammaChainCox, and not of {self.title}."
        )

    def _held_out(self, data: Any, given: float | None, cause: Any, **reading: Any) -> HeldOut:
        """A fit of a single `cause` is scored on that one."""
        subjects, cause = (
            self.data.subjects_of(data, **reading),
            getattr(self, "cause", None) if cause is None else cause,
        )
        held = HeldOut.of(self.data, subjects, given, cause)
        subjects.warn_if_in_doubt("Each row is scored as a subject, unless subject= names a column.")
        return held

    def _risks(
        self, data: Any, time: float, given: float | None = None, cause: Any = None, **reading: Any
    ) -> tuple[HeldOut, np.ndarray, float]:
        """Some subjects, the predicted risk of each by a time, and that time once it has been checked."""
        held = self._held_out(data, given, cause, **reading)
        times, predictions = held.horizons(positive("time", time)), forecaster(self)
        rows = predictions.rows(held, held.subjects.at_entry)
        self._check_reach(rows, times, warning=True)
        with if_slow("Scoring"):
            return held, predictions.risk(during(rows, held.start), times, held.cause)[:, 0], times[0]

    def _resampler(self, counts: np.ndarray) -> Uncertainty:
        """How the weights of subjects with these counts would vary between samples, about a mean of 1."""
        steps = np.arange(len(counts))
        return Normal(np.ones(len(counts)), Noise.between(Source(1 / counts[:, None, None]), steps, steps + 1))

    @property
    def _header(self) -> dict[str, str]:
        """The details and, if delayed entry makes the default curves start after time 0, where they do."""
        start = self._default_start if self._fills_gaps else self._gaps.first_entry
        if not np.isfinite(start).any():
            return self.details()
        low, high = max(start.min(), 0.0), start.max()
        where = f"{low:g}, the first entry" if low == high else f"their group's first entry, from {low:g} to {high:g}"
        return {"Start": f"curves are for those who survive to {where}; given= sets another time", **self.details()}

    def summary_times(self) -> np.ndarray:
        """A few round times at which every group is still followed: those at which `summary` shows curves."""
        start, end = self._typical_span()
        digits = 2 + int(np.log10(end / (end - start))) if end > start else 2
        return np.unique([min(float(f"{time:.{digits}g}"), end) for time in self._typical_times()])

    def _typical_times(self) -> np.ndarray:
        """Those times before they are rounded, so that they move with the unit and the origin of time."""
        start, end = self._typical_span()
        return start + (end - start) * np.array([0.25, 0.5, 0.9])

    def _typical_span(self) -> tuple[float, float]:
        outcome, end = self.data.outcome, self._follow_up.min()
        weights = self.data.weights * (outcome.is_event if self.data.n_events else ~self.data.is_followed)
        late = np.quantile(outcome.last_seen, 0.9, weights=weights, method="inverted_cdf")
        end = min(end, late) or end or self._follow_up.max()
        return min(max(self.data.entry.min(), 0.0), end), end

    def _summary_curves(self) -> Estimate:
        """The curves that stand in for coefficients in `summary`."""
        return self._at_summary_times("Survival", self._survival, ["S"])

    def _at_summary_times(self, name: str, curve: Curve, symbols: Sequence[Any]) -> Estimate:
        """Each group's curves, which have a symbol each, over terms such as `S(5 | arm=a)`."""
        rows, times = self._rows(None, None), self.summary_times()
        conditions = [
            ", ".join(filter(None, [f"T > {start:g}" * bool(start > 0), self.data.group_name(group)]))
            for group, start in zip(rows.group, spells_of(rows)[0], strict=True)
        ]
        groups = [f" | {condition}" if condition else "" for condition in conditions]
        terms = [f"{symbol}({time:g}{group})" for group in groups for symbol in symbols for time in times]
        marks = self._summary_marks(rows.take(np.repeat(np.arange(len(groups)), len(symbols))), times)
        grid = self.data.snap(times)
        numbers, _ = allow_for_no_events(self, curve, rows, grid, curve(rows, grid))
        return labelled(name, numbers, {"term": terms}, marks)

    def _summary_marks(self, rows: Rows, times: np.ndarray) -> dict[str, np.ndarray]:
        return {"extrapolated": self._gaps.crossed(rows, times).ravel() & self._fills_gaps}


def forecaster(fit: Any) -> Forecaster:
    """The point predictions by which a fit is scored. Under competing risks it must supply `_incidence`."""
    causes = (fit.cause,) if hasattr(fit, "cause") else tuple(getattr(fit.data.outcome, "causes", ()))

    def survival(rows: Rows, times: np.ndarray) -> np.ndarray:
        return fit._numbers(fit._survival, "survival", rows, times).point().reshape(-1, len(times))

    def incidence(rows: Rows, times: np.ndarray) -> np.ndarray:
        numbers = fit._numbers(fit._incidence, "incidence", rows, times, len(causes))
        return numbers.point().reshape(-1, len(causes), len(times))

    def among_survivors(rows: Rows, time: float) -> Rows:
        return rows if fit._recurs else fit._among_survivors(rows, time)

    origin = None if getattr(fit, "origin", fit) is fit else forecaster(fit.origin)
    rest = fit._log_risk_estimates, fit._typical_times(), fit._default_start, among_survivors, origin
    return Forecaster(fit.data, survival, incidence, causes, *rest)


def warn_of(fit: Fit, category: type[HazardryWarning], message: str) -> None:
    """Raise a warning about a fit, and keep it there for reports."""
    fit.warnings.append((category.__name__, message))
    warn(category, message)


def term_table(estimate: Estimate, prob: float) -> pd.DataFrame:
    """The first four columns of a summary, from an estimate over `term`; and `extrapolated`, if any term is."""
    table = estimate.to_frame(prob).set_index("term")
    return table[COLUMNS + ["extrapolated"] * ("extrapolated" in table)]
