"""The Bayesian models, and their likelihoods as building blocks for other PyMC models."""

from typing import TYPE_CHECKING

from hazardry.core.exports import on_first_use

if TYPE_CHECKING:
    from hazardry.models.beta.block import BetaProcessLikelihood
    from hazardry.models.dirichlet.block import DirichletLikelihood
    from hazardry.models.gamma.block import GammaChainLikelihood
    from hazardry.models.partial.block import PartialLikelihood

__all__, __getattr__, __dir__ = on_first_use(__name__, __file__)
