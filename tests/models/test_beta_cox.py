"""The Beta-process regressions against brute force, closed forms, the article's sampler and published values."""

from functools import cache

import numpy as np
import pytest
from scipy import integrate, special, stats

import brute_force
import hazardry as hz
from brute_force import DATA, TIMES, X, sum_until
from hazardry.samplers.regression.plain import PlainTarget
from monte_carlo import Z, assert_agree, assert_differ, exact, of_draws

pytestmark = pytest.mark.filterwarnings(
    "ignore::hazardry.ExtrapolationWarning",
    "ignore::hazardry.SeparationWarning",
    "ignore:The baseline's prior has moved:hazardry.PriorWarning",
)
FORMULA, N = "Surv(entry, time, event) ~ x + z", 10_000
OPTIONS = {"random_seed": 1, "progressbar": False}
PRIORS = {
    "constant": (hz.BetaProcess(rate=0.7, concentration=2), lambda t: 2 + 0 * t),
    "falling": (hz.BetaProcess(rate=0.5, prior_size=3), lambda t: 3 * np.exp(-0.5 * t)),
}
CASES = {
    "exp": (hz.BetaProcessCox, FORMULA, "falling", {}),
    "logistic": (hz.LogisticCox, FORMULA, "falling", {}),
    "logistic, constant": (hz.LogisticCox, FORMULA, "constant", {}),
    "mixed": (hz.BetaProcessCox, FORMULA.replace("z", "logistic(z)"), "constant", {}),
    "extended": (hz.BetaProcessCox, FORMULA, "constant", {"relative_risk": "extended"}),
    "frailty": (hz.BetaProcessCox, FORMULA, "constant", {"frailty": "g", "frailty_prior": 0.5}),
    "moving": (hz.BetaProcessCox, FORMULA, "falling", {"center": "risk-set"}),
    "competing": (hz.BetaProcessCompetingRisks, "Competing(entry, time, cause) ~ x", "constant", {}),
}


def model(case, data=DATA):
    import pymc as pm

    build, formula, prior, options = CASES[case]
    return build(formula, data, prior=PRIORS[prior][0], coef_prior=pm.Normal.dist(0.2, 0.8), **options)


@cache
def by_brute_force(case):
    """The parameters, A at `TIMES`, and the first subject's survival at them."""
    prior, concentration = PRIORS[CASES[case][2]]

    def simulate(rng):
        coef, frailty, extra = rng.normal(0.2, 0.8, (N, 2)), np.ones((N, 8)), 0.0
        columns, r = [coef], np.exp(coef @ X.T)
        if case.startswith("logistic"):
            r = r / (1 + r)
        elif case == "mixed":
            r = np.exp(coef[:, :1] * X[:, 0]) * special.expit(coef[:, 1:] * X[:, 1])
        elif case == "extended":
            columns.append(rng.random((N, 1)))
            r = r / (1 + r) ** columns[1]
        elif case == "frailty":
            columns.append(rng.exponential(0.5, (N, 1)))
            frailty = np.maximum(rng.gamma(1 / columns[1], columns[1], (N, 3)), 1e-200)[:, DATA["g"]]
        elif case == "competing":
            by_cause = rng.dirichlet([1, 1], N)[:, :, None] * special.expit(coef[:, :, None] * X[:, 0])
            r, dying = by_cause.sum(axis=1), np.flatnonzero(DATA["event"])
            extra = np.log(by_cause[:, DATA["cause"][dying] - 1, dying] / r[:, dying]).sum(axis=1)

        def log_q(s, risk):
            return np.log1p(-risk * s) if case.startswith("logistic") else risk * np.log1p(-s)

        def centre(time):
            """The geometric mean of the risks of those at risk; 1, the average subject's, where nobody is."""
            if case != "moving":
                return 1.0
            at_risk = (DATA["entry"].to_numpy() < time[..., None]) & (time[..., None] <= DATA["time"].to_numpy())
            return np.exp(np.einsum("njr,nr->nj", at_risk, np.log(r)) / np.maximum(at_risk.sum(axis=2), 1))

        time, s, log_weights = brute_force.beta_process(
            rng,
            N,
            prior.rate,
            concentration,
            lambda s, i, centre: log_q(s, (r * frailty)[:, [i]] / centre),
            centre=centre,
        )
        survival = np.exp(sum_until(time, log_q(s, r[:, :1] / centre(time))))
        if case == "moving":  # the average subject's jumps
            s = -np.expm1(log_q(s, 1 / centre(time)))
        if case == "competing":
            survival = (1 - survival) * by_cause[:, :1, 0] / r[:, :1]
        return [*columns, sum_until(time, s), survival], log_weights + extra

    return brute_force.posterior(simulate, batches=20)


def moments(fit):
    first = DATA.head(1).drop(columns="g")
    curve = (
        fit.cumulative_incidence(first, TIMES).sel(cause=1)
        if hasattr(fit, "cumulative_incidence")
        else fit.survival(first, TIMES)
    )
    return of_draws(fit.coefficients().draws, fit.cumulative_baseline(TIMES).draws, curve.draws)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_agrees_with_brute_force(case):
    assert_agree(moments(model(case).fit(2000, **OPTIONS)), by_brute_force(case))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["exp", "logistic"])
def test_brute_force_sees_a_missing_term(case):
    broken_tie = DATA.assign(time=DATA["time"] - [0, 1e-6, 0, 0, 0, 0, 0, 0])
    assert_differ(moments(model(case, broken_tie).fit(2000, **OPTIONS)), by_brute_force(case))
    without_exposure = model(case)
    without_exposure._baseline.marginal.layout.mass[:] = 0
    if case == "exp":
        without_exposure._baseline.marginal._without_risk[:] = 0
        without_exposure._baseline.marginal.layout.c_start[:] = without_exposure._baseline.marginal.layout.c_end
    assert_differ(moments(without_exposure.fit(8000, **OPTIONS)), by_brute_force(case))


@pytest.mark.slow
def test_brute_force_tells_a_moving_centre_from_a_fixed_one():
    assert_differ(moments(model("exp").fit(2000, **OPTIONS)), by_brute_force("moving"))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["exp", "logistic", "moving"])
def test_agrees_with_the_articles_sampler(case):
    gibbs, marginal = model(case).fit(6000, method="gibbs", **OPTIONS), model(case).fit(3000, **OPTIONS)
    theirs = of_draws(gibbs.coefficients().draws, gibbs.sample_stats["path_end"])
    assert_agree(theirs, of_draws(marginal.coefficients().draws, marginal.cumulative_baseline(1.6).draws))


@pytest.mark.parametrize(
    "prior",
    [
        hz.BetaProcess(rate=0.5, concentration=3),
        hz.BetaProcess(rate=2.0, prior_size=4),
        hz.BetaProcess(guess=stats.weibull_min(2.5, scale=1.2), prior_size=30),
        hz.BetaProcess(rate=0.5, concentration=1e6),
    ],
    ids=repr,
)
def test_one_sample_is_hjorts_conjugate_posterior(prior):
    """A is again a Beta process, with c + Y for c: its mean and variance are sums and integrals."""
    guess, edges = prior.mean.cumulative_hazard, np.union1d(np.linspace(0, 2, 4001), DATA["time"]).round(9)
    edges = np.unique(edges)
    middle, width = (edges[1:] + edges[:-1]) / 2, np.diff(guess(edges))
    at_risk = ((DATA["entry"].to_numpy() < middle[:, None]) & (middle[:, None] < DATA["time"].to_numpy())).sum(axis=1)
    d = ((edges[1:, None] == DATA["time"].to_numpy()) * DATA["event"].to_numpy()).sum(axis=1)
    c, b = prior.concentration_at(guess(middle)), prior.concentration_at(guess(edges[1:])) + at_risk
    steps = (
        c * width / (c + at_risk) + d / b,
        c * width / (c + at_risk) / (c + at_risk + 1) + d * (b - d) / b**2 / (b + 1),
    )
    expected = exact(*(np.cumsum(step)[np.searchsorted(edges[1:], TIMES)] for step in steps))
    fit = hz.BetaProcessCox("Surv(entry, time, event) ~ 1", DATA, prior=prior).fit(
        500 if prior.concentration == 1e6 else 5000, **OPTIONS
    )
    assert_agree(of_draws(fit.cumulative_hazard(times=TIMES).draws), expected)


def test_strata_have_their_own_processes():
    doubled = DATA.assign(time=DATA["time"] * 1.1, entry=DATA["entry"] * 1.1)
    both = {name: [*DATA[name], *doubled[name]] for name in DATA} | {"site": ["a"] * 8 + ["b"] * 8}
    for build in (hz.BetaProcessCox, hz.LogisticCox):
        models = [
            build(f, d, prior=PRIORS["falling"][0])
            for f, d in [(FORMULA + " + strata(site)", both), (FORMULA, DATA), (FORMULA, doubled)]
        ]
        joint, *parts = (
            m._baseline.marginal.value_and_gradient(m._predictor.fitted.columns.times(np.array([0.3, -0.8])))[0]
            for m in models
        )
        assert joint == pytest.approx(sum(parts))
    prior = PRIORS["constant"][0]
    stratified = (
        hz.BetaProcessCox("Surv(entry, time, event) ~ strata(site)", both, prior=prior)
        .fit(**OPTIONS)
        .survival(times=TIMES)
    )
    alone = hz.BetaProcessCox("Surv(entry, time, event) ~ 1", doubled, prior=prior).fit(**OPTIONS).survival(times=TIMES)
    assert_agree(of_draws(stratified.sel(site="b").draws), of_draws(alone.draws))
    assert abs(np.corrcoef(stratified.sel(time=1.2).draws.to_numpy().reshape(-1, 2).T)[0, 1]) < Z / np.sqrt(4000)


def test_prior_draws_have_the_priors_moments():
    prior = hz.BetaProcess(rate=0.5, concentration=3)
    draws = hz.LogisticCox(FORMULA, DATA, prior=prior).sample_prior(20_000, random_seed=1)
    mean, sd = 0.5 * np.array(TIMES), 5 / X.std(axis=0)
    expected = exact([0, 0, *mean], [*sd**2, *mean / 4])
    assert_agree(of_draws(draws.coefficients().draws, draws.cumulative_baseline(TIMES).draws), expected)
    with pytest.raises(hz.DataError, match="improper"):
        hz.BetaProcessCox(FORMULA, DATA, coef_prior="flat").sample_prior()


@pytest.fixture(scope="module")
def article(melanoma):
    prior = hz.BetaProcess(rate=0.0475, prior_size=10)
    return hz.LogisticCox("Surv(years, died) ~ thickness", melanoma, prior=prior, coef_prior="jeffreys")


def test_melanoma_posterior_of_gamma(article):
    grid = np.linspace(0, 2.5, 1001)
    density = special.softmax(PlainTarget(article._baseline.regression).log_density(grid[:, None]))
    mean = density @ grid
    assert (mean, np.sqrt(density @ (grid - mean) ** 2)) == pytest.approx((0.9514, 0.1921), abs=2e-4)
    cdf = integrate.cumulative_trapezoid(density, initial=0)
    assert np.interp([0.025, 0.975], cdf, grid) == pytest.approx([0.585, 1.340], abs=2e-3)
    assert_agree(of_draws(article.fit(5000, **OPTIONS).coefficients().draws), exact(mean, density @ (grid - mean) ** 2))


def test_melanoma_curves(article):
    """The reference values are themselves from a few thousand draws, and rounded."""
    fit = article.fit(2000, **OPTIONS)
    table, sd = fit.cumulative_baseline([2, 5, 10]).to_frame(), np.array([0.047, 0.100, 0.158])
    assert (np.abs(table["estimate"] - [0.186, 0.654, 1.080]) < Z * sd * np.sqrt(1 / 8000 + 1 / 4000) + 5e-4).all()
    assert (np.abs(table["sd"] - sd) < Z * sd * np.sqrt(1 / 8000) + 5e-4).all()
    hazard = fit.cumulative_hazard({"thickness": 3.92}, [5.76, 8.325, 8.335, 5565 / 365.25, 17.4]).draws
    reached = (hazard >= np.log(2)).mean(("chain", "draw")).to_numpy().ravel()  # equation (29)
    shares = np.array([0.05, 0.91, 0.95])
    errors = Z * np.sqrt(np.array([0.05 * 0.95, 0.09 * 0.91, 0.05 * 0.95]) * 3 / 8000)
    assert (np.abs(reached[[0, 3, 4]] - shares) < errors + 0.005).all()
    assert reached[1] < 0.5 < reached[2]


@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
def test_summaries_are_those_of_the_same_paths(article):
    fit, patient = article.fit(400, chains=1, **OPTIONS), {"thickness": 3.92}
    times = np.linspace(0, 60, 24_001)
    survival = fit.survival(patient, times).draws.to_numpy().reshape(400, -1)
    assert (np.diff(survival) <= 0).all()
    np.testing.assert_array_equal(
        fit.survival({"thickness": [1, 3.92]}, times[800]).draws[:, :, 1, 0].to_numpy().ravel(), survival[:, 800]
    )
    area = integrate.trapezoid(survival[:, :4001], times[:4001])
    np.testing.assert_allclose(fit.restricted_mean(10, patient).draws.to_numpy().ravel(), area, atol=times[1])
    for estimate, start, level in (
        (fit.quantile(0.3, patient), 0, 0.7),
        (fit.median_residual_life(patient, given=2), 800, 0.5),
    ):
        below = survival <= level * survival[:, [start]]
        passage = estimate.draws.to_numpy().ravel() + times[start]
        np.testing.assert_allclose(passage[below[:, -1]], times[below.argmax(axis=1)][below[:, -1]], atol=times[1])
        assert (passage[~below[:, -1]] > 60).all()
        assert estimate.to_frame()["not_reached"].item() == np.mean(passage > 5565 / 365.25)


def test_improper_priors_are_refused_where_the_likelihood_levels_off():
    """All who die are above the mean, yet the partial likelihood of exp(xβ) has a maximum."""
    data = {"t": [1, 2, 3, 4, 5, 6], "e": [1, 1, 0, 1, 0, 0], "x": [2.0, 3, 0, 2.5, 4, -2]}
    assert not hz.baselines.cox("Surv(t, e) ~ x", data).warnings
    with pytest.raises(hz.DataError, match="no bound on the coefficient of 'x'.*jeffreys"):
        hz.LogisticCox("Surv(t, e) ~ x", data, coef_prior="jeffreys")


def test_kappa_finds_the_true_link():
    rng = np.random.default_rng(3)
    x = rng.normal(size=1500)
    for log_risk, is_logistic in ((1.5 * x, False), (special.log_expit(2.5 * x), True)):
        data = hz.simulate(
            {"x": x, "eta": log_risk}, baseline=1.0, coefficients={"eta": 1}, follow_up=3, random_seed=rng
        )
        fit = hz.BetaProcessCox("Surv(time, event) ~ x", data, relative_risk="extended").fit(**OPTIONS)
        assert fit.prob_logistic() == is_logistic
