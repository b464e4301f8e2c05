"""Whether the mix of causes is the same at all times and in all strata, as one shared baseline makes it.

Given that a subject fails, the cause is multinomial, with chances that the model makes depend on the covariates alone.
These are score tests for adding further columns to that multinomial regression.
"""

import numpy as np
from scipy import special

from hazardry.core.data import SurvivalData
from hazardry.core.errors import AssumptionWarning, Caution
from hazardry.core.outcomes import Competing
from hazardry.core.thresholds import FEWEST_EVENTS_FOR_A_MIX, MIX_LEVEL


def mix_cautions(data: SurvivalData[Competing], chance: np.ndarray) -> list[Caution]:
    """A warning if a test rejects. `chance` is each row's fitted chance of each cause, of shape (rows, causes)."""
    dying = data.outcome.event
    weights, chance = data.weights[dying], chance[dying]
    observed = data.outcome.cause[dying, None] == np.arange(chance.shape[1])
    place = np.unique(data.outcome.exit[dying], return_inverse=True)[1]
    count = np.bincount(place, weights)
    rank = ((np.cumsum(count) - count / 2) / count.sum())[place]
    strata = np.unique(data.group[dying])[1:]
    fitted = np.column_stack([np.ones(len(weights)), (data.x[dying] - data.x_mean) / data.x_spread])
    candidates = {"with time": np.polynomial.legendre.legvander(2 * rank - 1, 3)[:, 1:]}
    if 0 < len(strata) <= 100:
        candidates["from one stratum to another"] = 1.0 * (data.group[dying, None] == strata)
    found = []
    for how, added in candidates.items():
        if np.sort(weights @ observed)[-2] >= FEWEST_EVENTS_FOR_A_MIX * added.shape[1]:
            p_value = _score_test(fitted, added, observed - chance, chance, weights)
            found += [f"{how} (p = {p_value:.1g})"] * bool(p_value < MIX_LEVEL)
    message = (
        f"The mix of causes changes {' and '.join(found)}. This model holds it constant, so its cumulative incidences "
        "are wrong. Give each cause its own baseline, with hz.CauseSpecificCox."
    )
    return [(AssumptionWarning, message)] if found else []


def _score_test(
    fitted: np.ndarray, added: np.ndarray, residuals: np.ndarray, chance: np.ndarray, weights: np.ndarray
) -> float:
    """The score for the added columns, less its regression on that for the fitted ones (Neyman 1959)."""
    columns, p = np.hstack([fitted, added]), chance[:, 1:]
    covariance = p[:, :, None] * (np.eye(p.shape[1]) - p[:, None, :])
    score = ((weights[:, None] * columns).T @ residuals[:, 1:]).ravel()
    information = np.einsum("na,nb,njk->ajbk", weights[:, None] * columns, columns, covariance).reshape(len(score), -1)
    own = slice(fitted.shape[1] * p.shape[1])

    def statistic(part: slice) -> tuple[float, int]:
        solution, _, rank, _ = np.linalg.lstsq(information[part, part], score[part], rcond=1e-10)
        return score[part] @ solution, int(rank)

    (whole, df), (explained, used) = statistic(slice(None)), statistic(own)
    return float(special.chdtrc(df - used, max(whole - explained, 0.0))) if df > used else 1.0
