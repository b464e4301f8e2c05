"""From a partial likelihood to a fit: its maximum, its covariance, and the warnings that go with them."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hazardry.baselines.influence import Jackknife
from hazardry.baselines.partial.likelihood import CoxProblem
from hazardry.baselines.proportional.fit import parameter_names
from hazardry.baselines.proportional.frailty import fit_frailty
from hazardry.core.errors import ConvergenceWarning, DataError, RankWarning, SeparationWarning, listing
from hazardry.core.fits.fit import Fit, warn_of
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.frailty import check_clusters

FitT = TypeVar("FitT", bound=Fit)


def estimate(
    make: Callable[..., FitT], predictor: Predictor, problem: CoxProblem, units: Any, remedy: str = "Remove it."
) -> FitT:
    """Maximise, and `make` a fit from the estimates. The covariance is robust over `units` unless that is None."""
    rows = predictor.data
    if problem.unidentified.any():
        names = listing(np.array(rows.terms)[problem.unidentified].tolist())
        raise DataError(
            f"Column {names} does not vary among those at risk at any event, so it has no estimate. {remedy}"
        )
    peak = problem.maximise_extended() if predictor.free_kappa else problem.maximise()
    if rows.cluster_column is None:
        covariance, converged = problem.covariance(peak), peak.converged
        if units is not None:
            gradient = problem.log_risk.jacobian(peak.parameters)
            influence = Jackknife(problem.at(peak.parameters), units, gradient, covariance).of_coefficients
            covariance = influence.T @ influence
        fit = make(parameters=peak.parameters, covariance=covariance, log_likelihood=peak.value)
    else:
        check_clusters(rows, predictor.is_exponential)
        fields, converged = fit_frailty(problem, rows.cluster, peak)
        fit = make(**fields)
    if peak.infinite.any():
        names = listing(np.array(parameter_names(predictor))[peak.infinite].tolist())
        warn_of(
            fit,
            SeparationWarning,
            f"The coefficient of {names} is infinite: the partial likelihood keeps rising with it. Its estimate and "
            f"Wald interval mean nothing, though the {'likelihood-ratio' if units is None else 'score'} test holds. "
            "A Bayesian model with a proper prior gives a finite answer.",
        )
    elif not converged:
        warn_of(fit, ConvergenceWarning, "The partial likelihood was not maximised. Try fewer or rescaled terms.")
    if units is not None and 0 < units.shape[0] <= len(peak.parameters):
        warn_of(
            fit,
            RankWarning,
            f"{units.shape[0]} clusters cannot give robust errors for {len(peak.parameters)} coefficients: some come "
            "out far too small. Use smaller clusters, or put them in strata().",
        )
    return fit
