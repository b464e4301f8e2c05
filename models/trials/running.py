"""`RunningTrial`: the fitted patients on the calendar, and who of them is still followed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hazardry.core.checks import one_of, positive
from hazardry.core.data import SurvivalData
from hazardry.core.errors import AssumptionWarning, DataError, refuse_rows, warn
from hazardry.core.formula.expressions import as_numbers
from hazardry.core.formula.words import as_truths
from hazardry.core.lifetimes.mortality import YEARS
from hazardry.core.outcomes import Surv
from hazardry.core.tables import as_frame, by_label, select_columns, with_column
from hazardry.core.thresholds import BUNCHED_LEVEL, BUNCHED_RATIO, FEWEST_COMPLETERS, MOST_DROPPED_OUT

_LAST_SHARES = np.array([0.005, 0.02, 0.05, 0.1, 0.2])
"""The final stretches of the trial so far in which dropouts are counted."""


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
    follow_up : float
        The longest that any patient is followed, which may be infinite.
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
    is_lost: np.ndarray
    now: float
    follow_up: float

    @classmethod
    def of(
        cls, data: SurvivalData[Any], entry: Any, now: Any, ongoing: Any, unit: Any, given: Any, follow_up: Any
    ) -> "RunningTrial":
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
        follow_up, time = np.inf if follow_up is None else positive("follow_up", follow_up), outcome.exit[last]
        is_open = ~event & (time < follow_up - slack)
        if ongoing is None:
            is_ongoing = is_open & (seen >= now - slack)
        else:
            flags = as_truths(select_columns(table, [columns["ongoing"]])[columns["ongoing"]])
            refuse_rows(~flags.isin([0, 1]).to_numpy(), table.index, "ongoing must be 0/1 or true/false", "Correct it.")
            is_ongoing = is_open & flags.to_numpy().astype(bool)[last]
        is_lost = is_open & ~is_ongoing
        if (n_completers := np.sum(is_lost & (time >= time.max() - slack))) >= FEWEST_COMPLETERS:
            warn(
                AssumptionWarning,
                f"{n_completers:,} patients left at {time.max():g}, the longest follow-up, and are taken to have "
                "dropped out. If each patient is followed only so long, give that as follow_up=.",
            )
        elif ongoing is None:
            _doubt_dropouts(now - enrolled[last] - outcome.start[first], now - seen, is_lost, is_open)
        rows = (first, last, enrolled[last], time, event, is_ongoing, is_lost)
        return cls(data, calendar, columns["entry"], table, *rows, now, follow_up)


def _doubt_dropouts(since_entry: np.ndarray, since_seen: np.ndarray, is_lost: np.ndarray, is_open: np.ndarray) -> None:
    """Warn if they are most of the censored, or if too many are recent for the time that was then spent at risk."""
    n_lost, stretches = int(is_lost.sum()), _LAST_SHARES[:, None] * since_entry.max()
    shares = (np.minimum(since_entry, stretches) - since_seen).clip(0.0).sum(axis=1) / np.sum(since_entry - since_seen)
    recent = (is_lost & (since_seen <= stretches)).sum(axis=1)
    chances = np.where(recent > BUNCHED_RATIO * n_lost * shares, special.bdtrc(recent - 1, n_lost, shares), 1.0)
    if n_lost > MOST_DROPPED_OUT * is_open.sum():
        who = f"{n_lost:,} of the {is_open.sum():,} censored patients were last seen before now"
    elif chances.min() < BUNCHED_LEVEL:
        who = f"{recent[chances.argmin()]:,} censored patients were last seen only shortly before now"
    else:
        return
    message = f"{who}, and are taken to have dropped out. If some are still followed, say who with ongoing=."
    warn(AssumptionWarning, message)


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
    if data.n_dropped and (source is None or len(rows) < len(table)):
        warn(
            AssumptionWarning,
            "The fit left out rows with missing values, so the forecast lacks those patients and all their events, "
            "past and to come. Impute the values and use hz.pool, or fit without those covariates.",
        )
    return table.iloc[rows], names
