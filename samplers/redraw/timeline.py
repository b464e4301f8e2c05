"""The stretches of time over which the paths of a Beta process are drawn. Saved fits depend on them.

A *stretch* is a slot of the risk sets or, past the follow-up, a doubling of the time. A *stop* is a stretch at whose
end every path has an entry.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.jit import inline
from hazardry.core.paths import Paths
from hazardry.core.priors.beta_process import BetaProcess

_FARTHEST_HAZARD = 620.0
"""Paths are continued until the guess A0 reaches this, and are infinite from there on."""


class Timeline(NamedTuple):
    """The slots of one stratum, followed by stretches past the follow-up that each double the time."""

    time: np.ndarray
    guessed: np.ndarray
    """A0 at the end of each stretch."""
    c_end: np.ndarray
    c_origin: float
    is_stop: np.ndarray
    """Where every path has an entry, and so where it may be cut off without changing its earlier part."""
    threshold: float
    """Jumps below this share of a typical one become drift."""
    log_range: float
    """-log `threshold`."""
    coarsening: float


def timeline(risk: RiskSets, prior: BetaProcess, time_scale: float) -> Timeline:
    """The timeline of one stratum's risk sets, out to 64 times `time_scale`."""
    start = min(prior.start or 0.0, 0.999999 * time_scale)
    doublings = np.arange(math.ceil(math.log2((64 * time_scale - start) / (time_scale - start))) + 1)
    later = time_scale + (time_scale - start) * (2.0**doublings - 1) if start else time_scale * 2.0**doublings
    time = np.concatenate([risk.time, later[later > risk.time.max(initial=0.0)]])
    guessed = prior.mean.cumulative_hazard(time)
    if (within := guessed <= _FARTHEST_HAZARD).sum() < len(time):
        edge = prior.mean.time_at(np.array([_FARTHEST_HAZARD]))
        time = np.concatenate([time[within], np.clip(edge, time[within].max(initial=0.0), time[-1]), time[-1:]])
        guessed = np.concatenate([guessed[within], [_FARTHEST_HAZARD, np.nan]])
    is_stop = np.ones(len(time), dtype=bool)
    is_stop[: max(len(risk.time) - 1, 0)] = (risk.n_events > 0)[:-1]
    is_stop[0] |= start > 0  # so that no drift is spread over the time before the first entry
    mass = float(prior.mass_between(np.zeros(1), prior.mean.cumulative_hazard(np.array([time_scale])))[0])
    threshold = float(np.clip(np.exp(-60 / max(mass, 1e-3)), 1e-12, 0.02))
    return Timeline(
        time=time,
        guessed=guessed,
        c_end=prior.concentration_at(guessed),
        c_origin=float(prior.concentration_at(np.zeros(1))[0]),
        is_stop=is_stop,
        threshold=threshold,
        log_range=-math.log(threshold),
        coarsening=max(1.0, math.sqrt(mass / 500)),
    )


def stretches_until(line: Timeline, horizon: float) -> int:
    """How many stretches a path needs to be right up to `horizon`."""
    stops = np.flatnonzero(line.is_stop)
    return int(stops[min(int(np.searchsorted(line.time[stops], horizon)), len(stops) - 1)]) + 1


@inline
def stretch_start(line: Timeline, k: int) -> tuple[float, float, float]:
    """The time, A0 and c at the start of a stretch."""
    return (line.time[k - 1], line.guessed[k - 1], line.c_end[k - 1]) if k else (0.0, 0.0, line.c_origin)


def on_guessed_clock(paths: Paths, line: Timeline, prior: BetaProcess) -> Paths:
    """Kernels place jumps as if A0 were linear within each stretch. Move them to where the guess puts them."""
    if prior.rate is not None and not prior.start:
        return paths
    stretch = np.searchsorted(line.time, paths.time)
    inside = np.flatnonzero(paths.time != line.time[stretch])
    stretch = stretch[inside]
    start, stop = np.append(0.0, line.time)[stretch], line.time[stretch]
    low, high = np.append(0.0, line.guessed)[stretch], line.guessed[stretch]
    share = (paths.time[inside] - start) / (stop - start)
    paths.time[inside] = np.clip(prior.mean.time_at(low + share * (high - low)), np.nextafter(start, stop), stop)
    return paths
