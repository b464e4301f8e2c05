"""The baseline families over stacked rows, with a prior for each transition; and the Cox-type fits of those rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hazardry.core.errors import Caution, DataError
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.guess import crude_rate
from hazardry.core.likelihood.forms import Form
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.core.priors.tail import Tail
from hazardry.core.states.stacking import Stacking
from hazardry.models.beta.baseline import BetaBaseline
from hazardry.models.beta.fit import BetaCoxFit, BetaPaths
from hazardry.models.checking.partial import under
from hazardry.models.composed.fit import ComposedFit
from hazardry.models.curves.baselines import BaselinePaths
from hazardry.models.gamma.components import component_names
from hazardry.models.gamma.cox_fit import GammaCoxFit
from hazardry.models.partial_cox import PartialCoxFit
from hazardry.models.smooth.fit import SmoothFit
from hazardry.samplers.beta.integrals import ExponentialMarginal
from hazardry.samplers.beta.layout import Layout, lay_out
from hazardry.samplers.redraw.beta import Stratum

FAMILIES = {"beta-process": BetaProcess, "gamma-chain": GammaChain}


def by_transition(prior: Any, baseline: str, stacking: Stacking) -> list[Any]:
    """The prior of each transition as it was written, from one for all or from a dict of them by name."""
    kind, n = FAMILIES[baseline], len(stacking.names)
    given = (
        {stacking.allotment.find(k): v for k, v in prior.items()}
        if isinstance(prior, Mapping)
        else dict.fromkeys(range(n), prior)
    )
    if isinstance(prior, Mapping) and (led := [q for q in given if stacking.allotment.leader[q] != q]):
        raise DataError(f"{stacking.names[led[0]]!r} has the baseline of another, so it takes no prior of its own.")
    priors = [kind() if given.get(transition) is None else given[transition] for transition in range(n)]
    if not all(isinstance(one, kind) for one in priors):
        raise DataError(
            f'With baseline="{baseline}", prior must be a hz.{kind.__name__}, or a dict of them by '
            f"{stacking.dimension}; not {prior!r}."
        )
    return priors


def _counts(stacking: Stacking) -> tuple[np.ndarray, np.ndarray]:
    """Each transition's number of events and crude rate. Those that share a baseline count together."""
    data, transition = stacking.data, stacking.transition_of_stratum[stacking.data.group]
    parts = data.outcome.event, data.outcome.duration
    events, exposure = (np.bincount(transition, data.weights * part)[stacking.allotment.leader] for part in parts)
    return events, np.array([crude_rate(*own) for own in zip(events, exposure, strict=True)])


def filled_processes(stacking: Stacking, priors: list[BetaProcess]) -> list[BetaProcess]:
    """Each transition's Beta process, which by default guesses its crude rate."""
    ends = float(stacking.data.outcome.start.min()), float(stacking.data.follow_up.max())
    return [prior.with_defaults(rate, *ends) for prior, rate in zip(priors, _counts(stacking)[1], strict=True)]


def stacked_marginal(risk: RiskSets, stacking: Stacking, priors: list[BetaProcess], moves: bool) -> ExponentialMarginal:
    """The likelihood of the stacked risk sets, with each transition's process integrated out."""
    each = [lay_out(risk, prior, moves) for prior in priors]
    own = stacking.transition_of_stratum[risk.group], np.arange(len(risk.group))
    parts = (np.array(values)[own] for values in zip(*(layout[1:] for layout in each), strict=True))
    return ExponentialMarginal(Layout(each[0].slots, *parts))


class BetaProcesses(BetaBaseline):
    """A Beta process for each transition and stratum."""

    def __init__(self, predictor: Predictor, stacking: Stacking, priors: list[BetaProcess]) -> None:
        self._stacking, (self._events, self._rates) = stacking, _counts(stacking)
        self.priors = filled_processes(stacking, priors)
        super().__init__(predictor, self.priors[0], logistic=False)
        self.marginal = stacked_marginal(self._risk, stacking, self.priors, predictor.centring.moves)
        self.regression = under(predictor, self._risk, self.marginal)

    def describe(self) -> dict[str, str]:
        return {
            f"Baseline prior of {name}": repr(own) for name, own in zip(self._stacking.names, self.priors, strict=True)
        }

    def cautions(self) -> list[Caution]:
        each, follow_up = zip(self.priors, self._rates, self._events, strict=True), self._stacking.data.follow_up.max()
        return [caution for prior, rate, events in each for caution in prior.cautions(follow_up, rate, events)]


def scaled_chains(stacking: Stacking, priors: list[GammaChain]) -> dict[str, GammaChain]:
    """A gamma chain for each transition and stratum. By default each starts near its transition's crude rate."""
    data, scaled = stacking.data, []
    for prior, rate in zip(priors, _counts(stacking)[1], strict=True):
        filled = prior.with_defaults(
            rate, float(np.average(data.outcome.exit, weights=data.weights)), data.follow_up.max()
        )
        scaled.append(replace(prior, first_shape=filled.first_shape, first_rate=filled.first_rate))
    by_stratum = zip(component_names(data), stacking.transition_of_stratum, strict=True)
    return {name: scaled[transition] for name, transition in by_stratum}


@dataclass(eq=False, repr=False, kw_only=True)
class StackedBetaFit(BetaCoxFit):
    """A fit of stacked rows, whose strata have different Beta processes."""

    stratum_priors: list[BetaProcess]

    @cached_property
    def _source(self) -> BaselinePaths:
        under_each = {
            id(prior): Stratum.each(self._predictor, prior, observed=not self._is_prior)
            for prior in {id(prior): prior for prior in self.stratum_priors}.values()
        }
        strata = [under_each[id(prior)][number] for number, prior in enumerate(self.stratum_priors)]
        return BetaPaths(strata, self._fitted_log_risks, self.path_seed)


def stacked_fit(
    baseline: str, priors: list[Any], stacking: Stacking, tail: Tail | None, /, **shared: Any
) -> ComposedFit:
    """The fit of the stacked rows under a family of baselines, with the `baseline_priors` of `MultiStateFit`."""
    if baseline == "gamma-chain":
        return GammaCoxFit(**shared, chains=priors, tail=tail)
    if isinstance(priors[0], Form):
        return SmoothFit(**shared, _form=priors[0], tail=tail)
    if baseline == "partial-likelihood":
        return PartialCoxFit(**shared, ties=priors[0])
    own = [priors[transition] for transition in stacking.transition_of_stratum]
    return StackedBetaFit(**shared, prior=own[0], stratum_priors=own)
