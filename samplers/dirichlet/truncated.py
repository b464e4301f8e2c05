"""The sampler of a Dirichlet process for interval-censored rows that enter late.

A row contributes F(its interval) / S(entry), so an entry is a run to the last cell with a negative count. Given the
cells of the events, the chances of failing in successive cells are independent Beta variables, as they are for
right-censored rows. A sweep imputes those cells and draws the chances. If `hybrid`, it first makes the moves of
`hamiltonian` and `resplit`, which hold for negative counts too.

The kernels see only the cells from the first entry on, since no row says anything of the others, and see them from the
last to the first, so that their running sums are S and keep their digits however small it is.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hazardry.samplers.chains import Point, Sampler, collect
from hazardry.samplers.dirichlet.gibbs import impute
from hazardry.samplers.dirichlet.hamiltonian import trajectory
from hazardry.samplers.dirichlet.resplit import RunsByEnd, resplit
from hazardry.samplers.dirichlet.rows import Problem
from hazardry.samplers.dirichlet.sampler import LOG_WEIGHT, MAX_STEPS, TARGET_ACCEPTANCE, set_total
from hazardry.samplers.redraw.weights import conjugate_weights

_LEAST_SHARE = 1e-6
"""`resplit` moves only among states in which S(last entry) / S(first entry) exceeds this, or it would lose digits."""
_DEEPEST_FALL = 40.0
"""In the kernels' weights, log S falls by at most this in one cell before the last entry, lest it underflow."""


class Group(NamedTuple):
    """One group's cells and rows.

    Attributes
    ----------
    shape, beyond
        As in `weights`, counting only the exact and right-censored rows and the entries. `beyond` is in two parts, the
        prior's mass and the count, which are added last.
    first, last
        The cells in which the first and the last entry fall.
    whole, intervals
        The kernels' problems, of all the rows and of those whose cells are imputed.
    """

    shape: np.ndarray
    beyond: tuple[np.ndarray, np.ndarray]
    first: int
    last: int
    whole: Problem
    intervals: Problem
    by_end: RunsByEnd

    @classmethod
    def of(cls, problem: Problem, mass: np.ndarray, entries: np.ndarray, n_rows: float) -> "Group":
        """`mass` is the prior's part of each shape, and `entries` the first cell after each row's entry."""
        shape, (lo, hi), count, n = problem.shape, problem.runs.T, problem.run_count, len(mass)
        first, is_tail = int(entries.min()), hi == n
        leaving = np.bincount(lo[is_tail], count[is_tail], n) + np.round(shape - mass)
        # A run over all the cells sets only the weights' total, to what it would be if all rows entered at once.
        counts = np.append(count[lo > first], count[(lo == first) & ~is_tail])
        runs = np.vstack([problem.runs[lo > first], problem.runs[(lo == first) & ~is_tail], [[first, n]]])
        counts = np.append(counts, n_rows - np.sum(shape - mass) - counts.sum())
        reverse = problem._replace(shape=shape[first:][::-1].copy(), split=n - first)
        whole = reverse._replace(runs=np.ascontiguousarray(n - runs[:, ::-1]), run_count=counts)
        inside = runs[:, 1] < n
        intervals = whole._replace(runs=whole.runs[inside], run_count=counts[inside])
        beyond = _after(mass), _after(leaving)
        return cls(shape, beyond, first, int(entries.max()), whole, intervals, RunsByEnd.of(whole))

    @property
    def total(self) -> float:
        """The gamma shape of the kernels' total weight."""
        return float(self.whole.shape.sum() + self.whole.run_count.sum())


@dataclass
class _Chain:
    log_weights: np.ndarray
    step: float = 0.3
    n_tuned: int = 0


@dataclass(frozen=True)
class Truncated(Sampler):
    """Leaves the posterior of `log_weight` invariant, as `Augmentation` does without delayed entry."""

    groups: list[Group]
    hybrid: bool

    tune = 300
    threaded = False

    def initial_point(self, rng: np.random.Generator) -> Point:
        """A draw given the events' cells, which are imputed under weights that lean early or late at random."""
        parts = []
        for group in self.groups:
            shape = group.whole.shape
            weights = np.maximum(shape / shape.sum(), 1e-9) * np.exp(rng.normal(0, 3) * np.linspace(0, 1, len(shape)))
            parts.append(_redraw(group, weights, rng))
        return {LOG_WEIGHT: np.concatenate(parts)}

    def begin(self, point: Point, rng: np.random.Generator) -> list[_Chain]:
        ends = np.cumsum([len(group.shape) for group in self.groups])[:-1]
        return [_Chain(logs.copy()) for logs in np.split(point[LOG_WEIGHT], ends)]

    def advance(self, state: list[_Chain], rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        def draw() -> Point:
            for group, chain in zip(self.groups, state, strict=True):
                for _ in range(1 + self.hybrid):
                    weights = _kernel_weights(group, chain.log_weights) * rng.gamma(group.total)
                    if self.hybrid:
                        _move(group, chain, weights, rng, tuning)
                    chain.log_weights = _redraw(group, weights, rng)
                set_total(chain.log_weights[None], group.shape.sum(), rng)
            return {LOG_WEIGHT: np.concatenate([chain.log_weights for chain in state])}

        return collect(draw, n_draws)


def _move(group: Group, chain: _Chain, weights: np.ndarray, rng: np.random.Generator, tuning: bool) -> None:
    """A trajectory and some resplits, of the lengths that `Augmentation` gives them."""
    problem, concentration = group.whole, max(group.beyond[0][0], 1.0)
    length = 2.0 + 2.0 * math.sqrt(group.intervals.run_count.sum() / concentration)
    n_steps = int(min(length / chain.step, MAX_STEPS) * (0.5 + 0.5 * rng.random())) + 1
    chance = trajectory(problem, weights, chain.step * (0.7 + 0.3 * rng.random()), n_steps, rng)
    if tuning:
        chain.n_tuned += 1
        chain.step = min(chain.step * math.exp((chance - TARGET_ACCEPTANCE) / math.sqrt(chain.n_tuned + 10)), 1.5)
    moved, late = weights.copy(), len(group.shape) - group.last
    reach = max(problem.split / (4 * concentration), 6.0)
    resplit(problem, group.by_end, moved, round(60 * min(concentration, 20.0)), reach, rng)
    if min(weights[:late].sum(), moved[:late].sum()) > _LEAST_SHARE * weights.sum():
        weights[:] = moved


def _redraw(group: Group, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Impute the events' cells under the kernels' weights, and draw the log weights of all the cells given them."""
    counts, imputed = np.zeros(len(weights), dtype=np.int64), np.zeros(len(group.shape))
    impute(group.intervals, np.append(0.0, np.cumsum(weights)), counts, rng)
    imputed[group.first :] = counts[::-1]
    beyond = np.maximum(group.beyond[0] + (group.beyond[1] + _after(imputed)), 1e-290)
    return conjugate_weights(group.shape + imputed, beyond, int(rng.integers(2**62)), np.arange(1), 0)[0]


def _kernel_weights(group: Group, log_weights: np.ndarray) -> np.ndarray:
    """The probabilities of the cells from the first entry on, given survival to it, from the last to the first."""
    logs = log_weights[group.first :]
    log_survival = np.logaddexp.accumulate(logs[::-1])[::-1]
    falls = -np.diff(log_survival)
    falls[: group.last - group.first] = falls[: group.last - group.first].clip(max=_DEEPEST_FALL)
    return np.exp(logs - log_survival - np.append(0.0, np.cumsum(falls)))[::-1].copy()


def _after(values: np.ndarray) -> np.ndarray:
    """For each cell, the sum over the later ones."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0.0)
