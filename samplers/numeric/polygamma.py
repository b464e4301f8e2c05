"""The digamma and trigamma functions for kernels, with differences that do not cancel.

Each raises x to at least 10 by ψ(x) = ψ(x + 1) - 1/x, or ψ'(x) = ψ'(x + 1) + 1/x², and then sums, with u = 1/x,

    ψ(x)  ≈ log x - u/2 - u²/12 + u⁴/120 - u⁶/252 + u⁸/240,
    ψ'(x) ≈ u + u²/2 + u³/6 - u⁵/30 + u⁷/42 - u⁹/30,

for about 11 digits. `digamma_rise` subtracts two such series term by term, with w = 1/(x + step), so that the factor
u - w comes out exactly. `digamma` and `digamma_rise` also take the numbers of `samplers.numeric.lanes`.
"""

import math

from hazardry.core.jit import inline
from hazardry.samplers.numeric import lane_functions  # noqa: F401
from hazardry.samplers.numeric.lanes import bits


@inline
def digamma(x: float) -> float:
    """ψ(x) for x > 0."""
    total = 0.0
    while bits(x < 10.0):
        total -= 1.0 / x
        x += 1.0
    u = 1.0 / x
    uu = u * u
    return total + math.log(x) - u / 2 - uu * (1 / 12 - uu * (1 / 120 - uu * (1 / 252 - uu * (1 / 240))))


@inline
def trigamma(x: float) -> float:
    """ψ'(x) for x > 0."""
    total = 0.0
    while x < 10.0:
        total += 1.0 / (x * x)
        x += 1.0
    u = 1.0 / x
    uu = u * u
    return total + u + uu / 2 + u * uu * (1 / 6 - uu * (1 / 30 - uu * (1 / 42 - uu * (1 / 30))))


@inline
def digamma_rise(x: float, step: float) -> float:
    """ψ(x + step) - ψ(x), to full relative accuracy however small the step."""
    total = 0.0
    while bits(x < 10.0):
        total += step / (x + step) / x
        x += 1.0
    u, w = 1.0 / x, 1.0 / (x + step)
    t, uu, ww = step * u, u * u, w * w
    if bits(t > 0.005):
        total += math.log1p(t)
    else:
        total += t * (1 - t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t * (1 / 5 - t * (1 / 6))))))
    even = 1 / 12 - (uu + ww) * (1 / 120) + (uu * uu + uu * ww + ww * ww) * (1 / 252)
    return total + t * w * (0.5 + (u + w) * (even - (uu + ww) * (uu * uu + ww * ww) * (1 / 240)))


@inline
def trigamma_fall(x: float, step: float) -> float:
    """ψ'(x) - ψ'(x + step), to about 8 digits however small the step."""
    if step > 1e-4 * x:
        return trigamma(x) - trigamma(x + step)
    x += step / 2
    total = 0.0
    while x < 10.0:
        total += 2.0 * (step / x) / (x * x)
        x += 1.0
    u = 1.0 / x
    return total + step * u * u * (1 + u + u * u * (1 / 2 - u * u * (1 / 6 - u * u * (1 / 6))))
