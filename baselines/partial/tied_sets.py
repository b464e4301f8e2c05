"""Which d of a risk set fail together: the sums behind the exact partial likelihood (Cox 1972, section 6).

The factor of d tied events has the denominator e_d, the sum over all subsets of d subjects of the product of their
relative risks r. Let each subject fail on its own with the odds θr, so with the chance p = θr / (1 + θr), and let N
count the failures. Then, for any θ,

    e_d = P(N = d) Π (1 + θr) / θ^d.

θ is chosen to make E N = d, so that P(N = d) is never small. That chance is a Fourier coefficient,

    P(N = d) = Σ_z z^(-d) Π (1 - p + pz) / M,    over the M-th roots of unity z,

but for the chances of d ± M, d ± 2M, ..., and M is taken so large that those are below rounding error. At most
about 25 of the terms matter, whatever d is, so the work is proportional to the number of rows at risk.

With `share` c_z the terms of that sum divided by their total, and `tilted` q = pz / (1 - p + pz), a subject is among
the d with the chance Σ_z c_z q, and two are with the chance Σ_z c_z q q'.
"""

from typing import NamedTuple

import numpy as np

from hazardry.core.jit import kernel

NEGLIGIBLE = 42.0
"""Chances and terms below the exponential of minus this are left out."""


class TiedSets(NamedTuple):
    """The slots with more than one event, and the rows of `RiskSets` that may be at risk in each."""

    slot: np.ndarray
    n_events: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    first: np.ndarray
    """Each row's first slot."""
    weights: np.ndarray
    """Each row's number of subjects."""


class TiedSums(NamedTuple):
    """What `tied_sums` gives. T is the total of a column over the subjects that fail, given their number."""

    log_denominator: np.ndarray
    """For each set, log e_d."""
    chance: np.ndarray
    """For each row, the chance that one of its subjects fails, summed over the sets."""
    total: np.ndarray
    """For each set and column, E T."""
    covariance: np.ndarray
    """For each row and column, the covariance of one subject's failing with T, summed over the sets."""


@kernel
def tied_sums(sets: TiedSets, r: np.ndarray, columns: np.ndarray, multiplier: np.ndarray) -> TiedSums:
    """The sums at the relative risks `r`. `multiplier` weights each set in `covariance`."""
    n_sets, n_columns = len(sets.slot), columns.shape[1]
    sums = TiedSums(np.zeros(n_sets), np.zeros(len(r)), np.zeros((n_sets, n_columns)), np.zeros(columns.shape))
    members = np.empty(len(r), dtype=np.int64)
    for s in range(n_sets):
        size, n, d = 0, 0.0, sets.n_events[s]
        for i in range(sets.start[s], sets.stop[s]):
            if sets.first[i] <= sets.slot[s]:
                members[size] = i
                size += 1
                n += sets.weights[i]
        rows = members[:size]
        if d == n:  # all fail, so nothing is random
            for i in rows:
                sums.log_denominator[s] += sets.weights[i] * np.log(r[i])
                sums.chance[i] += 1.0
                for j in range(n_columns):
                    sums.total[s, j] += sets.weights[i] * columns[i, j]
            continue

        theta, variance = _tilt(rows, r, sets.weights, d)
        roots, share = _roots(n, d, variance)
        for i in rows:
            p, weight = theta * r[i] / (1 + theta * r[i]), sets.weights[i]
            sums.log_denominator[s] += weight * np.log1p(theta * r[i])
            for k in range(len(roots)):
                factor = 1 - p + p * roots[k]
                share[k] *= factor if weight == 1 else factor**weight
        probability = share.sum().real
        sums.log_denominator[s] += np.log(probability) - d * np.log(theta)

        tilted = np.empty(len(roots), dtype=np.complex128)
        tilted_total = np.zeros((n_columns, len(roots)), dtype=np.complex128)
        for k in range(len(roots)):
            share[k] /= probability
        for i in rows:
            chance = _tilted_chances(theta * r[i], roots, share, tilted)
            sums.chance[i] += chance
            for j in range(n_columns):
                value = sets.weights[i] * columns[i, j]
                sums.total[s, j] += chance * value
                for k in range(len(roots)):
                    tilted_total[j, k] += tilted[k] * value
        if n_columns == 0:
            continue
        for i in rows:
            _tilted_chances(theta * r[i], roots, share, tilted)
            for j in range(n_columns):
                covariance = 0.0
                for k in range(len(roots)):
                    excess = tilted_total[j, k] + (1 - tilted[k]) * columns[i, j] - sums.total[s, j]
                    covariance += (share[k] * tilted[k] * excess).real
                sums.covariance[i, j] += multiplier[s] * covariance
    return sums


@kernel
def _tilt(rows: np.ndarray, r: np.ndarray, weights: np.ndarray, d: float) -> tuple[float, float]:
    """A θ for which E N is within 0.1 of d, and Var N there. E N is concave, so Newton's steps rise to it from 0."""
    theta = 0.0
    while True:
        mean, slope = 0.0, 0.0
        for i in rows:
            spared = 1 / (1 + theta * r[i])
            mean += weights[i] * (theta * r[i] * spared)
            slope += weights[i] * r[i] * spared * spared
        if not d - mean > 0.1 + 1e-12 * d:
            return theta, theta * slope
        theta += (d - mean) / slope


@kernel
def _roots(n: float, d: float, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """The roots z that matter, of the upper half circle; and z^(-d) / M, doubled to stand for the conjugate too.

    Bernstein's inequality says how far N can stray. M is odd, since 1 - p + pz can be 0 at z = -1. A term is at
    most exp(-Var N (1 - Re z)).
    """
    reach = NEGLIGIBLE / 3 + np.sqrt(NEGLIGIBLE**2 / 9 + 2 * NEGLIGIBLE * variance)
    m = int(min(reach, max(d, n - d)) + 1) // 2 * 2 + 1
    count = 1
    while 2 * count < m and variance * (1 - np.cos(2 * np.pi * count / m)) < NEGLIGIBLE:
        count += 1
    roots, start = np.empty(count, dtype=np.complex128), np.empty(count, dtype=np.complex128)
    for k in range(count):
        roots[k] = np.exp(2j * np.pi * k / m)
        start[k] = np.exp(-2j * np.pi * (k * d % m) / m) * (2 if k else 1) / m
    return roots, start


@kernel
def _tilted_chances(odds: float, roots: np.ndarray, share: np.ndarray, tilted: np.ndarray) -> float:
    """Fill `tilted` with q at each root, and return the subject's chance of being among those that fail."""
    p, chance = odds / (1 + odds), 0.0
    for k in range(len(roots)):
        factor = 1 - p + p * roots[k]
        tilted[k] = roots[k] * factor.conjugate() * (p / (factor.real**2 + factor.imag**2))
        chance += (share[k] * tilted[k]).real
    return chance
