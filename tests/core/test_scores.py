"""Scores, calibration, cross-validation and the scikit-learn estimator."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import metrics
from sksurv.util import Surv
from test_contract import INCONSISTENT, each

import hazardry as hz
from catalogue import ordinary, table
from hazardry.core.scoring.pairs import concordance
from hazardry.sklearn import SurvivalEstimator
from monte_carlo import Z

R = json.loads((Path(__file__).parents[1] / "reference" / "scores_r.json").read_text())
FORMULA = "Surv(rfstime, status) ~ age + meno + grade + log1p(nodes) + log1p(pgr) + hormon"
QUIET = {"progressbar": False}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")]


def pick(scores, metric, columns="estimate"):
    return scores.loc[scores["metric"] == metric, columns].to_numpy().squeeze()


@pytest.fixture(scope="module")
def rotterdam():
    rows = hz.datasets.rotterdam()
    return rows.assign(
        rfstime=rows["rtime"].where(rows["recur"] == 1, rows["dtime"]), status=rows["recur"] | rows["death"]
    )


@pytest.fixture(scope="module")
def fit(rotterdam):
    return hz.baselines.cox(FORMULA, rotterdam)


@pytest.mark.filterwarnings("ignore:.*far outside the fitted data")  # rotterdam has no tumour of grade 1
def test_concordance_and_calibration_agree_with_r(fit):
    gbsg, both = hz.datasets.gbsg(), ["estimate", "sd"]
    scores = fit.score(gbsg, [730, 1825])
    np.testing.assert_allclose(pick(scores, "c_index", both), R["harrell"], rtol=1e-8)
    np.testing.assert_allclose(pick(scores, "c_index_ipcw"), R["uno"], rtol=1e-8)
    columns = ["predicted", "observed", "sd", "lower", "upper"]
    np.testing.assert_allclose(fit.calibration(gbsg, 1825, groups=3)[columns], R["calibration"], rtol=1e-6)
    assert len(fit.plot_calibration(gbsg, 1825).lines[0].get_xdata()) == 10
    strata = hz.baselines.cox("Surv(time, status) ~ karno + trt + strata(celltype)", hz.datasets.veteran())
    np.testing.assert_allclose(pick(strata.score(), "c_index", both), R["strata"], rtol=1e-8)
    spells = hz.baselines.cox("Surv(start, stop, event) ~ age + surgery + transplant", heart := hz.datasets.heart())
    np.testing.assert_allclose(pick(spells.score(heart, subject="id"), "c_index", both), R["spells"], rtol=1e-8)
    with pytest.warns(hz.AssumptionWarning, match="subject="):
        assert spells.score(heart)["metric"].tolist() == ["c_index", "log_score"]


@pytest.mark.filterwarnings("ignore:.*far outside the fitted data")  # rotterdam has no tumour of grade 1
def test_scores_agree_with_scikit_survival(fit):
    """It reads the censoring curve just after an event, so they agree exactly only if no censoring ties with one."""
    gbsg, times = hz.datasets.gbsg(), [365.25, 730.25, 1825.25]
    for shift, tolerance in ((0.5, 1e-9), (0.0, 1e-3)):
        rows = gbsg.assign(rfstime=gbsg["rfstime"] + shift * (1 - gbsg["status"]))
        y, alive = Surv.from_dataframe("status", "rfstime", rows), fit.survival(rows, times).values
        expected = {
            "c_index": metrics.concordance_index_censored(y["status"], y["rfstime"], -alive[:, 0])[0],
            "c_index_ipcw": [metrics.concordance_index_ipcw(y, y, -alive[:, 0], time)[0] for time in times],
            "auc": metrics.cumulative_dynamic_auc(y, y, 1 - alive, times)[0],
            "brier": metrics.brier_score(y, y, alive, times)[1],
            "integrated_brier": metrics.integrated_brier_score(y, y, alive, times),
        }
        scores = fit.score(rows, times)
        for metric, value in expected.items():
            np.testing.assert_allclose(pick(scores, metric), value, atol=tolerance, err_msg=metric)


@pytest.mark.filterwarnings("ignore:.*far outside the fitted data")  # rotterdam has no tumour of grade 1
def test_a_posterior_validates_as_cox_does(fit, rotterdam):
    gbsg, posterior = hz.datasets.gbsg(), hz.BetaProcessCox(FORMULA, rotterdam).fit(250, random_seed=1, **QUIET)
    ours, theirs = (one.score(gbsg, [730, 1825]) for one in (posterior, fit))
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < 0.1 * theirs["sd"]).all()
    assert posterior.survival(gbsg).to_frame().shape[0] == 686 * 201


@pytest.mark.parametrize(("outcome", "options"), [("Surv(t, e)", {}), ("Competing(t, cause)", {"cause": 1})])
def test_errors_are_the_derivatives_in_each_subjects_weight(outcome, options):
    data = ordinary(24).assign(z=np.cos(np.arange(24)), n=1.0)
    fit = hz.baselines.cox(f"{outcome} ~ z", data, weights="n")
    score = partial(fit.score, times=[5, 10], bins=[3, 9], **options)
    scores = score(data)
    slopes = [
        (score(data.assign(n=1 + 1e-6 * (data.index == i)))["estimate"] - scores["estimate"]) / 1e-6 for i in data.index
    ]
    np.testing.assert_allclose(scores["sd"], np.linalg.norm(slopes, axis=0), rtol=1e-4)
    pd.testing.assert_frame_equal(score(data.assign(n=2)), score(pd.concat([data, data])))


@given(st.lists(st.tuples(*[st.integers(0, 3)] * 3, st.booleans(), st.booleans()), min_size=1, max_size=12))
def test_concordance_counts_every_pair(rows):
    ranking, entry, length, event, stratum = map(np.array, zip(*rows, strict=True))
    exit = entry + length + 1
    outlasts = (exit > exit[:, None]) | ((exit == exit[:, None]) & ~event)
    pairs = event[:, None] & (entry < exit[:, None]) & outlasts & (stratum == stratum[:, None])
    expected = (np.sign(ranking[:, None] - ranking)[pairs].mean() + 1) / 2 if pairs.any() else np.nan
    found = concordance(1.0 * ranking, 1 * stratum, entry, exit, 1.0 * event, np.ones(len(rows)))
    assert found.value == pytest.approx(expected, nan_ok=True)


def test_the_log_score_is_of_each_subjects_bin():
    fit = hz.baselines.aft("Surv(entry, t, e) ~ 1", table([1, 2, 3]), distribution="exponential")  # a rate of 1/2
    rows = table([0.5, 1.5, 1.5, 9, 1.75], [1, 1, 0, 1, 1], entry=[0, 0, 0, 0, 1.25]).assign(id=range(5))
    a, b = np.exp(-0.5), np.exp(-1.0)
    expected = np.log([1 - a, a - b, np.exp(-0.75), b, 1 - np.exp(-0.375)]).mean()
    assert pick(fit.score(rows, bins=[1, 2]), "log_score") == pytest.approx(expected)
    first = rows.assign(t=(rows["entry"] + 3 * rows["t"]) / 4, e=0)
    split = pd.concat([first, rows.assign(entry=first["t"])])
    assert pick(fit.score(split, bins=[1, 2], subject="id"), "log_score") == pytest.approx(expected)
    visits = pd.DataFrame({"left": [0, 1, 2, 1.5], "right": [1, 3, np.inf, 1.5]})
    seen = hz.baselines.aft("Interval(left, right) ~ 1", table([1, 2, 3]), distribution="exponential")
    expected = np.log([1 - a, a - np.exp(-1.5), b, a - b]).mean()
    assert pick(seen.score(visits, bins=[1, 2]), "log_score") == pytest.approx(expected)


@each(lambda entry: entry.outcome != "Transition" and not entry.is_among(INCONSISTENT))
def test_every_fit_is_scored_alike(entry):
    data = ordinary(200)
    data = data.assign(left=data["left"].where(data["e"] == 0, data["t"]))
    if entry.name == "pohar_perme":
        with pytest.raises(hz.DataError, match="net survival cannot be held"):
            entry.fit(data).score(data)
        return
    scores = entry.fit(data).score(data, bins=[2, 5, 9])
    curves = hz.baselines.kaplan_meier("Surv(t, e) ~ x", data).score(bins=[2, 5, 9])
    toss = np.log(2) * ((data["e"] == 1) & (data["t"] <= 9)).mean() * ("cause" in entry.formula())  # of the cause
    assert abs(pick(scores, "log_score") + toss - pick(curves, "log_score")) < pick(curves, "log_score", "sd")
    if entry.takes_entry and entry.outcome != "Interval":
        np.testing.assert_allclose(pick(scores, "brier"), pick(curves, "brier"), atol=0.01)


def test_a_history_is_scored_by_its_absorption():
    rows = ordinary().assign(id=range(60), start="well", end=lambda d: np.where(d["e"] == 1, "dead", "none"))
    ill = rows[rows["t"] > 4]
    history = pd.concat([rows.drop(ill.index), ill.assign(t=4.0, end="ill"), ill.assign(entry=4.0, start="ill")])
    states = hz.baselines.aalen_johansen('Transition(entry, t, start, end, censored="none", id=id) ~ x', history)
    expected = hz.baselines.kaplan_meier("Surv(t, e) ~ x", rows).score(times=[3, 8])
    pd.testing.assert_frame_equal(states.score(times=[3, 8]), expected)


def test_a_landmark_scores_those_under_observation(melanoma):
    fit = hz.baselines.cox("Surv(entry, years, died) ~ thickness", rows := melanoma.assign(entry=0.0))
    later = rows[rows["years"] > 2].assign(entry=2.0)
    pd.testing.assert_frame_equal(fit.score(rows, 5, given=2), fit.score(later, 5))
    mixed = later.assign(entry=np.where(later["male"], 2.0, 1.0))
    assert fit.score(mixed)["metric"].tolist() == ["c_index", "log_score"]
    for options, message in (
        ({"data": mixed, "times": 5}, "Pass given="),
        ({"times": 16}, "times must lie"),
        ({"cause": 1}, "not among"),
    ):
        with pytest.raises(hz.DataError, match=message):
            fit.score(**options)


def test_cross_validation_refits_without_each_fold(melanoma):
    build = partial(hz.baselines.cox, "Surv(years, died) ~ ulcer + age", ties="breslow")
    fold, options = melanoma.index % 3, {"times": 5, "bins": [2, 5]}
    scores = hz.cross_validate(build(melanoma), fold, **options, **QUIET)
    parts = [build(melanoma[fold != k]).score(melanoma[fold == k], **options) for k in range(3)]
    expected = np.average([pick(part, "log_score") for part in parts], weights=np.bincount(fold))
    assert pick(scores, "log_score") == pytest.approx(expected)
    assert min(pick(p, "c_index") for p in parts) < pick(scores, "c_index") < max(pick(p, "c_index") for p in parts)
    pd.testing.assert_frame_equal(hz.cross_validate(build, fold, data=melanoma, **options, **QUIET), scores)


def test_a_subjects_rows_stay_together():
    heart, seen = hz.datasets.heart(), []

    def build(rows):
        seen.append(rows["id"].value_counts())
        return hz.baselines.cox("Surv(start, stop, event) ~ age + transplant", rows)

    with pytest.raises(hz.DataError, match="groups="):
        hz.cross_validate(build, 4, data=heart, **QUIET)
    hz.cross_validate(build, 4, data=heart, groups="id", **QUIET)
    assert all(counts.eq(seen[0][counts.index]).all() for counts in seen)
    assert sum(map(len, seen[-4:])) == 3 * 103


def test_folds_give_the_same_on_any_executor():
    model = hz.BetaProcessCox("Surv(start, stop, event) ~ age + transplant", hz.datasets.heart())
    run = partial(hz.cross_validate, model, 3, groups="id", draws=50, random_seed=4, **QUIET)
    here = run()
    for pool in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))):
        with pool:
            pd.testing.assert_frame_equal(run(executor=pool), here)


def test_compare_ranks_families_on_one_score():
    rng = np.random.default_rng(2)
    rows = hz.simulate(
        {"x": rng.uniform(0, 2, 300)}, baseline=0.2, coefficients={"x": 1.2}, follow_up=3, random_seed=rng
    )
    models = {
        "curve": hz.DirichletSurvival("Surv(time, event) ~ 1", rows),
        "beta": hz.BetaProcessCox("Surv(time, event) ~ x", rows),
        "additive": hz.GammaChainAalen("Surv(time, event) ~ x", rows),
        "weibull": hz.baselines.aft("Surv(time, event) ~ x", rows),
    }
    ranked = hz.compare(models, 4, draws=100, chains=2, **QUIET)
    assert ranked.index[-1] == "curve"
    assert ranked["upper"].iloc[-1] < 0 == ranked["difference"].iloc[0]
    assert (ranked["difference_sd"] < ranked["sd"] / 2).iloc[:3].all()  # like models err on the same subjects
    alone = hz.cross_validate(models["weibull"], 4, **QUIET)
    assert pick(alone, "log_score") == pytest.approx(ranked.loc["weibull", "log_score"])
    with pytest.raises(hz.DataError, match="differ in their rows"):
        hz.compare({**models, "fewer": hz.baselines.cox("Surv(time, event) ~ x", rows[1:])})


def test_trouble_in_a_fold_is_named():
    rows = ordinary().assign(site=["rare"] + ["a", "b"] * 29 + ["a"])
    with pytest.raises(hz.DataError, match=r"With fold \d held out: 'site' has a level"):
        hz.cross_validate(hz.baselines.kaplan_meier("Surv(t, e) ~ site", rows), 3, **QUIET)
    build = partial(hz.baselines.aalen, "Surv(t, e) ~ x", method="npmle")
    with pytest.warns(hz.HazardryWarning) as caught:
        hz.cross_validate(build, 3, data=rows, bins=[4], **QUIET)
    assert sum("In 3 of the 3 fits" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize("model", [hz.baselines.cox, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:.*far outside the fitted data")  # one fold holds the highest pgr by far
def test_the_estimator_works_in_scikit_learn(model):
    gbsg, times = hz.datasets.gbsg(), np.array([500.5, 1000.5])
    X, y = gbsg[["age", "nodes", "pgr"]], Surv.from_dataframe("status", "rfstime", gbsg)
    estimator = SurvivalEstimator(model, fit_options={"draws": 100}, random_state=1)
    pipeline = make_pipeline(StandardScaler(), estimator)
    assert (cross_val_score(pipeline, X, y, cv=3) > 0.55).all()
    expected = hz.baselines.cox("Surv(rfstime, status) ~ age + nodes + pgr", gbsg).score(times=times)
    tolerance = 1e-3 if model else 3e-3  # ties with censorings, and the posterior's Monte Carlo error
    assert pipeline.fit(X, y).score(X, y) == pytest.approx(pick(expected, "c_index"), abs=tolerance)
    brier, uno = (
        metrics.as_integrated_brier_score_scorer(pipeline, times),
        metrics.as_concordance_index_ipcw_scorer(estimator, times[1]),
    )
    assert -brier.fit(X, y).score(X, y) == pytest.approx(pick(expected, "integrated_brier"), abs=tolerance)
    assert uno.fit(X, y).score(X, y) == pytest.approx(pick(expected, "c_index_ipcw")[1], abs=tolerance)
    curve = estimator.fit(X, y).predict_survival_function(X[:2])[1]
    np.testing.assert_array_equal(curve.y, estimator.predict_survival_function(X[:2], return_array=True)[1])


def test_the_concordance_of_a_frailty_fit_ranks_by_its_frailties_too():
    rng, g = np.random.default_rng(0), np.arange(400) % 20
    data = {"t": rng.exponential(np.exp(rng.normal(0, 1.5, 20))[g]), "e": 1, "x": rng.normal(size=400), "g": g}
    fit = hz.baselines.cox("Surv(t, e) ~ x", data, frailty="g")
    risk = fit.linear_predictor(data).values.ravel()
    concordance = (risk[:, None] > risk)[data["t"][:, None] < data["t"]].mean()
    assert fit.score(data, times=1).set_index("metric").loc["c_index", "estimate"] == pytest.approx(concordance)


def test_default_times_count_weights_as_repeats_and_other_columns_are_ignored(melanoma):
    data = melanoma.assign(w=np.where(melanoma["years"] < 3, 5, 1))
    repeated = data.loc[data.index.repeat(data["w"])].reset_index(drop=True)
    weighted = hz.baselines.cox("Surv(years, died) ~ ulcer", data, weights="w").score(data.rename(columns={"male": 0}))
    plain = hz.baselines.cox("Surv(years, died) ~ ulcer", repeated).score(repeated)
    np.testing.assert_allclose(weighted[["time", "estimate"]], plain[["time", "estimate"]])


def test_intervals_cover_with_about_five_events():
    """Limits at 1.96 errors from the estimate cover three quarters of these sets."""
    rng, n_sets = np.random.default_rng(1), 200

    def rows(n):
        x = rng.normal(size=n)
        lifetime, censoring = rng.exponential(np.exp(-x)), rng.exponential(3, n)
        return pd.DataFrame({"t": np.minimum(lifetime, censoring), "e": lifetime <= censoring, "x": x})

    score = partial(hz.baselines.cox("Surv(t, e) ~ x", rows(300)).score, times=0.033, bins=[1])
    truth, sets = score(rows(100_000))["estimate"], [rows(100) for _ in range(n_sets)]
    scores = [score(one) for one in sets if (one["e"] & (one["t"] <= 0.033)).any()]
    covered = np.mean([truth.between(one["lower"], one["upper"]) for one in scores], axis=0)
    assert (covered > 0.95 - Z * np.sqrt(0.95 * 0.05 / n_sets)).all()
