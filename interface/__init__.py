"""Bayesian nonparametric survival analysis on PyMC and ArviZ."""

from typing import TYPE_CHECKING

from hazardry.core.exports import on_first_use

if TYPE_CHECKING:
    from hazardry import baselines, datasets, models
    from hazardry.core.beta_process import BetaProcess
    from hazardry.core.dirichlet_process import DirichletProcess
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
    from hazardry.core.estimate import Estimate
    from hazardry.core.frailty import GammaFrailty, PowerVarianceFrailty
    from hazardry.core.gamma_chain import GammaChain
    from hazardry.loading import load
    from hazardry.models.beta_aalen import BetaProcessAalen
    from hazardry.models.beta_competing import BetaProcessCompetingRisks
    from hazardry.models.beta_cox import BetaProcessCox, LogisticCox
    from hazardry.models.dirichlet import DirichletSurvival
    from hazardry.models.dirichlet_double import DirichletDoubleInterval
    from hazardry.models.gamma_aalen import GammaChainAalen
    from hazardry.models.gamma_cox import GammaChainCox
    from hazardry.panels import plot_cumulative_coefficients
    from hazardry.reading import read_table
    from hazardry.replication import replicate
    from hazardry.reporting import report
    from hazardry.simulation import simulate

__all__, __getattr__, __dir__ = on_first_use(__name__, __file__)
__version__ = "0.1.0"
