"""Intervals of time, open or closed at either end, as runs of whole numbers.

Cut 2i lies just before the i-th distinct time and cut 2i + 1 just after it. Every interval is then what lies
between two cuts, and no later step needs to know which ends were closed.
"""

from typing import NamedTuple

import numpy as np


class Cuts(NamedTuple):
    """Interval i lies between the cuts `start[i]` and `stop[i]` of the sorted distinct `times`."""

    times: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def of(
        cls,
        left: np.ndarray,
        right: np.ndarray,
        includes_left: np.ndarray | bool,
        includes_right: np.ndarray | bool = True,
    ) -> "Cuts":
        """The cuts of some intervals. The times always include 0 and infinity."""
        times, rank = np.unique(np.concatenate([left, right, [0.0, np.inf]]), return_inverse=True)
        return cls(times, 2 * rank[: len(left)] + 1 - includes_left, 2 * rank[len(left) : -2] + includes_right)


class Innermost(NamedTuple):
    """The sets between a start and the next stop with no other end inside (Turnbull 1976).

    Set j lies between `start[j]` and `stop[j]`. Interval i holds the sets `lo[i]` to `hi[i] - 1`.

    They are the intervals [q_j, p_j] of the interval-censoring thesis, section 2.5.
    """

    start: np.ndarray
    stop: np.ndarray
    lo: np.ndarray
    hi: np.ndarray

    @classmethod
    def of(cls, start: np.ndarray, stop: np.ndarray) -> "Innermost":
        """The only sets on which a maximum-likelihood distribution for these intervals can put mass."""
        ends = np.unique(np.concatenate([2 * start + 1, 2 * stop]))
        first = np.flatnonzero((ends[:-1] % 2 == 1) & (ends[1:] % 2 == 0))
        starts, stops = ends[first] // 2, ends[first + 1] // 2
        return cls(starts, stops, np.searchsorted(starts, start), np.searchsorted(stops, stop, side="right"))


def spread_runs(lo: np.ndarray, hi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair (i, j) with lo[i] ≤ j < hi[i], ordered by i and then by j."""
    row = np.repeat(np.arange(len(lo)), hi - lo)
    return row, np.arange(len(row)) + (hi - np.cumsum(hi - lo))[row]


def number_runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs laid end to end, each element's run and its place in it."""
    return spread_runs(np.zeros_like(lengths), lengths)


def merge_runs(columns: list[np.ndarray], count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of some integer columns, sorted, of shape (rows, columns); and their summed counts."""
    order = np.lexsort(columns[::-1])
    rows = np.column_stack(columns).astype(np.int64)[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    return rows[is_new], np.bincount(np.cumsum(is_new) - 1, count[order]).astype(float)
