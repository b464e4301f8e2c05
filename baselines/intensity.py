"""Jacobsen's maximum likelihood estimator in the multiplicative intensity model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hazardry.baselines.classical_fit import ClassicalFit, running_sums, steps_up_to, wald_table
from hazardry.baselines.intensity_likelihood import FullLikelihood, Processes, ProfileProblem
from hazardry.baselines.partial_likelihood import Factors
from hazardry.core.archive import record
from hazardry.core.data import Rows, SurvivalData, prepare
from hazardry.core.errors import (
    ConvergenceWarning,
    DataError,
    SeparationWarning,
    listing,
    one_of,
    positive,
    refuse_rows,
)
from hazardry.core.estimate import Estimate, labelled
from hazardry.core.expressions import as_numbers
from hazardry.core.fit import term_table
from hazardry.core.formula import parse_formula
from hazardry.core.limits import MAX_ROWS
from hazardry.core.noise import Noise, Source
from hazardry.core.outcomes import Surv
from hazardry.core.relative_risk import RelativeRisk
from hazardry.core.risk_sets import RiskSets
from hazardry.core.tables import as_frame, select_columns
from hazardry.core.uncertainty import Normal

_KIND = "(exposure)"
"""A column added to the data: it numbers the distinct exposures, so that rows which differ are not merged."""
_MAXIMUM, _ACCUMULATED, _AALEN = range(3)


def intensity_mle(
    formula: str,
    data: Any,
    *,
    exposure: str | float | None = None,
    exposure_after: str | float | list[str] | None = None,
    jump_size: str | None = None,
    center: bool = True,
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> "IntensityFit":
    """The maximum likelihood estimator for counting processes with the intensity α(t) Z(t) (Jacobsen 1982).

    G(t) = exp(-∫α) is estimated by Π (1 - μ) over the event times. At a single event, with Z the total
    exposure just before it and Δ the change that it makes, μ = 1 - (1 + Δ/Z)^(-1/Δ), or 1 - exp(-1/Z) if Δ is 0.
    At a multiple jump or a tie, μ maximises the chance of what was seen. For lifetimes, G is the Kaplan-Meier
    curve; for one Poisson process, -log G is the count.

    Parameters
    ----------
    formula, data
        `Surv(entry, exit, event) ~ 1`, with a row for each spell in which one process has a constant
        exposure; `event` says whether it counts an event at `exit`. `strata(g)` gives each group its own α.
        Terms multiply the exposure by exp(x'β), which is Cox's model, and β maximises the full likelihood.
    exposure
        Z during the spell, as a column or a number. The default is 1.
    exposure_after
        That process's Z just after its event, as a column or a number. Without `exposure` and `jump_size` the
        default is 0, which is a lifetime. A Poisson process has 1, a birth Z + 1, and a death Z - 1.
    jump_size
        A column with the number of events that the one process counts at `exit`. Its exposure is taken to
        move to `exposure_after` in equal steps. If it does not, make `exposure_after` a list of columns with
        the exposure after the first, second, ... event; those past a row's jump may be empty.
    center
        Whether `cumulative_baseline` is for the average subject, or for covariates of 0.
    weights, missing, merge_times
        Frequencies, which repeat whole processes; "raise" or "drop"; and whether times that differ by rounding
        error are tied.

    Examples
    --------
    >>> import hazardry as hz
    >>> spells = {"start": [0, 2, 3], "stop": [2, 3, 7], "event": [1, 1, 0]}
    >>> poisson = hz.baselines.intensity_mle("Surv(start, stop, event) ~ 1", spells, exposure_after=1)
    >>> poisson.integrated_intensity(times=[1, 2, 7]).values
    array([[0., 1., 2.]])
    """
    one_of("center", center, (True, False))
    if exposure_after is None and not (exposure is None and jump_size is None):
        raise DataError(
            "The estimator depends on what an event does to the exposure. Give exposure_after=: 0 for a "
            "lifetime, the exposure itself for a Poisson process, one more for a birth, one less for a death."
        )
    after = list(exposure_after) if isinstance(exposure_after, list | tuple) else [exposure_after or 0.0]
    given = [jump_size or 1.0, 1.0 if exposure is None else exposure, *after]
    table = as_frame(data)
    kinds, kind = _read_exposures(formula, table, given, isinstance(exposure_after, list | tuple), missing)
    rows = prepare(
        formula,
        table.assign(**{_KIND: kind}),
        outcomes=(Surv,),
        right_side="relative",
        weights=weights,
        missing=missing,
        merge_times=merge_times,
        cluster=_KIND,
    )
    kinds = kinds[rows.clusters.astype(np.int64)]
    problem, n_terms = _problem(rows, kinds), len(rows.terms)
    shared: dict[str, Any] = {"data": rows, "exposures": kinds, "center": center}
    if n_terms == 0:
        fit, converged = IntensityFit(**shared, parameters=np.zeros(0), covariance=np.zeros((0, 0))), True
    else:
        scale = np.outer(problem.scale, problem.scale)
        values, vectors = np.linalg.eigh(
            problem.derivatives(np.zeros(n_terms), problem.at(np.zeros(n_terms)))[1] / scale
        )
        if (flat := np.abs(vectors[:, values <= 1e-11 * max(rows.n_events, 1)]).sum(axis=1) > 1e-6).any():
            raise DataError(
                f"The likelihood does not depend on the coefficient of {listing(np.array(rows.terms)[flat].tolist())}: "
                "no event sets apart rows that differ in it. Check the event column, or remove the term."
            )
        peak = problem.maximise()
        values, vectors = np.linalg.eigh(peak.information / scale)
        covariance = (vectors / np.maximum(values, 1e-20)) @ vectors.T / scale
        fit = IntensityFit(**shared, parameters=peak.parameters, covariance=covariance)
        converged = peak.converged or bool(peak.infinite.any())
        if peak.infinite.any():
            fit._warn(
                SeparationWarning,
                f"The coefficient of {listing(np.array(rows.terms)[peak.infinite].tolist())} is infinite: the "
                "likelihood keeps rising with it, so its estimate and interval mean nothing.",
            )
    fit.log_likelihood = fit._state.value
    if not (converged and fit._state.solved):
        fit._warn(ConvergenceWarning, "The likelihood was not maximised. Try fewer terms, or rescale the exposure.")
    return fit


def _read_exposures(
    formula: str, table: pd.DataFrame, given: list[Any], listed: bool, missing: str
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of (jump size, exposure, exposures after), and each row's number; NaN if it lacks one.

    What describes a jump is needed only in the rows that have one.
    """
    if len(given) < 3:
        raise DataError("exposure_after lists no columns. Name one for each event of the largest jump.")
    parsed = parse_formula(formula)
    event = np.zeros(len(table), dtype=bool)
    if parsed.arguments:
        status = parsed.arguments[-1]
        event = np.broadcast_to(np.asarray(status.evaluate(select_columns(table, status.columns))) == 1, len(table))
    values = np.empty((len(table), len(given)))
    names = ["jump_size", "exposure", *["exposure_after"] * (len(given) - 2)]
    for j, source in enumerate(given):
        if isinstance(source, str):
            names[j], values[:, j] = source, as_numbers(select_columns(table, [source])[source], source)
        else:
            values[:, j] = positive(f"{names[j]}, if not a column's name,", source, zero=True)
    size = np.where(event, values[:, 0], 0.0)
    refuse_rows(
        event & ((size < 1) | (size > MAX_ROWS) | (np.floor(size) < size)),
        table.index,
        f"The size {names[0]!r} of a jump must be a whole number from 1 to {MAX_ROWS:,}",
        "Correct it, or mark the row as having no event.",
        size,
    )
    if listed:
        rule = f"exposure_after lists {len(given) - 2} columns, but some jumps have more events"
        refuse_rows(size > len(given) - 2, table.index, rule, "List one column for each event.", size)
    place = np.arange(len(given)) - 1
    values = np.where((place <= 0) | (place <= size[:, None]), values, 0.0)
    values[:, 0] = size
    for name, column, k in zip(names, values.T, place, strict=True):
        if missing == "raise":
            remedy = 'Fill them in, or pass missing="drop" to leave such rows out.'
            refuse_rows(np.isnan(column), table.index, f"Values of {name!r} are missing", remedy)
        rule = f"The exposure {name!r} must be finite and not negative"
        refuse_rows((column < 0) | np.isinf(column), table.index, rule, "Correct it.", column)
        refuse_rows(
            (column == 0) & (k == 0 or (listed and k > 0)) & (k < size),
            table.index,
            f"A process cannot have an event while its exposure {name!r} is 0",
            "Give the exposure as it was just before the event.",
        )
    complete, kind = ~np.isnan(values).any(axis=1), np.full(len(table), np.nan)
    kinds, kind[complete] = np.unique(values[complete], axis=0, return_inverse=True)
    return kinds, kind


def _problem(data: SurvivalData[Surv], exposures: np.ndarray) -> ProfileProblem:
    risk, link = RiskSets.of(data), RelativeRisk.of(data, "exp", center=True)
    processes = Processes(risk, exposures[data.cluster])
    return ProfileProblem(data.x, risk, Factors.of(risk, "breslow"), link, data.x_spread, processes)


@record("intensity_mle")
@dataclass(eq=False, repr=False, kw_only=True)
class IntensityFit(ClassicalFit):
    """What `intensity_mle` returns. Every curve is for an exposure of 1, times exp(x'β).

    `survival` is G = Π (1 - μ), and `cumulative_hazard` is Σ μ. Errors come from the observed information,
    which for lifetimes gives Greenwood's formula, and include that of the coefficients. With covariates, Σ μ
    takes the error of -log G, which is slightly larger than its own.

    Attributes
    ----------
    exposures : ndarray
        The distinct rows of (jump size, exposure, exposures after).
    parameters, covariance : ndarray
        The coefficients, and the inverse of the information of their profile likelihood.
    """

    exposures: np.ndarray
    center: bool
    parameters: np.ndarray
    covariance: np.ndarray

    @property
    def title(self) -> str:
        return "Multiplicative intensity MLE"

    def details(self) -> dict[str, str]:
        processes = self._problem.processes
        lifetimes = bool((processes.size == 1).all() and (processes.lowest == 0).all())
        return {
            "Events": f"{processes.n_events.sum():,.0f}" + ", each ending its process" * lifetimes,
            "Log likelihood": f"{self.log_likelihood:.4f}",
        }

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The coefficients with Wald tests. Without any: G at a few times for lifetimes, and else -log G."""
        if self.data.terms:
            return wald_table(self.coefficients(), prob)
        if (self._problem.processes.lowest == 0).all():
            return super().summary(prob)
        rows, times = self.data.rows(), self._summary_times()
        names = [self.data.group_name(group) for group in rows.group]
        terms = [f"A({time:g}{' | ' if name else ''}{name})" for name in names for time in times]
        curves = labelled("Integrated intensity", self._integrated(rows, self.data.snap(times)), {"term": terms})
        return term_table(curves, prob).assign(p_value=np.nan)

    def coefficients(self) -> Estimate:
        """The coefficients, over `term`."""
        if not self.data.terms:
            raise DataError("This fit has no coefficients. Add terms to the formula.")
        noise = Noise.linear(self._coefficient_source, np.eye(len(self.parameters)))
        return labelled("Coefficient", Normal(self.parameters, noise), {"term": self.data.terms})

    def integrated_intensity(self, newdata: Any = None, times: Any = None) -> Estimate:
        """The maximum likelihood estimate -log G of ∫α, over `row` and `time`. It is infinite once μ is 1."""
        return self._curve("Integrated intensity", self._integrated, self.data.rows(newdata), times)

    def aalen_estimate(self, newdata: Any = None, times: Any = None) -> Estimate:
        """Aalen's estimate Σ dN / Z of ∫α, over `row` and `time`; with covariates, Breslow's at this fit's β."""
        rows = self.data.rows(newdata)
        return self._curve("Aalen estimate", lambda r, t: self._sums(_AALEN, r, t), rows, times)

    def cumulative_baseline(self, times: Any = None) -> Estimate:
        """Σ μ at a relative risk of 1, for each stratum."""
        rows = self.data.rows()
        rows = rows._replace(x=rows.x * self.center)
        return self._curve("Cumulative baseline hazard", self._cumulative_hazard, rows, times)

    def event_table(self) -> pd.DataFrame:
        """The stratum, `time`, `n_events`, total `exposure`, and the jumps `mu` and `aalen` at each event time.

        Relative risks are measured as for `cumulative_baseline`.
        """
        processes, (group, time) = self._problem.processes, self._events
        r = self._relative_risk(self.data.x_mean[None] * self.center)[0]
        exposure = self._total_exposure[:, 0] / r
        columns = {
            "time": time,
            "n_events": processes.n_events.astype(np.int64),
            "exposure": exposure,
            "mu": -np.expm1(-r * self._log_jumps),
            "aalen": processes.n_events / exposure,
        }
        return pd.concat([self.data.groups.iloc[group].reset_index(drop=True), pd.DataFrame(columns)], axis=1)

    @cached_property
    def _problem(self) -> ProfileProblem:
        return _problem(self.data, self.exposures)

    @cached_property
    def _state(self) -> FullLikelihood:
        return self._problem.at(self.parameters)

    @cached_property
    def _events(self) -> tuple[np.ndarray, np.ndarray]:
        risk, slots = self._problem.risk, self._problem.processes.slots
        return risk.group[slots], risk.time[slots]

    @property
    def _log_jumps(self) -> np.ndarray:
        return np.where(self._state.certain, np.inf, self._state.v)

    @cached_property
    def _total_exposure(self) -> np.ndarray:
        """Σ Z at each event time, and Σ Z x beside it."""
        problem, z = self._problem, self._problem.processes.exposure * self._state.r
        columns = np.column_stack([np.ones(len(z)), self.data.x - self.data.x_mean])
        return problem.risk.sum_at_risk(z[:, None] * columns)[problem.processes.slots]

    @cached_property
    def _source(self) -> Source:
        """The errors of the steps of -log G, Σ μ and Aalen's estimate, which the same events drive."""
        state, n_events = self._state, self._problem.processes.n_events
        error = state.v / np.sqrt(state.precision)
        damping = 1.0 if self.data.terms else np.exp(-state.v)
        errors = np.column_stack([error, damping * error, np.sqrt(n_events) / self._total_exposure[:, 0]])
        return Source(errors[:, :, None] * errors[:, None, :])

    @cached_property
    def _coefficient_source(self) -> Source:
        return Source(self.covariance[None])

    def _relative_risk(self, x: np.ndarray) -> np.ndarray:
        return np.exp(np.clip((x - self.data.x_mean) @ self.parameters - self._state.shift, -600.0, 300.0))

    def _sums(self, which: int, rows: Rows, times: np.ndarray) -> Normal:
        (group, time), state, total = self._events, self._state, self._total_exposure
        start, stop = steps_up_to(time, group, rows.group, times)
        risks = self._relative_risk(rows.x)
        r = np.repeat(risks, len(times))
        steps = self._problem.processes.n_events / total[:, 0] if which == _AALEN else state.v
        if which == _ACCUMULATED:
            parts = zip(risks, start, stop, strict=True)
            value = np.concatenate([running_sums(-np.expm1(-k * self._log_jumps), group, a, b) for k, a, b in parts])
        else:
            value = r * running_sums(steps if which == _AALEN else self._log_jumps, group, start, stop)
        noise = Noise.between(self._source, start, stop, np.outer(r, np.eye(3)[which]))
        if self.data.terms:
            means = total[:, 1:] / total[:, :1] if which == _AALEN else state.means(self.data.x - self.data.x_mean)
            sums = r[:, None] * running_sums(np.column_stack([steps, steps[:, None] * means]), group, start, stop)
            x = np.repeat(rows.x - self.data.x_mean, len(times), axis=0)
            noise += Noise.linear(self._coefficient_source, sums[:, :1] * x - sums[:, 1:])
        return Normal(value, noise * np.isfinite(value), "log", (0.0, np.inf))

    def _integrated(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._sums(_MAXIMUM, rows, times)

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._sums(_ACCUMULATED, rows, times)

    def _survival(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._integrated(rows, times).as_survival()

    def _jump_times(self) -> np.ndarray:
        return np.unique(self._events[1])

    def _values_per_cell(self) -> int:
        return 40 + 3 * len(self.data.terms)
