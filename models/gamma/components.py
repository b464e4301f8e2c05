"""The components of a gamma-chain model: which they are, their priors scaled to the data, and warnings about those."""

from dataclasses import replace
from typing import Any

import numpy as np

from hazardry.core.checks import by_name
from hazardry.core.data import SurvivalData
from hazardry.core.errors import Caution, DataError, PriorWarning, TiesWarning
from hazardry.core.guess import crude_rate
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.samplers.gamma.space import ChainSpace

Data = SurvivalData[Surv | Interval]
HEAVY_TIE = 20


def loadings(data: Data) -> np.ndarray:
    """Each row's multiple of each component: its covariates in an additive model, or 1 for its stratum."""
    return data.x if data.right_side == "intercept" else np.eye(len(data.groups))[data.group]


def component_names(data: Data) -> list[str]:
    """The terms of an additive model, or the strata of a Cox model."""
    if data.right_side == "intercept":
        return data.terms
    return [data.group_name(group) or "baseline" for group in range(len(data.groups))]


def chain_space(data: Data, prior: Any) -> tuple[ChainSpace, np.ndarray]:
    """The components with their priors filled in, and each one's exposure for each event.

    By default, the terms of an additive model expect equal shares of the events, and strata the crude rate. Fixed
    knots follow the rule for rounding error, or a knot could fall on the wrong side of a whole tie.
    """
    names, outcome = component_names(data), data.outcome
    priors = by_name("prior", prior, names, GammaChain)
    priors = [one if not one.knots else replace(one, knots=np.unique(data.snap(np.array(one.knots)))) for one in priors]
    start, stop = (
        (outcome.start, outcome.exit) if isinstance(outcome, Surv) else (0.0, (outcome.left + outcome.last_seen) / 2)
    )
    spent = data.weights * (stop - start)
    if not spent.sum() > 0:
        raise DataError("Every time is 0, so no hazard can be estimated. Check the time column.")
    exposure = spent @ data.x if data.right_side == "intercept" else np.full(len(names), spent.sum())
    unit = np.array([1 / crude_rate(data.n_events, amount or spent.sum()) for amount in exposure])
    sharing = len(names) if data.right_side == "intercept" else 1
    typical_time, follow_up = float(data.weights @ stop / data.weights.sum()), float(data.follow_up.max())
    filled = [
        one.with_defaults(1 / (sharing * u), typical_time, follow_up) for one, u in zip(priors, unit, strict=True)
    ]
    return ChainSpace(names, filled, follow_up), unit


def chain_cautions(data: Data, space: ChainSpace) -> list[Caution]:
    """Warnings about fixed knots that miss the data, and about heavy ties."""
    seen, cautions = data.outcome.last_seen, _tie_cautions(data, space)
    for prior in dict.fromkeys(prior for prior in space.priors if prior.knots):
        if prior.knots[0] >= seen.max() or prior.knots[-1] < seen.max() / 100:
            message = f"The knots of {prior} miss the follow-up, 0 to {seen.max():g}. Are they in its unit of time?"
            cautions.append((PriorWarning, message))
    return cautions


def _tie_cautions(data: Data, space: ChainSpace) -> list[Caution]:
    """A warning if ties are heavy enough to repay the knots that a spike in the hazard costs."""
    outcome = data.outcome
    exact = outcome.event if isinstance(outcome, Surv) else outcome.left == outcome.right
    counts = np.bincount(np.unique(outcome.last_seen[exact], return_inverse=True)[1], data.weights[exact])
    if not space.is_random.any() or counts.max(initial=0) < HEAVY_TIE:
        return []
    message = (
        f"As many as {counts.max():,.0f} events share one time. Random knots may crowd around such times and put "
        "spikes in the hazard. If the times are rounded, fix the knots with GammaChain(knots=...), or give "
        "GammaChainCox the intervals that the times stand for."
    )
    return [(TiesWarning, message)]
