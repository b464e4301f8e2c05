"""Coefficients and shared gamma frailties of a Cox-type model, given each row's exposure to the baseline.

With D_i events and exposure E_i, the likelihood is Π (Z_i e^η_i)^D_i exp(-Z_i e^η_i E_i). The frailties Z are
integrated out while the coefficients and the frailty variance move, and are then drawn from their gamma
distributions. So a variance near 0 does not trap the chain.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from hazardry.core.jit import kernel
from hazardry.core.predictor.log_risk import LOG_RISK_LIMIT
from hazardry.core.predictor.predictor import Predictor
from hazardry.samplers.chains import Point


class Prior(Protocol):
    """A prior on the coefficients, with a normal one that resembles it."""

    mean: np.ndarray
    precision: np.ndarray

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """At each row of a matrix."""


@dataclass
class RegressionState:
    """The block's variables. Without a frailty, the variance is 0 and there is one frailty of 1."""

    coef: np.ndarray
    variance: float
    frailty: np.ndarray


class _Local(NamedTuple):
    """The log likelihood at a point, and the Newton step and curvature of the approximate log posterior."""

    value: float
    step: np.ndarray
    root: np.ndarray
    """The lower Cholesky factor of the curvature."""
    hazard: np.ndarray
    """Σ e^η E in each cluster."""


@dataclass
class RegressionBlock:
    """Leaves the posterior of coefficients, frailty variance and frailties invariant, given the exposures.

    `x` is centred. `variance_mean` is the mean of the frailty variance's exponential prior, or 0 for no frailty.
    """

    x: np.ndarray
    offset: np.ndarray
    deaths: np.ndarray
    cluster: np.ndarray
    prior: Prior
    variance_mean: float

    @classmethod
    def of(cls, predictor: Predictor) -> "RegressionBlock":
        data, columns = predictor.data, predictor.fitted.columns
        variance_mean = getattr(predictor.terms[-1].prior, "variance_mean", 0.0)
        deaths = data.weights * data.outcome.is_event
        return cls(columns.x, columns.offset, deaths, data.cluster, predictor.coefficients.prior, variance_mean)

    def __post_init__(self) -> None:
        self.cluster_deaths = np.bincount(self.cluster, self.deaths).astype(float)
        self._dying_sum = self.deaths @ self.x

    def initial_point(self, rng: np.random.Generator, exposure: np.ndarray) -> Point:
        """A dispersed start, given the exposures under some rough baseline."""
        coef = self.prior.mean.copy()
        for _ in range(30):
            local = self._local(coef, 0.0, exposure)
            coef += local.step / max(1.0, np.abs(self.x @ local.step).max() / 2)
        noise = np.linalg.solve(local.root.T, rng.standard_normal((len(coef), 50))).T
        candidates = np.vstack([coef + 2 * noise, self.prior.mean])
        coef = candidates[np.argmax(np.isfinite(self.prior.log_density(candidates)))]
        return self.variables(
            RegressionState(coef, self.variance_mean * rng.uniform(0.05, 2), np.ones(len(self.cluster_deaths)))
        )

    def begin(self, point: Point) -> RegressionState:
        """The state at a point."""
        coef, frailty = (
            np.array(point.get(name, absent), dtype=float) for name, absent in (("coef", []), ("frailty", [1.0]))
        )
        return RegressionState(coef, float(point.get("frailty_variance", 0.0)), frailty)

    def variables(self, state: RegressionState) -> Point:
        """The model's variables in a state."""
        point = {"coef": state.coef} if len(state.coef) else {}
        return point | (
            {"frailty_variance": np.array(state.variance), "frailty": state.frailty} if state.variance else {}
        )

    def log_risk(self, state: RegressionState) -> np.ndarray:
        """log Z + η for each row."""
        return np.clip(
            self.x @ state.coef + self.offset + np.log(state.frailty)[self.cluster], -LOG_RISK_LIMIT, LOG_RISK_LIMIT
        )

    def update(self, state: RegressionState, exposure: np.ndarray, rng: np.random.Generator) -> None:
        """One sweep. `exposure` includes the weights."""
        here = self._local(state.coef, state.variance, exposure)
        if len(state.coef):
            # A Newton step with matching noise (Gamerman 1997), now and then shortened to leave a far start.
            reach = (1.0, 1.0, 1.0, 1.0, 0.3, 0.03)[rng.integers(6)]
            sd, noise = math.sqrt(reach * (2 - reach)), rng.standard_normal(len(state.coef))
            proposed = state.coef + reach * here.step + sd * _solve_upper(here.root, noise)
            there = self._local(proposed, state.variance, exposure)
            back = (state.coef - proposed - reach * there.step) @ there.root / sd
            before, after = self.prior.log_density(np.array([state.coef, proposed]))
            ratio = there.value - here.value + (noise @ noise - back @ back) / 2
            ratio += np.log(np.diag(there.root) / np.diag(here.root)).sum()
            if ratio + after > before - rng.standard_exponential():
                state.coef, here = proposed, there
        if state.variance:
            state.variance = _slice_variance(rng, state.variance, self.variance_mean, self.cluster_deaths, here.hazard)
            nu = 1 / state.variance
            state.frailty = np.maximum(rng.standard_gamma(nu + self.cluster_deaths) / (nu + here.hazard), 1e-300)

    def proposed_frailty_scale(self, state: RegressionState, rng: np.random.Generator) -> float:
        """A factor for all the frailties that redraws their sum from its prior, which their shares do not affect."""
        return max(rng.gamma(len(state.frailty) / state.variance, state.variance), 1e-200) / state.frailty.sum()

    def _local(self, coef: np.ndarray, variance: float, exposure: np.ndarray) -> _Local:
        pull = self._dying_sum - self.prior.precision * (coef - self.prior.mean)
        value, step, root, hazard = _newton(
            self.x,
            self.cluster,
            self.cluster_deaths,
            exposure * np.exp(self.offset),
            coef,
            variance,
            pull,
            self.prior.precision,
        )
        return _Local(value + self._dying_sum @ coef, step, root, hazard)


@kernel
def _newton(
    x: np.ndarray,
    cluster: np.ndarray,
    deaths: np.ndarray,
    exposure: np.ndarray,
    coef: np.ndarray,
    variance: float,
    pull: np.ndarray,
    precision: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The exposure's part of the log likelihood, the Newton step, the curvature's factor and cluster hazards."""
    n, p = x.shape
    rate, hazard, sums = np.empty(n), np.zeros(len(deaths)), np.zeros((len(deaths), p))
    for i in range(n):
        eta = 0.0
        for j in range(p):
            eta += x[i, j] * coef[j]
        rate[i] = exposure[i] * math.exp(min(eta, LOG_RISK_LIMIT))
        hazard[cluster[i]] += rate[i]
    frailty = (1 + variance * deaths) / (1 + variance * hazard)
    value, curvature, gradient = 0.0, np.zeros((p, p)), pull.copy()
    for i in range(n):
        weight = frailty[cluster[i]] * rate[i]
        for j in range(p):
            sums[cluster[i], j] += weight * x[i, j]
            for k in range(j + 1):
                curvature[j, k] += weight * x[i, j] * x[i, k]
    for g in range(len(deaths)):
        value -= (1 / variance + deaths[g]) * math.log1p(variance * hazard[g]) if variance else hazard[g]
        for j in range(p):
            gradient[j] -= sums[g, j]
            for k in range(j + 1):
                curvature[j, k] -= sums[g, j] * sums[g, k] * variance / (1 + variance * deaths[g])
    for j in range(p):  # Cholesky in place, and the forward solve
        curvature[j, j] += precision[j]
        least = 1e-12 * abs(curvature[j, j]) + 1e-300
        for k in range(j + 1):
            for m in range(k):
                curvature[j, k] -= curvature[j, m] * curvature[k, m]
            curvature[j, k] = curvature[j, k] / curvature[k, k] if k < j else math.sqrt(max(curvature[j, j], least))
            gradient[j] = gradient[j] - curvature[j, k] * gradient[k] if k < j else gradient[j] / curvature[j, j]
    return value, _solve_upper(curvature, gradient), curvature, hazard


@kernel
def _solve_upper(root: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The solution of root' y = right."""
    solution = right.copy()
    for j in range(len(right) - 1, -1, -1):
        for k in range(j + 1, len(right)):
            solution[j] -= root[k, j] * solution[k]
        solution[j] /= root[j, j]
    return solution


@kernel
def _log_variance_density(u: float, mean: float, deaths: np.ndarray, hazard: np.ndarray) -> float:
    """The posterior of u = log variance with the frailties integrated out, up to a constant."""
    nu, total = math.exp(-u), u - math.exp(u) / mean
    for g, d in enumerate(deaths):
        total -= (nu + d) * math.log1p(hazard[g] / nu)
        if d > 1:
            total += d * (d - 1) / (2 * nu) if nu > 1e6 * d else math.lgamma(nu + d) - math.lgamma(nu) + d * u
    return total


@kernel
def _slice_variance(
    rng: np.random.Generator, variance: float, mean: float, deaths: np.ndarray, hazard: np.ndarray
) -> float:
    """A slice step (Neal 2003) in the log variance, shrinking from a window of fixed width."""
    u = math.log(variance)
    level = _log_variance_density(u, mean, deaths, hazard) - rng.standard_exponential()
    low = u - 8 * rng.random()
    high = low + 8
    while high - low > 1e-12:
        candidate = low + (high - low) * rng.random()
        if _log_variance_density(candidate, mean, deaths, hazard) > level:
            return math.exp(candidate)
        low, high = (candidate, high) if candidate < u else (low, candidate)
    return variance
