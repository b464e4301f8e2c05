"""`pymc_model` under plain PyMC calls: nothing that is added or asked for is ignored."""

import pickle
import re
import warnings
from unittest import mock

import numpy as np
import pytest
from scipy import special

import hazardry as hz
from catalogue import ordinary
from hazardry.core import compat
from monte_carlo import assert_agree, exact, of_draws

pm = compat.pymc()
pytestmark = [
    pytest.mark.slow,
    pytest.mark.both_versions,
    pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning"),
]
ROWS = ordinary(40)
QUIET = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
INTERPRETED = {"mode": "FAST_COMPILE"}


def sample(model, draws=20, **options):
    options = {"tune": 50, "compute_convergence_checks": False} | QUIET | options
    return pm.sample(draws, model=model.pymc_model, **options)


def cox(**options):
    return hz.BetaProcessCox("Surv(t, e) ~ x", ROWS, **options)


def test_an_added_potential_is_refused_by_all_that_would_ignore_it():
    model = cox()
    made_before = model.step()
    with model.pymc_model as own:
        pm.Potential("sceptic", -1e4 * own["coef"][0] ** 2)
    assert [step.name for step in model.step()] == ["nuts"]
    for call in (model.sample_prior, lambda: sample(model, step=made_before)):
        with pytest.raises(hz.DataError, match=r"'sceptic' changed pymc_model.*pm.sample with no step"):
            call()
    with pytest.raises(hz.DataError, match="would lose 'sceptic'"):
        pickle.dumps(model)

    process = hz.BetaProcessCox("Surv(t, e) ~ 1", ROWS)
    with process.pymc_model as own:
        pm.Normal("outside", own["path_key"], observed=0.0)
    with pytest.raises(hz.DataError, match=r"'outside' changed pymc_model.*only a seed"):
        sample(process)


def test_nuts_honours_a_potential_and_the_fit_prints_only_priors_that_were_used():
    model = cox(coef_prior="flat")
    with model.pymc_model as own:
        pm.Potential("sceptic", -((own["coef"][0] / 0.2) ** 2) / 2)
    idata = sample(model, 400, tune=200, nuts_sampler="pymc")
    fit, same = model.result(idata), cox(coef_prior=pm.Normal.dist(0, 0.2))
    assert_agree(*(of_draws(one.coefficients().draws) for one in (fit, model.fit(400, tune=200, **QUIET))))
    assert_agree(*(of_draws(one.coefficients().draws) for one in (fit, same.fit(**QUIET))))
    assert fit.priors["Added to the density"] == "sceptic"
    assert "Coefficient prior" not in fit.priors
    assert "not known" in cox().result(idata).priors["Priors"]


def test_a_step_marks_its_draws_and_keeps_an_added_deterministic():
    model = cox()
    with model.pymc_model as own:
        pm.Deterministic("ratio", pm.math.exp(own["coef"]))
    posterior = model.fit(20, **QUIET).posterior
    np.testing.assert_allclose(posterior["ratio"], np.exp(posterior["coef"]))
    idata = sample(model, step=model.step())
    assert model.result(idata).priors == model.priors()
    assert "not known" in cox(coef_prior="flat").result(idata).priors["Priors"]


@pytest.mark.parametrize(
    "build",
    [
        lambda: hz.GammaChainCox("Surv(t, e) ~ x", ROWS),
        lambda: hz.BetaProcessAalen("Surv(t, e) ~ 1", ROWS),
        lambda: hz.BetaProcessCox("Surv(t, e) ~ 1", ROWS),
        lambda: hz.DirichletSurvival("Interval(left, right) ~ 1", ROWS),
    ],
    ids=["gamma", "aalen", "exact", "dirichlet"],
)
def test_pm_sample_picks_the_models_step_where_nuts_cannot_serve(build):
    model = build()
    fits = model.result(sample(model, 500, tune=200)), model.fit(500, **QUIET)
    assert fits[0].priors == model.priors()
    assert_agree(*(of_draws(fit.survival(times=[3, 8]).draws) for fit in fits))


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
@pytest.mark.parametrize(
    "prior",
    [None, hz.GammaChain(jump_rate=0.3, jump_decay=0.1, hierarchical=True), hz.GammaChain(knots=[2, 5])],
    ids=["sites", "poisson", "fixed"],
)
def test_prior_predictive_of_a_gamma_chain_is_its_prior(prior):
    model = hz.GammaChainAalen("Surv(t, e) ~ x", ROWS, prior=prior)
    theirs = pm.sample_prior_predictive(
        600, model=model.pymc_model, random_seed=1, compile_kwargs=dict(INTERPRETED)
    ).prior
    ours = model.sample_prior(600, random_seed=2).posterior

    def features(draws):
        parts = [np.tanh(draws["log_levels"][..., :3] / 4 + 0.5)]
        return of_draws(*parts, *([draws["n_knots"], draws["knots"][..., :2]] if "knots" in draws else []))

    assert_agree(features(theirs), features(ours))


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_prior_predictive_knows_nothing_of_the_events():
    model = hz.DirichletSurvival("Surv(t, e) ~ 1", ROWS)
    draws = pm.sample_prior_predictive(5, model=model.pymc_model, random_seed=1, compile_kwargs=dict(INTERPRETED)).prior
    is_event = (model.cells["left"] == model.cells["right"]).to_numpy()
    assert (draws["log_weight"].to_numpy()[..., is_event] < -1000).all()
    with pytest.raises(hz.DataError, match="no prior apart from the data"):
        pm.sample_prior_predictive(
            1, model=hz.BetaProcessAalen("Surv(t, e) ~ 1", ROWS).pymc_model, compile_kwargs=dict(INTERPRETED)
        )


def test_the_graph_of_a_gamma_chain_shows_what_depends_on_what():
    pytest.importorskip("graphviz")
    graph = pm.model_to_graphviz(hz.GammaChainAalen("Surv(t, e) ~ x", ROWS).pymc_model).source
    for part in ("n_knots -> knots", "n_knots -> log_levels", "log_levels -> outcome", "ChainLevels"):
        assert part in graph


def test_nutpie_agrees_with_the_default_sampler():
    pytest.importorskip("nutpie")
    fits = cox().fit(400, tune=200, nuts_sampler="nutpie", **QUIET), cox().fit(**QUIET)
    assert fits[0].settings["method"] == "nuts"
    assert_agree(*(of_draws(fit.coefficients().draws) for fit in fits))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"idata_kwargs": {"log_likelihood": True}}, "to_arviz"),
        ({"discard_tuned_samples": False}, "no effect"),
        ({"init": "advi"}, "is for NUTS"),
        ({"nuts_sampler": "nutpie", "method": "gibbs"}, "is for NUTS"),
        ({"nuts_sampler": "numpyro"}, "JAX"),
        ({"nuts_sampler": "nutpie", "callback": print}, "does not take 'callback'"),
    ],
)
def test_a_keyword_that_would_be_ignored_is_refused(options, message):
    with pytest.raises(hz.DataError, match=message):
        cox().fit(**options)


@pytest.mark.filterwarnings(
    "ignore::hazardry.PriorWarning"
)  # steps so short go nowhere, which looks like a prior's pull
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_nuts_sampler_kwargs_take_effect_or_are_refused_at_once(sampler):
    pytest.importorskip(sampler)
    given = {"target_accept": 0.999, "maxdepth" if sampler == "nutpie" else "max_treedepth": 1}
    options = {"tune": 250, "nuts_sampler": sampler, "nuts_sampler_kwargs": given.copy()} | QUIET
    if sampler == "pymc" and not compat.is_pymc_6():
        with pytest.raises(hz.DataError, match=r"as nuts=\{"):
            cox().fit(20, **options)
        return
    stats = cox().fit(20, **options).sample_stats
    assert stats["depth" if sampler == "nutpie" else "tree_depth"].max() == 1
    assert stats["mean_tree_accept" if sampler == "nutpie" else "acceptance_rate"].mean() > 0.98
    assert options["nuts_sampler_kwargs"] == given


@pytest.fixture
def _never_sampling(monkeypatch):
    monkeypatch.setattr(pm, "sample", mock.create_autospec(pm.sample, side_effect=AssertionError("it began to sample")))


@pytest.mark.usefixtures("_never_sampling")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_names": ["coef"]}, "var_names lacks 'horseshoe_global'"),
        ({"var_names": ["age"]}, "var_names has 'age'"),
        ({"nuts_sampler": "nutpie", "nuts_sampler_kwargs": {"backend": "jax"}}, "JAX"),
        ({"method": "nuts", "target_accept": 0.9, "nuts": {"target_accept": 0.8}}, "'target_accept' is given twice"),
    ],
)
def test_options_that_would_fail_late_are_refused_first(options, message):
    with pytest.raises(hz.DataError, match=message):
        cox(coef_prior=hz.Horseshoe()).fit(**options)


def test_var_names_can_leave_out_what_was_added():
    model = cox()
    with model.pymc_model as own:
        pm.Deterministic("ratio", pm.math.exp(own["coef"]))
    assert list(model.fit(20, var_names=["coef"], **QUIET).posterior) == ["coef"]


COEF_PRIORS = {"default": None, "horseshoe": hz.Horseshoe(), "dict": {"x": pm.Laplace.dist(0, 1)}}
INTERVENTIONS = {
    "constant": lambda own: np.array([2.0]),
    "of_itself": lambda own: 2 * own["coef"],
    "of_a_part": lambda own: (
        2 * next(own[name] for name in ("horseshoe_z", "coef_0", "coef") if name in own.named_vars)
    ),
}


@pytest.mark.usefixtures("_never_sampling")
@pytest.mark.filterwarnings("ignore:Intervention expression references")
@pytest.mark.parametrize("intervention", INTERVENTIONS)
@pytest.mark.parametrize("prior", COEF_PRIORS)
def test_a_model_after_pm_do_is_refused_by_name(prior, intervention):
    model = cox(coef_prior=COEF_PRIORS[prior])
    model.pymc_model = pm.do(model.pymc_model, {"coef": INTERVENTIONS[intervention](model.pymc_model)})
    calls = model.fit, lambda: model.fit(method="nuts"), model.step, model.sample_prior, lambda: pickle.dumps(model)
    for call in calls:
        with pytest.raises(hz.DataError, match=r"'(do_)?coef'"):
            call()


@pytest.mark.filterwarnings("ignore:Intervention expression references", "ignore:The effect of Potentials")
@pytest.mark.parametrize("intervention", INTERVENTIONS)
@pytest.mark.parametrize("prior", COEF_PRIORS)
def test_draws_after_pm_do_are_refused_by_name(prior, intervention):
    def result(own):
        draws = pm.sample_prior_predictive(20, model=own, random_seed=1, compile_kwargs=dict(INTERPRETED))
        with warnings.catch_warnings(action="ignore", category=hz.HazardryWarning):
            return model.result(compat.to_idata({"posterior": compat.group_of(draws, "prior")}))

    model = hz.BetaProcessCox("Surv(t, e) ~ x + (1 | g)", ROWS, coef_prior=COEF_PRIORS[prior])
    assert "not known" in result(model.pymc_model).priors["Priors"]
    with pytest.raises(hz.DataError, match=r"'coef'.*pm\.do"):
        result(pm.do(model.pymc_model, {"coef": INTERVENTIONS[intervention](model.pymc_model)}))


@pytest.mark.parametrize(
    "build",
    [
        lambda: cox(coef_prior=hz.Horseshoe()),
        lambda: hz.BetaProcessCox("Surv(t, e) ~ s(left) + (1 | g) + x", ROWS, coef_prior=COEF_PRIORS["dict"]),
        lambda: hz.GammaChainCox("Surv(t, e) ~ x", ROWS, frailty="g"),
        lambda: hz.DirichletSurvival("Interval(left, right) ~ 1", ROWS),
    ],
    ids=["horseshoe", "terms", "gamma", "dirichlet"],
)
def test_a_copy_of_a_model_is_no_change_but_fixing_any_of_its_variables_is(build):
    model = build()
    own = model.pymc_model
    model.pymc_model = own.copy()
    assert model.step()
    for variable in (*own.free_RVs, *own.deterministics, *own.potentials):
        model.pymc_model = pm.do(own, {variable: np.ones([n or 1 for n in variable.type.shape], variable.dtype)})
        with pytest.raises(hz.DataError, match=f"'{variable.name}'.* was replaced"):
            model.fit()


MIXTURES = {
    "normal": lambda: pm.NormalMixture.dist([0.7, 0.3], [0, 1], [0.1, 0.5]),
    "unlike": lambda: pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(0, 0.2), pm.Laplace.dist(1, 0.3)]),
}


@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.parametrize("mixture", MIXTURES)
def test_a_mixture_is_a_prior_of_coefficients(mixture, is_named):
    prior = MIXTURES[mixture]()
    model = cox(coef_prior={"x": prior} if is_named else prior)
    assert "Mixture, about" in repr(model)
    grid, log_likelihood = np.linspace(-3, 4, 1401), cox(coef_prior="flat").pymc_model.compile_logp(**INTERPRETED)
    logs = np.array([log_likelihood({"coef": [value]}) for value in grid]) + pm.logp(prior, grid).eval(**INTERPRETED)
    weights = special.softmax(logs)
    expected = exact(weights @ grid, weights @ grid**2 - (weights @ grid) ** 2)
    assert_agree(of_draws(model.fit(2000, **QUIET).coefficients().draws), expected)
    assert "coef" in model.pymc_model.named_vars


def test_a_mixture_is_not_described_by_a_draw_from_it():
    """Its two components are not the parameters of two coefficients."""
    priors = hz.BetaProcessCox(
        "Surv(t, e) ~ x + g", ROWS, coef_prior=pm.NormalMixture.dist([0.5, 0.5], [3, 3], 1)
    ).priors()
    for term in ("x", "g"):
        text = priors.get(f"Prior of {term}") or priors["Coefficient prior"]
        centre, spread = re.match(r"Mixture, about (\S+) ± (\S+)", text).groups()
        assert (float(centre), float(spread)) == pytest.approx((3, 1), abs=0.15)
