"""The classical estimators against R's survival package, on data with ties, strata and delayed entry."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hazardry import baselines

R = json.loads((Path(__file__).parents[1] / "reference" / "survival.json").read_text())
DATA, TIMES = pd.DataFrame(R["data"]), R["times"]
OUTCOMES = {"right": "Surv(time, event)", "delayed": "Surv(entry, time, event)"}
each_outcome = pytest.mark.parametrize("kind", OUTCOMES)
each_rule = pytest.mark.parametrize("ties", ["efron", "breslow"])


def close(ours, theirs, tolerance=1e-6):
    np.testing.assert_allclose(np.ravel(ours), np.array(theirs, dtype=float).ravel(), atol=tolerance, rtol=0)


def assert_curves(estimate, reference):
    table = estimate.to_frame()
    for ours, theirs in {"estimate": "surv", "sd": "std.err", "lower": "lower", "upper": "upper"}.items():
        if theirs in reference:
            close(table[ours], reference[theirs])


@each_outcome
@pytest.mark.parametrize("interval", ["plain", "log", "log-log"])
def test_kaplan_meier(kind, interval):
    fit, reference = (baselines.kaplan_meier(f"{OUTCOMES[kind]} ~ z", DATA, interval=interval), R[kind]["km"][interval])
    assert_curves(fit.survival(times=TIMES), reference)
    close(fit.n_at_risk(TIMES), reference["n.risk"])
    quartile = fit.quantile(0.25).to_frame()
    for ours, theirs in {"estimate": "quantile", "lower": "lower", "upper": "upper"}.items():
        close(quartile[ours].replace(np.inf, np.nan), reference["quartile"][theirs])
    mean = fit.restricted_mean(9).to_frame()
    close(mean["estimate"], R[kind]["rmean"])
    close(mean["sd"], R[kind]["rmean_se"])


@each_outcome
@pytest.mark.parametrize("ties", ["true", "rounded"])
def test_nelson_aalen(kind, ties):
    fit, reference = (baselines.nelson_aalen(f"{OUTCOMES[kind]} ~ z", DATA, ties=ties), R[kind]["nelson_aalen"][ties])
    close(
        fit.cumulative_hazard(times=TIMES).to_frame()[["estimate", "sd"]].T,
        [reference["cumhaz"], reference["std.chaz"]],
    )
    assert_curves(fit.survival(times=TIMES), reference)


@each_outcome
def test_aalen_variance_of_kaplan_meier(kind):
    table = baselines.kaplan_meier(f"{OUTCOMES[kind]} ~ z", DATA, variance="aalen").survival(times=TIMES).to_frame()
    close(table["sd"] / table["estimate"], R[kind]["nelson_aalen"]["true"]["std.chaz"])


@each_outcome
@each_rule
def test_cox(kind, ties):
    fit = baselines.cox(f"{OUTCOMES[kind]} ~ x + z + arm + strata(site)", DATA, ties=ties)
    reference = R[kind]["cox"][ties]
    close(fit.summary()[["estimate", "sd"]].T, [reference["coef"], reference["se"]])
    close(fit.log_likelihood, reference["loglik"])
    close(fit.tests()["statistic"], reference["tests"])
    assert_curves(
        fit.survival({"x": [-1, 0.5], "z": [0, 1], "arm": ["c", "a"], "site": [1, 2]}, TIMES), reference["curves"]
    )
    close(fit.residuals(), reference["martingale"])
    close(fit.residuals("cox-snell"), DATA["event"] - reference["martingale"])
    for ours, theirs in {"schoenfeld": "schoenfeld", "scaled-schoenfeld": "scaled"}.items():
        close(np.sort(fit.residuals(ours).drop(columns="time"), axis=0), np.sort(reference[theirs], axis=0))
    for transform, statistics in reference["zph"].items():
        close(fit.test_proportional_hazards(transform)["statistic"], statistics)


@each_outcome
@each_rule
def test_frailty(kind, ties):
    fit = baselines.cox(f"{OUTCOMES[kind]} ~ x + z", DATA, ties=ties, frailty="family")
    reference, summary = R[kind]["cox"][ties]["frailty"], fit.summary()
    close(fit.log_likelihood, reference["loglik"])
    close(summary["estimate"], [*reference["coef"][:2], reference["variance"]])
    close(summary["sd"][:2], reference["se"][:2])
    frailties = fit.frailties().to_frame()
    close(np.log(frailties["estimate"]), reference["coef"][2:])
    close(frailties["sd"] / frailties["estimate"], reference["se"][2:])


@each_outcome
def test_logrank_with_strata(kind):
    fit = baselines.logrank(f"{OUTCOMES[kind]} ~ arm + strata(site)", DATA)
    close(fit.statistic, R[kind]["logrank"])
    assert fit.df == 2


@pytest.mark.parametrize("reference", R["survdiff"], ids=lambda reference: str(reference["rho"]))
def test_fleming_harrington(reference):
    fit = baselines.logrank(
        "Surv(time, event) ~ arm + strata(site)", DATA, weighting="fleming-harrington", rho=reference["rho"]
    )
    close(fit.statistic, reference["chisq"])
    close(fit.table[["observed", "expected"]].T, [reference["observed"], reference["expected"]])


def test_aalen_johansen():
    estimate = baselines.aalen_johansen("Competing(time, cause) ~ z", DATA).cumulative_incidence(times=TIMES)
    for cause in (1, 2):
        table = estimate.sel(cause=cause).to_frame()
        close(table["estimate"], np.array(R["incidence"]["value"])[:, cause - 1])
        close(table["sd"], np.array(R["incidence"]["se"])[:, cause - 1])
