"""The posterior of a predictor that learns no scales, in the form that the independence sampler takes."""

import numpy as np
from scipy import special

from hazardry.core.terms.joint_prior import JointPrior
from hazardry.samplers.chains import Point
from hazardry.samplers.regression.problem import Regression


class PlainTarget:
    """The coefficients, followed by logit κ if the link has a free κ, which is uniform on (0, 1)."""

    def __init__(self, regression: Regression) -> None:
        predictor, self.argument, self.likelihood, _ = regression
        self.prior, data = JointPrior(predictor.priors), predictor.data
        self._precision = np.concatenate([prior.precisions(np.zeros((1, 0))).ravel() for prior in predictor.priors])
        sd = np.pad(predictor.centring.sd(data.x), (0, predictor.size - len(data.terms)), constant_values=0.5)
        information = (data.n_events + 1) * sd**2 + self._precision
        self.scale = np.append(information**-0.5, [1.0] * self.argument.free_kappa)
        self.cost, self._p = self.likelihood.cost(self.argument), self.argument.size

    def log_density(self, points: np.ndarray) -> np.ndarray:
        logit = points[:, self._p :]
        of_kappa = -(np.logaddexp(0, logit) + np.logaddexp(0, -logit)).sum(axis=1)
        prior = self.prior.log_density(points[:, : self._p], points[:, :0]) + of_kappa
        return prior + self.likelihood.values(self.argument.of_draws(self._natural(points)))

    def guide(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        parameters, offset = self._natural(point), point[: self._p] - self.prior.mean
        value, by_row = self.likelihood.value_and_gradient(self.argument(parameters))
        gradient, kappa = self.argument.gather(parameters, by_row), parameters[self._p :]
        gradient[: self._p] -= self._precision * offset
        gradient[self._p :] = gradient[self._p :] * kappa * (1 - kappa) + 1 - 2 * kappa
        logit = point[self._p :]
        return value - offset**2 @ self._precision / 2 - np.sum(
            np.logaddexp(0, logit) + np.logaddexp(0, -logit)
        ), gradient

    def to_variables(self, points: np.ndarray) -> Point:
        kappa = {"kappa": np.clip(special.expit(points[:, -1]), 1e-15, 1 - 1e-15)} if self.argument.free_kappa else {}
        return self.prior.variables(points[:, : self._p], points[:, :0]) | kappa

    def from_variables(self, point: Point) -> np.ndarray:
        coefficients = self.prior.at(point)[0]
        return np.append(coefficients, special.logit(point["kappa"]) if self.argument.free_kappa else [])

    def _natural(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([points[..., : self._p], special.expit(points[..., self._p :])], axis=-1)
