"""Users' own PyMC models around our likelihoods, and the fits that `result` makes of their draws."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import hazardry as hz
from brute_force import DATA
from hazardry.core import compat
from monte_carlo import assert_agree, assert_differ, of_draws, of_weighted

pm = compat.pymc()
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning")]
QUIET = {"progressbar": False, "random_seed": 1}
NUTS = {"tune": 500, "chains": 2, "cores": 1, "nuts_sampler": "pymc", "compute_convergence_checks": False, **QUIET}
TIMES = [2, 5, 8]


def as_own(fit, x, **more):
    """The draws of one of our fits, as if from a user's model with the predictor coef × x."""
    slope = fit.posterior["coef"].isel(term=0, drop=True)
    eta = slope * xr.DataArray(np.asarray(x), dims="subject")
    return compat.to_idata({"posterior": xr.Dataset({"slope": slope, "eta": eta, **more})})


def twins(kind, rows):
    """One of our fits, the own fit of the same draws, and the centre of `thickness`."""
    left, centre = "Surv(years, died)", rows["thickness"].mean()
    model, block = {
        "beta": (hz.BetaProcessCox, hz.models.BetaProcessLikelihood),
        "partial": (hz.PartialLikelihoodCox, hz.models.PartialLikelihood),
        "logistic": (hz.LogisticCox, lambda *given: hz.models.BetaProcessLikelihood(*given, link="logistic")),
    }[kind]
    fit = model(f"{left} ~ thickness + strata(male)", rows).fit(**QUIET)
    return fit, block(f"{left} ~ strata(male)", rows).result(as_own(fit, rows["thickness"] - centre)), centre


@pytest.mark.both_versions
@pytest.mark.filterwarnings("ignore::hazardry.PriorWarning")
@pytest.mark.parametrize("kind", ["beta", "partial", "logistic"])
def test_the_fit_of_an_own_model_predicts_as_ours_does(kind, melanoma, tmp_path):
    rows = pd.concat([melanoma, melanoma.head(20).assign(thickness=1.0)]).sample(frac=1, random_state=0)
    ours, own, centre = twins(kind, rows)
    new = pd.DataFrame({"thickness": [1.0, 6.0], "male": rows["male"].unique()})
    slope = own.posterior["slope"]
    eta = slope * xr.DataArray(new["thickness"] - centre, dims="row").assign_coords(male=("row", new["male"]))
    assert_agree(of_draws(own.survival(eta, TIMES).draws), of_draws(ours.survival(new, TIMES).draws))
    assert_agree(of_draws(own.restricted_mean(8, eta).draws), of_draws(ours.restricted_mean(8, new).draws))
    assert_differ(of_draws(own.survival(0 * eta, TIMES).draws), of_draws(ours.survival(new, TIMES).draws))
    assert_agree(*(of_draws(fit.standardize().survival(TIMES).draws) for fit in (own, ours)))

    male = xr.DataArray(np.zeros(len(rows)), {"male": ("row", rows["male"].to_numpy())}, "row")
    arms = own.standardize({f"{mm} mm": slope * (mm - centre) + male for mm in (1, 6)}).survival(TIMES)
    assert arms.to_frame()["scenario"].unique().tolist() == ["1 mm", "6 mm"]
    assert_agree(of_draws(arms.draws), of_draws(ours.standardize({"thickness": [1, 6]}).survival(TIMES).draws))

    assert own.summary().loc["slope", "estimate"] == pytest.approx(ours.summary().loc["thickness", "estimate"])
    assert {"slope", "survival"} == set(compat.group_of(own.to_arviz(predictive=True), "posterior"))
    own.save(tmp_path / "fit.nc")
    loaded = hz.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(own)
    np.testing.assert_array_equal(loaded.quantile(0.1, eta).draws, own.quantile(0.1, eta).draws)


@pytest.mark.both_versions
@pytest.mark.parametrize("right", ["1", "ulcer"])
def test_curves_of_an_own_gamma_chain_are_those_of_its_levels(right, melanoma):
    chain = hz.models.GammaChainLikelihood(f"Surv(years, died) ~ {right}", melanoma, prior=hz.GammaChain(knots=[2]))
    rng, n_terms = np.random.default_rng(0), 1 + (right != "1")
    levels, eta = rng.normal(-3, 0.3, (2, 400, 2 * n_terms)), rng.normal(0, 0.3, (2, 400, len(melanoma)))
    draws = xr.Dataset({"log_levels": (("chain", "draw", "piece"), levels), "eta": (("chain", "draw", "i"), eta)})
    fit = chain.result(compat.to_idata({"posterior": draws}), "eta")
    x = np.column_stack([np.ones(len(melanoma)), melanoma["ulcer"]])[:, :n_terms]
    by_term = np.exp(levels).reshape(2, 400, n_terms, 2) @ [2.0, 3.0]
    expected = np.exp(-np.exp(eta) * (by_term @ x.T))
    new = draws["eta"].assign_coords(ulcer=("i", melanoma["ulcer"].to_numpy()))
    np.testing.assert_allclose(fit.survival(new, 5).draws[..., 0], expected, rtol=1e-7)
    np.testing.assert_allclose(fit.standardize().survival(5).draws[..., 0, 0], expected.mean(axis=-1), rtol=1e-7)
    terms = chain(levels[1, 7], eta[1, 7]).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(compat.group_of(fit.to_arviz(), "log_likelihood")["outcome"][1, 7], terms)
    assert not [name for name in fit.priors if name.startswith("Prior of")]  # add_levels() was not used


def test_a_function_of_time_in_the_predictor_leaves_the_beta_likelihood_as_it_was():
    heart = hz.datasets.heart()
    late = heart.assign(start=heart["start"] + 2000 * heart["surgery"], stop=heart["stop"] + 2000 * heart["surgery"])
    eta, shift = 0.03 * heart["age"].to_numpy(), 3 + 5.0 * heart["surgery"].to_numpy()

    def change(**options):
        likelihood = hz.models.BetaProcessLikelihood("Surv(start, stop, event) ~ 1", late, **options)
        return float((likelihood(eta + shift) - likelihood(eta)).eval(mode="FAST_COMPILE"))

    assert change() == pytest.approx(0, abs=1e-8)
    assert abs(change(center=False)) > 5


@pytest.mark.both_versions
@pytest.mark.parametrize("center", [None, False])
def test_the_gamma_chains_prior_does_not_pull_on_an_uncentred_predictor(center, melanoma):
    """With a constant hazard, the profile likelihood of the slope has a closed form."""
    x, died, years = (melanoma[name].to_numpy(float) for name in ("age", "died", "years"))
    chain = hz.models.GammaChainLikelihood(
        "Surv(years, died) ~ 1", melanoma, prior=hz.GammaChain(knots=[]), center=center
    )
    with pm.Model():
        eta = pm.Deterministic("eta", pm.Normal("slope", 0, 0.05) * (x + 200))
        pm.Potential("survival", chain(chain.add_levels(), eta).sum())
        idata = pm.sample(2000, init="adapt_full", **NUTS)
    slopes = np.random.default_rng(0).normal(0, 0.05, (20_000, 1))
    profile = slopes[:, 0] * (died @ x) - died.sum() * special.logsumexp(slopes * x, b=years, axis=1)
    (assert_differ if center is False else assert_agree)(
        of_draws(idata.posterior["slope"]), of_weighted(slopes, profile)
    )


def test_a_beta_prior_that_has_moved_a_variable_is_named():
    eyes = hz.datasets.diabetic()
    with pytest.warns(hz.PriorWarning):
        fit = hz.BetaProcessCox("Surv(time, status) ~ trt + strata(id)", eyes).fit(**QUIET)
    with pytest.warns(hz.PriorWarning, match="moved a coefficient: 'slope'.*PartialLikelihood"):
        hz.models.BetaProcessLikelihood("Surv(time, status) ~ strata(id)", eyes).result(as_own(fit, eyes["trt"]))
    fit = hz.BetaProcessCox("Surv(time, status) ~ trt", eyes).fit(**QUIET)
    assert not hz.models.BetaProcessLikelihood("Surv(time, status) ~ 1", eyes).result(as_own(fit, eyes["trt"])).warnings


@pytest.mark.both_versions
@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
def test_the_dirichlet_block_agrees_with_brute_force():
    """Under proportional hazards, with the cells' probabilities drawn from their prior and weighted."""
    rows = pd.DataFrame({"left": [0, 1, 1, 2, 3, 0.0], "right": [1, 3, 2, np.inf, np.inf, 2], "x": [1, 0, 1, -1, 0, 1]})
    prior = hz.DirichletProcess(guess=stats.expon(scale=2), concentration=2)
    process = hz.models.DirichletLikelihood("Interval(left, right) ~ 1", rows, prior=prior)
    with pm.Model():
        eta = pm.Deterministic("eta", pm.Normal("slope") * rows["x"].to_numpy())
        pm.Potential("survival", process(process.add_weights(), eta).sum())
        fit = process.result(pm.sample(2000, target_accept=0.9, **NUTS), "eta")
    rng, edges = np.random.default_rng(0), np.array([0, 1, 1.5, 2, 3, np.inf])
    weights, slope = rng.dirichlet(-2 * np.diff(np.exp(-edges / 2)), 400_000), rng.normal(size=(400_000, 1))
    survival = np.column_stack([np.cumsum(weights[:, ::-1], axis=1)[:, ::-1], np.zeros(len(slope))])
    ends = [
        survival[:, np.searchsorted(edges, rows[end])] ** np.exp(slope * rows["x"].values) for end in rows.iloc[:, :2]
    ]
    with np.errstate(divide="ignore"):
        log_likelihood = np.log(np.maximum(ends[0] - ends[1], 0)).sum(axis=1)
    expected = of_weighted(np.column_stack([slope, survival[:, 1:4] ** np.exp(slope)]), log_likelihood)
    assert_agree(of_draws(fit.posterior["slope"], fit.survival(fit.posterior["slope"], edges[1:4]).draws), expected)


@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
def test_the_dirichlet_block_has_the_conjugate_posterior_with_exact_times_and_entries():
    formula = "Surv(entry, time, event) ~ z"
    prior = hz.DirichletProcess(concentration=2)
    process = hz.models.DirichletLikelihood(formula, DATA, prior=prior)
    with pm.Model():
        pm.Potential("survival", process(process.add_weights()).sum())
        own = process.result(pm.sample(1500, target_accept=0.9, **NUTS))
    ours = hz.DirichletSurvival(formula, DATA, prior=prior).fit(**QUIET)
    assert_agree(*(of_draws(fit.survival(times=[0.8, 1.3], given=0.1).draws) for fit in (own, ours)))


@pytest.fixture(scope="module")
def own(melanoma):
    fit = hz.BetaProcessCox("Surv(years, died) ~ thickness", melanoma).fit(**QUIET)
    idata, likelihood = as_own(fit, melanoma["thickness"]), hz.models.BetaProcessLikelihood
    return idata, likelihood("Surv(years, died) ~ strata(ulcer)", melanoma)


@pytest.mark.filterwarnings("ignore::hazardry.PriorWarning")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda idata, block: block.result(idata, "mu"), "no 'mu', but 'slope'"),
        (lambda idata, block: block.result(idata, "slope"), "each of 205 rows"),
        (lambda idata, block: block.result(idata, None), "was given a linear predictor"),
        (lambda idata, block: block.result(idata.posterior["eta"]), "no posterior"),
        (lambda idata, block: block.result(idata).survival({"thickness": [1], "ulcer": [0]}), "must be an xarray"),
        (lambda idata, block: block.result(idata).score(), "cannot predict for, or score"),
        (lambda idata, block: block.result(idata).survival(idata.posterior["eta"]), "'ulcer' as a coordinate"),
        (lambda idata, block: block.result(idata).survival(idata.posterior["eta"][:2]), "has 2 chains"),
        (lambda idata, block: block.result(idata).survival(idata.posterior["eta"][::-1]), "shuffled"),
        (lambda idata, block: block.result(idata).survival(idata.posterior["eta"] * np.nan), "finite"),
        (lambda idata, block: block.result(idata).standardize({"thickness": [1, 2]}), "must be an xarray"),
    ],
)
def test_mistakes_are_explained(call, message, own):
    with pytest.raises(hz.DataError, match=message):
        call(*own)
