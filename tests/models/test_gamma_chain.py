"""The gamma-chain samplers against brute force, the prior, closed forms and reference values."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy import special

import brute_force
import hazardry as hz
from brute_force import DATA, TIMES, Chains
from hazardry.core import compat
from hazardry.core.data import prepare
from hazardry.core.outcomes import Interval
from hazardry.core.paths import accumulate
from hazardry.models.gamma.components import chain_space
from hazardry.samplers.gamma.intervals import Ends, redistribute
from hazardry.samplers.gamma.proportional import Spells
from hazardry.samplers.numeric.stream import new_stream
from hazardry.samplers.redraw.gamma import component_paths
from monte_carlo import Moments, Z, assert_agree, assert_differ, exact, of_draws

pytestmark = pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning", "ignore::hazardry.SeparationWarning")
N, OPTIONS = 50_000, {"random_seed": 1, "progressbar": False}
SMOOTH = {"first_shape": 2.0, "first_rate": 4.0, "smoothness": 3.0, "jump_rate": 2.0, "jump_decay": 0.5}
ROUGH = SMOOTH | {"first_shape": 0.3, "first_rate": 0.6, "smoothness": 0.4}
FIXED = {"first_shape": 2.0, "first_rate": 4.0, "smoothness": 3.0, "knots": [0.7, 1.1]}
SITES = {"first_shape": 2.0, "first_rate": 4.0, "smoothness": 1.5, "steps": "symmetric", "mean_knots": 2.5}
SITES |= {"sites": [0.1, 0.4, 0.55, 0.7, 1.0, 1.45]}
ADDITIVE = {
    "smooth": [SMOOTH] * 3,
    "rough": [ROUGH] * 3,
    "some fixed": [FIXED, SMOOTH, FIXED | {"knots": []}],
    "hierarchical": [SMOOTH] * 3,
    "one sample": [SMOOTH],
    "sites": [SITES, SMOOTH | {"steps": "symmetric"}, SITES | {"sites": [0.3, 0.7, 1.2], "steps": "gamma"}],
    "hierarchical sites": [SITES | {"smoothness": 3.0}],
}
INTERVALS = DATA.assign(
    left=[0, 0.5, 0.2, 0.7, 1.0, 1.3, 0.5, 1.6], right=[0.6, 1.4, 0.9, np.inf, 1.0, np.inf, 1.4, np.inf]
)
MELANOMA = "Surv(years, died) ~ male + thickness + ulcer"


def bounded(values):
    """Hazards have heavy tails, which would make the standard errors of their variances unreliable."""
    return np.exp(-values)


def additive_model(case, data=DATA, **options):
    terms = ["Intercept", "x", "z"][: len(ADDITIVE[case])]
    prior = {
        term: hz.GammaChain(**own, hierarchical="hierarchical" in case)
        for term, own in zip(terms, ADDITIVE[case], strict=True)
    }
    return hz.GammaChainAalen(
        f"Surv(entry, time, event) ~ {' + '.join(['1', *terms[1:]])}", data, prior=prior, **options
    )


def additive_moments(fit):
    learnt = [np.log(fit.posterior[name]) for name in ("smoothness", "jump_rate") if name in fit.posterior]
    times = TIMES[:3] if any(chain.sites for chain in fit.chains) else TIMES  # sites end with the follow-up
    curves = [bounded(curve(times).draws) for curve in (fit.cumulative_coefficients, fit.coefficients)]
    return of_draws(*curves, fit.n_knots().draws, *learnt)


@cache
def additive_brute_force(case):
    def simulate(rng):
        priors, learnt = ADDITIVE[case], []
        if case == "hierarchical":
            priors = [p | {"smoothness": 3 * rng.lognormal(size=N), "jump_rate": rng.gamma(2, 1.0, N)} for p in priors]
            learnt = [np.log(p[name]) for name in ("smoothness", "jump_rate") for p in priors]
        if case == "hierarchical sites":
            priors = [SITES | {"smoothness": 3 * rng.lognormal(size=N)}]
            learnt = [np.log(priors[0]["smoothness"])]
        chains, times = [Chains(rng, N, **prior) for prior in priors], TIMES[:3] if "sites" in case else TIMES
        curves = [
            bounded(getattr(chain, kind)(t)) for kind in ("cumulative", "hazard") for chain in chains for t in times
        ]
        multiples = [np.ones(8), DATA["x"].to_numpy(), DATA["z"].to_numpy()][: len(chains)]
        return [
            *curves,
            *((chain.knots < 1.6).sum(axis=1) for chain in chains),
            *learnt,
        ], brute_force.chain_log_likelihood(chains, multiples)

    return brute_force.posterior(simulate, batches=2)


@pytest.mark.slow
@pytest.mark.parametrize("case", ADDITIVE)
def test_additive_agrees_with_brute_force(case):
    fit = additive_model(case).fit(2500, **OPTIONS)
    assert fit.settings["method"] == ("tempered" if case == "rough" else "plain")
    assert_agree(additive_moments(fit), additive_brute_force(case))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["plain", "tempered"])
@pytest.mark.parametrize("prior", [ROUGH, SITES], ids=["rough", "sites"])
def test_a_lone_chain_agrees_with_brute_force(prior, method):
    """Only a chain that shares no events has its levels drawn from gamma distributions."""

    def simulate(rng):
        chain = Chains(rng, N, **prior)
        curves = [bounded(curve(t)) for curve in (chain.cumulative, chain.hazard) for t in TIMES[:3]]
        return curves, brute_force.chain_log_likelihood([chain], [np.ones(8)])

    model = hz.GammaChainAalen("Surv(entry, time, event) ~ 1", DATA, prior=hz.GammaChain(**prior))
    fit = model.fit(2500, method=method, **OPTIONS)
    ours = of_draws(*(bounded(curve(TIMES[:3]).draws) for curve in (fit.cumulative_coefficients, fit.coefficients)))
    assert_agree(ours, brute_force.posterior(simulate, batches=2))


@pytest.mark.slow
def test_brute_force_sees_a_missing_term():
    assert_differ(
        additive_moments(additive_model("smooth", DATA.assign(entry=0)).fit(2500, **OPTIONS)),
        additive_brute_force("smooth"),
    )
    without_decay = additive_model("smooth")
    sampler = without_decay._sampler("plain")
    sampler.priors.decay[:] = 0
    without_decay._sampler = lambda method: sampler
    assert_differ(additive_moments(without_decay.fit(2500, **OPTIONS)), additive_brute_force("smooth"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")  # the log prior of a chance of 0
@pytest.mark.parametrize("fault", ["gamma steps", "the chance of a knot for its odds"])
def test_brute_force_sees_a_fault_in_a_chain_on_sites(fault):
    model = additive_model("sites")
    sampler = model._sampler("plain")
    if fault == "gamma steps":
        sampler.priors = sampler.priors._replace(symmetric=np.zeros(3, dtype=bool))
    else:
        sampler.space.site_chance[:] = 0
    model._sampler = lambda method: sampler
    assert_differ(additive_moments(model.fit(2500, **OPTIONS)), additive_brute_force("sites"))


@pytest.mark.slow
@pytest.mark.parametrize("prior", [SMOOTH, SITES])
def test_the_moves_for_intervals_alone_agree_with_brute_force(prior):
    """Two strata with the same rows and different risks. No event time is ever imputed."""
    r = np.exp(0.6 * np.array([DATA["x"], -DATA["z"]]))
    data = pd.concat([INTERVALS.assign(s=s, r=own) for s, own in enumerate(r)], ignore_index=True)
    rows = prepare("Interval(left, right) ~ r + strata(s)", data, outcomes=(Interval,), right_side="relative")
    space, unit = chain_space(rows, hz.GammaChain(**prior))
    spells, priors, stream = Spells.of(rows, space.window), space.kernel_priors(unit), new_stream(1, 0, 0)

    def sampled(spells):
        ends, trace = Ends.of(*spells), space.empty_chains(8000)
        start = space.variables(space.dispersed(np.random.default_rng(1), unit))
        state = space.to_chains({name: values[0] for name, values in start.items()}, unit, 1)
        for draw in range(8000):
            for _ in range(2):
                redistribute(stream, ends, rows.x[:, 0].copy(), space.window / unit, priors, state)
            for kept, values in zip(trace, state, strict=True):
                kept[draw] = values[0]
        steps = space.steps(space.from_chains(trace, unit))
        paths = [component_paths(space, steps, j, np.arange(200, 8000), 0, 1.6) for j in range(2)]
        curves = [bounded(accumulate(path, np.array(TIMES[:3]), False)) for path in paths]
        return of_draws(*(values[None] for values in [*curves, steps.n_knots[200:]]))

    def simulate(own_risks, rng):
        chain = Chains(rng, N, **prior)
        columns = [*(bounded(chain.cumulative(t)) for t in TIMES[:3]), (chain.knots < 1.6).sum(axis=1)]
        return columns, brute_force.chain_log_likelihood([chain], [own_risks], INTERVALS)

    strata = [brute_force.posterior(partial(simulate, own), batches=2) for own in r]
    expected = Moments(*(np.r_[a[:3], b[:3], a[3], b[3]] for a, b in zip(*strata, strict=True)))
    assert_agree(sampled(spells), expected)
    assert_differ(sampled(spells._replace(right=(spells.left + spells.right) / 2)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["exact", "interval", "frailty", "strata"])
def test_cox_agrees_with_brute_force(case):
    data = pd.concat([INTERVALS, INTERVALS.iloc[[1]]], ignore_index=True) if case == "interval" else DATA
    x = (data[["x", "z"]] - data[["x", "z"]].mean()).to_numpy()

    def simulate(rng):
        coef, variance = rng.normal(0.2, 0.8, (N, 2)), rng.exponential(0.5, (N, 1))
        r = np.exp(coef @ x.T) * (rng.gamma(1 / variance, variance, (N, 3))[:, data["g"]] if case == "frailty" else 1.0)
        members = [data["g"].to_numpy() == g for g in range(3)] if case == "strata" else [1.0]
        chains = [Chains(rng, N, **SMOOTH) for _ in members]
        curves = [bounded(chain.cumulative(t)) for chain in chains for t in TIMES]
        log_weights = brute_force.chain_log_likelihood(chains, [r * member for member in members], data)
        return [coef, *[variance] * (case == "frailty"), *curves], log_weights

    options = {"frailty": "g", "frailty_prior": 0.5} if case == "frailty" else {}
    formula = (
        ("Interval(left, right)" if case == "interval" else "Surv(entry, time, event)")
        + " ~ x + z"
        + " + strata(g)" * (case == "strata")
    )
    model = hz.GammaChainCox(
        formula, data, prior=hz.GammaChain(**SMOOTH), coef_prior=compat.pymc().Normal.dist(0.2, 0.8), **options
    )
    fit = model.fit(1500, **OPTIONS)
    ours = of_draws(fit.coefficients().draws, bounded(fit.cumulative_baseline(TIMES).draws))
    assert_agree(ours, brute_force.posterior(simulate, batches=2))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["smooth", "rough", "hierarchical", "sites"])
def test_returns_the_prior_with_the_likelihood_off(case):
    model = additive_model(case)
    sampler = model._sampler("plain")
    sampler.betas[:] = 0.0
    sampler.n_sweeps *= 3
    model._sampler = lambda method: sampler
    fit, prior = model.fit(2500, method="plain", **OPTIONS), model.sample_prior(10_000, random_seed=2)

    def summaries(draws):
        posterior, count = draws.posterior, draws.n_knots().draws
        last = np.take_along_axis(
            posterior["log_levels"].to_numpy(), posterior["n_knots"].to_numpy()[..., None], axis=-1
        )
        return of_draws(count, draws.knot_density(3).draws, posterior["log_levels"][..., 0], bounded(np.exp(last)))

    assert_agree(summaries(fit), summaries(prior))
    if case in ("smooth", "rough"):
        own, edges = ADDITIVE[case][0], np.linspace(0, 1.6, 4)
        counts = -np.diff(np.exp(-0.5 * edges)) * 2 / 0.5
        first = (
            special.digamma(own["first_shape"]) - np.log(own["first_rate"]),
            special.polygamma(1, own["first_shape"]),
        )
        ours = of_draws(fit.knot_density(3).sel(term="x").draws * edges[1], fit.posterior["log_levels"][:, :, 1, 0])
        assert_agree(ours, exact([*counts, first[0]], [*counts, first[1]]))


def test_no_knots_is_the_conjugate_constant_hazard():
    fit = hz.GammaChainAalen(
        "Surv(entry, time, event) ~ 1", DATA, prior=hz.GammaChain(first_shape=2, first_rate=3, knots=[])
    ).fit(**OPTIONS)
    shape, rate = 2 + DATA["event"].sum(), 3 + (DATA["time"] - DATA["entry"]).sum()
    assert_agree(of_draws(fit.hazard(times=[0, 1, 3]).draws), exact([shape / rate] * 3, [shape / rate**2] * 3))


@pytest.mark.filterwarnings("ignore::hazardry.AssumptionWarning")
def test_heavy_weights_equal_repeats():
    """Weights above 10 take another route through the kernel than repeated rows that differ a little."""
    repeated = DATA.loc[DATA.index.repeat(30)].assign(entry=lambda d: d["entry"] + 1e-7 * np.arange(240))
    build = partial(hz.GammaChainAalen, "Surv(entry, time, event) ~ x + z", prior=hz.GammaChain(**FIXED))
    fits = [model.fit(2000, **OPTIONS) for model in (build(repeated), build(DATA, weights=np.full(8, 30)))]
    assert_agree(*(of_draws(fit.cumulative_coefficients(TIMES[:3]).draws) for fit in fits))


@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning", "ignore::hazardry.AssumptionWarning")
def test_heavy_ties_under_random_knots_are_flagged():
    with pytest.warns(hz.TiesWarning, match="60 events share one time"):
        additive_model("smooth", weights=np.full(8, 30)).fit(20, tune=5, **OPTIONS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The prior of .* puts its first level")
def test_splitting_a_row_changes_nothing(melanoma):
    """That is what time-varying covariates and recurrent events rest on."""
    halves = pd.concat(
        [melanoma.assign(entry=0.0, years=melanoma["years"] / 2, died=0), melanoma.assign(entry=melanoma["years"] / 2)]
    )
    for build in (hz.GammaChainAalen, hz.GammaChainCox):
        prior = hz.GammaChain(**SMOOTH)
        whole = build(MELANOMA, melanoma, prior=prior).fit(**OPTIONS)
        split = build(MELANOMA.replace("years", "entry, years"), halves, prior=prior).fit(**OPTIONS)
        assert_agree(*(of_draws(fit.survival(melanoma.head(2), [2, 8]).draws) for fit in (whole, split)))
        by_subject = compat.group_of(split.with_log_likelihood(halves.index), "log_likelihood")["outcome"]
        expected = np.log(split.survival(melanoma.head(1), melanoma["years"][0]).draws[..., 0, 0])
        assert by_subject.shape == (4, 1000, 205)
        np.testing.assert_allclose(by_subject[..., 0], expected, atol=1e-12)


@pytest.mark.slow
def test_melanoma_reference_values(melanoma):
    """The references are rounded, and themselves from a few thousand effective draws."""

    def assert_near(estimate, mean, sd, rounding):
        ours, theirs = of_draws(estimate.draws), np.array(sd) / np.sqrt(2000)
        assert (np.abs(ours.mean - mean) < Z * np.hypot(ours.mean_error, theirs) + rounding).all()
        assert (
            np.abs(np.sqrt(ours.variance) - sd)
            < Z * np.hypot(ours.variance_error / (2 * np.array(sd)), theirs) + rounding
        ).all()

    smooth = hz.GammaChain(first_shape=1, first_rate=20, smoothness=4, jump_decay=0.1, jump_rate=1)
    fit = hz.GammaChainAalen(MELANOMA, melanoma, prior=smooth).fit(**OPTIONS)
    assert_near(fit.cumulative_coefficients(5), [0.032, 0.081, 0.048, 0.216], [0.027, 0.054, 0.019, 0.092], 5e-4)
    thesis = hz.GammaChain(first_shape=0.01, first_rate=1, smoothness=0.1, jump_decay=0.1, jump_rate=3)
    fit = hz.GammaChainAalen(MELANOMA, melanoma, prior=thesis).fit(**OPTIONS)
    assert fit.summary()["r_hat"].max() < 1.01
    assert_near(
        fit.cumulative_coefficients([2, 5, 8]).sel(term="thickness"),
        [0.0327, 0.1006, 0.1578],
        [0.0071, 0.0145, 0.0222],
        5e-5,
    )
    alive = of_draws(1.0 * (fit.cumulative_coefficients(5).sel(term=["Intercept", "male", "ulcer"]).draws > 0.001))
    assert (np.abs(alive.mean - [0.01, 0.02, 0.03]) < Z * alive.mean_error + 0.005).all()
    with pytest.warns(hz.ConvergenceWarning, match="R-hat reaches"):
        hz.GammaChainAalen(MELANOMA, melanoma, prior=thesis).fit(200, method="plain", **OPTIONS)


def test_event_shares_and_the_log_likelihood_follow_from_the_curves():
    fit = additive_model("smooth").fit(**OPTIONS)
    times, place = np.unique(DATA["time"], return_inverse=True)
    x = np.column_stack([np.ones(8), DATA[["x", "z"]]])
    parts = fit.coefficients(times).draws.to_numpy()[..., place] * x.T
    shares = (parts / parts.sum(axis=2, keepdims=True))[..., DATA["event"] == 1].mean(axis=-1)
    np.testing.assert_allclose(fit.event_shares().draws, shares)
    spent = [
        np.diff(fit.cumulative_hazard(DATA.iloc[[i]], DATA.loc[i, ["entry", "time"]].tolist()).draws)[:, :, 0, 0]
        for i in range(8)
    ]
    expected = DATA["event"].to_numpy() * np.log(parts.sum(axis=2)) - np.stack(spent, axis=-1)
    np.testing.assert_allclose(compat.group_of(fit.idata, "log_likelihood")["outcome"], expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_tells_additive_from_proportional_hazards():
    rng = np.random.default_rng(5)
    rows = {name: rng.uniform(0, 2, 700) for name in "xz"}
    truths = {
        "additive": {"additive": {"Intercept": 0.05, "x": lambda t: 3 * np.exp(-4 * t), "z": lambda t: t}},
        "proportional": {"baseline": 0.1, "coefficients": {"x": 1.5, "z": 1.5}},
    }
    for name, truth in truths.items():
        data = hz.simulate(rows, **truth, follow_up=2, random_seed=rng)
        builds = {"additive": hz.GammaChainAalen, "proportional": hz.GammaChainCox}
        fits = {key: build("Surv(time, event) ~ x + z", data).fit(**OPTIONS).idata for key, build in builds.items()}
        assert compat.arviz().compare(fits).index[0] == name


def test_knots_gather_at_a_change_and_predictions_follow_the_data():
    data = hz.simulate(1500, baseline=lambda t: np.where(t < 1.1, 0.2, 1.5), censoring=0.3, follow_up=2, random_seed=6)
    model = hz.GammaChainAalen("Surv(time, event) ~ 1", data)
    fit, times = model.fit(**OPTIONS), np.linspace(0.1, 1.9, 10)
    peak = fit.knot_density(10).to_frame()[1:].nlargest(1, "estimate")  # the prior crowds the first bin
    assert peak["time"].item() == pytest.approx(1.1)
    observed = hz.baselines.kaplan_meier("Surv(time, event) ~ 1", data).survival(times=times).to_frame()
    replicated = fit.predictive_check(times).to_frame()
    assert (np.abs(replicated["estimate"] - observed["estimate"]) < 2 * replicated["sd"]).all()
    assert (
        (replicated["sd"] / observed["sd"]).between(1.0, 1.6).all()
    )  # √2 at most: the posterior's and the data's error
    assert (model.sample_prior(400, 1).predictive_check(times).to_frame()["sd"] > 5 * replicated["sd"]).all()
    assert fit.plot_predictive_check(replications=20).get_legend_handles_labels()[1] == [
        "posterior predictive",
        "Kaplan-Meier",
    ]


def test_a_full_array_of_knots_is_reported():
    data = hz.simulate(20_000, baseline=lambda t: 0.02 + 3 * (np.floor(t * 60) % 2), follow_up=1, random_seed=7)
    model = hz.GammaChainAalen(
        "Surv(time, event) ~ 1", data, prior=hz.GammaChain(smoothness=1, jump_rate=5, jump_decay=0)
    )
    with pytest.warns(hz.ConvergenceWarning) as caught:
        model.fit(50, chains=1, tune=3000, **OPTIONS)
    assert any("filled its room of 30 knots" in str(warning.message) for warning in caught)
