"""From the cells of a file to columns of numbers, truth values, dates or labels."""

import datetime
import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError, ReadingWarning, listing, warn
from hazardry.core.formula.words import MISSING, PERHAPS_MISSING, TRUTHS
from hazardry.core.tables import find_column
from hazardry.reading.cells import INFINITE, LOCAL_DATE, is_date, key_of, marks

TYPES = ("text", "number", "date", "flag", "censored", "interval")
_PARTS = {
    "censored": (r"(.*?) ?(\+?)", "is not a time such as 30 or 30+"),
    "interval": (r"([(\[]) ?([^,;]*?) ?[,;] ?([^,;]*?) ?[)\]]|([^(\[]*?) ?(\+?)", "is not an interval such as (5, 7]"),
}


class RawColumn(NamedTuple):
    """A column as its distinct cells, and each row's place among them."""

    distinct: list[Any]
    codes: np.ndarray
    is_text: bool = False
    """Whether the file declares it to be text."""
    is_quoted: bool = False
    """Whether it is in quotes, in a file that leaves other columns bare."""

    @classmethod
    def of(cls, values: Any, **marked: bool) -> "RawColumn":
        """From one cell a row."""
        codes, distinct = pd.factorize(values, size_hint=1000)
        codes = codes.astype(np.int32)
        return cls([cell.strip() if isinstance(cell, str) else cell for cell in distinct.tolist()], codes, **marked)


class AmbiguityError(DataError):
    """A column can be read in two ways, and an option for the whole file says which."""


@dataclass
class Reading:
    """The options of `read_table` that bear on what cells mean."""

    decimal: str | None
    dayfirst: bool | None
    merge_case: bool
    na_values: Mapping[str | None, list[str]]
    """By column, or under None for all."""
    keep_default_na: bool
    types: Mapping[str, str]
    needed: Collection[str] | None

    def match(self, names: list[str], file: str) -> None:
        """Spell the columns that the options name as the file does. With `needed`, they may be for another file."""
        for option in ("types", "na_values"):
            given = getattr(self, option)
            found = {name: name and find_column(names, str(name)) for name in given}
            if self.needed is None and (absent := [name for name in given if name and not found[name]]):
                raise DataError(
                    f"{option} names {listing(absent)}, but the columns of {file} are {listing(names, 20)}."
                )
            setattr(self, option, {found[name] or name: value for name, value in given.items()})

    def codes_for(self, name: str) -> set[str]:
        """The user's missing codes for a column, as keys."""
        return {key_of(code) for column in (None, name) for code in self.na_values.get(column, ())}

    def leaves_alone(self, name: str) -> bool:
        """Whether no option speaks of a column's cells."""
        return name not in self.types and not self.codes_for(name)

    def matters(self, name: str) -> bool:
        """Whether a column may be used."""
        return self.needed is None or any(
            find_column([name, f"{name}_event", f"{name}_left", f"{name}_right"], wanted) for wanted in self.needed
        )


def typed_table(
    columns: list[tuple[str, Any]], lines: np.ndarray, reading: Reading, delimiter: str | None, shown: set[str]
) -> pd.DataFrame:
    """Give each column its type. Those that are not `RawColumn` have one already, and have `shown` some decimal marks.

    The decimal mark and the order of dates are learnt from the whole file.
    """
    parsed = [_Column(name, c, lines, reading) if isinstance(c, RawColumn) else c for name, c in columns]
    written = [column for column in parsed if isinstance(column, _Column)]
    shown = shown.union(*(column.shown_marks for column in written if column.kind == "number"))
    orders = set().union(*(column.shown_orders for column in written if column.kind == "date"))
    table: list[tuple[str, Any]] = []
    for (name, _), column in zip(columns, parsed, strict=True):
        if isinstance(column, _Column):
            parts = column.read(shown, orders if reading.dayfirst is None else {reading.dayfirst}, delimiter)
            table += [(name + suffix, pd.Series(part).array.take(column.codes)) for suffix, part in parts.items()]
        else:
            table.append((name, _without(column, reading.codes_for(name))))
    frame = pd.DataFrame(dict(enumerate(values for _, values in table)), copy=False)
    frame.columns = pd.Index([name for name, _ in table])
    return frame


class _Column:
    """A column being read. `keys` are those of its distinct cells, or None where an amount would be missing."""

    def __init__(self, name: str, cells: RawColumn, lines: np.ndarray, reading: Reading) -> None:
        self.name, self.cells, self.codes = name, cells.distinct, cells.codes
        self._lines, self._reading, self._given = lines, reading, reading.types.get(name)
        own = reading.codes_for(name) | {""}
        self._absent = own | MISSING if reading.keep_default_na else own
        self._no_amount = own | PERHAPS_MISSING if reading.keep_default_na else own
        self.kind = self._given or self._guess_kind(cells)

    @cached_property
    def keys(self) -> list[Any]:
        return [None if key in self._no_amount else key for key in map(key_of, self.cells)]

    def _guess_kind(self, cells: RawColumn) -> str:
        def all_are(test: Any) -> bool:
            return all(key in self._no_amount or test(key) for key in map(key_of, self.cells))

        if all_are(marks):
            texts = {key for key in self.keys if isinstance(key, str)}
            is_code = any(re.match("0[0-9]|[0-9]{16,}$", key) for key in texts)  # as numbers, these would lose digits
            merges = cells.is_quoted and len({re.sub(r"(\.[0-9]*?)0+$", r"\1", key) for key in texts}) < len(texts)
            return "text" if is_code or merges or (cells.is_text and texts) else "number"
        if all_are(is_date):
            return "date"
        if all_are(lambda key: isinstance(key, str) and key.endswith("%") and marks(key[:-1].strip())):
            return "number"
        if not all_are(lambda key: key in (0, 1, "0", "1", *TRUTHS, *TRUTHS.values())):
            return "text"
        words = {key for key in self.keys if key not in (None, 0, 1, "0", "1")}
        letters = {word for word in words if len(word) == 1}
        is_one_sided = len({key in TRUTHS or key in (1, "1") for key in self.keys if key is not None}) == 1
        if is_one_sided and any(key_of(cell) in self._no_amount - self._absent for cell in self.cells):
            return "text"  # beside Yes alone, None is an answer
        is_pair = letters <= {"y", "n"} or letters <= {"t", "f"}
        return "truth" if is_pair and (len(words) > 1 or not letters) else "text"

    @property
    def shown_marks(self) -> set[str]:
        """The decimal marks that some cell cannot do without."""
        return {fit for fit in map(marks, self.keys) if len(fit) == 1}

    @property
    def shown_orders(self) -> set[bool]:
        """For each date that can be read in only one way, whether the day is first."""
        found = [m for key in self.keys if isinstance(key, str) and (m := LOCAL_DATE.fullmatch(key)) and m[3].isdigit()]
        return {int(m[3]) <= 12 for m in found if max(int(m[1]), int(m[3])) > 12 or m[2] == "."}

    def read(self, in_file: set[str], orders: set[bool], delimiter: str | None) -> dict[str, np.ndarray]:
        """The value of each distinct cell, by the suffix of the column that it goes to."""
        try:
            if self.kind in _PARTS:
                return self._parts(in_file, delimiter)
            if self.kind == "number":
                return {"": self._numbers(self.keys, in_file, delimiter)}
            if self.kind == "truth":
                return {"": _truths([key if key is None else key in TRUTHS or key in (1, "1") for key in self.keys])}
            if self.kind == "flag":
                return {"": self._flags()}
            if self.kind != "text":
                return {"": self._dates(orders)}
        except DataError as error:
            is_wanted = self._reading.needed is not None or isinstance(error, AmbiguityError)
            if self._given or (is_wanted and self._reading.matters(self.name)):
                raise DataError(str(error)) from None
            self._warn(f"{error} The column is left as text.")
        return {"": self._labels()}

    def _numbers(self, keys: list[Any], in_file: set[str], delimiter: str | None) -> np.ndarray:
        if percents := [key for key in keys if isinstance(key, str) and key.endswith("%")]:
            keys = [key.rstrip("% ") if isinstance(key, str) else key for key in keys]
            if not self._given:
                self._warn(f"In column {self.name!r}, read {percents[0]} as {percents[0][:-1]}. {self._remedy('text')}")
        fits = [marks(key) for key in keys]
        decimal = self._reading.decimal or self._decimal_mark(keys, fits, in_file, delimiter)
        values = np.empty(len(keys))
        for i, (key, fit) in enumerate(zip(keys, fits, strict=True)):
            if not fit:
                raise self._error(i, "is not a number", f'Correct it, or give na_values=["{self.cells[i]}"].')
            if not isinstance(key, str) or key in INFINITE:
                values[i] = np.nan if key is None else INFINITE.get(key, key)
            elif (mark := fit[0] if decimal == "either" else decimal) in fit:
                values[i] = float(re.sub(rf"[^0-9e+\-{mark}]", "", key).replace(",", "."))
            else:
                raise self._error(i, f"is not a number with the decimal mark {mark!r}", "Use one mark throughout.")
        self._mention_errors()
        return whole_if_possible(_without(values, self._reading.codes_for(self.name)))

    def _decimal_mark(self, keys: list[Any], fits: list[str], in_file: set[str], delimiter: str | None) -> str:
        """The column's own mark, else the file's, else a point where nobody would mean thousands by it."""
        texts = {i: key for i, key in enumerate(keys) if isinstance(key, str)}
        doubtful = [i for i, key in texts.items() if re.fullmatch(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}", key)]
        own = {fit for fit in fits if len(fit) == 1}
        if len(own) == 2 and not doubtful:
            return "either"
        for shown in (own, in_file):
            if len(shown) == 1:
                return min(shown)
        has_integers, points_only = any(map(str.isdigit, texts.values())), all("." in texts[i] for i in doubtful)
        if not doubtful or (points_only and (delimiter == "," or (delimiter != ";" and not has_integers))):
            return "."
        problem = "could have a decimal mark or a thousands separator"
        raise self._error(doubtful[0], problem, "Give decimal='.' or decimal=','.", AmbiguityError)

    def _flags(self) -> np.ndarray:
        """True for the column's one mark. False for an empty cell or a word for no.

        A missing code stays missing, unless it stands in for all empty cells, as R's NA and SAS's dot do.
        """
        values = dict.fromkeys(("", 0, "0", *TRUTHS.values()), False)
        marked = [i for i, key in enumerate(self.keys) if key is not None and key not in values]
        for i in marked:
            if self.keys[i] != self.keys[marked[0]] and not {self.keys[i], self.keys[marked[0]]} <= {1, "1", *TRUTHS}:
                raise self._error(i, f"is a second mark, beside {self.cells[marked[0]]!r}", "A flag has only one.")
        written = [key_of(cell) for cell in self.cells]
        blanks = (set(written) & MISSING) - self._reading.codes_for(self.name)
        blanks = blanks if len(blanks) == 1 else {""}
        keys = ["" if cell in blanks else key for cell, key in zip(written, self.keys, strict=True)]
        return _truths([None if key is None else values.get(key, True) for key in keys])

    def _parts(self, in_file: set[str], delimiter: str | None) -> dict[str, np.ndarray]:
        """RawColumn such as 30+ as a time and an event, or such as (5, 7] as two ends."""
        pattern, problem = _PARTS[self.kind]
        found = [re.fullmatch(pattern, "" if key is None else str(key)) for key in self.keys]
        if None in found:
            raise self._error(found.index(None), problem, "Correct it.")
        groups = [match.groups() for match in found if match]

        def numbers(keys: list[str]) -> np.ndarray:
            return self._numbers([None if key in self._no_amount else key for key in keys], in_file, delimiter)

        if self.kind == "censored":
            events = [not plus if time else None for time, plus in groups]
            return {"": numbers([time for time, _ in groups]), "_event": _truths(events)}
        closed = [
            i for i, (bracket, left, right, *_) in enumerate(groups) if bracket == "[" and left not in ("0", right)
        ]
        if closed and any(
            bracket == "(" and marks(right) and right not in INFINITE for bracket, _, right, *_ in groups
        ):
            raise self._error(closed[0], "includes its left end, which others do not", "Use one convention.")
        right_open = [i for i in closed if str(self.keys[i]).endswith(")") and groups[i][2] not in INFINITE]
        if right_open and any(str(self.keys[i]).endswith("]") and groups[i][2] not in INFINITE for i in closed):
            raise self._error(right_open[0], "leaves out its right end, which others do not", "Use one convention.")
        if right_open:
            self._warn(
                f"The intervals in column {self.name!r} are [left, right), and Interval() takes them as (left, right]. "
                "That is the same unless events can fall on the ends. If times are whole numbers, subtract 1 from both."
            )
        elif closed:
            self._warn(f'The intervals in column {self.name!r} include their left ends, so write closed="both".')
        ends = [
            (left, right) if bracket else (time, "inf" if plus else time) for bracket, left, right, time, plus in groups
        ]
        return {"_left": numbers([left for left, _ in ends]), "_right": numbers([right for _, right in ends])}

    def _dates(self, orders: set[bool]) -> np.ndarray:
        stored = {i: key for i, key in enumerate(self.keys) if isinstance(key, datetime.date)}
        swappable = [i for i, date in stored.items() if date.day != date.month]
        if swappable and self.shown_orders and all(date.day <= 12 for date in stored.values()):
            problem = "may have its day and month swapped, as a spreadsheet left the dates past the 12th as text"
            raise self._error(swappable[0], problem, "Import the column again, as text or in its own order.")
        if self.kind == "date":
            form, texts = "mixed", [self._year_first(i, key, orders) for i, key in enumerate(self.keys)]
        else:
            form, texts = self.kind, [str(key).upper() if isinstance(key, str | int) else key for key in self.keys]
        try:
            dates = pd.to_datetime(pd.Series(texts, dtype=object), format=form, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise DataError(f"{form!r} is not a format of dates, such as '%m/%d/%y': {error}") from error
        for i in np.flatnonzero(dates.isna() & pd.notna(pd.Series(texts, dtype=object)))[:1]:
            problem = "is not a date that exists" + f" in the format {form!r}" * (form != "mixed")
            raise self._error(i, problem, f'Correct it, or give na_values=["{self.cells[i]}"].')
        self._mention_errors()
        return dates.dt.tz_localize(None).dt.as_unit("us").to_numpy()

    def _year_first(self, i: int, key: Any, orders: set[bool]) -> Any:
        if key is not None and not is_date(key):
            if not re.fullmatch("(19|20)[0-9]{2}[01][0-9][0-3][0-9]", key := str(key)):
                raise self._error(i, "is not a date", f'Give its format, or na_values=["{self.cells[i]}"].')
        elif isinstance(key, str) and (match := LOCAL_DATE.fullmatch(key)):
            day, between, month, year, clock = match.groups()
            if len(year) == 2:
                form = ["%d", "%b"] if month.isalpha() else ["%d", "%m"] if orders == {True} else ["%m", "%d"]
                remedy = (
                    f"Write years in full, or give the format, such as {self._option(between.join([*form, '%y']))}."
                )
                raise self._error(i, "has a year of two digits", remedy)
            if month.isdigit() and len(orders) > 1:
                problem = "is in a file where some dates can only have the day first, and others only the month"
                remedy = "Write all in one order, or as 2024-02-01. If the columns differ, give each its format."
                raise self._error(i, problem, remedy, AmbiguityError)
            if month.isdigit() and not orders:
                remedy = "Give dayfirst=True or False, or write 2024-02-01."
                raise self._error(i, "could have the day or the month first", remedy, AmbiguityError)
            day, month = (month, day) if month.isdigit() and orders == {False} else (day, month)
            if month.isdigit() and int(month) > 12:
                raise self._error(i, "is not a date in that order of day and month", "Check dayfirst=.", AmbiguityError)
            key = f"{year}-{month}-{day} {clock.lstrip(' t:')}"
        return key.upper() if isinstance(key, str) else key

    def _labels(self) -> np.ndarray:
        joined = "\0".join(map(str, self.cells))  # a million identifiers are best handled as one text
        joined = " ".join(joined.split())
        texts = joined.split("\0")
        labels, folded = np.array(texts, dtype=object), joined.casefold()
        keys = texts if folded == joined else folded.split("\0")
        absent = np.fromiter(map(self._absent.__contains__, keys), bool, len(keys))
        may_differ = self._reading.merge_case and not self._given and joined not in (folded, joined.upper())
        if may_differ and len(set(keys)) < len(set(texts)):
            counts: Counter[str] = Counter()
            for text, count in zip(labels[~absent], np.bincount(self.codes)[~absent], strict=True):
                counts[text] += int(count)
            commonest = {text.casefold(): text for text in sorted(counts, key=lambda text: (counts[text], text))}
            labels = np.array([commonest.get(key) for key in keys], dtype=object)
            if pairs := [f"{t} as {commonest[t.casefold()]}" for t in sorted(counts) if t != commonest[t.casefold()]]:
                self._warn(
                    f"In column {self.name!r}, read {listing(pairs)}. If case matters there, give merge_case=False."
                )
        labels[absent] = None
        return labels

    def _mention_errors(self) -> None:
        """An end of an interval that is missing means censored, so a broken formula must not pass for one."""
        broken = [c for c, key in zip(self.cells, self.keys, strict=True) if key is None and re.fullmatch("#.*[!?]", c)]
        if broken and len(set(self.keys)) > 3:
            self._warn(f"In column {self.name!r}, read the spreadsheet's errors {listing(broken)} as missing.")

    def _option(self, kind: str) -> str:
        return f'types={{"{self.name}": "{kind}"}}'

    def _remedy(self, kind: str) -> str:
        return f"If that is wrong, give {self._option(kind)}."

    def _warn(self, message: str) -> None:
        if self._reading.matters(self.name):
            warn(ReadingWarning, message)

    def _error(self, i: int, problem: str, remedy: str, kind: type[DataError] = DataError) -> DataError:
        line = self._lines[int(np.argmax(self.codes == i))]
        return kind(f"On line {line}, {str(self.cells[i])!r} in column {self.name!r} {problem}. {remedy}")


def whole_if_possible(values: np.ndarray) -> np.ndarray:
    """Floats as integers, if that is what they all are."""
    is_whole = all(np.all((part == np.round(part)) & (np.abs(part) < 2**53)) for part in (values[:100], values))
    return values.astype(np.int64, copy=False) if is_whole else values


def _truths(values: list[bool | None]) -> np.ndarray:
    return np.array(values, dtype=float if None in values else bool)


def _without(values: Any, codes: set[str]) -> Any:
    """Numbers or dates, with those that are a user's missing code made missing."""
    if not codes or not (values.dtype.kind in "iufM" or pd.api.types.infer_dtype(pd.Series(values)) == "decimal"):
        return values
    column, texts = pd.Series(values), pd.Series(sorted(codes))
    if values.dtype.kind == "M":
        return column.mask(column.dt.strftime("%Y-%m-%d").isin(texts)).array
    return column.mask(column.astype(float).isin(pd.to_numeric(texts, errors="coerce").dropna())).to_numpy()
