"""What one cell of a file could be. Patterns match its key: the cell in lower case, with plain signs."""

import datetime
import re
from typing import Any

INFINITE = {f"{sign}{word}": float(f"{sign}inf") for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")}
_PLAIN_SIGNS = {0x2212: "-", **{0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}}  # minus, and full-width forms
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '’\u202f\u2009][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_CLOCK = r"(?:[ t:]+[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)? ?(?:am|pm|z|utc|gmt|[+-][0-9]{2}(?::?[0-9]{2})?)?)?"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_PLAIN_DATE = re.compile(
    rf"(?:[0-9]{{4}}[-/.][0-9]{{1,2}}[-/.][0-9]{{1,2}}|[0-9]{{1,2}}[- ]{_MONTH}[- ][0-9]{{4}}"
    rf"|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}}){_CLOCK}"
)
LOCAL_DATE = re.compile(rf"([0-9]{{1,2}})([-/.]|(?=[a-z]))([0-9]{{1,2}}|{_MONTH})\2([0-9]{{4}}|[0-9]{{2}})({_CLOCK})")
"""Day and month in some order, then the year: 01/02/2024, or 01FEB2024 as SAS and Stata write."""


def key_of(cell: Any) -> Any:
    """A cell's key. What a workbook holds as a number or a date is its own key."""
    if not isinstance(cell, str):
        return cell
    key = cell.casefold() if cell.isascii() else cell.translate(_PLAIN_SIGNS).casefold()
    return key[1:] if key.startswith("'") and marks(key[1:]) else key  # a spreadsheet's mark for text


def marks(key: Any) -> str:
    """The decimal marks under which a key is a number."""
    if not isinstance(key, str):
        return "" if isinstance(key, datetime.date) else ".,"
    if key in INFINITE or (key.isascii() and key.isdigit()):
        return ".,"
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(key))


def is_date(key: Any) -> bool:
    """Whether a key has the form of a date."""
    if not isinstance(key, str):
        return isinstance(key, datetime.date)
    return bool(_PLAIN_DATE.fullmatch(key) or LOCAL_DATE.fullmatch(key))


def is_data(cell: Any) -> bool:
    """Whether a cell is a finite number or a date, rather than a word or empty."""
    key = key_of(cell)
    return key is not None and key not in INFINITE and bool(marks(key) or is_date(key))
