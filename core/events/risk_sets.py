"""Who is at risk when: sums over risk sets in one pass, with strata and delayed entry."""

import math
from functools import cached_property

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.core.outcomes import Surv
from hazardry.core.rows import Sample


class RiskSets:
    """The distinct entry and exit times of each group, laid end to end as one array of *slots*.

    Slot k stands for the stretch (previous[k], time[k]] of its group, in which nobody enters or leaves.
    Row i is at risk in the slots first[i] to last[i], and any event of its own is at time[last[i]].
    Rows are in the order of `SurvivalData`, so `last` never decreases.

    Attributes
    ----------
    time, previous, group : ndarray, shape (slots,)
    bounds : ndarray, shape (groups + 1,)
        Group g has the slots bounds[g] to bounds[g + 1] - 1.
    first, last, event, weights : ndarray, shape (rows,)
    """

    def __init__(self, outcome: Surv, weights: np.ndarray, group: np.ndarray) -> None:
        self.event, self.weights = outcome.event, weights
        late = outcome.entry >= 0
        distinct, rank = np.unique(np.concatenate([outcome.exit, outcome.entry[late]]), return_inverse=True)
        keys, slot = np.unique(np.concatenate([group, group[late]]) * len(distinct) + rank, return_inverse=True)
        self.group, self.time = keys // len(distinct), distinct[keys % len(distinct)]
        self.bounds = np.searchsorted(self.group, np.arange(group.max(initial=0) + 2))
        self.previous = np.append(0.0, self.time)[:-1]
        self.previous[self.bounds[:-1][self.bounds[:-1] < len(keys)]] = 0.0
        self.last = slot[: len(group)]
        self.first = self.bounds[group]
        self.first[late] = slot[len(group) :] + 1

    @classmethod
    def of(cls, data: Sample) -> "RiskSets":
        """The risk sets of an analysis, by its strata or groups."""
        return cls(data.outcome, data.weights, data.group)

    @classmethod
    def of_unsorted(
        cls, outcome: Surv, weights: np.ndarray, group: np.ndarray | int = 0
    ) -> tuple["RiskSets", np.ndarray]:
        """The risk sets of rows in any order, by default all pooled; and the order that they take the rows in."""
        group = np.broadcast_to(group, len(weights))
        order = np.lexsort([outcome.exit, group])
        return cls(outcome.take(order), weights[order], group[order]), order

    @cached_property
    def by_entry(self) -> np.ndarray:
        """The rows in the order in which they enter."""
        return np.argsort(self.first, kind="stable")

    @cached_property
    def n_at_risk(self) -> np.ndarray:
        """The weighted number at risk in each slot."""
        return self.sum_at_risk(np.ones(len(self.last)))

    @cached_property
    def n_events(self) -> np.ndarray:
        """The weighted number of events at the end of each slot."""
        return self.sum_dying(np.ones(len(self.last)))

    @property
    def product_limit(self) -> np.ndarray:
        """For a single group, the Kaplan-Meier curve before each slot's end and, last, after them all."""
        return np.append(1.0, np.cumprod(1 - self.n_events / np.maximum(self.n_at_risk, 1.0)))

    def sum_at_risk(self, values: np.ndarray, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """Σ weight × factor × value over the rows at risk. Shape (rows, ...) in, (slots, ...) out."""
        columns = _as_columns(values)
        sums = sum_at_risk(columns, self.weights * factor, self.first, self.last, self.by_entry, len(self.time))
        return sums.reshape(len(self.time), *values.shape[1:])

    def sum_dying(self, values: np.ndarray) -> np.ndarray:
        """Σ weight × value over the rows with an event. Shape (rows, ...) in, (slots, ...) out."""
        columns = _as_columns(values)
        sums = _sum_by_slot(columns, self.weights * self.event, self.last, len(self.time))
        return sums.reshape(len(self.time), *values.shape[1:])

    def sum_while_at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of a value over its slots. Shape (slots, ...) in, (rows, ...) out."""
        columns = _as_columns(values)
        return sum_over_spells(columns, self.first, self.last).reshape(len(self.last), *values.shape[1:])


def _as_columns(values: np.ndarray) -> np.ndarray:
    return np.array(
        values.reshape(len(values), math.prod(values.shape[1:])),
        dtype=float,
        order="C",
        copy=None if values.flags.writeable else True,
    )


@inline
def two_sum(high: float, low: float, value: float) -> tuple[float, float]:
    """Add to a sum held as high + low, keeping the rounding error in `low`.

    Risk sets are running sums from which rows are taken out again. Without the error term, one relative
    risk of e^40 would wipe out all the others.
    """
    total = high + value
    part = total - high
    return total, low + ((high - (total - part)) + (value - part))


@kernel
def sum_at_risk(
    values: np.ndarray, weights: np.ndarray, first: np.ndarray, last: np.ndarray, by_entry: np.ndarray, n_slots: int
) -> np.ndarray:
    """The kernel of `RiskSets.sum_at_risk`. It walks back in time, so that most rows are never taken out."""
    n_columns = values.shape[1]
    sums, high, low = np.empty((n_slots, n_columns)), np.zeros(n_columns), np.zeros(n_columns)
    joining = leaving = len(last) - 1
    for slot in range(n_slots - 1, -1, -1):
        while leaving >= 0 and first[by_entry[leaving]] > slot:
            row = by_entry[leaving]
            for j in range(n_columns):
                high[j], low[j] = two_sum(high[j], low[j], -weights[row] * values[row, j])
            leaving -= 1
        if leaving == joining:  # nobody is at risk
            high[:] = 0.0
            low[:] = 0.0
        while joining >= 0 and last[joining] == slot:
            for j in range(n_columns):
                high[j], low[j] = two_sum(high[j], low[j], weights[joining] * values[joining, j])
            joining -= 1
        for j in range(n_columns):
            sums[slot, j] = high[j] + low[j]
    return sums


@kernel
def sum_over_spells(values: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The kernel of `RiskSets.sum_while_at_risk`."""
    n_slots, n_columns = values.shape
    high, low = np.zeros((n_slots + 1, n_columns)), np.zeros((n_slots + 1, n_columns))
    for slot in range(n_slots):
        for j in range(n_columns):
            high[slot + 1, j], low[slot + 1, j] = two_sum(high[slot, j], low[slot, j], values[slot, j])
    sums = np.empty((len(last), n_columns))
    for row in range(len(last)):
        start, stop = first[row], last[row] + 1
        for j in range(n_columns):
            sums[row, j] = (high[stop, j] - high[start, j]) + (low[stop, j] - low[start, j])
    return sums


@kernel
def _sum_by_slot(values: np.ndarray, weights: np.ndarray, slot: np.ndarray, n_slots: int) -> np.ndarray:
    sums = np.zeros((n_slots, values.shape[1]))
    for row in range(len(slot)):
        if weights[row] != 0.0:
            for j in range(values.shape[1]):
                sums[slot[row], j] += weights[row] * values[row, j]
    return sums
