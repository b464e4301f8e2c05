"""The prior of a gamma chain's log levels, through their increments z_0 = log λ_0 and z_k = log(λ_k / λ_(k-1)).

    first level        λ_0 ~ Gamma(a0, b0)             log p(z) = a0 z - b0 e^z + constant
    gamma step         e^z ~ Gamma(a, a)               log p(z) = a (z - e^z) + a log a - log Γ(a)
    symmetric step     e^z = G / G', both Gamma(a)     log p(z) = -2a log(2 cosh(z / 2)) + log Γ(2a) - 2 log Γ(a)

The first two are the prior in §4.1 of the monotone Aalen thesis, which counts levels from 1 and does not number these
equations. The third is not in the thesis. The increments are independent.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline
from hazardry.samplers.gamma.tables import Chains, Priors
from hazardry.samplers.numeric.stream import log_gamma


class Increments(NamedTuple):
    """One component's law of the increments."""

    a0: float
    b0: float
    a: float
    symmetric: bool


@inline
def increments_of(priors: Priors, chains: Chains, replica: int, j: int) -> Increments:
    """The law for component j, whose smoothness is part of the state."""
    return Increments(priors.first_shape[j], priors.first_rate[j], chains.smoothness[replica, j], priors.symmetric[j])


@inline
def log_step(z: float, a: float, symmetric: bool) -> float:
    """The log density of a step, without its constant. It is linear in a."""
    if symmetric:
        return -a * (abs(z) + 2 * math.log(1 + math.exp(-abs(z))))
    return a * z - a * math.exp(z)


@inline
def log_step_constant(a: float, symmetric: bool) -> float:
    """What `log_step` leaves out."""
    return math.lgamma(2 * a) - 2 * math.lgamma(a) if symmetric else a * math.log(a) - math.lgamma(a)


@inline
def log_increment(law: Increments, k: int, z: float) -> float:
    """The log density of z_k, without its constant."""
    return log_step(z, law.a, law.symmetric) if k > 0 else law.a0 * z - law.b0 * math.exp(z)


@inline
def draw_step(stream: np.ndarray, a: float, symmetric: bool) -> float:
    """A step from its prior."""
    return log_gamma(stream, a) - (log_gamma(stream, a) if symmetric else math.log(a))


@inline
def draw_increment(stream: np.ndarray, law: Increments, k: int) -> float:
    """z_k from its prior."""
    return draw_step(stream, law.a, law.symmetric) if k > 0 else log_gamma(stream, law.a0) - math.log(law.b0)
