"""`read_table`: tables as people and their programs save them."""

import os
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.checks import one_of
from hazardry.core.errors import DataError, listing
from hazardry.reading.columns import TYPES, RawColumn, Reading, typed_table
from hazardry.reading.formats import typed_columns, unpack
from hazardry.reading.layout import find_table
from hazardry.reading.text import TextGrid
from hazardry.reading.workbooks import SheetGrid


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    header: int | None = None,
    row_names: bool | None = None,
    na_values: Collection[Any] | Mapping[str | None, Any] = (),
    keep_default_na: bool = True,
    types: Mapping[str, str] | None = None,
    needed: Collection[str] | None = None,
    merge_case: bool = True,
    line_numbers: bool = False,
) -> pd.DataFrame:
    """Read a table from delimited text, a workbook, or a Parquet, Arrow, Stata, SPSS or SAS file.

    It copes with compression, UTF-16, semicolons, decimal commas, titles and comments, empty rows and columns, stray
    spaces, missing codes, `Inf` and `∞`, yes/no, dates and value labels. Where a file could mean two things it raises
    `DataError`, naming the line and the option that settles it. Where it changes or leaves out anything but white
    space, a title and comments above the header, it raises `ReadingWarning`.

    Parameters
    ----------
    sheet
        The sheet of a workbook, if several hold tables.
    encoding
        Such as "cp1250". Without it, text may be Unicode or, with a warning, Windows-1252.
    delimiter, decimal
        The character between cells, where " " stands for any run of spaces; and "." or ",".
    dayfirst
        Whether 01/02/2024 is 1 February. It is needed only if no date in the file shows which.
    header
        The line that holds the column names, counted from 1.
    row_names
        Whether each row of a text file starts with a name that the header has no cell for, as R writes them.
    na_values, keep_default_na
        Further codes for a missing value, for all columns or as a dict by column; and whether the usual ones, such
        as NA, count too. An empty cell is always missing.
    types
        By column: "text", "number", "date", or a format of dates such as "%m/%d/%y". "censored" parts 30+ into a time
        and `NAME_event`, and "interval" parts (5, 7] into `NAME_left` and `NAME_right`. "flag" is true where
        a cell is marked, as with Y, and false where it is empty.
    needed
        The columns that will be used. Nothing in another column then stops the reading, or raises a warning.
    merge_case
        Whether labels that differ only in letter case, such as "Alive" and "alive", are one label.
    line_numbers
        Index the rows by their lines in the file, so that later errors point there.

    Returns
    -------
    DataFrame
        Columns of numbers, truth values, dates, text or, where the file has value labels, categories.

    Examples
    --------
    >>> import pathlib, tempfile, hazardry as hz
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.csv")
    ...     _ = path.write_text("days;dose\\n30+;0,5\\n12;-99\\n")
    ...     hz.read_table(path, types={"days": "censored"}, na_values=[-99])
       days  days_event  dose
    0    30       False   0.5
    1    12        True   NaN
    """
    one_of("decimal", decimal, (None, ".", ","))
    for name, value in (("dayfirst", dayfirst), ("row_names", row_names), ("keep_default_na", keep_default_na)):
        one_of(name, value, (None, True, False))
    codes = na_values if isinstance(na_values, Mapping) else {None: na_values}
    codes = {name: [str(code).strip() for code in _several(given)] for name, given in codes.items()}
    needed = None if needed is None else _several(needed)
    reading = Reading(decimal, dayfirst, merge_case, codes, keep_default_na, _checked_types(types), needed)
    try:
        "".encode(encoding or "utf-8")
    except (LookupError, TypeError) as error:
        raise DataError(f"{encoding!r} is not a text encoding. Try 'utf-8', 'cp1252' or 'cp1250'.") from error
    path, shown = Path(path), set[str]()
    content, kind = unpack(path)
    if sheet is not None and kind not in ("xlsx", "xls"):
        raise DataError(f"{path.name} is not a workbook, so it has no sheet {sheet!r}.")
    if kind == "text":
        text = TextGrid(content, path.name, encoding, delimiter)
        del content
        names, place, is_row = find_table(text, path.name, header)
        reading.match(names, path.name)
        columns, shown = text.columns(names, place, is_row, reading, row_names)
        lines, delimiter = text.lines[is_row], text.delimiter
        del text
    elif kind in ("xlsx", "xls"):
        grid = SheetGrid(content, path.name, sheet, kind == "xls")
        names, _, is_row = find_table(grid, path.name, header)
        reading.match(names, path.name)
        columns, lines, delimiter = grid.columns(names, is_row), grid.lines[is_row], None
    else:
        columns, lines = typed_columns(content, kind, path, encoding, reading)
    named = [
        (name or f"unnamed column {j + 1}", column)
        for j, (name, column) in enumerate(columns)
        if name or not isinstance(column, RawColumn) or column.distinct != [""]
    ]
    names = [name for name, _ in named]
    if reading.needed is None and len(names) <= 2:  # every outcome takes two columns
        reading.needed = names
    for name, count in Counter(names).items():
        if count > 1 and reading.needed is not None and reading.matters(name):
            raise DataError(f"The header of {path.name} names {name!r} twice. Rename one of them.")
    table = typed_table(named, lines, reading, delimiter, shown)
    if kind in ("text", "xlsx", "xls"):
        _digits_as_dates(table, reading)
    return table.set_axis(pd.Index(lines.astype(np.int64), name="line")) if line_numbers else table


def _several(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Collection) and not isinstance(given, str) else [given]


def _checked_types(types: Any) -> dict[str, str]:
    if types is not None and not isinstance(types, Mapping):
        raise DataError(f'types must be a dict by column, such as {{"site": "text"}}, not {types!r}.')
    for name, kind in (types or {}).items():
        if not isinstance(kind, str) or (kind not in TYPES and "%" not in kind):
            raise DataError(f"The type of {name!r} must be {listing(TYPES)} or a format of dates, not {kind!r}.")
    return dict(types or {})


def _digits_as_dates(table: pd.DataFrame, reading: Reading) -> None:
    """Turn columns such as 20200131 into dates if there are several. One alone could be an identifier."""
    dates = {}
    for j, (name, column) in enumerate(table.items()):
        if column.dtype.kind in "if" and name not in reading.types and 19e6 < column.min() <= column.max() < 21e6:
            found = pd.to_datetime(column.fillna(0).astype(int).astype(str), format="%Y%m%d", errors="coerce")
            if found.isna().equals(column.isna()) and not (column % 1).any():
                dates[j] = found.dt.as_unit("us")
    for j in dates if len(dates) > 1 else ():
        table.isetitem(j, dates[j])
