"""A small form of `case_studies/calibration.py`: one model of each family, and the one that is broken on purpose.

If the posterior is right, a true value's rank among the draws is uniform. The study's χ² test needs hundreds of
replications. Two moments of the ranks' normal scores need fewer: their mean finds a bias, and their mean square a
posterior that is too narrow or too wide.
"""

import importlib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from manual_examples import ROOT

pytestmark = pytest.mark.slow
REPLICATIONS = 120
FAMILIES = [
    "LogisticCox",
    "BetaProcessCox, moving centre",
    "BetaProcessAalen",
    "GammaChainAalen",
    "GammaChainCox",
    "ParametricSurvival, weibull",
    "DirichletSurvival, interval",
    "DirichletDoubleInterval",
]
LEVEL = 1e-5
"""For each moment of each quantity. There are about 50 such tests, so right samplers fail one run in 2,000."""


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "case_studies")
    return importlib.import_module("calibration")


def ranks_of(study, name):
    rows = [study.replication(name, study.THINNING, rng) for rng in np.random.default_rng(0).spawn(REPLICATIONS)]
    return pd.DataFrame(rows).drop(columns="ess")


def p_values(ranks, n_draws):
    """Two-sided, by quantity and moment. The sum of squares is referred to the gamma with its mean and variance."""
    scores = stats.norm.ppf((np.arange(n_draws + 1) + 0.5) / (n_draws + 1))
    seen, n = scores[ranks.to_numpy()], len(ranks)
    mean, variance = np.mean(scores**2), np.var(scores**2)
    below = {
        "bias": stats.norm.cdf(seen.sum(axis=0), scale=np.sqrt(n * mean)),
        "spread": stats.gamma.cdf((seen**2).sum(axis=0), n * mean**2 / variance, scale=variance / mean),
    }
    table = pd.DataFrame(below, index=ranks.columns)
    return 2 * np.minimum(table, 1 - table)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_ranks_are_uniform(study, name):
    p = p_values(ranks_of(study, name), study.KEPT)
    assert (p > LEVEL).all(axis=None), p


def test_the_broken_sampler_fails(study):
    p = p_values(ranks_of(study, "broken on purpose"), study.KEPT)
    assert (p["spread"] < LEVEL).any(), p


def test_the_p_values_of_uniform_ranks_are_uniform():
    p = p_values(pd.DataFrame(np.random.default_rng(0).integers(100, size=(REPLICATIONS, 20_000))), 99)
    for level in (0.001, 0.05):
        low, high = stats.binom.interval(1 - LEVEL, len(p), level)
        assert (p < level).sum().between(low, high).all()
