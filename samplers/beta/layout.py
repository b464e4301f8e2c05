"""Risk sets and a Beta-process prior as the plain arrays that the kernels take."""

from typing import NamedTuple

import numpy as np

from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.samplers.slots import Slots

Ties = np.ndarray | None
"""The slots with several events. With None for none, kernels do not compile their code for ties."""


class Layout(NamedTuple):
    """Risk sets, and the prior over each slot."""

    slots: Slots
    c_start: np.ndarray
    c_end: np.ndarray
    mass: np.ndarray
    """∫ c dA0 over the slot."""


def lay_out(risk: RiskSets, prior: BetaProcess, moving_centre: bool = False) -> Layout:
    """The layout of some risk sets under a prior whose defaults are filled in."""
    prior.check_covers(float(risk.time.max(initial=0.0)))
    start, end = prior.mean.cumulative_hazard(risk.previous), prior.mean.cumulative_hazard(risk.time)
    return Layout(
        slots=Slots.of(risk, moving_centre),
        c_start=prior.concentration_at(start),
        c_end=prior.concentration_at(end),
        mass=prior.mass_between(start, end),
    )


def tied_slots(layout: Layout, n_slots: int | None = None) -> Ties:
    """The ties among the first `n_slots`."""
    slots = np.flatnonzero(layout.slots.n_events[:n_slots] > 1)
    return slots if len(slots) else None
