"""What the gamma-chain models share: the variables and the priors of their components."""

from typing import Any, TypeVar

import numpy as np

from hazardry.core.errors import Caution
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.models.gamma.components import chain_cautions, chain_space
from hazardry.models.gamma.fit import GammaChainFit
from hazardry.models.model import GenerativeModel
from hazardry.samplers.chains import Point

FitT = TypeVar("FitT", bound=GammaChainFit)


class GammaChainModel(GenerativeModel[FitT]):
    """A model with a gamma chain for each component. Mix it in after any other base."""

    _prior_type = GammaChain

    def priors(self) -> dict[str, str]:
        return {f"Prior of {name}": repr(prior) for name, prior in self.prior.items()}

    def _set_up_chains(self, prior: Any) -> None:
        """Call this once `data` is set."""
        self._space, self._unit = chain_space(self.data, prior)
        self.prior = dict(zip(self._space.names, self._space.priors, strict=True))

    def _method(self, method: str | None) -> str:
        if method == "nuts":
            self._space.check_differentiable()
        return super()._method(method)

    def _draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        return self._space.variables(self._space.draw_prior(rng, n))

    def _cautions(self) -> list[Caution]:
        return chain_cautions(self.data, self._space)

    def _coords(self) -> dict[str, Any]:
        return self._space.coords()

    def _dims(self) -> dict[str, tuple[str, ...]]:
        return self._space.dims()
