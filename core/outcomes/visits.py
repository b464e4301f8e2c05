"""States and causes that are seen only at visits: `Panel`, and `Competing(Interval(...), cause)`."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError, listing, refuse_rows
from hazardry.core.formula.expressions import Expression, tokenize
from hazardry.core.formula.parsing import Formula, parse_formula
from hazardry.core.formula.words import spelt_as_in
from hazardry.core.limits import check_count
from hazardry.core.outcomes import Competing, Interval, _column, _option
from hazardry.core.outcomes.transition import MAX_STATES, Transition

ALIVE = -1
"""In place of a state: any that can be left."""


class Legs(NamedTuple):
    """Stretches from one sighting to the next. A leg that begins `ALIVE` goes on from the one before it.

    If `is_entry`, the state `last` is entered at `stop` itself.
    """

    row: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    first: np.ndarray
    last: np.ndarray
    is_entry: np.ndarray


@dataclass(frozen=True)
class Visits(Transition):
    """Rows within which moves are not seen. `next_state` is another state that is found at the exit."""

    is_exact = False

    @abstractmethod
    def legs(self) -> Legs:
        """What was seen, in the order of the subjects and of time."""

    @property
    def exact_states(self) -> tuple[int, ...]:
        """Those that nobody enters unseen."""
        return ()


@dataclass(frozen=True)
class Panel(Visits):
    """A row runs from a visit to the subject's next, at which it is in the state `found`. The last has no length."""

    found: np.ndarray = field(kw_only=True)
    graph: tuple[tuple[int, int], ...] = field(kw_only=True)
    exact: tuple[int, ...] = field(kw_only=True)

    usage = 'Panel(time, state, id=column), with exact="dead" and censored="alive" if wanted'
    arities, option_names, state_argument = (2,), ("exact", "censored", "transitions"), 1

    @classmethod
    def check_call(cls, formula: Formula) -> None:
        super().check_call(formula)
        if "id" not in formula.options:
            raise DataError(f"Say whose each visit is, inside the outcome: {cls.usage}.")
        if "transitions" not in formula.options:
            raise DataError('Visits do not show which moves are possible. List them: transitions=["well -> ill", ...].')

    @classmethod
    def with_idle_cells(cls, formula: Formula, frame: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
        """Nothing follows a subject's last visit, often a death, so it may take the values of the one before."""
        if not frame[columns].isna().any(axis=None):
            return frame
        rows = frame.reset_index(drop=True).dropna(subset=formula.left_columns)
        rows = rows.iloc[np.argsort(_column(formula.arguments[0], rows).to_numpy(), kind="stable")]
        subject = _column(formula.options["id"], rows).to_numpy()
        last, filled = ~pd.Index(subject).duplicated(keep="last"), frame.copy()
        for name in columns:
            filled.iloc[rows.index[last], frame.columns.get_loc(name)] = rows[name].groupby(subject).ffill().array[last]
        return filled

    @classmethod
    def read(cls, formula: Formula, frame: pd.DataFrame, merge_times: bool) -> Self:
        written = [_pair(text) for text in _listed(_option(formula, "transitions", []))]
        labels, state_name = _labels(formula, frame), formula.arguments[1].name
        moves = list(dict.fromkeys((_label(labels, a), _label(labels, b)) for a, b in written))
        sources = list(dict.fromkeys(a for a, _ in moves))
        states = tuple(dict.fromkeys([*sources, *(b for _, b in moves)]))
        check_count("states", len(states), MAX_STATES, "Merge rare states.")
        if unseen := [state for state in states if state not in labels.cat.categories]:
            raise DataError(
                f"transitions= names {listing(unseen)}, which is never seen in {state_name!r}. "
                f"That column has {listing(labels.cat.categories.tolist(), 10)}."
            )
        exact = [_label(labels, one) for one in _listed(_option(formula, "exact", []))]
        if unknown := [state for state in exact if state not in states]:
            raise DataError(f"exact= names {listing(unknown)}, but the states are {listing(states, 10)}.")
        graph = tuple(sorted((states.index(a), states.index(b)) for a, b in moves))
        none = np.zeros(0)
        places = tuple(map(states.index, exact))
        like = cls(none, none, none, none, None, states, len(sources), found=none, graph=graph, exact=places)
        return like.read_like(formula, frame, merge_times)

    def read_like(self, formula: Formula, frame: pd.DataFrame, merge_times: bool) -> Self:
        labels, (time, state) = _labels(formula, frame), formula.arguments
        alive = [_label(labels, one) for one in _listed(_option(formula, "censored", []))]
        if both := [label for label in alive if label in self.states]:
            raise DataError(f"censored= names {listing(both)}, which is a state. It is for a living state not known.")
        remedy = "Add it there or, if it means alive in a state that is not known, name it with censored=."
        rule = f"{state.name!r} must be a state of transitions="
        refuse_rows(~labels.isin([*self.states, *alive]), frame.index, rule, remedy, labels.to_numpy())
        held = pd.Index(self.states, dtype=object).get_indexer(labels.astype(object))
        when = Interval.read(replace(formula, arguments=[time, time], options={}), frame, merge_times).left
        subject, names = pd.factorize(_column(formula.options["id"], frame), sort=True)
        order = np.lexsort([when, subject])
        goes_on = np.append(subject[order][1:] == subject[order][:-1], False)
        following = np.empty_like(order)
        following[order] = np.where(goes_on, np.roll(order, -1), order)
        found, is_last = held[following], following == np.arange(len(order))
        moved = np.where((found != held) | (held >= self.n_transient), found, -1)
        rows = replace(
            self, exit=when[following], entry=when, state=held, next_state=moved, subject=subject, found=found
        )
        rows._check_visits(order, is_last, np.asarray(names))
        return rows

    def _check_visits(self, order: np.ndarray, is_last: np.ndarray, names: np.ndarray) -> None:
        assert self.subject is not None

        def refuse(rows: np.ndarray, fault: str) -> None:
            if len(rows):
                who, when = pd.unique(names[self.subject[rows]]).tolist(), self.entry[rows[0]]  # type: ignore[index]
                others = f" So it is with {listing(who[1:])} too." * (len(who) > 1)
                raise DataError(f"Subject {who[0]!r}, at time {when:g}, {fault}{others}")

        first = order[np.roll(is_last[order], 1)]
        refuse(np.flatnonzero(~is_last & (self.exit == self.entry)), "has two visits. Keep one, or correct the times.")
        refuse(first[self.state[first] == ALIVE], "is first seen in a state that is not known. Drop that visit.")
        is_over = self.state >= self.n_transient
        refuse(first[is_over[first]], "is first seen in a state that cannot be left. Drop the subject, or add a move.")
        refuse(np.flatnonzero(is_over & ~is_last), "is in a state that cannot be left, and yet is seen again later.")
        legs = self.legs()
        if not len(legs.row):
            raise DataError("No subject has two visits, so no move can be seen. Check id=.")
        known = legs.first[np.maximum.accumulate(np.where(legs.first == ALIVE, 0, np.arange(len(legs.row))))]
        if len(bad := np.flatnonzero((legs.last != ALIVE) & ~self._reaches()[known, legs.last])):
            a, b = self.states[known[bad[0]]], self.states[legs.last[bad[0]]]
            through = ", other than through an exact state" * any(state < self.n_transient for state in self.exact)
            refuse(
                legs.row[bad],
                f"is on its way from {a!r} to {b!r}, but no moves of transitions= lead there{through}. "
                "Add a move, or correct the states.",
            )

    def _reaches(self) -> np.ndarray:
        """Whether each state can be found next after each."""
        step = np.eye(len(self.states), dtype=bool)
        step[tuple(self.transitions.T)] = True
        unseen = (step & ~np.isin(np.arange(len(step)), self.exact)) | np.eye(len(step), dtype=bool)
        return np.linalg.matrix_power(unseen, len(step)) @ step

    def legs(self) -> Legs:
        assert self.subject is not None
        order = np.lexsort([self.entry, self.subject])
        row = order[(self.exit > self.entry)[order]]
        first, last = self.state[row], self.found[row]
        known = first[np.maximum.accumulate(np.where(first == ALIVE, 0, np.arange(len(row))))]
        return Legs(row, self.entry[row], self.exit[row], first, last, np.isin(last, self.exact) & (last != known))

    def check_histories(self, subject: np.ndarray, labels: pd.Index) -> None:
        """That was done in reading."""

    @property
    def exact_states(self) -> tuple[int, ...]:
        return self.exact

    @property
    def transitions(self) -> np.ndarray:
        return np.array(self.graph)

    def at_risk(self, moves: np.ndarray) -> np.ndarray:
        return np.repeat((self.exit > self.entry)[:, None], len(moves), axis=1)

    @property
    def is_event(self) -> np.ndarray:
        return (self.next_state >= 0) & (self.exit > self.entry)


@dataclass(frozen=True)
class IntervalCompeting(Visits):
    """The event lies in (left, exit], or at the exit if the two are equal."""

    left: np.ndarray = field(kw_only=True)

    usage = 'Competing(Interval(left, right), cause, censored="alive")'
    arities, option_names, column_options = (3,), ("censored",), ("entry",)

    @classmethod
    def needed(cls, formula: Formula, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        causes = {name: frame[name].isna().to_numpy() for name in formula.arguments[2].columns}
        return Interval.needed(replace(formula, arguments=formula.arguments[:2]), frame) | causes

    @classmethod
    def read(cls, formula: Formula, frame: pd.DataFrame, merge_times: bool, known: tuple[Any, ...] = ()) -> Self:
        left, right, cause = formula.arguments
        seen = Interval.read(replace(formula, arguments=[left, right]), frame, merge_times)
        ends = Transition.of(Competing.read(replace(formula, arguments=[Expression("1"), cause]), frame, False, known))
        refuse_rows(
            ends.is_event != seen.is_event,
            frame.index,
            f"A row has a cause in {cause.name!r} just if it has a right end in {right.name!r}",
            "Leave the right end of a censored row empty.",
        )
        rule = "A row must be followed for some time"
        refuse_rows(seen.last_seen <= seen.start, frame.index, rule, "Correct or remove it.")
        return cls(seen.last_seen, seen.entry, ends.state, ends.next_state, None, ends.states, 1, True, left=seen.left)

    def read_like(self, formula: Formula, frame: pd.DataFrame, merge_times: bool) -> Self:
        rows = self.read(formula, frame, merge_times, self.causes)
        if unknown := [label for label in rows.causes if label not in self.causes]:
            raise DataError(f"The fit has no cause {listing(unknown)}. Its causes are {listing(self.causes, 10)}.")
        target = np.array([0, *map(self.states.index, rows.causes), -1])[rows.next_state]
        return replace(rows, next_state=target, states=self.states)

    def legs(self) -> Legs:
        start, is_inside = self.entry.clip(0.0), self.is_event & (self.left < self.exit)
        row, is_second = np.nonzero(np.column_stack([self.left > start, is_inside]))
        return Legs(
            row,
            np.where(is_second, self.left[row], start[row]),
            np.where(is_second, self.exit[row], self.left[row]),
            np.zeros_like(row),
            np.where(is_second == is_inside[row], self.next_state[row].clip(0), 0),
            (self.is_event & ~is_inside)[row],
        )

    def as_observed(self) -> dict[str, np.ndarray]:
        return super().as_observed() | {"left": self.left}


def with_transitions(formula: str, transitions: Any) -> str:
    """The formula with `transitions=` inside its outcome, so that the rows can be read from it alone."""
    if transitions is None:
        return formula
    parsed, written = parse_formula(formula), _listed(transitions)
    if parsed.outcome != "Panel":
        raise DataError("transitions= is for a Panel(...) outcome. Exact times show their own transitions.")
    if not written or not all(isinstance(one, str) and '"' not in one for one in written):
        raise DataError(f'transitions= is a list such as ["well -> ill", "ill -> dead"], not {transitions!r}.')
    if "transitions" in parsed.options:
        if _listed(_option(parsed, "transitions", [])) != written:
            raise DataError("The outcome has other transitions than transitions= lists. Drop one.")
        return formula
    tokens = tokenize(formula)
    end = tokens[[token[:2] for token in tokens].index(("symbol", "~")) - 1].start
    quoted = ", ".join(f'"{one}"' for one in written)
    return f"{formula[:end]}, transitions=[{quoted}]{formula[end:]}"


def _pair(text: Any) -> list[str]:
    ends = [end.strip() for end in str(text).split("->")]
    if len(ends) != 2 or ends[0] == ends[1]:
        raise DataError(f'A transition joins two states, as "well -> ill" does; got {text!r}.')
    return ends


def _labels(formula: Formula, frame: pd.DataFrame) -> pd.Series:
    return _column(formula.arguments[1], frame).astype("category").cat.remove_unused_categories()


def _label(labels: pd.Series, written: Any) -> Any:
    """The value of the column that some text stands for."""
    value, levels = spelt_as_in(labels, written), labels.cat.categories.tolist()
    return levels[levels.index(value)] if value in levels else value


def _listed(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items]
