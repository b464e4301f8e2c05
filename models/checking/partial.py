"""A predictor's episodes under Cox's partial likelihood, in the form that the regression samplers take."""

from functools import partial
from typing import Any

import numpy as np

from hazardry.baselines.partial.likelihood import LIKELIHOODS, Factors, PartialLikelihood
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.terms.log_risk import LogRisk, LogRisks
from hazardry.samplers.regression.partial import PartialMarginal
from hazardry.samplers.regression.problem import Information, Likelihood, Regression

TIES = ("efron", "breslow", "exact")


class ConditionalLikelihood:
    """The partial likelihood with exact ties: the chance that just these died, given how many did."""

    def __init__(self, risk: RiskSets) -> None:
        self._risk, self._factors = risk, Factors.of(risk, "exact")

    def cost(self, log_risk: LogRisk) -> int:
        return 2000 + 10 * len(self._risk.last)

    def values(self, log_risks: LogRisks) -> np.ndarray:
        return np.array([self._at(point).value for point in log_risks.values()])

    def value_and_gradient(self, log_risk: np.ndarray) -> tuple[float, np.ndarray]:
        state = self._at(log_risk)
        return state.value, state.score

    def _at(self, log_risk: np.ndarray) -> Any:
        return LIKELIHOODS["exact"](self._risk, self._factors, log_risk)


def partial_likelihood(risk: RiskSets, ties: str) -> Likelihood:
    """The likelihood under a rule for ties. Without any tie, all the rules agree.

    Only Breslow's can count a part of an event.
    """
    ties = "breslow" if (risk.weights % 1).any() else ties
    is_exact = ties == "exact" and (risk.n_events > 1).any()
    return ConditionalLikelihood(risk) if is_exact else PartialMarginal(risk, efron=ties != "breslow")


def under(predictor: Predictor, risk: RiskSets, likelihood: Likelihood, argument: LogRisk | None = None) -> Regression:
    """A predictor under a likelihood that resembles the partial one of some risk sets."""
    return Regression(predictor, argument or predictor.within_blocks, likelihood, partial(_information, risk))


def partial_regression(predictor: Predictor, ties: str) -> Regression:
    """A predictor under its own partial likelihood."""
    risk = predictor.episodes.risk_sets()
    return under(predictor, risk, partial_likelihood(risk, ties))


def _information(risk: RiskSets, log_risk: np.ndarray) -> Information:
    state = PartialLikelihood(risk, Factors.of(risk, "breslow"), log_risk)
    return Information(risk.weights * state.expected, state.information_times)
