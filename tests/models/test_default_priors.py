"""The default Dirichlet process and gamma chain: what they are, how they follow the data, and when they warn."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hazardry as hz
from hazardry.core import compat
from monte_carlo import Z

pytestmark = pytest.mark.slow

QUIET = {"random_seed": 1, "progressbar": False}
SHORT = {"draws": 10, "chains": 1, "tune": 0, **QUIET}
short = pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
late = pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning")


def two_modes(n, rng):
    return np.where(rng.random(n) < 0.3, rng.exponential(0.1, n), rng.gamma(16, 0.25, n))


def chain_of(formula, data, **prior):
    return hz.GammaChainCox(formula, data, prior=hz.GammaChain(**prior)).prior["baseline"]


def test_the_thesiss_defaults_are_reachable_and_a_written_prior_keeps_them(melanoma):
    formula, years = "Surv(years, died) ~ 1", melanoma["years"]
    for written in ({"steps": "gamma"}, {"smoothness": 6}, {"hierarchical": True}):
        chain = chain_of(formula, melanoma, **written)
        assert (chain.first_shape, chain.smoothness, chain.sites) == (1, 6, None)
        assert chain.steps != "symmetric"
        found = [chain.first_rate, chain.jump_decay, chain.expected_knots(years.max())]
        np.testing.assert_allclose(found, [years.sum() / 57, 0.5 / years.mean(), 6])
    assert chain_of(formula, melanoma, first_rate=20).first_shape == 1
    prior = hz.DirichletProcess(concentration="sqrt")
    assert hz.DirichletSurvival(formula, melanoma, prior=prior).sample_prior(2).processes[0].concentration == 205**0.5


@pytest.mark.parametrize("build", [hz.GammaChainCox, hz.DirichletSurvival])
def test_bands_hold_a_curve_with_two_modes_where_the_thesiss_defaults_miss_it(build):
    rng, times = np.random.default_rng(3), np.array([0.25, 0.5, 1, 2, 3, 4])
    truth = 0.3 * np.exp(-times / 0.1) + 0.7 * stats.gamma.sf(times, 16, scale=0.25)
    old = hz.GammaChain(steps="gamma") if build is hz.GammaChainCox else hz.DirichletProcess(concentration="sqrt")
    covered = []
    for _ in range(15):
        visit = rng.uniform(0, 6, 300)
        ended = two_modes(300, rng) < visit
        rows = {"left": np.where(ended, 0, visit), "right": np.where(ended, visit, np.inf)}
        with pytest.warns(hz.ConvergenceWarning):
            fits = [
                build("Interval(left, right) ~ 1", rows, prior=p).fit(**SHORT | {"draws": 90, "tune": 30})
                for p in (None, old)
            ]
        tables = [fit.survival(times=times).to_frame() for fit in fits]
        covered.append([(table["lower"] < truth) & (truth < table["upper"]) for table in tables])
    new, old = np.mean(covered, axis=(0, 2))
    assert old < 0.8 < new


def test_whole_months_need_no_advice():
    fit = hz.GammaChainCox("Surv(futime, death) ~ age + sex", hz.datasets.mgus2()).fit(**QUIET)
    assert not fit.warnings
    assert (fit.posterior["knots"] % 1 == 0).all()
    assert fit.hazard(times=np.arange(0.5, 60, 0.5)).values.max() < 0.04  # 42 of 1,384 die in the first month


@short
def test_times_too_coarse_for_a_continuous_model_are_flagged():
    time = np.random.default_rng(1).exponential(2, 300)
    with pytest.warns(hz.TiesWarning, match="too high.*the intervals"):
        hz.GammaChainCox("Surv(t, e) ~ 1", {"t": np.ceil(time), "e": np.ones(300)}).fit(**SHORT)


@late
@pytest.mark.parametrize("build", [hz.GammaChainCox, hz.GammaChainAalen, hz.DirichletSurvival])
def test_calendar_time_gives_the_hazard_that_time_since_entry_does(build):
    lifetime = two_modes(400, np.random.default_rng(2))
    rises = []
    for origin in (0, 2010):
        rows = {"entry": np.full(400, origin), "exit": origin + lifetime.clip(max=4), "event": lifetime < 4}
        fit = build("Surv(entry, exit, event) ~ 1", rows).fit(**QUIET)
        assert all("ExtrapolationWarning" in str(warning) for warning in fit.warnings)
        rises.append(np.diff(fit.cumulative_hazard(times=origin + np.array([0, 0.2, 2, 3.9])).draws).reshape(-1, 3))
    assert (abs(rises[0].mean(axis=0) - rises[1].mean(axis=0)) < Z * rises[0].std(axis=0) / np.sqrt(500)).all()


@late
@short
def test_poisson_knots_before_a_late_entry_are_flagged():
    rows = {"entry": [2010] * 4, "exit": [2011, 2012, 2013, 2014], "event": [1] * 4}
    with pytest.warns(hz.PriorWarning, match="before the first entry at 2010"):
        hz.GammaChainCox("Surv(entry, exit, event) ~ 1", rows, prior=hz.GammaChain(smoothness=6)).fit(**SHORT)


@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(1, 9), st.booleans()), min_size=1, max_size=12),
    st.sampled_from([0, 2010]),
    st.sampled_from([1e-6, 1 / 12, 365.25]),
)
def test_sites_lie_in_the_span_and_follow_the_unit(rows, origin, unit):
    entry, duration, event = np.array(rows).T
    table = pd.DataFrame({"entry": origin + entry, "exit": origin + entry + duration})
    plain, scaled = (chain_of("Surv(entry, exit, e) ~ 1", (table * u).assign(e=event)) for u in (1, unit))
    assert table["entry"].min() < plain.sites[0] <= plain.sites[-1] < table["exit"].max()
    assert 0 < plain.mean_knots < len(plain.sites)
    np.testing.assert_allclose(np.multiply(plain.sites, unit), scaled.sites)


@short
@pytest.mark.parametrize(
    ("build", "prior", "right", "wrong", "message"),
    [
        (hz.DirichletSurvival, hz.DirichletProcess(stats.expon(scale=20)), "years", "days", "times shorter"),
        (hz.DirichletSurvival, hz.DirichletProcess(stats.expon(scale=240)), "months", "years", "times longer"),
        (hz.GammaChainCox, hz.GammaChain(first_shape=1, first_rate=20), "years", "days", "first level near 0.05"),
        (hz.GammaChainAalen, hz.GammaChain(first_shape=2, first_rate=1000), "months", "years", "near 0.002"),
    ],
)
def test_a_prior_in_another_unit_of_time(build, prior, right, wrong, message, melanoma):
    rows = melanoma.assign(months=12 * melanoma["years"])
    fit = build(f"Surv({right}, died) ~ 1", rows, prior=prior).fit(**SHORT)
    assert "PriorWarning" not in str(fit.warnings)
    with pytest.warns(hz.PriorWarning, match=f"{message}.*unit of time"):
        build(f"Surv({wrong}, died) ~ 1", rows, prior=prior).fit(**SHORT)


@short
def test_the_pymc_density_of_the_default_chain_is_prior_times_likelihood(melanoma):
    model = hz.GammaChainAalen("Surv(years, died) ~ 1", melanoma)
    fit, chain = model.fit(**SHORT), model.prior["Intercept"]
    density, chance = model.pymc_model.compile_logp(), chain.mean_knots / len(chain.sites)
    fits, differences = compat.group_of(fit.idata, "log_likelihood")["outcome"].sum("subject").to_numpy()[0], []
    for draw, log_likelihood in enumerate(fits):
        point = {name: values.to_numpy()[0, draw] for name, values in fit.posterior.items()}
        m = point["n_knots"][0]
        first, *steps = np.diff(point["log_levels"][0, : m + 1], prepend=0)
        prior = stats.loggamma(0.25, loc=-np.log(chain.first_rate)).logpdf(first) + stats.logistic.logpdf(steps).sum()
        differences.append(density(point) - log_likelihood - prior - m * np.log(chance / (1 - chance)))
    assert len(np.unique(fit.posterior["n_knots"])) > 1
    np.testing.assert_allclose(differences, differences[0], atol=1e-8)
    assert density(point | {"knots": point["knots"] * 0.999}) == -np.inf


@late
def test_past_the_follow_up_the_hazard_keeps_its_mean_and_spreads(melanoma):
    prior = hz.GammaChain(steps="symmetric", smoothness=8, first_shape=1)
    fit = hz.GammaChainAalen("Surv(years, died) ~ 1", melanoma, prior=prior).sample_prior(20_000, random_seed=1)
    end, span = melanoma["years"].max(), melanoma["years"].max() - fit.chains[0].sites[0]
    last, later = fit.hazard(times=[end, end + span]).draws.to_numpy().reshape(-1, 2).T
    ratio = later / last
    for values, mean in ((ratio, 1.0), (ratio**2, np.exp(3 * -np.expm1(-1) / 8))):
        assert abs(values.mean() - mean) < Z * values.std() / np.sqrt(len(values))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: hz.DirichletProcess(concentration="root"), 'a number or "sqrt"'),
        (lambda d: hz.GammaChain(steps="normal"), "steps"),
        (lambda d: hz.GammaChain(knots=[1], mean_knots=2), "fixes the knots"),
        (lambda d: hz.GammaChain(jump_rate=1, sites=[1, 2]), "Drop one pair"),
        (lambda d: hz.GammaChain(sites=[1, 2], mean_knots=2), "give them as knots="),
        (lambda d: hz.GammaChain(sites=[]), "sites has 0 times"),
        (lambda d: chain_of("Surv(years, died) ~ 1", d, sites=[180, 365]), "unit of time"),
        (lambda d: chain_of("Surv(years, died) ~ 1", d, mean_knots=500), "mean_knots must be below"),
    ],
)
def test_slips_are_named(call, message, melanoma):
    with pytest.raises(hz.DataError, match=message):
        call(melanoma)
