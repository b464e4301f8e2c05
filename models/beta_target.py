"""The marginal posterior of the parameters of a Beta-process model, in the form that the samplers take."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hazardry.core.data import SurvivalData
from hazardry.core.outcomes import Surv
from hazardry.core.relative_risk import RelativeRisk
from hazardry.models.beta_likelihood import Marginal
from hazardry.models.coefficient_prior import CoefficientPrior
from hazardry.samplers.beta_integrals import ExponentialMarginal
from hazardry.samplers.chains import Point
from hazardry.samplers.lanes import WIDTH


@dataclass
class RegressionTarget:
    """The coefficients, followed by logit κ if `link` has a free κ, which is uniform on (0, 1).

    `link` gives what `marginal` takes: log r under the exponential link, or the logit of r under the logistic.
    """

    data: SurvivalData[Surv]
    link: RelativeRisk
    marginal: Marginal
    prior: CoefficientPrior

    def __post_init__(self) -> None:
        information = (self.data.n_events + 1) * self.data.x_spread**2 + self.prior.precision
        self.scale = np.append(information**-0.5, [1.0] * self.link.free_kappa)
        self._p, self._centred = len(self.data.terms), self.data.x - self.link.centre
        is_linear = isinstance(self.marginal, ExponentialMarginal) and not self.link.bounded.any()
        self.cost = len(self.data.x) // (WIDTH if is_linear else 1) + 1

    def log_density(self, points: np.ndarray) -> np.ndarray:
        logit = points[:, self._p :]
        prior = self.prior.log_density(points[:, : self._p]) - (np.logaddexp(0, logit) + np.logaddexp(0, -logit)).sum(
            axis=1
        )
        if isinstance(self.marginal, ExponentialMarginal) and not self.link.bounded.any():
            return prior + self.marginal.linear_values(self._centred, points)
        return prior + self.marginal.values(self.link.log_risk(self.data.x, self._natural(points)))

    def guide(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        parameters, offset = self._natural(point), point[: self._p] - self.prior.mean
        value, by_row = self.marginal.value_and_gradient(self.link.log_risk(self.data.x, parameters))
        gradient, kappa = by_row @ self.link.jacobian(self.data.x, parameters), parameters[self._p :]
        gradient[: self._p] -= self.prior.precision * offset
        gradient[self._p :] = gradient[self._p :] * kappa * (1 - kappa) + 1 - 2 * kappa
        logit = point[self._p :]
        return value - offset**2 @ self.prior.precision / 2 - np.sum(
            np.logaddexp(0, logit) + np.logaddexp(0, -logit)
        ), gradient

    def to_variables(self, points: np.ndarray) -> Point:
        kappa = {"kappa": np.clip(special.expit(points[:, -1]), 1e-15, 1 - 1e-15)} if self.link.free_kappa else {}
        return {"coef": points[:, : self._p], **kappa}

    def from_variables(self, point: Point) -> np.ndarray:
        return np.append(point["coef"], special.logit(point["kappa"]) if self.link.free_kappa else [])

    def _natural(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([points[..., : self._p], special.expit(points[..., self._p :])], axis=-1)
