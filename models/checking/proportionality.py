"""The check of proportional hazards for a Bayesian Cox-type fit."""

import numpy as np

from hazardry.baselines.partial.likelihood import Factors, PartialLikelihood
from hazardry.baselines.proportional.checks import Residuals
from hazardry.core.errors import DataError
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.newton import Step, climb
from hazardry.core.outcomes import Surv
from hazardry.core.predictor.predictor import Predictor


def schoenfeld(predictor: Predictor, parameters: np.ndarray) -> Residuals:
    """The Schoenfeld residuals of the plain terms, given draws of all the parameters.

    The test needs a score of 0, so the plain coefficients go from their posterior means to the maximum of the partial
    likelihood. The other parameters stay at their means. So the baseline's prior has no part in the check.
    """
    data, point, p = predictor.data, parameters.mean(axis=0), len(predictor.data.terms)
    if data.modifiers:
        raise DataError("This check is of a plain hazard, with no background or cure. Use plot_predictive_check(by=).")
    if type(data.outcome) is not Surv or len(predictor.breaks):
        raise DataError(
            "This check needs a Surv() outcome and no tv() term. Use plot_predictive_check(by=), or check each cause "
            "or term in a fit of hz.baselines.cox."
        )
    if p == 0 or data.n_events == 0:
        raise DataError("Schoenfeld residuals need a covariate and an event, and this fit lacks one.")
    risk, log_risk = RiskSets.of(data), predictor.log_risk(data.fitted_rows)
    factors = Factors.of(risk, "breslow" if (data.weights % 1).any() else "efron")

    def slopes(point: np.ndarray) -> np.ndarray:
        gradient = log_risk.linearised(point).x[:, :p]
        return gradient - gradient.mean(axis=0)

    def step_from(point: np.ndarray, state: PartialLikelihood) -> Step:
        information, score = state.information(gradient := slopes(point)), state.score @ gradient
        scale = np.sqrt(np.diag(information).clip(1e-300))
        if np.linalg.cond(information / np.outer(scale, scale)) > 1e10:
            return Step(0 * point, np.nan)
        step = np.linalg.solve(information, score)
        return Step(np.pad(step, (0, len(point) - p)), step @ score)

    point, state, step, converged = climb(lambda at: PartialLikelihood(risk, factors, log_risk(at)), step_from, point)
    if converged and (np.abs(step[:p]) * data.x_spread < 1e-3).all():
        covariance = np.linalg.inv(state.information(gradient := slopes(point)))
        return Residuals(data, data.terms, point[:p], covariance, covariance, state, gradient)
    raise DataError(
        "The partial likelihood has no maximum, as with separation or too many terms, so there is no test. "
        "Use plot_predictive_check(by=)."
    )
