"""The marginal likelihoods and the jump samplers against SciPy's quadrature."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import hazardry as hz
from hazardry.core.data import prepare
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Surv
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.terms.log_risk import LogRisks
from hazardry.samplers.beta.integrals import ExponentialMarginal
from hazardry.samplers.beta.layout import lay_out
from hazardry.samplers.beta.logistic import LogisticMarginal
from hazardry.samplers.beta.ties import log_tie_integral
from hazardry.samplers.numeric import polygamma
from hazardry.samplers.numeric.stream import new_stream
from hazardry.samplers.redraw import jumps as beta_jumps
from hazardry.samplers.redraw.beta import Stratum

ENTRY = np.array([0, 0, 0.5, 0, 1, 0, 2, 0, 4.5])
EXIT = np.array([1, 1, 2, 2, 2, 3, 4, 4, 5.0])
EVENT = np.array([1, 1, 1, 1, 0, 1, 1, 0, 1], dtype=bool)
WEIGHTS = np.array([1, 1, 2, 1, 60, 1, 1, 3, 1.0])
ETA = np.array([0.3, -1, 2, 0.5, -3, 1, -0.2, 0.1, 0.7])
U = np.linspace(-40, 16, 28001)
PRIORS = [BetaProcess(rate=0.3, concentration=2), BetaProcess(rate=0.8, prior_size=0.3)]
MARGINALS = {"exp": ExponentialMarginal, "logistic": LogisticMarginal}


def layout(prior):
    return lay_out(RiskSets(Surv(EXIT, ENTRY, EVENT), WEIGHTS, np.zeros(9, dtype=int)), prior)


def by_definition(link, prior, eta):
    v = np.exp(U)[:, None]
    log_q = -np.exp(eta) * v if link == "exp" else np.log1p(special.expit(eta) * np.expm1(-v))

    def integral(t, integrand):
        c = prior.concentration or prior.prior_size * np.exp(-prior.rate * t)
        return np.trapezoid(integrand * c * (np.exp(-c * v) * v / -np.expm1(-v))[:, 0], U)

    total, edges = 0.0, np.unique(np.append(ENTRY, EXIT))
    for start, stop in pairwise(edges):
        at_risk = (start >= ENTRY) & (stop <= EXIT)
        anyone = -np.expm1(log_q @ (WEIGHTS * at_risk))
        total -= prior.rate * integrate.quad(integral, start, stop, args=(anyone,))[0]
        if (dying := EVENT & (stop == EXIT)).any():
            terms = np.log(-np.expm1(log_q)) @ (WEIGHTS * dying) + log_q @ (WEIGHTS * (at_risk & ~dying))
            total += np.log(integral(stop, np.exp(terms)))
    return total


@pytest.mark.parametrize("prior", PRIORS, ids=repr)
@pytest.mark.parametrize("link", MARGINALS)
def test_marginal_likelihood_and_gradient(link, prior):
    marginal = MARGINALS[link](layout(prior))
    value, gradient = marginal.value_and_gradient(ETA)
    assert value == pytest.approx(by_definition(link, prior, ETA), abs=1e-7)
    shifts = 1e-4 * np.eye(9)
    numerical = (marginal.values(LogRisks.of(ETA + shifts)) - marginal.values(LogRisks.of(ETA - shifts))) / 2e-4
    np.testing.assert_allclose(gradient, numerical, atol=2e-6)


def log_tie_density(b, r, weights):
    v = np.exp(U)
    return U - b * v - np.log(-np.expm1(-v)) + np.log(-np.expm1(-np.outer(v, r))) @ weights


@given(
    st.floats(-8, 12),
    st.lists(st.tuples(st.floats(-6, 6), st.sampled_from([1.0, 1.0, 2.0, 30.0, 800.0])), min_size=1, max_size=4),
)
def test_tie_integral(log_b, dying):
    log_r, weights = np.array(dying).T.copy()
    expected = special.logsumexp(log_tie_density(np.exp(log_b), np.exp(log_r), weights)) + np.log(U[1] - U[0])
    assert log_tie_integral(np.exp(log_b), np.exp(log_r), weights) == pytest.approx(expected, abs=2e-7)


@pytest.mark.parametrize("log_r", [40.0, 72.0, 200.0])
def test_tie_integral_at_huge_risks(log_r):
    """Jumps are then tiny, and the integral of (1 - e^(-rv))² e^(-brv) / v is log((b + 1)² / (b (b + 2)))."""
    found = log_tie_integral(500 * np.exp(log_r), np.exp([log_r]), np.array([2.0]))
    assert found == pytest.approx(np.log(np.log(501**2 / (500 * 502))), abs=1e-7)


@given(st.floats(-10, 12), st.floats(-3, 6))
def test_polygamma(log_x, log_ratio):
    x, step = np.exp(log_x), np.exp(log_x + log_ratio)
    assert polygamma.digamma(x) == pytest.approx(special.digamma(x), rel=1e-10, abs=1e-10)
    assert polygamma.trigamma(x) == pytest.approx(special.polygamma(1, x), rel=1e-10)
    assert polygamma.digamma_rise(x, step) == pytest.approx(special.digamma(x + step) - special.digamma(x), rel=1e-9)
    assert polygamma.digamma_rise(x, 1e-20 * x) == pytest.approx(1e-20 * x * special.polygamma(1, x), rel=1e-9, abs=0)
    assert polygamma.trigamma_fall(x, 1e-20 * x) == pytest.approx(-1e-20 * x * special.polygamma(2, x), rel=1e-7, abs=0)


def assert_drawn_from(draw, log_density):
    stream = new_stream(1, 2, 3)
    heights = np.exp(log_density - log_density.max())
    cdf = integrate.cumulative_trapezoid(heights, initial=0)
    sample = np.log([draw(stream) for _ in range(10_000)])
    assert stats.kstest(np.interp(sample, U, cdf / cdf[-1]), "uniform").pvalue > 1e-5


@pytest.mark.parametrize(("b", "r"), [(100.0, 2.0), (9.0, 1.2), (0.01, 1.0), (3.0, 50.0), (0.5, 1e-3)])
def test_single_jump(b, r):
    assert_drawn_from(lambda s: beta_jumps.single_jump(s, b, r), log_tie_density(b, [r], np.ones(1)))


@pytest.mark.parametrize(
    ("b", "r", "weights"),
    [
        (500, [1, 3], [1, 2]),
        (6, [1, 2], [1, 1]),
        (1e-3, [0.1, 9], [1, 1]),
        (900, [0.5, 2], [300, 400]),
        (1, [1], [5000]),
    ],
)
def test_tied_jump(b, r, weights):
    r, weights = np.array(r, dtype=float), np.array(weights, dtype=float)
    assert_drawn_from(lambda s: beta_jumps.tied_jump(s, float(b), r, weights), log_tie_density(b, r, weights))


@pytest.mark.parametrize(
    ("c", "d", "r", "count"),
    [(5, 1, 0.5, 200), (1e-4, 1, 0.999, 3), (0.1, 1, 0.3, 2), (1, 3, 0.9, 4), (2, 400, 0.7, 900), (0.01, 50, 0.95, 2)],
)
def test_logistic_jump(c, d, r, count):
    rows = Surv(np.array([1.0, 2.0]), np.full(2, -np.inf), np.array([True, False]))
    laid = lay_out(RiskSets(rows, np.array([d, count], dtype=float), np.zeros(2, dtype=int)), PRIORS[0])
    survivors = beta_jumps.logistic_survivors(laid, np.array([0.5, r]), np.empty((2, beta_jumps.N_POWERS)))
    s = -np.expm1(-np.exp(U))
    log_density = U + (d - 1) * np.log(s) - c * np.exp(U) + count * np.log1p(-r * s)
    assert_drawn_from(lambda stream: beta_jumps.logistic_jump(stream, float(c), float(d), survivors, 0), log_density)


@pytest.mark.parametrize(("c", "r", "count"), [(1.0, 0.1, 1300), (1e-25, 0.05, 2500)])
def test_jump_of_a_whole_path_in_a_crowded_risk_set(c, r, count):
    rows = {"t": [1.0, 2.0], "e": [1, 0], "n": [1, count]}
    data = prepare("Surv(t, e) ~ 1", rows, outcomes=(Surv,), right_side="relative", weights="n")
    (stratum,) = Stratum.each(Predictor(data), BetaProcess(rate=0.1, concentration=c), logistic=True)
    paths = stratum.draw(LogRisks.of(np.log(np.tile([0.5, r], (10_000, 1)))), 1, np.arange(10_000), 1.0)
    sizes = iter(paths.jump[paths.time == 1.0])
    assert_drawn_from(lambda _: next(sizes), U - c * np.exp(U) + count * np.log1p(r * np.expm1(-np.exp(U))))


@pytest.mark.parametrize("design", ["plain", "entries", "everything"])
@pytest.mark.parametrize(("level", "concentration"), [(0.0, 1.0), (-2.0, 0.3), (2.0, 50.0)])
def test_the_series_for_crowded_slots_is_the_quadrature(level, concentration, design):
    """Everything is ties, weights, strata and entries. The value that comes with a gradient takes no series."""
    rng, n = np.random.default_rng(0), 4000
    entry = rng.uniform(-2, 1, n).clip(0)
    rows = {"entry": entry, "t": (entry + 0.01 + rng.exponential(size=n)).round(4), "e": rng.random(n) < 0.7}
    rows |= {"x": rng.normal(size=n), "g": rng.random(n) < 0.3, "w": rng.integers(1, 3, n)}
    prior = hz.BetaProcess(concentration=concentration)
    if design != "everything":
        formula = "Surv(t, e) ~ x" if design == "plain" else "Surv(entry, t, e) ~ x"
        model = hz.LogisticCox(formula, rows | {"t": entry + rng.exponential(size=n)}, prior=prior)
    else:
        model = hz.LogisticCox("Surv(entry, t, e) ~ x + strata(g)", rows, weights="w", prior=prior)
    marginal, logit = model._baseline.marginal, level + model.data.x[:, 0]
    logits = np.linspace(0.5, 1.5, 19)[:, None] * (logit - level) + level  # a block of lanes, and part of another
    by_series = marginal.values(LogRisks.of(logits))
    by_quadrature = [marginal.value_and_gradient(one)[0] for one in logits]
    assert 0 < np.abs(by_series - by_quadrature).max() < 2e-5
