"""The left side of a formula: what is known of each subject's event time."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from hazardry.core.checks import one_of
from hazardry.core.errors import DataError, listing, refuse_rows
from hazardry.core.formula.doubts import which_is_the_event
from hazardry.core.formula.expressions import Expression, as_numbers
from hazardry.core.formula.parsing import Formula
from hazardry.core.formula.words import as_truths, spelt_as_in, unpadded
from hazardry.core.limits import MAX_EVENT_TYPES, check_count
from hazardry.core.tables import is_categorical
from hazardry.core.times import merge_close_times


@dataclass(frozen=True)
class Outcome:
    """Base of the outcomes: arrays with one value a row, and options."""

    usage: ClassVar[str]
    arities: ClassVar[tuple[int, ...]]
    option_names: ClassVar[tuple[str, ...]] = ()
    column_options: ClassVar[tuple[str, ...]] = ()
    """The options that may read columns."""

    @classmethod
    def check_call(cls, formula: Formula) -> None:
        """Refuse a call with the wrong arguments."""
        constant = not any(o.columns for name, o in formula.options.items() if name not in cls.column_options)
        known = set(formula.options) <= {*cls.option_names, *cls.column_options}
        if len(formula.arguments) not in cls.arities or not known or not constant:
            hint = " hz.read_table splits a column of 30+ or (5, 7] in two: see its types=."
            raise DataError(f"The outcome is written {cls.usage}.{hint * (len(formula.arguments) == 1)}")

    @classmethod
    def with_idle_cells(cls, formula: Formula, frame: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
        """The frame, with any blanks of these columns filled in where their values can have no effect."""
        return frame

    @classmethod
    def needed(cls, formula: Formula, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """For each column or set of columns that a row needs, the rows that lack it."""
        return {name: frame[name].isna().to_numpy() for name in formula.left_columns}

    @classmethod
    def read(cls, formula: Formula, frame: pd.DataFrame, merge_times: bool) -> Self:
        """Evaluate and check the outcome in complete rows."""
        raise NotImplementedError

    def read_like(self, formula: Formula, frame: pd.DataFrame, merge_times: bool) -> Self:
        """The same for other rows, which need not hold every label that these do."""
        return self.read(formula, frame, merge_times)

    @property
    def times(self) -> np.ndarray:
        """Every finite time that the rows mention, on the scale of the survival curve."""
        raise NotImplementedError

    @property
    def last_seen(self) -> np.ndarray:
        """For each row, the latest finite time that it says anything about."""
        raise NotImplementedError

    @property
    def is_event(self) -> np.ndarray:
        """For each row, whether the event is known to have happened."""
        raise NotImplementedError

    def arrays(self) -> dict[str, np.ndarray]:
        """The fields that have one value a row, in sort order."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def as_observed(self) -> dict[str, np.ndarray]:
        """The columns of the observed variable of a PyMC model."""
        return {"left": self.last_seen, "right": np.where(self.is_event, self.last_seen, np.inf)}

    def take(self, rows: np.ndarray) -> Self:
        """The outcome of some rows."""
        taken: dict[str, Any] = {name: array[rows] for name, array in self.arrays().items()}
        return replace(self, **taken)


@dataclass(frozen=True)
class Surv(Outcome):
    """A row is at risk on (entry, exit] and has an event at `exit` or is censored there.

    Without delayed entry, `entry` is minus infinity, so that a row is at risk at time 0 too.
    """

    exit: np.ndarray
    entry: np.ndarray
    event: np.ndarray

    usage = "Surv(time, event) or Surv(entry, exit, event)"
    arities = (2, 3)

    @classmethod
    def read(cls, formula: Formula, frame: pd.DataFrame, merge_times: bool) -> Self:
        entry, exit = _spell(formula.arguments[:-1], frame, merge_times)
        return cls(exit, entry, _event(formula.arguments[-1], frame))

    @property
    def start(self) -> np.ndarray:
        """When exposure starts: `entry`, or 0 without delayed entry."""
        return np.maximum(self.entry, 0.0)

    @property
    def duration(self) -> np.ndarray:
        """Each row's time at risk."""
        return self.exit - self.start

    @property
    def times(self) -> np.ndarray:
        return np.concatenate([self.exit, self.entry[self.entry > 0]])

    @property
    def last_seen(self) -> np.ndarray:
        return self.exit

    @property
    def is_event(self) -> np.ndarray:
        return self.event


@dataclass(frozen=True)
class Competing(Surv):
    """As `Surv`, with one of several `causes` for each event. `cause` indexes them and is -1 if censored."""

    cause: np.ndarray
    causes: tuple[Any, ...]

    usage = 'Competing(time, cause, censored="alive") or Competing(entry, exit, cause, censored=0)'
    option_names = ("censored",)

    def read_like(self, formula: Formula, frame: pd.DataFrame, merge_times: bool) -> Self:
        return self.read(formula, frame, merge_times, self.causes)

    def as_observed(self) -> dict[str, np.ndarray]:
        return super().as_observed() | {"cause": self.cause}

    @classmethod
    def read(cls, formula: Formula, frame: pd.DataFrame, merge_times: bool, known: tuple[Any, ...] = ()) -> Self:
        """Rows that all fail from `known` causes need not hold the label for censoring."""
        entry, exit = _spell(formula.arguments[:-1], frame, merge_times)
        column = _column(formula.arguments[-1], frame)
        remedy = "Is it an identifier or a time? Check the order of the arguments, or merge rare values."
        check_count(f"causes or states in {formula.arguments[-1].name!r}", column.nunique(), MAX_EVENT_TYPES, remedy)
        status = column.astype("category").cat.remove_unused_categories()
        levels = status.cat.categories.tolist()
        given = _option(formula, "censored", 0)
        censored = [spelt_as_in(status, value) for value in (given if isinstance(given, list) else [given])]
        is_text = any(isinstance(level, str) for level in levels)
        if (given not in (0, []) or (is_text and given == 0)) and not (known and set(levels) <= {*known, *censored}):
            for value in censored:
                if value not in levels:
                    raise DataError(
                        f"censored={value!r} is not among the values of {formula.arguments[-1].name!r}: "
                        f"{listing(levels, 10)}. Name the one that means censored, or write censored=[]."
                    )
        causes = tuple(level for level in levels if level not in censored)
        cause = np.array([causes.index(v) if v in causes else -1 for v in levels])[status.cat.codes]
        return cls(exit, entry, cause >= 0, cause, causes)


@dataclass(frozen=True)
class Interval(Outcome):
    """The event lies in (left, right], or in [left, right] if `closed` is "both".

    Equal ends are an exact time. An infinite `right` is right-censored, strictly after `left` unless
    `closed` is "both". A `left` of 0 is left-censored.

    A row is seen only because its event came after `entry`, which is minus infinity without delayed entry.
    """

    left: np.ndarray
    right: np.ndarray
    closed: str
    entry: np.ndarray = None  # type: ignore[assignment]

    usage = 'Interval(left, right), with closed="both" or entry=column if wanted'
    arities = (2,)
    option_names = ("closed",)
    column_options = ("entry",)

    def __post_init__(self) -> None:
        if self.entry is None:
            object.__setattr__(self, "entry", np.full(len(self.left), -np.inf))

    @classmethod
    def needed(cls, formula: Formula, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        entry = formula.options["entry"].columns if "entry" in formula.options else []
        return _either_end(formula.arguments, frame) | {name: frame[name].isna().to_numpy() for name in entry}

    @classmethod
    def read(cls, formula: Formula, frame: pd.DataFrame, merge_times: bool) -> Self:
        ends = _interval(formula.arguments, frame, merge_times)
        if "entry" not in formula.options:
            left, right = merge_close_times(*ends) if merge_times else ends
            return cls(left, right, _closed(formula))
        name, ends = formula.options["entry"].name, [*ends, _numbers(formula.options["entry"], frame)]
        _check_times(ends[2], name, frame)
        left, right, entry = merge_close_times(*ends) if merge_times else ends
        is_left_censored = (left == 0) & np.isfinite(right)
        refuse_rows(
            (entry > 0) & ((right <= entry) | ((left < entry) & ~is_left_censored)),
            frame.index,
            f"The interval must lie after the entry {name!r}",
            "A row is free of the event at its entry. For an event before its first visit, give the entry as left end.",
        )
        return cls(np.maximum(left, entry), right, _closed(formula), np.where(entry > 0, entry, -np.inf))

    @classmethod
    def of(cls, outcome: Outcome) -> "Interval":
        """What an outcome says of the event time."""
        if isinstance(outcome, Interval):
            return outcome
        if not isinstance(outcome, Surv):
            raise TypeError(f"{type(outcome).__name__} is not a single event time.")
        return cls(outcome.exit, np.where(outcome.event, outcome.exit, np.inf), "right", outcome.entry)

    @property
    def start(self) -> np.ndarray:
        """When exposure starts: `entry`, or 0 without delayed entry."""
        return np.maximum(self.entry, 0.0)

    def as_observed(self) -> dict[str, np.ndarray]:
        return {"left": self.left, "right": self.right}

    @property
    def includes_left(self) -> np.ndarray:
        """For each row, whether the event may have happened at `left` itself."""
        left_censored = (self.left == 0) & np.isfinite(self.right)
        return (self.left == self.right) | left_censored | ((self.closed == "both") & (self.left > self.entry))

    @property
    def times(self) -> np.ndarray:
        return np.concatenate([self.left, self.right[np.isfinite(self.right)], self.entry[self.entry > 0]])

    @property
    def last_seen(self) -> np.ndarray:
        return np.where(np.isfinite(self.right), self.right, self.left)

    @property
    def is_event(self) -> np.ndarray:
        return np.isfinite(self.right)


@dataclass(frozen=True)
class DoubleInterval(Outcome):
    """Time from an origin in (origin_left, origin_right] to an end in (end_left, end_right].

    `closed="both"` closes the origin's interval. Equal ends are exact. An infinite `end_right` means
    strictly after `end_left`. Where `origin_right` is infinite the end is ignored, and held as (0, inf).
    """

    origin_left: np.ndarray
    origin_right: np.ndarray
    end_left: np.ndarray
    end_right: np.ndarray
    closed: str

    usage = 'DoubleInterval(origin_left, origin_right, end_left, end_right), with closed="both" if wanted'
    arities = (4,)
    option_names = ("closed",)

    @classmethod
    def needed(cls, formula: Formula, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        origin_known = np.isfinite(_numbers(formula.arguments[1], frame))
        end = {name: lacks & origin_known for name, lacks in _either_end(formula.arguments[2:], frame).items()}
        return _either_end(formula.arguments[:2], frame) | end

    @classmethod
    def read(cls, formula: Formula, frame: pd.DataFrame, merge_times: bool) -> Self:
        origin_left, origin_right = _interval(formula.arguments[:2], frame, merge_times)
        known = np.isfinite(origin_right)
        end_left, end_right = np.zeros(len(frame)), np.full(len(frame), np.inf)
        end_left[known], end_right[known] = _interval(formula.arguments[2:], frame[known], merge_times)
        ends = [origin_left, origin_right, end_left, end_right]
        origin_left, origin_right, end_left, end_right = merge_close_times(*ends) if merge_times else ends
        outcome = cls(origin_left, origin_right, end_left, end_right, _closed(formula))
        reaches_left = (outcome.origin_left == outcome.origin_right) | (outcome.closed == "both")
        gap = outcome.end_right - outcome.origin_left
        refuse_rows(
            (gap < 0) | ((gap == 0) & ~reaches_left),
            frame.index,
            f"The end {formula.arguments[3].name!r} lies before the origin {formula.arguments[0].name!r}",
            "Give the origin and the end on one clock.",
        )
        return outcome

    def as_observed(self) -> dict[str, np.ndarray]:
        return self.arrays()

    @property
    def origin(self) -> Interval:
        """What is known of the origin alone."""
        return Interval(self.origin_left, self.origin_right, self.closed)

    @property
    def times(self) -> np.ndarray:
        return self.last_seen

    @property
    def last_seen(self) -> np.ndarray:
        end = np.where(np.isfinite(self.end_right), self.end_right, self.end_left)
        return np.where(np.isfinite(self.origin_right), np.maximum(end - self.origin_left, 0.0), 0.0)

    @property
    def is_event(self) -> np.ndarray:
        return np.isfinite(self.end_right)


def _column(expression: Expression, frame: pd.DataFrame) -> pd.Series:
    value = expression.evaluate(frame)
    if isinstance(value, pd.DataFrame | list | str):
        raise DataError(f"{expression.text} in the outcome must be a column. Write its name without quotes.")
    return value if isinstance(value, pd.Series) else pd.Series(value, index=frame.index)


def _numbers(expression: Expression, frame: pd.DataFrame) -> np.ndarray:
    return as_numbers(_column(expression, frame), expression.name).to_numpy()


def _option(formula: Formula, name: str, default: Any) -> Any:
    return formula.options[name].evaluate(pd.DataFrame()) if name in formula.options else default


def _closed(formula: Formula) -> str:
    closed = _option(formula, "closed", "right")
    one_of("closed", closed, ("right", "both"))
    return closed


def _check_times(values: np.ndarray, name: str, frame: pd.DataFrame) -> None:
    rule = f"Times in {name!r} must be finite and not negative"
    refuse_rows(~np.isfinite(values) | (values < 0), frame.index, rule, "Correct or remove them.", values)


def _spell(expressions: list[Expression], frame: pd.DataFrame, merge_times: bool) -> list[np.ndarray]:
    """Checked entry and exit times."""
    columns = [_numbers(expression, frame) for expression in expressions]
    for expression, values in zip(expressions, columns, strict=True):
        _check_times(values, expression.name, frame)
    if len(columns) == 1:
        columns.insert(0, np.full(len(frame), -np.inf))
    refuse_rows(
        columns[0] >= columns[1],
        frame.index,
        f"The exit {expressions[-1].name!r} must be later than the entry {expressions[0].name!r}",
        "A row is at risk on (entry, exit]; correct or remove rows with no time at risk.",
    )
    return merge_close_times(*columns) if merge_times else columns


def _event(expression: Expression, frame: pd.DataFrame) -> np.ndarray:
    column = as_truths(unpadded(_column(expression, frame)))
    values = np.asarray(column, dtype=object if is_categorical(column) else None)
    bad = ~pd.Series(values).isin([0, 1, False, True]).to_numpy()
    if bad.any():
        remedy = which_is_the_event(expression, sorted(pd.unique(values).tolist()))
        refuse_rows(bad, frame.index, f"The event {expression.name!r} must be 0/1 or true/false", remedy)
    return values.astype(bool)


def _either_end(pair: list[Expression], frame: pd.DataFrame) -> dict[str, np.ndarray]:
    left, right = (np.isnan(_numbers(expression, frame)) for expression in pair)
    return {f"{pair[0].name} and {pair[1].name}": left & right}


def _interval(pair: list[Expression], frame: pd.DataFrame, merge_times: bool) -> list[np.ndarray]:
    """Checked ends. An empty left end is 0 and an empty right end is infinite."""
    left, right = (_numbers(expression, frame) for expression in pair)
    left = np.where(np.isnan(left) | (left == -np.inf), 0.0, left)
    right = np.where(np.isnan(right), np.inf, right)
    _check_times(left, pair[0].name, frame)
    if merge_times:  # ends that cross by rounding error alone are one exact time
        right = np.where((right < left) & np.isclose(right, left, rtol=1e-14, atol=0), left, right)
    rule = f"The right end {pair[1].name!r} lies before the left end {pair[0].name!r}"
    refuse_rows(right < left, frame.index, rule, "Correct or swap them.")
    return [left, right]
