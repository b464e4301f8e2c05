"""`StateFit`: the calls that every fit of competing risks or of a multi-state model answers."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError, listing
from hazardry.core.fits.fit import Fit
from hazardry.core.formula.words import spelt_as_in
from hazardry.core.limits import check_count, check_memory
from hazardry.core.outcomes.transition import ENTRY_STATE, FROM_STATE, STOPS_AT, Transition
from hazardry.core.results.arms import arms
from hazardry.core.results.covariate_paths import (
    CovariatePaths,
    Curve,
    Kind,
    Who,
    answer_rows,
    read_newdata,
    spell_rows,
    with_rows,
)
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.predictions import row_labels
from hazardry.core.results.spells import spells_of
from hazardry.core.results.uncertainty import Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.states.courses import along_paths, from_history, starting_in
from hazardry.core.tables import as_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 12


@dataclass(eq=False, repr=False, kw_only=True)
class StateFit(Fit):
    """A fit with several states. `survival`, `quantile` and `restricted_mean` are for the time to absorption.

    Competing risks have the state "event-free", and an absorbing state for each cause. Every prediction of a state or
    of absorption takes `from_state`, as `state_probabilities` does.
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
        entered: float | None = None,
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
            The state at `given`, or at the start. By default subjects begin in their own state, if `newdata` has its
            column; and else in the shares that were at risk at their group's first transition.
        entered : float, optional
            Under a reset clock, when `from_state` was entered. It is needed for a state that others lead to.

        Returns
        -------
        Estimate
            Over `row`, `state` and `time`.
        """
        who = self._starting(newdata, given, from_state, subject, entered)
        return self._curve("State probability", self._state_probabilities, who, times, state=self._state_labels)

    def ever_in_state(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        given: float | None = None,
        from_state: Any = None,
        entered: float | None = None,
    ) -> Estimate:
        """The chance of having been in each state at some moment, from the start or from `given` up to each time.

        Parameters
        ----------
        newdata, times, given, from_state, entered
            As in `state_probabilities`. With `given`, the state at that time must be named.

        Returns
        -------
        Estimate
            Over `row`, `state` and `time`.
        """
        rows = self._rows(self._starting_in(newdata, from_state, None, given, entered), given)
        if given is not None and self._outcome.n_transient > 1 and FROM_STATE not in rows.extra:
            raise DataError("ever_in_state() from given= needs the state at that time. Name it with from_state=.")
        return self._curve("Chance of having been in the state", self._ever, rows, times, state=self._state_labels)

    def time_in_state(
        self,
        tau: float,
        newdata: Any = None,
        *,
        given: float | None = None,
        from_state: Any = None,
        entered: float | None = None,
        subject: str | None = None,
    ) -> Estimate:
        """The mean time spent in each state, from `given` or from 0 up to `tau`.

        Parameters
        ----------
        tau : float
            The end, on the data's clock.
        newdata, given, from_state, entered, subject
            As in `state_probabilities`.

        Returns
        -------
        Estimate
            Over `row` and `state`. For an absorbing state it is the time lost to that cause.
        """
        who, end = self._starting(newdata, given, from_state, subject, entered), self._end_of_area(tau, given)
        rows, marks = answer_rows(who), self._flags(who, end, True)
        name = self._stated(f"Time in state to {tau:g}", who)
        numbers = self._numbers(self._areas, "area", who, end, len(self.states))
        return labelled(name, numbers, {"row": row_labels(rows), "state": self._state_labels}, marks)

    def cumulative_incidence(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        given: float | None = None,
        from_state: Any = None,
        entered: float | None = None,
        subject: str | None = None,
    ) -> Estimate:
        """The chance of having failed from each cause, or of having reached each absorbing state, by each time.

        Parameters
        ----------
        newdata, times, given, from_state, entered, subject
            As in `state_probabilities`.

        Returns
        -------
        Estimate
            Over `row`, `cause` and `time`.
        """
        self._require_absorbing()
        who = self._starting(newdata, given, from_state, subject, entered)
        return self._cause_curve("Cumulative incidence", self._incidence, who, times)

    def survival(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        given: float | None = None,
        from_state: Any = None,
        entered: float | None = None,
        subject: str | None = None,
    ) -> Estimate:
        """The chance of not yet being absorbed, over `row` and `time`."""
        return super().survival(self._starting_in(newdata, from_state, subject, given, entered), times, given=given)

    def cumulative_hazard(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        given: float | None = None,
        from_state: Any = None,
        entered: float | None = None,
        subject: str | None = None,
    ) -> Estimate:
        """The cumulative hazard of being absorbed, over `row` and `time`."""
        return super().cumulative_hazard(
            self._starting_in(newdata, from_state, subject, given, entered), times, given=given
        )

    def hazard(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        given: float | None = None,
        from_state: Any = None,
        entered: float | None = None,
        subject: str | None = None,
    ) -> Estimate:
        """The rate of being absorbed, over `row` and `time`, for models that have one."""
        return super().hazard(self._starting_in(newdata, from_state, subject, given, entered), times, given=given)

    def quantile(
        self,
        q: float,
        newdata: Any = None,
        *,
        given: float | None = None,
        from_state: Any = None,
        entered: float | None = None,
        subject: str | None = None,
    ) -> Estimate:
        """The time by which a share `q` have been absorbed, over `row`. See `Fit.quantile`."""
        return super().quantile(q, self._starting_in(newdata, from_state, subject, given, entered), given=given)

    def restricted_mean(
        self,
        tau: float,
        newdata: Any = None,
        *,
        given: float | None = None,
        from_state: Any = None,
        entered: float | None = None,
        subject: str | None = None,
        discount: float = 0.0,
    ) -> Estimate:
        """The mean time before absorption, up to `tau` and with that up to `given`, over `row`. It has no discount."""
        who = self._starting_in(newdata, from_state, subject, given, entered)
        return super().restricted_mean(tau, who, given=given, discount=discount)

    def median_residual_life(
        self,
        newdata: Any = None,
        given: float = 0.0,
        *,
        from_state: Any = None,
        entered: float | None = None,
        subject: str | None = None,
    ) -> Estimate:
        """The median of the time left until absorption, over `row`."""
        return super().median_residual_life(self._starting_in(newdata, from_state, subject, given, entered), given)

    def plot(
        self,
        ax: "Axes | None" = None,
        newdata: Any = None,
        *,
        times: Any = None,
        given: float | None = None,
        from_state: Any = None,
        entered: float | None = None,
        subject: str | None = None,
        **options: Any,
    ) -> "Axes":
        """Draw the incidence of each cause or, for a `Transition` outcome, the chance of each state. See `Fit.plot`."""
        newdata = self._starting_in(
            arms(self.data) if newdata is None else newdata, from_state, subject, given, entered
        )
        return Fit.plot(self, ax, newdata, times=times, given=given, **options)

    def plot_states(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        given: float | None = None,
        from_state: Any = None,
        entered: float | None = None,
        subject: str | None = None,
        axes: Any = None,
    ) -> "Figure":
        """Draw the state probabilities stacked on each other, with a panel for each row.

        Parameters
        ----------
        newdata, times, given, from_state, entered, subject
            As in `state_probabilities`.
        axes : Axes or a list of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        Figure
            The one drawn in. Stretches that are extrapolated are paler.
        """
        from hazardry.core.states.plots import plot_stacked

        newdata = arms(self.data) if newdata is None else newdata
        labels = row_labels(answer_rows(self._starting(newdata, given, from_state, subject, entered)))
        if axes is None:
            check_count("panels", len(labels), MOST_PANELS, "Give fewer rows as newdata=.")
        curves = self.state_probabilities(
            newdata, times, given=given, from_state=from_state, entered=entered, subject=subject
        )
        return plot_stacked(curves, labels, self._outcome, self._steps, self.data.time_name, axes)

    # What a fit supplies. A spell starts in any `FROM_STATE`. Else the process leads up to it, from any `ENTRY_STATE`.

    @abstractmethod
    def _state_probabilities(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        """Cells over (row, state, time)."""

    @abstractmethod
    def _time_in_state(self, rows: Rows, tau: float) -> Uncertainty:
        """Cells over (row, state)."""

    def _incidence(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        cells = np.arange(len(rows.x) * len(self.states) * len(times)).reshape(len(rows.x), -1, len(times))
        return self._state_probabilities(rows, times).take(cells[:, self._outcome.n_transient :].ravel())

    def _ever(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        """Whoever has been in a state is still there, if it is made absorbing."""
        outcome, plain, parts = self._outcome, self._state_probabilities(rows, times), []
        cells = np.arange(len(rows.x) * len(self.states) * len(times)).reshape(len(rows.x), -1, len(times))
        for state in range(len(self.states)):
            if state >= outcome.n_transient:
                parts.append(plain.take(cells[:, state].ravel()))
            elif outcome.n_transient == 1:
                parts.append(plain.take(cells[:, 0].ravel()).scaled(np.zeros(cells[:, 0].size), 1.0))
            else:
                stopping = rows.having(STOPS_AT, np.full((len(rows.x), 1), state))
                parts.append(self._state_probabilities(stopping, times).take(cells[:, state].ravel()))
        place = np.arange(cells.size).reshape(len(self.states), len(rows.x), -1).swapaxes(0, 1)
        return parts[0].joined(parts[1:]).take(place.ravel()).on_scale_of(plain)

    # Shared steps.

    @cached_property
    def _outcome(self) -> Transition:
        return Transition.of(self.data.outcome)

    @property
    def _state_labels(self) -> np.ndarray:
        return pd.Series(self.states).to_numpy()

    @property
    def _plotted(self) -> str:
        return "cumulative_incidence" if self._outcome.by_cause else "state_probabilities"

    def _starting_in(
        self,
        newdata: Any,
        state: Any,
        subject: str | None = None,
        given: float | None = None,
        entered: float | None = None,
    ) -> Who:
        """Whom a prediction is for, with the state to start in."""
        if entered is not None:
            raise DataError('In a Markov model it does not matter when a state was entered. Fit with clock="reset".')
        who, transient = read_newdata(self.data, newdata, subject), self.states[: self._outcome.n_transient]
        rows = spell_rows(who)
        if state is None:
            is_read = ENTRY_STATE in rows.extra and who is not newdata
            return from_history(self.data, who, as_frame(newdata), subject, given) if is_read else who
        if np.ndim(state) or (label := spelt_as_in(pd.Series(transient, dtype="category"), state)) not in transient:
            raise DataError(f"from_state must be a state that can be left, {listing(transient, 10)}; not {state!r}.")
        return with_rows(who, starting_in(rows, transient.index(label)))

    def _starting(
        self, newdata: Any, given: float | None, state: Any, subject: str | None, entered: float | None = None
    ) -> Who:
        return self._who(self._starting_in(newdata, state, subject, given, entered), given, None)

    def _who(self, newdata: Any, given: float | None, subject: str | None, is_rate: bool = False) -> Who:
        who = read_newdata(self.data, newdata, subject)
        is_unknown = self._outcome.n_transient > 1 and FROM_STATE not in spell_rows(who).extra
        if isinstance(who, CovariatePaths) and given is not None and is_unknown:
            raise DataError("A covariate path from given= needs the state at that time. Name it with from_state=.")
        return super()._who(who, given, None, is_rate)

    def _reaching(self, who: Who, given: float) -> Uncertainty | None:
        if FROM_STATE not in (rows := spell_rows(who)).extra:
            return super()._reaching(who, given) if self._outcome.causes else None
        earlier, state = (
            self._who(with_rows(who, rows.without(FROM_STATE)), None, None),
            answer_rows(who).extra[FROM_STATE][:, 0],
        )
        chances = self._numbers(
            self._state_probabilities, "cumulative", earlier, self.data.snap(np.array([given])), len(self.states)
        )
        return chances.take(np.arange(len(state)) * len(self.states) + state)

    def _stated(self, name: str, who: Who) -> str:
        extra = answer_rows(who).extra
        if (state := extra.get(FROM_STATE, extra.get(ENTRY_STATE))) is None:
            return super()._stated(name, who)
        named = "each subject's own state" if np.ptp(state) else self.states[state[0, 0]]
        if FROM_STATE in extra:
            return super()._stated(f"{name} from {named}", who)
        return f"{super()._stated(name, who)}, having started in {named}"

    def _areas(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        """The time in each state, as curves at one time."""
        return self._time_in_state(rows, float(times[0]))

    def _numbers(self, curve: Curve, kind: Kind, who: Who, times: np.ndarray, layers: int = 1) -> Uncertainty:
        if not isinstance(who, CovariatePaths) or (self._outcome.n_transient == 1 and curve not in self._state_curves):
            return super()._numbers(curve, kind, who, times, layers)
        if (sets := self._sets_of(curve)) is None:
            raise DataError(
                "With several states to be in, a covariate path has chances and times in them, but no hazard."
            )
        each, n_states = self._values_per_summary() if kind == "area" else self._values_per_cell(), len(self.states)
        size = who.place.size * n_states**2 * len(times) * each
        check_memory("The states along these paths", size, "Ask for fewer subjects or times in one call.")
        areas = self._time_in_state if kind == "area" else None
        whole = along_paths(who, self._outcome, self._state_probabilities, times, areas)
        cells = np.arange(len(who.place) * n_states * len(times)).reshape(len(who.place), n_states, -1)
        chosen = np.nonzero(sets)[1].reshape(len(sets), -1)
        sums = whole.take(cells[:, chosen].transpose(2, 0, 1, 3).ravel()).total(np.ones(chosen.shape[1]))
        before = np.clip(spells_of(who.first)[0], 0.0, times[-1])  # a restricted mean counts the time up to the start
        return sums.scaled(np.ones(len(before)), before) if curve == self._area else sums

    def _passages(self, who: Who, level: float, origin: float) -> tuple[Uncertainty, np.ndarray]:
        self._require_absorbing()
        return super()._passages(who, level, origin)

    @property
    def _state_curves(self) -> tuple[Curve, ...]:
        return self._state_probabilities, self._areas

    def _sets_of(self, curve: Curve) -> np.ndarray | None:
        """For a curve that adds up states' chances or times: which states, of shape (its layers, states)."""
        each, n_transient = np.eye(len(self.states)), self._outcome.n_transient
        if curve in self._state_curves:
            return each
        self._require_absorbing()
        if curve == self._incidence:
            return each[n_transient:]
        return each[:n_transient].sum(axis=0, keepdims=True) if curve in (self._survival, self._area) else None

    def _require_absorbing(self) -> None:
        if not self._outcome.causes:
            raise DataError("No state is absorbing, so there is no time of failure. Use state_probabilities().")

    def _summary_curves(self) -> Estimate:
        if self._outcome.by_cause:
            return self._at_summary_times("Cumulative incidence", self._incidence, self._outcome.causes)
        return self._at_summary_times("State probability", self._state_probabilities, self.states)
