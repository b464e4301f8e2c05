"""Proportional hazards with a gamma-chain baseline."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hazardry.baselines.proportional.partial_likelihood import unbounded_terms
from hazardry.core.archive import record
from hazardry.core.data import prepare
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.paths import Paths
from hazardry.core.results.estimate import Estimate
from hazardry.models.cox_type import CoxTypeFit, CoxTypeModel
from hazardry.models.gamma.components import loadings
from hazardry.models.gamma.fit import GammaChainFit
from hazardry.models.gamma.likelihood import add_chains, row_log_likelihood
from hazardry.models.gamma.model import GammaChainModel
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.gamma.proportional import GammaCoxSampler, Spells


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
        frailty = self._pooled("frailty")[draws][:, self.data.cluster] if "frailty" in self.posterior else 1.0
        return self._risks(self.data.x, draws) * frailty * (self.data.group == j)

    def _summary_parts(self) -> list[Estimate]:
        return [*super()._summary_parts(), *self._hyperparameters()]


class GammaChainCox(CoxTypeModel[GammaCoxFit], GammaChainModel[GammaCoxFit]):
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
        self._set_up_chains(prior)

    def priors(self) -> dict[str, str]:
        return super().priors() | self._regression_priors()

    def _draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        return super()._draw_prior(rng, n) | self._draw_regression(rng, n)

    def _find_unbounded(self) -> np.ndarray:
        """For intervals, a bound must fail both with every event at its left end and with each at its right."""
        outcome = self.data.outcome
        if isinstance(outcome, Surv):
            return unbounded_terms(self.data)
        entry = np.full(len(outcome.left), -np.inf)
        extremes = [Surv(times, entry, outcome.is_event) for times in (outcome.left, outcome.last_seen)]
        return np.all([unbounded_terms(self.data, extreme) for extreme in extremes], axis=0)

    def _sampler(self, method: str) -> Sampler | None:
        if method == "nuts":
            return None
        return GammaCoxSampler(
            self._space, Spells.of(self.data, self._space.window), self._regression_block(), self._unit
        )

    def _build(self, pm: Any) -> None:
        data, chains = self.data, add_chains(pm, self._space)
        terms = row_log_likelihood(data.outcome, loadings(data), chains, self._build_linear_predictor(pm)[1])
        pm.Potential("likelihood", pm.math.sum(data.weights * terms))

    def _make_fit(self, **shared: Any) -> GammaCoxFit:
        return GammaCoxFit(**shared, **self._link_options, chains=self._space.priors)
