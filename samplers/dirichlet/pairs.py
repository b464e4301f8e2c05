"""The likelihood of doubly censored rows and its gradient, given the weights of both distributions.

    log L = Σ_i log Σ_j Σ_k α_ijk w_j f_k,

which is (2.1) in the interval-censoring thesis. Here `weights` holds w and then f, each up to its total, and α_ijk is 1
if a ≤ j < b and c ≤ j + k < d, for row i's (a, b, c, d) in `Problem.pairs`. The inner sum is a row's `chance`.
"""

import math

import numpy as np

from hazardry.core.jit import kernel, vector_kernel
from hazardry.samplers.dirichlet.rows import Problem


@kernel
def pair_scores(problem: Problem, weights: np.ndarray, scores: np.ndarray, value: bool) -> float:
    """Set `scores` to the pairs' gradient, and return their log likelihood if `value`.

    With later[k] the weight of the elapsed points from k on, a pair has the probability
    Σ_j g_j (later[c - j] - later[d - j]). Where pairs are many beside the lattice, a table of these sums is cheaper.
    """
    if problem.split * len(weights) < 20 * len(problem.pair_count):
        return pair_scores_by_table(problem, weights, scores, value)
    return pair_scores_by_row(problem, weights, scores, value)


@vector_kernel
def pair_scores_by_table(problem: Problem, weights: np.ndarray, scores: np.ndarray, value: bool) -> float:
    """Through table[j, e] = Σ_{i < j} g_i later[e - i], of which each pair's probability takes four entries.

    The gradient goes back through the same steps: `pull` is the one in `table`, and `slope` the one in `later`.
    """
    n_origins, n_ends = problem.split, len(weights) + 1
    later, slope = np.zeros(n_origins + n_ends), np.zeros(n_origins + n_ends)  # both from k = -n_origins on
    for k in range(len(weights) - 1, -1, -1):
        later[k] = later[k + 1] + (weights[k] if k >= n_origins else 0.0)
    table, pull = np.zeros((n_origins + 1, n_ends)), np.zeros((n_origins + 1, n_ends))
    for j in range(n_origins):
        shifted = later[n_origins - j :]
        for e in range(n_ends):
            table[j + 1, e] = table[j, e] + weights[j] * shifted[e]
    total = 0.0
    for i in range(len(problem.pair_count)):
        a, b, c, d = problem.pairs[i, 0], problem.pairs[i, 1], problem.pairs[i, 2], problem.pairs[i, 3]
        chance = (table[b, c] - table[a, c]) - (table[b, d] - table[a, d])
        score = problem.pair_count[i] / chance
        pull[b, c], pull[a, c] = pull[b, c] + score, pull[a, c] - score
        pull[b, d], pull[a, d] = pull[b, d] - score, pull[a, d] + score
        if value:
            total += problem.pair_count[i] * math.log(chance)
    for j in range(n_origins - 1, -1, -1):
        shifted, shifted_slope, own = later[n_origins - j :], slope[n_origins - j :], 0.0
        for e in range(n_ends):
            pull[j, e] += pull[j + 1, e]
            shifted_slope[e] += weights[j] * pull[j + 1, e]
            own += pull[j + 1, e] * shifted[e]
        scores[j] = own
    running = slope[:n_origins].sum()
    for k in range(n_origins, len(weights)):
        running += slope[k]
        scores[k] = running
    return total


@vector_kernel
def pair_scores_by_row(problem: Problem, weights: np.ndarray, scores: np.ndarray, value: bool) -> float:
    """Pair by pair. `later` is held reversed and padded, so that each sum runs forward.

    `slope` is the gradient in `later`. A pair has not `ended` if it is right-censored, so that later[d - j] is 0.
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
