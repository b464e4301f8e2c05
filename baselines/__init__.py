"""The classical estimators and tests. Nothing here imports PyMC."""

from typing import TYPE_CHECKING

from hazardry.core.exports import on_first_use

if TYPE_CHECKING:
    from hazardry.baselines.aalen_additive import aalen
    from hazardry.baselines.aalen_limits import monotone_aalen_limits
    from hazardry.baselines.accelerated import aft
    from hazardry.baselines.competing import aalen_johansen
    from hazardry.baselines.cox_checks import plot_cox_snell
    from hazardry.baselines.cox_regression import cox
    from hazardry.baselines.double_censoring import double_interval
    from hazardry.baselines.intensity import intensity_mle
    from hazardry.baselines.interval_npmle import turnbull
    from hazardry.baselines.product_limit import kaplan_meier, nelson_aalen
    from hazardry.baselines.pure_birth import transition_probabilities
    from hazardry.baselines.rank_tests import logrank

__all__, __getattr__, __dir__ = on_first_use(__name__, __file__)
