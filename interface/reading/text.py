"""Delimited text. charset-normalizer decodes it, and pandas splits it into cells.

A file is split twice. The first time each digit is made a 1, so that even a long column has few distinct cells, its
*patterns*. They show where the table lies and which columns are plain numbers. The second time gives the rows' values.
"""

import io
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import count, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from hazardry.core.errors import DataError, ReadingWarning, listing, warn
from hazardry.core.formula.words import PERHAPS_MISSING
from hazardry.core.limits import MAX_CELLS, check_count
from hazardry.reading.cells import is_data, marks
from hazardry.reading.columns import RawColumn, Reading, whole_if_possible
from hazardry.reading.layout import Grid

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_DELIMITERS = ("\t", ";", "|", ",")
"""In order of preference, since a comma may also be a decimal mark."""
TOO_MANY = "Keep only the rows and columns that you need."
NAME_THE_ENCODING = "Give the file's encoding=, such as 'cp1252', 'cp1251' or 'shift_jis', or save it as UTF-8."
_SAMPLE = 200
_PRINTABLE = bytes([*range(9, 14), *range(32, 256)])
_QUOTED, _ZERO, _BETWEEN, _PAST_THE_END = "\1\2\3\4"
"""Marks that are put into a text before it is split. No file that is read holds them."""
_AS_PATTERN = bytes.maketrans(f"0123456789{_ZERO}".encode(), b"11111111110")
_IDENTIFIER = re.compile(r"id$|^id|^no\b|^nr|num|^#|pat|subj|case|rec|row|obs|index|name|sample|code", re.IGNORECASE)
_TEXT = re.compile(r"$|(?!\W*(inf|nan|true|false))(.*[a-cf-z]|[01]+[-/:][01])", re.IGNORECASE)
"""The patterns that pandas cannot take for a number or a truth value."""
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


class TextGrid(Grid):
    """The records of a delimited text file, held as UTF-8."""

    def __init__(self, content: bytes, name: str, encoding: str | None, delimiter: str | None) -> None:
        self._name, self._content = name, _as_utf8(content, name, encoding)
        if declared := re.match(rb'"?sep=(.)"?[;,]*(?=\n)', self._content, re.IGNORECASE):  # Excel's own hint
            delimiter, self._content = delimiter or declared[1].decode(), self._content[declared.end() :]
        if isinstance(delimiter, str):
            delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter, delimiter)
        if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'):
            raise DataError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
        self.delimiter = self._between = delimiter or _delimiter(self._content[:200_000])
        if self.delimiter.isalnum() or not self.delimiter.isascii():  # pandas' quick parser takes one byte
            self._content, self._between = self._content.replace(self.delimiter.encode(), _BETWEEN.encode()), _BETWEEN
        self._patterns, kinds = _survey(self._content, self._between)
        sizes, spans = self._patterns.total(_is_filled), self._patterns.total(lambda cell: cell.count("\n"))
        widths = (self._patterns.codes > 0).sum(axis=1, dtype=np.int32)
        lines = np.cumsum(np.insert(spans[kinds] + 1, 0, 1), dtype=np.int32)
        if spans[-1]:
            raise self._unreadable(lines[-1])
        is_filled = (sizes > 0)[kinds]
        self.lines, self._kinds = lines[:-1][is_filled], kinds[is_filled]
        check_count(f"cells in {name}", len(self.lines) * int(widths.max()), MAX_CELLS, TOO_MANY)
        self.sizes, self._widths, self._spans = (values[self._kinds] for values in (sizes, widths, spans))
        starts = np.append(0, np.flatnonzero(np.frombuffer(self._content, np.uint8) == 10) + 1).astype(np.int32)
        self._starts, self._stops = starts[self.lines - 1], starts[self.lines + self._spans]
        self._pages: dict[int, list[list[str]]] = {}
        well_quoted = r'(?:[^"]|(?<![^{0} ])"(?:[^"]|"")*+"(?![^{0} \n]))*+'.format(re.escape(self._between))
        for i in (i for i in np.flatnonzero(self._spans).tolist() if not re.fullmatch(well_quoted, self._raw(i))):
            if any(cell.count(self.delimiter) >= max(self._widths[i] - 1, 2) for cell in self.cells(i)):
                raise self._unreadable(self.lines[i])

    def cells(self, record: int) -> list[Any]:
        page, place = divmod(record, _SAMPLE)
        if page not in self._pages:
            raw = "".join(map(self._raw, range(len(self.lines))[page * _SAMPLE :][:_SAMPLE]))
            self._pages = {page: _cells(raw, self._between)}
        return [cell.replace(_BETWEEN, self.delimiter) for cell in self._pages[page][place]]

    def mentioning(self, cells: list[Any]) -> Iterator[int]:
        words = re.findall(rb"\w+", " ".join(cells).encode())
        pattern = rb"\W+".join(words) or re.escape(max(cells, key=len).encode())
        return (int(self._starts.searchsorted(m.start(), "right")) - 1 for m in re.finditer(pattern, self._content))

    def columns(
        self, names: list[str], header: int, is_row: np.ndarray, reading: Reading, row_names: bool | None
    ) -> tuple[list[tuple[str, Any]], set[str]]:
        """Each name with its cells or, if they are plain, its numbers; and the decimal marks that those showed."""
        rows = np.flatnonzero(is_row).astype(np.int32)
        marked = re.sub('"+', rf"\g<0>{_QUOTED}", "".join(map(self._raw, [header, *rows[:_SAMPLE]])))
        quotes = [[cell.startswith(_QUOTED) for cell in cells] for cells in _cells(marked, self._between)]
        names = [""] * self._has_row_names(names, rows, quotes, row_names) + names
        self._check_widths(names, header, rows)
        width = min(len(names), self._patterns.codes.shape[1])
        of_rows = self._patterns.codes[pd.unique(self._kinds[rows]), :width]
        patterns = [self._patterns.distinct[pd.unique(codes)].tolist() for codes in of_rows.T]
        quoted = {j for j, column in enumerate(zip_longest(*quotes[1:])) if any(column)}
        quoted = set() if all(j in quoted for j in range(width) if any(patterns[j])) else quoted
        plain = {
            j: found for j in range(width) if j not in quoted and (found := _plain(patterns[j], names[j], reading))
        }
        mark = "," if {shown for shown, _ in plain.values()} - {""} == {","} else "."
        absent = {j: codes for j, (shown, codes) in plain.items() if shown in ("", mark)}
        inferred = {j for j in range(width) if all(map(_TEXT.match, patterns[j]))}  # which is how pandas is quickest
        kinds = {j: float if j in absent else object for j in range(width) if j not in inferred}
        parsed = dict(_split(self._only(rows, width), self._between, width, kinds, decimal=mark, na_values=absent))
        columns: list[Any] = []
        for j, column in ((j, parsed.pop(j)) for j in range(width)):
            if j in absent:
                columns.append(whole_if_possible(column.to_numpy()))
            elif reading.leaves_alone(names[j]) and _holds_identifiers(patterns[j]):
                columns.append(column.astype(str).array)
            else:
                column = column.str.replace(_BETWEEN, self.delimiter) if self._between == _BETWEEN else column
                columns.append(RawColumn.of(column, is_quoted=j in quoted))
        columns += [RawColumn([""], np.zeros(len(rows), dtype=np.int8))] * (len(names) - width)
        return list(zip(names, columns, strict=True)), {plain[j][0] for j in absent} - {""}

    def _only(self, rows: np.ndarray, width: int) -> bytes:
        """The text of some records, with empty cells added to the short ones."""
        is_last = np.append(self._stops[rows[:-1]] != self._starts[rows[1:]], True) | (self._widths[rows] < width)
        text, empty, parts = memoryview(self._content), f'{self._between}""'.encode(), list[Any]()
        for first, last in zip(rows[np.roll(is_last, 1)], rows[is_last], strict=True):
            parts += [text[self._starts[first] : self._stops[last] - 1], empty * int(width - self._widths[last]), b"\n"]
        return b"".join(parts)

    def _raw(self, record: int) -> str:
        return self._content[self._starts[record] : self._stops[record]].decode()

    def _unreadable(self, line: int) -> DataError:
        return DataError(f"A quoted cell on line {line} of {self._name} swallows what follows. Is a quote left open?")

    def _has_row_names(self, names: list[str], rows: np.ndarray, quotes: list[list[bool]], given: bool | None) -> bool:
        """Whether each row starts with a cell that the header has no place for, as R's `write.table` has it."""
        if given is not None or (self._widths[rows] != len(names) + 1).any():
            return bool(given)
        sample = [self.cells(i) for i in rows[:_SAMPLE]]
        first = [cells[0] for cells in sample]
        counts_up = first == [str(i + 1) for i in range(len(first))]
        is_quoted = quotes[0][0] and quotes[1][0] and len(set(first)) == len(first)
        if any(cells[-1] for cells in sample):
            return is_quoted or (counts_up and self.delimiter in "\t ")
        if _IDENTIFIER.search(names[0]) or not (is_quoted or counts_up):
            return False
        if is_quoted and all(map(str.isdigit, first)) and sum(quotes[1]) < len(names):
            return True
        message = f"Each row ends in an empty cell more than the header has. If {listing(first, 2)} are not values of"
        warn(ReadingWarning, f"{message} {names[0]!r} but the names of rows, give row_names=True.")
        return False

    def _check_widths(self, names: list[str], header: int, rows: np.ndarray) -> None:
        widths = self._widths[rows]
        for i in rows[self._patterns.total(_is_filled, len(names))[self._kinds[rows]] > 0]:
            raise DataError(
                f"Line {self.lines[i]} has {self._widths[i]} cells, but the header on line {self.lines[header]} "
                f"has {len(names)}. Is there a stray delimiter, a decimal comma without quotes, or in a file parted by "
                "spaces a date and time without quotes?"
                + " If each row starts with its name, give row_names=True."
                * bool((widths == len(names) + 1).all())
            )
        named = max((j for j, name in enumerate(names) if name), default=0) + 1
        if short := self.lines[rows[widths < named]].tolist():
            if len(short) in (1, len(rows)) or self.delimiter == " ":  # between spaces, any cell may be the lost one
                raise DataError(
                    f"Line {short[0]} has fewer cells than the header's {named}. Is the file cut off, or a cell lost?"
                )
            message = f"Lines {listing(short)} have fewer cells than the header. Their last cells count as empty."
            warn(ReadingWarning, message)
        for i in rows[self._spans[rows] > 0][:10_000]:
            if {part.count(self._between) for part in self._raw(i).splitlines()} == {len(names) - 1}:
                message = f"A quoted cell on line {self.lines[i]} runs over lines that look like rows of their own."
                return warn(ReadingWarning, f"{message} Is a quote left open?")


class _Records(NamedTuple):
    """Records of any width. A last one is added, which closes any quote left open and so takes in that record."""

    distinct: np.ndarray
    """The distinct cells. The first is an empty one that stands past a record's end."""
    codes: np.ndarray
    """By record and column, the place among those."""

    @classmethod
    def of(cls, content: bytes, between: str) -> "_Records":
        top, n_lines = content[:200_000].split(b"\n", _SAMPLE)[:_SAMPLE], content.count(b"\n")
        width = int(np.median([line.count(between.encode()) for line in top if line] or 0)) + 2
        while True:
            check_count("cells", n_lines * (width - 1), 2 * MAX_CELLS, TOO_MANY)
            end, seen, parts = f"{between}{_PAST_THE_END}" * width + "\n", _numbering(_PAST_THE_END), []
            padded = (content + b'.."\n').replace(b"\n", end.encode())
            for part in _split(padded, between, width, object, chunksize=1 + 2**20 // width, low_memory=False):
                codes, cells = pd.factorize(part.to_numpy().ravel("F"), size_hint=1000)
                parts.append(np.array([seen[cell] for cell in cells], dtype=np.int32)[codes].reshape(width, -1).T)
            if not any(part[:, -1].any() for part in parts):
                distinct = ["", *(cell.replace(end, "\n") for cell in list(seen)[1:])]
                return cls(np.array(distinct, dtype=object), np.concatenate(parts))
            width *= 2

    def total(self, measure: Callable[[str], int], start: int = 0) -> np.ndarray:
        """For each record, the sum of something over its cells from `start` on."""
        values = np.fromiter(map(measure, self.distinct), np.int32)
        return values[self.codes[:, start:]].sum(axis=1, dtype=np.int32)


def _split(content: bytes, between: str, width: int, dtype: Any, **options: Any) -> Any:
    """The first cells of each record. None may have fewer, since pandas can overrun its buffer in making them up."""
    options |= {"header": None, "usecols": range(width), "keep_default_na": False, "skipinitialspace": True, **_EXACT}
    return pd.read_csv(io.BytesIO(content), sep=between, dtype=dtype, skip_blank_lines=False, **options)


def _numbering(*first: Any) -> dict[Any, int]:
    """A dict that gives each new key the next number."""
    return defaultdict(count(len(first)).__next__, {key: i for i, key in enumerate(first)})


def _cells(text: str, between: str) -> list[list[str]]:
    """The trimmed cells of a few records."""
    distinct, codes = _Records.of(text.encode(), between)
    return [[cell.strip() for cell in distinct[row[row > 0]]] for row in codes[:-1]]


def _survey(content: bytes, between: str) -> tuple[_Records, np.ndarray]:
    """The patterns of each kind of record, and the kind of each. A 0 that starts a cell is kept."""
    for before in {between, "\n", '"', " "}:
        if before.encode() in content:
            content = content.replace(f"{before}0".encode(), f"{before}{_ZERO}".encode())
    content, seen = content.translate(_AS_PATTERN), _numbering()
    kinds = np.fromiter(map(seen.__getitem__, io.BytesIO(content)), np.int32)
    if 2 * len(seen) < len(kinds) and len((patterns := _Records.of(b"".join(seen), between)).codes) > len(seen):
        return patterns, kinds
    seen.clear()  # few lines are alike, or some record runs over several
    patterns = _Records.of(content, between)
    return patterns, np.arange(len(patterns.codes) - 1, dtype=np.int32)


def _is_filled(pattern: str) -> bool:
    return bool(pattern.strip())


def _plain(patterns: list[str], name: str, reading: Reading) -> tuple[str, list[str]] | None:
    """For a column of unadorned numbers: the decimal mark that it shows, if it has one, and its missing codes."""
    absent, numbers = [], []
    for pattern in patterns:
        if re.fullmatch(r"-?(1{1,15}|0)([.,][01]+)?(e[+-]?11?)? *|[Ii]nf", pattern):
            numbers.append(pattern.strip())
        elif not pattern or (reading.keep_default_na and pattern.casefold() in PERHAPS_MISSING and pattern[0] != "#"):
            absent.append(pattern)
        else:
            return None
    used, shown = set("".join(numbers)) & set(".,"), set(map(marks, numbers)) - {".,"}
    is_told = name in reading.types or any("," in code for code in reading.codes_for(name))  # such as 999,9
    if is_told or not numbers or used != shown or len(shown) > 1 or shown - {reading.decimal or min(shown, default="")}:
        return None
    return "".join(shown), absent


def _holds_identifiers(patterns: list[str]) -> bool:
    """Whether all cells are like P-001 or 0001, and so need not be looked at one by one."""
    if start := re.match("[A-Za-z]+", patterns[0]):
        return all(re.fullmatch(f"{start[0]}[1A-Z_-]*1", pattern) for pattern in patterns)
    return all(re.fullmatch("[01]+", pattern) for pattern in patterns) and any(p.startswith("01") for p in patterns)


def _delimiter(top: bytes) -> str:
    """The one that parts most lines evenly and, of those that tie, lays bare the most numbers. Else runs of spaces."""
    lines = [line for line in top.decode(errors="ignore").split("\n", _SAMPLE)[:_SAMPLE] if line.strip()]

    def merit(delimiter: str) -> tuple[int, int]:
        split = _cells("\n".join([*lines, ""]), delimiter) if any(delimiter in line for line in lines) else []
        records = [record for record in split if len(record) > 1]
        ragged = len(records) * (delimiter not in ", ")  # others do not turn up in every line by accident
        n_bare = sum(is_data(cell) for record in records[:20] for cell in record[:50])
        return max([ragged, *Counter(map(len, records)).values()]), n_bare

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    is_incidental = 2 * merits[best][0] < len(lines) or all(best not in line for line in lines[:1])
    if not is_incidental or not all(" " in line.strip() for line in lines[:-1]):
        return best
    n_even, n_bare = merit(" ")
    return " " if 2 * n_even >= len(lines) and n_bare > merits[best][1] else best


def tidy(text: str) -> str:
    """Text with composed accents, plain spaces and no invisible characters."""
    for invisible in "\ufeff\u200b\u200e\u200f\u2060\u00ad":
        text = text.replace(invisible, "")
    return unicodedata.normalize("NFC", text).replace("\xa0", " ")


def _as_utf8(content: bytes, name: str, encoding: str | None) -> bytes:
    """Tidy UTF-8 in which every line ends with a line feed."""
    content = tidy(_decode(content, name, encoding)).encode(errors="replace")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = content.rstrip(b"\x1a")
    if controls := content.translate(None, _PRINTABLE):
        line = content.count(b"\n", 0, content.index(controls[0])) + 1
        raise DataError(f"{name} is not a text table: line {line} holds binary data. If it is text, give encoding=.")
    return content if content.endswith(b"\n") else content + b"\n"


def _decode(content: bytes, name: str, encoding: str | None) -> str:
    if encoding is not None:
        try:
            return content.decode(encoding)
        except UnicodeDecodeError as error:
            number = content.count(b"\n", 0, error.start) + 1
            raise DataError(f"Line {number} of {name} is not {encoding} text. {NAME_THE_ENCODING}") from error
    # A table is noisier than the prose for which the default threshold is meant.
    matches = from_bytes(content, cp_isolation=_ENCODINGS, threshold=0.5, preemptive_behaviour=False)
    match = min(matches, key=lambda match: match.encoding != "utf_8", default=None)  # they come best first
    if match is None:
        raise DataError(f"{name} was not recognised as Unicode or Western text. {NAME_THE_ENCODING}")
    if match.encoding == "cp1252":
        lines = (f"If line {i + 1}, {s[:80]!r}," for i, s in enumerate(str(match).splitlines()) if not s.isascii())
        warn(ReadingWarning, f"{name} was read as Windows-1252. {next(lines, 'If it')} looks wrong, give encoding=.")
    return str(match)
