"""Whole posterior paths of a survival curve, and the summaries that every Bayesian model takes from them.

A path is V(t) = -log S(t): straight lines, the *drift*, between jumps. The product integral S = Π (1 - dA), which
is (1.2) of the monotone Aalen thesis, makes a jump v of V a jump 1 - e^(-v) of the cumulative hazard A.

    accumulate       V(t), or A(t)
    rate             V'(t), the hazard rate
    area             ∫ exp(-V(t)) dt from 0 to tau, the restricted mean
    reweighted       ∫ f(u) dV(u) for a step function f: a spell at risk, or a relative risk that changes with time

In the kernels p numbers a path, j an entry of it, and `previous` is the time of the entry before.
"""

from typing import NamedTuple

import numpy as np

from hazardry.core.jit import kernel


class Paths(NamedTuple):
    """Several paths of -log S(t), end to end. Path p has the entries bounds[p] to bounds[p + 1] - 1.

    A path starts at 0 at time 0. Entry j adds `drift[j]` evenly over (time[j - 1], time[j]] and then `jump[j]`
    at time[j]. Times do not decrease, and after its last entry a path is flat. A jump may be infinite.
    """

    bounds: np.ndarray
    time: np.ndarray
    drift: np.ndarray
    jump: np.ndarray


@kernel
def accumulate(paths: Paths, times: np.ndarray, as_hazard: bool) -> np.ndarray:
    """-log S at sorted times, of shape (paths, times); if `as_hazard`, a jump v counts as 1 - exp(-v)."""
    values = np.empty((len(paths.bounds) - 1, len(times)))
    for p in range(len(values)):
        j, stop, total, previous = paths.bounds[p], paths.bounds[p + 1], 0.0, 0.0
        for k, time in enumerate(times):
            while j < stop and paths.time[j] <= time:
                total += paths.drift[j] + (-np.expm1(-paths.jump[j]) if as_hazard else paths.jump[j])
                previous = paths.time[j]
                j += 1
            partial = paths.drift[j] * (time - previous) / (paths.time[j] - previous) if j < stop else 0.0
            values[p, k] = total + (partial if time > previous else 0.0)
    return values


@kernel
def rate(paths: Paths, times: np.ndarray) -> np.ndarray:
    """The slope of the drift just before each sorted time (just after, at time 0), of shape (paths, times)."""
    values = np.zeros((len(paths.bounds) - 1, len(times)))
    for p in range(len(values)):
        j, stop, previous = paths.bounds[p], paths.bounds[p + 1], 0.0
        for k, time in enumerate(times):
            while j < stop and (paths.time[j] < time or paths.time[j] == previous):
                previous = paths.time[j]
                j += 1
            if j < stop:
                values[p, k] = paths.drift[j] / (paths.time[j] - previous)
    return values


@kernel
def area(paths: Paths, tau: float) -> np.ndarray:
    """For each path, the integral of S from 0 to `tau`.

    Where V rises evenly by `drift` over `width`, the area is S at the start × width × (1 - e^(-drift)) / drift.
    """
    areas = np.zeros(len(paths.bounds) - 1)
    for p in range(len(areas)):
        total, previous = 0.0, 0.0
        for j in range(paths.bounds[p], paths.bounds[p + 1]):
            width = min(paths.time[j], tau) - previous
            if width > 0.0:
                drift = paths.drift[j] * width / (paths.time[j] - previous)
                mean = -np.expm1(-drift) / drift if drift > 1e-5 else 1.0 - drift * (0.5 - drift / 6)
                areas[p] += np.exp(-total) * width * mean
                previous = min(paths.time[j], tau)
            total += paths.drift[j] + paths.jump[j]
            if paths.time[j] >= tau:
                break
        areas[p] += np.exp(-total) * (tau - previous)
    return areas


@kernel
def weighted_sum(a: Paths, weight_a: float, b: Paths, weight_b: float) -> Paths:
    """The paths weight_a · a + weight_b · b, pair by pair, for positive weights: how additive hazards add."""
    size = len(a.time) + len(b.time)
    result = Paths(np.zeros_like(a.bounds), np.empty(size), np.empty(size), np.empty(size))
    n = 0
    for p in range(len(a.bounds) - 1):
        i, j, previous = a.bounds[p], b.bounds[p], 0.0
        start_a = start_b = 0.0
        while i < a.bounds[p + 1] or j < b.bounds[p + 1]:
            time_a = a.time[i] if i < a.bounds[p + 1] else np.inf
            time_b = b.time[j] if j < b.bounds[p + 1] else np.inf
            time, drift, jump = min(time_a, time_b), 0.0, 0.0
            if time > previous and time_a < np.inf:
                drift += weight_a * a.drift[i] * ((time - previous) / (time_a - start_a))
            if time > previous and time_b < np.inf:
                drift += weight_b * b.drift[j] * ((time - previous) / (time_b - start_b))
            if time_a == time:
                jump, start_a, i = jump + weight_a * a.jump[i], time, i + 1
            if time_b == time:
                jump, start_b, j = jump + weight_b * b.jump[j], time, j + 1
            result.time[n], result.drift[n], result.jump[n] = time, drift, jump
            previous, n = time, n + 1
        result.bounds[p + 1] = n
    return Paths(result.bounds, result.time[:n], result.drift[:n], result.jump[:n])


@kernel
def reweighted(paths: Paths, edges: np.ndarray, factors: np.ndarray) -> Paths:
    """The paths with their increments multiplied by a step function of time that is nowhere negative.

    `factors` has the shape (paths or 1, len(edges) + 1). Column k applies on (edges[k - 1], edges[k]], the first
    from before time 0 and the last for ever. Edges do not decrease. A factor of 0 removes even an infinite jump.
    """
    n_paths = len(paths.bounds) - 1
    size = len(paths.time) + n_paths * len(edges)
    result = Paths(np.zeros_like(paths.bounds), np.empty(size), np.empty(size), np.empty(size))
    n = 0
    for p in range(n_paths):
        factor, k, previous = factors[p if len(factors) > 1 else 0], 0, 0.0
        for j in range(paths.bounds[p], paths.bounds[p + 1]):
            time, start = paths.time[j], previous
            while k < len(edges) and edges[k] < time:
                if edges[k] > start:
                    drift = paths.drift[j] * ((edges[k] - start) / (time - previous))
                    result.time[n], result.drift[n], result.jump[n] = edges[k], _product(factor[k], drift), 0.0
                    start, n = edges[k], n + 1
                k += 1
            drift = paths.drift[j] * ((time - start) / (time - previous)) if start > previous else paths.drift[j]
            result.time[n], result.drift[n] = time, _product(factor[k], drift)
            result.jump[n] = _product(factor[k], paths.jump[j])
            previous, n = time, n + 1
        result.bounds[p + 1] = n
    return Paths(result.bounds, result.time[:n], result.drift[:n], result.jump[:n])


@kernel
def _product(factor: float, increment: float) -> float:
    """factor × increment, with 0 × ∞ = 0."""
    return factor * increment if factor != 0.0 and increment != 0.0 else 0.0


@kernel
def with_chances_times(jumps: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The jumps whose chances of failing, 1 - e^(-v), are these jumps' times factors of at most 1."""
    result = np.empty(len(jumps))
    for j, v in enumerate(jumps):
        if v < 1e-3:  # in a large risk set nearly all are, and five terms of each series are exact to rounding
            s = factors[j] * v * (1 - v * (1 / 2 - v * (1 / 6 - v * (1 / 24 - v * (1 / 120)))))
            result[j] = s * (1 + s * (1 / 2 + s * (1 / 3 + s * (1 / 4 + s * (1 / 5)))))
        else:
            result[j] = -np.log1p(factors[j] * np.expm1(-v))
    return result


def scaled(paths: Paths, factor: np.ndarray) -> Paths:
    """Each path times its own positive factor: how proportional hazards scale."""
    per_entry = np.repeat(factor, np.diff(paths.bounds))
    with np.errstate(over="ignore"):
        return paths._replace(drift=paths.drift * per_entry, jump=paths.jump * per_entry)


def additive(components: list[Paths], x: np.ndarray) -> Paths:
    """The paths Σ_j x[j] · components[j], for covariates from 0 on."""
    nothing = np.zeros(0)
    total = Paths(np.zeros_like(components[0].bounds), nothing, nothing, nothing)
    for component, weight in zip(components, x, strict=True):
        if weight > 0:
            total = weighted_sum(total, 1.0, component, float(weight))
    return total
