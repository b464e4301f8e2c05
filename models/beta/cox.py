"""Proportional hazards with a Beta-process baseline (Hjort 1990; De Blasi and Hjort 2007)."""

from typing import Any

import numpy as np

from hazardry.core.borrowing.data import prepare_study, require_whole_weights
from hazardry.core.borrowing.priors import CommensuratePrior, PowerPrior
from hazardry.core.checks import one_of
from hazardry.core.errors import DataError
from hazardry.core.outcomes import Surv
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.models.beta.baseline import BetaBaseline
from hazardry.models.beta.discrete import DiscreteBaseline
from hazardry.models.beta.fit import BetaCoxFit, LifeTableFit
from hazardry.models.composed.model import ComposedModel, default_centre


class BetaProcessCox(ComposedModel[BetaCoxFit]):
    """Cox's model with a Beta-process baseline: 1 - dA_i = (1 - dA)^r_i, with r_i = exp(x_i'β).

    `~ 1` is Hjort's conjugate one-sample case, whose draws are independent. Otherwise the coefficients are drawn
    from their exact marginal posterior, ties included, and whole paths of A given them.

    Parameters
    ----------
    formula, data
        `Surv(...) ~ terms`. `strata(g)` gives each stratum its own process. Terms inside `logistic()` enter
        through a logistic factor: r = exp(u'β) expit(v'γ). `offset(z)`, `s(x)`, `tv(x)` and `(1 | g)` are terms too.
    prior
        A `BetaProcess`. By default it guesses the crude event rate, with the weight of one subject. With `period=`,
        time is discrete, as in a life table.
    coef_prior
        "flat" (which "jeffreys" is for this link), a PyMC distribution such as `pm.Normal.dist(0, 1)`, a dict of
        distributions by column or term, or `Horseshoe()`. By default normal, with an sd of 2.5 over each
        covariate's sd. In a dict, all the terms that are given a `Horseshoe` are shrunk together.
    sd_prior
        The priors of sds that are learnt, by grouping or by term, such as `{"study": pm.HalfNormal.dist(0.3)}`. Each is
        for the sd as the summary shows it. By default they are exponential.
    borrow
        Historical subjects, as a `CommensuratePrior` or a `PowerPrior`. A power between 0 and 1 needs `SplineCox`,
        `ParametricSurvival`, `GammaChainCox` with exact times, or `PartialLikelihoodCox` with Breslow's ties.
    center
        Whom `prior` describes. "risk-set": the average of those at risk at each time, so that adding a function of
        time or stratum to a covariate changes no coefficient. True: the average subject of the whole sample. False:
        one whose covariates are 0. The default is "risk-set" under the exponential link with the default `prior`,
        and otherwise True.
    relative_risk
        "exp", or "extended" for exp(x'β) / (1 + exp(x'β))^κ with κ uniform on (0, 1), from Cox's link to the
        logistic one.
    frailty, frailty_prior
        A column whose equal values share a gamma frailty of mean 1, and the mean of the exponential prior on its
        variance.
    id
        The column of subjects, if a subject may have several rows. Those rows may not overlap in time.
    weights, missing, merge_times
        Frequencies; "raise" or "drop"; and whether times that differ by rounding error are tied.

    Notes
    -----
    `fit(method=)` takes "marginal" (an independence sampler, which gives way to Hamiltonian moves if the posterior is
    far from normal), "nuts", or "gibbs" (the sampler of De Blasi and Hjort, which is slow). A `PriorWarning` says if
    the baseline's prior has moved a coefficient.

    References
    ----------
    Hjort (1990). Nonparametric Bayes estimators based on Beta processes in models for life history data. Annals of
    Statistics 18, 1259-1294.

    Examples
    --------
    >>> import hazardry as hz
    >>> model = hz.BetaProcessCox("Surv(years, died) ~ ulcer", hz.datasets.melanoma())
    >>> float(model.fit(random_seed=1, progressbar=False).summary().loc["ulcer", "estimate"].round(1))
    1.5
    """

    methods = ("marginal", "nuts", "gibbs")
    _prior_type = BetaProcess

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: BetaProcess | None = None,
        coef_prior: Any = None,
        sd_prior: Any = None,
        borrow: PowerPrior | CommensuratePrior | None = None,
        center: bool | str | None = None,
        relative_risk: str = "exp",
        frailty: str | None = None,
        frailty_prior: float = 1.0,
        id: str | None = None,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        one_of("relative_risk", relative_risk, ("exp", "extended"))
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
            logistic=True,
            wide=True,
        )
        self._hold(
            Predictor(self.data, relative_risk, default_centre(center, prior), frailty_prior), coef_prior, sd_prior
        )
        if not self._predictor.is_exponential and not self._predictor.coefficients.prior.is_proper:
            raise DataError(
                "With a logistic factor or a free κ, an improper prior may leave no posterior. Use a proper coef_prior."
            )
        self._baseline = baseline = _baseline(self._predictor, prior, logistic=False)
        self.prior = baseline.prior

    def _make_fit(self, **shared: Any) -> BetaCoxFit:
        return (LifeTableFit if self.prior.period else BetaCoxFit)(**shared, **self._link_options, prior=self.prior)


class LogisticCox(ComposedModel[BetaCoxFit]):
    """Proportional hazards with a bounded relative risk: dA_i = expit(x_i'γ) dA, and A a Beta process.

    This is the model of De Blasi and Hjort (2007). The average subject has the hazard dA / 2, and nobody has
    more than twice that. Survival is the product integral of 1 - dA_i.

    Parameters
    ----------
    formula, data, sd_prior, borrow, id, weights, missing, merge_times
        As in `BetaProcessCox`.
    prior
        A `BetaProcess`. By default it guesses twice the crude event rate, with the weight of one subject.
    coef_prior
        "jeffreys", "flat", or a PyMC distribution. By default normal, with an sd of 5 over each covariate's sd.
        The first two are improper, and are refused if the data leave a coefficient unbounded.
    center
        Whether x is measured from its mean. With this link that is part of the model.

    References
    ----------
    De Blasi and Hjort (2007). Bayesian survival analysis in proportional hazard models with logistic relative risk.
    Scandinavian Journal of Statistics 34, 229-257.

    Examples
    --------
    >>> import hazardry as hz
    >>> hz.LogisticCox("Surv(years, died) ~ thickness", hz.datasets.melanoma())
    LogisticCox
    Surv(years, died) ~ thickness (205 rows, 57 events)
    Baseline prior: BetaProcess(rate=0.09435, concentration=1)
    Coefficient prior: Normal(0, sd) with sd thickness: 1.69
    """

    methods = ("marginal", "nuts", "gibbs")
    _prior_type = BetaProcess

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: BetaProcess | None = None,
        coef_prior: Any = None,
        sd_prior: Any = None,
        borrow: PowerPrior | CommensuratePrior | None = None,
        center: bool = True,
        id: str | None = None,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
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
            wide=True,
        )
        if not self.data.terms and not self.data.specials:
            raise DataError("LogisticCox needs a covariate. For one sample, use BetaProcessCox with ~ 1.")
        self._hold(Predictor(self.data, "logistic", center), coef_prior, sd_prior)
        self._baseline = baseline = _baseline(self._predictor, prior, logistic=True)
        self.prior = baseline.prior

    def _make_fit(self, **shared: Any) -> BetaCoxFit:
        return (LifeTableFit if self.prior.period else BetaCoxFit)(**shared, **self._link_options, prior=self.prior)

    def _find_unbounded(self) -> np.ndarray:
        """The likelihood also levels off along any direction in which no one who dies has x'γ < 0."""
        dying = (
            self._predictor.coefficients.columns(self.data.fitted_rows).x[self.data.outcome.event] / self.data.x_spread
        )
        suspect = _one_sided(dying[:: 1 + len(dying) // 500]).any()  # a subset that is not one-sided settles it
        return super()._find_unbounded() | (_one_sided(dying) if suspect else False)


def _baseline(predictor: Predictor, prior: Any, logistic: bool) -> BetaBaseline | DiscreteBaseline:
    require_whole_weights(predictor.data, "A Beta process")
    is_discrete = isinstance(prior, BetaProcess) and prior.period
    return (DiscreteBaseline if is_discrete else BetaBaseline)(predictor, prior, logistic)


def _one_sided(x: np.ndarray) -> np.ndarray:
    """The columns that enter a direction d, other than 0, in which no row has x'd < 0."""
    from scipy import optimize

    values, vectors = np.linalg.eigh(x.T @ x)
    if (flat := values <= 1e-12 * max(len(x), 1)).any():
        return np.abs(vectors[:, flat]).max(axis=1) > 1e-6
    found = optimize.linprog(-x.sum(axis=0), A_ub=-x, b_ub=np.zeros(len(x)), bounds=(-1, 1))
    return np.abs(found.x) > 1e-4
