"""The case studies' copy of the thesis's sampler, on which their claim about its printed weights rests."""

import importlib

import numpy as np
import pandas as pd
import pytest

import hazardry as hz
from manual_examples import ROOT
from monte_carlo import Z

pytestmark = pytest.mark.slow
ROWS = pd.DataFrame(
    {"time": [0.4, 0.9, 1.1, 1.7, 2.0, 2.6, 3.0], "died": [1, 1, 0, 1, 1, 1, 0], "x": [2, 0, 1, 0.5, 3, 1, 0]}
)
TIMES = np.array([0.8, 3.0])


@pytest.fixture
def thesis_sampler(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "case_studies")
    return importlib.import_module("thesis_sampler")


def errors_apart(first, second):
    """How many standard errors lie between the means of two sets of independent estimates."""
    variance = sum(values.var(axis=0, ddof=1) / len(values) for values in (first, second))
    return np.abs(first.mean(axis=0) - second.mean(axis=0)) / np.sqrt(variance)


@pytest.mark.parametrize("printed", [False, True])
def test_only_the_right_weights_give_the_posterior(thesis_sampler, printed):
    prior = hz.GammaChain(first_shape=1, first_rate=2, smoothness=1.5, jump_decay=0.4, jump_rate=1.5)
    fit = hz.GammaChainAalen("Surv(time, died) ~ x", ROWS, prior=prior).fit(2000, random_seed=1, progressbar=False)
    batches = fit.cumulative_coefficients(TIMES).draws.to_numpy().reshape(40, -1, 2, 2).mean(axis=1)
    rng = np.random.default_rng(2)
    chains = [
        thesis_sampler.sample(ROWS.time, ROWS.died, ROWS[["x"]], prior, TIMES, rng, printed=printed, sweeps=1000)
        for _ in range(40)
    ]
    assert (errors_apart(np.mean(chains, axis=1), batches).max() > Z) == printed


def test_the_printed_weights_are_those_of_the_thesis(thesis_sampler):
    """With constant levels, a level is Gamma(a0 + r, b0 + exposure), and r has the chances β_r / Σβ of (4.2)."""
    prior, rng = hz.GammaChain(first_shape=0.5, first_rate=2, knots=[]), np.random.default_rng(3)
    draws = thesis_sampler.sample(ROWS.time, ROWS.died, ROWS[["x"]], prior, [1], rng, printed=True, sweeps=4000)
    intercepts, slopes = draws[:, :, 0].T
    beta = np.ones((1, len(intercepts)))
    for x in ROWS.x[ROWS.died == 1]:
        beta = intercepts * np.pad(beta, ((0, 1), (0, 0))) + x * np.pad(beta, ((1, 0), (0, 0)))
    expected = (0.5 + np.arange(len(beta)) @ beta / beta.sum(axis=0)) / (2 + ROWS.x @ ROWS.time)
    residuals = slopes - expected  # each has the mean 0 given all before it
    assert abs(residuals.mean()) < Z * residuals.std() / np.sqrt(len(residuals))
