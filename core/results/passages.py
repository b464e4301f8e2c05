"""Quantiles that are read off a survival curve: those of classical fits, of averages and of covariate paths."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hazardry.core.results.uncertainty import Draws, Inverted, Limits, Normal, Uncertainty

HORIZONS = (1, 4, 16, 64)
"""Multiples of the follow-up to which paths are continued, in turn, until a quantile is reached."""
_LEVEL_TOLERANCE = 1e-10
_COARSE, _FINE = 64, 512


def crossings(curve: Normal, times: np.ndarray, level: float, origin: float, steps: bool = True) -> Inverted:
    """When each row's curve first is at most `level`, less `origin`.

    Limits are where the pointwise limits of the curve reach the level (Brookmeyer and Crowley 1982). A curve that is
    no step function is taken as straight between the times.
    """

    def crossing(values: np.ndarray) -> np.ndarray:
        values = values.reshape(-1, len(times))
        reached = values <= level + _LEVEL_TOLERANCE
        after = reached.argmax(axis=1)
        found = times[after]
        if not steps:
            before, row = np.maximum(after - 1, 0), np.arange(len(values))
            fall = values[row, before] - values[row, after]
            share = np.divide(level - values[row, after], fall, out=np.zeros_like(fall), where=fall > 0)
            found = found - share * (found - times[before])
        return np.where(reached.any(axis=1), found, np.inf) - origin

    def limits(prob: float) -> Limits:
        lower, upper = curve.interval(prob)
        spent = curve.value <= 0  # the curve has no interval there, so it bounds the quantile only below
        return crossing(lower), crossing(np.where(spent, np.nan, upper))

    return Inverted(crossing(curve.value), limits)


class Search(NamedTuple):
    """Where to look for the quantile of one curve that can be worked out at any times.

    Attributes
    ----------
    times
        The fit's default times. If `steps`, its curves change only there.
    events
        The times at which a posterior path is likely to jump.
    """

    times: np.ndarray
    events: np.ndarray
    steps: bool
    is_bayesian: bool

    def starting(self, start: float) -> "Search":
        """For a curve that starts there."""
        return self._replace(times=np.append(start, self.times[self.times > start])) if start > self.times[0] else self

    def passage(
        self, survival: Callable[[np.ndarray], Uncertainty], level: float, origin: float
    ) -> tuple[Uncertainty, np.ndarray]:
        """When the curve first is at most `level`, less `origin`; and the share not reached within the follow-up."""
        if self.is_bayesian:
            found = self._of_draws(lambda times: survival(times).whole().values, level)  # type: ignore[attr-defined]
            return Draws(found[..., None] - origin, by_median=True), np.array([(found > self.times[-1]).mean()])
        times = self.times if self.steps else np.linspace(self.times[0], self.times[-1], _FINE)
        numbers = crossings(survival(times).whole(), times, level, origin, self.steps)  # type: ignore[arg-type]
        return numbers, 1.0 * np.isinf(numbers.value)

    def _of_draws(self, survival: Callable[[np.ndarray], np.ndarray], level: float) -> np.ndarray:
        """Bracket each draw's crossing on a coarse grid, and then on about `_FINE` times within those brackets.

        The answer is the middle of the last bracket, or its end if that is an event time.
        """

        def first_below(times: np.ndarray) -> np.ndarray:
            return (survival(times) > level).sum(axis=-1)

        start, end = self.times[0], self.times[-1] or 1.0
        grid = np.linspace(start, end, _COARSE)
        after = first_below(grid)
        for near, far in pairwise(HORIZONS):  # long paths are costly, so they are drawn only as far as is needed
            if (after == len(grid)).any():
                further = np.geomspace(near * end, far * end, _COARSE // 3 + 1)[1:]
                after, grid = after + (after == len(grid)) * first_below(further), np.append(grid, further)
        cells, counts = np.unique(after[(after > 0) & (after < len(grid))], return_counts=True)
        if len(cells):
            shares = np.sqrt(counts) / np.sqrt(counts).sum()
            parts = [np.linspace(grid[k - 1], grid[k], 2 + int(_FINE * s)) for k, s in zip(cells, shares, strict=True)]
            events = self.events[np.isin(np.searchsorted(grid, self.events), cells)]
            grid = np.unique(np.concatenate([grid[:1], *parts, events if len(events) <= _FINE else []]))
            after = first_below(grid)
        ends = np.append(grid, np.inf)
        middles = (ends + np.append(start, grid)) / 2
        return np.where(np.isin(ends, self.events), ends, middles)[after]
