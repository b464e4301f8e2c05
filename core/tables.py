"""Users' tables, of any library, brought to a pandas frame with a few plain column types."""

import difflib
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from hazardry.core.errors import DataError, listing
from hazardry.core.times import as_written

_EXACT = 2**53
"""From here on, floats skip whole numbers."""


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas, polars or Arrow table, or a dict of arrays, as a pandas frame. The input is not changed."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()}, copy=False)
    if hasattr(data, "to_pandas"):
        frame = data.to_pandas()
        if hasattr(data, "column_names") and (frame.select_dtypes(float).abs().max() >= _EXACT).any():
            exact = data.to_pandas(integer_object_nulls=True)  # Arrow makes floats of whole numbers beside a null
            for j, (_, column) in enumerate(exact.items()):
                if is_beyond_floats(column):
                    frame.isetitem(j, column)
        if getattr(getattr(data, "schema", None), "pandas_metadata", None) is None:  # else the order is pandas' own
            for j, column in enumerate([column for _, column in frame.items()]):
                if is_categorical(column):
                    frame.isetitem(j, _in_order(column))
        return frame
    if not isinstance(data, Mapping):
        hint = " To read a file, use hz.read_table(path)." if isinstance(data, str | os.PathLike) else ""
        raise DataError(
            f"{name} must be a pandas, polars or Arrow table or a dict of columns, not {type(data).__name__}.{hint}"
        )
    columns = {key: _from_polars(column) if hasattr(column, "to_physical") else column for key, column in data.items()}
    for key, column in columns.items():
        if np.ndim(column) > 1:
            raise DataError(f"Column {key!r} of {name} has more than one dimension. Give one column a key.")
    lengths = {key: len(column) for key, column in columns.items() if np.ndim(column)}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns of {name} differ in length: {lengths}. Give each one value a row.")
    labelled = [key for key, column in columns.items() if isinstance(column, pd.Series)]
    index = columns[labelled[0]].index if labelled else pd.RangeIndex(max(lengths.values(), default=1))
    for key in labelled:
        columns[key] = by_label(columns[key], index, f"column {key!r} of {name}", f"column {labelled[0]!r}").array
    return pd.DataFrame(columns, index=index)


def by_label(values: pd.Series, index: pd.Index, name: str, other: str = "the table") -> pd.Series:
    """A Series in the order of some rows, whose labels it must have."""
    if values.index.equals(index):
        return values
    if not (values.index.is_unique and index.is_unique and index.isin(values.index).all()):
        raise DataError(
            f"The row labels of {name} ({listing(values.index.tolist(), 3)}) do not match those of {other} "
            f"({listing(index.tolist(), 3)}). Give it the same labels or, to match by position, pass its .to_numpy()."
        )
    return values.reindex(index)


def with_column(table: pd.DataFrame, values: Any, name: str) -> tuple[pd.DataFrame, str | None]:
    """For an argument that names a column or holds one number a row: a table that has it as a column, and its name."""
    if values is None or isinstance(values, str):
        return table, values
    if np.shape(values) != (len(table),):
        raise DataError(f"{name} must name a column, or hold one number for each of {len(table)} rows.")
    values = by_label(values, table.index, name).array if isinstance(values, pd.Series) else np.asarray(values)
    return table.assign(**{f"({name})": values}), f"({name})"


def select_columns(frame: pd.DataFrame, names: Iterable[str], name: str = "data") -> pd.DataFrame:
    """A copy of the named columns, each as numbers, booleans, dates, durations or categories.

    A name also finds the one column that differs from it only in case, or in spaces and underscores.
    """
    available = [str(column) for column in frame.columns]
    columns = {}
    for wanted in dict.fromkeys(names):
        if (found := find_column(available, wanted)) is None:
            by_case = {column.strip().lower(): column for column in available}
            close = difflib.get_close_matches(wanted.lower(), by_case, n=1)
            hint = f"Did you mean {by_case[close[0]]!r}? " if close else ""
            raise DataError(
                f"There is no column {wanted!r} in {name}. {hint}Its columns are {listing(available, 20)}. "
                "In a formula, put `backticks` around a name with spaces or symbols."
            )
        if available.count(found) > 1:
            raise DataError(f"Column {wanted!r} occurs more than once in {name}. Rename all but one.")
        columns[wanted] = _plain(frame.iloc[:, available.index(found)], wanted).array
    index = frame.index if types.is_integer_dtype(frame.index) else [str(label) for label in frame.index]
    return pd.DataFrame(columns, index=pd.Index(np.asarray(index)), copy=True)


def find_column(available: list[str], wanted: str) -> str | None:
    """The name itself, or else the one that differs from it only in case, or in spaces and underscores."""
    alike = {column for column in available if _words(column) == _words(wanted)}
    return wanted if wanted in alike else alike.pop() if len(alike) == 1 else None


def is_categorical(column: Any) -> bool:
    """Whether a column holds categories rather than amounts."""
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def is_beyond_floats(column: pd.Series) -> bool:
    """Whether a column holds whole numbers so long that floats would merge them. They can only be identifiers."""
    if types.infer_dtype(column, skipna=True) not in ("integer", "integer-na", "decimal") or column.isna().all():
        return False
    return _EXACT <= max(float(column.dropna().max()), -float(column.dropna().min())) < np.inf


def _words(name: str) -> list[str]:
    return str(name).casefold().replace("_", " ").split()


def as_dates(column: pd.Series, name: str) -> pd.Series:
    """Dates or instants in microseconds. Those with a time zone are brought to UTC, so differences are time elapsed."""
    try:
        is_native = types.is_datetime64_any_dtype(column) and not isinstance(column.dtype, pd.ArrowDtype)
        return (
            pd.to_datetime(column if is_native else column.astype(object), utc=True)
            .dt.tz_localize(None)
            .dt.as_unit("us")
        )
    except (ValueError, OverflowError) as error:  # pandas 2 converts through nanoseconds, which end in 2262
        raise DataError(f"Column {name!r} holds a date out of range ({error}). Make it missing.") from error


def _in_order(column: pd.Series) -> pd.Series:
    """Categories that are numbered as they turn up, sorted unless their order is meant."""
    return column if column.cat.ordered else column.cat.reorder_categories(column.cat.categories.sort_values())


def _from_polars(column: Any) -> Any:
    """One column, without pyarrow, which polars does not require."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if column.dtype.is_float() or kind in ("Date", "Datetime", "Duration"):
        return column.to_numpy()
    if (column.dtype.is_integer() and "128" not in kind) or kind == "Boolean":
        values = column.to_numpy()  # floats, if whole numbers have a null among them
        if values.dtype.kind != "f" or not (np.abs(values) >= _EXACT).any():
            return values
    return pd.Series(column.to_list(), dtype=object).to_numpy()


def _plain(column: pd.Series, name: str) -> pd.Series:
    if hasattr(arrow := getattr(column.dtype, "pyarrow_dtype", None), "index_type"):
        column = _in_order(column.array.__arrow_array__().to_pandas())
    elif getattr(arrow, "num_fields", 0):
        raise DataError(f"Column {name!r} holds {arrow} values. Convert it to numbers, dates or text.")
    if is_categorical(column):
        levels = column.cat.categories
        labels = levels.tolist() if types.is_numeric_dtype(levels) else [str(level) for level in levels]
        labels = as_written(levels).tolist() if levels.dtype.kind == "f" else labels
        return pd.Series(pd.Categorical.from_codes(column.cat.codes.to_numpy(), labels))
    kind = types.infer_dtype(column, skipna=True)
    absent = column.isna()
    if absent.all() or (kind == "string" and not column.str.strip().str.len().any()):
        return pd.Series(np.full(len(column), np.nan))
    if is_beyond_floats(column) and (
        kind != "integer" or absent.any() or max(int(column.max()), -int(column.min())) >= 2**63
    ):
        column, kind = column.astype(object), "mixed"
    if kind == "floating":
        width = np.asarray(column[~absent].head(1000).infer_objects()).dtype
        return pd.Series(as_written(column.to_numpy(width if width.kind == "f" else float, na_value=np.nan)))
    if kind in ("boolean", "integer") and not absent.any():
        return pd.Series(column.to_numpy(dtype=bool if kind == "boolean" else np.int64))
    if kind in ("boolean", "integer", "mixed-integer-float", "decimal", "integer-na"):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    if kind in ("datetime64", "datetime", "date"):
        return as_dates(column, name)
    if kind in ("timedelta64", "timedelta"):
        return pd.to_timedelta(column.astype(object)).dt.as_unit("us")
    if kind in ("string", "mixed", "mixed-integer") and all(map(types.is_scalar, column)):
        labels = pd.Categorical(
            [None if a or not str(v).strip() else str(v) for v, a in zip(column, absent, strict=True)]
        )
        trimmed = labels.categories.str.strip()
        if twins := labels.categories[trimmed.duplicated(keep=False)].tolist():
            raise DataError(f"In column {name!r}, the labels {listing(twins)} differ only in spaces. Strip them.")
        return pd.Series(labels)
    raise DataError(f"Column {name!r} holds {kind} values. Convert it to numbers, dates or text.")
