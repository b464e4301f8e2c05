"""The fitted rows, cut wherever a term changes with time, so that each piece has one relative risk."""

from typing import Any, NamedTuple

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.events.cuts import number_runs
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.limits import check_memory
from hazardry.core.outcomes import Surv


class Episodes(NamedTuple):
    """Pieces of the fitted rows, sorted by stratum and exit. Without breaks they are the rows themselves."""

    outcome: Any
    weights: np.ndarray
    group: np.ndarray
    row: np.ndarray
    """The row of the data that each is a piece of."""

    @classmethod
    def of(cls, data: SurvivalData[Any], breaks: np.ndarray | None = None, n_columns: int = 0) -> "Episodes":
        """Cut at some sorted times. A row's event goes to its last piece."""
        outcome = data.outcome
        if breaks is None or not len(breaks):
            return cls(outcome, data.weights, data.group, np.arange(len(data.group)))
        first, last = np.searchsorted(breaks, outcome.entry, "right"), np.searchsorted(breaks, outcome.exit)
        remedy = "Ask for fewer periods, as in tv(x, k=5)."
        check_memory("The rows of each period", 3 * (n_columns + 4) * np.sum(last - first + 1), remedy)
        row, number = number_runs(last - first + 1)
        period, edges = first[row] + number, np.concatenate([[-np.inf], breaks, [np.inf]])
        pieces = Surv(
            exit=np.minimum(outcome.exit[row], edges[period + 1]),
            entry=np.maximum(outcome.entry[row], edges[period]),
            event=outcome.event[row] & (period == last[row]),
        )
        order = np.lexsort([pieces.exit, data.group[row]])
        return cls(pieces.take(order), data.weights[row[order]], data.group[row[order]], row[order])

    def risk_sets(self, rows: slice | None = None) -> RiskSets:
        """Those of all the strata, or of the episodes of one."""
        if rows is None:
            return RiskSets(self.outcome, self.weights, self.group)
        return RiskSets(self.outcome.take(rows), self.weights[rows], np.zeros_like(self.group[rows]))

    def of_stratum(self, group: int) -> slice:
        """Where a stratum's episodes are."""
        return slice(*np.searchsorted(self.group, [group, group + 1]).tolist())
