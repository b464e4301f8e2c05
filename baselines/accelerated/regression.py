"""Parametric accelerated failure time regression, for every kind of single censoring and for delayed entry."""

from typing import Any

import numpy as np

from hazardry.baselines.accelerated.fit import NAMES, AftFit, parameter_names
from hazardry.baselines.accelerated.likelihood import DISTRIBUTIONS, CensoredRows, maximise
from hazardry.core.checks import one_of
from hazardry.core.data import SurvivalData, prepare
from hazardry.core.errors import ConvergenceWarning, DataError, SeparationWarning, listing, refuse_rows
from hazardry.core.fits.fit import warn_of
from hazardry.core.outcomes import Interval, Surv


def aft(
    formula: str,
    data: Any,
    *,
    distribution: str = "weibull",
    id: str | None = None,
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> AftFit:
    """Maximum likelihood for log T = x'β + σ ε, so that S(t | x) = S0(t exp(-x'β)).

    A positive coefficient lengthens life: exp(β) is a ratio of times. An exact time contributes its density and
    a censored one the probability of its interval, divided by S(entry) if it enters late. The coefficients and
    `log(scale)`, which is log σ, are those of R's `survreg`.

    Parameters
    ----------
    formula, data
        `Surv(time, event) ~ x`, `Surv(entry, exit, event) ~ x` or `Interval(left, right) ~ x`, which takes `entry=`.
    distribution
        "weibull" (ε extreme-value; the shape is 1 / σ), "exponential" (the same with σ = 1), "lognormal"
        (ε normal) or "loglogistic" (ε logistic).
    id
        The column of subjects, if a subject may have several rows.
    weights, missing, merge_times
        Frequencies; "raise" or "drop"; and whether times that differ by rounding error are tied.

    Returns
    -------
    AftFit
        With `scale`, `covariance`, `hazard` and the usual predictions.

    References
    ----------
    Andersen, Borgan, Gill and Keiding (1993). *Statistical Models Based on Counting Processes*. Springer.

    Examples
    --------
    >>> import hazardry as hz
    >>> fit = hz.baselines.aft("Interval(left, right) ~ treatment", hz.datasets.breast_cosmesis())
    >>> list(fit.summary().index)
    ['Intercept', 'treatment[T.radiotherapy]', 'log(scale)']
    """
    one_of("distribution", distribution, tuple(DISTRIBUTIONS))
    rows = prepare(
        formula,
        data,
        outcomes=(Surv, Interval),
        right_side="intercept",
        id=id,
        weights=weights,
        missing=missing,
        merge_times=merge_times,
        strata=False,
    )
    seen = _checked(rows, distribution)
    # Newton's method works on centred and scaled columns, so that no origin or unit of a covariate matters.
    constant = np.ptp(rows.x, axis=0) == 0
    centre = np.where(constant, 0.0, rows.x_mean) * constant.any()
    spread = np.sqrt(rows.weights @ (rows.x - centre) ** 2 / rows.weights.sum())
    best = maximise(
        CensoredRows(seen.left, seen.right, seen.start, (rows.x - centre) / spread, rows.weights), distribution
    )
    size, n_terms = len(best.parameters), len(spread)
    if size > n_terms and (best.unbounded[-1] or not best.converged) and abs(best.parameters[-1]) > 3:
        raise DataError(
            f"The {NAMES[distribution]} likelihood has no maximum: it keeps rising as the scale goes to "
            f"{'0, because the terms can match every time exactly' if best.parameters[-1] < 0 else 'infinity'}. "
            'Use fewer terms, or distribution="exponential".'
        )
    back = np.eye(size)  # from the parameters of the scaled columns to those of the user's
    back[:n_terms, :n_terms] = np.diag(1 / spread) - np.outer(
        constant / np.where(constant, rows.x[0], 1), centre / spread
    )
    curvatures, axes = np.linalg.eigh(best.information)
    root = back @ axes / np.sqrt(np.maximum(curvatures, 1e-16 * np.abs(curvatures).max(initial=1e-200)))
    fit = AftFit(
        data=rows,
        distribution=distribution,
        parameters=back @ best.parameters,
        covariance_root=root,
        log_likelihood=best.log_likelihood,
    )
    if curvatures[0] > 1e-13 * curvatures[-1] and best.converged and not best.unbounded.any():
        return fit
    names = parameter_names(rows.terms, distribution)
    steps = back @ best.last_step * np.append(spread, 1)[:size]
    drifting = [name for name, step in zip(names, steps, strict=True) if abs(step) > 1e-3]
    if best.converged and drifting:
        message = f"The data set no bound on {listing(drifting)}: the estimate is infinite, and the value shown is"
        warn_of(fit, SeparationWarning, f"{message} only where the search stopped. Merge levels that have no events.")
    else:
        message = "The likelihood has no single maximum that Newton's method could reach, so the estimates are"
        warn_of(fit, ConvergenceWarning, f'{message} unreliable. Use fewer terms, or distribution="exponential".')
    return fit


def require_a_time_scale(rows: SurvivalData[Any]) -> None:
    """Refuse rows for which the likelihood of any distribution rises without end."""
    seen = Interval.of(rows.outcome)
    if not seen.is_event.any():
        raise DataError("There are no events, so the time scale has no finite estimate. Use kaplan_meier().")
    if not (seen.left > seen.start).any():
        since = "its entry" if seen.left.any() else "time 0"
        raise DataError(f"No row is known to survive past {since}, so the time scale has no estimate above 0.")


def _checked(rows: SurvivalData[Any], distribution: str) -> Interval:
    require_a_time_scale(rows)
    seen = Interval.of(rows.outcome)
    if distribution != "exponential":
        refuse_rows(
            seen.right == 0,
            rows.labels,
            f"A {NAMES[distribution]} time cannot be exactly 0",
            'Give such events as Interval(0, the unit of recording), or use distribution="exponential".',
        )
    return seen
