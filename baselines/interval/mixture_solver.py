"""The masses that maximise Σ_i frequency_i log p_i, where each p_i is a weighted sum of runs of masses.

A *run* is a set of successive masses, such as those inside a censoring interval. Two likelihoods of the
interval-censoring thesis have this form:

    L_X(s) = Π_i Σ_j α_ij s_j,             Turnbull's: `mass` is s, and a row is one run with `coef` 1;    (2.9)
    L_T(f) = Π_i Σ_k Σ_j α_ijk ŝ_j f_k,    `mass` is f, and a row has a run for each j, with `coef` ŝ_j.   (2.17)

The α are 1 inside a run and 0 outside. The problem is concave. With score_j the derivative by mass j and N the total
frequency, its Kuhn-Tucker conditions are score_j ≤ N, with equality where there is mass. Self-consistency, which is
(2.10) and (2.18), gives only the equalities, and so does not prove a maximum.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import kernel

TOLERANCE = 1e-9
"""The largest breach of a condition, as a share of N. The log likelihood is within N times this of its maximum."""
MAX_ITERATIONS = 5_000
MOST_NEWTON_MASSES = 400


class Mixture(NamedTuple):
    """Entry e adds coef[e] · (mass[lo[e]] + ... + mass[hi[e] - 1]) to p[row[e]]. Entries are sorted by row."""

    row: np.ndarray
    lo: np.ndarray
    hi: np.ndarray
    coef: np.ndarray
    frequency: np.ndarray


@kernel
def run_sums(mass: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """The mass of each run."""
    sums, runs = np.zeros(len(mass) + 1), np.empty(len(lo))
    for j in range(len(mass)):
        sums[j + 1] = sums[j] + mass[j]
    for e in range(len(lo)):
        runs[e] = sums[hi[e]] - sums[lo[e]]
    return runs


@kernel
def chances(rows: Mixture, mass: np.ndarray) -> np.ndarray:
    """Each p_i."""
    runs, p = run_sums(mass, rows.lo, rows.hi), np.zeros(len(rows.frequency))
    for e in range(len(runs)):
        p[rows.row[e]] += rows.coef[e] * runs[e]
    return p


@kernel
def scores(rows: Mixture, p: np.ndarray, size: int) -> np.ndarray:
    """Each score_j / N."""
    score, total = np.zeros(size + 1), rows.frequency.sum()
    for e in range(len(rows.row)):
        term = rows.coef[e] * rows.frequency[rows.row[e]] / (total * p[rows.row[e]])
        score[rows.lo[e]] += term
        score[rows.hi[e]] -= term
    for j in range(size):
        score[j + 1] += score[j]
    return score[:size]


@kernel
def breach(rows: Mixture, mass: np.ndarray) -> float:
    """The largest breach of the Kuhn-Tucker conditions."""
    score, worst = scores(rows, chances(rows, mass), len(mass)), 0.0
    for j in range(len(mass)):
        worst = max(worst, score[j] - 1.0, min(1.0 - score[j], 1e4 * mass[j]))
    return worst


@kernel
def self_consistency_step(rows: Mixture, mass: np.ndarray) -> None:
    """One EM step, mass_j ← mass_j score_j / N, as in (2.10) and (2.18)."""
    score = scores(rows, chances(rows, mass), len(mass))
    for j in range(len(mass)):
        mass[j] *= max(score[j], 0.0)


@kernel
def _move_towards(rows: Mixture, mass: np.ndarray, p: np.ndarray, target: np.ndarray) -> None:
    """Move `mass` towards `target` by a backtracking line search.

    The step is halved until the log likelihood gains a tenth of what its slope predicts (Armijo's rule).
    """
    total, direction = target.sum(), np.empty(len(mass))
    for j in range(len(mass)):
        direction[j] = target[j] / total - mass[j]
    change, length, drift = chances(rows, direction), 1.0, direction.sum() * rows.frequency.sum()
    for _ in range(30):
        gain = slope = -length * drift  # rounding in the total would otherwise outweigh the last gains
        for i in range(len(p)):
            share = length * change[i] / p[i]
            slope += rows.frequency[i] * share
            gain += rows.frequency[i] * math.log1p(share) if share > -0.999 else -np.inf
        if gain >= 0.1 * slope and slope >= 0.0:
            for j in range(len(mass)):
                mass[j] += length * direction[j]
            return
        length /= 2


@kernel
def _minorant_step(rows: Mixture, mass: np.ndarray) -> None:
    """The iterative convex minorant (Groeneboom and Wellner 1992): a diagonal Newton step in the distribution
    function, made monotone by pooling adjacent violators."""
    size, p = len(mass), chances(rows, mass)
    slope, curvature = np.zeros(size + 1), np.full(size + 1, 1e-9)
    for e in range(len(rows.row)):
        ratio, count = rows.coef[e] / p[rows.row[e]], rows.frequency[rows.row[e]]
        slope[rows.hi[e]] += count * ratio
        slope[rows.lo[e]] -= count * ratio
        curvature[rows.hi[e]] += count * ratio**2
        curvature[rows.lo[e]] += count * ratio**2
    level, weight, first = np.empty(size), np.empty(size), np.empty(size, dtype=np.int64)
    n, cumulative = 0, 0.0
    for k in range(1, size):
        cumulative += mass[k - 1]
        level[n], weight[n], first[n] = cumulative + slope[k] / curvature[k], curvature[k], k
        while n and level[n - 1] >= level[n]:
            weight[n - 1] += weight[n]
            level[n - 1] += (level[n] - level[n - 1]) * weight[n] / weight[n - 1]
            n -= 1
        n += 1
    target, below = np.zeros(size), 0.0
    for block in range(n):
        height = min(max(level[block], 0.0), 1.0)
        target[first[block] - 1], below = height - below, height
    target[size - 1] = 1.0 - below
    _move_towards(rows, mass, p, target)


@kernel
def _information(rows: Mixture, p: np.ndarray, place: np.ndarray, n: int) -> np.ndarray:
    """The information, over N, of the `n` chosen masses; place[j] counts those before j."""
    matrix, start, total = np.zeros((n + 1, n + 1)), 0, rows.frequency.sum()
    for e in range(len(rows.row)):
        if rows.row[e] != rows.row[start]:
            start = e
        a, b = place[rows.lo[e]], place[rows.hi[e]]
        factor = rows.coef[e] * rows.frequency[rows.row[e]] / (total * p[rows.row[e]] ** 2)
        for other in range(start, e + 1 if a < b else start):
            c, d = place[rows.lo[other]], place[rows.hi[other]]
            term = factor * rows.coef[other] * (0.5 if other == e else 1.0)
            matrix[a, c] += term
            matrix[a, d] -= term
            matrix[b, c] -= term
            matrix[b, d] += term
    for j in range(n):
        running = 0.0
        for k in range(n):
            running += matrix[j, k]
            matrix[j, k] = running + (matrix[j - 1, k] if j else 0.0)
    for j in range(n):
        for k in range(j + 1):
            matrix[j, k] = matrix[k, j] = matrix[j, k] + matrix[k, j]
    return matrix


@kernel
def solve_chosen(matrix: np.ndarray, vector: np.ndarray, free: np.ndarray, n: int) -> np.ndarray:
    """Solve for the first `n` of the `free` rows and columns, by Cholesky's method with a slight ridge."""
    root, x = np.zeros((n, n)), np.empty(n)
    for j in range(n):
        for k in range(j + 1):
            value = matrix[free[j], free[k]]
            for m in range(k):
                value -= root[j, m] * root[k, m]
            ridge = 1e-10 * matrix[free[j], free[j]]
            root[j, k] = value / root[k, k] if k < j else math.sqrt(max(value, 0.0) + ridge)
        value = vector[free[j]]
        for m in range(j):
            value -= root[j, m] * x[m]
        x[j] = value / root[j, j]
    for j in range(n - 1, -1, -1):
        x[j] /= root[j, j]
        for m in range(j):
            x[m] -= root[j, m] * x[j]
    return x


@kernel
def _newton_step(rows: Mixture, mass: np.ndarray, most: int) -> None:
    """A full Newton step on the support, if that has at most `most` masses. Any that reach 0 stay there."""
    place, support = np.zeros(len(mass) + 1, dtype=np.int64), np.empty(len(mass), dtype=np.int64)
    for j in range(len(mass)):
        support[place[j]] = j
        place[j + 1] = place[j] + (mass[j] > 0.0)
    size = n = place[-1]
    if size > most:
        return
    p, target, free, slope = chances(rows, mass), mass.copy(), np.arange(size), np.empty(size)
    matrix, score = _information(rows, p, place, size), scores(rows, p, len(mass))
    for k in range(size):
        slope[k] = score[support[k]] - 1.0
    while n:
        step, length, blocking = solve_chosen(matrix, slope, free, n), 1.0, -1
        for k in range(n):
            if target[support[free[k]]] + length * step[k] < 0.0:
                length, blocking = -target[support[free[k]]] / step[k], k
        for k in range(n):
            target[support[free[k]]] = max(target[support[free[k]]] + length * step[k], 0.0)
            slope[free[k]] *= 1.0 - length
        if blocking < 0:
            break
        target[support[free[blocking]]] = 0.0
        n -= 1
        free[blocking] = free[n]
    _move_towards(rows, mass, p, target)


@kernel
def maximise(rows: Mixture, mass: np.ndarray, max_iterations: int) -> float:
    """Improve `mass`, at which every p_i must be positive, until the conditions hold. Returns their breach.

    EM and convex-minorant steps alternate (Wellner and Zhan 1997), and Newton steps join in once they are cheap.
    """
    for iteration in range(max_iterations):
        if breach(rows, mass) <= TOLERANCE:
            break
        self_consistency_step(rows, mass)
        _minorant_step(rows, mass)
        _newton_step(rows, mass, min(20 + 4 * iteration, MOST_NEWTON_MASSES))
    return breach(rows, mass)


@kernel
def maximise_jointly(first: Mixture, second: Mixture, w: np.ndarray, f: np.ndarray, n_em: int) -> float:
    """Improve both sets of masses when an entry is a run of `w` times a run of `f`. Returns the larger breach.

    This is the joint likelihood (2.1), Π_i Σ_j Σ_k α_ijk w_j f_k. `first` has its runs of w and `second` its runs
    of f, entry for entry; `first` then goes on with the rows that have no origin. There can be several local
    maxima, so `n_em` steps of EM choose one, and then w and f are improved in turn with the other held.
    """
    n, worst = len(second.row), np.inf
    for iteration in range(n_em + MAX_ITERATIONS):
        for e, value in enumerate(run_sums(f, second.lo, second.hi)):
            first.coef[e] = value
        if iteration < n_em:
            self_consistency_step(first, w)
        else:
            worst = breach(first, w)
            maximise(first, w, 1)
        for e, value in enumerate(run_sums(w, first.lo[:n], first.hi[:n])):
            second.coef[e] = value
        if iteration < n_em:
            self_consistency_step(second, f)
        else:
            worst = max(worst, breach(second, f))
            maximise(second, f, 1)
        if worst <= TOLERANCE:
            break
    return worst
