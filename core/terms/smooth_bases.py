"""The splines behind `s(x)`. With independent standard normal coefficients, their columns have the penalty ∫ f''²."""

from typing import Any

import numpy as np

RAW_SHARE = 0.25
"""How much of the scale of ranks follows x itself, so that a long tail with few subjects can still bend."""
OUTER = 0.1
"""The share of the subjects at each end whose mean slope goes on past the data."""


class Curved:
    """Columns less their least-squares line among the fitted rows, scaled to a root mean square of 1 together."""

    def __init__(self, line: np.ndarray, basis: np.ndarray, weights: np.ndarray) -> None:
        root, self.size = np.sqrt(weights / weights.sum())[:, None], basis.shape[1]
        self._trend = np.linalg.lstsq(root * line, root * basis)[0]
        self._norm = np.linalg.norm(root * (basis - line @ self._trend))

    def __call__(self, line: np.ndarray, basis: np.ndarray) -> np.ndarray:
        return (basis - line @ self._trend) / self._norm


class RawSpline:
    """A spline in x, with knots at quantiles of its distinct values. Past them it goes on along its tangent."""

    def __init__(self, x: np.ndarray, n_knots: int) -> None:
        self._ends = x.min(), x.max()
        self._spline = _natural_spline(self.line(np.quantile(np.unique(x), np.linspace(0, 1, n_knots)))[:, 1])

    def line(self, x: np.ndarray) -> np.ndarray:
        """An intercept, and x from 0 to 1."""
        return _line(x, *self._ends)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        u = self.line(x)[:, 1]
        inside = np.clip(u, 0.0, 1.0)
        return self._spline(inside) + (u - inside)[:, None] * self._spline(inside, 1)


class RankSpline:
    """A spline in u(x), with even knots, and u itself as one more column.

    At the knots, u is arccos(1 - 2r) / π, where r mixes the mid-rank of x with x, each from 0 to 1. So an effect bends
    where the subjects are, and most freely at the two ends, where ranks squeeze a tail together. Between the knots u is
    a monotone cubic. The tangent at an end rests on a few subjects, so past the data a secant goes on instead.
    """

    def __init__(self, x: np.ndarray, weights: np.ndarray, n_knots: int) -> None:
        from scipy import interpolate

        values = np.unique(x)
        values = values[np.diff(values, prepend=-np.inf) > 1e-10 * np.abs(values)]  # rounding error makes no new rank
        counts = np.bincount(np.searchsorted(values, x, "right") - 1, weights)
        ranks, even = np.cumsum(counts) - counts / 2, np.linspace(0, 1, n_knots)
        self._ends = values[0], values[-1]
        ranks = (ranks - ranks[0]) / np.ptp(ranks)
        mixed = (1 - RAW_SHARE) * ranks + RAW_SHARE * self.line(values)[:, 1]
        self._scale = interpolate.PchipInterpolator(np.interp((1 - np.cos(np.pi * even)) / 2, mixed, values), even)
        self._inner = np.interp([OUTER, 1 - OUTER], ranks, values)
        self._spline, u = _natural_spline(even), self._scale(x)
        self._curved = Curved(_line(u, 0.0, 1.0), self._spline(u), weights)

    def line(self, x: np.ndarray) -> np.ndarray:
        """An intercept, and x from 0 to 1."""
        return _line(x, *self._ends)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        ends, inside = np.array(self._ends), np.clip(x, *self._ends)
        slopes = (self._within(ends) - self._within(self._inner)) / (ends - self._inner)[:, None]
        return self._within(inside) + (x - inside)[:, None] * slopes[1 * (x > inside)]

    def _within(self, x: np.ndarray) -> np.ndarray:
        """The bends weigh as much as the line in u does, which for an even u has a variance of 1."""
        u = self._scale(x)
        return np.column_stack([self._curved(_line(u, 0.0, 1.0), self._spline(u)), np.sqrt(12) * u])


def _line(x: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.column_stack([np.ones(len(x)), (x - low) / (high - low)])


def _natural_spline(knots: np.ndarray) -> Any:
    """f'' is linear between the knots, with the values γ at the inner ones.

    So ∫ f''² is γ'Rγ for a tridiagonal R, and γ = R^(-1/2) z.
    """
    from scipy import interpolate

    h = np.diff(knots)
    penalty = np.diag(h[:-1] + h[1:]) / 3 + (np.diag(h[1:-1], 1) + np.diag(h[1:-1], -1)) / 6
    bends = np.pad(np.linalg.inv(np.linalg.cholesky(penalty)).T, [(1, 1), (0, 0)])
    return interpolate.make_interp_spline(knots, bends, k=1).antiderivative(2)
