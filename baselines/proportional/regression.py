"""Cox regression by partial likelihood."""

from typing import Any

import numpy as np

from hazardry.baselines.proportional.fit import CoxFit, parameter_names
from hazardry.baselines.proportional.frailty import fit_frailty
from hazardry.baselines.proportional.partial_likelihood import LIKELIHOODS, CoxProblem
from hazardry.core.checks import one_of
from hazardry.core.data import prepare
from hazardry.core.errors import ConvergenceWarning, DataError, SeparationWarning, listing
from hazardry.core.outcomes import Surv
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.frailty import check_clusters
from hazardry.core.results.fit import warn_of


def cox(
    formula: str,
    data: Any,
    *,
    ties: str = "efron",
    relative_risk: str = "exp",
    center: bool = True,
    frailty: str | None = None,
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> CoxFit:
    """Proportional hazards, h_i(t) = h(t) r(x_i), by maximum partial likelihood.

    Parameters
    ----------
    formula, data
        `Surv(...) ~ terms`, with `strata(g)` for a baseline in each stratum. Terms inside `logistic()` enter
        through a logistic factor beside the exponential one: r = exp(u'β) expit(v'γ).
    ties
        "efron" or "breslow"; the baseline hazard follows the same rule, as in R. Or "exact", the conditional
        likelihood of matched sets and of discrete time, whose coefficients are log odds ratios and whose baseline
        hazard is Breslow's.
    relative_risk
        "exp" for exp(x'β); "logistic" for expit(x'γ), which is bounded; or "extended" for
        exp(x'γ) / (1 + exp(x'γ))^κ, where κ = 0 is the first and κ = 1 the second (De Blasi and Hjort 2007).
    center
        Whether x is measured from its mean. For "exp" this only moves `cumulative_baseline`; for the other two
        it is part of the model.
    frailty
        A column whose equal values share a gamma frailty of mean 1. Its variance maximises the likelihood with
        the frailties integrated out. Curves are for a frailty of 1; see `population_survival`.
    weights, missing, merge_times
        Frequencies; "raise" or "drop"; and whether times that differ by rounding error are tied.

    Returns
    -------
    CoxFit

    References
    ----------
    Cox (1972). Regression models and life-tables. Journal of the Royal Statistical Society B 34, 187-220.

    Examples
    --------
    >>> import hazardry as hz
    >>> fit = hz.baselines.cox("Surv(years, died) ~ male + thickness + ulcer", hz.datasets.melanoma())
    >>> fit.summary()["estimate"].round(3).tolist()
    [0.459, 0.113, 1.167]
    """
    one_of("ties", ties, tuple(LIKELIHOODS))
    if ties == "exact" and frailty is not None:
        raise DataError('A frailty cannot be fitted with exact ties. Use ties="efron", or put its column in strata().')
    rows = prepare(
        formula,
        data,
        outcomes=(Surv,),
        right_side="relative",
        weights=weights,
        missing=missing,
        merge_times=merge_times,
        cluster=frailty,
        logistic=True,
        specials=("offset",),
    )
    if rows.n_events == 0:
        raise DataError("There are no events, so the partial likelihood is flat. Check the event column.")
    predictor = Predictor(rows, relative_risk, center, frailty_prior=None)
    problem = CoxProblem.of(predictor, ties)
    if problem.unidentified.any():
        names = listing(np.array(rows.terms)[problem.unidentified].tolist())
        raise DataError(
            f"Column {names} does not vary among those at risk at any event, so it has no estimate. Remove it."
        )
    peak = problem.maximise_extended() if predictor.free_kappa else problem.maximise()
    shared: dict[str, Any] = {"data": rows, "ties": ties, "relative_risk": relative_risk, "center": center}
    if frailty is None:
        covariance = problem.covariance(peak)
        fit = CoxFit(**shared, parameters=peak.parameters, covariance=covariance, log_likelihood=peak.value)
        converged = peak.converged
    else:
        check_clusters(rows, predictor.is_exponential)
        fields, converged = fit_frailty(problem, rows.cluster, peak)
        fit = CoxFit(**shared, **fields)
    if peak.infinite.any():
        names = listing(np.array(parameter_names(predictor))[peak.infinite].tolist())
        warn_of(
            fit,
            SeparationWarning,
            f"The coefficient of {names} is infinite: the partial "
            "likelihood keeps rising with it. Its estimate and Wald interval mean nothing, though the "
            "likelihood-ratio test holds. A Bayesian model with a proper prior gives a finite answer.",
        )
    elif not converged:
        warn_of(fit, ConvergenceWarning, "The partial likelihood was not maximised. Try fewer or rescaled terms.")
    return fit
