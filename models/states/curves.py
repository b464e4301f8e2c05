"""`StateCurves`: the curves of causes and states, from the flow of each row through the paths of every transition."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from hazardry.core import paths
from hazardry.core.errors import refuse_rows
from hazardry.core.outcomes.transition import ENTRY_STATE, FROM_STATE
from hazardry.core.paths import Paths
from hazardry.core.results.passages import HORIZONS
from hazardry.core.results.spells import spells_of
from hazardry.core.rows import Rows
from hazardry.core.states.flows import Flow, Network, end_to_end, flow
from hazardry.core.states.stacking import Stacking
from hazardry.models.curves.by_risk import RiskCurves
from hazardry.models.curves.curves import ByDraws, Curves, Extent

_GRID = np.append(np.arange(1, 500) / 500, 1.01 ** np.arange(np.log(HORIZONS[-1]) / np.log(1.01) + 1))
"""Multiples of the follow-up at which the path of -log S gets an entry, if it is no straight line between others."""
_LARGEST_RISK = 1e30


class StateCurves(Curves):
    """S is the chance of not being absorbed.

    Attributes
    ----------
    stacked : RiskCurves
        Those of the rows stacked by transition.
    shares : list of ndarray, shape (draws, states)
        For each stratum, the distribution of the first state of a subject for whom that is not known.
    origin : ndarray
        When each stratum's subjects are in that first state.
    """

    def __init__(
        self, extent: Extent, stacking: Stacking, stacked: RiskCurves, shares: list[np.ndarray], origin: np.ndarray
    ) -> None:
        self.stacking, self.stacked, self.shares, self.origin = stacking, stacked, shares, origin
        self._n_transient, self.batch = stacking.outcome.n_transient, stacked.batch
        super().__init__(extent, self._absorption, 2 * stacked.length + len(_GRID) * (self._n_transient > 1))

    def flows(self, rows: Rows, times: np.ndarray, summarise: Callable[[Flow], np.ndarray]) -> ByDraws:
        """A summary of each row's flow through its spell."""

        def run(draws: np.ndarray) -> np.ndarray:
            processes = self._processes(draws, rows, times[-1])
            return np.stack([summarise(flow(*process, times, False)) for process in processes], axis=1)

        return run

    def survivals(self, rows: Rows, times: np.ndarray) -> ByDraws:
        return self.flows(rows, times, lambda one: np.minimum(one.probabilities[:, : self._n_transient].sum(1), 1.0))

    def areas(self, rows: Rows, times: np.ndarray) -> ByDraws:
        return self.flows(rows, times, lambda one: one.areas[:, : self._n_transient].sum(axis=1, keepdims=True))

    def rates(self, rows: Rows, times: np.ndarray) -> ByDraws:
        def of_absorption(draws: np.ndarray) -> np.ndarray:
            rates = np.zeros((len(draws), len(rows.x), len(times)))
            for row, (network, hazards, start) in enumerate(self._processes(draws, rows, times[-1])):
                alive = flow(network, hazards, start, times, False).probabilities[:, : self._n_transient] + 1e-300
                each = paths.rate(hazards, times).reshape(-1, len(draws), len(times))
                for q in np.flatnonzero(network.target >= self._n_transient):
                    rates[:, row] += each[q] * (alive[:, network.source[q]] / alive.sum(axis=1))
            return rates

        return of_absorption

    def check_size(self, rows: Rows, horizon: float) -> None:
        super().check_size(rows, horizon)
        copies = self.stacking.rows(rows)
        is_vast = (self.stacked.period_risks(copies.rows, np.zeros(1, dtype=np.int64)) > _LARGEST_RISK).any(axis=(0, 1))
        rule = f"The covariates multiply a hazard by over {_LARGEST_RISK:g}"
        refuse_rows(np.bincount(copies.source, is_vast) > 0, np.arange(len(rows.x)), rule, "Check their units.")

    def _absorption(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        """A spell that is cut from these paths conditions on not being absorbed."""
        grid = self.extent.end * _GRID
        times = grid[: np.searchsorted(grid, horizon) + 1] if self._n_transient > 1 else np.array([horizon])
        processes = self._processes(draws, rows, times[-1], whole=True)
        return (flow(*process, times, True).absorption for process in processes)

    def _processes(
        self, draws: np.ndarray, rows: Rows, horizon: float, whole: bool = False
    ) -> Iterator[tuple[Network, Paths, np.ndarray]]:
        """For each row: its transitions, their paths within its spell or else the `whole` ones, and its start.

        With several states to start in, the process runs from the start of the data up to the spell.
        """
        (starts, stops), copies = spells_of(rows), self.stacking.moving(rows)
        each = self.stacked.paths(draws, copies.rows, max(horizon, starts.max()))
        bounds = np.searchsorted(copies.source, np.arange(len(rows.x) + 1))
        for row, group in enumerate(rows.group):
            source, target = self.stacking.moves[copies.transition[bounds[row] : bounds[row + 1]]].T.copy()
            network, hazards = (
                Network(source, target, self._n_transient),
                end_to_end(list(islice(each, len(source)))),
            )
            origin, start = self.origin[group], self.shares[group][draws]
            if (state := rows.extra.get(FROM_STATE, rows.extra.get(ENTRY_STATE))) is not None:
                start = np.tile(np.eye(start.shape[1])[state[row, 0]], (len(draws), 1))
            if whole and FROM_STATE not in rows.extra:
                yield network, _between(hazards, min(origin, starts[row]), np.inf), start
                continue
            if FROM_STATE not in rows.extra and network.n_transient > 1 and starts[row] > origin:
                start = flow(network, _between(hazards, origin, np.inf), start, np.array([starts[row]]), False).alive
            yield network, _between(hazards, starts[row], stops[row]), start


def _between(hazards: Paths, start: float, stop: float) -> Paths:
    """Only the increments in (start, stop]."""
    if start == -np.inf and stop == np.inf:
        return hazards
    return paths.reweighted(hazards, np.array([start, stop]), np.array([[0.0, 1.0, 0.0]]))
