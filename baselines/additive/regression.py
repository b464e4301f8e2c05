"""`aalen`: the classical estimators of the additive hazard model."""

from typing import Any

from hazardry.baselines.additive.least_squares import LeastSquaresAalenFit, least_squares
from hazardry.baselines.additive.npmle import NpmleAalenFit, npmle
from hazardry.baselines.additive.piecewise import PiecewiseAalenFit, piecewise
from hazardry.baselines.additive.semiparametric import semiparametric
from hazardry.core.checks import one_of, positive
from hazardry.core.data import prepare
from hazardry.core.errors import DataError
from hazardry.core.fits.fit import warn_of
from hazardry.core.fits.monotone import check_monotone, protective_terms
from hazardry.core.outcomes import Surv

METHODS = ("ols", "wls", "npmle", "nonnegative", "piecewise")


def aalen(
    formula: str,
    data: Any,
    *,
    method: str = "ols",
    bandwidth: float | None = None,
    breaks: Any = None,
    id: str | None = None,
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> LeastSquaresAalenFit | NpmleAalenFit | PiecewiseAalenFit:
    """Aalen's additive model: the hazard is Σ_j x_j α_j(t), and A_j(t) is the integral of α_j.

    Parameters
    ----------
    formula, data
        `Surv(time, event) ~ terms`, or `Surv(entry, exit, event)`. Write `0 +` to drop the intercept. Under
        "ols", `const(z)` gives z a coefficient that is constant in time (McKeague and Sasieni 1994).
    method
        Two estimators let terms and effects have any sign:

        - "ols": Aalen's least squares, dA = (X'X)⁻¹ X'dN over the rows at risk.
        - "wls": Huffer and McKeague's, which weights each row by the inverse of its estimated hazard.

        Three assume the monotone model, in which no term and no α_j is negative:

        - "piecewise": maximum likelihood with each α_j constant between `breaks`.
        - "nonnegative": non-negative least squares with each α_j constant between `breaks`.
        - "npmle": the nonparametric maximum likelihood estimator. **With more than one term it is
          inconsistent**, and says so with `InconsistentEstimatorWarning`.
    bandwidth
        For "wls": the length of the past from which the weights are estimated. By default it is whatever
        holds the last D^0.8 of all D events, and at least 20 for each term.
    breaks
        For "piecewise" and "nonnegative": the times at which the α_j may change, or a number of pieces with
        equal shares of the events. The default is D^(1/3) pieces, but at least 5 events a piece for each term.
    id
        The column of subjects, if a subject may have several rows.
    weights, missing, merge_times
        Frequencies; "raise" or "drop"; and whether times that differ by rounding error are tied.

    Returns
    -------
    fit
        With `cumulative_coefficients`, `average_intensity` and the usual predictions. Least squares adds
        `term_tests`; the two piecewise methods add `coefficients` and `hazard`; with `const()` terms,
        `coefficients` gives theirs.

    References
    ----------
    The monotone Aalen thesis (see Sources in the manual), equation (1.6) for the model, (2.12) for "npmle" and
    Theorem 6 for its inconsistency.

    Andersen, Borgan, Gill and Keiding (1993). *Statistical Models Based on Counting Processes*. Springer.

    Examples
    --------
    >>> import hazardry as hz
    >>> fit = hz.baselines.aalen("Surv(years, died) ~ male + thickness + ulcer", hz.datasets.melanoma())
    >>> fit.cumulative_coefficients(5).values.ravel().round(4)
    array([-0.0412,  0.1157,  0.0578,  0.2879])
    """
    one_of("method", method, METHODS)
    if bandwidth is not None and method != "wls":
        raise DataError(f'bandwidth= belongs to method="wls". Leave it out for {method!r}.')
    if breaks is not None and method not in ("piecewise", "nonnegative"):
        raise DataError(f'breaks= belongs to method="piecewise" or "nonnegative". Leave it out for {method!r}.')
    rows = prepare(
        formula,
        data,
        outcomes=(Surv,),
        right_side="intercept",
        id=id,
        weights=weights,
        missing=missing,
        merge_times=merge_times,
        strata=False,
        specials=("const",) if method == "ols" else (),
    )
    if rows.specials:
        return semiparametric(rows)
    if method in ("ols", "wls"):
        return least_squares(rows, method, None if bandwidth is None else positive("bandwidth", bandwidth))
    check_monotone(rows)
    fit = npmle(rows) if method == "npmle" else piecewise(rows, method, breaks)
    for caution in protective_terms(rows):
        warn_of(fit, *caution)
    return fit
