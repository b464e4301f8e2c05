"""Roughly where some rows and their events lie in time, by which default priors are placed."""

import numpy as np

from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.rows import Sample
from hazardry.core.thresholds import COARSE_TIE, LEAST_SURVIVAL, TIE_BIAS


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


def event_quantiles(seen: Interval, weights: np.ndarray, shares: np.ndarray, first: float) -> np.ndarray:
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


def is_too_coarse(data: Sample) -> bool:
    """Whether the typical tie takes many of those at risk, and ties bias some curve by much of its standard error.

    Where d of n at risk die at once, the model's -log S rises by d / n, about d (d - 1) / 2n² less than Kaplan-Meier's.
    """
    if not isinstance(data.outcome, Surv):
        return False
    risk = RiskSets.of(data)
    for group in range(len(data.groups)):
        own = (risk.group == group) & (risk.n_events > 0)
        d, n = risk.n_events[own], risk.n_at_risk[own]
        bias, error = np.cumsum(d * (d - 1) / (2 * n**2)), np.sqrt(np.cumsum(d / n**2))
        is_alive = np.cumprod(1 - d / n) > LEAST_SURVIVAL
        if d @ (d / n) > COARSE_TIE * d.sum() and (is_alive & (bias > TIE_BIAS * error)).any():
            return True
    return False
