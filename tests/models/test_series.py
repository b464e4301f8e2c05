"""Summaries of one path at many relative risks, against those of each subject's own path."""

import numpy as np
import pytest

from hazardry.core import paths
from hazardry.core.paths import Paths
from hazardry.models.curves.baselines import BaselinePaths, LogisticPaths
from hazardry.models.curves.series import accumulate_at_risks, areas_at_risks

TIMES = np.array([0.0, 0.013, 1.0, 2.5, 9.99, 40.0])


@pytest.fixture(scope="module")
def baselines():
    """Tiny steps and large ones, ties, a jump at time 0, an infinite jump, and a path with no entries."""
    rng, sizes = np.random.default_rng(0), [2000, 2000, 50, 0, 5, 300]
    bounds = np.append(0, np.cumsum(sizes))
    time = np.concatenate([np.sort(rng.uniform(0, 10, n).round(2)) for n in sizes])
    time[bounds[2]] = 0.0
    widths = np.concatenate([np.diff(own, prepend=0.0) for own in np.split(time, bounds[1:-1])])
    drift = widths * np.repeat([0.1, 0.0, 3.0, 0.0, 50.0, 1e-9], sizes) * rng.exponential(size=len(time))
    jump = np.repeat([1e-3, 1e-2, 0.3, 0.0, 0.0, 1e-5], sizes) * rng.gamma(0.2, 5.0, len(time))
    jump[-100] = np.inf
    return Paths(bounds, time, drift, jump)


def risks(low, high):
    return np.exp(np.random.default_rng(1).uniform(low, high, (6, 9)))


@pytest.mark.parametrize("span", [(-1, 1), (-8, 8), (-200, -190), (-200, 200)])
def test_areas(baselines, span):
    for tau in TIMES:
        expected = [paths.area(paths.scaled(baselines, r), tau) for r in risks(*span).T]
        np.testing.assert_allclose(areas_at_risks(baselines, tau, risks(*span)).T, expected, 1e-11, 1e-13 * tau)


@pytest.mark.parametrize("span", [(-1, 1), (-8, 8), (-200, -190), (-200, 200)])
def test_cumulative_hazards_under_proportional_hazards(baselines, span):
    expected = [paths.accumulate(BaselinePaths(None).at_risk(baselines, r), TIMES, True) for r in risks(*span).T]
    found = accumulate_at_risks(baselines, TIMES, risks(*span), False)
    np.testing.assert_allclose(found, np.stack(expected, axis=1), rtol=1e-12)


@pytest.mark.parametrize("span", [(-1, 0), (-8, -3), (-200, 0), (0, 0)])
def test_exponents_under_the_logistic_link(baselines, span):
    expected = [paths.accumulate(LogisticPaths(None).at_risk(baselines, r), TIMES, False) for r in risks(*span).T]
    found = accumulate_at_risks(baselines, TIMES, risks(*span), True)
    np.testing.assert_allclose(found, np.stack(expected, axis=1), rtol=1e-12)
