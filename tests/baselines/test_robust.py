"""Sampling weights and cluster(): against R, and against a jackknife that R works out by differences."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_against_r import DATA, TIMES, assert_curves, close

import hazardry as hz
from catalogue import ENTRIES, ordinary
from hazardry import baselines
from hazardry.cli.program import main

R = json.loads((Path(__file__).parents[1] / "reference" / "robust.json").read_text())
ROWS = DATA.assign(w=R["w"])
NEW = {"x": [-1, 0.5], "z": [0, 1], "site": [1, 2]}
DESIGNS = {"weighted": ("", "w"), "clustered": (" + cluster(family)", None), "both": (" + cluster(family)", "w")}
each_design = pytest.mark.parametrize("design", DESIGNS)


def fitted(estimator, right, design, rows=ROWS, **options):
    cluster, weights = DESIGNS[design]
    return estimator(f"Surv(entry, time, event) ~ {right}{cluster}", rows, sampling_weights=weights, **options)


def assert_jackknife(estimates, reference):
    table = pd.concat([estimate.to_frame() for estimate in estimates])
    close(table[["estimate", "sd"]].T, [reference["value"], reference["se"]])


@each_design
def test_kaplan_meier(design):
    fit, reference = fitted(baselines.kaplan_meier, "z", design), R[design]
    curves, means = fit.survival(times=TIMES), fit.restricted_mean(9)
    assert_curves(curves, reference["km"])
    close(fit.n_at_risk(TIMES), reference["km"]["n.risk"])
    quartile = fit.quantile(0.25).to_frame()
    for ours, theirs in {"estimate": "quantile", "lower": "lower", "upper": "upper"}.items():
        close(quartile[ours].replace(np.inf, np.nan), reference["quartile"][theirs])
    contrasts = [curves.sel(z=1) - curves.sel(z=0), means, means.sel(z=1) - means.sel(z=0)]
    assert_jackknife(contrasts, reference["contrasts"])


@each_design
def test_nelson_aalen(design):
    for estimator in (baselines.nelson_aalen, baselines.kaplan_meier):
        table = fitted(estimator, "z", design).cumulative_hazard(times=TIMES).to_frame()
        close(table[["estimate", "sd"]].T, [R[design]["km"]["cumhaz"], R[design]["km"]["std.chaz"]])
    rounded = fitted(baselines.nelson_aalen, "z", design, ties="rounded").cumulative_hazard(times=TIMES).to_frame()
    close(rounded["estimate"], R[design]["rounded"]["value"])
    close(rounded["sd"], R[design]["rounded"]["se"])


@each_design
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox(design, ties):
    fit, reference = fitted(baselines.cox, "x + z + strata(site)", design, ties=ties), R[design]["cox"][ties]
    close(fit.summary()[["estimate", "sd"]].T, [reference["coef"], reference["se"]])
    close(fit.tests()["statistic"], reference["tests"])
    for kind in ("score", "dfbeta"):
        close(fit.residuals(kind), reference[kind])
    assert_jackknife([fit.survival(NEW, TIMES)], reference["jackknife"])
    as_in_r = fitted(baselines.cox, "x + z + strata(site)", design, ties=ties, robust="coefficients")
    assert_curves(as_in_r.survival(NEW, TIMES), reference["curves"])


def test_recurrent_infections():
    cgd = hz.datasets.cgd()
    formula = "Surv(tstart, tstop, status) ~ treat + cluster(id)"
    close(baselines.cox(formula, cgd).summary()[["estimate", "sd"]], [-1.09529, 0.31194], 1e-5)
    mean = baselines.nelson_aalen(formula, cgd).cumulative_hazard(times=[100, 200, 300]).to_frame()
    close(mean[["estimate", "sd"]].T, [R["recurrent"]["cumhaz"], R["recurrent"]["std.chaz"]])


def test_a_small_weighted_set():
    rows = {"t": [1, 1, 2, 2, 2, 3, 4, 4], "e": [1, 1, 1, 1, 0, 1, 1, 0], "x": [1, 1, 1, 0, 1, 0, 1, 0]}
    fit = baselines.cox("Surv(t, e) ~ x", rows, ties="breslow", sampling_weights=[1.5, 0.5, 2.25, 1, 1, 0.75, 3, 1.25])
    close(fit.summary()[["estimate", "sd"]], [0.61391, 0.83979], 1e-5)


@pytest.mark.parametrize("estimator", [baselines.kaplan_meier, baselines.nelson_aalen, baselines.cox])
@pytest.mark.parametrize("factor", [1e-4, 1e6])
def test_the_scale_of_sampling_weights_does_not_matter(estimator, factor):
    fits = [fitted(estimator, "z", "weighted", ROWS.assign(w=ROWS["w"] * scale)) for scale in (1, factor)]
    pd.testing.assert_frame_equal(*(fit.survival({"z": [0, 1]}).to_frame() for fit in fits), rtol=1e-6)
    if estimator is baselines.cox:
        pd.testing.assert_frame_equal(*(fit.test_proportional_hazards() for fit in fits), rtol=1e-6)
        pd.testing.assert_frame_equal(*(fit.residuals("scaled-schoenfeld") for fit in fits), rtol=1e-6)


@pytest.mark.parametrize("estimator", [baselines.kaplan_meier, baselines.cox])
def test_copies_within_a_cluster_tell_nothing_new(estimator):
    options = {"ties": "breslow"} if estimator is baselines.cox else {}
    once, thrice = (fitted(estimator, "z", "clustered", ROWS.assign(n=n), weights="n", **options) for n in (1, 3))
    pd.testing.assert_frame_equal(*(fit.survival(times=TIMES, given=2).to_frame() for fit in (once, thrice)))
    if estimator is baselines.cox:
        pd.testing.assert_frame_equal(once.test_proportional_hazards(), thrice.test_proportional_hazards())


def test_independent_rows_have_greenwoods_errors_and_bands():
    plain = baselines.kaplan_meier("Surv(time, event) ~ z", ROWS)
    robust = baselines.kaplan_meier("Surv(time, event) ~ z", ROWS, sampling_weights=np.ones(len(ROWS)))
    for given in (None, 3):
        tables = [fit.survival(given=given).to_frame(simultaneous=True) for fit in (plain, robust)]
        close(*(table["sd"] for table in tables), 1e-12)
        close(*(table["lower"] for table in tables), 0.006)  # the two multipliers are simulated


def test_many_event_times_are_thinned_but_quantiles_keep_their_limits():
    rng = np.random.default_rng(0)
    rows = {"t": rng.exponential(1, 900), "e": rng.random(900) < 0.8, "z": np.arange(900) % 2}
    plain, robust = (baselines.kaplan_meier("Surv(t, e) ~ z", rows, sampling_weights=w) for w in (None, np.ones(900)))
    assert robust.survival().values.shape[1] == 500 < plain.survival().values.shape[1]
    for q in (0.002, 0.5, 0.97):
        pd.testing.assert_frame_equal(robust.quantile(q).to_frame(), plain.quantile(q).to_frame())


def test_frequencies_are_independent_rows():
    rows = ROWS.assign(n=1 + ROWS.index % 3, w=1.0)
    fits = [
        baselines.cox("Surv(time, event) ~ x", rows, weights="n", robust=True),
        baselines.cox("Surv(time, event) ~ x", rows.loc[rows.index.repeat(rows["n"])], sampling_weights="w"),
    ]
    pd.testing.assert_frame_equal(*(fit.survival({"x": 1}, TIMES).to_frame() for fit in fits))


def test_designs_without_robust_errors_are_refused():
    formula = "Surv(time, event) ~ z + cluster(family)"
    for options, message in [
        ({"ties": "exact"}, "Exact"),
        ({"frailty": "site"}, "frailty"),
        ({"robust": False}, "need"),
    ]:
        with pytest.raises(hz.DataError, match=message):
            baselines.cox(formula, ROWS, **options)
    with pytest.raises(hz.DataError, match="one value"):
        baselines.kaplan_meier(formula, ROWS.assign(family=1))
    with pytest.warns(hz.RankWarning, match="z=0 are in one cluster"):
        baselines.kaplan_meier("Surv(time, event) ~ z + cluster(z)", ROWS)
    with pytest.warns(hz.RankWarning, match="2 clusters"):
        assert baselines.cox("Surv(time, event) ~ x + z + cluster(site)", ROWS).tests()["p_value"].isna().all()


@pytest.mark.parametrize(
    "entry", [e for e in ENTRIES if e.name not in ("kaplan_meier", "nelson_aalen", "cox", "fine_gray")], ids=str
)
def test_the_others_say_where_to_go(entry):
    with pytest.raises(hz.DataError, match="kaplan_meier, nelson_aalen, cox or fine_gray"):
        entry.build(ordinary(), "x + cluster(g)")
    with pytest.raises(hz.DataError, match="kaplan_meier, nelson_aalen, cox or fine_gray"):
        entry.build(ordinary().assign(w=0.5), weights="w")


@pytest.mark.parametrize("model", ["kaplan-meier", "cox"])
def test_the_command_saves_and_reports_them(model, tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    formula, out = "Surv(entry, time, event) ~ z + cluster(family)", tmp_path / "out"
    arguments = ["--model", model, "--option", "sampling_weights=w", "--out", str(out), "--quiet"]
    assert main(["fit", str(tmp_path / "rows.csv"), formula, *arguments]) == 0
    fit = fitted(getattr(baselines, model.replace("-", "_")), "z", "both")
    pd.testing.assert_frame_equal(hz.load(out / "fit.nc").survival().to_frame(), fit.survival().to_frame())
    assert "15 clusters of family, with sampling weights" in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("robust", [True, "coefficients"])
@pytest.mark.parametrize("scale", [1e-12, 1000.0])
def test_the_scale_of_sampling_weights_changes_nothing(scale, robust, melanoma):
    weights = np.random.default_rng(0).uniform(0.5, 2, len(melanoma))
    formula, options = "Surv(years, died) ~ ulcer + male", {"sampling_weights": "w", "robust": robust}
    plain, scaled = (hz.baselines.cox(formula, melanoma.assign(w=w), **options) for w in (weights, scale * weights))
    np.testing.assert_allclose(scaled.summary(), plain.summary(), rtol=1e-6)
    np.testing.assert_allclose(scaled.test_proportional_hazards(), plain.test_proportional_hazards(), rtol=1e-6)
    if robust is True:
        arms = [fit.standardize({"ulcer": [0, 1]}, covariates="sampled") for fit in (plain, scaled)]
        np.testing.assert_allclose(*(one.survival(5).to_frame()["sd"] for one in arms), rtol=1e-6)
        assert [one.n_subjects for one in arms] == [205, 205]


def test_a_report_of_competing_risks_with_sampling_weights(melanoma, tmp_path):
    formula = 'Competing(years, status, censored="alive") ~ thickness'
    hz.report(hz.baselines.cox(formula, melanoma.assign(w=1.5), sampling_weights="w"), tmp_path / "page.html")
    assert "thickness" in (tmp_path / "page.html").read_text(encoding="utf-8")
