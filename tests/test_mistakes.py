"""Ordinary mistakes get a warning or an error that names them, not a plausible result."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import hazardry as hz

OPTIONS = {"random_seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::hazardry.InconsistentEstimatorWarning", "ignore::hazardry.RankWarning")


@pytest.mark.parametrize("build", [hz.BetaProcessCox, hz.BetaProcessAalen])
def test_a_yearly_rate_on_data_in_days(build, melanoma):
    prior = hz.BetaProcess(rate=0.0475)
    assert not build("Surv(years, died) ~ 1", melanoma, prior=prior).fit(**OPTIONS).warnings
    with pytest.warns(hz.PriorWarning, match="368 times the hazard"):
        build("Surv(days, died) ~ 1", melanoma, prior=prior).fit(**OPTIONS)


@pytest.mark.parametrize(("time", "knots"), [("years", [180, 365]), ("days", [1, 2, 5])])
def test_knots_in_another_unit(time, knots, melanoma):
    with pytest.warns(hz.PriorWarning, match="miss the follow-up"):
        hz.GammaChainAalen(f"Surv({time}, died) ~ 1", melanoma, prior=hz.GammaChain(knots=knots)).fit(**OPTIONS)


@pytest.mark.parametrize(
    "fit",
    [
        lambda *given: hz.GammaChainAalen(*given).fit(**OPTIONS),
        lambda *given: hz.BetaProcessAalen(*given).fit(**OPTIONS),
        lambda *given: hz.baselines.aalen(*given, method="piecewise"),
    ],
)
def test_a_protective_term_in_a_monotone_model(fit, melanoma):
    with pytest.warns(hz.AssumptionWarning, match=r"'I\(1 - ulcer\)' lowers the hazard"):
        fit("Surv(years, died) ~ I(1 - ulcer)", melanoma)


def test_a_rare_level_does_not_get_a_vast_prior(melanoma):
    model = hz.BetaProcessCox("Surv(years, died) ~ rare", melanoma.assign(rare=melanoma.index == 7))
    assert model.priors()["Coefficient prior"].endswith("rare: 5")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: hz.baselines.cox("Surv(days, died) ~ status", d.replace("other", " ")), "'status' are missing"),
        (lambda d: hz.baselines.cox("Surv(days, died) ~ status", d.replace("other", "alive ")), "only in spaces"),
        (lambda d: hz.baselines.cox("Surv(days, died) ~ age + age^2", d), r"Write I\(x\^2\)"),
        (lambda d: hz.baselines.cox("Surv(days, died) ~ age + frailty(year)", d), 'write frailty="column"'),
        (lambda d: hz.BetaProcessCox("Surv(days, died) ~ age", d).fit(seed=1), "no option 'seed'.*random_seed"),
        (lambda d: hz.baselines.cox("Surv(days, died) ~ age", d).plot(d), "as newdata="),
        (
            lambda d: hz.baselines.cox("Surv(days, died) ~ age", d).restricted_mean(np.timedelta64(5, "W")),
            "tau must be",
        ),
    ],
)
def test_slips_are_named(call, message, melanoma):
    with pytest.raises(hz.DataError, match=message):
        call(melanoma)


def test_levels_are_not_compared_alphabetically(melanoma):
    data = melanoma.assign(g=pd.cut(melanoma["thickness"], [0, 1, 4, 99], labels=["low", "mid", "high"]))
    with pytest.raises(hz.DataError, match="alphabetically.*g in \\['mid', 'high'\\]"):
        hz.baselines.cox('Surv(years, died) ~ I(g > "low")', data)
    listed = hz.baselines.cox("Surv(years, died) ~ I(g in ['mid', 'high'])", data)
    np.testing.assert_allclose(
        listed.parameters, hz.baselines.cox("Surv(years, died) ~ I(thickness > 1)", data).parameters
    )


def test_f_is_false_only_among_truth_values(melanoma):
    with pytest.raises(hz.DataError, match="numbers in column 'male' with 'F'"):
        hz.baselines.cox('Surv(years, died) ~ I(male == "F")', melanoma)
    fit = hz.baselines.kaplan_meier('Surv(years, alive == "F") ~ 1', melanoma.assign(alive=melanoma["died"] == 0))
    assert fit.data.n_events == 57


def test_columns_named_like_our_own_keep_their_values(melanoma):
    extended = partial(hz.baselines.cox, data=melanoma.assign(kappa=melanoma["thickness"]), relative_risk="extended")
    named, plain = (extended(f"Surv(years, died) ~ {name} + ulcer").summary() for name in ("kappa", "thickness"))
    assert named.index.tolist() == ["kappa", "ulcer", "kappa_"]
    np.testing.assert_allclose(named, plain)
    test = hz.baselines.logrank("Surv(years, died) ~ n", melanoma.assign(n=melanoma["ulcer"]))
    assert test.table[["n_", "n"]].to_numpy().tolist() == [[0, 115], [1, 90]]


def test_separation_with_delayed_entry_is_named_and_does_not_overflow():
    """On the way to infinity, the total of a risk set rounds to 0."""
    data = {
        "start": [0.072, 0.164, 0.36, 0.252, 0.384, 1.589, 0.403, 1.25],
        "stop": [0.221, 0.217, 1.078, 0.611, 1.559, 2.0, 1.846, 2.0],
        "event": [1, 0, 1, 0, 0, 0, 0, 0],
        "x": [-0.57, -0.404, 0.165, -0.398, 0.198, -0.758, 0.889, -0.53],
    }
    with pytest.warns(hz.SeparationWarning, match="'x' is infinite") as caught:
        fit = hz.baselines.cox("Surv(start, stop, event) ~ x", data)
    assert [warning.category for warning in caught] == [hz.SeparationWarning]
    assert np.isfinite(fit.log_likelihood)
    start, stop, event, x = map(np.array, data.values())
    eta = x * fit.parameters[0]
    by_hand = sum(eta[i] - logsumexp(eta[(start < stop[i]) & (stop[i] <= stop)]) for i in np.flatnonzero(event))
    assert fit.log_likelihood == pytest.approx(by_hand, abs=1e-5)
