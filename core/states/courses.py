"""State probabilities along covariate paths, by the Chapman-Kolmogorov equation.

A spell's matrix P(t) is the identity before the spell and constant after it. So at every time, p(t) = p1(t) P2(t) ...
over a subject's spells. Only the operations of `Uncertainty` are used, so this serves draws and errors alike.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.checks import positive
from hazardry.core.data import SurvivalData
from hazardry.core.errors import AssumptionWarning, warn
from hazardry.core.outcomes.transition import FROM_STATE, EntryStates, Transition
from hazardry.core.results.covariate_paths import (
    CovariatePaths,
    Curve,
    Who,
    answer_rows,
    for_each_spell,
    read_ends,
    spell_rows,
    with_rows,
)
from hazardry.core.results.spells import during, spells_of
from hazardry.core.results.uncertainty import Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.tables import select_columns


def starting_in(rows: Rows, state: int) -> Rows:
    """The rows, each of which starts its spell in a state."""
    return rows.having(FROM_STATE, np.full((len(rows.x), 1), state))


def from_history(
    data: SurvivalData[Any], who: Who, table: pd.DataFrame, subject: str | None, given: float | None
) -> Who:
    """The subjects of a table with a column of states. If it has their times too, each starts where it is known to be.

    That is on entering or else at `given`. Without times, the state is the one at the start of the data.
    """
    if (ends := read_ends(data, table)) is None:
        return who
    (entry, exit), n_answers = ends, len(answer_rows(who).x)
    label = subject or data.id_column
    owner = (
        np.arange(len(table))
        if n_answers == len(table)
        else pd.factorize(select_columns(table, [str(label)])[label])[0]
    )
    start = (
        pd.Series(entry).groupby(owner).min().to_numpy()
        if given is None
        else data.snap(np.full(n_answers, positive("given", given, zero=True)))
    )
    distance = np.maximum(entry - start[owner], start[owner] - np.nextafter(exit, -np.inf)).clip(0)
    holds = pd.Series(distance).groupby(owner).idxmin().to_numpy()
    if distance[holds].any():
        warn(
            AssumptionWarning,
            "newdata gives states with their times, but not every subject's state at given=. Such a subject is taken "
            "to be in the state of its nearest row. To say otherwise, give from_state=.",
        )
    state, column = np.zeros((n_answers, 1), dtype=np.int64), data.schema.formula.arguments[2]
    state[owner[holds], 0] = EntryStates(column, data.outcome).codes(select_columns(table, column.columns))[holds]
    rows = spell_rows(who).having(FROM_STATE, for_each_spell(who, state))
    return with_rows(
        who, rows if given is not None else during(rows, for_each_spell(who, np.where(start > 0, start, -np.inf)))
    )


def along_paths(
    subjects: CovariatePaths,
    outcome: Transition,
    probabilities: Curve,
    times: np.ndarray,
    time_in_state: Callable[[Rows, float], Uncertainty] | None = None,
) -> Uncertainty:
    """Each subject's cells over (state, time): the probabilities or, if `time_in_state` is given, their integrals."""
    shape, transient = (len(subjects.place), len(outcome.states), len(times)), range(outcome.n_transient)
    cells, end = np.arange(np.prod(shape)).reshape(shape), float(times[-1])
    is_absorbing = np.broadcast_to((np.arange(shape[1]) >= outcome.n_transient)[:, None], shape).ravel()

    def by_cell(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, shape[1] * shape[2])

    def within_spell(rows: Rows, at_end: Uncertainty) -> Uncertainty:
        """The time in each state up to the end of the spell, after which the probabilities stand still."""
        assert time_in_state
        after = at_end.scaled(by_cell(end - np.minimum(spells_of(rows)[1], end)))
        return time_in_state(rows, end).combine(operator.sub, after, False)

    def mixed(start: Uncertainty, each: list[Uncertainty], length: np.ndarray | float) -> Uncertainty:
        """Σ over the transient states of the chance of starting there times its result; the absorbed just stay."""
        parts = [
            own.combine(operator.mul, start.take(np.broadcast_to(cells[:, [state]], shape).ravel()), False)
            for state, own in enumerate(each)
        ]
        return reduce(lambda a, b: a.combine(operator.add, b, False), parts, start.scaled(is_absorbing * length))

    first = subjects.spells.take(subjects.place[:, 0])
    like = reached = probabilities(first, times)
    spent = within_spell(first, reached) if time_in_state else like
    for place in subjects.place.T[1:]:
        rows = during(subjects.spells.take(place), np.where(place < 0, end, -np.inf), np.where(place < 0, end, np.inf))
        from_each = [starting_in(rows, state) for state in transient]
        moved = [probabilities(own, times) for own in from_each]
        if time_in_state:
            start, stop = np.minimum(spells_of(rows), end)
            areas = [within_spell(own, at_end) for own, at_end in zip(from_each, moved, strict=True)]
            spent = spent.combine(operator.add, mixed(reached, areas, by_cell(stop - start)), False)
        reached = mixed(reached, moved, 1.0).on_scale_of(like)
    return spent if time_in_state else reached
