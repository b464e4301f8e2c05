"""The subjects that standardised predictions average over, as they are under each scenario."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial, singledispatch
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.data import SurvivalData
from hazardry.core.errors import AssumptionWarning, DataError, listing, warn
from hazardry.core.limits import check_count
from hazardry.core.outcomes.transition import Transition
from hazardry.core.rows import Rows
from hazardry.core.subjects.subjects import Subjects
from hazardry.core.tables import as_frame, find_column

MAX_SCENARIOS = 1_000


@dataclass(frozen=True)
class Population:
    """Some subjects under some scenarios. Equal subjects are one *member*, with their summed weight.

    Attributes
    ----------
    members : callable
        From the number of a scenario to the members' rows.
    unit, counts : ndarray
        Each member's place among the independent units of sampling, and the effective number of such units in each.
    who : str
        Who they are, in words.
    clock : dict
        As `Subjects.set_by_clock`, for the columns that no scenario sets.
    lacks_clusters : bool
        Whether the fit has effects of clusters, and these subjects' clusters are not given.
    """

    scenarios: pd.DataFrame
    members: Callable[[int], Rows]
    weights: np.ndarray
    unit: np.ndarray
    counts: np.ndarray
    size: int
    who: str
    clock: Mapping[str, np.ndarray] = field(default_factory=dict)
    lacks_clusters: bool = False

    @classmethod
    def of_table(cls, data: SurvivalData[Any], given: Any, over: Any, weights: Any, missing: str) -> "Population":
        """The subjects of a table as they were on entering, in which each scenario sets some columns."""
        scenarios, used = _scenarios(given), data.used_columns
        setting = {name: find_column(used, name) for name in scenarios}
        if unknown := [name for name, found in setting.items() if found is None]:
            raise DataError(
                f"The model does not use {listing(unknown)}, so setting it changes nothing. "
                f"It uses {listing(used, 20) or 'no covariate'}."
            )
        scenarios = scenarios.rename(columns=setting)
        subjects = data.subjects_of(
            over, "over", weights=weights, missing=missing, needs_outcome=False, unread=list(scenarios)
        )
        settings = [{name: column.iloc[k] for name, column in scenarios.items()} for k in scenarios.index]
        starting = subjects.at_entry
        table = starting.table.drop(columns=list(scenarios), errors="ignore")
        for one in settings:
            data.rows(table.head(1).assign(**one))  # an unknown level is refused now

        _warn_of_late_states(data, starting, table)

        # Members are sorted, so that the order of the subjects cannot change a result.
        keys = table.assign(**{"(cluster)": 0 if starting.cluster is None else starting.cluster})
        _, first, place = np.unique(keys.groupby(list(keys), observed=True).ngroup(), True, True)
        totals = np.bincount(place, starting.weights)
        if starting.cluster is None:
            unit, counts = np.arange(len(first)), totals**2 / np.bincount(place, starting.weights**2 / starting.counts)
        else:
            unit = np.unique(starting.cluster[first], return_inverse=True)[1]
            counts = np.ones(unit.max() + 1)
        clock = {name: times for name, times in data.set_by_clock(subjects).items() if name not in scenarios}
        lacks_clusters = bool(data.lacking_clusters(table.assign(**settings[0])))
        members = partial(_members, data, table.iloc[first].reset_index(drop=True), settings)
        who = _who(subjects, over is None, [name for name in subjects.changing if name not in [*scenarios, *clock]])
        return cls(scenarios, members, totals, unit, counts, subjects.size, who, clock, lacks_clusters)


def _members(data: SurvivalData[Any], table: pd.DataFrame, settings: list[dict[Any, Any]], scenario: int) -> Rows:
    return data.members(table.assign(**settings[scenario]))


def _warn_of_late_states(data: SurvivalData[Any], starting: Subjects, table: pd.DataFrame) -> None:
    outcome = starting.outcome
    if isinstance(outcome, Transition) and set(data.schema.formula.arguments[outcome.state_argument].columns) <= set(
        table
    ):
        is_late = outcome.entry > outcome.entry.min()
        if is_late.any() and np.ptp(outcome.state):
            warn(
                AssumptionWarning,
                f"{starting.counts[is_late].sum():,.0f} subjects enter late, and are taken to have been in their state "
                "of entry from the start. To avoid that, give from_state=, or over= those followed from the start.",
            )


def _who(subjects: Subjects, is_fitted: bool, held: list[str]) -> str:
    """The subjects in words. It warns of what those words must qualify."""
    who = f"the {subjects.size:,} fitted subjects" if is_fitted else f"the {subjects.size:,} subjects given"
    if subjects.linkage == "spells":
        which = f"rows that start at time {max(subjects.entry.min(), 0.0):g}"
        subjects.warn_if_in_doubt(f"The {which} are taken as the subjects, with their baseline values held fixed.")
        return f"the {subjects.size:,} {which}, with their baseline values held fixed"
    subjects.warn_if_in_doubt("Each row is taken as a subject.")
    if not held:
        return who
    warn(
        AssumptionWarning,
        f"{listing(held)} change{'s' * (len(held) == 1)} during the follow-up, but the standardised answers hold "
        "each subject's baseline value fixed. So they are not what happened to these subjects. For that, fit the "
        "baseline values instead.",
    )
    return f"{who}, with the baseline values of {', '.join(held)} held fixed"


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


@singledispatch
def population_of(data: SurvivalData[Any], scenarios: Any, over: Any, weights: Any, missing: str) -> Population:
    """Whom `standardize` averages over. Rows that are not described by covariates register their own way."""
    return Population.of_table(data, scenarios, over, weights, missing)
