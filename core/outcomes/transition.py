"""`Transition`: the outcome of a multi-state model, and the checks that its rows are a possible history."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from hazardry.core.errors import AssumptionWarning, DataError, listing, refuse_rows, warn
from hazardry.core.formula.design import Groups, per_row
from hazardry.core.formula.expressions import Expression
from hazardry.core.formula.parsing import Formula
from hazardry.core.formula.specials import Reader
from hazardry.core.formula.words import spelt_as_in
from hazardry.core.limits import check_count
from hazardry.core.outcomes import Competing, Outcome, Surv

MAX_STATES = 31
EVENT_FREE = "event-free"
"""The state from which competing causes lead."""
FROM_STATE = "(state)"
"""The key in `Rows.extra` of the state in which each row's spell starts, if that is given."""
ENTRY_STATE = "(entry state)"
"""The key in `Rows.extra` of the state in which each subject is at the start of the data, if that is known."""
ENTERED = "(entered)"
"""The key in `Rows.extra` of when the state `FROM_STATE` was entered."""
STOPS_AT = "(stops at)"
"""The key in `Rows.extra` of a state that is taken to be absorbing."""


@dataclass(frozen=True)
class Transition(Outcome):
    """A row is in `state` on (entry, exit], and then moves to `next_state`, which is -1 if it does not move.

    Both index `states`. The first `n_transient` of those are the ones in which some row is spent, and the others
    are absorbing. `subject` numbers the values of `id=`, if that is given.
    """

    exit: np.ndarray
    entry: np.ndarray
    state: np.ndarray
    next_state: np.ndarray
    subject: np.ndarray | None
    states: tuple[Any, ...]
    n_transient: int
    by_cause: bool = False
    """Whether the moves are competing causes, and are named after those."""

    usage = 'Transition(entry, exit, state, next_state, censored="none"), with id=column and absorbing= if wanted'
    column_options = ("id",)
    arities = (4,)
    option_names: ClassVar[tuple[str, ...]] = ("censored", "absorbing")
    state_argument: ClassVar[int] = 2
    is_exact: ClassVar[bool] = True
    """Whether every move is seen when it is made."""

    @classmethod
    def read(cls, formula: Formula, frame: pd.DataFrame, merge_times: bool) -> Self:
        entry, exit, state, next_state = formula.arguments
        ends = Competing.read(replace(formula, arguments=[entry, exit, next_state]), frame, merge_times)
        held = Groups([state], frame)
        transient = held.labels.iloc[:, 0].tolist()
        states = (*transient, *(label for label in ends.causes if label not in transient))
        check_count("states", len(states), MAX_STATES, "Merge rare states, and check the order of the arguments.")
        _check_labels(formula, frame, states, held)
        target = np.array([*map(states.index, ends.causes), -1])[ends.cause]
        subject = Groups([formula.options["id"]], frame).codes if "id" in formula.options else None
        target = np.where(target == held.codes, -1, target)
        outcome = cls(ends.exit, ends.entry, held.codes, target, subject, states, len(transient))
        if subject is not None:
            outcome.check_histories(subject, frame.index)
        return outcome

    def read_like(self, formula: Formula, frame: pd.DataFrame, merge_times: bool) -> Self:
        entry, exit, state, next_state = formula.arguments
        ends = Competing.read(replace(formula, arguments=[entry, exit, next_state]), frame, merge_times, self.states)
        if unknown := [label for label in ends.causes if label not in self.states]:
            raise DataError(f"The fit has no state {listing(unknown)}. Its states are {listing(self.states, 10)}.")
        held = EntryStates(state, self).codes(frame)
        target = np.array([*map(self.states.index, ends.causes), -1])[ends.cause]
        target = np.where(target == held, -1, target)
        return replace(self, exit=ends.exit, entry=ends.entry, state=held, next_state=target, subject=None)

    @classmethod
    def of(cls, outcome: Outcome) -> "Transition":
        """Competing risks as the transitions out of one state."""
        if isinstance(outcome, Transition):
            return outcome
        if not isinstance(outcome, Competing):
            raise TypeError(f"{type(outcome).__name__} has no states.")
        first = f"({EVENT_FREE})" if EVENT_FREE in outcome.causes else EVENT_FREE
        target = np.where(outcome.event, outcome.cause + 1, -1)
        return cls(outcome.exit, outcome.entry, np.zeros_like(target), target, None, (first, *outcome.causes), 1, True)

    def as_observed(self) -> dict[str, np.ndarray]:
        return super().as_observed() | {"next_state": self.next_state}

    @property
    def causes(self) -> tuple[Any, ...]:
        """The absorbing states."""
        return self.states[self.n_transient :]

    @property
    def transitions(self) -> np.ndarray:
        """The moves that some row makes, as sorted pairs of states."""
        made = np.unique((self.state * len(self.states) + self.next_state)[self.is_event])
        return np.column_stack(np.divmod(made, len(self.states)))

    @property
    def names(self) -> list[Any]:
        """Of the `transitions`."""
        return [
            self.states[b] if self.by_cause else f"{self.states[a]} -> {self.states[b]}" for a, b in self.transitions
        ]

    def at_risk(self, moves: np.ndarray) -> np.ndarray:
        """Whether each row could make each of some moves, of shape (rows, moves)."""
        return self.state[:, None] == moves[:, 0]

    def makes(self, moves: np.ndarray) -> np.ndarray:
        """Likewise whether it does."""
        return (self.state[:, None] == moves[:, 0]) & (self.next_state[:, None] == moves[:, 1])

    def times_entered(self, subject: np.ndarray) -> np.ndarray:
        """When each row's state was entered. A subject's first state counts from the earliest entry of all."""
        order = np.lexsort([self.entry, subject])
        is_first = np.diff(subject[order], prepend=-1) != 0
        is_new = is_first | np.roll(self.is_event[order], 1)
        entered = np.where(is_first, self.origin, np.roll(self.exit[order], 1))[is_new][np.cumsum(is_new) - 1]
        return entered[np.argsort(order)]

    @property
    def origin(self) -> float:
        """When the process starts."""
        return max(float(self.entry.min()), 0.0)

    @property
    def can_be_entered(self) -> np.ndarray:
        """Whether any move leads to each state from another."""
        source, target = self.transitions.T
        return np.isin(np.arange(len(self.states)), target[source != target])

    @property
    def passage_order(self) -> list[int]:
        """The states as they are passed through: first those from which most can be reached, and then the nearest."""
        from scipy.sparse.csgraph import shortest_path

        graph, is_first = np.zeros((len(self.states),) * 2), (self.entry == self.entry.min()) & (self.state >= 0)
        graph[tuple(self.transitions.T)] = 1.0
        steps = shortest_path(graph)
        depth = steps[np.bincount(self.state[is_first]).argmax()].copy()
        depth[self.n_transient :] = 0.0
        return np.lexsort([depth, -np.isfinite(steps).sum(axis=1)]).tolist()

    def check_histories(self, subject: np.ndarray, labels: pd.Index) -> None:
        """Refuse successive rows of a subject that cannot follow each other. Time out of observation may part them."""
        order = np.lexsort([self.exit, self.entry, subject])
        same = subject[order[1:]] == subject[order[:-1]]
        earlier, later = order[:-1][same], order[1:][same]
        reached = np.where(self.is_event, self.next_state, self.state)[earlier]
        faults = {
            "A subject's spells overlap": (
                self.entry[later] < self.exit[earlier],
                "Each must start no earlier than the last one ended. Check the times and id=.",
            ),
            "A subject is followed after reaching an absorbing state, in which no row is spent": (
                reached >= self.n_transient,
                "Remove the later rows, or correct the states.",
            ),
            "A subject jumps between states: a spell starts in another state than the last one led to": (
                self.state[later] != reached,
                "Correct the states, or add the missing spell.",
            ),
        }
        for rule, (bad, remedy) in faults.items():
            refuse_rows(np.isin(np.arange(len(order)), [earlier[bad], later[bad]]), labels, rule, remedy)

    def at_first_move(self, group: np.ndarray, follow_up: np.ndarray) -> np.ndarray:
        """Whether each row is at risk at its stratum's first transition or, if there is none, at its `follow_up`."""
        first = follow_up.copy()
        np.minimum.at(first, group[self.is_event], self.exit[self.is_event])
        return (self.entry < first[group]) & (first[group] <= self.exit)

    @property
    def times(self) -> np.ndarray:
        return np.concatenate([self.exit, self.entry[self.entry > 0]])

    @property
    def last_seen(self) -> np.ndarray:
        return self.exit

    @property
    def is_event(self) -> np.ndarray:
        return self.next_state >= 0


def has_exact_times(outcome: Outcome) -> bool:
    """Whether it is known at every time who is at risk."""
    return isinstance(outcome, Surv) or (isinstance(outcome, Transition) and outcome.is_exact)


class EntryStates(Reader):
    """The state of new rows, if they have its column."""

    def __init__(self, state: Expression, outcome: Transition) -> None:
        self._state, self._transient = state, list(outcome.states[: outcome.n_transient])

    def codes(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's place among the states that can be left."""
        labels = np.asarray(per_row(self._state, frame, None), dtype=object)
        codes = pd.Index(self._transient, dtype=object).get_indexer(pd.Index(labels, dtype=object))
        rule = f"{self._state.name!r} must be a state that the fitted subjects can leave"
        refuse_rows(codes < 0, frame.index, rule, f"Those are {listing(self._transient, 10)}.", labels)
        return codes

    def columns(self, newdata: pd.DataFrame) -> list[str]:
        return self._state.columns

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        return self.codes(frame)[:, None]


def warn_of_recurrences(formula: Formula, frame: pd.DataFrame) -> None:
    """Say so if rows lead back to their own state although censoring has a label of its own."""
    state, next_state = (np.asarray(per_row(one, frame, None), dtype=object) for one in formula.arguments[2:])
    is_censored = (
        Competing.read(replace(formula, arguments=[*formula.arguments[:2], formula.arguments[3]]), frame, False).cause
        < 0
    )
    if is_censored.any() and (loops := state == next_state).any():
        warn(
            AssumptionWarning,
            f"{loops.sum():,} rows lead from a state to itself, as in {state[loops][0]} -> {state[loops][0]}, and "
            "count as censored. If they are events that recur, write them as Surv(entry, exit, event) with id=. If "
            "they are not, give them the label for censoring.",
        )


def _check_labels(formula: Formula, frame: pd.DataFrame, states: tuple[Any, ...], held: Groups) -> None:
    """Refuse states that are also censoring, that are spelt in two ways, or that are absorbing and yet lived in."""
    state, next_state = (argument.name for argument in formula.arguments[2:])

    def named(option: str, default: Any) -> list[Any]:
        given = formula.options[option].evaluate(frame[:0]) if option in formula.options else default
        labels = pd.Series(states, dtype="category")
        return [spelt_as_in(labels, value) for value in (given if isinstance(given, list) else [given])]

    if both := [label for label in named("censored", 0) if label in states]:
        raise DataError(
            f"{listing(both)} means censored in {next_state!r}, but is a state in {state!r}. Name another value with "
            "censored=; or write censored=[], and repeat a row's state as its next state where it does not move."
        )
    spellings = pd.Index([str(label).strip().casefold() for label in states])
    transient = len(held.labels)
    if twice := [
        label for label, s in zip(states[transient:], spellings[transient:], strict=True) if s in spellings[:transient]
    ]:
        raise DataError(
            f"The state {listing(twice)} of {next_state!r} has another spelling or type in {state!r}. Use one."
        )
    absorbing = named("absorbing", [])
    if unknown := [label for label in absorbing if label not in states]:
        raise DataError(f"absorbing= names {listing(unknown)}, but the states are {listing(states, 10)}.")
    lived_in = np.isin(held.codes, [states.index(label) for label in absorbing])
    refuse_rows(lived_in, frame.index, "Time is spent in an absorbing state", "End each history on reaching it.")
    if absorbing and (others := [label for label in states[transient:] if label not in absorbing]):
        raise DataError(
            f"No row is spent in {listing(others)}, so nobody could leave it, but absorbing= lacks it. Add it there, "
            "or add the rows that follow it."
        )
