"""Metropolis moves for the knots and levels of one gamma chain. They leave prior × likelihood^β invariant.

With the other components held fixed, the target is

    prior(knots, levels) · exp(β Σ_k fit_k),

where `runs` has the prior and `pieces` the fits. At β = 1 its conditionals are (4.1), for a level, and (4.4), for a
knot, in the monotone Aalen thesis. Births and deaths are reversible jumps (Green 1995) anywhere in the window, where
the thesis adds or drops only the last knot. Every move proposes a `Run`, so one piece of code judges them all.
"""

import math

import numpy as np

from hazardry.core.jit import inline, spliced
from hazardry.samplers.gamma.increments import draw_increment, draw_step, log_increment
from hazardry.samplers.gamma.pieces import StepFunction, Work, current_and_proposed, fit_of
from hazardry.samplers.gamma.runs import (
    NO_RUN,
    Law,
    Run,
    birth_ratio,
    commit,
    copy_run,
    law_of,
    level_before,
    nearby_place,
    new_place,
    ratio_without_likelihood,
)
from hazardry.samplers.gamma.tables import Chains, Priors, Tables, look_up
from hazardry.samplers.numeric.stream import exponential, log_gamma, uniform

_REFIT, _SCALE, _REDRAW, _SHIFT, _BIRTH = 0.24, 0.34, 0.42, 0.56, 0.78
"""Cumulative shares of the moves; the rest are deaths, as many as births. With shared events, a refit is a scaling."""
_SYMMETRIC_PULL = 0.4
"""Roughly the precision of a symmetric step, as a share of its smoothness. It shapes only a proposal."""


@spliced
def update_component(
    stream: np.ndarray, tables: Tables, priors: Priors, chains: Chains, work: Work, replica: int, j: int, beta: float
) -> int:
    """A sweep of moves on a component, after `locate`. Returns how many births were refused for lack of room."""
    old, new = current_and_proposed(chains, work, replica, j)
    m = chains.n_knots[replica, j]
    law = law_of(priors, chains, replica, j, beta)
    n_refused = 0
    for k in range(m + 1):
        old.fit[k] = fit_of(work, old, k, old.level[k])
    for _ in range(priors.n_moves[j]):
        move = uniform(stream) * (1.0 if law.knot_mean > 0 else _REDRAW)
        is_birth = _SHIFT <= move < _BIRTH
        if move >= _REDRAW and m == 0 and not is_birth:
            continue
        piece = int(uniform(stream) * (m + 1 if move < _REDRAW else m))
        if move < _REFIT and len(work.others) == 0:
            run = _refit(stream, law, old, new, m, piece)
        elif move < _SCALE:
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
            commit(old, new, m, run)
            m += run.change
    chains.n_knots[replica, j] = m
    return n_refused


@inline
def _scale(stream: np.ndarray, law: Law, old: StepFunction, new: StepFunction, m: int, first: int) -> Run:
    """Scale one level, a run of them, the tail, the head, or all, by a step of random size."""
    style = uniform(stream)
    stop = first + 1 if style < 0.35 or 0.8 < style < 0.9 else m + 1
    if 0.35 <= style < 0.65:
        stop = first + 1 + int(uniform(stream) * (m + 1 - first))
    first = 0 if style > 0.8 else first
    n_ends = (first > 0) + (stop <= m)
    # The step's size lies between the spread that the run's events would leave and that of the prior alone.
    a0, _, a, _ = law.increments
    least = 2 / math.sqrt(min(a, a0) + law.beta * (old.seen[stop] - old.seen[first]) + a * n_ends)
    most = max(3 / min(a if n_ends else a0, 1.0), least)
    delta = (2 * uniform(stream) - 1) * least * math.exp(math.log(most / least) * uniform(stream) ** 2)
    copy_run(old, new, first, stop, 0, delta, first)
    return Run(first, stop, 0, 0.0)


@inline
def _redraw(stream: np.ndarray, law: Law, old: StepFunction, new: StepFunction, m: int, first: int) -> Run:
    """Draw the increment into a piece afresh from its prior, which therefore cancels, and scale all that follows."""
    uniform(stream)  # every move draws a style, though this one has only one
    before = level_before(old, first)
    z = draw_increment(stream, law.increments, first)
    copy_run(old, new, first, m + 1, 0, before + z - old.level[first], first)
    prior_now = log_increment(law.increments, first, old.level[first] - before)
    return Run(first, m + 1, 0, prior_now - log_increment(law.increments, first, z))


@inline
def _refit(stream: np.ndarray, law: Law, old: StepFunction, new: StepFunction, m: int, k: int) -> Run:
    """Draw one level afresh from a gamma distribution that is close to its conditional, if it shares no events.

    The likelihood is then a gamma density. Each neighbour counts as a few more events, at the neighbours' mean level.
    """
    a0, b0, a, symmetric = law.increments
    shape = law.beta * (old.seen[k + 1] - old.seen[k]) + (a0 if k == 0 else 0.0)
    rate = law.beta * (old.exposure[k + 1] - old.exposure[k]) + (b0 if k == 0 else 0.0)
    if m > 0:
        before, after = old.level[k - 1 if k > 0 else 1], old.level[k + 1 if k < m else m - 1]
        pull = ((k > 0) + (k < m)) * a * (_SYMMETRIC_PULL if symmetric else 1.0)
        shape, rate = shape + pull, rate + pull * math.exp(-(before + after) / 2)
    if not 0.0 < rate < np.inf:
        return NO_RUN
    change = log_gamma(stream, shape) - math.log(rate) - old.level[k]
    copy_run(old, new, k, k + 1, 0, change, k)
    return Run(k, k + 1, 0, rate * (math.exp(new.level[0]) - math.exp(old.level[k])) - shape * change)


@inline
def _shift(
    stream: np.ndarray, law: Law, old: StepFunction, new: StepFunction, first: int, tables: Tables, j: int
) -> Run:
    """Move the knot at the end of a piece between its neighbours."""
    low, knot, high = old.knot[first], old.knot[first + 1], old.knot[first + 2]
    place = nearby_place(stream, law, low, knot, high)
    if not low < place < high:
        return NO_RUN
    copy_run(old, new, first, first + 2, 0, 0.0, first)
    new.knot[1], (new.exposure[1], new.seen[1]) = place, look_up(tables, j, place)
    return Run(first, first + 2, 0, -law.decay * (place - knot))


@inline
def _birth(stream: np.ndarray, law: Law, old: StepFunction, new: StepFunction, m: int, tables: Tables, j: int) -> Run:
    """Put a knot where the prior would, and a step z at it.

    Either the piece's old level becomes a weighted mean of its two parts (which includes changing only the left
    or the right part), or all that follows is scaled. Both maps have a Jacobian of 1.
    """
    place, first = new_place(stream, law), 0
    while first < m and old.knot[first + 1] < place:
        first += 1
    if m + 2 == len(old.knot) or not old.knot[first] < place < old.knot[first + 1]:
        return NO_RUN
    style = uniform(stream)
    stop = m + 1 if style > 0.75 else first + 1
    copy_run(old, new, first, stop, 1, 0.0, first)
    new.knot[1], (new.exposure[1], new.seen[1]) = place, look_up(tables, j, place)
    shape = _step_shape(stream, law, new, 0)
    z = draw_step(stream, shape, law.increments.symmetric)
    if style > 0.75:
        for i in range(1, stop - first + 1):
            new.level[i] += z
    else:
        new.level[0] -= _mean_level(new, 0, style, z)
        new.level[1] = new.level[0] + z
    return Run(first, stop, 1, birth_ratio(law, m, shape, z))


@inline
def _death(stream: np.ndarray, law: Law, old: StepFunction, new: StepFunction, m: int, first: int) -> Run:
    """Undo a birth of the knot at the end of a piece."""
    style = uniform(stream)
    stop = m + 1 if style > 0.75 else first + 2
    copy_run(old, new, first, stop, -1, 0.0, first)
    shape, z = _step_shape(stream, law, old, first), old.level[first + 1] - old.level[first]
    if style > 0.75:
        for i in range(1, stop - first - 1):
            new.level[i] -= z
    else:
        new.level[0] += _mean_level(old, first, style, z)
    return Run(first, stop, -1, -birth_ratio(law, m - 1, shape, z))


@inline
def _step_shape(stream: np.ndarray, law: Law, pieces: StepFunction, k: int) -> float:
    """The smoothness from which to propose the step after piece k: the prior's, or more where events are many."""
    a = law.increments.a
    informed = law.beta * min(pieces.seen[k + 1] - pieces.seen[k], pieces.seen[k + 2] - pieces.seen[k + 1]) / 4
    return a + informed if informed > a and uniform(stream) < 0.5 else a


@inline
def _mean_level(pieces: StepFunction, k: int, style: float, z: float) -> float:
    """The log of the weighted mean level of pieces k and k + 1, less that of piece k, if the step between them is z.

    That is log(share + (1 - share) e^z). `style` picks the weight `share` of piece k: 0, so that a birth changes only
    the left part; 1, for only the right; or its share of their exposure, which keeps the expected number of events.
    """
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
def _is_accepted(
    stream: np.ndarray, law: Law, work: Work, old: StepFunction, new: StepFunction, m: int, run: Run
) -> bool:
    """The Metropolis test. It sets the new pieces' fits."""
    first, stop, change, _ = run
    ratio = ratio_without_likelihood(law, old, new, m, run)
    if not ratio > -200 - law.beta * old.seen[m + 1] * 10:  # no gain in fit could make up for it
        return False
    gain = 0.0
    for i in range(stop - first + change):
        new.fit[i] = fit_of(work, new, i, new.level[i])
        gain += new.fit[i]
    for k in range(first, stop):
        gain -= old.fit[k]
    ratio += law.beta * gain if law.beta > 0 else 0.0
    return ratio >= 0 or (ratio > -40 and ratio > -exponential(stream))
