"""State probabilities of many subjects at once, who share each transition's baseline and differ in relative risks.

This is the product integral of `core.states.flows`, with the loops turned round: each step in time is taken for a whole
block of subjects, in loops without branches that the processor runs several at a time. With A the generator of the
hazards' even rise over a step, and φ(A) = (exp(A) - I) / A = I + A/2! + A²/3! + ...,

    the mean of p over the step is p φ(A),    and at its end p is p + p φ(A) A.

The series stops where its next term is under `_TOLERANCE`. At a jump v a subject moves with the chance 1 - exp(-r v).

Where a draw has over `MOST_STEPS` entries, small jumps that are no ties are taken as part of the even rise, until that
has come to `_COARSE_RISE` for a typical subject. Only the order of the moves within such a step is lost.
"""

from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel, spliced, vector_kernel
from hazardry.core.paths import Paths
from hazardry.core.states.flows import Network, drift

MOST_STEPS = 1_000
_COARSE_RISE = 0.005
_BLOCK = 256
_TOLERANCE = 1e-11
_MOST_IN_SERIES = 2.0
"""A subject whose hazards rise by more in one step takes the slower route that any size can."""


class Crowd(NamedTuple):
    """Subjects of one stratum in some draws.

    Attributes
    ----------
    risks : ndarray, shape (draws, periods, transitions, subjects)
        The relative risks in the periods between the `breaks`.
    start, stop : ndarray, shape (subjects,)
        Each gathers hazard only on (start, stop].
    initial : ndarray, shape (draws or 1, states, subjects)
    ends : ndarray
        For each block of subjects their starts and stops, sorted, and then infinity.
    """

    risks: np.ndarray
    breaks: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    initial: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(
        cls, risks: np.ndarray, breaks: np.ndarray, start: np.ndarray, stop: np.ndarray, initial: np.ndarray
    ) -> "Crowd":
        """With the `ends` filled in."""
        blocks = np.pad([start, stop], [(0, 0), (0, -len(start) % _BLOCK)], constant_values=np.inf).reshape(
            2, -1, _BLOCK
        )
        return cls(
            risks, breaks, start, stop, initial, np.sort(np.hstack([*blocks, np.full((blocks.shape[1], 1), np.inf)]))
        )


class Increments(NamedTuple):
    """Each ends at a `time`. Every transition rises evenly up to there, and then jumps: shapes (steps, transitions)."""

    time: np.ndarray
    rise: np.ndarray
    jump: np.ndarray


def follow(
    chain: Network, baselines: Paths, crowd: Crowd, times: np.ndarray, weights: np.ndarray, as_areas: bool
) -> np.ndarray:
    """The probabilities at sorted times or, `as_areas`, their integrals from 0: shape (draws, subjects, states, times).

    Transition q of draw d has the path q × draws + d. With `weights` of shape (draws, subjects), the result has a
    single subject, which is their weighted sum.
    """
    n_draws, n_subjects, n_states = len(crowd.risks), len(crowd.start), crowd.initial.shape[1]
    result = np.zeros((n_draws, 1 if weights.size else n_subjects, n_states, len(times)))
    for first in range(0, n_subjects, _BLOCK * 16):  # the subjects' own ends are steps too, so those are kept few
        last = min(first + _BLOCK * 16, n_subjects)
        ends = np.unique(np.concatenate((times, crowd.breaks, crowd.start[first:last], crowd.stop[first:last])))
        cuts = ends[(ends >= 0.0) & (ends <= times[-1])]
        _follow_some(chain, baselines, crowd, first, last, cuts, times, weights, as_areas, result)
    return result


@kernel
def _follow_some(
    chain: Network,
    baselines: Paths,
    crowd: Crowd,
    first: int,
    last: int,
    cuts: np.ndarray,
    times: np.ndarray,
    weights: np.ndarray,
    as_areas: bool,
    result: np.ndarray,
) -> None:
    for d in range(len(result)):
        steps = _steps(baselines, d, len(chain.source), cuts, crowd.risks[d, 0])
        for low in range(first, last, _BLOCK):
            _follow_block(chain, steps, crowd, d, low, min(low + _BLOCK, last), times, weights, as_areas, result[d])


@kernel
def _steps(baselines: Paths, draw: int, n_moves: int, cuts: np.ndarray, risks: np.ndarray) -> Increments:
    """One draw's paths on a common grid, which holds the `cuts` and ends with them."""
    n_draws = (len(baselines.bounds) - 1) // n_moves
    first = baselines.bounds[draw : n_moves * n_draws : n_draws]
    stop = baselines.bounds[draw + 1 : n_moves * n_draws + 1 : n_draws]
    entry, room = first.copy(), (stop - first).sum() + len(cuts)
    steps = Increments(np.empty(room), np.zeros((room, n_moves)), np.zeros((room, n_moves)))
    typical = np.zeros(n_moves)
    for q in range(n_moves):
        typical[q] = risks[q].mean()
    least = _COARSE_RISE if room - len(cuts) > MOST_STEPS * n_moves else 0.0
    n, k, now = 0, 0, 0.0
    while k < len(cuts):
        time = cuts[k]
        for q in range(n_moves):
            if entry[q] < stop[q]:
                time = min(time, baselines.time[entry[q]])
        size, n_jumps = 0.0, 0
        for q in range(n_moves):
            j = entry[q]
            if time > now and j < stop[q]:
                width = baselines.time[j] - (baselines.time[j - 1] if j > first[q] else 0.0)
                steps.rise[n, q] += baselines.drift[j] * ((time - now) / width)
            while entry[q] < stop[q] and baselines.time[entry[q]] == time:
                steps.jump[n, q] += baselines.jump[entry[q]]
                entry[q] += 1
            size += typical[q] * (steps.rise[n, q] + steps.jump[n, q])
            n_jumps += steps.jump[n, q] > 0
        now, is_cut = time, time == cuts[k]
        if is_cut or n_jumps > 1 or not size < least:
            steps.time[n] = time
            n, k = n + 1, k + is_cut
        else:
            for q in range(n_moves):
                steps.rise[n, q] += steps.jump[n, q]
                steps.jump[n, q] = 0.0
    return Increments(steps.time[:n], steps.rise[:n], steps.jump[:n])


@spliced
def _follow_block(
    chain: Network,
    steps: Increments,
    crowd: Crowd,
    draw: int,
    low: int,
    high: int,
    times: np.ndarray,
    weights: np.ndarray,
    as_areas: bool,
    result: np.ndarray,
) -> None:
    """Add the subjects from `low` to `high` to one draw's result."""
    n, n_moves = high - low, len(chain.source)
    p = np.zeros((crowd.initial.shape[1], n))
    for s in range(len(p)):
        _copy(p[s], crowd.initial[draw if len(crowd.initial) > 1 else 0, s, low:high])
    mean, work, areas = np.zeros(p.shape), np.zeros(p.shape), np.zeros(p.shape)
    r, chance, largest = np.zeros((n_moves, n)), np.zeros((n_moves, n)), np.zeros(n_moves)
    start, stop = crowd.start[low:high], crowd.stop[low:high]
    ends = crowd.ends[low // _BLOCK]
    now, k, period, following, valid_until, last_stop = 0.0, 0, 0, 0, -1.0, stop.max()
    for step, time in enumerate(steps.time):
        if time > valid_until:  # a period or somebody's spell has begun or ended
            while period < len(crowd.breaks) and crowd.breaks[period] < time:
                period += 1
            while ends[following] < time:
                following += 1
            valid_until = min(crowd.breaks[period] if period < len(crowd.breaks) else np.inf, ends[following])
            for q in range(n_moves):
                largest[q] = _at_risk(crowd.risks[draw, period, q, low:high], start, stop, time, r[q])
        if as_areas or time <= last_stop:
            _rise(chain, steps.rise[step], r, largest, p, mean, work, as_areas)
            for s in range(len(p) * as_areas):
                _add(areas[s], time - now, mean[s])
            _jump(chain, steps.jump[step], r, largest, p, chance, work[0])
        now = time
        if time == times[k]:
            values = areas if as_areas else p
            for s in range(len(p)):
                if weights.size:
                    result[0, s, k] += _dot(weights[draw, low:high], values[s])
                else:
                    for i in range(n):
                        result[low + i, s, k] = values[s, i]
            k += 1


@kernel
def _rise(
    chain: Network,
    rise: np.ndarray,
    r: np.ndarray,
    largest: np.ndarray,
    p: np.ndarray,
    mean: np.ndarray,
    work: np.ndarray,
    needs_mean: bool,
) -> None:
    """Move p through an even rise of the hazards. If asked, leave its mean on the way in `mean`."""
    size = 0.0
    for q in range(len(rise)):
        size += largest[q] * rise[q] if largest[q] > 0 else 0.0
    if size > _MOST_IN_SERIES:
        _rise_one_by_one(chain, rise, r, p, mean)
        return
    n_terms, term = 1 + needs_mean, size * size / 2
    while term > _TOLERANCE:
        n_terms += 1
        term *= size / n_terms
    n_states = len(p) if needs_mean else chain.n_transient
    for s in range(n_states):
        _copy(mean[s], p[s])
    if size == 0.0:
        return
    for k in range(n_terms, 1, -1):  # Horner's rule
        for s in range(chain.n_transient):
            _copy(work[s], mean[s])
        for s in range(n_states if k < n_terms else 0):
            _copy(mean[s], p[s])
        for q in range(len(rise)):
            if chain.target[q] < n_states:
                _move(mean[chain.source[q]], mean[chain.target[q]], rise[q] / k, r[q], work[chain.source[q]])
            else:
                _take(mean[chain.source[q]], rise[q] / k, r[q], work[chain.source[q]])
    for q in range(len(rise)):
        _move(p[chain.source[q]], p[chain.target[q]], rise[q], r[q], mean[chain.source[q]])


@kernel
def _rise_one_by_one(chain: Network, rise: np.ndarray, r: np.ndarray, p: np.ndarray, mean: np.ndarray) -> None:
    own, work = np.empty(len(rise)), np.empty((3, len(p)))
    before, after, average = np.empty(len(p)), np.empty(len(p)), np.empty(len(p))
    for i in range(p.shape[1]):
        for q in range(len(rise)):
            own[q] = min(rise[q] * r[q, i], 1e100) if r[q, i] > 0 else 0.0
        for s in range(len(p)):
            before[s] = p[s, i]
        drift(chain, before, own, after, average, work)
        for s in range(len(p)):
            p[s, i], mean[s, i] = after[s], average[s]


@kernel
def _jump(
    chain: Network,
    jump: np.ndarray,
    r: np.ndarray,
    largest: np.ndarray,
    p: np.ndarray,
    chance: np.ndarray,
    leaving: np.ndarray,
) -> None:
    """Move p by some jumps. A subject moves at most once, and chances that add to more than 1 are scaled to 1."""
    size = 0.0
    for q in range(len(jump)):
        if jump[q] > 0 and largest[q] > 0:
            _moving(chance[q], jump[q], r[q], largest[q], p[chain.source[q]])
            size += min(jump[q] * largest[q], 1.0)
    for s in range(chain.n_transient * (size > 1.0)):
        for i in range(len(leaving)):
            leaving[i] = 1e-300
        for q in range(len(jump)):
            if jump[q] > 0 and largest[q] > 0 and chain.source[q] == s:
                _add(leaving, 1.0, chance[q])
        for q in range(len(jump)):
            if jump[q] > 0 and largest[q] > 0 and chain.source[q] == s:
                for i in range(len(leaving)):
                    chance[q, i] *= min(p[s, i] / leaving[i], 1.0)
    for q in range(len(jump)):
        if jump[q] > 0 and largest[q] > 0:
            _shift(p[chain.source[q]], p[chain.target[q]], chance[q])


@vector_kernel
def _moving(moving: np.ndarray, jump: float, r: np.ndarray, largest: float, p: np.ndarray) -> None:
    """p (1 - exp(-r jump)). A large exponent is halved for the series, and the chance c then doubled to c (2 - c)."""
    if jump * largest <= 0.125:
        for i in range(len(r)):
            moving[i] = p[i] * _small_chance(jump * r[i])
        return
    jump, halvings = min(jump, 1e200), int(np.ceil(np.log2(8 * min(jump * largest, 64.0))))
    part = 0.5**halvings
    for i in range(len(r)):
        moving[i] = _small_chance(min(jump * r[i], 64.0) * part)
    for _ in range(halvings):
        for i in range(len(r)):
            moving[i] *= 2.0 - moving[i]
    for i in range(len(r)):
        moving[i] *= p[i]


@kernel
def _at_risk(risks: np.ndarray, start: np.ndarray, stop: np.ndarray, time: float, r: np.ndarray) -> float:
    """Fill `r` with the risks of those whose spells hold a time, and 0 for the others. Returns the largest."""
    largest = 0.0
    for i in range(len(r)):
        r[i] = risks[i] * ((start[i] < time) & (time <= stop[i]))
    for value in r:
        largest = value if value > largest else largest
    return largest


@inline
def _small_chance(x: float) -> float:
    """1 - exp(-x) to within 2e-12, for x up to 1/8."""
    return x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720 - x * (1 / 5040)))))))


@inline
def _move(source: np.ndarray, target: np.ndarray, rise: float, r: np.ndarray, p: np.ndarray) -> None:
    for i in range(len(r)):
        amount = rise * r[i] * p[i]
        source[i] -= amount
        target[i] += amount


@inline
def _take(source: np.ndarray, rise: float, r: np.ndarray, p: np.ndarray) -> None:
    for i in range(len(r)):
        source[i] -= rise * r[i] * p[i]


@inline
def _shift(source: np.ndarray, target: np.ndarray, amount: np.ndarray) -> None:
    for i in range(len(amount)):
        source[i] -= amount[i]
        target[i] += amount[i]


@inline
def _add(total: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]


@inline
def _copy(target: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = values[i]


@vector_kernel
def _dot(weights: np.ndarray, values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += weights[i] * values[i]
    return total
