"""The likelihood of states that are seen only at visits.

A *run* leads from a visit at which the state is known to the next such visit, or to the last. It is cut into *pieces*.
Over a piece the probabilities move by exp(A), where A holds the rise of each transition's cumulative hazard. That is
exact for constant rates. Where they change, pieces come in pairs of equal length, and rises a and b are replaced by
(7a - b) / 6 and (7b - a) / 6. That allows for the order of the moves, to an error of the fourth order (Blanes and Moan
2006). A run's likelihood is the chance of its last state or, if that was entered just then, the density of entering it.

Runs are taken in blocks, with the loop over the runs innermost, so that the processor takes several at a time.
"""

from typing import Any

import numpy as np

from hazardry.core.events.cuts import number_runs
from hazardry.core.jit import inline, vector_kernel
from hazardry.core.outcomes.visits import ALIVE, Visits

_LANES = 128
MOST_RISE = 256.0
"""A point at which a state is left more often than this in one piece is given no chance. No visits could show that."""
_TOLERANCE = 1e-9
_FINER = 6
"""A leg that ends in an exact entry is cut so many times finer, since its density depends on the latest rates."""


class Runs:
    """The runs of some rows, cut at any `breaks`. With `marks`, pieces are in pairs no longer than the gaps there.

    Attributes
    ----------
    row, start, stop : ndarray
        Of each piece.
    last_piece : ndarray
        Of each run.
    """

    def __init__(self, outcome: Visits, breaks: np.ndarray, marks: np.ndarray | None) -> None:
        legs, (source, target), n_states = outcome.legs(), outcome.transitions.T, len(outcome.states)
        leg, start, stop = _cut(legs.start, legs.stop, breaks)
        self._is_paired = marks is not None
        if marks is not None:
            whole, start, stop = _in_pairs(start, stop, marks, np.where(legs.is_entry[leg], _FINER, 1))
            leg = leg[whole]
        self.row, self.start, self.stop, is_sighting = legs.row[leg], start, stop, np.diff(leg, append=-1) != 0
        run = (np.cumsum(legs.first != ALIVE) - 1)[leg]
        depth = np.bincount(run)
        self.last_piece = np.cumsum(depth) - 1
        last, self._is_entry = legs.last[leg[self.last_piece]], legs.is_entry[leg[self.last_piece]]
        self._entering = np.nonzero(self._is_entry[:, None] & (target == last[:, None]))

        # Like runs lie together, and each block has as many layers as its longest run has pieces.
        order = np.lexsort([np.bincount(run, self.stop - self.start), -depth])
        self._block, self._lane = np.divmod(np.argsort(order), _LANES)
        self._bounds = np.append(0, np.cumsum(depth[order[::_LANES]]))
        layer, shape = self._bounds[self._block[run]] + number_runs(depth)[1], (len(self._bounds) - 1, n_states, _LANES)
        self._slots = (layer[:, None] * len(source) + np.arange(len(source))) * _LANES + self._lane[run, None]
        self._must_live = np.zeros((self._bounds[-1], _LANES))
        self._must_live[layer, self._lane[run]] = is_sighting & (legs.last[leg] == ALIVE)
        self._initial, self._final = np.zeros(shape), np.zeros(shape)
        self._initial[self._block, legs.first[legs.first != ALIVE], self._lane] = 1.0
        is_found = (last[:, None] == np.arange(n_states)) | (last[:, None] == ALIVE)
        self._final[self._block, :, self._lane] = is_found & ~self._is_entry[:, None]
        # Whoever enters an exact state unseen is lost to the run.
        self._chain = (
            source.copy(),
            np.where(np.isin(target, outcome.exact_states), n_states, target),
            outcome.n_transient,
        )

    def arrange(self, order: np.ndarray) -> None:
        """Say in which order the arguments below have the pairs of a piece and a transition, and set their `place`."""
        (run, move), n_moves = self._entering, len(self._chain[0])
        self.place = np.argsort(order).reshape(-1, n_moves)
        self._slot, self._run = self._slots.ravel()[order], np.searchsorted(self.last_piece, order // n_moves)
        self._rates = self.place[self.last_piece[run], move]
        self._left = self._block[run], self._chain[0][move], self._lane[run]

    def log_chances(self, rise: np.ndarray, log_rate: np.ndarray) -> np.ndarray:
        """Of each run, from each transition's rise over each piece and its log hazard at the end."""
        return self._follow(rise, log_rate, False)[0]

    def with_slopes(self, rise: np.ndarray, log_rate: np.ndarray, weights: np.ndarray) -> tuple[float, Any, Any]:
        """Their weighted sum, and its derivatives in the two arguments."""
        terms, by_rise, ends = self._follow(rise, log_rate, True)
        factor, by_log_rate = weights * np.exp(-terms), np.zeros(len(log_rate))
        by_log_rate[self._rates] = factor[self._entering[0]] * ends[self._left] * np.exp(log_rate[self._rates])
        return float(terms @ weights), by_rise.take(self._slot) * factor.take(self._run), by_log_rate

    def _follow(self, rise: np.ndarray, log_rate: np.ndarray, with_slopes: bool) -> tuple[np.ndarray, ...]:
        final, ends = self._final.copy(), self._initial.copy()
        final[self._left] = np.exp(log_rate[self._rates])
        layers = np.zeros((len(self._must_live), len(self._chain[0]), _LANES))
        layers.ravel()[self._slot] = rise
        if self._is_paired:
            _draw_apart(layers, True)
        is_done = _follow(*self._chain, self._bounds, layers, self._must_live, ends, final, with_slopes)
        if self._is_paired and with_slopes:
            _draw_apart(layers, False)
        chances = np.einsum("bsl,bsl->bl", ends, final)[self._block, self._lane]
        with np.errstate(divide="ignore"):
            return np.log(np.where(is_done & (chances > 0), chances, 0.0)), layers, ends


def _cut(start: np.ndarray, stop: np.ndarray, breaks: np.ndarray) -> tuple[np.ndarray, ...]:
    """The leg that each piece belongs to, and its ends."""
    first = np.searchsorted(breaks, start, "right")
    leg, number = number_runs(np.searchsorted(breaks, stop) - first + 1)
    edges, period = np.concatenate([[-np.inf], breaks, [np.inf]]), first[leg] + number
    return leg, np.maximum(start[leg], edges[period]), np.minimum(stop[leg], edges[period + 1])


def _in_pairs(start: np.ndarray, stop: np.ndarray, marks: np.ndarray, per_gap: np.ndarray) -> tuple[np.ndarray, ...]:
    """The stretch that each piece belongs to, and its ends."""
    low, high = np.interp([start, stop], marks, np.arange(len(marks)))
    count = np.ceil(per_gap * (high - low) - 1e-9).clip(1).astype(np.int64)
    whole, number = number_runs(count)
    inner = np.interp(
        (low + (high - low) / count)[whole] + number * ((high - low) / count)[whole], np.arange(len(marks)), marks
    )
    stops = np.where(number == count[whole] - 1, stop[whole], inner)
    starts = np.where(number == 0, start[whole], np.roll(stops, 1))
    ends = np.column_stack([starts, (starts + stops) / 2, stops])
    return np.repeat(whole, 2), ends[:, :2].ravel(), ends[:, 1:].ravel()


@vector_kernel
def _draw_apart(layers: np.ndarray, are_rises: bool) -> None:
    """The change within each pair, which is its own transpose. No rise may fall below 0, as few hazards would ask."""
    for layer in range(0, len(layers), 2):
        a, b = layers[layer].ravel(), layers[layer + 1].ravel()
        for i in range(len(a)):
            shift = (a[i] - b[i]) / 6
            shift = min(max(shift, -a[i]), b[i]) if are_rises else shift
            a[i] += shift
            b[i] -= shift


@vector_kernel
def _follow(
    source: np.ndarray,
    target: np.ndarray,
    n_transient: int,
    bounds: np.ndarray,
    layers: np.ndarray,
    must_live: np.ndarray,
    ends: np.ndarray,
    final: np.ndarray,
    with_slopes: bool,
) -> bool:
    """Move `ends` from the runs' first states to their last. `layers` is replaced by the slopes of ends · final.

    With λ the largest rise out of a state, exp(A) = exp(-λ) exp(A + λI), whose series has no negative term (Jensen
    1953). It is summed by Horner's rule.
    """
    n_states = ends.shape[1]
    fastest, n_terms = np.zeros(len(layers)), np.zeros(len(layers), dtype=np.int64)
    work = np.zeros((4, n_states + 1, _LANES))
    p, term, last, stays = work[0], work[1], work[2], work[3]
    slopes, kept = np.zeros((len(source), _LANES)), np.zeros((0, n_states + 1, _LANES))
    for block in range(len(ends)):
        first, stop = bounds[block], bounds[block + 1]
        for layer in range(first, stop):
            _staying(source, layers[layer], 0.0, stays)
            for s in range(n_transient):
                for i in range(_LANES):
                    fastest[layer] = max(fastest[layer], -stays[s, i])
            if fastest[layer] > MOST_RISE:
                return False
            chance, k = np.exp(-fastest[layer]), 0
            while chance > _TOLERANCE or k < n_states + fastest[layer]:
                k += 1
                chance *= fastest[layer] / k
            n_terms[layer] = k + 1
        room = n_terms[first:stop].sum()
        if room > len(kept):
            kept = np.empty((room, n_states + 1, _LANES))

        p[n_states], n = 0.0, 0
        _scale(p, 1.0, ends[block])
        for layer in range(first, stop):
            _staying(source, layers[layer], fastest[layer], stays)
            _forward(source, target, layers[layer], stays, p, kept[n : n + n_terms[layer]])
            n += n_terms[layer]
            _scale(p, np.exp(-fastest[layer]), kept[n - 1])
            _keep_the_living(p, must_live[layer], n_transient)
        _scale(ends[block], 1.0, p)
        if not with_slopes:
            continue

        p[n_states] = 0.0
        _scale(p, 1.0, final[block])
        for layer in range(stop - 1, first - 1, -1):
            _keep_the_living(p, must_live[layer], n_transient)
            _scale(p, np.exp(-fastest[layer]), p)
            _staying(source, layers[layer], fastest[layer], stays)
            n -= n_terms[layer]
            slopes[:] = 0.0
            _backward(source, target, layers[layer], stays, p, kept[n : n + n_terms[layer] - 1], slopes, term, last)
            _scale(layers[layer], 1.0, slopes)
    return True


@inline
def _forward(
    source: np.ndarray, target: np.ndarray, rise: np.ndarray, stays: np.ndarray, p: np.ndarray, kept: np.ndarray
) -> None:
    """Fill `kept` with the stages of Horner's rule, of which the last is the sum."""
    _scale(kept[0], 1.0, p)
    for n in range(1, len(kept)):
        factor, before, after = 1 / (len(kept) - n), kept[n - 1], kept[n]
        for s in range(len(p)):
            for i in range(p.shape[1]):
                after[s, i] = p[s, i] + factor * stays[s, i] * before[s, i]
        for q in range(len(source)):
            _add_product(after[target[q]], factor, rise[q], before[source[q]])


@inline
def _backward(
    source: np.ndarray,
    target: np.ndarray,
    rise: np.ndarray,
    stays: np.ndarray,
    pull: np.ndarray,
    kept: np.ndarray,
    slopes: np.ndarray,
    term: np.ndarray,
    last: np.ndarray,
) -> None:
    """From the derivatives in that sum to those in the probabilities before it, and to those in the rises."""
    _scale(term, 1.0, pull)
    for k in range(1, len(kept) + 1):
        term, last, factor = last, term, 1 / k
        for s in range(len(pull)):
            for i in range(pull.shape[1]):
                term[s, i] = factor * stays[s, i] * last[s, i]
        for q in range(len(source)):
            before, left, entered, slope = kept[len(kept) - k, source[q]], last[source[q]], last[target[q]], slopes[q]
            for i in range(len(slope)):
                slope[i] += factor * before[i] * (entered[i] - left[i])
            _add_product(term[source[q]], factor, rise[q], entered)
        for s in range(len(pull)):
            for i in range(pull.shape[1]):
                pull[s, i] += term[s, i]


@inline
def _staying(source: np.ndarray, rise: np.ndarray, shift: float, stays: np.ndarray) -> None:
    """The diagonal of A + shift × I."""
    for s in range(len(stays)):
        for i in range(stays.shape[1]):
            stays[s, i] = shift
    for q in range(len(source)):
        own = stays[source[q]]
        for i in range(len(own)):
            own[i] -= rise[q, i]


@inline
def _add_product(total: np.ndarray, factor: float, a: np.ndarray, b: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += factor * a[i] * b[i]


@inline
def _scale(to: np.ndarray, factor: float, values: np.ndarray) -> None:
    for s in range(min(len(to), len(values))):
        for i in range(to.shape[1]):
            to[s, i] = factor * values[s, i]


@inline
def _keep_the_living(p: np.ndarray, must_live: np.ndarray, n_transient: int) -> None:
    for s in range(n_transient, len(p)):
        for i in range(p.shape[1]):
            p[s, i] *= 1 - must_live[i]
