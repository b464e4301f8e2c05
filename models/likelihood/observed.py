"""Outcomes as an observed PyMC variable, with its density and its random draws."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hazardry.core import compat

Draw = Callable[..., np.ndarray]
"""From a generator and one value of each parameter to new outcomes, of shape (rows, columns)."""


def add_observed(
    name: str,
    columns: Mapping[str, np.ndarray],
    parameters: Sequence[Any],
    density: Callable[..., Any],
    draw: Draw,
    is_joint: bool = False,
) -> Any:
    """Add a variable of shape (rows, columns). `density` takes its value and the parameters, and gives a term for each
    row; or one for them all, if the variable `is_joint`.
    """
    import pytensor.tensor as pt

    pm, seen = compat.pymc(), np.column_stack(list(columns.values())).astype(float)
    parameters = [pt.as_tensor_variable(one) for one in parameters]
    cores = [one.ndim for one in parameters]

    def unbatched(values: Sequence[Any]) -> list[Any]:
        return [one[(0,) * (one.ndim - core)] for one, core in zip(values, cores, strict=True)]

    def random(_: Any, *values: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        batch = tuple(size or ())[: None if is_joint else -1]
        arrays = [np.asarray(one) for one in values]
        if any(np.prod(one.shape[: one.ndim - core]) > 1 for one, core in zip(arrays, cores, strict=True)):
            raise NotImplementedError(f"{name!r} is drawn for one value of its parameters at a time.")
        return np.reshape([draw(rng, *unbatched(arrays)) for _ in np.ndindex(batch)], (*batch, *seen.shape))

    dims = {f"{name}_row": range(len(seen)), f"{name}_end": list(columns)}
    pm.modelcontext(None).add_coords(dims)
    own = "(n,e)" if is_joint else "(e)"
    axes = [f"({','.join(f'p{k}_{axis}' for axis in range(core))})" for k, core in enumerate(cores)]
    return pm.CustomDist(
        name,
        pt.as_tensor_variable(seen),  # this only gives the variable its shape
        *parameters,
        logp=lambda value, _, *values: density(value, *unbatched(values)),
        random=random,
        signature=f"{','.join([own, *axes])}->{own}",
        class_name="Lifetimes",
        observed=seen,
        dims=list(dims),
    )


def add_fitted(name: str, columns: Mapping[str, np.ndarray], terms: Any, parameters: Sequence[Any], draw: Draw) -> Any:
    """The same for `terms` that were built for these very outcomes, as a likelihood of risk sets is."""
    import pytensor.tensor as pt
    from pytensor.raise_op import CheckAndRaise

    seen = np.column_stack(list(columns.values()))
    require = CheckAndRaise(
        ValueError, f"The density of {name!r} is built for its data. Build the model on the others."
    )

    def density(value: Any, terms: Any, *_: Any) -> Any:
        return require(terms, pt.all(pt.eq(value, seen)))

    terms = pt.as_tensor_variable(terms)
    return add_observed(
        name, columns, [terms, *parameters], density, lambda rng, _, *given: draw(rng, *given), not terms.ndim
    )


def with_data_frozen(graph: Any) -> Any:
    """A copy of a function of the model's random variables, which `pm.set_data` no longer changes."""
    import pytensor.tensor as pt
    from pytensor.graph.basic import clone_get_equiv
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor.sharedvar import TensorSharedVariable

    random = compat.pymc().modelcontext(None).root.basic_RVs
    data = [part for part in ancestors([graph], random) if isinstance(part, TensorSharedVariable)]
    kept = {part: part for part in random} | {part: pt.constant(part.get_value()) for part in data}
    return clone_get_equiv(list(kept), [graph], copy_inputs=False, copy_orphans=False, memo=kept)[graph]
