"""`AftFit`: the coefficients and curves of an accelerated failure time model."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hazardry.baselines.accelerated.likelihood import DISTRIBUTIONS, Errors
from hazardry.baselines.classical_fit import ClassicalFit, wald_table
from hazardry.core.archive import record
from hazardry.core.effects import ratios
from hazardry.core.effects.ratios import LogRatios, RatiosFit
from hazardry.core.errors import DataError
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.noise import Noise, Source
from hazardry.core.results.spells import is_inside, spans, spells_of
from hazardry.core.results.uncertainty import Normal
from hazardry.core.rows import Rows

Quantity = Callable[[np.ndarray, float], np.ndarray]
"""From the locations x'β, of shape (rows, 1), and σ, to the logarithms of some cells."""
_STEP = 1e-5
NAMES = {"weibull": "Weibull", "exponential": "Exponential", "lognormal": "Log-normal", "loglogistic": "Log-logistic"}


def parameter_names(terms: list[str], distribution: str) -> list[str]:
    """The terms and then, unless σ is fixed, `log(scale)`."""
    return list(terms) if distribution == "exponential" else [*terms, "log(scale)"]


@record("aft")
@dataclass(eq=False, repr=False, kw_only=True)
class AftFit(ClassicalFit, RatiosFit):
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
    _fills_gaps = _acts_on_time = True
    _beyond_follow_up = "the assumed distribution"

    @property
    def title(self) -> str:
        return f"{NAMES[self.distribution]} accelerated failure time"

    @property
    def scale(self) -> float:
        """σ. A Weibull distribution's shape is 1 / σ."""
        return 1.0 if self.distribution == "exponential" else float(np.exp(self.parameters[-1]))

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the terms of `summary`."""
        return pd.DataFrame(self.covariance_root @ self.covariance_root.T, self._terms, self._terms)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The coefficients on the scale of log time, and `log(scale)`, with Wald intervals and p-values.

        Parameters
        ----------
        prob : float
            The probability of each interval.

        Returns
        -------
        DataFrame
            `estimate`, `sd`, `lower`, `upper` and `p_value`, indexed by `term`.
        """
        numbers = Normal(self.parameters, Noise.linear(self._source, self.covariance_root))
        return wald_table(labelled("Coefficient", numbers, {"term": self._terms}), prob)

    def _log_ratios(self) -> LogRatios:
        """-β / σ, for the distributions whose hazards are proportional."""
        if self.distribution not in ("weibull", "exponential"):
            raise DataError(f"{self.title} hazards are not proportional. exp of a coefficient is a ratio of times.")
        p = len(self.data.terms)
        value = -self.parameters[:p] / self.scale
        slopes = np.column_stack([-np.eye(p) / self.scale, -value])[:, : len(self.parameters)]
        numbers = Normal(value, Noise.linear(self._source, slopes @ self.covariance_root))
        return LogRatios("Hazard ratio", labelled("", numbers, {"term": self.data.terms}))

    def linear_predictor(self, newdata: Any = None) -> Estimate:
        """x'β, the location of log T. Higher is a longer life.

        Parameters
        ----------
        newdata
            As in `survival`.

        Returns
        -------
        Estimate
            Over `row`.
        """
        rows, p = self.data.rows(newdata), len(self.data.terms)
        numbers = Normal(rows.x @ self.parameters[:p], Noise.linear(self._source, rows.x @ self.covariance_root[:p]))
        return labelled("Linear predictor", numbers, {"row": rows.labels})

    def details(self) -> dict[str, str]:
        return {"Log likelihood": f"{self.log_likelihood:.8g}", "Scale": f"{self.scale:.6g}"}

    def time_ratios(self, per: Mapping[str, float] | None = None, *, at: Mapping[str, Any] | None = None) -> Estimate:
        """As `hazard_ratios`, for the factors by which the terms multiply the lifetime."""
        numbers = Normal(self.parameters, Noise.linear(self._source, self.covariance_root))
        return ratios.hazard_ratios(self.data, labelled("", numbers, {"term": self._terms}), per, at, "Time ratio")

    @property
    def _terms(self) -> list[str]:
        return parameter_names(self.data.terms, self.distribution)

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
        start, end = spans(rows, times)

        def log_hazard(location: np.ndarray, scale: float) -> np.ndarray:
            return np.log(np.abs(self._log_survival(end, location, scale) - self._log_survival(start, location, scale)))

        return self._positive(rows, log_hazard)

    def _log_survival(self, times: np.ndarray | float, location: np.ndarray, scale: float) -> np.ndarray:
        return self._errors.log_survival((np.log(np.maximum(times, 0.0)) - location) / scale)

    def _hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        def log_hazard(location: np.ndarray, scale: float) -> np.ndarray:
            inside = self._errors.log_hazard((np.log(times) - location) / scale) - np.log(scale * times)
            # Near 0 the hazard is t^(1/σ - 1) exp(-x'β / σ) / σ, except for the log-normal, where it vanishes.
            vanishes = self.distribution == "lognormal" or scale < 1
            at_zero = -location if self.distribution == "exponential" else -np.inf if vanishes else np.inf
            return np.where(is_inside(rows, times), np.where(times > 0, inside, at_zero), -np.inf)

        return self._positive(rows, log_hazard)

    def _first_passage(self, rows: Rows, level: float, origin: float) -> tuple[Normal, np.ndarray]:
        start = max(float(spells_of(rows)[0][0]), 0.0)  # one `given` holds for all rows

        def log_time(location: np.ndarray, scale: float) -> np.ndarray:
            reached = self._log_survival(start, location, scale) + np.log(level)
            end = location + scale * self._errors.at_log_survival(reached)
            return end + np.log(-np.expm1(np.log(start) - end))

        numbers = self._positive(rows, log_time)
        not_reached = 1.0 * (start + numbers.value > self._follow_up[rows.group])
        return numbers.combine(operator.add, start - origin, reflected=False), not_reached

    def _restricted_mean(self, rows: Rows, tau: float) -> Normal:
        start, stop = np.clip(spells_of(rows), 0.0, tau)[..., None]

        def log_area(location: np.ndarray, scale: float) -> np.ndarray:
            # Gauss-Legendre rules over log time, on panels that follow both the fall of S and the growth of t.
            knots = location + scale * np.concatenate(
                [-np.geomspace(40, 0.5, 14), np.arange(0, 8), np.geomspace(8, 800, 20)]
            )
            knots = np.hstack([knots, np.broadcast_to(np.log(tau) - np.arange(0.0, 42, 2), (len(knots), 21))])
            knots = np.sort(np.minimum(np.hstack([knots, location - np.arange(2.0, 42, 4)]), np.log(tau)), axis=1)
            before = self._log_survival(start, location, scale)
            if start.any() or (stop < tau).any():  # far in the tail, S falls within a small part of a panel
                falls = location + scale * self._errors.at_log_survival(before - np.geomspace(0.25, 40, 9))
                knots = np.sort(np.clip(np.hstack([knots, falls]), np.log(start), np.log(stop)), axis=1)
            half, area = np.diff(knots, axis=1) / 2, np.zeros(len(knots))
            for node, weight in zip(*np.polynomial.legendre.leggauss(12), strict=True):
                u = knots[:, :-1] + half * (1 + node)
                log_survival = self._errors.log_survival((u - location) / scale) - before
                area += weight * (half * np.exp(u + log_survival)).sum(axis=1)
            return np.log(area[:, None] + np.exp(self._log_survival(stop, location, scale) - before) * (tau - stop))

        numbers = self._positive(rows, log_area)
        first = float(start.min())
        return Normal(numbers.value + start[:, 0], numbers.noise, "log", (0.0, tau - first), offset=first)

    def _values_per_summary(self) -> int:
        return 1_000

    def _jump_times(self) -> np.ndarray:
        return np.zeros(0)

    def _default_times(self) -> np.ndarray:
        return np.linspace(0.0, self._follow_up.max(), 201)
