"""How a user's model uses one of our likelihoods. A fit describes the model only if it was added to the density."""

from typing import Any

import numpy as np
import xarray as xr

from hazardry.core import compat
from hazardry.core.errors import DataError


class Usage:
    """The graphs that a likelihood has handed out, with the PyMC model that was being built."""

    def __init__(self, n_rows: int) -> None:
        self._n_rows = n_rows
        self._model: Any = None
        self._terms: list[Any] = []

    def __reduce__(self) -> tuple[type, tuple[int]]:
        """A PyMC model cannot be pickled, and a copy of a likelihood is in none."""
        return Usage, (self._n_rows,)

    def note_model(self) -> None:
        """Take the model in context, if there is one, as that in which the likelihood is used."""
        model = compat.pymc().Model.get_context(error_if_none=False)
        if model is not None and model.root is not self._model:
            self._model, self._terms = model.root, []

    def record(self, terms: Any) -> Any:
        """Note some log likelihood terms, and return them."""
        self.note_model()
        self._terms.append(terms)
        return terms

    def require_plain(self, posterior: xr.Dataset) -> None:
        """Refuse a density that is no weighted sum of the terms, as that of a mixture with a cured share is not."""
        import pytensor
        from pytensor.graph.traversal import ancestors

        if self._model is None:
            return
        pm, model = compat.pymc(), self._model
        custom = [one for one in model.observed_RVs if isinstance(one.owner.op, pm.distributions.custom.CustomDistRV)]
        factors = {one.name: one for one in model.potentials}
        factors |= {one.name: pm.logp(one, model.rvs_to_values[one], warn_rvs=False) for one in custom}
        for name, factor in factors.items():
            reached = set(ancestors([factor], self._terms))
            if not (terms := [one for one in self._terms if one in reached]):
                continue
            drawn = [one for one in model.free_RVs if one in reached and one.name in posterior]
            density = pytensor.function([*terms, *drawn], factor.sum(), mode="FAST_COMPILE")
            point = [posterior[one.name].to_numpy()[0, 0] for one in drawn]
            rng = np.random.default_rng(0)
            step = [-rng.uniform(0.5, 1.5, (self._n_rows,) * one.ndim) for one in terms]
            near, middle, far = (density(*(np.asarray(k * one) for one in step), *point) for k in (1, 2, 3))
            if not np.isclose(near - middle, middle - far, rtol=1e-7):
                raise DataError(
                    f"{name!r} is no sum of this likelihood's terms: it transforms them, as a mixture with a cured "
                    "share does. result() would give the curves and the log likelihood of another model than yours. "
                    "Work them out from your own draws, or for a cured share use GammaChainLikelihood.observe(cure=)."
                )
