"""The baseline families over stacked rows, with a prior for each transition; and the Cox-type fits of those rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hazardry.core.data import Rows
from hazardry.core.errors import Caution, DataError
from hazardry.core.guess import crude_rate
from hazardry.core.paths import Paths
from hazardry.core.predictor.log_risk import limited_exp
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.core.results.estimate import Estimate
from hazardry.core.states.stacking import Stacking
from hazardry.models.baseline import BaselinePaths
from hazardry.models.beta.baseline import BetaBaseline
from hazardry.models.beta.fit import BetaCoxFit, BetaPaths
from hazardry.models.cox_type_fit import CoxTypeFit
from hazardry.models.gamma.baseline import GammaBaseline
from hazardry.models.gamma.components import component_names
from hazardry.models.gamma.cox import GammaCoxFit
from hazardry.models.partial.likelihood import under
from hazardry.samplers.beta.integrals import ExponentialMarginal
from hazardry.samplers.beta.layout import Layout, lay_out
from hazardry.samplers.beta.paths import Stratum

FAMILIES = {"beta-process": BetaProcess, "gamma-chain": GammaChain}


def by_transition(prior: Any, baseline: str, stacking: Stacking) -> list[Any]:
    """The prior of each transition as it was written, from one for all or from a dict of them by name."""
    kind, n = FAMILIES[baseline], len(stacking.names)
    given = (
        {stacking.allotment.find(k): v for k, v in prior.items()}
        if isinstance(prior, Mapping)
        else dict.fromkeys(range(n), prior)
    )
    priors = [kind() if given.get(transition) is None else given[transition] for transition in range(n)]
    if not all(isinstance(one, kind) for one in priors):
        raise DataError(
            f'With baseline="{baseline}", prior must be a hz.{kind.__name__}, or a dict of them by '
            f"{stacking.dimension}; not {prior!r}."
        )
    return priors


def _counts(stacking: Stacking) -> tuple[np.ndarray, np.ndarray]:
    """Each transition's number of events and crude rate."""
    data, transition = stacking.data, stacking.transition_of_stratum[stacking.data.group]
    events, exposure = (
        np.bincount(transition, data.weights * part) for part in (data.outcome.event, data.outcome.duration)
    )
    return events, np.array([crude_rate(*own) for own in zip(events, exposure, strict=True)])


class BetaProcesses(BetaBaseline):
    """A Beta process for each transition and stratum. By default each guesses its transition's crude rate."""

    def __init__(self, predictor: Predictor, stacking: Stacking, priors: list[BetaProcess]) -> None:
        self._stacking, (self._events, self._rates) = stacking, _counts(stacking)
        ends = float(predictor.data.outcome.start.min()), float(predictor.data.follow_up.max())
        self.priors = [prior.with_defaults(rate, *ends) for prior, rate in zip(priors, self._rates, strict=True)]
        super().__init__(predictor, self.priors[0], logistic=False)
        each = [lay_out(self._risk, prior, predictor.centring.moves) for prior in self.priors]
        own = stacking.transition_of_stratum[self._risk.group], np.arange(len(self._risk.group))
        parts = (np.array([getattr(layout, name) for layout in each])[own] for name in Layout._fields[1:])
        self.marginal = ExponentialMarginal(Layout(each[0].slots, *parts))
        self.regression = under(predictor, self._risk, self.marginal)

    def describe(self) -> dict[str, str]:
        return {
            f"Baseline prior of {name}": repr(own) for name, own in zip(self._stacking.names, self.priors, strict=True)
        }

    def cautions(self) -> list[Caution]:
        each, follow_up = zip(self.priors, self._rates, self._events, strict=True), self._stacking.data.follow_up.max()
        return [caution for prior, rate, events in each for caution in prior.cautions(follow_up, rate, events)]


def gamma_chains(predictor: Predictor, stacking: Stacking, priors: list[GammaChain]) -> GammaBaseline:
    """A gamma chain for each transition and stratum. By default each starts near its transition's crude rate."""
    data, scaled = stacking.data, []
    for prior, rate in zip(priors, _counts(stacking)[1], strict=True):
        filled = prior.with_defaults(
            rate, float(np.average(data.outcome.exit, weights=data.weights)), data.follow_up.max()
        )
        scaled.append(replace(prior, first_shape=filled.first_shape, first_rate=filled.first_rate))
    by_stratum = zip(component_names(data), stacking.transition_of_stratum, strict=True)
    return GammaBaseline(predictor, {name: scaled[transition] for name, transition in by_stratum})


@dataclass(eq=False, repr=False, kw_only=True)
class StackedPosterior(CoxTypeFit):
    """A Cox-type fit of stacked rows, with what the fit of all the transitions takes from it."""

    def paths(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        """Each stacked row's paths, as `BayesianFit._paths` gives them."""
        return self._paths(draws, rows, horizon)

    def _unit_paths(self, draws: np.ndarray, group: int, horizon: float) -> Paths:
        """The paths of one stacked stratum at a relative risk of 1."""
        return self._source.draw(draws, group, horizon)

    @property
    def _period_ends(self) -> np.ndarray:
        """The times at which a subject's relative risk may change."""
        return self._predictor.breaks

    def _period_risks(self, rows: Rows, draws: np.ndarray) -> np.ndarray:
        """The relative risks of stacked rows between those, of shape (draws, periods, rows)."""
        return limited_exp(
            np.stack([self._log_risks(rows, draws, time) for time in (*self._period_ends, np.inf)], axis=1)
        )

    def path_length(self) -> int:
        """Roughly the work of one draw's paths."""
        return self._path_length()

    def parts(self) -> tuple[list[Estimate], list[Estimate]]:
        """What a summary shows, unless there are no coefficients; and what convergence is judged on."""
        return self._summarised if self._predictor.size else [], self._judged_parts()

    def cautions(self) -> list[Caution]:
        """Warnings that the draws call for."""
        return self._cautions()


@dataclass(eq=False, repr=False, kw_only=True)
class StackedBetaPosterior(StackedPosterior, BetaCoxFit):
    """Under Beta processes."""

    stratum_priors: list[BetaProcess]

    @cached_property
    def _source(self) -> BaselinePaths:
        under_each = {
            id(prior): Stratum.each(self._predictor, prior, observed=not self._is_prior)
            for prior in {id(prior): prior for prior in self.stratum_priors}.values()
        }
        strata = [under_each[id(prior)][number] for number, prior in enumerate(self.stratum_priors)]
        return BetaPaths(strata, self._fitted_log_risks, self.path_seed)


@dataclass(eq=False, repr=False, kw_only=True)
class StackedGammaPosterior(StackedPosterior, GammaCoxFit):
    """Under gamma chains."""
