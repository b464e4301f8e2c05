"""The marginal posterior of the parameters of a Beta-process model, in the form that the samplers take."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import special

from hazardry.core.limits import cache_slices
from hazardry.core.predictor.log_risk import LogRisk, LogRisks, log_add
from hazardry.core.predictor.predictor import Predictor
from hazardry.models.beta.likelihood import Marginal
from hazardry.samplers.chains import Point


class RegressionTarget:
    """The coefficients, followed by logit κ if the link has a free κ, which is uniform on (0, 1).

    `argument` gives what `marginal` takes: log r under the exponential link, or the logit of r under the logistic.
    """

    def __init__(self, predictor: Predictor, argument: LogRisk, marginal: Marginal) -> None:
        self.argument, self.marginal, self.prior = argument, marginal, predictor.coefficients.prior
        information = (predictor.data.n_events + 1) * predictor.data.x_spread**2 + self.prior.precision
        self.scale = np.append(information**-0.5, [1.0] * argument.free_kappa)
        self.cost, self._p = marginal.cost(argument), argument.size

    def log_density(self, points: np.ndarray) -> np.ndarray:
        logit = points[:, self._p :]
        of_kappa = -(np.logaddexp(0, logit) + np.logaddexp(0, -logit)).sum(axis=1)
        prior = self.prior.log_density(points[:, : self._p]) + of_kappa
        return prior + self.marginal.values(self.argument.of_draws(self._natural(points)))

    def guide(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        parameters, offset = self._natural(point), point[: self._p] - self.prior.mean
        value, by_row = self.marginal.value_and_gradient(self.argument(parameters))
        gradient, kappa = self.argument.gather(parameters, by_row), parameters[self._p :]
        gradient[: self._p] -= self.prior.precision * offset
        gradient[self._p :] = gradient[self._p :] * kappa * (1 - kappa) + 1 - 2 * kappa
        logit = point[self._p :]
        return value - offset**2 @ self.prior.precision / 2 - np.sum(
            np.logaddexp(0, logit) + np.logaddexp(0, -logit)
        ), gradient

    def to_variables(self, points: np.ndarray) -> Point:
        kappa = {"kappa": np.clip(special.expit(points[:, -1]), 1e-15, 1 - 1e-15)} if self.argument.free_kappa else {}
        return {"coef": points[:, : self._p], **kappa}

    def from_variables(self, point: Point) -> np.ndarray:
        return np.append(point["coef"], special.logit(point["kappa"]) if self.argument.free_kappa else [])

    def _natural(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([points[..., : self._p], special.expit(points[..., self._p :])], axis=-1)


def cause_log_risks(log_risk: LogRisk, coef: np.ndarray, share: np.ndarray) -> np.ndarray:
    """log r_ij, of shape (points, causes, rows)."""
    log_share = np.log(np.maximum(share, 1e-300))
    return log_risk(coef.reshape(*share.shape, log_risk.size)) + log_share[..., None]


def log_total(log_risks: np.ndarray) -> np.ndarray:
    """log Σ_j r_ij."""
    return reduce(log_add, np.moveaxis(log_risks, -2, 0))


class CompetingTarget:
    """The coefficients of each cause in turn, then the log of each later cause's share over the first's."""

    def __init__(self, predictor: Predictor, marginal: Marginal) -> None:
        self.data, self.log_risk, self.prior = predictor.data, predictor.fitted, predictor.coefficients.prior
        self.marginal = marginal
        outcome = self.data.outcome
        self._deaths = self.data.weights * (outcome.cause == np.arange(len(outcome.causes))[:, None])
        counts = self._deaths.sum(axis=1) + 1
        information = np.outer(counts, self.data.x_spread**2).ravel() + self.prior.precision
        self.scale = np.append(information, counts[1:]) ** -0.5
        self.cost = self._deaths.size
        self._p = len(information)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        coef, share = self._split(points)
        total, causes = np.empty((len(points), len(self.data.x))), np.zeros(len(points))
        for rows in cache_slices(len(self.data.x), share.size):
            log_risks = cause_log_risks(self.log_risk.take(rows), coef, share)
            total[:, rows] = log_total(log_risks)
            causes += np.einsum("jn,pjn->p", self._deaths[:, rows], log_risks - total[:, None, rows])
        return (
            self.prior.log_density(coef) + np.log(share).sum(axis=1) + self.marginal.values(LogRisks.of(total)) + causes
        )

    def guide(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        coef, share = self._split(point)
        log_risks, offset = cause_log_risks(self.log_risk, coef, share), coef - self.prior.mean
        total = log_total(log_risks)
        value, by_row = self.marginal.value_and_gradient(total)
        value += np.sum(self._deaths * (log_risks - total)) + np.log(share).sum() - offset**2 @ self.prior.precision / 2
        pull = self._deaths + (by_row - self._deaths.sum(axis=0)) * np.exp(log_risks - total)
        by_share = pull.sum(axis=1) + 1
        slopes = np.concatenate(list(self._slopes(coef, pull))) - self.prior.precision * offset
        return value, np.append(slopes, (by_share - by_share.sum() * share)[1:])

    def to_variables(self, points: np.ndarray) -> Point:
        coef, share = self._split(points)
        return ({"coef": coef} if self._p else {}) | {"share": share}

    def from_variables(self, point: Point) -> np.ndarray:
        return np.append(point.get("coef", []), np.log(point["share"][1:] / point["share"][0]))

    def _slopes(self, coef: np.ndarray, pull: np.ndarray) -> Iterator[np.ndarray]:
        for own, weights in zip(np.split(coef, len(pull)), pull, strict=True):
            yield self.log_risk.gather(own, weights)

    def _split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share = special.softmax(np.insert(points[..., self._p :], 0, 0.0, axis=-1), axis=-1)
        return points[..., : self._p], np.maximum(share, 1e-300)
