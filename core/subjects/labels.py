"""A user's labels for the rows of a table, such as whose each row is."""

from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError


def labels_for(frame: pd.DataFrame, labels: Any, argument: str) -> pd.Series:
    """A label for each row. A Series is matched by its index, so it may be of the table before rows were left out."""
    name = getattr(labels, "name", None) or "group"
    if isinstance(labels, pd.Series) and labels.index.is_unique and not labels.index.equals(frame.index):
        labels = labels.reindex(frame.index)
    if np.shape(labels) != (len(frame),) or pd.isna(labels).any():
        raise DataError(f"{argument} must name a column, or hold a label for each of the {len(frame):,} rows.")
    return pd.Series(labels.array if isinstance(labels, pd.Series) else labels, frame.index, name=str(name))
