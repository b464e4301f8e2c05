"""State probabilities when each hazard runs on the time since its state was entered.

Let F_q(u) be the chance that a stay ends in transition q within a time u, and G_q the same for the stay that is under
way at the start. The expected number of such transitions solves the renewal equation

    N_q(t) = G_q(t) + ∫ F_q(t - s) dE(s),

where E is the sum of the N that lead into the state which q leaves. A state's probability is what came in, less what
went out. G is taken exactly. The integral is taken on a grid, with the entries spread evenly over each cell, so that
stays which are far shorter than a cell keep their mean. If the data's times lie on a lattice the grid follows it, and
is exact once its cells are no longer than the lattice's. Each time has its own grid, whatever else is asked.
"""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from hazardry.core.events.cuts import number_runs
from hazardry.core.jit import vector_kernel

Measure = Literal["value", "area", "slope"]
MOST_CELLS = 256
"""A time is reached in from half of this many cells to this many."""
_PARTS_OF_FIRST_CELL, _PARTS_OF_AN_AREA = 32, 4096
_NUDGE = 1 + 1e-10
"""So that a time which is an event's but for rounding comes after it."""


class Renewal(NamedTuple):
    """The equation for some times that share a grid. It is solved for many draws at once.

    It takes `first`, of shape (draws, states + moves, first nodes): the chance that the first stay still lasts, in
    each state, and that it has ended in each move. And `later`, of shape (draws, moves, later nodes), which is F.

    Attributes
    ----------
    times : ndarray of int
        Which of those that were asked for it serves.
    first_nodes, later_nodes : ndarray
        The lengths of stay at which it needs them. The first begin with the ends of the cells.
    direct, averaged, read
        The matrices that take `first` to the answers, `later` to its mean in each cell, and the cells to the answers.
    """

    moves: np.ndarray
    n_states: int
    times: np.ndarray
    first_nodes: np.ndarray
    later_nodes: np.ndarray
    direct: Any
    averaged: Any
    read: np.ndarray

    @classmethod
    def each(
        cls, moves: np.ndarray, n_states: int, unit: float, start: float, ends: np.ndarray, measure: Measure
    ) -> Iterator["Renewal"]:
        """For times that are measured from the entry to the first state. Cells are `unit` times a power of 2."""
        from scipy import sparse

        ends = np.maximum(ends, start)
        reach = np.maximum(ends, 1e-9 * unit)
        level = np.ceil(np.log2(reach / (unit * MOST_CELLS)) - 1e-9)
        for power in np.unique(level):
            times, width = np.flatnonzero(level == power), unit * 2.0**power
            n = int(reach[times].max() / width) + 3
            parts = -(-_PARTS_OF_FIRST_CELL // np.arange(1, n + 1))
            cell, part = number_runs(parts)
            averaged = sparse.csr_array((1 / parts[cell], (cell, np.arange(len(cell)))))
            nodes, weights = _direct(start, ends[times], width, measure)
            place = np.repeat(np.arange(len(times)), nodes.shape[1]), n + np.arange(nodes.size)
            first_nodes = np.append(width * np.arange(n), nodes) * _NUDGE
            later_nodes = width * (cell + (part + 0.5) / parts[cell])
            read = _interpolation(ends[times].clip(0.0) / width, n, width, measure)
            read *= (ends[times] > start)[:, None]
            direct = sparse.csr_array((weights.ravel(), place))
            yield cls(moves, n_states, times, first_nodes, later_nodes, direct, averaged, read)

    def solve(self, first: np.ndarray, later: np.ndarray) -> np.ndarray:
        """The answers, of shape (draws, states, times)."""
        own, counts, _ = self._counts(first, later)
        return self._arrivals @ _times(first, self.direct) + self._balance @ ((counts - own) @ self._of_steps.T)

    def pullback(self, first: np.ndarray, later: np.ndarray, by_answer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For one draw: from derivatives in the answers, of shape (cells, states, times), to those in the arguments."""
        from scipy.linalg import toeplitz

        (_, counts, steps), n = self._counts(first, later), self.read.shape[1]
        by_count, identity = self._balance.T @ by_answer @ self._of_steps, np.eye(len(self.moves))
        pull = _solved(by_count[..., ::-1], steps, identity, self._link.T)[..., ::-1]
        by_first = _times(self._arrivals.T @ by_answer, self.direct.T)
        by_first[:, self.n_states :, :n] += _difference_ahead(pull - by_count)
        entries = self._link @ counts[0]
        by_step = np.stack([pull[:, q] @ toeplitz(own, np.zeros(n)) for q, own in enumerate(entries)], axis=1)
        return by_first, _times(_difference_ahead(by_step), self.averaged.T)

    def _counts(self, first: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In each cell: the rises of G, of N and of the mean of F."""
        own = np.diff(first[:, self.n_states :, : self.read.shape[1]], prepend=0.0)
        steps = np.diff(_times(later, self.averaged), prepend=0.0)
        return own, _solved(own, steps, self._link, np.eye(len(self.moves))), steps

    @property
    def _of_steps(self) -> np.ndarray:
        return np.cumsum(self.read[:, ::-1], axis=1)[:, ::-1]

    @property
    def _link(self) -> np.ndarray:
        """Whether each move can follow each."""
        return 1.0 * (self.moves[:, :1] == self.moves[:, 1])

    @property
    def _arrivals(self) -> np.ndarray:
        return np.eye(self.n_states)[:, np.append(np.arange(self.n_states), self.moves[:, 1])]

    @property
    def _balance(self) -> np.ndarray:
        return np.eye(self.n_states)[:, self.moves[:, 1]] - np.eye(self.n_states)[:, self.moves[:, 0]]


def lattice_step(times: np.ndarray) -> float:
    """The step of which all of some positive times are multiples; or, if there is none, the largest time."""
    times = np.unique(np.append(0.0, times))
    step = times[-1] / np.round(times[-1] / np.diff(times).min())
    is_lattice = times[-1] < 1e6 * step and np.allclose(times / step, np.round(times / step), rtol=0, atol=1e-5)
    return float(step if is_lattice else times[-1])


def _direct(start: float, ends: np.ndarray, width: float, measure: Measure) -> tuple[np.ndarray, np.ndarray]:
    """Where the first stay is read for each answer, and with what weights."""
    if measure == "value":
        return ends[:, None], np.ones((len(ends), 1))
    if measure == "slope":
        return np.maximum(ends, start + width / 64)[:, None] - [width / 64, 0.0], np.tile(
            [-64, 64], (len(ends), 1)
        ) / width
    begin = np.clip(0.0, start, ends)[:, None]  # nothing happens before the stay begins, so one part does for that
    edges = begin + (ends[:, None] - begin) * np.linspace(0, 1, _PARTS_OF_AN_AREA + 1) ** 2
    edges = np.column_stack([np.full(len(ends), start), edges])
    return (edges[:, 1:] + edges[:, :-1]) / 2, np.diff(edges)


def _interpolation(places: np.ndarray, n: int, width: float, measure: Measure) -> np.ndarray:
    """The weights that read a curve, which is straight between the ends of n cells, at some places among those."""
    distance = places[:, None] - np.arange(n)

    def hats(x: np.ndarray) -> np.ndarray:
        return (1 - np.abs(x)).clip(0.0)

    def below(x: np.ndarray) -> np.ndarray:
        return np.where(x < 0, hats(x) ** 2 / 2, 1 - hats(x) ** 2 / 2)

    if measure == "slope":
        return (hats(distance + 0.5) - hats(distance - 0.5)) / width
    return hats(distance) if measure == "value" else width * below(distance)


def _times(values: np.ndarray, matrix: Any) -> np.ndarray:
    return (matrix @ values.reshape(-1, values.shape[-1]).T).T.reshape(*values.shape[:-1], matrix.shape[0])


def _difference_ahead(values: np.ndarray) -> np.ndarray:
    """The transpose of taking differences."""
    return -np.diff(values, append=0.0)


def _solved(given: np.ndarray, steps: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """x(k) = given(k) + after Σ_m steps(m) × before x(k - m), with a first axis of draws. `steps` may have only one."""
    at_once = np.linalg.inv(np.eye(len(after)) - (1 - 1e-12) * (after * steps[:, None, :, 0]) @ before)
    x = np.array(given, order="C")
    _convolve(x, np.ascontiguousarray(steps[..., ::-1]), before.copy(), after.copy(), np.ascontiguousarray(at_once))
    return x


@vector_kernel
def _convolve(x: np.ndarray, backwards: np.ndarray, before: np.ndarray, after: np.ndarray, at_once: np.ndarray) -> None:
    n_draws, n_moves, n = x.shape
    entered, right = np.zeros((n_moves, n)), np.zeros(n_moves)
    for d in range(n_draws):
        own = min(d, len(backwards) - 1)
        for k in range(n):
            for q in range(n_moves):
                right[q] = x[d, q, k]
            for q in range(n_moves):
                total, earlier, steps = 0.0, entered[q, :k], backwards[own, q, n - 1 - k : n - 1]
                for i in range(k):
                    total += earlier[i] * steps[i]
                for p in range(n_moves):
                    right[p] += after[p, q] * total
            for q in range(n_moves):
                x[d, q, k] = 0.0
                for p in range(n_moves):
                    x[d, q, k] += at_once[own, q, p] * right[p]
            for q in range(n_moves):
                entered[q, k] = 0.0
                for p in range(n_moves):
                    entered[q, k] += before[q, p] * x[d, p, k]
