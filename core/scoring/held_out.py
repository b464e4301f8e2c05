"""The rows to score: what happened to each, whose it is, and who is followed from the start."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.core.checks import checked_times, positive
from hazardry.core.data import SurvivalData, prepare
from hazardry.core.errors import DataError, listing, refuse_rows
from hazardry.core.events.times import snap_times
from hazardry.core.formula.expressions import as_numbers
from hazardry.core.outcomes import Competing, Surv
from hazardry.core.results.spells import is_split
from hazardry.core.row_labels import labels_for
from hazardry.core.states.transition import Transition
from hazardry.core.tables import as_frame, find_column, select_columns


class Cohort(NamedTuple):
    """The subjects under observation at the start, each with the row that holds then and with its first event after."""

    row: np.ndarray
    time: np.ndarray
    event: np.ndarray
    """From any cause."""
    is_case: np.ndarray
    """Whether the event is from the cause that is scored."""
    weights: np.ndarray


@dataclass(frozen=True)
class HeldOut:
    """Rows with their outcomes, in the order of the user's table.

    Attributes
    ----------
    subject : ndarray of int
        Whose each row is.
    is_sampled : bool
        Whether the weights are sampling weights rather than frequencies.
    cause
        The label of the cause that is scored, or None for any.
    """

    table: pd.DataFrame
    outcome: Any
    weights: np.ndarray
    subject: np.ndarray
    is_sampled: bool
    cause: Any
    knows_subjects: bool
    is_landmark: bool
    """Whether the user chose the start."""

    @classmethod
    def read(
        cls, fitted: SurvivalData[Any], data: Any, subject: Any = None, given: float | None = None, cause: Any = None
    ) -> "HeldOut":
        """Read a table by a fit's formula. It has weights if it has the fit's column of them."""
        table, kind = fitted.frame if data is None else as_frame(data), type(fitted.outcome)
        options: dict[str, Any] = {"outcomes": (kind,), "right_side": "groups", "merge_times": fitted.merge_times}
        seen = prepare(f"{fitted.left_side} ~ 1", table, **options)
        outcome, weights = seen.outcome.take(seen.row_of), np.ones(len(table))
        if fitted.weights_column and (name := find_column(list(table), fitted.weights_column)) is not None:
            weights = as_numbers(table[name], name).to_numpy()
            refuse_rows(~(weights >= 0), table.index, f"Weights in {name!r} must be from 0 on", "Correct them.")
        owner = np.arange(len(table))
        if subject is not None:
            labels = select_columns(table, [subject])[subject] if isinstance(subject, str) else subject
            owner = pd.factorize(labels_for(table, labels, "subject"), sort=True)[0]
        held = cls(table, outcome, weights, owner, fitted.is_sampled, cause, subject is not None, given is not None)
        held = (held._until_absorbed() if kind is Transition else held).take(None)
        if cause is not None and cause not in getattr(fitted.outcome, "causes", ()):
            causes = listing(list(getattr(fitted.outcome, "causes", ())), 10) or "none"
            raise DataError(f"cause={cause!r} is not among the fit's competing causes: {causes}.")
        return held if given is None else held._after(seen.snap(np.array([positive("given", given, zero=True)]))[0])

    def take(self, rows: np.ndarray | None) -> "HeldOut":
        """Some of the rows; by default those that have any weight."""
        rows = np.flatnonzero(self.weights > 0) if rows is None else rows
        if len(rows) == 0:
            raise DataError("There are no rows to score. Check the data, any weights, and given=.")
        parts: dict[str, Any] = {"weights": self.weights[rows], "subject": self.subject[rows]}
        return replace(self, table=self.table.iloc[rows], outcome=self.outcome.take(rows), **parts)

    @property
    def entry(self) -> np.ndarray:
        """When each row comes under observation."""
        return getattr(self.outcome, "entry", np.full(len(self.weights), -np.inf))

    @property
    def is_case(self) -> np.ndarray:
        """Whether each row ends in an event of the cause that is scored."""
        if self.cause is None:
            return self.outcome.is_event
        return np.append([label == self.cause for label in self.outcome.causes], False).astype(bool)[self.outcome.cause]

    @property
    def lacks_subjects(self) -> bool:
        """Whether the rows look like several for each subject, and nothing says whose they are."""
        return not self.knows_subjects and is_split(self.outcome)

    @cached_property
    def why_no_cohort(self) -> str:
        """Why nobody's state at a set time can be scored; empty if it can."""
        if not isinstance(self.outcome, Surv):
            return "With interval censoring it is not known who had failed by a set time."
        first = pd.Series(self.entry).groupby(self.subject).min()
        if self.lacks_subjects:
            return "These rows look like several spells for each subject. Say whose they are with subject=."
        if first.max() > first.min() and not self.is_landmark:
            return "Subjects enter at different times. Pass given= to score those under observation then."
        return ""

    @cached_property
    def cohort(self) -> Cohort:
        """Raises `DataError` if there is none."""
        if self.why_no_cohort:
            raise DataError(self.why_no_cohort)
        outcome = self.outcome
        by_entry = np.lexsort([self.entry, self.subject])
        first = by_entry[np.unique(self.subject[by_entry], return_index=True)[1]]
        ending = np.lexsort([np.where(outcome.event, outcome.exit, -outcome.exit), ~outcome.event, self.subject])
        last = ending[np.unique(self.subject[ending], return_index=True)[1]]
        first, last = (rows[self.entry[first] == self.entry.min()] for rows in (first, last))
        return Cohort(first, outcome.exit[last], outcome.event[last], self.is_case[last], self.weights[first])

    def horizons(self, times: Any) -> np.ndarray:
        """The times to score at. By default, round times near the quartiles of the events, if there is a cohort."""
        if times is None and self.why_no_cohort:
            return np.zeros(0)
        cohort = self.cohort
        first, end = cohort.time[cohort.is_case].min(initial=np.inf), cohort.time.max()
        if times is None:
            if np.isinf(first):
                return np.zeros(0)
            weights = cohort.weights * cohort.is_case
            quartiles = np.quantile(cohort.time, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf")
            digits = 2 + int(np.log10(end / (end - first))) if end > first else 2
            chosen = np.unique([float(f"{time:.{digits}g}") for time in quartiles])
            return chosen[(chosen >= first) & (chosen < end)]
        chosen = snap_times(checked_times(times), np.unique(cohort.time))
        if chosen[-1] >= end or chosen[0] < first:
            raise DataError(
                f"times must lie from the first event to before the end of these rows' follow-up, {first:g} to "
                f"{end:g}, so that some have failed and some have not. Got {listing(chosen.tolist())}."
            )
        return chosen

    def sd(self, influence: np.ndarray, rows: np.ndarray | slice = slice(None)) -> float:
        """The standard error of a figure, from its derivative in the weight of each of some rows."""
        _, first, owner = np.unique(self.subject[rows], return_index=True, return_inverse=True)
        weights = self.weights[rows]
        totals = np.bincount(owner, influence * weights)
        return float(np.sqrt(np.sum(totals**2 / (1.0 if self.is_sampled else weights[first]))))

    def _after(self, start: float) -> "HeldOut":
        if not isinstance(self.outcome, Surv):
            raise DataError("With interval censoring it is not known who survives past given=. Leave it out.")
        later = replace(self, outcome=replace(self.outcome, entry=np.maximum(self.entry, start)))
        return later.take(np.flatnonzero(self.outcome.exit > start))

    def _until_absorbed(self) -> "HeldOut":
        """A history as one row, from its first entry to its absorption, with the covariates of that entry."""
        outcome = self.outcome
        owner = self.subject if outcome.subject is None else outcome.subject.astype(np.int64)
        if outcome.subject is None and not self.knows_subjects and is_split(outcome):
            raise DataError(
                "Scoring states needs each subject's whole history. Put id= in Transition(), or pass subject=."
            )
        order = np.lexsort([outcome.exit, owner])
        starts = np.unique(owner[order], return_index=True)[1]
        first, last = order[starts], order[np.append(starts[1:], len(order)) - 1]
        cause = np.maximum(outcome.next_state[last] - outcome.n_transient, -1)
        whole = Competing(outcome.exit[last], outcome.entry[first], cause >= 0, cause, outcome.causes)
        return replace(self.take(first), outcome=whole, knows_subjects=True)
