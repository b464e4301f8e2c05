"""A factor that is added to a model which NUTS cannot sample, against importance weights on the model's own draws."""

import numpy as np
import pytest
from scipy import special, stats

import hazardry as hz
from catalogue import ordinary
from hazardry.core import compat
from monte_carlo import assert_agree, assert_differ, exact, of_draws, of_weighted

pm = compat.pymc()
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::hazardry.InconsistentEstimatorWarning", "ignore::hazardry.PriorWarning"),
    pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning"),  # the comparisons allow for autocorrelation
]
ROWS = ordinary(24).eval("entry = (g % 3) * left / 4")
QUIET = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
SHORT = {"tune": 100, "compute_convergence_checks": False} | QUIET


def survival_to(model, time):
    """As a graph, and the edge of a cell that it is for."""
    cells = model.cells
    own = (cells["part"] == "elapsed" if "part" in cells else cells["left"] >= 0).to_numpy()
    edge = cells["right"][own & (cells["right"] <= time)].max()
    weights = pm.math.softmax(model.pymc_model["log_weight"][np.flatnonzero(own)])
    return weights @ (cells["right"][own] > edge).to_numpy(dtype=float), edge


@pytest.mark.parametrize(
    ("make", "left"),
    [
        (hz.DirichletSurvival, "Surv(t, e)"),
        (hz.DirichletSurvival, "Interval(left, right)"),
        (hz.DirichletSurvival, "Interval(left, right, entry=entry)"),
        (hz.DirichletDoubleInterval, "DoubleInterval(origin, origin, left, right)"),
    ],
    ids=["exact", "intervals", "delayed entry", "double"],
)
def test_five_more_survivors_move_a_dirichlet_process_as_their_weights_do(make, left):
    plain, model = (make(f"{left} ~ 1", ROWS) for _ in range(2))
    share, edge = survival_to(model, 5)
    with model.pymc_model:
        pm.Potential("outside", 5 * pm.math.log(share))
    fit = model.fit(600, tune=50, **QUIET)
    assert fit.priors["Added to the density"] == "outside"
    times = [edge, 7, 10]
    ours, before = of_draws(fit.survival(times=times).draws), plain.fit(3000, **QUIET).survival(times=times).draws
    values = before.to_numpy()[:, ::2].reshape(-1, 3)
    assert_agree(ours, of_weighted(values, 5 * np.log(values[:, 0])))
    assert_differ(ours, of_draws(before))


@pytest.mark.both_versions
def test_pm_sample_compounds_the_exchanges_with_nuts_and_finds_the_closed_form():
    """Without censoring S(t) is Beta(a, b). The factor S^k, under an exponential prior for k, is then integrated."""
    rows = ROWS.assign(e=1)
    model = hz.DirichletSurvival("Surv(t, e) ~ 1", rows)
    share, edge = survival_to(model, 5)
    with model.pymc_model:
        pm.Potential("outside", pm.Gamma("k", 8, 1) * pm.math.log(share))
    fit = model.result(pm.sample(1000, model=model.pymc_model, **SHORT))
    assert fit.priors["Added to the density"] == "outside"
    b, a = model.cells.groupby(model.cells["right"] > edge)["shape"].sum()
    grid = np.linspace(0, 1, 2001)[1:-1]
    weights, rate = special.softmax(stats.beta.logpdf(grid, a, b) - 8 * np.log1p(-np.log(grid))), 1 - np.log(grid)
    means = np.array([weights @ grid, weights @ (8 / rate)])
    squares = np.array([weights @ grid**2, weights @ (8 * 9 / rate**2)])
    assert_agree(of_draws(fit.survival(times=edge).draws, fit.posterior["k"]), exact(means, squares - means**2))
    with pytest.raises(hz.DataError, match="'outside' changed pymc_model, and the closed form would ignore"):
        model.closed_form(5)


@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_a_potential_moves_the_jumps_of_an_aalen_model_as_its_weights_do(method):
    plain, model = (hz.BetaProcessAalen("Surv(t, e) ~ x", ROWS) for _ in range(2))
    with model.pymc_model as own:
        pm.Potential("outside", 0.8 * own["cause"].sum() + own["log_jump"][0])
    fit, before = model.fit(800, tune=100, method=method, **QUIET), plain.fit(5000, method="gibbs", **QUIET)
    ours, theirs = (one.cumulative_coefficients([3, 8]).draws for one in (fit, before))
    logs = 0.8 * before.posterior["cause"].sum("occasion") + before.posterior["log_jump"][..., 0]
    assert_agree(of_draws(ours), of_weighted(theirs.to_numpy().reshape(-1, 4), logs.to_numpy().ravel()))
    assert_differ(of_draws(ours), of_draws(theirs))
    for one in (fit, model):
        with pytest.raises(hz.DataError, match="closed form would ignore"):
            one.moments(5)


def test_a_factor_that_the_exchanges_cannot_follow_is_not_passed_over_in_silence():
    model = hz.DirichletSurvival("Surv(t, e) ~ 1", ROWS)
    with model.pymc_model:
        pm.Potential("outside", 5000 * pm.math.log(share := survival_to(model, 5)[0]))
    with pytest.warns(hz.ConvergenceWarning):
        model.fit(50, tune=20, **QUIET)
    made_before = model.step()
    with model.pymc_model:
        pm.Potential("later", share)
    with pytest.raises(hz.DataError, match="'later' changed pymc_model"):
        pm.sample(5, model=model.pymc_model, step=made_before, **SHORT)
