"""Which sampler a regression gets."""

from hazardry.samplers.chains import Sampler
from hazardry.samplers.independence import independence_sampler
from hazardry.samplers.regression.approximation import Approximation
from hazardry.samplers.regression.hamiltonian import Hamiltonian
from hazardry.samplers.regression.plain import PlainTarget
from hazardry.samplers.regression.problem import Regression
from hazardry.samplers.regression.whitened import scale_proposal, whitened_sampler


def regression_sampler(regression: Regression, may_use_nuts: bool = False) -> Sampler | None:
    """An independence sampler if the posterior is near enough to normal, and else the Hamiltonian one.

    A user's distribution or a logistic link can bend a posterior more than that one follows well. If no scales are
    learnt and NUTS may take over, the result is then None.
    """
    predictor = regression.predictor
    if any(prior.n_scales for prior in predictor.priors):
        general = hamiltonian(regression)
        assert general.scale_proposal
        return whitened_sampler(general.approximation, regression.likelihood, general.scale_proposal) or general
    found = independence_sampler(PlainTarget(regression), insist=predictor.free_kappa and not may_use_nuts)
    is_regular = predictor.is_exponential and predictor.coefficients.prior.is_its_own_guide
    return found or (None if predictor.free_kappa or (may_use_nuts and not is_regular) else hamiltonian(regression))


def hamiltonian(regression: Regression) -> Hamiltonian:
    """The sampler that serves every predictor without a free κ."""
    approximation = Approximation.of(regression)
    scales = scale_proposal(approximation) if approximation.prior.n_scales else None
    return Hamiltonian(approximation, regression.likelihood, scales)
