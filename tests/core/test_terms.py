"""Smooths, time-varying effects, random effects and priors by name, against models that are written out here."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate

import hazardry as hz
from hazardry.core import compat
from hazardry.core.terms.joint_prior import JointPrior
from hazardry.samplers.regression.arrow import Arrow, Root
from hazardry.samplers.regression.hamiltonian import Hamiltonian
from monte_carlo import assert_agree, assert_differ, of_draws, of_weighted

pytestmark = pytest.mark.slow

OPTIONS = {"random_seed": 1, "progressbar": False}
MODELS = [hz.BetaProcessCox, hz.GammaChainCox, hz.PartialLikelihoodCox, hz.LogisticCox]
EVERY_TERM = "Surv(t, e) ~ s(w, k=6) + tv(x, k=4) + (1 + x | g)"


def rows(n, n_clusters=4, sd=0.5, seed=0):
    """No censoring and no ties, in the order of time."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.standard_normal(n), "w": rng.uniform(0, 3, n), "g": np.arange(n) % n_clusters, "e": 1}
    )
    eta = 0.5 * data["x"] + np.sin(2 * data["w"]) / 2 + rng.normal(0, sd, n_clusters)[data["g"]]
    return data.assign(t=rng.exponential(np.exp(-eta))).sort_values("t", ignore_index=True)


def standardised(column):
    return ((column - column.mean()) / column.std(ddof=0)).to_numpy()


def spline_columns(w, knots):
    """From the values at the knots and the eigenvectors of their penalty, which is not how the package does it."""
    cardinal, grid = (
        interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural"),
        np.linspace(knots[0], knots[-1], 4001),
    )
    values, vectors = np.linalg.eigh(cardinal(grid, 2).T @ cardinal(grid, 2))
    return less_their_line(cardinal(w) @ vectors[:, 2:] / np.sqrt(values[2:]), w)


def less_their_line(basis, w):
    line = np.column_stack([np.ones(len(w)), w])
    basis = basis - line @ np.linalg.lstsq(line, basis)[0]
    return basis / np.sqrt(np.mean(np.sum(basis**2, axis=1)))


def ranked_columns(w, k):
    knots, ordered = np.linspace(0, 1, k), np.sort(w)
    mixed = 0.75 * np.linspace(0, 1, len(w)) + 0.25 * (ordered - ordered[0]) / np.ptp(ordered)
    u = interpolate.pchip_interpolate(np.interp(np.sin(np.pi * knots / 2) ** 2, mixed, ordered), knots, w)
    return less_their_line(np.column_stack([spline_columns(u, knots), np.sqrt(12) * u]), w)


def waves(k, clock=lambda share: share / 3 + 2 / 3 * np.log(1 + 100 * share) / np.log(101)):
    basis = np.cos(np.pi * clock((np.arange(k)[:, None] + 0.5) / k) * np.arange(1, k)) / np.arange(1, k)
    basis -= basis.mean(axis=0)
    return basis / np.sqrt(np.mean(np.sum(basis**2, axis=1)))


def ordered_likelihood(eta):
    """The partial likelihood of rows that all die, in order."""
    return (eta - np.logaddexp.accumulate(eta[:, ::-1], axis=1)[:, ::-1]).sum(axis=1)


@pytest.fixture(params=["independence", "hamiltonian", "hamiltonian, with auxiliary variables"])
def sampler_kind(request, monkeypatch):
    least = 0.0 if request.param == "independence" else 2.0
    monkeypatch.setattr("hazardry.samplers.regression.whitened.LEAST_EFFICIENCY", least)
    monkeypatch.setattr("hazardry.samplers.regression.approximation.MOST_DENSE", 0 if "," in request.param else 30)
    return request.param


@cache
def random_effects_by_weighting(power=1.0):
    """Correlated slopes in g, crossed with intercepts in h. LKJ(2) makes (ρ + 1) / 2 a Beta(2, 2) variable."""
    data, rng, n = rows(16, 3), np.random.default_rng(0), 600_000
    x, g, h = standardised(data["x"]), data["g"].to_numpy(), np.arange(16) % 2
    coef, sd, rho, z = (
        rng.normal(0, 2.5, (n, 1)),
        rng.exponential(1, (n, 3)),
        2 * rng.beta(2, 2, (n, 1)) - 1,
        rng.normal(size=(3, n, 3)),
    )
    intercepts, slopes = sd[:, [1]] * z[0], sd[:, [2]] * (rho * z[0] + np.sqrt(1 - rho**2) * z[1])
    eta = coef * x + intercepts[:, g] + slopes[:, g] * x + (sd[:, [0]] * z[2])[:, h]
    unit = data["x"].std(ddof=0)
    values = np.hstack([coef / unit, sd / [1, 1, unit], rho, intercepts[:, :1], slopes[:, :1] / unit])
    return data.assign(h=h), of_weighted(values, power * ordered_likelihood(eta))


@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
def test_random_effects_agree_with_weighted_prior_draws(sampler_kind):
    data, expected = random_effects_by_weighting()
    model = hz.PartialLikelihoodCox("Surv(t, e) ~ x + (1 + x | g) + (1 | h)", data)
    assert isinstance(model._sampler("marginal"), Hamiltonian) == sampler_kind.startswith("hamiltonian")
    fit = model.fit(2500 if sampler_kind == "independence" else 800, chains=2, **OPTIONS)
    assert list(fit.summary().index) == ["x", "sd(1 | h)", "sd(1 | g)", "sd(x | g)", "corr(1, x | g)"]
    found = of_draws(fit.coefficients().draws, fit.random_effects("g").draws[..., :2])
    assert_agree(found, expected)
    assert_differ(found, random_effects_by_weighting(0.4)[1])


@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
def test_the_horseshoe_agrees_with_weighted_prior_draws():
    data, rng, n = rows(25, seed=3), np.random.default_rng(0), 400_000
    x = np.column_stack([standardised(data[name]) for name in ("x", "w", "g")])
    tau, local = np.abs(rng.standard_cauchy((n, 1))) * 1 / 2 / np.sqrt(25), np.abs(rng.standard_cauchy((n, 3)))
    coef = rng.standard_normal((n, 3)) / np.sqrt((tau * local) ** -2 + rng.gamma(2, 1 / 8, (n, 1)))
    values = np.hstack([coef / data[["x", "w", "g"]].std(ddof=0).to_numpy(), np.log(tau), np.log(local)])
    model = hz.PartialLikelihoodCox("Surv(t, e) ~ x + w + g", data, coef_prior=hz.Horseshoe(expected=1))
    posterior = model.fit(1000, chains=2, **OPTIONS).posterior
    found = of_draws(posterior["coef"], np.log(posterior["horseshoe_global"]), np.log(posterior["horseshoe_local"]))
    assert_agree(found, of_weighted(values, ordered_likelihood(coef @ x.T)))


@pytest.mark.study
def test_every_term_agrees_with_nuts_on_a_model_written_by_hand():
    """The other tests here check its pieces: each basis, the rows of tv(), the random effects and the density."""
    pm, data = compat.pymc(), rows(60)
    x, w, g, period = standardised(data["x"]), standardised(data["w"]), data["g"].to_numpy(), np.arange(60) // 15
    with pm.Model():
        coef, sd = pm.Normal("coef", [0, 0.3], [2.5, 0.2 * data["x"].std(ddof=0)]), pm.Exponential("sd", 1, shape=4)
        rho, z = 2 * pm.Beta("u", 2, 2) - 1, pm.Normal("z", shape=(2, 4))
        smooth = coef[0] * w + sd[0] * pm.math.sum(ranked_columns(data["w"], 6) * pm.Normal("bends", shape=5), axis=1)
        beta = coef[1] + sd[1] * pm.math.sum(waves(4) * pm.Normal("waves", shape=3), axis=1)
        fixed = smooth + sd[2] * z[0][g] + sd[3] * (rho * z[0] + pm.math.sqrt(1 - rho**2) * z[1])[g] * x
        eta = fixed + beta[period][:, None] * x  # at each death, for each subject
        own = fixed + beta[period] * x
        pm.Potential(
            "cox", pm.math.sum(own - pm.math.log(pm.math.sum(np.triu(np.ones((60, 60))) * pm.math.exp(eta), axis=1)))
        )
        pm.Deterministic("shown", pm.math.concatenate([beta[[0, 3]], sd, [rho], smooth[:3] - smooth[3]]))
        options = {"tune": 500, "chains": 2, "cores": 1, "nuts_sampler": "pymc", "target_accept": 0.9}
        shown = pm.sample(1000, compute_convergence_checks=False, **options, **OPTIONS).posterior["shown"]
    unit = data["x"].std(ddof=0)
    prior = {"x": pm.Normal.dist(0.3 / unit, 0.2)}
    for model in (hz.PartialLikelihoodCox, hz.GammaChainCox):
        fit = model(EVERY_TERM, data, coef_prior=prior).fit(3000, **OPTIONS)
        beta = fit.coefficients(data["t"][[0, 59]]).sel(term="x").draws * unit
        effect = fit.effect("w", data["w"][:3], reference=data["w"][3]).draws
        assert_agree(of_draws(beta, fit.coefficients().draws[..., 2:] * [1, 1, 1, unit, 1], effect), of_draws(shown))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (hz.BetaProcessCox, {"frailty": "h"}),
        (hz.LogisticCox, {}),
        (hz.PartialLikelihoodCox, {"coef_prior": hz.Horseshoe(expected=1)}),
    ],
)
def test_the_pymc_model_has_the_samplers_density(model, options):
    """PyMC's variables are standardised, so the two differ by the Jacobian of that, which is found by differences."""
    built = model(EVERY_TERM, rows(30).assign(h=np.arange(30) % 3), **options)
    prior, own, regression = JointPrior(built._predictor.priors), built.pymc_model, built._baseline.regression
    density, size = own.compile_logp(mode="FAST_COMPILE"), len(prior.mean)

    def unconstrained(point):
        variables, values = prior.variables(point[None, :size], point[None, size:]), {}
        for variable in own.free_RVs:
            value, kind = variables[variable.name][0], getattr(own.rvs_to_transforms[variable], "name", None)
            values[own.rvs_to_values[variable].name] = {"log": np.log, "logodds": lambda u: np.log(u / (1 - u))}.get(
                kind, np.asarray
            )(value)
        return values

    def flat(point):
        return np.concatenate([np.ravel(value) for value in unconstrained(point).values()])

    differences = []
    for point in np.random.default_rng(0).normal(0, 0.4, (3, size + prior.n_scales)):
        jacobian = np.array([(flat(point + h) - flat(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))])
        ours = prior.log_density(point[None, :size], point[None, size:])[0]
        ours += regression.likelihood.value_and_gradient(regression.argument(point[:size]))[0]
        differences.append(density(unconstrained(point)) + np.linalg.slogdet(jacobian)[1] - ours)
    np.testing.assert_allclose(differences, differences[0], atol=1e-5)


@pytest.mark.filterwarnings("ignore::hazardry.PriorWarning", "ignore::hazardry.ConvergenceWarning")
@pytest.mark.parametrize("model", [hz.BetaProcessCox, hz.LogisticCox, hz.GammaChainCox])
def test_tv_is_rows_split_by_hand(model):
    """With two periods, δ is ±σz, so the same model has a column for the sign and a normal-exponential prior on it."""
    data, pm = rows(40), compat.pymc()
    cut, x = data["t"][19], standardised(data["x"])
    early = data.assign(start=0.0, t=data["t"].clip(upper=cut), e=1 * (data["t"] <= cut), signed=x)
    late = data.assign(start=cut, signed=-x)[data["t"] > cut]
    prior = hz.GammaChain(knots=[cut], first_rate=1) if model is hz.GammaChainCox else hz.BetaProcess(rate=1.0)
    options = {"prior": prior, "center": False}
    fit = model("Surv(t, e) ~ tv(x, k=2)", data.assign(x=x), coef_prior=pm.Normal.dist(0, 1), **options).fit(
        600, chains=2, **OPTIONS
    )
    by_hand = model(
        "Surv(start, t, e) ~ x + signed",
        pd.concat([early, late]).assign(x=lambda d: x[d.index]),
        coef_prior=pm.Normal.dist(0, 1),
        **options,
    )
    by_hand = by_hand.fit(2500, chains=2, **OPTIONS)
    coef, sd = by_hand.coefficients().draws.values.reshape(-1, 2), np.geomspace(1e-4, 20, 400)[:, None]
    scale_mixture = np.sum(np.exp(-sd - coef[:, 1] ** 2 / (2 * sd**2)), axis=0)
    spells = {"id": 0, "start": [0, cut], "t": [cut, 9], "x": 1.0, "signed": [1.0, -1.0]}
    curve = by_hand.survival(spells, [cut / 2, 2 * cut], subject="id").draws.values.reshape(-1, 2)
    expected = of_weighted(np.hstack([coef @ [[1, 1], [1, -1]], curve]), np.log(scale_mixture) + coef[:, 1] ** 2 / 2)
    assert_agree(
        of_draws(fit.coefficients([cut / 2, 2 * cut]).draws, fit.survival({"x": 1.0}, [cut / 2, 2 * cut]).draws),
        expected,
    )


@pytest.mark.parametrize("is_old", [False, True])
def test_the_priors_covariances_are_those_written_by_hand(is_old):
    data = rows(60)
    w, x = data["w"].to_numpy(), standardised(data["x"])
    right = 's(w, k=6, scale="raw") + tv(x, k=4, clock="events")' if is_old else "s(w, k=6) + tv(x, k=4)"
    predictor = hz.PartialLikelihoodCox(f"Surv(t, e) ~ {right}", data)._predictor
    expected = [
        spline_columns(w, np.quantile(w, np.linspace(0, 1, 6))) if is_old else ranked_columns(w, 6),
        x[:, None] * (waves(4, lambda share: share) if is_old else waves(4))[np.arange(60) // 15],
    ]
    columns = predictor.log_risk(predictor.data.fitted_rows, data["t"].to_numpy()).columns.x
    for term, theirs in zip(predictor.terms[1:], expected, strict=True):
        ours = columns[:, predictor.span(term)]
        np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-3)  # their penalty is a sum on a grid


def test_the_effect_of_karno_fades():
    """Cox's estimates before 90 days, to 180 and later are -0.049, 0.008 and -0.008, with errors of 0.006 to 0.015."""
    fit = hz.BetaProcessCox("Surv(time, status) ~ trt + prior + tv(karno)", hz.datasets.veteran()).fit(**OPTIONS)
    effect = fit.coefficients([15, 135, 300]).sel(term="karno")
    early, middle, late = effect.to_frame().itertuples()
    assert early.lower < -0.049 < early.upper < 0
    assert middle.lower < 0.008 < middle.upper
    assert late.lower < -0.008 < late.upper
    assert (effect.sel(time=135) - effect.sel(time=15)).prob_above(0).values > 0.99


@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning", "ignore::hazardry.PriorWarning")
@pytest.mark.parametrize("model", MODELS)
def test_everything_downstream(model, tmp_path):
    data = rows(80)
    built = model(EVERY_TERM, data)
    fit, subjects = built.fit(40, chains=2, tune=40, **OPTIONS), data.head(2).assign(g=[0, 77])
    fit.save(tmp_path / "fit.nc")
    for copy in (hz.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(copy.survival(subjects, 1).draws, fit.survival(subjects, 1).draws)
    times = np.linspace(0, 1, 2001)
    curves = fit.survival(subjects, times).draws
    np.testing.assert_allclose(fit.restricted_mean(1, subjects).draws, np.trapezoid(curves, times), atol=times[1])
    later = fit.survival(subjects, 1, given=0.5).draws
    known = np.s_[:, :, 0]  # survival tells of a new cluster's effect, so its draws are no ratios of the earlier ones
    np.testing.assert_allclose((later[..., 0] * curves[..., 1000])[known], curves[..., -1][known], rtol=1e-9)
    assert (fit.quantile(0.2, subjects).values < fit.quantile(0.6, subjects).values).all()
    for estimate in (fit.effect("w"), fit.coefficients([0.2, 1]), fit.random_effects()):
        assert estimate.plot().lines
    assert len(fit.effect("w").plot().lines[0].get_xdata()) == 101
    assert built.sample_prior(50, 1).random_effects().draws.shape == (1, 50, 8)
    hz.report(fit, tmp_path / "report.html")
    assert "sd(s(w))" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
def test_log_likelihood_of_a_row_adds_its_periods():
    data = rows(30)
    fit = hz.GammaChainCox("Surv(t, e) ~ tv(x, k=3)", data).fit(5, chains=1, tune=5, **OPTIONS)
    terms = compat.group_of(fit.idata, "log_likelihood")["outcome"].values[0]
    for i in (3, 25):
        row, time = data.iloc[[i]], data["t"][i]
        expected = np.log(fit.hazard(row, time).draws) + np.log(fit.survival(row, time).draws)
        np.testing.assert_allclose(terms[:, i], expected.values.ravel(), rtol=1e-9)


@pytest.mark.parametrize("term", ["(1 | g)", "frailty"])
def test_a_known_cluster_has_its_own_effect_and_a_new_one_the_populations(term):
    options = {"frailty": "g"} if term == "frailty" else {}
    formula = "Surv(t, e) ~ x" + f" + {term}" * (not options)
    fit = hz.BetaProcessCox(formula, rows(400, 10, sd=1), **options).fit(**OPTIONS)

    def log_ratio(clusters):
        curves = [fit.survival({"x": 0.0} | own, 0.5).draws for own in ({"g": clusters}, {})]
        return np.log(np.log(curves[0].values) / np.log(curves[1].values))[..., 0]

    np.testing.assert_allclose(log_ratio([3, 7]), fit.random_effects().draws[..., [3, 7]], atol=1e-6)
    new = log_ratio([50, 51, 50])
    np.testing.assert_array_equal(new[..., 0], new[..., 2])
    np.testing.assert_array_equal(new[..., 1:2], log_ratio([51]))
    scale, rng = fit.coefficients().draws.values[..., -1:], np.random.default_rng(0)
    assert_agree(
        of_draws(new[..., 1:2]), of_draws(np.log(rng.gamma(1 / scale, scale)) if options else rng.normal(0, scale))
    )
    with pytest.raises(hz.DataError, match="Give it the same type"):
        fit.survival({"x": 0.0, "g": "3"})


def test_cox_gives_a_known_cluster_its_frailty():
    fit = hz.baselines.cox("Surv(t, e) ~ x", rows(400, 10, sd=1), frailty="g")
    ratio = fit.cumulative_hazard({"x": 0.0, "g": [3]}, 0.5) / fit.cumulative_hazard({"x": 0.0}, 0.5)
    columns = ["estimate", "sd"]
    np.testing.assert_allclose(
        ratio.to_frame()[columns], fit.frailties().sel(cluster=[3]).to_frame()[columns], rtol=1e-6
    )
    np.testing.assert_array_equal(*(fit.population_survival({"x": 0.0} | g, 0.5).values for g in ({}, {"g": 3})))
    new = fit.survival({"x": 0.0, "g": 50}, 0.5)  # a cluster that was not fitted is averaged over its frailty
    np.testing.assert_allclose(new.values, fit.population_survival({"x": 0.0}, 0.5).values)


def test_defaults_ignore_units():
    data = rows(120)
    other = data.assign(x=1000 * data["x"] + 5e4, w=data["w"] / 365 - 2, t=data["t"] * 30)
    fits = [hz.PartialLikelihoodCox(EVERY_TERM, own).sample_prior(20, 1) for own in (data, other)]
    effects = [fit.effect("w", own["w"][:5]).draws.values for fit, own in zip(fits, (data, other), strict=True)]
    np.testing.assert_allclose(*effects, atol=1e-7)
    np.testing.assert_allclose(fits[0].random_effects().draws, fits[1].random_effects().draws.values * ([1, 1000] * 4))
    changes = [
        fit.coefficients(own["t"][[0, 100]]).sel(term="x").draws.values
        for fit, own in zip(fits, (data, other), strict=True)
    ]
    np.testing.assert_allclose(changes[0], 1000 * changes[1])


@pytest.mark.parametrize(("n", "n_clusters", "sd"), [(300, 3, 0.0), (300, 3, 0.1), (300, 3, 2.0), (2000, 1000, 0.0)])
def test_default_fits_converge(n, n_clusters, sd):
    fit = hz.BetaProcessCox("Surv(t, e) ~ x + (1 | g)", rows(n, n_clusters, sd)).fit(**OPTIONS)
    assert not fit.warnings


def test_priors_by_name(melanoma):
    pm, data = compat.pymc(), hz.datasets.veteran()
    prior = {"trt": pm.Normal.dist(1, 0.001), "celltype": pm.HalfNormal.dist(1)}
    fit = hz.PartialLikelihoodCox(
        "Surv(time, status) ~ karno + celltype + trt",
        data.assign(celltype=data["celltype"].replace("large", "a")),
        coef_prior=prior,
    ).fit(**OPTIONS)
    assert fit.summary().loc["trt", "estimate"] == pytest.approx(1, abs=0.001)
    assert (fit.coefficients().draws[..., 1:4] > 0).all()
    for line in ("karno: Normal(0, 0.125)", "trt: Normal(1, 0.001)", "celltype[T.squamous]: HalfNormal(0, 1)"):
        assert f"Prior of {line}" in repr(fit)
    vector = hz.BetaProcessCox("Surv(years, died) ~ age + ulcer", melanoma, coef_prior=pm.Normal.dist([0, 1], [0.1, 2]))
    assert "Prior of ulcer: Normal(1, 2)" in repr(vector)


def test_more_columns_than_rows_need_a_proper_prior():
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((10, 12))).add_prefix("x")
    formula, data = f"Surv(t, e) ~ {' + '.join(data)}", data.assign(t=np.arange(1, 11), e=1)
    with pytest.warns(hz.SeparationWarning):
        fit = hz.GammaChainCox(formula, data, coef_prior=compat.pymc().Normal.dist(0, 0.3)).fit(**OPTIONS)
    assert fit.summary()["sd"].between(0.15, 0.32).all()
    with pytest.raises(hz.DataError, match="improper"):
        hz.BetaProcessCox(formula, data, coef_prior="flat")
    with pytest.raises(hz.DataError, match="collinear"):
        hz.baselines.cox(formula, data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: hz.BetaProcessCox("Surv(t, e) ~ s(g > 1)", d), "at least 4 values"),
        (lambda d: hz.BetaProcessCox("Surv(t, e) ~ s(w, k=2)", d), "at least 3"),
        (lambda d: hz.BetaProcessCox("Surv(t, e) ~ s(w, df=2)", d), r"Write s\(column, k=number\)"),
        (lambda d: hz.BetaProcessCox("Surv(t, e) ~ s(w, scale='log')", d), "one of 'ranks', 'raw'"),
        (lambda d: hz.BetaProcessCox("Surv(t, e) ~ tv(x, clock=1)", d), "one of 'log', 'events'"),
        (lambda d: hz.BetaProcessCox("Surv(t, e) ~ s(w):x", d), "cannot be part of an interaction"),
        (lambda d: hz.BetaProcessCox("Surv(t, e) ~ s(w) + s(w, k=5)", d), "occurs twice"),
        (lambda d: hz.BetaProcessCox("Surv(t, e) ~ x + (1 | )", d), "Write a random effect"),
        (lambda d: hz.BetaProcessCox("Surv(t, e) ~ x + (1 | c)", d.assign(c=1)), "two clusters or more"),
        (lambda d: hz.BetaProcessCox("Surv(t, e) ~ s(w)", d, relative_risk="extended"), "learns a scale"),
        (lambda d: hz.GammaChainCox("Interval(t, t + 1) ~ tv(x)", d), "needs to know who is at risk"),
        (lambda d: hz.baselines.cox("Surv(t, e) ~ s(w)", d), r"ns\(x, df=4\)"),
        (lambda d: hz.GammaChainAalen("Surv(t, e) ~ w + (1 | g)", d), "does not take the term"),
        (lambda d: hz.BetaProcessCox("Surv(t, e) ~ x", d, coef_prior={"y": 1}), "'y', which is no column or term"),
        (lambda d: hz.BetaProcessCox("Surv(t, e) ~ x", d, coef_prior={"x": 1}), "coef_prior must be"),
        (lambda d: hz.BetaProcessCox("Surv(t, e) ~ x", d, coef_prior=hz.Horseshoe(2)), "Expect fewer"),
        (lambda d: hz.baselines.cox("Surv(t, e) ~ x", d).effect("w"), "'w' is no covariate"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(hz.DataError, match=message):
        call(rows(20))


@given(st.integers(1, 4), st.integers(0, 5), st.integers(1, 3), st.integers(0, 99))
def test_an_arrows_root_is_that_of_the_whole_matrix(m, n_groups, k, seed):
    rng, size = np.random.default_rng(seed), m + n_groups * k
    side, blocks = rng.normal(size=(n_groups, k, m)), rng.normal(size=(n_groups, k, k))
    arrow = Arrow(np.eye(m) * (1 + np.sum(side**2)), side, blocks @ blocks.transpose(0, 2, 1) + np.eye(k))
    whole = np.array([arrow.times(unit) for unit in np.eye(size)])
    root, vector = Root(Arrow(arrow.corner[None], side, arrow.blocks[None])), rng.normal(size=(1, size))
    np.testing.assert_allclose(
        root.solve_transposed(root.solve(vector))[0], np.linalg.solve(whole, vector[0]), atol=1e-10
    )
    assert 2 * root.log_determinant[0] == pytest.approx(np.linalg.slogdet(whole)[1], abs=1e-10)
