"""The priors of a term's coefficients. Each names its variables, and gives their density, draws and PyMC graph."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

Point = dict[str, np.ndarray]
"""Variables by name, each with a first axis of draws."""


class Prior(ABC):
    """The prior of `size` coefficients, given `n_scales` hyperparameters that are learnt with them.

    Samplers see the hyperparameters as *scales*: numbers on the whole line, such as the logarithm of an sd.

    Attributes
    ----------
    mean : ndarray, shape (size,)
        A typical value. `means` and `precisions` give a normal prior that resembles this one, which samplers use only
        to shape their proposals.
    n_shared : int
        How many of the scales, from the first, act on many coefficients. `redraw_own_scales` moves the others.
    block : int
        The number of successive coefficients that may be correlated.
    """

    mean: np.ndarray
    n_scales = n_shared = 0
    local = np.zeros(0, dtype=np.int64)
    """The coefficients that have a scale of their own, which come after the shared ones."""
    block = 1
    is_proper = True

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.mean)

    @abstractmethod
    def coefficients(self, point: Point) -> np.ndarray:
        """The coefficients that some variables stand for, of shape (draws, size)."""

    @abstractmethod
    def scales(self, point: Point) -> np.ndarray:
        """Likewise the scales, of shape (draws, n_scales)."""

    @abstractmethod
    def variables(self, coefficients: np.ndarray, scales: np.ndarray) -> Point:
        """The inverse of those two."""

    @abstractmethod
    def log_density(self, coefficients: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The joint density of each draw of both, up to a constant."""

    @abstractmethod
    def precisions(self, scales: np.ndarray) -> np.ndarray:
        """The diagonal blocks of the precision matrix. They broadcast to (draws, size / block, block, block)."""

    def means(self, scales: np.ndarray) -> np.ndarray:
        """The mean given the scales. It broadcasts to (draws, size)."""
        return self.mean[None]

    def log_density_of_shared(self, scales: np.ndarray) -> np.ndarray:
        """The part of `log_density` that is the prior of the shared scales."""
        return np.zeros(len(scales))

    def top_level(self, point: Point) -> Point:
        """By variable, the log density of each prior that depends on no other variable, up to a constant.

        These are the priors to power-scale in a sensitivity analysis (Kallioinen and others 2024).
        """
        return {}

    def normal_guide(self, coefficients: np.ndarray, scales: np.ndarray) -> tuple[float, np.ndarray]:
        """For one draw: the log density of the normal prior that resembles this one, and its gradient."""
        deviation = coefficients - self.means(scales[None])[0]
        pull = np.einsum("...ij,...j->...i", self.precisions(scales[None])[0], deviation.reshape(-1, self.block))
        return -deviation @ pull.ravel() / 2, -pull.ravel()

    def guide(self, coefficients: np.ndarray, scales: np.ndarray) -> tuple[float, np.ndarray]:
        """Likewise for the prior itself, if its gradient is known."""
        return self.normal_guide(coefficients, scales)

    def guided_near(self, posterior: Callable[[int], tuple[float, float]]) -> "Prior":
        """The same prior, with a guide that suits the data.

        `posterior` gives a coefficient's mean and variance under the present guide, by its place.
        """
        return self

    def redraw_own_scales(self, coefficients: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For one draw: the scales, after a move of the unshared ones that leaves `log_density` invariant."""
        return scales

    def candidate_scales(self, scales: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Where each coefficient has a scale of its own: those of one draw, and below them some with the own ones
        drawn afresh. Also the log prior of each own scale, less the log density of that draw.
        """
        raise NotImplementedError

    def of_new_cluster(self, point: Point, uniforms: np.ndarray) -> np.ndarray:
        """A further block of coefficients for each draw, from as many uniform variables."""
        raise NotImplementedError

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

    is_its_own_guide = True

    def __init__(self, labels: list[str], sd: np.ndarray) -> None:
        self.labels, self.sd = labels, sd
        self.mean, self.precision = np.zeros(len(sd)), sd**-2

    def coefficients(self, point: Point) -> np.ndarray:
        return point["coef"]

    def scales(self, point: Point) -> np.ndarray:
        return self.coefficients(point)[:, :0]

    def variables(self, coefficients: np.ndarray, scales: np.ndarray) -> Point:
        return {"coef": coefficients}

    def log_density(self, coefficients: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
        return -(coefficients**2) @ self.precision / 2

    def top_level(self, point: Point) -> Point:
        return {"coef": self.log_density(point["coef"])}

    def precisions(self, scales: np.ndarray) -> np.ndarray:
        return self.precision[None, :, None, None]

    def draw(self, rng: np.random.Generator, n: int) -> Point:
        return {"coef": self.sd * rng.standard_normal((n, self.size))}

    def add_to_model(self, pm: Any, name: str = "coef") -> Any:
        return pm.Normal(name, 0.0, self.sd, dims="term" if name == "coef" else None)

    def each(self) -> list[str]:
        """Each coefficient's prior as text."""
        return [f"Normal(0, {sd:.3g})" for sd in self.sd]

    def describe(self) -> dict[str, str]:
        each = ", ".join(f"{label}: {sd:.3g}" for label, sd in zip(self.labels, self.sd, strict=True))
        return {"Coefficient prior": f"Normal(0, sd) with sd {each}"}

    def summarised(self, point: Point) -> Point:
        return dict(zip(self.labels, point["coef"].T, strict=True))

    def coords(self) -> dict[str, Any]:
        return {"term": self.labels}

    def dims(self) -> dict[str, tuple[str, ...]]:
        return {"coef": ("term",)}


class NamedNormal(NormalPrior):
    """Independent normals for another variable, over a dimension with these labels."""

    def __init__(self, name: str, dim: str, labels: list[str], mean: Any, sd: Any) -> None:
        super().__init__(labels, np.broadcast_to(sd, len(labels)).astype(float))
        self.name, self._dim, self.mean = name, dim, np.broadcast_to(mean, len(labels)).astype(float)

    def coefficients(self, point: Point) -> np.ndarray:
        return point[self.name]

    def variables(self, coefficients: np.ndarray, scales: np.ndarray) -> Point:
        return {self.name: coefficients}

    def log_density(self, coefficients: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
        return super().log_density(coefficients - self.mean)

    def top_level(self, point: Point) -> Point:
        return {self.name: self.log_density(point[self.name])}

    def draw(self, rng: np.random.Generator, n: int) -> Point:
        return {self.name: rng.normal(self.mean, self.sd, (n, self.size))}

    def add_to_model(self, pm: Any, name: str = "") -> Any:
        return pm.Normal(self.name, self.mean, self.sd, dims=self._dim)

    def describe(self) -> dict[str, str]:
        each = [f"Normal({mean:.3g}, {sd:.3g})" for mean, sd in zip(self.mean, self.sd, strict=True)]
        listed = ", ".join(f"{label}: {text}" for label, text in zip(self.labels, each, strict=True))
        return {f"Prior of {self.name}": each[0] if len(set(each)) == 1 else listed}

    def summarised(self, point: Point) -> Point:
        labels = [self.name] if self.size == 1 else [f"{self.name}[{label}]" for label in self.labels]
        return dict(zip(labels, point[self.name].T, strict=True))

    def coords(self) -> dict[str, Any]:
        return {self._dim: self.labels}

    def dims(self) -> dict[str, tuple[str, ...]]:
        return {self.name: (self._dim,)}


class GammaFrailtyPrior(Prior):
    """Log frailties. The frailties are gamma with mean 1, and their variance is exponential.

    The scale is the logarithm of that variance, 1 / ν.
    """

    n_scales = n_shared = 1

    def __init__(self, clusters: np.ndarray, variance_mean: float, deaths: np.ndarray) -> None:
        """`deaths` counts each cluster's events, which only samplers need."""
        self.clusters, self.variance_mean, self.deaths = clusters, variance_mean, deaths
        self.mean = np.zeros(len(clusters))

    def coefficients(self, point: Point) -> np.ndarray:
        return np.log(np.maximum(point["frailty"], 1e-300))

    def scales(self, point: Point) -> np.ndarray:
        return np.log(point["frailty_variance"])[:, None]

    def variables(self, coefficients: np.ndarray, scales: np.ndarray) -> Point:
        return {"frailty_variance": np.exp(scales[:, 0]), "frailty": np.maximum(np.exp(coefficients), 1e-300)}

    def log_density(self, coefficients: np.ndarray, scales: np.ndarray) -> np.ndarray:
        nu = np.exp(-scales[:, 0])
        stirling = np.log(nu / (2 * np.pi)) / 2 - 1 / (12 * nu)  # for a large ν, the exact form cancels
        constant = np.where(nu > 1e4, stirling, nu * np.log(nu) - nu - special.gammaln(nu))
        given_nu = self.size * constant + nu * (coefficients - np.expm1(coefficients)).sum(axis=1)
        return self.log_density_of_shared(scales) + given_nu

    def log_density_of_shared(self, scales: np.ndarray) -> np.ndarray:
        return scales[:, 0] - np.exp(scales[:, 0]) / self.variance_mean

    def top_level(self, point: Point) -> Point:
        return {"frailty_variance": -point["frailty_variance"] / self.variance_mean}

    def means(self, scales: np.ndarray) -> np.ndarray:
        return special.digamma(np.exp(-scales)) + scales

    def precisions(self, scales: np.ndarray) -> np.ndarray:
        return 1 / special.zeta(2, np.exp(-scales))[..., None, None]  # the variance of log Z is trigamma(ν)

    def guide(self, coefficients: np.ndarray, scales: np.ndarray) -> tuple[float, np.ndarray]:
        nu, excess = np.exp(-scales[0]), np.expm1(coefficients)
        return nu * np.sum(coefficients - excess), -nu * excess

    def of_new_cluster(self, point: Point, uniforms: np.ndarray) -> np.ndarray:
        variance = point["frailty_variance"][:, None]
        return self.coefficients({"frailty": special.gammaincinv(1 / variance, uniforms) * variance})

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
