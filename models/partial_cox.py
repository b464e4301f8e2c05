"""Cox's model with no prior on the baseline hazard: the posterior from the partial likelihood."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from hazardry.core.archive import record
from hazardry.core.borrowing.data import prepare_study, require_whole_weights
from hazardry.core.borrowing.priors import CommensuratePrior, PowerPrior
from hazardry.core.checks import one_of
from hazardry.core.errors import DataError
from hazardry.core.outcomes import Outcome, Surv
from hazardry.core.paths import Paths
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.results.estimate import Estimate
from hazardry.core.rows import Rows
from hazardry.core.terms.centring import RISK_SET
from hazardry.models.checking.partial import TIES, partial_regression
from hazardry.models.composed.baseline import Baseline, total_graph
from hazardry.models.composed.fit import ComposedFit
from hazardry.models.composed.model import ComposedModel
from hazardry.models.curves.baselines import BaselinePaths
from hazardry.samplers.chains import Sampler
from hazardry.samplers.exact import ExactDraws
from hazardry.samplers.regression.choice import regression_sampler
from hazardry.samplers.regression.partial import PartialMarginal


@record("partial_likelihood_cox")
@dataclass(eq=False, repr=False, kw_only=True)
class PartialCoxFit(ComposedFit):
    """The posterior of `PartialLikelihoodCox`. As in `cox`, survival is exp(-cumulative hazard).

    The baseline jumps at the event times, and is flat between them and past the last.
    """

    ties: str

    _beyond_follow_up = "carrying the last value forward"
    _steps = True

    @property
    def title(self) -> str:
        return "Bayesian Cox model by partial likelihood"

    @cached_property
    def _source(self) -> BaselinePaths:
        if self._is_prior:
            raise DataError("PartialLikelihoodCox has no prior on the baseline, so its prior draws have no curves.")
        episodes = self._predictor.episodes

        @cache
        def increments(group: int) -> PartialMarginal:
            return PartialMarginal(episodes.risk_sets(episodes.of_stratum(group)), efron=self.ties != "breslow")

        def draw(draws: np.ndarray, group: int, horizon: float) -> Paths:
            log_risks = self._fitted_log_risks(episodes.of_stratum(group), draws)
            return increments(group).draw(log_risks, self.path_seed, draws, group)

        return BaselinePaths(draw, len(episodes.row), jumps_are_chances=False)

    def _replicate(self, rows: Rows, seen: Outcome, rng: np.random.Generator) -> np.ndarray:
        """With no prior on the baseline, a draw from the prior has no times."""
        return np.full((len(rows.x), 2), np.nan) if self._is_prior else super()._replicate(rows, seen, rng)

    def _judged_parts(self) -> list[Estimate]:
        return self._summarised  # given the parameters, paths are independent draws


class PartialBaseline(Baseline):
    """No prior: the baseline's increments have the scale-free density 1 / dΛ, and are integrated out."""

    ties = None

    def __init__(self, predictor: Predictor, ties: str) -> None:
        if ties != "breslow":
            require_whole_weights(predictor.data, f'The rule ties="{ties}"')
        self._predictor, self._rule = predictor, ties
        self.regression = partial_regression(predictor, ties)

    def describe(self) -> dict[str, str]:
        return {"Baseline prior": f"none; the partial likelihood, with {self._rule.capitalize()} ties"}

    def add_to_model(self, pm: Any, coefficients: Any, kappa: Any) -> Any:
        return total_graph(pm, self.regression, coefficients, kappa)

    def sampler(self, method: str) -> Sampler | None:
        if not self._predictor.size:
            return ExactDraws()
        return None if method == "nuts" else self._sampler

    @cached_property
    def _sampler(self) -> Sampler | None:
        return regression_sampler(self.regression, may_use_nuts=True)


class PartialLikelihoodCox(ComposedModel[PartialCoxFit]):
    """Cox's model with the partial likelihood in place of a prior on the baseline hazard.

    Use it for matched sets and small strata, where no such prior is harmless. The coefficients' posterior is their
    prior times the partial likelihood. Given them, the baseline's increment at each event time is a gamma variable
    whose mean is the step of `baselines.cox`, so curves are step functions.

    Parameters
    ----------
    formula, data
        `Surv(...) ~ terms`, with `strata(g)` for the matched sets.
    ties
        "efron", "breslow", or "exact" for the conditional likelihood, whose curves follow Efron's rule.
    coef_prior, sd_prior, borrow, frailty, frailty_prior, id, weights, missing, merge_times
        As in `BetaProcessCox`.

    Notes
    -----
    `fit(method=)` takes "marginal" or "nuts". `sample_prior()` has coefficients but no curves.

    References
    ----------
    Kalbfleisch (1978). Non-parametric Bayesian analysis of survival time data. Journal of the Royal Statistical
    Society B 40, 214-221.

    Examples
    --------
    >>> import hazardry as hz
    >>> model = hz.PartialLikelihoodCox("Surv(time, status) ~ trt + strata(id)", hz.datasets.diabetic())
    >>> float(model.fit(random_seed=1, progressbar=False).summary().loc["trt", "estimate"].round(1))
    -1.0
    """

    methods = ("marginal", "nuts")

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        coef_prior: Any = None,
        sd_prior: Any = None,
        borrow: PowerPrior | CommensuratePrior | None = None,
        ties: str = "efron",
        frailty: str | None = None,
        frailty_prior: float = 1.0,
        id: str | None = None,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        one_of("ties", ties, TIES)
        self.data = prepare_study(
            formula,
            data,
            borrow,
            outcomes=(Surv,),
            right_side="relative",
            id=id,
            weights=weights,
            missing=missing,
            merge_times=merge_times,
            cluster=frailty,
            wide=True,
        )
        if self.data.n_events == 0:
            raise DataError("There are no events, so the partial likelihood is flat. Check the event column.")
        self._hold(Predictor(self.data, "exp", RISK_SET, frailty_prior), coef_prior, sd_prior)
        self._baseline, self._ties = PartialBaseline(self._predictor, ties), ties

    def _make_fit(self, **shared: Any) -> PartialCoxFit:
        return PartialCoxFit(**shared, **self._link_options, ties=self._ties)
