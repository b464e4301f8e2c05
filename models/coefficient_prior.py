"""The priors that `coef_prior=` can put on the plain coefficients, in place of the default."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from hazardry.core import compat
from hazardry.core.errors import DataError
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.predictor.priors import NormalPrior, Point

_USAGE = 'coef_prior must be "jeffreys", "flat", None, or a continuous distribution such as pm.Normal.dist(0, 1)'
_HIERARCHICAL = f"{_USAGE}, with fixed parameters. For a hierarchical prior, use hz.models.BetaProcessLikelihood."
_ONE_AT_A_TIME = threading.Lock()
"""A compiled PyTensor function keeps its inputs in shared storage, so chains in threads must take turns."""


def chosen_prior(choice: Any, predictor: Predictor) -> NormalPrior:
    """What `coef_prior=` stands for."""
    default = predictor.coefficients.prior
    if choice is None:
        return default
    if isinstance(choice, str) and choice in ("flat", "jeffreys"):
        is_curved = choice == "jeffreys" and not predictor.is_exponential  # for exp(x'β) Jeffreys' prior is flat
        return JeffreysPrior(default, predictor) if is_curved else FlatPrior(default, choice)
    if not hasattr(getattr(getattr(choice, "owner", None), "op", None), "ndim_supp"):
        raise DataError(f"{_USAGE}; got {choice!r}.")
    return DistributionPrior(default, choice)


class FlatPrior(NormalPrior):
    """An improper prior that is constant."""

    def __init__(self, default: NormalPrior, name: str) -> None:
        super().__init__(default.labels, default.sd)
        self.name, self.is_proper, self.precision = name, not default.size, default.precision * 1e-6

    def log_density(self, coefficients: np.ndarray) -> np.ndarray:
        return np.zeros(len(coefficients))

    def draw(self, rng: np.random.Generator, n: int) -> Point:
        raise DataError(f"The {self.name} prior is improper, so it cannot be drawn from. Use a proper coef_prior.")

    def add_to_model(self, pm: Any) -> Any:
        return pm.Flat("coef", dims="term")

    def describe(self) -> dict[str, str]:
        return {"Coefficient prior": "flat (improper)"}


class JeffreysPrior(FlatPrior):
    """Equation (16) of De Blasi and Hjort (2007): the root of |Σ_i x_i x_i' / (1 + exp(x_i'γ))² / n|."""

    def __init__(self, default: NormalPrior, predictor: Predictor) -> None:
        super().__init__(default, "jeffreys")
        self._x = predictor.fitted.columns.x[:, : default.size]
        self._share = predictor.data.weights / predictor.data.weights.sum()

    def log_density(self, coefficients: np.ndarray) -> np.ndarray:
        weights = self._share * special.expit(-coefficients @ self._x.T) ** 2
        return np.linalg.slogdet((self._x.T * weights[:, None, :]) @ self._x)[1] / 2

    def add_to_model(self, pm: Any) -> Any:
        coef = super().add_to_model(pm)
        weights = self._share * pm.math.sigmoid(-pm.math.dot(self._x, coef)) ** 2
        pm.Potential("jeffreys", pm.math.logdet(pm.math.dot(self._x.T * weights, self._x)) / 2)
        return coef

    def describe(self) -> dict[str, str]:
        return {"Coefficient prior": "Jeffreys (improper)"}


class DistributionPrior(NormalPrior):
    """A user's PyMC distribution. `mean` and `precision` are those of a normal one with like quantiles."""

    def __init__(self, default: NormalPrior, choice: Any) -> None:
        super().__init__(default.labels, default.sd)
        self._distribution, self._density, (low, self.mean, high) = _compiled(choice, default.size)
        self.precision = (2 / (high - low)) ** 2

    def log_density(self, coefficients: np.ndarray) -> np.ndarray:
        with _ONE_AT_A_TIME:
            return np.array(self._density(coefficients))

    def draw(self, rng: np.random.Generator, n: int) -> Point:
        return {"coef": _draws(self._distribution, rng, n)}

    def add_to_model(self, pm: Any) -> Any:
        copy = pm.distributions.shape_utils.change_dist_size(self._distribution, (), expand=True)
        return pm.modelcontext(None).register_rv(copy, "coef", dims="term")

    def describe(self) -> dict[str, str]:
        text = compat.pymc().printing.str_for_dist(self._distribution, formatting="plain")
        return {"Coefficient prior": text.split("~")[-1].strip()}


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
