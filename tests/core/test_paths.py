"""Paths multiplied by a step function of time, against sums of their increments."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hazardry.core.paths import Paths, accumulate, reweighted, with_chances_times


@given(st.integers(0, 10_000), st.lists(st.integers(-1, 14), max_size=4), st.booleans())
def test_a_reweighted_path_sums_the_weighted_increments(seed, edges, shared):
    rng = np.random.default_rng(seed)
    bounds, edges = np.array([0, 5, 5, 9]), np.sort(edges) / 2
    time = np.concatenate([np.sort(rng.integers(0, 7, size)) for size in np.diff(bounds)]).astype(float)
    previous = np.where(np.isin(np.arange(9), bounds), 0.0, np.roll(time, 1))
    paths = Paths(bounds, time, rng.random(9) * (time > previous), rng.random(9))
    factors = rng.integers(0, 3, (1 if shared else 3, len(edges) + 1)).astype(float)
    grid = np.arange(0, 8, 0.25)
    increments = np.diff(accumulate(paths, grid, False), prepend=0.0)
    expected = np.cumsum(increments * factors[:, np.searchsorted(edges, grid)], axis=1)
    np.testing.assert_allclose(accumulate(reweighted(paths, edges, factors), grid, False), expected, atol=1e-12)


def test_a_factor_of_zero_removes_an_infinite_jump():
    paths = Paths(np.array([0, 2]), np.array([1.0, 3.0]), np.array([0.0, 2.0]), np.array([np.inf, 0.5]))
    after = reweighted(paths, np.array([2.0]), np.array([[0.0, 1.0]]))
    np.testing.assert_array_equal(accumulate(after, np.array([1.0, 2.5, 3.0]), False), [[0.0, 0.5, 1.5]])


@given(st.floats(-30, 5), st.floats(1e-6, 1))
def test_scaling_the_chance_of_a_jump(log_size, factor):
    jumps = np.array([0.0, 0.000999, np.exp(log_size), np.inf])
    with np.errstate(divide="ignore"):
        expected = -np.log1p(factor * np.expm1(-jumps))
    np.testing.assert_allclose(with_chances_times(jumps, np.full(4, factor)), expected, rtol=2e-15)
