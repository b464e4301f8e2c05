"""The curves that a fit's plot shows unasked, and the fitted subjects who are at risk behind each."""

from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.outcomes.transition import has_exact_times
from hazardry.core.tables import is_categorical

MOST_ARMS = 8


def arms(data: SurvivalData[Any]) -> pd.DataFrame | None:
    """A subject for each combination of the categories and strata that occurs, with the mean of any other covariate.

    None if the fit's groups serve as they are, or if there would be too many. Then the average subject is shown.
    """
    subjects, design = data.subjects.at_entry, data.design
    table, labels = subjects.table[subjects.covariates], _labels(data)
    if not (design.terms or data.modifiers) or any(table[name].dtype.kind in "mM" for name in table):
        return None
    found = data.frame[labels]
    for factor in data.schema.formula.factors.values():  # such as I(age > 60): each side has its median
        if len(factor.columns) == 1 and (name := factor.columns[0]) not in found:
            side = factor.evaluate(data.frame)
            if isinstance(side, pd.Series) and side.nunique() == 2:
                found = found.assign(
                    **{name: data.frame[name].groupby(side.to_numpy()).transform("quantile", 0.5, "lower")}
                )
    if not set(found) - set(data.groups):
        return None
    found = found.drop_duplicates().sort_values(list(found)).reset_index(drop=True)
    means = {
        name: float(f"{np.average(table[name], None, subjects.weights):.4g}") for name in table if name not in found
    }
    return found.assign(**means) if len(found) <= MOST_ARMS else None


def _labels(data: SurvivalData[Any]) -> list[str]:
    """The covariates whose mean would describe nobody."""
    schema, frame = data.schema, data.frame
    grouping = [column for stratum in schema.formula.strata for column in stratum.columns]
    levels = [*grouping, *data.design.category_columns]
    return [n for n in schema.covariates if n in levels or is_categorical(frame[n]) or frame[n].nunique() <= 2]


class AtRisk:
    """The fitted subjects who share the categories of each of some curves. Curves that share all get one count."""

    def __init__(self, data: SurvivalData[Any], labels: pd.DataFrame) -> None:
        if not has_exact_times(data.outcome):
            raise DataError("With interval censoring it is not known how many are at risk. Leave out at_risk=.")
        self._data, frame = data, data.frame
        known = data.groups.iloc[data.group[data.row_of]].set_axis(frame.index)
        known = known.assign(**{name: frame[name] for name in _labels(data)})
        shown = labels[[name for name in labels if name in known]]
        self._members = {}
        for _, curve in shown.astype(object).iterrows():
            name = ", ".join(f"{column}={value}" for column, value in curve.items()) or "all"
            self._members[name] = np.all(
                [np.ones(len(frame), bool), *(known[c] == v for c, v in curve.items())], axis=0
            )

    def at(self, times: list[float]) -> pd.DataFrame:
        """The numbers by curve and time. Those who enter at 0 count at 0 too."""
        outcome, weights = self._data.outcome.take(self._data.row_of), self._data.row_weights
        is_at_risk = np.array([((outcome.entry < t) | (outcome.entry <= 0)) & (t <= outcome.exit) for t in times])
        counts = [is_at_risk.reshape(len(times), len(weights)) @ (weights * own) for own in self._members.values()]
        return pd.DataFrame(counts, list(self._members), times)
