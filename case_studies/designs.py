"""The simulated designs that several studies and the benchmarks share: two additive hazards, and missed visits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import hazardry as hz


@dataclass(frozen=True)
class Design:
    """True coefficient functions, and a way to draw the covariates."""

    coefficients: dict[str, Callable[[np.ndarray], np.ndarray]]
    covariates: Callable[[np.random.Generator, int], dict[str, np.ndarray]]
    follow_up: float
    censoring: float | None = None

    @property
    def formula(self) -> str:
        return "Surv(time, event) ~ " + " + ".join(list(self.coefficients)[1:])

    def simulate(self, rng: np.random.Generator, n: int) -> pd.DataFrame:
        return hz.simulate(
            self.covariates(rng, n),
            additive=self.coefficients,
            censoring=self.censoring,
            follow_up=self.follow_up,
            random_seed=rng,
        )

    def truth(self, times: np.ndarray) -> np.ndarray:
        """A_j at some times, of shape (terms, times)."""
        edges = np.linspace(0, self.follow_up, 20_001)
        rises = [alpha((edges[1:] + edges[:-1]) / 2) * edges[1] for alpha in self.coefficients.values()]
        return np.array([np.interp(times, edges, np.append(0, np.cumsum(rise))) for rise in rises])


THESIS = Design(
    coefficients={
        "Intercept": lambda t: np.array([0.8, 2.2, 3, 0.9, 1.5, 2])[np.searchsorted([0.2, 0.35, 0.6, 0.7, 0.9], t)],
        "x2": lambda t: np.sin(np.pi * t) + 1.5,
        "x3": lambda t: np.exp(-3 * t) + 1,
    },
    covariates=lambda rng, n: {"x2": rng.gamma(2, 1 / 2, n), "x3": rng.gamma(1, 1 / 2, n)},
    follow_up=1.0,
    censoring=0.85,
)
"""Section 4.3 of the monotone Aalen thesis. Exponential censoring at this rate leaves about 80% events."""

INFARCTION = Design(
    coefficients={
        "Intercept": lambda t: 0.05 + 0.003 * t,
        "male": lambda t: 0.02 + 0.05 * np.exp(-t / 4),
        "prompt": lambda t: 0.09 + 0 * t,
        "daytime": lambda t: 0.02 + 0.05 * np.exp(-(((t - 3) / 3) ** 2)),
        "employed": lambda t: 0.04 + 0 * t,
    },
    covariates=lambda rng, n: {
        name: rng.binomial(1, share, n)
        for name, share in {"male": 425 / 622, "prompt": 0.7, "daytime": 0.65, "employed": 0.4}.items()
    },
    follow_up=24.0,
)
"""Simulated hours to treatment, shaped like the thesis's 622 infarction patients, whose data are not public.

Only the number of rows, the 24 hours, the four binary factors and the share of men are the thesis's.
"""

SHORT = {1: 0.3, 2: 0.3, 3: 0.2, 4: 0.1, 5: 0.1}
LONG = {5: 0.35, 8: 0.35, 10: 0.3}
"""The chance of each length of interval, in sections 3.2 and 7.2.3 of the interval-censoring thesis."""


def censor(times: np.ndarray, lengths: dict[int, float], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Whole-number ends around each time, which is equally likely to lie in any unit of its interval.

    That makes the censoring noninformative. An interval that would start before 0 starts at 0.
    """
    length = rng.choice(list(lengths), len(times), p=list(lengths.values()))
    left = np.floor(times) - rng.integers(0, length)
    return np.maximum(left, 0.0), left + length
