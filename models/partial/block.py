"""Cox's partial likelihood, as a part for any PyMC model."""

from functools import partial
from typing import Any

from hazardry.core.checks import one_of
from hazardry.core.errors import DataError
from hazardry.core.predictor.centring import RISK_SET
from hazardry.models.own.block import OwnDraws
from hazardry.models.own.risk_rows import RiskRows
from hazardry.models.partial.cox import PartialCoxFit
from hazardry.models.partial.likelihood import TIES, partial_likelihood


class PartialLikelihood:
    """The log partial likelihood of survival data given a linear predictor. It needs no prior on the baseline.

    Calling it on a vector with one entry for each row of `data` gives a differentiable PyTensor scalar for a
    `pm.Potential`. Adding a function of time or stratum to the predictor changes nothing.

    Parameters
    ----------
    formula, data
        `Surv(...) ~ 1`, or `~ strata(g)` for matched sets. No row may be missing or have weight 0.
    ties
        "efron", "breslow" or "exact".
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
        self, formula: str, data: Any, *, ties: str = "efron", weights: Any = None, merge_times: bool = True
    ) -> None:
        one_of("ties", ties, TIES)
        self._rows, self._ties = RiskRows(formula, data, weights, merge_times), ties
        if self._rows.data.n_events == 0:
            raise DataError("There are no events, so the partial likelihood is flat. Check the event column.")
        self._likelihood = partial_likelihood(self._rows.risk, ties)

    def __call__(self, linear_predictor: Any) -> Any:
        """The log partial likelihood, as a PyTensor scalar."""
        return self._rows.graph(self._likelihood, linear_predictor)

    def result(self, idata: Any, predictor: Any = "eta") -> PartialCoxFit:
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
        make = partial(PartialCoxFit, relative_risk="exp", center=RISK_SET, ties=self._ties)
        priors = {"Baseline prior": f"none; the partial likelihood, with {self._ties.capitalize()} ties"}
        return OwnDraws(idata, predictor, self._rows.data, self._rows.usage, was_given_one=True).fit(make, priors)
