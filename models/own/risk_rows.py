"""A user's rows as risk sets, for the likelihoods that are compiled functions of the whole predictor."""

from typing import Any

import numpy as np

from hazardry.core import compat
from hazardry.core.data import prepare
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Surv
from hazardry.core.predictor.log_risk import log_add
from hazardry.models.baseline import symbolic
from hazardry.models.own.block import check_building_block, per_row
from hazardry.models.own.usage import Usage
from hazardry.models.partial.guard import MATERIAL_SHIFT
from hazardry.models.partial.likelihood import partial_likelihood
from hazardry.samplers.regression.problem import Differentiable

_MOST_DRAWS = 2000


class RiskRows:
    """The rows of `Surv(...) ~ 1` or `~ strata(g)`, and their risk sets, in which no rows are merged."""

    def __init__(self, formula: str, data: Any, weights: Any, merge_times: bool) -> None:
        rows = prepare(formula, data, outcomes=(Surv,), right_side="relative", weights=weights, merge_times=merge_times)
        check_building_block(rows, data)
        self.data, self._order = rows, np.argsort(rows.row_of, kind="stable")
        self.usage = Usage(len(self._order))
        merged = rows.row_of[self._order]
        self.risk = RiskSets(rows.outcome.take(merged), rows.row_weights[self._order], rows.group[merged])

    def graph(self, likelihood: Differentiable, predictor: Any) -> Any:
        """A likelihood of the risk sets as a PyTensor scalar, for a predictor in the order of the user's table."""
        return self.usage.record(
            symbolic(likelihood, per_row(predictor, len(self._order))[self._order], len(self._order))
        )

    def moved_by_prior(self, fit: Any, likelihood: Differentiable, is_logistic: bool) -> str:
        """A sentence on the variable that the baseline's prior has moved most, if that is material.

        Let w be the partial likelihood over the one that was used. Putting the one in place of the other would move the
        mean of a variable θ by Cov(θ, log w), to first order.
        """
        if not (fit.data.variables and self.data.n_events):
            return ""
        n_chains, n_draws = fit.data.predictor.shape[:2]
        kept = slice(None, None, -(-n_chains * n_draws // _MOST_DRAWS))
        eta = fit.data.predictor[:, kept][..., self._order].reshape(-1, len(self._order))
        log_risks = eta - log_add(0.0, eta) if is_logistic else eta
        reference = partial_likelihood(self.risk, "breslow" if is_logistic else "efron")
        log_ratio = np.array([reference.value_and_gradient(r.copy())[0] for r in log_risks])
        log_ratio -= [likelihood.value_and_gradient(point.copy())[0] for point in eta]
        log_ratio = (log_ratio - log_ratio.mean()).reshape(n_chains, -1)
        shifts: dict[str, float] = {}
        for name in fit.data.variables:
            values = fit.posterior[name].to_numpy()[:, kept].reshape(*log_ratio.shape, -1)
            for theta in np.moveaxis(values, -1, 0).astype(float):
                if theta.std() > 0 and log_ratio.std() > 0 and theta.shape[1] >= 8:
                    products = (theta - theta.mean()) / theta.std() * log_ratio
                    error = products.std() / np.sqrt(compat.diagnose(products)[1])
                    if abs(products.mean()) - 3 * error > MATERIAL_SHIFT:
                        shifts[name] = max(shifts.get(name, 0.0), abs(products.mean()))
        if not shifts:
            return ""
        name = max(shifts, key=shifts.__getitem__)
        return (
            f"The baseline's prior has moved {name!r} by about {shifts[name]:.1f} posterior sds from where the partial "
            "likelihood would put it."
        )
