"""`SplineCox`, `ParametricSurvival` and `baselines.parametric`: against flexsurv, brute force and their own graphs."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, interpolate, special, stats

import hazardry as hz
from catalogue import ordinary
from hazardry.core import compat
from hazardry.core.likelihood.arithmetic import ARRAYS
from hazardry.core.likelihood.distributions import DISTRIBUTIONS
from monte_carlo import Z, assert_agree, assert_differ, of_draws, of_weighted

pytestmark = pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning")
QUIET = {"random_seed": 1, "progressbar": False}
GBSG, FORMULA = hz.datasets.gbsg().eval("years = rfstime / 365.25"), "Surv(years, status) ~ hormon"
FLEXSURV = {
    "exponential": (-879.2856, 6.1770),
    "weibull": (-867.8221, 5.1071),
    "gompertz": (-877.5295, 5.1656),
    "gamma": (-864.1198, 5.1973),
    "lognormal": (-849.8407, 6.7401),
    "loglogistic": (-858.5616, 6.6349),
    "gengamma": (-845.5852, 8.5961),
}
"""flexsurv 2.3.2 on gbsg: the log likelihood, and the restricted mean to 30 years without hormones."""


@pytest.mark.parametrize("name", FLEXSURV)
def test_the_maximum_is_flexsurvs_and_the_posterior_lies_near_it(name):
    best = hz.baselines.parametric(FORMULA, GBSG, distribution=name)
    mean = best.restricted_mean(30, {"hormon": 0}).to_frame().iloc[0]
    assert best.log_likelihood == pytest.approx(FLEXSURV[name][0], abs=6e-5)
    assert mean["estimate"] == pytest.approx(FLEXSURV[name][1], abs=0.005 * mean["sd"])  # its optimiser stops sooner
    assert best.aic == pytest.approx(2 * len(best.summary()) - 2 * best.log_likelihood)
    fit, theirs = hz.ParametricSurvival(FORMULA, GBSG, distribution=name).fit(**QUIET), best.summary()
    assert (np.abs(fit.summary()["estimate"] - theirs["estimate"]) < theirs["sd"] / 3).all()
    np.testing.assert_allclose(fit.summary()["sd"], theirs["sd"], rtol=0.1)


@pytest.mark.parametrize("name", ["exponential", "weibull", "lognormal", "loglogistic"])
def test_parametric_is_aft_where_both_have_the_distribution(name):
    rows = ordinary().eval("entry = (g % 3) * left / 4")
    formula, newdata = "Interval(left, right, entry=entry) ~ x", {"x": [0, 1]}
    options = {"distribution": name, "id": "id"}
    ours, aft = (
        fit(formula, rows.assign(id=rows.index), **options) for fit in (hz.baselines.parametric, hz.baselines.aft)
    )
    pd.testing.assert_frame_equal(ours.summary().loc[aft.summary().index], aft.summary(), rtol=1e-4, atol=1e-7)
    for ask in (
        lambda fit: fit.survival(newdata, [3, 40], given=1),
        lambda fit: fit.hazard(newdata, [3, 40]),
        lambda fit: fit.quantile(0.3, newdata, given=1),
        lambda fit: fit.restricted_mean(200, newdata, given=1),
        lambda fit: fit.time_ratios(),
    ):
        pd.testing.assert_frame_equal(ask(ours).to_frame(), ask(aft).to_frame(), rtol=1e-4)


def law(name, location, log_scale, shape):
    """SciPy's distribution, and our parameters of it."""
    scale, power = np.exp(location), np.exp(-log_scale)
    common = {"location": location, "log_scale": log_scale}
    if name == "gengamma":
        k = shape**-2
        return stats.gengamma(k, shape * power, scale=scale * k ** (-1 / (shape * power))), common | {"Q": shape}
    if name == "gamma":
        return stats.gamma(power, scale=scale / power), {"location": location, "log_shape": -log_scale}
    kinds = {"weibull": stats.weibull_min(power, scale=scale), "loglogistic": stats.fisk(power, scale=scale)}
    return kinds.get(name, stats.lognorm(1 / power, scale=scale)), common


@given(
    st.sampled_from(["weibull", "gamma", "lognormal", "loglogistic", "gengamma"]),
    st.floats(-2, 2),
    st.floats(-1.5, 0.7),
    st.floats(0.1, 2) | st.floats(-2, -0.1),
)
def test_each_distribution_is_scipys(name, location, log_scale, shape):
    theirs, parameters = law(name, location, log_scale, shape)
    times = theirs.ppf([0.001, 0.5, 0.99999])
    cumulative, log_rate = DISTRIBUTIONS[name]()._both(ARRAYS, times, **parameters)
    np.testing.assert_allclose(cumulative, -theirs.logsf(times), rtol=1e-6)
    np.testing.assert_allclose(log_rate - cumulative, theirs.logpdf(times), atol=1e-6)


@pytest.mark.parametrize("q", [0.0, 1e-8, 0.0049, 0.0051, -0.0049, -0.0051, 1.0, -1.0])
def test_the_generalised_gamma_has_a_hazard_that_fits_its_survival_near_0_and_far_out(q):
    hazard, times = DISTRIBUTIONS["gengamma"](), np.array([0.3, 1.0, 4.0, 3000.0])
    at = [hazard._both(ARRAYS, times * factor, location=0.0, log_scale=0.0, Q=q) for factor in (1 - 1e-5, 1, 1 + 1e-5)]
    np.testing.assert_allclose((at[2][0] - at[0][0]) / (2e-5 * times), np.exp(at[1][1]), rtol=5e-3)


FEW = pd.DataFrame(
    {
        "entry": [0, 0, 0.2, 0, 0.5, 0, 0, 0.1],
        "left": [0.3, 0, 0.6, 0.9, 1.0, 1.2, 2, 1.6],
        "right": [0.3, 0.5, 0.8, np.inf, 1.0, 1.7, np.inf, 1.6],
        "x": [1, 1, 0, 1, 1, 0, 0, 0],
        "id": range(8),
    }
)
TIMES = np.array([0.4, 1.5])


def weighted(slope, cumulative, hazard, is_truncated=True):
    """Prior draws of the slope and of the average subject's curve, by the likelihood of `FEW`."""
    total = 0.0
    with np.errstate(all="ignore"):
        for row in FEW.itertuples():
            eta = slope * (row.x - 0.5)
            before = cumulative(row.left, eta) if row.left else 0.0
            total += (cumulative(row.entry, eta) if row.entry and is_truncated else 0.0) - before
            if row.left == row.right:
                total += np.log(hazard(row.left, eta))
            elif np.isfinite(row.right):
                total += np.log(-np.expm1(before - cumulative(row.right, eta)))
        values = np.column_stack([slope, *(np.exp(-cumulative(time, 0.0)) for time in TIMES)])
    is_finite = np.isfinite(total) & np.isfinite(values).all(axis=1)
    return of_weighted(values[is_finite], total[is_finite])


def found(build, **options):
    model = build(
        "Interval(left, right, entry=entry) ~ x", FEW, id="id", coef_prior=compat.pymc().Normal.dist(), **options
    )
    fit = model.fit(2000, **QUIET)
    return of_draws(fit.posterior["coef"], fit.survival(times=TIMES).draws)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
def test_the_spline_agrees_with_brute_force():
    rng, n, knots = np.random.default_rng(0), 400_000, np.array([0, 0, 0, 0.5, 1.1, 2, 2, 2])
    u = np.log((knots[1:-2] + knots[2:-1]) / 2 + 0.25)
    variances = np.diff(u) / np.ptp(u) + 1 / 4
    walk = np.pad(rng.normal(0, variances**0.5, (n, 4)).cumsum(axis=1), [(0, 0), (1, 0)])
    walk -= walk.mean(axis=1, keepdims=True)
    walk *= rng.exponential(0.5, (n, 1)) / walk.std()
    weights = 0.7 * np.exp(rng.normal(0, 3, (n, 1)) + rng.normal(size=(n, 1)) * (u - u.mean()) + walk)
    basis = interpolate.BSpline(knots, np.eye(5), 2)
    parts = (
        rng.normal(size=n),
        lambda t, eta: weights @ basis.integrate(0, t) * np.exp(eta),
        lambda t, eta: weights @ basis(t) * np.exp(eta),
    )
    ours = found(hz.SplineCox, prior=hz.Spline(knots=[0.5, 1.1], rate=0.7))
    assert_agree(ours, weighted(*parts))
    assert_differ(ours, weighted(*parts, is_truncated=False))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
@pytest.mark.parametrize("name", ["weibull", "gompertz", "gengamma"])
def test_a_distribution_agrees_with_brute_force(name):
    rng, n = np.random.default_rng(0), 600_000
    unit = ((FEW["left"] + FEW["right"]) / 2).replace(np.inf, np.nan).mean()
    level, sigma = rng.normal(0, 5, n), np.exp(rng.normal(0, 1.5, n))
    shape, q = rng.normal(0, 5, n), rng.normal(0.5, 1.5, n) if name == "gengamma" else np.ones(n)

    def cumulative(t, eta):
        if name == "gompertz":
            return np.exp(level - shape + eta) * np.expm1(shape * t / unit) / shape
        u = q**-2 * np.exp(q * (np.log(t / unit) - level - eta) / sigma)
        return (
            u
            if name == "weibull"
            else -np.log(np.where(q > 0, special.gammaincc(q**-2, u), special.gammainc(q**-2, u)))
        )

    def hazard(t, eta):
        return (cumulative(t + 1e-6, eta) - cumulative(t - 1e-6, eta)) / 2e-6

    assert_agree(found(hz.ParametricSurvival, distribution=name), weighted(rng.normal(size=n), cumulative, hazard))


MODELS = {
    "spline": (hz.SplineCox, "Surv(entry, t, e) ~ tv(x, k=3) + (1 | g) + strata(z)", {}),
    "spline, intervals": (hz.SplineCox, "Interval(left, right, entry=entry) ~ x", {"frailty": "g"}),
    **{
        name: (hz.ParametricSurvival, "Interval(left, right, entry=entry) ~ x + strata(z)", {"distribution": name})
        for name in FLEXSURV
    },
}
ROWS = ordinary(40).eval("entry = (g % 3) * left / 4").assign(id=range(40), z=np.arange(40) // 20)


def built(name):
    build, formula, options = MODELS[name]
    return build(formula, ROWS, id="id", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.both_versions] * (name in ("spline", "gengamma"))) for name in MODELS],
)
def test_the_graph_has_the_samplers_likelihood_and_gradient(name):
    model = built(name)
    likelihood, priors = model._baseline._likelihood, [*model._baseline.variables, *model._predictor.priors]
    own, point = model.pymc_model, np.random.default_rng(0).normal(0, 0.3, likelihood.size)
    value, gradient = likelihood.value_and_gradient(point)
    steps = 1e-5 * np.eye(len(point))
    totals = likelihood.of_draws(np.vstack([point + steps, point - steps])) @ likelihood.rows.weights
    np.testing.assert_allclose(gradient, np.subtract(*np.split(totals, 2)) / 2e-5, rtol=1e-5, atol=1e-6)

    parts = zip(priors, np.split(point, np.cumsum([prior.size for prior in priors])), strict=False)
    named = {
        k: v[0] for prior, part in parts for k, v in prior.variables(part[None], np.zeros((1, prior.n_scales))).items()
    }
    values = {
        own.rvs_to_values[own[k]].name: v if own.rvs_to_transforms[own[k]] is None else np.log(v)
        for k, v in named.items()
    }
    assert own.compile_logp(own["outcome"], mode="FAST_COMPILE")(values) == pytest.approx(value, rel=1e-9)
    assert np.isfinite(own.compile_dlogp(mode="FAST_COMPILE")(values)).all()


@pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
@pytest.mark.parametrize("name", ["spline", "spline, intervals", "gompertz", "loglogistic", "gengamma"])
def test_every_answer_follows_from_the_survival(name):
    fit, who = built(name).fit(8, chains=1, tune=20, **QUIET), {"x": [0, 1], "z": [0, 1]}
    grid = np.linspace(2, 60, 5801)
    curves = fit.survival(who, grid, given=2).draws.to_numpy()[0]
    mean = fit.restricted_mean(60, who, given=2).draws[0]
    np.testing.assert_allclose(mean, 2 + integrate.trapezoid(curves, grid), rtol=5e-4)
    rates = fit.hazard(who, (grid[1:] + grid[:-1]) / 2, given=2).draws.to_numpy()[0]
    np.testing.assert_allclose(np.exp(-0.01 * rates.cumsum(axis=-1)), curves[..., 1:], atol=2e-3)
    passage = np.minimum(fit.quantile(0.6, who, given=2).draws[0], 60)
    np.testing.assert_allclose(passage, grid[(curves > 0.4).sum(axis=-1).clip(max=5800)], atol=0.03)


BUNDLED = {
    "melanoma": "Surv(years, died) ~ ulcer",
    "breast_cosmesis": "Interval(left, right) ~ treatment",
    "veteran": "Surv(time, status) ~ karno",
    "colon": "Surv(time, status) ~ rx",
    "heart": "Surv(start, stop, event) ~ transplant",
    "pbc": "Surv(time, status == 2) ~ log(bili)",
}


@pytest.mark.slow
@pytest.mark.parametrize("data", BUNDLED)
def test_the_defaults_converge_on_real_data(data):
    """A warning would be an error. The Gompertz hazard of `heart` falls."""
    rows, options = getattr(hz.datasets, data)(), {"id": "id"} if data == "heart" else {}
    models = [
        hz.ParametricSurvival(BUNDLED[data], rows, distribution=name, **options) for name in ("gompertz", "gengamma")
    ]
    for model in [*models, hz.SplineCox(BUNDLED[data], rows, **options)]:
        assert model.fit(**QUIET).diagnostics()["ess_bulk"].min() > 400


@pytest.mark.parametrize("build", [hz.SplineCox, hz.GammaChainCox, hz.GammaChainAalen])
def test_the_tail_is_as_it_says(build, melanoma):
    fit, end = build("Surv(years, died) ~ 1", melanoma).fit(**QUIET), melanoma["years"].max()

    def log_ratios(**tail):
        rates = dataclasses.replace(fit, tail=hz.Tail(**tail)).hazard(times=end * np.array([1, 1.001, 2.001, 4.001]))
        return np.log2(rates.draws.to_numpy().reshape(4000, 4)[:, 1:] / rates.draws.to_numpy().reshape(4000, 4)[:, :1])

    np.testing.assert_allclose(log_ratios(slope=0, slope_sd=0, trend=0, wander=0), 0, atol=1e-9)
    np.testing.assert_allclose(log_ratios(slope=-1, slope_sd=0, trend=0, wander=0) + np.arange(3), 0, atol=0.03)
    doubled = np.diff(log_ratios(slope=0.5, slope_sd=0.3, trend=0, wander=0.2))[:, 0]
    sd = np.hypot(0.3, 0.2 / np.log(2))
    assert abs(doubled.mean() - 0.5) < Z * sd / 4000**0.5
    assert abs(doubled.std() - sd) < Z * sd / 8000**0.5
    np.testing.assert_allclose(*(fit.survival(times=times).draws[..., 0] for times in (30, [30, 300])), rtol=1e-12)
    assert str(hz.Tail()) in repr(fit)


def test_a_trend_goes_on_if_it_is_asked_to():
    rows = pd.DataFrame({"t": np.random.default_rng(0).weibull(2.5, 3000)}).eval("e = t < 0.8")
    rows["t"] = rows["t"].clip(upper=0.8)
    fit = hz.SplineCox("Surv(t, e) ~ 1", rows, tail=hz.Tail(slope_sd=0, trend=1, wander=0)).fit(**QUIET)
    table = fit.hazard(times=1.6).to_frame().iloc[0]
    assert abs(table["estimate"] - 2.5 * 1.6**1.5) < Z * table["sd"] < 2.5 * 1.6**1.5


@pytest.mark.filterwarnings("error::hazardry.ExtrapolationWarning")
@pytest.mark.parametrize(
    ("build", "options", "words"),
    [
        (hz.SplineCox, {}, "The tail is that the hazard goes on"),
        (hz.GammaChainCox, {}, "The tail is that the hazard goes on"),
        (hz.GammaChainCox, {"tail": "prior"}, r"Pass tail=hz.Tail\(\)"),
        (hz.BetaProcessCox, {}, "use hz.SplineCox"),
        (hz.DirichletSurvival, {}, "use hz.SplineCox"),
        (hz.ParametricSurvival, {}, "the assumed distribution"),
    ],
)
def test_the_warning_past_the_follow_up_says_what_the_answer_rests_on(build, options, words, melanoma):
    with pytest.warns(hz.ExtrapolationWarning, match=words):
        build("Surv(years, died) ~ 1", melanoma, **options).fit(**QUIET).survival(times=40)


def test_the_fits_are_ranked_and_drawn_together():
    fits = {
        name: hz.ParametricSurvival(FORMULA, GBSG, distribution=name).fit(**QUIET) for name in ("weibull", "lognormal")
    }
    fits["spline"] = hz.SplineCox(FORMULA, GBSG).fit(**QUIET)
    assert compat.arviz().compare({name: fit.to_arviz() for name, fit in fits.items()}).index[-1] == "weibull"
    axes = hz.plot_fits(fits, 20, by="hormon").axes
    line = next(line for line in axes[2].lines if line.get_label() == "weibull")
    np.testing.assert_allclose(line.get_ydata(), fits["weibull"].survival({"hormon": 1}, line.get_xdata()).values[0])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hz.SplineCox(FORMULA, GBSG, prior=hz.Spline(knots=[365, 730])), "Are they in its unit"),
        (lambda: hz.SplineCox(FORMULA, GBSG, tail="prior"), "tail must be a hz.Tail, not"),
        (lambda: hz.CauseSpecificCox("Competing(t, cause) ~ x", ROWS, tail=hz.Tail()), "no hazard for tail="),
        (lambda: hz.ParametricSurvival("Surv(t - 1, e) ~ x", ordinary()), "cannot be exactly 0"),
        (lambda: hz.Tail(trend=2), "from 0 to 1"),
        (lambda: hz.baselines.parametric(FORMULA, GBSG, distribution="gamma").hazard_ratios(), "Use time_ratios"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(hz.DataError, match=words):
        call()


@pytest.mark.parametrize("distribution", ["lognormal", "gompertz"])
def test_cross_validation_keeps_the_distribution(distribution):
    def build(rows):
        return hz.baselines.parametric("Surv(years, died) ~ ulcer", rows, distribution=distribution)

    rows = hz.datasets.melanoma()
    one, other = (hz.cross_validate(model, 3, data=rows, progressbar=False) for model in (build(rows), build))
    np.testing.assert_allclose(one["estimate"], other["estimate"])


@pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
def test_a_gompertz_quantile_has_the_limits_of_the_curves_band():
    fit = hz.baselines.parametric("Surv(years, died) ~ 1", hz.datasets.melanoma(), distribution="gompertz")
    early, late = (fit.quantile(q).to_frame().iloc[0] for q in (0.2, 0.6))
    band = fit.survival(times=[early["lower"], early["upper"], late["lower"]]).to_frame()
    np.testing.assert_allclose([band["lower"][0], band["upper"][1], band["lower"][2]], [0.8, 0.8, 0.4], atol=1e-4)
    assert late["upper"] == np.inf


@pytest.mark.parametrize("distribution", ["weibull", "gompertz", "gamma"])
@pytest.mark.parametrize("sample", [0, 1, 3])
def test_on_an_age_scale_the_posterior_is_near_the_maximum_likelihood(distribution, sample):
    rows = hz.datasets.flchain().query("futime > 0").eval("exit = age + futime / 365.25")
    arguments = "Surv(age, exit, death) ~ sex", rows.sample(700, random_state=sample)
    fit = hz.ParametricSurvival(*arguments, distribution=distribution).fit(draws=400, random_seed=1, progressbar=False)
    best = hz.baselines.parametric(*arguments, distribution=distribution).summary()
    assert ((fit.summary()["estimate"] - best["estimate"]).abs() < best["sd"] / 2).all()


@pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
@pytest.mark.parametrize("model", [hz.SplineCox, hz.GammaChainCox])
def test_a_stratums_tail_starts_where_its_own_follow_up_ends(model):
    rows = hz.datasets.melanoma()
    rows.loc[(rows["ulcer"] == 1) & (rows["years"] > 4), ["years", "died"]] = 4, 0
    tail = hz.Tail(slope=0, slope_sd=0, trend=0, wander=0)
    fit = model("Surv(years, died) ~ strata(ulcer)", rows, tail=tail).fit(draws=50, random_seed=1, progressbar=False)
    np.testing.assert_allclose(np.diff(fit.hazard({"ulcer": 1}, [4, 6, 12, 30]).values), 0, atol=1e-12)
    np.testing.assert_allclose(np.diff(fit.cumulative_hazard({"ulcer": 1}, [4, 14, 24]).values, 2), 0, atol=1e-9)
