"""The predictions of a `MultiStateFit` for many subjects, whose sums need no array of subjects by draws by times."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hazardry.core.data import Rows
from hazardry.core.results.pieces import Pieces
from hazardry.core.results.spells import by_value, spells_of
from hazardry.core.results.uncertainty import Draws, Uncertainty
from hazardry.core.states.flows import Chain, end_to_end
from hazardry.core.states.stacking import Stacking
from hazardry.core.states.transition import ENTRY_STATE, FROM_STATE
from hazardry.models.states.crowds import Crowd, follow
from hazardry.models.states.hazards import StackedPosterior
from hazardry.samplers.beta.paths import BATCH

_NO_WEIGHTS = np.zeros((0, 0))


class Process(NamedTuple):
    """What a fit knows of the subjects' moves.

    Attributes
    ----------
    shares : list of ndarray, shape (draws, states)
        For each stratum, the distribution of the first state of a subject for whom that is not known.
    origin : ndarray
        When each stratum's subjects are in that first state.
    map_draws, shape
        As in `BayesianFit`.
    """

    stacking: Stacking
    stacked: StackedPosterior
    shares: list[np.ndarray]
    origin: np.ndarray
    map_draws: Callable[..., np.ndarray]
    shape: tuple[int, int]


class ManySubjects(Pieces):
    """Cells over (row, set, time): the chance of being in each of some sets of states, or the time spent there.

    Parameters
    ----------
    sets : ndarray, shape (sets, states)
    as_areas
        Whether the cells are integrals from the start of each row's spell.
    counts_wait
        Whether those include the time before the spell, as a restricted mean does.
    """

    def __init__(
        self, process: Process, rows: Rows, times: np.ndarray, sets: np.ndarray, as_areas: bool, counts_wait: bool
    ) -> None:
        self._process, self._rows, self._times, self._sets = process, rows, times, sets
        self._as_areas, self._counts_wait = as_areas, counts_wait
        plain = Pieces.of_rows(self._block, (len(rows.x), len(sets), len(times)), int(np.prod(process.shape)))
        super().__init__(plain.part, plain.size, plain.values_per_cell, plain.step)

    def total(self, weights: np.ndarray, multiplier: Uncertainty | None = None) -> Draws:
        n_draws = self.values_per_cell
        each = weights * multiplier.values.reshape(n_draws, -1) if isinstance(multiplier, Draws) else weights
        return self._draws(self._rows, self._times, np.broadcast_to(each, (n_draws, len(weights))))

    def _block(self, rows: np.ndarray, times: np.ndarray) -> Draws:
        return self._draws(self._rows.take(rows), self._times[times], None)

    def _draws(self, rows: Rows, times: np.ndarray, weights: np.ndarray | None) -> Draws:
        process, strata = self._process, list(self._strata(rows))
        n_moves, n_out = len(process.stacking.moves), len(rows.x) if weights is None else 1

        def run(draws: np.ndarray) -> np.ndarray:
            values = np.zeros((len(draws), n_out, len(self._sets), len(times)))
            for own, some, copies, chain in strata:
                if weights is None:
                    values[:, own] = self._sets @ self._follow(draws, some, copies, chain, times, _NO_WEIGHTS)
                else:
                    values += self._sets @ self._follow(draws, some, copies, chain, times, weights[np.ix_(draws, own)])
            return values.clip(0.0, None if self._as_areas or weights is not None else 1.0)

        length = len(rows.x) * n_moves * (len(process.stacked._period_ends) + 1) + n_out * self._sets.shape[1] * len(
            times
        )
        values = process.map_draws(run, length + process.stacked.path_length(), multiple=BATCH)
        return Draws(values.reshape(*process.shape, -1))

    def _strata(self, rows: Rows) -> Iterator[tuple[np.ndarray, Rows, Rows, Chain]]:
        """Each stratum's places and rows, those stacked by transition, and its transitions. Like rows lie together."""
        stacking, (start, stop) = self._process.stacking, spells_of(rows)
        copies = stacking.rows(rows)
        risk = np.bincount(
            copies.source, self._process.stacked._period_risks(copies.rows, np.zeros(1, dtype=np.int64))[0, 0]
        )
        for own in by_value(rows.group):
            own = own[np.lexsort([risk[own], start[own], stop[own]])]
            stacked, _, transition = stacking.rows(some := rows.take(own))
            source, target = stacking.moves[np.unique(transition)].T.copy()
            chain = Chain(source, target, stacking.outcome.n_transient)
            yield own, some, stacked.take(np.argsort(transition, kind="stable")), chain

    def _follow(
        self, draws: np.ndarray, rows: Rows, copies: Rows, chain: Chain, times: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The rows of one stratum: shape (draws, rows or 1, states, times)."""
        stacked, n, (start, stop) = self._process.stacked, len(rows.x), map(np.array, spells_of(rows))
        horizon, origin = max(times[-1], start.max()), self._process.origin[rows.group[0]]
        baselines = end_to_end([stacked._unit_paths(draws, int(group), horizon) for group in copies.group[::n]])
        risks = stacked._period_risks(copies, draws).reshape(len(draws), len(stacked._period_ends) + 1, -1, n)
        state, shares = rows.extra.get(FROM_STATE, rows.extra.get(ENTRY_STATE)), self._process.shares[rows.group[0]]
        known = None if state is None else np.eye(shares.shape[1])[None, :, state[:, 0]]
        initial = np.repeat(shares[draws, :, None], n, axis=2) if known is None else np.ascontiguousarray(known)
        if chain.n_transient > 1 and FROM_STATE not in rows.extra and (start > max(origin, 0.0)).any():
            earlier = Crowd.of(risks, stacked._period_ends, np.full(n, origin), start, initial)
            reached = follow(chain, baselines, earlier, start.max(keepdims=True), _NO_WEIGHTS, False)[..., 0]
            alive = reached.transpose(0, 2, 1).clip(0.0) + 1e-300 * initial
            alive[:, chain.n_transient :] = 0.0
            initial = np.ascontiguousarray(alive / alive.sum(axis=1, keepdims=True))
        crowd = Crowd.of(risks, stacked._period_ends, start, stop, initial)
        values = follow(chain, baselines, crowd, times, np.ascontiguousarray(weights), self._as_areas)
        if self._as_areas and not self._counts_wait:
            waited = (initial * start.clip(0.0, times[-1])).transpose(0, 2, 1)
            values[..., 0] -= weights[:, None, :] @ waited if weights.size else waited
        return values
