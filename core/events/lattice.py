"""Doubly censored rows on a lattice of equally spaced times, where end = origin + elapsed time holds exactly."""

from typing import Any, NamedTuple

import numpy as np

from hazardry.core.checks import one_of, positive
from hazardry.core.errors import DataError
from hazardry.core.limits import check_count
from hazardry.core.outcomes import DoubleInterval
from hazardry.core.rows import Sample

MAX_POINTS = 2_000
"""The most lattice points for the origin, and for the elapsed time."""
MAX_NATURAL_POINTS = 400
"""The most points at which the unit that the times were recorded in is the default resolution."""
DEFAULT_STEPS = 199
"""Otherwise the span is cut into this many steps: a prime, so that round times do not all round one way."""
NEVER = 2**40
"""The index of an infinite time."""
_SLACK = 1e-7


class Lattice(NamedTuple):
    """Each row's origin is a point from `origin_lo` to `origin_hi - 1`, and its end likewise.

    Origin or end point j stands for the times in (j - 1 + shift, j + shift] · resolution. The elapsed time is
    the difference k of the two, and stands for the times in (k - ½, k + ½] · resolution.
    """

    resolution: float
    shift: float
    origin_lo: np.ndarray
    origin_hi: np.ndarray
    end_lo: np.ndarray
    end_hi: np.ndarray

    @classmethod
    def of(cls, outcome: DoubleInterval, resolution: float, discrete: bool) -> "Lattice":
        """Put the rows on the lattice.

        Each point stands for a short range of times. An interval gets the points whose range has its centre inside
        the interval or, if there are none, the nearest point.
        """
        exact_origin = outcome.origin_left == outcome.origin_right
        shift = 0.5 if discrete or exact_origin.any() or (outcome.end_right == 0).any() else 0.0

        def points(left: np.ndarray, right: np.ndarray, closed: bool) -> tuple[np.ndarray, np.ndarray]:
            a, b = (np.minimum(time / resolution + 0.5 - shift, NEVER - 1) for time in (left, right))
            lo, hi = np.floor(a + (-_SLACK if closed else _SLACK)) + 1, np.floor(b + _SLACK) + 1
            nearest = np.ceil((a + b) / 2 - 0.5 - _SLACK).clip(0 if shift else 1)
            lo, hi = np.where(lo < hi, (lo, hi), (nearest, nearest + 1)).astype(np.int64)
            return lo, hi

        origin_lo, origin_hi = points(outcome.origin_left, outcome.origin_right, outcome.closed == "both")
        end_lo, end_hi = points(outcome.end_left, outcome.end_right, False)
        end_lo[outcome.end_left == 0] -= (outcome.end_right[outcome.end_left == 0] < np.inf).astype(int)
        # Rounding can put an end just before its origin; and no origin comes after its end.
        end_hi = np.maximum(end_hi, origin_lo + 1)
        return cls(resolution, shift, origin_lo, np.minimum(origin_hi, end_hi), end_lo, end_hi)

    def take(self, rows: np.ndarray) -> "Lattice":
        """Some of the rows."""
        return Lattice(self.resolution, self.shift, *(column[rows] for column in self[2:]))

    @property
    def has_origin(self) -> np.ndarray:
        """The rows whose origin is known to have happened."""
        return self.origin_hi < NEVER

    @property
    def origin_range(self) -> tuple[int, int]:
        """The first origin point, and one past the last that any row mentions."""
        stop = np.where(self.has_origin, self.origin_hi, self.origin_lo + 1).max()
        return int(self.origin_lo.min()), int(stop)

    @property
    def n_elapsed(self) -> int:
        """One past the last elapsed point that any row mentions."""
        stop = np.where(self.end_hi < NEVER, self.end_hi, self.end_lo + 1) - self.origin_lo
        return int(stop[self.has_origin].max(initial=1))


def choose_lattice(outcome: DoubleInterval, resolution: Any, discrete: bool | None) -> tuple[float, bool]:
    """The resolution, and whether time is discrete, with the defaults filled in and the size checked.

    Time counts as discrete if some times are exact or the origins are closed, and all lie on the lattice.
    """
    one_of("discrete", discrete, (None, True, False))
    times = np.unique(np.concatenate([[0.0], *outcome.arrays().values()]))
    times = times[np.isfinite(times)]
    origins = outcome.origin
    span = max(origins.last_seen.max() - origins.left.min(), outcome.last_seen.max()) or times[-1] or 1.0
    counted = outcome.closed == "both" or bool(
        ((origins.left == origins.right) | (outcome.end_left == outcome.end_right)).any()
    )
    if resolution is None:
        unit = _unit(times, span) if discrete or (counted and discrete is None) else None
        return unit or float(span / DEFAULT_STEPS), bool(discrete or unit)
    resolution = positive("resolution", resolution)
    check_count(
        "lattice points",
        span / resolution,
        MAX_POINTS,
        f"Raise resolution= to at least {1.01 * span / MAX_POINTS:.3g}, or leave it out.",
    )
    if times[-1] / resolution > 1e8:
        raise DataError("The times are huge beside the resolution. Count them from the start of the study.")
    return resolution, (counted and _on_lattice(times, resolution)) if discrete is None else discrete


def lattice_times(points: np.ndarray, resolution: float) -> np.ndarray:
    """The times of some points, to 13 digits, so that 3 steps of 0.1 are 0.3."""
    return np.array([float(f"{time:.13g}") for time in points * resolution])


def require_origins(data: Sample) -> None:
    """Refuse a group in which nobody's origin has happened, since it says nothing of the elapsed time."""
    seen = np.bincount(data.group, np.isfinite(data.outcome.origin_right))
    for group in np.flatnonzero(seen == 0):
        where = f" with {name}" if (name := data.group_name(int(group))) else ""
        raise DataError(
            f"No row{where} has a finite right end for its origin, so none says anything of the elapsed "
            "time. Leave those rows out, or analyse the origin alone with Interval()."
        )


def _on_lattice(times: np.ndarray, step: float) -> bool:
    return bool((np.abs(times / step - np.round(times / step)) < _SLACK).all())


def _unit(times: np.ndarray, span: float) -> float | None:
    """The largest step that all the sorted times are multiples of, if it needs few enough points."""
    if len(times) == 1:
        return span
    gap = np.diff(times).min()
    for parts in range(1, int(min(MAX_NATURAL_POINTS * gap / span + _SLACK, MAX_NATURAL_POINTS)) + 1):
        step = times[-1] / np.round(times[-1] * parts / gap)
        if _on_lattice(times, step):
            return float(step)
    return None
