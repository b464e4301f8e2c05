"""Censored rows as runs of cells of time, and the likelihood of the interval-censored ones given the cells' weights.

A *cell* is a stretch of time between successive ends of the rows, or one exact time. A *run* is a row whose event lies
in some successive cells. A *pair* is a doubly censored row, whose origin and elapsed time lie in a cell each. In the
interval-censoring thesis, their probabilities are

    run     p_i = Σ_j β_ij w_j          the denominator of (6.1)
    pair    Σ_j Σ_k α_ijk w_j f_k       the factors of (2.1)

Here β_ij is 1 for lo ≤ j < hi, α_ijk is 1 for the cells that `Problem.pairs` allows, and w and f are the weights g over
their totals. The prior masses α_j of its §6.2 are `Problem.shape`, which also counts the exact events.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel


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
def cell_at(sums: np.ndarray, lo: int, hi: int, u: float) -> int:
    """The cell in [lo, hi) at the share `u` of their joint weight, given the cumulated weights."""
    target, size = sums[lo] + u * (sums[hi] - sums[lo]), hi - lo
    while size > 1:
        half = size >> 1
        lo += half * (sums[np.uint64(lo + half)] <= target)
        size -= half
    return lo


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
"""Each edge has this many partial sums, which successive runs use in turn. They often share an end, and the processor
would otherwise have to finish one addition before it could start the next."""


@kernel
def run_scores(runs: Runs, sums: np.ndarray, scores: np.ndarray, value: bool) -> float:
    """Set `scores` to the runs' gradient Σ_i β_ij / p_i, given the cumulated weights. Returns Σ log p_i if `value`."""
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
