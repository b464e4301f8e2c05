"""`sd_prior=`, and horseshoes and mixtures in a dict, against prior draws that are weighted by the likelihood."""

import numpy as np
import pymc as pm
import pytest

import hazardry as hz
from monte_carlo import assert_agree, assert_differ, of_draws, of_weighted

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")]
N, LONG = 100_000, {"draws": 2000, "chains": 2, "random_seed": 1, "progressbar": False}
PLACE = np.arange(36)
ROWS = hz.simulate(
    {"x": PLACE % 2, "z": PLACE // 2 % 2, "g": PLACE // 4 % 3}, baseline=1, coefficients={"x": 0.7}, random_seed=1
).sort_values("time", ascending=False)
X, Z, G = ROWS[["x", "z", "g"]].to_numpy().T


def log_likelihood(eta):
    return (eta - np.log(np.cumsum(np.exp(eta), axis=1))).sum(axis=1)


def model(terms, **priors):
    return hz.PartialLikelihoodCox(f"Surv(time, event) ~ {terms}", ROWS, **priors)


def test_the_prior_of_an_sd():
    rng = np.random.default_rng(0)
    fit = model("(1 | g)", sd_prior={"g": pm.HalfNormal.dist(0.3)}).fit(**LONG)
    drawn = of_draws(fit.coefficients().draws, fit.random_effects().draws)
    for scale, check in ((0.3, assert_agree), (0.4, assert_differ)):
        sd = np.abs(rng.normal(0, scale, (N, 1)))
        effects = sd * rng.standard_normal((N, 3))
        check(drawn, of_weighted(np.hstack([sd, effects]), log_likelihood(effects[:, G])))
    assert "HalfNormal(0, 0.3)" in repr(fit)


def test_the_sd_of_a_slope_is_for_one_unit():
    rows, prior = ROWS.eval("dose = 50 * x"), {"g": pm.LogNormal.dist(-4, 0.1)}
    drawn = hz.BetaProcessCox("Surv(time, event) ~ dose + (0 + dose | g)", rows, sd_prior=prior).sample_prior(
        2000, random_seed=1
    )
    assert np.log(drawn.random_effects().draws.std()) == pytest.approx(-4, abs=0.06)


def test_a_mixture_in_a_dict():
    rng = np.random.default_rng(0)
    mixture = pm.NormalMixture.dist([0.6, 0.4], [-0.3, 0.8], [0.25, 0.4])
    drawn = of_draws(model("x + z", coef_prior={"x": mixture, "z": pm.Normal.dist(0, 1)}).fit(**LONG).posterior["coef"])
    for mean, check in ((0.8, assert_agree), (1.2, assert_differ)):
        x = np.where(rng.random(N) < 0.6, rng.normal(-0.3, 0.25, N), rng.normal(mean, 0.4, N))
        values = np.column_stack([x, rng.standard_normal(N)])
        check(drawn, of_weighted(values, log_likelihood(values @ [X, Z])))


def test_a_horseshoe_in_a_dict_shrinks_only_its_own_terms():
    """The shrunk terms have the prior of a model that has no others, whose draws are tested elsewhere."""
    rng, horseshoe = np.random.default_rng(0), hz.Horseshoe(expected=0.5)
    priors = {"x": pm.Normal.dist(0, 1), "z": horseshoe, "x:z": horseshoe}
    drawn = of_draws(model("z + x + x:z", coef_prior=priors).fit(**LONG).posterior["coef"])
    alone = hz.BetaProcessCox("Surv(time, event) ~ z + xz", ROWS.eval("xz = x * z"), coef_prior=horseshoe)
    shrunk = alone.sample_prior(N // 4, random_seed=1).posterior["coef"].to_numpy()[0]
    for factor, check in ((1, assert_agree), (2, assert_differ)):
        values = np.column_stack([factor * shrunk[:, 0], rng.standard_normal(len(shrunk)), factor * shrunk[:, 1]])
        check(drawn, of_weighted(values, log_likelihood(values @ [Z, X, X * Z])))


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        (lambda: {"sd_prior": {"h": pm.HalfNormal.dist(1)}}, "the terms that learn an sd are"),
        (lambda: {"sd_prior": {"g": pm.Normal.dist(1, 1)}}, "every positive value and no other"),
        (lambda: {"sd_prior": {"g": 0.3}}, "continuous distributions"),
        (lambda: {"sd_prior": pm.HalfNormal.dist(1)}, "is a dict"),
        (lambda: {"coef_prior": {"x": hz.Horseshoe(), "z": hz.Horseshoe(expected=0.3)}}, "share one horseshoe"),
    ],
)
def test_refusals(priors, words):
    with pytest.raises(hz.DataError, match=words):
        model("x + z + (1 | g)", **priors())
