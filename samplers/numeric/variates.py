"""Draws that NumPy's generator does not offer."""

from typing import Any

import numpy as np


def log_gamma(rng: np.random.Generator, shape: Any, rate: Any = 1.0, size: Any = None) -> np.ndarray:
    """The logarithms of gamma variables, for any shapes however small."""
    larger = rng.standard_gamma(shape + 1.0, size)
    return np.log(larger / rate) - rng.standard_exponential(np.shape(larger)) / shape
