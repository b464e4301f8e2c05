"""`RunningTrial`: the fitted patients on the calendar, and who of them is still followed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.checks import one_of
from hazardry.core.data import SurvivalData
from hazardry.core.errors import AssumptionWarning, DataError, refuse_rows, warn
from hazardry.core.formula.expressions import as_numbers
from hazardry.core.formula.words import as_truths
from hazardry.core.lifetimes.mortality import YEARS
from hazardry.core.outcomes import Surv
from hazardry.core.tables import as_frame, by_label, select_columns, with_column
from hazardry.core.thresholds import MOST_DROPPED_OUT


@dataclass(frozen=True)
class Calendar:
    """Calendar times as numbers in the outcome's unit. Dates count from `origin`, which is None for numbers."""

    origin: pd.Timestamp | None
    unit: pd.Timedelta

    def numbers(self, values: Any, name: str) -> np.ndarray:
        column = pd.Series(np.atleast_1d(values) if np.ndim(values) == 0 else values)
        if self.origin is None:
            found = as_numbers(column, name).to_numpy(dtype=float) if column.dtype.kind != "M" else np.array([np.nan])
        else:
            dates = pd.to_datetime(column.astype(object) if column.dtype.kind not in "iuf" else [None], errors="coerce")
            found = np.asarray((dates - self.origin) / self.unit, dtype=float)
        if not (found.size and np.isfinite(found).all()):
            raise DataError(
                f"{name} must hold {'numbers' if self.origin is None else 'dates'}, as entry does, with none missing."
            )
        return found

    def shown(self, numbers: np.ndarray) -> np.ndarray:
        """The inverse. A date that is out of reach is missing."""
        if self.origin is None:
            return numbers
        spans = pd.Series(numbers).where(np.abs(numbers) * (self.unit / pd.Timedelta(days=1)) < 80_000) * self.unit
        return (self.origin + spans).dt.round("s").to_numpy()


@dataclass(frozen=True)
class RunningTrial:
    """The arrays have a value for each patient, who is there as often as their frequency says.

    Attributes
    ----------
    table : DataFrame
        The fitted rows, with all the columns that are known.
    first, last : ndarray of int
        Each patient's first and last row in that.
    """

    data: SurvivalData[Surv]
    calendar: Calendar
    entry_column: str
    table: pd.DataFrame
    first: np.ndarray
    last: np.ndarray
    enrolled: np.ndarray
    time: np.ndarray
    event: np.ndarray
    is_ongoing: np.ndarray
    now: float

    @classmethod
    def of(cls, data: SurvivalData[Any], entry: Any, now: Any, ongoing: Any, unit: Any, given: Any) -> "RunningTrial":
        if type(data.outcome) is not Surv or data.subjects.recurs or data.subjects.linkage == "spells" or data.is_net:
            raise DataError(
                "A forecast needs a fit of all causes to Surv(...), with one event at most for each patient, and id= "
                "if a patient has several rows."
            )
        table, columns = _fitted_table(data, given, entry=entry, ongoing=ongoing)
        entries = select_columns(table, [columns["entry"]])[columns["entry"]]
        if is_dated := entries.dtype.kind == "M":
            one_of("With dates, the outcome's unit", unit, tuple(YEARS))
        elif unit is not None:
            raise DataError(f"unit= is for dates, and {columns['entry']!r} holds none. Convert it with pd.to_datetime.")
        calendar = Calendar(entries.min() if is_dated else None, pd.Timedelta(days=365.25 * YEARS[unit or "days"]))

        subjects, outcome = data.subjects, data.outcome.take(data.row_of)
        owner = subjects.owner[subjects.spell_of_row]
        order, copies = np.lexsort([outcome.exit, owner]), subjects.counts[subjects.first].astype(np.int64)
        ends = np.cumsum(np.bincount(owner))
        first, last = (np.repeat(order[places], copies) for places in (ends - np.bincount(owner), ends - 1))
        enrolled = calendar.numbers(entries, "entry")
        refuse_rows(enrolled[first] != enrolled[last], table.index[last], "A patient has two entries", "Correct them.")
        seen, event = enrolled[last] + outcome.exit[last], outcome.event[last]
        now = float(seen.max() if now is None else calendar.numbers(now, "now")[0])
        slack = 1e-4 * (now - enrolled.min()) + is_dated * (pd.Timedelta(hours=12) / calendar.unit)
        remedy = "Check now=, and that entry and the outcome have one unit."
        refuse_rows(seen > now + slack, table.index[last], "Some patients were seen after now", remedy)
        if ongoing is None:
            is_ongoing = ~event & (seen >= now - slack)
            if (dropped := ~event & ~is_ongoing).sum() > MOST_DROPPED_OUT * (~event).sum():
                warn(
                    AssumptionWarning,
                    f"{dropped.sum():,} of the {(~event).sum():,} censored patients were last seen before now, and are "
                    "taken to have dropped out. If some are still followed, say who with ongoing=.",
                )
        else:
            flags = as_truths(select_columns(table, [columns["ongoing"]])[columns["ongoing"]])
            refuse_rows(~flags.isin([0, 1]).to_numpy(), table.index, "ongoing must be 0/1 or true/false", "Correct it.")
            is_ongoing = ~event & flags.to_numpy().astype(bool)[last]
        rows = (first, last, enrolled[last], outcome.exit[last], event, is_ongoing)
        return cls(data, calendar, columns["entry"], table, *rows, now)


def _fitted_table(data: SurvivalData[Any], given: Any, **wanted: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The fitted rows with their other columns, and the name there of each argument that is a column or values."""
    source = data.source if given is None else as_frame(given)
    table, names = data.frame if source is None else source, {}
    for argument, values in wanted.items():
        if source is None and isinstance(values, str) and values not in table:
            raise DataError(f"A saved fit has only the model's columns, and not {values!r}. Give its table as data=.")
        table, names[argument] = with_column(table, values, argument)
    own = select_columns(table, data.schema.formula.left_columns)
    rows = by_label(pd.Series(np.arange(len(own)), own.index), data.frame.index, "data", "the fitted table").to_numpy()
    if not np.array_equal(own.iloc[rows].astype(object), data.frame[list(own)].astype(object)):
        raise DataError("The table's outcomes are not those that were fitted. Fit the current table first.")
    return table.iloc[rows], names
