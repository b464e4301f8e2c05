"""The prior on the coefficients of a Cox-type model."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from hazardry.core import compat
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError

DEFAULT_SCALE = 2.5
"""The default prior's sd for the effect on the log hazard of one standard deviation of a covariate."""
_USAGE = 'coef_prior must be "jeffreys", "flat", None, or a continuous distribution such as pm.Normal.dist(0, 1)'
_HIERARCHICAL = f"{_USAGE}, with fixed parameters. For a hierarchical prior, use hz.models.BetaProcessLikelihood."
_ONE_AT_A_TIME = threading.Lock()
"""A compiled PyTensor function keeps its inputs in shared storage, so chains in threads must take turns."""


class CoefficientPrior:
    """Independent normals scaled to the covariates, a flat or Jeffreys prior, or a user's PyMC distribution.

    Attributes
    ----------
    mean, precision : ndarray
        Of a normal prior that resembles this one. Samplers use it only to shape their proposals.
    """

    def __init__(
        self, choice: Any, data: SurvivalData[Any], x: np.ndarray, bounded: np.ndarray, repeats: int = 1
    ) -> None:
        """`x` is centred. A `bounded` coefficient has half the effect at the centre, so twice the default sd.

        With `repeats`, there is a set of coefficients for each of that many causes.
        """
        self._distribution, self._x, self._share = None, x, data.weights / data.weights.sum()
        self._terms = data.terms
        low, high = data.x.min(axis=0), data.x.max(axis=0)
        is_indicator = ((data.x == low) | (data.x == high)).all(axis=0)  # a rare one's sd would make its prior vast
        spread = np.where(is_indicator, (high - low) / 2, data.x_spread)
        self._default_sd = np.tile(DEFAULT_SCALE * (1 + bounded) / spread, repeats)
        size = len(self._default_sd)
        self.mean, self.precision = np.zeros(size), self._default_sd**-2
        if choice is None or (isinstance(choice, str) and choice in ("flat", "jeffreys")):
            self.kind = choice or "normal"
            self.precision *= 1.0 if choice is None else 1e-6
            self._is_curved = choice == "jeffreys" and bool(bounded.any())  # for exp(x'β) Jeffreys' prior is flat
            return
        self.kind, self._is_curved = "user", False
        if not hasattr(getattr(getattr(choice, "owner", None), "op", None), "ndim_supp"):
            raise DataError(f"{_USAGE}; got {choice!r}.")
        self._distribution, self._density, (low, self.mean, high) = _compiled(choice, size)
        self.precision = (2 / (high - low)) ** 2

    @property
    def is_proper(self) -> bool:
        """Whether it integrates to 1."""
        return self.kind in ("normal", "user") or not len(self.mean)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """At each row of a matrix, up to a constant."""
        if self._distribution is not None:
            with _ONE_AT_A_TIME:
                return np.array(self._density(points))
        if self._is_curved:  # equation (16) of De Blasi and Hjort (2007)
            weights = self._share * special.expit(-points @ self._x.T) ** 2
            return np.linalg.slogdet((self._x.T * weights[:, None, :]) @ self._x)[1] / 2
        return -(points**2) @ self.precision / 2 if self.kind == "normal" else np.zeros(len(points))

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Independent draws, of shape (n, coefficients)."""
        if not self.is_proper:
            raise DataError(f"The {self.kind} prior is improper, so it cannot be drawn from. Use a proper coef_prior.")
        if self._distribution is None:
            return self._default_sd * rng.standard_normal((n, len(self.mean)))
        return _draws(self._distribution, rng, n)

    def add_to_model(self, pm: Any) -> Any:
        """Add the variable `coef` to the PyMC model in context."""
        if self._distribution is not None:
            copy = pm.distributions.shape_utils.change_dist_size(self._distribution, (), expand=True)
            return pm.modelcontext(None).register_rv(copy, "coef", dims="term")
        if self.kind == "normal":
            return pm.Normal("coef", 0.0, self._default_sd, dims="term")
        coef = pm.Flat("coef", dims="term")
        if self._is_curved:
            weights = self._share * pm.math.sigmoid(-pm.math.dot(self._x, coef)) ** 2
            pm.Potential("jeffreys", pm.math.logdet(pm.math.dot(self._x.T * weights, self._x)) / 2)
        return coef

    def __str__(self) -> str:
        if self._distribution is not None:
            return compat.pymc().printing.str_for_dist(self._distribution, formatting="plain").split("~")[-1].strip()
        if self.kind == "normal":
            return "Normal(0, sd) with sd " + ", ".join(
                f"{t}: {sd:.3g}" for t, sd in zip(self._terms, self._default_sd, strict=False)
            )
        return "Jeffreys (improper)" if self._is_curved else "flat (improper)"


@lru_cache(maxsize=16)
def _compiled(choice: Any, size: int) -> tuple[Any, Any, np.ndarray]:
    """A user's distribution at its full size, its log density at each row of a matrix, and three quantiles."""
    import pytensor

    distribution, points = _sized(choice, size), pytensor.tensor.dmatrix()
    terms = compat.pymc().logp(distribution, points, warn_rvs=False)
    density = pytensor.function([points], terms.sum(axis=tuple(range(1, terms.ndim))))
    # A mixture holds distributions by right. One that is left in the density would stand for one unseeded draw.
    if compat.pymc().pytensorf.rvs_in_graph(density.maker.fgraph.outputs):
        raise DataError(_HIERARCHICAL)
    try:
        draws = _draws(distribution, np.random.default_rng(0), 2000)
    except (ValueError, OverflowError, NotImplementedError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise DataError(
            f"coef_prior cannot be drawn from: {reason}. "
            "Check its parameters, and give a pm.CustomDist its random= or dist=."
        ) from error
    return distribution, density, np.quantile(draws, [0.16, 0.5, 0.84], axis=0)


def _draws(distribution: Any, rng: np.random.Generator, n: int) -> np.ndarray:
    pm = compat.pymc()
    many = pm.distributions.shape_utils.change_dist_size(distribution, (n,), expand=True)
    return pm.draw(many, random_seed=rng, mode="FAST_COMPILE")


def _sized(choice: Any, size: int) -> Any:
    """A user's distribution, checked, and repeated if it is for one coefficient."""
    pm = compat.pymc()
    if isinstance(choice.owner.op, pm.Flat | pm.HalfFlat) or not choice.dtype.startswith("float"):
        raise DataError(f"{_USAGE}. It must be proper and continuous; for a flat prior write coef_prior='flat'.")
    if choice.name is not None:
        raise DataError(_HIERARCHICAL)
    if choice.ndim == 0:
        return pm.distributions.shape_utils.change_dist_size(choice, (size,))
    if (shape := tuple(int(n) for n in choice.shape.eval())) != (size,):
        raise DataError(f"coef_prior has the shape {shape}, but the model has {size} coefficients. Give one for each.")
    return choice
