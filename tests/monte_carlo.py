"""Comparisons whose tolerance is the Monte Carlo error of both sides.

Each bound is `Z` standard errors: a right sampler fails one comparison in 150,000.
"""

from typing import NamedTuple

import numpy as np

from hazardry.core import compat

Z = 4.5


class Moments(NamedTuple):
    """Means and variances of some quantities, with the standard errors of both."""

    mean: np.ndarray
    variance: np.ndarray
    mean_error: np.ndarray
    variance_error: np.ndarray


def exact(mean, variance):
    return Moments(np.ravel(mean), np.ravel(variance), 0.0, 0.0)


def of_draws(*parts):
    """From arrays of shape (chains, draws, ...), side by side, allowing for autocorrelation."""
    draws = np.concatenate([np.reshape(np.asarray(p), (*p.shape[:2], -1)) for p in parts], axis=-1)
    squares = (draws - draws.mean(axis=(0, 1))) ** 2

    def errors(values):
        columns = np.moveaxis(values, -1, 0)
        return np.array([c.std() / np.sqrt(compat.arviz().ess(c, method="mean")) for c in columns])

    return Moments(draws.mean(axis=(0, 1)), squares.mean(axis=(0, 1)), errors(draws), errors(squares))


def of_weighted(values, log_weights):
    """From prior draws of shape (draws, quantities), weighted by their likelihood."""
    weights = np.exp(log_weights - np.max(log_weights))
    weights /= weights.sum()
    assert 1 / np.sum(weights**2) > 500, "too few effective draws for the standard errors to hold"
    mean = weights @ values
    squares = (values - mean) ** 2
    variance = weights @ squares
    return Moments(mean, variance, np.sqrt(weights**2 @ squares), np.sqrt(weights**2 @ (squares - variance) ** 2))


def distance(a, b):
    """The largest difference in a mean or a variance, in standard errors."""
    means = np.abs(a.mean - b.mean) / (np.hypot(a.mean_error, b.mean_error) + 1e-12)
    variances = np.abs(a.variance - b.variance) / (np.hypot(a.variance_error, b.variance_error) + 1e-12)
    return np.max([means, variances])


def assert_agree(a, b):
    assert distance(a, b) < Z, f"{distance(a, b):.1f} standard errors apart:\n{a}\n{b}"


def assert_differ(a, b):
    """The comparison can fail: a wrong target is told apart."""
    assert distance(a, b) > Z, f"only {distance(a, b):.1f} standard errors apart"
