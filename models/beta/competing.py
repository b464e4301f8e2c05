"""Competing risks that share a Beta-process baseline (after De Blasi and Hjort 2007, section 9)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from hazardry.baselines.partial.likelihood import unbounded_terms
from hazardry.core.archive import record
from hazardry.core.checks import one_of
from hazardry.core.data import SurvivalData, prepare
from hazardry.core.errors import DataError
from hazardry.core.fits.fit import warn_of
from hazardry.core.limits import cache_slices
from hazardry.core.outcomes import Competing, Outcome
from hazardry.core.outcomes.admission import check_causes
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.uncertainty import Draws
from hazardry.core.rows import Rows
from hazardry.core.terms.log_risk import LogRisk, LogRisks
from hazardry.core.terms.priors import NormalPrior
from hazardry.models.beta.baseline import BetaBaseline
from hazardry.models.beta.cause_mix import mix_cautions
from hazardry.models.beta.fit import BetaPaths, prob_logistic
from hazardry.models.beta.target import CompetingTarget, cause_log_risks, log_total
from hazardry.models.checking.partial import partial_likelihood
from hazardry.models.composed.baseline import symbolic
from hazardry.models.composed.fit import ComposedFit
from hazardry.models.composed.model import ComposedModel
from hazardry.models.curves.baselines import BaselinePaths
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.independence import Target, independence_sampler
from hazardry.samplers.redraw.beta import Stratum


def _predictor(data: SurvivalData[Competing], link: str, center: bool | str) -> Predictor:
    """A predictor for one cause, whose prior is that of the coefficients of every cause in turn."""
    predictor, causes = Predictor(data, link, center), data.outcome.causes
    labels = [f"{cause}: {term}" for cause in causes for term in data.terms]
    predictor.coefficients.prior = NormalPrior(labels, np.tile(predictor.coefficients.prior.sd, len(causes)))
    return predictor


@record("beta_process_competing_risks")
@dataclass(eq=False, repr=False, kw_only=True)
class CompetingRisksFit(ComposedFit):
    """The posterior of `BetaProcessCompetingRisks`. The usual calls are for failure from any cause."""

    prior: BetaProcess

    @property
    def title(self) -> str:
        link = "logistic" if self.relative_risk == "logistic" else "exponential"
        return f"Beta-process competing risks, with one baseline and {link} relative risks"

    @property
    def _needs_events(self) -> bool:
        return self.prior._is_vague and not self._is_prior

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

    def prob_logistic(self) -> float:
        """Raises `DataError`: this model has no κ."""
        return prob_logistic(self.posterior)

    @cached_property
    def _predictor(self) -> Predictor:
        return _predictor(self.data, self.relative_risk, self.center)

    @cached_property
    def _source(self) -> BaselinePaths:
        """Whatever the relative risks are, they are powers of 1 - dA."""
        strata = Stratum.each(self._predictor, self.prior, observed=not self._is_prior)
        return BetaPaths(strata, self._fitted_log_risks, self.path_seed)

    def _incidence(self, rows: Rows, times: np.ndarray) -> Draws:
        failed = 1 - self._survival(rows, times).values.reshape(-1, len(rows.x), 1, len(times))
        chance = special.softmax(self._cause_log_risks(self._predictor.log_risk(rows), slice(None)), axis=1)
        return self._draws(failed * chance.transpose(0, 2, 1)[..., None])

    def _replicate(self, rows: Rows, seen: Outcome, rng: np.random.Generator) -> np.ndarray:
        ends, log_risks = (
            super()._replicate(rows, seen, rng),
            self._cause_log_risks(self._predictor.log_risk(rows), [0]),
        )
        cause = (log_risks[0] + rng.gumbel(size=log_risks.shape[1:])).argmax(axis=0)
        return np.column_stack([ends, np.where(np.isfinite(ends[:, 1]), cause, -1)])

    def _cause_log_risks(self, log_risk: LogRisk, draws: Any) -> np.ndarray:
        return cause_log_risks(log_risk, self._parameters[draws], self._pooled("share")[draws])

    def _totals(self, log_risk: LogRisk, draws: np.ndarray) -> np.ndarray:
        parts = cache_slices(len(log_risk.columns.x), len(draws) * len(self.data.outcome.causes))
        return np.hstack([log_total(self._cause_log_risks(log_risk.take(rows), draws)) for rows in parts])

    def _log_risks(self, rows: Rows, draws: np.ndarray, time: Any = None) -> np.ndarray:
        return self._totals(self._predictor.log_risk(rows), draws)

    def _fitted_log_risks(self, rows: slice, draws: np.ndarray) -> LogRisks:
        return LogRisks.of(self._totals(self._predictor.fitted.take(rows), draws))

    def _judged_parts(self) -> list[Estimate]:
        return self._summarised

    def _summary_parts(self) -> list[Estimate]:
        terms = [f"{cause}: share" for cause in self.data.outcome.causes]
        shares = labelled("Share", self._draws(self._pooled("share")), {"term": terms})
        return [self.coefficients(), shares] if self.data.terms else [shares]


class BetaProcessCompetingRisks(ComposedModel[CompetingRisksFit]):
    """Several causes of failure whose hazards are all proportional to one Beta process.

    Cause j has the relative risk r_ij = π_j r(x_i'γ_j), where the shares π sum to 1 and are uniform a priori.
    A subject survives a jump s with probability (1 - s)^(Σ_j r_ij), and a failure is from cause j with
    probability r_ij / Σ_j r_ij. So the chances of the causes never add to more than 1, and the mix of causes
    does not change with time: an `AssumptionWarning` says if the data contradict that.

    Parameters
    ----------
    formula, data
        `Competing(time, cause, censored="alive") ~ terms`, or `Competing(entry, exit, cause, ...)`.
    relative_risk
        "logistic", as in the article, or "exp".
    prior, coef_prior, center, id, weights, missing, merge_times
        As in `BetaProcessCox`. `coef_prior` must be proper; a vector runs through the terms of each cause in turn.

    References
    ----------
    De Blasi and Hjort (2007). Bayesian survival analysis in proportional hazard models with logistic relative risk.
    Scandinavian Journal of Statistics 34, 229-257, section 9.

    Examples
    --------
    >>> import hazardry as hz
    >>> model = hz.BetaProcessCompetingRisks('Competing(years, status, censored="alive") ~ 1', hz.datasets.melanoma())
    >>> model.fit(random_seed=1, progressbar=False).summary()["estimate"].round(1).to_dict()
    {'melanoma: share': 0.8, 'other: share': 0.2}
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
        id: str | None = None,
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
            id=id,
            weights=weights,
            missing=missing,
            merge_times=merge_times,
            specials=("offset",),
        )
        check_causes(self.data.outcome)
        self._n_causes = len(self.data.outcome.causes)
        if self._n_causes < 2:
            raise DataError(f"Every event has the cause {self.data.outcome.causes[0]!r}. Use BetaProcessCox.")
        one_of("center", center, (True, False))
        self._hold(_predictor(self.data, relative_risk, center), coef_prior)
        if not self._predictor.coefficients.prior.is_proper:
            raise DataError("With competing risks an improper prior may leave no posterior. Use a proper coef_prior.")
        if self._predictor.coefficients.prior.n_scales:
            raise DataError("BetaProcessCompetingRisks takes no horseshoe. Use the default, or distributions by term.")
        self._baseline = BetaBaseline(self._predictor, prior, logistic=False)
        self.prior = self._baseline.prior

    def priors(self) -> dict[str, str]:
        link = "expit(x'coef), the logistic link" if self._predictor.link == "logistic" else "exp(x'coef)"
        return (
            {"Relative risk of a cause": f"its share times {link}"}
            | super().priors()
            | {"Prior of the causes' shares": "uniform"}
        )

    def _finish(self, posterior: xr.Dataset, stats: xr.Dataset, settings: dict[str, Any]) -> CompetingRisksFit:
        fit = super()._finish(posterior, stats, settings)
        typical = {str(name): values.to_numpy().mean(axis=(0, 1))[None] for name, values in posterior.items()}
        log_risks = cause_log_risks(self._predictor.fitted, self._predictor.parameters(typical), typical["share"])[0]
        for caution in mix_cautions(self.data, special.softmax(log_risks, axis=0).T):
            warn_of(fit, *caution)
        return fit

    def _reference_sampler(self, ties: str) -> Sampler:
        likelihood = partial_likelihood(self._predictor.episodes.risk_sets(), ties)
        sampler = independence_sampler(CompetingTarget(self._predictor, likelihood), insist=True)
        assert sampler
        return sampler

    def _remedy(self) -> str:
        return "Weaken that prior, or fit each cause on its own with hz.PartialLikelihoodCox."

    def _find_unbounded(self) -> np.ndarray:
        outcome = self.data.outcome
        each = [replace(outcome, event=outcome.cause == j) for j in range(self._n_causes)]
        return np.any([unbounded_terms(self.data, one_cause) for one_cause in each], axis=0)

    def _coords(self) -> dict[str, Any]:
        return {"cause": [str(cause) for cause in self.data.outcome.causes]} | super()._coords()

    def _dims(self) -> dict[str, tuple[str, ...]]:
        return {"share": ("cause",)} | super()._dims()

    def _draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        return self._predictor.draw_prior(rng, n) | {"share": rng.dirichlet(np.ones(self._n_causes), n)}

    @cached_property
    def _target(self) -> Target:
        return CompetingTarget(self._predictor, self._baseline.marginal)

    @cached_property
    def _independence_sampler(self) -> Sampler | None:
        return independence_sampler(self._target)

    def _sampler(self, method: str) -> Sampler | None:
        return None if method == "nuts" else self._independence_sampler

    def _build(self, pm: Any) -> Any:
        outcome = self.data.outcome
        log_share = pm.math.log(pm.Dirichlet("share", np.ones(self._n_causes), dims="cause"))
        coef, p = self._predictor.add_to_model(pm)[0], self._predictor.size
        each = [
            self._predictor.fitted.graph(pm, coef[j * p : (j + 1) * p] if p else None) for j in range(self._n_causes)
        ]
        log_risks = log_share + pm.math.stack(each, axis=1)
        total, dying = pm.math.logsumexp(log_risks, axis=1, keepdims=False), np.flatnonzero(outcome.event)
        causes = pm.math.sum(self.data.weights[dying] * (log_risks[dying, outcome.cause[dying]] - total[dying]))
        return symbolic(self._baseline.marginal, total, len(self.data.x)) + causes

    def _make_fit(self, **shared: Any) -> CompetingRisksFit:
        return CompetingRisksFit(**shared, **self._link_options, prior=self.prior)
