"""How far many free parameters inflate the coefficients of Cox's model.

Each fits some of the noise (Neyman and Scott 1948), under a vague prior as at the maximum. In simulations, that makes
a coefficient too large by a share of the order of those parameters over the *effective events*: the number of exactly
observed events that would give the same precision.

With exact times, the partial likelihood is free of the strata's baselines, and only coefficients count. Intervals have
no such likelihood, so their strata count too.
"""

from typing import Any, NamedTuple

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.errors import Caution, InconsistentEstimatorWarning, PriorWarning, listing
from hazardry.core.outcomes import Surv
from hazardry.core.terms.centring import RISK_SET, Centring
from hazardry.core.terms.priors import NormalPrior
from hazardry.core.thresholds import (
    CLASSICAL_STRATUM_POINTS,
    EXACT_COEFFICIENT_POINTS,
    FEWEST_FREE_IF_EXACT,
    FEWEST_FREE_IF_INTERVALS,
    INFLATION_SHIFT,
    INTERVAL_COEFFICIENT_POINTS,
    INTERVAL_STRATUM_POINTS,
    VAGUE_SHARE,
)


class _Rule(NamedTuple):
    """What a stratum and a further coefficient add to the share, times the effective events."""

    stratum: float
    coefficient: float
    fewest: int
    """Fewer free coefficients than this are not counted."""


_EXACT_TIMES = _Rule(0.0, EXACT_COEFFICIENT_POINTS, FEWEST_FREE_IF_EXACT)
_INTERVALS = _Rule(INTERVAL_STRATUM_POINTS, INTERVAL_COEFFICIENT_POINTS, FEWEST_FREE_IF_INTERVALS)
_INTERVALS_WITHOUT_A_PRIOR = _INTERVALS._replace(stratum=CLASSICAL_STRATUM_POINTS)


class Inflation(NamedTuple):
    """The share by which coefficients are too large, in two parts."""

    by_strata: float
    by_coefficients: float

    @classmethod
    def of(cls, rows: SurvivalData[Any], covariance: np.ndarray, prior: NormalPrior | None = None) -> "Inflation":
        """Given the covariance of the plain coefficients: the posterior's under their `prior`, or else a maximum's."""
        rule, events = _rule(rows, prior), effective_events(rows, covariance)
        n_free = _count_free(covariance, prior)
        others = n_free - 1 if n_free >= rule.fewest else 0
        return cls(rule.stratum * len(rows.groups) / events, rule.coefficient * others / events)


def effective_events(rows: SurvivalData[Any], covariance: np.ndarray) -> float:
    """The number D of exact events that would give this covariance, which is the inverse of D times the columns' own.

    The median over the directions is taken, so that neither collinearity nor a rare level counts.
    """
    x = Centring(rows, RISK_SET).within_blocks(rows.x)
    spread = (x.T * rows.weights) @ x / rows.weights.sum()
    return 1 / max(float(np.median(np.linalg.eigvals(spread @ covariance).real)), 1e-300)


def inflation_cautions(
    rows: SurvivalData[Any], mean: np.ndarray, covariance: np.ndarray, prior: NormalPrior | None = None
) -> list[Caution]:
    """A warning if several strata of intervals, or many free coefficients, have inflated a coefficient materially."""
    rule, n_free = _rule(rows, prior), _count_free(covariance, prior)
    has_strata = rule.stratum > 0 and len(rows.groups) > 1
    if not has_strata and n_free < rule.fewest:
        return []
    inflation = Inflation.of(rows, covariance, prior)
    shift = sum(inflation) * np.abs(mean) / np.maximum(np.sqrt(np.diag(covariance)), 1e-300)
    inflated = [rows.terms[j] for j in np.argsort(-shift) if shift[j] > INFLATION_SHIFT]
    if has_strata and inflation.by_strata >= inflation.by_coefficients:
        cause = f"The {len(rows.groups)} strata are small for intervals, and their baselines inflate effects."
        remedy = (
            "Use fewer strata. Or, in hz.GammaChainCox, replace strata(g) by (1 | g) and each stratum's means of the "
            "covariates."
        )
    else:
        cause = f"{n_free} free coefficients are many for these events, and inflate effects."
        where = "Use fewer. Or, in hz.GammaChainCox, shrink" if prior is None else "Shrink"
        other = " or strata(g)" * (rule is _EXACT_TIMES)
        remedy = f"{where} them by coef_prior=hz.Horseshoe(), or write a factor with many levels as (1 | g){other}."
    doubt = f"The coefficient of {listing(inflated)} may be too far from 0, and its interval cover too seldom."
    category = InconsistentEstimatorWarning if prior is None else PriorWarning
    return [(category, f"{cause} {doubt} {remedy}")] if inflated else []


def _rule(rows: SurvivalData[Any], prior: NormalPrior | None) -> _Rule:
    if isinstance(rows.outcome, Surv):
        return _EXACT_TIMES
    return _INTERVALS_WITHOUT_A_PRIOR if prior is None else _INTERVALS


def _count_free(covariance: np.ndarray, prior: NormalPrior | None) -> int:
    """A horseshoe leaves none free to fit noise."""
    if prior is None:
        return len(covariance)
    return 0 if prior.n_scales else int((np.diag(covariance) * prior.precision < VAGUE_SHARE).sum())
