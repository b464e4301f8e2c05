"""The integrals of `logistic` where many are at risk, by series in place of quadrature.

Let N count the successes of independent trials with the chances r_i. Then Π (1 - r_i s) is the mean of (1 - s)^N. So
for a constant c, the integral of a lone event is E[c / (c + N)], and that between events is c E[ψ(c + N) - ψ(c)]. Both
are expanded about m = c + E N in the cumulants of N, which are sums over the rows. The terms that are left out are
of the order of m⁻⁴.
"""

import math

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.samplers.lane_risks import Risks, log_risk_of
from hazardry.samplers.numeric import lane_functions
from hazardry.samplers.numeric.lanes import Lanes, bits, store
from hazardry.samplers.slots import Slots

_LEAST_MEAN, _MOST_SPREAD = 150.0, 1.8e-3
"""Bounds on m and on κ2 / m², within which a slot's error is about 1e-9."""
MOST_CONCENTRATION = 1e4
"""Past this, ψ(c + N) - ψ(c) would lose its digits."""
Cumulants = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def _chances(logits: Risks, row: int) -> tuple[Lanes, Lanes]:
    """A row's r and 1 - r."""
    odds = lane_functions.exp(log_risk_of(logits, 0, row))
    q = 1 / (1 + odds)
    return odds * q, q


@inline
def _with_row(total: Cumulants, weight: float, r: Lanes, q: Lanes) -> Cumulants:
    spread = weight * r * q
    return total[0] + weight * r, total[1] + spread, total[2] + spread * (q - r), total[3] + spread * (1 - 6 * r * q)


@inline
def _lone_event(surviving: Cumulants) -> Lanes:
    """E[1 / (c + N)]."""
    u = 1 / surviving[0]
    k2, k3, k4 = surviving[1] * (u * u), surviving[2] * (u * u) * u, surviving[3] * (u * u) * (u * u)
    return u * (1 - k3 + k4 + k2 * (1 - 10 * k3 + k2 * (3 + 15 * k2)))


@inline
def _mean_digamma(at_risk: Cumulants) -> Lanes:
    """E[ψ(c + N)]."""
    u = 1 / at_risk[0]
    k2, k3, k4 = at_risk[1] * (u * u), at_risk[2] * (u * u) * u, at_risk[3] * (u * u) * (u * u)
    of_spread = k2 * (0.5 + u * (0.5 + 0.25 * u) - 2 * k3 + k2 * (0.75 + 1.5 * u + 2.5 * k2))
    return math.log(at_risk[0]) - u * (0.5 + u * (1 / 12)) + k3 * (1 / 3 + 0.5 * u) - 0.25 * k4 - of_spread


@kernel
def crowded_slots(
    slots: Slots, mass: np.ndarray, c: float, digamma_c: float, logits: Risks, values: np.ndarray
) -> np.ndarray:
    """Set `values` to one block's log likelihoods of the crowded slots, but for ties, with the r_i of all the dying.

    Returns, for each k, the number of slots before slot k that are not crowded in every lane.
    """
    first, by_entry, leaving, weights, event = slots.first, slots.by_entry, slots.leaving, slots.weights, slots.event
    sparse_before = np.zeros(len(mass) + 1, dtype=np.int64)
    value, product, waiting, total = 0.0, 1.0, len(first) - 1, (c, 0.0, 0.0, 0.0)
    for slot in range(len(mass) - 1, -1, -1):
        while waiting >= 0 and first[by_entry[waiting]] > slot:
            row, waiting = by_entry[waiting], waiting - 1
            total = _with_row(total, -weights[row], *_chances(logits, row))
        surviving = total
        for row in range(leaving[slot], leaving[slot + 1]):
            r, q = _chances(logits, row)
            total = _with_row(total, weights[row], r, q)
            if not event[row]:
                surviving = _with_row(surviving, weights[row], r, q)
            elif weights[row] == 1.0 and slots.n_events[slot] == 1.0:
                product *= r
            else:
                value += weights[row] * math.log(r)
        m = surviving[0]
        if bits(m < _LEAST_MEAN) or bits(total[1] > _MOST_SPREAD * m * m):
            sparse_before[slot + 1] = 1
        else:
            value -= mass[slot] * (_mean_digamma(total) - digamma_c)
            if slots.n_events[slot] == 1.0:
                value, product = value + math.log(c), product * _lone_event(surviving)
        value, product = lane_functions.folded(value, product)
    store(values, (), value + math.log(product))
    for slot in range(len(mass)):
        sparse_before[slot + 1] += sparse_before[slot]
    return sparse_before
