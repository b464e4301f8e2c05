"""The times at which a default gamma chain may have knots."""

import numpy as np

from hazardry.core.events.whereabouts import event_quantiles, rough_spells, tied_events
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.times import snap_times

N_SITES = 200


def default_sites(outcome: Surv | Interval, weights: np.ndarray) -> np.ndarray:
    """Sorted times between the first entry and the last time that anyone is known to survive.

    A knot after that would start a piece whose level no row bounds from above.

    Half are quantiles of the event times, so that the hazard can change wherever the curve falls. The others cover
    the whole span, evenly in the square root of the time since it began, because hazards change fastest at the start.

    If events are tied, each site moves to the nearest recorded time. A piece then reaches back at least to the
    recorded time before, so it cannot close in on a tie and make a spike there.
    """
    seen = Interval.of(outcome)
    first = float(rough_spells(outcome)[0].min())
    last = float(seen.left.max() if seen.left.max() > first else seen.last_seen.max())
    shares = (np.arange(N_SITES // 2) + 0.5) / (N_SITES // 2)
    sites = np.append(first + (last - first) * shares**2, event_quantiles(seen, weights, shares, first))
    recorded = np.unique(np.append(outcome.times, first))
    if tied_events(outcome, weights)[1].max(initial=0) > 1:
        sites = recorded[np.searchsorted((recorded[1:] + recorded[:-1]) / 2, sites)]
    sites = np.unique(snap_times(sites, recorded))
    is_apart = np.diff(sites, prepend=first) > 1e-12 * sites  # or two could be one in the kernels' unit of time
    sites = sites[is_apart & (sites < last * (1 - 1e-12))]
    return sites if sites.size or last == 0 else np.array([(first + last) / 2])
