"""The samplers of the Dirichlet-process models. Groups are independent, and their cells lie end to end.

`rows` gives the posterior, which is that of §6.2 in the interval-censoring thesis, and `gibbs` the thesis's sampler.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import kernel
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.dirichlet.gibbs import augment, draw_weights
from hazardry.samplers.dirichlet.hamiltonian import trajectory
from hazardry.samplers.dirichlet.resplit import RunsByEnd, resplit
from hazardry.samplers.dirichlet.rows import Problem
from hazardry.samplers.numeric.variates import log_gamma
from hazardry.samplers.redraw.weights import conjugate_weights

LOG_WEIGHT = "log_weight"
IMPUTED = "imputed"
MAX_STEPS = 60
TARGET_ACCEPTANCE = 0.75
_FAINT = 1e-8


class Plan(NamedTuple):
    """What one draw consists of. A `length` of 0 leaves the trajectories out.

    `relocate` adds the moves of imputed rows in `gibbs`. `n_resplits` and `reach` are for `resplit`.
    """

    sweeps: int
    length: float
    relocate: bool
    n_resplits: int = 0
    reach: float = 1.0


class Chain(NamedTuple):
    """One group's state. `tuning` holds the step size, and the number of times it has been adapted."""

    weights: np.ndarray
    counts: np.ndarray
    tuning: np.ndarray
    by_end: RunsByEnd


@kernel
def run(
    problem: Problem,
    plan: Plan,
    chain: Chain,
    adapt: bool,
    log_weights: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Make a draw for each row of `log_weights` and of `counts`, and fill whichever of them has columns.

    A sweep is a trajectory, any resplits, and a step of data augmentation. Returns the mean chance of accepting a
    trajectory.
    """
    accepted, tuning = 0.0, chain.tuning
    for draw in range(len(log_weights)):
        for sweep in range(plan.sweeps):
            chance = 1.0
            if plan.length > 0.0:
                n_steps = int(min(plan.length / tuning[0], MAX_STEPS) * (0.5 + 0.5 * rng.random())) + 1
                step_size = tuning[0] * (0.7 + 0.3 * rng.random())
                chance = trajectory(problem, chain.weights, step_size, n_steps, rng)
                if adapt:
                    tuning[1] += 1.0
                    change = (chance - TARGET_ACCEPTANCE) / math.sqrt(tuning[1] + 10.0)
                    tuning[0] = min(tuning[0] * math.exp(change), 1.5)
            accepted += chance
            if plan.n_resplits:
                resplit(problem, chain.by_end, chain.weights, plan.n_resplits, plan.reach, rng)
            augment(problem, chain.weights, chain.counts, plan.relocate, rng)
            keep = log_weights.shape[1] > 0 and sweep == plan.sweeps - 1
            draw_weights(problem.shape, chain.counts, chain.weights, log_weights[draw], keep, rng)
        for j in range(counts.shape[1]):
            counts[draw, j] = chain.counts[j]
    return accepted / (len(log_weights) * plan.sweeps)


@dataclass(frozen=True)
class Augmentation(Sampler):
    """Data augmentation, with trajectories between its steps if `hybrid`.

    It leaves the posterior of `log_weight` invariant: log-gamma variables whose softmax is each distribution.
    If `compact`, a draw is instead the occupied cells and their counts, from which the weights can be drawn.
    """

    problems: list[Problem]
    hybrid: bool
    compact: bool = False

    stats = ("acceptance_rate",)
    tune = 300

    @property
    def batch(self) -> int:  # type: ignore[override]
        size = sum(len(p.shape) + len(p.runs) + 20 * len(p.pairs) for p in self.problems)
        return int(np.clip(500_000 // size, 1, 500))

    def initial_point(self, rng: np.random.Generator) -> Point:
        return {} if self.compact else {LOG_WEIGHT: self._dispersed(rng)}

    def begin(self, point: Point, rng: np.random.Generator) -> list[Chain]:
        start = self._dispersed(rng) if self.compact else point[LOG_WEIGHT]
        chains = []
        for problem, logs in zip(self.problems, self._by_group(start), strict=True):
            weights = np.empty(len(logs))
            for cells, n_rows in _distributions(problem):
                shape = problem.shape[cells]
                # Rows that start where the prior has next to no mass could stay there for ever.
                shares = logs[cells] + np.log(shape / shape.sum() / _FAINT).clip(max=0.0)
                shares = np.exp(shares - shares.max())
                weights[cells] = shares / shares.sum() * rng.gamma(shape.sum() + n_rows)
            _support_every_row(problem, weights, rng)
            counts = np.zeros(len(logs), dtype=np.int64)
            chains.append(Chain(weights, counts, np.array([0.3, 0.0]), RunsByEnd.of(problem)))
        return chains

    def advance(self, state: list[Chain], rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        log_weights, counts, rates = [], [], []
        for problem, chain in zip(self.problems, state, strict=True):
            log_weights.append(np.empty((n_draws, len(problem.shape) * (not self.compact))))
            counts.append(np.empty((n_draws, len(problem.shape) * self.compact), dtype=np.int64))
            rates.append(run(problem, self._plan(problem), chain, tuning, log_weights[-1], counts[-1], rng))
        stats = {"acceptance_rate": np.full(n_draws, np.mean(rates))}
        if self.compact:
            return {IMPUTED: _occupied(np.hstack(counts)), **stats}
        for problem, logs in zip(self.problems, log_weights, strict=True):
            for cells, _ in _distributions(problem):
                set_total(logs[:, cells], problem.shape[cells].sum(), rng)
        return {LOG_WEIGHT: np.hstack(log_weights), **stats}

    def _plan(self, problem: Problem) -> Plan:
        if not self.hybrid:
            return Plan(1, 0.0, False)
        # An atom holds about rows / concentration of the rows, and a trajectory should be able to empty it.
        n_rows = problem.run_count.sum() + problem.pair_count.sum()
        concentration = max(problem.shape.sum() / len(_distributions(problem)), 1.0)
        size = len(problem.shape) + len(problem.runs) + len(problem.pairs)
        few_repeats = n_rows < 10 * size
        # With a concentration of √n or more, atoms are light, and need no moves of their own.
        is_heavy = concentration**2 <= n_rows / 2
        return Plan(
            int(np.clip(600 // size, *((2, 3) if len(problem.pairs) else (1, 2)))),
            2.0 + 2.0 * math.sqrt(n_rows / concentration),
            bool(is_heavy if len(problem.pairs) else few_repeats),
            (10 if len(problem.pairs) else round(30 * concentration)) if is_heavy else 0,
            max(problem.split / (4 * concentration), 6.0),
        )

    def _by_group(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum([len(problem.shape) for problem in self.problems])[:-1])

    def _dispersed(self, rng: np.random.Generator) -> np.ndarray:
        """Weights near the prior's mean, tilted at random towards early or late times."""
        parts = []
        for problem in self.problems:
            tilt = rng.normal(0, 3) * np.linspace(-0.5, 0.5, len(problem.shape))
            parts.append(np.log(problem.shape / problem.shape.sum()).clip(-20) + tilt + rng.normal(size=len(tilt)))
        return np.concatenate(parts)


@dataclass(frozen=True)
class Conjugate(Sampler):
    """Independent draws of `log_weight` from the exact posterior of right-censored rows.

    For each group, the chance of failing in a cell given survival up to it is Beta(`shapes`, `beyond`).
    """

    shapes: list[np.ndarray]
    beyond: list[np.ndarray]

    tune = 0

    def initial_point(self, rng: np.random.Generator) -> Point:
        return {LOG_WEIGHT: np.zeros(sum(map(len, self.shapes)))}

    def begin(self, point: Point, rng: np.random.Generator) -> None:
        return None

    def advance(self, state: None, rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        seed, parts = int(rng.integers(2**62)), []
        for group, (shape, beyond) in enumerate(zip(self.shapes, self.beyond, strict=True)):
            parts.append(conjugate_weights(shape, beyond, seed, np.arange(n_draws), group))
            set_total(parts[-1], shape.sum(), rng)
        return {LOG_WEIGHT: np.hstack(parts)}


def _distributions(problem: Problem) -> list[tuple[slice, float]]:
    """The cells of each distribution, and the number of censored rows that fall in them."""
    first = (slice(0, problem.split), problem.run_count.sum() + problem.pair_count.sum())
    second = (slice(problem.split, None), problem.pair_count.sum())
    return [first, second] if problem.split < len(problem.shape) else [first]


def _occupied(counts: np.ndarray) -> np.ndarray:
    """For each draw, a pair of arrays: the cells that hold rows, and how many, in the smallest types that serve."""
    places, n_cells = np.flatnonzero(counts > 0), counts.shape[1]
    bounds, held = (np.searchsorted(places, n_cells * np.arange(len(counts) + 1)).tolist(), counts.ravel()[places])
    cells = (places % n_cells).astype(np.min_scalar_type(n_cells))
    held = held.astype(np.min_scalar_type(held.max(initial=0)))
    return np.fromiter(((cells[a:b], held[a:b]) for a, b in pairwise(bounds)), dtype=object)


def _support_every_row(problem: Problem, weights: np.ndarray, rng: np.random.Generator) -> None:
    """Give weight, in cells drawn from the prior, to each row whose probability is lost in the running sums."""
    shape, split, sums = problem.shape, problem.split, np.append(0.0, np.cumsum(weights))
    faint = _FAINT * sums[-1]

    def seed(lo: int, chances: np.ndarray) -> int:
        cell = lo + rng.choice(len(chances), p=chances / chances.sum())
        weights[cell] += 1.0 + faint
        return int(cell)

    for lo, hi in problem.runs[sums[problem.runs[:, 1]] - sums[problem.runs[:, 0]] < faint]:
        if weights[lo:hi].sum() < faint:
            seed(lo, shape[lo:hi])
    for a, b, c, d in problem.pairs:
        lo, hi = (split + (end - np.arange(a, b)).clip(0, len(shape) - split) for end in (c, d))
        if np.minimum(weights[a:b], sums[hi] - sums[lo]).max() < faint:
            logs = np.log(shape[a:b]) + np.log([shape[i:j].sum() for i, j in zip(lo, hi, strict=True)])
            j = seed(a, np.exp(logs - logs.max())) - a
            seed(lo[j], shape[lo[j] : hi[j]])


def set_total(log_weights: np.ndarray, shape: float, rng: np.random.Generator) -> None:
    """Rescale each row in place to a Gamma(`shape`) total, as the model's prior has it."""
    log_weights -= log_weights.max(axis=1, keepdims=True)
    total = log_gamma(rng, shape, size=len(log_weights))
    # With a tiny concentration the total's logarithm would swamp the differences, which are all that matter.
    log_weights += (total.clip(-1e6) - np.log(np.exp(log_weights).sum(axis=1)))[:, None]
