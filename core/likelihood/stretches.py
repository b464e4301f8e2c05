"""`Stretches`: rows cut into stretches of time, in each of which one thing is known to happen."""

from typing import NamedTuple

import numpy as np

from hazardry.core.events.cuts import number_runs
from hazardry.core.limits import check_memory
from hazardry.core.outcomes import Interval, Outcome


class Stretches(NamedTuple):
    """Each is (start, stop]. They are in the order of their rows, and then of time, and every row has one."""

    row: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    is_exact: np.ndarray
    """Whether it ends in an event."""
    is_inside: np.ndarray
    """Whether an event lies somewhere in it."""
    is_seen: np.ndarray
    """False before a row's entry. Such a stretch adds nothing to the likelihood."""

    @classmethod
    def of(cls, outcome: Outcome, breaks: np.ndarray, origin: float | None = None) -> "Stretches":
        """Cut at some sorted times, unless an event lies inside. With an `origin`, each row goes back to it."""
        seen = Interval.of(outcome)
        is_exact, n = seen.left == seen.right, len(seen.left)
        is_inside = seen.is_event & ~is_exact
        first = seen.start if origin is None else np.minimum(origin, seen.start)
        edges = np.column_stack([first, seen.start, seen.left, seen.last_seen])
        kept = np.column_stack([first < seen.start, (seen.start < seen.left) | ~is_inside, is_inside])
        row, kind = np.nonzero(kept)
        start, stop = edges[row, kind], edges[row, kind + 1]
        low = np.searchsorted(breaks, start, "right")
        high = np.where(kind == 2, low, np.maximum(np.searchsorted(breaks, stop), low))
        check_memory("The rows of each period", 40.0 * (np.sum(high - low) + n), "Ask for fewer, as in tv(x, k=5).")
        whole, number = number_runs(high - low + 1)
        period, is_last, ends = low[whole] + number, number == (high - low)[whole], np.append(breaks, np.inf)
        return cls(
            row[whole],
            np.where(number == 0, start[whole], ends[period - 1]),
            np.where(is_last, stop[whole], ends[period]),
            ((kind == 1) & is_exact[row])[whole] & is_last,
            kind[whole] == 2,
            kind[whole] > 0,
        )
