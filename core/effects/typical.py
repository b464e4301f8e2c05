"""The subjects with whom one covariate's effect is shown: alike in all else, and typical."""

from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.tables import is_categorical

_FEW_VALUES = 10
_GRID = 101


def contrasted_subjects(data: SurvivalData[Any], name: str, values: Any, reference: Any) -> tuple[pd.DataFrame, bool]:
    """A subject with the reference value, then one for each value; and whether those lie along a curve."""
    formula, frame, weights = data.schema.formula, data.subjects.table, data.subjects.weights
    read = [special.expressions[0] for special in formula.specials if special.reads_numbers]
    covariates = list(dict.fromkeys(c for one in (*formula.factors.values(), *read) for c in one.columns))
    if name not in covariates:
        raise DataError(
            f"{name!r} is no covariate of this fit. Its covariates are {listing(covariates, 20) or 'none'}."
        )
    if any(special.kind == "tv" and name in special.columns for special in formula.specials):
        raise DataError(f"The effect of {name!r} changes with time. Use coefficients(times).")
    column = frame[name]
    is_curve = column.dtype.kind in "iuf" and column.nunique() > _FEW_VALUES
    is_curve &= not any(factor.endswith(f"({name})") or f"({name}," in factor for factor in data.references)
    if values is None:
        values = np.linspace(column.min(), column.max(), _GRID) if is_curve else column.drop_duplicates().sort_values()
    values = list(np.atleast_1d(values))
    if not values:
        raise DataError("values is empty. Give the values at which to show the effect.")
    if reference is None:
        reference = _typical(column, weights) if is_curve else column.sort_values().iloc[0]
    in_largest = data.frame.iloc[
        np.argmax(data.group[data.row_of] == np.bincount(data.group, data.spell_weights).argmax())
    ]
    others = {own: _typical(frame[own], weights) for own in covariates}
    others |= {own: in_largest[own] for stratum in formula.strata for own in stratum.columns}
    return pd.DataFrame(others | {name: [reference, *values]}), is_curve


def _typical(column: pd.Series, weights: np.ndarray) -> Any:
    """The commonest category, or the median, which is one of the values."""
    if is_categorical(column):
        return column.cat.categories[np.bincount(column.cat.codes, weights).argmax()]
    order = np.argsort(column.to_numpy(), kind="stable")
    return column.iloc[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]
