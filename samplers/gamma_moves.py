"""Metropolis moves for one gamma chain, on the likelihood with the cause of each event summed out.

Given the other components, a piece with level λ, exposure E and events e contributes Σ log(ρ_e + λ) - λE, where
ρ_e is the others' hazard over this component's covariate. That costs one pass over the piece's events, in
place of a sum over all the ways of sharing them out.

Every move replaces a run of pieces by a new run, so one piece of code evaluates and commits them all. They leave
prior × likelihood^β invariant. The prior of the log levels is that of their increments z: log Gamma(a0, b0) for
the first and log Gamma(a, a) for the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.gamma_chain import JUMP_RATE_SHAPE, SMOOTHNESS_SD
from hazardry.core.jit import inline, kernel, vector_kernel
from hazardry.samplers.gamma_tables import Chains, Priors, Tables, look_up
from hazardry.samplers.stream import exponential, gamma, log_gamma, normal, uniform

_SCALE, _REDRAW, _SHIFT, _BIRTH = 0.34, 0.42, 0.56, 0.78
"""Cumulative shares of the moves; the rest are deaths, as many as births."""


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
    trial: np.ndarray
    weight: np.ndarray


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
def _piece(others: np.ndarray, weight: np.ndarray, low: float, high: float, level: float, exposure: float) -> float:
    rate = math.exp(level)
    if len(others) == 0 or high == low:
        return (high - low) * level - rate * exposure
    return sum_of_logs(others, weight, int(low), int(high), rate) - rate * exposure


@inline
def log_step(z: float, shape: float, rate: float) -> float:
    """The log density of the logarithm of a gamma variable, without its constant."""
    return shape * z - rate * math.exp(z)


@inline
def _mean_level(share: float, z: float) -> float:
    """log(share + (1 - share) e^z), without overflow."""
    if share == 0.0 or share == 1.0:
        return (1 - share) * z
    return z + math.log(1 - share + share * math.exp(-z)) if z > 0 else math.log(share + (1 - share) * math.exp(z))


@kernel
def locate(tables: Tables, chains: Chains, work: Work, replica: int, j: int) -> None:
    """Look up the exposure and the events at a component's knots."""
    for k in range(1, chains.n_knots[replica, j] + 2):
        work.exposure[j, k], work.seen[j, k] = look_up(
            tables.time,
            tables.exposure,
            tables.seen,
            tables.bounds[j],
            tables.bounds[j + 1],
            chains.knot[replica, j, k],
        )


@kernel
def spread(tables: Tables, chains: Chains, work: Work, replica: int, j: int) -> None:
    """Fill in a located component's part of each event's hazard."""
    member, load, hazard = tables.member[tables.members[j] :], tables.load[j], work.hazard[j]
    for k in range(chains.n_knots[replica, j] + 1):
        low, high = int(work.seen[j, k]), int(work.seen[j, k + 1])
        if high > low:
            rate = math.exp(chains.level[replica, j, k])
            for i in range(low, high):
                hazard[member[i]] = load[member[i]] * rate


@kernel
def update_component(
    stream: np.ndarray, tables: Tables, priors: Priors, chains: Chains, work: Work, replica: int, j: int, beta: float
) -> int:
    """A sweep of moves on a located component. Returns how many births were refused for lack of room.

    A birth puts a knot where the prior would and a step z at it. Either the piece's old level becomes a weighted
    mean of its two parts (which includes changing only the left or the right part), or all that follows is scaled.
    Both maps have a Jacobian of 1, and a death undoes them.
    """
    knot, level, m = chains.knot[replica, j], chains.level[replica, j], chains.n_knots[replica, j]
    exposure, seen, fit, others, weight = work.exposure[j], work.seen[j], work.fit, work.others, work.weight
    new_knot = work.new[0]
    new_exposure = work.new[1]
    new_seen = work.new[2]
    new_level = work.new[3]
    new_fit = work.new[4]
    times = tables.time
    exposures = tables.exposure
    counts = tables.seen
    low = tables.bounds[j]
    high = tables.bounds[j + 1]
    a0, b0, a, decay = (priors.first_shape[j], priors.first_rate[j], chains.smoothness[replica, j], priors.decay[j])
    knot_mean, log_a = chains.knot_mean[replica, j], math.log(a)
    constant, widest, early = a * log_a - math.lgamma(a), 3 / min(a, math.sqrt(a), 1.0), math.expm1(-decay)
    n_refused = 0
    for k in range(m + 1):
        fit[k] = _piece(others, weight, seen[k], seen[k + 1], level[k], exposure[k + 1] - exposure[k])

    for _ in range(priors.n_moves[j]):
        move = uniform(stream) * (1.0 if knot_mean > 0 else _REDRAW)
        if move >= _REDRAW and m == 0 and not _SHIFT <= move < _BIRTH:
            continue
        # The pieces first to stop - 1 give way to n new ones, whose levels start as copies of the old.
        place, extra, delta = 0.0, 0.0, 0.0
        first = int(uniform(stream) * (m + 1 if move < _REDRAW else m))
        if _SHIFT <= move < _BIRTH:
            place = -math.log1p(uniform(stream) * early) / decay if decay > 1e-12 else uniform(stream)
            first = 0
            while first < m and knot[first + 1] < place:
                first += 1
            if m + 2 == len(knot) or not knot[first] < place < knot[first + 1]:
                n_refused += m + 2 == len(knot)
                continue
        style = uniform(stream)
        if move < _SCALE:  # one level, a run, the tail, the head, or all
            stop = first + 1 if style < 0.35 or 0.8 < style < 0.9 else m + 1
            if 0.35 <= style < 0.65:
                stop = first + 1 + int(uniform(stream) * (m + 1 - first))
            first = 0 if style > 0.8 else first
        elif _REDRAW <= move < _SHIFT:
            stop = first + 2
            place = knot[first + 1] + (2 * uniform(stream) - 1) * (knot[stop] - knot[first]) * style**3
            if not knot[first] < place < knot[stop]:
                continue
            extra = -decay * (place - knot[first + 1])
        else:
            stop = m + 1 if move < _REDRAW or style > 0.75 else first + 1 + (move >= _BIRTH)
        change = 0 if move < _SHIFT else 1 if move < _BIRTH else -1
        n = stop - first + change
        for i in range(n + 1):
            old = first + i - (change if i > 0 else 0)
            new_knot[i], new_exposure[i], new_seen[i], new_level[i] = (knot[old], exposure[old], seen[old], level[old])
        if place > 0:
            new_knot[1] = place
            new_exposure[1], new_seen[1] = look_up(times, exposures, counts, low, high, place)

        if move < _SCALE:
            least = 2 / math.sqrt(min(a, a0) + beta * (seen[stop] - seen[first]) + a * ((first > 0) + (stop <= m)))
            most = max(widest if first > 0 or stop <= m else 3 / min(a0, 1.0), least)
            delta = (2 * uniform(stream) - 1) * least * math.exp(math.log(most / least) * uniform(stream) ** 2)
        elif move < _REDRAW:  # a fresh increment from its prior, which therefore cancels
            shape, rate, before = (a, a, level[first - 1]) if first > 0 else (a0, b0, 0.0)
            z = log_gamma(stream, shape) - math.log(rate)
            delta = before + z - level[first]
            extra = log_step(level[first] - before, shape, rate) - log_step(z, shape, rate)
        elif change != 0:
            at, by = (new_exposure, new_seen) if change > 0 else (exposure[first:], seen[first:])
            share = 0.0 if style < 0.2 else 1.0 if style < 0.4 or at[2] <= at[0] else (at[1] - at[0]) / (at[2] - at[0])
            share = min(max(share, 0.0), 1.0)
            informed = beta * min(by[1] - by[0], by[2] - by[1]) / 4  # the step is narrower where the data are many
            shape = a + informed if informed > a and uniform(stream) < 0.5 else a
            z = log_gamma(stream, shape) - math.log(shape) if change > 0 else level[first + 1] - level[first]
            extra = math.log(knot_mean / (m + (change > 0)))
            if shape != a:
                extra += constant - shape * math.log(shape) + math.lgamma(shape) + log_step(z, a - shape, a - shape)
            extra *= change
            if style > 0.75:
                for i in range(1, n):
                    new_level[i] += change * z
            else:
                new_level[0] -= change * _mean_level(share, z)
                if change > 0:
                    new_level[1] = new_level[0] + z
        if delta != 0.0:
            for i in range(n):
                new_level[i] += delta

        ratio = extra  # with the prior of the steps into and out of the run
        if new_level[0] != level[first]:
            shape, rate, before = (a, a, level[first - 1]) if first > 0 else (a0, b0, 0.0)
            ratio += log_step(new_level[0] - before, shape, rate) - log_step(level[first] - before, shape, rate)
        if stop <= m and new_level[n - 1] != level[stop - 1]:
            ratio += log_step(level[stop] - new_level[n - 1], a, a) - log_step(level[stop] - level[stop - 1], a, a)
        if not ratio > -200 - beta * seen[m + 1] * 10:  # no gain in fit could make up for it
            continue
        gain = 0.0
        for i in range(n):
            new_fit[i] = _piece(
                others, weight, new_seen[i], new_seen[i + 1], new_level[i], new_exposure[i + 1] - new_exposure[i]
            )
            gain += new_fit[i]
        for k in range(first, stop):
            gain -= fit[k]
        ratio += beta * gain if beta > 0 else 0.0
        if ratio >= 0 or (ratio > -40 and ratio > -exponential(stream)):
            for i in range(m + 2 - stop if change != 0 else 0):  # make room, or close the gap
                k = m + 1 - i if change > 0 else stop + i
                knot[k + change], exposure[k + change], seen[k + change] = knot[k], exposure[k], seen[k]
                level[k + change], fit[k + change] = level[k], fit[k]
            for i in range(n):
                knot[first + i], exposure[first + i], seen[first + i] = (new_knot[i], new_exposure[i], new_seen[i])
                level[first + i], fit[first + i] = new_level[i], new_fit[i]
            m += change
    chains.n_knots[replica, j] = m
    return n_refused


@kernel
def update_hyperparameters(
    stream: np.ndarray, priors: Priors, chains: Chains, work: Work, replica: int, j: int, beta: float
) -> None:
    """Update the knot rate from its gamma conditional, and the smoothness given the steps and then with them.

    It follows `update_component`, whose work it uses. The last move rescales the steps along with the
    smoothness, without which a large smoothness and small steps would hold each other in place.
    """
    m, level, a = chains.n_knots[replica, j], chains.level[replica, j], chains.smoothness[replica, j]
    if priors.knot_mean[j] > 0:
        chains.knot_mean[replica, j] = gamma(stream, JUMP_RATE_SHAPE + m) / (JUMP_RATE_SHAPE / priors.knot_mean[j] + 1)
    new_level, new_fit, exposure, seen = work.new[3], work.new[4], work.exposure[j], work.seen[j]
    for attempt in range(5):
        together, move = attempt >= 3, normal(stream) * (1.0 if attempt >= 3 else 2.4 / math.sqrt(1 + m / 2))
        proposed = a * math.exp(move)
        factor = math.exp(-move / 2) if together else 1.0
        pivot = int(uniform(stream) * (m + 1))
        offset = math.log(a / priors.smoothness[j])
        ratio = (offset**2 - (offset + move) ** 2) / (2 * SMOOTHNESS_SD**2) + m * math.log(factor)
        ratio += m * (proposed * math.log(proposed) - math.lgamma(proposed) - a * math.log(a) + math.lgamma(a))
        for k in range(m + 1):
            new_level[k] = level[pivot] + factor * (level[k] - level[pivot])
            if k > 0:
                ratio += log_step(new_level[k] - new_level[k - 1], proposed, proposed) - log_step(
                    level[k] - level[k - 1], a, a
                )
            if together:
                new_fit[k] = _piece(
                    work.others, work.weight, seen[k], seen[k + 1], new_level[k], exposure[k + 1] - exposure[k]
                )
                ratio += beta * (new_fit[k] - work.fit[k]) if beta > 0 else 0.0
        a0, b0 = priors.first_shape[j], priors.first_rate[j]
        if ratio + log_step(new_level[0], a0, b0) - log_step(level[0], a0, b0) > -exponential(stream):
            a = proposed
            for k in range(m + 1 if together else 0):
                level[k], work.fit[k] = new_level[k], new_fit[k]
    chains.smoothness[replica, j] = a
