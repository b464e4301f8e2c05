"""Default priors on truths that are skewed, sharp, periodic or bounded, each against its right value."""

import importlib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hazardry as hz
from hazardry.core.formats.old import UpToFormat3
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.terms.smooth_bases import RankSpline
from manual_examples import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
SHORT = {"draws": 200, "chains": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "case_studies")
    return importlib.import_module("default_coverage")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "name", "target", "cell", "n", "old"),
    [
        ("skewed", "receptors, saturating", "effect", 0, 20, {"formula": 'Surv(time, event) ~ s(x, scale="raw")'}),
        ("skewed", "lognormal, log x", "effect", 0, 20, {"formula": 'Surv(time, event) ~ s(x, scale="raw")'}),
        ("changing", "crossing Weibulls", "effect", 0, 40, None),
        ("changing", "sharp and early", "difference", 1, 40, None),
        ("detail", "periodic", "hazard", 9, 40, None),
        ("empty-corners", "age and illness", "age", 4, 20, {"options": {"signed": "box"}}),
    ],
)
def test_the_hardest_value_is_covered(study, monkeypatch, part, name, target, cell, n, old):
    """Intervals that cover 90% of the time fall below this count once in a thousand runs. An `old` prior must."""
    case, least = study.PARTS[part][name], stats.binom.ppf(0.001, n, 0.9)

    def n_covered():
        rngs = np.random.default_rng(0).spawn(n)
        return sum(study.replication(part, name, case.models[0], 100, rng)[target][cell] for rng in rngs)

    assert n_covered() >= least
    if old:
        monkeypatch.setitem(study.PARTS[part], name, case._replace(**old))
        assert n_covered() < least


def skewed_rows(n=120):
    rng = np.random.default_rng(0)
    x = np.round(rng.lognormal(2, 1.5, n))
    return pd.DataFrame({"t": rng.exponential(1 / np.sqrt(1 + x)), "e": 1, "x": x, "cause": 1 + np.arange(n) % 2})


def smooth_columns(model, values):
    predictor = model._predictor
    return predictor.terms[1].columns(predictor.data.rows({"x": values})).x


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*far outside the fitted data:hazardry.ExtrapolationWarning")
@settings(max_examples=10)
@given(st.integers(0, 99))
def test_a_smooths_weights_are_repeats_and_its_direction_does_not_matter(seed):
    rows, values = skewed_rows(40), np.array([-5, 0, 0.5, 3, 40, 1e4])
    weights = np.random.default_rng(seed).integers(1, 5, len(rows))
    repeated = rows.loc[rows.index.repeat(weights)].assign(t=lambda d: d["t"] + np.arange(len(d)))
    weighted = smooth_columns(hz.PartialLikelihoodCox("Surv(t, e) ~ s(x)", rows, weights=weights), values)
    turned = smooth_columns(hz.PartialLikelihoodCox("Surv(t, e) ~ s(x)", repeated.assign(x=-repeated["x"])), -values)
    np.testing.assert_allclose(weighted @ weighted.T, turned @ turned.T, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_a_smooth_goes_on_as_a_line_that_keeps_a_plateau():
    rng, x = np.random.default_rng(0), hz.datasets.gbsg()["pgr"]
    rows = {"t": rng.exponential(np.exp(1.2 * x / (x + 20))), "e": np.ones(len(x)), "x": x}
    fit = hz.PartialLikelihoodCox("Surv(t, e) ~ s(x)", rows).fit(**SHORT)
    values = np.array([fit._predictor.terms[1]._basis._inner[1], 1.5 * x.max(), 2 * x.max()])
    with pytest.warns(hz.ExtrapolationWarning, match="far outside"):
        slopes = fit.effect("x", values, reference=x.max()).draws.to_numpy()[0] / (values - x.max())
    np.testing.assert_allclose(slopes[:, 1:], slopes[:, :2], rtol=1e-6)
    assert abs(slopes.mean()) < 3 * slopes.std()


@pytest.mark.parametrize("options", ["", ', k=5, scale="raw"'])
def test_a_smooth_of_one_cause_keeps_its_options_and_ignores_the_rows_of_others(options):
    rows = skewed_rows()
    stacked = hz.CauseSpecificCox(f"Competing(t, cause) ~ s(x{options})", rows)._predictor
    alone = hz.PartialLikelihoodCox(f"Surv(t, cause == 1) ~ s(x{options})", rows)._predictor
    assert type(stacked.terms[1]._basis) is type(alone.terms[1]._basis)
    assert stacked.terms[1].size == alone.terms[1].size == (3 if options else 13)
    if not options:
        ours, theirs = (one.terms[1].columns(one.data.fitted_rows).x for one in (stacked, alone))
        np.testing.assert_allclose(ours[stacked.data.group == 0], theirs, atol=1e-8)


def test_the_clock_of_tv_holds_for_each_cause():
    model = hz.CauseSpecificCox('Competing(t, cause) ~ tv(x, k=12, clock="events")', skewed_rows())
    assert [term.size for term in model._predictor.terms[1:]] == [6, 6]


def test_rows_saved_in_format_3_keep_the_old_terms():
    rows = skewed_rows().assign(z=lambda d: np.sqrt(d["x"]))
    old = hz.PartialLikelihoodCox('Surv(t, e) ~ s(x, scale="raw") + tv(z, clock="events")', rows)._predictor
    saved = Predictor(replace(old.data, formula="Surv(t, e) ~ s(x) + tv(z)", conventions=UpToFormat3()), center=None)
    np.testing.assert_array_equal(saved.fitted.columns.x, old.fitted.columns.x)


@pytest.mark.slow
def test_an_abrupt_change_warns_and_says_when(study):
    rows = study.PARTS["changing"]["sharp and early"].simulate
    rows = pd.concat([rows(rng) for rng in np.random.default_rng(0).spawn(3)], ignore_index=True)
    with pytest.warns(hz.PriorWarning, match=r"tv\(x\) changes abruptly near time 0\.(0[6-9]|1)"):
        hz.PartialLikelihoodCox("Surv(time, event) ~ tv(x)", rows).fit(**SHORT)


@pytest.mark.parametrize(
    ("n", "outcome", "right", "knots"),
    [
        (150, "Surv(t, t > 0)", "1", 14),
        (560, "Surv(t, t > 0)", "1", 40),
        (3000, "Surv(t, t > 0)", "1", 80),
        (3000, "Interval(t, t + 1)", "1", 14),
        (3000, "Surv(t, t > 0)", "x", 24),
    ],
)
def test_knots_grow_with_the_exactly_timed_events(n, outcome, right, knots):
    rows = {"t": np.random.default_rng(0).exponential(size=n), "x": np.arange(n) % 2}
    model = (hz.GammaChainCox if right == "1" else hz.GammaChainAalen)(f"{outcome} ~ {right}", rows)
    assert f"mean_knots={knots})" in next(iter(model.priors().values()))


def two_treatments():
    rng = np.random.default_rng(0)
    x, z = np.array([[0, 1, 0], [0, 0, 1]])[:, np.arange(600) % 3]
    return pd.DataFrame({"t": rng.exponential(1 / (1 - 0.8 * x - 0.8 * z)), "e": 1, "x": x, "z": z})


@pytest.mark.filterwarnings("ignore::hazardry.RankWarning")
def test_two_treatments_that_nobody_combines_are_the_arms_of_a_factor(tmp_path):
    """Least squares on these is each arm's Nelson-Aalen curve, less the control's."""
    formula, rows = "Surv(t, e) ~ x + z", two_treatments()
    fit = hz.GammaChainAalen(formula, rows, signed=True).fit(**SHORT)
    np.testing.assert_allclose(fit._cuts.T, [[1, -1, -1]], atol=1e-9)
    ours, theirs = (one.cumulative_coefficients(1).to_frame() for one in (fit, hz.baselines.aalen(formula, rows)))
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < theirs["sd"]).all()

    fit.save(tmp_path / "fit.nc")
    with pytest.warns(hz.ExtrapolationWarning, match="as no fitted subject does"):
        table = hz.load(tmp_path / "fit.nc").survival({"x": [1, 0.5, 1], "z": [0, 0.5, 1]}, 1).to_frame()
    assert table["extrapolated"].tolist() == [False, False, True]
    assert (table["upper"] <= 1).all()
    assert table["estimate"][0] == pytest.approx(float(fit.survival({"x": 1, "z": 0}, 1)))


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 99))
def test_every_subjects_hazard_is_the_sum_of_its_terms(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 3)) * [1e-3, 1, 1e4]
    rows = pd.DataFrame(x, columns=list("abc")).assign(t=rng.exponential(np.exp(x[:, 1] / 2)), e=1)
    model = hz.GammaChainAalen("Surv(t, e) ~ a + b + c", rows, signed=True)
    prior = model.sample_prior(3, 1)
    by_terms = prior.cumulative_coefficients(0.5).draws.to_numpy()[0, ..., 0] @ np.vstack([np.ones(60), x.T])
    np.testing.assert_allclose(prior.cumulative_hazard(rows, 0.5).draws[0, ..., 0], by_terms, rtol=1e-6, atol=1e-8)


def test_a_hazard_that_no_positive_line_can_follow_warns_with_both_figures():
    rng = np.random.default_rng(0)
    age = rng.normal(67, 11, 1500)
    lifetime = rng.exponential(1 / (0.1 * np.exp(0.07 * (age - 67))))
    rows = pd.DataFrame({"t": lifetime.clip(max=7), "e": lifetime < 7, "age": age})
    design = np.column_stack([np.ones(1500), age])
    line = np.linalg.solve(design.T * rows["t"].to_numpy() @ design, design.T @ rows["e"])
    figures = f"'age' adds .* least squares gives {line[1]:.3g} .* in {np.sum(design @ line < 0)} of the 1,500 rows"
    with pytest.warns(hz.AssumptionWarning, match=f"not to be trusted: {figures}"):
        hz.GammaChainAalen("Surv(t, e) ~ age", rows, signed=True).fit(**SHORT)


def test_a_smooth_goes_on_with_its_slope_over_the_last_tenth():
    x = np.random.default_rng(0).lognormal(0, 1, 2000)
    spline, ends = RankSpline(x, np.ones(len(x)), 14), np.quantile(x, [0.9, 1])
    inner, last, beyond = spline(np.append(ends, ends[1] + 1))
    np.testing.assert_allclose(beyond - last, (last - inner) / np.ptp(ends), atol=1e-4)
