"""Turnbull's estimator with delayed entry: the maximum of `hazard_solver` as masses."""

import numpy as np

from hazardry.baselines.interval.hazard_solver import Curvature, Point, Problem, RowsByInterval, seams_of
from hazardry.baselines.interval.mass_errors import Loadings
from hazardry.baselines.interval.mass_fit import Masses, stretches
from hazardry.core.outcomes import Interval

_ALL = 28.0
"""Stands for an infinite rise of -log S. S is then 0 to 12 digits, and curves given a later time keep their shape."""


def maximum(seen: Interval, count: np.ndarray) -> Point:
    """The maximum for one group's rows."""
    rows = np.flatnonzero(count > 0)
    seen, count = seen.take(rows), count[rows]
    return Problem(RowsByInterval.of(seen, np.zeros(len(rows), dtype=np.int64), seams_of(seen, count)), count).at_zero()


def as_masses(best: Point, with_errors: bool = False) -> Masses:
    """The distribution given survival to the first entry, with any errors from the observed information."""
    layout = best.problem.layout
    kept = np.flatnonzero((best.hazard > 0) | layout.is_infinite)
    rise = np.where(layout.is_infinite, min(_ALL, 600 / max(layout.is_infinite.sum(), 1)), best.hazard)[kept]
    left, right, includes_left = layout.left[kept], layout.right[kept], layout.includes_left[kept]
    if not (kept.size and layout.is_infinite[kept[-1]] and kept[-1] >= layout.lo.max()):  # some survive them all
        left, right = np.append(left, layout.left[-1]), np.append(right, np.inf)
        includes_left, rise = np.append(includes_left, layout.includes_left[-1]), np.append(rise, np.inf)
    rise[-1] = np.inf
    survival = np.exp(-np.append(0.0, np.cumsum(rise)))
    masses = Masses(left, right, survival[:-1] * -np.expm1(-rise), stretches(left, right, includes_left)[left < right])
    if with_errors:
        passed = np.cumsum(best.hazard > 0)[kept[: len(rise) - 1]]
        masses.errors = Loadings.of(-survival[1:-1, None] * Curvature(best, best.hazard > 0).loadings()[passed])
    return masses
