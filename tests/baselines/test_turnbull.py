"""Turnbull's estimator, and the conventions of the interval outcomes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hazardry as hz
from hazardry.baselines import turnbull
from hazardry.baselines.interval import mass_errors, mixture_solver

INF = np.inf
FORMULA, CLOSED = "Interval(left, right) ~ 1", 'Interval(left, right, closed="both") ~ 1'
TEN = {"left": [1, 8, 8, 7, 7, 17, 37, 46, 46, 45], "right": [7, 8, 10, 16, 14, INF, 44, INF, INF, INF]}
REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "interval.json").read_text())["turnbull"]


@pytest.fixture(scope="module")
def cosmesis():
    return turnbull("Interval(left, right) ~ treatment", hz.datasets.breast_cosmesis())


def test_cosmesis_matches_npsurv(cosmesis):
    for name, arm in cosmesis.support().groupby("treatment"):
        for column in ("left", "right", "mass"):
            np.testing.assert_allclose(arm[column].clip(upper=1e300), REFERENCE[name][column], atol=1e-6)
    assert cosmesis.log_likelihood == pytest.approx(sum(arm["log_likelihood"] for arm in REFERENCE.values()))


@pytest.mark.parametrize(("formula", "expected"), [(FORMULA, [0.9, 0.7, 0.375]), (CLOSED, [5 / 6, 0.5, 0.375])])
def test_open_and_closed_left_ends(formula, expected):
    np.testing.assert_allclose(turnbull(formula, TEN).survival(times=[7, 8, 44]).values[0], expected, atol=1e-8)


def test_the_curve_is_undetermined_inside_an_interval_with_mass():
    fit = turnbull(FORMULA, {"left": [1, 2, 3], "right": [10, 11, INF]})
    assert fit.support()[["left", "right", "mass"]].to_numpy().tolist() == [[3, 10, 1]]
    table = fit.survival(times=[3, 3.01, 9.99, 10]).to_frame()
    assert table.undetermined.tolist() == [False, True, True, False]
    assert table.estimate.tolist() == [1, 1, 0, 0]
    (box,) = [shape for shape in fit.plot().collections if shape.get_hatch()]
    assert box.get_paths()[0].get_extents().extents.tolist() == [3, 0, 10, 1]
    closed = turnbull(CLOSED, {"left": [1, 2, 3], "right": [10, 11, INF]})
    assert closed.survival(times=[2.99, 3]).to_frame().undetermined.tolist() == [False, True]


@pytest.mark.parametrize("n", [60, 50_000])
def test_right_censored_rows_give_kaplan_meier_and_greenwood(n):
    rng = np.random.default_rng(n)
    time, event = rng.integers(0, n // 2, n) / (n / 20), rng.random(n) < 0.6
    rows, times = {"left": time, "right": np.where(event, time, INF), "event": event}, [0, 1.05, 4, 8]
    fit, expected = turnbull(FORMULA, rows), hz.baselines.kaplan_meier("Surv(left, event) ~ 1", rows)
    for call in (lambda f: f.survival(times=times), lambda f: f.restricted_mean(8), lambda f: f.quantile(0.3)):
        pd.testing.assert_frame_equal(call(fit).to_frame(), call(expected).to_frame(), rtol=1e-5)
    ours, theirs = (f.cumulative_hazard(times=4).to_frame() for f in (fit, expected))
    assert ours.estimate[0] == pytest.approx(theirs.estimate[0])
    assert ours.sd[0] == pytest.approx(theirs.sd[0], rel=0.05)
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood)


def test_empty_ends_and_a_left_end_of_zero_are_censored():
    def masses(left, right):
        return turnbull(FORMULA, {"left": left, "right": right}).support()[["left", "right", "mass"]].to_numpy()

    np.testing.assert_array_equal(masses([np.nan, 4], [2, np.nan]), [[0, 2, 0.5], [4, INF, 0.5]])
    np.testing.assert_array_equal(masses([0, 0], [0, 2]), [[0, 0, 1]])
    np.testing.assert_array_equal(masses([0, 0], [0, INF]), [[0, 0, 0.5], [0, INF, 0.5]])
    np.testing.assert_allclose(masses([0.1 + 0.2, 0.3], [0.3, INF]), [[0.3, 0.3, 0.5], [0.3, INF, 0.5]])


def test_the_standard_errors_invert_the_numerical_information(cosmesis):
    rows = hz.datasets.breast_cosmesis().query("treatment == 'radio_chemo'")
    sets = cosmesis.support().query("treatment == 'radio_chemo'")
    holds = (rows.left.to_numpy()[:, None] <= sets.left.to_numpy()) & (
        sets.right.to_numpy() <= rows.right.to_numpy()[:, None]
    )
    scores = (holds[:, :-1] * 1.0 - holds[:, -1:]) / (holds @ sets.mass.to_numpy())[:, None]
    running = np.tri(len(sets) - 1)
    covariance = running @ np.linalg.inv(scores.T @ scores) @ running.T
    curve = cosmesis.survival({"treatment": "radio_chemo"}, times=sets.right[:-1])
    np.testing.assert_allclose(curve.to_frame().sd, np.sqrt(np.diag(covariance)))
    drop = curve.sel(time=sets.right.iloc[1]) - curve.sel(time=sets.right.iloc[4])
    assert drop.to_frame().sd[0] ** 2 == pytest.approx(covariance[1, 1] + covariance[4, 4] - 2 * covariance[1, 4])


def test_simulated_errors_and_the_bootstrap_agree_with_the_information(monkeypatch):
    rng = np.random.default_rng(1)
    left = np.floor(rng.uniform(0, 6, 3000))
    rows = {"left": left - (rng.random(3000) < 0.4) * (left > 0), "right": left + 1 + (rng.random(3000) < 0.3)}

    def sd(**options):
        fit = turnbull(FORMULA, rows, **options)
        return [curve(times=[2, 4]).to_frame().sd for curve in (fit.survival, fit.cumulative_hazard)]

    expected, error = sd(), 4.5 / np.sqrt(2 * 400)
    np.testing.assert_allclose(sd(variance="bootstrap", n_resamples=400), expected, rtol=error)
    monkeypatch.setattr(mass_errors, "MOST_DENSE", 2)
    np.testing.assert_allclose(sd(), expected, rtol=error)
    assert not np.allclose(sd(), expected)
    assert np.isnan(sd(variance="none")).all()


def test_groups_are_independent(cosmesis):
    curve = cosmesis.survival(times=[10, 30])
    difference = (curve.sel(row=1) - curve.sel(row=0)).to_frame()
    np.testing.assert_allclose(difference.sd, np.hypot(*curve.to_frame().sd.to_numpy().reshape(2, 2)))


def test_a_self_consistent_estimate_that_is_no_maximum_is_left():
    lo, hi = np.array([0, 0, 0, 1, 1, 2]), np.array([1, 2, 2, 3, 3, 3])
    rows, mass = (mixture_solver.Mixture(np.arange(6), lo, hi, np.ones(6), np.ones(6)), np.array([0.5, 0.0, 0.5]))
    mixture_solver.self_consistency_step(rows, mass)
    assert mass.tolist() == [0.5, 0.0, 0.5]
    assert mixture_solver.breach(rows, mass) == pytest.approx(1 / 3)
    mixture_solver.maximise(rows, mass, 100)
    np.testing.assert_allclose(mass, 1 / 3)


def test_stopping_early_is_reported(monkeypatch):
    monkeypatch.setattr(mixture_solver, "MAX_ITERATIONS", 1)
    with pytest.warns(hz.ConvergenceWarning, match="conditions for a maximum"):
        turnbull(FORMULA, hz.datasets.breast_cosmesis())


@pytest.mark.parametrize("variance", ["information", "bootstrap", "none"])
def test_a_saved_fit_predicts_identically(variance, tmp_path):
    fit = turnbull(FORMULA, TEN, variance=variance, n_resamples=5)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        hz.load(tmp_path / "fit.nc").survival().to_frame(), fit.survival().to_frame(), check_exact=True
    )


@pytest.mark.parametrize(
    ("formula", "rows", "message"),
    [
        (FORMULA, {"left": [1, 3], "right": [2, 2]}, "lies before the left end.*row 1"),
        (FORMULA, {"left": [-1], "right": [2]}, "not negative"),
        (FORMULA, {"left": [1, np.nan], "right": [2, np.nan]}, "missing.*row 1"),
        ('Interval(left, right, closed="left") ~ 1', TEN, "closed must be"),
        ("Surv(a, b, e) ~ 1", {"a": [0, 1], "b": [2, 3], "e": [1, 1]}, "row 1.*kaplan_meier"),
    ],
)
def test_bad_input_is_refused(formula, rows, message):
    with pytest.raises(hz.DataError, match=message):
        turnbull(formula, rows)


@given(
    st.lists(st.tuples(st.integers(0, 9), st.sampled_from([0, 1, 2, 5, INF]), st.integers(1, 3)), min_size=1),
    st.booleans(),
)
def test_no_time_can_raise_the_likelihood(rows, closed):
    left, right, count = np.array([(a, a + width, n) for a, width, n in rows], dtype=float).T
    fit = turnbull(CLOSED if closed else FORMULA, {"left": left, "right": right}, weights=count)

    def holds(time):
        at_left = closed | (left == right) | ((left == 0) & (right < INF))
        return ((time[:, None] > left) | ((time[:, None] == left) & at_left)) & (time[:, None] <= right)

    sets = fit.support()
    chances = sets.mass.to_numpy() @ holds(np.minimum((sets.left + sets.right).to_numpy() / 2, 99))
    assert (holds(np.arange(0, 16, 0.5)) @ (count / chances)).max() == pytest.approx(count.sum())
    assert fit.log_likelihood == pytest.approx(count @ np.log(chances), abs=1e-9)
    assert fit.summary().estimate.between(0, 1).all()
