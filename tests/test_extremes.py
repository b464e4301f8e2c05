"""Inputs at the edge of floating point, where a wrong answer would look like a right one."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hazardry as hz
from monte_carlo import assert_agree, of_draws

OPTIONS = {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    rows = {"x": rng.normal(size=300), "g": np.arange(300) % 30}
    return hz.simulate(rows, baseline=0.5, coefficients={"x": 1.0}, random_seed=rng)


def test_one_stratum_does_not_erase_the_variance_of_the_next(data):
    def errors(labels):
        both = pd.concat([data.assign(site=labels[0], x=data["x"] - 25), data.assign(site=labels[1])])
        fit = hz.baselines.cox("Surv(time, event) ~ x + strata(site)", both)
        return fit.survival({"x": 0, "site": labels[1]}, [1, 2]).to_frame(simultaneous=True)[["sd", "lower"]]

    np.testing.assert_allclose(errors("ab"), errors("ba"), rtol=0.01)


@pytest.mark.parametrize("event", [0, 1])
def test_an_outlier_that_leaves_first_changes_nothing(data, event):
    outlier = pd.DataFrame({"x": [100_003], "g": 0, "time": data["time"].min() / 2, "event": event})
    fits = [hz.baselines.cox("Surv(time, event) ~ x", d) for d in (data, pd.concat([data, outlier]))]
    np.testing.assert_allclose(*(fit.summary()[["estimate", "sd"]] for fit in fits), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The baseline's prior has moved:hazardry.PriorWarning")  # so small a c inflates β
def test_late_entry_is_flagged_and_spares_the_frailty_model(data):
    prior, fits = hz.BetaProcess(rate=0.5, concentration=1e-18), []
    fits.append(hz.BetaProcessCox("Surv(time, event) ~ x", data, prior=prior, frailty="g").fit(**OPTIONS))
    aged = data.assign(entry=60, time=data["time"] + 60)
    with pytest.warns(hz.ExtrapolationWarning, match="Nobody is at risk from 0 to 60"):
        fits.append(hz.BetaProcessCox("Surv(entry, time, event) ~ x", aged, prior=prior, frailty="g").fit(**OPTIONS))
    assert_agree(*(of_draws(fit.coefficients().draws) for fit in fits))
    assert hz.baselines.kaplan_meier("Surv(entry, time, event) ~ 1", aged).summary()["estimate"].between(0.1, 0.7).all()


def test_fixed_knots_follow_the_rule_for_rounding_error(data):
    rounded = data.assign(time=np.ceil(data["time"] * 10) / 10)
    grids = np.cumsum([0.1] * 19), np.arange(1, 20) / 10
    assert (grids[0] < grids[1]).any()
    models = [hz.GammaChainAalen("Surv(time, event) ~ 1", rounded, prior=hz.GammaChain(knots=grid)) for grid in grids]
    assert_agree(*(of_draws(model.fit(**OPTIONS).hazard(times=grids[1] - 0.05).draws) for model in models))


@pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning")
def test_a_guess_with_an_end_leaves_no_survivors(melanoma):
    prior = hz.BetaProcess(guess=stats.uniform(0, 30))
    fit = hz.BetaProcessCox("Surv(years, died) ~ 1", melanoma, prior=prior).fit(20, **OPTIONS)
    assert fit.survival(times=31).values.item() == 0
    np.testing.assert_allclose(fit.restricted_mean(35).draws, fit.restricted_mean(30).draws)


def test_a_concentration_that_would_drown_the_data_is_refused():
    with pytest.raises(hz.DataError, match="rounding error"):
        hz.BetaProcess(prior_size=1e14)
