"""Metropolis moves that share out the weight of two nearby cells anew, with the imputations summed out.

Under the density of `Problem`, the weights of cells j and k have, given their sum and all the others,

    p(u) ∝ Beta(u; shape_j, shape_k) · likelihood,    u = g_j / (g_j + g_k),

by Result 6.2.2 of the interval-censoring thesis. A new u is proposed from the Beta factor, so the likelihood ratio
alone decides. With a small concentration most cells have tiny shapes, u is almost 0 or 1, and the move carries a whole
atom to another cell, which the other moves can do only through the unlikely states in which both cells have weight.

One cell is picked with a chance proportional to its weight, and the other a random distance away. So a pair is picked
with a chance proportional to g_j + g_k, which the move keeps.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.samplers.dirichlet.rows import Problem, cell_at, cumulate, elapsed_run

_LEAST_RATIO = 1e-10
"""A row's probability that falls to this share of what it was is 0 but for rounding error."""


class RunsByEnd(NamedTuple):
    """The runs in order of `lo` (row 0) and of `hi` (row 1). Those with the value j start at `first[:, j]`."""

    order: np.ndarray
    first: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "RunsByEnd":
        ends = problem.runs.T
        first = [np.searchsorted(np.sort(own), np.arange(len(problem.shape) + 2)) for own in ends]
        return cls(np.ascontiguousarray(np.argsort(ends, kind="stable")), np.array(first))


@kernel
def resplit(
    problem: Problem, index: RunsByEnd, weights: np.ndarray, n_moves: int, reach: float, rng: np.random.Generator
) -> None:
    """Make `n_moves` moves in each distribution, between cells less than `reach` apart."""
    shape = problem.shape
    sums = np.empty(len(weights) + 1)
    cumulate(weights, sums)
    chance, change = np.zeros(len(problem.pair_count)), np.zeros(len(problem.pair_count))
    for i in range(len(chance)):
        for j in range(problem.pairs[i, 0], problem.pairs[i, 1]):
            chance[i] += weights[j] * _slope(problem, sums, i, j)
    for move in range(n_moves * (2 if len(chance) else 1)):
        lo, hi = (0, problem.split) if move < n_moves else (problem.split, len(weights))
        one = cell_at(sums, lo, hi, rng.random())
        other = one + int(reach ** rng.random()) * (1 if rng.random() < 0.5 else -1)
        if not lo <= other < hi:
            continue
        j, k = min(one, other), max(one, other)
        # The logarithms of two gamma variables, drawn so that tiny shapes do not underflow.
        log_odds = math.log(rng.standard_gamma(shape[j] + 1.0) / rng.standard_gamma(shape[k] + 1.0))
        log_odds += rng.standard_exponential() / shape[k] - rng.standard_exponential() / shape[j]
        both = weights[j] + weights[k]
        new_j, new_k = both / (1 + math.exp(-log_odds)), both / (1 + math.exp(log_odds))
        gain = new_j - weights[j]
        if gain == 0.0:
            continue
        ratio = _runs_log_ratio(problem, index, sums, j, k, gain)
        ratio += _pairs_log_ratio(problem, sums, j, k, gain, chance, change)
        if ratio > -rng.standard_exponential():
            weights[j], weights[k] = new_j, new_k
            for cell in range(j, k):
                sums[cell + 1] = min(sums[cell] + weights[cell], sums[k + 1])
            for i in range(len(chance)):
                chance[i] += change[i]


@inline
def _slope(problem: Problem, sums: np.ndarray, i: int, cell: int) -> float:
    """The derivative of pair i's probability in a cell's weight: the other distribution's weight that goes with it."""
    a, b = problem.pairs[i, 0], problem.pairs[i, 1]
    if cell < problem.split:
        lo, hi = elapsed_run(problem, i, cell) if a <= cell < b else (0, 0)
    else:
        elapsed = cell - problem.split
        lo, hi = max(a, problem.pairs[i, 2] - elapsed), min(b, problem.pairs[i, 3] - elapsed)
    return sums[hi] - sums[lo] if lo < hi else 0.0


@inline
def _runs_log_ratio(problem: Problem, index: RunsByEnd, sums: np.ndarray, j: int, k: int, gain: float) -> float:
    """The change in the runs' log likelihood if `gain` moves from cell k to j < k. Only runs with just one count."""
    total, product = 0.0, 1.0
    for end in range(2):
        for place in range(index.first[end, j + 1], index.first[end, k + 1]):
            i = index.order[end, place]
            lo, hi = problem.runs[i, 0], problem.runs[i, 1]
            if lo <= j or k < hi:
                ratio = 1 + (gain if lo <= j else -gain) / (sums[hi] - sums[lo])
                total, product = _multiplied(total, product, ratio, problem.run_count[i])
    return total + math.log(product)


@inline
def _pairs_log_ratio(
    problem: Problem, sums: np.ndarray, j: int, k: int, gain: float, chance: np.ndarray, change: np.ndarray
) -> float:
    """Likewise for the pairs, whose probabilities are `chance`. It sets the `change` in each."""
    total, product = 0.0, 1.0
    for i in range(len(chance)):
        change[i] = gain * (_slope(problem, sums, i, j) - _slope(problem, sums, i, k))
        if change[i] != 0.0:
            total, product = _multiplied(total, product, 1 + change[i] / chance[i], problem.pair_count[i])
    return total + math.log(product)


@inline
def _multiplied(total: float, product: float, ratio: float, count: float) -> tuple[float, float]:
    """exp(total) × product × ratio^count in the same form, which spares most logarithms."""
    if not ratio > _LEAST_RATIO:
        return -np.inf, 1.0
    if count == 1.0 and 1e-200 < product * ratio < 1e200:
        return total, product * ratio
    return total + count * math.log(ratio), product
