"""Shared gamma frailty by penalised partial likelihood (Therneau, Grambsch and Pankratz 2003).

For a frailty variance 1/ν, the log frailties ω are fitted as coefficients with the penalty ν Σ (e^ω - ω - 1).
That gives the same estimates as the EM algorithm, and a constant turns the maximum into the likelihood with
the frailties integrated out. Newton's steps are solved by conjugate gradients, so clusters can be many.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from hazardry.baselines.partial.likelihood import CoxProblem, Maximum, PartialLikelihood
from hazardry.core.limits import check_count
from hazardry.core.newton import Step, climb

VARIANCE_RANGE = (1e-6, 100.0)
MAX_CLUSTERS_FOR_BANDS = 4_000


class Penalised:
    """The penalised partial likelihood at one point: the coefficients, then the log frailties."""

    def __init__(self, problem: CoxProblem, cluster: np.ndarray, variance: float, point: np.ndarray) -> None:
        from scipy import sparse

        self.point, self._nu, self._p = point, 1 / variance, problem.log_risk.size
        self.omega = point[self._p :]
        self._x = problem.log_risk.columns.x
        self._cluster = cluster
        self._members = sparse.csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster)))))
        self.state: PartialLikelihood = problem.at(point[: self._p], self.omega[cluster])
        self.value = self.state.value - self._nu * float(np.sum(np.expm1(self.omega) - self.omega))

    def spread(self, columns: np.ndarray) -> np.ndarray:
        """From changes in the parameters to changes in each row's log risk."""
        return self._x @ columns[: self._p] + columns[self._p :][self._cluster]

    def gather(self, columns: np.ndarray) -> np.ndarray:
        """The transpose of `spread`."""
        return np.concatenate([self._x.T @ columns, self._members @ columns])

    def score(self) -> np.ndarray:
        """The gradient."""
        return self.gather(self.state.score) - np.append(np.zeros(self._p), self._nu * np.expm1(self.omega))

    def information_times(self, columns: np.ndarray) -> np.ndarray:
        """Minus the Hessian, times some columns."""
        product = self.gather(self.state.information_times(self.spread(columns)))
        product[self._p :] += self._nu * np.exp(self.omega)[:, None] * columns[self._p :]
        return product

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse of the information, times a vector."""
        from scipy.sparse import diags_array, linalg

        expected = self.state.risk.weights * self.state.expected
        diagonal = np.append(expected @ self._x**2, self._members @ expected + self._nu * np.exp(self.omega))
        shape = (len(right), len(right))
        operator = linalg.LinearOperator(shape, lambda v: self.information_times(v.reshape(-1, 1)), dtype=float)
        return linalg.cg(operator, right, rtol=1e-11, maxiter=1000, M=diags_array(1 / diagonal))[0]

    def covariance(self) -> np.ndarray:
        """The whole inverse of the information."""
        remedy = "The coefficients and the frailty variance are still in summary()."
        check_count("clusters for intervals of curves and frailties", len(self.omega), MAX_CLUSTERS_FOR_BANDS, remedy)
        blocks = np.array_split(np.eye(len(self.point)), 1 + len(self.point) * len(self._x) // 2_000_000, axis=1)
        return np.linalg.inv(np.hstack([self.information_times(block) for block in blocks if block.size]))


class Profile:
    """The integrated log likelihood as a function of the frailty variance. Each fit starts from the last."""

    def __init__(self, problem: CoxProblem, cluster: np.ndarray, coefficients: np.ndarray) -> None:
        self._problem, self._cluster = problem, cluster
        self._deaths = np.bincount(cluster, problem.risk.weights * problem.risk.event)
        self.last = Penalised(problem, cluster, 1.0, np.append(coefficients, np.zeros(len(self._deaths))))
        self.converged = True

    def __call__(self, variance: float) -> float:
        def step_from(_: np.ndarray, state: Penalised) -> Step:
            step = state.solve(score := state.score())
            return Step(step, score @ step, 1 / max(1.0, np.abs(state.spread(step)).max() / 5))

        at = partial(Penalised, self._problem, self._cluster, variance)
        _, current, _, self.converged = climb(at, step_from, self.last.point)
        self.last, nu, d = current, 1 / variance, self._deaths
        some = d[d > 0]
        rising = special.gammaln(some) - special.betaln(nu, some) - some * np.log(nu + some)
        return current.value + float(np.sum(d - nu * np.log1p(d / nu)) + rising.sum())


def fit_frailty(problem: CoxProblem, cluster: np.ndarray, without: Maximum) -> tuple[dict[str, Any], bool]:
    """The fields of a `CoxFit` with a frailty, and whether the fit converged. `without` is the fit with none."""
    from scipy import optimize

    profile, p = Profile(problem, cluster, without.parameters), len(without.parameters)
    grid = np.log([VARIANCE_RANGE[0], 0.01, 0.1, 0.5, 2.0, 10.0, VARIANCE_RANGE[1]])
    best = int(np.argmax([profile(np.exp(u)) for u in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(lambda u: -profile(np.exp(u)), bounds=bounds, options={"xatol": 1e-7})
    variance = float(np.exp(found.x)) if found.x > grid[0] + 1 else VARIANCE_RANGE[0]
    sides = profile(variance * 0.98) + profile(variance * 1.02)
    value = profile(variance)
    curvature = (2 * value - sides) / (0.02 * variance) ** 2
    at_zero = variance == VARIANCE_RANGE[0]
    columns = [profile.last.solve(np.eye(1, len(profile.last.point), j)[0])[:p] for j in range(p)]
    fields = {
        "parameters": without.parameters if at_zero else profile.last.point[:p],
        "covariance": np.reshape(columns, (p, p)),
        "log_likelihood": without.value if at_zero else value,
        "log_frailties": profile.last.omega * (not at_zero),
        "frailty_variance": 0.0 if at_zero else variance,
        "frailty_variance_sd": np.nan if at_zero or curvature <= 0 else curvature**-0.5,
    }
    return fields, profile.converged and variance < 0.99 * VARIANCE_RANGE[1]
