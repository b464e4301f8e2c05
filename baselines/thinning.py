"""`ThinnedFit`: fewer default times for fits in which the error at each time takes a pass over the data."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from hazardry.baselines.classical_fit import ClassicalFit
from hazardry.core.results.uncertainty import Inverted, Limits, Normal, Uncertainty
from hazardry.core.rows import Rows

MOST_TIMES = 500
_TIMES_A_ROUND = 32


@dataclass(eq=False, repr=False, kw_only=True)
class ThinnedFit(ClassicalFit):
    """A fit whose default curves have at most `MOST_TIMES` of its event times, if its errors are costly.

    Values at any time, quantiles and means do not depend on that. The limits of a quantile are searched for.
    """

    @property
    def _has_costly_errors(self) -> bool:
        return True

    def _times_from(self, start: float) -> np.ndarray:
        times = super()._times_from(start)
        return times[_spaced(0, len(times) - 1, MOST_TIMES)] if self._has_costly_errors else times

    def _first_passage(self, rows: Rows, level: float, origin: float) -> tuple[Uncertainty, np.ndarray]:
        (numbers, not_reached), times = super()._first_passage(rows, level, origin), self._default_times()
        if not self._has_costly_errors or len(times) <= MOST_TIMES:
            return numbers, not_reached
        whole = self._whole_curves(rows, times)
        curves = [whole.take(cells) for cells in np.arange(len(whole.value)).reshape(len(rows.x), -1)]

        @cache
        def limits(prob: float) -> Limits:
            lower, upper = ([_first_below(curve, prob, side, level) for curve in curves] for side in (0, 1))
            return np.append(times, np.inf)[lower] - origin, np.append(times, np.inf)[upper] - origin

        return Inverted(numbers.point(), limits), not_reached


def _first_below(curve: Normal, prob: float, side: int, level: float) -> int:
    """Where the lower or upper limit of a curve first reaches a level, by ever finer grids; or the curve's length."""
    low, high = 0, len(curve.value) - 1 if side == 0 else int(np.sum(curve.value > 0)) - 1  # 0 has no limits
    while high >= low:
        cells = _spaced(low, high, _TIMES_A_ROUND)
        reached = curve.take(cells).interval(prob)[side] <= level
        if not reached.any():
            break
        first = int(reached.argmax())
        if first == 0 or cells[first] == cells[first - 1] + 1:
            return int(cells[first])
        low, high = cells[first - 1] + 1, cells[first]
    return len(curve.value)


def _spaced(low: int, high: int, most: int) -> np.ndarray:
    """Up to `most` evenly spaced whole numbers, with both ends among them."""
    return np.unique(np.linspace(low, high, most).round().astype(int))
