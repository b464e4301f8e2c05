"""The predictions of a `MultiStateFit` for many subjects, whose sums need no array of subjects by draws by times."""

from collections.abc import Iterator

import numpy as np

from hazardry.core.outcomes.transition import ENTRY_STATE, FROM_STATE
from hazardry.core.results.pieces import Pieces
from hazardry.core.results.spells import by_value, spells_of
from hazardry.core.results.uncertainty import Draws, Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.states.flows import Network, end_to_end
from hazardry.models.states.crowds import Crowd, follow
from hazardry.models.states.curves import StateCurves

_NO_WEIGHTS = np.zeros((0, 0))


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
        self, curves: StateCurves, rows: Rows, times: np.ndarray, sets: np.ndarray, as_areas: bool, counts_wait: bool
    ) -> None:
        self._curves, self._rows, self._times, self._sets = curves, rows, times, sets
        self._as_areas, self._counts_wait = as_areas, counts_wait
        plain = Pieces.of_rows(self._block, (len(rows.x), len(sets), len(times)), int(np.prod(curves.extent.shape)))
        super().__init__(plain.part, plain.size, plain.values_per_cell, plain.step)

    def total(self, weights: np.ndarray, multiplier: Uncertainty | None = None) -> Draws:
        n_draws = self.values_per_cell
        each = weights * multiplier.values.reshape(n_draws, -1) if isinstance(multiplier, Draws) else weights
        return self._draws(self._rows, self._times, np.broadcast_to(each, (n_draws, len(weights))))

    def _block(self, rows: np.ndarray, times: np.ndarray) -> Draws:
        return self._draws(self._rows.take(rows), self._times[times], None)

    def _draws(self, rows: Rows, times: np.ndarray, weights: np.ndarray | None) -> Draws:
        curves, strata = self._curves, list(self._strata(rows))
        n_moves, n_out = len(curves.stacking.moves), len(rows.x) if weights is None else 1

        def run(draws: np.ndarray) -> np.ndarray:
            values = np.zeros((len(draws), n_out, len(self._sets), len(times)))
            for own, some, copies, network in strata:
                if weights is None:
                    values[:, own] = self._sets @ self._follow(draws, some, copies, network, times, _NO_WEIGHTS)
                else:
                    values += self._sets @ self._follow(
                        draws, some, copies, network, times, weights[np.ix_(draws, own)]
                    )
            return values.clip(0.0, None if self._as_areas or weights is not None else 1.0)

        length = len(rows.x) * n_moves * (len(curves.stacked.breaks) + 1) + n_out * self._sets.shape[1] * len(times)
        values = curves.extent.map(run, length + curves.stacked.length, multiple=curves.batch)
        return Draws(values.reshape(*curves.extent.shape, -1))

    def _strata(self, rows: Rows) -> Iterator[tuple[np.ndarray, Rows, Rows, Network]]:
        """Each stratum's places and rows, those stacked by transition, and its transitions. Like rows lie together."""
        stacking, (start, stop) = self._curves.stacking, spells_of(rows)
        copies = stacking.moving(rows)
        risk = np.bincount(
            copies.source, self._curves.stacked.period_risks(copies.rows, np.zeros(1, dtype=np.int64))[0, 0]
        )
        for own in by_value(rows.group):
            own = own[np.lexsort([risk[own], start[own], stop[own]])]
            stacked, _, transition = stacking.moving(some := rows.take(own))
            source, target = stacking.moves[np.unique(transition)].T.copy()
            network = Network(source, target, stacking.outcome.n_transient)
            yield own, some, stacked.take(np.argsort(transition, kind="stable")), network

    def _follow(
        self, draws: np.ndarray, rows: Rows, copies: Rows, network: Network, times: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The rows of one stratum: shape (draws, rows or 1, states, times)."""
        stacked, n, (start, stop) = self._curves.stacked, len(rows.x), map(np.array, spells_of(rows))
        horizon, origin = max(times[-1], start.max()), self._curves.origin[rows.group[0]]
        baselines = end_to_end([stacked.source.draw(draws, int(group), horizon) for group in copies.group[::n]])
        risks = stacked.period_risks(copies, draws).reshape(len(draws), len(stacked.breaks) + 1, -1, n)
        state, shares = rows.extra.get(FROM_STATE, rows.extra.get(ENTRY_STATE)), self._curves.shares[rows.group[0]]
        known = None if state is None else np.eye(shares.shape[1])[None, :, state[:, 0]]
        initial = np.repeat(shares[draws, :, None], n, axis=2) if known is None else np.ascontiguousarray(known)
        if network.n_transient > 1 and FROM_STATE not in rows.extra and (start > max(origin, 0.0)).any():
            earlier = Crowd.of(risks, stacked.breaks, np.full(n, origin), start, initial)
            reached = follow(network, baselines, earlier, start.max(keepdims=True), _NO_WEIGHTS, False)[..., 0]
            alive = reached.transpose(0, 2, 1).clip(0.0) + 1e-300 * initial
            alive[:, network.n_transient :] = 0.0
            initial = np.ascontiguousarray(alive / alive.sum(axis=1, keepdims=True))
        crowd = Crowd.of(risks, stacked.breaks, start, stop, initial)
        values = follow(network, baselines, crowd, times, np.ascontiguousarray(weights), self._as_areas)
        if self._as_areas and not self._counts_wait:
            waited = (initial * start.clip(0.0, times[-1])).transpose(0, 2, 1)
            values[..., 0] -= weights[:, None, :] @ waited if weights.size else waited
        return values
