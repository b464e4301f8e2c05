"""`Subjects`: those whom every question is about, each with spells, a weight, a cluster and a state at entry."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hazardry.core.errors import AssumptionWarning, warn
from hazardry.core.events.cuts import spread_runs
from hazardry.core.subjects.succession import Linkage, Succession, changes, entry_of, must_follow_events
from hazardry.core.thresholds import FEWEST_AT_RISK, SHARE_AT_ONCE

_DOUBTS = {
    "spells": "These rows look like several spells for each subject, since each late one starts where another ends.",
    "doubtful": "Many of these rows start where another ends, as the spells of one subject would.",
}


@dataclass(frozen=True)
class Subjects:
    """Subjects as runs of *spells*: stretches of follow-up with no event and no change of a covariate inside.

    Rows that merely go on from each other are one spell, so nothing here depends on how the follow-up was cut. The
    arrays have a value for each spell, in the order of the subjects and then of time.

    Attributes
    ----------
    table : DataFrame
        The `covariates` of each spell, with any columns of its clusters and of its state.
    outcome : Outcome or None
        None for a table of covariates alone.
    row, owner : ndarray of int
        The place of the spell's first row in the table that was read, and the number of its subject.
    weights : ndarray
        Frequencies, which are the same in all the spells of a subject; or sampling weights, if `is_sampled`.
    cluster : ndarray of int or None
        The number of the set of subjects that errors take as independent of the others. None if that is each subject.
    labels : Index
        The identifier of each subject or, without one, the label of its row.
    spell_of_row : ndarray of int
        For each row of the table that was read, its spell; or -1 if it has no weight.
    """

    table: pd.DataFrame
    covariates: list[str]
    outcome: Any
    row: np.ndarray
    owner: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray | None
    labels: pd.Index
    spell_of_row: np.ndarray
    is_sampled: bool
    linkage: Linkage

    def linked(self, identifiers: pd.Series) -> Self:
        """From a subject for each row to the subjects that some identifiers give. The rows have been checked."""
        owner, found = pd.factorize(identifiers, sort=True)
        order = np.argsort(owner) if self.outcome is None else Succession.of(self.outcome, owner).order
        labels = pd.Index(np.asarray(found), name=identifiers.name)
        rows = replace(self, owner=owner, labels=labels, linkage="stated").take(order)
        return rows if self.outcome is None else rows._joined(list(self.table))

    def take(self, spells: np.ndarray) -> Self:
        """Some of the spells, in order. Their subjects are numbered anew."""
        kept, owner = np.unique(self.owner[spells], return_inverse=True)
        place = np.full(len(self.row) + 1, -1)
        place[spells] = np.arange(len(spells))
        return replace(
            self,
            table=self.table.iloc[spells],
            outcome=None if self.outcome is None else self.outcome.take(spells),
            row=self.row[spells],
            owner=owner,
            weights=self.weights[spells],
            cluster=None if self.cluster is None else self.cluster[spells],
            labels=self.labels[kept],
            spell_of_row=place[self.spell_of_row],
        )

    @cached_property
    def first(self) -> np.ndarray:
        """Each subject's first spell."""
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    @property
    def entry(self) -> np.ndarray:
        """When each spell starts."""
        return entry_of(self.outcome)

    @property
    def at_entry(self) -> Self:
        """Each subject as it was on entering. Of spells that are not linked, the earliest stand for the subjects."""
        return self.take(np.flatnonzero(self.entry == self.entry.min()) if self.linkage == "spells" else self.first)

    @property
    def counts(self) -> np.ndarray:
        """How many subjects each spell is a spell of."""
        return np.ones(len(self.row)) if self.is_sampled else self.weights

    @property
    def copies(self) -> np.ndarray:
        """The spells, each as often as its frequency says."""
        return np.repeat(np.arange(len(self.row)), self.counts.astype(np.int64))

    @property
    def size(self) -> int:
        """The number of subjects, each counted as often as its frequency says."""
        return round(self.at_entry.counts.sum())

    @cached_property
    def follows(self) -> np.ndarray:
        """Whether each spell starts where its subject's last one ended."""
        return Succession.of(self.outcome, self.owner).follows

    @property
    def recurs(self) -> bool:
        """Whether any subject is followed on after an event."""
        if self.linkage == "spells":
            return must_follow_events(self.outcome, self.counts)
        return bool(Succession.of(self.outcome, self.owner).after_event(self.outcome).any())

    @cached_property
    def changing(self) -> list[str]:
        """The covariates that change within some subject."""
        is_later = np.diff(self.owner, prepend=-1) == 0
        return [name for name in self.covariates if is_later.any() and changes(self.table[name])[is_later].any()]

    @cached_property
    def set_by_clock(self) -> dict[str, np.ndarray]:
        """The covariates that stand for periods of time, such as `period` or `x * (time > 30)`, and when they change.

        Many subjects change such a column at one time, and on one side of that time it is the same for all of them.
        """
        found = {}
        for name in self.changing:
            values, steps = pd.factorize(self.table[name])[0], []
            times, counts = np.unique(self.entry[self.follows & changes(self.table[name])], return_counts=True)
            for time, count in zip(times, counts, strict=True):
                if count >= FEWEST_AT_RISK * SHARE_AT_ONCE:
                    after = np.flatnonzero((self.entry <= time) & (time < self.outcome.last_seen))
                    before = after - (self.follows[after] & (self.entry[after] == time))
                    is_many = FEWEST_AT_RISK <= len(after) <= count / SHARE_AT_ONCE
                    steps += [time] * bool(is_many and min(np.ptp(values[before]), np.ptp(values[after])) == 0)
            found[name] = np.array(steps)
        return {name: steps for name, steps in found.items() if len(steps)}

    def warn_if_in_doubt(self, consequence: str) -> None:
        """Say so if the rows may be spells, and nothing tells whose. `consequence` is what is done with them."""
        if self.linkage in _DOUBTS:
            remedy = "Say whose they are with id=, even if each row is a subject."
            warn(AssumptionWarning, f"{_DOUBTS[self.linkage]} {consequence} {remedy}")

    def under_observation(self, time: float) -> Self:
        """Those who are followed just after a time, from that time on."""
        later = np.flatnonzero(self.outcome.last_seen > time)
        if self.linkage != "spells":  # then a late row may well be of a subject who is followed
            later = later[np.isin(self.owner[later], self.owner[later[self.entry[later] <= time]])]
        return replace(self, outcome=_with_entry(self.outcome, np.maximum(self.entry, time))).take(later)

    def unbroken(self, ends_at_event: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's first spell, and its last before any gap in observation or, if asked, its first event."""
        goes_on = self.follows & ~(np.roll(self.outcome.is_event, 1) & ends_at_event)
        ends = np.flatnonzero(~np.roll(goes_on, -1))
        return self.first, ends[np.searchsorted(ends, self.first)]

    def held_fixed(self, clock: list[str]) -> Self:
        """The subjects with each covariate kept at its first value. Those of the `clock` are known in advance."""
        return self._knowing(self.first[self.owner], clock) if set(self.changing) - set(clock) else self

    def as_known_at(self, times: np.ndarray, clock: list[str]) -> Self:
        """Likewise, but the covariates are read anew at some sorted times, after an event and after a gap."""
        if not set(self.changing) - set(clock):
            return self
        exit, entry, ends = self.outcome.exit, self.entry, np.concatenate([[-np.inf], times, [np.inf]])
        spell, period = spread_runs(np.searchsorted(times, entry, "right"), np.searchsorted(times, exit) + 1)
        outcome = replace(
            self.outcome.take(spell),
            entry=np.maximum(entry[spell], ends[period]),
            exit=np.minimum(exit[spell], ends[period + 1]),
            event=self.outcome.event[spell] & (exit[spell] <= ends[period + 1]),
        )
        pieces = replace(self.take(spell), outcome=outcome)
        is_read = ~pieces.follows | np.roll(outcome.event, 1) | (np.diff(period, prepend=-1) != 0)
        return pieces._knowing(np.flatnonzero(is_read)[np.cumsum(is_read) - 1], clock)

    def _knowing(self, source: np.ndarray, clock: list[str]) -> Self:
        table = self.table.iloc[source].assign(**{name: self.table[name].array for name in clock})
        return replace(self, table=table)._joined(self.covariates)

    def _joined(self, columns: list[str]) -> Self:
        """With each run of spells that differ in nothing but their times made one."""
        compared = self.table[columns].assign(**{"(weights)": self.weights})
        is_new = ~Succession.of(self.outcome, self.owner).repeats(self.outcome, compared)
        outcome = _with_entry(self.outcome.take(np.flatnonzero(np.roll(is_new, -1))), self.entry[is_new])
        spell = np.append(np.cumsum(is_new) - 1, -1)[self.spell_of_row]
        return replace(self.take(np.flatnonzero(is_new)), outcome=outcome, spell_of_row=spell)

    def sd(self, influence: np.ndarray, spells: np.ndarray | slice = slice(None)) -> float:
        """The standard error of a figure, from its derivative in the weight of each of some spells."""
        parts = influence * self.weights[spells]
        if self.cluster is not None:
            return float(np.linalg.norm(np.bincount(self.cluster[spells], parts)))
        totals = np.bincount(self.owner[spells], parts, len(self.first))
        return float(np.sqrt(np.sum(totals**2 / self.counts[self.first])))


def why_not_held(clock: Mapping[str, np.ndarray], start: float, end: float) -> str:
    """Why covariates cannot be held fixed from one time to another, by `Subjects.set_by_clock`; empty if they can."""
    for name, times in clock.items():
        if len(passed := times[(times > start) & (times < end)]):
            return (
                f"{name!r} stands for a period of time, and changes at {passed[0]:g}. A prediction past that time "
                "would let the earlier period go on for ever. For an effect that changes with time, write tv(x) in a "
                "Bayesian Cox-type model; or predict along a covariate path, with subject=."
            )
    return ""


def _with_entry(outcome: Any, entry: np.ndarray) -> Any:
    return replace(outcome, entry=entry) if hasattr(outcome, "entry") else outcome
