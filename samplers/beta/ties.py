"""The factor of a Beta process's marginal likelihood at a time with several events, under the exponential link.

It is integrated numerically, because inclusion and exclusion would cancel.
"""

from __future__ import annotations  # numba cannot evaluate the annotations of inner functions

import math

import numpy as np

from hazardry.core.jit import inline, kernel

_SINH_SERIES = (1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800, 1 / 479001600)
"""log(sinh(x/2) / (x/2)) in powers of x², good to 1e-10 for x < 1."""
_LARGEST_IN_SERIES = 1e25
"""Past this r, the series' powers of it overflow."""
_NEGLIGIBLE = 26.0
"""Quadrature stops where the log integrand is this far below its peak."""


@kernel
def log_tie_integral(b: float, r: np.ndarray, weights: np.ndarray) -> float:
    """log ∫ Π (1 - e^(-r v))^weight e^(-bv) / (1 - e^(-v)) dv, for positive r. Good to about 1e-9.

    Where jumps are small the integrand is a gamma density times a power series, and is summed term by term.
    """
    d, total, log_product, largest, series = _power_series(r, weights)
    rate = b + (total - 1) / 2
    reach = (d + 10) / rate
    is_small = rate > 0 and max(largest, 1.0) * reach < 0.5 and (series[0] + 1 / 12) * reach * reach < 0.03
    if not (is_small and largest < _LARGEST_IN_SERIES):
        return tie_quadrature(b, r, weights, np.zeros(0))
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
def tie_quadrature(b: float, r: np.ndarray, weights: np.ndarray, means: np.ndarray) -> float:
    """The trapezoid rule in u = log v, outwards from the integrand's one peak.

    If `means` is not empty it receives the mean of v / (e^(r v) - 1) for each r, and last that of v.
    """
    d, total, log_product, largest, series = _power_series(r, weights)

    def log_integrand(u: float) -> float:
        v = math.exp(u)
        if 1e-25 < max(largest, 1.0) * v < 1.0 and largest < _LARGEST_IN_SERIES:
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
        centre, peak, stride = (centre + stride, ahead, 2 * stride) if ahead > peak else (centre, peak, stride / 2)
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
