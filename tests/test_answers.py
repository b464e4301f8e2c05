"""Real analyses in which features meet, each with its right value from R or by hand."""

import json
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hazardry as hz
from hazardry.core import compat
from monte_carlo import Z

HERE = Path(__file__).parent
cox = hz.baselines.cox
pytestmark = pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")


def posterior(formula, data, model=hz.BetaProcessCox, draws=250, **options):
    return model(formula, data, **options).fit(draws, chains=2, random_seed=1, progressbar=False)


both = pytest.mark.parametrize("make", [cox, pytest.param(posterior, marks=pytest.mark.slow)])

not_markov = pytest.mark.filterwarnings("ignore:The time of entering a state")  # true of the prothrombin data


def read(name):
    return pd.read_csv(HERE / "data" / f"{name}.csv")


def pick(scores, metric, column="estimate"):
    return scores.loc[scores["metric"] == metric, column].item()


def assert_near(estimate, right, make, digits=6, share=1 / 3):
    """A classical value is R's. A posterior lies within a third of its sd of that."""
    value, sd = estimate.to_frame()[["estimate", "sd"]].to_numpy().T
    assert (np.abs(value - right) < (10.0**-digits if make is cox else sd * share)).all(), value


def cut(rows, at, exit, event, entry=None):
    """The rows in periods between some times, with `start`, `stop` and `period`."""
    first, parts = 0.0 if entry is None else rows[entry], []
    for period, (low, high) in enumerate(zip([0, *at], [*at, np.inf], strict=True)):
        part = rows.assign(start=np.maximum(first, low), stop=rows[exit].clip(upper=high), period=period)
        parts.append(part.assign(**{event: rows[event] * (rows[exit] <= high)}).query("start < stop"))
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="module")
def two_arms():
    colon = hz.datasets.colon().query("rx != 'Lev'")
    return colon.astype({"rx": str}).astype({"rx": pd.CategoricalDtype(["Obs", "Lev+5FU"])})


@both
def test_a_ratio_inside_an_interaction_says_where_it_holds(make, two_arms, tmp_path):
    fit = make("Surv(time, status) ~ rx * age", two_arms)
    ratios, mean = fit.hazard_ratios(), two_arms["age"].mean()
    table = ratios.to_frame()
    assert table["label"].tolist() == [
        f"rx: Lev+5FU vs Obs, at age = {mean:.4g}",
        "age: per unit, at rx = Obs",
        "age: per unit, at rx = Lev+5FU",
        "rx: Lev+5FU vs Obs × age",
    ]
    assert table["estimate"][0] == pytest.approx(0.69, abs=0.02)
    eta = fit.linear_predictor({"rx": ["Obs", "Lev+5FU"], "age": 45})
    expected = (eta.sel(row=1) - eta.sel(row=0)).exp(by_median=True).to_frame()[["estimate", "lower", "upper"]]
    at_45 = fit.hazard_ratios(at={"age": [45, 70]}).to_frame()
    np.testing.assert_allclose(at_45[["estimate", "lower", "upper"]][:1], expected)
    assert at_45["term"][:2].tolist() == ["rx[T.Lev+5FU]", "rx[T.Lev+5FU] | age = 70"]
    assert ratios.plot().get_yticklabels()[0].get_text() == table["label"][0]
    hz.report(fit, tmp_path / "page.html")
    sentence = (tmp_path / "page.html").read_text(encoding="utf-8").partition("<li>Having rx = Lev+5FU")[2]
    assert sentence.startswith(" rather than Obs multiplies the hazard by 0.")
    assert sentence.partition("</li>")[0].endswith(f", at age = {mean:.4g}.")


@pytest.mark.parametrize(
    ("right", "others"),
    [
        ("rx * ns(age, df=2)", {"age": 50}),
        ("rx * log(age) * sex", {"age": 50, "sex": 1}),
        ("rx / age", {"age": 50}),
        ("rx * I(age > 60) + rx * factor(extent)", {"age": 70, "extent": 3}),
        ("rx * strata(sex)", {"sex": 1}),
    ],
)
def test_every_kind_of_interaction_is_evaluated_as_a_prediction_would_be(right, others, two_arms):
    fit = cox(f"Surv(time, status) ~ {right}", two_arms.query("extent > 1"))
    eta = fit.linear_predictor({"rx": ["Obs", "Lev+5FU"], **others})
    ratio = fit.hazard_ratios(at=others).sel(term="rx[T.Lev+5FU]").to_frame()
    np.testing.assert_allclose(
        ratio[["estimate", "sd"]], (eta.sel(row=1) - eta.sel(row=0)).exp().to_frame()[["estimate", "sd"]]
    )
    with pytest.raises(hz.DataError, match="the columns in interactions are"):
        fit.hazard_ratios(at={"nodes": 1})


def test_ratios_of_causes_and_of_times_hold_where_they_say(melanoma, tmp_path):
    formula = 'Competing(years, status, censored="alive") ~ ulcer * age'
    fit = cox(formula, melanoma, shared=["ulcer"], terms={"other": ["ulcer", "age"]})
    b, table = fit.summary()["estimate"], fit.hazard_ratios(at={"age": 60}).to_frame().set_index("label")["estimate"]
    assert table["melanoma: ulcer: 1 vs 0, at age = 60"] == pytest.approx(
        np.exp(b["all: ulcer"] + 60 * b["melanoma: ulcer:age"])
    )
    assert table["other: ulcer: 1 vs 0"] == pytest.approx(np.exp(b["all: ulcer"]))
    fit = hz.baselines.aft("Surv(years, died) ~ ulcer * age", melanoma, distribution="lognormal")
    median = fit.quantile(0.1, {"ulcer": [0, 1], "age": melanoma["age"].mean()}).values
    hz.report(fit, tmp_path / "page.html")
    assert f"time to the event by {median[1] / median[0]:.2f}" in (tmp_path / "page.html").read_text(encoding="utf-8")
    labels = cox("Surv(years, died) ~ age + I(age^2)", melanoma).hazard_ratios().to_frame()["label"]
    assert labels[0] == "age: per unit, with I(age^2) held fixed"


def test_two_eyes_are_two_subjects():
    eyes = hz.datasets.diabetic()
    fit, folds = cox("Surv(time, status) ~ trt + risk + cluster(id)", eyes), pd.factorize(eyes["id"])[0] % 5
    scores = hz.cross_validate(fit, folds, groups="id", times=36, progressbar=False)
    assert [pick(scores, "brier"), pick(scores, "auc")] == pytest.approx([0.218369, 0.639541], abs=1e-6)
    pd.testing.assert_frame_equal(fit.score(eyes, 36, subject="id"), fit.score(eyes, 36))
    with pytest.raises(hz.DataError, match=r"overlap in time: see rows 0, 1, .*cluster\(id\)"):
        cox("Surv(time, status) ~ trt", eyes, id="id")


@both
def test_late_entries_are_not_taken_for_spells(make):
    mgus = hz.datasets.mgus2()
    rows = mgus.assign(entry=np.where(mgus["age"] < 60, 0, 1 + mgus["id"] % 12)).query("entry < futime")
    men = make("Surv(entry, futime, death) ~ sex + age", rows).standardize({"sex": "M"})
    assert men.n_subjects == 1279
    assert_near(men.survival(120), 0.349961, make)


@both
def test_spells_on_the_age_scale_are_their_subjects(make):
    years = cut(hz.datasets.mgus2().fillna({"hgb": 13.5}), 12 * np.arange(1, 36), "futime", "death")
    years = years.eval("start = age + start / 12").eval("stop = age + stop / 12")
    formula = "Surv(start, stop, death) ~ sex + I(age >= 70) + I(hgb < 12)"
    men = make(formula, years, id="id").standardize({"sex": "M"})
    assert (len(years), men.n_subjects) == (11722, 1384)
    assert_near(men.survival(85, given=75), 0.335757, make)
    unstated = cox(formula, years)
    for question in (
        unstated.standardize,
        partial(unstated.score, given=75),
        partial(hz.cross_validate, unstated, 2, bins=[80], progressbar=False),
    ):
        with pytest.warns(hz.AssumptionWarning, match="start where another ends.*id="):
            question()


def test_weights_go_with_their_table(melanoma):
    rows = melanoma.assign(w=np.where(melanoma["thickness"] < 2, 5, 1))
    for weights in ("w", rows["w"].to_numpy()):
        fit = cox("Surv(years, died) ~ ulcer + thickness", rows, ties="breslow", weights=weights)
        assert_near(fit.standardize({"ulcer": 1}, over=rows).survival(5), 0.790552, cox)
    assert_near(fit.standardize({"ulcer": 1}, over=rows[::-1], weights="w").survival(5), 0.790552, cox)
    assert_near(fit.standardize({"ulcer": 1}, weights=np.ones(205)).survival(5), 0.737, cox, 3)


def test_errors_of_scores_and_populations_are_over_clusters(melanoma):
    copies = pd.concat([melanoma.assign(person=range(205))] * 4)
    fit = cox("Surv(years, died) ~ thickness + ulcer + cluster(person)", copies, ties="breslow")
    assert pick(fit.score(), "c_index", "sd") == pytest.approx(0.0316695, abs=1e-7)
    once = cox("Surv(years, died) ~ thickness + ulcer", melanoma, robust=True)
    sds = [one.standardize(covariates="sampled").survival(5).to_frame()["sd"].item() for one in (fit, once)]
    assert sds[0] == pytest.approx(sds[1])


@pytest.mark.parametrize("right", ["karno:strata(period)", "karno + I(karno * (period > 0))"])
def test_a_period_is_not_held_for_ever(right, tmp_path):
    rows = cut(hz.datasets.veteran().assign(id=range(137)), [30, 90], "time", "status")
    fit = cox(f"Surv(start, stop, status) ~ {right}", rows, id="id")
    for question in (
        partial(fit.score, times=200),
        partial(fit.score, times=200, given=45),
        partial(fit.calibration, rows, 200),
        partial(fit.standardize().survival, 200),
        partial(hz.cross_validate, fit, 3, times=200, progressbar=False),
    ):
        with pytest.raises(hz.DataError, match=r"'period' stands for a period of time.*tv\(x\)"):
            question()
    assert 0 < pick(fit.score(times=25), "brier") < 0.2
    hz.report(fit, tmp_path / "page.html")
    assert "stands for a period of time" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "make", [cox, pytest.param(partial(posterior, model=hz.MultiStateCox), marks=pytest.mark.slow)]
)
@not_markov
def test_subjects_start_in_their_own_state(make):
    rows = read("prothr")
    fit = make('Transition(start, stop, state, to, censored="censored") ~ treat', rows, id="id")
    starts = rows["id"].map(rows.sort_values("start").groupby("id")["state"].first())
    for state, right in (("normal", 0.143), ("low", 0.294)):
        own = rows[starts == state]
        dead = 1 - fit.standardize(over=own).survival(365)
        assert_near(dead, right, make, 3)
        assert fit.calibration(own, 365, groups=1)["predicted"].item() == pytest.approx(float(dead))
    assert pick(fit.score(times=365), "auc") > 0.6


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_tied_moves_are_the_shares_that_moved(ties):
    rows = pd.DataFrame({"t": 1.0, "state": "start", "to": ["A"] * 20 + ["B"] * 20, "x": [0, 1] * 20})
    formula = "Transition(0, t, state, to, censored=[]) ~ x"
    np.testing.assert_allclose(
        cox(formula, rows, ties=ties).standardize().state_probabilities(1).values.ravel(), [0, 0.5, 0.5], atol=1e-12
    )
    assert cox(formula, rows, heavy_ties="hazards").state_probabilities(times=1).values[0, 0, 0] == pytest.approx(
        0.256, abs=1e-3
    )
    rng = np.random.default_rng(0)
    yearly = {"t": rng.integers(1, 4, 300), "cause": rng.choice(3, 300, p=[0.2, 0.6, 0.2])}
    ours, theirs = (
        fit.cumulative_incidence(times=[1, 2, 3]).to_frame()
        for fit in (
            cox("Competing(t, cause) ~ 1", yearly, ties=ties),
            hz.baselines.aalen_johansen("Competing(t, cause) ~ 1", yearly),
        )
    )
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"])
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.02)


@both
def test_the_standardised_hazard_of_recurrences_is_their_mean_number(make):
    rows = hz.datasets.bladder1().query("stop > start and treatment != 'pyridoxine'")
    fit = make("Surv(start, stop, status == 1) ~ treatment", rows, frailty="id", id="id")
    count = fit.standardize({"treatment": ["placebo", "thiotepa"]}).cumulative_hazard(50).to_frame()
    assert (np.abs(count["estimate"] - [2.71, 1.86]) < count["sd"]).all(), count  # of Nelson and Aalen
    own = fit.cumulative_hazard(rows.groupby("id").head(1).assign(treatment="placebo"), 50)
    assert count["estimate"][0] == pytest.approx(own.values.mean())


def test_recurrences_within_an_id_get_robust_errors_or_a_warning():
    rows, formula = hz.datasets.cgd(), "Surv(tstart, tstop, status) ~ treat"
    for method in (hz.baselines.logrank, hz.BetaProcessCox):
        with pytest.warns(hz.AssumptionWarning, match="Events recur within the subjects of 'id'"):
            method(formula, rows, id="id")
    for estimator in (cox, hz.baselines.nelson_aalen):
        pd.testing.assert_frame_equal(
            estimator(formula, rows, id="id").summary(), estimator(f"{formula} + cluster(id)", rows).summary()
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "right", "frailty"), [(cox, "trt", "id"), (posterior, "trt", "id"), (posterior, "trt + (1 | id)", None)]
)
def test_survival_tells_of_a_new_clusters_effect(make, right, frailty):
    eyes = hz.datasets.diabetic()
    fit, new = make(f"Surv(time, status) ~ {right}", eyes, frailty=frailty), {"trt": 0, "id": -1}
    later = fit.survival(new, 60, given=24).to_frame()
    population = fit.standardize(over={"trt": [0]})
    assert float(population.survival(60, given=24)) == pytest.approx(0.70, abs=0.02)
    assert abs(later["estimate"].item() - float(population.survival(60, given=24))) < Z * later["sd"].item() / 500**0.5
    assert float(fit.standardize({"trt": 0}).survival(60)) == pytest.approx(0.44, abs=0.02)
    if frailty:
        expected = fit.population_survival({"trt": 0}, 60).to_frame()[["estimate", "sd"]]
        np.testing.assert_allclose(population.survival(60).to_frame()[["estimate", "sd"]], expected, atol=1e-3)


@pytest.fixture(scope="module")
def visits():
    rows = hz.datasets.pbcseq().sort_values(["id", "day"])
    following = rows.groupby("id")["day"].shift(-1)
    return rows.assign(stop=following.fillna(rows["futime"]), died=following.isna() & (rows["status"] == 2))


@both
def test_a_landmark_uses_only_what_was_known(make, visits):
    fit = make("Surv(day, stop, died) ~ log(bili) + albumin + age", visits, id="id")
    scores = fit.score(given=1461)
    assert pick(scores, "c_index") == pytest.approx(0.81, abs=0.005)
    scrambled = visits.assign(bili=visits["bili"].where(visits["day"] <= 1461, 1.0))
    pd.testing.assert_frame_equal(fit.score(scrambled, given=1461, subject="id"), scores)
    with pytest.warns(hz.AssumptionWarning, match="'bili', 'albumin' change during the follow-up"):
        assert "baseline values of bili, albumin held fixed" in repr(fit.standardize().survival(1000))


def test_the_log_score_reads_covariates_at_the_start_of_each_bin(visits):
    fit = cox("Surv(day, stop, died) ~ log(bili)", visits, id="id")
    between = visits.assign(
        bili=visits["bili"].where((visits["day"] == 0) | ((visits["day"] <= 1000) & (visits["stop"] > 1000)), 9.0)
    )
    ours, changed = (pick(fit.score(rows, bins=[1000, 2000]), "log_score") for rows in (visits, between))
    assert (
        ours
        == changed
        != pick(
            fit.score(visits.assign(bili=visits.groupby("id")["bili"].transform("first")), bins=[1000, 2000]),
            "log_score",
        )
    )


def test_a_table_is_read_by_the_fits_id():
    heart = hz.datasets.heart()
    fit = cox("Surv(start, stop, event) ~ age + surgery + transplant", heart, id="id")
    path = {"id": 1, "start": [0, 50], "stop": [50, 300], "age": 0, "surgery": 0, "transplant": [0, 1]}
    assert float(fit.survival(path, 300)) == pytest.approx(0.29753, abs=5e-6)
    assert "103 subjects, 172 rows" in repr(fit)
    with pytest.warns(hz.AssumptionWarning, match="look like several spells.*id="):
        unstated = cox(fit.data.formula, heart).standardize({"transplant": 0})
    assert float(unstated.survival(100)) == pytest.approx(float(fit.standardize({"transplant": 0}).survival(100)))


@both
def test_a_row_far_outside_the_data_is_flagged(make):
    fit = make("Surv(time, status == 2) ~ age + log(bili) + albumin", hz.datasets.pbc())
    for wrong in ({"albumin": 35}, {"age": 520}):
        with pytest.warns(hz.ExtrapolationWarning, match=f"'{next(iter(wrong))}' is .* far outside the fitted data"):
            curve = fit.survival({"age": 52, "bili": 3, "albumin": 3.5} | wrong, 1826)
        assert curve.to_frame()["extrapolated"].all()
    assert "extrapolated" not in fit.survival({"age": 85, "bili": 3, "albumin": 1.5}, 1826).to_frame()


def test_recurrences_are_no_states_or_causes():
    rows = hz.datasets.bladder1().query("stop > start")
    rows = rows.assign(state="alive", to=rows["status"].map({0: "none", 1: "alive", 2: "dead", 3: "dead"}))
    with pytest.warns(hz.AssumptionWarning, match="alive -> alive, and count as censored"):
        cox('Transition(start, stop, state, to, censored="none") ~ number', rows, id="id")
    with pytest.warns(hz.AssumptionWarning, match="followed on after an event"):
        hz.baselines.aalen_johansen("Competing(start, stop, status) ~ 1", rows)
    with pytest.raises(hz.DataError, match="followed after failing from a competing cause"):
        hz.baselines.aalen_johansen("Competing(start, stop, status) ~ 1", rows, id="id")


@pytest.mark.slow
@pytest.mark.both_versions
@pytest.mark.parametrize("as_observed", [False, True])
@pytest.mark.parametrize("is_cure", [False, True])
def test_a_model_that_transforms_the_likelihood_has_no_result(melanoma, is_cure, as_observed):
    pm, died = compat.pymc(), melanoma["died"].to_numpy()
    chain = hz.models.GammaChainLikelihood("Surv(years, died) ~ 1", melanoma, prior=hz.GammaChain(knots=[2, 5]))

    def density(_, levels, cured):
        terms = chain(levels.flatten())
        mixed = pm.math.log((1 - cured) * pm.math.exp(terms) + cured * (1 - died))
        return mixed if is_cure else 0.5 * terms

    with pm.Model():
        arguments = chain.add_levels(), pm.Beta("cured", 1, 1)
        if as_observed:
            pm.CustomDist("y", *arguments, logp=density, signature="(k),()->()", observed=died.astype(float))
        else:
            pm.Potential("y", density(None, *arguments).sum())
    rng, dims = np.random.default_rng(0), ("chain", "draw")
    draws = {"log_levels": ((*dims, "piece"), rng.normal(-3, 0.1, (2, 200, 3))), "cured": (dims, rng.random((2, 200)))}
    idata = compat.to_idata({"posterior": xr.Dataset(draws, {"chain": [0, 1], "draw": range(200)})})
    if is_cure:
        with pytest.raises(hz.DataError, match="'y' is no sum of this likelihood's terms"):
            chain.result(idata)
    else:
        assert 0.7 < float(chain.result(idata).survival(times=5)) < 0.85
    pickle.dumps(chain)


@pytest.mark.slow
def test_censored_times_are_not_offered_for_loo_pit(melanoma):
    fit = posterior("Surv(years, died) ~ ulcer", melanoma, hz.GammaChainCox)
    assert compat.group_of(fit.to_arviz(predictive=True), "log_likelihood") is None
    assert compat.group_of(fit.to_arviz(), "log_likelihood")["outcome"].shape[-1] == 205


def test_the_end_of_the_follow_up_can_be_scored(melanoma):
    five = melanoma.assign(years=melanoma["years"].clip(upper=5), died=melanoma["died"] * (melanoma["years"] <= 5))
    fit = cox("Surv(years, died) ~ ulcer", five)
    assert fit.calibration(five, 5, groups=1)["observed"].item() == pytest.approx(0.231263, abs=1e-6)
    pd.testing.assert_frame_equal(fit.score(five, 5)[1:4], fit.score(melanoma, 5)[1:4])


def test_fine_gray_takes_censoring_by_a_column(melanoma):
    """The errors are those of the jackknife, from which `crr`'s differ in the fourth digit."""
    right = json.loads((HERE / "reference" / "censoring_groups.json").read_text())
    formula = 'Competing(days, status, censored="alive") ~ thickness + ulcer'
    make = partial(hz.baselines.fine_gray, formula, melanoma, cause="melanoma")
    table = make(censoring_by="ulcer").summary()
    np.testing.assert_allclose(table["estimate"], right["coef"], rtol=1e-6)
    np.testing.assert_allclose(table["sd"], right["se"], rtol=1e-3)
    assert abs(make().parameters[1] - right["coef"][1]) > 1e-4
    nudged = [make(censoring_by="ulcer", sampling_weights=1 + 1e-4 * own).parameters for own in np.eye(205)]
    np.testing.assert_allclose(
        table["sd"], np.linalg.norm((nudged - table["estimate"].to_numpy()) / 1e-4, axis=0), 1e-4
    )


def test_awkward_rows_are_scored_or_explained(melanoma):
    fit, holed = (
        cox("Surv(years, died) ~ thickness", melanoma),
        melanoma.assign(thickness=melanoma["thickness"].mask(melanoma.index == 7)),
    )
    with pytest.raises(hz.DataError, match='missing="drop"'):
        fit.score(holed)
    with pytest.warns(hz.MissingDataWarning):
        pd.testing.assert_frame_equal(fit.score(holed, missing="drop"), fit.score(melanoma.drop(7)))
    with pytest.raises(hz.DataError, match="Too many bins"):
        fit.score(bins=10**9)
    causes = cox('Competing(years, status, censored="alive") ~ thickness', melanoma)
    assert causes.score(melanoma.query("status != 'alive'"), 3, cause="melanoma")["estimate"].notna().all()
    with pytest.raises(hz.DataError, match="censored='alive' is not among"):
        causes.score(melanoma.replace({"alive": "well"}))
    with pytest.warns(hz.RangeWarning, match="No two subjects can be compared for 'c_index'"):
        alone = hz.cross_validate(cox(fit.data.formula, melanoma[:40]), 40, times=1, bins=[2], progressbar=False)
    assert alone["metric"].tolist() == ["brier", "log_score"]


@pytest.mark.parametrize(
    "make", [cox, pytest.param(partial(posterior, model=hz.MultiStateCox, draws=20), marks=pytest.mark.slow)]
)
@not_markov
def test_every_prediction_starts_from_a_state(make):
    fit = make('Transition(start, stop, state, to, censored="censored") ~ treat', read("prothr"), id="id")
    who, start = {"treat": "Placebo"}, {"given": 200, "from_state": "low"}
    dead = float(fit.state_probabilities(who, 900, **start).sel(state="dead"))
    assert float(fit.cumulative_incidence(who, 900, **start)) == pytest.approx(dead)
    assert float(fit.survival(who, 900, **start)) == pytest.approx(1 - dead)
    assert float(fit.standardize(who).survival(900, **start)) == pytest.approx(1 - dead)
    assert float(fit.restricted_mean(900, who, **start)) == pytest.approx(
        900 - float(fit.time_in_state(900, who, **start).sel(state="dead"))
    )
    assert float(fit.survival(who, float(fit.quantile(0.3, who, **start)), **start)) == pytest.approx(0.7, abs=0.02)
    assert float(fit.survival(who, 900, given=200, from_state="normal")) > 1.1 - dead


def texts_overlap(ax, texts):
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    return any(a.overlaps(b) for k, a in enumerate(boxes) for b in boxes[:k])


@both
def test_a_plot_has_a_curve_and_a_count_for_each_arm(make, two_arms):
    ax = make("Surv(time, status) ~ rx + age", two_arms).plot(at_risk=True, label="model")
    labels = [line.get_label() for line in ax.lines if line.get_gid() == "curve"]
    assert labels == ["model, rx=Obs, age=59.58", "model, rx=Lev+5FU, age=59.58"]
    hz.baselines.kaplan_meier("Surv(time, status) ~ rx", two_arms).plot(ax)
    assert [text.get_text() for text in ax.texts].count("315") == 2
    assert not texts_overlap(ax, ax.texts)


def test_the_titles_of_stacked_states_stay_apart(melanoma):
    fit = cox('Competing(years, status, censored="alive") ~ thickness + ulcer + male + age', melanoma)
    figure = fit.plot_states(melanoma[:3].eval("thickness = thickness / 3"))
    assert not texts_overlap(figure.axes[0], [ax.title for ax in figure.axes])


def test_coarse_times_leave_a_high_risk_its_chance():
    mgus = hz.datasets.mgus2().eval("cause = pstat + 2 * death * (1 - pstat)").eval("period = ceil(ptime / 60)")
    coarse, fine = (cox(f"Competing({time}, cause) ~ age", mgus) for time in ("period", "ptime"))
    old = {"age": [90, 95]}
    assert_near(coarse.survival(old, 1), fine.survival(old, 60).values.ravel(), posterior, share=1)
    observed = hz.baselines.aalen_johansen("Competing(period, cause) ~ 1", mgus).cumulative_incidence(times=1)
    np.testing.assert_allclose(coarse.standardize().cumulative_incidence(1).values, observed.values)


def test_one_cause_is_not_scored_from_a_landmark(melanoma):
    fit = hz.baselines.fine_gray('Competing(years, status, censored="alive") ~ ulcer', melanoma, cause="melanoma")
    with pytest.raises(hz.DataError, match="cannot be scored from there"):
        fit.calibration(melanoma, 8, given=3)
    assert fit.cumulative_incidence(times=8, given=3).name.endswith("without melanoma by then, alive or not")


def test_weights_that_cannot_follow_a_table_are_not_dropped_in_silence(melanoma):
    fit = cox("Surv(years, died) ~ ulcer", melanoma, sampling_weights=np.arange(205.0))
    with pytest.warns(hz.AssumptionWarning, match="weights were given as numbers"):
        fit.score(melanoma)
    pd.testing.assert_frame_equal(fit.score(melanoma, weights=np.arange(205.0)), fit.score())
    rows = cut(melanoma.assign(id=range(205)), [2], "years", "died").eval("w = 1 + period * ulcer")
    with pytest.raises(hz.DataError, match="weights change within subjects"):
        cox("Surv(start, stop, died) ~ ulcer", rows, id="id", sampling_weights="w").calibration(rows, 5)


@not_markov
def test_a_history_starts_where_its_state_is_known():
    rows = read("prothr")
    fit = cox('Transition(start, stop, state, to, censored="censored") ~ treat', rows, id="id")
    history, who = rows.query("id == 2"), {"treat": "Placebo"}
    later = history.query("start >= 434")  # low from 434 to 729
    for table, given, start in ((history, 500, 500), (later[:1], 500, 500), (later, None, 434)):
        expected = fit.state_probabilities(who, 900, given=start, from_state="low")
        np.testing.assert_allclose(fit.state_probabilities(table, 900, given=given).values, expected.values)
    with pytest.warns(hz.AssumptionWarning, match="not every subject's state at given="):
        fit.survival(later, 900, given=100)
    assert fit.plot(from_state="low", given=500).get_ylabel() == "State probability from low given 500"
    with pytest.warns(hz.AssumptionWarning, match="subjects enter late"):
        fit.standardize(over=rows.query("id > 50 or start > 0"))


def test_the_report_of_recurrences_gives_their_mean_number(tmp_path):
    rows, formula = hz.datasets.cgd(), "Surv(tstart, tstop, status) ~ treat"
    with pytest.warns(hz.AssumptionWarning, match="not the chance of having had none"):
        hz.baselines.kaplan_meier(formula, rows, id="id")
    fit = cox(formula, rows, id="id")
    hz.report(fit, tmp_path / "page.html", by="treat", times=[300])
    page, mean = (tmp_path / "page.html").read_text(encoding="utf-8"), fit.cumulative_hazard({"treat": "placebo"}, 300)
    assert f"placebo, the mean number of events by time 300 is {float(mean):.1f} (" in page
    assert "chance of no event" not in page


def test_a_threshold_has_a_curve_for_each_side(melanoma):
    ax = cox("Surv(years, died) ~ I(age > 60)", melanoma).plot()
    medians = melanoma.groupby(melanoma["age"] > 60)["age"].median()
    assert [line.get_label() for line in ax.lines if line.get_gid() == "curve"] == [f"age={one:g}" for one in medians]


def test_folds_follow_the_rows_labels(melanoma):
    scores = [
        hz.cross_validate(cox("Surv(years, died) ~ age", rows), 3, progressbar=False)
        for rows in (melanoma, melanoma.sample(frac=1, random_state=0))
    ]
    pd.testing.assert_frame_equal(*scores)
