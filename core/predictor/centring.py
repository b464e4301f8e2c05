"""From where the covariates are measured, and on what scale their default priors are set."""

from typing import Any

import numpy as np

from hazardry.core.checks import one_of
from hazardry.core.data import SurvivalData


class Centring:
    """The meaning of `center=`: covariates are measured from their mean (True), or from 0 (False)."""

    def __init__(self, data: SurvivalData[Any], center: bool) -> None:
        one_of("center", center, (True, False))
        self._data, self.center = data, center

    def origin(self, values: np.ndarray) -> np.ndarray:
        """For columns of the fitted rows, the point in each stratum at which the relative risk is 1."""
        mean = self._data.weights @ values / self._data.weights.sum()
        return np.tile(mean * self.center, (len(self._data.groups), 1))

    def sd(self, values: np.ndarray) -> np.ndarray:
        """Each column's standard deviation."""
        weights = self._data.weights
        return np.sqrt(weights @ (values - weights @ values / weights.sum()) ** 2 / weights.sum())

    def spread(self, values: np.ndarray) -> np.ndarray:
        """As `sd`, but half the gap for a column with two values: a rare one's sd would make its prior vast."""
        low, high = values.min(axis=0), values.max(axis=0)
        return np.where(((values == low) | (values == high)).all(axis=0), (high - low) / 2, self.sd(values))
