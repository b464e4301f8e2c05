"""`ResetClock`: every prediction of a fit whose hazards run on the time since each state was entered."""

import operator
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hazardry.core.checks import positive
from hazardry.core.errors import DataError, ExtrapolationWarning, warn
from hazardry.core.outcomes.transition import ENTERED, FROM_STATE
from hazardry.core.results.covariate_paths import CovariatePaths, Curve, Who, answer_rows, spell_rows, with_rows
from hazardry.core.results.predictions import Predictions
from hazardry.core.results.spells import SPELL, during, spells_of
from hazardry.core.results.uncertainty import Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.states.renewal import Measure, Renewal, lattice_step
from hazardry.core.states.transitions import TransitionsFit


class Stay(NamedTuple):
    """What is to be worked out for one row: how long its first stay has lasted, and the equations of its answers."""

    lasted: float
    renewals: list[Renewal]


@dataclass(eq=False, repr=False, kw_only=True)
class ResetClock(TransitionsFit):
    """A fit supplies the process from a known start. From a time at which the state is not known, that is conditioned
    on not being absorbed.
    """

    clock: ClassVar[str] = "reset"

    @abstractmethod
    def _renewed(self, rows: Rows, stays: list[Stay], n_times: int, sets: np.ndarray, measure: Measure) -> Uncertainty:
        """Cells over (row, set of states, time), for rows without spells."""

    def _state_probabilities(self, rows: Rows, times: np.ndarray) -> Any:
        return self._of_sets(rows, times, np.eye(len(self.states)), "value")

    def _incidence(self, rows: Rows, times: np.ndarray) -> Any:
        return self._of_sets(rows, times, np.eye(len(self.states))[self._outcome.n_transient :], "value")

    def _time_in_state(self, rows: Rows, tau: float) -> Any:
        return self._of_sets(rows, np.array([tau]), np.eye(len(self.states)), "area")

    def _survival(self, rows: Rows, times: np.ndarray) -> Any:
        return self._of_sets(rows, times, self._living, "value")

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Any:
        return self._survival(rows, times).minus_log()

    def _restricted_mean(self, rows: Rows, tau: float) -> Any:
        area = self._of_sets(rows, np.array([tau]), self._living, "area")
        return area.scaled(np.ones(len(rows.x)), spells_of(rows)[0].clip(0.0, tau))

    def _rate(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        fall = self._of_sets(rows, times, self._living, "slope")
        is_under_way = (times > spells_of(rows)[0][:, None]).ravel()
        return fall.combine(operator.truediv, self._survival(rows, times), False).scaled(-1.0 * is_under_way, 0.0)

    def _first_passage(self, rows: Rows, level: float, origin: float) -> Any:
        search, starts = self._search(), spells_of(rows)[0]
        found = [
            search.starting(start).passage(partial(self._survival, rows.take([k])), level, origin)
            for k, start in enumerate(starts)
        ]
        return found[0][0].joined([one for one, _ in found[1:]]), np.hstack([share for _, share in found])

    def _quick(self, curve: Curve, rows: Rows, times: np.ndarray) -> None:
        return None

    @property
    def _living(self) -> np.ndarray:
        self._require_absorbing()
        return 1.0 * (np.arange(len(self.states)) < self._outcome.n_transient)[None]

    def _of_sets(self, rows: Rows, times: np.ndarray, sets: np.ndarray, measure: Measure) -> Uncertainty:
        """Each set is of states that can all be left, or of which none can."""
        start, origin = spells_of(rows)[0], self._outcome.origin
        if FROM_STATE in rows.extra or (start <= origin).all():
            return self._from_known(rows, times, sets, measure)
        # What has come about by the start is taken away, and the rest is shared among those who are left then.
        start, stop = start.clip(origin), spells_of(rows)[1]
        whole, shape = during(rows.without(SPELL), -np.inf, stop), (len(rows.x), len(sets), len(times))
        before, one_time = during(whole, -np.inf, start), start.max(keepdims=True)
        is_absorbing = sets[:, self._outcome.n_transient :].any(axis=1, keepdims=True)
        cell = np.broadcast_to(np.arange(shape[0] * shape[1]).reshape(*shape[:2], 1), shape).ravel()
        result = self._from_known(whole, times, sets, measure, start)
        like, passed = result, self._from_known(before, one_time, sets, "value").take(cell)
        if measure == "area":
            spent = self._from_known(before, one_time, sets, "area").take(cell)
            result = result.combine(operator.sub, spent, False)
        length = (np.clip(times, start[:, None], stop[:, None]) - start[:, None])[:, None] if measure == "area" else 1.0
        factor = np.broadcast_to(is_absorbing * length * (measure != "slope"), shape).ravel()
        result = result.combine(operator.sub, passed.scaled(factor), False)
        if self._outcome.causes:
            left = self._from_known(before, one_time, self._living, "value")
            if not (left.point() > 0).all():
                raise DataError(
                    f"By the estimate, everyone is absorbed by {one_time[0]:g}. Name a state with from_state=."
                )
            result = result.combine(operator.truediv, left.take(cell // len(sets)), False)
        return result.on_scale_of(like)

    def _from_known(
        self, rows: Rows, times: np.ndarray, sets: np.ndarray, measure: Measure, earliest: np.ndarray | None = None
    ) -> Uncertainty:
        """From the start of each row's spell. Times before any `earliest` are read there."""
        (start, stop), entered, stacking, stays = spells_of(rows), self._entered(rows), self._stacking, []
        plain = rows.without(SPELL)
        copies = stacking.moving(plain)
        for row, since in enumerate(entered):
            first, moves = max(start[row], 0.0) - since, stacking.moves[copies.transition[copies.source == row]]
            ends = np.clip(times, 0.0 if earliest is None else earliest[row], stop[row]) - since
            stays.append(Stay(first, list(Renewal.each(moves, len(self.states), self._unit, first, ends, measure))))
        return self._renewed(plain, stays, len(times), sets, measure)

    @cached_property
    def _unit(self) -> float:
        stays = self._stacking.data.outcome
        return lattice_step(stays.exit[stays.event])

    def _entered(self, rows: Rows) -> np.ndarray:
        if ENTERED in rows.extra:
            return rows.extra[ENTERED][:, 0]
        origin = self._outcome.origin
        if FROM_STATE in rows.extra:
            state = rows.extra[FROM_STATE][:, 0]
            if (is_open := self._outcome.can_be_entered[state] & (spells_of(rows)[0] > origin)).any():
                raise DataError(
                    f"With a reset clock, what follows {self.states[state[is_open.argmax()]]!r} depends on when it was "
                    "entered. Say so with from_state=, given= and entered=, in a prediction of the fit itself."
                )
        return np.full(len(rows.x), origin)

    def _starting_in(
        self,
        newdata: Any,
        state: Any,
        subject: str | None = None,
        given: float | None = None,
        entered: float | None = None,
    ) -> Who:
        who = super()._starting_in(newdata, state, subject, given)
        if entered is None:
            return who
        if state is None or given is None or positive("entered", entered, zero=True) > given:
            raise DataError("entered= says when from_state= was entered, so it needs that, and a given= from then on.")
        rows = spell_rows(who)
        return with_rows(
            who, rows.having(ENTERED, np.full((len(rows.x), 1), self.data.snap(np.array([1.0 * entered]))))
        )

    def _who(self, newdata: Any, given: float | None, subject: str | None, is_rate: bool = False) -> Who:
        if isinstance(who := super()._who(newdata, given, subject, is_rate), CovariatePaths):
            raise DataError("A fit with a reset clock takes no covariate path. Give newdata one row for each subject.")
        return who

    def _stated(self, name: str, who: Who) -> str:
        entered = answer_rows(who).extra.get(ENTERED)
        return super()._stated(name, who) + ("" if entered is None else f", entered at {entered[0, 0]:g}")

    def _check_gaps(self, rows: Rows, times: np.ndarray, is_rate: bool = False) -> np.ndarray:
        """A stay in a named state also leaves the data once it is longer than any that was seen."""
        flags = Predictions._check_gaps(self, rows, times, is_rate)
        if FROM_STATE not in rows.extra:
            return flags
        state, copies, longest = rows.extra[FROM_STATE][:, 0], self._stacking.rows(rows), np.zeros(len(rows.x))
        out = self._stacking.moves[copies.transition, 0] == state[copies.source]
        longest[copies.source[out]] = self._stacking.data.follow_up[copies.rows.group[out]]
        unseen = times > (self._entered(rows) + longest * (1 + 1e-9))[:, None]
        if (is_news := (unseen & ~flags & (times <= self._follow_up[rows.group, None])).any(axis=1)).any():
            row = is_news.argmax()
            warn(
                ExtrapolationWarning,
                f"Nobody was seen to stay in {self.states[state[row]]!r} for longer than {longest[row]:g}. Past that, "
                f"the result rests on {self._beyond_follow_up}, and is marked extrapolated.",
            )
        return flags | unseen
