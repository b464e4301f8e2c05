"""`read_table`: CSV, TSV and xlsx files as people save them."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from hazardry.core.checks import one_of, whole
from hazardry.core.errors import DataError, ReadingWarning, listing, warn
from hazardry.core.limits import MAX_FILE_BYTES, check_count
from hazardry.reading.cells import is_data, typed_columns
from hazardry.reading.grids import Line, text_lines, workbook_lines

_HEADER_SEARCH = 50
_SUMMARIES = {"total", "totals", "grand total", "sum", "subtotal", "mean", "average", "summe", "gesamt"}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    header: int | None = None,
    merge_case: bool = True,
    line_numbers: bool = False,
) -> pd.DataFrame:
    """Read a table with a header row from a CSV, TSV or xlsx file.

    It copes with byte-order marks, UTF-16, semicolons, decimal commas, a title above the header, empty rows and
    columns, stray spaces, NA spellings, `Inf` and `∞`, yes/no and TRUE/FALSE, and dates. Where a file could mean
    two things it raises `DataError`, naming the line and the option that settles it. Where it changes or leaves
    out anything but white space and a title, it raises `ReadingWarning`.

    Parameters
    ----------
    sheet
        The sheet of a workbook, if several hold tables.
    encoding
        Such as "cp1250". By default UTF-8 or what a byte-order mark says, and else Windows-1252 with a warning.
    delimiter, decimal
        The character between cells, and "." or ",".
    dayfirst
        Whether 01/02/2024 is 1 February. It is needed only if no date in the file shows which.
    header
        The line that holds the column names, counted from 1.
    merge_case
        Whether labels that differ only in letter case, such as "Alive" and "alive", are one label.
    line_numbers
        Index the rows by their lines in the file, so that later errors point there.
    """
    one_of("decimal", decimal, (None, ".", ","))
    one_of("dayfirst", dayfirst, (None, True, False))
    path = Path(path)
    check_count(f"bytes in {path.name}", path.stat().st_size, MAX_FILE_BYTES, "Keep only the columns that you need.")
    content = path.read_bytes()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path.name} is an old or password-protected Excel file. Save it as .xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        lines, delimiter = workbook_lines(content, path.name, sheet), None
    elif sheet is not None:
        raise DataError(f"{path.name} is not a workbook, so it has no sheet {sheet!r}.")
    else:
        lines, delimiter = text_lines(content, path.name, encoding, delimiter)
    if not lines:
        raise DataError(f"{path.name} is empty.")
    place = _header_place(lines, path.name, header)
    rows = _body(lines[place], lines[place + 1 :], is_text=delimiter is not None)
    if not rows:
        raise DataError(f"{path.name} has a header on line {lines[place].number}, but no rows below it.")
    numbers = [row.number for row in rows]
    table = typed_columns(_columns(lines[place], rows), numbers, delimiter, decimal, dayfirst, merge_case)
    return table.set_axis(pd.Index(numbers, name="line")) if line_numbers else table


def _filled(line: Line) -> list[Any]:
    return [cell for cell in line.cells if cell != ""]


def _header_place(lines: list[Line], name: str, header: int | None) -> int:
    """The fullest of the first lines that hold only words. Titles above it are shorter."""
    if header is not None:
        numbers = [line.number for line in lines]
        if whole("header", header) not in numbers:
            raise DataError(f"Line {header} of {name} is empty, so it cannot be the header.")
        return numbers.index(header)
    top = lines[:_HEADER_SEARCH]
    sizes = [len(_filled(line)) for line in top]
    first_data = next(
        (i for i, line in enumerate(top) if sizes[i] == max(sizes) and any(map(is_data, line.cells))), len(top)
    )
    wordy = [i for i in range(first_data) if not any(map(is_data, top[i].cells)) and 2 * sizes[i] > max(sizes)]
    if not wordy:
        raise DataError(
            f"No line of {name} looks like a header: line {top[min(first_data, len(top) - 1)].number} already holds "
            "numbers. Add a row of column names, or give its line as header=."
        )
    fullest = max(sizes[i] for i in wordy)
    return next(i for i in wordy if sizes[i] == fullest)


def _body(header: Line, rows: list[Line], is_text: bool) -> list[Line]:
    """The rows of data, without repeated headers or the notes and totals at the end."""
    kept = [row for row in rows if row.cells != header.cells]
    left_out = [row for row in rows if row.cells == header.cells]
    width = len(_filled(header))
    while len(kept) > 1 and width > 1:
        first, *rest = _filled(kept[-1])
        is_note = (
            not rest and not is_data(first) and (" " in first or first.startswith("#") or len(kept[-1].cells) == 1)
        )
        is_summary = isinstance(first, str) and first.casefold().rstrip(":") in _SUMMARIES
        if not (is_note or is_summary) or any(first in row.cells for row in kept[:-1]):
            break
        left_out.append(kept.pop())
    if left_out:
        lines = listing([f"{row.number}: {_filled(row)[0]}" for row in sorted(left_out)])
        warn(ReadingWarning, f"Left out lines that are notes, totals or repeats of the header: {lines}.")
    named = max(i for i, cell in enumerate(header.cells) if cell != "") + 1
    for row in kept if is_text else ():
        if any(row.cells[len(header.cells) :]):
            raise DataError(
                f"Line {row.number} has {len(row.cells)} cells, but the header on line {header.number} has "
                f"{len(header.cells)}. Is there a stray delimiter, or a decimal comma without quotes?"
            )
    short = [row.number for row in kept if is_text and len(row.cells) < named]
    if short and (len(short) == 1 or len(short) == len(kept)):
        raise DataError(
            f"Line {short[0]} has fewer cells than the header's {named}. Is the file cut off, or a cell lost?"
        )
    if short:
        warn(
            ReadingWarning, f"Lines {listing(short)} have fewer cells than the header. Their last cells count as empty."
        )
    return kept


def _columns(header: Line, rows: list[Line]) -> dict[str, list[Any]]:
    """The cells under each name. A column without a name is kept if it holds anything."""
    columns: dict[str, list[Any]] = {}
    for j in range(max(len(line.cells) for line in (header, *rows))):
        cells = [row.cells[j] if j < len(row.cells) else "" for row in rows]
        name = " ".join(str(header.cells[j]).split()) if j < len(header.cells) else ""
        if name in columns:
            raise DataError(f"The header on line {header.number} names {name!r} twice. Rename one of them.")
        if name or any(cell != "" for cell in cells):
            columns[name or f"unnamed column {j + 1}"] = cells
    return columns
