"""How far the baselines of small strata inflate the coefficients of Cox's model for intervals.

With exact times, the partial likelihood is free of the baselines. Intervals have no such likelihood, and a free
baseline in each of many strata fits some of the noise (Neyman and Scott 1948). In simulations, that makes a
coefficient too large by a share of the order of the strata over the *effective events*: the number of exactly
observed events that would give the same precision.
"""

from typing import Any

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.errors import Caution, HazardryWarning, listing
from hazardry.core.predictor.centring import RISK_SET, Centring

UNDER_A_PRIOR, AT_THE_MAXIMUM = 1.25, 3.0
"""That share, in units of strata over effective events: with the default gamma chains, and with no prior."""
_MATERIAL = 0.5
"""In sds. Such a shift leaves a 95% interval covering 92%."""


def strata_per_event(rows: SurvivalData[Any], covariance: np.ndarray) -> float:
    """The strata over the effective events, given the covariance of the plain coefficients.

    D exact events give the inverse of D times the columns' own covariance. The median over the directions is taken, so
    that neither collinearity nor a rare level counts.
    """
    x = Centring(rows, RISK_SET).within_blocks(rows.x)
    spread = (x.T * rows.weights) @ x / rows.weights.sum()
    return len(rows.groups) * float(np.median(np.linalg.eigvals(spread @ covariance).real))


def inflation_cautions(
    rows: SurvivalData[Any], mean: np.ndarray, covariance: np.ndarray, factor: float, category: type[HazardryWarning]
) -> list[Caution]:
    """A warning if there are several strata, and `factor` × `strata_per_event` of a coefficient is material."""
    shift = factor * strata_per_event(rows, covariance) * np.abs(mean)
    inflated = np.array(rows.terms)[shift > _MATERIAL * np.sqrt(np.diag(covariance))].tolist()
    message = (
        f"The {len(rows.groups)} strata are small for intervals, and their baselines inflate effects. The coefficient "
        f"of {listing(inflated)} may be too far from 0, and its interval cover too seldom. Use fewer strata. Or, in "
        "hz.GammaChainCox, replace strata(g) by (1 | g) and each stratum's means of the covariates."
    )
    return [(category, message)] if inflated and len(rows.groups) > 1 else []
