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
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.uncertainty import Draws
from hazardry.models.beta import likelihood as beta_likelihood
from hazardry.models.beta.cox import BetaRegression
from hazardry.models.beta.fit import BetaCoxFit
from hazardry.models.beta.target import CompetingTarget, cause_log_risks, log_total
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.independence import Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@record("beta_process_competing_risks")
@dataclass(eq=False, repr=False, kw_only=True)
class CompetingRisksFit(BetaCoxFit):
    """The posterior of `BetaProcessCompetingRisks`. The usual calls are for failure from any cause."""

    @property
    def title(self) -> str:
        return "Beta-process competing risks"

    def cumulative_incidence(self, newdata: Any = None, times: Any = None) -> Estimate:
        """The chance of having failed from each cause, over `row`, `cause` and `time`."""

        def incidence(rows: Rows, times: np.ndarray) -> Draws:
            failed = 1 - self._survival(rows, times).values.reshape(-1, len(rows.x), 1, len(times))
            chance = special.softmax(self._cause_log_risks(rows.x, slice(None)), axis=1)
            return self._draws(failed * chance.transpose(0, 2, 1)[..., None])

        return self._cause_curve("Cumulative incidence", incidence, self.data.rows(newdata), times)

    def plot(self, ax: "Axes | None" = None, newdata: Any = None, *, times: Any = None, **options: Any) -> "Axes":
        """Draw the cumulative incidence of each cause."""
        return self.cumulative_incidence(newdata, times).plot(ax, **options)

    @property
    def _is_logistic(self) -> bool:
        return False  # whatever the relative risks are, they are powers of 1 - dA

    def _cause_log_risks(self, x: np.ndarray, draws: Any) -> np.ndarray:
        return cause_log_risks(self._link, x, self._parameters[draws], self._pooled("share")[draws])

    @property
    def _is_linear(self) -> bool:
        return False

    def _log_risks(self, x: np.ndarray, draws: np.ndarray) -> np.ndarray:
        parts = cache_slices(len(x), len(draws) * len(self.data.outcome.causes))
        return np.hstack([log_total(self._cause_log_risks(x[rows], draws)) for rows in parts])

    def _summary_parts(self) -> list[Estimate]:
        terms = [f"{cause}: share" for cause in self.data.outcome.causes]
        shares = labelled("Share", self._draws(self._pooled("share")), {"term": terms})
        return [self.coefficients(), shares] if self.data.terms else [shares]


class BetaProcessCompetingRisks(BetaRegression):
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

    methods = ("marginal", "nuts")  # type: ignore[assignment]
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
        self._set_up_regression(relative_risk, center, coef_prior, repeats=self._n_causes)
        if not self._coef_prior.is_proper:
            raise DataError("With competing risks an improper prior may leave no posterior. Use a proper coef_prior.")
        self._set_up_baseline(prior, logistic=False)

    def priors(self) -> dict[str, str]:
        return super().priors() | {"Prior of the causes' shares": "uniform"}

    def _find_unbounded(self) -> np.ndarray:
        outcome = self.data.outcome
        each = [replace(outcome, event=outcome.cause == j) for j in range(self._n_causes)]
        return np.any([unbounded_terms(self.data, one_cause) for one_cause in each], axis=0)

    def _coords(self) -> dict[str, Any]:
        causes = [str(cause) for cause in self.data.outcome.causes]
        terms = [f"{cause}: {term}" for cause in causes for term in self.data.terms]
        return {"cause": causes} | ({"term": terms} if terms else {})

    def _dims(self) -> dict[str, tuple[str, ...]]:
        return {"coef": ("term",), "share": ("cause",)}

    def _draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        return self._draw_regression(rng, n) | {"share": rng.dirichlet(np.ones(self._n_causes), n)}

    @cached_property
    def _target(self) -> Target:
        return CompetingTarget(self.data, self._link, self._marginal, self._coef_prior)

    def _sampler(self, method: str) -> Sampler | None:
        return None if method == "nuts" else self._independence_sampler

    def _build(self, pm: Any) -> None:
        outcome = self.data.outcome
        log_risks = pm.math.log(pm.Dirichlet("share", np.ones(self._n_causes), dims="cause")) + np.zeros(
            (len(self._x), 1)
        )
        if self.data.terms:
            eta = pm.math.dot(self._x, self._coef_prior.add_to_model(pm).reshape((self._n_causes, -1)).T)
            log_risks += -pm.math.log1pexp(-eta) if self._link.bounded.any() else eta
        total, dying = pm.math.logsumexp(log_risks, axis=1, keepdims=False), np.flatnonzero(outcome.event)
        causes = pm.math.sum(self.data.weights[dying] * (log_risks[dying, outcome.cause[dying]] - total[dying]))
        pm.Potential("likelihood", beta_likelihood.symbolic(self._marginal, total) + causes)

    def _make_fit(self, **shared: Any) -> CompetingRisksFit:
        return CompetingRisksFit(**shared, **self._link_options, prior=self.prior)
