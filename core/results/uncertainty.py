"""The numbers inside an `Estimate`, as a flat list of cells: posterior draws, or a value with its error."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from hazardry.core.errors import DataError
from hazardry.core.results.noise import Noise

Limits = tuple[np.ndarray, np.ndarray]
Operator = Callable[[Any, Any], Any]
INTERVALS = ("plain", "log", "log-log")
BAND_SIMULATIONS = 10_000
BAND_TIMES = 2_000


class Uncertainty(ABC):
    """What an `Estimate` needs from its numbers."""

    @abstractmethod
    def point(self) -> np.ndarray:
        """The estimate of each cell."""

    @abstractmethod
    def sd(self) -> np.ndarray:
        """Its posterior standard deviation or standard error."""

    @abstractmethod
    def interval(self, prob: float) -> Limits:
        """Pointwise limits."""

    @abstractmethod
    def take(self, cells: np.ndarray) -> "Uncertainty":
        """Some of the cells."""

    def band(self, prob: float) -> Limits:
        """Limits that hold all the cells at once."""
        raise DataError("This estimate has no simultaneous band. Use simultaneous=False.")

    def exp(self) -> "Uncertainty":
        """The exponential of each cell."""

        def limits(prob: float) -> Limits:
            lower, upper = self.interval(prob)
            return np.exp(lower), np.exp(upper)

        return Inverted(np.exp(self.point()), limits)

    def combine(self, op: Operator, other: "Uncertainty | float", reflected: bool) -> "Uncertainty":
        """Cell-by-cell arithmetic with a number or with cells of the same kind."""
        raise DataError(
            "A classical quantile has limits but no covariance, so it cannot enter a contrast. "
            "Compare restricted means, or use a Bayesian model."
        )


@dataclass(frozen=True)
class Draws(Uncertainty):
    """Posterior draws, of shape (chains, draws, cells).

    The estimate is their mean, or their median if `by_median`, which suits draws that may be infinite.
    """

    values: np.ndarray
    by_median: bool = False

    @property
    def _pooled(self) -> np.ndarray:
        return self.values.reshape(-1, self.values.shape[-1])

    def point(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self._quantile(0.5) if self.by_median else self._pooled.mean(axis=0)

    def sd(self) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            sd = self._pooled.std(axis=0, ddof=min(1, len(self._pooled) - 1))
        return np.where(np.isinf(self._pooled).any(axis=0), np.inf, sd)

    def interval(self, prob: float) -> Limits:
        return self._quantile((1 - prob) / 2), self._quantile((1 + prob) / 2)

    def band(self, prob: float) -> Limits:
        """The narrowest band of equal-tailed pointwise intervals that holds `prob` of the whole paths."""
        pooled = self._pooled
        ordered, n = np.sort(pooled, axis=0), len(pooled)
        low, high = 0, int((1 - prob) / 2 * (n - 1))
        while low < high:
            k = (low + high + 1) // 2
            outside = ((pooled < ordered[k]) | (pooled > ordered[n - 1 - k])).any(axis=1)
            low, high = (k, high) if 1 - outside.mean() >= prob else (low, k - 1)
        undefined = np.where(np.isnan(ordered[-1]), np.nan, 0.0)
        return ordered[low] + undefined, ordered[n - 1 - low] + undefined

    def exp(self) -> "Draws":
        return replace(self, values=np.exp(self.values))

    def take(self, cells: np.ndarray) -> "Draws":
        return replace(self, values=self.values[:, :, cells])

    def combine(self, op: Operator, other: Uncertainty | float, reflected: bool) -> "Draws":
        if isinstance(other, Uncertainty) and not isinstance(other, Draws):
            raise _mixed()
        if isinstance(other, Draws) and other.values.shape != self.values.shape:
            raise DataError("Contrasts go draw by draw, so both sides need the same numbers of chains and draws.")
        values = other.values if isinstance(other, Draws) else other
        with np.errstate(all="ignore"):
            result = op(values, self.values) if reflected else op(self.values, values)
        return Draws(result, self.by_median or getattr(other, "by_median", False))

    def _quantile(self, q: float) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            smooth = np.quantile(self._pooled, q, axis=0)
        if (beside_infinity := np.isnan(smooth)).any():
            smooth[beside_infinity] = np.quantile(self._pooled[:, beside_infinity], q, axis=0, method="nearest")
        return smooth


@dataclass(frozen=True)
class Normal(Uncertainty):
    """An estimate with an approximately normal error.

    Limits are symmetric on the `scale` "plain", "log" or "log-log" of (value - offset) / factor, and are then
    cut to `bounds`. The offset and factor let 1 - S keep the limits of S.
    """

    value: np.ndarray
    noise: Noise
    scale: str = "plain"
    bounds: tuple[float, float] = (-np.inf, np.inf)
    offset: float = 0.0
    factor: float = 1.0

    def point(self) -> np.ndarray:
        return self.value

    def sd(self) -> np.ndarray:
        return np.sqrt(self.noise.variance())

    def interval(self, prob: float) -> Limits:
        return self._limits(special.ndtri((1 + prob) / 2))

    def band(self, prob: float) -> Limits:
        """An equal-precision band. Its multiplier is simulated, with a fixed seed, at up to `BAND_TIMES` cells."""
        random = np.flatnonzero(self.sd() > 0)
        if len(random) > BAND_TIMES:  # the standardised error moves fastest at the two ends
            half = np.geomspace(1, len(random) / 2, BAND_TIMES // 2).astype(int)
            random = random[np.unique(np.concatenate([half - 1, len(random) - half]))]
        largest = self.noise.take(random).largest_deviations(BAND_SIMULATIONS)
        return self._limits(max(float(np.quantile(largest, prob)), special.ndtri((1 + prob) / 2)))

    def take(self, cells: np.ndarray) -> "Normal":
        return replace(self, value=self.value[cells], noise=self.noise.take(cells))

    def combine(self, op: Operator, other: Uncertainty | float, reflected: bool) -> "Normal":
        if isinstance(other, Draws):
            raise _mixed()
        if isinstance(other, Uncertainty) and not isinstance(other, Normal):
            return super().combine(op, other, reflected)  # type: ignore[return-value]
        if not isinstance(other, Normal):
            if not (reflected and op is operator.truediv):
                return self._affine(lambda value: op(other, value) if reflected else op(value, other))
            other = Normal(np.full_like(self.value, other), Noise(self.noise.size, {}))
        a, b = (other, self) if reflected else (self, other)
        with np.errstate(all="ignore"):
            value = op(a.value, b.value)
            slopes: dict[Operator, tuple[Any, Any]] = {
                operator.add: (1.0, 1.0),
                operator.sub: (1.0, -1.0),
                operator.mul: (b.value, a.value),
                operator.truediv: (1 / b.value, -value / b.value),
            }
            noise = a.noise * slopes[op][0] + b.noise * slopes[op][1]
        is_ratio = op is operator.truediv and not (value < 0).any()
        return Normal(value, noise, "log" if is_ratio else "plain")

    def exp(self) -> Uncertainty:
        if self.scale != "plain" or np.isfinite(self.bounds).any():
            return super().exp()
        return Normal(np.exp(self.value), self.noise * np.exp(self.value), "log")

    def as_survival(self) -> "Normal":
        """exp(-A) for a cumulative hazard A, with the limits that those of A imply."""
        value = np.exp(-self.value)
        bounds = (float(np.exp(-self.bounds[1])), float(np.exp(-self.bounds[0])))
        return Normal(value, self.noise * -value, "log-log" if self.scale == "log" else "log", bounds)

    def _affine(self, function: Callable[[Any], Any]) -> "Normal":
        slope = function(1.0) - function(0.0)
        if slope == 0:
            return Normal(function(self.value), Noise(self.noise.size, {}))
        return replace(
            self,
            value=function(self.value),
            noise=self.noise * slope,
            offset=function(self.offset),
            factor=self.factor * slope,
        )

    def _limits(self, multiplier: float) -> Limits:
        value, sd = (self.value - self.offset) / self.factor, self.sd() / abs(self.factor)
        reach = multiplier * sd * np.array([[-1.0], [1.0]])
        with np.errstate(all="ignore"):
            if self.scale == "log":
                limits = value * np.exp(reach / value)
            elif self.scale == "log-log":
                limits = value ** np.exp(reach / (value * np.log(value)))
            else:
                limits = value + reach
        limits = np.clip(np.where(sd == 0, value, limits), *self.bounds) * self.factor + self.offset
        return (limits[0], limits[1]) if self.factor > 0 else (limits[1], limits[0])


@dataclass(frozen=True)
class Inverted(Uncertainty):
    """Estimates whose limits come from inverting a test or a band, as a function of the probability.

    `sd` is the width of the 95% interval over 3.92.
    """

    value: np.ndarray
    limits: Callable[[float], Limits]

    def point(self) -> np.ndarray:
        return self.value

    def sd(self) -> np.ndarray:
        lower, upper = self.limits(0.95)
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(upper), np.inf, (upper - lower) / (2 * special.ndtri(0.975)))

    def interval(self, prob: float) -> Limits:
        return self.limits(prob)

    def take(self, cells: np.ndarray) -> "Inverted":
        def limits(prob: float) -> Limits:
            lower, upper = self.limits(prob)
            return lower[cells], upper[cells]

        return Inverted(self.value[cells], limits)


def _mixed() -> DataError:
    return DataError("A Bayesian and a classical estimate cannot enter one contrast. Plot them together instead.")
