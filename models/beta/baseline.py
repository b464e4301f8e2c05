"""The Beta process as the baseline of a Cox-type model. It is integrated out, and then drawn given the parameters."""

from functools import cached_property
from typing import Any

from hazardry.core.errors import Caution, DataError
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.guess import crude_rate
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.models.baseline import Baseline
from hazardry.models.beta import likelihood
from hazardry.models.beta.target import RegressionTarget
from hazardry.samplers.beta.frailty import BetaFrailtyGibbs
from hazardry.samplers.beta.gibbs import PoissonWeightedGibbs
from hazardry.samplers.beta.integrals import ExponentialMarginal
from hazardry.samplers.beta.paths import Stratum
from hazardry.samplers.chains import Sampler
from hazardry.samplers.exact import ExactDraws
from hazardry.samplers.independence import Target, independence_sampler
from hazardry.samplers.regression import RegressionBlock


class BetaBaseline(Baseline):
    """A subject's increments are dA_i = r_i dA if `logistic`, and else 1 - dA_i = (1 - dA)^r_i."""

    def __init__(self, predictor: Predictor, prior: BetaProcess | None, logistic: bool) -> None:
        typical_risk = 2**-0.5 if predictor.free_kappa else 1.0 if predictor.is_exponential else 0.5
        self.prior = likelihood.filled_in(prior, predictor.data, typical_risk)
        self._predictor, self._logistic = predictor, logistic
        self._risk = RiskSets.of(predictor.data)
        self.marginal = likelihood.marginal(self._risk, self.prior, logistic)
        self._argument = predictor.fitted.linear_part() if logistic else predictor.fitted  # the logit of r, or log r

    def describe(self) -> dict[str, str]:
        return {"Baseline prior": repr(self.prior)}

    def cautions(self) -> list[Caution]:
        data = self._predictor.data
        rate = crude_rate(data.n_events, data.weights @ data.outcome.duration or 1.0)
        return self.prior.cautions(data.follow_up.max(), rate, data.n_events)

    def add_to_model(self, pm: Any, coefficients: Any, kappa: Any) -> None:
        pm.Potential("likelihood", likelihood.symbolic(self.marginal, self._argument.graph(pm, coefficients, kappa)))

    def sampler(self, method: str) -> Sampler | None:
        predictor = self._predictor
        if not predictor.size:
            return ExactDraws()
        if method == "gibbs":
            return self._gibbs_sampler()
        if method == "nuts":
            return None
        if predictor.data.cluster_column is not None and isinstance(self.marginal, ExponentialMarginal):
            strata = Stratum.each(predictor.data, self.prior)
            return BetaFrailtyGibbs(RegressionBlock.of(predictor), strata, self.marginal, self._risk)
        return self._independence_sampler

    @cached_property
    def target(self) -> Target:
        """The marginal posterior of the parameters."""
        return RegressionTarget(self._predictor, self._argument, self.marginal)

    @cached_property
    def _independence_sampler(self) -> Sampler | None:
        return independence_sampler(self.target)

    def _gibbs_sampler(self) -> Sampler:
        predictor, guess = self._predictor, self.prior.mean.cumulative_hazard
        if predictor.size > predictor.coefficients.size or not self._argument.is_linear:
            raise DataError('method="gibbs" is for the plain logistic and exponential models. Leave method= out.')
        return PoissonWeightedGibbs(
            target=self.target,
            log_prior=predictor.coefficients.prior.log_density,
            log_risk=predictor.fitted,
            layout=self.marginal.layout,
            guessed=guess(self._risk.time) - guess(self._risk.previous),
            logistic=self._logistic,
            n_strata=len(predictor.data.groups),
        )
