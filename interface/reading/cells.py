"""From the cells of a file to columns of numbers, truth values, dates or labels."""

import datetime
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError, ReadingWarning, listing, warn

_MISSING = {"", "na", "n/a", "#n/a", "#na", "nan", "null", "<na>", "n.a.", "nat"}
_MISSING_AMOUNT = _MISSING | {".", "-", "--", "–", "—", "?", "none", "missing", "unknown", "nil", "\\n"}
"""These could be real labels, so they are missing only among numbers and dates."""
_INFINITE = {f"{sign}{word}": float(f"{sign}inf") for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")}
_PLAIN_SIGNS = {0x2212: "-", **{0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}}  # minus, and full-width forms
_TRUTHS = [
    ("true", "false"),
    ("yes", "no"),
    ("y", "n"),
    ("t", "f"),
    ("wahr", "falsch"),
    ("ja", "nein"),
    ("vrai", "faux"),
    ("oui", "non"),
]
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '’\u202f\u2009][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_CLOCK = r"(?:[ t]+[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)? ?(?:am|pm|z|[+-][0-9]{2}:?[0-9]{2})?)?"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_PLAIN_DATE = re.compile(
    rf"(?:[0-9]{{4}}[-/.][0-9]{{1,2}}[-/.][0-9]{{1,2}}|[0-9]{{1,2}}[- ]{_MONTH}[- ][0-9]{{4}}"
    rf"|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}}){_CLOCK}"
)
_LOCAL_DATE = re.compile(rf"([0-9]{{1,2}})([-/.])([0-9]{{1,2}}|{_MONTH})\2([0-9]{{4}}|[0-9]{{2}})({_CLOCK})")


def is_data(cell: Any) -> bool:
    """Whether a cell is a number or a date, rather than a word or empty."""
    if not isinstance(cell, str):
        return cell is not None
    return bool(_marks(_key(cell)) or _is_date(_key(cell)))


def typed_columns(
    columns: dict[str, list[Any]],
    lines: list[int],
    delimiter: str | None,
    decimal: str | None,
    dayfirst: bool | None,
    merge_case: bool,
) -> pd.DataFrame:
    """Give each column its type. The decimal mark and the order of dates are learnt from the whole file."""
    parsed = [_Column(name, cells, lines) for name, cells in columns.items()]
    shown = {mark for column in parsed if column.kind == "number" for mark in column.shown_marks}
    orders = {order for column in parsed if column.kind == "date" for order in column.shown_orders}
    table = {}
    for column in parsed:
        if column.kind == "number":
            values = column.numbers(decimal or column.decimal_mark(shown, delimiter))
        elif column.kind == "date":
            values = column.dates({dayfirst} if dayfirst is not None else orders)
        else:
            values = column.truths() if column.kind == "truth" else column.labels(merge_case)
        table[column.name] = values[column.codes]
    return pd.DataFrame(table)


class _Column:
    """A column as its distinct cells. `keys` are those in lower case, or None where a value is missing."""

    def __init__(self, name: str, cells: list[Any], lines: list[int]) -> None:
        places: dict[Any, int] = {}
        self.name, self._lines = name, lines
        self.codes = np.array([places.setdefault(cell, len(places)) for cell in cells])
        self.cells = list(places)
        self.keys: list[Any] = [None if key in _MISSING_AMOUNT else key for key in map(_key, self.cells)]
        present = [key for key in self.keys if key is not None]
        self._fits = [_marks(key) for key in present if isinstance(key, str) and key not in _INFINITE]
        words = {key for key in present if key not in (0, 1, "0", "1")}
        if all(self._fits) and not any(isinstance(key, datetime.date) for key in present):
            too_long = any(isinstance(key, str) and key.isdigit() and len(key) > 15 for key in present)
            self.kind = "label" if too_long else "number"  # as numbers, long identifiers would lose digits
        elif all(map(_is_date, present)):
            self.kind = "date"
        elif (
            words <= {word for pair in _TRUTHS for word in pair}
            and (len(words) > 1 or len(min(words)) > 1)
            and words != {"n", "f"}
        ):
            self.kind = "truth"
        else:
            self.kind = "label"

    @property
    def shown_marks(self) -> set[str]:
        """The decimal marks that some cell cannot do without."""
        return {fit for fit in self._fits if len(fit) == 1}

    @property
    def shown_orders(self) -> set[bool]:
        """For each date that can be read in only one way, whether the day is first."""
        found = [
            match
            for key in self.keys
            if isinstance(key, str) and (match := _LOCAL_DATE.fullmatch(key)) and match[3].isdigit()
        ]
        return {int(m[3]) <= 12 for m in found if max(int(m[1]), int(m[3])) > 12 or m[2] == "."}

    def decimal_mark(self, in_file: set[str], delimiter: str | None) -> str:
        """The column's own mark, else the file's, else a point where nobody would mean thousands by it."""
        doubtful = [
            i
            for i, key in enumerate(self.keys)
            if isinstance(key, str) and re.fullmatch(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}", key)
        ]
        if len(self.shown_marks) == 2 and not doubtful:
            return "either"
        for marks in (self.shown_marks, in_file):
            if len(marks) == 1:
                return min(marks)
        has_integers = any(isinstance(key, str) and key.isdigit() for key in self.keys)
        points_only = all("." in self.keys[i] for i in doubtful)
        if not doubtful or (points_only and (delimiter == "," or (delimiter != ";" and not has_integers))):
            return "."
        raise self._error(
            doubtful[0], "could have a decimal mark or a thousands separator", "Give decimal='.' or decimal=','."
        )

    def numbers(self, decimal: str) -> np.ndarray:
        values = np.empty(len(self.keys))
        for i, key in enumerate(self.keys):
            if not isinstance(key, str) or key in _INFINITE:
                values[i] = np.nan if key is None else _INFINITE.get(key, key)
                continue
            mark = _marks(key)[0] if decimal == "either" else decimal
            if not _NUMBER[mark].fullmatch(key):
                raise self._error(i, f"is not a number with the decimal mark {mark!r}", "Use one mark throughout.")
            values[i] = float(re.sub(rf"[^0-9e+\-{mark}]", "", key).replace(",", "."))
        is_whole = np.all(np.abs(values) < 2**53) and np.all(values == np.round(values))
        return values.astype(np.int64) if is_whole else values

    def truths(self) -> np.ndarray:
        true = {pair[0] for pair in _TRUTHS} | {1, "1"}
        values = np.array([np.nan if key is None else key in true for key in self.keys], dtype=float)
        return values if np.isnan(values).any() else values.astype(bool)

    def dates(self, orders: set[bool]) -> np.ndarray:
        texts = []
        for i, key in enumerate(self.keys):
            if isinstance(key, str) and (match := _LOCAL_DATE.fullmatch(key)):
                day, _, month, year, clock = match.groups()
                if len(year) == 2:
                    raise self._error(i, "has a year of two digits", "Write years in full, best as 2024-02-01.")
                if month.isdigit() and len(orders) != 1:
                    raise self._error(
                        i, "could have the day or the month first", "Give dayfirst=True or False, or write 2024-02-01."
                    )
                day, month = (month, day) if month.isdigit() and orders == {False} else (day, month)
                key = f"{year}-{month}-{day}{clock}"
                if month.isdigit() and int(month) > 12:
                    raise self._error(i, "is not a date in that order of day and month", "Check dayfirst=.")
            texts.append(key.upper() if isinstance(key, str) else key)
        dates = pd.to_datetime(pd.Series(texts, dtype=object), format="mixed", errors="coerce", utc=True)
        for i in np.flatnonzero(dates.isna() & pd.notna(pd.Series(texts, dtype=object)))[:1]:
            raise self._error(i, "is not a date that exists", "Correct it.")
        return dates.dt.tz_localize(None).dt.as_unit("us").to_numpy()

    def labels(self, merge_case: bool) -> np.ndarray:
        texts = [" ".join(str(cell).split()) for cell in self.cells]
        counts: Counter[str] = Counter()
        for text, count in zip(texts, np.bincount(self.codes), strict=True):
            counts[text] += int(count)
        commonest = {text.casefold(): text for text in sorted(counts, key=lambda text: (counts[text], text))}
        merged = sorted(
            text
            for text in counts
            if merge_case and text != commonest[text.casefold()] and text.casefold() not in _MISSING
        )
        if merged:
            pairs = listing([f"{text} as {commonest[text.casefold()]}" for text in merged])
            warn(
                ReadingWarning, f"In column {self.name!r}, read {pairs}. If case matters there, give merge_case=False."
            )
        labels = [None if t.casefold() in _MISSING else commonest[t.casefold()] if merge_case else t for t in texts]
        return np.array(labels, dtype=object)

    def _error(self, i: int, problem: str, remedy: str) -> DataError:
        line = self._lines[int(np.argmax(self.codes == i))]
        return DataError(f"On line {line}, {self.cells[i]!r} in column {self.name!r} {problem}. {remedy}")


def _key(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    key = cell.casefold() if cell.isascii() else cell.translate(_PLAIN_SIGNS).casefold()
    return key[1:] if key.startswith("'") and _marks(key[1:]) else key  # a spreadsheet's mark for text


def _marks(key: str) -> str:
    """The decimal marks under which a cell is a number."""
    return (
        ".,"
        if key.isascii() and key.isdigit()
        else "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(key))
    )


def _is_date(key: Any) -> bool:
    if not isinstance(key, str):
        return isinstance(key, datetime.date)
    return bool(_PLAIN_DATE.fullmatch(key) or _LOCAL_DATE.fullmatch(key))
