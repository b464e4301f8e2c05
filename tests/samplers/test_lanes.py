"""Kernels that take a block of draws at once, against NumPy and against the kernels that take one draw."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import hazardry as hz
from hazardry.core import limits, paths
from hazardry.core.data import prepare
from hazardry.core.jit import kernel
from hazardry.core.outcomes import Surv
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.terms.log_risk import Columns, LogRisks
from hazardry.samplers.beta.integrals import ExponentialMarginal
from hazardry.samplers.numeric import lane_functions
from hazardry.samplers.numeric.lanes import WIDTH, load, store
from hazardry.samplers.redraw.beta import Stratum

ONE_AT_A_TIME = "hazardry.samplers.redraw.beta.MOST_ROWS"
PRIORS = [
    hz.BetaProcess(rate=0.2, concentration=1),
    hz.BetaProcess(rate=0.2, concentration=1e-6),
    hz.BetaProcess(rate=0.2, concentration=300),
    hz.BetaProcess(rate=0.2, concentration=1e6),
    hz.BetaProcess(rate=3.0, prior_size=20),
    hz.BetaProcess(guess=stats.weibull_min(2, scale=4), prior_size=500),
]


@kernel
def elementary(x):
    results = np.empty((4, WIDTH))
    store(results, 0, lane_functions.exp(load(x, 0)))
    store(results, 1, math.log(load(x, 1)))
    store(results, 2, math.log1p(load(x, 1)))
    store(results, 3, math.lgamma(load(x, 1)))
    return results


@given(st.floats(-690, 690))
def test_elementary_functions(centre):
    x = centre + np.linspace(-1, 1, WIDTH)
    found, y = elementary(np.array([x, np.exp(x)])), np.exp(x)
    np.testing.assert_allclose(found[:3], [y, np.log(y), np.log1p(y)], rtol=2e-14)
    np.testing.assert_allclose(found[3], special.gammaln(y), rtol=1e-12, atol=1e-14)


def one_stratum(prior, spread, center):
    """Ties, weights, delayed entry and a gap; and a count of draws that leaves lanes over."""
    rng = np.random.default_rng(1)
    entry = rng.choice([0.0, 0.0, 1.0, 9.0], 300)
    exit = entry + np.where(rng.random(300) < 0.3, rng.integers(1, 6, 300), rng.uniform(0, 5, 300))
    rows = {"a": entry, "b": exit, "e": rng.random(300) < 0.7, "n": rng.choice([1, 1, 1, 3], 300)}
    data = prepare("Surv(a, b, e) ~ 1", rows, outcomes=(Surv,), right_side="relative", weights="n")
    n = len(data.x)
    columns = Columns(rng.standard_normal((n, 2)), rng.random((n, 1)), rng.integers(2, 6, (n, 1)), rng.random(n))
    return Stratum.each(Predictor(data, center=center), prior)[0], LogRisks(
        columns, spread * rng.standard_normal((WIDTH + 7, 6))
    )


@pytest.mark.slow
@pytest.mark.parametrize("center", [True, "risk-set"])
@pytest.mark.parametrize("spread", [0.5, 4.0])
@pytest.mark.parametrize("prior", PRIORS, ids=repr)
def test_likelihoods_are_those_of_one_draw_at_a_time(prior, spread, center):
    stratum, risks = one_stratum(prior, spread, center)
    marginal = ExponentialMarginal(stratum.layout)
    alone = [marginal.value_and_gradient(point)[0] for point in risks.values()]
    np.testing.assert_allclose(marginal.values(risks), alone, rtol=1e-10)
    np.testing.assert_allclose(marginal.values(LogRisks.of(risks.values())), alone, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("center", [True, "risk-set"])
@pytest.mark.parametrize("spread", [0.5, 4.0])
@pytest.mark.parametrize("prior", PRIORS, ids=repr)
def test_paths_are_those_of_one_draw_at_a_time(prior, spread, center, monkeypatch):
    stratum, risks = one_stratum(prior, spread, center)
    draws, times = 5 * np.arange(WIDTH + 7), np.array([0, 0.3, 2, 2.01, 7.5, 12, 30, 300.0])
    with monkeypatch.context() as patch:
        patch.setattr(ONE_AT_A_TIME, 0)
        alone = stratum.draw(risks, 9, draws, 300.0)
    together = stratum.draw(risks, 9, draws, 300.0)
    for found, expected in zip(together, alone, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7)
    levels = paths.accumulate(together, times, False)
    np.testing.assert_array_equal(stratum.levels(risks, 9, draws, times), levels)
    some = stratum.levels(risks._replace(coefficients=risks.coefficients[3:6]), 9, draws[3:6], times[2:3])
    np.testing.assert_array_equal(some, levels[3:6, 2:3])


def test_data_too_large_for_lanes_get_the_same_curves(melanoma, monkeypatch):
    model = hz.BetaProcessCox("Surv(years, died) ~ thickness + strata(male)", melanoma)
    fit = model.fit(random_seed=1, progressbar=False)
    expected = fit.survival(times=[2, 8]).draws
    monkeypatch.setattr(ONE_AT_A_TIME, 0)
    np.testing.assert_allclose(fit.survival(times=[2, 8]).draws, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "outcome"),
    [
        (hz.BetaProcessCompetingRisks, 'Competing(years, status, censored="alive")'),
        (hz.LogisticCox, "Surv(years, died)"),
        (hz.baselines.cox, "Surv(years, died)"),
    ],
)
def test_work_taken_in_parts_gives_the_same_fit(model, outcome, melanoma, monkeypatch):
    def fitted():
        made = model(f"{outcome} ~ thickness + ulcer", melanoma)
        return made.fit(draws=300, random_seed=1, progressbar=False) if hasattr(made, "fit") else made

    def values(fit):
        tables = fit.coefficients().to_frame(), fit.survival(times=[2, 8]).to_frame()
        return np.concatenate([table[["estimate", "lower"]] for table in tables])

    monkeypatch.setattr(limits, "_CACHED_VALUES", 10**9)
    whole = fitted()
    expected = values(whole)
    monkeypatch.setattr(limits, "_CACHED_VALUES", 500)
    parts = fitted()
    if hasattr(whole, "path_seed"):
        parts.path_seed = whole.path_seed  # it is a hash of the draws, which a change of rounding alters
    np.testing.assert_allclose(values(parts), expected, rtol=1e-9)


def test_logits_stand_for_the_log_risks_that_they_imply():
    stratum, logits = one_stratum(PRIORS[0], 4.0, True)
    given, listed = logits._replace(are_logits=True), LogRisks.of(special.log_expit(logits.values()))
    np.testing.assert_allclose(given.values(), listed.values(), rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(given.of_rows(slice(5)).of_draws([3]).risks(), listed.risks()[[3], :5], rtol=1e-13)
    marginal = ExponentialMarginal(stratum.layout)
    np.testing.assert_allclose(marginal.values(given), marginal.values(listed), rtol=1e-12)
