"""The home of the models of one event that hand a `Recurrent` outcome on to `MultiStateCox`, which builds on them."""

from hazardry.models.beta.cox import BetaProcessCox
from hazardry.models.gamma.cox import GammaChainCox
from hazardry.models.smooth.cox import SplineCox
from hazardry.models.states.cox import MultiStateCox

__all__ = ["BetaProcessCox", "GammaChainCox", "SplineCox"]

BetaProcessCox._for_recurrences = MultiStateCox, "beta-process"
GammaChainCox._for_recurrences = MultiStateCox, "gamma-chain"
SplineCox._for_recurrences = MultiStateCox, "spline"
