"""`BayesianAdditiveFit`: every prediction of a monotone Aalen posterior, from the paths of its terms."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hazardry.core import paths
from hazardry.core.errors import DataError
from hazardry.core.fits.additive import AdditiveFit, weighted_hazard
from hazardry.core.fits.monotone import check_not_negative
from hazardry.core.paths import Paths
from hazardry.core.results.spells import alike, spells_of, within
from hazardry.core.results.uncertainty import Draws
from hazardry.core.rows import OWN, Rows
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.models.curves.curves import ByDraws, Curves, Extent
from hazardry.models.own_rows import at_own_risks

_FEW_ROWS = 10


class AdditiveCurves(Curves):
    """-log S is the sum of the paths of some components, of which each row has its own multiples."""

    cost_of_a_cell = 0.1

    def __init__(
        self,
        extent: Extent,
        components: Callable[[np.ndarray, float], list[Paths]],
        multiples: Callable[[Rows], np.ndarray],
        length: int,
    ) -> None:
        super().__init__(extent, self._sums, length)
        self._components, self._multiples = components, multiples

    def exponents(self, rows: Rows, times: np.ndarray) -> ByDraws:
        """Rows that share their spell need each component's path only once."""
        if len(rows.x) <= _FEW_ROWS or OWN in rows.extra or len(alike(rows, list(spells_of(rows)))[0]) > 1:
            return super().exponents(rows, times)
        multiples, first = self._multiples(rows), rows.take([0])

        def exponent(draws: np.ndarray) -> np.ndarray:
            each = [next(within(iter([own]), first)) for own in self._components(draws, times[-1])]
            levels = np.stack([paths.accumulate(own, times, False) for own in each], axis=1)
            return multiples @ np.minimum(levels, 1e200)  # so that 0 times an infinite level is 0

        return exponent

    def _sums(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        multiples, components = self._multiples(rows), self._components(draws, horizon)

        def total(x: np.ndarray) -> Paths:
            is_one_term = np.count_nonzero(x) == 1 and x.max() == 1.0
            return components[int(x.argmax())] if is_one_term else paths.additive(components, x)

        return at_own_risks(map(total, multiples), rows, draws)


@dataclass(eq=False, repr=False, kw_only=True)
class BayesianAdditiveFit(AdditiveFit, BayesianFit):
    """A posterior in which -log S(t) is Σ_j x_j times the path of term j."""

    @abstractmethod
    def _components(self, draws: np.ndarray, horizon: float) -> list[Paths]:
        """For each term, its paths for some draws, under the rules of `PathsOfRows`."""

    def _multiples(self, rows: Rows) -> np.ndarray:
        """Each row's multiple of each component."""
        check_not_negative(rows.x, self.data.terms)
        return rows.x

    @cached_property
    def _own_curves(self) -> Curves:
        return AdditiveCurves(self._extent, self._components, self._multiples, self._path_length())

    def _cumulative_coefficients(self, rows: Rows, times: np.ndarray) -> Draws:
        return self._cumulative_hazard(rows, times)

    def _average_intensity(self, times: np.ndarray) -> Draws:
        if OWN in self.data.fitted_rows.extra and self.data.fitted_rows.extra[OWN].any():
            raise DataError("With a linear predictor the hazard is not a sum of terms. Use standardize().")
        at_risk = self._mean_at_risk
        horizon = min(times[-1], self._time_scale)  # nobody is at risk later

        def run(batch: np.ndarray) -> np.ndarray:
            components = self._components(batch, horizon)
            return np.sum([weighted_hazard(c, at_risk, j, times) for j, c in enumerate(components)], axis=0)

        return self._draws(self._extent.map(run, self._path_length()))
