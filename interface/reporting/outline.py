"""What a report says of the data: the subjects and events of each arm, the follow-up, and each column."""

from typing import Any

import numpy as np
import pandas as pd

from hazardry import baselines
from hazardry.core.errors import DataError
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.fits.fit import Fit
from hazardry.core.outcomes import Competing, Interval, Surv
from hazardry.core.outcomes.recurrent import Recurrent
from hazardry.core.outcomes.transition import Transition
from hazardry.core.results.rounding import figure, p_value
from hazardry.core.tables import is_categorical
from hazardry.reporting import markup
from hazardry.reporting.curves import Shown
from hazardry.reporting.words import Words, ending


def lead(fit: Fit, words: Words) -> str:
    """The size of the study, in a sentence or two."""
    data, (n_rows, n_events) = fit.data, fit.data.counts
    rows = f"{n_rows:,} rows"
    if data.schema.id is not None:
        rows = f"{data.subjects.size:,} subjects" + f" in {rows}" * (data.subjects.size < n_rows)
    end = float(f"{data.outcome.last_seen[data.row_of].max():.4g}")
    events = f"{n_events:,} events"
    if "events" not in (kinds := _kinds_of_event(data.outcome, words)):
        weights = 1 if data.is_sampled else data.own_weights
        events = " and ".join(f"{np.sum(weights * made):,.0f} {kind}" for kind, made in kinds.items())
    text = f"{rows} with {events}, followed up to {words.time(end)}."
    if (median := _median_follow_up(data, np.ones(len(data.frame), dtype=bool))) is not None:
        text += f" The median follow-up is {words.time(float(f'{median:.3g}'), bare=True)}, by reverse Kaplan-Meier."
    text += f" {data.n_dropped:,} incomplete rows were left out." * bool(data.n_dropped)
    if getattr(fit, "clock", "") == "reset":
        text += " Each hazard runs on the time since its state was entered, and the curves on the study's clock."
    return text + (f" It borrows from {data.borrow!r}." if hasattr(data, "borrow") else "")


def arms(shown: Shown) -> str:
    """The subjects, events and follow-up behind each curve; and a test that owes nothing to the model."""
    data, groups = shown.fit.data, shown.groups
    if groups is None or len(shown.names) < 2 or shown.is_of_terminal_event or data.subjects.linkage == "spells":
        return ""
    codes, subjects, rows = groups.cat.codes.to_numpy(), data.subjects.at_entry, []
    if (codes != codes[subjects.row][data.subjects.owner[data.subjects.spell_of_row]]).any():
        return ""  # some subjects change their arm
    kinds = _kinds_of_event(data.outcome, shown.words)
    events = np.array([*kinds.values()])[:, data.row_of] * (1.0 if data.is_sampled else data.row_weights)
    for code, name in enumerate(shown.names):
        median = _median_follow_up(data, codes == code)
        counts = subjects.counts @ (codes[subjects.row] == code), *events @ (codes == code)
        rows.append([name, *(f"{count:,.0f}" for count in counts), "" if median is None else figure(median)])
    unit = f" ({shown.words.unit})" * bool(shown.words.unit)
    table = markup.table(
        ["", "Subjects", *(kind[0].upper() + kind[1:] for kind in kinds), f"Median follow-up{unit}"], rows
    )
    return table + markup.tag("p", _log_rank(shown.fit, codes), "note")


def columns(fit: Fit, words: Words) -> str:
    """Each column of the rows. Those that are no part of the outcome are of the subjects, as they were on entering."""
    data, subjects, texts = fit.data, fit.data.subjects.at_entry, {}
    for name, column in data.frame.drop(columns=[data.id_column], errors="ignore").items():
        weights = data.row_weights
        if name in subjects.covariates or name not in data.schema.formula.left_columns:
            column, weights = column.iloc[subjects.row], subjects.weights
        if is_categorical(column) or column.nunique() <= 2:
            counts = pd.Series(weights, column.index).groupby(column, observed=True).sum().sort_values(ascending=False)
            counts = counts.rename(lambda level, name=name: words.labels.get(f"{name} = {level}", words(level)))
            shown = [f"{level}: {count:,.0f}" for level, count in counts.head(8).items()]
            texts[words(name)] = ", ".join(shown) + (f", and {len(counts) - 8} more levels" if len(counts) > 8 else "")
        elif column.dtype.kind in "mM":
            texts[words(name)] = f"from {column.min()} to {column.max()}"
        else:
            finite = np.isfinite(column).to_numpy()
            low, middle, high = np.quantile(column[finite], [0, 0.5, 1], weights=weights[finite], method="inverted_cdf")
            open_ended = f"; {weights[~finite].sum():,.0f} infinite or empty" if not finite.all() else ""
            texts[words(name)] = f"from {low:.4g} to {high:.4g}, median {middle:.4g}{open_ended}"
    return markup.pairs(texts)


def _kinds_of_event(outcome: Any, words: Words) -> dict[str, np.ndarray]:
    """Which rows end in each kind of event that is counted apart."""
    if isinstance(outcome, Recurrent):
        return dict(zip(("recurrences", "terminal events"), outcome.makes(outcome.transitions).T, strict=True))
    if not isinstance(outcome, Transition) or outcome.by_cause:
        return {"events": outcome.is_event}
    moves = "moves" if outcome.is_exact else "observed moves"
    if not outcome.causes:
        return {moves: outcome.is_event}
    is_last = outcome.is_event & (outcome.next_state >= outcome.n_transient)
    kinds = {f"{moves} to {ending(outcome, words)}": is_last, f"other {moves}": outcome.is_event & ~is_last}
    return {kind: made for kind, made in kinds.items() if made is is_last or made.any()}


def _median_follow_up(data: Any, chosen: np.ndarray) -> float | None:
    """When half of some rows' subjects would have been censored, had none failed (Schemper and Smith 1996)."""
    subjects = data.subjects
    if not hasattr(subjects.outcome, "exit") or subjects.linkage == "spells":
        return None
    first, last = subjects.first, np.append(subjects.first[1:], len(subjects.row)) - 1
    first, last = (ends[chosen[subjects.row[subjects.first]]] for ends in (first, last))
    outcome = subjects.outcome
    is_over = outcome.next_state >= outcome.n_transient if hasattr(outcome, "states") else outcome.event
    followed = outcome.exit[last] - outcome.entry[first].clip(0.0)
    reverse = Surv(
        followed, np.full(len(last), -np.inf), ~is_over[last] | data.subjects.recurs * isinstance(outcome, Surv)
    )
    risk = RiskSets.of_unsorted(reverse, subjects.weights[last])[0]
    reached = risk.time[risk.product_limit[1:] <= 0.5 + 1e-10]
    return float(reached[0]) if len(reached) else None


def _log_rank(fit: Any, codes: np.ndarray) -> str:
    data = fit.data
    if type(data.outcome) not in (Surv, Interval, Competing) or data.is_sampled or data.is_net or fit._recurs:
        return ""
    if isinstance(data.outcome, Competing) or data.schema.cluster or data.schema.effects:
        return ""  # the test would take dependent subjects as independent, or mix the causes
    try:
        test = baselines.logrank(
            f"{data.left_side} ~ `(arm)`", data.frame.assign(**{"(arm)": codes}), **data.row_options
        )
    except DataError:
        return ""
    p = p_value(test.p_value)
    return (
        f"Log-rank test, with no adjustment: χ² = {test.statistic:.1f} on {test.df} df, p {'= ' * (p[:1] != '<')}{p}."
    )
