"""Cox's model, the log-rank test and Turnbull's estimator for intervals that enter late; constant Aalen terms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import hazardry as hz
from hazardry.baselines import aalen, aft, cox, kaplan_meier, logrank, turnbull
from monte_carlo import Z

REFERENCE = Path(__file__).parents[1] / "reference"
R, VISITS = json.loads((REFERENCE / "interval_cox.json").read_text()), pd.read_csv(REFERENCE / "visits.csv")
LATE = "Interval(left, right, entry=entry)"


def late_rows(rng, n, digits=1):
    """Hazard 0.4 exp(x / 2). Rows enter alive, and have three visits."""
    x, entry = rng.normal(size=n), rng.uniform(-1, 2, n).clip(0).round(digits)
    lifetime = entry + rng.exponential(2.5 * np.exp(-x / 2))
    visits = entry[:, None] + rng.uniform(0.3, 1.2, (n, 3)).round(digits).cumsum(axis=1)
    edges, place = np.column_stack([entry, visits, np.full(n, np.inf)]).round(digits), (lifetime > visits.T).sum(axis=0)
    return pd.DataFrame({"x": x, "entry": entry, "left": edges[range(n), place], "right": edges[range(n), place + 1]})


def by_optimiser(rows, beta):
    """The highest log likelihood over the hazard between every two times that occur, at a given coefficient."""
    times = np.unique(rows[["entry", "left", "right"]])
    entry, left, right = (np.searchsorted(times, rows[name]) for name in ("entry", "left", "right"))
    cells, fails, r = (
        np.arange(len(times)),
        np.isfinite(rows["right"]).to_numpy(),
        np.exp(beta * rows[["x"]].to_numpy()),
    )
    survived = r * ((cells >= entry[:, None]) & (cells < left[:, None]))
    held = (r * ((cells >= left[:, None]) & (cells < right[:, None])))[fails]

    def loss(h):
        u = held @ h + 1e-12
        return survived.sum(axis=0) @ h - np.log(-np.expm1(-u)).sum(), survived.sum(axis=0) - 1 / np.expm1(
            u.clip(0, 99)
        ) @ held

    options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 5000}
    return -optimize.minimize(
        loss, np.full(len(cells), 0.1), jac=True, bounds=[(0, 500)] * len(cells), options=options
    ).fun


def test_cosmesis_is_as_in_icenreg():
    fit = cox('Interval(left, right) ~ C(treatment, ref="radiotherapy")', hz.datasets.breast_cosmesis())
    assert (fit.parameters[0], fit.log_likelihood) == pytest.approx((0.760947, -136.391457), abs=2e-5)


def test_the_log_rank_test_is_as_in_the_interval_package():
    """R's ictest(scores = "logrank2", method = "scoretest"), of Fay and Shaw (2010)."""
    test = logrank("Interval(left, right) ~ treatment", hz.datasets.breast_cosmesis())
    assert test.statistic == pytest.approx(7.2583514, abs=1e-6)
    np.testing.assert_allclose(test.table["observed"] - test.table["expected"], [9.5774406, -9.5774406], atol=1e-6)


def test_continuous_visits_are_as_in_icenreg():
    fit, theirs = cox("Interval(left, right) ~ x + z", VISITS), R["cox"]
    np.testing.assert_allclose(fit.parameters, theirs["estimate"], atol=1e-4)
    assert fit.log_likelihood == pytest.approx(theirs["log_likelihood"], abs=1e-6)
    curve = fit.survival({"x": 1, "z": 1}, theirs["times"]).to_frame()
    known = ~curve.get("undetermined", pd.Series(False, curve.index))
    np.testing.assert_allclose(curve["estimate"][known], np.array(theirs["survival"])[known], atol=1e-4)
    # A bootstrap and the information estimate one sd, each with a relative error of about 1 / √(2 × events).
    np.testing.assert_allclose(fit.summary()["sd"], theirs["bootstrap_sd"], rtol=2 / np.sqrt(fit.data.n_events))


def test_estimates_errors_and_the_test_are_those_of_the_profile_likelihood():
    rows = late_rows(np.random.default_rng(0), 120)
    fit, h = cox(f"{LATE} ~ x", rows), 0.004
    low, top, high = (by_optimiser(rows, fit.parameters[0] + step) for step in (-h, 0, h))
    assert fit.log_likelihood == pytest.approx(top, abs=1e-7)
    assert (high - low) / (2 * h) == pytest.approx(0, abs=1e-3)
    assert fit.covariance.item() == pytest.approx(h**2 / (2 * top - low - high), rel=0.01)
    rows["x"] = 1.0 * (rows["x"] > 0)
    low, top, high = (by_optimiser(rows, step) for step in (-h, 0, h))
    assert logrank(f"{LATE} ~ x", rows).statistic == pytest.approx(
        (high - low) ** 2 / 4 / (2 * top - low - high), rel=0.01
    )


@pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning")
@given(st.integers(0, 10_000), st.integers(1, 25))
def test_turnbull_with_delayed_entry_is_the_maximum(seed, n):
    rows = late_rows(np.random.default_rng(seed), n)
    fit = turnbull(f"{LATE} ~ 1", rows)
    assert fit.log_likelihood == pytest.approx(by_optimiser(rows, 0.0), abs=1e-5)
    support, chances = fit.support(), 0.0
    for entry, left, right in rows[["entry", "left", "right"]].to_numpy():
        inside = support["mass"][(support["left"] >= left) & (support["right"] <= right)].sum()
        chances += np.log(inside / support["mass"][support["left"] >= entry].sum())
    assert chances == pytest.approx(fit.log_likelihood, abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning")
@given(st.integers(0, 10_000), st.sampled_from([(150, 1), (400, 3), (1000, 3)]))
def test_equal_risk_sets_do_not_stall_the_search(seed, size):
    """An entry and a censoring between two innermost intervals leave the likelihood flat in how they share a rise."""
    rows = late_rows(np.random.default_rng(seed), *size)
    fit, test = cox(f"{LATE} ~ x", rows), logrank(f"{LATE} ~ I(x > 0)", rows)
    assert fit.summary()["sd"].item() < 2.5 / np.sqrt(fit.data.n_events)
    assert abs(fit.parameters[0] - 0.5) < Z * fit.summary()["sd"].item()
    assert test.table["variance"][0] == pytest.approx(fit.data.n_events / 4, rel=0.3)
    assert test.survival(times=np.linspace(0, 3, 50)).to_frame()["sd"].max() < 100  # a singular one is 1e50


@pytest.mark.parametrize("size", [205, 1500])
def test_exact_times_with_delayed_entry_give_kaplan_and_meier(size, melanoma):
    rows = melanoma.sample(size, replace=size > 205, random_state=0).reset_index(drop=True)
    rows = rows.assign(entry=rows["age"] % 3 / 3 * rows["years"], years=rows["years"] + rows.index * 1e-5)
    rows = rows.assign(left=rows["years"], right=rows["years"].where(rows["died"] == 1))
    theirs = kaplan_meier("Surv(entry, years, died) ~ ulcer", rows).survival(times=[2, 5, 8], given=1).to_frame()
    for fit in (turnbull(f"{LATE} ~ ulcer", rows), cox(f"{LATE} ~ strata(ulcer)", rows)):
        ours = fit.survival(times=[2, 5, 8], given=1).to_frame()
        np.testing.assert_allclose(ours[["estimate", "sd"]], theirs[["estimate", "sd"]], rtol=1e-5)
    np.testing.assert_allclose(
        aft(f"{LATE} ~ ulcer", rows).parameters, aft("Surv(entry, years, died) ~ ulcer", rows).parameters
    )


@pytest.mark.slow
def test_errors_of_curves_and_coefficients_are_their_spread_on_a_fixed_schedule():
    rng, n, covered = np.random.default_rng(1), 200, []
    for _ in range(n):
        fit = cox(f"{LATE} ~ x", late_rows(rng, 500, 0).query("left < right"))
        table = pd.concat([fit.summary(), fit.survival({"x": 1}, 2).to_frame()])
        covered.append(table["estimate"].tolist() + table["sd"].tolist())
    estimates, sds = np.split(np.array(covered), 2, axis=1)
    np.testing.assert_allclose(sds.mean(axis=0) / estimates.std(axis=0), 1, atol=Z / np.sqrt(2 * n))


@pytest.mark.parametrize("build", [turnbull, cox, hz.DirichletSurvival, hz.GammaChainCox])
@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
def test_a_risk_set_that_may_die_out_is_named(build):
    rows = late_rows(np.random.default_rng(2), 60)
    rows[["entry", "left", "right"]] += 2
    early = pd.concat([pd.DataFrame({"entry": [0.5], "left": [1.0], "right": [3.0]}), rows])
    with pytest.warns(hz.ExtrapolationWarning, match="up to time 2 is not identified.*given=2"):
        fit = (
            build(f"{LATE} ~ 1", early)
            if build in (turnbull, cox)
            else build(f"{LATE} ~ 1", early).fit(100, progressbar=False, random_seed=1)
        )
    if build in (turnbull, cox):
        assert fit.survival(times=3).values.item() == pytest.approx(0, abs=1e-9)
        later = turnbull(f"{LATE} ~ 1", rows).survival(times=3.55).to_frame()[["estimate", "sd"]]
        np.testing.assert_allclose(fit.survival(times=3.55, given=2).to_frame()[["estimate", "sd"]], later, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: turnbull(f"{LATE} ~ 1", d.assign(entry=d["left"] + 0.1)), "must lie after the entry 'entry'"),
        (lambda d: turnbull(f"{LATE} ~ 1", d.assign(entry=np.nan)), "'entry' are missing"),
        (lambda d: cox(f"{LATE} ~ x", d, ties="breslow"), "no rule for ties"),
        (lambda d: cox(f"{LATE} ~ x + cluster(entry)", d), "robust errors"),
        (lambda d: logrank(f"{LATE} ~ I(x > 0)", d, weighting="tarone-ware"), "Leave out weighting"),
        (lambda d: aalen("Surv(left + 1, x > 0) ~ 0 + const(entry)", d), "need the intercept"),
        (lambda d: aalen("Surv(left + 1, x > 0) ~ const(entry)", d, method="wls"), 'method="ols"'),
        (lambda d: cox("Surv(left + 1, x > 0) ~ const(entry)", d), "every plain term is constant"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(hz.DataError, match=message):
        call(late_rows(np.random.default_rng(0), 30))


@pytest.mark.parametrize("theirs", R["additive"], ids=["plain", "delayed entry"])
def test_constant_terms_are_as_in_timereg(theirs, melanoma, tmp_path):
    years = melanoma["days"].to_numpy() / 365.25 + np.arange(1, 206) * 1e-6
    earlier = np.array([years[(years < own / 2) & (melanoma["died"] == 1)].max(initial=0) for own in years])
    rows = melanoma.assign(entry=(melanoma["age"] % 3 == 0) * earlier, years=np.minimum(years, 10))
    aalen(theirs["formula"], rows).save(tmp_path / "fit.nc")
    fit = hz.load(tmp_path / "fit.nc")
    constants = fit.coefficients().to_frame()
    np.testing.assert_allclose(constants[["estimate", "sd"]].T, [theirs["estimate"], theirs["sd"]], rtol=1e-6)
    table = fit.cumulative_coefficients(np.array(theirs["times"]) + 1e-9).to_frame()
    varying = table[~table["term"].isin(constants["term"])]
    np.testing.assert_allclose(varying["estimate"], np.ravel(theirs["cumulative"]), rtol=1e-5)
    np.testing.assert_allclose(varying["sd"] ** 2, np.ravel(theirs["variance"]), rtol=1e-5)
    straight = table[table["term"] == constants["term"][0]]
    np.testing.assert_allclose(straight["estimate"] / straight["time"], constants["estimate"][0])
    assert list(fit.summary().index[:2]) == list(constants["term"])
    grid, subject = np.linspace(0, 8, 8001), rows.nlargest(1, "thickness").assign(ulcer=1, male=1)
    assert fit.restricted_mean(8, subject).values.item() == pytest.approx(
        np.trapezoid(fit.survival(subject, grid).values[0], grid), rel=1e-3
    )
