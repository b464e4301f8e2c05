"""The posterior with a reset clock: the renewal equation, draw by draw."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from hazardry.core import paths
from hazardry.core.archive import record
from hazardry.core.errors import DataError
from hazardry.core.outcomes import Outcome
from hazardry.core.outcomes.transition import ENTRY_STATE, FROM_STATE
from hazardry.core.paths import Paths
from hazardry.core.results.uncertainty import Draws, Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.states.flows import Network, end_to_end, flow
from hazardry.core.states.renewal import Measure
from hazardry.core.states.reset import ResetClock, Stay
from hazardry.models.states.fit import MultiStateFit


@record("multi_state_reset")
@dataclass(eq=False, repr=False, kw_only=True)
class ResetFit(ResetClock, MultiStateFit):
    """The posterior of `MultiStateCox` with `clock="reset"`. It has the calls of `MultiStateFit`."""

    def _renewed(self, rows: Rows, stays: list[Stay], n_times: int, sets: np.ndarray, measure: Measure) -> Draws:
        curves, copies, n_states = self._own_curves, self._stacking.moving(rows), len(self.states)
        horizon = max(one.later_nodes[-1] for stay in stays for one in stay.renewals)
        curves.check_size(rows, min(horizon / 1.05, self._farthest))
        state = rows.extra.get(FROM_STATE, rows.extra.get(ENTRY_STATE))

        def run(draws: np.ndarray) -> np.ndarray:
            values = np.zeros((len(draws), len(stays), len(sets), n_times))
            each = curves.stacked.paths(draws, copies.rows, horizon)
            for row, (lasted, renewals) in enumerate(stays):
                moves = renewals[0].moves
                hazards = list(islice(each, len(moves)))
                initial = self._shares[rows.group[row]][draws] if state is None else np.eye(n_states)[state[row]]
                first = _stay(moves, hazards, lasted, initial, [one.first_nodes for one in renewals], len(draws))
                is_entered = 1.0 * np.isin(np.arange(n_states), moves[:, 1])[None]
                later = _stay(moves, hazards, 0.0, is_entered, [one.later_nodes for one in renewals], len(draws))
                for renewal, own, others in zip(renewals, first, later, strict=True):
                    values[:, row][..., renewal.times] = sets @ renewal.solve(own, others[:, n_states:])
            return values if measure == "slope" else values.clip(0.0, 1.0 if measure == "value" else None)

        nodes = max(sum(len(one.first_nodes) + len(one.later_nodes) for one in stay.renewals) for stay in stays)
        length = curves.stacked.length_to(horizon) + nodes * n_states
        return self._draws(self._extent.map(run, length, multiple=curves.batch))

    def _hazard(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        return self._rate(rows, times) if self._has_rate else super()._hazard(rows, times)

    def _replicate(self, rows: Rows, seen: Outcome, rng: np.random.Generator) -> np.ndarray:
        raise DataError("A model with a reset clock has no predictive draws of its rows. Use state_probabilities().")


def _stay(
    moves: np.ndarray, hazards: list[Paths], lasted: float, initial: np.ndarray, nodes: list[np.ndarray], n_draws: int
) -> list[np.ndarray]:
    """At each of some sets of lengths, the chance that a stay still lasts in each state or has ended in each move."""
    times, place = np.unique(np.concatenate(nodes).clip(0.0), return_inverse=True)
    n_states = initial.shape[1]
    values = np.zeros((n_draws, n_states + len(moves), len(times)))
    values[:, :n_states] = initial[..., None]
    for state in np.intersect1d(moves[:, 0], np.flatnonzero(initial.any(axis=0))):
        out = np.flatnonzero(moves[:, 0] == state)
        own = end_to_end([hazards[q] for q in out])
        if lasted > 0:
            own = paths.reweighted(own, np.array([lasted * (1 + 1e-10)]), np.array([[0.0, 1.0]]))
        network, start = Network(np.zeros_like(out), np.arange(1, len(out) + 1), 1), np.eye(len(out) + 1)[[0] * n_draws]
        chances = flow(network, own, start, times, False).probabilities
        values[:, np.append(state, n_states + out)] = chances * initial[:, state, None, None]
    return [values[..., own] for own in np.split(place, np.cumsum([len(own) for own in nodes])[:-1])]
