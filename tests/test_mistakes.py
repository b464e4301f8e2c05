"""Ordinary mistakes get a warning or an error that names them, not a plausible result."""

import numpy as np
import pytest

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
        (lambda d: hz.baselines.cox("Surv(days, died) ~ age + frailty(year)", d), 'pass frailty="column"'),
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
