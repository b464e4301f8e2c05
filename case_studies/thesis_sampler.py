"""The gamma-chain sampler of the monotone Aalen thesis (section 4.2), with its printed weights or the right ones.

It is here to show what the printed weights do, and is no part of the package.

A level λ of term j, on a piece with R deaths, has the conditional density (4.1). That is Σ_r β_r f_r(λ), where

    Σ_r β_r λ^r = Π_i (λ x_i + h_i)                                                                    (4.2)
    f_r(λ) ∝ λ^r × Gamma(λ; a, a / previous level) × Gamma(next level; a, a / λ) × exp(-λ × exposure)

Here x_i is the covariate of death i and h_i, `others`, its hazard from the other terms. Component r should have the
weight β_r ∫ f_r. Section 4.2.1 gives it β_r. By (4.2) at λ = 1, that is to count the deaths that fall to term j when
each does so with the chance x_i / (x_i + h_i): as if the level were 1, in whatever unit time has. With the current
level in place of 1, the same count is a Gibbs step whose r has the right weights. So no sum of 2^R terms is needed,
nor the thesis's approximation to it.

The knots move by the Metropolis steps that section 4.2.2 offers: a shift, and the birth or death of the last one.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
import pandas as pd

import hazardry as hz

SWEEPS, BURN_IN = 500, 100
"""The thesis's, in every example."""
MOST_KNOTS = 500
compiled = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
"""For the steps of `_chain`. Python cannot call them, so they compile sooner."""


class Prior(NamedTuple):
    """In the symbols of section 4.1."""

    a0: float
    b0: float
    a: float
    c: float
    d: float


class Rows(NamedTuple):
    """The data as one term sees them."""

    time: np.ndarray
    died: np.ndarray
    x: np.ndarray
    others: np.ndarray


class State(NamedTuple):
    """Term j has `n_knots[j]` + 1 pieces. Piece k is (edges[j, k], edges[j, k + 1]], at the log level `logs[j, k]`."""

    n_knots: np.ndarray
    edges: np.ndarray
    logs: np.ndarray
    hazards: np.ndarray
    """What each term adds to each row's hazard, at the row's time."""


def sample(
    time: pd.Series,
    died: pd.Series,
    covariates: pd.DataFrame,
    prior: hz.GammaChain,
    times: np.ndarray,
    rng: np.random.Generator,
    *,
    printed: bool,
    sweeps: int = SWEEPS,
) -> np.ndarray:
    """One chain's A_j at `times`, of shape (draws, terms, times). The first term is an intercept.

    The prior has all five of the thesis's values, or a0, b0 and `knots=[]`.
    """
    values = Prior(*(prior[name] for name in ("first_shape", "first_rate", "smoothness", "jump_decay", "jump_rate")))
    x = np.array([np.ones(len(time)), *np.transpose(covariates.to_numpy(float))])
    rows = Rows(np.array(time, dtype=float), np.array(died, dtype=bool), x[0], np.zeros(len(time)))
    edges = np.zeros((len(x), MOST_KNOTS + 2))
    edges[:, 1] = rows.time.max()
    state = State(np.zeros(len(x), dtype=int), edges, np.zeros(edges.shape), np.zeros(x.shape))
    curves = np.zeros((sweeps, len(x), len(times)))
    _chain(rows, x, values, state, printed, rng.integers(2**32), np.array(times, dtype=float), curves)
    return curves[BURN_IN:]


@numba.njit(error_model="numpy", no_cfunc_wrapper=True)
def _chain(
    data: Rows,
    x: np.ndarray,
    prior: Prior,
    state: State,
    printed: bool,
    seed: int,
    times: np.ndarray,
    curves: np.ndarray,
) -> None:
    """Start from the prior, and fill in `curves` sweep by sweep."""
    np.random.seed(seed)  # noqa: NPY002  # numba's own generator
    time, died, _, others = data
    n_knots, edges, logs, hazards = state
    n_terms = len(x)
    for j in range(n_terms):
        n_knots[j] = _start(edges[j], logs[j], prior, edges[j, 1])
        _fill_hazards(hazards[j], time, x[j], edges[j], logs[j])
    for sweep in range(len(curves)):
        for j in range(n_terms):
            rows = Rows(time, died, x[j], others)
            for i in range(len(time)):
                others[i] = 0.0
                for other in range(n_terms):
                    others[i] += hazards[other, i] * (other != j)
            for k in range(n_knots[j] + 1):
                _draw_level(rows, edges[j], logs[j], k, n_knots[j], prior, printed)
                if k < n_knots[j]:
                    _shift_knot(rows, edges[j], logs[j], k + 1, prior)
            if prior.d > 0:
                n_knots[j] = _birth_or_death(rows, edges[j], logs[j], n_knots[j], prior)
            _fill_hazards(hazards[j], time, x[j], edges[j], logs[j])
            for k in range(n_knots[j] + 1):
                level, stop = math.exp(logs[j, k]), edges[j, k + 1] if k < n_knots[j] else np.inf
                for t in range(len(times)):
                    curves[sweep, j, t] += level * max(min(times[t], stop) - edges[j, k], 0.0)


@compiled
def _uniform() -> float:
    return 1 - np.random.random()  # noqa: NPY002


@compiled
def _log_of_gamma(shape: float, rate: float) -> float:
    """The logarithm of a gamma variable, which does not underflow at small shapes."""
    return _draw_log(shape, math.log(rate), -np.inf)


@compiled
def _start(edges: np.ndarray, logs: np.ndarray, prior: Prior, end: float) -> int:
    """A path from the prior, by thinning a Poisson process of rate d. Returns its number of knots."""
    n, logs[0], place = 0, _log_of_gamma(prior.a0, prior.b0), -math.log(_uniform()) / prior.d
    while place < end and n < MOST_KNOTS:
        if _uniform() <= math.exp(-prior.c * place):
            n += 1
            edges[n], logs[n] = place, logs[n - 1] + _log_of_gamma(prior.a, prior.a)
        place -= math.log(_uniform()) / prior.d
    edges[n + 1] = end
    return n


@compiled
def _fill_hazards(hazards: np.ndarray, time: np.ndarray, x: np.ndarray, edges: np.ndarray, logs: np.ndarray) -> None:
    for i in range(len(time)):
        k = 0
        while edges[k + 1] < time[i]:
            k += 1
        hazards[i] = x[i] * math.exp(logs[k])


@compiled
def _draw_level(
    rows: Rows, edges: np.ndarray, logs: np.ndarray, k: int, n_knots: int, prior: Prior, printed: bool
) -> None:
    """Choose the component r of (4.1), and draw level k from f_r."""
    start, stop, r, exposure = edges[k], edges[k + 1], 0, 0.0
    level = 1.0 if printed else math.exp(logs[k])
    for i in range(len(rows.time)):
        exposure += rows.x[i] * max(min(rows.time[i], stop) - start, 0.0)
        if rows.died[i] and start < rows.time[i] <= stop and rows.x[i] > 0:
            r += _uniform() * (level * rows.x[i] + rows.others[i]) <= level * rows.x[i]
    shape, log_rate = (prior.a, math.log(prior.a) - logs[k - 1]) if k else (prior.a0, math.log(prior.b0))
    log_rate = np.logaddexp(log_rate, np.log(exposure))
    if k < n_knots:
        logs[k] = _draw_log(shape + r - prior.a, log_rate, math.log(prior.a) + logs[k + 1])
    else:
        logs[k] = _draw_log(shape + r, log_rate, -np.inf)


@compiled
def _draw_log(power: float, log_rate: float, log_pull: float) -> float:
    """u = log λ, where λ has the density λ^(power - 1) exp(-rate λ - pull / λ).

    That of u is log-concave. It is drawn by rejection, from an envelope that is flat about the mode, and follows the
    chords from the mode beyond that.
    """

    def log_density(u: float) -> float:
        return power * u - math.exp(log_rate + u) - math.exp(log_pull - u)

    log_root = np.log((abs(power) + math.sqrt(power**2 + 4 * math.exp(log_rate + log_pull))) / 2)
    mode = log_root - log_rate if power > 0 else log_pull - log_root if power < 0 else (log_pull - log_rate) / 2
    top, left, right = log_density(mode), 0.125, 0.125
    while log_density(mode - left) > top - 0.5:
        left *= 2
    while log_density(mode + right) > top - 0.5:
        right *= 2
    left_drop, right_drop = top - log_density(mode - left), top - log_density(mode + right)
    left_tail, right_tail = left * math.exp(-left_drop) / left_drop, right * math.exp(-right_drop) / right_drop
    while True:
        step, drop = _uniform() * (left_tail + left + right + right_tail) - left_tail - left, 0.0
        if step < -left:
            drop = left_drop - math.log(_uniform())
            step = -left * drop / left_drop
        elif step > right:
            drop = right_drop - math.log(_uniform())
            step = right * drop / right_drop
        if math.log(_uniform()) - drop <= log_density(mode + step) - top:
            return mode + step


@compiled
def _gain(rows: Rows, start: float, stop: float, old_log: float, new_log: float) -> float:
    """The change in the log likelihood when the level on (start, stop] changes."""
    old, new, gain = math.exp(old_log), math.exp(new_log), 0.0
    for i in range(len(rows.time)):
        gain -= (new - old) * rows.x[i] * max(min(rows.time[i], stop) - start, 0.0)
        if rows.died[i] and start < rows.time[i] <= stop:
            gain += np.log((new * rows.x[i] + rows.others[i]) / (old * rows.x[i] + rows.others[i]))
    return gain


@compiled
def _shift_knot(rows: Rows, edges: np.ndarray, logs: np.ndarray, k: int, prior: Prior) -> None:
    """Propose knot k anywhere between its neighbours, with the target (4.4)."""
    old, new = edges[k], edges[k + 1] - _uniform() * (edges[k + 1] - edges[k - 1])
    gain = _gain(rows, old, new, logs[k], logs[k - 1]) if new > old else _gain(rows, new, old, logs[k - 1], logs[k])
    if math.log(_uniform()) < gain - prior.c * (new - old):
        edges[k] = new


@compiled
def _birth_or_death(rows: Rows, edges: np.ndarray, logs: np.ndarray, n: int, prior: Prior) -> int:
    """Propose a knot in the last piece, with a level from the prior, or to drop the last. Returns their number."""
    end = edges[n + 1]
    if _uniform() < 0.5:
        place, new_log = end - _uniform() * (end - edges[n]), logs[n] + _log_of_gamma(prior.a, prior.a)
        ratio = math.log(prior.d * (end - edges[n])) - prior.c * place + _gain(rows, place, end, logs[n], new_log)
        if n < MOST_KNOTS and math.log(_uniform()) < ratio:
            edges[n + 1], edges[n + 2], logs[n + 1] = place, end, new_log
            return n + 1
    elif n:
        gain = _gain(rows, edges[n], end, logs[n], logs[n - 1])
        if math.log(_uniform()) < gain - math.log(prior.d * (end - edges[n - 1])) + prior.c * edges[n]:
            edges[n] = end
            return n - 1
    return n
