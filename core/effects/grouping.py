"""Groups of a fit's own rows, by one of its columns."""

from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.limits import check_count
from hazardry.core.subjects.labels import labels_for
from hazardry.core.tables import find_column, is_categorical

MOST_VALUES = 6
"""A column of numbers with more values than this is not taken as labels."""
MOST_GROUPS = 30


def grouping(data: SurvivalData[Any], by: Any) -> pd.Series:
    """The group of each of the user's rows, as a category, from a column's name or from labels for the rows."""
    frame = data.frame
    if by is None:
        return pd.Series("all", frame.index, dtype="category", name="group")
    if isinstance(by, str):
        if (found := find_column(list(frame), by)) is None:
            raise DataError(f"by={by!r} is not among the model's columns, {listing(list(frame), 20)}.")
        by = frame[found]
    labels = labels_for(frame, by, "by")
    if not is_categorical(labels) and labels.dtype.kind in "iuf" and labels.nunique() > MOST_VALUES:
        spells, weights = data.subjects.row, data.subjects.weights
        edges = np.unique(np.quantile(labels.iloc[spells], [1 / 3, 2 / 3], weights=weights, method="inverted_cdf"))
        names = [
            f"up to {edges[0]:.4g}",
            *[f"{edges[0]:.4g} to {edges[-1]:.4g}"] * (len(edges) - 1),
            f"over {edges[-1]:.4g}",
        ]
        labels = pd.cut(labels, [-np.inf, *edges, np.inf], labels=names, ordered=len(set(names)) == len(names))
    labels = labels.astype("category").cat.remove_unused_categories()
    check_count("groups", len(labels.cat.categories), MOST_GROUPS, "Merge the levels of by=.")
    return labels
