"""The PyMC step that moves random knots given all of a model's other variables. Importing this module imports PyMC."""

from typing import Any, ClassVar

import numpy as np

from hazardry.core import compat
from hazardry.core.errors import DataError, listing
from hazardry.samplers.chains import Point
from hazardry.samplers.gamma.any_density import Moves, RandomChains

BlockedStep: Any = compat.pymc().step_methods.compound.BlockedStep


def mark(variables: list[Any], chains: RandomChains) -> None:
    """Say whose the numbers of knots, the knots and the log levels are. Each has a class of operation to itself."""
    for place, variable in enumerate(variables):
        type(variable.owner.op).hazardry_chains = chains, place  # unlike a tag, that is in every copy of the model


def mark_of(variable: Any) -> tuple[RandomChains, int] | None:
    """What `mark` said of a random variable, if anything."""
    return getattr(variable.owner.op, "hazardry_chains", None)


class KnotStep(compat.ChainStart, BlockedStep):
    """Updates marked variables, under every factor of the model's density that involves them."""

    name = "knots"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"capacity_reached": (np.float64, [])}

    def __init__(self, vars: list[Any], model: Any = None, blocked: bool = True, compile_kwargs: Any = None) -> None:
        from pytensor.graph.traversal import ancestors

        model, self.vars, self.blocked = compat.pymc().modelcontext(model), vars, blocked
        self.var_names, own = tuple(value.name for value in vars), {model.values_to_rvs[value] for value in vars}
        self._names: dict[RandomChains, dict[int, str]] = {}
        for value in vars:
            if marked := mark_of(model.values_to_rvs[value]):
                self._names.setdefault(marked[0], {})[marked[1]] = value.name
        if apart := [name for names in self._names.values() if len(names) < 3 for name in names.values()]:
            raise DataError(
                f"{listing(apart)} must move together with the rest of its chain. Fix none of a chain's variables, "
                "and give none a step. For fixed knots, use GammaChain(knots=...)."
            )
        factors = [one for one in (*model.basic_RVs, *model.potentials) if not own.isdisjoint(ancestors([one]))]
        density, values = model.logp(factors), model.value_vars
        held = _held_parts(density, vars, values)
        options = {"point_fn": False, "on_unused_input": "ignore", **(compile_kwargs or {})}
        self._held = model.compile_fn(held, inputs=values, **options)
        self._density = model.compile_fn(density, inputs=[*values, *held], **options)
        self._dtypes = {value.name: value.dtype for value in model.value_vars}
        self.set_rng(None)

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        """One draw."""
        values = {name: np.array(point[name], dtype) for name, dtype in self._dtypes.items()}
        inputs = [*values.values(), *map(np.asarray, self._held(*values.values()))]
        self._density.trust_input, was_full = True, False
        for chains, names in self._names.items():
            arrays = values[names[0]], values[names[1]], values[names[2]]
            moves = Moves(chains, arrays, lambda: float(self._density(*inputs)), self.rng)
            with np.errstate(all="ignore"):  # a proposal without a density is turned down
                moves.sweep()
            was_full |= moves.was_full
        return point | {name: values[name] for name in self.var_names}, [{"capacity_reached": float(was_full)}]


def _held_parts(density: Any, own: list[Any], values: list[Any]) -> list[Any]:
    """The largest parts of a graph that depend on the other variables alone, and so are the same in all of a sweep."""
    from pytensor.graph.traversal import ancestors, truncated_graph_inputs
    from pytensor.tensor import TensorVariable

    parts = [part for part in truncated_graph_inputs([density], own) if isinstance(part, TensorVariable) and part.owner]
    return [part for part in parts if not set(values).isdisjoint(ancestors([part]))]
