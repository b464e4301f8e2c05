"""What a formula and its rows must be for a method to take them."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError, MissingDataWarning, listing, refuse_rows, warn
from hazardry.core.formula.expressions import as_numbers
from hazardry.core.formula.kinds import KINDS, ROBUST
from hazardry.core.formula.parsing import Formula
from hazardry.core.limits import check_count
from hazardry.core.outcomes import Competing, Interval, Outcome, Surv
from hazardry.core.outcomes.transition import Transition

MAX_CAUSES = 30
_TAKEN_BY = {
    "Panel": "hz.MultiStateCox",
    "IntervalCompeting": "hz.CauseSpecificCox",
    "Recurrent": "hz.BetaProcessCox, GammaChainCox or SplineCox, or hz.baselines.cox or nelson_aalen",
}


def check_formula(parsed: Formula, allowed: tuple[type[Outcome], ...], strata: bool, logistic: bool) -> type[Outcome]:
    """The kind of outcome, if the caller can fit the formula."""
    kind = next((outcome for outcome in allowed if outcome.__name__ == parsed.outcome), None)
    if kind is None:
        usages = "; or ".join(outcome.usage for outcome in allowed)
        written = "Competing(Interval(...), ...)" if parsed.outcome == "IntervalCompeting" else f"{parsed.outcome}(...)"
        where = f" For that one, use {_TAKEN_BY[parsed.outcome]}." if parsed.outcome in _TAKEN_BY else ""
        raise DataError(f"This method does not take the outcome {written}. It takes {usages}.{where}")
    kind.check_call(parsed)
    if parsed.strata and not strata:
        names = listing([expression.name for expression in parsed.strata])
        raise DataError(f"This method has no strata. Make {names} a term, or fit each stratum on its own.")
    if parsed.logistic and not logistic:
        raise DataError("logistic() terms are for hz.BetaProcessCox and hz.baselines.cox. Remove logistic().")
    return kind


def check_specials(parsed: Formula, allowed: Collection[str]) -> None:
    """Refuse a term that the caller would otherwise pass over."""
    for special in parsed.specials:
        if special.kind not in allowed:
            raise DataError(f"This method does not take the term {special.name}. {KINDS[special.kind].instead}")


def complete_rows(frame: pd.DataFrame, lacking: dict[str, np.ndarray], missing: str) -> tuple[pd.DataFrame, int]:
    """The rows that lack nothing, and the number of the others."""
    incomplete = np.zeros(len(frame), dtype=bool)
    for name, rows in lacking.items():
        if missing == "raise":
            remedy = 'Fill them in, or pass missing="drop" to leave such rows out.'
            refuse_rows(rows, frame.index, f"Values of {name!r} are missing", _if_a_flag(frame, name, rows) or remedy)
        incomplete |= rows
    if incomplete.any():
        names = listing([name for name, rows in lacking.items() if rows.any()])
        where = listing(frame.index[incomplete].tolist())
        message = f"Left out {incomplete.sum():,} rows that lack {names}: rows {where}."
        flags = filter(None, (_if_a_flag(frame, name, rows) for name, rows in lacking.items()))
        warn(MissingDataWarning, " ".join([message, *flags]))
    return frame[~incomplete], int(incomplete.sum())


def _if_a_flag(frame: pd.DataFrame, name: str, lacks: np.ndarray) -> str:
    """The remedy for a column that is either marked or blank, where leaving out the blanks keeps only one kind."""
    marks = frame[name].dropna().unique().tolist() if name in frame and lacks.any() else []
    if len(marks) != 1 or not (isinstance(marks[0], str) or marks[0] == 1):
        return ""
    return (
        f"Every other row has {listing(marks)} in {name!r}. If a blank means no, or censored, fill the blanks in, or "
        f'read the file with types={{"{name}": "flag"}}.'
    )


def checked_weights(column: pd.Series, name: str, is_sampled: bool) -> np.ndarray:
    """Frequencies or sampling weights, as numbers."""
    values = as_numbers(column, name).to_numpy()
    refuse_rows(
        ~np.isfinite(values) | (values < 0) | ((values != np.round(values)) & (not is_sampled)),
        column.index,
        f"Weights in {name!r} "
        + ("must be numbers from 0 on" if is_sampled else "are frequencies, so they must be whole numbers from 0 on"),
        "Correct them."
        if is_sampled
        else f"Sampling weights need robust errors: give them as sampling_weights= to {ROBUST}.",
        values,
    )
    return values


def check_outcome_is_no_covariate(parsed: Formula, data: Any) -> None:
    """Refuse covariates that look into a row's future. `data` is its `SurvivalData`.

    The exit time may be among them only if it stands for the present: if each row would have had the same covariates
    had it ended at the first event that it outlives. That is so once rows are split wherever those change.
    """
    right, outcome = set(parsed.right_columns), data.outcome
    *earlier, last = (set(argument.columns) for argument in parsed.arguments)
    leaked = [own for own in ([*earlier, last] if isinstance(outcome, Interval) else [last]) if own and own <= right]
    if isinstance(outcome, Surv) and not leaked:
        of_exit = earlier[-1] - (earlier[0] if len(earlier) == 2 else set())
        leaked = [of_exit] if of_exit and of_exit <= right and _changes_within_rows(parsed, data, of_exit) else []
    if leaked and isinstance(outcome, Surv | Interval):
        raise DataError(
            f"The outcome is among the covariates: {listing(sorted(leaked[0]))} is on both sides of the formula, which "
            "biases every estimate. For an effect that changes with time, write tv(x) in a Bayesian Cox-type model, or "
            "split the rows at each event time."
        )


def _changes_within_rows(parsed: Formula, data: Any, of_exit: set[str]) -> bool:
    outcome = data.outcome
    splits_strata = any(of_exit & set(stratum.columns) for stratum in parsed.strata)
    group = np.zeros_like(data.group) if splits_strata else data.group
    times = np.unique(np.append(outcome.entry, outcome.exit))
    entry, exit = (group * len(times) + np.searchsorted(times, t) for t in (outcome.entry, outcome.exit))
    dying = np.flatnonzero(outcome.event)[np.argsort(exit[outcome.event])]
    following = np.searchsorted(exit[dying], entry, side="right")
    rows = np.flatnonzero(np.append(exit[dying], np.inf)[following] < exit)
    if not len(rows):
        return False
    users_row = np.unique(data.row_of, return_index=True)[1]
    actual, at_event = (data.frame.iloc[users_row[some]] for some in (rows, dying[following[rows]]))
    try:
        before, after = data.rows(actual), data.rows(actual.assign(**{name: at_event[name].array for name in of_exit}))
    except DataError:  # a combination of strata that no row has
        return True
    pairs = zip(
        (before.x, before.group, *before.extra.values()), (after.x, after.group, *after.extra.values()), strict=True
    )
    return not all(np.allclose(a, b, rtol=1e-9, atol=0) for a, b in pairs)


def check_causes(outcome: Competing | Transition) -> None:
    """Refuse data with no cause of failure, or with implausibly many."""
    if not outcome.causes:
        raise DataError("There are no events, so there is no cause to estimate. Check censored=.")
    check_count("causes", len(outcome.causes), MAX_CAUSES, "Merge rare causes, and check the order of the arguments.")
