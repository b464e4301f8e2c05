"""Users' tables, of any library, brought to a pandas frame with a few plain column types."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from hazardry.core.errors import DataError, listing


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas, polars or Arrow table, or a dict of arrays, as a pandas frame. The input is not copied."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # polars converts through pyarrow, which it does not require
            data = data.to_dict(as_series=False)
    if not isinstance(data, Mapping):
        hint = " To read a file, use hz.read_table(path)." if isinstance(data, str) else ""
        raise DataError(
            f"{name} must be a pandas, polars or Arrow table or a dict of columns, not {type(data).__name__}.{hint}"
        )
    for key, column in data.items():
        if np.ndim(column) > 1:
            raise DataError(f"Column {key!r} of {name} has more than one dimension. Give one column a key.")
    lengths = {key: len(column) for key, column in data.items() if np.ndim(column)}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns of {name} differ in length: {lengths}. Give each one value a row.")
    columns = {k: v.array if isinstance(v, pd.Series) else v for k, v in data.items()}
    return pd.DataFrame(columns, index=range(max(lengths.values(), default=1)))


def select_columns(frame: pd.DataFrame, names: Iterable[str], name: str = "data") -> pd.DataFrame:
    """A copy of the named columns, each as numbers, booleans, dates, durations or categories.

    A name also finds the one column that differs from it only in case, or in spaces and underscores.
    """
    available = [str(column) for column in frame.columns]
    columns = {}
    for wanted in dict.fromkeys(names):
        alike = [column for column in available if _words(column) == _words(wanted)]
        found = alike[0] if len(alike) == 1 else wanted
        if found not in available:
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


def is_categorical(column: Any) -> bool:
    """Whether a column holds categories rather than amounts."""
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def _words(name: str) -> list[str]:
    return name.casefold().replace("_", " ").split()


def _plain(column: pd.Series, name: str) -> pd.Series:
    if is_categorical(column):
        levels = column.cat.categories
        labels = levels.tolist() if types.is_numeric_dtype(levels) else [str(level) for level in levels]
        return pd.Series(pd.Categorical.from_codes(column.cat.codes.to_numpy(), labels))
    kind = types.infer_dtype(column, skipna=True)
    absent = column.isna()
    if absent.all() or (kind == "string" and not column.str.strip().str.len().any()):
        return pd.Series(np.full(len(column), np.nan))
    if kind in ("boolean", "integer") and not absent.any():
        return pd.Series(column.to_numpy(dtype=bool if kind == "boolean" else np.int64))
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "integer-na"):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    if kind in ("datetime64", "datetime", "date"):
        return pd.to_datetime(column.astype(object), utc=True).dt.tz_localize(None).dt.as_unit("us")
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
