"""The variables of a gamma-chain model, and their translation to and from the kernels' state.

With random knots, the model's variables are `n_knots`, and `knots` and `log_levels` in arrays of a fixed
capacity, padded with the end of the window and with 0. If every component has fixed knots, there is only
`log_levels`, with the components end to end. A hierarchical prior adds `smoothness` and `jump_rate`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hazardry.core.errors import DataError
from hazardry.core.priors.gamma_chain import JUMP_RATE_SHAPE, SMOOTHNESS_SD, GammaChain
from hazardry.samplers.chains import Point
from hazardry.samplers.gamma.tables import Chains, Priors
from hazardry.samplers.numeric.variates import log_gamma


class Steps(NamedTuple):
    """Step functions in the user's units, with the axes (draw, component, ...). See the module for the padding."""

    n_knots: np.ndarray
    knots: np.ndarray
    log_levels: np.ndarray
    smoothness: np.ndarray
    jump_rate: np.ndarray


@dataclass
class ChainSpace:
    """The components of a model, with their filled-in priors."""

    names: list[str]
    priors: list[GammaChain]
    follow_up: float

    def __post_init__(self) -> None:
        last_knot = max((knot for prior in self.priors for knot in prior.knots or ()), default=0.0)
        self.window = max(self.follow_up, 1.001 * last_knot)
        self.capacity = max(prior.capacity(self.window) for prior in self.priors)
        self.is_random = np.array([prior.knots is None for prior in self.priors])
        self.is_symmetric = np.array([prior.steps == "symmetric" for prior in self.priors])
        self.is_learnt = np.array([prior.hierarchical for prior in self.priors])
        self.sites = [np.array(prior.sites or ()) for prior in self.priors]
        self.n_sites = np.array([len(sites) for sites in self.sites])
        self.site_chance = self["mean_knots"] / np.maximum(self.n_sites, 1)
        self.has_rate = self.is_learnt & self.is_random & (self.n_sites == 0)
        self.fixed_count = np.array([len(prior.knots or ()) for prior in self.priors])
        self.fixed_knots = np.full((len(self.priors), self.capacity), self.window)
        for row, prior in zip(self.fixed_knots, self.priors, strict=True):
            row[: len(prior.knots or ())] = prior.knots or ()
        self._fixed_pieces = np.arange(self.capacity + 1) <= self.fixed_count[:, None]
        self.knots_per_rate = self.window * special.exprel(-self["jump_decay"] * self.window)

    def __getitem__(self, name: str) -> np.ndarray:
        """One number of the prior, for each component."""
        return np.array([prior[name] for prior in self.priors])

    def check_differentiable(self) -> None:
        """Refuse random knots where NUTS is to run."""
        if self.is_random.any():
            raise DataError("Only fixed knots are differentiable. Give every component a GammaChain(knots=...).")

    def coords(self) -> dict[str, Any]:
        """The labels of the variables' dimensions."""
        names = np.array(self.names)
        if self.is_random.any():
            coords = {
                "component": self.names,
                "knot": list(range(self.capacity)),
                "piece": list(range(self.capacity + 1)),
            }
        else:
            coords = {
                "piece": [
                    f"{name}[{k}]" for name, m in zip(self.names, self.fixed_count, strict=True) for k in range(m + 1)
                ]
            }
        learnt = {"learnt": names[self.is_learnt].tolist(), "learnt_rate": names[self.has_rate].tolist()}
        return coords | {dim: labels for dim, labels in learnt.items() if labels}

    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each variable."""
        return {
            "n_knots": ("component",),
            "knots": ("component", "knot"),
            "log_levels": ("component", "piece") if self.is_random.any() else ("piece",),
            "smoothness": ("learnt",),
            "jump_rate": ("learnt_rate",),
        }

    def variables(self, steps: Steps) -> Point:
        """The model's variables, with a first axis of draws."""
        point = steps._asdict() if self.is_random.any() else {"log_levels": steps.log_levels[:, self._fixed_pieces]}
        point |= {"smoothness": steps.smoothness[:, self.is_learnt], "jump_rate": steps.jump_rate[:, self.has_rate]}
        return {name: values for name, values in point.items() if values.size}

    def steps(self, point: Point) -> Steps:
        """The inverse of `variables`."""
        n = len(point["log_levels"])
        smoothness, jump_rate = np.tile(self["smoothness"], (n, 1)), np.tile(self["jump_rate"], (n, 1))
        smoothness[:, self.is_learnt] = point.get("smoothness", 0)
        jump_rate[:, self.has_rate] = point.get("jump_rate", 0)
        if self.is_random.any():
            return Steps(point["n_knots"].astype(np.int64), point["knots"], point["log_levels"], smoothness, jump_rate)
        levels = np.zeros((n, *self._fixed_pieces.shape))
        levels[:, self._fixed_pieces] = point["log_levels"]
        return Steps(
            np.tile(self.fixed_count, (n, 1)), np.tile(self.fixed_knots, (n, 1, 1)), levels, smoothness, jump_rate
        )

    def draw_prior(self, rng: np.random.Generator, n: int) -> Steps:
        """Independent draws from the prior."""
        shape = (n, len(self.priors))
        smoothness = self["smoothness"] * np.exp(SMOOTHNESS_SD * rng.standard_normal(shape) * self.is_learnt)
        rate = self["jump_rate"] * np.where(self.is_learnt, rng.gamma(JUMP_RATE_SHAPE, 1 / JUMP_RATE_SHAPE, shape), 1.0)
        count = np.where(
            self.is_random, np.minimum(rng.poisson(rate * self.knots_per_rate), self.capacity), self.fixed_count
        )
        decay = np.maximum(self["jump_decay"], 1e-100 / self.window)[:, None]
        places = -np.log1p(rng.random((*shape, self.capacity)) * np.expm1(-decay * self.window)) / decay
        places = np.sort(np.where(np.arange(self.capacity) < count[..., None], places, self.window))
        for j in np.flatnonzero(self.n_sites).tolist():
            count[:, j], places[:, j] = self._draw_sites(rng, n, j)
        shapes, rates = np.repeat(smoothness[None, ..., None], 2, axis=0).repeat(self.capacity + 1, axis=-1)
        shapes[..., 0], rates[..., 0] = self["first_shape"], self["first_rate"]
        increments = log_gamma(rng, shapes, rates)
        divided = np.s_[:, self.is_symmetric, 1:]
        increments[divided] -= log_gamma(rng, shapes[divided], rates[divided])
        levels = np.where(np.arange(self.capacity + 1) <= count[..., None], np.cumsum(increments, axis=-1), 0.0)
        return Steps(count, np.where(self.is_random[:, None], places, self.fixed_knots), levels, smoothness, rate)

    def _draw_sites(self, rng: np.random.Generator, n: int, j: int) -> tuple[np.ndarray, np.ndarray]:
        """The number of knots and their padded places, in n prior draws of a component on sites."""
        chosen = np.full((n, self.n_sites[j] + self.capacity), self.window)
        is_knot = rng.random((n, self.n_sites[j])) < self.site_chance[j]
        chosen[:, : self.n_sites[j]] = np.where(is_knot, self.sites[j], self.window)
        return np.minimum(is_knot.sum(axis=1), self.capacity), np.sort(chosen)[:, : self.capacity]

    def dispersed(self, rng: np.random.Generator, unit: np.ndarray) -> Steps:
        """A start: knots from the prior, and levels scattered widely about an equal share of the events."""
        steps = self.draw_prior(rng, 1)
        overall = rng.normal(-1.0, 1.5, len(unit)) - np.log(unit)
        levels = overall[:, None] + 0.3 * rng.standard_normal(steps.log_levels.shape)
        return steps._replace(
            log_levels=np.where(np.arange(self.capacity + 1) <= steps.n_knots[..., None], levels, 0.0)
        )

    # The kernels' units: time over `window`, and level times `unit`, the component's exposure for each event.

    def kernel_priors(self, unit: np.ndarray) -> Priors:
        """The priors as the kernels take them."""
        for_knots = 2.5 * self["jump_rate"] * self.knots_per_rate + 1.5 * self["mean_knots"]
        n_moves = np.where(self.is_random, 8 + for_knots, 2 + 3 * self.fixed_count)
        sites = np.ones((len(self.priors), self.n_sites.max()))
        for row, own in zip(sites, self.sites, strict=True):
            row[: len(own)] = own / self.window
        return Priors(
            first_shape=self["first_shape"],
            first_rate=self["first_rate"] / unit,
            smoothness=self["smoothness"],
            knot_mean=self._knot_mean(self["jump_rate"]),
            decay=self["jump_decay"] * self.window,
            symmetric=self.is_symmetric,
            sites=sites,
            n_sites=self.n_sites,
            hierarchical=self.is_learnt,
            n_moves=np.round(n_moves + 1e-6).astype(np.int64),
        )

    def _knot_mean(self, jump_rate: np.ndarray) -> np.ndarray:
        """See `Priors.knot_mean`. A component has a jump rate or sites, and not both."""
        return jump_rate * self.knots_per_rate + self["mean_knots"] / (1 - self.site_chance)

    def empty_chains(self, n: int) -> Chains:
        """Room for n replicas or draws."""
        shape = (n, len(self.priors), self.capacity + 2)
        return Chains(np.zeros(shape[:2], dtype=np.int64), np.ones(shape), np.zeros(shape), *np.zeros((2, *shape[:2])))

    def to_chains(self, point: Point, unit: np.ndarray, n_replicas: int) -> Chains:
        """Replicas that all stand at one point."""
        steps = self.steps({name: np.asarray(values)[None] for name, values in point.items()})
        chains = self.empty_chains(n_replicas)
        chains.n_knots[:], chains.smoothness[:] = steps.n_knots, steps.smoothness
        chains.knot_mean[:] = self._knot_mean(steps.jump_rate)
        chains.knot[..., 0] = 0.0
        chains.knot[..., 1:-1] = np.where(
            np.arange(self.capacity) < steps.n_knots[..., None], steps.knots / self.window, 1.0
        )
        chains.level[..., :-1] = steps.log_levels + np.log(unit)[:, None]
        return chains

    def from_chains(self, trace: Chains, unit: np.ndarray) -> Point:
        """The variables of each draw in a trace."""
        used = np.arange(self.capacity + 1) <= trace.n_knots[..., None]
        knots = np.where(used[..., 1:] & self.is_random[:, None], trace.knot[..., 1:-1] * self.window, self.fixed_knots)
        for j in np.flatnonzero(self.n_sites):  # a rounding error would put a knot on the wrong side of a tie
            places = np.append(self.sites[j], self.window)
            knots[:, j] = places[np.searchsorted((places[1:] + places[:-1]) / 2, knots[:, j])]
        levels = np.where(used, trace.level[..., :-1] - np.log(unit)[:, None], 0.0)
        return self.variables(
            Steps(trace.n_knots, knots, levels, trace.smoothness, trace.knot_mean / self.knots_per_rate)
        )
