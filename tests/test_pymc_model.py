"""`pymc_model` under plain PyMC calls: nothing that is added or asked for is ignored."""

import pickle

import numpy as np
import pytest

import hazardry as hz
from catalogue import ordinary
from hazardry.core import compat
from monte_carlo import assert_agree, of_draws

pm = compat.pymc()
pytestmark = pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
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
    for call in (model.step, model.fit, model.sample_prior, lambda: sample(model, step=made_before)):
        with pytest.raises(hz.DataError, match=r"'sceptic' changed pymc_model.*NUTS honours it"):
            call()
    with pytest.raises(hz.DataError, match="would lose 'sceptic'"):
        pickle.dumps(model)

    chain = hz.GammaChainAalen("Surv(t, e) ~ 1", ROWS)
    with chain.pymc_model as own:
        pm.Normal("outside", own["log_levels"][0, 0], observed=0.0)
    with pytest.raises(hz.DataError, match=r"'outside' changed pymc_model.*fixed knots"):
        sample(chain)


@pytest.mark.slow
def test_nuts_honours_a_potential_and_the_fit_prints_only_priors_that_were_used():
    model = cox(coef_prior="flat")
    with model.pymc_model as own:
        pm.Potential("sceptic", -((own["coef"][0] / 0.2) ** 2) / 2)
    idata = sample(model, 400, tune=200, nuts_sampler="pymc")
    fit, same = model.result(idata), cox(coef_prior=pm.Normal.dist(0, 0.2))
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


@pytest.mark.slow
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
    theirs = pm.sample_prior_predictive(600, model=model.pymc_model, random_seed=1, compile_kwargs=INTERPRETED).prior
    ours = model.sample_prior(600, random_seed=2).posterior

    def features(draws):
        parts = [np.tanh(draws["log_levels"][..., :3] / 4 + 0.5)]
        return of_draws(*parts, *([draws["n_knots"], draws["knots"][..., :2]] if "knots" in draws else []))

    assert_agree(features(theirs), features(ours))


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_prior_predictive_knows_nothing_of_the_events():
    model = hz.DirichletSurvival("Surv(t, e) ~ 1", ROWS)
    draws = pm.sample_prior_predictive(5, model=model.pymc_model, random_seed=1, compile_kwargs=INTERPRETED).prior
    is_event = (model.cells["left"] == model.cells["right"]).to_numpy()
    assert (draws["log_weight"].to_numpy()[..., is_event] < -1000).all()
    with pytest.raises(hz.DataError, match="no prior apart from the data"):
        pm.sample_prior_predictive(
            1, model=hz.BetaProcessAalen("Surv(t, e) ~ 1", ROWS).pymc_model, compile_kwargs=INTERPRETED
        )


def test_the_graph_of_a_gamma_chain_shows_what_depends_on_what():
    pytest.importorskip("graphviz")
    graph = pm.model_to_graphviz(hz.GammaChainAalen("Surv(t, e) ~ x", ROWS).pymc_model).source
    for part in ("n_knots -> knots", "n_knots -> log_levels", "log_levels -> likelihood", "GammaChain"):
        assert part in graph


@pytest.mark.slow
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
