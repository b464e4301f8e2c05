"""Uniform variables that a key picks out, for what a fit draws only when it is asked. See `stream`."""

import numpy as np

from hazardry.core.jit import kernel
from hazardry.samplers.numeric.stream import new_stream, subseed, uniform


@kernel
def keyed_uniforms(seed: int, draws: np.ndarray, key: int, count: int) -> np.ndarray:
    """Shape (draws, count). Each row depends on nothing but the seed, its draw's number and the key."""
    values = np.empty((len(draws), count))
    for i, draw in enumerate(draws):
        stream = new_stream(subseed(seed, key), draw, 0)
        for j in range(count):
            values[i, j] = uniform(stream)
    return values
