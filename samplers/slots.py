"""Risk sets as the plain arrays that kernels take, and their sums of relative risks for one draw."""

from typing import NamedTuple

import numpy as np

from hazardry.core.events.risk_sets import RiskSets, two_sum
from hazardry.core.jit import kernel


class Slots(NamedTuple):
    """The rows and slots of `RiskSets`.

    The rows that leave in slot k are leaving[k] to leaving[k + 1] - 1. Those of them that have an event are
    dying[dying_from[k]:dying_from[k + 1]].
    """

    first: np.ndarray
    last: np.ndarray
    by_entry: np.ndarray
    weights: np.ndarray
    event: np.ndarray
    leaving: np.ndarray
    dying: np.ndarray
    dying_from: np.ndarray
    n_events: np.ndarray
    share: np.ndarray
    """Under a moving centre, 1 over the number at risk, or 0 where nobody is. Empty under a fixed one."""

    @classmethod
    def of(cls, risk: RiskSets, moving_centre: bool = False) -> "Slots":
        slots, dying = np.arange(len(risk.time) + 1), np.flatnonzero(risk.event)
        return cls(
            first=risk.first,
            last=risk.last,
            by_entry=risk.by_entry,
            weights=np.array(risk.weights, dtype=float),
            event=np.array(risk.event, dtype=bool),
            leaving=np.searchsorted(risk.last, slots),
            dying=dying,
            dying_from=np.searchsorted(risk.last[dying], slots),
            n_events=np.bincount(risk.last[dying], risk.weights[dying], len(risk.time)).astype(float),
            share=(risk.n_at_risk > 0) / np.maximum(risk.n_at_risk, 1.0) if moving_centre else np.zeros(0),
        )


class Totals(NamedTuple):
    """The relative risks of one draw, each times the `factor` of the slot in which it counts."""

    own: np.ndarray
    """Each row's, in its last slot."""
    at_risk: np.ndarray
    surviving: np.ndarray
    factor: np.ndarray
    """For each slot, exp(-the mean log risk of those at risk) under a moving centre, and else 1."""


@kernel
def risk_totals(slots: Slots, log_risk: np.ndarray, r: np.ndarray) -> Totals:
    """Σ r in each slot, measured from the centre. `r` is exp(`log_risk`)."""
    at_risk, surviving = _sums(slots, r)
    own, factor = r.copy(), np.ones(len(at_risk))
    if len(slots.share):
        sums = _sums(slots, log_risk)[0]
        for slot in range(len(factor)):
            factor[slot] = np.exp(-sums[slot] * slots.share[slot])
            at_risk[slot] *= factor[slot]
            surviving[slot] *= factor[slot]
        for row in range(len(own)):
            own[row] *= factor[slots.last[row]]
    for slot in range(len(factor)):  # rounding may leave a sum below 0
        at_risk[slot], surviving[slot] = max(at_risk[slot], 0.0), max(surviving[slot], 0.0)
    return Totals(own, at_risk, surviving, factor)


@kernel
def _sums(slots: Slots, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each slot, Σ r over those at risk, and over those of them who survive its end.

    The second is summed before the dying are added, and so is accurate even if one of them outweighs the rest.
    """
    first, by_entry, leaving = slots.first, slots.by_entry, slots.leaving
    weights, event = slots.weights, slots.event
    n_slots = len(slots.n_events)
    at_risk, surviving = np.empty(n_slots), np.empty(n_slots)
    high, low, waiting = 0.0, 0.0, len(r) - 1
    for slot in range(n_slots - 1, -1, -1):
        while waiting >= 0 and first[by_entry[waiting]] > slot:
            high, low = two_sum(high, low, -weights[by_entry[waiting]] * r[by_entry[waiting]])
            waiting -= 1
        if waiting + 1 == leaving[slot + 1]:  # nobody is at risk
            high, low = 0.0, 0.0
        before, censored = high + low, 0.0
        for row in range(leaving[slot], leaving[slot + 1]):
            amount = weights[row] * r[row]
            high, low = two_sum(high, low, amount)
            censored += amount * (1 - event[row])
        surviving[slot] = before + censored
        at_risk[slot] = high + low
    return at_risk, surviving
