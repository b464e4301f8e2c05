"""Data augmentation for a Dirichlet process under censoring: impute each row's cell, then draw the weights."""

import math

import numpy as np

from hazardry.core.jit import inline, kernel, spliced
from hazardry.samplers.dirichlet.rows import Problem, cumulate, elapsed_run

NEGLIGIBLE = -30.0
"""A weight with a logarithm below this is lost to rounding in the running sums."""


@inline
def _search(sums: np.ndarray, lo: int, hi: int, u: float) -> int:
    """The cell in [lo, hi) at the share `u` of their joint weight."""
    target, size = sums[lo] + u * (sums[hi] - sums[lo]), hi - lo
    while size > 1:
        half = size >> 1
        lo += half * (sums[np.uint64(lo + half)] <= target)
        size -= half
    return lo


@kernel
def _cells_of_rows(problem: Problem, sums: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A cell for each row of each run in turn. The rows take each step of `_search` together, which is faster."""
    n_rows, row = int(problem.run_count.sum()), 0
    cells, last, target = (np.empty(n_rows, dtype=np.uint32), np.empty(n_rows, dtype=np.uint32), np.empty(n_rows))
    for i in range(len(problem.run_count)):
        lo, hi = problem.runs[i, 0], problem.runs[i, 1]
        for _ in range(int(problem.run_count[i])):
            cells[row], last[row], target[row] = lo, hi - 1, sums[lo] + rng.random() * (sums[hi] - sums[lo])
            row += 1
    for power in range(int(math.log2(len(sums))), -1, -1):
        for row in range(n_rows):
            probe = min(np.uint32(cells[row] + (1 << power)), last[row])
            cells[row] += (probe - cells[row]) * (sums[probe] <= target[row])
    return cells


@inline
def _scatter(sums: np.ndarray, lo: int, hi: int, count: int, counts: np.ndarray, rng: np.random.Generator) -> None:
    """Add a multinomial draw over the cells [lo, hi) to `counts`."""
    if count <= 4 * (hi - lo):
        for _ in range(count):
            counts[_search(sums, lo, hi, rng.random())] += 1
        return
    for j in range(lo, hi):
        rest = sums[hi] - sums[j + 1]
        drawn = rng.binomial(count, (sums[j + 1] - sums[j]) / (sums[hi] - sums[j])) if rest > 0.0 else count
        counts[j] += drawn
        count -= drawn
        if count == 0:
            return


@kernel
def impute(problem: Problem, sums: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> None:
    """Set `counts` to a draw of the number of censored rows in each cell, given the cumulated weights."""
    counts[:] = 0
    for i in range(len(problem.run_count)):
        lo, hi = problem.runs[i, 0], problem.runs[i, 1]
        if problem.run_count[i] == 1.0:
            counts[_search(sums, lo, hi, rng.random())] += 1
        else:
            _scatter(sums, lo, hi, int(problem.run_count[i]), counts, rng)
    if len(problem.pair_count) == 0:
        return
    joint, origins = np.zeros(problem.split + 1), np.zeros(problem.split, dtype=np.int64)
    for i in range(len(problem.pair_count)):
        a, b = problem.pairs[i, 0], problem.pairs[i, 1]
        joint[a] = 0.0
        for j in range(a, b):
            lo, hi = elapsed_run(problem, i, j)
            joint[j + 1] = joint[j] + (sums[j + 1] - sums[j]) * (sums[hi] - sums[lo])
        _scatter(joint, a, b, int(problem.pair_count[i]), origins, rng)
        for j in range(a, b):
            if origins[j]:
                lo, hi = elapsed_run(problem, i, j)
                _scatter(sums, lo, hi, origins[j], counts, rng)
                counts[j] += origins[j]
                origins[j] = 0


@kernel
def impute_and_relocate(
    problem: Problem, sums: np.ndarray, shape_sums: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> None:
    """As `impute`, for runs alone; then offer the rows of each cell, together, an empty cell that all allow.

    This is a Metropolis move on the imputations with the weights integrated out, under which n rows in a cell
    of shape a have the weight Γ(a + n) / Γ(a). It lets an atom move however small the concentration is.
    Cells are taken in the order of their first row, which the move does not change.
    """
    shape, counts[:] = problem.shape, 0
    least, most = np.empty(len(shape), dtype=np.int64), np.empty(len(shape), dtype=np.int64)
    occupied, n_occupied = np.empty(len(shape), dtype=np.int64), 0
    cells, row = _cells_of_rows(problem, sums, rng), 0
    for i in range(len(problem.run_count)):
        lo, hi = problem.runs[i, 0], problem.runs[i, 1]
        for _ in range(int(problem.run_count[i])):
            j, row = cells[row], row + 1
            if counts[j] == 0:
                least[j], most[j], occupied[n_occupied] = lo, hi, j
                n_occupied += 1
            least[j], most[j] = max(least[j], lo), min(most[j], hi)
            counts[j] += 1
    for j in occupied[:n_occupied]:
        lo, hi, n = least[j], most[j], counts[j]
        if shape_sums[hi] - shape_sums[lo] > 1e-6 * shape_sums[hi]:
            k = _search(shape_sums, lo, hi, rng.random())
        else:  # these cells' prior mass is lost in the running sum
            own_sums = np.empty(hi - lo + 1)
            cumulate(shape[lo:hi], own_sums)
            k = lo + _search(own_sums, 0, hi - lo, rng.random())
        if counts[k] == 0:
            gain = math.lgamma(shape[k] + n) - math.lgamma(shape[k] + 1.0)
            loss = math.lgamma(shape[j] + n) - math.lgamma(shape[j] + 1.0)
            if gain - loss > -rng.standard_exponential():
                counts[j], counts[k] = 0, n


@kernel
def draw_weights(
    shape: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    log_weights: np.ndarray,
    keep_logs: bool,
    rng: np.random.Generator,
) -> None:
    """Draw each weight from Gamma(shape + count), and set `log_weights` too if `keep_logs`.

    A gamma variable of shape a < 1 is one of shape a + 1 times exp(-E / a), with E exponential. Most are
    negligible, and only their logarithms can be held. If E is so large, its excess serves as the next cell's E.
    """
    wait = rng.standard_exponential()
    for j in range(len(shape)):
        a, weights[j] = shape[j] + counts[j], 0.0
        if a >= 1.0:
            weights[j] = rng.standard_gamma(a)
            if keep_logs:
                log_weights[j] = math.log(weights[j])
        elif keep_logs or wait < -NEGLIGIBLE * a:
            gamma, shrink, wait = rng.standard_gamma(a + 1.0), -wait / a, rng.standard_exponential()
            if shrink > NEGLIGIBLE:
                weights[j] = gamma * math.exp(shrink)
            if keep_logs:
                log_weights[j] = math.log(gamma) + shrink
        else:
            wait += NEGLIGIBLE * a


@spliced
def augment(
    problem: Problem, weights: np.ndarray, counts: np.ndarray, relocate: bool, rng: np.random.Generator
) -> None:
    """Draw `counts` given `weights`. Followed by `draw_weights`, this leaves the density of `Problem` invariant."""
    sums = np.empty(len(weights) + 1)
    cumulate(weights, sums)
    if relocate:
        shape_sums = np.empty(len(weights) + 1)
        cumulate(problem.shape, shape_sums)
        impute_and_relocate(problem, sums, shape_sums, counts, rng)
    else:
        impute(problem, sums, counts, rng)
