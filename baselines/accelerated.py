"""Parametric accelerated failure time regression, for every kind of single censoring and for delayed entry."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hazardry.baselines.aft_likelihood import DISTRIBUTIONS, Errors, Sample, maximise
from hazardry.baselines.classical_fit import ClassicalFit, wald_table
from hazardry.core.archive import record
from hazardry.core.data import Rows, SurvivalData, prepare
from hazardry.core.errors import ConvergenceWarning, DataError, SeparationWarning, listing, one_of, refuse_rows
from hazardry.core.estimate import labelled
from hazardry.core.noise import Noise, Source
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.uncertainty import Normal

Quantity = Callable[[np.ndarray, float], np.ndarray]
"""From the locations x'β, of shape (rows, 1), and σ, to the logarithms of some cells."""
_STEP = 1e-5
_NAMES = {"weibull": "Weibull", "exponential": "Exponential", "lognormal": "Log-normal", "loglogistic": "Log-logistic"}


def aft(
    formula: str,
    data: Any,
    *,
    distribution: str = "weibull",
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> "AftFit":
    """Maximum likelihood for log T = x'β + σ ε, so that S(t | x) = S0(t exp(-x'β)).

    A positive coefficient lengthens life: exp(β) is a ratio of times. An exact time contributes its density and
    a censored one the probability of its interval, divided by S(entry) if it enters late. The coefficients and
    `log(scale)`, which is log σ, are those of R's `survreg`.

    Parameters
    ----------
    formula, data
        `Surv(time, event) ~ x`, `Surv(entry, exit, event) ~ x` or `Interval(left, right) ~ x`.
    distribution
        "weibull" (ε extreme-value; the shape is 1 / σ), "exponential" (the same with σ = 1), "lognormal"
        (ε normal) or "loglogistic" (ε logistic).
    weights, missing, merge_times
        Frequencies; "raise" or "drop"; and whether times that differ by rounding error are tied.

    Examples
    --------
    >>> import hazardry as hz
    >>> fit = hz.baselines.aft("Interval(left, right) ~ treatment", hz.datasets.breast_cosmesis())
    >>> list(fit.summary().index)
    ['Intercept', 'treatment[T.radiotherapy]', 'log(scale)']
    """
    one_of("distribution", distribution, tuple(DISTRIBUTIONS))
    rows = prepare(
        formula,
        data,
        outcomes=(Surv, Interval),
        right_side="intercept",
        weights=weights,
        missing=missing,
        merge_times=merge_times,
        strata=False,
    )
    seen = _checked(rows, distribution)
    entry = rows.outcome.start if isinstance(rows.outcome, Surv) else np.zeros(len(rows.x))
    # Newton's method works on centred and scaled columns, so that no origin or unit of a covariate matters.
    constant = np.ptp(rows.x, axis=0) == 0
    centre = np.where(constant, 0.0, rows.x_mean) * constant.any()
    spread = np.sqrt(rows.weights @ (rows.x - centre) ** 2 / rows.weights.sum())
    best = maximise(Sample(seen.left, seen.right, entry, (rows.x - centre) / spread, rows.weights), distribution)
    size, n_terms = len(best.parameters), len(spread)
    if size > n_terms and (best.unbounded[-1] or not best.converged) and abs(best.parameters[-1]) > 3:
        raise DataError(
            f"The {_NAMES[distribution]} likelihood has no maximum: it keeps rising as the scale goes to "
            f"{'0, because the terms can match every time exactly' if best.parameters[-1] < 0 else 'infinity'}. "
            'Use fewer terms, or distribution="exponential".'
        )
    back = np.eye(size)
    back[:n_terms, :n_terms] = np.diag(1 / spread) - np.outer(
        constant / np.where(constant, rows.x[0], 1), centre / spread
    )
    curvatures, axes = np.linalg.eigh(best.information)
    root = back @ axes / np.sqrt(np.maximum(curvatures, 1e-16 * np.abs(curvatures).max(initial=1e-200)))
    fit = AftFit(
        data=rows,
        distribution=distribution,
        parameters=back @ best.parameters,
        covariance_root=root,
        log_likelihood=best.log_likelihood,
    )
    if curvatures[0] > 1e-13 * curvatures[-1] and best.converged and not best.unbounded.any():
        return fit
    drifting = [
        term
        for term, step in zip(fit._terms, back @ best.last_step * np.append(spread, 1)[:size], strict=True)
        if abs(step) > 1e-3
    ]
    if best.converged and drifting:
        message = f"The data set no bound on {listing(drifting)}: the estimate is infinite, and the value shown is"
        fit._warn(SeparationWarning, f"{message} only where the search stopped. Merge levels that have no events.")
    else:
        message = "The likelihood has no single maximum that Newton's method could reach, so the estimates are"
        fit._warn(ConvergenceWarning, f'{message} unreliable. Use fewer terms, or distribution="exponential".')
    return fit


def _checked(rows: SurvivalData[Any], distribution: str) -> Interval:
    seen = Interval.of(rows.outcome)
    if not seen.is_event.any():
        raise DataError("There are no events, so the time scale has no finite estimate. Use kaplan_meier().")
    if not seen.left.any():
        raise DataError("No row is known to survive past time 0, so the time scale has no estimate above 0.")
    if distribution != "exponential":
        refuse_rows(
            seen.right == 0,
            rows.labels,
            f"A {_NAMES[distribution]} time cannot be exactly 0",
            'Give such events as Interval(0, the unit of recording), or use distribution="exponential".',
        )
    return seen


@record("aft")
@dataclass(eq=False, repr=False, kw_only=True)
class AftFit(ClassicalFit):
    """What `aft` returns. Its curves are smooth, and their limits come from the delta method on a log scale.

    Attributes
    ----------
    parameters : ndarray
        The coefficients and then, except for the exponential, log σ.
    covariance_root : ndarray
        A matrix R whose R R' is the inverse of their observed information.
    """

    distribution: str
    parameters: np.ndarray
    covariance_root: np.ndarray

    _steps = False
    _beyond_follow_up = "the assumed distribution"

    @property
    def title(self) -> str:
        return f"{_NAMES[self.distribution]} accelerated failure time"

    @property
    def scale(self) -> float:
        """σ. A Weibull distribution's shape is 1 / σ."""
        return 1.0 if self.distribution == "exponential" else float(np.exp(self.parameters[-1]))

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the terms of `summary`."""
        return pd.DataFrame(self.covariance_root @ self.covariance_root.T, self._terms, self._terms)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The coefficients on the scale of log time, and `log(scale)`, with Wald intervals and p-values."""
        numbers = Normal(self.parameters, Noise.linear(self._source, self.covariance_root))
        return wald_table(labelled("Coefficient", numbers, {"term": self._terms}), prob)

    def details(self) -> dict[str, str]:
        return {"Log likelihood": f"{self.log_likelihood:.8g}", "Scale": f"{self.scale:.6g}"}

    @property
    def _terms(self) -> list[str]:
        return [*self.data.terms, "log(scale)"][: len(self.parameters)]

    @property
    def _errors(self) -> Errors:
        return DISTRIBUTIONS[self.distribution]

    @cached_property
    def _source(self) -> Source:
        return Source(np.eye(len(self.parameters))[None])

    def _positive(self, rows: Rows, quantity: Quantity) -> Normal:
        """A positive quantity, with the slopes of its logarithm taken by central differences."""
        location, scale = rows.x @ self.parameters[: rows.x.shape[1], None], self.scale
        with np.errstate(all="ignore"):
            value = np.exp(quantity(location, scale))
            by_location = (
                quantity(location + _STEP * scale, scale) - quantity(location - _STEP * scale, scale)
            ) / scale
            by_scale = quantity(location, scale * np.exp(_STEP)) - quantity(location, scale * np.exp(-_STEP))
            slopes = (
                np.dstack([by_location[:, :, None] * rows.x[:, None, :], by_scale]) * value[:, :, None] / (2 * _STEP)
            )
        slopes = np.where(np.isfinite(slopes), slopes, 0.0).reshape(value.size, -1)[:, : len(self.parameters)]
        return Normal(value.ravel(), Noise.linear(self._source, slopes @ self.covariance_root), "log", (0.0, np.inf))

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._positive(rows, lambda m, s: np.log(np.abs(self._errors.log_survival((np.log(times) - m) / s))))

    def _survival(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._cumulative_hazard(rows, times).as_survival()

    def _hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        def log_hazard(location: np.ndarray, scale: float) -> np.ndarray:
            inside = self._errors.log_hazard((np.log(times) - location) / scale) - np.log(scale * times)
            # Near 0 the hazard is t^(1/σ - 1) exp(-x'β / σ) / σ, except for the log-normal, where it vanishes.
            vanishes = self.distribution == "lognormal" or scale < 1
            at_zero = -location if self.distribution == "exponential" else -np.inf if vanishes else np.inf
            return np.where(times > 0, inside, at_zero)

        return self._positive(rows, log_hazard)

    def _first_passage(self, rows: Rows, level: float, given: float | None) -> tuple[Normal, np.ndarray]:
        start = given or 0.0

        def log_time(location: np.ndarray, scale: float) -> np.ndarray:
            reached = self._errors.log_survival((np.log(start) - location) / scale) + np.log(level)
            end = location + scale * self._errors.at_log_survival(reached)
            return end + np.log(-np.expm1(np.log(start) - end))

        numbers = self._positive(rows, log_time)
        return numbers, 1.0 * (start + numbers.value > self._follow_up[rows.group])

    def _restricted_mean(self, rows: Rows, tau: float) -> Normal:
        def log_area(location: np.ndarray, scale: float) -> np.ndarray:
            # Gauss-Legendre rules over log time, on panels that follow both the fall of S and the growth of t.
            knots = location + scale * np.concatenate(
                [-np.geomspace(40, 0.5, 14), np.arange(0, 8), np.geomspace(8, 800, 20)]
            )
            knots = np.hstack([knots, np.broadcast_to(np.log(tau) - np.arange(0.0, 42, 2), (len(knots), 21))])
            knots = np.sort(np.minimum(np.hstack([knots, location - np.arange(2.0, 42, 4)]), np.log(tau)), axis=1)
            half, area = np.diff(knots, axis=1) / 2, np.zeros(len(knots))
            for node, weight in zip(*np.polynomial.legendre.leggauss(12), strict=True):
                u = knots[:, :-1] + half * (1 + node)
                area += weight * (half * np.exp(u + self._errors.log_survival((u - location) / scale))).sum(axis=1)
            return np.log(area)[:, None]

        numbers = self._positive(rows, log_area)
        return Normal(numbers.value, numbers.noise, "log", (0.0, tau))

    def _jump_times(self) -> np.ndarray:
        return np.zeros(0)

    def _default_times(self) -> np.ndarray:
        return np.linspace(0.0, self._follow_up.max(), 201)
