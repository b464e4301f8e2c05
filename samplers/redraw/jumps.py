"""Exact draws of the jump that a Beta process makes at an event time, given the relative risks.

Sizes are v = -log(1 - s). The density is the integrand of the event's factor in the marginal likelihood.
Each draw first tries a few cheap proposals, which nearly always serve in a large risk set, and then adaptive
rejection, which serves everywhere. Saved fits draw their paths with this code: see `numeric.stream`.
"""

from __future__ import annotations  # numba cannot evaluate the annotations of inner functions

import math
from typing import Any, NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.samplers.beta.layout import Layout
from hazardry.samplers.numeric.stream import exponential, gamma, uniform

N_POWERS = 8
SLOPE = 1 - math.exp(-1)
"""s ≥ SLOPE × v for v up to 1, which bounds the logistic product by exp(-SLOPE × Σ r × min(v, 1))."""
CROWDED = 120.0
_PLATEAU = math.exp(-45)
_QUICK_TRIES = 6
_MOST_PIECES = 48


class Survivors(NamedTuple):
    """What the logistic link needs to know of those who survive each slot.

    `powers[slot, k]` is their Σ r^(k + 1). Under the exponential link it has no rows.
    """

    powers: np.ndarray
    r: np.ndarray
    first: np.ndarray
    leaving: np.ndarray
    weights: np.ndarray
    event: np.ndarray


@kernel
def no_survivors() -> Survivors:
    """The placeholder for the exponential link."""
    none, index = np.zeros(0), np.zeros(0, dtype=np.int64)
    return Survivors(np.zeros((0, N_POWERS)), none, index, index, none, np.zeros(0, dtype=np.bool_))


@kernel
def logistic_survivors(layout: Layout, r: np.ndarray, powers: np.ndarray) -> Survivors:
    """Fill `powers`, of shape (slots, N_POWERS), for relative risks r below 1."""
    first, by_entry, leaving = layout.slots.first, layout.slots.by_entry, layout.slots.leaving
    weights, event = layout.slots.weights, layout.slots.event
    sums, waiting = np.zeros(N_POWERS), len(r) - 1

    def add(row: int, power: float) -> None:
        risk = r[row]
        for k in range(N_POWERS):
            power *= risk
            sums[k] += power

    for slot in range(len(powers) - 1, -1, -1):
        while waiting >= 0 and first[by_entry[waiting]] > slot:
            add(by_entry[waiting], -weights[by_entry[waiting]])
            waiting -= 1
        if waiting + 1 == leaving[slot + 1]:  # nobody is at risk
            sums[:] = 0.0
        for row in range(leaving[slot], leaving[slot + 1]):
            if not event[row]:
                add(row, weights[row])
        for k in range(N_POWERS):
            powers[slot, k] = max(sums[k], 0.0)
        for row in range(leaving[slot], leaving[slot + 1]):
            if event[row]:
                add(row, weights[row])
    return Survivors(powers, r, first, leaving, weights, event)


@inline
def _series(powers: np.ndarray, slot: int, s: float) -> tuple[float, float]:
    """An upper bound on log Π (1 - r s) over a slot's survivors, and the most by which it can be too high."""
    total = 0.0
    for k in range(N_POWERS - 1, -1, -1):
        total = s * (total + powers[slot, k] * (1 / (k + 1)))
    return -total, powers[slot, N_POWERS - 1] * s ** (N_POWERS + 1) / ((N_POWERS + 1) * max(1 - s, 1e-300))


@kernel
def _log_product(survivors: Survivors, slot: int, v: float) -> float:
    """log Π (1 - r s) over a slot's survivors, row by row."""
    spared, total, product = math.exp(-v), 0.0, 1.0
    for row in range(survivors.leaving[slot], len(survivors.r)):
        if survivors.first[row] <= slot and (row >= survivors.leaving[slot + 1] or not survivors.event[row]):
            factor = max(1 - survivors.r[row], 1e-100) + survivors.r[row] * spared
            if survivors.weights[row] == 1.0 and product > 1e-200:
                product *= factor
            else:
                total, product = total + math.log(product) + survivors.weights[row] * math.log(factor), 1.0
    return total + math.log(product)


@inline
def product_exceeds(survivors: Survivors, slot: int, v: float, log_level: float) -> bool:
    """Whether log Π (1 - r s) over a slot's survivors exceeds a level. The series decides nearly every case."""
    upper, gap = _series(survivors.powers, slot, -math.expm1(-v))
    if upper <= log_level or upper - gap > log_level:
        return upper > log_level
    return _log_product(survivors, slot, v) > log_level


@inline
def single_jump(stream: np.ndarray, b: float, r: float) -> float:
    """A draw from the density ∝ (1 - e^(-rv)) e^(-bv) / (1 - e^(-v)): one event, under the exponential link."""
    if b > 4 * (1 + r):  # the density is at most r e^(-(b - 1) v)
        while True:
            v, u = exponential(stream) / (b - 1), uniform(stream)
            if u < 1 - v * (1 + r) / 2 or u * r * math.expm1(v) < -math.expm1(-r * v):
                return v
    spread = math.log1p(r / b)
    while True:  # 1 / (1 - e^(-v)) ≤ 1/v + 1, and both parts are mixtures of exponentials
        if uniform(stream) * (spread + r / (b + r) / b) < spread:
            v = exponential(stream) / (b * math.exp(spread * uniform(stream)))
        else:
            v = exponential(stream) / b + exponential(stream) / (b + r)
        if uniform(stream) * (1 + v) * -math.expm1(-v) < v:
            return v


@kernel
def tied_jump(stream: np.ndarray, b: float, r: np.ndarray, weights: np.ndarray) -> float:
    """A draw from the density ∝ Π (1 - e^(-rv))^weight e^(-bv) / (1 - e^(-v)), for positive r."""
    d, total, squares = 0.0, 0.0, 0.0
    for i in range(len(r)):
        d, total, squares = d + weights[i], total + weights[i] * r[i], squares + weights[i] * r[i] ** 2
    if b > 2 and (total + 1) * d < 3 * (b - 1):
        for _ in range(_QUICK_TRIES):  # the density is at most Π r × v^(d - 1) e^(-(b - 1) v)
            v, level = gamma(stream, d) / (b - 1), -exponential(stream)
            ratio = math.log(v / math.expm1(v))
            if level < ratio - total * v / 2:
                return v
            if level < ratio - total * v / 2 + squares * v * v / 24:
                for i in range(len(r)):
                    ratio += weights[i] * math.log(-math.expm1(-r[i] * v) / (r[i] * v))
                if level < ratio:
                    return v
    slot: Any = np.int64(0)  # numba would compile the next kernel a second time for a literal 0
    return _adaptive_jump(stream, b, r, weights, no_survivors(), slot, d / (b + total / 2))


@inline
def crowded_proposal(stream: np.ndarray, c: float, total: float) -> tuple[float, float]:
    """A proposal for one logistic event whose survivors' Σ r is at least `CROWDED`.

    Returns v and the log level that their product must exceed for v to stand, which is minus infinity if the
    bound Π ≥ e^(-v Σ r) already shows that it does. The product is at most e^(-(Σ r - 30) v) + e^(-45).
    """
    decay = total - 30
    steep = uniform(stream) * (c + _PLATEAU * (c + decay)) < c
    v, u = exponential(stream) / (c + decay if steep else c), uniform(stream)
    if decay * v < 20 and u < 1 - 30 * v - 1e-10:
        return v, -np.inf
    return v, math.log(u * (math.exp(-decay * v) + _PLATEAU))


@kernel
def logistic_jump(stream: np.ndarray, c: float, d: float, survivors: Survivors, slot: int) -> float:
    """A draw from the density ∝ s^(d - 1) e^(-cv) Π_surviving (1 - r s): equation (20) of De Blasi and Hjort."""
    total = survivors.powers[slot, 0]
    if d == 1.0:  # the product is at most e^(-decay v) + e^(-decay)
        decay = SLOPE * total
        plateau = math.exp(-decay)
        for _ in range(2 * _QUICK_TRIES):
            steep = uniform(stream) * (c + plateau * (c + decay)) < c
            v = exponential(stream) / (c + decay if steep else c)
            if product_exceeds(survivors, slot, v, math.log(uniform(stream) * (math.exp(-decay * v) + plateau))):
                return v
    return _adaptive_jump(stream, c, np.ones(1), np.full(1, d), survivors, slot, d / (c + total + d / 2))


@kernel
def _concave_part(v: float, b: float, r: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """log [v / (1 - e^(-v))] - bv + Σ log(1 - e^(-rv)) over all the dying but the first; and its slope."""
    size = -math.expm1(-v)
    value = math.log(v / size) - b * v
    slope = (0.5 - v / 12 if v < 1e-4 else 1 / v - (1 - size) / size) - b
    for i in range(len(r)):
        count = weights[i] - (i == 0)
        if count > 0:
            dies = -math.expm1(-r[i] * v)
            value, slope = value + count * math.log(dies), slope + count * r[i] * (1 - dies) / dies
    return value, slope


@kernel
def _convex_part(v: float, r: float, survivors: Survivors, slot: int, exact: bool) -> float:
    """The rest of the log density, which is convex and falls; unless `exact`, a cheap upper bound on it."""
    value = math.log(-math.expm1(-r * v) / v) if v > 0 else math.log(r)
    if len(survivors.powers):
        upper, gap = _series(survivors.powers, slot, -math.expm1(-v))
        value += _log_product(survivors, slot, v) if exact and gap > 1e-12 else upper
    return value


@inline
def _inside(low: float, high: float, if_unbounded: float, divisor: float) -> float:
    """A point in a piece: its geometric middle or, if it starts at 0, its end over `divisor`."""
    if high == np.inf:
        return if_unbounded
    return math.sqrt(low) * math.sqrt(high) if low > 0 else high / divisor


@kernel
def _adaptive_jump(
    stream: np.ndarray, b: float, r: np.ndarray, weights: np.ndarray, survivors: Survivors, slot: int, guess: float
) -> float:
    """Concave-convex adaptive rejection (Görür and Teh 2011), for either link.

    On each piece, a tangent of the concave part plus a chord of the convex part bounds the log density. A
    piece whose proposal is refused is split. Under the logistic link the dying all have r = 1.
    """
    size = 8 * _MOST_PIECES
    work = np.empty((8, size))
    low, high, convex_low, convex_high, start, slope, log_mass, mass = work
    n_dying = weights.sum()
    spread = min(1.0, 1.5 / math.sqrt(n_dying))
    exact, n = False, 0

    def bound(j: int) -> None:
        touch = _inside(low[j], high[j], low[j], 1.2)
        touch = min(touch, low[j] + (10 + 2 * n_dying) / b)  # any farther, and the tangent would cancel
        value, tangent = _concave_part(touch, b, r, weights)
        width = high[j] - low[j]
        start[j] = value + tangent * (low[j] - touch) + convex_low[j]
        slope[j] = tangent + (0.0 if width == np.inf else (convex_high[j] - convex_low[j]) / width)
        if abs(slope[j]) * width < 1e-12:
            log_mass[j] = start[j] + math.log(width)
        elif slope[j] < 0:
            log_mass[j] = start[j] + math.log(math.expm1(slope[j] * width) / slope[j])
        else:
            log_mass[j] = start[j] + slope[j] * width + math.log(-math.expm1(-slope[j] * width) / slope[j])

    while True:
        if n == 0 or (n == _MOST_PIECES and not exact):  # start, or start again without the cheap bound
            exact, n = n > 0, 1
            low[0], high[0], convex_low[0] = 0.0, np.inf, _convex_part(0.0, r[0], survivors, slot, exact)
        if n < 4:
            j, cut = n - 1, guess * math.exp(spread * (0.8 * n - 1.4) * n**0.5)
        else:
            j = _pick_piece(stream, log_mass[:n], mass)
            if log_mass[j] < np.inf:
                v = _point_in_piece(stream, low[j], high[j], slope[j])
                level = start[j] + slope[j] * (v - low[j]) - exponential(stream) - _concave_part(v, b, r, weights)[0]
                level -= math.log(-math.expm1(-r[0] * v) / v)
                if product_exceeds(survivors, slot, v, level) if len(survivors.powers) else level < 0:
                    return v
            elif n == size or log_mass[j] != np.inf:
                raise FloatingPointError("The density of a jump of the Beta process is not finite.")
            cut = _inside(low[j], high[j], max(2 * low[j], low[j] * (low[j] / guess) ** 0.5), 3.0)
        if n < size:
            low[n], high[n], convex_high[n], high[j] = cut, high[j], convex_high[j], cut
            convex_high[j] = convex_low[n] = _convex_part(cut, r[0], survivors, slot, exact)
            for k in (j, n):
                bound(k)
            n += 1


@inline
def _pick_piece(stream: np.ndarray, log_mass: np.ndarray, sums: np.ndarray) -> int:
    """A piece drawn by its mass or, if some mass is infinite or NaN, that piece. `sums` is work space."""
    top, total = -np.inf, 0.0
    for j in range(len(log_mass)):
        if not log_mass[j] < np.inf:
            return j
        top = max(top, log_mass[j])
    for j in range(len(log_mass)):
        total += math.exp(log_mass[j] - top)
        sums[j] = total
    j, target = 0, uniform(stream) * total
    while j < len(log_mass) - 1 and sums[j] < target:
        j += 1
    return j


@inline
def _point_in_piece(stream: np.ndarray, low: float, high: float, slope: float) -> float:
    """A draw from the density ∝ e^(slope × v) between two ends."""
    width, u = high - low, uniform(stream)
    if abs(slope) * width < 1e-12:
        return low + u * width
    inward = -math.log1p(u * math.expm1(-abs(slope) * width)) / abs(slope)
    return low + inward if slope < 0 else high - inward
