"""The priors of a term's coefficients. Each names its variables, and gives their density, draws and PyMC graph."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

Point = dict[str, np.ndarray]
"""Variables by name, each with a first axis of draws."""


class Prior(ABC):
    """The prior of `size` coefficients.

    Attributes
    ----------
    mean : ndarray, shape (size,)
        Where a normal prior that resembles this one is centred. Samplers use it only to shape their proposals.
    """

    mean: np.ndarray
    is_proper = True

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.mean)

    @abstractmethod
    def coefficients(self, point: Point) -> np.ndarray:
        """The coefficients that some variables stand for, of shape (draws, size)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, n: int) -> Point:
        """Independent draws of the variables."""

    @abstractmethod
    def add_to_model(self, pm: Any) -> Any:
        """Add the variables to the PyMC model in context, and return the coefficients."""

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """The prior as text, with every default filled in."""

    @abstractmethod
    def summarised(self, point: Point) -> Point:
        """The draws of each number that a summary shows, by its label."""

    @abstractmethod
    def coords(self) -> dict[str, Any]:
        """The labels of the variables' dimensions."""

    @abstractmethod
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each variable."""


class NormalPrior(Prior):
    """Independent normals about 0 for the variable `coef`: the default prior of the plain coefficients."""

    def __init__(self, labels: list[str], sd: np.ndarray) -> None:
        self.labels, self.sd = labels, sd
        self.mean, self.precision = np.zeros(len(sd)), sd**-2

    def coefficients(self, point: Point) -> np.ndarray:
        return point["coef"]

    def log_density(self, coefficients: np.ndarray) -> np.ndarray:
        """At each row of a matrix, up to a constant."""
        return -(coefficients**2) @ self.precision / 2

    def draw(self, rng: np.random.Generator, n: int) -> Point:
        return {"coef": self.sd * rng.standard_normal((n, self.size))}

    def add_to_model(self, pm: Any) -> Any:
        return pm.Normal("coef", 0.0, self.sd, dims="term")

    def describe(self) -> dict[str, str]:
        each = ", ".join(f"{label}: {sd:.3g}" for label, sd in zip(self.labels, self.sd, strict=True))
        return {"Coefficient prior": f"Normal(0, sd) with sd {each}"}

    def summarised(self, point: Point) -> Point:
        return dict(zip(self.labels, point["coef"].T, strict=True))

    def coords(self) -> dict[str, Any]:
        return {"term": self.labels}

    def dims(self) -> dict[str, tuple[str, ...]]:
        return {"coef": ("term",)}


class GammaFrailtyPrior(Prior):
    """Log frailties. The frailties are gamma with mean 1, and their variance is exponential."""

    def __init__(self, clusters: np.ndarray, variance_mean: float) -> None:
        self.clusters, self.variance_mean = clusters, variance_mean
        self.mean = np.zeros(len(clusters))

    def coefficients(self, point: Point) -> np.ndarray:
        return np.log(np.maximum(point["frailty"], 1e-300))

    def draw(self, rng: np.random.Generator, n: int) -> Point:
        variance = rng.exponential(self.variance_mean, n)
        frailty = rng.gamma(1 / variance[:, None], variance[:, None], (n, self.size))
        return {"frailty_variance": variance, "frailty": frailty}

    def add_to_model(self, pm: Any) -> Any:
        nu = 1 / pm.Exponential("frailty_variance", 1 / self.variance_mean)
        return pm.math.log(pm.Gamma("frailty", nu, nu, dims="cluster"))

    def describe(self) -> dict[str, str]:
        return {"Prior of frailty_variance": f"Exponential with mean {self.variance_mean:g}"}

    def summarised(self, point: Point) -> Point:
        return {"frailty_variance": point["frailty_variance"]}

    def coords(self) -> dict[str, Any]:
        return {"cluster": self.clusters.tolist()}

    def dims(self) -> dict[str, tuple[str, ...]]:
        return {"frailty": ("cluster",)}
