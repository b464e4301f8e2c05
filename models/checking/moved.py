"""The check that a baseline's prior has not moved the coefficients.

A likelihood that needs no baseline shows where they would be without one. Three yardsticks come from such
likelihoods, and `Yardstick.cautions` judges by any of them.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hazardry.baselines.inflation import Inflation
from hazardry.baselines.interval.regression import profile_maximum
from hazardry.core.errors import Caution, PriorWarning
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.terms.priors import NormalPrior
from hazardry.core.thresholds import (
    FEWEST_TINY_STRATA,
    SHIFT_FROM_PARTIAL,
    SHIFT_FROM_PROFILE,
    SMALL_SAMPLE_SHIFT,
    TINY_RISK_SET,
)
from hazardry.models.checking.mixing import diagnose
from hazardry.samplers.chains import Sampler, run_chains

_WORTH_A_LOOK = 0.25
_SHORT, _LONG = 256, 2048
_DRAWS, _FEWEST_EFFECTIVE = 2000, 100


class Yardstick(NamedTuple):
    """The coefficients' posterior under a `kind` of likelihood, and by how many sds a fit may differ from it."""

    kind: str
    mean: np.ndarray
    sd: np.ndarray
    allowance: np.ndarray

    def excess(self, own: np.ndarray) -> np.ndarray:
        """How far draws of shape (chains, draws, coefficients) are beyond the allowance."""
        return np.abs(own.mean(axis=(0, 1)) - self.mean) / self.sd - self.allowance

    def cautions(self, labels: list[str], own: np.ndarray, remedy: str) -> list[Caution]:
        """A warning for the coefficients that are, worst first."""
        moved = np.argsort(-(excess := self.excess(own)))[: (excess > 0).sum()]
        figures = [
            f"{labels[j]!r} is {own[..., j].mean():.3g} (sd {own[..., j].std():.2g}), where the {self.kind} likelihood "
            f"with the same coefficient prior gives {self.mean[j]:.3g} (sd {self.sd[j]:.2g})"
            for j in moved[:3]
        ]
        others = f", and {len(moved) - 3} more differ" if len(moved) > 3 else ""
        message = f"The baseline's prior has moved a coefficient: {'; '.join(figures)}{others}. {remedy}"
        return [(PriorWarning, message)] if figures else []


def by_sampling(
    reference: Sampler, own: np.ndarray, doubt: float, unbounded: np.ndarray, n_events: int, seed: int
) -> Yardstick | None:
    """From a short chain under the partial likelihood; and a longer one only if the fit seems to differ from that.

    `doubt` is the share by which that likelihood's coefficients may themselves be off. It is no yardstick at all for
    the `unbounded` columns, which have a warning of their own.
    """
    rng = np.random.default_rng(seed)
    for n_draws in (_SHORT, _LONG):
        theirs = run_chains(reference, [rng], n_draws, min(reference.tune, 100), 1, False)["coef"]
        mean, sd = theirs[0].mean(axis=0), np.maximum(theirs[0].std(axis=0), 1e-300)
        allowance = np.where(np.resize(unbounded, len(mean)), np.inf, doubt * np.abs(mean) / sd)
        found = Yardstick("partial", mean, sd, allowance)
        if not (suspects := np.flatnonzero(found.excess(own) > _WORTH_A_LOOK)).size:
            return None
    for j in suspects:
        allowance[j] += 2 * np.hypot(_error_of_mean(own[..., j]), _error_of_mean(theirs[..., j])) / sd[j]
    return found._replace(allowance=allowance + SHIFT_FROM_PARTIAL + SMALL_SAMPLE_SHIFT / n_events)


def by_reweighting(own: np.ndarray, log_ratio: np.ndarray) -> Yardstick:
    """For a user's own model, which we cannot sample. `log_ratio` is that of the partial likelihood to the one used.

    Putting the one in place of the other would move the mean of a variable θ by Cov(θ, log_ratio), to first order.
    """
    mean, sd = own.mean(axis=(0, 1)), np.maximum(own.std(axis=(0, 1)), 1e-300)
    products = (own - mean) * (log_ratio - log_ratio.mean())[..., None]
    errors = np.array([_error_of_mean(one) for one in np.moveaxis(products, -1, 0)])
    return Yardstick("partial", mean + products.mean(axis=(0, 1)), sd, SHIFT_FROM_PARTIAL + 3 * errors / sd)


def by_profile(predictor: Predictor) -> Yardstick | None:
    """For intervals, which have no partial likelihood: the normal approximation to the profile likelihood.

    There is none for a predictor with other parameters, since the profile likelihood has no priors for those.
    """
    rows, prior = predictor.data, predictor.coefficients.prior
    if predictor.size > len(rows.terms) or prior.n_scales or (maximum := profile_maximum(rows)) is None:
        return None
    if (reference := _under_prior(*maximum, prior)) is None:
        return None
    mean, sd = reference[0], np.sqrt(np.diag(reference[1]))
    doubt = sum(Inflation.of(rows, np.linalg.inv(maximum[1])))
    return Yardstick("profile", mean, sd, SHIFT_FROM_PROFILE + doubt * np.abs(mean) / sd)


def tiny_strata_cautions(risk: RiskSets, remedy: str) -> list[Caution]:
    """A warning if there are several strata, and at most five subjects are at risk at the median event.

    The baseline's prior then weighs on every event. Its pull grows with the coefficients and adds up over the strata,
    so intervals cover too seldom even where one fit's shift is too small for `by_sampling` to be sure of.
    """
    n_strata = len(np.unique(risk.group[risk.n_events > 0]))
    typical = np.quantile(risk.n_at_risk, 0.5, weights=risk.n_events, method="inverted_cdf")
    if n_strata < FEWEST_TINY_STRATA or typical > TINY_RISK_SET:
        return []
    message = (
        f"The strata are tiny, with {typical:g} at risk at the median event. There the baseline's prior can inflate "
        f"coefficients, and their intervals cover too seldom. {remedy}"
    )
    return [(PriorWarning, message)]


def doubt_of_efron(risk: RiskSets) -> float:
    """Roughly the share by which Efron's rule can shrink a coefficient. It is of second order in the size of ties."""
    tied = np.maximum(risk.n_events - 1, 0.0) / np.maximum(risk.n_at_risk, 1.0)
    return float(risk.n_events @ tied**2 / risk.n_events.sum() / 2)


def _error_of_mean(draws: np.ndarray) -> float:
    """Chains too short to judge count as one draw each."""
    can_judge = draws.shape[1] >= 8 and np.ptp(draws) > 0
    return float(draws.std() / np.sqrt(diagnose(draws)[1] if can_judge else len(draws)))


def _under_prior(
    estimate: np.ndarray, information: np.ndarray, prior: NormalPrior
) -> tuple[np.ndarray, np.ndarray] | None:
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
