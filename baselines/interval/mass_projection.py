"""The error of masses that may not be negative: the linear error, projected on the feasible set.

Near its maximum the log likelihood is a quadratic, and a resample tilts it. Without constraints the maximum moves
by the inverse information times the score. With them it moves to the nearest point, in the metric of the
information, at which no mass is negative.

With e the linear error of the curve, I its information, m the masses and D the matrix that turns a curve into its
drops, the nearest point minimises (z - e)' I (z - e) subject to m + D z ≥ 0. It is z = e + I⁻¹ D' λ, where the
multipliers λ ≥ 0 are 0 for every mass that stays positive. Here e is `errors`, I⁻¹ is `inverse` and D is `drops`.
The interval-censoring thesis (section 2.5.3) uses the inverse information without this step.
"""

import numpy as np

from hazardry.baselines.interval.mixture_solver import solve_chosen
from hazardry.core.jit import kernel

_SLACK = 1e-9
_PATIENCE = 5
_ROUNDING = 1e-3


def project(errors: np.ndarray, inverse: np.ndarray, masses: list[np.ndarray]) -> np.ndarray:
    """The nearest errors that leave no mass negative, or NaN where rounding error hides them.

    `errors` has shape (draws, places), where the places lie between the masses of each curve in turn, and
    `inverse` is the inverse information of the curves there.
    """
    from scipy import linalg

    drops = linalg.block_diag(*(-np.diff(np.eye(len(mass) + 1), axis=0)[:, 1:-1] for mass in masses))
    moves = drops @ inverse
    covariance = moves @ drops.T
    sd = np.sqrt(np.diag(covariance).clip(0))
    free = sd > 1e-12
    correlation = covariance[np.ix_(free, free)] / np.outer(sd[free], sd[free])
    moved = (np.concatenate(masses) + errors @ drops.T)[:, free] / sd[free]
    nearest = errors + _multipliers(correlation, np.ascontiguousarray(moved)) / sd[free] @ moves[free]
    nearest[(np.concatenate(masses) + nearest @ drops.T).min(axis=1) < -_ROUNDING] = np.nan
    return nearest


@kernel
def _multipliers(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point y, the λ ≥ 0 with x = y + matrix λ ≥ 0 and λ'x = 0. NaN if it is not found.

    Block principal pivoting: guess which x are 0, solve for their λ, and swap every wrong guess. While that does
    not lower the number of wrong guesses, only the last is swapped, which cannot cycle.
    """
    size = len(matrix)
    result, chosen, wrong = np.zeros(points.shape), np.empty(size, np.int64), np.empty(size, np.int64)
    for b in range(len(points)):
        held, fewest, patience = np.zeros(size, np.bool_), size + 1, _PATIENCE
        for _ in range(100 + 10 * size):
            n = n_wrong = 0
            for k in range(size):
                chosen[n] = k
                n += held[k]
            push, x = solve_chosen(matrix, points[b], chosen, n), points[b].copy()
            for m in range(n):
                for k in range(size):
                    x[k] -= push[m] * matrix[chosen[m], k]
            for k in range(size):
                result[b, k] = 0.0
            for m in range(n):
                result[b, chosen[m]] = x[chosen[m]] = -push[m]
            for k in range(size):
                wrong[n_wrong] = k
                n_wrong += x[k] < -_SLACK
            if n_wrong == 0:
                break
            fewest, patience = min(fewest, n_wrong), _PATIENCE if n_wrong < fewest else patience - 1
            for m in range(0 if patience > 0 else n_wrong - 1, n_wrong):
                held[wrong[m]] = not held[wrong[m]]
        else:
            result[b, 0] = np.nan
    return result
