"""The likelihood under the exponential link, 1 - dA_i = (1 - dA)^r_i, with the Beta process integrated out.

In v = -log(1 - s) the Lévy density is c e^(-cv) / (1 - e^(-v)), and subject i survives a jump with
probability e^(-r_i v). With R the sum of r over those at risk, and b = c + the sum over the survivors,

    log L = - ∫ c [ψ(c + R) - ψ(c)] dA0  +  Σ_events log c ∫ Π_dying (1 - e^(-r_i v)) e^(-bv) / (1 - e^(-v)) dv.

For one event the last integral is ψ(b + r) - ψ(b). Ties are integrated numerically, because inclusion and
exclusion would cancel. The factor dA0 of each event time is left out.
"""

from __future__ import annotations  # numba cannot evaluate the annotations of inner functions

import math

import numpy as np
from scipy import special

from hazardry.core.jit import inline, kernel
from hazardry.core.risk_sets import sum_over_spells
from hazardry.samplers.beta_layout import LOG_RISK_LIMIT, Layout, risk_totals
from hazardry.samplers.beta_risks import MOST_ROWS, Risks, fill_totals, tied_risks
from hazardry.samplers.lanes import WIDTH, Lanes, bits, load, store, where
from hazardry.samplers.polygamma import digamma, digamma_rise, trigamma, trigamma_fall

_SINH_SERIES = (1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800, 1 / 479001600)
"""log(sinh(x/2) / (x/2)) in powers of x², good to 1e-10 for x < 1."""
_NEGLIGIBLE = 26.0
"""Quadrature stops where the log integrand is this far below its peak."""


class ExponentialMarginal:
    """The marginal log likelihood as a function of each row's log relative risk."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._without_risk = _digamma_integrals(layout)
        self._log_concentrations = float(np.log(layout.c_end[layout.n_events > 0]).sum())

    def values(self, log_risk: np.ndarray) -> np.ndarray:
        """The log likelihood for each row of a matrix of shape (points, rows)."""
        if self._suits_lanes(len(log_risk)):
            return self._in_lanes(Risks.listed(log_risk))
        return np.array([self._at_one(point, gradient=False)[0] for point in log_risk])

    def linear_values(self, x: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """As `values(coef @ x.T)`, without making that matrix."""
        if self._suits_lanes(len(coef)):
            return self._in_lanes(Risks.linear(x, coef))
        return np.array([self._at_one(x @ point, gradient=False)[0] for point in coef])

    def value_and_gradient(self, log_risk: np.ndarray) -> tuple[float, np.ndarray]:
        """The log likelihood and its gradient at one vector."""
        return self._at_one(log_risk, gradient=True)

    def _suits_lanes(self, n_points: int) -> bool:
        return n_points > 4 and len(self.layout.last) <= MOST_ROWS

    def _in_lanes(self, risks: Risks) -> np.ndarray:
        values = _log_likelihoods(self.layout, self._without_risk, risks)
        return values.ravel()[: risks.n_draws] + self._log_concentrations

    def _at_one(self, log_risk: np.ndarray, gradient: bool) -> tuple[float, np.ndarray]:
        r = np.exp(np.clip(log_risk, -LOG_RISK_LIMIT, LOG_RISK_LIMIT))
        at_risk, surviving = risk_totals(self.layout, r)
        value = _log_likelihood(self.layout, self._without_risk, r, at_risk, surviving)
        slopes = _gradient(self.layout, r, at_risk, surviving) * r if gradient else np.zeros(0)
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
def _log_likelihood(
    layout: Layout, without_risk: np.ndarray, r: np.ndarray, at_risk: np.ndarray, surviving: np.ndarray
) -> float:
    """The log likelihood of one draw, but for the log c of the events."""
    dying, dying_from, total, product = layout.dying, layout.dying_from, 0.0, 1.0
    for slot, n_events in enumerate(layout.n_events):
        b = layout.c_end[slot] + surviving[slot]
        if at_risk[slot] > 0.0:
            total -= _digamma_integral(layout, slot, at_risk[slot]) - without_risk[slot]
        if n_events == 1.0:
            total, product = _folded(total, product * digamma_rise(b, r[dying[dying_from[slot]]]))
        elif n_events > 1.0:
            rows = dying[dying_from[slot] : dying_from[slot + 1]]
            total += log_tie_integral(b, r[rows], layout.weights[rows])
    return total + math.log(product)


@kernel
def _log_likelihoods(layout: Layout, without_risk: np.ndarray, risks: Risks) -> np.ndarray:
    """The same for many draws, in the shape (blocks, `WIDTH`)."""
    values, shape = np.empty((len(risks.coef), WIDTH)), (len(layout.mass), WIDTH)
    surviving, dying = np.empty(shape), np.empty(shape)
    for block in range(len(values)):
        fill_totals(layout, risks, block, surviving, dying)
        total = 0.0
        for slot in range(len(dying)):
            at_risk = load(surviving, slot) + load(dying, slot)
            if bits(at_risk > 0.0):
                total -= _digamma_integral(layout, slot, at_risk) - without_risk[slot]
        product = 1.0
        for slot, n_events in enumerate(layout.n_events):
            if n_events == 1.0:
                rise = digamma_rise(layout.c_end[slot] + load(surviving, slot), load(dying, slot))
                total, product = _folded(total, product * rise)
        store(values, block, total + math.log(product))
        for slot, n_events in enumerate(layout.n_events):
            if n_events > 1.0:
                r, weights = tied_risks(layout, risks, block, slot)
                for k in range(len(r)):
                    values[block, k] += log_tie_integral(
                        layout.c_end[slot] + surviving[slot, k], r[k], weights
                    )
    return values


@inline
def _folded(total: Lanes, product: Lanes) -> tuple[Lanes, Lanes]:
    """Move a running product into a sum of logarithms before it can leave the range of doubles."""
    if bits(product < 1e-100) or bits(product > 1e15):
        total, product = total + math.log(product), 1.0
    return total, product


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
def _gradient(layout: Layout, r: np.ndarray, at_risk: np.ndarray, surviving: np.ndarray) -> np.ndarray:
    """The gradient with respect to r."""
    n_slots = len(at_risk)
    while_at_risk, on_surviving, own = np.zeros(n_slots), np.zeros(n_slots), np.zeros(len(r))
    for slot in range(n_slots):
        low, mass = layout.c_end[slot] + at_risk[slot], layout.mass[slot]
        if at_risk[slot] > 0.0:
            constant = layout.c_start[slot] == layout.c_end[slot]
            while_at_risk[slot] = -mass * trigamma(low) if constant else -digamma_rise(low, mass)
        b = layout.c_end[slot] + surviving[slot]
        if layout.n_events[slot] == 1.0:
            row = layout.dying[layout.dying_from[slot]]
            rise = digamma_rise(b, r[row])
            own[row], on_surviving[slot] = trigamma(b + r[row]) / rise, -trigamma_fall(b, r[row]) / rise
        elif layout.n_events[slot] > 1.0:
            rows = layout.dying[layout.dying_from[slot] : layout.dying_from[slot + 1]]
            means = np.zeros(len(rows) + 1)
            _tie_quadrature(b, r[rows], layout.weights[rows], means)
            on_surviving[slot] = -means[-1]
            for i, row in enumerate(rows):
                own[row] = means[i]
    # The dying take `own` in place of the survivors' term of their last slot, which can be huge.
    earlier = sum_over_spells((while_at_risk + on_surviving).reshape(-1, 1), layout.first, layout.last - 1)
    for row, slot in enumerate(layout.last):
        ending = own[row] if layout.event[row] else on_surviving[slot]
        own[row] = layout.weights[row] * (earlier[row, 0] + while_at_risk[slot] + ending)
    return own


@kernel
def log_tie_integral(b: float, r: np.ndarray, weights: np.ndarray) -> float:
    """log ∫ Π (1 - e^(-r v))^weight e^(-bv) / (1 - e^(-v)) dv, for positive r. Good to about 1e-9.

    Where jumps are small the integrand is a gamma density times a power series, and is summed term by term.
    """
    d, total, log_product, largest, series = _power_series(r, weights)
    rate = b + (total - 1) / 2
    reach = (d + 10) / rate
    if not (rate > 0 and max(largest, 1.0) * reach < 0.5 and (series[0] + 1 / 12) * reach * reach < 0.03):
        return _tie_quadrature(b, r, weights, np.zeros(0))
    terms, moment, mean = np.zeros(6), 1.0, 1.0  # the coefficients of exp(series), times the gamma moments
    terms[0] = 1.0
    for m in range(1, 6):
        for k in range(1, m + 1):
            terms[m] += k * series[k - 1] * terms[m - k] / m
        moment *= (d + 2 * m - 2) * (d + 2 * m - 1) / (rate * rate)
        mean += terms[m] * moment
    return log_product + math.lgamma(d) - d * math.log(rate) + math.log(mean)


@kernel
def _power_series(r: np.ndarray, weights: np.ndarray) -> tuple[float, float, float, float, np.ndarray]:
    """The count, Σ r, Σ log r, max r, and the series in v² of what the log integrand has beyond a gamma's."""
    d, total, log_product, largest, series = 0.0, 0.0, 0.0, 0.0, np.full(5, -1.0)
    for i in range(len(r)):
        d, total, largest = d + weights[i], total + weights[i] * r[i], max(largest, r[i])
        log_product += weights[i] * math.log(r[i])
        power = weights[i]
        for k in range(5):
            power *= r[i] * r[i]
            series[k] += power
    for k in range(5):
        series[k] *= _SINH_SERIES[k]
    return d, total, log_product, largest, series


@kernel
def _tie_quadrature(b: float, r: np.ndarray, weights: np.ndarray, means: np.ndarray) -> float:
    """The trapezoid rule in u = log v, outwards from the integrand's one peak.

    If `means` is not empty it receives the mean of v / (e^(r v) - 1) for each r, and last that of v.
    """
    d, total, log_product, largest, series = _power_series(r, weights)

    def log_integrand(u: float) -> float:
        v = math.exp(u)
        if 1e-25 < max(largest, 1.0) * v < 1.0 and largest < 1e25:
            vv = v * v
            rest = vv * (series[0] + vv * (series[1] + vv * (series[2] + vv * (series[3] + vv * series[4]))))
            return log_product + d * u - (b + (total - 1) / 2) * v + rest
        value = u - b * v - math.log(-math.expm1(-v))
        for i in range(len(r)):
            value += weights[i] * math.log(-math.expm1(-r[i] * v))
        return value

    spacing = trapezoid_step(d)
    centre, stride = math.log(d / (b + total / 2)), spacing
    peak = log_integrand(centre)
    while abs(stride) >= spacing:  # climb with a stride that doubles on success and halves on failure
        ahead = log_integrand(centre + stride)
        if not ahead > peak:
            stride = -stride
            ahead = log_integrand(centre + stride)
        centre, peak, stride = (
            (centre + stride, ahead, 2 * stride) if ahead > peak else (centre, peak, stride / 2)
        )
    area = 0.0
    for direction in (1, -1):
        u = centre if direction == 1 else centre - spacing
        while True:
            drop = log_integrand(u) - peak
            if not drop > -_NEGLIGIBLE:
                break
            height, v = math.exp(drop), math.exp(u)
            area += height
            if len(means):
                means[-1] += height * v
                for i in range(len(r)):
                    means[i] += height * v / math.expm1(r[i] * v)
            u += direction * spacing
    for i in range(len(means)):
        means[i] /= area
    return peak + math.log(area * spacing)


@inline
def trapezoid_step(d: float) -> float:
    """The step in log v at which the trapezoid rule integrates a jump with d events to about 1e-9."""
    return 1 / math.sqrt(5 + 1.2 * d)
