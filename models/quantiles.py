"""When posterior paths reach a level: the quantiles of a `BayesianFit`, and the lifetimes that it simulates."""

from typing import Any

import numpy as np

from hazardry.core.data import Rows
from hazardry.core.jit import inline, kernel
from hazardry.core.paths import Paths
from hazardry.core.predictor.log_risk import limited_exp
from hazardry.core.results.passages import HORIZONS
from hazardry.core.results.spells import alike, by_value, spells_of, within
from hazardry.core.results.uncertainty import Draws
from hazardry.models.by_risk import FEW_ROWS, ByRisk
from hazardry.samplers.threads import in_batches

_BUCKETS = 8192


def first_passage(fit: Any, rows: Rows, rises: Any, origin: float) -> tuple[Draws, np.ndarray]:
    """When -log S of each row has risen so far, less `origin`; and the share of its draws past the follow-up.

    `rises` is a number, or has the shape (draws, rows).
    """
    fit._check_size(rows, start := spells_of(rows)[0].max())
    first = max(fit._default_start.min(), 0.0)  # in calendar time, the follow-up is far shorter than its end

    def within_horizon(multiple: int, draws: np.ndarray, some: np.ndarray) -> np.ndarray:
        horizon = max(first + multiple * (fit._time_scale - first), start)
        own = rises[np.ix_(draws, some)] if np.ndim(rises) else np.array([[rises]])
        found = passage_times(fit, rows.take(some), own, draws, horizon)
        found[found > horizon] = np.inf
        return found

    # Among many rows that share a path, a few nearly always outlive the follow-up, and it would be drawn twice.
    nearest, *farther = HORIZONS[1:] if len(rows.x) > FEW_ROWS and _proportional(fit) else HORIZONS
    draws, some = np.arange(fit._values_per_cell()), np.arange(len(rows.x))
    passage = found = within_horizon(nearest, draws, some)
    for multiple in farther:
        is_open = np.isinf(found)
        draws, some = draws[is_open.any(axis=1)], some[is_open.any(axis=0)]
        if not draws.size:
            break
        passage[np.ix_(draws, some)] = found = within_horizon(multiple, draws, some)
    not_reached = (passage > fit._follow_up[rows.group]).mean(axis=0)
    return fit._draws(np.subtract(passage, origin, out=passage), by_median=True), not_reached


def passage_times(
    fit: Any,
    rows: Rows,
    rises: np.ndarray,
    draws: np.ndarray,
    horizon: float,
    after: np.ndarray | None = None,
) -> np.ndarray:
    """When -log S of each row has first risen by `rises`, which broadcast to (draws, rows), since `after`.

    Under proportional hazards that is when the baseline has risen by `rises` / r, so rows are looked up in one path.
    """
    by_risk = _proportional(fit)
    first, place = alike(rows, list(spells_of(rows)) if by_risk else None)
    kinds, members = rows.take(first), by_value(place)
    found = np.empty((len(draws), len(rows.x)), order="F")  # a row's draws then lie together, to be summarised
    rises, after = np.broadcast_to(rises, found.shape), np.full(len(rows.x), -np.inf) if after is None else after

    def fill(batch: slice) -> None:
        some, values = draws[batch], np.array(rises[batch], order="C")
        if by_risk:
            baselines = {group: by_risk.source.draw(some, int(group), horizon) for group in np.unique(kinds.group)}
            each = (baselines[group] for group in kinds.group)
            values /= limited_exp(by_risk.log_risks(rows, some))
        else:
            each = fit._paths(some, kinds, horizon)
        for own, path in zip(members, within(each, kinds), strict=True):
            rises_to_times(path, values, after, own)
        found[batch] = values

    length = fit._path_length() * max(1.0, horizon / fit._time_scale) + len(rows.x)
    in_batches(fill, len(draws), length, by_risk.source.batch if by_risk else 1)
    return found


def _proportional(fit: Any) -> ByRisk | None:
    """The fit's baselines and log risks, if each row's path is a multiple of a baseline's."""
    return fit._by_risk if fit._by_risk and fit._by_risk.source.is_proportional else None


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
