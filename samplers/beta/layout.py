"""Risk sets and a Beta-process prior as the plain arrays that the kernels take."""

from typing import NamedTuple

import numpy as np

from hazardry.core.events.risk_sets import RiskSets, two_sum
from hazardry.core.jit import kernel
from hazardry.core.priors.beta_process import BetaProcess

Ties = np.ndarray | None
"""The slots with several events. With None for none, kernels do not compile their code for ties."""


class Layout(NamedTuple):
    """The rows and slots of `RiskSets`, and the prior over each slot.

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
    c_start: np.ndarray
    c_end: np.ndarray
    mass: np.ndarray
    """∫ c dA0 over the slot."""


def lay_out(risk: RiskSets, prior: BetaProcess) -> Layout:
    """The layout of some risk sets under a prior whose defaults are filled in."""
    prior.check_covers(float(risk.time.max(initial=0.0)))
    start, end = prior.mean.cumulative_hazard(risk.previous), prior.mean.cumulative_hazard(risk.time)
    slots, dying = np.arange(len(risk.time) + 1), np.flatnonzero(risk.event)
    return Layout(
        first=risk.first,
        last=risk.last,
        by_entry=risk.by_entry,
        weights=np.array(risk.weights, dtype=float),
        event=np.array(risk.event, dtype=bool),
        leaving=np.searchsorted(risk.last, slots),
        dying=dying,
        dying_from=np.searchsorted(risk.last[dying], slots),
        n_events=np.bincount(risk.last[dying], risk.weights[dying], len(risk.time)).astype(float),
        c_start=prior.concentration_at(start),
        c_end=prior.concentration_at(end),
        mass=prior.mass_between(start, end),
    )


def tied_slots(layout: Layout, n_slots: int | None = None) -> Ties:
    """The ties among the first `n_slots`."""
    slots = np.flatnonzero(layout.n_events[:n_slots] > 1)
    return slots if len(slots) else None


@kernel
def risk_totals(layout: Layout, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each slot, Σ r over those at risk, and over those of them who survive its end.

    The second is summed before the dying are added, and so is accurate even if one of them outweighs the rest.
    """
    first, by_entry, leaving = layout.first, layout.by_entry, layout.leaving
    weights, event = layout.weights, layout.event
    n_slots = len(layout.mass)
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
        surviving[slot] = max(before + censored, 0.0)
        at_risk[slot] = max(high + low, 0.0)
    return at_risk, surviving
