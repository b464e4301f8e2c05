"""Moves of a gamma chain under interval censoring, with the unknown event times summed out.

With A the cumulative baseline hazard and r the relative risk, a row that is at risk from s and has its event in (L, R]
contributes

    -r (A(L) - A(s)) + log(1 - exp(-r (A(R) - A(L)))).

The last term is log α(L) for an exact time, and absent for a right-censored one. The moves leave this likelihood times
the prior of `runs` invariant. The monotone Aalen thesis has no interval censoring, and so none of this.

Imputed times pin down the hazard inside each interval far more tightly than the data do, so data augmentation alone
crawls on many rows. A move here changes a run of pieces at one knot, and then scales the whole run so that A keeps its
value at the run's end. Only the rows with a time inside the run need then be looked at. In the coordinates of the run's
steps and its log ∫ α, that scaling has a Jacobian of 1.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.samplers.gamma.increments import draw_step, log_increment
from hazardry.samplers.gamma.pieces import StepFunction
from hazardry.samplers.gamma.runs import (
    NO_RUN,
    Law,
    Run,
    birth_ratio,
    commit,
    copy_run,
    law_of,
    n_up_to,
    nearby_place,
    new_place,
    ratio_without_likelihood,
)
from hazardry.samplers.gamma.tables import Chains, Priors
from hazardry.samplers.numeric.stream import exponential, uniform

_TILT, _SHIFT, _BIRTH = 0.35, 0.56, 0.78
"""Cumulative shares of the moves; the rest are deaths, as many as births."""


class Ends(NamedTuple):
    """The times s, L and R of all the rows, sorted by stratum and time, in the kernels' unit.

    Stratum j owns the ends bounds[j] to bounds[j + 1] - 1. End 0 stands for every s or L that is 0.
    """

    bounds: np.ndarray
    time: np.ndarray
    row: np.ndarray
    slope: np.ndarray
    """The multiple of r A(time) in the log likelihood: the row's weight at s, and minus it at L."""
    deaths: np.ndarray
    """The weight of an exact event."""
    partner: np.ndarray
    """The other end of an interval (L, R], or -1."""

    @classmethod
    def of(
        cls,
        row: np.ndarray,
        stratum: np.ndarray,
        start: np.ndarray,
        left: np.ndarray,
        right: np.ndarray,
        weight: np.ndarray,
        deaths: np.ndarray,
    ) -> "Ends":
        """From the columns of `Spells`, in which every interval has the weight 1."""
        n, is_open = len(row), left < right
        exact = np.where(is_open, 0.0, deaths)
        time = np.concatenate([start, left, right])
        kept = np.flatnonzero(np.concatenate([start > 0, (left > 0) | (exact > 0), is_open]))
        kept = kept[np.lexsort([time[kept], stratum[kept % n]])]
        place = np.zeros(3 * n, dtype=np.int64)
        place[kept] = 1 + np.arange(len(kept))
        partner = np.concatenate([np.full(n, -1), *np.where(is_open, [place[2 * n :], place[n : 2 * n]], -1)])
        none = np.zeros(n)
        return cls(
            bounds=1 + np.searchsorted(stratum[kept % n], np.arange(stratum.max() + 2)),
            time=np.append(0.0, time[kept]),
            row=np.append(0, row[kept % n]),
            slope=np.append(0.0, np.concatenate([weight, -weight, none])[kept]),
            deaths=np.append(0.0, np.concatenate([none, exact, none])[kept]),
            partner=np.append(-1, partner[kept]),
        )


class _Values(NamedTuple):
    """At each end: r A, and the chance of the event in its interval given survival to L, which is kept at R."""

    hazard: np.ndarray
    chance: np.ndarray


@kernel
def redistribute(
    stream: np.ndarray, ends: Ends, r: np.ndarray, scale: np.ndarray, priors: Priors, chains: Chains
) -> None:
    """A sweep of moves on each stratum's chain, given the rows' relative risks. Imputed times must be drawn afresh.

    `scale` turns a stratum's kernel level × kernel time into cumulative hazard. In `StepFunction`, `seen` holds the
    number of the first end after each knot.
    """
    n_ends, size = len(ends.time), chains.knot.shape[2]
    risk, room = np.zeros(n_ends), np.zeros((8, size + 1))
    values = np.ones((4, n_ends))
    values[0, 0] = 0.0
    now, proposed = _Values(values[0], values[1]), _Values(values[2], values[3])
    new = StepFunction(room[0], room[1], room[2], room[3], room[4])
    for j in range(len(scale)):
        old = StepFunction(chains.knot[0, j], room[5], room[6], chains.level[0, j], room[7])
        law = law_of(priors, chains, 0, j, 1.0)
        m, low, high = chains.n_knots[0, j], ends.bounds[j], ends.bounds[j + 1]
        times = ends.time[low:high]
        for e in range(low, high):
            risk[e] = r[ends.row[e]] * scale[j]
        old.seen[0] = low
        for k in range(1, m + 2):
            old.seen[k] = low + n_up_to(times, old.knot[k])
        _evaluate(ends, risk, old, m + 1, 0.0, now, proposed)
        _accept(ends, low, high, now, proposed)
        for _ in range(3 * priors.n_moves[j] // 2):
            run = _propose(stream, law, old, new, m, times, low)
            if not run.log_ratio > -np.inf:
                continue
            ratio = ratio_without_likelihood(law, old, new, m, run) + exponential(stream)
            if not ratio > -200 - 10 * (high - low):  # no gain in fit could make up for it
                continue
            n_pieces = run.stop - run.first + run.change
            ratio += _evaluate(ends, risk, new, n_pieces, _area(old, 0, run.first), now, proposed)
            for k in range(run.first, run.stop):
                ratio -= old.fit[k]
            if ratio > 0:
                _accept(ends, int(old.seen[run.first]), int(old.seen[run.stop]), now, proposed)
                commit(old, new, m, run)
                m += run.change
        chains.n_knots[0, j] = m


@inline
def _propose(
    stream: np.ndarray, law: Law, old: StepFunction, new: StepFunction, m: int, times: np.ndarray, low: int
) -> Run:
    """Change the step at a knot, shift the knot, or add or remove it; and scale the pieces around it to make up.

    The run reaches a random number of pieces past those beside the knot, since these may be too narrow to take up much.
    """
    move = uniform(stream) * (1.0 if law.knot_mean > 0 else _TILT)
    change = 0 if move < _SHIFT else 1 if move < _BIRTH else -1
    k, place = 0, 0.0  # the knot lies in piece k or, if it exists already, at its end
    if change > 0:
        place = new_place(stream, law)
        while k < m and old.knot[k + 1] < place:
            k += 1
        if m + 2 == len(old.knot) or not old.knot[k] < place < old.knot[k + 1]:
            return NO_RUN
    elif m == 0:
        return NO_RUN
    else:
        k = int(uniform(stream) * m)
    first = max(k - int(exponential(stream)), 0)
    stop = min(k + (1 if change > 0 else 2) + int(exponential(stream)), m + 1)
    copy_run(old, new, first, stop, change, 0.0, k)
    after = k + 1 - first  # the first piece of the new run that follows the knot

    # The smoothness of the proposed step lies between the prior's and what the run's rows could support.
    a = law.increments.a
    shape = a * (1 + (old.seen[stop] - old.seen[first]) / (8 * a)) ** uniform(stream)
    step, ratio = 0.0, 0.0
    if move < _TILT:
        z, step = old.level[k + 1] - old.level[k], (2 * uniform(stream) - 1) * 3 / math.sqrt(shape)
        ratio = log_increment(law.increments, 1, z + step) - log_increment(law.increments, 1, z)
    elif change == 0:
        place = nearby_place(stream, law, old.knot[k], old.knot[k + 1], old.knot[k + 2])
        if not old.knot[k] < place < old.knot[k + 2]:
            return NO_RUN
        ratio = -law.decay * (place - old.knot[k + 1])
    else:
        shape = a if uniform(stream) < 0.5 else shape
        z = draw_step(stream, shape, law.increments.symmetric) if change > 0 else old.level[k + 1] - old.level[k]
        step, ratio = change * z, change * birth_ratio(law, min(m, m + change), shape, z)
    if place > 0:
        new.knot[after], new.seen[after] = place, low + n_up_to(times, place)
    n_pieces = stop - first + change
    for i in range(after, n_pieces):
        new.level[i] += step
    if stop <= m or uniform(stream) < 0.5:  # no row lies past the last piece, so there A is free to change
        make_up = math.log(_area(old, first, stop) / _area(new, 0, n_pieces))
        if not abs(make_up) < np.inf:
            return NO_RUN
        for i in range(n_pieces):
            new.level[i] += make_up
    return Run(first, stop, change, ratio)


@inline
def _area(pieces: StepFunction, first: int, stop: int) -> float:
    """∫ α over a run."""
    total = 0.0
    for k in range(first, stop):
        total += math.exp(pieces.level[k]) * (pieces.knot[k + 1] - pieces.knot[k])
    return total


@inline
def _evaluate(
    ends: Ends, risk: np.ndarray, run: StepFunction, n_pieces: int, before: float, now: _Values, proposed: _Values
) -> float:
    """Set `proposed`, and each piece's `fit`, for a run at whose start A is `before`.

    A fit is a piece's part of the log likelihood without the intervals' chances. Returns the sum of the fits, plus the
    change in the log chances of the intervals that have an end in the run.
    """
    total = 0.0
    for k in range(n_pieces):
        rate, fit = math.exp(run.level[k]), 0.0
        for e in range(np.uint64(run.seen[k]), np.uint64(run.seen[k + 1])):
            proposed.hazard[e] = risk[e] * (before + rate * (ends.time[e] - run.knot[k]))
            fit += ends.slope[e] * proposed.hazard[e] + ends.deaths[e] * run.level[k]
        run.fit[k] = fit
        total += fit
        before += rate * (run.knot[k + 1] - run.knot[k])
    low, high, product = int(run.seen[0]), int(run.seen[n_pieces]), 1.0
    for e in range(low, high):
        other = ends.partner[e]
        if other < 0 or e < other < high:  # an interval that lies wholly in the run is counted at R
            continue
        there = proposed.hazard[other] if low <= other < high else now.hazard[other]
        right = max(e, other)
        proposed.chance[right] = max(_one_less_exp(abs(proposed.hazard[e] - there)), 1e-150)
        product *= proposed.chance[right] / now.chance[right]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@inline
def _one_less_exp(x: float) -> float:
    """1 - exp(-x). `expm1` is several times slower than `exp`, and is needed only near 0."""
    return 1 - math.exp(-x) if x > 1e-3 else -math.expm1(-x)


@inline
def _accept(ends: Ends, low: int, high: int, now: _Values, proposed: _Values) -> None:
    """Take over the values that `_evaluate` set for the ends from `low` to `high` - 1."""
    for e in range(low, high):
        right = max(e, ends.partner[e])
        now.hazard[e], now.chance[right] = proposed.hazard[e], proposed.chance[right]
