"""`BayesianAdditiveFit`: every prediction of a monotone Aalen posterior, from the paths of its terms."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hazardry.core import paths
from hazardry.core.data import Rows
from hazardry.core.monotone import check_not_negative
from hazardry.core.paths import Paths
from hazardry.core.results.additive import AdditiveFit, weighted_hazard
from hazardry.core.results.uncertainty import Draws
from hazardry.models.bayesian_fit import BayesianFit


@dataclass(eq=False, repr=False, kw_only=True)
class BayesianAdditiveFit(AdditiveFit, BayesianFit):
    """A posterior in which -log S(t) is Σ_j x_j times the path of term j."""

    @abstractmethod
    def _components(self, draws: np.ndarray, horizon: float) -> list[Paths]:
        """For each term, its paths for some draws, under the rules of `BayesianFit._paths`."""

    def _paths(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        check_not_negative(rows.x, self.data.terms)
        components = self._components(draws, horizon)
        for x in rows.x:
            is_one_term = np.count_nonzero(x) == 1 and x.max() == 1.0
            yield components[int(x.argmax())] if is_one_term else paths.additive(components, x)

    def _cumulative_coefficients(self, rows: Rows, times: np.ndarray) -> Draws:
        return self._cumulative_hazard(rows, times)

    def _average_intensity(self, times: np.ndarray) -> Draws:
        at_risk = self._mean_at_risk
        horizon = min(times[-1], self._time_scale)  # nobody is at risk later

        def run(batch: np.ndarray) -> np.ndarray:
            components = self._components(batch, horizon)
            return np.sum([weighted_hazard(c, at_risk, j, times) for j, c in enumerate(components)], axis=0)

        return self._draws(self._map_draws(run, self._path_length()))
