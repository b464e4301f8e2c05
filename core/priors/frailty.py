"""Frailty distributions: how unobserved differences in risk bend the survival and hazard of a population."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hazardry.core.checks import positive
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError


class Frailty(ABC):
    """The distribution of Z, where a subject's hazard is Z α(t) and its cumulative hazard Z A(t)."""

    def population_survival(self, cumulative_hazard: ArrayLike) -> np.ndarray:
        """E exp(-Z A): the share of the population that survives.

        Parameters
        ----------
        cumulative_hazard : array_like
            Values of A, the cumulative hazard of a subject whose frailty is 1.

        Returns
        -------
        ndarray
            The survival function, in the same shape.
        """
        return np.exp(self._log_laplace(_not_negative("cumulative_hazard", cumulative_hazard)))

    def population_hazard(self, hazard: ArrayLike, cumulative_hazard: ArrayLike) -> np.ndarray:
        """α times the mean frailty of those still alive, -L'(A) / L(A), where L is the Laplace transform.

        Parameters
        ----------
        hazard, cumulative_hazard : array_like
            α and A at the same times, for a subject whose frailty is 1.

        Returns
        -------
        ndarray
            The hazard of the population at those times.
        """
        mean = self._mean_of_survivors(_not_negative("cumulative_hazard", cumulative_hazard))
        return _not_negative("hazard", hazard) * mean

    @abstractmethod
    def _log_laplace(self, a: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _mean_of_survivors(self, a: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class GammaFrailty(Frailty):
    """Gamma frailty with mean 1 and variance δ: S = (1 + δA)^(-1/δ), and the hazard is α / (1 + δA).

    Parameters
    ----------
    variance : float
        δ, from 0 on.

    References
    ----------
    Andersen, Borgan, Gill and Keiding (1993). *Statistical Models Based on Counting Processes*. Springer.

    Examples
    --------
    >>> GammaFrailty(variance=1.0).population_survival([0.0, 1.0, 3.0]).round(2)
    array([1.  , 0.5 , 0.25])
    """

    variance: float

    def __post_init__(self) -> None:
        positive("variance", self.variance, zero=True)

    def _log_laplace(self, a: np.ndarray) -> np.ndarray:
        return gamma_log_laplace(a, self.variance)

    def _mean_of_survivors(self, a: np.ndarray) -> np.ndarray:
        return 1 / (1 + self.variance * a) if self.variance else np.ones_like(a)


@dataclass(frozen=True)
class PowerVarianceFrailty(Frailty):
    """The power variance function family: S = exp(-φ (1 - (1 + A/ν)^(-m))), with hazard (φm/ν) α / (1 + A/ν)^(m+1).

    It needs ν > 0, m > -1 and φm > 0. The mean is φm/ν and the variance (φm/ν)(m + 1)/ν. For m > 0 a share
    e^(-φ) never fails; m = -1/2 is the inverse Gaussian, and m → 0 the gamma.

    Parameters
    ----------
    phi, nu, m : float
        φ, ν and m.

    Examples
    --------
    >>> import hazardry as hz
    >>> frailty = hz.PowerVarianceFrailty(phi=1.0, nu=1.0, m=1.0)
    >>> frailty.population_survival([0.0, 1.0, 1e9]).round(3)  # it levels off at exp(-1)
    array([1.   , 0.607, 0.368])
    """

    phi: float
    nu: float
    m: float

    def __post_init__(self) -> None:
        positive("nu", self.nu)
        positive("m + 1", self.m + 1)
        positive("phi × m", self.phi * self.m)

    @classmethod
    def with_variance(cls, variance: float, m: float) -> "PowerVarianceFrailty":
        """The member with mean 1 and a given variance.

        Parameters
        ----------
        variance : float
            Var Z.
        m : float
            Above -1, and not 0.

        Returns
        -------
        PowerVarianceFrailty
            With ν = (m + 1) / variance and φ = ν / m.
        """
        nu = (m + 1) / positive("variance", variance)
        if m == 0:
            raise DataError("m = 0 is the gamma distribution. Use GammaFrailty(variance).")
        return cls(nu / m, nu, m)

    @property
    def mean(self) -> float:
        """E Z."""
        return self.phi * self.m / self.nu

    @property
    def variance(self) -> float:
        """Var Z."""
        return self.mean * (self.m + 1) / self.nu

    def _log_laplace(self, a: np.ndarray) -> np.ndarray:
        return self.phi * np.expm1(-self.m * np.log1p(a / self.nu))

    def _mean_of_survivors(self, a: np.ndarray) -> np.ndarray:
        return self.mean / (1 + a / self.nu) ** (self.m + 1)


def gamma_log_laplace(a: np.ndarray, variance: Any) -> np.ndarray:
    """log E exp(-Z a) for gamma Z with mean 1. The variance may be an array, and may be 0."""
    variance = np.maximum(variance, 1e-150)
    return -np.log1p(variance * a) / variance


def check_clusters(data: SurvivalData[Any], exponential: bool) -> None:
    """Refuse a shared frailty that the model or the data cannot carry."""
    if not exponential:
        raise DataError("A frailty needs the exponential relative risk. Drop frailty=, or the logistic terms.")
    if len(data.clusters) < 2:
        raise DataError(f"Column {data.cluster_column!r} is constant, but a frailty needs two clusters or more.")


def _not_negative(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or not (array >= 0).all():
        raise DataError(f"{name} must be numbers from 0 on. For an Estimate, pass its .values or .draws.")
    return array.astype(float)
