"""`AftFit`: the coefficients and curves of an accelerated failure time model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hazardry.baselines.accelerated.likelihood import DISTRIBUTIONS, Errors
from hazardry.baselines.classical_fit import ClassicalFit, wald_table
from hazardry.core.archive import record
from hazardry.core.data import Rows
from hazardry.core.results.estimate import labelled
from hazardry.core.results.noise import Noise, Source
from hazardry.core.results.uncertainty import Normal

Quantity = Callable[[np.ndarray, float], np.ndarray]
"""From the locations x'β, of shape (rows, 1), and σ, to the logarithms of some cells."""
_STEP = 1e-5
NAMES = {"weibull": "Weibull", "exponential": "Exponential", "lognormal": "Log-normal", "loglogistic": "Log-logistic"}


def parameter_names(terms: list[str], distribution: str) -> list[str]:
    """The terms and then, unless σ is fixed, `log(scale)`."""
    return list(terms) if distribution == "exponential" else [*terms, "log(scale)"]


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

    def details(self) -> dict[str, str]:
        return {"Log likelihood": f"{self.log_likelihood:.8g}", "Scale": f"{self.scale:.6g}"}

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
