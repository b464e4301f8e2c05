"""`RiskSetBlock`: the likelihoods that are compiled functions of the whole predictor, with no baseline to sample."""

from typing import Any

import numpy as np

from hazardry.core import compat
from hazardry.core.data import prepare
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Competing, Surv
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.models.blocks.block import Block, is_given
from hazardry.models.blocks.draws import OwnDraws
from hazardry.models.composed.baseline import symbolic
from hazardry.samplers.regression.problem import Differentiable

_KEY = "baseline_key"


class RiskSetBlock(Block):
    """The rows of `~ 1` or `~ strata(g)`, and their risk sets, in which no rows are merged."""

    _likelihood: Differentiable

    def __init__(self, formula: str, data: Any, id: str | None, weights: Any, merge_times: bool) -> None:
        options = {"id": id, "weights": weights, "merge_times": merge_times}
        super().__init__(prepare(formula, data, outcomes=(Surv, Competing), right_side="relative", **options), data)
        rows, self._order = self._data, np.argsort(self._data.row_of, kind="stable")
        merged = rows.row_of[self._order]
        self._risk = RiskSets(rows.outcome.take(merged), rows.row_weights[self._order], rows.group[merged])

    def __call__(self, linear_predictor: Any) -> Any:
        """The log likelihood, up to a constant, as a PyTensor scalar for a `pm.Potential`."""
        return self._usage.record(self._total(self._flat(linear_predictor)))

    def _total(self, eta: Any) -> Any:
        return symbolic(self._likelihood, eta[self._order], len(self._order))

    def _observe(self, name: str, eta: Any, cure: Any, has_predictor: bool) -> Any:
        key = compat.pymc().Normal(f"{name}_key")  # it stands for the baseline, even if the predictor has no variable
        return self._add_fitted(name, self._total(eta), eta, {_KEY: key}, is_given(key))

    def _fit(self, idata: Any, predictor: Any, priors: dict[str, str]) -> BayesianFit:
        if not (name := self._observed_in(idata)):
            return OwnDraws(idata, predictor, self._given, self._usage, was_given_one=True).fit(self._make, priors)
        is_default = isinstance(predictor, str) and predictor == "eta"
        draws = self._draws_after(idata, name, None if is_default else predictor)[0]
        return draws.fit(
            self._make, priors, {str(draws.variable(f"{name}_key", "Keep all that observe() adds.").name): _KEY}
        )
