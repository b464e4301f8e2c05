"""What the Metropolis moves of a gamma chain share: proposing one run of pieces in place of another.

A *run* is some successive pieces. With m knots W and the increments z of its log levels, a chain has the prior density

    Π_{k=1..m} μ(W_k) · Π_{k=0..m} p(z_k),

as at the end of §4.1 in the monotone Aalen thesis. There μ(t) = d exp(-ct); for knots on sites, μ is the odds of a knot
at a site. `increments` has p, and `tables` names the variables.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.samplers.gamma.increments import Increments, increments_of, log_increment, log_step, log_step_constant
from hazardry.samplers.gamma.pieces import StepFunction
from hazardry.samplers.gamma.tables import Chains, Priors
from hazardry.samplers.numeric.stream import uniform


class Law(NamedTuple):
    """One component's prior as it now stands, and the power β of the likelihood."""

    increments: Increments
    constant: float
    """The `log_step_constant` of the steps."""
    sites: np.ndarray
    decay: float
    knot_mean: float
    beta: float


class Run(NamedTuple):
    """A proposal to replace the pieces `first` to `stop` - 1. `change` is 1 for a birth, -1 for a death, and else 0."""

    first: int
    stop: int
    change: int
    log_ratio: float
    """The part of the Metropolis ratio that belongs to the move."""


NO_RUN = Run(0, 0, 0, -np.inf)


@kernel
def law_of(priors: Priors, chains: Chains, replica: int, j: int, beta: float) -> Law:
    """The law of component j."""
    sites = priors.sites[j, : priors.n_sites[j]]
    increments = increments_of(priors, chains, replica, j)
    constant = log_step_constant(increments.a, increments.symmetric)
    return Law(increments, constant, sites, priors.decay[j], chains.knot_mean[replica, j], beta)


@inline
def n_up_to(times: np.ndarray, t: float) -> int:
    """How many of the sorted times are at most t."""
    low, high = 0, len(times)
    while low < high:
        middle = (low + high) >> 1
        if times[middle] <= t:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def new_place(stream: np.ndarray, law: Law) -> float:
    """A place for a knot, with a chance proportional to μ."""
    u = uniform(stream)
    if len(law.sites):
        return law.sites[int(u * len(law.sites))]
    return -math.log1p(u * math.expm1(-law.decay)) / law.decay if law.decay > 1e-12 else u


@inline
def nearby_place(stream: np.ndarray, law: Law, low: float, knot: float, high: float) -> float:
    """A symmetric step from a knot, in time or along the sites. It may pass the neighbours `low` and `high`."""
    reach = uniform(stream) ** 3
    direction = 2 * uniform(stream) - 1
    if len(law.sites) == 0:
        return knot + direction * (high - low) * reach
    distance = 1 + int(abs(direction) * (n_up_to(law.sites, high) - n_up_to(law.sites, low)) * reach)
    site = n_up_to(law.sites, knot) - 1 + (distance if direction > 0 else -distance)
    return law.sites[site] if 0 <= site < len(law.sites) else high


@inline
def birth_ratio(law: Law, m: int, shape: float, z: float) -> float:
    """The log of prior over proposal, for a knot beside m others whose step z was drawn with the smoothness `shape`."""
    ratio = math.log(law.knot_mean / (m + 1))
    _, _, a, symmetric = law.increments
    if shape != a:
        ratio += law.constant - log_step_constant(shape, symmetric) + log_step(z, a - shape, symmetric)
    return ratio


@inline
def level_before(old: StepFunction, k: int) -> float:
    """The log level from which the increment z_k starts."""
    return old.level[k - 1] if k > 0 else 0.0


@inline
def ratio_without_likelihood(law: Law, old: StepFunction, new: StepFunction, m: int, run: Run) -> float:
    """The move's own log ratio, plus that of the prior of the increments into and out of the run."""
    first, stop, change, ratio = run
    last = stop - first + change - 1
    if new.level[0] != old.level[first]:
        before = level_before(old, first)
        ratio += log_increment(law.increments, first, new.level[0] - before)
        ratio -= log_increment(law.increments, first, old.level[first] - before)
    if stop <= m and new.level[last] != old.level[stop - 1]:
        ratio += log_increment(law.increments, stop, old.level[stop] - new.level[last])
        ratio -= log_increment(law.increments, stop, old.level[stop] - old.level[stop - 1])
    return ratio


@inline
def copy_run(old: StepFunction, new: StepFunction, first: int, stop: int, change: int, delta: float, at: int) -> None:
    """Start a proposed run as a copy of the old, with its levels moved by `delta`.

    For a birth, piece `at` is doubled. For a death, it takes in the next piece.
    """
    for i in range(stop - first + change + 1):
        k = first + i - (change if first + i > at else 0)
        new.knot[i], new.exposure[i], new.seen[i] = old.knot[k], old.exposure[k], old.seen[k]
        new.level[i] = old.level[k] + delta


@inline
def commit(old: StepFunction, new: StepFunction, m: int, run: Run) -> None:
    """Put an accepted run in place of the old one."""
    first, stop, change, _ = run
    for i in range(m + 2 - stop if change != 0 else 0):  # make room, or close the gap
        k = m + 1 - i if change > 0 else stop + i
        _put(old, k, old, k + change)
    for i in range(stop - first + change):
        _put(new, i, old, first + i)


@inline
def _put(source: StepFunction, k: int, target: StepFunction, i: int) -> None:
    target.knot[i], target.exposure[i], target.seen[i] = source.knot[k], source.exposure[k], source.seen[k]
    target.level[i], target.fit[i] = source.level[k], source.fit[k]
