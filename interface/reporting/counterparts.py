"""For a fit, the classical estimator to set beside it, fitted to the same rows."""

from typing import Any

from hazardry import baselines
from hazardry.baselines.accelerated.fit import AftFit
from hazardry.baselines.distributions.fit import ParametricFit
from hazardry.core.fits.fit import Fit
from hazardry.core.outcomes import Competing, DoubleInterval, Interval
from hazardry.core.outcomes.recurrent import Recurrent
from hazardry.core.outcomes.transition import Transition
from hazardry.core.outcomes.visits import Visits
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.pooling.fit import PooledFit


def counterpart(fit: Fit) -> Any:
    """The matching classical fit or, for a parametric one, the nonparametric. None if the fit is that already."""
    if isinstance(fit, PooledFit):
        each = [counterpart(one) for one in fit.fits]
        return None if each[0] is None else PooledFit(each)
    data, outcome = fit.data, fit.data.outcome
    options: dict[str, Any] = {"data": data.frame, **data.row_options}
    covariates = [term for term in data.terms if term != "Intercept"]
    pooled = f"{data.left_side} ~ 1"
    one_sample = baselines.turnbull if isinstance(outcome, Interval) else baselines.kaplan_meier
    if not isinstance(fit, BayesianFit):
        return one_sample(pooled, **options) if isinstance(fit, AftFit | ParametricFit) else None
    if isinstance(outcome, DoubleInterval):
        return baselines.double_interval(pooled if covariates else data.formula, **options)
    if isinstance(outcome, Visits):
        return None
    if isinstance(outcome, Recurrent):
        return baselines.nelson_aalen(pooled if covariates else data.formula, **options)
    if isinstance(outcome, Competing | Transition):
        return baselines.aalen_johansen(pooled if covariates else data.formula, **options)
    if data.is_net:
        return baselines.pohar_perme(pooled, **options, background=data.background)  # type: ignore[arg-type]
    if fit._acts_on_time or data.modifiers:
        return one_sample(pooled, **options)
    if not covariates:
        return one_sample(data.formula, **options)
    if data.right_side == "intercept":
        return baselines.aalen(data.formula, **options)
    if isinstance(outcome, Interval):
        return baselines.cox(data.formula, **options)
    link = {name: getattr(fit, name) for name in ("relative_risk", "center")}
    return baselines.cox(data.formula, **link, frailty=data.cluster_column, **options)
