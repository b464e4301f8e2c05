"""State probabilities from posterior paths of the transitions' hazards: the product integral p(t) = p(0) Π (I + dA).

Each transition has a path of `core.paths`. Between their entries the hazards are constant, and p moves by the
exponential of their generator. At a jump v, the transition is made with the chance 1 - exp(-v). A subject moves at
most once at a time, so when transitions out of one state jump together their chances add up; if they come to more than
1, they are scaled to 1. Without covariates that is the rule of the Aalen-Johansen estimator.

`survival` is the chance of being in a transient state, and `alive` the distribution over those states. Holding the two
apart lets a path go on after its survival has reached 0, which conditioning on a later time needs.
"""

from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.core.paths import Paths

_LARGEST = 1e100
_MOST_IN_ONE_SERIES = 16.0


class Network(NamedTuple):
    """The transitions of a Markov process, whose first `n_transient` states can be left."""

    source: np.ndarray
    target: np.ndarray
    n_transient: int


class Flow(NamedTuple):
    """What `flow` gives."""

    probabilities: np.ndarray
    """Shape (draws, states, times)."""
    areas: np.ndarray
    """Shape (draws, states): the integrals of the probabilities from 0 to the last time."""
    alive: np.ndarray
    """Shape (draws, states): the distribution at the last time of those who are not absorbed."""
    absorption: Paths
    """-log survival, with an entry at each of the times and at each entry of a transition, if that was asked for."""


def end_to_end(each: list[Paths]) -> Paths:
    """Several sets of paths as one."""
    each = each or [Paths(np.zeros(1, dtype=np.int64), *np.zeros((3, 0)))]
    lengths = np.concatenate([np.diff(paths.bounds) for paths in each])
    parts = (np.concatenate([paths[field][: paths.bounds[-1]] for paths in each]) for field in (1, 2, 3))
    return Paths(np.append(0, np.cumsum(lengths)), *parts)


@kernel
def flow(chain: Network, hazards: Paths, start: np.ndarray, times: np.ndarray, with_absorption: bool) -> Flow:
    """Follow each draw from its `start`, which is a distribution over the transient states, through sorted times.

    Transition q of draw d has the path q × draws + d.
    """
    (n_draws, n_states), n_moves, n_transient = start.shape, len(chain.source), chain.n_transient
    room = (len(hazards.time) + n_draws * len(times)) * with_absorption
    absorption = Paths(np.zeros(n_draws + 1, dtype=np.int64), np.empty(room), np.empty(room), np.empty(room))
    result = Flow(np.zeros((n_draws, n_states, len(times))), np.zeros(start.shape), np.zeros(start.shape), absorption)
    entry, rise, work = np.empty(n_moves, dtype=np.int64), np.empty(n_moves), np.empty((3, n_states))
    absorbed, moved, mean = np.empty(n_states), np.empty(n_states), np.empty(n_states)
    n = 0
    for d in range(n_draws):
        survival, now, k, alive = 1.0, 0.0, 0, result.alive[d]
        for s in range(n_states):
            alive[s], absorbed[s] = start[d, s], 0.0
        for q in range(n_moves):
            entry[q] = hazards.bounds[q * n_draws + d]
        while k < len(times):
            time = times[k]
            for q in range(n_moves):
                if entry[q] < hazards.bounds[q * n_draws + d + 1]:
                    time = min(time, hazards.time[entry[q]])

            for q in range(n_moves):
                j, first = entry[q], hazards.bounds[q * n_draws + d]
                rise[q] = 0.0
                if time > now and j < hazards.bounds[q * n_draws + d + 1]:
                    width = hazards.time[j] - (hazards.time[j - 1] if j > first else 0.0)
                    rise[q] = min(hazards.drift[j] * ((time - now) / width), _LARGEST)
            drift(chain, alive, rise, moved, mean, work)
            for s in range(n_states):
                result.areas[d, s] += (absorbed[s] + survival * mean[s]) * (time - now)
            kept, lost = _settle(n_transient, moved, survival, alive, absorbed)
            survival *= kept
            if with_absorption:
                absorption.time[n] = time
                absorption.drift[n] = rise.sum() if n_transient == 1 else min(_minus_log(kept, lost), 750.0)

            for q in range(n_moves):
                rise[q] = 0.0
                while entry[q] < hazards.bounds[q * n_draws + d + 1] and hazards.time[entry[q]] == time:
                    rise[q] += hazards.jump[entry[q]]
                    entry[q] += 1
            _jump(chain, alive, rise, moved, work[0])
            kept, lost = _settle(n_transient, moved, survival, alive, absorbed)
            survival *= kept
            if with_absorption:
                absorption.jump[n] = _minus_log(kept, lost)
                n += 1

            now = time
            while k < len(times) and times[k] == now:
                for s in range(n_states):
                    result.probabilities[d, s, k] = min(absorbed[s] + survival * alive[s], 1.0)
                k += 1
        absorption.bounds[d + 1] = n
    ends = Paths(absorption.bounds, absorption.time[:n], absorption.drift[:n], absorption.jump[:n])
    return Flow(result.probabilities, result.areas, result.alive, ends)


@inline
def _settle(
    n_transient: int, moved: np.ndarray, survival: float, alive: np.ndarray, absorbed: np.ndarray
) -> tuple[float, float]:
    """Book where the living have moved to, and return the shares of them that were kept and lost."""
    kept, lost = 0.0, 0.0
    for s in range(n_transient):
        kept += moved[s]
    for s in range(n_transient, len(moved)):
        lost += moved[s]
        absorbed[s] += survival * moved[s]
    if n_transient > 1 and kept > 0:
        for s in range(n_transient):
            alive[s] = moved[s] / kept
    return (1 - lost if lost < 0.5 else kept), lost


@inline
def _minus_log(kept: float, lost: float) -> float:
    return -np.log1p(-lost) if lost < 0.5 else -np.log(kept)


@inline
def _jump(chain: Network, p: np.ndarray, jumps: np.ndarray, moved: np.ndarray, leaving: np.ndarray) -> None:
    """Fill `moved` with p after some jumps, which are overwritten by their chances."""
    for s in range(len(p)):
        leaving[s] = 0.0
    for q in range(len(jumps)):
        if jumps[q] > 0:
            jumps[q] = -np.expm1(-jumps[q])
            leaving[chain.source[q]] += jumps[q]
    for s in range(len(p)):
        moved[s] = p[s] * max(1 - leaving[s], 0.0)
    for q in range(len(jumps)):
        if jumps[q] > 0:
            moved[chain.target[q]] += p[chain.source[q]] * jumps[q] / max(leaving[chain.source[q]], 1.0)


@kernel
def drift(
    chain: Network, p: np.ndarray, rise: np.ndarray, moved: np.ndarray, mean: np.ndarray, work: np.ndarray
) -> None:
    """Fill `moved` with p after the hazards have risen evenly by `rise`, and `mean` with its mean on the way."""
    leaving, fastest = work[0], 0.0
    for s in range(len(p)):
        leaving[s], moved[s], mean[s] = 0.0, p[s], p[s]
    for q in range(len(rise)):
        leaving[chain.source[q]] += rise[q]
        fastest = max(fastest, leaving[chain.source[q]])
    if fastest == 0:
        return
    if chain.n_transient == 1:
        gone = -np.expm1(-fastest)
        moved[0], mean[0] = p[0] * (1 - gone if gone < 0.5 else np.exp(-fastest)), p[0] * gone / fastest
        for q in range(len(rise)):
            moved[chain.target[q]] += p[0] * gone * rise[q] / fastest
            mean[chain.target[q]] += (p[0] - mean[0]) * rise[q] / fastest
    elif fastest <= _MOST_IN_ONE_SERIES:
        _uniformised(chain, p, rise, fastest, fastest, moved, mean, work)
    else:
        _by_squaring(chain, p, rise, fastest, moved, mean, work)


@inline
def _uniformised(
    chain: Network,
    p: np.ndarray,
    rise: np.ndarray,
    fastest: float,
    expected: float,
    moved: np.ndarray,
    mean: np.ndarray,
    work: np.ndarray,
) -> None:
    """Jensen's series, in which no term is negative: a Poisson number of steps of the chain I + A / `fastest`.

    `expected` is the mean of that number, and `work[0]` holds the total rise out of each state.
    """
    chance, more = np.exp(-expected), -np.expm1(-expected)
    for s in range(len(p)):
        work[1, s], moved[s], mean[s] = p[s], chance * p[s], more / expected * p[s]
    steps = 0
    while steps < expected or chance > 1e-17 * expected:
        steps += 1
        chance *= expected / steps
        more = max(more - chance, 0.0)
        for s in range(len(p)):
            work[2, s] = work[1, s] * (1 - work[0, s] / fastest)
        for q in range(len(rise)):
            work[2, chain.target[q]] += work[1, chain.source[q]] * (rise[q] / fastest)
        for s in range(len(p)):
            work[1, s] = work[2, s]
            moved[s] += chance * work[1, s]
            mean[s] += more / expected * work[1, s]


@kernel
def _by_squaring(
    chain: Network,
    p: np.ndarray,
    rise: np.ndarray,
    fastest: float,
    moved: np.ndarray,
    mean: np.ndarray,
    work: np.ndarray,
) -> None:
    """For a rise too large for one series: the matrices of a small part of it, doubled until they cover it."""
    n, halvings = len(p), int(np.ceil(np.log2(fastest)))
    matrix, average, unit = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)
    for s in range(n):
        unit[s] = 1.0
        _uniformised(chain, unit, rise, fastest, fastest / 2.0**halvings, matrix[s], average[s], work)
        unit[s] = 0.0
    for _ in range(halvings):
        square, doubled = np.zeros((n, n)), np.zeros((n, n))
        for s in range(n):
            _times(matrix[s], matrix, square[s])
            _times(matrix[s], average, doubled[s])
            total = square[s].sum()  # 1 but for rounding error, which each squaring would double
            for t in range(n):
                square[s, t] /= total
                doubled[s, t] = (average[s, t] + doubled[s, t]) / 2
        matrix, average = square, doubled
    _times(p, matrix, moved)
    _times(p, average, mean)


@inline
def _times(row: np.ndarray, matrix: np.ndarray, product: np.ndarray) -> None:
    for t in range(len(row)):
        product[t] = 0.0
        for s in range(len(row)):
            product[t] += row[s] * matrix[s, t]
