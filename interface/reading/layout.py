"""Where the table lies in a grid of cells: its header and its rows, among titles, comments and totals."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import numpy as np

from hazardry.core.checks import whole
from hazardry.core.errors import DataError, ReadingWarning, listing, warn
from hazardry.core.formula.words import PERHAPS_MISSING
from hazardry.reading.cells import INFINITE, is_data, key_of

_HEADER_SEARCH = 50
_MOST_FOOTERS = 10
_SUMMARIES = {"total", "totals", "grand total", "sum", "subtotal", "mean", "median", "average", "summe", "gesamt"}


class Grid(ABC):
    """The records of a file that are not empty. A cell is trimmed text or, in a workbook, a number or a date."""

    lines: np.ndarray
    """The line on which each record starts."""
    sizes: np.ndarray
    """How many of each record's cells are filled."""

    @abstractmethod
    def cells(self, record: int) -> list[Any]:
        """The cells of one record."""

    def mentioning(self, cells: list[Any]) -> Iterator[int]:
        """Records, among which are all that hold these cells in a row."""
        return iter(range(len(self.lines)))


def find_table(grid: Grid, name: str, header: int | None) -> tuple[list[str], int, np.ndarray]:
    """The names of the columns, the record of the header, and which records are rows of data."""
    if not len(grid.lines):
        raise DataError(f"{name} is empty.")
    if header is None:
        place = _header_place(grid, name)
    elif whole("header", header) in grid.lines:
        place = int(np.searchsorted(grid.lines, header))
    else:
        raise DataError(f"Line {header} of {name} is empty, so it cannot be the header.")
    names = grid.cells(place)
    left_out = [i for i in grid.mentioning(names) if i > place and grid.cells(i) == names]
    for upper in (place, place - 1) if header is None else ():
        if 0 <= upper < len(grid.lines) - 2 and (joined := _two_tiers(grid, upper)):
            names, place = joined, upper + 1
            break
    is_row = np.arange(len(grid.lines)) > place
    is_row[left_out] = False
    if grid.sizes[place] > 1:
        left_out += _notes(grid, is_row)
        is_row[left_out] = False
    if left_out:
        lines = listing([f"{grid.lines[i]}: {_filled(grid.cells(i))[0]}" for i in sorted(set(left_out))])
        warn(ReadingWarning, f"Left out lines that are notes, totals or repeats of the header: {lines}.")
    top = np.flatnonzero(is_row)[:_HEADER_SEARCH]
    if further := top[: _further_headers([grid.cells(i) for i in top])].tolist():
        lines = listing([f"{grid.lines[i]}: {_filled(grid.cells(i))[0]}" for i in further])
        warn(ReadingWarning, f"Left out lines that continue the header: {lines}. To use their names, give header=.")
        is_row[further] = False
    if not is_row.any():
        raise DataError(f"{name} has a header on line {grid.lines[place]}, but no rows below it.")
    return [" ".join(str(name).split()) for name in names], place, is_row


def _filled(cells: list[Any]) -> list[Any]:
    return [cell for cell in cells if cell != ""]


def _is_comment(cells: list[Any]) -> bool:
    return str(cells[0]).startswith("#") and key_of(cells[0]) not in PERHAPS_MISSING


def _header_place(grid: Grid, name: str) -> int:
    """The fullest of the first lines that hold only words, below any comments. Titles above it are shorter."""
    n_comments = next((i for i in range(len(grid.lines)) if not _is_comment(grid.cells(i))), 0)
    for start in dict.fromkeys([n_comments, max(n_comments - 1, 0)]):  # the last comment may be the header
        top = [grid.cells(i) for i in range(start, min(start + _HEADER_SEARCH, len(grid.lines)))]
        sizes = [len(_filled(cells)) for cells in top]
        has_data = [any(map(is_data, cells)) for cells in top]
        first_data = next((i for i, size in enumerate(sizes) if size == max(sizes) and has_data[i]), len(top))
        wordy = [i for i in range(first_data) if not has_data[i] and 2 * sizes[i] > max(sizes) - (top[i][0] == "")]
        if wordy:
            place = max(wordy, key=sizes.__getitem__)
            if not _resembles_a_row(top[place], top[place + 1 :]):
                return start + place
            if place - 1 in wordy and sizes[place - 1] == sizes[place] - 1:  # no name, as over R's row names
                return start + place - 1
            if start < n_comments or not n_comments or grid.sizes[start - 1] < sizes[place]:
                return start + place
    raise DataError(
        f"No line of {name} looks like a header: line {grid.lines[start + min(first_data, len(top) - 1)]} already "
        "holds numbers. Add a row of column names, or give its line as header=."
    )


def _resembles_a_row(cells: list[Any], below: list[list[Any]]) -> bool:
    """Whether a line of words holds a missing code, something like 5+, or a label that its column holds again."""
    return any(
        key_of(cell) in PERHAPS_MISSING
        or cell.casefold() in INFINITE
        or re.fullmatch(r"[\W\d]*\d[\W\d]*", cell)
        or any(row[j : j + 1] == [cell] and any(map(is_data, row)) for row in below)
        for j, cell in enumerate(cells)
        if cell != ""
    )


def _two_tiers(grid: Grid, record: int) -> list[str]:
    """The names in a header of two lines, if there is one here: some span both lines, and others head a group."""
    upper, lower, *below = (grid.cells(i) for i in range(record, min(record + _HEADER_SEARCH, len(grid.lines))))
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    shape = "".join(" lub"[2 * (above != "") + (name != "")] for above, name in pairs)  # lower, upper or both
    if "u" not in shape or "bl" not in shape or any(map(is_data, upper + lower)) or _resembles_a_row(lower, below):
        return []
    groups = [next((above for above in upper[j::-1] if above), "") for j in range(len(pairs))]
    return [
        f"{group} {name}" if name and lower.count(name) > 1 else name or above
        for group, (above, name) in zip(groups, pairs, strict=True)
    ]


def _further_headers(top: list[list[Any]]) -> int:
    """How many of the first rows are labels or units: they have only dashes, or words above numbers and no data."""
    count = next((i for i, cells in enumerate(top[:5]) if any(map(is_data, cells))), 0)
    below = top[count:]
    columns = [
        [cell for cell in column if key_of(cell) not in PERHAPS_MISSING] for column in zip_longest(*below, fillvalue="")
    ]
    for i, cells in enumerate(top[:count]):
        words = ["" if key_of(cell) in PERHAPS_MISSING else cell for cell in cells]
        above_numbers = (
            word and column and all(map(is_data, column)) for word, column in zip(words, columns, strict=False)
        )
        is_rule = not "".join(map(str, cells)).strip("-–—=")
        if len(columns) < 2 or not (is_rule or (any(above_numbers) and not _resembles_a_row(words, below))):
            return i
    return count


def _notes(grid: Grid, is_row: np.ndarray) -> list[int]:
    """Comments among the rows, and the notes and summaries after them.

    A summary starts with a word that no row holds. Unless that is a word such as Total, it takes two of three signs:
    the word stands under numbers, an empty line sets it off, and it has fewer cells than any row.
    """
    notes = [i for i in np.flatnonzero(is_row & (grid.sizes == 1))[:1000] if re.match("#[ #]", str(grid.cells(i)[0]))]
    rows = np.flatnonzero(is_row)
    gaps = rows[1:][np.diff(grid.lines[rows]) > 1]
    body = rows[rows < gaps[0]] if len(gaps) == 1 and rows[-1] - gaps[0] < _MOST_FOOTERS else rows[:-1]
    for i in rows[:0:-1]:
        first, *rest = _filled(cells := grid.cells(i))
        is_note = not rest and not is_data(first) and (" " in first or _is_comment([first]) or len(cells) == 1)
        is_summary = isinstance(first, str) and first.casefold().rstrip(":") in _SUMMARIES
        if isinstance(first, str) and re.fullmatch(r"\D+", first) and not _resembles_a_row([first], []):
            above = (grid.cells(k)[cells.index(first) :][:1] for k in body[:_HEADER_SEARCH])
            is_under_data = all(cell and is_data(cell[0]) for cell in above)
            is_set_off = len(gaps) == 1 and body[-1] < gaps[0] <= i
            is_summary |= len(body) > 2 and sum([is_under_data, is_set_off, grid.sizes[i] < grid.sizes[body].min()]) > 1
        if not (is_note or is_summary):
            break
        if any(j < i and is_row[j] and first in grid.cells(j) for j in grid.mentioning([first])):
            break
        notes.append(i)
    return notes
