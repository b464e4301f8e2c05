"""Every difference between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1. Neither is imported until needed."""

import os
import tempfile
import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

SAMPLE = ("chain", "draw")
"""The first two dimensions of every variable, in either version."""


def arviz() -> ModuleType:
    """ArviZ, without the notice about its next version that 0.23 prints once a day.

    It keeps that day's date in the user's cache, and fails to import if it cannot. It is then lent a folder.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"\s*ArviZ is undergoing", category=FutureWarning)
        try:
            import arviz
        except OSError:
            from unittest import mock

            with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, XDG_CACHE_HOME=folder):
                import arviz

    return arviz


def pymc() -> ModuleType:
    """PyMC, likewise, with the submodules that we use. PyMC 6 does not import them all itself."""
    arviz()
    import pymc.distributions.shape_utils
    import pymc.logprob.transforms
    import pymc.printing
    import pymc.pytensorf
    import pymc.step_methods.compound

    return pymc


def is_pymc_6() -> bool:
    """Whether PyMC is past version 5."""
    return not pymc().__version__.startswith("5.")


def lost_on_nutpie(options: Mapping[str, Any]) -> list[str]:
    """The options of `pm.sample` that PyMC 5 silently keeps from nutpie, and PyMC 6 hands on."""
    lost = [name for name in options.get("nuts") or {} if name != "target_accept"]
    return [] if is_pymc_6() else lost + ["compile_kwargs"] * ("compile_kwargs" in options)


def nuts_keyword() -> str:
    """The keyword of `pm.sample` for the options that `nuts_sampler_kwargs` takes, which PyMC 6 has renamed."""
    return "nuts" if is_pymc_6() else "nuts_sampler_kwargs"


def to_idata(groups: Mapping[str, xr.Dataset]) -> Any:
    """Copies of Datasets, which a user may then edit, as an `InferenceData` (ArviZ 0) or a `DataTree` (ArviZ 1).

    Empty ones are left out.
    """
    groups = {name: group.copy(deep=True) for name, group in groups.items() if group.data_vars}
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def group_of(idata: Any, name: str) -> xr.Dataset | None:
    """One group of either kind of ArviZ object, or None if it has no such group."""
    group = getattr(idata, name, None)
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def with_pullback(op_class: type) -> type:
    """Let an operation that defines `pullback` (PyTensor 3) have its gradient found as `L_op` (PyTensor 2)."""
    if not hasattr(op_class.__mro__[1], "pullback"):
        op_class.L_op = op_class.pullback  # type: ignore[attr-defined]
    return op_class


class ChainStart:
    """Gives a PyMC step one hook, `begin_chain`, for the call that hands it each chain's generator.

    PyMC makes that call once a chain, in whichever process runs it, and reuses the step for the next chain.
    """

    rng: np.random.Generator

    def begin_chain(self) -> None:
        """Forget the last chain."""

    def set_rng(self, rng: Any) -> None:  # PyMC 5
        self.rng = np.random.default_rng(rng)
        self.begin_chain()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:  # PyMC 6
        self.set_rng(rng)
