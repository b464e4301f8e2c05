"""Observed over expected, the calibration slope and the smooth curve."""

import numpy as np
import pytest
from scipy import optimize

import hazardry as hz
from monte_carlo import Z


def rows(n, seed, effect=0.8, baseline=0.3, censoring=0.2):
    z = {"z": np.random.default_rng(seed).standard_normal(n)}
    return hz.simulate(z, baseline=baseline, coefficients={"z": effect}, censoring=censoring, random_seed=seed)


@pytest.fixture(scope="module")
def fit():
    return hz.baselines.aft("Surv(time, event) ~ z", rows(3000, 0))


def test_without_censoring_they_are_a_count_and_a_binomial_regression(fit):
    new = rows(300, 1, effect=0.5, censoring=None)
    risk, failed = 1 - fit.survival(new, 2).values.ravel(), (new["time"] <= 2).to_numpy()

    def cost(line):
        hazard = np.exp(line[0] + line[1] * np.log(-np.log1p(-risk)))
        return -np.where(failed, np.log(-np.expm1(-hazard)), -hazard).sum()

    expected = [failed.sum() / risk.sum(), optimize.minimize(cost, [0, 1]).x[1]]
    np.testing.assert_allclose(fit.calibration_metrics(new, 2)["estimate"], expected, rtol=1e-4)


def test_with_censoring_the_observed_risk_is_the_mean_of_kaplan_meiers_in_groups(fit):
    new = rows(300, 2)
    new["g"] = np.ceil(new["z"].rank() * 7 / 300 - 7 / 300 + 1e-9)
    curves = (hz.baselines.kaplan_meier("Surv(time, event) ~ 1", own) for _, own in new.groupby("g"))
    observed = 1 - np.average([one.survival(times=2).values.item() for one in curves], weights=new.groupby("g").size())
    found = fit.calibration_metrics(new, 2).loc["observed_over_expected", "estimate"]
    assert found == pytest.approx(observed / (1 - fit.survival(new, 2).values.mean()))


@pytest.mark.slow
def test_a_known_slope_is_found_and_the_errors_are_those_of_repeated_samples(fit):
    tables = np.array([fit.calibration_metrics(rows(400, seed, effect=0.4), 2) for seed in range(1, 151)])
    estimates, sds = tables[..., 0], tables[..., 1].mean(axis=0)
    slope = 0.4 / np.log(fit.hazard_ratios().values.item())
    assert abs(estimates[:, 1].mean() - slope) < Z * sds[1] / np.sqrt(150)
    np.testing.assert_allclose(estimates.std(axis=0), sds, rtol=Z / np.sqrt(300))


def test_the_curve_shows_a_doubled_hazard(fit):
    curve = fit.calibration_curve(rows(2000, 3, baseline=0.6), 1)
    assert (np.abs(curve["observed"] - (1 - (1 - curve["predicted"]) ** 2)) < Z * curve["sd"]).all()
    assert curve.eval("lower > predicted").mean() > 0.9


def test_censoring_may_depend_on_the_predicted_risk(fit):
    new = rows(10_000, 4, censoring=None)
    lost = np.random.default_rng(5).exponential(np.exp(-0.8 * new["z"]) / 0.3)
    whole = fit.calibration_metrics(new, 2)
    found = fit.calibration_metrics(new.assign(event=new["time"] < lost, time=np.minimum(new["time"], lost)), 2)
    assert (np.abs(found["estimate"] - whole["estimate"]) < Z * np.sqrt(found["sd"] ** 2 - whole["sd"] ** 2)).all()
