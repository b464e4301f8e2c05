"""Cox's model for intervals says when its baselines have moved a coefficient."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hazardry as hz
from hazardry.baselines.inflation import effective_events
from hazardry.core import compat
from hazardry.core.data import prepare
from hazardry.core.outcomes import Interval
from hazardry.models.checking.moved import _under_prior
from monte_carlo import Z

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")]
OPTIONS = {"draws": 200, "chains": 1, "tune": 50, "random_seed": 1, "progressbar": False}
PLAIN, STRATIFIED = "Interval(left, right) ~ z", "Interval(left, right) ~ z + strata(g)"


def visits(n_strata, size, effect, seed=0):
    """Six visits. Each stratum has its own constant hazard."""
    rng, n = np.random.default_rng(seed), n_strata * size
    g, z = np.arange(n) % n_strata, rng.normal(size=n)
    lifetime = rng.exponential(2 * np.exp(np.linspace(0, 1, n_strata)[g] - effect * z))
    seen = rng.uniform(0.2, 1.8, (n, 6)).cumsum(axis=1)
    edges, place = np.column_stack([np.zeros(n), seen, np.full(n, np.inf)]), (lifetime > seen.T).sum(axis=0)
    return pd.DataFrame({"left": edges[range(n), place], "right": edges[range(n), place + 1], "z": z, "g": g})


def test_small_strata_inflate_an_effect_and_say_so():
    with pytest.warns(hz.InconsistentEstimatorWarning, match="30 strata are small.*'z'"):
        fits = [hz.baselines.cox(STRATIFIED, visits(30, 10, 0.7, seed)) for seed in range(20)]
    estimates = np.array([fit.parameters[0] for fit in fits])
    assert estimates.mean() - 0.7 > Z * estimates.std() / np.sqrt(len(fits))
    assert all(fit.warnings for fit in fits)
    with pytest.warns(hz.PriorWarning, match=r"30 strata are small.*'z'.*\(1 \| g\)"):
        hz.GammaChainCox(STRATIFIED, visits(30, 10, 0.7)).fit(**OPTIONS)


@pytest.mark.parametrize(("n_strata", "size", "effect"), [(2, 300, 0.7), (5, 60, 0.0), (1, 40, 1.5)])
def test_large_strata_no_effect_and_one_stratum_are_quiet(n_strata, size, effect):
    rows = visits(n_strata, size, effect)
    assert not hz.baselines.cox(STRATIFIED, rows).warnings
    assert "PriorWarning" not in str(hz.GammaChainCox(STRATIFIED, rows).fit(**OPTIONS).warnings)


def test_a_factor_of_many_levels_inflates_an_effect_and_says_so():
    formula = f"{PLAIN} + factor(g)"
    with pytest.warns(hz.InconsistentEstimatorWarning, match="15 free coefficients.*of 'z'.*GammaChainCox"):
        fits = [hz.baselines.cox(formula, visits(15, 12, 0.7, seed)) for seed in range(40)]
    estimates = np.array([fit.parameters[0] for fit in fits])
    assert estimates.mean() - 0.7 > Z * estimates.std() / np.sqrt(len(fits))
    with pytest.warns(hz.PriorWarning, match=r"15 free coefficients.*of 'z'.*\(1 \| g\)\.$"):
        hz.GammaChainCox(formula, visits(15, 12, 0.7)).fit(**OPTIONS)


def test_small_strata_of_doubly_censored_rows():
    rows = visits(20, 8, 1.5).eval("left = left + 1").eval("right = right + 1")
    with pytest.warns(hz.PriorWarning, match="20 strata are small"):
        hz.GammaChainCox("DoubleInterval(0.8, 1, left, right) ~ z + strata(g)", rows, resolution=0.1).fit(**OPTIONS)


@given(st.floats(-0.99, 0.99), st.floats(-6, 6), st.integers(1, 1000))
def test_effective_events_ignore_units_and_collinearity(correlation, log_unit, n_events):
    rows = visits(4, 10, 0.0)
    rows["w"] = np.exp(log_unit) * (correlation * rows["z"] + (1 - correlation**2) ** 0.5 * np.sin(np.arange(40)))
    within = rows[["z", "w"]] - rows.groupby("g")[["z", "w"]].transform("mean")
    data = prepare(f"{STRATIFIED} + w", rows, outcomes=(Interval,), right_side="relative")
    covariance = np.linalg.inv(n_events * within.cov(ddof=0))
    assert effective_events(data, covariance) == pytest.approx(n_events, rel=1e-6)


@pytest.mark.parametrize("is_normal", [True, False])
def test_a_prior_of_the_wrong_shape_warns_with_both_figures(is_normal):
    """On a clock of t^0.3 the hazard rises steeply, and a constant one shrinks the coefficient."""
    rows = visits(1, 400, 0.7).eval("left = left ** 0.3").eval("right = right ** 0.3")
    options = {} if is_normal else {"coef_prior": compat.pymc().Laplace.dist(0, 5)}
    assert "PriorWarning" not in str(hz.GammaChainCox(PLAIN, rows, **options).fit(**OPTIONS).warnings)
    with pytest.warns(hz.PriorWarning, match="has moved a coefficient") as caught:
        fit = hz.GammaChainCox(PLAIN, rows, prior=hz.GammaChain(knots=[]), **options).fit(**OPTIONS)
    own, theirs = re.search(r"is (\S+) .*? gives (\S+)", str(caught.pop(hz.PriorWarning).message)).groups()
    assert float(own) == pytest.approx(fit.coefficients().values[0], rel=0.01)
    assert float(theirs) == pytest.approx(hz.baselines.cox(PLAIN, rows).parameters[0], rel=0.01)


def test_the_coefficients_own_prior_is_not_blamed_on_the_baseline():
    for prior in (compat.pymc().Normal.dist(0, 0.02), compat.pymc().Uniform.dist(0, 0.5)):
        fit = hz.GammaChainCox(PLAIN, visits(1, 400, 0.7), coef_prior=prior).fit(**OPTIONS)
        assert fit.coefficients().values[0] < 0.5
        assert "PriorWarning" not in str(fit.warnings)


def test_the_reference_under_a_bounded_prior_is_a_truncated_normal():
    model = hz.GammaChainCox(PLAIN, visits(1, 40, 0.7), coef_prior=compat.pymc().Uniform.dist(0, 2))
    mean, covariance = _under_prior(np.array([0.1]), np.array([[25.0]]), model._predictor.coefficients.prior)
    exact = stats.truncnorm(-0.5, 9.5, 0.1, 0.2)
    assert abs(mean[0] - exact.mean()) < Z * exact.std() / np.sqrt(1000)  # over half of the 2,000 draws count
    assert covariance[0, 0] == pytest.approx(exact.var(), rel=Z * np.sqrt(3 / 1000))
