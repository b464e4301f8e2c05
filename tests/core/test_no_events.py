"""Where nobody has failed yet, limits are the exact binomial ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hazardry as hz

pytestmark = pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
QUICK = {"draws": 200, "chains": 1, "random_seed": 1, "progressbar": False}
ROWS = pd.DataFrame({"t": np.linspace(60, 900, 30), "e": np.arange(30) % 3 < 2, "x": np.arange(30) % 2})
ROWS["cause"] = ROWS["e"] * (1 + (ROWS["t"] > 400))
EXACT = stats.binomtest(30, 30).proportion_ci().low
ONE_SAMPLE = "Surv(t, e) ~ 1"
FITS = {
    "kaplan_meier": lambda: hz.baselines.kaplan_meier(ONE_SAMPLE, ROWS),
    "nelson_aalen": lambda: hz.baselines.nelson_aalen(ONE_SAMPLE, ROWS),
    "aalen_johansen": lambda: hz.baselines.aalen_johansen("Competing(t, cause) ~ 1", ROWS),
    "states": lambda: hz.baselines.aalen_johansen("Transition(0 * t, t, s, cause) ~ 1", ROWS.assign(s=9)),
    "turnbull": lambda: hz.baselines.turnbull("Interval(t - 10, t) ~ 1", ROWS),
    "cox": lambda: hz.baselines.cox(ONE_SAMPLE, ROWS),
    "BetaProcessCox": lambda: hz.BetaProcessCox(ONE_SAMPLE, ROWS).fit(**QUICK),
    "BetaProcessAalen": lambda: hz.BetaProcessAalen(ONE_SAMPLE, ROWS).fit(**QUICK),
    "GammaChainCox": lambda: hz.GammaChainCox(ONE_SAMPLE, ROWS).fit(**QUICK),
    "DirichletSurvival": lambda: hz.DirichletSurvival(ONE_SAMPLE, ROWS).fit(**QUICK),
    "CauseSpecificCox": lambda: hz.CauseSpecificCox("Competing(t, cause) ~ 1", ROWS).fit(**QUICK),
}


def limits(estimate, **options):
    return estimate.to_frame(**options)[["lower", "upper"]].to_numpy()


@pytest.mark.parametrize("name", FITS)
def test_no_death_among_thirty(name):
    fit = FITS[name]()
    curve = fit.survival(times=[0, 30, 300])
    assert round(EXACT, 3) == 0.884
    np.testing.assert_allclose(limits(curve)[:2], [[1, 1], [EXACT, 1]])
    assert curve.to_frame()["no_events"].tolist() == [False, True, False]
    assert "no_events" not in curve.sel(time=300).to_frame()
    np.testing.assert_allclose(limits(fit.restricted_mean(30)), [[30 * EXACT, 30]])
    if name not in ("aalen_johansen", "states", "CauseSpecificCox"):
        np.testing.assert_allclose(limits(fit.cumulative_hazard(times=30)), [[0, -np.log(EXACT)]])


@pytest.mark.parametrize("name", ["kaplan_meier", "DirichletSurvival"])
def test_the_limit_follows_the_level_and_simple_arithmetic_and_the_mark_follows_all(name):
    fit = FITS[name]()
    curve = fit.survival(times=[30, 300])
    early = curve.sel(time=30)
    assert limits(early, prob=0.8)[0, 0] == pytest.approx(stats.binomtest(30, 30).proportion_ci(0.8).low)
    np.testing.assert_allclose(limits(100 * (1 - early)), [[0, 100 * (1 - EXACT)]])
    np.testing.assert_array_equal(limits(pickle.loads(pickle.dumps(early))), limits(early))
    assert limits(curve, simultaneous=True)[0, 0] <= EXACT + 1e-12
    for derived in (early - curve.sel(time=300), curve.sel(time=300) / early, fit.standardize().survival(30)):
        assert derived.to_frame()["no_events"].all()


@given(st.lists(st.tuples(st.integers(1, 8), st.booleans(), st.integers(1, 3)), min_size=1), st.integers(0, 7))
def test_the_limit_is_that_of_those_still_at_risk(rows, start):
    t, e, w = np.array([*rows, (9, 0, 1)]).T
    fit, times = hz.baselines.kaplan_meier(ONE_SAMPLE, {"t": t, "e": e}, weights=w), np.arange(start + 1, 10)
    table = fit.survival(times=times, given=start).to_frame()
    has_none = [not e[(t > start) & (t <= time)].any() for time in times]
    assert table.get("no_events", pd.Series(False, table.index)).tolist() == has_none
    expected = np.array([0.025 ** (1 / w[t >= time].sum()) for time in times])
    np.testing.assert_allclose(table["lower"][has_none], expected[has_none])


def test_late_entries_count_by_their_time_at_risk():
    rows = ROWS.assign(entry=np.where(ROWS["x"], 25, 10))
    curve = hz.baselines.kaplan_meier("Surv(entry, t, e) ~ 1", rows).survival(times=[5, 30])
    np.testing.assert_allclose(limits(curve)[:, 0], [1, 0.025 ** (20 / (15 * 20 + 15 * 5))])


def test_an_arm_without_deaths_has_its_own_limit_in_the_summary():
    table = hz.baselines.kaplan_meier(
        "Surv(t, e) ~ x", ROWS.assign(e=ROWS["x"], t=ROWS["t"] * ROWS["x"] + 99)
    ).summary()
    np.testing.assert_allclose(table["lower"][:3], 0.025 ** (1 / 15))


def test_a_cause_that_has_not_occurred_counts_those_who_failed_of_another():
    fit = hz.baselines.aalen_johansen("Competing(t, cause) ~ 1", ROWS.assign(cause=1 + (ROWS["t"] > 400)))
    table = fit.cumulative_incidence(times=390).to_frame()
    assert table["no_events"].tolist() == [False, True]
    assert table["upper"][1] == pytest.approx(1 - EXACT)


@pytest.mark.parametrize("model", ["cox", "BetaProcessCox"])
def test_subjects_count_by_their_relative_risks(model):
    formula, rows = "Surv(t, e) ~ x", ROWS.assign(t=ROWS["t"] * (3 - 2 * ROWS["x"]))
    fit = hz.baselines.cox(formula, rows) if model == "cox" else hz.BetaProcessCox(formula, rows).fit(**QUICK)
    ratio = np.exp(float(fit.coefficients()))
    np.testing.assert_allclose(
        limits(fit.survival({"x": [0, 1]}, 20))[:, 0], 0.025 ** (np.array([1, ratio]) / (15 + 15 * ratio))
    )


def test_a_prior_with_weight_keeps_its_own_limits():
    for model in (
        hz.BetaProcessCox(ONE_SAMPLE, ROWS, prior=hz.BetaProcess(rate=1e-3, concentration=500)),
        hz.DirichletSurvival(ONE_SAMPLE, ROWS, prior=hz.DirichletProcess(stats.expon(scale=1e3), 500)),
        hz.GammaChainCox(ONE_SAMPLE, ROWS, prior=hz.GammaChain(knots=[])),
    ):
        curve = model.fit(**QUICK).survival(times=30)
        np.testing.assert_allclose(limits(curve)[0], np.quantile(curve.draws, [0.025, 0.975]))


def test_a_population_has_the_exact_limit():
    fit = hz.baselines.kaplan_meier("Surv(t, e) ~ 1", ROWS)
    np.testing.assert_allclose(limits(fit.standardize().survival([30, 900]))[0], [EXACT, 1])
    arms = hz.baselines.cox("Surv(t, e) ~ x", ROWS).standardize({"x": [0, 1]})
    np.testing.assert_allclose(limits(arms.survival(30)), limits(arms._fit.survival({"x": [0, 1]}, 30)))


def test_twins_in_a_cluster_count_once():
    twice = pd.concat([ROWS, ROWS]).reset_index(names="pair")
    curve = hz.baselines.kaplan_meier("Surv(t, e) ~ cluster(pair)", twice).survival(times=30)
    np.testing.assert_allclose(limits(curve), [[EXACT, 1]])


def test_fine_gray_waits_for_its_own_cause():
    fit = hz.baselines.fine_gray(
        "Competing(t, cause) ~ 1", ROWS.assign(cause=ROWS["cause"].mask(ROWS["t"] < 400, 1)), cause=2
    )
    np.testing.assert_allclose(limits(fit.cumulative_incidence(times=300)), [[0, 1 - EXACT]])
    np.testing.assert_allclose(limits(fit.survival(times=300)), [[EXACT, 1]])


def test_an_estimator_that_places_no_event_there_is_marked():
    rows = ROWS.assign(e=(ROWS["t"] > 300 * ROWS["x"]) & (ROWS["t"] < 700))
    assert hz.baselines.aalen("Surv(t, e) ~ x", rows).survival({"x": 1}, 200).to_frame()["no_events"].all()
    visits = ROWS.assign(left=ROWS["t"].where(ROWS.index > 0, 0), right=ROWS["t"] + 100)
    curve = hz.baselines.turnbull("Interval(left, right) ~ 1", visits).survival(times=30)
    assert limits(curve)[0, 0] == pytest.approx(0.025 ** (1 / 29))


def test_the_report_says_where_nobody_has_failed(tmp_path):
    hz.report(hz.baselines.cox("Surv(t, e) ~ x", ROWS), tmp_path / "page.html", by="x", times=[30, 500])
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "† Nobody has failed there yet" in page
    assert "0 (0 to 0)†" in page
