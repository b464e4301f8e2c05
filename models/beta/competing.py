"""Competing risks that share a Beta-process baseline (after De Blasi and Hjort 2007, section 9)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from hazardry.baselines.curves.competing import check_causes
from hazardry.baselines.proportional.partial_likelihood import unbounded_terms
from hazardry.core.archive import record
from hazardry.core.checks import one_of
from hazardry.core.data import Rows, SurvivalData, prepare
from hazardry.core.errors import DataError
from hazardry.core.limits import cache_slices
from hazardry.core.outcomes import Competing
from hazardry.core.predictor.log_risk import LogRisk, LogRisks
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.predictor.priors import NormalPrior
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.uncertainty import Draws
from hazardry.models.baseline import BaselinePaths
from hazardry.models.beta import likelihood as beta_likelihood
from hazardry.models.beta.baseline import BetaBaseline
from hazardry.models.beta.fit import BetaPaths, prob_logistic
from hazardry.models.beta.target import CompetingTarget, cause_log_risks, log_total
from hazardry.models.cox_type import CoxTypeModel
from hazardry.models.cox_type_fit import CoxTypeFit
from hazardry.samplers.beta.paths import Stratum
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.independence import Target, independence_sampler

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _predictor(data: SurvivalData[Competing], link: str, center: bool) -> Predictor:
    """A predictor for one cause, whose prior is that of the coefficients of every cause in turn."""
    predictor, causes = Predictor(data, link, center), data.outcome.causes
    labels = [f"{cause}: {term}" for cause in causes for term in data.terms]
    predictor.coefficients.prior = NormalPrior(labels, np.tile(predictor.coefficients.prior.sd, len(causes)))
    return predictor


@record("beta_process_competing_risks")
@dataclass(eq=False, repr=False, kw_only=True)
class CompetingRisksFit(CoxTypeFit):
    """The posterior of `BetaProcessCompetingRisks`. The usual calls are for failure from any cause."""

    prior: BetaProcess

    @property
    def title(self) -> str:
        return "Beta-process competing risks"

    def cumulative_incidence(
        self, newdata: Any = None, times: Any = None, *, given: float | None = None, subject: str | None = None
    ) -> Estimate:
        """The chance of having failed from each cause, over `row`, `cause` and `time`."""
        return self._cause_curve("Cumulative incidence", self._incidence, self._who(newdata, given, subject), times)

    def linear_predictor(self, newdata: Any = None) -> Estimate:
        """x'γ_j, before the link and without the share, over `row` and `cause`."""
        rows, causes = self.data.rows(newdata), self.data.outcome.causes
        each = self._predictor.log_risk(rows).linear_part()(
            self._parameters.reshape(len(self._parameters), len(causes), len(self.data.terms))
        )
        return labelled("Linear predictor", self._draws(each.transpose(0, 2, 1)), {"row": rows.labels, "cause": causes})

    def plot(  # type: ignore[override]
        self,
        ax: "Axes | None" = None,
        newdata: Any = None,
        *,
        times: Any = None,
        given: float | None = None,
        **options: Any,
    ) -> "Axes":
        """Draw the cumulative incidence of each cause."""
        return self.cumulative_incidence(newdata, times, given=given).plot(ax, **options)

    def prob_logistic(self) -> float:
        """Raises `DataError`: this model has no κ."""
        return prob_logistic(self.posterior)

    @cached_property
    def _predictor(self) -> Predictor:
        return _predictor(self.data, self.relative_risk, self.center)

    @cached_property
    def _source(self) -> BaselinePaths:
        """Whatever the relative risks are, they are powers of 1 - dA."""
        strata = Stratum.each(self.data, self.prior, observed=not self._is_prior)
        return BetaPaths(strata, self._fitted_log_risks, self.path_seed)

    def _incidence(self, rows: Rows, times: np.ndarray) -> Draws:
        failed = 1 - self._survival(rows, times).values.reshape(-1, len(rows.x), 1, len(times))
        chance = special.softmax(self._cause_log_risks(self._predictor.log_risk(rows), slice(None)), axis=1)
        return self._draws(failed * chance.transpose(0, 2, 1)[..., None])

    def _cause_log_risks(self, log_risk: LogRisk, draws: Any) -> np.ndarray:
        return cause_log_risks(log_risk, self._parameters[draws], self._pooled("share")[draws])

    def _totals(self, log_risk: LogRisk, draws: np.ndarray) -> np.ndarray:
        parts = cache_slices(len(log_risk.columns.x), len(draws) * len(self.data.outcome.causes))
        return np.hstack([log_total(self._cause_log_risks(log_risk.take(rows), draws)) for rows in parts])

    def _log_risks(self, rows: Rows, draws: np.ndarray) -> np.ndarray:
        return self._totals(self._predictor.log_risk(rows), draws)

    def _fitted_log_risks(self, rows: slice, draws: np.ndarray) -> LogRisks:
        return LogRisks.of(self._totals(self._predictor.fitted.take(rows), draws))

    def _judged_parts(self) -> list[Estimate]:
        return self._summarised

    def _summary_parts(self) -> list[Estimate]:
        terms = [f"{cause}: share" for cause in self.data.outcome.causes]
        shares = labelled("Share", self._draws(self._pooled("share")), {"term": terms})
        return [self.coefficients(), shares] if self.data.terms else [shares]


class BetaProcessCompetingRisks(CoxTypeModel[CompetingRisksFit]):
    """Several causes of failure whose hazards are all proportional to one Beta process.

    Cause j has the relative risk r_ij = π_j r(x_i'γ_j), where the shares π sum to 1 and are uniform a priori.
    A subject survives a jump s with probability (1 - s)^(Σ_j r_ij), and a failure is from cause j with
    probability r_ij / Σ_j r_ij. So the chances of the causes never add to more than 1, and the mix of causes
    does not change with time: compare with `baselines.aalen_johansen` to see whether that holds.

    Parameters
    ----------
    formula, data
        `Competing(time, cause, censored="alive") ~ terms`, or `Competing(entry, exit, cause, ...)`.
    relative_risk
        "logistic", as in the article, or "exp".
    prior, coef_prior, center, weights, missing, merge_times
        As in `BetaProcessCox`. `coef_prior` must be proper; a vector runs through the terms of each cause in turn.
    """

    methods = ("marginal", "nuts")
    _prior_type = BetaProcess
    _baseline: BetaBaseline
    data: SurvivalData[Competing]

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: BetaProcess | None = None,
        coef_prior: Any = None,
        center: bool = True,
        relative_risk: str = "logistic",
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        one_of("relative_risk", relative_risk, ("logistic", "exp"))
        self.data = prepare(
            formula,
            data,
            outcomes=(Competing,),
            right_side="relative",
            weights=weights,
            missing=missing,
            merge_times=merge_times,
        )
        check_causes(self.data.outcome)
        self._n_causes = len(self.data.outcome.causes)
        if self._n_causes < 2:
            raise DataError(f"Every event has the cause {self.data.outcome.causes[0]!r}. Use BetaProcessCox.")
        self._hold(_predictor(self.data, relative_risk, center), coef_prior)
        if not self._predictor.coefficients.prior.is_proper:
            raise DataError("With competing risks an improper prior may leave no posterior. Use a proper coef_prior.")
        self._baseline = BetaBaseline(self._predictor, prior, logistic=False)
        self.prior = self._baseline.prior

    def priors(self) -> dict[str, str]:
        return super().priors() | {"Prior of the causes' shares": "uniform"}

    def _find_unbounded(self) -> np.ndarray:
        outcome = self.data.outcome
        each = [replace(outcome, event=outcome.cause == j) for j in range(self._n_causes)]
        return np.any([unbounded_terms(self.data, one_cause) for one_cause in each], axis=0)

    def _coords(self) -> dict[str, Any]:
        return {"cause": [str(cause) for cause in self.data.outcome.causes]} | super()._coords()

    def _dims(self) -> dict[str, tuple[str, ...]]:
        return {"share": ("cause",)} | super()._dims()

    def _draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        return self._draw_regression(rng, n) | {"share": rng.dirichlet(np.ones(self._n_causes), n)}

    @cached_property
    def _target(self) -> Target:
        return CompetingTarget(self._predictor, self._baseline.marginal)

    @cached_property
    def _independence_sampler(self) -> Sampler | None:
        return independence_sampler(self._target)

    def _sampler(self, method: str) -> Sampler | None:
        return None if method == "nuts" else self._independence_sampler

    def _build(self, pm: Any) -> None:
        outcome = self.data.outcome
        log_share = pm.math.log(pm.Dirichlet("share", np.ones(self._n_causes), dims="cause"))
        coef, p = self._predictor.add_to_model(pm)[0], self._predictor.size
        each = [
            self._predictor.fitted.graph(pm, coef[j * p : (j + 1) * p] if p else None) for j in range(self._n_causes)
        ]
        log_risks = log_share + pm.math.stack(each, axis=1)
        total, dying = pm.math.logsumexp(log_risks, axis=1, keepdims=False), np.flatnonzero(outcome.event)
        causes = pm.math.sum(self.data.weights[dying] * (log_risks[dying, outcome.cause[dying]] - total[dying]))
        pm.Potential("likelihood", beta_likelihood.symbolic(self._baseline.marginal, total) + causes)

    def _make_fit(self, **shared: Any) -> CompetingRisksFit:
        return CompetingRisksFit(**shared, **self._link_options, prior=self.prior)
