"""The marginal likelihood of the Beta-process models, as a part for any PyMC model."""

from typing import Any

import numpy as np

from hazardry.core.checks import one_of
from hazardry.core.errors import Caution, DataError
from hazardry.core.fits.fit import warn_of
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.terms.centring import RISK_SET
from hazardry.core.terms.log_risk import log_add
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.models.beta.fit import BetaCoxFit
from hazardry.models.beta.marginal import filled_in, marginal
from hazardry.models.blocks.risk_sets import RiskSetBlock
from hazardry.models.checking.moved import by_reweighting
from hazardry.models.checking.partial import partial_likelihood
from hazardry.models.states.hazards import by_transition, filled_processes, stacked_marginal

_MOST_DRAWS = 2000


class BetaProcessLikelihood(RiskSetBlock):
    """The exact log likelihood of survival data given a linear predictor, with a Beta process integrated out.

    `observe` adds the data to the model in context. Or call it on a predictor, for a differentiable PyTensor scalar.
    It has first derivatives, and runs on the C and the numba back end.

    Parameters
    ----------
    formula, data
        `Surv(...)` or `Competing(...)`, and `~ 1` or, for a process in each stratum, `~ strata(g)`. No row may be
        missing or have weight 0.
    prior
        The process or, under competing risks, a dict of them by cause.
    center
        Whom `prior` describes. "risk-set": the average of those at risk at each time, so that adding a function of time
        or stratum to the predictor changes nothing. False: a subject whose predictor is 0. The default is "risk-set"
        under the exponential link with the default `prior`, and otherwise False.
    link
        "exp" for 1 - dA_i = (1 - dA)^exp(η_i), or "logistic" for dA_i = expit(η_i) dA.
    id
        The column of subjects, if they have several rows.
    weights, merge_times
        Frequencies, and whether times that differ by rounding error are tied.

    Examples
    --------
    >>> import hazardry as hz
    >>> melanoma = hz.datasets.melanoma()
    >>> likelihood = hz.models.BetaProcessLikelihood("Surv(years, died) ~ 1", melanoma)
    >>> likelihood.prior
    BetaProcess(rate=0.04717, concentration=1)
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: BetaProcess | None = None,
        link: str = "exp",
        center: bool | str | None = None,
        id: str | None = None,
        weights: Any = None,
        merge_times: bool = True,
    ) -> None:
        one_of("link", link, ("exp", "logistic"))
        one_of("center", center, (None, False, RISK_SET))
        if center == RISK_SET and link == "logistic":
            raise DataError(f'Under a logistic link the centre is part of the model. Drop center="{RISK_SET}".')
        is_default = link == "exp" and prior in (None, BetaProcess())
        self._link, self._center = link, (RISK_SET if is_default else False) if center is None else center
        super().__init__(formula, data, id, weights, merge_times)
        self.prior: Any
        if self._stacking is None:
            self.prior = filled_in(prior, self._data, typical_risk=0.5 if link == "logistic" else 1.0)
            self._likelihood = marginal(self._risk, self.prior, link == "logistic", self._center == RISK_SET)
        elif link == "exp":
            each = filled_processes(self._stacking, by_transition(prior, "beta-process", self._stacking))
            self.prior = dict(zip(self.causes, each, strict=True))
            self._likelihood = stacked_marginal(self._risk, self._stacking, each, self._center == RISK_SET)
        else:
            raise DataError('Competing causes take link="exp" alone. Drop link=, or use hz.BetaProcessCompetingRisks.')

    def result(self, idata: Any, predictor: Any = "eta") -> BayesianFit:
        """The fit of your model, with curves, quantiles, standardising and saving.

        Parameters
        ----------
        idata
            What `pm.sample` returned.
        predictor
            The name of the `pm.Deterministic` that this likelihood was given, or its draws as a `DataArray`. After
            `observe` it may be left out.

        Returns
        -------
        Fit
            Its `newdata` is a `DataArray` of predictors over `chain`, `draw` and rows. Without it the predictor is 0.
        """
        fit = self._fit(idata, predictor, {"Baseline prior": repr(self.prior)})
        for caution in self._moved(fit):
            warn_of(fit, *caution)
        return fit

    def _make(self, **shared: Any) -> BayesianFit:
        if self.causes:
            return self._of_causes("beta-process", list(self.prior.values()), self._center, **shared)
        return BetaCoxFit(**shared, relative_risk=self._link, center=self._center, prior=self.prior)

    def _moved(self, fit: Any) -> list[Caution]:
        """A warning if the process has moved one of the user's variables."""
        n_chains, n_draws = fit.data.predictor.shape[:2]
        kept = np.arange(0, n_draws, -(-n_chains * n_draws // _MOST_DRAWS))
        if fit._is_prior or not (fit.data.variables and self._data.n_events) or len(kept) < 8:
            return []
        eta, is_logistic = (
            fit.data.predictor[:, kept].reshape(n_chains * len(kept), -1)[:, self._order],
            self._link != "exp",
        )
        reference = partial_likelihood(self._risk, "breslow" if is_logistic else "efron")
        log_ratio = np.array(
            [reference.value_and_gradient(r.copy())[0] for r in (eta - log_add(0.0, eta) if is_logistic else eta)]
        )
        log_ratio -= [self._likelihood.value_and_gradient(point.copy())[0] for point in eta]
        each = [fit._by_entry(name).draws for name in fit.data.variables]
        labels = [str(term) for draws in each for term in draws["term"].to_numpy()]
        own = np.concatenate([draws.to_numpy()[:, kept] for draws in each], axis=-1)
        instead = f'Pass center="{RISK_SET}", or else use' if self._link == "exp" and not self._center else "Use"
        remedy = f"{instead} hz.models.PartialLikelihood, which has no such prior."
        return by_reweighting(own, log_ratio.reshape(n_chains, -1)).cautions(labels, own, remedy)
