"""Random numbers that are the same in every version of NumPy and numba.

A fit stores a seed in place of its paths and draws them again whenever they are needed. For a saved fit to
predict identically elsewhere, the generator has to be ours: changing anything here changes saved fits.
The state is one unsigned integer, advanced by the SplitMix64 rule (Steele, Lea and Flood 2014): each
step adds `_GOLDEN`, which is 2⁶⁴ over the golden ratio, and the output is the state with its bits scrambled by `_mix`.
A *stream* is an array that holds this one integer, so that kernels can advance it in place.
"""

import math

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.samplers.numeric.lanes import Lanes, view

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_BITS_OF_ONE = np.uint64(0x3FF0000000000000)


@inline
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def subseed(seed: int, key: int) -> int:
    """A seed for the part of a job that `key` numbers, independent of those of other keys."""
    return np.int64(_mix(_mix(np.uint64(seed) + _GOLDEN) + np.uint64(key) * _GOLDEN) >> np.uint64(1))  # type: ignore[return-value]


@inline
def first_state(seed: int, draw: int, part: int) -> int:
    """Where the stream for one part (a stratum, a term) of one posterior draw starts."""
    return subseed(subseed(seed, draw), part)


@kernel
def new_stream(seed: int, draw: int, part: int) -> np.ndarray:
    """The stream for one part of one posterior draw."""
    return np.full(1, first_state(seed, draw, part), dtype=np.uint64)


@inline
def uniform(stream: np.ndarray) -> float:
    """Uniform on (0, 1), never 0 or 1."""
    stream[0] += _GOLDEN
    return (np.int64(_mix(stream[0]) >> np.uint64(12)) + 0.5) * 2.0**-52  # type: ignore[return-value]


@inline
def uniforms(states: Lanes) -> tuple[Lanes, Lanes]:
    """As `uniform`, for a stream in each lane. Returns their next states too."""
    states += _GOLDEN
    return states, view((_mix(states) >> np.uint64(12)) | _BITS_OF_ONE) - (1 - 2.0**-53)


@inline
def exponential(stream: np.ndarray) -> float:
    """Exponential with mean 1."""
    return -math.log(uniform(stream))


@kernel
def normal(stream: np.ndarray) -> float:
    """Standard normal, by the polar method."""
    while True:
        a, b = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        square = a * a + b * b
        if square < 1.0:
            return a * math.sqrt(-2 * math.log(square) / square)


@kernel
def gamma(stream: np.ndarray, shape: float) -> float:
    """Gamma with rate 1 and a shape of at least 1 (Marsaglia and Tsang 2000)."""
    if shape == 1.0:
        return exponential(stream)
    d = shape - 1 / 3
    while True:
        z = normal(stream)
        cube = (1 + z / math.sqrt(9 * d)) ** 3
        if cube > 0.0:
            u = uniform(stream)
            if u < 1 - 0.0331 * z**4 or math.log(u) < z * z / 2 + d * (1 - cube + math.log(cube)):
                return d * cube


@kernel
def log_gamma(stream: np.ndarray, shape: float) -> float:
    """The logarithm of a gamma variable with rate 1, for any shape however small.

    Below a shape a of 1 it uses Gamma(a) = Gamma(a + 1) U^(1/a), with U uniform.
    """
    if shape >= 1.0:
        return math.log(gamma(stream, shape))
    return math.log(gamma(stream, shape + 1.0)) - exponential(stream) / shape
