"""Warnings where a gamma chain does not suit its data: a prior in another unit of time, heavy ties, faint terms."""

import numpy as np
from scipy import special

from hazardry.core.data import SurvivalData
from hazardry.core.errors import Caution, PriorWarning, TiesWarning, listing
from hazardry.core.events.truncation import thin_risk_sets
from hazardry.core.events.whereabouts import is_too_coarse, rough_spells, tied_events
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.thresholds import (
    CLEAR_OF_ZERO,
    EARLIEST_KNOTS,
    FARTHEST_LEVEL,
    FEWEST_EVENTS_FOR_A_SCALE,
    KNOTS_BEFORE_ENTRY,
    SPIKING_TIE,
    SURE_OF_LEVEL,
)
from hazardry.samplers.gamma.space import ChainSpace

Data = SurvivalData[Surv | Interval]


def chain_cautions(data: Data, space: ChainSpace) -> list[Caution]:
    """All the warnings that the data and the priors alone give rise to."""
    return [*_ties(data, space), *_misplaced_knots(data, space), *_misplaced_level(data, space), *thin_risk_sets(data)]


def faint_terms(terms: list[str], cumulative: np.ndarray) -> list[Caution]:
    """A warning if a covariate's cumulative coefficient, of shape (draws, terms, times), is not clear of 0.

    The prior then sets the lower end of its band, which never holds 0, and how it shares events with the other terms.
    """
    is_faint = (cumulative.mean(axis=0) < CLEAR_OF_ZERO * cumulative.std(axis=0)).any(axis=1)
    faint = [term for term, found in zip(terms, is_faint, strict=True) if found and term != "Intercept"]
    message = (
        f"The effect of {listing(faint)} is within {CLEAR_OF_ZERO:g} sds of 0, which this model rules out. Its band "
        "lies above 0 whatever the data say, and the terms' bands may cover too seldom. hz.baselines.aalen allows "
        f"0, and so does signed=True{'' if 'Intercept' in terms else ' without the 0 +'}."
    )
    return [(PriorWarning, message)] if faint and len(terms) > 1 else []


def _misplaced_knots(data: Data, space: ChainSpace) -> list[Caution]:
    first, last = rough_spells(data.outcome)[0].min(), space.follow_up
    messages = []
    for prior in dict.fromkeys(space.priors):
        if prior.knots and (prior.knots[0] >= last or prior.knots[-1] < max(EARLIEST_KNOTS * last, first)):
            messages.append(
                f"The knots of {prior} miss the follow-up, {first:g} to {last:g}. Are they in its unit of time?"
            )
        elif prior.knots is None and prior.expected_knots(first) > KNOTS_BEFORE_ENTRY * prior.expected_knots(last):
            messages.append(
                f"Nearly all the knots of {prior} fall before the first entry at {first:g}, so the hazard can hardly "
                "change afterwards. The default, GammaChain(), puts its knots where the rows are."
            )
    return [(PriorWarning, message) for message in messages]


def _misplaced_level(data: Data, space: ChainSpace) -> list[Caution]:
    """A warning if nearly all of a first level's prior lies far above, or far below, any hazard that the data suggest.

    Those are the crude hazard, and that up to the first tenth of the events. One additive term may well be far below
    them, and so may one stratum; all cannot.
    """
    if data.n_events < FEWEST_EVENTS_FOR_A_SCALE:
        return []
    start, stop = rough_spells(data.outcome)
    deaths = data.weights * data.outcome.is_event
    order = np.argsort(stop)
    early = stop[order][np.searchsorted(np.cumsum(deaths[order]), max(data.n_events / 10, FEWEST_EVENTS_FOR_A_SCALE))]
    is_additive, suggested = data.right_side == "intercept", []
    for until in (early, np.inf):
        spent = data.weights * (np.minimum(stop, until) - start).clip(0)
        exposure = spent @ data.x if is_additive else np.full(len(space.names), spent.sum())
        suggested.append(deaths[stop <= until].sum() / np.where(exposure > 0, exposure, np.nan))
    if not is_additive:
        exposure = np.bincount(data.group, spent)
        suggested.append(np.bincount(data.group, deaths).clip(0.5) / np.where(exposure > 0, exposure, np.nan))
    low, high = (
        special.gammaincinv(space["first_shape"], p) / space["first_rate"] for p in (1 - SURE_OF_LEVEL, SURE_OF_LEVEL)
    )
    too_high = low > FARTHEST_LEVEL * np.fmax.reduce(suggested)
    too_low = FARTHEST_LEVEL * high < np.fmin.reduce(suggested) / (len(space.names) if is_additive else 1)
    if not (too_high.any() or too_low.all()):
        return []
    j = int(too_high.argmax())
    prior = space.priors[j]
    message = (
        f"The prior of {space.names[j]!r} puts its first level near {prior['first_shape'] / prior['first_rate']:.3g}, "
        f"where the data suggest about {suggested[1][j]:.3g}. Is first_rate in the data's unit of time? Leave it out "
        "to have it scaled to the data."
    )
    return [(PriorWarning, message)]


def _ties(data: Data, space: ChainSpace) -> list[Caution]:
    heaviest = tied_events(data.outcome, data.weights)[1].max(initial=0)
    if heaviest < SPIKING_TIE or not space.is_random.any():
        return []
    if (space.is_random & (space.n_sites == 0)).any():
        problem = (
            "Poisson knots may crowd around such times and put spikes in the hazard. If the times are rounded, use "
            "the default GammaChain(), whose knots keep to the recorded times, or"
        )
    elif is_too_coarse(data):
        problem = (
            "That is so large a share of those at risk that a model of continuous time puts the survival curve too "
            "high. Use DirichletSurvival or BetaProcessCox, which allow for ties, or"
        )
    else:
        return []
    remedy = "give GammaChainCox the intervals that the times stand for."
    return [(TiesWarning, f"As many as {heaviest:,.0f} events share one time. {problem} {remedy}")]
