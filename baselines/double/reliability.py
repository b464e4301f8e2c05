"""Where a standard error from the information is not to be trusted.

The information treats every zero mass as known to be zero. That understates the error where the data would also
allow a positive one. These two checks find such times, and return them as rows [from, to).
"""

import numpy as np

from hazardry.baselines.double.estimators import Part
from hazardry.baselines.double.information import curve_derivatives, generalised_inverse
from hazardry.baselines.interval import mixture_solver
from hazardry.baselines.interval.mass_errors import MOST_DENSE, survival_after
from hazardry.baselines.interval.mass_fit import Masses
from hazardry.core.thresholds import RELIABLE_DEVIATE

MOST_EMPTY = 500
"""How many empty sets are tried: those that are closest to gaining mass."""


def few_at_risk(masses: Masses, seen_to: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Where one more event would move the curve by more than its standard error.

    `count` rows are known to last to each of `seen_to`.
    """
    order = np.argsort(seen_to)
    times = np.unique(np.concatenate([seen_to, masses.time[np.isfinite(masses.time)]]))
    beyond = count.sum() - np.append(0.0, np.cumsum(count[order]))
    n_at_risk = beyond[np.searchsorted(seen_to[order], times, side="right")]
    passed = np.searchsorted(masses.time, times, side="right")
    step = survival_after(masses.mass)[passed] / (n_at_risk + 1)
    return _stretches(times, (passed > 0) & (step > _sd(masses)[passed]))


def room_in_empty_sets(part: Part) -> np.ndarray:
    """Where a curve that fits the data nearly as well lies outside the 95% limits.

    An *empty set* is an innermost interval to which the estimate gives no mass. Move a mass m into one, and let the
    positive masses adjust as the information says is best. The curve changes by m × `moves`, and the log likelihood
    falls by about `cost` m + `bend` m² / 2. `gained` is the m at which a likelihood-ratio test at 5% would reject, or
    at which another mass reaches 0. A time is flagged if, for some empty set, the curve has then moved by more than
    `RELIABLE_DEVIATE` standard errors. The other distribution, of the origin or of the elapsed time, is held fixed.
    """
    sets, solution = part.candidates, part.solution
    rows = solution.rows._replace(lo=sets.lo, hi=sets.hi)
    mass = np.zeros(len(sets.start))
    mass[np.searchsorted(sets.start, solution.start)] = solution.mass
    if mass.all() or len(solution.mass) > MOST_DENSE:
        return np.zeros((0, 2))
    chances = mixture_solver.chances(rows, mass)
    slope = rows.frequency.sum() * (mixture_solver.scores(rows, chances, len(mass)) - 1)
    tried = np.zeros(len(mass), dtype=bool)
    tried[np.argsort(np.where(mass > 0, -np.inf, -slope))[: len(solution.mass) + MOST_EMPTY]] = True
    place, mass, slope = np.append(0, np.cumsum(tried)), mass[tried], slope[tried]
    values, shape = rows.coef * (np.sqrt(rows.frequency) / chances)[rows.row], (len(chances), len(mass))
    design = curve_derivatives(rows.row, place[rows.lo], place[rows.hi], values, shape)
    information = (design.T @ design).toarray()

    empty, passed = np.flatnonzero(mass == 0), np.cumsum(mass > 0)[:-1]
    kept = 1.0 * (passed[:, None] == np.arange(1, len(solution.mass)))
    moves = (np.arange(len(passed))[:, None] < empty) - survival_after(mass)[1:-1, None]
    inverse, _ = generalised_inverse(kept.T @ information @ kept)
    moves -= kept @ (inverse @ (kept.T @ (information @ moves)))
    bend, cost = (moves * (information @ moves)).sum(axis=0).clip(0), (-slope[empty]).clip(0)
    taken = np.diff(np.pad(moves, ((1, 1), (0, 0))), axis=0)[mass > 0] / solution.mass[:, None]
    limit = RELIABLE_DEVIATE**2
    gained = 1 / np.maximum((cost + np.sqrt(cost**2 + bend * limit)) / limit, taken.max(axis=0))
    reach = np.abs(moves * gained).max(axis=1)
    times = part.span(sets.start[tried], sets.stop[tried]).mean(axis=1)
    return _stretches(times, np.append((passed > 0) & (reach > RELIABLE_DEVIATE * _sd(part.masses)[passed]), False))


def _sd(masses: Masses) -> np.ndarray:
    """The curve's standard error after 0, 1, 2, ... masses."""
    assert masses.errors is not None
    survival = survival_after(masses.mass)
    return np.sqrt(masses.errors.noise(survival, np.arange(len(survival)), masses.time, False).variance())


def _stretches(times: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """The runs of flags, each of which holds from its time to the next."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return np.append(times, np.inf)[edges].reshape(-1, 2)
