"""The parts of a gamma chain's log prior that a sensitivity analysis raises to a power."""

import numpy as np
from scipy import special

from hazardry.core.priors.gamma_chain import JUMP_RATE_SHAPE, SMOOTHNESS_SD
from hazardry.samplers.chains import Point
from hazardry.samplers.gamma.space import ChainSpace, Steps


def top_level_priors(space: ChainSpace, steps: Steps) -> Point:
    """For each draw, the log densities of the first log levels, the steps and the numbers of knots, up to constants.

    A learnt smoothness takes the place of its steps, and a learnt rate that of its number. Each step's term is measured
    from its prior mean. Otherwise a power would rescale the density by a factor for each knot, and so change the prior
    of their number too.
    """
    first, size, a = steps.log_levels[..., 0], np.diff(steps.log_levels), space["smoothness"][:, None]
    is_step = (np.arange(space.capacity) < steps.n_knots[..., None]) & ~space.is_learnt[:, None]
    symmetric = size - 2 * np.logaddexp(0.0, size) - 2 * (special.digamma(a) - special.digamma(2 * a))
    gamma = (
        size - np.expm1(np.where(is_step & ~space.is_symmetric[:, None], size, 0.0)) - special.digamma(a) + np.log(a)
    )
    of_count = np.zeros(len(first))
    for j in np.flatnonzero(space.is_random & ~space.has_rate):
        m = steps.n_knots[:, j]
        if space.n_sites[j]:  # binomial
            of_count += m * special.logit(space.site_chance[j]) - special.gammaln(space.n_sites[j] - m + 1)
        else:  # Poisson
            of_count += m * np.log(space["jump_rate"][j] * space.knots_per_rate[j])
        of_count -= special.gammaln(m + 1)
    log_smoothness = np.log(steps.smoothness / space["smoothness"])[:, space.is_learnt]
    rate = steps.jump_rate[:, space.has_rate] / space["jump_rate"][space.has_rate]
    return {
        "first_level": first @ space["first_shape"] - np.exp(first) @ space["first_rate"],
        "steps": np.sum(a * np.where(space.is_symmetric[:, None], symmetric, gamma), axis=(1, 2), where=is_step),
        "n_knots": of_count,
        "smoothness": -np.sum(log_smoothness + (log_smoothness / SMOOTHNESS_SD) ** 2 / 2, axis=1),
        "jump_rate": np.sum((JUMP_RATE_SHAPE - 1) * np.log(rate) - JUMP_RATE_SHAPE * rate, axis=1),
    }
