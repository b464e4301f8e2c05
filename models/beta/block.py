"""The marginal likelihood of the Beta-process models, as a part for any PyMC model."""

from functools import partial
from typing import Any

from hazardry.core.checks import one_of
from hazardry.core.errors import DataError, PriorWarning
from hazardry.core.predictor.centring import RISK_SET
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.results.fit import warn_of
from hazardry.models.beta.fit import BetaCoxFit
from hazardry.models.beta.marginal import filled_in, marginal
from hazardry.models.own.block import OwnDraws
from hazardry.models.own.risk_rows import RiskRows


class BetaProcessLikelihood:
    """The exact log likelihood of survival data given a linear predictor, with a Beta process integrated out.

    Calling it on a vector with one entry for each row of `data` gives a differentiable PyTensor scalar for a
    `pm.Potential`. It has first derivatives, and runs on the C and the numba back end.

    Parameters
    ----------
    formula, data
        `Surv(...) ~ 1`, or `~ strata(g)` for a process in each stratum. No row may be missing or have weight 0.
    prior
        The process.
    center
        Whom `prior` describes. "risk-set": the average of those at risk at each time, so that adding a function of time
        or stratum to the predictor changes nothing. False: a subject whose predictor is 0. The default is "risk-set"
        under the exponential link with the default `prior`, and otherwise False.
    link
        "exp" for 1 - dA_i = (1 - dA)^exp(η_i), or "logistic" for dA_i = expit(η_i) dA.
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
        weights: Any = None,
        merge_times: bool = True,
    ) -> None:
        one_of("link", link, ("exp", "logistic"))
        one_of("center", center, (None, False, RISK_SET))
        if center == RISK_SET and link == "logistic":
            raise DataError(f'Under a logistic link the centre is part of the model. Drop center="{RISK_SET}".')
        is_default = link == "exp" and prior in (None, BetaProcess())
        self._link, self._center = link, (RISK_SET if is_default else False) if center is None else center
        self._rows = RiskRows(formula, data, weights, merge_times)
        self.prior = filled_in(prior, self._rows.data, typical_risk=0.5 if link == "logistic" else 1.0)
        self._marginal = marginal(self._rows.risk, self.prior, link == "logistic", self._center == RISK_SET)

    def __call__(self, linear_predictor: Any) -> Any:
        """The log likelihood, up to a constant, as a PyTensor scalar."""
        return self._rows.graph(self._marginal, linear_predictor)

    def result(self, idata: Any, predictor: Any = "eta") -> BetaCoxFit:
        """The fit of your model, with curves, quantiles, standardising and saving.

        Parameters
        ----------
        idata
            What `pm.sample` returned.
        predictor
            The name of the `pm.Deterministic` that this likelihood was given, or its draws as a `DataArray`.

        Returns
        -------
        Fit
            Its `newdata` is a `DataArray` of predictors over `chain`, `draw` and rows. Without it the predictor is 0.
        """
        draws = OwnDraws(idata, predictor, self._rows.data, self._rows.usage, was_given_one=True)
        make = partial(BetaCoxFit, relative_risk=self._link, center=self._center, prior=self.prior)
        fit = draws.fit(make, {"Baseline prior": repr(self.prior)})
        if moved := self._rows.moved_by_prior(fit, self._marginal, self._link == "logistic"):
            instead = f'Pass center="{RISK_SET}", or else use' if self._link == "exp" and not self._center else "Use"
            warn_of(fit, PriorWarning, f"{moved} {instead} hz.models.PartialLikelihood, which has no such prior.")
        return fit
