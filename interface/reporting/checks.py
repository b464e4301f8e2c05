"""A report's checks: of the assumptions, of the predictions, of convergence, and on other rows."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hazardry.core.errors import AssumptionWarning, DataError, listing, warn
from hazardry.core.outcomes.transition import Transition
from hazardry.core.results import rounding
from hazardry.core.results.plots import literal
from hazardry.core.states.allotment import BASELINE
from hazardry.core.thresholds import MAX_R_HAT, REPORTED_LEVEL
from hazardry.reporting import markup
from hazardry.reporting.words import Words

_METRICS = {
    "c_index": "Harrell's concordance",
    "c_index_ipcw": "Uno's concordance to {:g}",
    "auc": "AUC at {:g}",
    "brier": "Brier score at {:g}",
    "integrated_brier": "Integrated Brier score to {:g}",
    "log_score": "Log score of a subject",
    "observed_over_expected": "Observed over expected at {:g}",
    "slope": "Slope at {:g}",
}


def proportional_hazards(fit: Any, words: Words) -> str:
    """The test for each term. Warns if the global test fails, or one term's does after Bonferroni's correction."""
    if not hasattr(fit, "test_proportional_hazards") or not fit.data.terms or fit._acts_on_time:
        return ""
    heading = markup.tag("h3", "Proportional hazards")
    try:
        table = fit.test_proportional_hazards()
    except DataError as error:
        return heading + markup.tag("p", f"Not tested. {error}")
    terms, overall = table["p_value"].iloc[:-1].sort_values(), table["p_value"].iloc[-1]
    fails = overall < REPORTED_LEVEL or terms.iloc[0] < REPORTED_LEVEL / len(terms)
    if fails:
        worst = listing(terms.index[: max(1, (terms < REPORTED_LEVEL).sum())].tolist())
        remedy = "Put it in strata(), or let it change with tv()."
        if str(terms.index[0]).endswith(BASELINE):
            remedy = "Take that transition out of shared_baseline=."
        warn(
            AssumptionWarning,
            f"The hazards are not proportional (global p {_equals(overall)}), most clearly for {worst}. Such a term's "
            f"hazard ratio is only an average over the follow-up. {remedy}",
        )
    doubtful = listing([words(term) for term in terms.index[terms < REPORTED_LEVEL]])
    if fails:
        verdict = "Some effects change with time."
    elif doubtful:
        verdict = (
            f"By itself the test for {doubtful} has p < {REPORTED_LEVEL:g}, so that effect may change with time. Among "
            f"{len(terms)} terms this could be chance, and the test of all of them has p {_equals(overall)}."
        )
    else:
        verdict = "There is no clear sign that an effect changes with time."
    text = markup.tag("p", f"{verdict} This is Grambsch and Therneau's test, on the Kaplan-Meier scale of time.")
    return heading + text + _tests(table, "Term", words)


def markov(fit: Any, words: Words) -> str:
    """The test of whether it matters when a state was entered. The fit itself gives any warning."""
    outcome = fit.data.outcome
    if not hasattr(fit, "test_markov") or type(outcome) is not Transition or outcome.n_transient < 2:
        return ""
    heading = markup.tag("h3", "The time of entering a state")
    try:
        table = fit.test_markov()
    except DataError as error:
        return heading + markup.tag("p", f"Not tested. {error}")
    if getattr(fit, "clock", "") == "reset":
        assumed = (
            "A reset clock assumes that leaving a state depends on the time spent in it, but not on when it began."
        )
    else:
        assumed = "A Markov model assumes that leaving a state does not depend on when it was entered."
    if table["p_value"].iloc[-1] < REPORTED_LEVEL:
        verdict = "The data speak against that, so predictions that start in such a state may be off."
    else:
        verdict = "There is no clear sign against that."
    text = markup.tag("p", f"{assumed} {verdict} This is the score test of test_markov().")
    return heading + text + _tests(table, "Transition", words)


def _tests(table: pd.DataFrame, of: str, words: Words) -> str:
    rows = [
        [f"All {of.lower()}s" if name == "GLOBAL" else words(name), f"{value:.1f}", f"{df:.0f}", rounding.p_value(p)]
        for name, value, df, p in table[["statistic", "df", "p_value"]].itertuples()
    ]
    return markup.table([of, "χ²", "df", "p"], rows)


def predictive(fit: Any, by: str | None, words: Words, prob: float) -> str:
    """Data sets simulated from a Bayesian fit, beside the real one."""
    if not fit._is_bayesian:
        return ""
    heading, ax = markup.tag("h3", "Predictive check"), Figure(figsize=(7.5, 4.0), layout="constrained").subplots()
    try:
        fit.plot_predictive_check(ax, by=by, replications=200, prob=prob)
    except DataError as error:
        return heading + markup.tag("p", f"Not made. {error}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(literal(words.axis(fit.data.time_name)))
    for text in legend.get_texts() if (legend := ax.get_legend()) else ():
        text.set_text(
            literal(words(plain)) if (plain := text.get_text().replace("=", " = ")) != words(plain) else text.get_text()
        )
    caption = (
        f"Bands hold {100 * prob:g}% of the curves of 200 data sets that were simulated from the fit, with the real "
        "covariates. A step curve of the real data that leaves its band for long shows what the model misses."
    )
    return heading + markup.image(ax.figure, caption)


def convergence(fit: Any) -> str:
    """Whether the sampler or the optimiser finished."""
    failed, heading = any(name == "ConvergenceWarning" for name, _ in fit.warnings), markup.tag("h3", "Convergence")
    if not fit._is_bayesian:
        return heading + markup.tag(
            "p", "It did not converge; see the warnings." if failed else "Fitting reported no trouble."
        )
    if (table := fit.diagnostics()).empty:
        return heading + markup.tag("p", "The draws are independent, so there is no chain to converge.")
    verdict = "The chains may not have converged; see the warnings." if failed else "The chains agree."
    return heading + markup.tag(
        "p",
        f"{verdict} The largest R-hat is {table['r_hat'].max():.3f}, where up to {MAX_R_HAT} is good. The smallest "
        f"effective sample size is {table['ess_bulk'].min():,.0f} in the bulk and {table['ess_tail'].min():,.0f} in "
        "the tails.",
    )


def validation(fit: Any, data: Any, times: Any, prob: float, **options: Any) -> str:
    """The scores on other rows, and calibration at the last of their times."""
    scores = fit.score(data, times, prob=prob, **options)
    labels = [_METRICS[metric].format(time) for metric, time in scores[["metric", "time"]].to_numpy()]
    table = markup.estimates(scores.drop(columns=["metric", "time"]).set_axis(labels), "Metric", prob)
    note = (
        "Concordance and AUC are 0.5 for a coin and 1 at best. A lower Brier score and a higher log score are better."
    )
    if np.isnan(time := scores["time"].max()):
        return table + markup.tag("p", note, "note")
    ax, caption = (
        Figure(figsize=(4.6, 4.4), layout="constrained").subplots(),
        "in groups of equal size by predicted risk",
    )
    try:
        metrics = fit.calibration_metrics(data, time, prob=prob, **options)
        table += markup.estimates(metrics.rename(index=lambda name: _METRICS[name].format(time)), "Calibration", prob)
        note += " Observed over expected and the slope are 1 at best."
        fit.plot_calibration(data, time, ax, prob=prob, smooth=True, **options)
        caption += " and as a smooth curve"
    except DataError:  # too few risks differ
        fit.plot_calibration(data, time, ax, prob=prob, **options)
    figure = markup.image(ax.figure, f"Calibration, {caption}, with {100 * prob:g}% intervals.")
    return table + markup.tag("p", note, "note") + figure


def _equals(p: float) -> str:
    return text if (text := rounding.p_value(p)).startswith("<") else f"= {text}"
