"""Censoring by scheduled visits, some of which are missed: shared by the two interval-censoring simulations."""

import numpy as np

SHORT = {1: 0.3, 2: 0.3, 3: 0.2, 4: 0.1, 5: 0.1}
LONG = {5: 0.35, 8: 0.35, 10: 0.3}
"""The chance of each length of interval."""


def censor(times: np.ndarray, lengths: dict[int, float], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Whole-number ends around each time, which is equally likely to lie in any unit of its interval.

    That makes the censoring noninformative. An interval that would start before 0 starts at 0.
    """
    length = rng.choice(list(lengths), len(times), p=list(lengths.values()))
    left = np.floor(times) - rng.integers(0, length)
    return np.maximum(left, 0.0), left + length
