"""The sampler of Cox's model for the time from an interval-censored origin to a censored end.

The origin X and the elapsed time T are independent given the covariates, and each follows Cox's model with a gamma
chain. On the lattice of `core.events.lattice`, a row contributes

    Σ_j P(X is at point j) · P(T lies between the row's ends, less j),

which is (2.1) of the interval-censoring thesis with covariates. Given j, both times are interval-censored, so a draw
imputes j, and makes a draw of `GammaCoxSampler` for each time.
"""

from typing import Any, NamedTuple

import numpy as np

from hazardry.core.events.cuts import spread_runs
from hazardry.core.events.lattice import NEVER, Lattice
from hazardry.core.limits import check_memory
from hazardry.core.outcomes import Interval
from hazardry.samplers.chains import Point, Sampler, collect
from hazardry.samplers.gamma.proportional import GammaCoxSampler, Spells

ORIGIN = "origin_"
"""The prefix of the origin's variables."""


class Candidates(NamedTuple):
    """The origins that each row may have, sorted by row, with the intervals that each gives the two times."""

    row: np.ndarray
    origin: Interval
    elapsed: Interval

    @classmethod
    def of(cls, lattice: Lattice) -> "Candidates":
        """A row whose origin has not come has one, which says nothing of the elapsed time."""
        step, has_origin = lattice.resolution, lattice.has_origin
        stop = np.where(has_origin, lattice.origin_hi, lattice.origin_lo + 1)
        check_memory(
            "The origins that the rows may have", 30.0 * np.sum(stop - lattice.origin_lo), "Raise resolution=."
        )
        row, j = spread_runs(lattice.origin_lo, stop)
        known, ends = has_origin[row], (has_origin & (lattice.end_hi < NEVER))[row]
        left = ((j - 1 + lattice.shift) * step).clip(0)
        entry = np.full(len(row), left.min() or -np.inf)
        origin = Interval(left, np.where(known, (j + lattice.shift) * step, np.inf), "right", entry)
        shortest, longest = ((end[row] - j - 0.5) * step for end in (lattice.end_lo, lattice.end_hi))
        return cls(row, origin, Interval(shortest.clip(0) * known, np.where(ends, longest, np.inf), "right"))

    @property
    def first(self) -> np.ndarray:
        """Each row's first candidate."""
        return np.flatnonzero(np.diff(self.row, prepend=-1))

    def widest(self, seen: Interval) -> Interval:
        """For each row, the interval that holds those of all its candidates."""
        left, right = np.minimum.reduceat(seen.left, self.first), np.maximum.reduceat(seen.right, self.first)
        return Interval(left, right, "right", seen.entry[self.first])


class DoubleSampler(Sampler):
    """Leaves the joint posterior of both times' baselines and parameters invariant."""

    stats = ("capacity_reached",)
    tune = 200
    threaded = False

    def __init__(
        self,
        candidates: Candidates,
        copies: np.ndarray,
        stratum: np.ndarray,
        elapsed: GammaCoxSampler,
        origin: GammaCoxSampler,
    ) -> None:
        """`copies` is the row of each subject, and `stratum` that of each row."""
        self.candidates, self.copies, self.stratum = candidates, copies, stratum
        self.parts = {"": (elapsed, candidates.elapsed), ORIGIN: (origin, candidates.origin)}
        self.first = candidates.first

    def initial_point(self, rng: np.random.Generator) -> Point:
        return _joined({prefix: sampler.initial_point(rng) for prefix, (sampler, _) in self.parts.items()})

    def begin(self, point: Point, rng: np.random.Generator) -> dict[str, Any]:
        points = {"": point, ORIGIN: of_origin(point)}
        return {prefix: sampler.begin(points[prefix], rng) for prefix, (sampler, _) in self.parts.items()}

    def advance(self, state: dict[str, Any], rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        def draw() -> Point:
            chosen, points = self._impute(state, rng), {}
            for prefix, (sampler, seen) in self.parts.items():
                moved = sampler.on(self._spells(seen.take(chosen), sampler.space.window), state[prefix])
                points[prefix] = {name: v[0] for name, v in moved.advance(state[prefix], rng, 1, tuning).items()}
            del points[ORIGIN]["capacity_reached"]
            return _joined(points)

        return collect(draw, n_draws)

    def _impute(self, state: dict[str, Any], rng: np.random.Generator) -> np.ndarray:
        """A candidate for each subject."""
        row, first, log_chance = self.candidates.row, self.first, np.zeros(len(self.candidates.row))
        for prefix, (sampler, seen) in self.parts.items():
            before, after = (
                sampler.log_survival(state[prefix], ends / sampler.space.window, self.stratum[row], row)
                for ends in (seen.left, seen.last_seen)
            )
            log_chance += before + np.log(np.where(seen.is_event, -np.expm1(after - before), 1.0).clip(1e-300))
        sums = np.append(0.0, np.cumsum(np.exp(log_chance - np.maximum.reduceat(log_chance, first)[row])))
        lo, hi = first[self.copies], np.append(first[1:], len(row))[self.copies]
        target = sums[lo] + rng.random(len(lo)) * (sums[hi] - sums[lo])
        return (np.searchsorted(sums, target, "right") - 1).clip(lo, hi - 1)

    def _spells(self, seen: Interval, window: float) -> Spells:
        start, left, right = (np.minimum(times / window, 1.0) for times in (seen.start, seen.left, seen.last_seen))
        return Spells(
            self.copies, self.stratum[self.copies], start, left, right, np.ones(len(left)), 1.0 * seen.is_event
        )


def of_origin(variables: Any) -> dict[str, Any]:
    """The origin's variables, under the names that they would have alone."""
    return {str(name).removeprefix(ORIGIN): variables[name] for name in variables if str(name).startswith(ORIGIN)}


def _joined(points: dict[str, Point]) -> Point:
    return {prefix + name: values for prefix, point in points.items() for name, values in point.items()}
