"""Every model's `pymc_model`, and every block, has an observed variable whose density and random draws are right."""

import numpy as np
import pytest
import xarray as xr

import hazardry as hz
from catalogue import ENTRIES, ordinary
from hazardry.core import compat
from hazardry.samplers.chains import run_chains
from monte_carlo import Z

pm = compat.pymc()
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")]
ROWS, TIME = ordinary(40).assign(n=lambda rows: 1 + rows.index % 2), 5.5
ON_BOTH = "BetaProcessCox GammaChainCox CauseSpecificCox-Competing"
MODELS = [
    pytest.param(entry, marks=[pytest.mark.both_versions] * entry.is_among(ON_BOTH), id=str(entry))
    for entry in ENTRIES
    if entry.is_bayesian
]


def interpreted():
    return {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def shares(drawn):
    """In each draw, the share of the rows that outlive `TIME`, and of those that have failed from a first cause."""
    drawn = drawn.to_numpy().reshape(-1, *drawn.shape[-2:])
    if drawn.shape[-1] == 4:  # an elapsed time is known only after an origin
        known = np.isfinite(drawn[..., 1])
        return [((drawn[..., 2] - drawn[..., 0] > TIME) & known).sum(axis=1) / np.maximum(known.sum(axis=1), 1)]
    alive = drawn[..., 0] > TIME
    first = [(~alive & (drawn[..., 2] == drawn[..., 2][~alive].min())).mean(axis=1)] if drawn.shape[-1] == 3 else []
    return [alive.mean(axis=1), *first]


def assert_as_predicted(drawn, population, has_causes):
    expected = [population.survival(TIME).draws]
    expected += [population.cumulative_incidence(TIME).draws.isel(cause=0)] if has_causes else []
    for found, wanted in zip(shares(drawn), expected, strict=True):
        difference = found - wanted.to_numpy().ravel()
        assert abs(difference.mean()) < Z * difference.std() / np.sqrt(len(difference))


def posterior_of(model):
    """The model's own sampler, run directly: PyMC's step around it is tested elsewhere, and would compile."""
    sampler, rngs = model._sampler(model._method(None)), [np.random.default_rng(1)]
    arrays = run_chains(sampler, rngs, 100, 100, 1, False)
    return compat.to_idata({"posterior": model._dataset({k: v for k, v in arrays.items() if k not in sampler.stats})})


@pytest.mark.parametrize("entry", MODELS)
def test_posterior_predictive_draws_and_log_likelihoods_are_those_of_the_fit(entry):
    model = entry.build(ROWS, weights="n")
    fit, own = model.result(idata := posterior_of(model)), model.pymc_model
    drawn = pm.sample_posterior_predictive(idata, own, random_seed=1, progressbar=False, **interpreted())
    outcome = compat.group_of(drawn, "posterior_predictive")["outcome"]
    assert outcome.shape[2] == ROWS["n"].sum()
    assert_as_predicted(outcome, fit.standardize(), entry.outcome in ("Competing", "Transition"))

    some = compat.to_idata({"posterior": compat.group_of(idata, "posterior").isel(draw=slice(3))})
    theirs = pm.compute_log_likelihood(some, model=own, extend_inferencedata=False, progressbar=False, **interpreted())
    assert np.isfinite(theirs["outcome"]).all()
    if (ours := compat.group_of(fit.to_arviz(), "log_likelihood")) is not None:
        np.testing.assert_allclose(theirs["outcome"], ours["outcome"][:, :3], rtol=1e-6, atol=1e-8)


@pytest.mark.both_versions
def test_a_baseline_that_is_integrated_out_comes_from_its_prior_or_its_posterior_as_is_asked():
    prior = hz.BetaProcess(rate=0.01, concentration=2)
    model = hz.BetaProcessCox("Surv(t, e) ~ x", ROWS, prior=prior, coef_prior=pm.Normal.dist(0, 0.3))
    drawn = pm.sample_prior_predictive(300, model=model.pymc_model, random_seed=1)
    before = compat.group_of(drawn, "prior_predictive")["outcome"]
    assert_as_predicted(before, model.sample_prior(300, random_seed=1).standardize(), False)
    fit = model.fit(100, chains=1, random_seed=1, progressbar=False)
    drawn = pm.sample_posterior_predictive(fit.idata, model.pymc_model, random_seed=1, progressbar=False)
    after = compat.group_of(drawn, "posterior_predictive")["outcome"]
    assert_as_predicted(after, fit.standardize(), False)
    assert shares(after)[0].mean() < 0.7 < 0.9 < shares(before)[0].mean()


def test_the_density_of_other_outcomes_is_refused():
    own = hz.PartialLikelihoodCox("Surv(t, e) ~ x", ROWS).pymc_model
    other = pm.observe(own, {"outcome": own.rvs_to_values[own["outcome"]].data + 1})
    with pytest.raises(ValueError, match="built for its data"):
        other.compile_logp(mode="FAST_COMPILE")({"coef": np.zeros(1)})


X = ROWS["x"].to_numpy() - 0.5
KNOTS = {"prior": hz.GammaChain(knots=[3, 7], steps="symmetric")}
BLOCKS = {
    "beta": ("BetaProcessLikelihood", "Surv(t, e)", {}),
    "partial": ("PartialLikelihood", "Surv(t, e)", {}),
    "dirichlet": ("DirichletLikelihood", "Interval(left, right)", {}),
    "beta, causes": ("BetaProcessLikelihood", "Competing(t, cause)", {}),
    "partial, causes": ("PartialLikelihood", "Competing(t, cause)", {}),
    "gamma, causes": ("GammaChainLikelihood", "Competing(t, cause)", KNOTS),
}


def observing(kind, cure=False):
    name, left, options = BLOCKS[kind]
    block = getattr(hz.models, name)(f"{left} ~ 1", ROWS, weights="n", **options)
    with pm.Model() as model:
        slope = pm.Normal("slope", shape=2)
        eta = {2: slope[1] * X, 1: slope[0] * X} if block.causes else slope[0] * X
        block.observe("y", eta, cure=pm.Beta("cured", 2, 4) if cure else None)
    drawn = pm.sample_prior_predictive(150, model=model, random_seed=1, **interpreted())
    return block, model, compat.to_idata({"posterior": compat.group_of(drawn, "prior")})


@pytest.mark.parametrize("kind", BLOCKS)
def test_a_blocks_result_is_the_model_that_it_observed(kind, tmp_path):
    block, model, idata = observing(kind, cure=kind == "dirichlet")
    fit = block.result(idata)
    drawn = pm.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False, **interpreted())
    assert_as_predicted(compat.group_of(drawn, "posterior_predictive")["y"], fit.standardize(), bool(block.causes))
    assert {"slope[0]", "slope[1]"} <= set(fit.summary().index)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        hz.load(tmp_path / "fit.nc").survival(times=TIME).draws, fit.survival(times=TIME).draws
    )
    if kind == "dirichlet":
        theirs = pm.compute_log_likelihood(
            idata, model=model, extend_inferencedata=False, progressbar=False, **interpreted()
        )
        ours = compat.group_of(fit.to_arviz(), "log_likelihood")["outcome"].to_numpy()
        # A cell's chance is a difference of two sums, so it is exact to rounding, and its logarithm is not.
        np.testing.assert_allclose(np.exp(theirs["y"]), np.exp(ours), rtol=1e-7, atol=1e-11)


def test_a_block_of_causes_has_the_density_and_the_curves_of_cause_specific_cox():
    block, model, _ = observing("beta, causes")
    whole = hz.CauseSpecificCox("Competing(t, cause) ~ x", ROWS, weights="n", coef_prior=pm.Normal.dist())
    ours, theirs = (one.compile_logp(mode="FAST_COMPILE") for one in (model, whole.pymc_model))
    gaps = [
        ours({"slope": b, "y_key": np.array(0.0)}) - theirs({"coef": b}) for b in np.array([[0.0, 0.0], [1.0, -0.5]])
    ]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-8)
    fit = whole.fit(500, chains=2, random_seed=1, progressbar=False)
    slope = fit.posterior["coef"].rename(term="y_predictor_cause").assign_coords(y_predictor_cause=["1", "2"])
    own = block.result(
        compat.to_idata(
            {
                "posterior": xr.Dataset(
                    {
                        "y_predictor": slope * xr.DataArray(X, dims="row"),
                        "y_key": slope[..., 0].drop_vars("y_predictor_cause"),
                    }
                )
            }
        )
    )
    newdata = 0.5 * slope.rename(y_predictor_cause="cause").isel(cause=[1, 0])
    difference = (
        own.cumulative_incidence(newdata, TIME).draws - fit.cumulative_incidence({"x": 1}, TIME).draws.to_numpy()
    )
    assert (abs(difference.mean(["chain", "draw"])) < Z * difference.std(["chain", "draw"]) / 1000**0.5).all()
    with pytest.raises(hz.DataError, match='dimension "cause"'):
        own.survival(xr.DataArray([1.0], dims="row"))


@pytest.mark.parametrize("kind", ["beta", "partial", "gamma, causes"])
def test_a_cured_share_is_refused_where_it_has_no_meaning(kind):
    with pytest.raises(hz.DataError, match="cure= needs a single cause"):
        observing(kind, cure=True)
