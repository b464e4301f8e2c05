"""Proportional hazards with a Beta-process baseline (Hjort 1990; De Blasi and Hjort 2007)."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from hazardry.core.checks import one_of
from hazardry.core.data import SurvivalData, prepare
from hazardry.core.errors import Caution, DataError
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.guess import crude_rate
from hazardry.core.outcomes import Surv
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.models.beta import likelihood as beta_likelihood
from hazardry.models.beta.fit import BetaCoxFit
from hazardry.models.beta.target import RegressionTarget
from hazardry.models.cox_type import CoxTypeModel
from hazardry.samplers.beta.frailty import BetaFrailtyGibbs
from hazardry.samplers.beta.gibbs import PoissonWeightedGibbs
from hazardry.samplers.beta.integrals import ExponentialMarginal
from hazardry.samplers.beta.paths import Stratum
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.exact import PATH_KEY, ExactDraws
from hazardry.samplers.independence import Target, independence_sampler


class BetaRegression(CoxTypeModel[BetaCoxFit]):
    """The models whose Beta process is integrated out, and then drawn given the parameters."""

    methods = ("marginal", "nuts", "gibbs")
    _prior_type = BetaProcess
    data: SurvivalData[Surv]
    prior: BetaProcess

    def priors(self) -> dict[str, str]:
        return {"Baseline prior": repr(self.prior), **self._regression_priors()}

    def _set_up_baseline(self, prior: BetaProcess | None, logistic: bool) -> None:
        typical_risk = 2**-0.5 if self._link.free_kappa else 0.5 if self._link.bounded.any() else 1.0
        self.prior = beta_likelihood.filled_in(prior, self.data, typical_risk)
        self._logistic, self._risk = logistic, RiskSets.of(self.data)
        self._marginal = beta_likelihood.marginal(self._risk, self.prior, self._logistic)

    def _cautions(self) -> list[Caution]:
        data = self.data
        exposure = data.weights @ data.outcome.duration
        rate = crude_rate(data.n_events, exposure or 1.0)
        return super()._cautions() + self.prior.cautions(data.follow_up.max(), rate, data.n_events)

    def _draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        return self._draw_regression(rng, n) or {PATH_KEY: rng.random(n)}

    @cached_property
    def _target(self) -> Target:
        link = replace(self._link, bounded=np.zeros_like(self._link.bounded)) if self._logistic else self._link
        return RegressionTarget(self.data, link, self._marginal, self._coef_prior)

    @cached_property
    def _independence_sampler(self) -> Sampler | None:
        return independence_sampler(self._target)

    def _sampler(self, method: str) -> Sampler | None:
        if not self.data.terms and not self._variance_mean:
            return ExactDraws()
        if method == "gibbs":
            return self._gibbs_sampler()
        if method == "nuts":
            return None
        if self._variance_mean and isinstance(self._marginal, ExponentialMarginal):
            strata = Stratum.each(self.data, self.prior)
            return BetaFrailtyGibbs(self._regression_block(), strata, self._marginal, self._risk)
        return self._independence_sampler

    def _gibbs_sampler(self) -> Sampler:
        if self._variance_mean or (self._link.bounded.any() and not self._logistic):
            raise DataError('method="gibbs" is for the plain logistic and exponential models. Leave method= out.')
        guess = self.prior.mean.cumulative_hazard
        return PoissonWeightedGibbs(
            target=self._target,
            log_prior=self._coef_prior.log_density,
            x=self._x,
            layout=self._marginal.layout,
            guessed=guess(self._risk.time) - guess(self._risk.previous),
            logistic=self._logistic,
            n_strata=len(self.data.groups),
        )

    def _build(self, pm: Any) -> None:
        coef, linear = self._build_linear_predictor(pm)
        if coef is None and not self._variance_mean:
            pm.Uniform(PATH_KEY, 0.0, 1.0, default_transform=None)
        if self._link.bounded.any() and not self._logistic:
            kappa = pm.Uniform("kappa", 0.0, 1.0) if self._link.free_kappa else 1.0
            linear = linear - kappa * pm.math.log1pexp(pm.math.sum(self._x * self._link.bounded * coef, axis=1))
        pm.Potential("likelihood", beta_likelihood.symbolic(self._marginal, linear))

    def _make_fit(self, **shared: Any) -> BetaCoxFit:
        return BetaCoxFit(**shared, **self._link_options, prior=self.prior)


class BetaProcessCox(BetaRegression):
    """Cox's model with a Beta-process baseline: 1 - dA_i = (1 - dA)^r_i, with r_i = exp(x_i'β).

    `~ 1` is Hjort's conjugate one-sample case, whose draws are independent. Otherwise the coefficients are drawn
    from their exact marginal posterior, ties included, and whole paths of A given them.

    Parameters
    ----------
    formula, data
        `Surv(...) ~ terms`. `strata(g)` gives each stratum its own process. Terms inside `logistic()` enter
        through a logistic factor: r = exp(u'β) expit(v'γ).
    prior
        A `BetaProcess`. By default it guesses the crude event rate, with the weight of one subject.
    coef_prior
        "flat" (which "jeffreys" is for this link), or a PyMC distribution such as `pm.Normal.dist(0, 1)`. By
        default normal, with an sd of 2.5 over each covariate's sd.
    center
        Whether x is measured from its mean, so that `prior` describes the average subject.
    relative_risk
        "exp", or "extended" for exp(x'β) / (1 + exp(x'β))^κ with κ uniform on (0, 1), from Cox's link to the
        logistic one.
    frailty, frailty_prior
        A column whose equal values share a gamma frailty of mean 1, and the mean of the exponential prior on its
        variance.
    weights, missing, merge_times
        Frequencies; "raise" or "drop"; and whether times that differ by rounding error are tied.

    Notes
    -----
    `fit(method=)` takes "marginal" (an independence sampler, which gives way to NUTS if the posterior is far
    from normal), "nuts", or "gibbs" (the sampler of De Blasi and Hjort, which is slow).
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: BetaProcess | None = None,
        coef_prior: Any = None,
        center: bool = True,
        relative_risk: str = "exp",
        frailty: str | None = None,
        frailty_prior: float = 1.0,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        one_of("relative_risk", relative_risk, ("exp", "extended"))
        self.data = prepare(
            formula,
            data,
            outcomes=(Surv,),
            right_side="relative",
            weights=weights,
            missing=missing,
            merge_times=merge_times,
            cluster=frailty,
            logistic=True,
        )
        self._set_up_regression(relative_risk, center, coef_prior, frailty_prior)
        if self._link.bounded.any() and not self._coef_prior.is_proper:
            raise DataError(
                "With a logistic factor or a free κ, an improper prior may leave no posterior. Use a proper coef_prior."
            )
        self._set_up_baseline(prior, logistic=False)


class LogisticCox(BetaRegression):
    """Proportional hazards with a bounded relative risk: dA_i = expit(x_i'γ) dA, and A a Beta process.

    This is the model of De Blasi and Hjort (2007). The average subject has the hazard dA / 2, and nobody has
    more than twice that. Survival is the product integral of 1 - dA_i.

    Parameters
    ----------
    formula, data, weights, missing, merge_times
        As in `BetaProcessCox`.
    prior
        A `BetaProcess`. By default it guesses twice the crude event rate, with the weight of one subject.
    coef_prior
        "jeffreys", "flat", or a PyMC distribution. By default normal, with an sd of 5 over each covariate's sd.
        The first two are improper, and are refused if the data leave a coefficient unbounded.
    center
        Whether x is measured from its mean. With this link that is part of the model.

    Examples
    --------
    >>> import hazardry as hz
    >>> hz.LogisticCox("Surv(years, died) ~ thickness", hz.datasets.melanoma())
    LogisticCox
    Surv(years, died) ~ thickness (205 rows, 57 events)
    Baseline prior: BetaProcess(rate=0.09435, concentration=1)
    Coefficient prior: Normal(0, sd) with sd thickness: 1.69
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: BetaProcess | None = None,
        coef_prior: Any = None,
        center: bool = True,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        self.data = prepare(
            formula,
            data,
            outcomes=(Surv,),
            right_side="relative",
            weights=weights,
            missing=missing,
            merge_times=merge_times,
        )
        if not self.data.terms:
            raise DataError("LogisticCox needs a covariate. For one sample, use BetaProcessCox with ~ 1.")
        self._set_up_regression("logistic", center, coef_prior)
        self._set_up_baseline(prior, logistic=True)

    def _find_unbounded(self) -> np.ndarray:
        """The likelihood also levels off along any direction in which no one who dies has x'γ < 0."""
        dying = self._x[self.data.outcome.event] / self.data.x_spread
        suspect = _one_sided(dying[:: 1 + len(dying) // 500]).any()  # a subset that is not one-sided settles it
        return super()._find_unbounded() | (_one_sided(dying) if suspect else False)


def _one_sided(x: np.ndarray) -> np.ndarray:
    """The columns that enter a direction d, other than 0, in which no row has x'd < 0."""
    from scipy import optimize

    values, vectors = np.linalg.eigh(x.T @ x)
    if (flat := values <= 1e-12 * max(len(x), 1)).any():
        return np.abs(vectors[:, flat]).max(axis=1) > 1e-6
    found = optimize.linprog(-x.sum(axis=0), A_ub=-x, b_ub=np.zeros(len(x)), bounds=(-1, 1))
    return np.abs(found.x) > 1e-4
