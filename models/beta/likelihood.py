"""The marginal likelihood of the Beta-process models, as a part for any PyMC model."""

from typing import Any

import numpy as np

from hazardry.core.checks import one_of
from hazardry.core.data import SurvivalData, prepare
from hazardry.core.errors import DataError
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.guess import crude_rate
from hazardry.core.outcomes import Surv
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.models.baseline import symbolic
from hazardry.models.building_blocks import check_building_block, per_row
from hazardry.samplers.beta.integrals import ExponentialMarginal
from hazardry.samplers.beta.layout import lay_out
from hazardry.samplers.beta.logistic import LogisticMarginal

Marginal = ExponentialMarginal | LogisticMarginal


class BetaProcessLikelihood:
    """The exact log likelihood of survival data given a linear predictor, with a Beta process integrated out.

    Calling it on a vector with one entry for each row of `data` gives a differentiable PyTensor scalar for a
    `pm.Potential`. It has first derivatives, and runs on the C and the numba back end.

    Parameters
    ----------
    formula, data
        `Surv(...) ~ 1`, or `~ strata(g)` for a process in each stratum. No row may be missing or have weight 0.
    prior
        The process. It describes a subject whose relative risk is 1, so centre the predictor.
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
        weights: Any = None,
        merge_times: bool = True,
    ) -> None:
        one_of("link", link, ("exp", "logistic"))
        rows = prepare(formula, data, outcomes=(Surv,), right_side="relative", weights=weights, merge_times=merge_times)
        check_building_block(rows, data)
        self.prior = filled_in(prior, rows, typical_risk=0.5 if link == "logistic" else 1.0)
        self._order = np.argsort(rows.row_of, kind="stable")
        merged = rows.row_of[self._order]
        risk = RiskSets(rows.outcome.take(merged), rows.row_weights[self._order], rows.group[merged])
        self._marginal = marginal(risk, self.prior, link == "logistic")

    def __call__(self, linear_predictor: Any) -> Any:
        """The log likelihood, up to a constant, as a PyTensor scalar."""
        return symbolic(self._marginal, per_row(linear_predictor, len(self._order))[self._order], len(self._order))


def filled_in(prior: BetaProcess | None, data: SurvivalData[Surv], typical_risk: float) -> BetaProcess:
    """A user's prior with its defaults, under which a subject at `typical_risk` has the crude event rate."""
    prior = BetaProcess() if prior is None else prior
    if not isinstance(prior, BetaProcess):
        raise DataError(f"prior must be a hz.BetaProcess, not {prior!r}.")
    needs_rate = prior.rate is None and prior.guess is None
    exposure = data.weights @ data.outcome.duration
    rate = crude_rate(data.n_events, exposure) / typical_risk if needs_rate else np.nan
    return prior.with_defaults(rate, float(data.outcome.start.min()), float(data.follow_up.max()))


def marginal(risk: RiskSets, prior: BetaProcess, logistic: bool, moving_centre: bool = False) -> Marginal:
    """The compiled likelihood for a link."""
    return (LogisticMarginal if logistic else ExponentialMarginal)(lay_out(risk, prior, moving_centre))
