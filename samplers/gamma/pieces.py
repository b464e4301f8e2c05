"""The likelihood of one gamma chain given the others, piece by piece, with the cause of each event summed out.

A piece of component j contributes

    Σ_{events e in it} log(ρ_e + λ) - λ E,    ρ_e = h_e(-j)(T_e) / x_ej,    E = ∫_piece Σ_{i at risk} x_ij dt,

where h(-j) is the other components' hazard. That is the logarithm of the likelihood in (4.1) of the monotone Aalen
thesis, up to a constant. It costs one pass over the piece's events, where the thesis expands the product into the
mixture (4.2). Here λ is `rate`, ρ is `Work.others`, E is a difference of `exposure`, and the result is the piece's
*fit*.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel, vector_kernel
from hazardry.samplers.gamma.tables import Chains, Tables, look_up


class Work(NamedTuple):
    """Scratch space. `exposure` and `seen` are at each component's knots; `new` holds a proposed run."""

    exposure: np.ndarray
    seen: np.ndarray
    fit: np.ndarray
    """Each piece's log likelihood."""
    new: np.ndarray
    hazard: np.ndarray
    """Each component's part of each event's hazard."""
    others: np.ndarray
    """ρ for each event that the component being updated can have caused. Empty if components share no events."""
    trial: np.ndarray
    """Each event's hazard under a proposed trade."""
    weight: np.ndarray
    """The weights of the events in `others`."""


class StepFunction(NamedTuple):
    """A step function: its knots, the exposure and the events up to each, and each piece's log level and fit."""

    knot: np.ndarray
    exposure: np.ndarray
    seen: np.ndarray
    level: np.ndarray
    fit: np.ndarray


@kernel
def current_and_proposed(chains: Chains, work: Work, replica: int, j: int) -> tuple[StepFunction, StepFunction]:
    """A component's pieces, after `locate`, and room for a proposed run of them."""
    current = StepFunction(chains.knot[replica, j], work.exposure[j], work.seen[j], chains.level[replica, j], work.fit)
    return current, StepFunction(work.new[0], work.new[1], work.new[2], work.new[3], work.new[4])


@kernel
def workspace(tables: Tables, chains: Chains) -> Work:
    """Scratch space for one chain."""
    _, n_components, size = chains.knot.shape
    n_events = tables.load.shape[1]
    return Work(
        np.zeros((n_components, size)),
        np.zeros((n_components, size)),
        np.zeros(size),
        np.zeros((5, size + 1)),
        np.zeros((n_components, n_events)),
        np.zeros(n_events),
        np.zeros(n_events),
        np.zeros(len(tables.weight)),
    )


@vector_kernel
def sum_of_logs(values: np.ndarray, weight: np.ndarray, low: int, high: int, shift: float) -> float:
    """Σ weight × log(value + shift) over a range. Unweighted terms are multiplied up, to spare logarithms."""
    total, product = 0.0, 1.0
    for start in range(low, high, 48):
        stop, block = min(start + 48, high), 1.0
        for e in range(np.uint64(start), np.uint64(stop)):
            block *= values[e] + shift
        if len(weight) or not 1e-120 < block < 1e120:
            for e in range(start, stop):
                total += math.log(values[e] + shift) * (weight[e] if len(weight) else 1.0)
        elif 1e-180 < product < 1e180:
            product *= block
        else:
            total, product = total + math.log(product), block
    return total + math.log(product)


@inline
def fit_of(work: Work, pieces: StepFunction, k: int, level: float) -> float:
    """The log likelihood of piece k at a log level."""
    rate, low, high = math.exp(level), pieces.seen[k], pieces.seen[k + 1]
    expected = rate * (pieces.exposure[k + 1] - pieces.exposure[k])
    if len(work.others) == 0 or high == low:
        return (high - low) * level - expected
    return sum_of_logs(work.others, work.weight, int(low), int(high), rate) - expected


@kernel
def locate(tables: Tables, chains: Chains, work: Work, replica: int, j: int) -> None:
    """Look up the exposure and the events at a component's knots."""
    for k in range(1, chains.n_knots[replica, j] + 2):
        work.exposure[j, k], work.seen[j, k] = look_up(tables, j, chains.knot[replica, j, k])


@kernel
def spread(tables: Tables, chains: Chains, work: Work, replica: int, j: int) -> None:
    """Fill in a component's part of each event's hazard, after `locate`."""
    member, load, hazard = tables.member[tables.members[j] :], tables.load[j], work.hazard[j]
    for k in range(chains.n_knots[replica, j] + 1):
        low, high = int(work.seen[j, k]), int(work.seen[j, k + 1])
        if high > low:
            rate = math.exp(chains.level[replica, j, k])
            for i in range(low, high):
                hazard[member[i]] = load[member[i]] * rate
