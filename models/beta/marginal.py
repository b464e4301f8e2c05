"""A Beta-process prior with its defaults, and the likelihood with the process integrated out."""

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.errors import Caution, DataError
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.guess import crude_rate
from hazardry.core.outcomes import Surv
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.samplers.beta.integrals import ExponentialMarginal
from hazardry.samplers.beta.layout import lay_out
from hazardry.samplers.beta.logistic import LogisticMarginal

Marginal = ExponentialMarginal | LogisticMarginal


def filled_in(prior: BetaProcess | None, data: SurvivalData[Surv], typical_risk: float) -> BetaProcess:
    """A user's prior with its defaults, under which a subject at `typical_risk` has the crude event rate."""
    prior = BetaProcess() if prior is None else prior
    if not isinstance(prior, BetaProcess):
        raise DataError(f"prior must be a hz.BetaProcess, not {prior!r}.")
    needs_rate = prior.rate is None and prior.guess is None
    exposure = data.weights @ data.outcome.duration
    rate = crude_rate(data.n_events, exposure) / typical_risk if needs_rate else np.nan
    return prior.with_defaults(rate, float(data.outcome.start.min()), float(data.follow_up.max()))


def marginal(risk: RiskSets, prior: BetaProcess, logistic: bool, moving_centre: bool = False) -> Marginal:
    """The compiled likelihood for a link."""
    return (LogisticMarginal if logistic else ExponentialMarginal)(lay_out(risk, prior, moving_centre))


def cautions(prior: BetaProcess, data: SurvivalData[Surv]) -> list[Caution]:
    """A warning if a prior looks to be in another unit of time than the data."""
    rate = crude_rate(data.n_events, data.weights @ data.outcome.duration or 1.0)
    return prior.cautions(data.follow_up.max(), rate, data.n_events)
