"""Bayesian nonparametric survival analysis on PyMC and ArviZ."""

from typing import TYPE_CHECKING

from hazardry.core.exports import on_first_use

if TYPE_CHECKING:
    from hazardry import baselines, datasets, models, parts
    from hazardry.core.borrowing.priors import CommensuratePrior, PowerPrior
    from hazardry.core.errors import (
        AssumptionWarning,
        ConvergenceWarning,
        DataError,
        ExtrapolationWarning,
        FailedReplicationWarning,
        HazardryWarning,
        InconsistentEstimatorWarning,
        MissingDataWarning,
        NotReachedWarning,
        PriorWarning,
        RangeWarning,
        RankWarning,
        ReadingWarning,
        SeparationWarning,
        TiesWarning,
    )
    from hazardry.core.lifetimes.modifiers import Counts
    from hazardry.core.lifetimes.mortality import Mortality
    from hazardry.core.likelihood.spline import Spline
    from hazardry.core.priors.beta_process import BetaProcess
    from hazardry.core.priors.dirichlet_process import DirichletProcess
    from hazardry.core.priors.frailty import GammaFrailty, PowerVarianceFrailty
    from hazardry.core.priors.gamma_chain import GammaChain
    from hazardry.core.priors.horseshoe import Horseshoe
    from hazardry.core.priors.tail import Tail
    from hazardry.core.results.estimate import Estimate
    from hazardry.loading import load
    from hazardry.models.beta.competing import BetaProcessCompetingRisks
    from hazardry.models.beta.cox import LogisticCox
    from hazardry.models.beta_aalen.model import BetaProcessAalen
    from hazardry.models.cox import BetaProcessCox, GammaChainCox, SplineCox
    from hazardry.models.dirichlet.double import DirichletDoubleInterval
    from hazardry.models.dirichlet.survival import DirichletSurvival
    from hazardry.models.gamma.aalen import GammaChainAalen
    from hazardry.models.partial_cox import PartialLikelihoodCox
    from hazardry.models.smooth.cox import ParametricSurvival
    from hazardry.models.states.cox import CauseSpecificCox, MultiStateCox
    from hazardry.pooling.fit import pool
    from hazardry.reading.table import read_table
    from hazardry.replication import replicate
    from hazardry.reporting.overlay import plot_fits
    from hazardry.reporting.page import report
    from hazardry.reporting.panels import plot_cumulative_coefficients
    from hazardry.simulation import simulate
    from hazardry.validation import compare, cross_validate

__all__, __getattr__, __dir__ = on_first_use(__name__, __file__)
__version__ = "0.1.0"
