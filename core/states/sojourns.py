"""Rows on the clock that starts anew in each state."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.checks import one_of
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, refuse_rows
from hazardry.core.outcomes.transition import Transition
from hazardry.core.times import merge_close_times


def check_clock(clock: str, data: SurvivalData[Any]) -> None:
    """Refuse a clock that these rows cannot have."""
    one_of("clock", clock, ("forward", "reset"))
    if clock == "reset" and type(data.outcome) is not Transition:
        raise DataError('clock="reset" needs a Transition(...) outcome, whose exact times say when each state began.')
    if clock == "reset" and data.identifiers is None:
        raise DataError('clock="reset" needs id=, to find when each subject entered its state.')


def since_entering(data: SurvivalData[Any]) -> Transition:
    """The user's rows, with their times measured from the entry to their state."""
    rows, subject = data.outcome.take(data.row_of), pd.factorize(data.identifiers)[0]
    entered = rows.times_entered(subject)
    is_late = pd.Series(rows.entry).groupby(subject).transform("min").to_numpy() > rows.origin
    refuse_rows(
        is_late & (entered == rows.origin) & rows.can_be_entered[rows.state],
        data.frame.index,
        "With a reset clock it must be known when each state was entered, but some subjects are first seen in theirs "
        f"after time {rows.origin:g}",
        "Add the rows that lead there, or leave these out.",
    )
    ends = [rows.entry - entered, rows.exit - entered]
    entry, exit = merge_close_times(*ends) if data.merge_times else ends
    return replace(rows, entry=np.asarray(entry), exit=exit)
