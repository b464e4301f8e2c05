"""How much a fit has borrowed, and whether it should have: by fitting it without history, and with a free drift."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hazardry.core.borrowing.data import BorrowingData
from hazardry.core.borrowing.drift import Drift
from hazardry.core.borrowing.priors import CommensuratePrior
from hazardry.core.effects.ratios import BASIS
from hazardry.core.errors import Caution, DataError, HazardryWarning, PriorWarning
from hazardry.core.formula.kinds import DRIFT
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.terms.plain import DEFAULT_SCALE
from hazardry.core.terms.priors import Point
from hazardry.core.thresholds import CONFLICT_DEVIATE, DRIFT_DEVIATE, LEAST_FALL_IN_VARIANCE
from hazardry.models.bayesian_fit import BayesianFit

_WITH, _WITHOUT = ", with borrowing", ", without borrowing"
_UNSHRUNK = "unshrunk drift"

Refit = Callable[[Any], tuple[Predictor, BayesianFit]]
"""From a `borrow=` to the predictor of the same model under that, and its fit."""


def compare(data: BorrowingData, predictor: Predictor, fit: BayesianFit, refit: Refit) -> Point:
    """The draws of each row of `fit.borrowing()`."""
    borrow, point = data.borrow, fit._variables
    free, free_fit = refit(CommensuratePrior(borrow.historical, weight=0.0, wide=DEFAULT_SCALE))
    drifts = [term for term in free.terms if isinstance(term, Drift)]
    scale, factor = _scale_of_drift(free, free_fit)
    found = {
        f"{label.removesuffix(DRIFT)}{_UNSHRUNK} ({scale})": draws * np.ravel(factor)
        for term in drifts
        for label, draws in term.prior.summarised(free_fit._variables).items()
    }
    if own := [term for term in predictor.terms if isinstance(term, Drift)]:
        each = (term.prior.events_borrowed(term.prior.coefficients(point)[:, 0], term.n_events) for term in own)
        found["events borrowed"] = np.sum(list(each), axis=0)
    else:
        found["events borrowed"] = np.array([borrow._power * sum(term.n_events for term in drifts)])
    if data.sets_history_apart:
        del found["events borrowed"]
    try:
        plain, plain_fit = refit(None)
        alone = _effects(plain, plain_fit._variables) | _survival(plain_fit, plain_fit)
    except DataError:  # as for a study with a single arm
        alone, plain_fit = {}, fit
    for label, draws in (_effects(predictor, point) | _survival(fit, plain_fit)).items():
        found |= {label + _WITH: draws} | ({label + _WITHOUT: alone[label]} if label in alone else {})
    return found


def cautions(found: Point, lets_go: bool) -> list[Caution]:
    """A warning if the sources differ in their hazard, or else in an effect or in the curve's shape (Hausman 1978)."""
    for label, draws in found.items():
        if _UNSHRUNK in label and abs(draws.mean()) > DRIFT_DEVIATE * draws.std():
            consequence = (
                "The prior lets go of them for the most part, but some pull may be left."
                if lets_go
                else "A power prior borrows them all the same, which biases the effects. Use hz.CommensuratePrior."
            )
            figures = f"the {label} is {draws.mean():.2g} (sd {draws.std():.2g})"
            return [(PriorWarning, f"The historical rows conflict with the study: {figures}. {consequence}")]
    for label in (name.removesuffix(_WITHOUT) for name in found if name.endswith(_WITHOUT)):
        pooled, alone = found[label + _WITH], found[label + _WITHOUT]
        variance = max(alone.var() - pooled.var(), alone.var() * LEAST_FALL_IN_VARIANCE)
        if abs(pooled.mean() - alone.mean()) > CONFLICT_DEVIATE * np.sqrt(variance):
            message = (
                f"The historical rows conflict with the study: they move {label!r} from {alone.mean():.3g} (sd "
                f"{alone.std():.2g}) to {pooled.mean():.3g}. An effect, or the shape of the hazard, differs between "
                "the sources, which no drift allows for. See fit.borrowing()."
            )
            return [(PriorWarning, message)]
    return []


def _scale_of_drift(predictor: Predictor, fit: Any) -> tuple[str, Any]:
    """The scale on which it is shown, and what each draw is multiplied by for that."""
    if not fit._acts_on_time:
        return "log hazard ratio" if predictor.link == "exp" else "inside the link", 1.0
    return ("log time ratio", 1.0) if (factor := fit._log_hazard_ratio) is None else ("log hazard ratio", factor)


def _effects(predictor: Predictor, point: Point) -> Point:
    """A spline's coefficients are left out, since its knots depend on the rows."""
    every = predictor.coefficients.prior.summarised(point) if predictor.data.terms else {}
    return {label: draws for label, draws in every.items() if not BASIS.match(label.rpartition(": ")[2])}


def _survival(fit: BayesianFit, timed_by: BayesianFit) -> Point:
    """The mean over the study's subjects, at times when `timed_by` has all its strata under observation."""
    start, times = max(float(timed_by._gaps.first_entry.max()), 0.0), timed_by.summary_times()
    try:
        with warnings.catch_warnings(action="ignore", category=HazardryWarning):  # they concern neither source
            curve = fit.standardize().survival(times := times[times > start], given=start or None)
    except DataError:  # a model that has no such curve
        return {}
    since = f" from {start:g} to" if start else " at"
    return {f"survival{since} {time:g}": curve.sel(time=time).draws.to_numpy().ravel() for time in times}
