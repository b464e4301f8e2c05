"""De Gruttola and Lagakos's EM algorithm for the joint likelihood, run from many starts side by side.

In the interval-censoring thesis, with α_ijk = 1 if row i allows origin j with elapsed time k:

    L(w, f) = Π_i p_i,    p_i = Σ_j Σ_k α_ijk w_j f_k                       (2.1)
    w_j ← Σ_ik α_ijk w_j f_k / (n p_i),    and f_k likewise                 (2.2), (2.3)

L is concave in w and in f, but not in both: a small sample often has dozens of local maxima.

The rows are held as in `mixture_solver.maximise_jointly`: an entry is a run of w, in `first`, times a run of f, in
`second`. Rows without an origin come last, and are only in `first`. Arrays of masses have a column for each start.
"""

import numpy as np

from hazardry.baselines.interval.mixture_solver import Mixture
from hazardry.core.jit import inline, kernel

MOST_STARTS = 256
LEAST_STARTS = 16
MOST_WORK = 5_000_000
"""A limit on starts × entries, which leaves large problems fewer starts."""
ROUNDS = (40, 60, 100, 200)
"""EM steps, after each of which the worse half of the starts is dropped. Close maxima take hundreds to rank."""
N_FINALISTS = 2
LEAST_MASS = 1e-12
"""Masses are kept above this, so that a run's mass, which is a difference of running sums, stays positive."""


def best_starts(first: Mixture, second: Mixture, n_w: int, n_f: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The pairs (w, f) that climb highest, of many random ones. The seed is fixed, so equal rows give equal results."""
    rng, n_starts = np.random.default_rng(0), int(np.clip(MOST_WORK // len(first.row), LEAST_STARTS, MOST_STARTS))
    w = rng.dirichlet(np.full(n_w, 0.5), n_starts).T.clip(LEAST_MASS).copy()
    f = rng.dirichlet(np.full(n_f, 0.5), n_starts).T.clip(LEAST_MASS).copy()
    for n_steps in ROUNDS:
        log_likelihood = first.frequency @ np.log(_climb(first, second, w, f, n_steps))
        kept = np.argsort(-log_likelihood, kind="stable")[: max(len(log_likelihood) // 2, N_FINALISTS)]
        w, f = w.take(kept, axis=1), f.take(kept, axis=1)
    return [(w[:, s], f[:, s]) for s in range(N_FINALISTS)]


@inline
def _accumulate(mass: np.ndarray, sums: np.ndarray) -> None:
    for j in range(len(mass)):
        for s in range(mass.shape[1]):
            sums[j + 1, s] = sums[j, s] + mass[j, s]


@inline
def _add_to_run(changes: np.ndarray, lo: int, hi: int, term: np.ndarray) -> None:
    for s in range(len(term)):
        changes[lo, s] += term[s]
    for s in range(len(term)):
        changes[hi, s] -= term[s]


@inline
def _multiply_by_scores(mass: np.ndarray, changes: np.ndarray, n: float) -> None:
    """The EM step, where the derivative of log L by mass j is the sum of `changes` up to j."""
    for j in range(len(mass)):
        for s in range(mass.shape[1]):
            mass[j, s] = max(mass[j, s] * changes[j, s] / n, LEAST_MASS)
        for s in range(mass.shape[1]):
            changes[j + 1, s] += changes[j, s]


@kernel
def _climb(first: Mixture, second: Mixture, w: np.ndarray, f: np.ndarray, n_steps: int) -> np.ndarray:
    """Take EM steps in place. Returns each p_i before the last of them, of shape (rows, starts).

    An entry holds w[a:b] and f[c:d]. It adds frequency_i / p_i, its `pull`, times the mass of either run to the
    derivatives by the masses of the other.
    """
    n_starts, n_pairs = w.shape[1], len(second.row)
    w_sums, f_sums = np.zeros((len(w) + 1, n_starts)), np.zeros((len(f) + 1, n_starts))
    p, pull, term = np.empty((len(first.frequency), n_starts)), np.empty(n_starts), np.empty(n_starts)
    for _ in range(n_steps):
        _accumulate(w, w_sums)
        _accumulate(f, f_sums)
        p.fill(0.0)
        for e in range(len(first.row)):
            i, a, b = first.row[e], first.lo[e], first.hi[e]
            c, d = (second.lo[e], second.hi[e]) if e < n_pairs else (0, len(f))
            for s in range(n_starts):
                p[i, s] += (w_sums[b, s] - w_sums[a, s]) * (f_sums[d, s] - f_sums[c, s])
        w_changes, f_changes = np.zeros(w_sums.shape), np.zeros(f_sums.shape)
        for e in range(len(first.row)):
            i, a, b = first.row[e], first.lo[e], first.hi[e]
            c, d = (second.lo[e], second.hi[e]) if e < n_pairs else (0, len(f))
            if e == 0 or i != first.row[e - 1]:
                for s in range(n_starts):
                    pull[s] = first.frequency[i] / p[i, s]
            for s in range(n_starts):
                term[s] = pull[s] * (f_sums[d, s] - f_sums[c, s])
            _add_to_run(w_changes, a, b, term)
            if e < n_pairs:
                for s in range(n_starts):
                    term[s] = pull[s] * (w_sums[b, s] - w_sums[a, s])
                _add_to_run(f_changes, c, d, term)
        _multiply_by_scores(w, w_changes, first.frequency.sum())
        _multiply_by_scores(f, f_changes, second.frequency.sum())
    return p
