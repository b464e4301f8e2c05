"""Cox's partial likelihood as a function of the log relative risks, and the baseline's increments given them.

At a time with d events, let D be Σ r over the dying and S that over the others at risk. The time contributes

    Σ_dying log r_i - Σ_{j = 1..d} log(S + D j / d)       under Efron's (1977) rule,
    Σ_dying log r_i - d log(S + D)                         under Breslow's (1974).

Each logarithm is what is left of an exponential increment of the baseline with that rate, after integrating it out
under the prior dΛ / Λ (Kalbfleisch 1978). So given the risks, the increments are those exponential variables.
"""

import math

import numpy as np

from hazardry.core.events.risk_sets import RiskSets, sum_over_spells
from hazardry.core.jit import inline, kernel
from hazardry.core.paths import Paths
from hazardry.core.terms.log_risk import LOG_RISK_LIMIT, LogRisk, LogRisks
from hazardry.samplers.lane_risks import Risks, cost_in_lanes, empty_sums, fill_sums, log_risk_of, suits_lanes
from hazardry.samplers.numeric.lane_functions import folded
from hazardry.samplers.numeric.lanes import WIDTH, Lanes, load, store, where
from hazardry.samplers.numeric.polygamma import digamma_rise
from hazardry.samplers.numeric.stream import exponential, gamma, log_gamma, new_stream
from hazardry.samplers.slots import Slots, risk_totals

_MOST_SUMMED = 12
"""Efron's sum for more events than this is taken in closed form."""
_MOST_DRAWN = 1000
"""The increments of more events than this are drawn as one gamma variable with their mean."""


class PartialMarginal:
    """The log partial likelihood of some risk sets, by Efron's rule or else by Breslow's."""

    def __init__(self, risk: RiskSets, efron: bool) -> None:
        self.slots, self._efron, self._time = Slots.of(risk), efron, risk.time
        self._deaths = self.slots.weights * self.slots.event

    def cost(self, log_risk: LogRisk) -> int:
        """The work of one evaluation, as a number of rows that are read one at a time."""
        return cost_in_lanes(self.slots, log_risk)

    def values(self, log_risks: LogRisks) -> np.ndarray:
        """The log likelihood of each draw."""
        if not suits_lanes(self.slots, log_risks):
            return np.array([self.value_and_gradient(point)[0] for point in log_risks.values()])
        risks = Risks.of(log_risks)
        return _values(self.slots, risks, self._efron).ravel()[: risks.n_draws]

    def value_and_gradient(self, log_risk: np.ndarray) -> tuple[float, np.ndarray]:
        """The log likelihood and its gradient at one vector."""
        log_risk = np.clip(log_risk, -LOG_RISK_LIMIT, LOG_RISK_LIMIT)
        denominators, expected = _denominators(self.slots, np.exp(log_risk), self._efron)
        return float(self._deaths @ log_risk - denominators), self._deaths - expected

    def draw(self, log_risks: LogRisks, seed: int, draws: np.ndarray, part: int) -> Paths:
        """For one stratum, a path of the baseline for each draw. Saved fits depend on this: see `numeric.stream`."""
        r = np.ascontiguousarray(log_risks.risks())
        jumps, times = _increments(self.slots, r, self._efron, seed, draws, part), self._time[self.slots.n_events > 0]
        return Paths(np.arange(len(r) + 1) * len(times), np.tile(times, len(r)), np.zeros(jumps.size), jumps.ravel())


@inline
def _log_denominator(surviving: Lanes, dying: Lanes, d: float, efron: bool) -> Lanes:
    """The sum of logarithms for one time."""
    total = math.log(surviving + dying)
    if d == 1.0 or not efron:
        return d * total
    if d <= _MOST_SUMMED:
        for j in range(1, int(d)):
            total += math.log(surviving + dying * (j / d))
        return total
    middle, a = surviving + dying * ((d + 1) / (2 * d)), surviving / dying * d
    series = d * math.log(middle) - (dying / middle) * (dying / middle) * ((d * d - 1) / (24 * d))
    exact = d * math.log(dying / d) + math.lgamma(a + (d + 1)) - math.lgamma(a + 1)
    return where(a > 1e3 * d, series, exact)  # where the exact form cancels


@kernel
def _values(slots: Slots, risks: Risks, efron: bool) -> np.ndarray:
    """The log likelihoods, in the shape (blocks, `WIDTH`)."""
    values, sums = np.empty((len(risks.coef), WIDTH)), empty_sums(len(slots.n_events))
    for block in range(len(values)):
        fill_sums(slots, risks, block, sums)
        total, product = 0.0, 1.0
        for slot, d in enumerate(slots.n_events):
            surviving, dying = load(sums.surviving, slot), load(sums.dying, slot)
            if d == 1.0 and slots.dying_from[slot + 1] == slots.dying_from[slot] + 1:
                total, product = folded(total, product * (dying / (surviving + dying)))
            elif d > 0.0:
                total -= _log_denominator(surviving, dying, d, efron)
                for row in slots.dying[slots.dying_from[slot] : slots.dying_from[slot + 1]]:
                    total += slots.weights[row] * log_risk_of(risks, block, row)
        store(values, block, total + math.log(product))
    return values


@kernel
def _dying_sums(slots: Slots, r: np.ndarray) -> np.ndarray:
    sums = np.zeros(len(slots.n_events))
    for row in slots.dying:
        sums[slots.last[row]] += slots.weights[row] * r[row]
    return sums


@kernel
def _denominators(slots: Slots, r: np.ndarray, efron: bool) -> tuple[float, np.ndarray]:
    """The sum of all the logarithms, and its gradient in log r: each row's expected number of events."""
    surviving, dying = risk_totals(slots, r, r).surviving, _dying_sums(slots, r)
    total, by_surviving, by_dying = 0.0, np.zeros((len(dying), 1)), np.zeros(len(dying))
    for slot, d in enumerate(slots.n_events):
        if d > 0.0:
            total += _log_denominator(surviving[slot], dying[slot], d, efron)
            by_surviving[slot, 0] = by_dying[slot] = d / (surviving[slot] + dying[slot])
        if d > 1.0 and efron:
            by_surviving[slot, 0] = digamma_rise(surviving[slot] / dying[slot] * d + 1, d) * d / dying[slot]
            by_dying[slot] = (d - surviving[slot] * by_surviving[slot, 0]) / dying[slot]
    earlier, expected = sum_over_spells(by_surviving, slots.first, slots.last - 1), np.empty(len(r))
    for row, slot in enumerate(slots.last):
        ending = by_dying[slot] if slots.event[row] else by_surviving[slot, 0]
        expected[row] = slots.weights[row] * r[row] * (earlier[row, 0] + ending)
    return total, expected


@kernel
def _increments(slots: Slots, r: np.ndarray, efron: bool, seed: int, draws: np.ndarray, part: int) -> np.ndarray:
    """The baseline's jumps, of shape (draws, event times)."""
    with_events = np.flatnonzero(slots.n_events)
    jumps = np.zeros((len(draws), len(with_events)))
    for i, draw in enumerate(draws):
        surviving, dying = risk_totals(slots, r[i], r[i]).surviving, _dying_sums(slots, r[i])
        stream = new_stream(seed, draw, part)
        for k, slot in enumerate(with_events):
            d = slots.n_events[slot]
            if d < 1.0:
                jumps[i, k] = math.exp(log_gamma(stream, d)) / (surviving[slot] + dying[slot])
            elif d > 1.0 and not efron:
                jumps[i, k] = gamma(stream, d) / (surviving[slot] + dying[slot])
            elif d > _MOST_DRAWN:
                jumps[i, k] = gamma(stream, d) * digamma_rise(surviving[slot] / dying[slot] * d + 1, d) / dying[slot]
            else:
                for j in range(1, int(d) + 1):
                    jumps[i, k] += exponential(stream) / (surviving[slot] + dying[slot] * (j / d))
    return jumps
