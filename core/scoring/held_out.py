"""The subjects to score: what happened to each from the start of scoring, and what was known of each by then."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hazardry.core.checks import checked_times, positive
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.outcomes import Competing, Surv
from hazardry.core.outcomes.transition import ENTERED, Transition, has_exact_times
from hazardry.core.outcomes.visits import Visits
from hazardry.core.subjects.subjects import Subjects, why_not_held
from hazardry.core.times import snap_times


class Cohort(NamedTuple):
    """The subjects under observation at the start, each with the spell that holds then and its first event after."""

    spell: np.ndarray
    time: np.ndarray
    event: np.ndarray
    """From any cause."""
    is_case: np.ndarray
    """Whether the event is from the cause that is scored."""
    weights: np.ndarray

    def take(self, members: np.ndarray) -> "Cohort":
        return Cohort(*(values[members] for values in self))

    def is_known_at(self, time: float) -> bool:
        """Whether its curve reaches a time: somebody is followed so long, or the last have all failed."""
        return bool(self.time.max() >= time or self.event[self.time == self.time.max()].all())


@dataclass(frozen=True)
class HeldOut:
    """Subjects with their outcomes, from the time `start` on.

    Attributes
    ----------
    cause
        The label of the cause that is scored, or None for any.
    is_landmark : bool
        Whether the user chose the start. Then each subject keeps the covariates and the state that it had there.
    clock : dict
        As `Subjects.set_by_clock`.
    """

    subjects: Subjects
    cause: Any
    start: float
    is_landmark: bool
    clock: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, fitted: SurvivalData[Any], subjects: Subjects, given: float | None, cause: Any) -> "HeldOut":
        """For a fit's own subjects, or for those of another table."""
        if cause is not None and cause not in (causes := getattr(fitted.outcome, "causes", ())):
            raise DataError(
                f"cause={cause!r} is not among the fit's competing causes: {listing(list(causes), 10) or 'none'}."
            )
        start, clock = float(subjects.entry.min()), fitted.set_by_clock(subjects)
        if given is not None:
            if not has_exact_times(subjects.outcome):
                raise DataError("With interval censoring it is not known who survives past given=. Leave it out.")
            asked = np.array([positive("given", given, zero=True)])
            start = max(start, float(snap_times(asked, np.unique(subjects.outcome.times))[0]))
            if isinstance(subjects.outcome, Transition):
                entered = subjects.outcome.times_entered(subjects.owner).clip(fitted.outcome.origin)
                subjects = replace(subjects, table=subjects.table.assign(**{ENTERED: entered}))
            subjects = subjects.under_observation(start).held_fixed(list(clock))
        if not len(subjects.row):
            raise DataError("There are no rows to score: nobody is under observation at given=.")
        if isinstance(subjects.outcome, Transition):
            subjects = _until_absorbed(subjects)
        return cls(subjects, cause, start, given is not None, clock)

    def take(self, spells: np.ndarray) -> "HeldOut":
        """Some of the subjects, by all their spells."""
        return replace(self, subjects=self.subjects.take(spells))

    @property
    def is_case(self) -> np.ndarray:
        """Whether each spell ends in an event of the cause that is scored."""
        outcome = self.subjects.outcome
        if self.cause is None:
            return outcome.is_event
        return np.append([label == self.cause for label in outcome.causes], False).astype(bool)[outcome.cause]

    @cached_property
    def why_no_cohort(self) -> str:
        """Why nobody's state at a set time can be scored; empty if it can."""
        subjects = self.subjects
        if not isinstance(subjects.outcome, Surv):
            return "With interval censoring it is not known who had failed by a set time."
        if subjects.linkage == "spells":
            return "These rows look like several spells for each subject. Say whose they are with id= or subject=."
        if (subjects.weights != subjects.weights[subjects.first][subjects.owner]).any():
            return (
                "The weights change within subjects, and a metric with a time needs one for each. Give it as weights=."
            )
        if subjects.entry[subjects.first].max() > self.start:
            return "Subjects enter at different times. Pass given= to score those under observation then."
        return ""

    @cached_property
    def cohort(self) -> Cohort:
        """Raises `DataError` if there is none. A gap in a subject's observation censors it."""
        if self.why_no_cohort:
            raise DataError(self.why_no_cohort)
        outcome, (first, last) = self.subjects.outcome, self.subjects.unbroken(ends_at_event=True)
        return Cohort(first, outcome.exit[last], outcome.event[last], self.is_case[last], self.subjects.weights[first])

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
            is_held = np.array([not why_not_held(self.clock, self.start, time) for time in chosen])
            return chosen[(chosen >= first) & (chosen < end) & is_held]
        chosen = snap_times(checked_times(times), np.unique(cohort.time))
        if chosen[0] < first or not ((cohort.time > chosen[-1]) | ((cohort.time == chosen[-1]) & ~cohort.event)).any():
            raise DataError(
                f"times must lie from the first event to the end of these rows' follow-up, {first:g} to "
                f"{end:g}, so that some have failed and some have not. Got {listing(chosen.tolist())}."
            )
        if reason := why_not_held(self.clock, self.start, chosen[-1]):
            raise DataError(reason)
        return chosen


def _until_absorbed(subjects: Subjects) -> Subjects:
    """Each history as one spell, from its entry to its absorption, with the covariates and the state of that entry."""
    if subjects.linkage == "spells":
        raise DataError("Scoring states needs each subject's whole history. Fit with id=, or pass subject=.")
    outcome, (first, last) = subjects.outcome, subjects.unbroken(ends_at_event=False)
    if isinstance(outcome, Visits) and set(range(outcome.n_transient, len(outcome.states))) - set(outcome.exact_states):
        raise DataError(
            "Scores are of the time of absorption, and here that is known only between visits. Compare such fits by "
            "the log likelihood of to_arviz()."
        )
    cause = np.maximum(outcome.next_state[last] - outcome.n_transient, -1)
    whole = Competing(outcome.exit[last], outcome.entry[first], cause >= 0, cause, outcome.causes)
    return replace(subjects.take(first), outcome=whole)
