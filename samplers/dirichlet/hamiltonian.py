"""A Hamiltonian move on the cells that carry weight, with the imputations summed out.

Data augmentation moves weight between two neighbouring atoms by a random walk, a few rows at a time. A
trajectory moves it in a straight line. Its coordinates are θ = 2√g - 1 / (2√g), in which fully observed rows
give every weight a curvature of at most 1, so one step size suits cells of all sizes.

Most cells have almost no weight. Each is drawn into the move with the chance g / (g + `SMALL`), and the others
stay fixed. That chance enters the density of the move, which keeps it exact. So over the moving cells j,

    log p(θ) = log L(g) + Σ_j [shape_j log g_j - g_j + log(g_j / (g_j + SMALL)) - ½ log(θ_j² + 4)],

where the last term is the Jacobian of log g, and L is the likelihood in `rows`, whose gradient in g is `score`. The
interval-censoring thesis has the same posterior, in its §6.2, but not this move.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import kernel, spliced, vector_kernel
from hazardry.samplers.dirichlet.pairs import pair_scores
from hazardry.samplers.dirichlet.rows import SPREAD, Problem, Runs, cumulate, run_scores

SMALL = 0.1


class _Moving(NamedTuple):
    """The cells that move, the runs in terms of them, and work space."""

    cells: np.ndarray
    shape: np.ndarray
    runs: Runs
    g: np.ndarray
    score: np.ndarray
    sums: np.ndarray
    all_weights: np.ndarray
    all_scores: np.ndarray


@kernel
def _choose(problem: Problem, weights: np.ndarray, rng: np.random.Generator) -> _Moving:
    cells, place = np.empty(len(weights), dtype=np.int64), np.zeros(len(weights) + 1, dtype=np.uint32)
    still, n = np.zeros(len(weights) + 1), 0
    for j, g in enumerate(weights):
        moves = g > 0.0 and rng.random() * (g + SMALL) < g
        cells[n] = j
        n += moves
        place[j + 1], still[j + 1] = n, still[j] + (0.0 if moves else g)
    n_runs = len(problem.runs)
    first, stop, fixed = (np.empty(n_runs, dtype=np.uint32), np.empty(n_runs, dtype=np.uint32), np.empty(n_runs))
    for i in range(n_runs):
        lo, hi = problem.runs[i, 0], problem.runs[i, 1]
        first[i], stop[i], fixed[i] = place[lo], place[hi], still[hi] - still[lo]
    runs = Runs(first, stop, problem.run_count, fixed, np.empty(n_runs), np.empty(SPREAD * (n + 1)))
    shape = np.empty(n)
    for k in range(n):
        shape[k] = problem.shape[cells[k]]
    g, score, sums = np.empty(n), np.empty(n), np.empty(n + 1)
    return _Moving(cells[:n], shape, runs, g, score, sums, weights.copy(), np.empty(len(weights)))


@vector_kernel
def _gradient(problem: Problem, moving: _Moving, theta: np.ndarray, gradient: np.ndarray, value: bool) -> float:
    """Set the weights `moving.g` and the gradient at `theta`, and return the log density there if `value`."""
    g, score = moving.g, moving.score
    for k in range(len(g)):
        g[k] = ((theta[k] + math.sqrt(theta[k] ** 2 + 4.0)) / 4.0) ** 2
    cumulate(g, moving.sums)
    total = run_scores(moving.runs, moving.sums, score, value)
    if len(problem.pair_count):
        for k, j in enumerate(moving.cells):
            moving.all_weights[j] = g[k]
        total += pair_scores(problem, moving.all_weights, moving.all_scores, value)
        for k, j in enumerate(moving.cells):
            score[k] += moving.all_scores[j]
    shape = moving.shape
    for k in range(len(g)):
        slope = 1.0 / math.sqrt(theta[k] ** 2 + 4.0)  # half of d log g / dθ
        in_logs = shape[k] + SMALL / (g[k] + SMALL) + g[k] * (score[k] - 1.0)
        gradient[k] = slope * (2.0 * in_logs - theta[k] * slope)
    if value:
        for k in range(len(g)):
            chosen_and_jacobian = g[k] / ((g[k] + SMALL) * math.sqrt(theta[k] ** 2 + 4.0))
            total += shape[k] * math.log(g[k]) - g[k] + math.log(chosen_and_jacobian)
    return total


@spliced
def trajectory(
    problem: Problem, weights: np.ndarray, step_size: float, n_steps: int, rng: np.random.Generator
) -> float:
    """Update `weights`, leaving the density of `Problem` invariant. Returns the chance of accepting."""
    moving = _choose(problem, weights, rng)
    n = len(moving.cells)
    theta, momentum, gradient = np.empty(n), np.empty(n), np.empty(n)
    energy = 0.0
    for k, j in enumerate(moving.cells):
        theta[k] = 2.0 * math.sqrt(weights[j]) - 0.5 / math.sqrt(weights[j])
        momentum[k] = rng.standard_normal()
        energy += momentum[k] ** 2 / 2
    log_density = 0.0
    for step in range(n_steps + 1):
        at_end = step == 0 or step == n_steps
        log_density = _gradient(problem, moving, theta, gradient, at_end)
        if step == 0:
            energy -= log_density
        kick, drift = step_size / 2 if at_end else step_size, step_size if step < n_steps else 0.0
        for k in range(n):
            momentum[k] += kick * gradient[k]
            theta[k] += drift * momentum[k]
    energy += log_density
    for k in range(n):
        energy -= momentum[k] ** 2 / 2
    chance = math.exp(min(energy, 0.0)) if math.isfinite(energy) else 0.0
    if rng.random() < chance:
        for k, j in enumerate(moving.cells):
            weights[j] = moving.g[k]
    return chance
