"""`Scope`: the density that a sampler was built for, against which a PyMC model and its draws are checked."""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hazardry.core.errors import DataError, listing

MODEL_KEY = "model_key"
"""The statistic by which a step marks its draws."""
_REMEDY = "Use fit(), or pm.sample with no step."
NO_DO = "A fit cannot follow pm.do or pm.observe. To fix a coefficient, write offset() in the formula."


class Scope(NamedTuple):
    """A PyMC model as it was built.

    Attributes
    ----------
    free, names
        The names of its free variables, and of all its variables and potentials.
    derived
        The names of its deterministic variables.
    definitions
        For each of those, each potential and each observed variable, an outline of how it is worked out.
    key
        A number that stands for its data and priors.
    suits_nuts
        Whether NUTS can take all the variables.
    """

    free: tuple[str, ...]
    names: frozenset[str]
    derived: tuple[str, ...]
    definitions: dict[str, list[str]]
    key: float
    suits_nuts: bool

    @classmethod
    def of(cls, model: Any, key: float, suits_nuts: bool) -> "Scope":
        """For a model as it stands now."""
        names = frozenset(model.named_vars)
        free, derived = (tuple(variable.name for variable in some) for some in (model.free_RVs, model.deterministics))
        return cls(free, names, derived, _definitions(model, names), key, suits_nuts)

    def additions(self, model: Any) -> list[str]:
        """The names of all that has been added."""
        return [name for name in model.named_vars if name not in self.names]

    def replaced(self, model: Any) -> list[str]:
        """The original variables that are no longer free, or no longer worked out as they were, as after `pm.do`."""
        free, now = {variable.name for variable in model.free_RVs}, _definitions(model, self.names)
        fixed = [name for name in self.free if name not in free]
        return fixed + [name for name, definition in self.definitions.items() if now.get(name) != definition]

    def changes(self, model: Any) -> list[str]:
        """The added factors of the density that involve the original variables, and any of those that were replaced."""
        from pytensor.graph.traversal import ancestors

        own = {variable for variable in model.free_RVs if variable.name in self.free}
        added = [factor for factor in (*model.basic_RVs, *model.potentials) if factor.name not in self.names]
        return [factor.name for factor in added if not own.isdisjoint(ancestors([factor]))] + self.replaced(model)

    def require_unchanged(
        self, model: Any, what: str = "hazardry's own samplers", honoured: Sequence[str] = ()
    ) -> None:
        """Refuse a density other than the original, with any factors that are `honoured`."""
        self.require_readable(model)
        if changes := [name for name in self.changes(model) if name not in honoured]:
            raise DataError(f"{listing(changes)} changed pymc_model, and {what} would ignore that. {_REMEDY}")

    def require_readable(self, model: Any) -> None:
        """Refuse a model whose draws a fit would misread, whichever sampler made them.

        A fit takes the variables that were free from the draws, and works out all else as the original did.
        """
        drawn = {variable.name for variable in model.deterministics} & set(self.free)
        if replaced := [name for name in self.replaced(model) if name not in drawn]:
            moved = [name for name in self.names if f"do_{name}" in model.named_vars]  # PyMC's name for the new value
            raise DataError(f"{listing(sorted(moved) or replaced)} was replaced in pymc_model. {NO_DO}")

    def require_consistent(self, model: Any, posterior: xr.Dataset) -> None:
        """Refuse draws from elsewhere in which a variable is not what the model makes of the free ones."""
        import pytensor

        wrong = sorted(name for name in self.names if f"do_{name}" in posterior)
        wrong += [name for name in self.derived if name not in posterior]
        if self.derived and not wrong:
            outputs = [model[name] for name in self.derived]
            derive = pytensor.function(model.free_RVs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
            last = posterior.isel(chain=0, draw=-1)
            values = derive(*(last[variable.name].to_numpy() for variable in model.free_RVs))
            wrong = [
                name
                for name, value in zip(self.derived, values, strict=True)
                if not np.allclose(last[name], value, rtol=1e-5, atol=1e-10)
            ]
        if wrong:
            raise DataError(f"In these draws {listing(wrong)} is missing, or is not as pymc_model defines it. {NO_DO}")

    def mark(self, model: Any) -> float:
        """A number that stands for the data, the priors and the names of any changes."""
        return self.key + zlib.crc32("\n".join(self.changes(model)).encode())

    def made(self, model: Any, posterior: xr.Dataset, stats: xr.Dataset | None) -> bool:
        """Whether draws are known to be from the model as it stands: by a step's mark, or by their log density."""
        recorded = {str(name): values.to_numpy() for name, values in (stats or {}).items()}
        if MODEL_KEY in recorded:
            return bool((recorded[MODEL_KEY] == self.mark(model)).all())
        theirs = recorded.get("lp", recorded.get("logp"))
        if theirs is None or theirs.ndim != 2 or any(variable.name not in posterior for variable in model.free_RVs):
            return False
        some = np.unique(np.linspace(0, theirs.shape[1] - 1, 3).astype(int))
        return np.allclose(_log_density(model, posterior.isel(chain=0, draw=some)), theirs[0, some], 1e-7, 1e-4)


def _definitions(model: Any, names: frozenset[str]) -> dict[str, list[str]]:
    """For each variable and potential among `names` that is not free: its operations, and the names that it reads.

    A deterministic variable is a view of its value. Copying a model drops such views, so they do not count.
    """
    from pytensor.compile.ops import ViewOp
    from pytensor.graph.traversal import ancestors

    def value_of(variable: Any) -> Any:
        is_view = variable.owner is not None and isinstance(variable.owner.op, ViewOp)
        return value_of(variable.owner.inputs[0]) if is_view else variable

    def outline(value: Any) -> list[str]:
        others = {other: name for other, name in named.items() if other is not value}
        parts = [part for part in ancestors([value], others) if value_of(part) is part]
        return sorted(others.get(part) or str(part.owner.op) for part in parts if part in others or part.owner)

    named = {value_of(model[name]): name for name in model.named_vars if name in names}
    return {
        v.name: outline(value_of(v))
        for v in (*model.deterministics, *model.potentials, *model.observed_RVs)
        if v.name in names
    }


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
