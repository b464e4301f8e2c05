"""Cox's model for interval-censored rows, by the full likelihood of `hazard_solver`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.baselines.classical_fit import (
    ClassicalFit,
    chi_squared_lines,
    chi_squared_table,
    running_sums,
    steps_up_to,
    wald_table,
)
from hazardry.baselines.inflation import inflation_cautions
from hazardry.baselines.interval.hazard_solver import Curvature, Point, Problem, RowsByInterval, seams_of
from hazardry.baselines.interval.mass_fit import is_undetermined, stretches, unmet_conditions
from hazardry.core.archive import record
from hazardry.core.data import SurvivalData
from hazardry.core.effects.ratios import ProportionalFit
from hazardry.core.errors import DataError, SeparationWarning, listing
from hazardry.core.events.truncation import thin_risk_sets
from hazardry.core.fits.fit import warn_of
from hazardry.core.outcomes import Interval
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.noise import Basis, Derived, Loading, Noise, Source
from hazardry.core.results.spells import spans
from hazardry.core.results.uncertainty import Normal
from hazardry.core.rows import Rows
from hazardry.core.terms.centring import RISK_SET

_MOST_DENSE = 500
_LAST_STEP, _MOST_VARIANCE = 1e-3, 1e7
"""Past either, in units of a column's sd, its coefficient counts as infinite."""


def interval_cox(rows: SurvivalData[Interval], center: bool) -> "IntervalCoxFit":
    """Maximise over the coefficients and the baseline, and warn of what is not identified."""
    problem = _problem(rows)
    null = problem.at_zero()
    information = Curvature(null, null.hazard > 0).profile
    is_flat = np.abs(np.diag(information)) <= 1e-9
    if (is_flat & (np.abs(null.score) <= 1e-7)).any():
        names = listing(np.array(rows.terms)[is_flat].tolist())
        raise DataError(
            f"The likelihood does not depend on the coefficient of {names}, so it has no estimate. Drop it."
        )
    best, step = problem.maximise(null) if rows.terms else (null, np.zeros(0))
    fit = IntervalCoxFit(
        data=rows,
        center=center,
        parameters=best.coefficients / rows.x_spread,
        rises=best.hazard,
        log_likelihood=best.value,
        null_log_likelihood=null.value,
    )
    infinite = (np.abs(step) > _LAST_STEP) | (np.diag(fit.covariance) * rows.x_spread**2 > _MOST_VARIANCE)
    if infinite.any():
        warn_of(
            fit,
            SeparationWarning,
            f"The coefficient of {listing(np.array(rows.terms)[infinite].tolist())} is infinite: the likelihood keeps "
            "rising with it. Its estimate and Wald interval mean nothing. hz.GammaChainCox gives a finite answer.",
        )
    cautions = [] if infinite.any() else unmet_conditions(best.breach)
    if rows.terms and not infinite.any():
        cautions += inflation_cautions(rows, fit.parameters, fit.covariance)
    for caution in cautions + thin_risk_sets(rows, "falls to 0"):
        warn_of(fit, *caution)
    return fit


def profile_maximum(rows: SurvivalData[Interval]) -> tuple[np.ndarray, np.ndarray] | None:
    """The coefficients' estimate and information; or None if the data do not bound them all."""
    problem = _problem(rows)
    best, step = problem.maximise(problem.at_zero())
    information = Curvature(best, best.hazard > 0).profile
    if not np.abs(step).max() <= _LAST_STEP or not np.linalg.eigvalsh(information)[0] * _MOST_VARIANCE > 1:
        return None
    return best.coefficients / rows.x_spread, information * np.outer(rows.x_spread, rows.x_spread)


def _problem(rows: SurvivalData[Interval]) -> Problem:
    """With each column measured from its stratum's mean, in its own sds."""
    columns = Predictor(rows, "exp", RISK_SET).fitted.columns
    is_cut = rows.outcome.start.any() and rows.conventions.joins_spells
    seams = (
        seams_of(rows.outcome, rows.weights, rows.group, rows.x, columns.offset + 0 * rows.weights) if is_cut else None
    )
    return Problem(
        RowsByInterval.of(rows.outcome, rows.group, seams), rows.weights, columns.x / rows.x_spread, columns.offset
    )


class _Steps(NamedTuple):
    """The intervals in which the baseline rises."""

    time: np.ndarray
    stratum: np.ndarray
    columns: np.ndarray
    """Each finite rise; whether it is infinite; and minus its gradient in the coefficients."""
    passed: np.ndarray
    """The number of finite rises before each, and after the last."""


class _BaselineErrors(Basis, Derived):
    """The error of Λ after each finite rise, given the coefficients."""

    def __init__(self, curvature: Curvature) -> None:
        self.basis, self._curvature, self.size = self, curvature, curvature.root.shape[1] + 1
        self._loadings = curvature.loadings() if self.size <= _MOST_DENSE else None
        self.n_normals = curvature.root.shape[0] if self._loadings is None else self._loadings.shape[1]

    def gradient(self, loading: Loading) -> np.ndarray:
        gradient = np.zeros((self.size, len(loading.step)))
        np.add.at(gradient, (loading.step, np.arange(len(loading.step))[:, None]), loading.weight[..., 0])
        return gradient

    def influence(self, gradient: np.ndarray) -> np.ndarray:
        if self._loadings is None:
            return self._curvature.root @ self._curvature.solve(gradient[1:])
        return self._loadings.T @ gradient


@record("interval_cox")
@dataclass(eq=False, repr=False, kw_only=True)
class IntervalCoxFit(ClassicalFit, ProportionalFit):
    """What `cox` returns for an `Interval` outcome. S(t | x) = S0(t)^exp(x'β), and S0 is left free.

    As in `turnbull`, a curve drops at the middle of each interval in which it may fall, and times inside one are marked
    `undetermined`. Errors are from the observed information of the coefficients and the positive rises. For the
    coefficients that is the curvature of the profile likelihood. For curves it is a large-sample result for visits on a
    fixed schedule, and a rough guide otherwise.

    Attributes
    ----------
    parameters, covariance : ndarray
    rises : ndarray
        The finite rise of -log S in each innermost interval, for the average subject of its stratum.
    """

    center: bool
    parameters: np.ndarray
    rises: np.ndarray
    null_log_likelihood: float

    @property
    def title(self) -> str:
        return "Cox regression for intervals"

    @cached_property
    def covariance(self) -> np.ndarray:
        """That of the coefficients."""
        values, axes = np.linalg.eigh(self._curvature.profile)
        root = axes / np.sqrt(np.maximum(values, 1e-12)) / self.data.x_spread[:, None]
        return root @ root.T

    def details(self) -> dict[str, str]:
        lines = {"Log likelihood": f"{self.log_likelihood:.4f}"}
        return lines | (chi_squared_lines(self.tests()) if self.data.terms else {})

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The coefficients with Wald intervals and tests."""
        return wald_table(self.coefficients(), prob) if self.data.terms else super().summary(prob)

    def coefficients(self) -> Estimate:
        """The coefficients, over `term`."""
        noise = Noise.linear(self._source, np.eye(len(self.parameters)))
        return labelled("Coefficient", Normal(self.parameters, noise), {"term": self.data.terms})

    def tests(self) -> pd.DataFrame:
        """The Wald and likelihood-ratio tests that every coefficient is 0. `logrank` is the score test."""
        if not self.data.terms:
            raise DataError("This fit has no coefficients to test.")
        scaled, ratio = self.parameters * self.data.x_spread, 2 * (self.log_likelihood - self.null_log_likelihood)
        statistics = {"Wald": scaled @ self._curvature.profile @ scaled, "Likelihood-ratio": max(ratio, 0.0)}
        return chi_squared_table(statistics, len(scaled))

    def cumulative_baseline(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """-log S0(t) in each stratum: for the average subject or, if `center` is False, at covariates of 0."""
        rows = self._rows(None, given)
        if not self.center:
            offsets = {special.name: 0 * rows.extra[special.name] for special in self.data.specials}
            rows = rows._replace(x=0 * rows.x, extra={**rows.extra, **offsets})
        return self._curve("Cumulative baseline hazard", self._cumulative_hazard, rows, times)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.data, "exp", RISK_SET)

    @cached_property
    def _point(self) -> Point:
        return Point(_problem(self.data), self.rises, self.parameters * self.data.x_spread)

    @cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self._point, self.rises > 0)

    @cached_property
    def _source(self) -> Source:
        return Source(self.covariance[None])

    @cached_property
    def _errors(self) -> _BaselineErrors:
        return _BaselineErrors(self._curvature)

    @cached_property
    def _falls(self) -> np.ndarray:
        return (self.rises > 0) | self._point.problem.layout.is_infinite

    @cached_property
    def _baseline(self) -> _Steps:
        layout, kept, tilt = self._point.problem.layout, self._falls, np.zeros((len(self.rises), len(self.parameters)))
        tilt[self.rises > 0] = np.diff(self._curvature.tilt, axis=0, prepend=0.0) * self.data.x_spread
        columns = np.column_stack([self.rises, layout.is_infinite, tilt])[kept]
        passed = np.append(0, np.cumsum(columns[:, 0] > 0))
        return _Steps((layout.left + layout.right)[kept] / 2, layout.stratum[kept], columns, passed)

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        steps, log_risk = self._baseline, self._predictor.log_risk(rows)
        start, stop = steps_up_to(steps.time, steps.stratum, rows, times)
        sums = running_sums(steps.columns, start, stop)
        r = np.repeat(np.exp(np.minimum(log_risk(self.parameters), 200.0)), len(times)) * (sums[:, 1] == 0)
        slope = sums[:, :1] * np.repeat(log_risk.jacobian(self.parameters), len(times), axis=0) - sums[:, 2:]
        noise = Noise.between(self._errors, steps.passed[start], steps.passed[stop], r)
        noise += Noise.linear(self._source, slope * r[:, None])
        return Normal(np.where(sums[:, 1] > 0, np.inf, sums[:, 0] * r), noise, "log", (0.0, np.inf))

    def _undetermined(self, group: int) -> np.ndarray:
        layout = self._point.problem.layout
        own = self._falls & (layout.stratum == group) & (layout.left < layout.right)
        return stretches(layout.left[own], layout.right[own], layout.includes_left[own])

    def _marks(self, rows: Rows, times: np.ndarray) -> Mapping[str, np.ndarray]:
        (start, end), flags = spans(rows, times), np.empty((len(rows.x), len(times)), dtype=bool)
        for group in np.unique(rows.group):
            own = rows.group == group
            flags[own] = is_undetermined(self._undetermined(group), start[own], end[own])
        return {"undetermined": flags}

    def _jump_times(self) -> np.ndarray:
        return np.unique(self._baseline.time)

    def _default_times(self) -> np.ndarray:
        ends = [self._undetermined(group).ravel() for group in range(len(self.data.groups))]
        return np.unique(np.concatenate([super()._default_times(), *ends]))

    def _log_risk_estimates(self, rows: Rows) -> np.ndarray:
        return self._predictor.log_risk(rows)(self.parameters)

    def _linear_predictor(self, rows: Rows) -> Normal:
        linear = self._predictor.log_risk(rows)
        return Normal(linear(self.parameters), Noise.linear(self._source, linear.jacobian(self.parameters)))
