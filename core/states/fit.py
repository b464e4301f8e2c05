"""`StateFit`: the calls that every fit of competing risks or of a multi-state model answers."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hazardry.core.data import Rows
from hazardry.core.errors import DataError, listing
from hazardry.core.formula.words import spelt_as_in
from hazardry.core.limits import check_count, check_memory
from hazardry.core.outcomes import Competing
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.fit import Fit
from hazardry.core.results.predictions import row_labels, stated
from hazardry.core.results.spells import during
from hazardry.core.results.subjects import Curve, Kind, Subjects, answer_rows, spell_rows
from hazardry.core.results.uncertainty import Uncertainty
from hazardry.core.states.courses import FROM_STATE, along_paths, read_subjects, starting_in
from hazardry.core.states.stacking import Stacking
from hazardry.core.states.transition import Transition

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        given: float | None = None,
        from_state: Any = None,
        subject: str | None = None,
    ) -> Estimate:
        """The chance of being in each state at each time.

        Parameters
        ----------
        newdata, times, subject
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
        who = self._starting(newdata, given, from_state, subject)
        name = f"State probability{self._origin(who)}"
        return self._curve(name, self._state_probabilities, who, times, state=self._state_labels)

    def time_in_state(
        self,
        tau: float,
        newdata: Any = None,
        *,
        given: float | None = None,
        from_state: Any = None,
        subject: str | None = None,
    ) -> Estimate:
        """The mean time spent in each state, from `given` or from 0 up to `tau`.

        Parameters
        ----------
        tau : float
            The end, on the data's clock.
        newdata, given, from_state, subject
            As in `state_probabilities`.

        Returns
        -------
        Estimate
            Over `row` and `state`. For an absorbing state it is the time lost to that cause.
        """
        who, end = self._starting(newdata, given, from_state, subject), self._end_of_area(tau, given)
        rows, marks = answer_rows(who), self._flags(who, end, True)
        name = stated(f"Time in state to {tau:g}{self._origin(who)}", rows)
        numbers = self._numbers(self._areas, "area", who, end, len(self.states))
        return labelled(name, numbers, {"row": row_labels(rows), "state": self._state_labels}, marks)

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
        subject: str | None = None,
        **options: Any,
    ) -> "Axes":
        """Draw the cumulative incidence of each cause or, for a `Transition` outcome, the chance of each state.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, a new figure.
        newdata, times, given, subject
            As in `survival`.
        **options
            Those of `Estimate.plot`.

        Returns
        -------
        Axes
            Those drawn in.
        """
        curves = self.cumulative_incidence if isinstance(self.data.outcome, Competing) else self.state_probabilities
        return curves(newdata, times, given=given, subject=subject).plot(ax, **options)

    def plot_states(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        given: float | None = None,
        from_state: Any = None,
        subject: str | None = None,
        axes: Any = None,
    ) -> "Figure":
        """Draw the state probabilities stacked on each other, with a panel for each row.

        Parameters
        ----------
        newdata, times, given, from_state, subject
            As in `state_probabilities`.
        axes : Axes or a list of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        Figure
            The one drawn in. Stretches that are extrapolated are paler.
        """
        from hazardry.core.states.plots import plot_stacked

        who = self._starting(newdata, given, from_state, subject)
        labels = row_labels(answer_rows(who))
        if axes is None:
            check_count("panels", len(labels), MOST_PANELS, "Give fewer rows as newdata=.")
        curves = self.state_probabilities(newdata, times, given=given, from_state=from_state, subject=subject)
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

    def _who(self, newdata: Any, given: float | None, subject: str | None, is_rate: bool = False) -> Rows | Subjects:
        if subject is not None and isinstance(self.data.outcome, Transition):
            raise DataError("For a Transition outcome, subject= goes with state_probabilities() and time_in_state().")
        return super()._who(newdata, given, subject, is_rate)

    def _starting(self, newdata: Any, given: float | None, state: Any, subject: str | None) -> Rows | Subjects:
        """As `_who`, with the state to start in."""
        subjects = None if subject is None else read_subjects(self.data, newdata, subject)
        rows = self._given(subjects.spells, given) if subjects else self._rows(newdata, given)
        transient = self.states[: self._outcome.n_transient]
        if state is not None:
            if np.ndim(state) or (label := spelt_as_in(pd.Series(transient, dtype="category"), state)) not in transient:
                raise DataError(
                    f"from_state must be a state that can be left, {listing(transient, 10)}; not {state!r}."
                )
            rows = starting_in(rows, transient.index(label))
        elif subjects and given is not None and len(transient) > 1:
            raise DataError("A covariate path from given= needs the state at that time. Name it with from_state=.")
        return subjects._replace(spells=rows) if subjects else rows

    def _origin(self, who: Rows | Subjects) -> str:
        extra = spell_rows(who).extra
        return f" from {self.states[extra[FROM_STATE][0, 0]]}" if FROM_STATE in extra else ""

    def _areas(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        """The time in each state, as curves at one time."""
        return self._time_in_state(rows, float(times[0]))

    def _numbers(
        self, curve: Curve, kind: Kind, who: Rows | Subjects, times: np.ndarray, layers: int = 1
    ) -> Uncertainty:
        if not isinstance(who, Subjects) or curve not in (self._state_probabilities, self._areas):
            return super()._numbers(curve, kind, who, times, layers)
        each = self._values_per_summary() if kind == "area" else self._values_per_cell()
        size = who.place.size * layers**2 * len(times) * each
        check_memory("The states along these paths", size, "Ask for fewer subjects or times in one call.")
        areas = self._time_in_state if kind == "area" else None
        return along_paths(who, self._outcome, self._state_probabilities, times, areas)

    def _require_absorbing(self) -> None:
        if not self._outcome.causes:
            raise DataError("No state is absorbing, so there is no time of failure. Use state_probabilities().")

    def _summary_curves(self) -> Estimate:
        if isinstance(self.data.outcome, Competing):
            return self._at_summary_times("Cumulative incidence", self._incidence, self.data.outcome.causes)
        return self._at_summary_times("State probability", self._state_probabilities, self.states)


@dataclass(eq=False, repr=False, kw_only=True)
class TransitionsFit(StateFit):
    """A fit of the rows stacked by transition."""

    def transition_counts(self) -> pd.DataFrame:
        """How many rows end in each way.

        Returns
        -------
        DataFrame
            With a row for each state that can be left, and a column for each next state and for `(none)`.
        """
        outcome, weights = self._outcome, 1 if self.data.is_sampled else self.data.weights.astype(int)
        counts = np.zeros((outcome.n_transient, len(outcome.states) + 1), dtype=int)
        np.add.at(counts, (outcome.state, outcome.next_state), weights)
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
            transition it is marked `extrapolated`, and in a stratum where nobody ever was it is 0.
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

    def _unseen(self, rows: Rows, times: np.ndarray) -> np.ndarray:
        """For stacked rows, which (row, time) cells the data do not reach."""
        return times > self._stacking.data.follow_up[rows.group, None]

    def _transition_details(self) -> dict[str, str]:
        stacking, counts = self._stacking, self.transition_counts().to_numpy()
        made = (f"{name} ({counts[a, b]:,})" for name, (a, b) in zip(stacking.names, stacking.moves, strict=True))
        return {f"{stacking.dimension.capitalize()}s": ", ".join(made)}
