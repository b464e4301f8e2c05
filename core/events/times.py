"""The one rule for times that differ only by rounding error."""

import numpy as np

TOLERANCE = 1e-10
"""Times this close, relative to their size, are the same time. It has no unit, so no unit matters."""


def merge_close_times(*columns: np.ndarray) -> list[np.ndarray]:
    """Give each run of nearly equal times its smallest value, across all the columns at once.

    Columns are the ends of intervals, row by row. A run that holds two different ends of one row is left
    as it is, because merging it would empty a real interval.
    """
    stacked = np.stack(columns)
    finite = np.isfinite(stacked)
    distinct, position = np.unique(stacked[finite], return_inverse=True)
    starts_run = np.diff(distinct, prepend=-np.inf) > TOLERANCE * np.abs(distinct)
    if starts_run.all():
        return list(columns)
    run = np.full(stacked.shape, -1)
    run[finite] = (np.cumsum(starts_run) - 1)[position]
    emptied = (run[1:] == run[:-1]) & (stacked[1:] != stacked[:-1])
    mergeable = finite & ~np.isin(run, run[1:][emptied])
    return list(np.where(mergeable, distinct[starts_run][run], stacked))


def snap_times(times: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Replace each time by the nearest of the sorted `observed` times, if only rounding error parts them."""
    if observed.size == 0:
        return times
    above = np.minimum(np.searchsorted(observed, times), observed.size - 1)
    below = np.maximum(above - 1, 0)
    nearest = observed[np.where(times - observed[below] < observed[above] - times, below, above)]
    return np.where(np.abs(times - nearest) <= TOLERANCE * np.abs(nearest), nearest, times)
