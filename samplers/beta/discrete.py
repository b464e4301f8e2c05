"""The Beta process in discrete time, which §9 of De Blasi and Hjort (2007) proposes for grouped data.

The chance α_s of failing in period s is Beta(a_s, b_s), independently. A row with the relative risk r fails there with
the chance r α_s under the logistic link, and 1 - (1 - α_s)^r under the exponential one. So given the risks, each α_s
has a density of its own, and given the α_s the rows are independent.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hazardry.core.terms.log_risk import LOG_RISK_LIMIT, LogRisk
from hazardry.samplers.chains import Point, Sampler, collect
from hazardry.samplers.numeric.variates import log_gamma
from hazardry.samplers.regression.hamiltonian import Hamiltonian

LOG_ODDS = "log_odds"


class Trials(NamedTuple):
    """One entry for each row and each period in which it is at risk. Periods are numbered through the strata."""

    row: np.ndarray
    period: np.ndarray
    weight: np.ndarray
    dies: np.ndarray
    logistic: bool
    log_odds: np.ndarray
    """logit α_s, at which `value_and_gradient` is taken."""

    def terms(self, log_odds: np.ndarray, log_risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's log likelihood, and its derivative in log r."""
        log_r = log_risk.clip(-LOG_RISK_LIMIT, LOG_RISK_LIMIT)[self.row]
        with np.errstate(over="ignore", divide="ignore"):
            if self.logistic:
                log_chance = (special.log_expit(log_odds)[self.period] + log_r).clip(max=-1e-16)
                odds = 1 / np.expm1(-log_chance)
                value, slope = np.where(self.dies, log_chance, -np.log1p(odds)), np.where(self.dies, 1.0, -odds)
            else:
                rise = np.maximum(np.logaddexp(0.0, log_odds)[self.period] * np.exp(log_r), 1e-300)
                value = np.where(self.dies, np.log(-np.expm1(-rise)), -rise)
                slope = np.where(self.dies, rise / np.expm1(rise), -rise)
        return self.weight * value, self.weight * slope

    def value_and_gradient(self, log_risk: np.ndarray) -> tuple[float, np.ndarray]:
        """The log likelihood of the log relative risks."""
        value, slope = self.terms(self.log_odds, log_risk)
        return float(value.sum()), np.bincount(self.row, slope, len(log_risk))

    def by_period(self, values: np.ndarray) -> np.ndarray:
        """Sums over each period's entries."""
        return np.bincount(self.period, values, len(self.log_odds))


@dataclass
class _State:
    log_odds: np.ndarray
    regression: Any


@dataclass(frozen=True)
class DiscreteSampler(Sampler):
    """Leaves the joint posterior of the α_s and the predictor's parameters invariant.

    Each α_s gets a Metropolis proposal from Beta(a + deaths, b + Σ r over the survivors), which is its very
    distribution if every r is 1, and then a random walk on its logit.
    """

    trials: Trials
    a: np.ndarray
    b: np.ndarray
    log_risk: LogRisk
    regression: Hamiltonian | None

    tune = 200
    threaded = False

    def initial_point(self, rng: np.random.Generator) -> Point:
        start = self.regression.initial_point(rng) if self.regression else {}
        return start | {LOG_ODDS: self.trials.log_odds + 0.5 * rng.standard_normal(len(self.a))}

    def begin(self, point: Point, rng: np.random.Generator) -> _State:
        return _State(np.array(point[LOG_ODDS]), self.regression and self.regression.begin(point, rng))

    def advance(self, state: _State, rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        def draw() -> Point:
            if not self.regression:
                self._move_chances(state, self.log_risk(np.zeros(0)), rng)
                return {LOG_ODDS: state.log_odds}
            self._move_chances(state, self.log_risk(state.regression.coefficients), rng)
            state.regression.evaluated = None
            self.regression.sweep(state.regression, self.trials._replace(log_odds=state.log_odds), rng, tuning)
            point = self.regression.prior.variables(state.regression.coefficients[None], state.regression.scales[None])
            return {name: values[0] for name, values in point.items()} | {LOG_ODDS: state.log_odds}

        return collect(draw, n_draws)

    def _move_chances(self, state: _State, log_risk: np.ndarray, rng: np.random.Generator) -> None:
        trials, ones = self.trials, np.ones(len(self.a))
        deaths = trials.by_period(trials.weight * trials.dies)
        surviving = trials.by_period(
            trials.weight * ~trials.dies * np.exp(log_risk.clip(max=LOG_RISK_LIMIT))[trials.row]
        )
        a, b = self.a + deaths, self.b + surviving

        def target(log_odds: np.ndarray) -> np.ndarray:
            return _log_beta(log_odds, self.a, self.b) + trials.by_period(trials.terms(log_odds, log_risk)[0])

        current, stride = target(state.log_odds), 2.4 * np.sqrt(special.polygamma(1, a) + special.polygamma(1, b))
        for walks in (False, True, True)[: 3 if log_risk.any() else 1]:
            if walks:
                proposed, correction = state.log_odds + stride * rng.standard_normal(len(a)), 0 * ones
            else:
                proposed = log_gamma(rng, a, ones) - log_gamma(rng, b, ones)
                correction = _log_beta(state.log_odds, a, b) - _log_beta(proposed, a, b)
            density = target(proposed)
            accepted = density - current + correction > -rng.standard_exponential(len(a))
            state.log_odds, current = np.where(accepted, (proposed, density), (state.log_odds, current))


def _log_beta(log_odds: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The log density of the logit of a Beta(a, b) variable, up to a constant."""
    return a * special.log_expit(log_odds) + b * special.log_expit(-log_odds)
