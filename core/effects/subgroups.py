"""A treatment's ratio within subgroups, with their events and the evidence that they differ."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hazardry.core.checks import positive
from hazardry.core.data import SurvivalData
from hazardry.core.effects.grouping import MOST_VALUES, grouping
from hazardry.core.errors import AssumptionWarning, DataError, listing, warn
from hazardry.core.formula.design import per_row, plain_name
from hazardry.core.formula.expressions import Expression
from hazardry.core.outcomes import Competing
from hazardry.core.outcomes.transition import Transition
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.noise import frozen_stream
from hazardry.core.results.uncertainty import Draws, Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.tables import find_column, is_categorical

_SIMULATIONS = 10_000

Change = Callable[[Rows, Rows, np.ndarray], Mapping[str, Uncertainty]]
"""From the subjects under two treatments, and their shares in each subgroup, to each cause's mean log ratios."""


def subgroup_ratios(
    data: SurvivalData[Any], of: Any, by: Any, per: Any, change: Change, name: str, only_cause: Any
) -> Estimate:
    """Over `term`: for each comparison of arms and each cause, all the subjects and then each subgroup."""
    of, columns = _checked(data, of, by)
    subjects = data.subjects.at_entry
    used = [c for one in _partners(data, of).values() if one.name in columns for c in one.columns]
    if changing := [column for column in dict.fromkeys([of, *columns, *used]) if column in data.subjects.changing]:
        raise DataError(f"{listing(changing)} changes within subjects, so they are in no one arm or subgroup.")
    members = {("", "All subjects"): np.ones(len(subjects.row), dtype=bool)}
    notes = []
    for wanted in columns:
        column, groups, note = _subgroups(data, of, wanted)
        groups = groups.iloc[subjects.row].cat.remove_unused_categories()
        members |= {(column, level): (groups == level).to_numpy() for level in groups.cat.categories}
        notes += [note] * bool(note)
    is_in = np.array(list(members.values()))
    shares = is_in * subjects.weights / (is_in @ subjects.weights)[:, None]
    subgroups = pd.DataFrame(list(members), columns=["by", "level"])

    parts, tables, arm = [], [], subjects.table[of]
    for text, new, old, is_new, is_old in _comparisons(data, arm, of, per):
        after, before = (data.rows(subjects.table.assign(**{of: value})) for value in (new, old))
        for cause, logs in change(after, before, shares).items():
            events = _events(data, cause.removesuffix(": ") or only_cause)
            counts = {
                prefix + what: ((is_in & in_arm) @ values).round().astype(np.int64)
                for prefix, in_arm in (("", is_new), ("reference_", is_old))
                if in_arm is not None
                for what, values in (("events", events), ("subjects", subjects.counts))
            }
            p = {column: p_of_equality(logs.take(own.index.to_numpy())) for column, own in subgroups.groupby("by")}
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
    ratios = parts[0].joined(parts[1:]).exp(by_median=True)
    return labelled(name, ratios, {"term": axis}, marks, is_ratio=True, note=" ".join(notes))


def _partners(data: SurvivalData[Any], of: str) -> dict[str, Expression]:
    """The factors that interact with the treatment, by their placeholders."""
    each = [{key: data.design.factor(key) for key in parts} for parts in data.design.parts]
    crossed = [factors for factors in each if any(of in one.columns for one in factors.values())]
    return {key: one for factors in crossed for key, one in factors.items() if of not in one.columns}


def _subgroups(data: SurvivalData[Any], of: str, by: str) -> tuple[str, pd.Series, str]:
    """For a column or a factor: its heading, each row's subgroup, and a note if those have no ratios of their own."""
    if any(by in term.columns for term in data.specials if term.slopes):
        return by, grouping(data, data.frame[by].astype("category")), ""
    partners = _partners(data, of)
    own = {key: one for key, one in partners.items() if one.name == by and by not in data.frame}
    own = own or {key: one for key, one in partners.items() if by in one.columns}
    (key, factor), *others = own.items()
    made, values = per_row(factor, data.frame, None), data.frame.get(by)
    if isinstance(made, pd.Series):  # the model's own split, as in I(age > 75), comes before thirds
        is_split = not others and (data.design.levels(key) or made.nunique() <= MOST_VALUES)
        if values is None or (is_split and factor.columns == [by] and made.nunique() < values.nunique()):
            by, values = factor.name, made
    if values is None:
        raise DataError(f"{by!r} has several columns. Give by={factor.columns[0]!r}.")
    is_label = by in {*data.references, *map(plain_name, data.references)}
    groups = grouping(data, values.astype("category") if is_label else values)
    n_groups = len(groups.cat.categories)
    n_free = len({(key, parts[key].number) for parts in data.design.parts for key in own if key in parts})
    if n_groups == values.nunique() <= n_free + 1:
        return by, groups, ""
    note = f"The ratios for {by} are read off one fitted trend, and are not each subgroup's own. For those, fit {of} * "
    if n_groups < values.nunique():
        return by, groups, f"{note}factor() of a column that holds the subgroups."
    warn(AssumptionWarning, note := f"{note}factor({by}).")
    return by, groups, note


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
    written = {one.name.replace(" ", ""): one.name for one in _partners(data, str(found)).values()}
    written = {text: name for text, name in written.items() if plain_name(name) not in partners}
    columns = [
        written.get(column.replace(" ", "")) or find_column(sorted(partners - {found}), plain_name(column))
        for column in map(str, wanted)
    ]
    if not wanted or None in columns:
        lacking = wanted[columns.index(None)] if wanted else "column"
        raise DataError(
            f"by= must name columns that change the effect of {of!r}, or every subgroup would show the same ratio. "
            f"Fit {of} * {lacking}, or add ({of} | {lacking})."
        )
    return str(found), list(dict.fromkeys(map(str, columns)))


def _comparisons(
    data: SurvivalData[Any], arm: pd.Series, of: str, per: Any
) -> list[tuple[str, Any, Any, np.ndarray, np.ndarray | None]]:
    """For each: its name, the two values of the treatment, and who had each. The reference is the model's."""
    if not isinstance(per, Mapping | None) or set(per or {}) - {of}:
        raise DataError(f"With of=, per= may give only the unit of {of!r}.")
    design, arms = data.design, arm.drop_duplicates().sort_values()
    key = next((key for parts in design.parts for key in parts if design.factor(key).columns == [of]), None)
    is_label = is_categorical(arm) or (key is not None and len(design.levels(key)) >= len(arms))
    if not is_label and (len(arms) > 2 or per):
        unit = positive(f"per[{of!r}]", (per or {}).get(of, 1.0))
        return [(f"{of}: per {unit:g}", arm.to_numpy() + unit, arm.to_numpy(), np.ones(len(arm), dtype=bool), None)]
    if key is not None and not isinstance((codes := design.factor_values(key, arms.to_frame(of)))[0], dict):
        arms = arms.iloc[np.argsort(codes, kind="stable")]
    first, *others = arms.tolist()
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


def differences(logs: Uncertainty) -> tuple[np.ndarray, np.ndarray]:
    """Each subgroup's log ratio less the first's, and the covariance of those."""
    n = len(logs.point()) - 1
    gaps = logs.take(np.arange(1, n + 1)).combine(operator.sub, logs.take(np.zeros(n, dtype=np.int64)), False)
    first, second = (np.ravel(places) for places in np.indices((n, n)))
    variance = gaps.sd() ** 2
    apart = gaps.take(first).combine(operator.sub, gaps.take(second), False).sd().reshape(n, n) ** 2
    return gaps.point(), (variance[:, None] + variance - apart) / 2


def p_of_equality(logs: Uncertainty) -> float:
    """Wald's test. A prior that shrinks can hide an outlier from that, so draws are also tested for one.

    Then the smaller of the two p-values is referred to its own distribution under normal errors.
    """
    if (k := len(logs.point())) == 1:
        return np.nan
    mean, covariance = differences(logs)
    inverse = np.linalg.pinv(covariance, 1e-9, hermitian=True)
    rank = round(np.trace(inverse @ covariance))
    if not isinstance(logs, Draws) or rank < 2:
        return float(special.chdtrc(rank, mean @ inverse @ mean))
    centring = np.eye(k)[1:] - 1 / k
    sds = np.sqrt(np.diag(centring.T @ covariance @ centring)).clip(1e-12)
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(values.clip(0.0))) @ vectors.T
    gaps = np.vstack([mean, frozen_stream().standard_normal((_SIMULATIONS, k - 1)) @ root])
    of_all = special.chdtrc(rank, ((gaps @ inverse) * gaps).sum(axis=1))
    of_one = 2 * k * special.ndtr(-np.abs(gaps @ centring / sds).max(axis=1))
    smaller = np.minimum(of_all, of_one)
    return float(np.clip(np.mean(smaller[1:] <= smaller[0]), smaller[0], 2 * smaller[0]))
