"""Maximising a concave function of a few variables that may not be negative."""

from collections.abc import Callable

import numpy as np

Link = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
"""From u > 0 to f(u), f'(u) and -f''(u), for a rising concave f."""
TOLERANCE = 1e-11


def log_rate(u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """f(u) = log u: an event at the rate u."""
    return np.log(u), 1 / u, 1 / u**2


def log_chance(u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """f(u) = log(1 - exp(-u)): an event at a jump u of -log S."""
    chance = -np.expm1(-u)
    slope = np.exp(-u) / chance
    return np.log(chance), slope, slope / chance


def quadratic_maximum(curvature: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The v ≥ 0 that maximises slope'v - v' curvature v / 2, for a positive definite `curvature`."""
    from scipy import linalg, optimize

    scale = np.sqrt(np.diag(curvature))
    lower = np.linalg.cholesky(curvature / np.outer(scale, scale))
    target = linalg.solve_triangular(lower, slope / scale, lower=True)
    return optimize.nnls(lower.T, target, maxiter=100 * len(slope))[0] / scale


def concave_maximum(link: Link, x: np.ndarray, weights: np.ndarray, cost: np.ndarray) -> tuple[np.ndarray, bool]:
    """The v ≥ 0 that maximises Σ_i weights_i f(x_i'v) - cost'v, and whether it meets the Kuhn-Tucker conditions.

    `cost` is positive, `x` is not negative, and each of its rows has a positive entry. The method is Newton's,
    with each quadratic model maximised under the constraint. The unknowns are cost_j v_j, which have no unit.
    """
    x, total = x / cost, weights.sum()
    reach = x.sum(axis=1)
    u = np.full(len(cost), min(total / len(cost), np.min(1 / reach) if link is log_chance else np.inf))

    def objective(point: np.ndarray) -> float:
        fitted = x @ point
        return weights @ link(fitted)[0] - point.sum() if (fitted > 0).all() else -np.inf

    for _ in range(300):
        value, slope, bend = link(x @ u)
        gradient = (weights * slope) @ x - 1
        if np.where(u > 0, np.abs(gradient), gradient).max() < TOLERANCE:
            return u / cost, True
        curvature = (x.T * (weights * bend)) @ x
        curvature += np.diag(1e-8 * np.diag(curvature) + 1e-10 / total)
        step = quadratic_maximum(curvature, gradient + curvature @ u) - u
        now, length = weights @ value - u.sum(), 1.0
        slack = 1e-14 * (abs(now) + total)
        while objective(u + length * step) < now + 0.1 * length * (gradient @ step) - slack and length > 1e-12:
            length /= 2
        u = np.maximum(u + length * step, 0.0)
    return u / cost, False
