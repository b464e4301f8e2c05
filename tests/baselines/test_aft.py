"""Accelerated failure time regression against R's survreg and SciPy's distributions."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import hazardry as hz
from hazardry.baselines import aft

INF = np.inf
REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "interval.json").read_text())["aft"]
FAMILIES = {
    "weibull": lambda location, scale: stats.weibull_min(1 / scale, scale=np.exp(location)),
    "exponential": lambda location, scale: stats.expon(scale=np.exp(location)),
    "lognormal": lambda location, scale: stats.lognorm(scale, scale=np.exp(location)),
    "loglogistic": lambda location, scale: stats.fisk(1 / scale, scale=np.exp(location)),
}
SET_T = pd.DataFrame({"t": [1, 1, 2, 2, 2, 3, 4, 4], "e": [1, 1, 1, 1, 0, 1, 1, 0], "x": [1, 1, 1, 0, 1, 0, 1, 0]})
each_distribution = pytest.mark.parametrize("distribution", FAMILIES)


@each_distribution
@pytest.mark.parametrize("name", ["cosmesis", "melanoma"])
def test_matches_survreg(distribution, name, melanoma):
    formula, rows, newdata = {
        "cosmesis": (
            "Interval(left, right) ~ treatment",
            hz.datasets.breast_cosmesis(),
            {"treatment": ["radio_chemo", "radiotherapy"]},
        ),
        "melanoma": ("Surv(years, died) ~ thickness + ulcer", melanoma, {"thickness": [1, 4], "ulcer": [0, 1]}),
    }[name]
    fit, expected = aft(formula, rows, distribution=distribution), REFERENCE[distribution][name]
    np.testing.assert_allclose(fit.summary()[["estimate", "sd"]].T, [expected["estimate"], expected["sd"]], rtol=1e-6)
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-8)
    with pytest.warns(hz.NotReachedWarning) if max(expected["quartile"]) > fit.data.follow_up[0] else np.errstate():
        table = fit.quantile(0.25, newdata).to_frame()
    np.testing.assert_allclose([table.estimate, table.sd], [expected["quartile"], expected["quartile_sd"]], rtol=1e-5)


@each_distribution
def test_delayed_entry_maximises_the_conditional_likelihood(distribution):
    entry, exit, event = (np.array([0, 0, 1, 1, 2, 2, 4.0]), np.array([2, 3, 3, 4, 5, 6, 9.0]), np.arange(7) % 4 > 0)

    def loss(parameters):
        family = FAMILIES[distribution](parameters[0], np.exp(parameters[-1]))
        return -np.sum(np.where(event, family.logpdf(exit), family.logsf(exit)) - family.logsf(entry))

    fit = aft("Surv(entry, exit, event) ~ 1", {"entry": entry, "exit": exit, "event": event}, distribution=distribution)
    assert fit.log_likelihood == pytest.approx(-loss(fit.parameters))
    np.testing.assert_allclose(optimize.approx_fprime(fit.parameters, loss), 0, atol=1e-5)
    steps = 1e-4 * np.eye(len(fit.parameters))
    information = [
        [sum(s * t * loss(fit.parameters + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-8 for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(information), rtol=1e-4)


@each_distribution
def test_predictions_are_those_of_the_fitted_distribution(distribution):
    fit, row, times = aft("Surv(t, e) ~ x", SET_T, distribution=distribution), {"x": 1}, np.array([0, 0.5, 3])
    family = FAMILIES[distribution](fit.parameters[:2].sum(), fit.scale)
    np.testing.assert_allclose(fit.survival(row, times).values[0], family.sf(times))
    np.testing.assert_allclose(fit.cumulative_hazard(row, times).values[0], -family.logsf(times))
    np.testing.assert_allclose(fit.hazard(row, times).values[0], family.pdf(times) / family.sf(times))
    assert fit.restricted_mean(3.5, row).values[0] == pytest.approx(integrate.quad(family.sf, 0, 3.5)[0], rel=1e-9)
    assert fit.median_residual_life(row, given=1).values[0] == pytest.approx(family.isf(family.sf(1) / 2) - 1)
    table = fit.survival(row, times).to_frame()
    assert ((table.lower <= table.estimate) & (table.estimate <= table.upper) & (table.upper <= 1)).all()


@each_distribution
def test_a_narrow_interval_is_nearly_an_exact_time(distribution):
    def fit(width):
        return aft("Interval(t, u) ~ x", SET_T.assign(u=SET_T.t + width), distribution=distribution)

    for width in (1e-5, 1e-9):
        np.testing.assert_allclose(fit(width).summary().sd, fit(0).summary().sd, rtol=1e-3)
        assert fit(width).log_likelihood == pytest.approx(fit(0).log_likelihood + 8 * np.log(width), abs=1e-3)


def test_the_far_tail_is_finite():
    rows = {"t": np.exp([-1.0, 1.0, 40.0]), "e": [1, 1, 0], "n": [10**9, 10**9, 1]}
    fit = aft("Surv(t, e) ~ 1", rows, distribution="lognormal", weights="n")
    assert fit.cumulative_hazard(times=np.exp(40)).values[0, 0] == pytest.approx(804.608, abs=1e-3)
    for distribution in FAMILIES:
        far = {"left": [1e-30, 1, 2, 3, 1e17], "right": [2e-30, 2, 2, 5, 2e17], "n": [1, 500, 500, 500, 1]}
        assert np.isfinite(aft("Interval(left, right) ~ 1", far, distribution=distribution, weights="n").log_likelihood)


def test_units_origins_order_and_weights_change_nothing():
    expected = aft("Surv(t, e) ~ x", SET_T).survival({"x": 1}, 2).to_frame()[["estimate", "sd"]]
    moved = SET_T.assign(t=SET_T.t * 1e6, x=SET_T.x + 2000)[::-1].value_counts().reset_index(name="n")
    found = aft("Surv(t, e) ~ x", moved, weights="n").survival({"x": 2001}, 2e6).to_frame()
    np.testing.assert_allclose(found[["estimate", "sd"]], expected, rtol=1e-6)


@each_distribution
def test_a_level_with_no_events_has_an_infinite_coefficient(distribution):
    with pytest.warns(hz.SeparationWarning, match="bound on 'x':"):
        aft("Surv(t, e) ~ x", SET_T.assign(e=1 - SET_T.x), distribution=distribution)


def test_an_exponential_takes_an_event_at_time_zero():
    fit = aft("Surv(t, e) ~ 1", {"t": [0, 1, 5], "e": [1, 1, 0]}, distribution="exponential")
    assert (np.exp(fit.parameters[0]), fit.log_likelihood) == pytest.approx((3, -2 * np.log(3) - 2))


@pytest.mark.parametrize(
    ("formula", "rows", "message"),
    [
        ("Surv(t, e) ~ 1", {"t": [1, 2], "e": [0, 0]}, "no events"),
        ("Surv(t, e) ~ 1", {"t": [0, 1, 2], "e": [1, 1, 1]}, "exactly 0.*row 0"),
        ("Surv(t, e) ~ 1", {"t": [2], "e": [1]}, "no maximum"),
        ("Surv(t, e) ~ 1", {"t": [2, 2, 2], "e": [1, 1, 1]}, "no maximum"),
        ("Interval(a, b) ~ 1", {"a": [1, 2, 3], "b": [10, 11, INF]}, "no maximum"),
        ("Interval(a, b) ~ 1", {"a": [0, 0], "b": [1, 2]}, "known to survive"),
        ("Surv(t, e) ~ x + y", SET_T.assign(y=1 - SET_T.x), "collinear"),
        ("Surv(t, e) ~ strata(x)", SET_T, "no strata"),
    ],
)
def test_bad_input_is_refused(formula, rows, message):
    with pytest.raises(hz.DataError, match=message):
        aft(formula, rows)


def test_a_saved_fit_predicts_identically(tmp_path):
    fit = aft("Surv(t, e) ~ x", SET_T)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        hz.load(tmp_path / "fit.nc").hazard().to_frame(), fit.hazard().to_frame(), check_exact=True
    )
