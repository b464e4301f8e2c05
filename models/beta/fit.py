"""The fit of `BetaProcessCox` and `LogisticCox`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from hazardry.core.archive import record
from hazardry.core.errors import DataError
from hazardry.core.events.lattice import lattice_times
from hazardry.core.paths import Paths
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.results.estimate import Estimate
from hazardry.core.terms.log_risk import LogRisks
from hazardry.models.beta.discrete import discrete_paths
from hazardry.models.composed.fit import ComposedFit
from hazardry.models.curves.baselines import NO_BREAKS, BaselinePaths, LogisticPaths
from hazardry.samplers.beta.discrete import LOG_ODDS
from hazardry.samplers.redraw.beta import BATCH, Stratum


@record("beta_process_cox")
@dataclass(eq=False, repr=False, kw_only=True)
class BetaCoxFit(ComposedFit):
    """The posterior of a Beta-process regression.

    Only the parameters are stored. Each draw's path is drawn given them whenever it is needed, from its own
    seed, so that memory does not grow with events × draws.
    """

    prior: BetaProcess

    @property
    def title(self) -> str:
        return "Beta-process logistic-risk model" if self.relative_risk == "logistic" else "Beta-process Cox model"

    def prob_logistic(self) -> float:
        """For the extended model, the chance that κ exceeds 1/2: that the risk is nearer logistic than Cox's."""
        return prob_logistic(self.posterior)

    def details(self) -> dict[str, str]:
        link = (
            {"P(kappa > 1/2), nearer logistic than Cox": f"{self.prob_logistic():.3f}"}
            if "kappa" in self.posterior
            else {}
        )
        return super().details() | link

    @property
    def _needs_events(self) -> bool:
        return self.prior._is_vague and not self._is_prior

    @cached_property
    def _source(self) -> BaselinePaths:
        strata = Stratum.each(
            self._predictor, self.prior, self.relative_risk == "logistic", observed=not self._is_prior
        )
        return BetaPaths(strata, self._fitted_log_risks, self.path_seed)

    def _judged_parts(self) -> list[Estimate]:
        return self._summarised  # given the parameters, paths are independent draws


@record("beta_process_life_table")
@dataclass(eq=False, repr=False, kw_only=True)
class LifeTableFit(BetaCoxFit):
    """The posterior under `BetaProcess(period=)`. Its curves fall in a step at the end of each period."""

    _steps = True

    def __post_init__(self) -> None:
        self.data = self.data.on_lattice(self._default_times())

    @property
    def title(self) -> str:
        return f"{super().title}, in discrete time"

    @cached_property
    def _source(self) -> BaselinePaths:
        log_odds = self._pooled(LOG_ODDS).reshape(self._values_per_cell(), len(self.data.groups), -1)

        def draw(draws: np.ndarray, group: int, horizon: float) -> Paths:
            return discrete_paths(log_odds[draws, group], self.prior, self.path_seed, draws, group, horizon)

        return (LogisticPaths if self.relative_risk == "logistic" else BaselinePaths)(draw, log_odds.shape[2])

    def _default_times(self) -> np.ndarray:
        return lattice_times(
            np.arange(self.posterior.sizes["period"] // len(self.data.groups) + 1), self.prior.period or 0
        )

    def _judged_parts(self) -> list[Estimate]:
        return ComposedFit._judged_parts(self)


def prob_logistic(posterior: xr.Dataset) -> float:
    """The share of the draws in which κ exceeds 1/2."""
    if "kappa" not in posterior:
        raise DataError('Only a model with relative_risk="extended" has a κ to choose between the links.')
    return float((posterior["kappa"] > 0.5).mean())


class BetaPaths(BaselinePaths):
    """The paths of each stratum's Beta process, given the log relative risks of its rows in each draw."""

    batch = BATCH

    def __init__(self, strata: list[Stratum], log_risks: Callable[[slice, np.ndarray], LogRisks], seed: int) -> None:
        super().__init__(self._draw)
        self._strata, self._log_risks, self._seed = strata, log_risks, seed
        self.length = sum(stratum.path_length for stratum in strata)
        self.is_proportional = not strata[0].logistic

    def levels(self, draws: np.ndarray, group: int, times: np.ndarray) -> np.ndarray:
        stratum = self._strata[group]
        return stratum.levels(self._log_risks(stratum.rows, draws), self._seed, draws, times)

    def at_risk(self, baseline: Paths, r: np.ndarray, breaks: np.ndarray = NO_BREAKS) -> Paths:
        kind = BaselinePaths if self.is_proportional else LogisticPaths
        return kind(self.draw).at_risk(baseline, r, breaks)

    def _draw(self, draws: np.ndarray, group: int, horizon: float) -> Paths:
        stratum = self._strata[group]
        return stratum.draw(self._log_risks(stratum.rows, draws), self._seed, draws, horizon)
