"""The mean count of recurrences in each draw: ∫ S(u-) dA(u), with A their hazard and S the chance of being alive."""

import numpy as np

from hazardry.core import paths
from hazardry.core.paths import Paths
from hazardry.core.results.spells import within
from hazardry.core.rows import Rows
from hazardry.models.curves.curves import ByDraws
from hazardry.models.states.curves import StateCurves

_CERTAIN = 750.0


def mean_counts(curves: StateCurves, rows: Rows, times: np.ndarray) -> ByDraws:
    """Each row counts within its spell."""
    copies = curves.stacking.rows(rows).rows

    def run(draws: np.ndarray) -> np.ndarray:
        each = within(curves.stacked.paths(draws, copies, times[-1]), copies)
        return np.stack([_count(next(each), next(each), times) for _ in rows.x], axis=1)

    return run


def widened(counts: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Draws of shape (draws, rows, times) with the same means, and their log spread times a ratio for each time."""
    mean = counts.mean(axis=0) + 1e-300
    spread = (counts / mean) ** ratios
    return spread * (mean - 1e-300) / (spread.mean(axis=0) + 1e-300)


def _count(events: Paths, deaths: Paths, times: np.ndarray) -> np.ndarray:
    deaths = paths.reweighted(deaths, times, np.ones((1, len(times) + 1)))  # an entry at each time
    events, deaths = (paths.weighted_sum(a, 1.0, _flat(b), 1.0) for a, b in ((events, deaths), (deaths, events)))
    drift, jump = np.minimum(deaths.drift, _CERTAIN), np.minimum(deaths.jump, _CERTAIN)
    before = np.append(0.0, np.cumsum(drift + jump))
    alive = np.exp(np.repeat(before[deaths.bounds[:-1]], np.diff(deaths.bounds)) - before[:-1])
    mean = np.divide(-np.expm1(-drift), deaths.drift, out=np.ones(len(drift)), where=drift > 0)
    chances = alive * np.exp(-drift) * -np.expm1(-events.jump)
    return paths.accumulate(events._replace(drift=alive * mean * events.drift, jump=chances), times, False)


def _flat(own: Paths) -> Paths:
    return own._replace(drift=np.zeros_like(own.drift), jump=np.zeros_like(own.jump))
