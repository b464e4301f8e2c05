"""Cox's partial likelihood, as a part for any PyMC model."""

from typing import Any

from hazardry.core.checks import one_of
from hazardry.core.errors import DataError
from hazardry.core.terms.centring import RISK_SET
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.models.blocks.risk_sets import RiskSetBlock
from hazardry.models.checking.partial import TIES, partial_likelihood
from hazardry.models.partial_cox import PartialCoxFit


class PartialLikelihood(RiskSetBlock):
    """The log partial likelihood of survival data given a linear predictor. It needs no prior on the baseline.

    `observe` adds the data to the model in context. Or call it on a predictor, for a differentiable PyTensor scalar.
    Adding a function of time or stratum to the predictor changes nothing.

    Parameters
    ----------
    formula, data
        `Surv(...)` or `Competing(...)`, and `~ 1` or, for matched sets, `~ strata(g)`. No row may be missing or have
        weight 0.
    ties
        "efron", "breslow" or "exact".
    id
        The column of subjects, if they have several rows.
    weights, merge_times
        Frequencies, and whether times that differ by rounding error are tied.

    References
    ----------
    Cox (1975). Partial likelihood. Biometrika 62, 269-276.

    Examples
    --------
    >>> import hazardry as hz
    >>> import pymc as pm
    >>> eyes = hz.datasets.diabetic()
    >>> likelihood = hz.models.PartialLikelihood("Surv(time, status) ~ strata(id)", eyes)
    >>> with pm.Model():
    ...     eta = pm.Deterministic("eta", pm.Normal("laser") * eyes["trt"].to_numpy())
    ...     _ = pm.Potential("survival", likelihood(eta))
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        ties: str = "efron",
        id: str | None = None,
        weights: Any = None,
        merge_times: bool = True,
    ) -> None:
        one_of("ties", ties, TIES)
        super().__init__(formula, data, id, weights, merge_times)
        if self._data.n_events == 0:
            raise DataError("There are no events, so the partial likelihood is flat. Check the event column.")
        self._likelihood, self._ties = partial_likelihood(self._risk, ties), ties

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
        priors = {"Baseline prior": f"none; the partial likelihood, with {self._ties.capitalize()} ties"}
        return self._fit(idata, predictor, priors)

    def _make(self, **shared: Any) -> BayesianFit:
        if self.causes:
            return self._of_causes("partial-likelihood", [self._ties], RISK_SET, **shared)
        return PartialCoxFit(**shared, relative_risk="exp", center=RISK_SET, ties=self._ties)
