"""The log relative risks of some rows, as a function of the parameters."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

LOG_RISK_LIMIT = 200.0
"""Log relative risks are cut to this size, so that their sums and ratios stay inside the range of doubles."""


def log_add(a: np.ndarray | float, b: np.ndarray) -> np.ndarray:
    """log(e^a + e^b) for finite values. These steps vectorise, which `np.logaddexp` does not."""
    total = np.subtract(a, b)
    for step in (np.abs, np.negative, np.exp, np.log1p):
        step(total, out=total)
    return np.add(total, np.maximum(a, b), out=total)


def limited_exp(log_risk: np.ndarray) -> np.ndarray:
    """Relative risks, from their logarithms."""
    return np.exp(np.clip(log_risk, -LOG_RISK_LIMIT, LOG_RISK_LIMIT))


class Columns(NamedTuple):
    """A linear function of coefficients b: for row i, Σ_j x[i, j] b[j] + Σ_j z[i, j] b[place[i, j]] + offset[i].

    `x` is dense and takes the first coefficients. `z` serves terms such as a frailty, of whose many coefficients
    each row has only a few.
    """

    x: np.ndarray
    z: np.ndarray
    place: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, n_rows: int, **parts: np.ndarray) -> "Columns":
        """Columns of which the parts that are not given are empty."""
        none = np.zeros((n_rows, 0))
        return cls(none, none, none.astype(np.int64), np.zeros(n_rows))._replace(**parts)

    def take(self, rows: Any) -> "Columns":
        """Some of the rows."""
        return Columns(*(part[rows] for part in self))

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """The function, of shape (..., rows) for coefficients of shape (..., size)."""
        total = coefficients[..., : self.x.shape[1]] @ self.x.T
        for z, place in zip(self.z.T, self.place.T, strict=True):
            total += coefficients[..., place] * z
        return np.add(total, self.offset, out=total)

    def gather(self, by_row: np.ndarray, size: int) -> np.ndarray:
        """Σ_i by_row[i] × the gradient of row i."""
        if not self.z.size:
            return by_row @ self.x
        total = np.bincount(self.place.ravel(), (self.z * by_row[:, None]).ravel(), size)
        total[: self.x.shape[1]] = by_row @ self.x
        return total


class LogRisks(NamedTuple):
    """log r for many draws: `columns.times(coefficients)`, or `listed` if that is given.

    Kernels work out the first form as they go, which spares an array of draws by rows. If `are_logits`, those numbers
    are the logits of r, from which r itself comes far sooner than by way of its logarithm.
    """

    columns: Columns
    coefficients: np.ndarray
    listed: np.ndarray | None = None
    are_logits: bool = False

    @classmethod
    def of(cls, values: np.ndarray) -> "LogRisks":
        """From the values themselves, of shape (draws, rows)."""
        return cls(Columns.of(values.shape[1]), values[:, :0], values)

    def of_draws(self, draws: Any) -> "LogRisks":
        """For some of the draws."""
        listed = None if self.listed is None else self.listed[draws]
        return self._replace(coefficients=self.coefficients[draws], listed=listed)

    def of_rows(self, rows: slice) -> "LogRisks":
        """For some of the rows."""
        listed = None if self.listed is None else self.listed[:, rows]
        return self._replace(columns=self.columns.take(rows), listed=listed)

    def values(self) -> np.ndarray:
        """Shape (draws, rows)."""
        given = self._given()
        return given - log_add(0.0, given) if self.are_logits else given

    def risks(self) -> np.ndarray:
        """r, in the same shape."""
        given = limited_exp(self._given())
        return np.divide(given, 1 + given, out=given) if self.are_logits else given

    def _given(self) -> np.ndarray:
        return self.columns.times(self.coefficients) if self.listed is None else self.listed


@dataclass(frozen=True)
class LogRisk:
    """log r = η - κ log(1 + e^ζ), where η is linear in the coefficients and ζ is its `bounded` part.

    Without a bounded part this is Cox's exp(x'β). With ζ = η and κ = 1 it is the logistic risk of De Blasi and
    Hjort (2007), with ζ a part of η their mixed model, and with κ free their extended model (33). The parameters
    are the `size` coefficients, and then κ if it is free.
    """

    columns: Columns
    size: int
    bounded: np.ndarray | bool = False
    """Whether ζ is all of η or nothing; or else which columns of `x` make it up."""
    free_kappa: bool = False

    @property
    def is_linear(self) -> bool:
        """Whether log r is η."""
        return self.bounded is False

    def linear_part(self) -> "LogRisk":
        """η alone, which under the logistic link is the logit of r."""
        return LogRisk(self.columns, self.size)

    def take(self, rows: Any) -> "LogRisk":
        """For some of the rows."""
        return replace(self, columns=self.columns.take(rows))

    def __call__(self, parameters: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
        """log r, of shape (..., rows) for parameters of shape (..., size). `noise` is added to η."""
        eta = self.columns.times(parameters) if noise is None else self.columns.times(parameters) + noise
        if self.is_linear:
            return eta
        bound = log_add(0.0, eta if self.bounded is True else self._zeta(parameters))
        return np.subtract(eta, parameters[..., -1:] * bound if self.free_kappa else bound, out=bound)

    def of_draws(self, parameters: np.ndarray) -> LogRisks:
        """The same for parameters of shape (draws, size), in the form that kernels take."""
        if self.is_linear or (self.bounded is True and not self.free_kappa):
            return LogRisks(self.columns, parameters, are_logits=not self.is_linear)
        return LogRisks.of(self(parameters))

    def gather(self, parameters: np.ndarray, by_row: np.ndarray) -> np.ndarray:
        """Σ_i by_row[i] × the gradient of log r_i: the chain rule."""
        gradient = self.columns.gather(by_row, self.size)
        if self.is_linear:
            return gradient
        zeta = self._zeta(parameters)
        through_zeta = self.columns.gather(by_row * special.expit(zeta), self.size)
        gradient -= self._kappa(parameters) * through_zeta * self._in_zeta
        return np.append(gradient, -by_row @ np.logaddexp(0.0, zeta)) if self.free_kappa else gradient

    def linearised(self, parameters: np.ndarray) -> Columns:
        """The gradient of log r in each row. A free κ is the last column of `x`."""
        if self.is_linear:
            return self.columns
        (x, z, place, offset), zeta = self.columns, self._zeta(parameters)
        fall = self._kappa(parameters) * special.expit(zeta)[:, None]
        x, z = x * (1 - fall * self.bounded), z * (1 - fall * (self.bounded is True))
        return Columns(np.column_stack([x, -np.logaddexp(0.0, zeta)]) if self.free_kappa else x, z, place, offset)

    def jacobian(self, parameters: np.ndarray) -> np.ndarray:
        """That gradient as a matrix of shape (rows, parameters)."""
        x, z, place, _ = self.linearised(parameters)
        if not z.size:
            return x
        matrix = np.pad(x, [(0, 0), (0, self.size - x.shape[1])])
        np.put_along_axis(matrix, place, z, axis=1)
        return matrix

    def curvature(self, parameters: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ weight × the Hessian of log r."""
        total, p = np.zeros((len(parameters), len(parameters))), self.size
        if not self.is_linear:
            v, zeta = self.linear_part().jacobian(parameters) * self._in_zeta, self._zeta(parameters)
            total[:p, :p] = (
                -self._kappa(parameters) * (v.T * (weights * special.expit(zeta) * special.expit(-zeta))) @ v
            )
            if self.free_kappa:
                total[:p, p] = total[p, :p] = -(weights * special.expit(zeta)) @ v
        return total

    def graph(self, pm: Any, coefficients: Any, kappa: Any = 1.0) -> Any:
        """log r as a PyTensor vector. `coefficients` is None if there are none."""
        x, z, place, eta = self.columns
        if x.size:
            eta = eta + pm.math.sum(x * coefficients[: x.shape[1]], axis=1)
        if z.size:
            eta = eta + pm.math.sum(z * coefficients[place], axis=1)
        if self.is_linear:
            return eta
        zeta = eta if self.bounded is True else pm.math.sum(x * self.bounded * coefficients[: x.shape[1]], axis=1)
        return eta - kappa * pm.math.log1pexp(zeta)

    @property
    def _in_zeta(self) -> np.ndarray | bool:
        """For each coefficient, whether it enters ζ."""
        return (
            self.bounded if isinstance(self.bounded, bool) else np.pad(self.bounded, (0, self.size - len(self.bounded)))
        )

    def _zeta(self, parameters: np.ndarray) -> np.ndarray:
        x = self.columns.x
        if self.bounded is True:
            return self.columns.times(parameters)
        return (parameters[..., : x.shape[1]] * self.bounded) @ x.T

    def _kappa(self, parameters: np.ndarray) -> float:
        return parameters[-1] if self.free_kappa else 1.0
