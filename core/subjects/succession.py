"""How the rows of a subject follow each other in time, and whether rows without an identifier could do so."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from hazardry.core.errors import refuse_rows
from hazardry.core.outcomes import Competing, Outcome
from hazardry.core.outcomes.transition import Transition
from hazardry.core.thresholds import AFTER_ANY_EXIT, AFTER_CENSORING

Linkage = Literal["stated", "rows", "doubtful", "spells"]
"""What is known of whose the rows are.

"stated": an identifier says so. Without one, each row is a subject: plainly so ("rows"), or although many start where
others end ("doubtful"). If every late row starts where a different row ends, they are the "spells" of subjects that
cannot be told apart.
"""


class Succession(NamedTuple):
    """The rows in the order of their subject and then of time. The flags are in that order too.

    Attributes
    ----------
    is_first
        Whether a row is its subject's first.
    follows
        Whether it starts where the subject's last one ended.
    """

    order: np.ndarray
    is_first: np.ndarray
    follows: np.ndarray

    @classmethod
    def of(cls, outcome: Outcome, owner: np.ndarray) -> "Succession":
        """For rows that belong to the subjects numbered in `owner`."""
        entry = entry_of(outcome)
        order = np.lexsort([outcome.last_seen, entry, owner])
        is_first = np.diff(owner[order], prepend=-1) > 0
        return cls(order, is_first, ~is_first & (entry[order] == np.roll(outcome.last_seen[order], 1)))

    def overlaps(self, outcome: Outcome) -> np.ndarray:
        """Whether each row starts before the subject's last one has ended."""
        return ~self.is_first & (entry_of(outcome)[self.order] < np.roll(outcome.last_seen[self.order], 1))

    def after_event(self, outcome: Outcome) -> np.ndarray:
        """Whether the subject's last row ended in an event."""
        return ~self.is_first & np.roll(outcome.is_event[self.order], 1)

    def repeats(self, outcome: Outcome, table: pd.DataFrame) -> np.ndarray:
        """Whether each row only goes on with the last: no event came between, and no column of `table` changed."""
        same = self.follows & ~self.after_event(outcome)
        for _, column in table.items() if same.any() else ():
            same &= ~changes(column.iloc[self.order])
        return same

    def unsorted(self, flags: np.ndarray) -> np.ndarray:
        """Flags in the rows' own order."""
        return flags[np.argsort(self.order)]


def entry_of(outcome: Outcome) -> np.ndarray:
    """When each row comes under observation, which is minus infinity unless its entry is given."""
    return getattr(outcome, "entry", np.full(len(outcome.last_seen), -np.inf))


def changes(column: pd.Series) -> np.ndarray:
    """Whether each value differs from the one before it. Missing values are all alike."""
    return np.diff(pd.factorize(column)[0], prepend=-2) != 0


def check_subjects(outcome: Outcome, owner: np.ndarray, labels: pd.Index, name: str) -> None:
    """Refuse rows that cannot be those of the subjects that the column `name` gives."""
    if isinstance(outcome, Transition):
        outcome.check_histories(owner, labels)
        return
    rows = Succession.of(outcome, owner)
    overlaps = rows.overlaps(outcome)
    refuse_rows(
        rows.unsorted(overlaps | np.roll(overlaps, -1)),
        labels,
        f"Rows of one subject in {name!r} overlap in time",
        "Give each row its entry and exit. If they are different subjects of one set, such as two eyes, leave id= out "
        f'and write cluster({name}) or frailty="{name}".',
    )
    if isinstance(outcome, Competing):
        refuse_rows(
            rows.unsorted(rows.after_event(outcome)),
            labels,
            f"A subject in {name!r} is followed after failing from a competing cause",
            "Keep each subject's rows up to the first event, or write events that recur as Surv(entry, exit, event).",
        )


def linkage_of(outcome: Outcome, counts: np.ndarray) -> Linkage:
    """For rows with no identifier, each of which stands for `counts` rows."""
    late, matched = _matched(outcome, counts, np.ones(len(counts), dtype=bool))
    if late == 0:
        return "rows"
    if matched == late:
        return "spells"
    after_censoring = _matched(outcome, counts, ~outcome.is_event)[1]
    is_many = after_censoring >= AFTER_CENSORING * counts.sum() or matched >= AFTER_ANY_EXIT * counts.sum()
    return "doubtful" if is_many else "rows"


def must_follow_events(outcome: Outcome, counts: np.ndarray) -> bool:
    """Whether some of the late rows can only go on from a row that ended in an event."""
    late, matched = _matched(outcome, counts, ~outcome.is_event)
    return matched < late


def _matched(outcome: Outcome, counts: np.ndarray, may_precede: np.ndarray) -> tuple[float, float]:
    """How many rows enter late, and how many of those can each start at the exit of another that may precede."""
    entry = np.maximum(entry_of(outcome), 0.0)
    if not (is_late := entry > entry.min()).any():
        return 0.0, 0.0
    entering = pd.Series(counts[is_late]).groupby(entry[is_late]).sum()
    leaving = pd.Series(counts[may_precede]).groupby(outcome.last_seen[may_precede]).sum()
    return float(entering.sum()), float(np.minimum(entering, leaving.reindex(entering.index, fill_value=0.0)).sum())
