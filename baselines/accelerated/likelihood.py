"""The likelihood of log T = x'β + σ ε for censored and truncated rows, and its maximum by Newton's method.

With z(t) = (log t - x'β) / σ, and f and S the density and survival function of ε, a row contributes

    f(z(t)) / (σ t)            for an event at t,
    S(z(left)) - S(z(right))   for one in (left, right],

divided by S(z(entry)). An entry is therefore handled as one more right-censored row, with a negative weight.
x'β is `location`, σ is `scale`, and the ends z(left) and z(right) are `a` and `b`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from hazardry.core.newton import Step, climb, uphill

Function = Callable[[np.ndarray], np.ndarray]
NARROW = 1e-6
"""An interval whose ends differ by less than this share is its width times the density at its middle."""


class Errors(NamedTuple):
    """A distribution of ε. Everything is a logarithm, so that it holds far into both tails."""

    log_survival: Function
    log_cdf: Function
    log_hazard: Function
    log_density: Function
    slope: Function
    """The derivative of `log_density`."""
    curvature: Function
    """Its second derivative."""
    at_log_survival: Function
    """The inverse of `log_survival`."""


EXTREME_VALUE = Errors(
    lambda z: -np.exp(z),
    lambda z: np.where(z < -36, z, np.log(-np.expm1(-np.exp(z)))),
    lambda z: z,
    lambda z: z - np.exp(z),
    lambda z: 1 - np.exp(z),
    lambda z: -np.exp(z),
    lambda log_s: np.log(-log_s),
)
NORMAL = Errors(
    lambda z: special.log_ndtr(-z),
    special.log_ndtr,
    lambda z: np.log(2 / np.pi) / 2 - np.log(special.erfcx(z / np.sqrt(2))),
    lambda z: -(z**2 + np.log(2 * np.pi)) / 2,
    lambda z: -z,
    lambda z: -np.ones_like(z),
    lambda log_s: -special.ndtri_exp(log_s),
)
LOGISTIC = Errors(
    lambda z: special.log_expit(-z),
    special.log_expit,
    special.log_expit,
    lambda z: special.log_expit(z) + special.log_expit(-z),
    lambda z: -np.tanh(z / 2),
    lambda z: -2 * special.expit(z) * special.expit(-z),
    lambda log_s: np.log(-np.expm1(log_s)) - log_s,
)
DISTRIBUTIONS = {"weibull": EXTREME_VALUE, "exponential": EXTREME_VALUE, "lognormal": NORMAL, "loglogistic": LOGISTIC}


class CensoredRows(NamedTuple):
    """Rows with an event in (left, right], seen only because it came after `entry`, which may be 0."""

    left: np.ndarray
    right: np.ndarray
    entry: np.ndarray
    x: np.ndarray
    weights: np.ndarray


class Maximum(NamedTuple):
    """Where Newton's method stopped. The parameters are β and then, unless it is fixed at 0, log σ."""

    parameters: np.ndarray
    information: np.ndarray
    log_likelihood: float
    last_step: np.ndarray
    """Near 0 at a maximum. Where the likelihood only levels off, it points to infinity."""
    converged: bool

    @property
    def unbounded(self) -> np.ndarray:
        """The parameters that have no finite estimate, where the columns of x have a scale near 1."""
        return np.abs(self.last_step) > 1e-3


def maximise(sample: CensoredRows, distribution: str) -> Maximum:
    """Maximise the likelihood. The columns of x should have a scale near 1."""
    likelihood, free_scale = _Likelihood(sample, DISTRIBUTIONS[distribution]), distribution != "exponential"
    start = np.append(*likelihood.start(free_scale))
    size = len(start) - (not free_scale)

    def step_from(_: np.ndarray, state: _Derivatives) -> Step:
        step = np.zeros(len(start))
        if not np.isfinite(state.value):
            return Step(step, np.nan)
        step[:size] = uphill(state.information[:size, :size], state.score[:size])
        return Step(step, state.score @ step, 5 / np.abs(step).max(initial=5.0))

    with np.errstate(all="ignore"):
        point, state, step, converged = climb(likelihood, step_from, start)
    return Maximum(point[:size], state.information[:size, :size], state.value, step[:size], converged)


class _Derivatives(NamedTuple):
    value: float
    score: np.ndarray
    information: np.ndarray


class _Likelihood:
    """The log likelihood with its gradient and information, as a function of (β, log σ)."""

    def __init__(self, sample: CensoredRows, errors: Errors) -> None:
        left, right, entry, x, weights = sample
        exact = np.isfinite(right) & (right - left <= NARROW * right)
        entered = entry > 0
        self.errors, self.sample = errors, sample
        self.x = np.concatenate([x[exact], x[~exact], x[entered]])
        self.weights = np.concatenate([weights[exact], weights[~exact], -weights[entered]])
        with np.errstate(divide="ignore"):
            # An event at time 0 reaches here only with the exponential, whose density is continuous there.
            self.exact = np.log((left[exact] + right[exact]) / 2).clip(-700)
            self.left = np.log(np.concatenate([left[~exact], entry[entered]]))
            self.right = np.log(np.concatenate([right[~exact], np.full(entered.sum(), np.inf)]))
        width = (right - left)[exact]
        self.constant = weights[exact] @ (np.log(np.where(width > 0, width, 1.0)) - self.exact)

    def start(self, free_scale: bool) -> tuple[np.ndarray, float]:
        """Least squares on the logarithm of a typical time, with a scale at which no row is far in a tail."""
        left, right, _, x, weights = self.sample
        typical = np.where(np.isfinite(right), (left + right) / 2, left)
        known = typical > 0
        if not known.any():
            return np.zeros(x.shape[1]), 0.0
        root, y = np.sqrt(weights[known]), np.log(typical[known])
        beta = np.linalg.lstsq(x[known] * root[:, None], y * root, rcond=None)[0]
        residual = y - x[known] @ beta
        spread = np.sqrt(np.average(residual**2, weights=weights[known]))
        return beta, float(np.log(max(spread, residual.max() / 5, 0.05))) if free_scale else 0.0

    def __call__(self, parameters: np.ndarray) -> _Derivatives:
        location, log_scale, n = self.x @ parameters[:-1], parameters[-1], len(self.exact)
        scale = np.exp(log_scale)
        exact = self._density((self.exact - location[:n]) / scale, log_scale)
        censored = self._interval((self.left - location[n:]) / scale, (self.right - location[n:]) / scale)
        value, by_z, by_s, by_zz, by_zs, by_ss = np.hstack([exact, censored]) * self.weights
        x = self.x / scale
        information = np.empty((len(parameters),) * 2)
        information[:-1, :-1] = -(x.T * by_zz) @ x
        information[-1, :-1] = information[:-1, -1] = -by_zs @ x
        information[-1, -1] = -by_ss.sum()
        total = float(value.sum() + self.constant) if np.isfinite(information).all() else np.nan
        return _Derivatives(total, np.append(by_z @ x, by_s.sum()), information)

    # Both methods give six numbers for each row: its log likelihood, and the derivatives by_z, by_s, by_zz, by_zs and
    # by_ss. There z stands for x'β, in units of σ, and s for log σ.

    def _density(self, z: np.ndarray, log_scale: float) -> np.ndarray:
        slope, curvature = self.errors.slope(z), self.errors.curvature(z)
        mixed = curvature * z + slope
        return np.array([self.errors.log_density(z) - log_scale, -slope, -slope * z - 1, curvature, mixed, mixed * z])

    def _interval(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        errors, upper = self.errors, a > 0
        large = np.where(upper, errors.log_survival(a), errors.log_cdf(b))
        small = np.where(upper, errors.log_survival(b), errors.log_cdf(a))
        share = np.log(-np.expm1(small - large))
        terms = np.zeros((6, len(a)))
        terms[0] = large + share
        for sign, end in ((-1.0, a), (1.0, b)):
            z = np.where(np.isfinite(end), end, 0.0)
            log_ratio = errors.log_density(z) - large
            if sign < 0:
                log_ratio = np.where(upper, errors.log_hazard(z), log_ratio)
            ratio = np.where(np.isfinite(end), sign * np.exp(log_ratio - share), 0.0)
            bend = np.where(ratio != 0, ratio * errors.slope(z), 0.0)
            terms[1:] += [-ratio, -ratio * z, bend, bend * z + ratio, (bend * z + ratio) * z]
        terms[3:] -= [terms[1] ** 2, terms[1] * terms[2], terms[2] ** 2]
        return terms
