"""Standardised curves, covariate paths, hazard ratios, and predictions for many subjects."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_contract import TIMES, each

import hazardry as hz
from catalogue import ordinary
from hazardry.core.results.uncertainty import Draws
from monte_carlo import Z

COLON = "Surv(time / 365.25, status) ~ rx + age + sex + obstruct + node4 + factor(extent)"
ARMS, OPTIONS = {"rx": ["Obs", "Lev+5FU"]}, {"draws": 100, "chains": 2, "random_seed": 1, "progressbar": False}
COLUMNS = ["estimate", "sd", "lower", "upper"]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")]


def numbers(estimate):
    return estimate.to_frame()[["estimate", "sd"]].to_numpy()


@pytest.fixture(scope="module")
def colon():
    return hz.datasets.colon().astype({"rx": pd.CategoricalDtype(["Obs", "Lev", "Lev+5FU"])})


@pytest.fixture(scope="module")
def classical(colon):
    return hz.baselines.cox(COLON, colon)


@pytest.fixture(scope="module")
def bayesian(colon):
    return hz.BetaProcessCox(COLON, colon).fit(**OPTIONS | {"draws": 500})


def test_colon_agrees_with_r(classical, bayesian):
    arms = classical.standardize(ARMS)
    np.testing.assert_allclose(arms.survival(5).values.ravel(), [0.52249, 0.63124], atol=5e-6)
    np.testing.assert_allclose(arms.restricted_mean(5).values, [3.6179, 3.9628], atol=5e-5)
    posterior = bayesian.standardize(ARMS)
    for call in (lambda one: one.survival(5), lambda one: one.restricted_mean(5)):
        ours, theirs = (numbers(call(one).sel(row=1) - call(one).sel(row=0))[0] for one in (posterior, arms))
        np.testing.assert_allclose(ours, theirs, atol=Z * theirs[1] / 500**0.5)
    gain = posterior.restricted_mean(5).sel(rx="Lev+5FU") - posterior.restricted_mean(5).sel(rx="Obs")
    assert float(gain.prob_above(0.3)) == (gain.draws > 0.3).mean() == pytest.approx(1 - float(gain.prob_below(0.3)))
    assert "929 fitted subjects" in repr(posterior.survival(5))


@each()
def test_a_standardised_curve_is_the_mean_of_the_subjects_curves(entry):
    fit, over = entry.fit(ordinary()), {"x": [0, 1, 1]}
    if "g" in fit.data.schema.optional:  # or the population would be averaged over new clusters
        over["g"] = ordinary()["g"].iloc[0]
    whole = fit.standardize(over=over)

    def mean(estimate):
        return (estimate.sel(row=0) + estimate.sel(row=1) * 2) / 3

    curve, start = mean(fit.survival(over, TIMES)), mean(fit.survival(over, 1.5)).sel(time=1.5)
    np.testing.assert_allclose(numbers(whole.survival(TIMES)), numbers(curve), rtol=1e-7)
    np.testing.assert_allclose(numbers(whole.survival(TIMES, given=1.5)), numbers(curve / start), rtol=1e-6)
    np.testing.assert_allclose(numbers(whole.restricted_mean(8)), numbers(mean(fit.restricted_mean(8, over))))
    if hasattr(fit, "cumulative_incidence"):
        expected = mean(fit.cumulative_incidence(over, TIMES))
        np.testing.assert_allclose(numbers(whole.cumulative_incidence(TIMES)), numbers(expected), atol=1e-9)
    if entry.is_among("Gamma* kind=aft"):
        slope = np.diff(whole.cumulative_hazard([4.5 - 1e-6, 4.5]).values) / 1e-6
        np.testing.assert_allclose(whole.hazard(4.5).values, slope, rtol=1e-3)
    arms = fit.standardize({"x": [0, 1]}, over=over)  # with one covariate, everyone is then alike
    np.testing.assert_allclose(arms.quantile(0.4).values, fit.quantile(0.4, over | {"x": [0, 1]}).values, atol=0.03)
    assert len(arms.plot().lines) >= 2


def test_the_median_is_that_of_the_mean_curve(classical, bayesian):
    for fit in (classical, bayesian):
        arms = fit.standardize({"rx": "Obs"})
        time = arms.quantile(0.3, given=1).values.item()
        assert arms.survival(time, given=1).values.item() == pytest.approx(0.7, abs=0.004)


def test_sampled_covariates_add_their_variance(classical, bayesian, colon):
    spread = classical.survival(colon, 5).values.var() / len(colon)
    fixed, sampled = (numbers(classical.standardize(covariates=c).survival(5))[0] for c in ("fixed", "sampled"))
    np.testing.assert_allclose([sampled[0], sampled[1] ** 2], [fixed[0], fixed[1] ** 2 + spread])
    fixed, sampled = (bayesian.standardize(covariates=c).survival(5).draws for c in ("fixed", "sampled"))
    assert (sampled - fixed).var().item() == pytest.approx(spread, rel=Z * (2 / 1000) ** 0.5)


def test_split_rows_are_standardised_over_their_first(melanoma):
    late = melanoma[melanoma["years"] > 3].assign(entry=3.0)
    early = melanoma.assign(
        entry=0.0, years=melanoma["years"].clip(upper=3), died=melanoma["died"] * (melanoma["years"] <= 3)
    )
    split = hz.baselines.cox("Surv(entry, years, died) ~ ulcer + age", pd.concat([early, late]))
    whole = hz.baselines.cox("Surv(years, died) ~ ulcer + age", melanoma)
    with pytest.warns(hz.AssumptionWarning, match="several spells for each subject"):
        np.testing.assert_allclose(*(numbers(fit.standardize({"ulcer": 1}).survival(5)) for fit in (split, whole)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": {"surg": [0, 1]}}, "does not use 'surg'"),
        ({"scenarios": {"rx": ["Obs", "other"]}}, "level that the fitted data lack"),
        ({"scenarios": "rx"}, "Give the values"),
        ({"scenarios": {"rx": []}}, "no scenarios"),
        ({"over": {"age": [50]}}, "no column"),
        ({"covariates": "random"}, "must be one of"),
    ],
)
def test_bad_scenarios_are_named(classical, options, message):
    with pytest.raises(hz.DataError, match=message):
        classical.standardize(**options)


def test_a_classical_probability_is_the_level_of_the_interval(classical):
    for estimate in (
        classical.survival(times=5),
        1 - classical.survival(times=5),
        classical.hazard_ratios().sel(term="age"),
    ):
        lower, upper = estimate.to_frame(0.8)[["lower", "upper"]].iloc[0]
        assert [float(estimate.prob_above(lower)), float(estimate.prob_below(upper))] == pytest.approx([0.9, 0.9])


def test_heart_along_a_path_agrees_with_r():
    fit = hz.baselines.cox("Surv(start, stop, event) ~ age + surgery + transplant", hz.datasets.heart())
    path = {"id": "a", "start": [50, 0], "stop": [300, 50], "age": 0, "surgery": 0, "transplant": [1, 0]}
    assert fit.survival(path, 300, subject="id").values.item() == pytest.approx(0.29753, abs=5e-6)
    with pytest.warns(hz.ExtrapolationWarning, match="path of subject 'a' ends before time 400"):
        assert fit.survival(path, [300, 400], subject="id").to_frame()["extrapolated"].tolist() == [False, True]
    with pytest.raises(hz.DataError, match="must start where the one before it ends: see row 0"):
        fit.survival(path | {"start": [60, 0]}, 300, subject="id")


@each(lambda entry: entry.outcome in ("Surv", "Competing") and entry.name != "fine_gray")
def test_a_path_joins_its_spells(entry):
    fit = entry.fit(ordinary())
    path = {"who": ["b", "a", "b", "c", "c"], "t": [3, 9, 9, 4, 9], "x": [0, 1, 1, 1, 1]}
    first, then = fit.survival({"x": 0}, 3).sel(row=0, time=3), fit.survival({"x": 1}, 8, given=3)
    curve = fit.survival(path, 8, subject="who")
    np.testing.assert_allclose(numbers(curve.sel(who="b")), numbers(first * then))
    area = fit.restricted_mean(3, {"x": 0}) + first * (fit.restricted_mean(8, {"x": 1}, given=3) - 3)
    np.testing.assert_allclose(numbers(fit.restricted_mean(8, path, subject="who").sel(who="b")), numbers(area), 1e-6)
    calls = ["survival", "cumulative_hazard", "cumulative_incidence"] + ["hazard"] * entry.is_among("Gamma* kind=aft")
    for call in filter(None, (getattr(fit, name, None) for name in calls)):
        along, plain = call(path, [2, 4, 8], given=1, subject="who"), call({"x": 1}, [2, 4, 8], given=1)
        for who in "ac":
            np.testing.assert_allclose(numbers(along.sel(who=who)), numbers(plain), rtol=1e-6, atol=1e-8)
    median = fit.quantile(0.5, path, subject="who").sel(who="c")
    assert median.values == pytest.approx(fit.quantile(0.5, {"x": 1}).values.item(), abs=0.03)


def test_there_is_one_hazard_ratio(classical, bayesian):
    ratios = bayesian.hazard_ratios()
    np.testing.assert_array_equal(ratios.values, bayesian.coefficients().exp().values)
    np.testing.assert_allclose(ratios.values, np.exp(bayesian.coefficients().draws).median(["chain", "draw"]))
    assert (bayesian.coefficients().exp(by_median=False).values > ratios.values)[-1]
    table = classical.hazard_ratios(per={"age": 10}).to_frame().set_index("term")
    labels = ["rx: Lev+5FU vs Obs", "age: per 10", "sex: 1 vs 0", "extent: 4 vs 1"]
    assert table.loc[["rx[T.Lev+5FU]", "age", "sex", "factor(extent)[T.4]"], "label"].tolist() == labels
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(
        table.loc["age", columns].astype(float), np.exp(10 * classical.summary().loc["age", columns])
    )
    ax = ratios.plot()
    assert (ax.get_xscale(), ax.get_yticklabels()[1].get_text()) == ("log", labels[0])


def test_only_ratios_are_called_hazard_ratios(melanoma):
    fit = hz.baselines.cox("Surv(years, died) ~ ns(age, df=2) + logistic(thickness) + ulcer * male", melanoma)
    assert fit.hazard_ratios().to_frame()["label"].tolist() == [
        "ulcer: 1 vs 0, at male = 0",
        "ulcer: 1 vs 0, at male = 1",
        "male: 1 vs 0, at ulcer = 0",
        "male: 1 vs 0, at ulcer = 1",
        "ulcer × male",
    ]
    with pytest.raises(hz.DataError, match="no hazard ratios"):
        hz.baselines.cox("Surv(years, died) ~ age", melanoma, relative_risk="logistic").hazard_ratios()
    weibull = hz.baselines.aft("Surv(years, died) ~ ulcer", melanoma)
    hazard = weibull.hazard({"ulcer": [0, 1]}, 3)
    np.testing.assert_allclose(numbers(weibull.hazard_ratios()), numbers(hazard.sel(row=1) / hazard.sel(row=0)), 1e-6)


@each(lambda entry: entry.kind == "cox" and entry.outcome in ("Surv", "Interval"))
def test_linear_predictors_differ_by_the_coefficient(entry):
    fit = entry.fit(ordinary())
    eta = fit.linear_predictor({"x": [0, 1]})
    np.testing.assert_allclose(numbers(eta.sel(row=1) - eta.sel(row=0)), numbers(fit.coefficients().sel(term="x")))


def test_a_bayesian_fit_tests_proportional_hazards(classical, bayesian):
    pd.testing.assert_frame_equal(
        bayesian.test_proportional_hazards(), classical.test_proportional_hazards(), rtol=1e-4
    )


@each(lambda entry: entry.is_bayesian and entry.outcome != "Transition")
def test_a_predictive_check_by_group_follows_the_data(entry):
    data = ordinary(200)
    fit = entry.fit(data)
    check = fit.predictive_check([4, 8], replications=100, by="x").to_frame()
    observed = hz.baselines.kaplan_meier("Surv(t, e) ~ x", data).survival(times=[4, 8]).to_frame()
    assert check["x"].tolist() == [0, 0, 1, 1]
    assert (np.abs(check["estimate"] - observed["estimate"]) < 3 * check["sd"]).all()
    assert (check["sd"] / observed["sd"]).between(0.9, 2).all()  # the posterior's and the data's error: about √2
    assert len(fit.plot_predictive_check(replications=10, by="x").lines) >= 4


@pytest.mark.filterwarnings("ignore::hazardry.NotReachedWarning")
@pytest.mark.parametrize(
    "model", [hz.BetaProcessCox, hz.LogisticCox, hz.PartialLikelihoodCox, hz.GammaChainCox, hz.GammaChainAalen]
)
@pytest.mark.filterwarnings("ignore:The effect of .* is within:hazardry.PriorWarning")
def test_many_subjects_get_what_each_would_alone(model, melanoma):
    strata = " + strata(male)" * (model is not hz.GammaChainAalen)
    fit = model(f"Surv(years, died) ~ thickness + ulcer{strata}", melanoma).fit(**OPTIONS | {"draws": 20})
    many = pd.concat([melanoma] * 3).assign(thickness=np.linspace(0.1, 25, 615))
    few = list(range(0, 615, 61))
    for call in (
        lambda rows: fit.survival(rows, [2, 9], given=1),
        lambda rows: fit.cumulative_hazard(rows, [2, 9]),
        lambda rows: fit.restricted_mean(10, rows),
        lambda rows: fit.quantile(0.5, rows, given=1),
    ):
        np.testing.assert_allclose(call(many).sel(row=few).draws, call(many.iloc[few]).draws, rtol=1e-7, atol=1e-7)
    mean = fit.survival(many, [2, 9]).draws.mean("row")
    np.testing.assert_allclose(fit.standardize(over=many).survival([2, 9]).draws.sel(row=0), mean, atol=1e-8)


def test_curves_too_large_to_hold_are_summarised_in_pieces(classical, bayesian, colon):
    many = pd.concat([colon] * 2).assign(age=np.linspace(20, 80, 1858))
    groups = hz.DirichletSurvival("Surv(time, status) ~ rx", colon).fit(**OPTIONS | {"draws": 500})
    for fit, rows in (
        (bayesian, many),
        (groups, many),
        (classical, pd.concat([many] * 2).assign(sex=np.linspace(0, 1, 3716))),
    ):
        tracemalloc.start()
        curves = fit.survival(rows)
        table = curves.to_frame()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8e8  # the draws would take 3 GB
        alone = fit.survival(rows.iloc[[1500]])
        np.testing.assert_allclose(table.loc[table["row"] == 1500, COLUMNS], alone.to_frame()[COLUMNS], 1e-9, 1e-12)
        assert np.abs((curves - alone.sel(row=0)).sel(row=1500).values).max() < 1e-12
        assert "Survival" in repr(curves)
    with pytest.raises(hz.DataError, match="Select fewer rows"):
        _ = bayesian.survival(many).draws
    small = bayesian.survival(many.head(50), 5)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(small)).draws, small.draws)


@given(st.lists(st.floats(-5, 5) | st.just(np.inf), min_size=1, max_size=30), st.floats(0.01, 0.99))
def test_limits_of_draws_are_numpys_quantiles(values, prob):
    limits, shares = np.ravel(Draws(np.reshape(values, (1, -1, 1))).interval(prob)), [(1 - prob) / 2, (1 + prob) / 2]
    if np.isfinite(values).all():
        np.testing.assert_allclose(limits, np.quantile(values, shares), atol=1e-12)
    assert (np.quantile(values, shares, method="lower") <= limits + 1e-12).all()
    assert (limits <= np.quantile(values, shares, method="higher") + 1e-12).all()


@pytest.mark.parametrize("entry", [hz.baselines.cox, hz.BetaProcessCox])
def test_survivors_of_a_population_are_the_less_frail(entry):
    data = hz.datasets.diabetic()
    fit = entry("Surv(time, status) ~ trt", data, frailty="id")
    fit = fit if entry is hz.baselines.cox else fit.fit(**OPTIONS)
    ratio = fit.population_survival({"trt": 0}, 50) / fit.population_survival({"trt": 0}, 20).sel(time=20)
    np.testing.assert_allclose(numbers(fit.population_survival({"trt": 0}, 50, given=20)), numbers(ratio))


def test_flexible_terms_are_standardised_scored_and_reported(melanoma, tmp_path):
    rows = melanoma.assign(site=melanoma.index % 5)
    fit = hz.BetaProcessCox("Surv(years, died) ~ s(age) + tv(ulcer) + male + (1 | site)", rows).fit(**OPTIONS)
    assert fit.hazard_ratios().to_frame()["label"].tolist() == ["ulcer: 1 vs 0 (average over time)", "male: 1 vs 0"]
    expected = fit.survival(rows.assign(ulcer=1), [2, 8]).draws.mean("row")
    np.testing.assert_allclose(fit.standardize({"ulcer": 1}).survival([2, 8]).draws.sel(row=0), expected)
    assert (fit.score(times=5).set_index("metric").loc[["c_index", "auc"], "lower"] > 0.6).all()
    hz.report(fit, tmp_path / "page.html", by="ulcer")
    assert "on average over time" in (tmp_path / "page.html").read_text(encoding="utf-8")
