"""`StateFit`: the calls that every fit of competing risks or of a multi-state model answers."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hazardry.core.checks import positive
from hazardry.core.data import Rows
from hazardry.core.errors import DataError, listing
from hazardry.core.formula.words import spelt_as_in
from hazardry.core.limits import check_count, check_memory
from hazardry.core.outcomes import Competing
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.fit import Fit, row_labels, stated
from hazardry.core.results.uncertainty import Uncertainty
from hazardry.core.states.transition import Transition

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FROM_STATE = "(state)"
"""The key in `Rows.extra` of the state in which each row's spell starts, if that is given."""
MOST_PANELS = 12


@dataclass(eq=False, repr=False, kw_only=True)
class StateFit(Fit):
    """A fit with several states. `survival`, `quantile` and `restricted_mean` are for the time to absorption.

    Competing risks have the state "event-free", and an absorbing state for each cause.
    """

    @property
    def states(self) -> list[Any]:
        """The states: first those in which some row is spent, and then the absorbing ones."""
        return list(self._outcome.states)

    def state_probabilities(
        self, newdata: Any = None, times: Any = None, *, given: float | None = None, from_state: Any = None
    ) -> Estimate:
        """The chance of being in each state at each time.

        Parameters
        ----------
        newdata, times
            As in `survival`.
        given : float, optional
            When to start, among those who are not yet absorbed.
        from_state : optional
            The state at the start. By default subjects begin, at time 0, in the shares that were at risk at their
            group's first transition.

        Returns
        -------
        Estimate
            Over `row`, `state` and `time`.
        """
        rows = self._starting(self._rows(newdata, given), from_state)
        grid, asked, beyond = self._grid(rows, times)
        size = beyond.size * len(self.states) * self._values_per_cell()
        check_memory("The curves of every state", size, "Ask for fewer rows or times in one call.")
        axes: dict[str, Any] = {"row": row_labels(rows), "state": self._state_labels, "time": asked}
        marks = {"extrapolated": (beyond | self._check_gaps(rows, grid))[:, None, :]}
        name, numbers = self._stated("State probability", rows), self._state_probabilities(rows, grid)
        return labelled(name, numbers, axes, marks, self._steps, self.data.time_name)

    def time_in_state(
        self, tau: float, newdata: Any = None, *, given: float | None = None, from_state: Any = None
    ) -> Estimate:
        """The mean time spent in each state, from `given` or from 0 up to `tau`.

        Parameters
        ----------
        tau : float
            The end, on the data's clock.
        newdata, given, from_state
            As in `state_probabilities`.

        Returns
        -------
        Estimate
            Over `row` and `state`. For an absorbing state it is the time lost to that cause.
        """
        rows = self._starting(self._rows(newdata, given), from_state)
        end = self.data.snap(np.array([positive("tau", tau)]))
        if given is not None and tau <= given:
            raise DataError(f"tau is a time on the data's clock, so it must be later than given={given:g}.")
        beyond = self._check_reach(rows, end, warning=True) | self._check_gaps(rows, end)
        name, numbers = self._stated(f"Time in state to {tau:g}", rows), self._time_in_state(rows, float(end[0]))
        return labelled(name, numbers, {"row": row_labels(rows), "state": self._state_labels}, {"extrapolated": beyond})

    def cumulative_incidence(
        self, newdata: Any = None, times: Any = None, *, given: float | None = None, subject: str | None = None
    ) -> Estimate:
        """The chance of having failed from each cause, or of having reached each absorbing state, by each time.

        Parameters
        ----------
        newdata, times, given, subject
            As in `survival`.

        Returns
        -------
        Estimate
            Over `row`, `cause` and `time`.
        """
        self._require_absorbing()
        return self._cause_curve("Cumulative incidence", self._incidence, self._who(newdata, given, subject), times)

    def plot(
        self,
        ax: "Axes | None" = None,
        newdata: Any = None,
        *,
        times: Any = None,
        given: float | None = None,
        **options: Any,
    ) -> "Axes":
        """Draw the cumulative incidence of each cause or, for a `Transition` outcome, the chance of each state.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, a new figure.
        newdata, times, given
            As in `survival`.
        **options
            Those of `Estimate.plot`.

        Returns
        -------
        Axes
            Those drawn in.
        """
        curves = self.cumulative_incidence if isinstance(self.data.outcome, Competing) else self.state_probabilities
        return curves(newdata, times, given=given).plot(ax, **options)

    def plot_states(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        given: float | None = None,
        from_state: Any = None,
        axes: Any = None,
    ) -> "Figure":
        """Draw the state probabilities stacked on each other, with a panel for each row.

        Parameters
        ----------
        newdata, times, given, from_state
            As in `state_probabilities`.
        axes : Axes or a list of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        Figure
            The one drawn in. Stretches that are extrapolated are paler.
        """
        from hazardry.core.states.plots import plot_stacked

        labels = row_labels(self._rows(newdata, given))
        if axes is None:
            check_count("panels", len(labels), MOST_PANELS, "Give fewer rows as newdata=.")
        curves = self.state_probabilities(newdata, times, given=given, from_state=from_state)
        return plot_stacked(curves, labels, self.states, self._steps, self.data.time_name, axes)

    # What a fit supplies. A row starts in the state that `FROM_STATE` gives, if it has one.

    @abstractmethod
    def _state_probabilities(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        """Cells over (row, state, time)."""

    @abstractmethod
    def _time_in_state(self, rows: Rows, tau: float) -> Uncertainty:
        """Cells over (row, state)."""

    def _incidence(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        cells = np.arange(len(rows.x) * len(self.states) * len(times)).reshape(len(rows.x), -1, len(times))
        return self._state_probabilities(rows, times).take(cells[:, self._outcome.n_transient :].ravel())

    # Shared steps.

    @cached_property
    def _outcome(self) -> Transition:
        return Transition.of(self.data.outcome)

    @property
    def _state_labels(self) -> np.ndarray:
        return pd.Series(self.states).to_numpy()

    def _starting(self, rows: Rows, state: Any) -> Rows:
        if state is None:
            return rows
        transient = self.states[: self._outcome.n_transient]
        if np.ndim(state) or (label := spelt_as_in(pd.Series(transient, dtype="category"), state)) not in transient:
            raise DataError(f"from_state must be a state that can be left, {listing(transient, 10)}; not {state!r}.")
        return rows._replace(extra={**rows.extra, FROM_STATE: np.full((len(rows.x), 1), transient.index(label))})

    def _stated(self, name: str, rows: Rows) -> str:
        origin = f" from {self.states[rows.extra[FROM_STATE][0, 0]]}" if FROM_STATE in rows.extra else ""
        return stated(name + origin, rows)

    def _require_absorbing(self) -> None:
        if not self._outcome.causes:
            raise DataError("No state is absorbing, so there is no time of failure. Use state_probabilities().")

    def _summary_curves(self) -> Estimate:
        if isinstance(self.data.outcome, Competing):
            return self._at_summary_times("Cumulative incidence", self._incidence, self.data.outcome.causes)
        return self._at_summary_times("State probability", self._state_probabilities, self.states)
