"""The Bayesian models, and their likelihoods as building blocks for other PyMC models."""

from typing import TYPE_CHECKING

from hazardry.core.exports import on_first_use

if TYPE_CHECKING:
    from hazardry.models.blocks.beta import BetaProcessLikelihood
    from hazardry.models.blocks.dirichlet import DirichletLikelihood
    from hazardry.models.blocks.gamma import GammaChainLikelihood
    from hazardry.models.blocks.partial import PartialLikelihood

__all__, __getattr__, __dir__ = on_first_use(__name__, __file__)
