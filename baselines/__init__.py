"""The classical estimators and tests. Nothing here imports PyMC."""

from typing import TYPE_CHECKING

from hazardry.core.exports import on_first_use

if TYPE_CHECKING:
    from hazardry.baselines.accelerated.regression import aft
    from hazardry.baselines.additive.limits import monotone_aalen_limits
    from hazardry.baselines.additive.regression import aalen
    from hazardry.baselines.counts import nelson_aalen
    from hazardry.baselines.curves.net import pohar_perme
    from hazardry.baselines.curves.product_limit import kaplan_meier
    from hazardry.baselines.curves.rank_tests import logrank
    from hazardry.baselines.distributions.regression import parametric
    from hazardry.baselines.double.fit import double_interval
    from hazardry.baselines.intensity.mle import intensity_mle
    from hazardry.baselines.intensity.pure_birth import transition_probabilities
    from hazardry.baselines.interval.npmle import turnbull
    from hazardry.baselines.proportional.checks import plot_cox_snell
    from hazardry.baselines.regression import cox
    from hazardry.baselines.states.competing import aalen_johansen
    from hazardry.baselines.states.gray import gray_test
    from hazardry.baselines.states.subdistribution import fine_gray

__all__, __getattr__, __dir__ = on_first_use(__name__, __file__)
