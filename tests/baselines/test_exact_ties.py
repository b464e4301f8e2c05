"""The exact partial likelihood, against R, against a sum over all subsets, and against closed forms."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from test_against_r import DATA, TIMES, assert_curves, close

import hazardry as hz
from hazardry.baselines.partial.likelihood import ExactLikelihood, Factors
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Surv

R = json.loads((Path(__file__).parents[1] / "reference" / "exact.json").read_text())
FORMULAS = {
    "right": "Surv(time, event) ~ x + z + arm + strata(site)",
    "delayed": "Surv(entry, time, event) ~ x + z + arm + strata(site)",
    "matched": "Surv(1, event) ~ x + z + strata(family)",
}


@pytest.mark.parametrize("kind", FORMULAS)
def test_coefficients_and_tests_match_r(kind):
    fit = hz.baselines.cox(FORMULAS[kind], DATA, ties="exact")
    close(fit.summary()[["estimate", "sd"]].T, [R[kind]["coef"], R[kind]["se"]])
    close(fit.log_likelihood, R[kind]["loglik"])
    close(fit.tests()["statistic"], R[kind]["tests"])


def test_curves_and_residuals_match_r():
    fit = hz.baselines.cox(FORMULAS["right"], DATA, ties="exact")
    assert_curves(fit.survival({"x": [-1, 0.5], "z": [0, 1], "arm": ["c", "a"], "site": [1, 2]}, TIMES), R["curves"])
    close(fit.residuals(), R["martingale"])
    close(fit.residuals("schoenfeld").drop(columns="time").sum(), np.zeros(4))


def test_the_test_of_proportional_hazards_is_the_score_test_of_a_trend():
    fit = hz.baselines.cox("Surv(time, event) ~ x", DATA, ties="exact")
    split = DATA.loc[DATA.index.repeat(DATA["time"])].assign(stop=lambda d: d.groupby(level=0).cumcount() + 1)
    split = split.assign(event=split["event"] * (split["stop"] == split["time"])).reset_index(drop=True)
    larger = hz.baselines.cox(
        "Surv(stop - 1, stop, event) ~ x + x:period", split.assign(period=split["stop"]), ties="exact"
    )
    at = np.append(fit.parameters, 0.0)
    score, information = larger._problem.derivatives(at, larger._problem.at(at))
    close(fit.test_proportional_hazards("identity")["statistic"].iloc[0], score @ np.linalg.solve(information, score))


ROW = st.tuples(st.integers(0, 1), st.integers(1, 2), st.booleans(), st.integers(1, 2), st.floats(-1, 1))


@given(st.lists(ROW, min_size=1, max_size=6), st.sampled_from([0.0, 1.0, 10.0, 140.0]))
def test_value_and_derivatives_are_those_of_a_sum_over_subsets(rows, spread):
    entry, length, event, weights, eta = map(np.array, zip(*rows, strict=True))
    risk, order = RiskSets.of_unsorted(Surv(1.0 * (entry + length), 1.0 * entry, event), 1.0 * weights)
    eta, n = spread * eta[order], len(rows)
    value, score, information = risk.weights * risk.event @ eta, risk.weights * risk.event, np.zeros((n, n))
    for slot in np.flatnonzero(risk.n_events):
        subjects = np.repeat(np.arange(n), weights[order] * ((risk.first <= slot) & (slot <= risk.last)))
        counts = np.array([np.bincount(s, minlength=n) for s in combinations(subjects, int(risk.n_events[slot]))])
        chance = special.softmax(counts @ eta)
        value, score = value - special.logsumexp(counts @ eta), score - chance @ counts
        information += ((counts - chance @ counts).T * chance) @ (counts - chance @ counts)
    state = ExactLikelihood(risk, Factors.of(risk, "exact"), eta)
    close(state.value, value, 1e-10)
    close(state.score, score, 1e-11)
    close(state.information(np.eye(n)), information, 1e-11)
    close(state.information_times(np.eye(n)), information, 1e-11)


@pytest.mark.parametrize("counts", [[30, 10, 15, 45], [3000, 1000, 1500, 4500]])
def test_a_large_two_by_two_table_has_the_conditional_odds_ratio(counts):
    table = pd.DataFrame({"x": [1, 1, 0, 0], "case": [1, 0, 1, 0], "n": counts})
    expected = stats.contingency.odds_ratio(np.reshape(counts, (2, 2))).statistic
    fit = hz.baselines.cox("Surv(1, case) ~ x", table, ties="exact", weights="n")
    close(fit.parameters, np.log(expected))
    apart = table.loc[table.index.repeat(counts)].assign(z=np.linspace(0, 1e-9, sum(counts)))
    close(hz.baselines.cox("Surv(1, case) ~ x + offset(z)", apart, ties="exact").parameters, np.log(expected))


def test_what_exact_ties_cannot_estimate_is_said():
    rows = {"x": [0, 1, 2, 3, 4], "case": [0, 0, 1, 1, 1], "all": [1] * 5, "g": [0, 0, 1, 1, 1]}
    with pytest.warns(hz.SeparationWarning):
        hz.baselines.cox("Surv(1, case) ~ x", rows, ties="exact")
    with pytest.raises(hz.DataError, match="no estimate"):
        hz.baselines.cox("Surv(1, all) ~ x", rows, ties="exact")
    with pytest.raises(hz.DataError, match="frailty cannot"):
        hz.baselines.cox("Surv(1, case) ~ x", rows, ties="exact", frailty="g")
