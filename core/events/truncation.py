"""Where delayed entry leaves the survival of interval-censored rows unidentified (Hudgens 2005)."""

import numpy as np

from hazardry.core.errors import Caution, ExtrapolationWarning
from hazardry.core.outcomes import Interval
from hazardry.core.rows import Sample


def last_break(seen: Interval) -> float | None:
    """The latest entry before which the rows' likelihood is highest if survival falls to 0; None if there is none.

    That is so where nobody is known to be alive and at risk, while someone may have failed. Those who enter later say
    nothing against it, because their likelihood is conditional on their entry.
    """
    order = np.argsort(seen.start, kind="stable")
    start = seen.start[order]
    alive, dying = (np.maximum.accumulate(end[order])[:-1] for end in (seen.left, seen.last_seen * seen.is_event))
    # Nobody is known to survive from `alive` to the next entry, and an event may lie there.
    is_exact = np.isin(alive, seen.left[seen.left == seen.right]) & ~np.isin(alive, seen.left[seen.left < seen.right])
    breaks = start[1:][((alive < start[1:]) & (dying > alive)) | ((alive <= start[1:]) & is_exact & (alive > start[0]))]
    return float(breaks[-1]) if breaks.size else None


def thin_risk_sets(data: Sample, rests_on: str = "rests on the prior") -> list[Caution]:
    """A warning for the group of `Interval(..., entry=)` rows with the latest such break."""
    if not isinstance(data.outcome, Interval) or not data.outcome.start.any():
        return []
    each = (last_break(data.outcome.take(np.flatnonzero(data.group == group))) for group in range(len(data.groups)))
    if not (found := {group: time for group, time in enumerate(each) if time is not None}):
        return []
    group = max(found, key=found.__getitem__)
    whose = f" with {name}" if (name := data.group_name(group)) else ""
    message = (
        f"Survival{whose} up to time {found[group]:g} is not identified: everyone at risk just before then may have "
        f"failed, and later rows cannot show otherwise. A curve that passes through it {rests_on}. Pass "
        f"given={found[group]:g} or later."
    )
    return [(ExtrapolationWarning, message)]
