"""The exponential and the logarithm on lanes, each good to about 14 digits.

Importing this module lets kernels call `math.log`, `log1p` and `lgamma` on lanes, so that a formula is written once.
"""

import math
from collections.abc import Callable

import numpy as np
from numba.extending import overload

from hazardry.core.jit import F, inline
from hazardry.samplers.numeric.lanes import DOUBLES, WIDTH, Lanes, bits, fma, lane, view, with_lane

_ROUNDER = 1.5 * 2.0**52
"""Adding this rounds a double to a whole number, which its lowest bits then hold."""
_LOG_2_HIGH, _LOG_2_LOW = 0.693145751953125, 1.4286068203094173e-06
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(12)])
_ATANH_SERIES = np.array([2 / k for k in range(1, 21, 2)])
_MANTISSA = np.uint64(52)
_ONE, _ROOT_HALF, _ROUNDER_BITS = np.array([1.0, 0.5**0.5, _ROUNDER]).view(np.uint64)


@inline
def _polynomial(x: Lanes, coefficients: np.ndarray) -> Lanes:
    """Σ coefficients[k] x^k, for an even count of them. Taking them in pairs halves the wait for each step."""
    total = fma(coefficients[-1], x, coefficients[-2])
    for k in range(len(coefficients) - 4, -1, -2):
        total = fma(total, x * x, fma(coefficients[k + 1], x, coefficients[k]))
    return total


@inline
def exp(x: Lanes) -> Lanes:
    """e^x = 2^k e^(x - k log 2), for x between -700 and 700."""
    rounded = fma(x, 1 / math.log(2), _ROUNDER)
    k = rounded - _ROUNDER
    rest = fma(k, -_LOG_2_LOW, fma(k, -_LOG_2_HIGH, x))
    return _polynomial(rest, _EXP_SERIES) * view((view(rounded) << _MANTISSA) + _ONE)


@inline
def folded(total: Lanes, product: Lanes) -> tuple[Lanes, Lanes]:
    """Move a running product into a sum of logarithms before it can leave the range of doubles."""
    if bits(product < 1e-100) or bits(product > 1e15):
        total, product = total + math.log(product), 1.0
    return total, product


def _stands_for(plain: Callable[[float], float]) -> Callable[[F], F]:
    """Make a function of lanes what kernels get when they call `plain` on lanes."""

    def register(function: F) -> F:
        options = {"error_model": "numpy", "forceinline": True}
        overload(plain, jit_options=options, strict=False)(lambda x: function if x == DOUBLES else None)
        return function

    return register


@_stands_for(math.log)
def _log(x: Lanes) -> Lanes:
    """log x = k log 2 + 2 atanh((m - 1) / (m + 1)), where x = 2^k m is finite and above 1e-307."""
    biased = (view(x) + (_ONE - _ROOT_HALF)) >> _MANTISSA
    m = view(view(x) + _ONE - (biased << _MANTISSA))
    k, s = view(biased + _ROUNDER_BITS) - (_ROUNDER + 1023), (m - 1) / (m + 1)
    return fma(k, math.log(2), s * _polynomial(s * s, _ATANH_SERIES))


@_stands_for(math.log1p)
def _log1p(x: Lanes) -> Lanes:
    """For x from 0 on. The second term restores what rounding took from 1 + x."""
    return math.log(1 + x) + (x - ((1 + x) - 1)) / (1 + x)


@_stands_for(math.lgamma)
def _lgamma(x: Lanes) -> Lanes:
    for k in range(WIDTH):
        x = with_lane(x, k, math.lgamma(lane(x, k)))
    return x
