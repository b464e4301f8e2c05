"""A gamma chain as an observed variable of a user's own model, and the step that moves its knots given the rest."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats

import hazardry as hz
from brute_force import DATA, Chains, chain_log_likelihood, posterior
from hazardry.core import compat
from monte_carlo import Z, assert_agree, assert_differ, of_draws

pm = compat.pymc()
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning", "ignore::hazardry.ConvergenceWarning"),
]
QUIET = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
NUTS = QUIET | {"tune": 300, "compute_convergence_checks": False}
LEVELS = {"first_shape": 2.0, "first_rate": 2.0, "smoothness": 2.0}
PRIORS = {
    "sites": LEVELS | {"sites": [0.3, 0.5, 0.7, 0.9, 1.2], "mean_knots": 2, "steps": "symmetric"},
    "poisson": LEVELS | {"jump_rate": 1.5, "jump_decay": 0.5},
}
ROWS, FORMULA, TIMES = DATA.assign(id=range(8)), "Surv(entry, time, event) ~ 1", [0.2, 0.7, 1.5]
X = DATA["x"].to_numpy() - 1


def interpreted():
    return {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def prior_draws(model, n, seed=1):
    return pm.sample_prior_predictive(n, model=model, random_seed=seed, **interpreted())


def as_posterior(idata):
    return compat.to_idata({"posterior": compat.group_of(idata, "prior")})


def cured_by_brute_force(prior, outside):
    """The slope, the cured share, the number of knots, and survival at a predictor of 0."""

    def simulate(rng, n=100_000):
        chain, slope, cure = Chains(rng, n, **prior), rng.normal(size=n), rng.beta(2, 4, n)
        log_weights = stats.norm(2, 0.5).logpdf(chain.cumulative(1.0)) * outside
        for row, risk in zip(DATA.itertuples(), np.exp(X[:, None] * slope), strict=True):
            entered, left = (np.exp(-risk * chain.cumulative(time)) for time in (row.entry, row.time))
            seen = (1 - cure) * risk * chain.hazard(row.time) * left if row.event else cure + (1 - cure) * left
            log_weights += np.log(np.maximum(seen / (cure + (1 - cure) * entered), 1e-300))
        curves = [cure + (1 - cure) * np.exp(-chain.cumulative(time)) for time in TIMES]
        return [slope, cure, (chain.knots < 1.6).sum(axis=1), *curves], log_weights

    return posterior(simulate, 1)


@pytest.mark.parametrize("kind", [pytest.param("sites", marks=pytest.mark.both_versions), "poisson"])
def test_knots_a_slope_and_a_cured_share_under_a_potential_agree_with_brute_force(kind):
    chain = hz.models.GammaChainLikelihood(FORMULA, ROWS, prior=hz.GammaChain(**PRIORS[kind]), id="id")
    with pm.Model():
        chain.observe("y", pm.Normal("slope") * X, cure=pm.Beta("cured", 2, 4))
        pm.Potential("outside", pm.logp(pm.Normal.dist(2, 0.5), chain.cumulative_hazard(1.0)))
        fit = chain.result(pm.sample(1200, **NUTS))
    found = of_draws(
        fit.posterior["slope"], fit.posterior["cured"], fit.n_knots().draws, fit.survival(times=TIMES).draws
    )
    assert_agree(found, cured_by_brute_force(PRIORS[kind], outside=True))
    assert_differ(found, cured_by_brute_force(PRIORS[kind], outside=False))


@pytest.mark.both_versions
def test_one_of_our_models_with_random_knots_honours_an_added_potential():
    model = hz.GammaChainCox("Surv(entry, time, event) ~ x", ROWS, prior=hz.GammaChain(**PRIORS["sites"]), id="id")
    plain = model.fit(**QUIET)
    with model.pymc_model as own:
        pm.Potential("outside", -2 * (own["log_levels"][0, 0] + own["coef"][0] - 1) ** 2)
        idata = pm.sample(1000, **NUTS)

    def simulate(rng, n=100_000):
        chain, slope = Chains(rng, n, **PRIORS["sites"]), rng.normal(0, 2.5 / X.std(), n)
        log_weights = chain_log_likelihood([chain], [np.exp(slope[:, None] * (X - X.mean()))])
        outside = -2 * (np.log(chain.levels[:, 0]) + slope - 1) ** 2
        return [slope, *(np.exp(-chain.cumulative(time)) for time in TIMES)], log_weights + outside

    fit, expected = model.result(idata), posterior(simulate, 1)
    assert fit.priors["Added to the density"] == "outside"
    assert_agree(of_draws(fit.coefficients().draws, fit.survival(times=TIMES).draws), expected)
    assert_differ(of_draws(plain.coefficients().draws, plain.survival(times=TIMES).draws), expected)
    assert [step.name for step in model.step()] == ["knots", "nuts"]


def test_fit_honours_a_potential_on_additive_chains_with_fixed_and_random_knots():
    priors = {"Intercept": LEVELS | {"knots": [0.7]}, "x": PRIORS["sites"]}
    chains = {name: hz.GammaChain(**prior) for name, prior in priors.items()}
    model = hz.GammaChainAalen("Surv(entry, time, event) ~ x", ROWS, prior=chains, id="id")
    with model.pymc_model as own:
        pm.Potential("outside", 0.5 * own["n_knots"][1] - own["log_levels"][0, 1] ** 2)
    with warnings.catch_warnings(action="ignore", category=hz.PriorWarning):
        fit = model.fit(1500, tune=50, **QUIET)

    def simulate(rng, n=100_000):
        first, second = (Chains(rng, n, **prior) for prior in priors.values())
        n_knots = (second.knots < 1.6).sum(axis=1)
        log_weights = chain_log_likelihood([first, second], [np.ones(8), X + 1])
        outside = 0.5 * n_knots - np.log(first.levels[:, 1]) ** 2
        return [n_knots, first.cumulative(1.5), second.cumulative(1.5)], log_weights + outside

    found = of_draws(fit.n_knots().draws[..., 1], fit.cumulative_coefficients(1.5).draws)
    assert_agree(found, posterior(simulate, 1))
    assert fit.priors["Added to the density"] == "outside"


@pytest.fixture(scope="module")
def cured():
    """Prior draws for rows with every kind of interval, entries and weights, under the default chain."""
    rows = ROWS.assign(
        left=np.maximum(DATA["time"] * [0, 0.5, 1, 1, 0.3, 1, 1, 1], DATA["entry"]),
        right=DATA["time"].where(DATA["event"] == 1),
    )
    formula, prior = "Interval(left, right, entry=entry) ~ 1", hz.GammaChain(**PRIORS["sites"])
    chain = hz.models.GammaChainLikelihood(
        formula, rows, prior=prior, id="id", weights=1 + DATA["z"], center="risk-set"
    )
    with pm.Model() as model:
        eta = pm.Deterministic("eta", pm.Normal("slope") * X)
        chain.observe("y", eta, cure=pm.Beta("cured", 2, 4))
        pm.Deterministic("rate", chain.hazard(TIMES))
    return chain, model, prior_draws(model, 600)


@pytest.mark.both_versions
def test_pymcs_log_likelihood_is_that_of_the_fit(cured):
    chain, model, idata = cured
    draws = compat.to_idata({"posterior": compat.group_of(idata, "prior").isel(draw=slice(20))})
    theirs = pm.compute_log_likelihood(
        draws, model=model, extend_inferencedata=False, progressbar=False, **interpreted()
    )
    ours = compat.group_of(chain.result(draws, "eta").to_arviz(), "log_likelihood")
    assert theirs["y"].shape == (1, 20, 12)
    np.testing.assert_allclose(theirs["y"], ours["outcome"], rtol=1e-7)


@pytest.mark.both_versions
def test_predictive_draws_follow_the_curves_of_their_own_draw(cured):
    chain, _, idata = cured
    fit, eta = chain.result(idata), compat.group_of(idata, "prior")["eta"]
    assert fit.settings["method"] == "prior"
    left, right = np.moveaxis(compat.group_of(idata, "prior_predictive")["y"].to_numpy()[0], -1, 0)
    assert ((left == right) | ((left == 1.6) & np.isinf(right))).all()
    ours = compat.group_of(fit.to_arviz(predictive=True), "prior_predictive")["outcome"].to_numpy()[0]
    for copy, row in enumerate(np.repeat(range(8), 1 + DATA["z"])):
        chance = fit.survival(eta[..., row], [0.9, 1.5], given=DATA["entry"][row]).draws.to_numpy()[0, :, 0]
        for drawn in (left, ours):
            excess = ((drawn[:, copy, None] > [0.9, 1.5]) - chance).sum(axis=0)
            assert (np.abs(excess) < Z * np.sqrt((chance * (1 - chance)).sum(axis=0))).all()


def test_every_answer_of_a_cured_fit_follows_from_its_survival(cured, tmp_path):
    chain, _, idata = cured
    drawn = compat.group_of(idata, "prior").isel(draw=slice(30))
    fit, eta = chain.result(compat.to_idata({"posterior": drawn})), xr.DataArray([-0.5, 1.0], dims="row")
    cure, uncured = drawn["cured"].to_numpy()[0], np.exp(-fit.cumulative_baseline(1.5).draws.to_numpy().ravel())
    np.testing.assert_allclose(fit.survival(times=1.5).draws.to_numpy().ravel(), cure + (1 - cure) * uncured)
    slope = np.diff(fit.cumulative_baseline([1.5 - 1e-6, 1.5]).draws.to_numpy()[0, :, 0])[:, 0] / 1e-6
    np.testing.assert_allclose(drawn["rate"][0, :, 2], slope, rtol=1e-5)

    grid = np.linspace(0.4, 1.5, 2201)
    whole, curves = (fit.survival(eta, grid, given=given).draws.to_numpy()[0] for given in (None, 0.4))
    np.testing.assert_allclose(curves, whole / whole[..., :1], rtol=1e-7)
    np.testing.assert_allclose(fit.cumulative_hazard(eta, grid, given=0.4).draws[0], -np.log(curves), atol=1e-9)
    mean = fit.restricted_mean(1.5, eta, given=0.4).draws[0]
    np.testing.assert_allclose(mean, 0.4 + integrate.trapezoid(curves, grid), rtol=1e-4)
    near = np.log(fit.survival(eta, [1 - 1e-6, 1]).draws.to_numpy()[0])
    np.testing.assert_allclose(fit.hazard(eta, 1, given=0.4).draws[0], -np.diff(near) / 1e-6, rtol=1e-3, atol=1e-8)
    passage = fit.quantile(0.3, eta, given=0.4).draws.to_numpy()[0]
    np.testing.assert_allclose(np.minimum(passage, 1.5), grid[(curves > 0.7).sum(axis=-1).clip(max=2200)], atol=6e-4)
    assert np.isinf(passage).any()

    many = xr.DataArray(np.linspace(-1, 1, 50), dims="row")
    each = fit.survival(many, 1.5).draws
    np.testing.assert_allclose(each[..., :1, :], fit.survival(many[:1], 1.5).draws)
    np.testing.assert_allclose(fit.standardize(over=many).survival(1.5).draws[..., 0, :], each.mean("row"))
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(hz.load(tmp_path / "fit.nc").survival(many, 1.5).draws, each)


def test_the_default_chain_describes_those_at_risk_in_each_piece():
    chain = hz.models.GammaChainLikelihood(FORMULA, ROWS, id="id", weights=1 + DATA["z"])
    with pm.Model() as model:
        chain.observe("y", 3 * X + 50)
    drawn = compat.group_of(prior_draws(model, 5), "prior").isel(chain=0, y_component=0)
    for m, knots, own, levels in zip(
        *(drawn[f"y_{name}"].values for name in ("n_knots", "knots", "chain", "log_levels")), strict=True
    ):
        edges = np.array([0, *knots[:m], 1.6])[:, None]
        spent = np.diff(edges.clip(DATA["entry"].values, DATA["time"].values), axis=0) * (1 + DATA["z"].values)
        np.testing.assert_allclose(
            levels[: m + 1] + np.log(spent @ np.exp(3 * X + 50) / spent.sum(axis=1)), own[: m + 1], atol=1e-5
        )
    assert pickle.loads(pickle.dumps(chain)).result(prior_draws(model, 2)).settings["method"] == "prior"


def test_a_path_of_predictors_multiplies_the_survival_of_its_spells():
    heart = hz.datasets.heart()
    chain = hz.models.GammaChainLikelihood("Surv(start, stop, event) ~ 1", heart, id="id")
    with pm.Model() as model:
        chain.observe("y", pm.Normal("slope") * heart["transplant"].to_numpy())
    fit = chain.result(as_posterior(prior_draws(model, 10)))
    spells = {"id": ("row", [1, 1]), "start": ("row", [0, 30]), "stop": ("row", [30, 400])}
    eta = fit.posterior["slope"] * xr.DataArray([0, 1], spells, "row")
    expected = fit.survival(eta[..., :1], 30).draws.values * fit.survival(eta[..., 1:], 200, given=30).draws.values
    for subject in ("id", None):
        np.testing.assert_allclose(fit.survival(eta, 200, subject=subject).draws, expected)
    assert compat.group_of(fit.to_arviz(), "log_likelihood").sizes["subject"] == heart["id"].nunique()
    with pytest.raises(hz.DataError, match="several spells"):
        fit.standardize()


def test_additive_terms_on_fixed_and_random_knots_have_the_likelihood_of_the_fit():
    priors = {
        "Intercept": hz.GammaChain(**LEVELS, knots=[0.7]),
        "x": hz.GammaChain(**PRIORS["poisson"], hierarchical=True),
    }
    chain = hz.models.GammaChainLikelihood("Surv(entry, time, event) ~ x", ROWS, prior=priors, id="id")
    with pm.Model() as model:
        chain.observe("y", pm.Normal("slope") * DATA["z"].to_numpy())
    draws = as_posterior(prior_draws(model, 10))
    theirs = pm.compute_log_likelihood(
        draws, model=model, extend_inferencedata=False, progressbar=False, **interpreted()
    )
    np.testing.assert_allclose(
        theirs["y"], compat.group_of(chain.result(draws).to_arviz(), "log_likelihood")["outcome"]
    )


def drawn_again(model, idata):
    draws = pm.sample_posterior_predictive(
        as_posterior(idata), model, random_seed=1, progressbar=False, **interpreted()
    )
    return compat.group_of(draws, "posterior_predictive")["y"].to_numpy()[0, ..., 0]


@pytest.mark.both_versions
def test_new_data_change_the_predictor_and_leave_the_baseline():
    chain = hz.models.GammaChainLikelihood("Surv(time, event) ~ 1", ROWS)
    with pm.Model() as model:
        chain.observe("y", pm.Deterministic("eta", pm.Normal("slope", 2, 0.1) * pm.Data("x", X)))
    fit = chain.result(idata := prior_draws(model, 200))
    for value in (-1.0, 1.0):
        pm.set_data({"x": np.full(8, value)}, model)
        chance = fit.survival(fit.posterior["slope"] * value, 1).draws.to_numpy().ravel()
        excess = ((drawn_again(model, idata) > 1) - chance[:, None]).sum()
        assert abs(excess) < Z * np.sqrt(8 * chance @ (1 - chance))


def test_a_cured_share_does_not_depend_on_where_the_clock_starts():
    found = []
    for origin in (0, 50):
        rows = ROWS.assign(entry=DATA["entry"] + origin, time=DATA["time"] + origin)
        chain = hz.models.GammaChainLikelihood(
            FORMULA, rows, prior=hz.GammaChain(**LEVELS, knots=[origin + 0.5]), id="id"
        )
        with pm.Model() as model:
            chain.observe("y", X, cure=0.3)
        fit = chain.result(idata := prior_draws(model, 20))
        terms = pm.compute_log_likelihood(
            as_posterior(idata), model=model, extend_inferencedata=False, progressbar=False, **interpreted()
        )
        lifetimes = compat.group_of(idata, "prior_predictive")["y"][..., 0] - origin
        found.append(
            [
                terms["y"],
                lifetimes,
                fit.survival(times=origin + 1).draws,
                fit.survival(times=origin + 1, given=origin + 0.2).draws,
            ]
        )
    for early, late in zip(*found, strict=True):
        np.testing.assert_allclose(late, early, rtol=1e-7)


def test_a_predictive_check_follows_each_spells_own_predictor():
    early = pd.DataFrame({"id": range(100), "entry": 0.0, "time": 1.0, "event": 0})
    rows = pd.concat([early, early.assign(entry=1.0, time=2.0)], ignore_index=True)
    prior = hz.GammaChain(first_shape=1e6, first_rate=1e7, knots=[])
    chain = hz.models.GammaChainLikelihood(FORMULA, rows, prior=prior, id="id")
    with pm.Model() as model:
        chain.observe("y", 2 * rows["entry"].to_numpy())
    check = chain.result(prior_draws(model, 5)).predictive_check(2, 100).draws.to_numpy()
    assert abs(check.mean() - np.exp(-0.1 * (1 + np.e**2))) < Z * check.std() / 10


@pytest.mark.both_versions
def test_chains_in_named_models_keep_apart_and_take_random_times():
    chains = [hz.models.GammaChainLikelihood(f"Surv(time, cause == {k}) ~ 1", DATA[2 * k - 2 :]) for k in (1, 2)]
    with pm.Model() as model:
        for name, chain in zip("AB", chains, strict=True):
            with pm.Model(name):
                chain.observe("y")
        pm.Deterministic("passed", chains[0].cumulative_hazard(pm.Uniform("when", 0, 1.6)))
    fit = chains[0].result(prior_draws(model, 3))
    assert set(fit.summary().index[:2]) == {"when", "passed"}
    assert not [name for name in fit.posterior if "::" in name]
    when = fit.posterior["when"].item(0)
    assert fit.cumulative_hazard(times=when).draws.item(0) == pytest.approx(fit.posterior["passed"].item(0))


def observed(*arguments, rows=ROWS, **options):
    chain = hz.models.GammaChainLikelihood(FORMULA, rows, id="id")
    with pm.Model() as model:
        chain.observe("y", *arguments, **options)
    return chain, model


def result(chain, model, *arguments, dropped=()):
    drawn = compat.group_of(prior_draws(model, 2), "prior").drop_vars(dropped)
    return chain.result(compat.to_idata({"posterior": drawn}), *arguments)


SPELLS = pd.DataFrame({"id": 1, "entry": [0, 1], "time": [1, 2], "event": [0, 1]})
PATH = xr.DataArray([0.0, 1.0], {name: ("row", SPELLS[name].to_numpy()) for name in SPELLS}, "row")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: observed(cure=1.5), "cure must be a share"),
        (lambda: observed(cure=np.full(3, 0.5)), "cure needs one entry for each of 8"),
        (lambda: observed(cure=0.5, rows=SPELLS), "one row for each subject"),
        (lambda: observed()[0].hazard(5), "within the follow-up"),
        (lambda: observed()[0].add_levels(), "Use observe"),
        (lambda: hz.models.GammaChainLikelihood(FORMULA, ROWS).hazard(1), "in no model yet"),
        (lambda: result(*observed(X), xr.DataArray(2 * X)), "not the one that 'y' was observed with"),
        (
            lambda: observed(rows=ROWS.eval("time = 12 * time"))[0].result(prior_draws(observed()[1], 2)),
            "another model",
        ),
        (lambda: hz.models.GammaChainLikelihood(FORMULA, ROWS).result(prior_draws(observed()[1], 2)), "no chain that"),
        (lambda: result(*observed(cure=np.linspace(0.1, 0.2, 8))), "one number for all rows"),
        (lambda: result(*observed(cure=0.5), dropped="y_cure"), "no 'y_cure'"),
        (lambda: result(*observed(cure=0.5)).survival(PATH, 1), "no covariate path"),
        (lambda: pm.sample(model=pm.do(observed()[1], {"y_n_knots": [2]})), "must move together"),
    ],
)
def test_what_would_describe_another_model_is_refused(call, message):
    with pytest.raises(hz.DataError, match=message):
        call()
