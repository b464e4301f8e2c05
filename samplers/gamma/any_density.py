"""Moves of gamma chains with random knots under any log density, such as that of a user's own PyMC model.

The kernels of this folder need the likelihood to be that of exposures and events. These moves only evaluate it, and so
are exact for a cured share, a joint model or an added potential, at many times the cost. All are Metropolis-Hastings:

    shift     adds one normal variable to the log levels of a run of pieces
    slide     moves a knot between its neighbours
    split     adds a knot, with a step u that keeps the mean of the two log levels, weighted by their events
    merge     undoes a split

A split has the Jacobian 1 (Green 1995). With m knots before it, in a window of M sites or units of time, its ratio is
that of the densities times M / ((m + 1) q(u)), where q is the normal density of the step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hazardry.samplers.gamma.space import ChainSpace


@dataclass(eq=False)
class RandomChains:
    """The prior of some chains, and the events that set the size of their moves. No value of those can bias a draw.

    Attributes
    ----------
    event_times, n_before : ndarray
        Roughly when the events are, sorted; and how many of them one component has before each, and in all.
    """

    space: ChainSpace
    event_times: np.ndarray
    n_before: np.ndarray

    def information(self, start: float, stop: float) -> float:
        """Roughly the precision of a log level that holds between two times."""
        low, high = self.event_times.searchsorted((start, stop), "right")
        return 1.0 + float(self.n_before[high] - self.n_before[low])


class Moves:
    """Moves the padded arrays of `ChainSpace` in place. `density` reads them as they then stand."""

    def __init__(
        self,
        chains: RandomChains,
        arrays: tuple[np.ndarray, np.ndarray, np.ndarray],
        density: Callable[[], float],
        rng: np.random.Generator,
    ) -> None:
        self._chains, self._space, self._density, self._rng = chains, chains.space, density, rng
        self._count, self._knots, self._levels = arrays
        self._current, self.was_full = density(), False

    def sweep(self) -> None:
        """Enough moves to propose a new place for each knot about once."""
        space = self._space
        for j, prior in enumerate(space.priors):
            for _ in range(4 + round(prior.expected_knots(space.window))):
                self._shift(j)
                if space.is_random[j]:
                    self._slide(j)
                    (self._split if self._rng.random() < 0.5 else self._merge)(j)

    def _shift(self, j: int) -> None:
        edges, levels = self._state(j)
        first, last = sorted(self._rng.integers(len(levels), size=2).tolist())
        first, last = ((first, first), (first, last), (0, last), (first, len(levels) - 1))[self._rng.integers(4)]
        sd = 2.4 * math.exp(self._rng.normal(0, 0.5)) / self._chains.information(edges[first], edges[last + 1]) ** 0.5
        step = self._rng.normal(0, sd)
        self._try(j, edges, [level + step * (first <= k <= last) for k, level in enumerate(levels)], 0.0)

    def _slide(self, j: int) -> None:
        edges, levels = self._state(j)
        if len(levels) == 1:
            return
        k, sites = 1 + int(self._rng.integers(len(levels) - 1)), self._space.sites[j]
        share = self._rng.standard_normal() * 10 ** self._rng.uniform(-1.3, -0.3)
        if len(sites):
            low, own, high = sites.searchsorted(edges[k - 1 : k + 2]).tolist()
            place = own + int(math.copysign(math.ceil(abs(share) * (high - low)), share))
            edges[k] = sites[place] if 0 <= place < len(sites) else -1.0
        else:
            edges[k] += share * (edges[k + 1] - edges[k - 1])
        if edges[k - 1] < edges[k] < edges[k + 1]:
            self._try(j, edges, levels, 0.0)

    def _split(self, j: int) -> None:
        (edges, levels), sites = self._state(j), self._space.sites[j]
        knot = sites[self._rng.integers(len(sites))] if len(sites) else self._rng.uniform(0, self._space.window)
        if knot in edges:
            return
        if len(levels) > self._space.capacity:
            self.was_full = True
            return
        k = int(np.searchsorted(edges, knot))
        edges.insert(k, knot)
        share, sd = self._across(edges, k)
        step = self._rng.normal(0, sd)
        levels[k - 1 : k] = levels[k - 1] - share * step, levels[k - 1] + (1 - share) * step
        self._try(j, edges, levels, self._log_ratio(j, len(levels) - 1, step, sd))

    def _merge(self, j: int) -> None:
        edges, levels = self._state(j)
        if len(levels) == 1:
            return
        k = 1 + int(self._rng.integers(len(levels) - 1))
        (share, sd), step = self._across(edges, k), levels[k] - levels[k - 1]
        log_ratio = -self._log_ratio(j, len(levels) - 1, step, sd)
        del edges[k]
        levels[k - 1 : k + 1] = [levels[k - 1] + share * step]
        self._try(j, edges, levels, log_ratio)

    def _across(self, edges: list[float], k: int) -> tuple[float, float]:
        """For the knot at edges[k]: the later piece's share of the information, and the sd of a step there."""
        early, late = (self._chains.information(*edges[i : i + 2]) for i in (k - 1, k))
        return late / (early + late), math.sqrt(1 / early + 1 / late)

    def _log_ratio(self, j: int, n_knots: int, step: float, sd: float) -> float:
        """Of the proposals, for a split that leaves so many knots."""
        room = self._space.n_sites[j] or self._space.window
        return math.log(room / n_knots * sd * math.sqrt(2 * math.pi)) + (step / sd) ** 2 / 2

    def _state(self, j: int) -> tuple[list[float], list[float]]:
        m = self._count[j]
        return [0.0, *self._knots[j, :m].tolist(), self._space.window], self._levels[j, : m + 1].tolist()

    def _try(self, j: int, edges: list[float], levels: list[float], log_ratio: float) -> None:
        before = self._state(j)
        self._write(j, edges, levels)
        if (proposed := self._density()) - self._current + log_ratio > -self._rng.standard_exponential():
            self._current = proposed
        else:
            self._write(j, *before)

    def _write(self, j: int, edges: list[float], levels: list[float]) -> None:
        m = self._count[j] = len(levels) - 1
        self._knots[j, :m], self._knots[j, m:] = edges[1:-1], self._space.window
        self._levels[j, : m + 1], self._levels[j, m + 1 :] = levels, 0.0
