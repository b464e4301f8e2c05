"""The moves of a hierarchical gamma chain's smoothness and knot rate. They leave prior × likelihood^β invariant.

The monotone Aalen thesis (§4.1) fixes both. Here, about the centres in `Priors`,

    log a ~ Normal(log smoothness, SMOOTHNESS_SD),    Λ ~ Gamma(s, s / knot_mean),    s = JUMP_RATE_SHAPE,

where Λ is the expected number of Poisson knots, which is proportional to the thesis's d. Given m knots,
Λ ~ Gamma(s + m, s / knot_mean + 1). The state holds a and Λ as `Chains.smoothness` and `Chains.knot_mean`.
"""

import math

import numpy as np

from hazardry.core.jit import kernel
from hazardry.core.priors.gamma_chain import JUMP_RATE_SHAPE, SMOOTHNESS_SD
from hazardry.samplers.gamma.increments import increments_of, log_increment, log_step, log_step_constant
from hazardry.samplers.gamma.pieces import Work, current_and_proposed, fit_of
from hazardry.samplers.gamma.tables import Chains, Priors
from hazardry.samplers.numeric.stream import exponential, gamma, normal, uniform


@kernel
def update_hyperparameters(
    stream: np.ndarray, priors: Priors, chains: Chains, work: Work, replica: int, j: int, beta: float
) -> None:
    """Update the knot rate from its gamma conditional, and the smoothness given the steps and then with them.

    It follows `update_component`, whose work it uses. The last move rescales the steps along with the
    smoothness, without which a large smoothness and small steps would hold each other in place.
    """
    m, level = chains.n_knots[replica, j], chains.level[replica, j]
    law = increments_of(priors, chains, replica, j)
    a = law.a
    if priors.knot_mean[j] > 0 and priors.n_sites[j] == 0:
        chains.knot_mean[replica, j] = gamma(stream, JUMP_RATE_SHAPE + m) / (JUMP_RATE_SHAPE / priors.knot_mean[j] + 1)
    old, new = current_and_proposed(chains, work, replica, j)
    for attempt in range(5):
        together = attempt >= 3
        move = normal(stream) * (1.0 if together else 2.4 / math.sqrt(1 + m / 2))
        proposed = a * math.exp(move)
        factor = math.exp(-move / 2) if together else 1.0
        pivot = int(uniform(stream) * (m + 1))
        offset = math.log(a / priors.smoothness[j])
        ratio = (offset**2 - (offset + move) ** 2) / (2 * SMOOTHNESS_SD**2) + m * math.log(factor)
        ratio += m * (log_step_constant(proposed, law.symmetric) - log_step_constant(a, law.symmetric))
        for k in range(m + 1):
            new.level[k] = level[pivot] + factor * (level[k] - level[pivot])
            if k > 0:
                step, old_step = new.level[k] - new.level[k - 1], level[k] - level[k - 1]
                ratio += log_step(step, proposed, law.symmetric) - log_step(old_step, a, law.symmetric)
            if together:
                new.fit[k] = fit_of(work, old, k, new.level[k])
                ratio += beta * (new.fit[k] - old.fit[k]) if beta > 0 else 0.0
        if ratio + log_increment(law, 0, new.level[0]) - log_increment(law, 0, level[0]) > -exponential(stream):
            a = proposed
            for k in range(m + 1 if together else 0):
                level[k], old.fit[k] = new.level[k], new.fit[k]
    chains.smoothness[replica, j] = a
