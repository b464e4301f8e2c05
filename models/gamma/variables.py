"""The variables of gamma chains as PyMC distributions, each with its density and its random draws.

The prior factors as p(n_knots | jump_rate) p(knots | n_knots) p(log_levels | n_knots, smoothness). Padding has no
density: it is held at its fixed values.
"""

from typing import Any

import numpy as np

from hazardry.core.events.whereabouts import rough_spells
from hazardry.core.priors.gamma_chain import JUMP_RATE_SHAPE, SMOOTHNESS_SD
from hazardry.models.gamma.components import Data
from hazardry.models.likelihood.steps import StepHazards
from hazardry.samplers.gamma.any_density import RandomChains
from hazardry.samplers.gamma.space import ChainSpace
from hazardry.samplers.numeric.variates import log_gamma


def add_chains(pm: Any, space: ChainSpace, data: Data, name: str = "log_levels", prefix: str = "") -> StepHazards:
    """Add the variables of `ChainSpace` and their prior. `data` only guide the step that moves any random knots."""
    import pytensor.tensor as pt

    from hazardry.samplers.steps import assign_knots

    dims = {variable: [prefix + dim for dim in own] for variable, own in space.dims().items()}
    smoothness, jump_rate = (pt.as_tensor_variable(space[key]) for key in ("smoothness", "jump_rate"))
    if space.is_learnt.any():
        centre = np.log(space["smoothness"][space.is_learnt])
        learnt = pm.LogNormal(prefix + "smoothness", centre, SMOOTHNESS_SD, dims=dims["smoothness"])
        smoothness = pt.set_subtensor(smoothness[np.flatnonzero(space.is_learnt)], learnt)
    if space.has_rate.any():
        learnt = pm.Gamma(
            prefix + "jump_rate",
            JUMP_RATE_SHAPE,
            JUMP_RATE_SHAPE / space["jump_rate"][space.has_rate],
            dims=dims["jump_rate"],
        )
        jump_rate = pt.set_subtensor(jump_rate[np.flatnonzero(space.has_rate)], learnt)

    def add(variable: str, law: Any, own_dims: list[str], start: np.ndarray, *parameters: Any) -> Any:
        """The first parameter gives the variable its shape and its starting value."""
        core = "(c)" if start.dtype.kind == "i" else "(p)" if start.ndim == 1 else "(c,k)"
        return pm.CustomDist(
            variable,
            start,
            *parameters,
            logp=lambda value, _, *given: law.log_density(pt, value, *given),
            random=lambda _, *given, rng, size: _each(law.draw, rng, size, start.shape, given),
            support_point=lambda _, size, start, *given: start,
            signature=f"{core}{',(c)' * len(parameters)}->{core}",
            dtype=start.dtype.name,
            class_name=type(law).__name__,
            dims=own_dims,
        )

    first = np.log(space["first_shape"] / space["first_rate"])
    if not space.is_random.any():
        start = np.repeat(first, space.fixed_count + 1)
        return fixed_chains(space, add(name, ChainLevels(space), dims["log_levels"], start, smoothness))
    count = add(prefix + "n_knots", KnotCount(space), dims["n_knots"], space.fixed_count.astype(np.int64), jump_rate)
    knots = add(prefix + "knots", KnotPlaces(space), dims["knots"], space.fixed_knots, count)
    start = np.tile(first[:, None], space.capacity + 1)
    levels = add(name, ChainLevels(space), dims["log_levels"], start, smoothness, count)
    times, events = rough_spells(data.outcome)[1], data.weights * data.outcome.is_event / len(first)
    order = np.argsort(times)
    assign_knots([count, knots, levels], RandomChains(space, times[order], np.append(0.0, np.cumsum(events[order]))))
    last = pt.minimum(np.arange(space.capacity + 1), count[:, None])
    starts = pt.concatenate([np.zeros((len(first), 1)), knots], axis=1)
    return StepHazards(starts, levels[np.arange(len(first))[:, None], last])


def fixed_chains(space: ChainSpace, log_levels: Any) -> StepHazards:
    """The same where all knots are fixed, and the levels lie end to end."""
    import pytensor.tensor as pt

    count = space.fixed_count[:, None]
    place = np.cumsum(count + 1, axis=0) - count - 1 + np.minimum(np.arange(space.capacity + 1), count)
    return StepHazards(pt.as_tensor_variable(np.pad(space.fixed_knots, [(0, 0), (1, 0)])), log_levels[place])


def as_variable(space: ChainSpace, padded: Any) -> Any:
    """A number for each piece of `StepHazards`, laid out as the variable of the log levels is."""
    return (
        padded
        if space.is_random.any()
        else padded[np.nonzero(np.arange(space.capacity + 1) <= space.fixed_count[:, None])]
    )


class KnotCount:
    """Poisson, or binomial if the knots lie on sites."""

    def __init__(self, space: ChainSpace) -> None:
        self._space = space

    def log_density(self, pt: Any, count: Any, jump_rate: Any) -> Any:
        space, total = self._space, pt.constant(0.0, dtype="float64")
        for j in np.flatnonzero(space.is_random).tolist():
            m, n, chance = count[j], space.n_sites[j], space.site_chance[j]
            if n:
                total += _log_choose(pt, n, m) + m * np.log(chance) + (n - m) * np.log1p(-chance)
            else:
                mean = jump_rate[j] * space.knots_per_rate[j]
                total += m * pt.log(mean) - mean - pt.gammaln(m + 1)
        is_possible = (count >= 0) & (count <= space.capacity) & (space.is_random | pt.eq(count, space.fixed_count))
        return pt.switch(pt.all(is_possible), total, -np.inf)

    def draw(self, rng: np.random.Generator, jump_rate: np.ndarray) -> np.ndarray:
        space = self._space
        on_sites = rng.binomial(space.n_sites, np.where(space.n_sites > 0, space.site_chance, 0.0))
        anywhere = rng.poisson(np.where(space.is_random & (space.n_sites == 0), jump_rate * space.knots_per_rate, 0.0))
        return np.where(space.is_random, np.minimum(on_sites + anywhere, space.capacity), space.fixed_count)


class KnotPlaces:
    """Sorted draws from a density that decays exponentially over the window, or a subset of the sites."""

    def __init__(self, space: ChainSpace) -> None:
        self._space = space

    def log_density(self, pt: Any, knots: Any, count: Any) -> Any:
        space, total = self._space, 0.0
        for j in np.flatnonzero(space.is_random).tolist():
            m, own = count[j], knots[j, : count[j]]
            if space.n_sites[j]:
                are_sites = pt.all(pt.any(pt.eq(own[:, None], space.sites[j]), axis=1))
                places = pt.switch(are_sites, -_log_choose(pt, space.n_sites[j], m), -np.inf)
            else:
                places = pt.gammaln(m + 1) - m * np.log(space.knots_per_rate[j]) - space["jump_decay"][j] * own.sum()
            edges = pt.concatenate([[0.0], own, [space.window]])
            total += pt.switch(pt.all(edges[1:] > edges[:-1]), places, -np.inf)
        return total

    def draw(self, rng: np.random.Generator, count: np.ndarray) -> np.ndarray:
        space, knots = self._space, self._space.fixed_knots.copy()
        for j in np.flatnonzero(space.is_random):
            if space.n_sites[j]:
                places = rng.choice(space.sites[j], count[j], replace=False)
            else:
                decay = max(space["jump_decay"][j], 1e-100 / space.window)
                places = -np.log1p(rng.random(count[j]) * np.expm1(-decay * space.window)) / decay
            knots[j, : count[j]] = np.sort(places)
        return knots


class ChainLevels:
    """The log levels: a gamma first level, times a gamma variable of mean 1, or a ratio of two, at each knot."""

    def __init__(self, space: ChainSpace) -> None:
        self._space = space

    def log_density(self, pt: Any, levels: Any, smoothness: Any, count: Any = None) -> Any:
        def of_log_gamma(z: Any, shape: Any, rate: Any) -> Any:
            return pt.sum(shape * (z + pt.log(rate)) - rate * pt.exp(z) - pt.gammaln(shape))

        space, total, ends = self._space, 0.0, [0, *np.cumsum(self._space.fixed_count + 1).tolist()]
        for j, prior in enumerate(space.priors):
            own = levels[ends[j] : ends[j + 1]] if count is None else levels[j, : count[j] + 1]
            total += of_log_gamma(own[0], prior["first_shape"], prior["first_rate"])
            steps, a = own[1:] - own[:-1], smoothness[j]
            if space.is_symmetric[j]:
                total += pt.sum(a * (steps - 2 * pt.softplus(steps)) + pt.gammaln(2 * a) - 2 * pt.gammaln(a))
            else:
                total += of_log_gamma(steps, a, a)
        return total

    def draw(self, rng: np.random.Generator, smoothness: np.ndarray, count: np.ndarray | None = None) -> np.ndarray:
        space = self._space
        a = np.repeat(smoothness[:, None], space.capacity, axis=1)
        steps = log_gamma(rng, a, a) - np.where(space.is_symmetric[:, None], log_gamma(rng, a, a), 0.0)
        levels = np.column_stack([log_gamma(rng, space["first_shape"], space["first_rate"]), steps]).cumsum(axis=1)
        is_used = np.arange(space.capacity + 1) <= (space.fixed_count if count is None else count)[:, None]
        return levels[is_used] if count is None else np.where(is_used, levels, 0.0)


def _log_choose(pt: Any, n: int, m: Any) -> Any:
    return pt.gammaln(np.float64(n + 1)) - pt.gammaln(m + 1) - pt.gammaln(n - m + 1)


def _each(draw: Any, rng: np.random.Generator, size: Any, shape: tuple[int, ...], given: tuple[Any, ...]) -> np.ndarray:
    """A draw for each place in a batch of `size`, from parameters that have a last axis of components."""
    batch = () if size is None else tuple(size)
    parameters = [np.broadcast_to(values, (*batch, np.shape(values)[-1])) for values in given]
    return np.reshape([draw(rng, *(values[k] for values in parameters)) for k in np.ndindex(batch)], (*batch, *shape))
