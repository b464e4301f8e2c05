"""When posterior paths reach a level, which gives quantiles and simulated lifetimes."""

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.core.paths import Paths

FEW_ROWS = 30
"""Up to this many rows are always worked out one by one."""
_BUCKETS = 8192


@kernel
def rises_to_times(paths: Paths, values: np.ndarray, after: np.ndarray, rows: np.ndarray) -> None:
    """For each i of `rows`, replace values[p, i] by when path p has first risen so far since after[i], or infinity.

    A jump at after[i] itself does not count, and a negative one counts from the very start. `level[j]` is the path at
    its entry j, with the jump there, and is infinite past the last.
    """
    for p in range(len(values)):
        own = slice(paths.bounds[p], paths.bounds[p + 1])
        time, drift, jump = paths.time[own], paths.drift[own], paths.jump[own]
        level, total = np.empty(len(time) + 1), 0.0
        for j in range(len(time)):
            total += drift[j] + jump[j]
            level[j] = total
        level[-1] = np.inf
        guide = _guide(level, _BUCKETS if len(rows) > FEW_ROWS else 0)
        for i in rows:
            if not len(time) or after[i] >= time[-1]:
                values[p, i] = np.inf
                continue
            target = values[p, i] + (_level_at(time, drift, level, after[i]) if after[i] >= 0.0 else 0.0)
            j, found = _first_to_reach(level, guide, target), np.inf
            if j < len(time):
                start, left = (time[j - 1], target - level[j - 1]) if j else (0.0, target)
                found = start + (time[j] - start) * left / drift[j] if drift[j] > left else time[j]
            values[p, i] = found


@inline
def _level_at(time: np.ndarray, drift: np.ndarray, level: np.ndarray, when: float) -> float:
    """At a time before the last entry, with any jump there."""
    j, last = 0, len(time)
    while j < last:  # bisection, to the first entry after it
        middle = (j + last) // 2
        j, last = (middle + 1, last) if time[middle] <= when else (j, middle)
    start, before = (time[j - 1], level[j - 1]) if j else (0.0, 0.0)
    return before + drift[j] * (when - start) / (time[j] - start)


@inline
def _bucket(level: float, n_buckets: int) -> int:
    """It rises with a level of -log S much as 1 - S does, so that the events are spread evenly over the buckets."""
    return int(n_buckets * (1 - 1 / (1 + level))) if level > 0.0 else 0


@kernel
def _guide(level: np.ndarray, n_buckets: int) -> np.ndarray:
    """For each bucket, the number of entries in lower ones: where a search can start (Chen and Asau 1974)."""
    guide = np.zeros(n_buckets + 2, dtype=np.int32)
    for value in level[:-1]:
        guide[_bucket(value, n_buckets) + 1] += 1
    for k in range(1, len(guide)):
        guide[k] += guide[k - 1]
    return guide


@inline
def _first_to_reach(level: np.ndarray, guide: np.ndarray, target: float) -> int:
    """The first entry whose level is at least the target."""
    bucket = _bucket(target, len(guide) - 2)
    j, last = guide[bucket], guide[bucket + 1]
    for _ in range(2):  # a bucket seldom has more entries, and these steps need no branch
        j += level[j] < target
    while j < last and level[j] < target:  # bisection
        middle = (j + last + 1) // 2
        j, last = (middle, last) if level[middle - 1] < target else (j, middle - 1)
    return j
