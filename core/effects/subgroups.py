"""A treatment's ratio within subgroups, with their events and the evidence that they differ."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hazardry.core.checks import positive
from hazardry.core.data import SurvivalData
from hazardry.core.effects.grouping import grouping
from hazardry.core.errors import DataError, listing
from hazardry.core.formula.design import plain_name
from hazardry.core.outcomes import Competing
from hazardry.core.outcomes.transition import Transition
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.uncertainty import Draws, Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.tables import find_column, is_categorical

Change = Callable[[Rows, Rows, np.ndarray], Mapping[str, Uncertainty]]
"""From the subjects under two treatments, and their shares in each subgroup, to each cause's mean log ratios."""


def subgroup_ratios(
    data: SurvivalData[Any], of: Any, by: Any, per: Any, change: Change, name: str, only_cause: Any
) -> Estimate:
    """Over `term`: for each comparison of arms and each cause, all the subjects and then each subgroup."""
    of, columns = _checked(data, of, by)
    subjects = data.subjects.at_entry
    if changing := [column for column in (of, *columns) if column in data.subjects.changing]:
        raise DataError(f"{listing(changing)} changes within subjects, so they are in no one arm or subgroup.")
    members = {("", "All subjects"): np.ones(len(subjects.row), dtype=bool)}
    labels = {*map(plain_name, data.references), *(c for term in data.specials if term.slopes for c in term.columns)}
    for column in columns:
        by = data.frame[column].astype("category") if column in labels else column
        groups = grouping(data, by).iloc[subjects.row]
        members |= {(column, level): (groups == level).to_numpy() for level in groups.cat.categories}
    is_in = np.array(list(members.values()))
    shares = is_in * subjects.weights / (is_in @ subjects.weights)[:, None]
    subgroups = pd.DataFrame(list(members), columns=["by", "level"])

    parts, tables, arm = [], [], subjects.table[of]
    for text, new, old, is_new, is_old in _comparisons(arm, of, per):
        after, before = (data.rows(subjects.table.assign(**{of: value})) for value in (new, old))
        for cause, logs in change(after, before, shares).items():
            events = _events(data, cause.removesuffix(": ") or only_cause)
            counts = {
                prefix + what: ((is_in & in_arm) @ values).round().astype(np.int64)
                for prefix, in_arm in (("", is_new), ("reference_", is_old))
                if in_arm is not None
                for what, values in (("events", events), ("subjects", subjects.counts))
            }
            p = {column: _p_of_equality(logs.take(own.index.to_numpy())) for column, own in subgroups.groupby("by")}
            comparison = f"{cause.removesuffix(': ')}: " * bool(cause) + text
            tables.append(subgroups.assign(comparison=comparison, **counts, p_interaction=subgroups["by"].map(p)))
            parts.append(logs)
    if not parts:
        raise DataError(f"No term of this fit gives {of!r} one ratio.")
    table = pd.concat(tables, ignore_index=True)
    table["level"] = [f"{level:g}" if isinstance(level, float) else str(level) for level in table["level"]]
    where = np.where(table["by"] == "", "", " | " + table["by"] + " = " + table["level"])
    axis = table[["comparison", "by", "level"]].set_axis(pd.Index(table["comparison"] + where, name="term"))
    marks = {str(key): values.to_numpy() for key, values in table.drop(columns=list(axis)).items()}
    return labelled(name, parts[0].joined(parts[1:]).exp(by_median=True), {"term": axis}, marks, is_ratio=True)


def _checked(data: SurvivalData[Any], of: Any, by: Any) -> tuple[str, list[str]]:
    """The treatment's column and those of the subgroups, each of which must be able to change its effect."""
    formula, names = data.schema.formula, [str(name) for name in data.frame]
    plain = [[c for key in parts for c in data.design.factor(key).columns] for parts in data.design.parts]
    if not isinstance(of, str) or not any((found := find_column(names, of)) in columns for columns in plain):
        known = listing(list(dict.fromkeys(c for columns in plain for c in columns)), 20) or "none"
        raise DataError(f"of= must name the treatment's column, among {known}; got {of!r}.")
    others = [*formula.strata, *(one.expressions[0] for one in formula.specials if one.kind == "offset")]
    if any(found in one.columns for one in others) or data.logistic.any():
        raise DataError(f"With {of!r} in strata() or offset(), or with logistic() terms, a subgroup has no one ratio.")
    partners = {c for columns in plain if found in columns for c in columns}
    for term in formula.specials:
        if term.slopes and found in term.slopes.right_columns:
            partners |= set(term.columns)
    wanted = [by] if isinstance(by, str) else list(by or [])
    columns = [find_column(sorted(partners - {found}), str(column)) for column in wanted]
    if not wanted or None in columns:
        lacking = wanted[columns.index(None)] if wanted else "column"
        raise DataError(
            f"by= must name columns that change the effect of {of!r}, or every subgroup would show the same ratio. "
            f"Fit {of} * {lacking}, or add ({of} | {lacking})."
        )
    return str(found), list(dict.fromkeys(map(str, columns)))


def _comparisons(arm: pd.Series, of: str, per: Any) -> list[tuple[str, Any, Any, np.ndarray, np.ndarray | None]]:
    """For each: its name, the two values of the treatment, and who had each."""
    if not isinstance(per, Mapping | None) or set(per or {}) - {of}:
        raise DataError(f"With of=, per= may give only the unit of {of!r}.")
    if not is_categorical(arm) and (arm.nunique() > 2 or per):
        unit = positive(f"per[{of!r}]", (per or {}).get(of, 1.0))
        return [(f"{of}: per {unit:g}", arm.to_numpy() + unit, arm.to_numpy(), np.ones(len(arm), dtype=bool), None)]
    first, *others = arm.drop_duplicates().sort_values().tolist()
    return [
        (f"{of}: {one} vs {first}", one, first, (arm == one).to_numpy(), (arm == first).to_numpy()) for one in others
    ]


def _events(data: SurvivalData[Any], cause: Any) -> np.ndarray:
    """Each subject's number of events of a cause or transition."""
    subjects, outcome = data.subjects, data.outcome
    is_event = outcome.is_event
    if cause is not None and isinstance(outcome, Competing | Transition):
        moves = Transition.of(outcome)
        is_event = moves.makes(moves.transitions)[:, [str(name) for name in moves.names].index(str(cause))]
    counts = is_event[data.row_of] * (1.0 if data.is_sampled else data.row_weights)
    each = np.bincount(subjects.owner[subjects.spell_of_row], counts)
    if subjects.linkage == "spells":
        raise DataError("These rows look like several spells for each subject. Say whose they are with id=.")
    return each


def _p_of_equality(logs: Uncertainty) -> float:
    """Wald's test; or, for draws, the share of them that lie further from their mean than no difference does."""
    if (n := len(logs.point()) - 1) == 0:
        return np.nan
    gaps = logs.take(np.arange(1, n + 1)).combine(operator.sub, logs.take(np.zeros(n, dtype=np.int64)), False)
    first, second = (np.ravel(places) for places in np.indices((n, n)))
    variance = gaps.sd() ** 2
    apart = gaps.take(first).combine(operator.sub, gaps.take(second), False).sd().reshape(n, n) ** 2
    covariance = (variance[:, None] + variance - apart) / 2
    inverse, mean = np.linalg.pinv(covariance, 1e-9, hermitian=True), gaps.point()
    if not isinstance(gaps, Draws):
        return float(special.chdtrc(round(np.trace(inverse @ covariance)), mean @ inverse @ mean))
    deviations = gaps.values.reshape(-1, n) - mean
    return float(np.mean(((deviations @ inverse) * deviations).sum(axis=1) >= mean @ inverse @ mean))
