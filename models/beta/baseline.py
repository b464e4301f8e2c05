"""The Beta process as the baseline of a Cox-type model. It is integrated out, and then drawn given the parameters."""

from functools import cached_property
from typing import Any

from hazardry.core.errors import Caution, DataError
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.models.beta import marginal
from hazardry.models.checking.partial import under
from hazardry.models.composed.baseline import Baseline, total_graph
from hazardry.samplers.beta.gibbs import PoissonWeightedGibbs
from hazardry.samplers.chains import Sampler
from hazardry.samplers.exact import ExactDraws
from hazardry.samplers.regression.choice import regression_sampler
from hazardry.samplers.regression.plain import PlainTarget


class BetaBaseline(Baseline):
    """A subject's increments are dA_i = r_i dA if `logistic`, and else 1 - dA_i = (1 - dA)^r_i."""

    def __init__(self, predictor: Predictor, prior: BetaProcess | None, logistic: bool) -> None:
        typical_risk = 2**-0.5 if predictor.free_kappa else 1.0 if predictor.is_exponential else 0.5
        self.prior = marginal.filled_in(prior, predictor.data, typical_risk)
        self._predictor, self._logistic = predictor, logistic
        self.ties = "breslow" if logistic else "efron"  # each is the rule that suits the link's own ties
        self._risk = predictor.episodes.risk_sets()
        self.marginal = marginal.marginal(self._risk, self.prior, logistic, predictor.centring.moves)
        self.regression = under(
            predictor, self._risk, self.marginal, predictor.fitted.linear_part() if logistic else None
        )

    def describe(self) -> dict[str, str]:
        return {"Baseline prior": repr(self.prior)}

    def cautions(self) -> list[Caution]:
        return marginal.cautions(self.prior, self._predictor.data)

    def add_to_model(self, pm: Any, coefficients: Any, kappa: Any) -> Any:
        return total_graph(pm, self.regression, coefficients, kappa)

    def sampler(self, method: str) -> Sampler | None:
        predictor = self._predictor
        if not predictor.size:
            return ExactDraws()
        if method == "gibbs":
            return self._gibbs_sampler()
        return None if method == "nuts" else self._sampler

    @cached_property
    def _sampler(self) -> Sampler | None:
        return regression_sampler(self.regression, may_use_nuts=True)

    def _gibbs_sampler(self) -> Sampler:
        """The article's sampler, for the article's model."""
        predictor, guess = self._predictor, self.prior.mean.cumulative_hazard
        if any(prior.n_scales for prior in predictor.priors) or not self.regression.argument.is_linear:
            raise DataError('method="gibbs" is for the plain logistic and exponential models. Leave method= out.')
        return PoissonWeightedGibbs(
            target=PlainTarget(self.regression),
            log_prior=predictor.coefficients.prior.log_density,
            log_risk=predictor.within_blocks,
            layout=self.marginal.layout,
            guessed=guess(self._risk.time) - guess(self._risk.previous),
            logistic=self._logistic,
            n_strata=len(predictor.data.groups),
        )
