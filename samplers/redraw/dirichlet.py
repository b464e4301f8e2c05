"""From the weights of a partition to whole paths of a Dirichlet process, drawn from a fit's own streams.

Given its weight w, a cell B holds w times a Dirichlet process with the prior's measure on B (Result 6.2.1 of the
interval-censoring thesis). With a = c G(B), that process is (Sethuraman 1994)

    Σ_k V_k Π_{l < k} (1 - V_l) δ(X_k),    V_k ~ Beta(1, a),    X_k ~ G restricted to B.

Here a is `shape`, which the thesis writes α(B), and log(1 - V_k) is `kept`. Times are held as the guess's cumulative
hazard, and an atom of weight p, with the weight q after it, is the jump log(1 + p / q) in -log S. The thesis
interpolates between the cells' ends instead.

Changing the order of the draws in this file changes what saved fits predict.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.core.paths import Paths
from hazardry.samplers.numeric.stream import exponential, log_gamma, new_stream, subseed, uniform
from hazardry.samplers.redraw.weights import LOST, Weights, later_sums, log_add

LOG_TOLERANCE = math.log(1e-7)
"""Sticks are broken until what is left is this share of the survival. It then goes to one last atom."""
DEEPEST = 575.0
"""Paths end where the prior mass that is left is exp(-DEEPEST)."""
MOST_STICKS_SHAPE = 128.0
N_SLICES = 2048
"""A piece with more prior mass than `MOST_STICKS_SHAPE` gets one atom in each of this many equal slices."""
Atoms = tuple[list[float], list[float]]
"""Places, as cumulative hazards of the guess, and jumps in -log S."""


class Cells(NamedTuple):
    """A partition on the scale of the guess's cumulative hazard."""

    start: np.ndarray
    stop: np.ndarray
    is_point: np.ndarray
    concentration: float


@kernel
def _dirichlet(stream: np.ndarray, values: np.ndarray, log_total: float) -> None:
    """Replace shapes by the logarithms of a Dirichlet draw, scaled to a total."""
    total = -np.inf
    for k in range(len(values)):
        values[k] = log_gamma(stream, values[k])
        total = log_add(total, values[k])
    for k in range(len(values)):
        values[k] = (values[k] - total) + log_total


@kernel
def _atoms(
    stream: np.ndarray, shape: float, log_weight: float, log_after: float, sizes: np.ndarray, places: np.ndarray
) -> int:
    """Split a piece's weight by stick breaking (Sethuraman 1994), and return the number of atoms.

    Sets their log `sizes`, and their `places` as increasing shares of the piece's prior mass.
    """
    if shape > MOST_STICKS_SHAPE:
        for k in range(N_SLICES):
            sizes[k], places[k] = shape / N_SLICES, (k + uniform(stream)) / N_SLICES
        _dirichlet(stream, sizes[:N_SLICES], log_weight)
        return N_SLICES
    # The second bound acts only at the very end of a path, where nothing comes after.
    n, rest, enough = 0, log_weight, max(log_after, log_weight + LOST * (1 + 1 / shape)) + LOG_TOLERANCE
    while True:
        kept = -exponential(stream) / shape
        last = rest + kept < enough or n == len(sizes) - 1
        slot = int(uniform(stream) * (n + 1)) if n else 0  # the sticks are shuffled as they come
        sizes[n] = sizes[slot]
        sizes[slot] = rest if last else rest + math.log(-math.expm1(kept))
        n, rest = n + 1, rest + kept
        if last:
            break
    total = 0.0
    for k in range(n):
        total += exponential(stream)
        places[k] = total
    total += exponential(stream)
    for k in range(n):
        places[k] /= total
    return n


@inline
def _jump(log_weight: float, log_after: float) -> float:
    return log_add(0.0, log_weight - log_after)


@kernel
def _split(
    cells: Cells, j: int, log_weight: float, log_after: float, reach: float, seed: int, work: np.ndarray, atoms: Atoms
) -> None:
    """Append the atoms of cell j to `atoms`, in order, at least up to the cumulative hazard `reach`.

    Given its weight, a cell holds a Dirichlet process of its own. It is cut into pieces over which the guess's
    cumulative hazard rises by at most 1, so that the far tail is as right as the rest.
    """
    (hazards, jumps), deepest = atoms, DEEPEST + math.log(cells.concentration)
    width = min(cells.stop[j], deepest) - cells.start[j]
    if cells.is_point[j] or not width > 0.0:
        hazards.append(min(cells.start[j], deepest))
        jumps.append(_jump(log_weight, log_after))
        return
    n_pieces, stream = math.ceil(width), new_stream(seed, j, 0)
    sizes, places, pieces, after_piece = work[0], work[1], work[2], work[3]
    width /= n_pieces
    share = -math.expm1(-width)
    shape = cells.concentration * math.exp(-cells.start[j]) * share
    pieces[0], after_piece[0] = log_weight, log_after
    if n_pieces > 1:
        for p in range(n_pieces):
            pieces[p] = shape * math.exp(-p * width)
        _dirichlet(stream, pieces[:n_pieces], log_weight)
        later_sums(pieces[:n_pieces], log_after, after_piece)
    for p in range(n_pieces):
        start, after = cells.start[j] + p * width, after_piece[p]
        if p and start > reach:
            break
        if pieces[p] - after > LOST:
            n = _atoms(stream, shape * math.exp(-p * width), pieces[p], after, sizes, places)
            for k in range(n - 1, -1, -1):
                jump = _jump(sizes[k], after)
                after, sizes[k] = after + jump if jump < -LOST else sizes[k], jump
            for k in range(n):
                hazards.append(start - math.log1p(-places[k] * share))
                jumps.append(sizes[k])


@kernel
def refine(
    cells: Cells, weights: Weights, last: int, reach: float, seed: int, draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The atoms of each draw up to the cell `last` and, within that, up to the cumulative hazard `reach`.

    Returns the bounds of the paths and, for each atom, its cell, its cumulative hazard and its jump in -log S.
    """
    bounds, cell_of, hazards, jumps = np.zeros(len(draws) + 1, dtype=np.int64), [0], [0.0], [0.0]
    work = np.empty((4, 4 * N_SLICES))
    for d, draw in enumerate(draws):
        for j in range(last + 1):
            own, after = weights.own[d, j], weights.onward[d, j + 1]
            if own - after > LOST:
                _split(cells, j, own, after, reach, subseed(seed, draw), work, (hazards, jumps))
                while len(cell_of) < len(jumps):
                    cell_of.append(j)
        bounds[d + 1] = len(jumps) - 1
    return bounds, np.array(cell_of)[1:], np.array(hazards)[1:], np.array(jumps)[1:]


@kernel
def survival(
    cells: Cells, weights: Weights, cell_of: np.ndarray, hazard_of: np.ndarray, seed: int, draws: np.ndarray
) -> np.ndarray:
    """The paths of `refine` at some sorted times, given as cells and cumulative hazards. Only those cells are split."""
    values, hazards, jumps = np.empty((len(draws), len(cell_of))), [0.0], [0.0]
    work = np.empty((4, 4 * N_SLICES))
    for d, draw in enumerate(draws):
        total, level, passed = weights.onward[d, 0], 0.0, 0
        for k, j in enumerate(cell_of):
            own, after = weights.own[d, j], weights.onward[d, j + 1]
            if k == 0 or j != cell_of[k - 1]:
                hazards.clear()
                jumps.clear()
                level, passed = weights.onward[d, j] - total, 0
                if own - after > LOST and not cells.is_point[j]:
                    _split(cells, j, own, after, hazard_of[-1], subseed(seed, draw), work, (hazards, jumps))
            while passed < len(jumps) and hazards[passed] <= hazard_of[k] and hazard_of[k] > cells.start[j]:
                level, passed = level - jumps[passed], passed + 1
            values[d, k] = math.exp(max(level, after - total))
    return values


@kernel
def outlives(first: Paths, second: Paths, tau: float) -> np.ndarray:
    """For each pair of paths without drift, P(T1 > T2) + P(T1 = T2) / 2, where times past `tau` are equal."""
    chances = np.zeros(len(first.bounds) - 1)
    for p in range(len(chances)):
        i, j, alive_first, alive_second = first.bounds[p], second.bounds[p], 1.0, 1.0
        while True:
            time_first = first.time[i] if i < first.bounds[p + 1] else np.inf
            time = min(time_first, second.time[j] if j < second.bounds[p + 1] else np.inf)
            if time > tau:
                break
            before_first, before_second = alive_first, alive_second
            while i < first.bounds[p + 1] and first.time[i] <= time:
                alive_first, i = alive_first * math.exp(-first.jump[i]), i + 1
            while j < second.bounds[p + 1] and second.time[j] <= time:
                alive_second, j = alive_second * math.exp(-second.jump[j]), j + 1
            chances[p] += (before_second - alive_second) * (before_first + alive_first) / 2
        chances[p] += alive_first * alive_second / 2
    return chances
