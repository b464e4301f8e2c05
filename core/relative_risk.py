"""Relative risk functions of Cox-type models, with their derivatives."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hazardry.core.checks import one_of
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.outcomes import Outcome

LINKS = ("exp", "logistic", "extended")


def log_add(a: np.ndarray | float, b: np.ndarray) -> np.ndarray:
    """log(e^a + e^b) for finite values. These steps vectorise, which `np.logaddexp` does not."""
    total = np.subtract(a, b)
    for step in (np.abs, np.negative, np.exp, np.log1p):
        step(total, out=total)
    return np.add(total, np.maximum(a, b), out=total)


@dataclass(frozen=True)
class RelativeRisk:
    """log r = u'β + η - κ log(1 + e^η), with η = v'γ, where u and v are the two parts of x - centre.

    With no v this is Cox's exp(x'β). With no u and κ = 1 it is the logistic risk of De Blasi and Hjort
    (2007), with both it is their mixed model, and with κ free it is their extended model (33). The parameters
    are the coefficients in the order of the columns, and then κ if it is free.
    """

    centre: np.ndarray
    bounded: np.ndarray
    """Which columns make up v."""
    free_kappa: bool = False

    @classmethod
    def of(cls, data: SurvivalData[Outcome], link: str, center: bool) -> "RelativeRisk":
        """The function that a link's name and any `logistic()` terms stand for."""
        one_of("relative_risk", link, LINKS)
        one_of("center", center, (True, False))
        if link != "exp" and data.logistic.any():
            raise DataError(f'logistic() marks some terms of an "exp" relative risk. Drop it, or "{link}".')
        if link == "extended" and not data.terms:
            raise DataError('The "extended" relative risk needs a covariate, or κ has no meaning. Add one.')
        return cls(data.x_mean * center, data.logistic | (link != "exp"), link == "extended")

    def centred(self, x: np.ndarray) -> np.ndarray:
        """x - centre, which is x itself if the centre is 0."""
        return x - self.centre if self.centre.any() else x

    def log_risk(self, x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """log r, of shape (..., rows) for parameters of shape (..., size)."""
        x, coefficients = self.centred(x), parameters[..., : x.shape[1]]
        linear = coefficients @ x.T
        if not self.bounded.any():
            return linear
        bound = log_add(0.0, linear if self.bounded.all() else (coefficients * self.bounded) @ x.T)
        return np.subtract(linear, parameters[..., -1:] * bound if self.free_kappa else bound, out=bound)

    def jacobian(self, x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The gradient of log r in each row, of shape (rows, size)."""
        x = self.centred(x)
        if not self.bounded.any():
            return x
        eta, kappa = self._eta_and_kappa(x, parameters)
        gradient = x * (1 - kappa * special.expit(eta)[:, None] * self.bounded)
        return np.column_stack([gradient, -np.logaddexp(0.0, eta)]) if self.free_kappa else gradient

    def curvature(self, x: np.ndarray, parameters: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ weight × the Hessian of log r."""
        total, p = np.zeros((len(parameters), len(parameters))), x.shape[1]
        if self.bounded.any():
            v = self.centred(x) * self.bounded
            eta, kappa = self._eta_and_kappa(v, parameters)
            total[:p, :p] = -kappa * (v.T * (weights * special.expit(eta) * special.expit(-eta))) @ v
            if self.free_kappa:
                total[:p, p] = total[p, :p] = -(weights * special.expit(eta)) @ v
        return total

    def _eta_and_kappa(self, x: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, float]:
        return x @ (parameters[: x.shape[1]] * self.bounded), parameters[-1] if self.free_kappa else 1.0
