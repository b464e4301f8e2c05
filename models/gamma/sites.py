"""Where the rows lie in time, and so the times at which a default gamma chain may have knots."""

import numpy as np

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
    sites = np.append(first + (last - first) * shares**2, _event_quantiles(seen, weights, shares, first))
    recorded = np.unique(np.append(outcome.times, first))
    if tied_events(outcome, weights)[1].max(initial=0) > 1:
        sites = recorded[np.searchsorted((recorded[1:] + recorded[:-1]) / 2, sites)]
    sites = np.unique(snap_times(sites, recorded))
    is_apart = np.diff(sites, prepend=first) > 1e-12 * sites  # or two could be one in the kernels' unit of time
    sites = sites[is_apart & (sites < last * (1 - 1e-12))]
    return sites if sites.size or last == 0 else np.array([(first + last) / 2])


def rough_spells(outcome: Surv | Interval) -> tuple[np.ndarray, np.ndarray]:
    """When each row starts and stops being at risk, with an event in an interval put at its middle."""
    if isinstance(outcome, Surv):
        return outcome.start, outcome.exit
    return outcome.start, (outcome.left + outcome.last_seen) / 2


def tied_events(outcome: Surv | Interval, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times of the exactly observed events, and the number of events at each."""
    seen = Interval.of(outcome)
    exact = seen.left == seen.right
    times, place = np.unique(seen.left[exact], return_inverse=True)
    return times, np.bincount(place, weights[exact], len(times))


def _event_quantiles(seen: Interval, weights: np.ndarray, shares: np.ndarray, first: float) -> np.ndarray:
    """Quantiles of the events, interpolated between their times. One in an interval is spread evenly over it."""
    last = seen.last_seen.max()
    left, right, weights = (values[seen.is_event] for values in (seen.left, seen.right, weights))
    if not len(weights):
        return np.zeros(0)
    times = np.unique(np.concatenate([[first, last], left, right]))
    start, stop = np.searchsorted(times, left), np.searchsorted(times, right)
    wide = right - left > 1e-9 * last
    density = np.where(wide, weights / np.where(wide, right - left, 1.0), 0.0)
    slope = np.cumsum(np.bincount(start, density, len(times)) - np.bincount(stop, density, len(times)))
    # Half of a time's own events count as before it, so that sites fall on both of its sides.
    own = np.bincount(stop, weights * ~wide, len(times))
    before = np.cumsum(np.append(0.0, slope[:-1].clip(0) * np.diff(times)) + own) - own / 2
    return np.interp(shares * weights.sum(), before, times)
