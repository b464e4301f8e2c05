"""What both gamma-chain models hold: a chain for each component, with its variables and its prior."""

from typing import Any

import numpy as np

from hazardry.core.errors import Caution
from hazardry.models.composed.baseline import Baseline
from hazardry.models.gamma.cautions import chain_cautions
from hazardry.models.gamma.components import Data, chain_space
from hazardry.models.gamma.sensitivity import top_level_priors
from hazardry.samplers.chains import Point


class GammaChains(Baseline):
    """The chains of an additive model's terms, or of a Cox model's strata.

    Attributes
    ----------
    space : ChainSpace
    unit : ndarray
        Each component's exposure for each event.
    priors : dict
        Each component's `GammaChain`, with the defaults filled in.
    """

    def __init__(self, data: Data, prior: Any, family: np.ndarray | None = None) -> None:
        self._data = data
        self.space, self.unit = chain_space(data, prior, family)
        self.priors = dict(zip(self.space.names, self.space.priors, strict=True))

    def describe(self) -> dict[str, str]:
        return {f"Prior of {name}": repr(prior) for name, prior in self.priors.items()}

    def cautions(self) -> list[Caution]:
        return chain_cautions(self._data, self.space)

    def draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        return self.space.variables(self.space.draw_prior(rng, n)) | super().draw_prior(rng, n)

    def log_prior(self, point: Point) -> Point:
        return top_level_priors(self.space, self.space.steps(point)) | super().log_prior(point)

    def coords(self) -> dict[str, Any]:
        return self.space.coords() | super().coords()

    def dims(self) -> dict[str, tuple[str, ...]]:
        return self.space.dims() | super().dims()
