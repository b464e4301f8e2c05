"""Signed effects, intervals with delayed entry, doubly censored regression and life tables, against brute force.

Each prior is drawn here from its definition, and weighted by a likelihood that is written here too.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from test_pymc import log_density

import hazardry as hz
from hazardry.core import compat
from monte_carlo import assert_agree, assert_differ, exact, of_draws, of_weighted

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")]
QUIET, N = {"progressbar": False, "random_seed": 1}, 300_000
CHAIN = {"first_shape": 2.0, "first_rate": 4.0, "smoothness": 2.0, "knots": [1.0]}
LATE = pd.DataFrame(
    {
        "entry": [0, 0, 0.5, 0.5, 1, 1, 2, 0.5],
        "left": [0, 1, 0.5, 2, 1, 3, 2, 1],
        "right": [1, 3, 2, np.inf, 2, np.inf, 3, np.inf],
        "x": [1, 0, 1, -1, 0, -1, 1, -1],
    }
)


def chain(rng):
    """The cumulative hazards of `N` draws from `CHAIN`, as a function of some times."""
    first = rng.gamma(2, 1 / 4, (N, 1))
    second = first * rng.gamma(2, 1 / 2, (N, 1))
    return lambda t: first * np.minimum(np.asarray(t), 1) + second * np.maximum(np.asarray(t) - 1, 0)


def assert_density_is(model, fit, expected):
    """The PyMC model's log density against another, up to a constant, at some draws."""
    density = log_density(model)
    points = [{name: values.to_numpy()[0, k] for name, values in fit.posterior.items()} for k in (0, 50, 99)]
    np.testing.assert_allclose(
        np.diff([density(point) - expected(k, point) for k, point in zip((0, 50, 99), points, strict=True)]),
        0,
        atol=1e-7,
    )


def test_signed_effects_agree_with_brute_force():
    rows = pd.DataFrame(
        {"t": [0.2, 0.5, 0.7, 1.2, 1.5, 2, 2], "e": [1, 1, 1, 1, 0, 1, 0], "x": [-2, -2, 0, -1, 2, 1, 2]}
    )
    rng, u, t = np.random.default_rng(0), (rows["x"].to_numpy() + 2) / 4, rows["t"].to_numpy()
    base, up, down = chain(rng), chain(rng), chain(rng)

    def total(times):
        return base(times) + u * up(times) + (1 - u) * down(times)

    log_likelihood = np.log(total(t) - total(t - 1e-3)) @ rows["e"] - total(t).sum(axis=1)
    values = np.hstack([base([1.8]) + (up([1.8]) + down([1.8])) / 2, (up([0.6, 1.8]) - down([0.6, 1.8])) / 4])
    fit = hz.GammaChainAalen("Surv(t, e) ~ x", rows, prior=hz.GammaChain(**CHAIN), signed=True).fit(**QUIET)
    found = fit.cumulative_coefficients([0.6, 1.8]).draws.to_numpy().reshape(4, 1000, 4)[..., 1:]
    assert_agree(of_draws(found), of_weighted(values, log_likelihood))
    np.testing.assert_allclose(fit.cumulative_hazard({"x": -1}, 1.8).draws[..., 0, 0], found[..., 0] - found[..., 2])


def test_a_protective_treatment_is_as_in_least_squares():
    """Both arms halve the hazard or more, which no hazard that is positive with both at once could."""
    rng = np.random.default_rng(0)
    arm = np.arange(900) % 3
    lifetime = rng.exponential(1 / np.array([1.0, 0.3, 0.4])[arm])
    trial = pd.DataFrame({"t": np.minimum(lifetime, 2), "e": lifetime < 2, "arm": np.array(list("abc"))[arm]})
    for formula, rows, time in (
        ("Surv(t, e) ~ arm", trial, 1),
        ("Surv(time, status) ~ trt", hz.datasets.diabetic(), 40),
    ):
        fit = hz.GammaChainAalen(formula, rows, signed=True).fit(**QUIET)
        ours, theirs = (
            one.cumulative_coefficients(time).to_frame() for one in (fit, hz.baselines.aalen(formula, rows))
        )
        assert fit.warnings == []
        assert (ours["upper"][1:] < 0).all()
        assert (np.abs(ours["estimate"] - theirs["estimate"]) < theirs["sd"]).all()


def test_signed_effects_say_when_the_box_binds_and_when_a_value_is_outside_it():
    rng = np.random.default_rng(0)
    x, z = np.array([[0, 1, 0], [0, 0, 1]])[:, np.arange(600) % 3]
    rows = pd.DataFrame({"t": rng.exponential(1 / (1 - 0.8 * x - 0.8 * z)), "e": 1, "x": x, "z": z})
    with pytest.warns(hz.AssumptionWarning, match="negative at 'x = 1', 'z = 1'"):
        fit = hz.GammaChainAalen("Surv(t, e) ~ x + z", rows, signed="box").fit(20, tune=20, **QUIET)
    with pytest.warns(hz.ExtrapolationWarning, match="'x' lie outside"):
        assert fit.survival({"x": [1, 3], "z": [0, 0]}, 1).to_frame()["extrapolated"].tolist() == [False, True]


def test_a_gamma_chain_with_delayed_entry_agrees_with_brute_force():
    rng, (entry, left, right, x) = np.random.default_rng(0), LATE.to_numpy().T
    hazard, coef = chain(rng), rng.normal(0, 2.5 / x.std(), (N, 1))
    r = np.exp(coef * x)
    inside = np.log(-np.expm1(-r * (hazard(right) - hazard(left))))
    values, seen = np.hstack([coef, hazard([0.7, 2.5])]), (inside - r * hazard(left)).sum(axis=1)
    model = hz.GammaChainCox("Interval(left, right, entry=entry) ~ x", LATE, prior=hz.GammaChain(**CHAIN))
    fit = model.fit(**QUIET)
    found = of_draws(fit.coefficients().draws, fit.cumulative_hazard(times=[0.7, 2.5]).draws)
    assert_agree(found, of_weighted(values, seen + (r * hazard(entry)).sum(axis=1)))
    assert_differ(found, of_weighted(values, seen))


@pytest.mark.parametrize("method", ["hybrid", "gibbs"])
@pytest.mark.parametrize("first", [0, 2])
def test_a_dirichlet_process_with_delayed_entry_agrees_with_brute_force(method, first):
    """With `first` at 2, nobody is seen from time 0."""
    rows, edges = LATE[first:], np.array([0, 0.5, 1, 1.5, 2, 3, np.inf])
    weights = np.random.default_rng(0).dirichlet(-2 * np.diff(np.exp(-edges / 3)), N)
    survival = np.column_stack([np.cumsum(weights[:, ::-1], axis=1)[:, ::-1], np.zeros(N)])
    entry, left, right = (survival[:, np.searchsorted(edges, rows[name])] for name in ("entry", "left", "right"))
    prior = hz.DirichletProcess(stats.expon(scale=3), 2)
    fit = hz.DirichletSurvival("Interval(left, right, entry=entry) ~ 1", rows, prior=prior).fit(method=method, **QUIET)
    with np.errstate(divide="ignore"):
        expected = of_weighted(survival[:, 1:6], np.log((left - right) / entry).sum(axis=1))
    assert_agree(of_draws(fit.survival(times=edges[1:6]).draws), expected)


def test_the_truncated_sampler_has_the_closed_form_where_an_interval_says_nothing():
    """Its guess has next to no mass past 60, so a row in (2, 60] is as good as censored at 2."""
    rows = pd.DataFrame({"entry": [0.2, 0.2, 0.6, 1, 1, 0.4], "t": [0.5, 1.5, 1.5, 2, 3, 2], "e": [1, 1, 1, 0, 1, 0]})
    prior, times = hz.DirichletProcess(stats.expon(scale=2), 3), [0.3, 1.7, 2.5]
    closed = hz.DirichletSurvival("Surv(entry, t, e) ~ 1", rows, prior=prior).closed_form(times)
    rows["right"] = rows["t"].where(rows["e"] == 1, 60)
    fit = hz.DirichletSurvival("Interval(t, right, entry=entry) ~ 1", rows, prior=prior).fit(**QUIET)
    assert fit.settings["method"] == "hybrid"
    assert_agree(of_draws(fit.survival(times=times).draws), exact(closed["estimate"], closed["sd"] ** 2))


def test_doubly_censored_regression_agrees_with_brute_force():
    ends = [[0, 1, 1, 2], [0, 2, 0.5, 2], [0.5, 1.5, 2.5, np.inf], [1, 2, 2, 3], [1.5, np.inf, 0, np.inf], [0, 1, 1, 2]]
    rows, rng = pd.DataFrame(ends, columns=list("abcd")).assign(x=[1, 1, -1, -1, -1, 1]), np.random.default_rng(0)
    elapsed, origin, (coef, of_origin) = chain(rng), chain(rng), rng.normal(0, 2.5, (2, N, 1))
    log_likelihood = np.zeros(N)
    for a, b, c, d, x in rows.to_numpy():
        j = np.arange(a + 0.5, min(b, d) + 0.1, 0.5) if b < np.inf else np.array([np.inf])
        edges = (j - 0.5, j) if b < np.inf else ([a], j)
        starts = np.subtract(*(np.exp(-np.exp(of_origin * x) * origin(t)) for t in edges))
        if b < np.inf:
            starts *= np.subtract(*(np.exp(-np.exp(coef * x) * elapsed((t - j + 0.25).clip(0))) for t in (c, d)))
        log_likelihood += np.log(starts.sum(axis=1) + 1e-300)
    values = np.hstack([coef, of_origin, np.exp(-elapsed([0.6, 1.5])), np.exp(-origin([1.2]))])
    prior = hz.GammaChain(**CHAIN)
    model = hz.GammaChainCox("DoubleInterval(a, b, c, d) ~ x", rows, prior=prior, origin_prior=prior, resolution=0.5)
    fit = model.fit(**QUIET)
    parts = (
        fit.coefficients(),
        fit.origin.coefficients(),
        fit.survival(times=[0.6, 1.5]),
        fit.origin.survival(times=1.2),
    )
    assert_agree(of_draws(*(part.draws for part in parts)), of_weighted(values, log_likelihood))

    terms = compat.group_of(fit.idata, "log_likelihood")["outcome"].to_numpy()

    def expected(k, point):
        steps = np.diff([point["log_levels"], point["origin_log_levels"]], prepend=0)
        of_levels = np.sum(2 * steps - [4, 2] * np.exp(steps))
        return terms[0, k].sum() + of_levels - (point["coef"] ** 2 + point["origin_coef"] ** 2).item() / 12.5

    assert_density_is(model, fit, expected)


TABLE = pd.DataFrame(
    {
        "year": [1, 1, 2, 2, 3, 3, 3],
        "died": [1, 0, 1, 0, 1, 0, 0],
        "n": [2, 1, 1, 2, 1, 2, 1],
        "x": [1, -1, 1, 0, 0, -1, 0],
    }
)


@pytest.mark.both_versions
def test_a_life_table_has_independent_beta_posteriors(tmp_path):
    """The second year has no deaths, and the fifth is past the table."""
    table = pd.DataFrame({"year": [1, 1, 2, 3, 4, 4], "died": [1, 0, 0, 1, 1, 0], "n": [30, 10, 15, 20, 5, 20]})
    prior, guess = hz.BetaProcess(rate=0.2, concentration=4, period=1), -np.expm1(-0.2)
    hz.BetaProcessCox("Surv(year, died) ~ 1", table, weights="n", prior=prior).fit(**QUIET).save(tmp_path / "fit.nc")
    fit = hz.load(tmp_path / "fit.nc")
    law = stats.beta(4 * guess + np.array([30, 0, 20, 5, 0]), 4 * (1 - guess) + np.array([70, 60, 25, 20, 0]))
    assert_agree(of_draws(fit.cumulative_hazard(times=range(6)).draws.diff("time")), exact(law.mean(), law.var()))
    np.testing.assert_array_equal(*(fit.survival(times=t).draws.to_numpy() for t in (1, 1.9)))


@pytest.mark.both_versions
@pytest.mark.parametrize("build", [hz.BetaProcessCox, hz.LogisticCox])
def test_regression_on_a_life_table_agrees_with_brute_force(build):
    rng, guess, (year, died, n, x) = np.random.default_rng(0), -np.expm1(-0.5), TABLE.to_numpy().T
    chances, coef = rng.beta(3 * guess, 3 * (1 - guess), (N, 1, 3)), rng.standard_normal((N, 1, 1))

    def log_survival(x):
        eta = coef * np.reshape(x, (-1, 1))
        steps = np.log1p(-special.expit(eta) * chances) if build is hz.LogisticCox else np.exp(eta) * np.log1p(-chances)
        return np.pad(steps.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))

    before, after = (np.exp(log_survival(x)[:, range(len(x)), t]) for t in (year - 1, year))
    log_likelihood = np.log(np.where(died, before - after, after) + 1e-300) @ n
    prior, normal = hz.BetaProcess(rate=0.5, concentration=3, period=1), compat.pymc().Normal.dist(0, 1)
    model = build("Surv(year, died) ~ x", TABLE, weights="n", prior=prior, coef_prior=normal, center=False)
    fit = model.fit(**QUIET)
    expected = of_weighted(np.hstack([coef[:, 0], np.exp(log_survival(1)[:, 0, 1:])]), log_likelihood)
    assert_agree(of_draws(fit.coefficients().draws, fit.survival({"x": 1}, [1, 2, 3]).draws), expected)

    curves = fit.survival(TABLE, range(4)).draws.to_numpy()[0]

    def density(k, point):
        before, after = (curves[k, range(len(x)), t] for t in (year - 1, year))
        of_prior = 3 * guess * special.log_expit(point["log_odds"]) + 3 * (1 - guess) * special.log_expit(
            -point["log_odds"]
        )
        return np.log(np.where(died, before - after, after)) @ n + of_prior.sum() - point["coef"].item() ** 2 / 2

    assert_density_is(model, fit, density)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hz.BetaProcessCox("Surv(year, died) ~ x", TABLE, prior=hz.BetaProcess(period=2)), "end of a period"),
        (lambda: hz.BetaProcessAalen("Surv(year, died) ~ 1", TABLE, prior=hz.BetaProcess(period=1)), "Leave period="),
        (lambda: hz.GammaChainCox("Surv(year, died) ~ x", TABLE, resolution=1), "for a DoubleInterval"),
        (lambda: hz.GammaChainAalen("Surv(year, died) ~ 0 + x", TABLE, signed=True), "need the intercept"),
        (lambda: hz.GammaChainAalen("Surv(year, died) ~ x", TABLE), "signed=True"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(hz.DataError, match=message):
        call()
