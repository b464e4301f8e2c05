"""The check of proportional hazards for a Bayesian Cox-type fit."""

import numpy as np

from hazardry.baselines.proportional.checks import Residuals
from hazardry.baselines.proportional.partial_likelihood import Factors, PartialLikelihood
from hazardry.core.errors import DataError
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Surv
from hazardry.core.predictor.predictor import Predictor

_NEWTON_STEPS = 30


def schoenfeld(predictor: Predictor, parameters: np.ndarray) -> Residuals:
    """The Schoenfeld residuals of the plain terms, given draws of all the parameters.

    The test needs a score of 0, so the plain coefficients go from their posterior means to the maximum of the partial
    likelihood. The other parameters stay at their means. So the baseline's prior has no part in the check.
    """
    data, point, p = predictor.data, parameters.mean(axis=0), len(predictor.data.terms)
    if type(data.outcome) is not Surv or len(predictor.breaks):
        raise DataError(
            "This check needs a Surv() outcome and no tv() term. Use plot_predictive_check(by=), or check each cause "
            "or term in a fit of hz.baselines.cox."
        )
    if p == 0 or data.n_events == 0:
        raise DataError("Schoenfeld residuals need a covariate and an event, and this fit lacks one.")
    risk, log_risk = RiskSets.of(data), predictor.log_risk(data.fitted_rows)
    factors, previous, step = Factors.of(risk, "efron"), -np.inf, np.zeros(p)
    for _ in range(_NEWTON_STEPS):
        state = PartialLikelihood(risk, factors, log_risk(point))
        if state.value < previous - 1e-9 * abs(previous):
            point[:p] -= (step := step / 2)
            continue
        gradient = log_risk.linearised(point).x[:, :p]
        gradient = gradient - gradient.mean(axis=0)
        information, score = state.information(gradient), state.score @ gradient
        scale = np.sqrt(np.diag(information).clip(1e-300))
        if np.linalg.cond(information / np.outer(scale, scale)) > 1e10:
            break
        previous, step = state.value, np.linalg.solve(information, score)
        if step @ score < 1e-12:
            covariance = np.linalg.inv(information)
            return Residuals(data, data.terms, point[:p], covariance, covariance, state, gradient)
        point[:p] += step
    raise DataError(
        "The partial likelihood has no maximum, as with separation or too many terms, so there is no test. "
        "Use plot_predictive_check(by=)."
    )
