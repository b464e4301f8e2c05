"""The likelihood of interval-censored and doubly censored rows, given the weights of some cells of time."""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel, vector_kernel


class Problem(NamedTuple):
    """One group's posterior. The weights g of its cells have a density proportional to

        Π_j g_j^(shape_j - 1) exp(-g_j) · Π_runs (Σ_{lo ≤ j < hi} g_j)^count · Π_pairs (Σ_{j, k} g_j g_k)^count.

    The cells before `split` carry one distribution. Any others carry a second one, of elapsed times, which
    only pairs involve. Each sum is linear in each distribution's weights, so their totals are independent
    gamma variables, and the normalised weights have the posterior that Dirichlet(`shape`) priors give.
    """

    shape: np.ndarray
    split: int
    runs: np.ndarray
    """Shape (rows, 2): lo and hi."""
    run_count: np.ndarray
    pairs: np.ndarray
    """Shape (rows, 4): the origin j is in [a, b), and j plus the elapsed point k is in [c, d)."""
    pair_count: np.ndarray


@kernel
def cumulate(weights: np.ndarray, sums: np.ndarray) -> None:
    """Set sums[j] to the total of the weights before j."""
    total = sums[0] = 0.0
    for j in range(len(weights)):
        total += weights[j]
        sums[j + 1] = total


@inline
def elapsed_run(problem: Problem, row: int, origin: int) -> tuple[int, int]:
    """The cells that a pair's elapsed time may lie in, given its origin."""
    lo = problem.split + max(problem.pairs[row, 2] - origin, 0)
    return lo, min(problem.split + problem.pairs[row, 3] - origin, len(problem.shape))


class Runs(NamedTuple):
    """Runs over some of the cells, and work space. A run's probability is `fixed` plus the weight of those cells."""

    lo: np.ndarray
    hi: np.ndarray
    frequency: np.ndarray
    fixed: np.ndarray
    work: np.ndarray
    """One number a run."""
    steps: np.ndarray
    """`SPREAD` numbers for each edge of a cell."""


SPREAD = 4
"""Successive runs often share an end. Each adds to the next of this many sums, and so need not wait for the last."""


@kernel
def run_scores(runs: Runs, sums: np.ndarray, scores: np.ndarray, value: bool) -> float:
    """Set `scores` to the runs' gradient, given the cumulated weights. Returns their log likelihood if `value`."""
    lo, hi, count, fixed, work, steps = runs
    for i in range(len(work)):
        work[i] = fixed[i] + (sums[hi[i]] - sums[lo[i]])
    total, product = 0.0, 1.0
    for i in range(len(work) * value):
        if count[i] == 1.0 and 1e-200 < product * work[i] < 1e200:
            product *= work[i]
        else:
            total, product = total + math.log(product) + count[i] * math.log(work[i]), 1.0
    for i in range(len(work)):
        work[i] = count[i] / work[i]
    for k in range(len(steps)):
        steps[k] = 0.0
    for i in range(len(work)):
        steps[np.uint64(SPREAD * lo[i] + i % SPREAD)] += work[i]
        steps[np.uint64(SPREAD * hi[i] + i % SPREAD)] -= work[i]
    running = 0.0
    for k in range(len(scores)):
        step = 0.0
        for part in range(SPREAD):
            step += steps[SPREAD * k + part]
        running += step
        scores[k] = running
    return total + math.log(product)


@vector_kernel
def pair_scores(problem: Problem, weights: np.ndarray, scores: np.ndarray, value: bool) -> float:
    """Set `scores` to the pairs' gradient, and return their log likelihood if `value`.

    With later[k] the weight of the elapsed points from k on, a pair has the probability
    Σ_j g_j (later[c - j] - later[d - j]). The array is held reversed and padded, so that each sum runs forward.
    """
    n_origins, n_elapsed = problem.split, len(weights) - problem.split
    later, slope = np.zeros(n_elapsed + n_origins + 1), np.zeros(n_elapsed + n_origins + 1)
    for place in range(1, len(later)):
        later[place] = later[place - 1] + (weights[len(weights) - place] if place <= n_elapsed else 0.0)
    scores[:] = 0.0
    total = 0.0
    for i in range(len(problem.pair_count)):
        a, b, c, d = problem.pairs[i, 0], problem.pairs[i, 1], problem.pairs[i, 2], problem.pairs[i, 3]
        ended = d - a < n_elapsed
        first, last = n_elapsed - max(c, 0) + a, n_elapsed - d + a if ended else 0
        origin, score_origin = weights[a:b], scores[a:b]
        from_first, from_last = later[first : first + b - a], later[last : last + b - a]
        chance, past = 0.0, 1.0 if ended else 0.0
        for j in range(b - a):
            chance += origin[j] * (from_first[j] - past * from_last[j])
        score = problem.pair_count[i] / chance
        slope_first, slope_last = slope[first : first + b - a], slope[last : last + b - a]
        for j in range(b - a):
            score_origin[j] += score * (from_first[j] - past * from_last[j])
        for j in range(b - a):
            slope_first[j] += score * origin[j]
        if ended:
            for j in range(b - a):
                slope_last[j] -= score * origin[j]
        if value:
            total += problem.pair_count[i] * math.log(chance)
    running = 0.0
    for place in range(len(later) - 1, 0, -1):
        running += slope[place]
        if place <= n_elapsed:
            scores[len(weights) - place] = running
    return total
