"""Predictions given survival to a time, and what delayed entry leaves to the prior."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_contract import SUBJECTS, each

import hazardry as hz
from catalogue import ordinary, table
from monte_carlo import Z

pytestmark = pytest.mark.slow

OPTIONS = {"draws": 200, "chains": 2, "random_seed": 1, "progressbar": False}
NOBODY_LEFT = table([1, 3, 4, 5, 6], entry=[0, 2, 2, 2, 2])


def numbers(estimate):
    return estimate.to_frame()[["estimate", "sd"]].to_numpy()


@each()
def test_given_is_a_ratio_where_survival_is_positive(entry):
    fit, times = entry.fit(ordinary()), [5, 8]
    curve, later = fit.survival(SUBJECTS, times), fit.survival(SUBJECTS, times, given=3)
    ratio = curve / fit.survival(SUBJECTS, 3).sel(time=3)
    np.testing.assert_allclose(numbers(later), numbers(ratio), rtol=1e-6)
    gained = fit.cumulative_hazard(SUBJECTS, times) - fit.cumulative_hazard(SUBJECTS, 3).sel(time=3)
    np.testing.assert_allclose(numbers(fit.cumulative_hazard(SUBJECTS, times, given=3)), numbers(gained), rtol=1e-6)
    assert later.name == ("Net survival given 3" if fit.data.is_net else "Survival given 3")
    assert (fit.survival(SUBJECTS, [1, 3], given=3).values == 1).all()
    assert fit.plot(newdata=SUBJECTS, given=3).lines[0].get_xdata()[0] == 3

    left = fit.median_residual_life(SUBJECTS, given=3).values
    np.testing.assert_allclose(fit.quantile(0.5, SUBJECTS, given=3).values, 3 + left)
    middles = 3 + (np.arange(200) + 0.5) / 40
    area = 3 + fit.survival(SUBJECTS, middles, given=3).values.sum(axis=1) / 40
    np.testing.assert_allclose(fit.restricted_mean(8, SUBJECTS, given=3).values, area, atol=2e-3)

    for name in ("cumulative_baseline", "cumulative_coefficients", "average_intensity"):
        if call := getattr(fit, name, None):
            np.testing.assert_allclose(numbers(call(8, given=3)), numbers(call(8) - call(3).sel(time=3)), rtol=1e-6)
    if hasattr(fit, "cumulative_incidence"):
        gained = fit.cumulative_incidence(SUBJECTS, times) - fit.cumulative_incidence(SUBJECTS, 3).sel(time=3)
        expected = numbers(gained / fit.survival(SUBJECTS, 3).sel(time=3))
        np.testing.assert_allclose(numbers(fit.cumulative_incidence(SUBJECTS, times, given=3)), expected, atol=1e-7)
    if entry.is_among("Gamma* kind=aft aalen-piecewise"):
        rate = fit.hazard(SUBJECTS, [2, 3, 5], given=3).values
        np.testing.assert_allclose(rate, fit.hazard(SUBJECTS, [2, 3, 5]).values * [0, 1, 1], rtol=1e-6)


def test_given_works_where_survival_is_zero():
    fit = hz.baselines.kaplan_meier("Surv(entry, t, e) ~ 1", NOBODY_LEFT)
    assert fit.survival(times=2).values.item() == 0
    np.testing.assert_allclose(numbers(fit.survival(times=3, given=2)), [[0.75, (0.75 * 0.25 / 4) ** 0.5]])
    assert fit.median_residual_life(given=2).values.item() == 2
    assert fit.restricted_mean(6, given=2).values.item() == 4.5
    for other in (hz.baselines.intensity_mle, lambda *both: hz.baselines.aalen(*both, method="npmle")):
        curve = other("Surv(entry, t, e) ~ 1", NOBODY_LEFT).survival(times=3, given=2)
        assert curve.values.item() == pytest.approx(0.75)


@pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning")
@pytest.mark.parametrize("model", [hz.BetaProcessCox, hz.BetaProcessAalen])
def test_a_posterior_with_no_survivors_goes_on_after_given(model):
    prior = hz.BetaProcess(rate=0.1, concentration=1e-30)
    fit = model("Surv(entry, t, e) ~ 1", NOBODY_LEFT, prior=prior).fit(**OPTIONS)
    assert fit.survival(times=2).values.item() == 0
    value, sd = numbers(fit.survival(times=3, given=2))[0]
    assert abs(value - 0.75) < Z * sd / 400**0.5
    assert 1 <= fit.median_residual_life(given=2).values.item() <= 3


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(1, 3), st.integers(0, 2)), max_size=10), st.integers(0, 6))
def test_given_is_the_estimate_from_those_still_there(rows, start):
    data = pd.DataFrame([(6, 3, 1), (6, 3, 2), *rows], columns=["entry", "t", "cause"])
    data["t"], data["id"] = data["t"] + data["entry"], data.index
    later = data[data["t"] > start].assign(entry=lambda d: d["entry"].clip(lower=start))
    fit, expected = (hz.baselines.aalen_johansen("Competing(entry, t, cause) ~ 1", d, id="id") for d in (data, later))
    for call in ("survival", "cumulative_hazard", "cumulative_incidence"):
        ours, theirs = getattr(fit, call)(times=range(10), given=start), getattr(expected, call)(times=range(10))
        np.testing.assert_allclose(numbers(ours), numbers(theirs), atol=1e-7)


def test_flchain_on_the_age_scale():
    data = hz.datasets.flchain().query("futime > 0").assign(exit=lambda d: d["age"] + d["futime"] / 365.25)
    classical = hz.baselines.kaplan_meier("Surv(age, exit, death) ~ sex", data)
    np.testing.assert_allclose(classical.survival(times=80, given=70).values.ravel(), [0.787, 0.674], atol=5e-4)
    assert "survive to 50, the first entry" in repr(classical)
    for model in (hz.BetaProcessCox, hz.DirichletSurvival):
        fit = model("Surv(age, exit, death) ~ 1", data).fit(**OPTIONS)
        median = fit.quantile(0.5)
        assert median.name == "Median given 50"
        assert median.values.item() == pytest.approx(83.6, abs=0.3)  # half the width of its interval
        assert fit.summary().index[0].endswith(" | T > 50)")


@each(lambda entry: entry.takes_entry and entry.is_bayesian)
def test_defaults_start_at_the_first_entry_and_earlier_is_flagged(entry):
    data = ordinary().assign(entry=40.0, **{name: ordinary()[name] + 40 for name in ("t", "left", "right")})
    fit = entry.fit(data, entry=True)
    assert "survive to 40, the first entry" in repr(fit)
    pd.testing.assert_frame_equal(fit.survival().to_frame(), fit.survival(given=40).to_frame())
    assert fit.survival().name == "Survival given 40"
    assert 42 < fit.quantile(0.5).values.mean() < 52
    for call in (fit.survival, lambda given: fit.restricted_mean(45, given=given), fit.cumulative_hazard):
        with pytest.warns(hz.ExtrapolationWarning, match="at risk from 0 to 40"):
            assert call(given=10).to_frame()["extrapolated"].iloc[-1]


def test_a_written_prior_starts_at_zero_and_is_dotted():
    data = ordinary().assign(entry=4.0 + np.arange(60) % 2, t=lambda d: d["t"] + 5)
    model = hz.BetaProcessCox("Surv(entry, t, e) ~ 1", data, prior=hz.BetaProcess(rate=0.1))
    with pytest.warns(hz.ExtrapolationWarning, match="Nobody is at risk from 0 to 4"):
        fit = model.fit(**OPTIONS)
    assert fit.summary()["extrapolated"].all()
    with pytest.warns(hz.ExtrapolationWarning, match="Pass given="):
        solid, dotted = fit.plot().lines
    assert (solid.get_xdata().max(initial=0), dotted.get_linestyle()) == (0, ":")
    with pytest.warns(hz.ExtrapolationWarning, match="Pass given="):
        assert fit.quantile(0.5).to_frame()["extrapolated"].item()
    assert "extrapolated" not in fit.survival(given=4).to_frame()


def test_groups_start_at_their_own_entry_and_a_later_gap_is_flagged():
    data = table([3, 4, 5, 9, 10, 11] * 2, x=[0] * 6 + [1] * 6, entry=[1, 1, 1, 7, 7, 7, 2, 2, 2, 2, 2, 2])
    with pytest.warns(hz.ExtrapolationWarning, match="Nobody with x=0 is at risk from 5 to 7"):
        fit = hz.DirichletSurvival("Surv(entry, t, e) ~ x", data).fit(**OPTIONS)
    with pytest.warns(hz.ExtrapolationWarning, match="from 5 to 7"):
        curves = fit.survival(times=[4, 8]).to_frame()
    assert curves[["given", "extrapolated"]].to_numpy().tolist() == [[1, False], [1, True], [2, False], [2, False]]
    assert fit.prob_outlives(0, 1, tau=5).name == "Chance of outliving to 5 given 2"


def test_closed_form_moments_start_where_the_draws_do():
    data = ordinary().assign(entry=2010.0, t=lambda d: d["t"] + 2010)
    fit = hz.BetaProcessAalen("Surv(entry, t, e) ~ 1", data).fit(**OPTIONS)
    from_zero = hz.BetaProcessAalen("Surv(t, e) ~ 1", ordinary()).moments(8)
    np.testing.assert_allclose(
        fit.moments(2018)[["estimate", "sd"]].to_array(), from_zero[["estimate", "sd"]].to_array()
    )
    for start in (None, 2013):
        exact = fit.moments(2018, given=start)
        drawn = fit.cumulative_coefficients(2018, given=start).values.item()
        assert abs(drawn - exact["estimate"].item()) < Z * exact["sd"].item() / 400**0.5


def test_a_contrast_keeps_no_label_that_its_sides_differ_in():
    curve = hz.baselines.cox("Surv(t, e) ~ x", ordinary()).survival(SUBJECTS, [2, 5])
    first, second = curve.sel(row=0, time=2), curve.sel(row=1, time=5)
    for estimate, labels in (
        (first * second, []),
        (first / second * first, []),
        (first * (first / second), []),
        ((curve.sel(row=1) - curve.sel(row=0)) / curve.sel(row=0), ["time"]),
        (curve.sel(time=5) / curve.sel(time=2) * curve.sel(time=5), ["row", "x"]),
        (curve / first, ["row", "time"]),
    ):
        assert list(estimate.to_frame().columns[:-4]) == labels
