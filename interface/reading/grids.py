"""From the bytes of a text file or a workbook to its lines of cells."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from itertools import islice
from typing import Any, NamedTuple

from hazardry.core.errors import DataError, ReadingWarning, listing, warn
from hazardry.core.limits import MAX_CELLS, MAX_FILE_BYTES, check_count
from hazardry.reading.cells import is_data

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DELIMITERS = ("\t", ";", "|", ",")
"""In order of preference, since a comma may also be a decimal mark."""
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_TOO_MANY = "Keep only the rows and columns that you need."


class Line(NamedTuple):
    """A line that is not empty. A cell is trimmed text or, in a workbook, a number, a truth value or a date."""

    number: int
    cells: list[Any]


def text_lines(content: bytes, name: str, encoding: str | None, delimiter: str | None) -> tuple[list[Line], str]:
    """The lines of a delimited text file, and its delimiter."""
    text = _decode(content, name, encoding).lstrip("\ufeff").rstrip("\x1a")
    if control := re.search("[\x00-\x08\x0e-\x1f]", text):
        raise DataError(
            f"{name} is not a text table: line {text.count(chr(10), 0, control.start()) + 1} holds binary data."
        )
    skipped = 0
    if declared := re.match(r'"?sep=(.)"?[;,]*(\r\n|\r|\n)', text, re.IGNORECASE):  # Excel's own hint
        delimiter, text, skipped = delimiter or declared[1], text[declared.end() :], 1
    delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'):
        raise DataError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
    delimiter = delimiter or max(_DELIMITERS, key=lambda candidate: _regularity(text, candidate))
    check_count(f"cells in {name}", text.count(delimiter) + text.count("\n"), MAX_CELLS, _TOO_MANY)
    reader, lines, number = _reader(text, delimiter), [], 1
    try:
        for record in reader:
            if reader.line_num > number and any(cell.count(delimiter) >= max(len(record) - 1, 2) for cell in record):
                raise csv.Error("a quoted cell swallows the next lines")
            cells = [_tidy(cell) for cell in record]
            if any(cells):
                lines.append(Line(number + skipped, cells))
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {number + skipped} of {name} cannot be read: {error}. Is a quote left open?") from error
    return lines, delimiter


def workbook_lines(content: bytes, name: str, sheet: str | None) -> list[Line]:
    """The lines of the sheet asked for, or of the only one that holds a table."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_count(f"bytes in {name} once unpacked", unpacked, 4 * MAX_FILE_BYTES, "Save the table as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which do not matter here
            return _sheet_lines(content, name, sheet)
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise DataError(f"{name} is not a readable xlsx workbook ({error}). Save it again as .xlsx or CSV.") from error


def _sheet_lines(content: bytes, name: str, sheet: str | None) -> list[Line]:
    import openpyxl

    def rows(worksheet: Any) -> Any:
        worksheet.reset_dimensions()  # some programs state them wrongly
        return worksheet.iter_rows()

    sheets = {
        s.title: s for s in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
    }
    if sheet is None:
        visible = [title for title, s in sheets.items() if s.sheet_state == "visible"]
        tables = [
            t
            for t in visible
            if sum(sum(is_data(c.value) for c in row) > 1 for row in islice(rows(sheets[t]), 100)) > 1
        ]
        if len(tables) > 1:
            raise DataError(f"{name} has several sheets with tables: {listing(tables, 10)}. Choose one with sheet=.")
        sheet = (tables or visible or list(sheets))[0]
    if sheet not in sheets:
        raise DataError(f"{name} has no sheet {sheet!r}. Its sheets are {listing(list(sheets), 10)}.")
    lines, blanks, n_cells = [], set(), 0
    for number, row in enumerate(rows(sheets[sheet]), start=1):
        check_count(f"cells in {name}", n_cells := n_cells + len(row), MAX_CELLS, _TOO_MANY)
        blanks |= {
            (number, j)
            for j, cell in enumerate(row)
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
        }
        cells = [_workbook_cell(cell.value) for cell in row]
        if any(cell != "" for cell in cells):
            lines.append(Line(number, cells))
    if blanks:  # a formula that was never calculated looks empty, and an empty end would mean censored
        for number, row in enumerate(rows(openpyxl.load_workbook(io.BytesIO(content), read_only=True)[sheet]), start=1):
            for j, cell in enumerate(row):
                if cell.data_type == "f" and (number, j) in blanks:
                    raise DataError(
                        f"Cell {cell.coordinate} of {name} is a formula with no stored result. Open and save the file."
                    )
    return lines


def _workbook_cell(value: Any) -> Any:
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    if isinstance(value, int | float | datetime.date):
        return value
    return "" if value is None else _tidy(str(value))


def _tidy(cell: str) -> str:
    return (
        cell if cell.isascii() else unicodedata.normalize("NFC", cell).translate(_INVISIBLE).replace("\xa0", " ")
    ).strip()


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _regularity(text: str, delimiter: str) -> int:
    """How many of the first lines have the commonest number of cells above 1."""
    try:
        widths = Counter(len(record) for record in islice(_reader(text[:200_000], delimiter), 200) if len(record) > 1)
    except csv.Error:
        return -1
    ragged = sum(widths.values()) * (delimiter != ",")  # others do not turn up in every line by accident
    return max([ragged, *widths.values()])


def _decode(content: bytes, name: str, encoding: str | None) -> str:
    marked = next((found for mark, found in _MARKS.items() if content.startswith(mark)), None)
    start = content[:2000]
    if marked is None and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise DataError(f"{encoding!r} is not a text encoding. Try 'utf-8', 'cp1252' or 'cp1250'.") from error
    except UnicodeDecodeError as error:
        number = content.count(b"\n", 0, error.start) + 1
        # Western text has isolated accents. Longer runs of high bytes are another script, or partly UTF-8.
        foreign = re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]", content)
        if encoding or marked or foreign:
            raise DataError(
                f"Line {number} of {name} is not {error.encoding} text. Give the file's encoding=, such as "
                "'cp1252', 'cp1251' or 'shift_jis', or save it as UTF-8."
            ) from error
        line = content.split(b"\n")[number - 1].decode("cp1252").strip()[:80]
        warn(
            ReadingWarning,
            f"{name} is not UTF-8, so it was read as Windows-1252. "
            f"If line {number}, {line!r}, looks wrong, give encoding=.",
        )
        return content.decode("cp1252")
