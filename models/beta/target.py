"""The marginal posterior of competing risks that share a baseline, in the form that the samplers take."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from hazardry.core.limits import cache_slices
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.terms.log_risk import LogRisk, LogRisks, log_add
from hazardry.samplers.chains import Point
from hazardry.samplers.regression.problem import Likelihood


def cause_log_risks(log_risk: LogRisk, coef: np.ndarray, share: np.ndarray) -> np.ndarray:
    """log r_ij, of shape (points, causes, rows)."""
    log_share = np.log(np.maximum(share, 1e-300))
    return log_risk(coef.reshape(*share.shape, log_risk.size)) + log_share[..., None]


def log_total(log_risks: np.ndarray) -> np.ndarray:
    """log Σ_j r_ij."""
    return reduce(log_add, np.moveaxis(log_risks, -2, 0))


class CompetingTarget:
    """The coefficients of each cause in turn, then the log of each later cause's share over the first's."""

    def __init__(self, predictor: Predictor, marginal: Likelihood) -> None:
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
        return (self.prior.variables(coef, coef[:, :0]) if self._p else {}) | {"share": share}

    def from_variables(self, point: Point) -> np.ndarray:
        coef: Any = self.prior.coefficients({name: np.asarray(v)[None] for name, v in point.items()}) if self._p else []
        return np.append(coef, np.log(point["share"][1:] / point["share"][0]))

    def _slopes(self, coef: np.ndarray, pull: np.ndarray) -> Iterator[np.ndarray]:
        for own, weights in zip(np.split(coef, len(pull)), pull, strict=True):
            yield self.log_risk.gather(own, weights)

    def _split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share = special.softmax(np.insert(points[..., self._p :], 0, 0.0, axis=-1), axis=-1)
        return points[..., : self._p], np.maximum(share, 1e-300)
