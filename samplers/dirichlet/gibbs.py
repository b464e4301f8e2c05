"""Data augmentation for a Dirichlet process under censoring: impute each row's cell, then draw the weights.

This is the algorithm of §6.2 in the interval-censoring thesis:

    row i falls in cell j with the chance β_ij w_j / Σ_l β_il w_l          (6.2)
    w | n ~ Dirichlet(α_1 + n_1, ..., α_r + n_r), from gamma variables     Result 6.2.2

Here w is `weights` up to their total, α is `shape`, n is `counts`, and β_ij is 1 if cell j lies in row i's run. A
doubly censored row falls in a pair of cells, with the chances μ_jk of its (2.2).
"""

import math

import numpy as np

from hazardry.core.jit import inline, kernel, spliced
from hazardry.samplers.dirichlet.rows import Problem, cell_at, cumulate, elapsed_run

NEGLIGIBLE = -30.0
"""A weight with a logarithm below this is lost to rounding in the running sums."""
MOST_RESEATED = 200
"""The most doubly censored rows that one step draws from the urn."""


@kernel
def _cells_of_rows(problem: Problem, sums: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A cell for each row of each run in turn, as by `cell_at`. Halving all the rows' ranges in step is faster."""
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
def _origin_chances(problem: Problem, sums: np.ndarray, i: int, joint: np.ndarray) -> tuple[int, int]:
    """Cumulate in `joint` the probability of pair i over its origins, and return their range."""
    a, b = problem.pairs[i, 0], problem.pairs[i, 1]
    joint[a] = 0.0
    for j in range(a, b):
        lo, hi = elapsed_run(problem, i, j)
        joint[j + 1] = joint[j] + (sums[j + 1] - sums[j]) * (sums[hi] - sums[lo])
    return a, b


@inline
def _scatter(sums: np.ndarray, lo: int, hi: int, count: int, counts: np.ndarray, rng: np.random.Generator) -> None:
    """Add a multinomial draw over the cells [lo, hi) to `counts`."""
    if count <= 4 * (hi - lo):
        for _ in range(count):
            counts[cell_at(sums, lo, hi, rng.random())] += 1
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
            counts[cell_at(sums, lo, hi, rng.random())] += 1
        else:
            _scatter(sums, lo, hi, int(problem.run_count[i]), counts, rng)
    if len(problem.pair_count) == 0:
        return
    joint, origins = np.zeros(problem.split + 1), np.zeros(problem.split, dtype=np.int64)
    for i in range(len(problem.pair_count)):
        a, b = _origin_chances(problem, sums, i, joint)
        _scatter(joint, a, b, int(problem.pair_count[i]), origins, rng)
        for j in range(a, b):
            if origins[j]:
                lo, hi = elapsed_run(problem, i, j)
                _scatter(sums, lo, hi, origins[j], counts, rng)
                counts[j] += origins[j]
                origins[j] = 0


@kernel
def impute_and_reseat(problem: Problem, sums: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> None:
    """As `impute`; then draw some pairs' cells again, one row at a time, with the weights integrated out.

    Given the others' counts n, a row takes the cells j and k with a chance proportional to (α_j + n_j) (α_k + n_k):
    Pólya's urn. So it can leave an elapsed time that it alone holds for an origin that nobody holds, in one step.
    """
    n_pairs = len(problem.pair_count)
    stride = 1 + n_pairs // MOST_RESEATED
    offset, others = int(rng.random() * stride), problem.pair_count.copy()
    for i in range(offset, n_pairs, stride):
        others[i] -= 1.0
    impute(
        Problem(problem.shape, problem.split, problem.runs, problem.run_count, problem.pairs, others), sums, counts, rng
    )
    joint, origin, elapsed = np.zeros(problem.split + 1), np.zeros(n_pairs, np.int64), np.zeros(n_pairs, np.int64)
    urn = np.zeros(len(sums))
    for from_urn in (False, True, True):  # the chosen rows are imputed as usual first
        for i in range(offset, n_pairs, stride):
            if from_urn:
                counts[origin[i]] -= 1
                counts[elapsed[i]] -= 1
                for j in range(len(counts)):
                    urn[j + 1] = urn[j] + (problem.shape[j] + counts[j])
            mass = urn if from_urn else sums
            a, b = _origin_chances(problem, mass, i, joint)
            if not from_urn or joint[b] > 1e-12 * urn[-1] ** 2:  # or else its prior mass is lost in the running sums
                origin[i] = cell_at(joint, a, b, rng.random())
                lo, hi = elapsed_run(problem, i, origin[i])
                elapsed[i] = cell_at(mass, lo, hi, rng.random())
            counts[origin[i]] += 1
            counts[elapsed[i]] += 1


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
            k = cell_at(shape_sums, lo, hi, rng.random())
        else:  # these cells' prior mass is lost in the running sum
            own_sums = np.empty(hi - lo + 1)
            cumulate(shape[lo:hi], own_sums)
            k = lo + cell_at(own_sums, 0, hi - lo, rng.random())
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

    A gamma variable of shape a < 1 is one of shape a + 1 times exp(-E / a), with E exponential. It is negligible if E
    exceeds 30a, as it nearly always does for a tiny shape. An exponential variable has no memory, so E - 30a is then
    a fresh one, and serves for the next cell. `wait` holds it, and so most cells need no random number.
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
    if relocate and len(problem.pair_count):
        impute_and_reseat(problem, sums, counts, rng)
    elif relocate:
        shape_sums = np.empty(len(weights) + 1)
        cumulate(problem.shape, shape_sums)
        impute_and_relocate(problem, sums, shape_sums, counts, rng)
    else:
        impute(problem, sums, counts, rng)
