"""What the methods for the monotone Aalen model share: every term adds hazard, and none takes any away."""

from typing import Any

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.errors import AssumptionWarning, Caution, listing, refuse_rows
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.thresholds import PROTECTIVE_DEVIATE


def check_monotone(data: SurvivalData[Any]) -> None:
    """Refuse a negative covariate, and an event in a row whose hazard the model holds at 0."""
    labels = data.frame.index
    if (data.x < 0).any():
        check_not_negative(data.x[data.row_of], data.terms, labels)
    refuse_rows(
        (data.outcome.is_event & ~data.x.any(axis=1))[data.row_of],
        labels,
        "In a monotone Aalen model the hazard is Σ x_j α_j(t), so a row whose terms are all 0 cannot have an event",
        "Keep the intercept in the formula, or add a term that is positive there.",
    )


def constant_effects(
    data: SurvivalData[Any], start: float = -np.inf, stop: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares with constant coefficients on (start, stop], and an E for which E'E is their covariance."""
    outcome = data.outcome
    deaths = data.weights * (outcome.event & (outcome.exit > start) & (outcome.exit <= stop))
    influence = event_influence(data, outcome.exit.clip(start, stop) - outcome.start.clip(start, stop))
    return deaths @ influence, np.sqrt(deaths)[:, None] * influence


def event_influence(data: SurvivalData[Any], duration: np.ndarray) -> np.ndarray:
    """What one event in each row adds to those coefficients, if the rows are at risk for so long."""
    size = np.abs(data.x).max(axis=0)
    x = data.x / size
    return x @ np.linalg.pinv((x.T * (data.weights * duration)) @ x) / size


def protective_terms(data: SurvivalData[Any]) -> list[Caution]:
    """A warning if least squares with constant coefficients puts a term below 0, with a one-sided p under 0.01."""
    effects, errors = constant_effects(data)
    protects = effects < -PROTECTIVE_DEVIATE * np.linalg.norm(errors, axis=0)
    terms = [term for term, found in zip(data.terms, protects, strict=True) if found and term != "Intercept"]
    message = (
        f"By least squares, {listing(terms)} lowers the hazard, but this model lets terms only add to it. Its "
        "estimate is held above 0, and predictions will be wrong. Make the lowest risk the reference, as with "
        'C(arm, ref="...") or I(1 - x), or use hz.GammaChainAalen(signed=True).'
    )
    return [(AssumptionWarning, message)] if terms else []


def check_not_negative(x: np.ndarray, terms: list[str], labels: Any = None) -> None:
    """Refuse a design, fitted or new, with a negative entry. `labels` name its rows."""
    for term, column in zip(terms, x.T, strict=True):
        refuse_rows(
            column < 0,
            np.arange(len(x)) if labels is None else labels,
            f"A monotone Aalen model assumes that every term adds hazard, so {term!r} cannot be negative",
            "Measure it from its value of lowest risk rather than from its mean, or use "
            'hz.GammaChainAalen(signed=True) or hz.baselines.aalen(method="ols"), which take any sign.',
            column,
        )


def sums_surviving(risk: RiskSets, x: np.ndarray) -> np.ndarray:
    """Each term's sum over the rows that outlive each slot, of shape (slots, terms); exactly 0 if none has it."""
    at_risk, has = risk.sum_at_risk(x), 1.0 * (x > 0)
    anyone = risk.sum_at_risk(has) > risk.sum_dying(has)
    return np.where(anyone, np.maximum(at_risk - risk.sum_dying(x), 1e-16 * at_risk), 0.0)


def inconsistency(estimator: str) -> str:
    """The text of `InconsistentEstimatorWarning`."""
    return (
        f"With more than one term, {estimator} is inconsistent: however many rows there are, its cumulative "
        "coefficients and its predictions approach the wrong curves, and only its average_intensity() is right. "
        'hz.GammaChainAalen and hz.baselines.aalen(method="piecewise", "nonnegative", "ols" or "wls") do not '
        "have this fault."
    )


def log_jump_rate(prior: BetaProcess, times: np.ndarray) -> np.ndarray:
    """log c(t) α0(t), the factor of the Lévy density that decides which term an event is given to."""
    concentration = prior.concentration_at(prior.mean.cumulative_hazard(times))
    if prior.rate is not None:
        return np.log(concentration) + np.log(prior.rate)
    with np.errstate(divide="ignore"):
        return np.log(concentration) + prior.mean.distribution.logpdf(times) - prior.mean.distribution.logsf(times)
