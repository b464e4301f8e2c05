"""Lifetimes under step-function hazards as an observed PyMC variable, with its density and its random draws."""

from typing import Any

import numpy as np
from scipy import special

from hazardry.core import compat
from hazardry.core.outcomes import Interval
from hazardry.models.graphs.outcome import log_likelihood
from hazardry.models.graphs.steps import StepHazards


def add_lifetimes(
    name: str, seen: Interval, end: float, loads: np.ndarray, hazards: StepHazards, eta: Any, cure: Any
) -> Any:
    """Add the variable, of shape (rows, 2): the ends of the interval in which each row's event lies.

    A random draw is an exact time after the row's entry or, if that is past `end`, the interval from there on. `cure`
    is the cured share at the first entry, or None if nobody is cured.
    """
    import pytensor.tensor as pt

    def density(value: Any, _: Any, eta: Any, share: Any, starts: Any, log_levels: Any) -> Any:
        own = StepHazards(*(part.reshape(part.shape[-2:], ndim=2) for part in (starts, log_levels)))
        hazard = own.of_rows(loads, eta)
        return log_likelihood(seen.start, value[:, 0], value[:, 1], hazard, None if cure is None else share)

    def draw(_: Any, eta: Any, share: Any, starts: Any, log_levels: Any, rng: Any, size: Any) -> np.ndarray:
        risks = np.broadcast_to(np.exp(eta), size or seen.start.shape)[..., None] * loads
        times = _lifetimes(rng, seen.start, risks, starts, np.exp(log_levels), share)
        return np.stack([np.minimum(times, end), np.where(times <= end, times, np.inf)], axis=-1)

    pm, ends = compat.pymc(), np.column_stack([seen.left, seen.right])
    dims = {f"{name}_row": range(len(ends)), f"{name}_end": ["left", "right"]}
    pm.modelcontext(None).add_coords(dims)
    hazards = hazards._replace(starts=pt.maximum(hazards.starts, seen.start.min()))  # H counts from that entry
    parameters = ends, eta, 0.0 if cure is None else cure, *hazards  # the first only gives the variable its shape
    return pm.CustomDist(
        name,
        *map(pt.as_tensor_variable, parameters),
        logp=density,
        random=draw,
        signature="(e),(),(),(c,p),(c,p)->(e)",
        class_name="Lifetimes",
        observed=ends,
        dims=list(dims),
    )


def _lifetimes(
    rng: np.random.Generator, entry: np.ndarray, risks: np.ndarray, starts: np.ndarray, rates: np.ndarray, cure: Any
) -> np.ndarray:
    """The first of the components' own event times. Axes are (..., rows, components, pieces)."""
    widths = np.diff(starts, append=np.inf)
    passed = np.clip(entry[:, None, None] - starts, 0.0, widths)
    rates = np.maximum(risks[..., None] * rates, 1e-300)
    rises = rates * (widths - passed)
    before = np.cumsum(np.roll(np.where(np.isinf(widths), 0.0, rises), 1, axis=-1), axis=-1)
    with np.errstate(over="ignore"):
        waits = np.clip((rng.standard_exponential(risks.shape)[..., None] - before) / rates, 0.0, widths - passed)
    is_cured = rng.random(risks.shape[:-1]) < special.expit(special.logit(cure) + (rates * passed).sum(axis=(-2, -1)))
    return np.where(is_cured, np.inf, entry + waits.sum(axis=-1).min(axis=-1))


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
