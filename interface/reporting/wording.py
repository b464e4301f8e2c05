"""A fit's estimates in plain sentences."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hazardry.baselines.accelerated.fit import AftFit
from hazardry.core.results.estimate import Estimate
from hazardry.core.results.fit import Fit
from hazardry.core.results.ratios import BASIS, plain_name
from hazardry.core.rounding import figures, p_value
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.reporting.curves import Shown


def effects(fit: Any, summary: pd.DataFrame, ratios: Estimate | None, shown: Shown, prob: float) -> list[str]:
    """What the coefficients mean."""
    spread = partial(_spread, fit, prob)
    lines: list[str] = []
    by_term = {} if ratios is None else {row["term"]: row for row in ratios.to_frame(prob).to_dict("records")}
    for term, row in summary.iterrows():
        lines += filter(None, [_effect(fit, str(term), row, by_term.get(term), spread)])
    if hasattr(fit, "p_value"):
        chance = p_value(fit.p_value)
        lines.append(f"If the groups had the same hazard, a difference this large would have the chance {chance}.")
    if hasattr(fit, "cumulative_coefficients"):
        time, since = shown.times[-1], f" from time {shown.given or 0:g}" * bool(shown.given)
        for row in fit.cumulative_coefficients(time, given=shown.given).to_frame(prob).to_dict("records"):
            adds = f"{_change(fit, row['term'])} adds to the cumulative hazard"
            effect = "Where every term is 0, the cumulative hazard is" if row["term"] == "Intercept" else adds
            lines.append(f"{effect} {spread(row)}{since} by time {time:g}.")
        if len(fit.data.terms) > 1 and not hasattr(fit, "term_tests") and not getattr(fit, "signed", False):
            lines.append(
                "This model assumes that no term lowers the hazard, so an interval above 0 is no evidence of an effect."
            )
    return lines


def curves(shown: Shown, prob: float) -> list[str]:
    """Each curve's survival and median."""
    if not getattr(shown.fit.data.outcome, "causes", True):  # no state is absorbing
        return []
    spread, time, lines = partial(_spread, shown.fit, prob), shown.times[-1], []
    survival, medians = shown.ask("survival", time).to_frame(prob), shown.ask("quantile", 0.5).to_frame(prob)
    for i, name in enumerate(shown.names):
        is_set = shown.standardized is not None and shown.standardized.scenarios.size
        who = f"If all subjects had {name}" if is_set else f"For {name}"
        who += f", among those who survive to {shown.given or 0:g}" * bool(shown.given)
        beyond = medians["not_reached"][i]
        median = "is not reached within the follow-up" if beyond >= 0.5 else f"is {spread(medians.iloc[i])}"
        caveat = (
            f"; {beyond:.0%} of its draws lie past the follow-up and rest on the prior" if 0.005 <= beyond < 0.5 else ""
        )
        event = f"event of {shown.fit.cause}" if hasattr(shown.fit, "cause") else "event"
        lines.append(
            f"{who}, the chance of no {event} by time {time:g} is {spread(survival.iloc[i])}. "
            f"The median time {median}{caveat}."
        )
    return lines


def _spread(fit: Fit, prob: float, row: Any, is_ratio: bool = False) -> str:
    kind = f"{100 * prob:g}% {'credible' if isinstance(fit, BayesianFit) else 'confidence'} interval"
    value, lower, upper = figures(row["estimate"], row["lower"], row["upper"], is_ratio)
    return f"{value} ({kind} {lower} to {upper})"


def _effect(fit: Fit, term: str, row: Any, ratio: Any, spread: Any) -> str | None:
    if term == "frailty_variance":
        return f"The frailty that rows with the same {fit.data.cluster_column} share has the variance {spread(row)}."
    if term in ("kappa", "kappa_") and term not in fit.data.terms:
        return f"κ, which is 0 for Cox's relative risk and 1 for the logistic one, is {spread(row)}."
    name = term if term in fit.data.terms else term.partition(": ")[2]
    if name not in fit.data.terms or name == "Intercept":
        return None
    change, cause = _change(fit, name), term.removesuffix(name)[:-2]
    if isinstance(fit, AftFit):
        if any(BASIS.match(factor) for factor in name.split(":")):
            return None
        with np.errstate(over="ignore"):
            factor = {key: np.exp(row[key]) for key in ("estimate", "lower", "upper")}
        return f"{change} multiplies the time to the event by {spread(factor, True)}."
    hazard = f"the hazard of {cause}" if cause else "the hazard"
    hazard = f"the subdistribution hazard of {fit.cause}" if hasattr(fit, "cause") else hazard
    if ratio is not None:
        if " × " in ratio["label"] and not _has_its_parts(fit.data.terms, name):
            return f"The term {ratio['label']} multiplies {hazard} by {spread(ratio, True)}."
        if " × " in ratio["label"]:
            return f"The interaction {ratio['label']} multiplies the ratio of either part by {spread(ratio, True)}."
        average = ", on average over time" * ratio["label"].endswith("(average over time)")
        return f"{change} multiplies {hazard} by {spread(ratio, True)}{average}."
    if getattr(fit, "relative_risk", "exp") == "exp" and not fit.data.logistic[fit.data.terms.index(name)]:
        return None  # a part of a spline means nothing by itself
    direction = "raises" if row["lower"] > 0 else "lowers" if row["upper"] < 0 else "may raise or lower"
    return f"{change} {direction} {hazard}; the effect is not a constant ratio, and its coefficient is {spread(row)}."


def _has_its_parts(terms: list[str], interaction: str) -> bool:
    """Whether an interaction is a ratio of ratios. Without one of its parts, it is an effect within a group."""
    return all(factor in terms for factor in interaction.split(":"))


def _change(fit: Fit, term: str) -> str:
    """What a term's coefficient is the effect of."""
    factor, _, level = term.partition("[T.")
    if factor in fit.data.references and level.endswith("]") and "]:" not in level:
        return f"Having {plain_name(factor)} = {level[:-1]} rather than {fit.data.references[factor]}"
    if np.isin(fit.data.x[:, fit.data.terms.index(term)], (0.0, 1.0)).all() and "[" not in term:
        return f"Having {term} = 1 rather than 0"
    return f"One unit more of {term}"
