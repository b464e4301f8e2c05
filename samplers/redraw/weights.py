"""The weights of a partition's cells in each draw of a fit that does not store them.

    given imputed counts n     w ~ Dirichlet(α + n)                  §6.2.1 of the interval-censoring thesis
    for right-censored rows    w_j / Σ_{l ≥ j} w_l ~ Beta(α_j, b_j)   independently; the mean of S is its (4.8)

Here α is `shape`: a cell's prior mass, or its number of exact events. b_j is `beyond`: the prior mass after cell j,
plus the number who are seen to survive it.

Changing the order of the draws in this file changes what saved fits predict.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.samplers.numeric.stream import exponential, first_state, gamma, log_gamma, new_stream

LOST = -25.0
"""The logarithm of a share of the survival that is too small to matter, and is left out."""


class Weights(NamedTuple):
    """The logarithms of the cells' weights in some draws, each draw up to a constant."""

    own: np.ndarray
    """Shape (draws, cells)."""
    onward: np.ndarray
    """Of all the weight from each cell on, with one more column for none."""


class Imputed(NamedTuple):
    """Draw d imputed `counts[i]` rows into `cells[i]`, for i from `bounds[d]` to `bounds[d + 1] - 1`."""

    bounds: np.ndarray
    cells: np.ndarray
    counts: np.ndarray


@inline
def log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@inline
def _log_weight(stream: np.ndarray, shape: float, beside_large: bool) -> float:
    """A log-gamma variable. One that is lost beside a large one is drawn only roughly, which is much faster."""
    if shape >= 1.0:
        return math.log(gamma(stream, shape))
    shrink = -exponential(stream) / shape
    return shrink if beside_large and shrink < 1.6 * LOST else shrink + math.log(gamma(stream, shape + 1.0))


@kernel
def conjugate_weights(shape: np.ndarray, beyond: np.ndarray, seed: int, draws: np.ndarray, part: int) -> np.ndarray:
    """Log weights, of shape (draws, cells), whose hazards are independent Beta(shape, beyond) variables."""
    log_weights = np.empty((len(draws), len(shape)))
    for d, draw in enumerate(draws):
        stream, log_survival = new_stream(seed, draw, part), 0.0
        for j in range(len(shape) - 1):
            here = _log_weight(stream, shape[j], beyond[j] >= 1.0)
            if beyond[j] >= 1.0 and here < 1.6 * LOST:
                log_weights[d, j] = log_survival + here
                continue
            later = log_gamma(stream, beyond[j])
            both = log_add(here, later)
            log_weights[d, j] = log_survival + (here - both)
            log_survival += later - both
        log_weights[d, -1] = log_survival
    return log_weights


@kernel
def later_sums(log_weights: np.ndarray, log_after: float, sums: np.ndarray) -> float:
    """Set sums[k] to the logarithm of all the weight after k, and return that of the whole."""
    for k in range(len(log_weights) - 1, -1, -1):
        sums[k] = log_after
        if log_weights[k] - log_after > LOST:
            log_after = log_add(log_after, log_weights[k])
    return log_after


@kernel
def with_sums(log_weights: np.ndarray) -> Weights:
    """The `Weights` of logarithms of shape (draws, cells)."""
    onward = np.empty((len(log_weights), log_weights.shape[1] + 1))
    for d in range(len(onward)):
        onward[d, 0] = later_sums(log_weights[d], -np.inf, onward[d, 1:])
    return Weights(log_weights, onward)


@kernel
def weights_by_blocks(
    shape: np.ndarray, imputed: Imputed, size: int, needed: np.ndarray, seed: int, draws: np.ndarray
) -> Weights:
    """Dirichlet(`shape` + counts) weights for a batch's `imputed`, set only in the `needed` blocks of `size` cells.

    The blocks' totals are Dirichlet, and so, independently, are the shares within each block. Since each has its
    own stream, a curve at a few times costs a few blocks, and does not depend on which others were drawn.
    """
    n_cells, n_blocks = len(shape), -(-len(shape) // size)
    own, onward = np.empty((len(draws), n_cells)), np.empty((len(draws), n_cells + 1))
    block_shape, totals, after = np.zeros(n_blocks), np.empty(n_blocks), np.empty(n_blocks)
    is_needed = np.zeros(n_blocks, dtype=np.bool_)
    for block in needed:
        is_needed[block] = True
    for j in range(n_cells):
        block_shape[j // size] += shape[j]
    for d, draw in enumerate(draws):
        stream = new_stream(seed, draw, 0)
        for block in range(n_blocks):
            totals[block] = block_shape[block]
        for block in needed:
            for j in range(block * size, min((block + 1) * size, n_cells)):
                own[d, j] = shape[j]
        for i in range(imputed.bounds[d], imputed.bounds[d + 1]):
            totals[imputed.cells[i] // size] += imputed.counts[i]
            if is_needed[imputed.cells[i] // size]:
                own[d, imputed.cells[i]] += imputed.counts[i]
        for block in range(n_blocks):
            totals[block] = log_gamma(stream, totals[block])
        onward[d, 0] = later_sums(totals, -np.inf, after)
        for block in range(n_blocks):
            if not is_needed[block]:
                continue
            start, stop = block * size, min((block + 1) * size, n_cells)
            stream[0] = first_state(seed, draw, 1 + block)
            _shares(stream, own[d, start:stop], totals[block])
            later_sums(own[d, start:stop], after[block], onward[d, start + 1 : stop + 1])
            onward[d, start] = after[block - 1] if block else onward[d, 0]
            for j in range(start + 1, stop + 1):  # rounding must not let a curve rise
                onward[d, j] = min(onward[d, j], onward[d, start])
    return Weights(own, onward)


@kernel
def _shares(stream: np.ndarray, values: np.ndarray, log_total: float) -> None:
    """Replace shapes by the logarithms of a Dirichlet draw, scaled to a total."""
    has_large, top, total = values.max() >= 1.0, -np.inf, 0.0
    for k in range(len(values)):
        values[k] = _log_weight(stream, values[k], has_large)
        top = max(top, values[k])
    for value in values:
        if value - top > 1.6 * LOST:
            total += math.exp(value - top)
    for k in range(len(values)):
        values[k] = (values[k] - top - math.log(total)) + log_total


@kernel
def weights_in_one_pass(shape: np.ndarray, imputed: Imputed, seed: int, draws: np.ndarray, part: int) -> Weights:
    """The same distribution, cell after cell, as fits saved in format 1 draw it."""
    log_weights = np.empty((len(draws), len(shape)))
    for d, draw in enumerate(draws):
        stream, shapes = new_stream(seed, draw, part), shape.copy()
        for i in range(imputed.bounds[d], imputed.bounds[d + 1]):
            shapes[imputed.cells[i]] += imputed.counts[i]
        for j in range(len(shape)):
            log_weights[d, j] = _log_weight(stream, shapes[j], j < len(shape) - 1)
    return with_sums(log_weights)
