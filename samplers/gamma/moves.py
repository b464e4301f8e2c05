"""Metropolis moves for the knots and levels of one gamma chain. They leave prior × likelihood^β invariant.

Every move proposes a new run of pieces in place of an old one, so one piece of code evaluates and commits them all.
The prior of the log levels is that of their increments z: log Gamma(a0, b0) for the first and log Gamma(a, a) for
the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, spliced
from hazardry.samplers.gamma.pieces import Pieces, Work, current_and_proposed, fit_of, log_step
from hazardry.samplers.gamma.tables import Chains, Priors, Tables, look_up
from hazardry.samplers.numeric.stream import exponential, log_gamma, uniform

_SCALE, _REDRAW, _SHIFT, _BIRTH = 0.34, 0.42, 0.56, 0.78
"""Cumulative shares of the moves; the rest are deaths, as many as births."""


class _Law(NamedTuple):
    """One component's prior as it now stands, and the power β of the likelihood."""

    a0: float
    b0: float
    a: float
    constant: float
    """The log of the constant of the Gamma(a, a) density."""
    decay: float
    knot_mean: float
    beta: float


class _Run(NamedTuple):
    """A proposal: the pieces `first` to `stop` - 1 give way to `change` more of them."""

    first: int
    stop: int
    change: int
    log_ratio: float
    """The part of the Metropolis ratio that belongs to the move."""


_NO_RUN = _Run(0, 0, 0, -np.inf)


@spliced
def update_component(
    stream: np.ndarray, tables: Tables, priors: Priors, chains: Chains, work: Work, replica: int, j: int, beta: float
) -> int:
    """A sweep of moves on a located component. Returns how many births were refused for lack of room."""
    old, new = current_and_proposed(chains, work, replica, j)
    m, a, n_refused = chains.n_knots[replica, j], chains.smoothness[replica, j], 0
    constant, knot_mean = a * math.log(a) - math.lgamma(a), chains.knot_mean[replica, j]
    law = _Law(priors.first_shape[j], priors.first_rate[j], a, constant, priors.decay[j], knot_mean, beta)
    for k in range(m + 1):
        old.fit[k] = fit_of(work, old, k, old.level[k])
    for _ in range(priors.n_moves[j]):
        move = uniform(stream) * (1.0 if knot_mean > 0 else _REDRAW)
        is_birth = _SHIFT <= move < _BIRTH
        if move >= _REDRAW and m == 0 and not is_birth:
            continue
        piece = int(uniform(stream) * (m + 1 if move < _REDRAW else m))
        if move < _SCALE:
            run = _scale(stream, law, old, new, m, piece)
        elif move < _REDRAW:
            run = _redraw(stream, law, old, new, m, piece)
        elif move < _SHIFT:
            run = _shift(stream, law, old, new, piece, tables, j)
        elif is_birth:
            n_refused += m + 2 == len(old.knot)
            run = _birth(stream, law, old, new, m, tables, j)
        else:
            run = _death(stream, law, old, new, m, piece)
        if run.log_ratio > -np.inf and _is_accepted(stream, law, work, old, new, m, run):
            _commit(old, new, m, run)
            m += run.change
    chains.n_knots[replica, j] = m
    return n_refused


@inline
def _scale(stream: np.ndarray, law: _Law, old: Pieces, new: Pieces, m: int, first: int) -> _Run:
    """Scale one level, a run of them, the tail, the head, or all, by a step of random size."""
    style = uniform(stream)
    stop = first + 1 if style < 0.35 or 0.8 < style < 0.9 else m + 1
    if 0.35 <= style < 0.65:
        stop = first + 1 + int(uniform(stream) * (m + 1 - first))
    first = 0 if style > 0.8 else first
    n_ends = (first > 0) + (stop <= m)
    least = 2 / math.sqrt(min(law.a, law.a0) + law.beta * (old.seen[stop] - old.seen[first]) + law.a * n_ends)
    most = max(3 / min(law.a if n_ends else law.a0, 1.0), least)
    delta = (2 * uniform(stream) - 1) * least * math.exp(math.log(most / least) * uniform(stream) ** 2)
    _copy(old, new, first, stop, 0, delta)
    return _Run(first, stop, 0, 0.0)


@inline
def _redraw(stream: np.ndarray, law: _Law, old: Pieces, new: Pieces, m: int, first: int) -> _Run:
    """Draw the increment into a piece afresh from its prior, which therefore cancels, and scale all that follows."""
    uniform(stream)  # every move draws a style, though this one has only one
    shape, rate, before = _increment_into(law, old, first)
    z = log_gamma(stream, shape) - math.log(rate)
    _copy(old, new, first, m + 1, 0, before + z - old.level[first])
    return _Run(first, m + 1, 0, log_step(old.level[first] - before, shape, rate) - log_step(z, shape, rate))


@inline
def _shift(stream: np.ndarray, law: _Law, old: Pieces, new: Pieces, first: int, tables: Tables, j: int) -> _Run:
    """Move the knot at the end of a piece, between its neighbours."""
    low, knot, high, reach = old.knot[first], old.knot[first + 1], old.knot[first + 2], uniform(stream) ** 3
    place = knot + (2 * uniform(stream) - 1) * (high - low) * reach
    if not low < place < high:
        return _NO_RUN
    _copy(old, new, first, first + 2, 0, 0.0)
    new.knot[1], (new.exposure[1], new.seen[1]) = place, look_up(tables, j, place)
    return _Run(first, first + 2, 0, -law.decay * (place - knot))


@inline
def _birth(stream: np.ndarray, law: _Law, old: Pieces, new: Pieces, m: int, tables: Tables, j: int) -> _Run:
    """Put a knot where the prior would, and a step z at it.

    Either the piece's old level becomes a weighted mean of its two parts (which includes changing only the left
    or the right part), or all that follows is scaled. Both maps have a Jacobian of 1.
    """
    u, first = uniform(stream), 0
    place = -math.log1p(u * math.expm1(-law.decay)) / law.decay if law.decay > 1e-12 else u
    while first < m and old.knot[first + 1] < place:
        first += 1
    if m + 2 == len(old.knot) or not old.knot[first] < place < old.knot[first + 1]:
        return _NO_RUN
    style = uniform(stream)
    stop = m + 1 if style > 0.75 else first + 1
    _copy(old, new, first, stop, 1, 0.0)
    new.knot[1], (new.exposure[1], new.seen[1]) = place, look_up(tables, j, place)
    shape = _step_shape(stream, law, new, 0)
    z = log_gamma(stream, shape) - math.log(shape)
    if style > 0.75:
        for i in range(1, stop - first + 1):
            new.level[i] += z
    else:
        new.level[0] -= _mean_level(new, 0, style, z)
        new.level[1] = new.level[0] + z
    return _Run(first, stop, 1, _birth_ratio(law, m, shape, z))


@inline
def _death(stream: np.ndarray, law: _Law, old: Pieces, new: Pieces, m: int, first: int) -> _Run:
    """Undo a birth of the knot at the end of a piece."""
    style = uniform(stream)
    stop = m + 1 if style > 0.75 else first + 2
    _copy(old, new, first, stop, -1, 0.0)
    shape, z = _step_shape(stream, law, old, first), old.level[first + 1] - old.level[first]
    if style > 0.75:
        for i in range(1, stop - first - 1):
            new.level[i] -= z
    else:
        new.level[0] += _mean_level(old, first, style, z)
    return _Run(first, stop, -1, -_birth_ratio(law, m - 1, shape, z))


@inline
def _step_shape(stream: np.ndarray, law: _Law, pieces: Pieces, k: int) -> float:
    """The shape of the gamma proposal for the step after piece k: the prior's, or narrower where events are many."""
    informed = law.beta * min(pieces.seen[k + 1] - pieces.seen[k], pieces.seen[k + 2] - pieces.seen[k + 1]) / 4
    return law.a + informed if informed > law.a and uniform(stream) < 0.5 else law.a


@inline
def _birth_ratio(law: _Law, m: int, shape: float, z: float) -> float:
    """The log of prior over proposal, for a knot beside m others and for its step z."""
    ratio = math.log(law.knot_mean / (m + 1))
    if shape != law.a:
        ratio += law.constant - shape * math.log(shape) + math.lgamma(shape) + log_step(z, law.a - shape, law.a - shape)
    return ratio


@inline
def _mean_level(pieces: Pieces, k: int, style: float, z: float) -> float:
    """log(share + (1 - share) e^z), where piece k has none, all, or its exposure's share beside piece k + 1."""
    start, knot, end = pieces.exposure[k], pieces.exposure[k + 1], pieces.exposure[k + 2]
    if style < 0.2:
        return z
    if style < 0.4 or end <= start or knot >= end:
        return 0.0
    share = (knot - start) / (end - start)
    if share <= 0.0:
        return z
    return z + math.log(1 - share + share * math.exp(-z)) if z > 0 else math.log(share + (1 - share) * math.exp(z))


@inline
def _increment_into(law: _Law, old: Pieces, k: int) -> tuple[float, float, float]:
    """The shape and the rate of the increment into piece k, and the log level that it starts from."""
    return (law.a, law.a, old.level[k - 1]) if k > 0 else (law.a0, law.b0, 0.0)


@inline
def _copy(old: Pieces, new: Pieces, first: int, stop: int, change: int, delta: float) -> None:
    """Start a proposed run as a copy of the old, with its first piece doubled or merged, and its levels moved."""
    for i in range(stop - first + change + 1):
        k = first + i - (change if i > 0 else 0)
        new.knot[i], new.exposure[i], new.seen[i] = old.knot[k], old.exposure[k], old.seen[k]
        new.level[i] = old.level[k] + delta


@inline
def _is_accepted(stream: np.ndarray, law: _Law, work: Work, old: Pieces, new: Pieces, m: int, run: _Run) -> bool:
    """The Metropolis test, with the prior of the steps into and out of the run. It sets the new pieces' fits."""
    first, stop, change, ratio = run
    n = stop - first + change
    if new.level[0] != old.level[first]:
        shape, rate, before = _increment_into(law, old, first)
        ratio += log_step(new.level[0] - before, shape, rate) - log_step(old.level[first] - before, shape, rate)
    if stop <= m and new.level[n - 1] != old.level[stop - 1]:
        after, a = old.level[stop], law.a
        ratio += log_step(after - new.level[n - 1], a, a) - log_step(after - old.level[stop - 1], a, a)
    if not ratio > -200 - law.beta * old.seen[m + 1] * 10:  # no gain in fit could make up for it
        return False
    gain = 0.0
    for i in range(n):
        new.fit[i] = fit_of(work, new, i, new.level[i])
        gain += new.fit[i]
    for k in range(first, stop):
        gain -= old.fit[k]
    ratio += law.beta * gain if law.beta > 0 else 0.0
    return ratio >= 0 or (ratio > -40 and ratio > -exponential(stream))


@inline
def _commit(old: Pieces, new: Pieces, m: int, run: _Run) -> None:
    first, stop, change, _ = run
    for i in range(m + 2 - stop if change != 0 else 0):  # make room, or close the gap
        k = m + 1 - i if change > 0 else stop + i
        _put(old, k, old, k + change)
    for i in range(stop - first + change):
        _put(new, i, old, first + i)


@inline
def _put(source: Pieces, k: int, target: Pieces, i: int) -> None:
    target.knot[i], target.exposure[i], target.seen[i] = source.knot[k], source.exposure[k], source.seen[k]
    target.level[i], target.fit[i] = source.level[k], source.fit[k]
