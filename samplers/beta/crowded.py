"""The integrals of `logistic` where many are at risk, by series in place of quadrature.

Let N count the successes of independent trials with the chances r_i. Then Π (1 - r_i s) is the mean of (1 - s)^N. So
for a constant c, the integral of a lone event is E[c / (c + N)], and that between events is c E[ψ(c + N) - ψ(c)]. Both
are expanded about m = c + E N in the cumulants of N, which are sums over the rows. The first term that is left out is
105 (κ2 / m²)⁴.
"""

import math

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.samplers.slots import Slots

_LEAST_MEAN, _MOST_SPREAD = 150.0, 1.8e-3
"""Bounds on m and on κ2 / m², within which a slot's error is about 1e-9."""
MOST_CONCENTRATION = 1e4
"""Past this, ψ(c + N) - ψ(c) would lose its digits."""
Cumulants = tuple[float, float, float, float]


@inline
def _with_row(total: Cumulants, weight: float, r: float, q: float) -> Cumulants:
    spread = weight * r * q
    return total[0] + weight * r, total[1] + spread, total[2] + spread * (q - r), total[3] + spread * (1 - 6 * r * q)


@kernel
def crowded_slots(
    slots: Slots, mass: np.ndarray, c: float, digamma_c: float, r: np.ndarray, q: np.ndarray, sparse_before: np.ndarray
) -> float:
    """The log likelihood of the crowded slots, apart from ties and from the factors r_i of the dying.

    It sets `sparse_before[k]` to the number of the other slots before slot k.
    """
    first, by_entry, leaving, weights, event = slots.first, slots.by_entry, slots.leaving, slots.weights, slots.event
    value, product, waiting, total = 0.0, 1.0, len(r) - 1, (c, 0.0, 0.0, 0.0)
    for slot in range(len(mass) - 1, -1, -1):
        while waiting >= 0 and first[by_entry[waiting]] > slot:
            row, waiting = by_entry[waiting], waiting - 1
            total = _with_row(total, -weights[row], r[row], q[row])
        surviving = total
        for row in range(leaving[slot], leaving[slot + 1]):
            total = _with_row(total, weights[row], r[row], q[row])
            surviving = _with_row(surviving, weights[row] * (not event[row]), r[row], q[row])
        is_crowded = surviving[0] > _LEAST_MEAN and max(total[1], surviving[1]) < _MOST_SPREAD * surviving[0] ** 2
        sparse_before[slot + 1] = not is_crowded
        if not is_crowded:
            continue
        if slots.n_events[slot] == 1.0:
            u = 1 / surviving[0]
            k2, k3, k4 = surviving[1] * u**2, surviving[2] * u**3, surviving[3] * u**4
            product *= c * u * (1 + k2 - k3 + (3 * k2**2 + k4) - 10 * k2 * k3 + 15 * k2**3)
            if product < 1e-200:
                value, product = value + math.log(product), 1.0
        u = 1 / total[0]
        k2, k3 = total[1] * u**2, total[2] * u**3
        spread = (
            k3 * (1 / 3 + u / 2) - k2 * (1 + u + u**2 / 2) / 2 - 0.75 * k2**2 * (1 + 2 * u) + 2 * k2 * k3 - 2.5 * k2**3
        )
        value -= mass[slot] * (math.log(total[0]) - u / 2 - u**2 / 12 + spread - digamma_c)
    for slot in range(len(mass)):
        sparse_before[slot + 1] += sparse_before[slot]
    return value + math.log(product)
