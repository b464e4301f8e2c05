"""`TransitionsFit`: the calls of a fit that has a hazard for each transition."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError
from hazardry.core.outcomes.recurrent import Recurrent
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.predictions import row_labels, stated
from hazardry.core.results.spells import during
from hazardry.core.results.uncertainty import Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.states.fit import StateFit
from hazardry.core.states.stacking import Stacking


@dataclass(eq=False, repr=False, kw_only=True)
class TransitionsFit(StateFit):
    """A fit of the rows stacked by transition."""

    clock: ClassVar[str] = "forward"

    def mean_count(
        self, newdata: Any = None, times: Any = None, *, given: float | None = None, subject: str | None = None
    ) -> Estimate:
        """The mean number of recurrences of a subject by each time. Those who have had the terminal event add none.

        The interval allows for subjects who differ in how prone they are.

        Parameters
        ----------
        newdata, times, subject
            As in `survival`.
        given : float, optional
            Counts only the events after this time, among those who are alive then.

        Returns
        -------
        Estimate
            Over `row` and `time`.

        References
        ----------
        Ghosh and Lin (2000). Nonparametric analysis of recurrent events and death. Biometrics 56, 554-562.
        """
        if not self._has_counts:
            raise DataError(f"mean_count() needs the outcome {Recurrent.usage}.")
        return self._curve("Mean count", self._mean_count, self._who(newdata, given, subject), times, "incidence")

    def transition_counts(self) -> pd.DataFrame:
        """How many rows end in each way.

        Returns
        -------
        DataFrame
            With a row for each state that can be left, and a column for each next state and for `(none)`.
        """
        outcome, weights = self._outcome, 1 if self.data.is_sampled else self.data.own_weights.astype(int)
        counts = np.zeros((outcome.n_transient, len(outcome.states) + 1), dtype=int)
        weights, moves = weights * ((outcome.exit > outcome.entry) & (outcome.state >= 0)), outcome.transitions
        np.add.at(counts, (outcome.state.clip(0, len(counts) - 1), outcome.next_state), weights)
        counts[tuple(moves.T)] = weights @ outcome.makes(moves)  # a row may end in a recurrence and the terminal event
        ends = pd.Index([*self.states, "(none)"], name="to")
        return pd.DataFrame(counts, pd.Index(self.states[: len(counts)], name="from"), ends)

    def transition_hazards(self, newdata: Any = None, times: Any = None, *, given: float | None = None) -> Estimate:
        """The cumulative hazard of each transition.

        Parameters
        ----------
        newdata, times, given
            As in `survival`.

        Returns
        -------
        Estimate
            Over `row`, `transition` (`cause`, for competing risks) and `time`. Where nobody was at risk of the
            transition it is marked `extrapolated`, and in a stratum where nobody ever was it is 0. Under a reset
            clock, times are measured from the entry to the state.
        """
        rows, stacking = self._rows(newdata, given), self._stacking
        (grid, asked, _), copies = self._grid(rows, times), stacking.rows(rows)
        place = np.full((len(rows.x), len(stacking.names)), -1)
        place[copies.source, copies.transition] = np.arange(len(copies.source))
        marks = {"extrapolated": self._unseen(copies.rows, grid)[place] | (place < 0)[..., None]}
        each = during(copies.rows.take(place.ravel()), -np.inf, np.where(place < 0, -1.0, np.inf).ravel())
        axes: dict[str, Any] = {"row": row_labels(rows), stacking.dimension: stacking.names, "time": asked}
        name = stated("Cumulative hazard", rows)
        return labelled(name, self._transition_hazards(each, grid), axes, marks, self._steps, self.data.time_name)

    @property
    @abstractmethod
    def _stacking(self) -> Stacking: ...

    @abstractmethod
    def _transition_hazards(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        """The cumulative hazards of stacked rows."""

    @abstractmethod
    def _mean_count(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        """Cells over (row, time)."""

    @property
    def _has_counts(self) -> bool:
        return isinstance(self._outcome, Recurrent)

    @property
    def _plotted(self) -> str:
        return "mean_count" if self._has_counts else super()._plotted

    def _summary_curves(self) -> Estimate:
        if self._has_counts:
            return self._at_summary_times("Mean count", self._mean_count, ["count"])
        return super()._summary_curves()

    def _unseen(self, rows: Rows, times: np.ndarray) -> np.ndarray:
        """For stacked rows, which (row, time) cells the data do not reach."""
        return times > self._stacking.data.follow_up[rows.group, None]

    def _transition_details(self) -> dict[str, str]:
        stacking, counts = self._stacking, self.transition_counts().to_numpy()
        made = (f"{name} ({counts[a, b]:,})" for name, (a, b) in zip(stacking.names, stacking.moves, strict=True))
        clock = {"Clock": "each hazard runs on the time since its state was entered"} if self.clock == "reset" else {}
        seen = "" if self._outcome.is_exact or self._outcome.by_cause else " (with the pairs of visits that show each)"
        return {f"{stacking.dimension.capitalize()}s{seen}": ", ".join(made)} | clock
