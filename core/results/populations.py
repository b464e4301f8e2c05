"""The subjects that standardised predictions average over, as they are under each scenario."""

import math
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.limits import check_count
from hazardry.core.results.spells import is_split
from hazardry.core.tables import as_frame, find_column

MAX_SCENARIOS = 1_000


class Population(NamedTuple):
    """Some subjects under some scenarios."""

    scenarios: pd.DataFrame
    weights: np.ndarray
    who: str
    """Who they are, in words."""
    members: Callable[[int, slice], Any]
    """From the number of a scenario and some of the subjects to their `newdata`."""
    counts: np.ndarray | None = None
    """If the weights are not frequencies, the effective number of subjects behind each: (Σ w)² / Σ w²."""

    @classmethod
    def of_table(cls, data: SurvivalData[Any], given: Any, over: Any) -> "Population":
        """The rows of a table, in which each scenario sets some columns."""
        (table, weights, who), scenarios = population(data, over), _scenarios(given)
        used = data.used_columns
        setting = {name: find_column(used, name) for name in scenarios}
        if unknown := [name for name, found in setting.items() if found is None]:
            raise DataError(
                f"The model does not use {listing(unknown)}, so setting it changes nothing. "
                f"It uses {listing(used, 20) or 'no covariate'}."
            )
        scenarios = scenarios.rename(columns=setting)
        table = table.drop(columns=[n for n in table if isinstance(n, str) and find_column(list(scenarios), n)])
        settings = [{name: column.iloc[k] for name, column in scenarios.items()} for k in scenarios.index]
        members = data.rows(table.assign(**settings[0])).labels.drop(columns=list(scenarios))
        for one in settings[1:]:
            data.rows(members.head(1).assign(**one))  # an unknown level is refused now
        # Equal subjects are merged and sorted, so that their order cannot change a result.
        kind = members.groupby(list(members), observed=True).ngroup() if members.shape[1] else 0 * members.index
        _, first, place = np.unique(kind, return_index=True, return_inverse=True)
        kinds = members.iloc[first].reset_index(drop=True)
        totals = np.bincount(place, weights)
        counts = totals**2 / np.bincount(place, weights**2) if data.is_sampled else None
        return cls(scenarios, totals, who, lambda k, some: kinds.iloc[some].assign(**settings[k]), counts)


def _scenarios(given: Any) -> pd.DataFrame:
    """A table of scenarios as it is, or every combination of the values in a dict."""
    if given is None or (isinstance(given, Mapping) and not given):
        return pd.DataFrame(index=range(1))
    if isinstance(given, str):
        raise DataError(f"Give the values to set, as in standardize({{{given!r}: [0, 1]}}).")
    if isinstance(given, Mapping):
        values = [list(one) if np.ndim(one) else [one] for one in given.values()]
        check_count("scenarios", math.prod(map(len, values)), MAX_SCENARIOS, "Set fewer values.")
        given = pd.DataFrame(list(product(*values)), columns=list(given))
    table = as_frame(given, "scenarios").reset_index(drop=True)
    check_count("scenarios", len(table), MAX_SCENARIOS, "Set fewer values.")
    if len(table) == 0:
        raise DataError("There are no scenarios. Give at least one value for each column to set.")
    return table


def population(data: SurvivalData[Any], over: Any) -> tuple[pd.DataFrame, np.ndarray, str]:
    """The subjects to average over, their weights, and who they are in words."""
    if over is not None:
        table = as_frame(over, "over")
        return table, np.ones(len(table)), f"the {len(table):,} subjects given"
    is_first = np.ones(len(data.frame), dtype=bool)
    if is_split(data.outcome):
        is_first = data.entry[data.row_of] == data.entry.min()
    weights = data.row_weights[is_first]
    weights = weights / weights.mean() if data.is_sampled else weights
    which = f"rows that start at time {data.entry.min():g}" if is_split(data.outcome) else "subjects"
    return data.frame[is_first], weights, f"the {weights.sum():,.0f} fitted {which}"
