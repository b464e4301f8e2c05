"""The one rule for times that differ only by rounding error."""

from typing import Any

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
    times = np.asarray(times)
    above = np.minimum(np.searchsorted(observed, times), observed.size - 1)
    below = np.maximum(above - 1, 0)
    nearest = observed[np.where(times - observed[below] < observed[above] - times, below, above)]
    is_close = np.asarray(np.abs(times - nearest) <= TOLERANCE * np.abs(nearest))
    with np.errstate(over="ignore"):  # either may have been through single precision, as Stata's numbers have
        for widened, decimal in ((times, nearest), (nearest, times)):
            rounded = ~is_close & (widened == decimal.astype(np.float32))
            is_close[rounded] = as_written(widened[rounded].astype(np.float32)) == decimal[rounded]
    return np.where(is_close, nearest, times)


def as_written(values: Any) -> np.ndarray:
    """Numbers as doubles. A narrower float becomes the decimal that it prints as: 0.1, and not 0.10000000149."""
    values = np.asarray(values)
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return values.astype(float)
    distinct, position = np.unique(values, return_inverse=True)
    decimals = np.where(distinct == np.round(distinct), distinct, distinct.astype(str).astype(float))
    return decimals[position].reshape(values.shape)
