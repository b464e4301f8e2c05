"""The numbers inside an `Estimate`, as a flat list of cells: posterior draws, or a value with its error."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np
from scipy import special

from hazardry.core.errors import DataError
from hazardry.core.limits import cache_slices
from hazardry.core.results.noise import Loading, Noise, Source

Limits = tuple[np.ndarray, np.ndarray]
Operator = Callable[[Any, Any], Any]
INTERVALS = ("plain", "log", "log-log")
BAND_SIMULATIONS = 10_000
BAND_TIMES = 2_000
_BATCHES = 20
_ROUNDING = 1e-14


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

    def whole(self) -> "Uncertainty":
        """The cells, all in memory."""
        return self

    def above(self, threshold: float) -> "Uncertainty":
        """The probability that each cell exceeds a number."""
        raise _no_covariance()

    def scaled(self, factor: np.ndarray, shift: np.ndarray | float = 0.0) -> "Uncertainty":
        """Each cell times its own known factor, plus its own shift."""
        raise _no_covariance()

    def minus_log(self) -> "Uncertainty":
        """The cumulative hazard of a survival curve."""
        raise _no_covariance()

    def total(self, weights: np.ndarray, multiplier: "Uncertainty | None" = None) -> "Uncertainty":
        """Σ_i weights[i] × multiplier[i] × row i, where the cells are `len(weights)` rows of equal length."""
        raise _no_covariance()

    def joined(self, others: Sequence[Any]) -> "Uncertainty":
        """These cells, followed by others of the same kind."""
        raise NotImplementedError

    def on_scale_of(self, other: "Uncertainty") -> "Uncertainty":
        """These cells, with limits that are formed as those of `other` are."""
        return self

    def exp(self, by_median: bool = False) -> "Uncertainty":
        """The exponential of each cell. `by_median` makes a posterior's estimate its median."""

        def limits(prob: float) -> Limits:
            lower, upper = self.interval(prob)
            return np.exp(lower), np.exp(upper)

        return Inverted(np.exp(self.point()), limits)

    def combine(self, op: Operator, other: "Uncertainty | float", reflected: bool) -> "Uncertainty":
        """Cell-by-cell arithmetic with a number or with cells of the same kind."""
        raise _no_covariance()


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
            return self._quantiles(0.5)[0] if self.by_median else self._pooled.mean(axis=0)

    def sd(self) -> np.ndarray:
        def of_cells(draws: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore", over="ignore"):
                sd = draws.std(axis=1, ddof=min(1, draws.shape[1] - 1))
            undefined = np.flatnonzero(np.isnan(sd))
            sd[undefined[np.isinf(draws[undefined]).any(axis=1)]] = np.inf
            return sd

        return np.concatenate([of_cells(draws) for draws in self._by_cell()])

    def interval(self, prob: float) -> Limits:
        lower, upper = self._quantiles((1 - prob) / 2, (1 + prob) / 2)
        return lower, upper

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

    def exp(self, by_median: bool = False) -> "Draws":
        with np.errstate(over="ignore"):
            return Draws(np.exp(self.values), self.by_median or by_median)

    def above(self, threshold: float) -> "Normal":
        """Its error is that of Monte Carlo, from the means of `_BATCHES` runs of draws."""
        beyond = np.where(np.isnan(self._pooled), np.nan, self._pooled > threshold)
        means = np.array([batch.mean(axis=0) for batch in np.array_split(beyond, min(_BATCHES, len(beyond)))])
        scatter = (means - means.mean(axis=0)).T / np.sqrt(len(means) * max(len(means) - 1, 1))
        return Normal(beyond.mean(axis=0), Noise.linear(Source(np.eye(len(means))[None]), scatter), bounds=(0.0, 1.0))

    def scaled(self, factor: np.ndarray, shift: np.ndarray | float = 0.0) -> "Draws":
        return replace(self, values=self.values * factor + shift)

    def minus_log(self) -> "Draws":
        with np.errstate(divide="ignore"):
            return replace(self, values=np.abs(np.log(self.values)))

    def total(self, weights: np.ndarray, multiplier: Uncertainty | None = None) -> "Draws":
        rows = self.values.reshape(*self.values.shape[:2], len(weights), -1)
        each = weights * multiplier.values if isinstance(multiplier, Draws) else weights[None, None]
        return replace(self, values=np.einsum("cdrt,cdr->cdt", rows, each))

    def joined(self, others: Sequence["Draws"]) -> "Draws":
        return replace(self, values=np.concatenate([part.values for part in (self, *others)], axis=-1))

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

    def _quantiles(self, *shares: float) -> np.ndarray:
        """As `np.quantile`, but by a selection along contiguous draws, which is several times as fast."""

        def of_cells(draws: np.ndarray, share: float) -> np.ndarray:
            k, part = divmod(share * (draws.shape[1] - 1), 1)
            draws.partition(int(k), axis=1)
            below, above = draws[:, int(k)], draws[:, min(int(k) + 1, draws.shape[1] - 1) :].min(axis=1)
            with np.errstate(invalid="ignore"):
                smooth = below + part * (above - below)
            nearest = np.where(np.isnan(above), np.nan, above if part > 0.5 else below)
            return np.where(np.isfinite(smooth), smooth, nearest)

        return np.hstack([[of_cells(draws, share) for share in shares] for draws in self._by_cell()])

    def _by_cell(self) -> Iterator[np.ndarray]:
        """Copies of shape (cells, draws), of few enough cells at a time to stay in the processor's cache."""
        pooled = self._pooled
        return (np.array(pooled[:, cells].T, order="C") for cells in cache_slices(pooled.shape[1], len(pooled) // 4))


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
        """Errors that cancel, as in S(t) / S(t), leave rounding. It is dropped at 0 and 1, where log scales end."""
        sd = np.sqrt(self.noise.variance())
        return np.where((sd < _ROUNDING) & ((self.value == 0) | (self.value == 1)), 0.0, sd)

    def interval(self, prob: float) -> Limits:
        return self._limits(self.noise.multiplier(prob))

    def band(self, prob: float) -> Limits:
        """An equal-precision band. Its multiplier is simulated, with a fixed seed, at up to `BAND_TIMES` cells."""
        random = np.flatnonzero(self.sd() > 0)
        if len(random) > BAND_TIMES:  # the standardised error moves fastest at the two ends
            half = np.geomspace(1, len(random) / 2, BAND_TIMES // 2).astype(int)
            random = random[np.unique(np.concatenate([half - 1, len(random) - half]))]
        largest = self.noise.take(random).largest_deviations(BAND_SIMULATIONS)
        return self._limits(np.maximum(np.quantile(largest, prob), self.noise.multiplier(prob)))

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

    def above(self, threshold: float) -> Uncertainty:
        """The level of the one-sided interval that ends at the threshold. It has no limits of its own."""
        value, edge = (np.asarray((one - self.offset) / self.factor) for one in (self.value, threshold))
        sd = self.sd() / abs(self.factor)
        with np.errstate(all="ignore"):
            distance = {
                "plain": value - edge,
                "log": value * np.log(value / np.maximum(edge, 0.0)),
                "log-log": value * np.log(value) * np.log(np.log(value) / np.log(edge.clip(1e-300, 1 - 1e-16))),
            }[self.scale]
            level = np.where(sd == 0, self.value > threshold, special.ndtr(np.sign(self.factor) * distance / sd))
        return Inverted(level, lambda prob: (np.full_like(level, np.nan),) * 2)

    def scaled(self, factor: np.ndarray, shift: np.ndarray | float = 0.0) -> "Normal":
        return Normal(self.value * factor + shift, self.noise * factor)

    def minus_log(self) -> "Normal":
        with np.errstate(divide="ignore"):
            slope = np.where(self.value > 0, -1 / self.value, 0.0)
            return Normal(0.0 - np.log(self.value), self.noise * slope, "log", (0.0, np.inf))

    def total(self, weights: np.ndarray, multiplier: Uncertainty | None = None) -> "Normal":
        cells = np.arange(len(self.value)).reshape(len(weights), -1)
        row = np.repeat(np.arange(len(weights)), cells.shape[1])
        terms = self if multiplier is None else self.combine(operator.mul, multiplier.take(row), False)
        noise = (terms.noise * weights[row]).take(cells.T.ravel()).sum_runs(len(weights))
        return replace(self, value=weights @ terms.value.reshape(cells.shape), noise=_merged(noise))

    def joined(self, others: Sequence["Normal"]) -> "Normal":
        parts = [self, *others]
        sizes = np.array([len(part.value) for part in parts])
        loadings = {}
        for source, (_, like) in {key: own for part in parts for key, own in part.noise.loadings.items()}.items():
            each = [part.noise.loadings.get(source) for part in parts]
            most = max(own.step.shape[1] for own in each if own is not None)
            step, weight = np.zeros((sizes.sum(), most), dtype=np.int64), np.zeros((sizes.sum(), most, like.shape[2]))
            for own, stop, size in zip(each, np.cumsum(sizes), sizes, strict=True):
                if own is not None:
                    place = slice(stop - size, stop), slice(own.step.shape[1])
                    step[place], weight[place] = own
            loadings[source] = Loading(step, weight)
        return replace(self, value=np.concatenate([part.value for part in parts]), noise=Noise(sizes.sum(), loadings))

    def on_scale_of(self, other: Uncertainty) -> "Normal":
        return replace(other, value=self.value, noise=_merged(self.noise)) if isinstance(other, Normal) else self

    def exp(self, by_median: bool = False) -> Uncertainty:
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

    def _limits(self, multiplier: Any) -> Limits:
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

    def __reduce__(self) -> tuple[Any, ...]:
        """`limits` is a closure, which `pickle` cannot write by itself."""
        return _unpickled, (self.value, cloudpickle.dumps(self.limits))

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

    def joined(self, others: Sequence["Inverted"]) -> "Inverted":
        def limits(prob: float) -> Limits:
            lower, upper = np.hstack([part.limits(prob) for part in (self, *others)])
            return lower, upper

        return Inverted(np.concatenate([part.value for part in (self, *others)]), limits)


def _unpickled(value: np.ndarray, limits: bytes) -> Inverted:
    return Inverted(value, cloudpickle.loads(limits))


def _merged(noise: Noise) -> Noise:
    """The same errors, with one loading for each distinct step of a cell. A sum over many rows has few."""
    loadings = {}
    for source, (step, weight) in noise.loadings.items():
        order = np.argsort(step, axis=1, kind="stable")
        step, weight = np.take_along_axis(step, order, 1), np.take_along_axis(weight, order[..., None], 1)
        is_new = np.diff(step, axis=1, prepend=-1) > 0
        place = np.nonzero(is_new)[0], (np.cumsum(is_new, axis=1) - 1)[is_new]
        shape = len(step), int(place[1].max()) + 1
        loadings[source] = merged = Loading(np.zeros(shape, dtype=np.int64), np.zeros((*shape, weight.shape[2])))
        merged.step[place] = step[is_new]
        merged.weight[place] = np.add.reduceat(weight.reshape(step.size, -1), np.flatnonzero(is_new), axis=0)
    return Noise(noise.size, loadings)


def _no_covariance() -> DataError:
    return DataError(
        "A classical quantile has limits but no covariance, so it cannot enter a contrast. "
        "Compare restricted means, or use a Bayesian model."
    )


def _mixed() -> DataError:
    return DataError("A Bayesian and a classical estimate cannot enter one contrast. Plot them together instead.")
