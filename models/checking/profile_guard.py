"""The check that a baseline's prior has not moved the coefficients, for intervals, which have no partial likelihood.

In its place stands the normal approximation to the profile likelihood, which maximises over the baseline. That is a
rougher yardstick, so only a larger shift counts.
"""

from typing import Any

import numpy as np
from scipy import special

from hazardry.baselines.inflation import Inflation
from hazardry.baselines.interval.regression import profile_maximum
from hazardry.core.errors import Caution
from hazardry.core.predictor.predictor import Predictor
from hazardry.models.partial.guard import moved_caution

MATERIAL_SHIFT = 1.0
"""In the reference's sds, and beyond the share by which the maximum may itself be inflated."""
_DRAWS, _FEWEST_EFFECTIVE = 2000, 100


def profile_cautions(predictor: Predictor, own: np.ndarray) -> list[Caution]:
    """A warning if draws of the coefficients, of shape (draws, terms), are materially off the reference.

    There is none for a predictor with other parameters, since the profile likelihood has no priors for those.
    """
    rows, prior = predictor.data, predictor.coefficients.prior
    if predictor.size > len(rows.terms) or prior.n_scales or (maximum := profile_maximum(rows)) is None:
        return []
    if (reference := _under_prior(*maximum, prior)) is None:
        return []
    mean, covariance = reference
    doubt, sd = sum(Inflation.of(rows, np.linalg.inv(maximum[1]))), np.sqrt(np.diag(covariance))
    shift = (np.abs(own.mean(axis=0) - mean) - doubt * np.abs(mean)) / sd
    moved = np.argsort(-shift)[: (shift > MATERIAL_SHIFT).sum()]
    remedy = "Weaken that prior, or use hz.baselines.cox, which has none."
    return [moved_caution(rows.terms, own, "profile", mean, sd, moved, remedy)] if moved.size else []


def _under_prior(estimate: np.ndarray, information: np.ndarray, prior: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean and covariance of a normal likelihood times a prior, or None if they cannot be had.

    Draws under the normal prior that resembles it are weighted by the ratio of the two priors.
    """
    covariance = np.linalg.inv(information + np.diag(prior.precision))
    centre = covariance @ (information @ estimate + prior.precision * prior.mean)
    if prior.is_its_own_guide:
        return centre, covariance
    draws = centre + np.random.default_rng(0).standard_normal((_DRAWS, len(centre))) @ np.linalg.cholesky(covariance).T
    log_weights = prior.log_density(draws) + (draws - prior.mean) ** 2 @ prior.precision / 2
    if not np.isfinite(log_weights.max()):
        return None
    weights = special.softmax(log_weights)
    if weights @ weights * _FEWEST_EFFECTIVE > 1:
        return None
    return weights @ draws, np.atleast_2d(np.cov(draws.T, aweights=weights))
