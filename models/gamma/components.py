"""The components of a gamma-chain model: which they are, and their priors scaled to the data."""

from dataclasses import replace
from typing import Any

import numpy as np

from hazardry.core.checks import by_name
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.events.whereabouts import rough_spells, tied_events
from hazardry.core.guess import crude_rate
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.priors.gamma_chain import ALONE, GammaChain
from hazardry.models.gamma.sites import default_sites
from hazardry.samplers.gamma.space import ChainSpace

Data = SurvivalData[Surv | Interval]


def loadings(data: Data) -> np.ndarray:
    """Each row's multiple of each component: its covariates in an additive model, or 1 for its stratum."""
    return data.x if data.right_side == "intercept" else np.eye(len(data.groups))[data.group]


def component_names(data: Data) -> list[str]:
    """The terms of an additive model, or the strata of a Cox model."""
    if data.right_side == "intercept":
        return data.terms
    return [data.group_name(group) or "baseline" for group in range(len(data.groups))]


def reach(data: Data) -> float:
    """Where the chains end: with the follow-up, or with any outside counts."""
    return float(max([data.follow_up.max(), *(data.modifiers.later_times if data.modifiers else [])]))


def is_vague(prior: GammaChain) -> bool:
    """Whether a filled-in chain says no more of the earliest hazard than the default does for a lone one."""
    return prior.sites is not None and prior["first_shape"] <= ALONE.first_shape


def chain_space(data: Data, prior: Any, family: np.ndarray | None = None) -> tuple[ChainSpace, np.ndarray]:
    """The components with their priors filled in, and each one's exposure for each event.

    By default, the terms of an additive model expect equal shares of the events, and strata the crude rate. Fixed
    knots and sites follow the rule for rounding error, or a knot could fall on the wrong side of a whole tie.
    Components of one `family` all expect the highest of their levels, so that the prior favours none of them.
    """
    names = component_names(data)
    priors = by_name("prior", prior, names, GammaChain)
    priors = [_snapped(one, data) for one in priors]
    start, stop = rough_spells(data.outcome)
    spent = data.weights * (stop - start)
    if not spent.sum() > 0:
        raise DataError("Every time is 0, so no hazard can be estimated. Check the time column.")
    exposure = spent @ data.x if data.right_side == "intercept" else np.full(len(names), spent.sum())
    unit = np.array([1 / crude_rate(data.n_events, amount or spent.sum()) for amount in exposure])
    sharing = len(names) if data.right_side == "intercept" else 1
    typical_time, follow_up = float(data.weights @ stop / data.weights.sum()), reach(data)
    later = data.modifiers.later_times if data.modifiers else np.zeros(0)
    later = later[(later >= data.follow_up.max()) & (later < follow_up)].tolist()
    widest = unit if family is None else np.array([unit[family == own].min() for own in family])
    filled = [
        one.with_defaults(
            1 / (sharing * own_unit),
            typical_time,
            follow_up,
            sites=sorted({*sites, *later}),
            n_events=n_events,
            n_exact=n_exact / sharing,
            competing=sharing > 1,
            signed=family is not None,
        )
        for one, own_unit, (sites, n_events, n_exact) in zip(priors, widest, _sites_and_events(data), strict=True)
    ]
    return ChainSpace(names, filled, follow_up), unit


def _sites_and_events(data: Data) -> list[tuple[list[float], float, float]]:
    """Each component's default sites, events and exactly timed events, from the rows whose hazard it is part of."""
    if data.right_side == "intercept":
        members = [np.flatnonzero((column > 0) | (column.max() <= 0)) for column in data.x.T]
    else:
        members = np.split(np.arange(len(data.group)), np.flatnonzero(np.diff(data.group)) + 1)
    parts = [(data.outcome.take(rows), data.weights[rows]) for rows in members]
    return [
        (default_sites(own, weights).tolist(), float(weights @ own.is_event), float(tied_events(own, weights)[1].sum()))
        for own, weights in parts
    ]


def _snapped(prior: GammaChain, data: Data) -> GammaChain:
    if prior.sites:
        return replace(prior, sites=np.unique(data.snap(np.array(prior.sites))))
    return replace(prior, knots=np.unique(data.snap(np.array(prior.knots)))) if prior.knots else prior
