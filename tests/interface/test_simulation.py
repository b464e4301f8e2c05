"""The simulator, against closed-form lifetimes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hazardry as hz

N = 4000
X = pd.DataFrame({"x": np.random.default_rng(0).uniform(0, 2, N)})


def is_exponential(values):
    return stats.kstest(values, "expon").pvalue > 1e-5


def test_additive_lifetimes_have_the_hazard_given():
    rows = hz.simulate(X, additive={"Intercept": 0.3, "x": lambda t: 2 * t}, random_seed=1)
    assert rows["event"].all()
    assert is_exponential(0.3 * rows["time"] + rows["x"] * rows["time"] ** 2)
    assert not is_exponential(0.3 * rows["time"] + rows["x"] * rows["time"])


def test_proportional_lifetimes_have_the_hazard_given():
    rows = hz.simulate(X, baseline=stats.weibull_min(2.0), coefficients={"x": -0.8}, random_seed=1)
    assert is_exponential(rows["time"] ** 2 * np.exp(-0.8 * rows["x"]))
    assert not is_exponential(rows["time"] ** 2)


@pytest.mark.parametrize(
    ("hazard", "integral"),
    [
        (lambda t: 0.3 * t**-0.7, lambda t: t**0.3),
        (lambda t: 1e4 * np.exp(1e4 * t), lambda t: np.expm1(1e4 * t)),
        (lambda t: 0.0 if t < 0.37 else 2.0, lambda t: 2 * (t - 0.37)),
        (lambda t: 1e-7, lambda t: 1e-7 * t),
    ],
    ids=["pole", "steep", "step-and-scalar", "slow"],
)
def test_functions_are_integrated_to_five_digits(hazard, integral):
    exposure = hz.simulate(300, baseline=1.0, random_seed=2)["time"]
    np.testing.assert_allclose(
        integral(hz.simulate(300, baseline=hazard, random_seed=2)["time"]), exposure, rtol=1e-5, atol=1e-9
    )


def test_censoring_competes_with_the_event_until_the_follow_up_ends():
    rows = hz.simulate(N, baseline=1.0, censoring=3.0, follow_up=0.5, random_seed=3)
    assert rows["time"].max() == 0.5
    assert stats.binomtest(int(rows["event"].sum()), N, -np.expm1(-2) / 4).pvalue > 1e-5
    assert stats.binomtest(int((rows["time"] == 0.5).sum()), N, np.exp(-2)).pvalue > 1e-5


def test_a_seed_that_also_drew_the_covariates_does_not_tie_them_to_the_lifetimes():
    x = np.random.default_rng(6).exponential(size=500)
    assert stats.spearmanr(x, hz.simulate({"x": x}, baseline=1.0, random_seed=6)["time"]).pvalue > 1e-5


def test_a_term_may_be_negative_if_no_hazard_is():
    rows = hz.simulate(X, additive={"Intercept": 2.5, "x": lambda t: -1.0}, random_seed=4)
    assert is_exponential((2.5 - rows["x"]) * rows["time"])
    assert list(X) == ["x"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either additive"),
        ({"additive": {"x": 1}, "baseline": 1}, "either additive"),
        ({"additive": {"y": 1}}, "no column 'y'"),
        ({"additive": {"x": "fast"}}, "number or a function"),
        ({"additive": {"Intercept": 1, "x": -1}}, "cannot be negative"),
        ({"additive": {"Intercept": 1, "x": lambda t: -t}, "follow_up": 3}, "cannot be negative"),
        ({"baseline": 0}, "follow_up="),
        ({"baseline": lambda t: np.exp(-t)}, "follow_up="),
        ({"baseline": lambda t: np.nan}, "not finite"),
        ({"baseline": 1, "censoring": -1}, "censoring must"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(hz.DataError, match=message):
        hz.simulate(X.head(50), random_seed=5, **options)
