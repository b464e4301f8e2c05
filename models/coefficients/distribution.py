"""A user's PyMC distribution as the prior of some coefficients."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np

from hazardry.core import compat
from hazardry.core.errors import DataError
from hazardry.core.jit import notice
from hazardry.core.terms.priors import NormalPrior, Point

USAGE = (
    'coef_prior must be "jeffreys", "flat", None, hz.Horseshoe(), '
    "a continuous distribution such as pm.Normal.dist(0, 1), or a dict of those by term"
)
_HIERARCHICAL = f"{USAGE}, with fixed parameters. For a hierarchical prior, use hz.models.BetaProcessLikelihood."
_ONE_AT_A_TIME = threading.Lock()
"""A compiled PyTensor function keeps its inputs in shared storage, so chains in threads must take turns."""


class DistributionPrior(NormalPrior):
    """A user's PyMC distribution. `mean` and `precision` are those of a normal one with like quantiles."""

    is_its_own_guide = False

    def __init__(self, default: NormalPrior, choice: Any) -> None:
        super().__init__(default.labels, default.sd)
        if not hasattr(getattr(getattr(choice, "owner", None), "op", None), "ndim_supp"):
            raise DataError(f"{USAGE}; got {choice!r}.")
        self._choice = choice
        self._distribution, self._density, (low, self.mean, high) = _compiled(choice, default.size)
        self.precision = (2 / (high - low)) ** 2

    def log_density(self, coefficients: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
        with _ONE_AT_A_TIME:
            return np.array(self._density(coefficients))

    def draw(self, rng: np.random.Generator, n: int) -> Point:
        return {"coef": _draws(self._distribution, rng, n)}

    def add_to_model(self, pm: Any, name: str = "coef") -> Any:
        copy = pm.distributions.shape_utils.change_dist_size(self._distribution, (), expand=True)
        return pm.modelcontext(None).register_rv(copy, name, dims="term" if name == "coef" else None)

    def each(self) -> list[str]:
        """A distribution whose parameters cannot be shown for each coefficient is shown by its quantiles."""
        text = compat.pymc().printing.str_for_dist(self._choice, formatting="plain").split("~")[-1].strip()
        if self._choice.ndim == 0 and "<constant>" not in text and "f(" not in text:
            return [text] * self.size
        node, family = self._choice.owner, text.partition("(")[0]
        if _has_plain_parameters(node):
            values = [np.broadcast_to(p.eval(mode="FAST_COMPILE"), self.size) for p in node.op.dist_params(node)]
            return [f"{family}({', '.join(f'{value:.3g}' for value in own)})" for own in zip(*values, strict=True)]
        reach = self.precision**-0.5
        return [f"{family}, about {mean:.2g} ± {sd:.2g}" for mean, sd in zip(self.mean, reach, strict=True)]

    def describe(self) -> dict[str, str]:
        if len(set(each := self.each())) == 1:
            return {"Coefficient prior": f"{each[0]} for {', '.join(self.labels)}"}
        return {f"Prior of {label}": text for label, text in zip(self.labels, each, strict=True)}


def _has_plain_parameters(node: Any) -> bool:
    """Whether each parameter is one number for each coefficient. A mixture's are vectors, and other distributions."""
    op = node.op
    if not type(op).__name__.endswith("RV") or op.ndim_supp or any(getattr(op, "ndims_params", None) or [1]):
        return False
    return not compat.pymc().pytensorf.rvs_in_graph(op.dist_params(node))


@lru_cache(maxsize=16)
def _compiled(choice: Any, size: int) -> tuple[Any, Any, np.ndarray]:
    """A user's distribution at its full size, its log density at each row of a matrix, and three quantiles."""
    import pytensor

    distribution, points = _sized(choice, size), pytensor.tensor.dmatrix()
    notice.of_graph("the density of coef_prior")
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
        raise DataError(f"{USAGE}. It must be proper and continuous; for a flat prior write coef_prior='flat'.")
    if choice.name is not None:
        raise DataError(_HIERARCHICAL)
    if choice.ndim == 0:
        return pm.distributions.shape_utils.change_dist_size(choice, (size,))
    if (shape := tuple(int(n) for n in choice.shape.eval())) != (size,):
        raise DataError(f"coef_prior has the shape {shape}, but the model has {size} coefficients. Give one for each.")
    return choice
