"""Proportional hazards with a gamma-chain baseline."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hazardry.baselines.proportional.partial_likelihood import unbounded_terms
from hazardry.core.archive import record
from hazardry.core.data import prepare
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.paths import Paths
from hazardry.core.predictor.log_risk import limited_exp
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.core.results.estimate import Estimate
from hazardry.models.cox_type import CoxTypeModel
from hazardry.models.cox_type_fit import CoxTypeFit
from hazardry.models.gamma.chains import GammaChains
from hazardry.models.gamma.components import loadings
from hazardry.models.gamma.fit import GammaChainFit
from hazardry.models.gamma.likelihood import add_chains, row_log_likelihood
from hazardry.samplers.chains import Sampler
from hazardry.samplers.gamma.proportional import GammaCoxSampler, Spells
from hazardry.samplers.regression import RegressionBlock


@record("gamma_chain_cox")
@dataclass(eq=False, repr=False, kw_only=True)
class GammaCoxFit(GammaChainFit, CoxTypeFit):
    """The posterior of `GammaChainCox`. Convergence is judged on the coefficients and on the survival curves."""

    @property
    def title(self) -> str:
        return "Gamma-chain Cox model"

    def _baseline(self, draws: np.ndarray, group: int, horizon: float) -> Paths:
        return self._component(int(group), draws, horizon)

    def _own_multiples(self, draws: np.ndarray, j: int) -> np.ndarray:
        return limited_exp(self._fitted_log_risks(slice(None), draws).values()) * (self.data.group == j)

    def _path_length(self) -> int:
        return GammaChainFit._path_length(self)

    def _summary_parts(self) -> list[Estimate]:
        return [*super()._summary_parts(), *self._hyperparameters()]


class GammaBaseline(GammaChains):
    """A gamma chain for each stratum's baseline hazard."""

    def __init__(self, predictor: Predictor, prior: Any) -> None:
        super().__init__(predictor.data, prior)
        self._predictor = predictor

    def sampler(self, method: str) -> Sampler | None:
        if method == "nuts":
            self.space.check_differentiable()
            return None
        spells = Spells.of(self._data, self.space.window)
        return GammaCoxSampler(self.space, spells, RegressionBlock.of(self._predictor), self.unit)

    def add_to_model(self, pm: Any, coefficients: Any, kappa: Any) -> None:
        data, log_risk = self._data, self._predictor.fitted.graph(pm, coefficients)
        terms = row_log_likelihood(data.outcome, loadings(data), add_chains(pm, self.space), log_risk)
        pm.Potential("likelihood", pm.math.sum(data.weights * terms))


class GammaChainCox(CoxTypeModel[GammaCoxFit]):
    """Cox's model, h_i(t) = α(t) exp(x_i'β), with a gamma chain on α.

    The hazard exists, so there is a likelihood for each subject, and it may be interval-censored.

    Parameters
    ----------
    formula, data
        `Surv(...) ~ terms` or `Interval(left, right) ~ terms`. `strata(g)` gives each stratum its own chain.
    prior
        A `GammaChain`; what is left out is scaled to the data. With strata, also a dict by labels such as "g=a".
    coef_prior, center, frailty, frailty_prior, weights, missing, merge_times
        As in `BetaProcessCox`.

    Notes
    -----
    `fit(method=)` takes "plain" or, if the knots are fixed, "nuts".
    """

    methods = ("plain", "nuts")
    _prior_type = GammaChain

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: Any = None,
        coef_prior: Any = None,
        center: bool = True,
        frailty: str | None = None,
        frailty_prior: float = 1.0,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        self.data = prepare(
            formula,
            data,
            outcomes=(Surv, Interval),
            right_side="relative",
            weights=weights,
            missing=missing,
            merge_times=merge_times,
            cluster=frailty,
        )
        self._set_up_regression("exp", center, coef_prior, frailty_prior)
        self._baseline = baseline = GammaBaseline(self._predictor, prior)
        self.prior = baseline.priors

    def _find_unbounded(self) -> np.ndarray:
        """For intervals, a bound must fail both with every event at its left end and with each at its right."""
        outcome = self.data.outcome
        if isinstance(outcome, Surv):
            return unbounded_terms(self.data)
        entry = np.full(len(outcome.left), -np.inf)
        extremes = [Surv(times, entry, outcome.is_event) for times in (outcome.left, outcome.last_seen)]
        return np.all([unbounded_terms(self.data, extreme) for extreme in extremes], axis=0)

    def _make_fit(self, **shared: Any) -> GammaCoxFit:
        return GammaCoxFit(**shared, **self._link_options, chains=list(self.prior.values()))
