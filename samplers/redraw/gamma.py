"""The cumulative hazard paths of stored gamma chains, continued under the prior past their window.

    A(t) = ∫_0^t α(s) ds,    α(s) = λ_k on (W_k, W_(k+1)],

as in §4.1 of the monotone Aalen thesis. Past the window, knots come at the rate d exp(-c (t - origin)), and each
multiplies the level by a Gamma(a, a) factor. For the thesis's chain the origin is 0, and this is its prior. Sites end
with the window, so a chain on sites goes on from there with `LATER_KNOTS` more knots on average, over about the span
of its sites. Symmetric steps go on as gamma factors too, since theirs have a mean above 1, which would compound.

Saved fits draw the continuation with this code: see `samplers.numeric.stream`.
"""

import math

import numpy as np

from hazardry.core.jit import kernel
from hazardry.core.paths import Paths
from hazardry.samplers.gamma.space import ChainSpace, Steps
from hazardry.samplers.numeric.stream import exponential, log_gamma, new_stream

LATER_KNOTS = 3.0


def component_paths(space: ChainSpace, steps: Steps, j: int, draws: np.ndarray, seed: int, horizon: float) -> Paths:
    """The paths of component j for some draws. They end at the window times a power of 2."""
    end = space.window * 2.0 ** math.ceil(math.log2(max(horizon / space.window, 1.0)))
    own = Steps(*(np.ascontiguousarray(values[draws, j]) for values in steps))
    prior = space.priors[j]
    origin, decay = 0.0, prior["jump_decay"]
    if prior.sites:
        origin, decay = space.window, 1 / (space.window - prior.sites[0])
        own = own._replace(jump_rate=np.full(len(draws), LATER_KNOTS * decay))
    return _paths(own, draws, seed, j, space.window, origin, decay, end)


@kernel
def _paths(
    steps: Steps, draws: np.ndarray, seed: int, part: int, window: float, origin: float, decay: float, end: float
) -> Paths:
    """Each doubling of the time gets an entry, so that where a path is cut off changes no earlier digit."""
    times, drifts, bounds = [0.0], [0.0], np.zeros(len(draws) + 1, dtype=np.int64)
    for i, draw in enumerate(draws):
        m, time = steps.n_knots[i], 0.0
        for k in range(m + 1):
            stop = steps.knots[i, k] if k < m else window
            times.append(stop)
            drifts.append(math.exp(steps.log_levels[i, k]) * (stop - time))
            time = stop
        if end > window:
            stream, level, a = new_stream(seed, draw, part), steps.log_levels[i, m], steps.smoothness[i]
            knot = origin + _next_knot(stream, window - origin, steps.jump_rate[i], decay)
            doubled = 2 * window
            while time < end:
                stop = min(knot, doubled)
                times.append(stop)
                drifts.append(math.exp(level) * (stop - time))
                time = stop
                if knot < doubled:
                    level += log_gamma(stream, a) - math.log(a)
                    knot = origin + _next_knot(stream, knot - origin, steps.jump_rate[i], decay)
                else:
                    doubled *= 2
        bounds[i + 1] = len(times) - 1
    return Paths(bounds, np.array(times)[1:], np.array(drifts)[1:], np.zeros(len(times) - 1))


@kernel
def _next_knot(stream: np.ndarray, time: float, rate: float, decay: float) -> float:
    """The next point of a Poisson process with the rate `rate` × exp(-decay × t); infinity if there is none."""
    wait = exponential(stream) / (rate * math.exp(-decay * time))
    if decay == 0.0:
        return time + wait
    return time - math.log1p(-decay * wait) / decay if decay * wait < 1 else np.inf
