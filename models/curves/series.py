"""Summaries of one path of a baseline at many relative risks r, from a single pass over it.

A path over a large sample has thousands of tiny steps. A function of r × step is a power series in r, whose
coefficients are sums over those steps and serve every r. The few large steps are taken for each r in closed form. The
terms left out come to less than 1e-13 of a cumulative hazard, or of the time over which an area is taken.
"""

import math

import numpy as np

from hazardry.core.jit import inline, vector_kernel
from hazardry.core.paths import Paths

_TERMS = 14
_POWERS = np.arange(1, _TERMS + 1)
_OF_EXP = -np.cumprod(-1.0 / _POWERS)
"""The coefficients of 1 - e^(-x), from the first power on."""
_OF_LOG = 1.0 / _POWERS
"""Those of -log(1 - x)."""
_UNDERFLOW = 745.0


@vector_kernel
def accumulate_at_risks(paths: Paths, times: np.ndarray, r: np.ndarray, logistic: bool) -> np.ndarray:
    """r × drift + Σ f(r, jump) up to sorted times, of shape (paths, rows, times) for `r` of shape (paths, rows).

    For a jump v, f is the chance of failing 1 - e^(-rv), which gives the cumulative hazard under proportional hazards.
    If `logistic` it is -log(1 - rs), with s = 1 - e^(-v), which gives -log S under that link.
    """
    values, sums, large = np.empty((*r.shape, len(times))), np.empty(_TERMS), np.empty(r.shape[1])
    series, small = (_OF_LOG, 0.125) if logistic else (_OF_EXP, 0.5)
    for p in range(len(r)):
        j, stop, drift, previous, most = paths.bounds[p], paths.bounds[p + 1], 0.0, 0.0, r[p].max()
        sums[:], large[:] = 0.0, 0.0
        for k, time in enumerate(times):
            while j < stop and paths.time[j] <= time:
                size = -math.expm1(-paths.jump[j]) if logistic else paths.jump[j]
                if most * size < small:
                    power = 1.0
                    for n in range(_TERMS):
                        power *= most * size
                        sums[n] += power
                else:
                    for i in range(len(large)):
                        large[i] -= math.log1p(-r[p, i] * size) if logistic else math.expm1(-r[p, i] * size)
                j, drift, previous = j + 1, drift + paths.drift[j], paths.time[j]
            is_between = j < stop and time > previous
            partial = paths.drift[j] * (time - previous) / (paths.time[j] - previous) if is_between else 0.0
            for i in range(len(large)):
                share = r[p, i] / most
                values[p, i, k] = r[p, i] * (drift + partial) + large[i] + share * _series(series, sums, share)
    return values


@vector_kernel
def areas_at_risks(paths: Paths, tau: float, r: np.ndarray) -> np.ndarray:
    """∫ exp(-r V(t)) dt from 0 to `tau`, in the shape (paths, rows) of `r`.

    Entries are gathered into *runs*, over which V stays within `reach` of a `centre`. With u = (V - centre) / reach,
    `moments[n]` is (n + 1) ∫ u^n dt over the run. A run may rise by a quarter of 1 / r or of V.
    """
    areas, moments = np.zeros(r.shape), np.zeros(_TERMS)
    for p in range(len(r)):
        j, stop, level, previous, least_reach = paths.bounds[p], paths.bounds[p + 1], 0.0, 0.0, 0.125 / r[p].max()
        while previous < tau and level < np.inf:
            reach = max(least_reach, 0.125 * level)
            centre, first = level + reach, j
            moments[:] = 0.0
            while previous < tau:
                time, drift, jump = (paths.time[j], paths.drift[j], paths.jump[j]) if j < stop else (tau, 0.0, 0.0)
                if time > tau:
                    time, drift = tau, drift * (tau - previous) / (time - previous)
                if level + drift <= centre + reach:
                    _add_moments(moments, time - previous, (level - centre) / reach, (level + drift - centre) / reach)
                elif j == first:  # too steep for any run
                    for i in range(r.shape[1]):
                        mean = -math.expm1(-r[p, i] * drift) / (r[p, i] * drift) if r[p, i] * drift > 1e-300 else 1.0
                        areas[p, i] += math.exp(-r[p, i] * level) * (time - previous) * mean
                else:
                    break
                j, level, previous = j + 1, level + (drift + jump), time
            for i in range(r.shape[1] if moments[0] else 0):
                if r[p, i] * centre < _UNDERFLOW:
                    areas[p, i] += math.exp(-r[p, i] * centre) * _series(_OF_EXP, moments, r[p, i] * reach)
    return areas


@inline
def _add_moments(moments: np.ndarray, width: float, low: float, high: float) -> None:
    """Where u goes straight from `low` to `high`, (n + 1) ∫ u^n dt is the width times Σ_k low^k high^(n - k)."""
    power = total = width
    for n in range(_TERMS):
        moments[n] += total
        power *= low
        total = total * high + power


@inline
def _series(coefficients: np.ndarray, sums: np.ndarray, x: float) -> float:
    """Σ coefficients[n] sums[n] x^n."""
    total = 0.0
    for n in range(_TERMS - 1, -1, -1):
        total = total * x + coefficients[n] * sums[n]
    return total
