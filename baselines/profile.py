"""Confidence intervals from a profile likelihood."""

from collections.abc import Callable

import numpy as np
from scipy import special


def profile_interval(
    profile: Callable[[float], float], estimate: float, stride: float, prob: float, least: float, most: float
) -> tuple[float, float]:
    """Where the profile has fallen from its peak by half the χ² quantile, walking out in growing strides.

    If it has not fallen that far by `least` or `most`, the limit is infinite.
    """
    from scipy import optimize

    level, limits = profile(estimate) - special.chdtri(1, 1 - prob) / 2, []
    for direction in (-1, 1):
        profile(estimate)  # a profile starts each fit from its last
        inner, step, limit = estimate, stride, direction * np.inf
        while (outer := float(np.clip(inner + direction * step, least, most))) != inner:
            if profile(outer) < level:
                limit = optimize.brentq(lambda value: profile(value) - level, inner, outer, xtol=1e-9)
                break
            inner, step = outer, 1.5 * step
        limits.append(limit)
    return limits[0], limits[1]
