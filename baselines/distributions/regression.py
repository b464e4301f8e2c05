"""`parametric`: the likelihood of `ParametricSurvival`, maximised."""

from typing import Any, NamedTuple

import numpy as np

from hazardry.baselines.accelerated.regression import require_a_time_scale
from hazardry.baselines.distributions.fit import ParametricFit
from hazardry.core.checks import one_of
from hazardry.core.data import prepare
from hazardry.core.errors import ConvergenceWarning, DataError, SeparationWarning, listing
from hazardry.core.fits.fit import warn_of
from hazardry.core.likelihood.distributions import DISTRIBUTIONS
from hazardry.core.likelihood.forms import FormulaForm
from hazardry.core.likelihood.smooth import Modified, SmoothLikelihood
from hazardry.core.likelihood.stretches import Stretches
from hazardry.core.newton import Step, climb, uphill
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.terms.log_risk import Columns, LogRisk

_STEP = 1e-3
"""The gradient is itself taken by differences, whose rounding a shorter step would magnify."""


class _At(NamedTuple):
    value: float
    score: np.ndarray


def parametric(
    formula: str,
    data: Any,
    *,
    distribution: str = "weibull",
    id: str | None = None,
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> ParametricFit:
    """One of the seven standard distributions of a lifetime, by maximum likelihood.

    Under all but the Gompertz, log T = Intercept + x'β + σ ε, as in `aft`, so a positive coefficient lengthens life.
    The summary has `log(scale)`, which is log σ; for the gamma, `log(shape)`, with the Intercept as the logarithm of
    the mean; and for the generalised gamma also Prentice's `Q`. Under the Gompertz, the logarithm of the hazard is
    Intercept + x'β + shape × t.

    Parameters
    ----------
    formula, data
        `Surv(...)` or `Interval(...)`, and then plain terms.
    distribution
        "exponential", "weibull", "gompertz", "gamma", "lognormal", "loglogistic" or "gengamma".
    id, weights, missing, merge_times
        As in `aft`.

    Returns
    -------
    ParametricFit
        With `aic`, `covariance`, `hazard` and the usual predictions.

    References
    ----------
    Prentice (1974). A log gamma model and its maximum likelihood estimation. Biometrika 61, 539-544.

    Examples
    --------
    >>> import hazardry as hz
    >>> fit = hz.baselines.parametric("Surv(years, died) ~ ulcer", hz.datasets.melanoma(), distribution="gengamma")
    >>> list(fit.summary().index)
    ['ulcer', 'Intercept', 'log(scale)', 'Q']
    """
    one_of("distribution", distribution, tuple(DISTRIBUTIONS))
    options = {"id": id, "weights": weights, "missing": missing, "merge_times": merge_times}
    rows = prepare(
        formula, data, outcomes=(Surv, Interval), right_side="relative", strata=False, specials=(), **options
    )
    require_a_time_scale(rows)
    form, stretches = FormulaForm.of(DISTRIBUTIONS[distribution](), rows), Stretches.of(rows.outcome, np.zeros(0))
    form.require_possible(rows)
    columns = Columns.of(len(stretches.row), x=((rows.x - rows.x_mean) / rows.x_spread)[stretches.row])
    likelihood = SmoothLikelihood(
        form, Modified(stretches, rows.weights), LogRisk(columns, len(rows.terms)), 0 * stretches.row
    )

    def information(point: np.ndarray) -> np.ndarray:
        matrix = np.array([likelihood.curvature(point, step) for step in _STEP * np.eye(len(point))]) / _STEP
        return (matrix + matrix.T) / 2

    def step_from(point: np.ndarray, state: _At) -> Step:
        step = uphill(information(point), state.score)
        return Step(step, state.score @ step, 1 / np.abs(step).max(initial=1.0))

    start = np.concatenate([*(prior.mean for prior in form.priors), np.zeros(len(rows.terms))])
    point, state, step, converged = climb(lambda at: _At(*likelihood.value_and_gradient(at)), step_from, start)
    curvatures, axes = np.linalg.eigh(information(point))
    units = np.append(np.ones(form.size), 1 / rows.x_spread)
    root = units[:, None] * axes / np.sqrt(np.maximum(curvatures, 1e-12 * np.abs(curvatures).max(initial=1e-200)))
    fit = ParametricFit(data=rows, _form=form, _estimates=units * point, _root=root, log_likelihood=state.value)
    is_flat = (np.abs(step) > 1e-3) | (np.linalg.norm(root, axis=1) > 1e3 * units)
    own = form.named(point[: form.size])
    log_spread = own.get("log_scale", -own.get("log_shape", 0.0) / 2)
    if log_spread < (-10 if converged and not is_flat.any() else -3):  # rounding can make a summit that far out
        raise DataError(
            f"The {form.title} likelihood has no maximum: it keeps rising as the spread of the times goes to 0. Use "
            'fewer terms, or distribution="exponential".'
        )
    if converged and (drifting := [term for term, flat in zip(rows.terms, is_flat[form.size :], strict=True) if flat]):
        message = f"The data set no bound on {listing(drifting)}: the estimate is infinite, and the value shown is"
        warn_of(fit, SeparationWarning, f"{message} only where the search stopped. Merge levels that have no events.")
    elif not converged or is_flat.any() or curvatures[0] <= 0:
        message = "The likelihood has no single maximum that Newton's method could reach, so the estimates are"
        warn_of(fit, ConvergenceWarning, f"{message} unreliable. Use a simpler distribution, or hz.ParametricSurvival.")
    return fit
