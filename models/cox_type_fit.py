"""`CoxTypeFit`: predictions as the paths of a baseline times the relative risks of a predictor."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hazardry.core import paths
from hazardry.core.data import Rows
from hazardry.core.errors import DataError
from hazardry.core.paths import Paths
from hazardry.core.predictor.log_risk import LogRisks, limited_exp
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.frailty import gamma_log_laplace
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.ratios import ProportionalFit
from hazardry.core.results.spells import SPELL, before_spells, spans, spells_of
from hazardry.core.results.uncertainty import Draws
from hazardry.models.baseline import BaselinePaths
from hazardry.models.bayesian_fit import SAFE_TO_SUBTRACT, BayesianFit
from hazardry.models.by_risk import ByRisk
from hazardry.models.checking.proportionality import schoenfeld

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False, kw_only=True)
class CoxTypeFit(BayesianFit, ProportionalFit):
    """The posterior of a baseline hazard and of coefficients. With a frailty, curves are for a frailty of 1."""

    relative_risk: str
    center: bool

    def coefficients(self) -> Estimate:
        """The coefficients, over `term`, followed by `kappa` and `frailty_variance` if the model has them."""
        numbers = self._predictor.summarised(self._variables)
        if not numbers:
            raise DataError("This model has no coefficients. Use survival() or cumulative_hazard().")
        return labelled("Coefficient", self._draws(np.column_stack(list(numbers.values()))), {"term": list(numbers)})

    def cumulative_baseline(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """A(t), the cumulative hazard at a relative risk of 1, with a `row` for each stratum.

        With the exponential link and centred covariates that is the average subject's; with the logistic link
        it is twice the average subject's.
        """

        def each_stratum(draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
            return (self._source.draw(draws, group, horizon) for group in rows.group)

        def baseline(rows: Rows, times: np.ndarray) -> Draws:
            return self._draws(
                self._map_paths(rows, times[-1], lambda p: paths.accumulate(p, times, True), source=each_stratum)
            )

        return self._curve("Cumulative baseline hazard", baseline, self._rows(None, given), times)

    def population_survival(self, newdata: Any = None, times: Any = None, *, given: float | None = None) -> Estimate:
        """Survival of a subject from a new cluster: the average over the gamma frailty.

        Those who survive past `given` tend to have the lower frailties, which is allowed for.
        """
        variance = self._frailty_variable("frailty_variance")[:, None, None]

        def averaged(rows: Rows, times: np.ndarray) -> Draws:
            hazard = self._exponent(rows, times)
            if (start := spells_of(rows)[0].max(keepdims=True)) >= 0:
                hazard /= 1 + variance * self._exponent(before_spells(rows, self._default_start[rows.group]), start)
            return self._draws(np.exp(gamma_log_laplace(hazard, variance)))

        return self._curve("Population survival", averaged, self._rows(newdata, given), times, "survival")

    def frailties(self) -> Estimate:
        """Each cluster's frailty, over `cluster`."""
        return labelled("Frailty", self._draws(self._frailty_variable("frailty")), {"cluster": self.data.clusters})

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """Grambsch and Therneau's test for each plain term, as in `cox`. Other terms keep their posterior means."""
        return schoenfeld(self._predictor, self._parameters).test(transform)

    def plot_schoenfeld(self) -> "Figure":
        """The scaled Schoenfeld residuals of that test against time, with a smooth. Flat is proportional."""
        return schoenfeld(self._predictor, self._parameters).plot()

    # A fit supplies `_baseline`, or else a whole `_source`.

    def _baseline(self, draws: np.ndarray, group: int, horizon: float) -> Paths:
        """The paths of one stratum at a relative risk of 1."""
        raise NotImplementedError

    @cached_property
    def _source(self) -> BaselinePaths:
        return BaselinePaths(self._baseline)

    # Shared steps.

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.data, self.relative_risk, self.center)

    @cached_property
    def _variables(self) -> dict[str, np.ndarray]:
        return {str(name): self._pooled(str(name)) for name in self.posterior.data_vars}

    @cached_property
    def _parameters(self) -> np.ndarray:
        return self._predictor.parameters(self._variables)

    def _log_risks(self, rows: Rows, draws: np.ndarray) -> np.ndarray:
        """Of new rows, in the shape (draws, rows)."""
        return self._predictor.log_risk(rows)(self._parameters[draws])

    def _linear_predictor(self, rows: Rows) -> Draws:
        return self._draws(self._predictor.log_risk(rows).linear_part()(self._parameters))

    @property
    def _by_risk(self) -> ByRisk | None:
        return None if len(getattr(self._predictor, "breaks", ())) else ByRisk(self._source, self._log_risks)

    def _fitted_log_risks(self, rows: slice, draws: np.ndarray) -> LogRisks:
        """Of some of the fitted rows."""
        return self._predictor.fitted.take(rows).of_draws(self._parameters[draws])

    def _paths(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        baselines = {group: self._source.draw(draws, int(group), horizon) for group in np.unique(rows.group)}
        for group, r in zip(rows.group, limited_exp(self._log_risks(rows, draws)).T, strict=True):
            yield self._source.at_risk(baselines[group], r)

    def _exponent(self, rows: Rows, times: np.ndarray) -> np.ndarray:
        if not self._source.is_proportional:
            return super()._exponent(rows, times)
        self._check_size(rows, times[-1])
        groups, place = np.unique(rows.group, return_inverse=True)
        start, end = spans(rows, times)
        grid = np.unique(np.append(start[start >= 0], end)) if SPELL in rows.extra else times

        def exponent(draws: np.ndarray) -> np.ndarray:
            levels = np.stack([self._source.levels(draws, int(group), grid) for group in groups], axis=1)
            r = limited_exp(self._log_risks(rows, draws))[..., None]
            if SPELL not in rows.extra:
                return levels[:, place] * r
            before = np.where(start >= 0, levels[:, place[:, None], np.searchsorted(grid, start)], 0.0)
            if before.max() < SAFE_TO_SUBTRACT:
                return (levels[:, place[:, None], np.searchsorted(grid, end)] - before) * r
            return self._map_paths(rows, times[-1], lambda p: paths.accumulate(p, times, False), draws)

        length = self._source.length * max(1.0, times[-1] / self._time_scale) + len(rows.x) * len(times)
        return self._map_draws(np.errstate(over="ignore")(exponent), length, multiple=self._source.batch)

    def _path_length(self) -> int:
        return self._source.length

    def _summary_parts(self) -> list[Estimate]:
        return [self.coefficients() if self._predictor.size else self._summary_curves()]

    def _judged_parts(self) -> list[Estimate]:
        return [*self._summarised, self._summary_curves()]

    def _frailty_variable(self, name: str) -> np.ndarray:
        if name not in self.posterior:
            raise DataError('This model has no frailty. Build it with frailty="column".')
        return self._pooled(name)
