"""A fit's estimates in plain sentences."""

from typing import Any

import numpy as np
import pandas as pd

from hazardry.baselines.accelerated.fit import AftFit
from hazardry.core.outcomes import Competing
from hazardry.core.results.fit import Fit
from hazardry.models.bayesian_fit import BayesianFit

MOST_ROWS = 12


def sentences(fit: Fit, summary: pd.DataFrame, newdata: Any, prob: float) -> list[str]:
    """What the coefficients mean, and then each curve's survival and median."""
    kind = f"{100 * prob:g}% {'credible' if isinstance(fit, BayesianFit) else 'confidence'} interval"

    def spread(row: Any, transform: Any = float) -> str:
        with np.errstate(over="ignore"):
            value, lower, upper = (_number(transform(row[key])) for key in ("estimate", "lower", "upper"))
        return f"{value} ({kind} {lower} to {upper})"

    lines = [line for term, row in summary.iterrows() if (line := _effect(fit, str(term), row, spread))]
    if hasattr(fit, "p_value"):
        lines.append(
            f"If the groups had the same hazard, a difference this large would have the chance {fit.p_value:.2g}."
        )
    time, rows = fit._summary_times()[-1], fit.data.rows(newdata)
    if hasattr(fit, "cumulative_coefficients"):
        for row in fit.cumulative_coefficients(time).to_frame(prob).to_dict("records"):
            adds = f"{_change(fit, row['term'])} adds to the cumulative hazard"
            effect = "Where every term is 0, the cumulative hazard is" if row["term"] == "Intercept" else adds
            lines.append(f"{effect} {spread(row)} by time {time:g}.")
        if len(fit.data.terms) > 1 and not hasattr(fit, "term_tests"):
            lines.append(
                "This model assumes that no term lowers the hazard, so an interval above 0 is no evidence of an effect."
            )
    survival, medians = fit.survival(newdata, time).to_frame(prob), fit.quantile(0.5, newdata).to_frame(prob)
    for i in range(min(len(rows.x), MOST_ROWS)):
        labels = ", ".join(f"{name} = {column.iloc[i]}" for name, column in rows.labels.items())
        average = newdata is None and any(term != "Intercept" for term in fit.data.terms)
        who = " with ".join(filter(None, ["the average subject" * average, labels])) or "all subjects"
        beyond = medians["not_reached"][i]
        median = "is not reached within the follow-up" if beyond >= 0.5 else f"is {spread(medians.iloc[i])}"
        caveat = (
            f"; {beyond:.0%} of its draws lie past the follow-up and rest on the prior" if 0.005 <= beyond < 0.5 else ""
        )
        lines.append(
            f"For {who}, the chance of no event by time {time:g} is {spread(survival.iloc[i])}. "
            f"The median time {median}{caveat}."
        )
    return lines


def _effect(fit: Fit, term: str, row: Any, spread: Any) -> str | None:
    if term == "frailty_variance":
        return f"The frailty that rows with the same {fit.data.cluster_column} share has the variance {spread(row)}."
    if term == "kappa" and "kappa" not in fit.data.terms:
        return f"κ, which is 0 for Cox's relative risk and 1 for the logistic one, is {spread(row)}."
    cause, _, name = term.partition(": ") if isinstance(fit.data.outcome, Competing) else ("", "", term)
    if name not in fit.data.terms or name == "Intercept":
        return None
    change = _change(fit, name)
    hazard = f"the hazard of {cause}" if cause else "the hazard"
    if isinstance(fit, AftFit):
        return f"{change} multiplies the time to the event by {spread(row, np.exp)}."
    if fit.data.right_side != "relative":
        return None
    if getattr(fit, "relative_risk", "exp") == "exp" and not fit.data.logistic[fit.data.terms.index(name)]:
        return f"{change} multiplies {hazard} by {spread(row, np.exp)}."
    direction = "raises" if row["lower"] > 0 else "lowers" if row["upper"] < 0 else "may raise or lower"
    return f"{change} {direction} {hazard}; the effect is not a constant ratio, and its coefficient is {spread(row)}."


def _change(fit: Fit, term: str) -> str:
    """What a term's coefficient is the effect of."""
    factor, _, level = term.partition("[T.")
    if factor in fit.data.references and level.endswith("]") and "]:" not in level:
        return f"Having {factor} = {level[:-1]} rather than {fit.data.references[factor]}"
    return f"One unit more of {term}"


def _number(value: float) -> str:
    if np.isnan(value):
        return "unknown"
    if value == np.inf:
        return "infinity"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
