"""`to_arviz()`: ArviZ's tools run on it, and what they read is right."""

import numpy as np
import pytest
from scipy import special, stats

import hazardry as hz
from catalogue import ENTRIES, ordinary
from hazardry.core import compat
from hazardry.models.bridge import pointwise
from monte_carlo import Z

pytestmark = pytest.mark.slow

az = compat.arviz()
QUIET = {"progressbar": False, "random_seed": 1}
BAYESIAN = [entry for entry in ENTRIES if entry.is_bayesian]


def group(idata, name):
    return compat.group_of(idata, name)


def loo(idata):
    return np.ravel(getattr(az.loo(idata, pointwise=True), "loo_i" if az.__version__ < "1" else "elpd_i"))


@pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
@pytest.mark.parametrize(
    "entry",
    [
        pytest.param(
            one,
            marks=[pytest.mark.both_versions] * (str(one) in ("BetaProcessCox", "GammaChainCox", "DirichletSurvival")),
        )
        for one in BAYESIAN
    ],
    ids=str,
)
def test_every_model_exports_variables_that_arviz_can_summarise(entry):
    fit = entry.fit(ordinary())
    idata = fit.to_arviz(times=[3, 9], predictive=entry.outcome != "Transition")
    posterior, table = group(idata, "posterior"), az.summary(idata, round_to="none")
    assert not {"knots", "log_levels", "log_weight", "path_key"} & set(posterior)
    assert np.isfinite(table[["mean", "sd", "r_hat"]].to_numpy(dtype=float)).all()
    assert group(idata, "observed_data") is not None
    if "survival" in posterior:
        np.testing.assert_allclose(np.ravel(posterior["survival"]), np.ravel(fit.survival(times=[3, 9]).draws))
    if "coef" in posterior:
        assert table["mean"].iloc[0] == pytest.approx(fit.summary()["estimate"].iloc[0])
    if group(idata, "log_likelihood") is not None:
        assert np.isfinite(loo(idata)).all()


@pytest.mark.parametrize("plot", ["plot_trace", "plot_rank", "plot_forest"])
@pytest.mark.both_versions
def test_arvizs_plots_draw_a_gamma_chain(plot, melanoma):
    from matplotlib import pyplot

    fit = hz.GammaChainCox("Surv(years, died) ~ ulcer", melanoma).fit(**QUIET)
    getattr(az, plot)(fit.to_arviz(times=[2, 5]))
    assert any(ax.has_data() for ax in pyplot.gcf().axes)
    assert "to_arviz" in group(fit.idata, "posterior").attrs["note"]


@pytest.mark.both_versions
def test_loo_is_that_of_the_closed_form(melanoma):
    """A constant hazard has a gamma posterior, and so has each that leaves one row out."""
    prior = hz.GammaChain(first_shape=2, first_rate=30, knots=[])
    idata = hz.GammaChainAalen("Surv(years, died) ~ 1", melanoma, prior=prior).fit(**QUIET).to_arviz()
    died, years = melanoma["died"].to_numpy(), melanoma["years"].to_numpy()
    a, b = 2 + died.sum() - died, 30 + years.sum() - years
    exact = died * np.log(a) + a * np.log(b) - (a + died) * np.log(b + years)
    found, least_ess = loo(idata), az.summary(idata)["ess_bulk"].astype(float).min()
    spread = group(idata, "log_likelihood")["outcome"].std(("chain", "draw")).to_numpy()
    assert (np.abs(found - exact) < Z * spread / np.sqrt(least_ess) + 1e-3).all()


@pytest.mark.both_versions
def test_a_large_log_likelihood_is_worked_out_when_it_is_read(melanoma, monkeypatch):
    fit = hz.GammaChainCox("Surv(years, died) ~ ulcer", melanoma).fit(**QUIET)
    exported = fit.to_arviz()
    eager = group(exported, "log_likelihood")["outcome"]
    monkeypatch.setattr(pointwise, "MOST_EAGER_TERMS", 0)
    lazy = group(fit.idata, "log_likelihood")["outcome"]
    np.testing.assert_allclose(lazy[1, ::7, [3, 9]], eager[1, ::7, [3, 9]])
    np.testing.assert_allclose(loo(fit.idata), loo(exported), atol=0.01)


@pytest.mark.both_versions
def test_the_dirichlet_log_likelihood_is_the_chance_of_each_interval():
    rows = hz.datasets.breast_cosmesis()
    fit = hz.DirichletSurvival("Interval(left, right) ~ treatment", rows).fit(**QUIET)
    terms = group(fit.to_arviz(), "log_likelihood")["outcome"]
    for k in np.flatnonzero(np.isfinite(rows["right"]) & (rows["right"] <= 46))[::8]:
        ends = fit.survival(rows.iloc[[k]], rows[["left", "right"]].iloc[k].to_numpy()).draws[:, :, 0]
        np.testing.assert_allclose(np.exp(terms[..., k]), ends[..., 0] - ends[..., 1], atol=1e-9)


@pytest.mark.parametrize("model", [hz.BetaProcessCox, hz.GammaChainCox])
@pytest.mark.both_versions
def test_a_power_of_the_log_prior_gives_the_posterior_under_the_scaled_prior(model, melanoma):
    pm, formula = compat.pymc(), "Surv(years, died) ~ ulcer"
    wide, narrow = (model(formula, melanoma, coef_prior=pm.Normal.dist(0, sd)).fit(**QUIET) for sd in (0.5, 0.45))
    weights = special.softmax(((0.5 / 0.45) ** 2 - 1) * group(wide.to_arviz(), "log_prior")["coef"].to_numpy())
    one, other = (fit.posterior["coef"].to_numpy()[..., 0] for fit in (wide, narrow))
    error = np.hypot(*(draws.std() / np.sqrt(az.ess(draws)) for draws in (one, other))) * 1.2
    assert abs(np.sum(weights * one) - other.mean()) < Z * error < abs(one.mean() - other.mean())


@pytest.mark.skipif(az.__version__ < "1", reason="ArviZ 0 has no summary of sensitivity")
@pytest.mark.both_versions
def test_prior_sensitivity_finds_a_prior_that_fights_the_data(melanoma):
    def sensitivity(sd):
        prior = compat.pymc().Normal.dist(0, sd)
        fit = hz.GammaChainCox("Surv(years, died) ~ ulcer", melanoma, coef_prior=prior).fit(**QUIET)
        return az.psense_summary(fit.to_arviz(), var_names=["coef"], prior_var_names=["coef"])["prior"].item()

    assert sensitivity(10) < 0.05 < sensitivity(0.3)


@pytest.mark.both_versions
def test_predictive_lifetimes_follow_the_fitted_curves(melanoma):
    fit = hz.BetaProcessCox("Surv(years, died) ~ ulcer", melanoma).fit(**QUIET)
    idata = fit.to_arviz(predictive=True)
    lifetimes = group(idata, "posterior_predictive")["outcome"].to_numpy()
    np.testing.assert_array_equal(group(idata, "observed_data")["outcome"], melanoma["years"])
    for ulcer in (0, 1):
        alive = lifetimes[..., melanoma["ulcer"] == ulcer] > 5
        chance = fit.survival({"ulcer": [ulcer]}, 5).values.item()
        assert abs(alive.mean() - chance) < Z * stats.bernoulli(chance).std() / np.sqrt(alive.size)
