"""Cox's partial likelihood for any relative risk function, and its maximisation."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hazardry.baselines.partial.tied_sets import TiedSets, TiedSums, tied_sums
from hazardry.core.data import SurvivalData
from hazardry.core.events.cuts import number_runs
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.limits import cache_slices, check_memory
from hazardry.core.newton import Step, climb, uphill
from hazardry.core.outcomes import Surv
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.terms.centring import RISK_SET, Centring
from hazardry.core.terms.log_risk import Columns, LogRisk


class Factors(NamedTuple):
    """The factors of the partial likelihood.

    Breslow's rule has one for each event time, raised to the number of events. Efron's has one for each event:
    the k-th of d tied ones takes the share k/d of the dying out of its risk set. The exact rule starts from
    Breslow's factors.
    """

    slot: np.ndarray
    share: np.ndarray
    power: np.ndarray

    @property
    def slots_before(self) -> np.ndarray:
        """For k from 0 to the number of factors, how many slots the first k of them are in."""
        return np.append(0, np.cumsum(np.diff(self.slot, prepend=-1) > 0))

    @classmethod
    def of(cls, risk: RiskSets, ties: str, is_sampled: bool = False) -> "Factors":
        """Under sampling weights an event is a row, and Efron's factors have the tied rows' mean weight as power."""
        slots = np.flatnonzero(risk.n_events)
        d = risk.n_events[slots]
        if ties != "efron":
            return cls(slots, np.zeros(len(d)), d)
        count = np.bincount(risk.last, risk.event)[slots] if is_sampled else d
        check_memory("Efron's rule for this many events", 8 * count.sum(), 'Use ties="breslow".')
        tie, k = number_runs(count.astype(np.int64))
        return cls(slots[tie], k / count[tie], (d / count)[tie])


class PartialLikelihood:
    """The partial likelihood at given log relative risks, with the sums that its derivatives are made of.

    Risks are divided by their median, exp(`shift`), which cancels. An outlier is held within e^±300 of it.
    """

    def __init__(self, risk: RiskSets, factors: Factors, log_risk: np.ndarray) -> None:
        self.risk, self.factors, self.shift = risk, factors, float(np.median(log_risk))
        log_risk = np.clip(log_risk - self.shift, -300.0, 300.0)
        self.r = np.exp(log_risk)
        self.total = self._factor_sums(np.ones((len(self.r), 1)))[:, 0]
        deaths = risk.weights * risk.event
        self.value = float(deaths @ log_risk - self._log_denominator())

    @cached_property
    def hazard(self) -> np.ndarray:
        """Each factor's step in the cumulative hazard of a subject whose log relative risk is `shift`."""
        return self.factors.power / self.total

    @cached_property
    def expected(self) -> np.ndarray:
        """Each row's cumulative hazard while at risk."""
        return self.r * self.sum_while_at_risk(self.hazard)

    @property
    def score(self) -> np.ndarray:
        """The gradient in the log relative risks."""
        return self.risk.weights * (self.risk.event - self.expected)

    @property
    def is_accurate(self) -> bool:
        """Whether the expected events add up to the observed ones, as they must but for rounding.

        With delayed entry or strata the sums are differences, which are lost once risks are some e^70 apart.
        """
        return math.isclose(self.risk.weights @ self.expected, self.factors.power.sum(), rel_tol=1e-6)

    def means(self, values: np.ndarray) -> np.ndarray:
        """The mean of each column over each factor's risk set, weighted by risk."""
        sums = self._factor_sums(values)
        return np.divide(sums, self.total[:, None], out=sums)

    def event_means(self, values: np.ndarray) -> np.ndarray:
        """For each slot, the mean that each column is expected to have among its events."""
        return self._mean_by_slot(self.means(values))

    def martingale_sums(self, values: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """For a subject of each row, the sum over the factors of `values` times its event less its expected event.

        `values` has shape (factors, m), and the sums are multiplied by any `columns` of the rows.
        """
        sums = self.sum_while_at_risk(self.hazard[:, None] * values)
        sums *= -self.r[:, None]
        sums[self.risk.event] += self._mean_by_slot(values)[self.risk.last[self.risk.event]]
        return sums if columns is None else sums * columns

    def score_residuals(self, gradient: np.ndarray, multiplier: np.ndarray | None = None) -> np.ndarray:
        """What a subject of each row adds to the score, with each factor's part times any `multiplier`."""
        by_factor = np.ones((len(self.total), 1)) if multiplier is None else multiplier[:, None]
        return self.martingale_sums(by_factor, gradient) - self.martingale_sums(by_factor * self.means(gradient))

    def information(self, gradient: np.ndarray, multiplier: np.ndarray | None = None) -> np.ndarray:
        """The sum over the factors of `multiplier` times the covariance of the columns in the risk set."""
        means, count, expected = self.means(gradient), self.factors.power, self.expected
        if multiplier is not None:
            count, expected = count * multiplier, self.r * self.sum_while_at_risk(self.hazard * multiplier)
        return _gram(gradient, self.risk.weights * expected) - _gram(means, count)

    def information_times(self, values: np.ndarray) -> np.ndarray:
        """Minus the Hessian in the log relative risks, times some columns."""
        pulled = self.r[:, None] * self.sum_while_at_risk(self.hazard[:, None] * self.means(values))
        return self.risk.weights[:, None] * (self.expected[:, None] * values - pulled)

    def sum_while_at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of a value over the factors whose risk set holds it, in whole or in part."""
        risk, shape = self.risk, (-1, *[1] * (values.ndim - 1))
        total = risk.sum_while_at_risk(self.by_slot(values))
        if self.factors.share.any():
            total -= risk.event.reshape(shape) * self.by_slot(self.factors.share.reshape(shape) * values)[risk.last]
        return total

    def by_slot(self, values: np.ndarray) -> np.ndarray:
        """Sums over the factors of each slot."""
        sums = np.zeros((len(self.risk.time), *values.shape[1:]))
        starts = np.flatnonzero(np.diff(self.factors.slot, prepend=-1))
        sums[self.factors.slot[starts]] = values if len(starts) == len(values) else np.add.reduceat(values, starts)
        return sums

    def _mean_by_slot(self, values: np.ndarray) -> np.ndarray:
        return self.by_slot((self.factors.power / self.risk.n_events[self.factors.slot])[:, None] * values)

    def _log_denominator(self) -> float:
        return self.factors.power @ np.log(self.total)

    def _factor_sums(self, columns: np.ndarray) -> np.ndarray:
        """Σ r × each column over each factor's risk set."""
        sums = self.risk.sum_at_risk(columns, self.r).take(self.factors.slot, axis=0)
        if self.factors.share.any():
            sums -= self.factors.share[:, None] * self.risk.sum_dying(self.r[:, None] * columns)[self.factors.slot]
        return sums


class ExactLikelihood(PartialLikelihood):
    """The exact partial likelihood: at each time, the chance that just these fail, given how many do.

    It is the conditional likelihood of matched sets. `factors` are Breslow's, which are exact for a lone event.
    `hazard`, `expected` and `means`, of which curves are made, stay Breslow's too, as in R.
    """

    @property
    def score(self) -> np.ndarray:
        alone = self.r * self.sum_while_at_risk(self.hazard * ~self._is_tied)
        return self.risk.weights * (self.risk.event - alone - self._plain_sums.chance)

    def event_means(self, values: np.ndarray) -> np.ndarray:
        means = super().event_means(values)
        means[self._sets.slot] = self._tied_sums(values).total / self._sets.n_events[:, None]
        return means

    def information(self, gradient: np.ndarray, multiplier: np.ndarray | None = None) -> np.ndarray:
        multiplier = np.ones(len(self.total)) if multiplier is None else multiplier
        tied = (gradient.T * self.risk.weights) @ self._tied_sums(gradient, multiplier).covariance
        return super().information(gradient, multiplier * ~self._is_tied) + (tied + tied.T) / 2

    def information_times(self, values: np.ndarray) -> np.ndarray:
        hazard = self.hazard * ~self._is_tied
        pulled = self.sum_while_at_risk(hazard[:, None] * self.means(values))
        alone = self.r[:, None] * (self.sum_while_at_risk(hazard)[:, None] * values - pulled)
        return self.risk.weights[:, None] * (alone + self._tied_sums(values).covariance)

    def _log_denominator(self) -> float:
        return np.log(self.total[~self._is_tied]).sum() + self._plain_sums.log_denominator.sum()

    @cached_property
    def _is_tied(self) -> np.ndarray:
        return self.factors.power > 1

    @cached_property
    def _sets(self) -> TiedSets:
        risk, slot = self.risk, self.factors.slot[self._is_tied]
        start, stop = np.searchsorted(risk.last, [slot, risk.bounds[risk.group[slot] + 1]])
        return TiedSets(slot, risk.n_events[slot], start, stop, risk.first, np.array(risk.weights, dtype=float))

    @cached_property
    def _plain_sums(self) -> TiedSums:
        return self._tied_sums(np.zeros((len(self.r), 0)))

    def _tied_sums(self, columns: np.ndarray, multiplier: np.ndarray | None = None) -> TiedSums:
        by_set = np.ones(len(self._sets.slot)) if multiplier is None else multiplier[self._is_tied]
        return tied_sums(self._sets, self.r, np.array(columns, dtype=float, order="C"), by_set)


LIKELIHOODS = {"efron": PartialLikelihood, "breslow": PartialLikelihood, "exact": ExactLikelihood}
"""For each rule for ties, the class that takes `Factors.of(risk, ties)`."""


def _gram(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weight × x x'."""
    return np.sum([(x[rows].T * weights[rows]) @ x[rows] for rows in cache_slices(len(x), 2 * x.shape[1])], axis=0)


class Maximum(NamedTuple):
    """Where Newton's method stopped."""

    parameters: np.ndarray
    value: float
    information: np.ndarray
    converged: bool
    infinite: np.ndarray
    """The parameters that were still running away when the likelihood had stopped rising."""


@dataclass(frozen=True)
class CoxProblem:
    """Rows with their log relative risks, and a rule for ties."""

    log_risk: LogRisk
    risk: RiskSets
    factors: Factors
    scale: np.ndarray
    """For each parameter, the typical change in log r for a unit change in it."""
    likelihood: type[PartialLikelihood] = field(default=PartialLikelihood, kw_only=True)

    @classmethod
    def of(cls, predictor: Predictor, ties: str) -> "CoxProblem":
        risk, scale = RiskSets.of(predictor.data), np.append(predictor.data.x_spread, [1.0] * predictor.free_kappa)
        factors = Factors.of(risk, ties, predictor.data.is_sampled)
        return cls(predictor.fitted, risk, factors, scale, likelihood=LIKELIHOODS[ties])

    def at(self, parameters: np.ndarray, offset: np.ndarray | float = 0.0) -> PartialLikelihood:
        """The partial likelihood at some parameters."""
        return self.likelihood(self.risk, self.factors, self.log_risk(parameters) + offset)

    def derivatives(self, parameters: np.ndarray, state: PartialLikelihood) -> tuple[np.ndarray, np.ndarray]:
        """The score and the observed information."""
        gradient, score = self.log_risk.jacobian(parameters), state.score
        return score @ gradient, state.information(gradient) - self.log_risk.curvature(parameters, score)

    @cached_property
    def unidentified(self) -> np.ndarray:
        """The columns of which some combination is the same for all at risk at every event."""
        x, p = self.log_risk.columns.x, self.log_risk.size
        information = self.likelihood(self.risk, self.factors, np.zeros(len(x))).information(x - x.mean(axis=0))
        return flat_columns(information, self.scale[:p], self.total_weight)

    @property
    def total_weight(self) -> float:
        """That of the events, to which tolerances are scaled; or 1 if there are none."""
        return float(self.factors.power.sum()) or 1.0

    def maximise(self, start: np.ndarray | None = None, n_free: int | None = None) -> Maximum:
        """Newton's method with step halving, in the first `n_free` parameters."""
        free, information = slice(n_free), np.zeros(0)
        scale = self.scale[free]

        def at(parameters: np.ndarray) -> PartialLikelihood:
            state = self.at(parameters)
            state.value = state.value if state.is_accurate else np.nan
            return state

        def step_from(parameters: np.ndarray, state: PartialLikelihood) -> Step:
            nonlocal information
            (score, information), step = self.derivatives(parameters, state), np.zeros(len(parameters))
            step[free] = uphill(information[free, free] / np.outer(scale, scale), score[free] / scale) / scale
            reach = np.abs(parameters * self.scale).max(initial=5.0)
            return Step(step, score @ step, 1 / max(1.0, np.abs(step * self.scale).max(initial=0.0) / reach))

        start = np.zeros(len(self.scale)) if start is None else start
        point, state, step, converged = climb(at, step_from, start, 1e-10 * min(self.total_weight, 1.0))
        return Maximum(point, state.value, information, converged, np.abs(step * self.scale) > 1e-3)

    def covariance(self, peak: Maximum) -> np.ndarray:
        """The inverse information. A direction without information gets a huge variance rather than none."""
        scale = np.outer(self.scale, self.scale)
        values, vectors = np.linalg.eigh(peak.information / scale)
        return (vectors / np.maximum(values, 1e-20)) @ vectors.T / scale

    def maximise_extended(self) -> Maximum:
        """With κ free, from the fits at κ = 1 and at κ = 0, since the likelihood may have two peaks."""
        p = self.log_risk.size
        starts = [self.maximise(np.append(np.zeros(p), kappa), p).parameters for kappa in (1.0, 0.0)]
        return max((self.maximise(start) for start in starts), key=lambda peak: peak.value)


def unbounded_terms(data: SurvivalData[Any], outcome: Surv | None = None) -> np.ndarray:
    """Which coefficients of exp(x'β) the partial likelihood leaves without a bound, perhaps for other outcomes."""
    outcome = data.outcome if outcome is None else outcome
    risk, order = RiskSets.of_unsorted(outcome, data.weights, data.group)
    centring = Centring(data, RISK_SET)  # so that a large function of time or stratum hides no information
    log_risk = LogRisk(Columns.of(len(order), x=centring.within_blocks(data.x)[order]), len(data.terms))
    problem = CoxProblem(log_risk, risk, Factors.of(risk, "breslow"), centring.sd(data.x))
    return problem.unidentified if problem.unidentified.any() else problem.maximise().infinite


def flat_columns(information: np.ndarray, scale: np.ndarray, n_events: float) -> np.ndarray:
    """The columns that enter a direction in which the likelihood has no curvature."""
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return np.abs(vectors[:, values <= 1e-11 * n_events]).sum(axis=1) > 1e-6
