"""The marginal posterior of the parameters of a Beta-process model, in the form that the samplers take."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy import special

from hazardry.core.data import SurvivalData
from hazardry.core.limits import cache_slices
from hazardry.core.outcomes import Competing, Surv
from hazardry.core.relative_risk import RelativeRisk, log_add
from hazardry.models.beta.likelihood import Marginal
from hazardry.models.coefficient_prior import CoefficientPrior
from hazardry.samplers.beta.integrals import ExponentialMarginal
from hazardry.samplers.chains import Point
from hazardry.samplers.numeric.lanes import WIDTH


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
        self._p, self._of_coef = len(self.data.terms), None
        if isinstance(self.marginal, ExponentialMarginal) and not self.link.bounded.any():
            self._of_coef = partial(self.marginal.linear_values, self.link.centred(self.data.x))
        self.cost = len(self.data.x) // (WIDTH if self._of_coef else 1) + 1

    def log_density(self, points: np.ndarray) -> np.ndarray:
        logit = points[:, self._p :]
        prior = self.prior.log_density(points[:, : self._p]) - (np.logaddexp(0, logit) + np.logaddexp(0, -logit)).sum(
            axis=1
        )
        if self._of_coef:
            return prior + self._of_coef(points)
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


def cause_log_risks(link: RelativeRisk, x: np.ndarray, coef: np.ndarray, share: np.ndarray) -> np.ndarray:
    """log r_ij, of shape (points, causes, rows)."""
    log_share = np.log(np.maximum(share, 1e-300))
    return link.log_risk(x, coef.reshape(*share.shape, x.shape[1])) + log_share[..., None]


def log_total(log_risks: np.ndarray) -> np.ndarray:
    """log Σ_j r_ij."""
    return reduce(log_add, np.moveaxis(log_risks, -2, 0))


@dataclass
class CompetingTarget:
    """The coefficients of each cause in turn, then the log of each later cause's share over the first's."""

    data: SurvivalData[Competing]
    link: RelativeRisk
    marginal: Marginal
    prior: CoefficientPrior

    def __post_init__(self) -> None:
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
            log_risks = cause_log_risks(self.link, self.data.x[rows], coef, share)
            total[:, rows] = log_total(log_risks)
            causes += np.einsum("jn,pjn->p", self._deaths[:, rows], log_risks - total[:, None, rows])
        return self.prior.log_density(coef) + np.log(share).sum(axis=1) + self.marginal.values(total) + causes

    def guide(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        coef, share = self._split(point)
        log_risks, offset = cause_log_risks(self.link, self.data.x, coef, share), coef - self.prior.mean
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
            yield weights @ self.link.jacobian(self.data.x, own)

    def _split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share = special.softmax(np.insert(points[..., self._p :], 0, 0.0, axis=-1), axis=-1)
        return points[..., : self._p], np.maximum(share, 1e-300)
