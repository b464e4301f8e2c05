"""The log score: the log of the chance that a fit gave to what was seen of each subject.

A Beta or a Dirichlet process has no density, and nor has a step estimator. So an event at an exact time counts as one
in its *bin* of time, and all models get the same bins. A censored row scores its chance of surviving so long, and an
interval its own chance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.core.checks import checked_times, whole
from hazardry.core.errors import DataError
from hazardry.core.limits import check_count
from hazardry.core.outcomes import DoubleInterval, Interval, Surv
from hazardry.core.subjects.subjects import Subjects

MOST_BINS = 10
_BIN_LIMIT = 1_000
_LAST_SHARE = 0.95
"""The bins end at this share of the events. Past it a step estimator may give a chance of 0."""
_ORIGIN_PARTS = 12


class Windows(NamedTuple):
    """For some rows: among those alive at `start`, the event came in (lower, upper]. A row's shares sum to 1."""

    row: np.ndarray
    share: np.ndarray
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def bin_edges(held: Subjects, bins: Any) -> np.ndarray:
    """The ends of the bins: as they were given, or so that each has as many events, and at least ten by default."""
    if bins is not None:
        check_count("bins", np.size(bins) if np.ndim(bins) else whole("bins", bins), _BIN_LIMIT, "Ask for fewer.")
    if np.ndim(bins):
        return checked_times(bins)
    outcome = held.outcome
    times, weights = outcome.last_seen[outcome.is_event], held.weights[outcome.is_event]
    if len(times) == 0:
        raise DataError("These rows have no events, so there is nothing to score.")
    count = int(np.clip(len(times) if held.is_sampled else weights.sum(), 20, 10 * MOST_BINS) // 10)
    shares = np.linspace(0.0, _LAST_SHARE, 1 + (count if bins is None else bins))[1:]
    return np.unique(np.quantile(times, shares, weights=weights, method="inverted_cdf"))


def windows(held: Subjects, edges: np.ndarray, origin: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Windows:
    """What was seen of each row. `origin` gives the survival of some rows' origins, each up to its own time."""
    if isinstance(held.outcome, Surv):
        return _of_spells(held, edges)
    if isinstance(held.outcome, DoubleInterval):
        return _of_elapsed_times(held.outcome, edges, origin)
    seen, n = Interval.of(held.outcome), len(held.weights)
    lower = np.where(seen.includes_left, np.nextafter(seen.left, -np.inf), seen.left)
    lower, upper = _binned(lower, seen.right, seen.left == seen.right, edges)
    return Windows(np.arange(n), np.ones(n), held.entry, np.maximum(lower, held.entry), upper)


def _binned(lower: np.ndarray, upper: np.ndarray, is_exact: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Intervals, with a bin for each exact time. If there are any of those, the last edge ends all follow-up."""
    ends = np.where(is_exact, _bin_of(upper, edges), [lower, upper])
    return np.where(is_exact.any() & (ends[0] >= edges[-1]), np.array([[edges[-1]], [np.inf]]), ends)


def _bin_of(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The lower and the upper ends. Past the last edge, all that counts is having survived it."""
    place, ends = np.searchsorted(edges, times), np.concatenate([[-np.inf], edges, [np.inf]])
    return np.array([ends[place], ends[place + 1]])


def _of_spells(held: Subjects, edges: np.ndarray) -> Windows:
    """An *episode* is a subject's rows up to an event. Its last row takes over the whole of that event's bin."""
    outcome, n = held.outcome, len(held.weights)
    order = np.lexsort([outcome.exit, held.owner])
    episode = np.empty(n, dtype=np.int64)
    episode[order] = np.cumsum((np.diff(held.owner[order], prepend=-1) > 0) | np.roll(outcome.event[order], 1))
    fails = outcome.event & (outcome.exit <= edges[-1])
    lower, upper = _bin_of(outcome.exit, edges)
    lower = np.maximum(lower, pd.Series(outcome.entry).groupby(episode).transform("min").to_numpy())
    until = pd.Series(np.where(fails, lower, edges[-1])).groupby(episode).transform("min").to_numpy()
    lower = np.where(fails, lower, np.minimum(outcome.exit, until))
    return Windows(np.arange(n), np.ones(n), np.minimum(outcome.entry, lower), lower, np.where(fails, upper, np.inf))


def _of_elapsed_times(
    outcome: DoubleInterval, edges: np.ndarray, origin: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> Windows:
    """The end given the origin's interval, which is cut into parts that are weighted by the fitted origin."""
    known, unknown = (np.flatnonzero(np.isfinite(outcome.origin_right) == finite) for finite in (True, False))
    seen, row = outcome.take(known), np.repeat(known, _ORIGIN_PARTS)
    cuts = np.linspace(seen.origin_left, np.minimum(seen.origin_right, seen.end_right), _ORIGIN_PARTS + 1, axis=1)
    middles = (cuts[:, 1:] + cuts[:, :-1]) / 2
    cuts[:, 0] = np.where(seen.origin.includes_left, cuts[:, 0] * (1 - 1e-9) - 1e-300, cuts[:, 0])
    mass = np.maximum(-np.diff(origin(np.repeat(known, _ORIGIN_PARTS + 1), cuts.ravel()).reshape(cuts.shape)), 1e-12)
    lower, upper = ((end[:, None] - middles).ravel() for end in (seen.end_left, seen.end_right))
    lower, upper = _binned(lower, upper, lower == upper, edges)
    never, share = np.full(len(unknown), np.inf), (mass / mass.sum(axis=1, keepdims=True)).ravel()
    return Windows(
        np.append(row, unknown),
        np.append(share, np.ones(len(unknown))),
        np.full(len(row) + len(unknown), -np.inf),
        np.append(lower, -never),
        np.append(upper, never),
    )
