"""`Scope`: the density that a sampler was built for, against which a PyMC model and its draws are checked."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hazardry.core.errors import DataError, listing

MODEL_KEY = "model_key"
"""The statistic by which a step marks its draws."""


class Scope(NamedTuple):
    """A PyMC model as it was built.

    Attributes
    ----------
    free, names
        The names of its free variables, and of all its variables and potentials.
    key
        A number that stands for its data and priors.
    remedy
        How to sample it once its density has been changed.
    """

    free: tuple[str, ...]
    names: frozenset[str]
    key: float
    remedy: str

    @classmethod
    def of(cls, model: Any, key: float, remedy: str) -> "Scope":
        """For a model as it stands now."""
        return cls(tuple(variable.name for variable in model.free_RVs), frozenset(model.named_vars), key, remedy)

    def additions(self, model: Any) -> list[str]:
        """The names of all that has been added."""
        return [name for name in model.named_vars if name not in self.names]

    def changes(self, model: Any) -> list[str]:
        """The added factors of the density that involve the original variables, and any of those no longer free."""
        from pytensor.graph.traversal import ancestors

        own = {variable for variable in model.free_RVs if variable.name in self.free}
        added = [factor for factor in (*model.basic_RVs, *model.potentials) if factor.name not in self.names]
        fixed = [name for name in self.free if name not in {variable.name for variable in own}]
        return [factor.name for factor in added if not own.isdisjoint(ancestors([factor]))] + fixed

    def require_unchanged(self, model: Any, what: str = "hazardry's own samplers") -> None:
        """Refuse a density other than the original."""
        if changes := self.changes(model):
            raise DataError(f"{listing(changes)} changed pymc_model, and {what} would ignore that. {self.remedy}")

    def made(self, model: Any, posterior: xr.Dataset, stats: xr.Dataset | None) -> bool:
        """Whether draws are known to be from the model as it stands: by a step's mark, or by their log density."""
        recorded = {str(name): values.to_numpy() for name, values in (stats or {}).items()}
        if MODEL_KEY in recorded:
            return bool((recorded[MODEL_KEY] == self.key).all()) and not self.changes(model)
        theirs = recorded.get("lp", recorded.get("logp"))
        if theirs is None or theirs.ndim != 2 or any(variable.name not in posterior for variable in model.free_RVs):
            return False
        some = np.unique(np.linspace(0, theirs.shape[1] - 1, 3).astype(int))
        return np.allclose(_log_density(model, posterior.isel(chain=0, draw=some)), theirs[0, some], 1e-7, 1e-4)


def _log_density(model: Any, draws: xr.Dataset) -> list[float]:
    """On the scale that NUTS samples. It is interpreted, since compiling would take far longer than running."""
    import pytensor
    from pytensor.graph.replace import clone_replace

    naturals = {variable: variable.type() for variable in model.free_RVs}
    values = []
    for variable, natural in naturals.items():
        transform = model.rvs_to_transforms[variable]
        values.append(natural.copy() if transform is None else transform.forward(natural, *variable.owner.inputs))
    values = clone_replace(values, naturals)
    forward = pytensor.function(list(naturals.values()), values, mode="FAST_COMPILE")
    density, names = model.compile_logp(mode="FAST_COMPILE"), [model.rvs_to_values[v].name for v in naturals]
    points = (forward(*(draws[v.name].to_numpy()[k] for v in naturals)) for k in range(draws.sizes["draw"]))
    return [float(density(dict(zip(names, point, strict=True)))) for point in points]
