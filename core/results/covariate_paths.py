"""Subjects whose covariates change: each is a run of spells, and its curves are put together from theirs."""

import operator
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, refuse_rows
from hazardry.core.formula.expressions import Expression, as_numbers
from hazardry.core.outcomes.transition import ENTRY_STATE, Transition, has_exact_times
from hazardry.core.results.spells import alike, during, spells_of
from hazardry.core.results.uncertainty import Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.tables import find_column, select_columns
from hazardry.core.times import merge_close_times

Curve = Callable[[Rows, np.ndarray], Uncertainty]
"""From rows and sorted times to cells over (row, time), or over (row, cause, time)."""
Kind = Literal["survival", "cumulative", "rate", "area", "incidence"]
"""How a curve is put together from those of successive spells."""


class CovariatePaths(NamedTuple):
    """Subjects with a covariate path each.

    Attributes
    ----------
    spells
        The rows of all subjects. The last row of each never stops.
    place : ndarray, shape (subjects, most spells)
        Each subject's rows in the order of time, and then -1.
    labels
        The column that names the subjects.
    last_exit
        Where each subject's path was said to end.
    """

    spells: Rows
    place: np.ndarray
    labels: pd.DataFrame
    last_exit: np.ndarray

    @classmethod
    def read(cls, data: SurvivalData[Any], newdata: Any, subject: Any, is_history: bool = False) -> "CovariatePaths":
        """From a table with the formula's entry and exit columns. With no entry, a row starts where the last ends.

        A *history* is a subject's rows as they were observed. It may have gaps, through which the last covariates hold,
        and its first covariates hold from the very start.
        """
        if not has_exact_times(data.outcome):
            raise DataError("A covariate path needs a fit of rows with exact times, which say when it changes.")
        if newdata is None or not isinstance(subject, str):
            raise DataError("subject= must name the column of newdata that says whose each row is.")
        table = data.table_of(newdata)
        labels = select_columns(table, [subject], "newdata")
        refuse_rows(labels[subject].isna(), labels.index, f"{subject!r} is missing in newdata", "Fill it in.")
        times = _times(data, table)
        owner = pd.factorize(labels[subject])[0]
        order = np.lexsort([times[-1], owner])
        owner, exit, index = owner[order], times[-1][order], labels.index[order]
        is_first = np.diff(owner, prepend=-1) > 0
        previous = np.where(is_first, 0.0, np.roll(exit, 1))
        entry = times[0][order] if len(times) == 2 else previous
        refuse_rows(entry >= exit, index, "A row of a covariate path must end after it starts", "Correct or remove it.")
        rule = f"Each row of a subject in {subject!r} must start where the one before it ends"
        is_astray = entry < previous if is_history else entry != previous
        refuse_rows(~is_first & is_astray, index, rule, "Close the gap or the overlap.")
        rows, last_exit = data.rows(newdata).take(order), exit[np.roll(is_first, -1)]
        is_new = is_first | (np.diff(alike(rows.without(ENTRY_STATE))[1], prepend=-1) != 0)
        rows, owner, entry, is_first = rows.take(is_new), owner[is_new], entry[is_new], is_first[is_new]

        first = np.flatnonzero(is_first)
        position = np.arange(len(owner)) - first[owner]
        place = np.full((len(first), position.max() + 1), -1)
        place[owner, position] = np.arange(len(owner))
        start = np.where((entry > 0) & ~(is_first & is_history), entry, -np.inf)
        spells = during(rows, start, np.where(np.roll(is_first, -1), np.inf, np.roll(entry, -1)))
        last_exit = np.where(is_history & (np.bincount(owner) == 1), np.inf, last_exit)
        return cls(spells, place, labels.iloc[order[is_new][first]].reset_index(drop=True), last_exit)

    @property
    def first(self) -> Rows:
        """Each subject's first row, under the subject's own label."""
        return self.spells.take(self.place[:, 0])._replace(labels=self.labels)

    def take(self, subjects: np.ndarray) -> "CovariatePaths":
        """Some of the subjects."""
        place = self.place[subjects]
        place = place[:, (place >= 0).any(axis=0)]
        rows = place[place >= 0]
        place[place >= 0] = np.arange(len(rows))
        return CovariatePaths(self.spells.take(rows), place, self.labels.iloc[subjects], self.last_exit[subjects])

    def any(self, flags: np.ndarray) -> np.ndarray:
        """Whether any of each subject's rows has a flag, for flags of shape (rows, times)."""
        return np.logical_or.reduceat(flags, self.place[:, 0], axis=0)

    def curve(self, kind: Kind, curve: Curve, survival: Curve, times: np.ndarray, layers: int = 1) -> Uncertainty:
        """A curve of each subject.

        Survival multiplies over the spells, and hazards add. An incidence or an area is the sum of each spell's own,
        times the chance of reaching that spell.
        """
        # Subjects with fewer spells than the most are filled up with an empty one, which is last and so is row -1.
        rows = self.spells.take(np.append(np.arange(len(self.spells.x)), 0))
        is_empty = np.arange(len(rows.x)) == len(self.spells.x)
        rows = during(rows, np.where(is_empty, times[-1], -np.inf), np.where(is_empty, times[-1], np.inf))
        cells = np.arange(len(rows.x) * layers * len(times)).reshape(len(rows.x), -1)
        own = whole = curve(rows, times)
        first, *later = self.place.T
        result = whole.take(cells[first].ravel())
        if kind in ("area", "incidence"):
            alive = survival(rows, times)
            alive_cells = np.tile(np.arange(len(rows.x) * len(times)).reshape(len(rows.x), -1), layers)
            reaches = alive.take(alive_cells[first].ravel())
        if kind == "area":  # a row's restricted mean counts the time before and after its spell as well
            start, stop = np.clip(spells_of(rows), 0.0, times[-1])
            start[self.place[:, 0]] = 0.0
            own = whole.combine(operator.sub, alive.scaled(times[-1] - stop, start), False)
            result = own.take(first)
        for spell in later:
            part = own.take(cells[spell].ravel())
            if kind in ("area", "incidence"):
                part = part.combine(operator.mul, reaches, False)
                reaches = reaches.combine(operator.mul, alive.take(alive_cells[spell].ravel()), False)
            result = result.combine(operator.mul if kind == "survival" else operator.add, part, False)
        return result.on_scale_of(whole)


Who = Rows | CovariatePaths
"""Whom a prediction is for: a row for each answer, or a path."""


def answer_rows(who: Who) -> Rows:
    """A row for each answer, with its labels and its start."""
    return who.first if isinstance(who, CovariatePaths) else who


def spell_rows(who: Who) -> Rows:
    """A row for each spell."""
    return who.spells if isinstance(who, CovariatePaths) else who


def with_rows(who: Who, rows: Rows) -> Who:
    """The same subjects, with other rows for their spells."""
    return who._replace(spells=rows) if isinstance(who, CovariatePaths) else rows


def for_each_spell(who: Who, values: np.ndarray) -> np.ndarray:
    """Values of each answer, repeated for each of its spells."""
    return np.repeat(values, (who.place >= 0).sum(axis=1), axis=0) if isinstance(who, CovariatePaths) else values


def read_newdata(data: SurvivalData[Any], newdata: Any, subject: str | None) -> Who:
    """Whom a prediction is for. A table in which the fit's `id=` has several rows with their times is read by that."""
    if isinstance(newdata, Rows | CovariatePaths):
        return newdata
    if subject is not None:
        return CovariatePaths.read(data, newdata, subject)
    if newdata is not None and data.id_column is not None and np.isfinite(data.entry).any():
        table = data.table_of(newdata)
        has_id = find_column([str(name) for name in table], data.id_column)
        if has_id and _has_times(data, table) and select_columns(table, [data.id_column], "newdata").duplicated().any():
            paths = CovariatePaths.read(data, newdata, data.id_column, is_history=True)
            return paths if paths.place.shape[1] > 1 else paths.first
    return data.rows(newdata)


def read_ends(data: SurvivalData[Any], table: pd.DataFrame) -> list[np.ndarray] | None:
    """Each row's entry and exit, if a table has the formula's columns for them."""
    return _times(data, table) if _has_times(data, table) else None


def _has_times(data: SurvivalData[Any], table: pd.DataFrame) -> bool:
    names = [str(name) for name in table]
    return has_exact_times(data.outcome) and all(
        find_column(names, column) for end in _ends(data) for column in end.columns
    )


def _times(data: SurvivalData[Any], table: pd.DataFrame) -> list[np.ndarray]:
    ends = _ends(data)
    frame = select_columns(table, [column for end in ends for column in end.columns], "newdata")
    times = [np.broadcast_to(as_numbers(pd.Series(end.evaluate(frame)), end.name), len(frame)) for end in ends]
    for end, values in zip(ends, times, strict=True):
        refuse_rows(~(values >= 0), frame.index, f"{end.name!r} must be a time from 0 on", "Correct it.", values)
    return [np.where(np.isfinite(t), data.snap(np.nan_to_num(t, posinf=0.0)), t) for t in merge_close_times(*times)]


def _ends(data: SurvivalData[Any]) -> list[Expression]:
    """The formula's entry, if it has one, and its exit."""
    return data.schema.formula.arguments[: 2 if isinstance(data.outcome, Transition) else -1]
