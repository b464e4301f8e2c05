"""A fit's estimates in plain sentences."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.effects.ratios import TermEffect, effects_of
from hazardry.core.errors import DataError
from hazardry.core.fits.fit import Fit
from hazardry.core.formula.design import plain_name
from hazardry.core.outcomes.recurrent import Recurrent
from hazardry.core.results.estimate import Estimate
from hazardry.core.results.rounding import figures, p_value
from hazardry.core.states.allotment import BASELINE
from hazardry.core.thresholds import NOT_REACHED
from hazardry.reporting.curves import Shown
from hazardry.reporting.words import Words, ending


def effects(fit: Any, summary: pd.DataFrame, ratios: Estimate | None, shown: Shown, prob: float) -> list[str]:
    """What the coefficients mean."""
    spread = partial(_spread, fit, prob)
    lines: list[str] = []
    by_term = {} if ratios is None else {row["term"]: row for row in ratios.to_frame(prob).to_dict("records")}
    if fit._acts_on_time:
        by_term = _time_ratios(fit, prob)
    terms = summary.index.tolist() if hasattr(fit, "hazard_ratios") else []
    places = fit._stacking.places if terms and hasattr(fit, "transition_hazards") else None
    for effect in effects_of(fit.data, terms, None, places):
        row = summary.loc[terms[next(iter(effect.weights))]] if len(effect.weights) == 1 else None
        lines += filter(None, [_effect(fit, effect, row, by_term.get(effect.term), spread, shown.words)])
    lines += filter(None, (_parameter(fit, str(term), row, spread) for term, row in summary.iterrows()))
    if places is not None:
        lines += _shared_baselines(fit, summary, spread, shown.words)
    if fit.data.modifiers and fit.data.modifiers.cure:
        lines.append(
            f"The average subject's chance of being cured is {spread(fit.cure_fraction().to_frame(prob).iloc[0])}."
        )
    if hasattr(fit, "p_value"):
        chance = p_value(fit.p_value)
        lines.append(f"If the groups had the same hazard, a difference this large would have the chance {chance}.")
    if hasattr(fit, "cumulative_coefficients"):
        time, since = shown.times[-1], f" from time {shown.given or 0:g}" * bool(shown.given)
        for row in fit.cumulative_coefficients(time, given=shown.given).to_frame(prob).to_dict("records"):
            adds = f"{_change(fit, row['term'], shown.words)} adds to the cumulative hazard"
            adds = (
                f"Where the terms that it interacts with are 0, {adds[0].lower()}{adds[1:]}"
                if _is_crossed(fit, row["term"])
                else adds
            )
            lead = "Where every term is 0, the cumulative hazard is" if row["term"] == "Intercept" else adds
            lines.append(f"{lead} {spread(row)}{since} by {shown.words.time(time)}.")
        if len(fit.data.terms) > 1 and not hasattr(fit, "term_tests") and not getattr(fit, "signed", False):
            lines.append(
                "This model assumes that no term lowers the hazard, so an interval above 0 is no evidence of an effect."
            )
    return lines


def curves(shown: Shown, prob: float) -> list[str]:
    """Each curve's survival and median, or its mean count."""
    if not getattr(shown.fit.data.outcome, "causes", True):  # no state is absorbing
        return []
    spread, time, lines = partial(_spread, shown.fit, prob), shown.times[-1], []
    counted = {"cumulative_hazard": "events", "mean_count": "recurrences"}.get(shown.call)
    value = shown.ask(shown.call if counted else "survival", time).to_frame(prob)
    medians = shown.ask("quantile", 0.5).to_frame(prob) if np.isinf(shown.until) and not counted else None
    end = ending(shown.fit.data.outcome, shown.words)
    for i, name in enumerate(shown.names):
        is_set = shown.standardized is not None and shown.standardized.scenarios.size
        setting = f"had {name}" if " = " in name else f"were in the group {name}"
        who = (f"If all subjects {setting}" if is_set else f"For {name}") + shown.condition
        event = f"event of {shown.fit.cause}" if hasattr(shown.fit, "cause") else "event"
        median = "" if medians is None else _median(medians.iloc[i], spread, shown.words.unit, end)
        chance = f"chance of not reaching {end}" if end else f"chance of no {event}"
        what = f"mean number of {counted}" if counted else chance
        what += ", were there no other causes of death," * shown.fit.data.is_net
        lines.append(f"{who}, the {what} by {shown.words.time(time)} is {spread(value.iloc[i])}.{median}")
    return lines


def _shared_baselines(fit: Any, summary: pd.DataFrame, spread: Any, words: Words) -> list[str]:
    names, lines = fit._stacking.names, []
    for name, leader in zip(names, fit._stacking.allotment.leader, strict=True):
        if name != names[leader]:
            ratio = np.exp(summary.loc[f"{name}: {BASELINE}", ["estimate", "lower", "upper"]].astype(float))
            lines.append(
                f"Where every covariate is 0, the hazard of {words(name)} is {spread(ratio, True)} times that of "
                f"{words(names[leader])}, whose baseline it shares."
            )
    return lines


def _median(row: pd.Series, spread: Any, unit: str | None, end: str) -> str:
    median = f"The median time to {end}" if end else "The median time"
    if (beyond := row["not_reached"]) >= NOT_REACHED:
        return f" {median} is not reached within the follow-up."
    caveat = f"; {beyond:.0%} of its draws lie past the follow-up and rest on the prior" * bool(beyond > 0.005)
    return f" {median} is {spread(row, unit=unit)}{caveat}."


def _spread(fit: Fit, prob: float, row: Any, is_ratio: bool = False, unit: str | None = None) -> str:
    kind = f"{100 * prob:g}% {'credible' if fit._is_bayesian else 'confidence'} interval"
    value, lower, upper = figures(row["estimate"], row["lower"], row["upper"], is_ratio)
    value += f" {unit}" if unit else ""
    return f"{value} ({kind} {lower} to {upper})"


def _parameter(fit: Fit, term: str, row: Any, spread: Any) -> str | None:
    if term == "frailty_variance":
        return f"The frailty that rows with the same {fit.data.cluster_column} share has the variance {spread(row)}."
    if term.startswith("cure: ") and term != "cure: Intercept":
        return f"The term {term.removeprefix('cure: ')} adds {spread(row)} to the log odds of being cured."
    if term in ("kappa", "kappa_") and term not in fit.data.terms:
        return f"κ, which is 0 for Cox's relative risk and 1 for the logistic one, is {spread(row)}."
    return None


def _time_ratios(fit: Any, prob: float) -> dict[str, Any]:
    try:
        return {row["term"]: row for row in fit.time_ratios().to_frame(prob).to_dict("records")}
    except DataError:  # no term has one
        return {}


def _effect(fit: Any, effect: TermEffect, row: Any, ratio: Any, spread: Any, words: Words) -> str | None:
    """`row` is the summary of the coefficient, if the effect is that of one alone."""
    name, change, where = effect.column, _change(fit, effect.column, words), words(effect.condition)
    if " = " in effect.condition and " = " not in where:  # the user's name for a group
        where = where.replace(" at ", " among ", 1)
    what = f"the hazard of {words(effect.cause)}" if effect.cause else fit._hazard_name
    if isinstance(fit.data.outcome, Recurrent) and effect.cause == "terminal":
        what = "the hazard of the terminal event"
    what = f"the subdistribution hazard of {fit.cause}" if hasattr(fit, "cause") else what
    what = (
        what.replace("the hazard", "the time to the event").replace("the excess hazard", "the time to an excess death")
        if fit._acts_on_time
        else what
    )
    if ratio is not None:
        if " × " in (label := words(ratio["label"].removesuffix(effect.condition))):
            if not _has_its_parts(fit.data.terms, name):
                return f"The term {label} multiplies {what} by {spread(ratio, True)}{where}."
            return f"The interaction {label} multiplies the ratio of either part by {spread(ratio, True)}{where}."
        average = ", on average over time" * label.endswith("(average over time)")
        return f"{change} multiplies {what} by {spread(ratio, True)}{average}{where}."
    is_bounded = getattr(fit, "relative_risk", "exp") != "exp" or fit.data.logistic[fit.data.terms.index(name)]
    if row is None or not is_bounded or len(fit.data.design.parts[fit.data.terms.index(name)]) > 1:
        return None  # a part of a spline or of an interaction means nothing by itself
    direction = "raises" if row["lower"] > 0 else "lowers" if row["upper"] < 0 else "may raise or lower"
    return (
        f"{change} {direction} {what}{where}; the effect is not a constant ratio, and its coefficient is {spread(row)}."
    )


def _is_crossed(fit: Fit, term: str) -> bool:
    """Whether a column is a part of an interaction."""
    own = set(fit.data.design.parts[fit.data.terms.index(term)]) if term in fit.data.terms else set()
    return bool(own) and any(own < set(parts) for parts in fit.data.design.parts)


def _has_its_parts(terms: list[str], interaction: str) -> bool:
    """Whether an interaction is a ratio of ratios. Without one of its parts, it is an effect within a group."""
    return all(factor in terms for factor in interaction.split(":"))


def _change(fit: Fit, term: str, words: Words) -> str:
    """What a term's coefficient is the effect of."""
    factor, _, level = term.partition("[T.")
    if factor in fit.data.references and level.endswith("]") and "]:" not in level:
        return _having(plain_name(factor), level[:-1], fit.data.references[factor], words)
    if np.isin(fit.data.x[:, fit.data.terms.index(term)], (0.0, 1.0)).all() and "[" not in term:
        return _having(term, 1, 0, words)
    return f"One unit more of {words(term)}"


def _having(name: str, level: Any, reference: Any, words: Words) -> str:
    new, old = words(f"{name} = {level}"), words.labels.get(f"{name} = {reference}", words(reference))
    return f"{'Having' if ' = ' in new else 'Being in the group'} {new} rather than {old}"
