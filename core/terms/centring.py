"""From where the covariates are measured, and on what scale their default priors are set."""

from functools import cached_property

import numpy as np

from hazardry.core.checks import one_of
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Surv
from hazardry.core.rows import Sample

RISK_SET = "risk-set"


class Centring:
    """The meaning of `center=`: covariates are measured from their mean (True), from 0 (False), or from a centre that
    moves with the risk set.

    A moving centre is the baseline's business, since it depends only on the log risks of those at risk. Here it is
    enough that nothing else depends on a function of stratum and time that is added to a covariate. Such a function
    is constant in each *block*: a set of rows of one stratum that are linked by overlapping times at risk.
    """

    def __init__(self, data: Sample, center: bool | str) -> None:
        one_of("center", center, (True, False, RISK_SET))
        self._data, self.center, self.moves = data, center, center == RISK_SET

    def origin(self, values: np.ndarray) -> np.ndarray:
        """For columns of the fitted rows, the point in each stratum at which the relative risk is 1."""
        data = self._data
        if self.moves:
            return weighted_means(values, data.spell_weights, data.group)
        weights = data.spell_weights * (data.own_weights > 0)  # a link or a prior describes the study's own subjects
        return np.tile(weights @ values / weights.sum() * bool(self.center), (len(data.groups), 1))

    @cached_property
    def block(self) -> np.ndarray:
        """The block of each fitted row. Under a fixed centre, all are in one."""
        data = self._data
        if not self.moves or not isinstance(data.outcome, Surv) or not (data.outcome.entry > 0).any():
            return data.group * self.moves
        risk = RiskSets.of(data)
        n_slots = len(risk.time)
        going_on = np.cumsum(np.bincount(risk.first, minlength=n_slots) - np.bincount(risk.last, minlength=n_slots))
        return np.unique(np.append(0, np.cumsum(going_on == 0))[risk.last], return_inverse=True)[1]

    def within_blocks(self, values: np.ndarray) -> np.ndarray:
        """Columns of the fitted rows, less their mean in each block."""
        return values - weighted_means(values, self._data.weights, self.block)[self.block]

    def sd(self, values: np.ndarray) -> np.ndarray:
        """Each column's standard deviation within blocks or, if it has none there, over all the rows."""
        weights = self._data.weights
        once = self._data.spell_weights
        overall = np.sqrt(once @ (values - once @ values / once.sum()) ** 2 / once.sum())
        if not self.block.any():
            return overall
        within = np.sqrt(weights @ self.within_blocks(values) ** 2 / weights.sum())
        return np.where(within > 1e-12 * overall, within, overall)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """As `sd`, but half the gap for a column with two values: a rare one's sd would make its prior vast."""
        starts = np.flatnonzero(np.diff(self.block, prepend=-1))
        above = values - np.minimum.reduceat(values, starts)[self.block]
        gap = above.max(axis=0)
        has_two = (gap > 0) & (np.minimum(above, gap - above) <= 1e-9 * gap).all(axis=0)
        return np.where(has_two, gap / 2, self.sd(values))


def weighted_means(values: np.ndarray, weights: np.ndarray, label: np.ndarray) -> np.ndarray:
    """The mean of each column among the rows of each label 0, 1, 2, ..., of shape (labels, columns)."""
    total = np.bincount(label, weights)
    return np.reshape([np.bincount(label, weights * column) / total for column in values.T], (-1, len(total))).T
