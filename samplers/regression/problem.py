"""What the regression samplers need to know of a likelihood."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from hazardry.core.predictor.predictor import Predictor
from hazardry.core.terms.log_risk import LogRisk, LogRisks


class Differentiable(Protocol):
    """A log likelihood of one number for each episode."""

    def value_and_gradient(self, log_risk: np.ndarray, /) -> tuple[float, np.ndarray]:
        """At one vector."""


class Likelihood(Differentiable, Protocol):
    """One that can also be evaluated for many draws at once."""

    def values(self, log_risks: LogRisks, /) -> np.ndarray:
        """For each draw."""

    def cost(self, log_risk: LogRisk, /) -> int:
        """The work of one draw, as a number of rows that are read one at a time."""


class Information(NamedTuple):
    """Minus the Hessian of a partial likelihood in the log risks. It is diag(`expected`) less a matrix of low rank."""

    expected: np.ndarray
    times: Callable[[np.ndarray], np.ndarray]
    """Its product with some columns."""


class Regression(NamedTuple):
    """A predictor under a likelihood."""

    predictor: Predictor
    argument: LogRisk
    """What the likelihood takes: log r or, for the Beta process's logistic link, the logit of r."""
    likelihood: Likelihood
    information: Callable[[np.ndarray], Information]
    """At some log risks, that of a likelihood that resembles this one. It only shapes proposals."""
