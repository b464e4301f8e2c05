"""Means and quantiles of smooth survival curves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_PANELS = 10


class Quadrature(NamedTuple):
    """Gauss-Legendre rules for the integrals of some curves, each from its own start up to one time.

    Panels are even over the follow-up and over the whole span, and shrink towards the start, where a hazard may be
    infinite. None crosses the end of a spell or a break.
    """

    times: np.ndarray
    weights: np.ndarray
    """Shape (rows or 1, times)."""

    @classmethod
    def of(
        cls, start: np.ndarray, kinks: np.ndarray, follow_up: float, tau: float, discount: float = 0.0
    ) -> "Quadrature":
        first, even = float(start.min()), np.linspace(0, 1, _PANELS + 1)
        span, near = tau - first, max(min(follow_up, tau) - first, 0.0) or tau - first
        doubling = near * 1.3 ** np.arange(np.log(max(span / near, 1.0)) / np.log(1.3) if span > 0 else 0)
        edges = [span * even, near * even, near / _PANELS * 4.0 ** -np.arange(1, 7), doubling]
        ends = np.unique(np.concatenate([first + np.concatenate(edges), start, kinks]).clip(first, tau))
        ends = ends if len(ends) > 1 else np.array([tau, tau])
        half = np.diff(ends)[:, None] / 2
        times, weights = (ends[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()
        return cls(
            times,
            weights * np.exp(-discount * times) * (times > (start[:1] if (start == first).all() else start)[:, None]),
        )


def first_reaching(
    exponent: Callable[[np.ndarray], np.ndarray], target: np.ndarray, horizon: float, halvings: int = 36
) -> np.ndarray:
    """When a rising function of time first reaches each target, by bisection in log time; or infinity."""
    low, width = np.full(target.shape, np.log(horizon) - 40), 40.0
    for _ in range(halvings):
        width /= 2
        low += width * (exponent(np.exp(low + width)) < target)
    return np.where(exponent(np.full(target.shape, horizon)) >= target, np.exp(low + width / 2), np.inf)
