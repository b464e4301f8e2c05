"""The sheet of a workbook, as a grid."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable
from itertools import islice, zip_longest
from typing import Any

import numpy as np

from hazardry.core.errors import DataError, listing
from hazardry.core.limits import MAX_CELLS, MAX_FILE_BYTES, check_count
from hazardry.reading.cells import is_data
from hazardry.reading.columns import RawColumn
from hazardry.reading.formats import optional
from hazardry.reading.layout import Grid
from hazardry.reading.text import TOO_MANY, tidy


class SheetGrid(Grid):
    """The sheet asked for, or the only one that holds a table."""

    def __init__(self, content: bytes, name: str, sheet: str | None, is_xls: bool) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which do not matter here
                rows = (_xls_rows if is_xls else _xlsx_rows)(content, name, sheet)
        except DataError:
            raise
        except Exception as error:  # the libraries pass on whatever their zip and XML parsers raise
            problem = (
                "an old or password-protected Office file that cannot be read"
                if is_xls
                else "not a readable xlsx workbook"
            )
            raise DataError(f"{name} is {problem} ({error}). Save it again as .xlsx or CSV.") from error
        sizes = np.array([len(cells) - cells.count("") for cells in rows], dtype=int)
        self.lines, self.sizes = np.flatnonzero(sizes) + 1, sizes[sizes > 0]
        self._records = [rows[line - 1] for line in self.lines]

    def cells(self, record: int) -> list[Any]:
        return self._records[record]

    def columns(self, names: list[str], is_row: np.ndarray) -> list[tuple[str, Any]]:
        """Each name with its cells."""
        columns = zip_longest(names, *(self._records[i] for i in np.flatnonzero(is_row)), fillvalue="")
        return [(name, RawColumn.of(np.array(cells, dtype=object))) for name, *cells in columns]


def _chosen(name: str, sheet: str | None, is_visible: dict[str, bool], values: Callable[[str], Iterable[Any]]) -> str:
    if sheet is None:
        visible = [title for title in is_visible if is_visible[title]]
        tables = [t for t in visible if sum(sum(map(is_data, row)) > 1 for row in islice(values(t), 100)) > 1]
        if len(tables) > 1:
            raise DataError(f"{name} has several sheets with tables: {listing(tables, 10)}. Choose one with sheet=.")
        return (tables or visible or list(is_visible))[0]
    if sheet not in is_visible:
        raise DataError(f"{name} has no sheet {sheet!r}. Its sheets are {listing(list(is_visible), 10)}.")
    return sheet


def _xlsx_rows(content: bytes, name: str, sheet: str | None) -> list[list[Any]]:
    import openpyxl

    def rows_of(worksheet: Any, values_only: bool = False) -> Any:
        worksheet.reset_dimensions()  # some programs state them wrongly
        return worksheet.iter_rows(values_only=values_only)

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    check_count(f"bytes in {name} once unpacked", unpacked, 4 * MAX_FILE_BYTES, "Save the table as CSV.")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    is_visible = {s.title: s.sheet_state == "visible" for s in book.worksheets}
    sheet = _chosen(name, sheet, is_visible, lambda title: rows_of(book[title], values_only=True))
    rows, blanks, n_cells = [], set(), 0
    for i, row in enumerate(rows_of(book[sheet])):
        check_count(f"cells in {name}", n_cells := n_cells + len(row), MAX_CELLS, TOO_MANY)
        blanks |= {(i, j) for j, c in enumerate(row) if c.value is None and c.data_type == "n" and hasattr(c, "row")}
        rows.append([_xlsx_value(cell, book.epoch) for cell in row])
    if blanks:  # a formula that was never calculated looks empty, and an empty end would mean censored
        for i, row in enumerate(rows_of(openpyxl.load_workbook(io.BytesIO(content), read_only=True)[sheet])):
            for cell in (cell for j, cell in enumerate(row) if cell.data_type == "f" and (i, j) in blanks):
                raise DataError(
                    f"Cell {cell.coordinate} of {name} is a formula with no stored result. Open and save the file."
                )
    return rows


def _is_duration(days: float, form: str) -> bool:
    """Whether a cell is shown as elapsed hours, or as a clock with no date and is under ten years."""
    shows_date = re.search("[dy]", re.sub(r'"[^"]*"|\[[^]]*]|\\.', "", form), re.IGNORECASE)
    return bool(re.search(r"\[(h+|m+|s+)]", form, re.IGNORECASE)) or (days < 3654 and not shows_date)


def _xlsx_value(cell: Any, epoch: datetime.datetime) -> Any:
    """A cell's value. One shown as hours and minutes is a length of time, in days."""
    from openpyxl.utils import datetime as calendar
    from openpyxl.utils import escape

    value = cell.value
    is_clock = isinstance(value, datetime.datetime) and _is_duration(
        calendar.to_excel(value, epoch), cell.number_format
    )
    if is_clock or isinstance(value, datetime.time | datetime.timedelta):
        return calendar.to_excel(value, epoch)
    if isinstance(value, int | float | datetime.date):
        return value
    return "" if value is None else tidy(escape.unescape(str(value))).strip()


def _xls_rows(content: bytes, name: str, sheet: str | None) -> list[list[Any]]:
    xlrd = optional("xlrd", f"{name} is an old or password-protected Excel file")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), formatting_info=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value > 365:  # less is a length of time
            form = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            if not _is_duration(cell.value, form or "date"):
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if isinstance(cell.value, str):
            return tidy(cell.value).strip()
        return int(cell.value) if cell.value == round(cell.value) and abs(cell.value) < 2**53 else cell.value

    def rows_of(title: str) -> Iterable[list[Any]]:
        return ([value(cell) for cell in row] for row in book.sheet_by_name(title).get_rows())

    return list(rows_of(_chosen(name, sheet, {s.name: not s.visibility for s in book.sheets()}, rows_of)))
