"""The likelihood under the exponential link, 1 - dA_i = (1 - dA)^r_i, with the Beta process integrated out.

In v = -log(1 - s) the Lévy density is c e^(-cv) / (1 - e^(-v)), and subject i survives a jump with
probability e^(-r_i v). With R the sum of r over those at risk, and b = c + the sum over the survivors,

    log L = - ∫ c [ψ(c + R) - ψ(c)] dA0  +  Σ_events log c ∫ Π_dying (1 - e^(-r_i v)) e^(-bv) / (1 - e^(-v)) dv.

For one event the last integral is ψ(b + r) - ψ(b). For ties see `ties`.
The factor dA0 of each event time is left out. This is the exponential link's counterpart of equation (27) in De Blasi
and Hjort (2007). Under a moving centre, r_i in a slot is exp(η_i - the mean of η over those at risk).

    c, ∫ c dA0      layout.c_end, layout.mass
    R, b - c        totals.at_risk, totals.surviving
"""

import math

import numpy as np
from scipy import special

from hazardry.core.events.risk_sets import sum_over_spells
from hazardry.core.jit import inline, kernel
from hazardry.core.terms.log_risk import LOG_RISK_LIMIT, LogRisk, LogRisks
from hazardry.samplers.beta.layout import Layout, Ties, tied_slots
from hazardry.samplers.beta.ties import log_tie_integral, tie_quadrature
from hazardry.samplers.lane_risks import Risks, cost_in_lanes, empty_sums, fill_sums, suits_lanes, tied_risks
from hazardry.samplers.numeric.lane_functions import folded
from hazardry.samplers.numeric.lanes import WIDTH, Lanes, bits, load, store, where
from hazardry.samplers.numeric.polygamma import digamma, digamma_rise, trigamma, trigamma_fall
from hazardry.samplers.slots import Totals, risk_totals


class ExponentialMarginal:
    """The marginal log likelihood as a function of each row's log relative risk."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._ties = tied_slots(layout)
        self._without_risk = _digamma_integrals(layout)
        self._log_concentrations = float(np.log(layout.c_end[layout.slots.n_events > 0]).sum())

    def cost(self, log_risk: LogRisk) -> int:
        """The work of one evaluation, as a number of rows that are read one at a time."""
        return cost_in_lanes(self.layout.slots, log_risk)

    def values(self, log_risks: LogRisks) -> np.ndarray:
        """The log likelihood of each draw."""
        if not suits_lanes(self.layout.slots, log_risks):
            return np.array([self._at_one(point, gradient=False)[0] for point in log_risks.values()])
        risks = Risks.of(log_risks)
        values = _log_likelihoods(self.layout, self._without_risk, risks, self._ties)
        return values.ravel()[: risks.n_draws] + self._log_concentrations

    def value_and_gradient(self, log_risk: np.ndarray) -> tuple[float, np.ndarray]:
        """The log likelihood and its gradient at one vector."""
        return self._at_one(log_risk, gradient=True)

    def _at_one(self, log_risk: np.ndarray, gradient: bool) -> tuple[float, np.ndarray]:
        log_risk = np.clip(log_risk, -LOG_RISK_LIMIT, LOG_RISK_LIMIT)
        r = np.exp(log_risk)
        totals = risk_totals(self.layout.slots, log_risk, r)
        value = _log_likelihood(self.layout, self._without_risk, totals, self._ties)
        slopes = _gradient(self.layout, r, totals, self._ties) if gradient else np.zeros(0)
        return value + self._log_concentrations, slopes


def _digamma_integrals(layout: Layout) -> np.ndarray:
    """∫ c ψ(c) dA0 over each slot. Where c = k e^(-A0), c dA0 is -dc."""
    middle = (layout.c_start + layout.c_end) / 2
    width = layout.c_start - layout.c_end
    with np.errstate(all="ignore"):
        curvature = np.where(width > 0, special.polygamma(2, middle) * width**2 / 24, 0.0)
    narrow = layout.mass * (special.digamma(middle) + curvature)
    wide = special.gammaln(layout.c_start) - special.gammaln(layout.c_end)
    return np.where((width > 1e-3 * middle) | ~np.isfinite(narrow), wide, narrow)


@kernel
def _log_likelihood(layout: Layout, without_risk: np.ndarray, totals: Totals, ties: Ties) -> float:
    """The log likelihood of one draw, but for the log c of the events."""
    r, at_risk, surviving = totals.own, totals.at_risk, totals.surviving
    dying, dying_from, total, product = layout.slots.dying, layout.slots.dying_from, 0.0, 1.0
    for slot, n_events in enumerate(layout.slots.n_events):
        b = layout.c_end[slot] + surviving[slot]
        if at_risk[slot] > 0.0:
            total -= _digamma_integral(layout, slot, at_risk[slot]) - without_risk[slot]
        if n_events == 1.0:
            total, product = folded(total, product * digamma_rise(b, r[dying[dying_from[slot]]]))
        elif ties is not None and n_events > 1.0:
            rows = dying[dying_from[slot] : dying_from[slot + 1]]
            total += log_tie_integral(b, r[rows], layout.slots.weights[rows])
    return total + math.log(product)


@kernel
def _log_likelihoods(layout: Layout, without_risk: np.ndarray, risks: Risks, ties: Ties) -> np.ndarray:
    """The same for many draws, in the shape (blocks, `WIDTH`)."""
    values, sums = np.empty((len(risks.coef), WIDTH)), empty_sums(len(layout.mass))
    surviving, dying = sums.surviving, sums.dying
    for block in range(len(values)):
        fill_sums(layout.slots, risks, block, sums)
        total = 0.0
        for slot in range(len(dying)):
            at_risk = load(surviving, slot) + load(dying, slot)
            if bits(at_risk > 0.0):
                total -= _digamma_integral(layout, slot, at_risk) - without_risk[slot]
        product = 1.0
        for slot, n_events in enumerate(layout.slots.n_events):
            if n_events == 1.0:
                rise = digamma_rise(layout.c_end[slot] + load(surviving, slot), load(dying, slot))
                total, product = folded(total, product * rise)
        store(values, block, total + math.log(product))
        if ties is not None:
            for slot in ties:
                r, weights = tied_risks(layout.slots, risks, block, slot, sums)
                for k in range(len(r)):
                    values[block, k] += log_tie_integral(layout.c_end[slot] + surviving[slot, k], r[k], weights)
    return values


@inline
def _digamma_integral(layout: Layout, slot: int, at_risk: Lanes) -> Lanes:
    """∫ ψ(c + R) c dA0 over a slot, by the midpoint rule unless c + R falls by much."""
    mass, high, low = layout.mass[slot], layout.c_start[slot] + at_risk, layout.c_end[slot] + at_risk
    if layout.c_start[slot] == layout.c_end[slot]:
        return mass * digamma(high)
    middle = (high + low) * 0.5
    share = mass / middle
    value = mass * digamma(middle) - share * share * (mass + share) * (1 / 24)
    if bits(low < 1e3 * mass):
        value = where(low < 1e3 * mass, math.lgamma(high) - math.lgamma(low), value)
    return value


@kernel
def _gradient(layout: Layout, raw_r: np.ndarray, totals: Totals, ties: Ties) -> np.ndarray:
    """The gradient with respect to log r, where `raw_r` is r before any centre is taken out."""
    slots, (r, at_risk, surviving, factor) = layout.slots, totals
    own = np.zeros(len(r))
    through_r, through_centre = np.zeros((len(at_risk), 1)), np.zeros((len(at_risk), 1))
    for slot in range(len(at_risk)):
        low, mass, b = layout.c_end[slot] + at_risk[slot], layout.mass[slot], layout.c_end[slot] + surviving[slot]
        while_at_risk, on_surviving = 0.0, 0.0  # the derivatives in R and in b
        if at_risk[slot] > 0.0:
            constant = layout.c_start[slot] == layout.c_end[slot]
            while_at_risk = -mass * trigamma(low) if constant else -digamma_rise(low, mass)
        if slots.n_events[slot] == 1.0:
            row = slots.dying[slots.dying_from[slot]]
            rise = digamma_rise(b, r[row])
            own[row], on_surviving = trigamma(b + r[row]) / rise, -trigamma_fall(b, r[row]) / rise
        elif ties is not None and slots.n_events[slot] > 1.0:
            rows = slots.dying[slots.dying_from[slot] : slots.dying_from[slot + 1]]
            means = np.zeros(len(rows) + 1)
            tie_quadrature(b, r[rows], slots.weights[rows], means)
            on_surviving = -means[-1]
            for i, row in enumerate(rows):
                own[row] = means[i]
        by_level = while_at_risk * at_risk[slot] + on_surviving * surviving[slot]
        for row in range(slots.leaving[slot], slots.leaving[slot + 1]):
            by_level += slots.weights[row] * own[row] * r[row]
            # The dying take `own` in place of the survivors' term of their last slot, which can be huge.
            own[row] = (while_at_risk + (own[row] if slots.event[row] else on_surviving)) * r[row]
        through_r[slot, 0] = (while_at_risk + on_surviving) * factor[slot]
        through_centre[slot, 0] = by_level * slots.share[slot] if len(slots.share) else 0.0
    earlier = sum_over_spells(through_r, slots.first, slots.last - 1)
    centre = sum_over_spells(through_centre, slots.first, slots.last)
    for row in range(len(own)):
        own[row] = slots.weights[row] * (earlier[row, 0] * raw_r[row] + own[row] - centre[row, 0])
    return own
