"""The check that a baseline's prior has not moved the coefficients.

The partial likelihood needs no baseline. A short chain from its posterior, under the same priors, shows where the
coefficients would be without one. Only if a fit seems to differ from that is a longer chain run.
"""

import numpy as np

from hazardry.core import compat
from hazardry.core.errors import Caution, PriorWarning
from hazardry.core.events.risk_sets import RiskSets
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.samplers.chains import Sampler, run_chains

MATERIAL_SHIFT = 0.3
"""In posterior sds, and beyond twice the Monte Carlo error. A shift of 0.4 leaves a 95% interval covering 93%."""
_SMALL_SAMPLE = 1.5
"""With D events, a full and a partial likelihood may differ by about this over D sds, whatever the prior."""
_WORTH_A_LOOK = 0.25
_SHORT, _LONG = 256, 2048
TINY_RISK_SET, FEWEST_TINY_STRATA = 5, 5


def leak_cautions(
    fit: BayesianFit, reference: Sampler, doubt: float, unbounded: np.ndarray, remedy: str
) -> list[Caution]:
    """A warning if a plain coefficient's mean is materially off that of the `reference` sampler.

    `doubt` is the share by which the reference's coefficients may themselves be off. It is no yardstick at all for the
    `unbounded` columns, which have a warning of their own.
    """
    own = fit.posterior["coef"].to_numpy()
    labels, rng = fit.posterior["term"].to_numpy().tolist(), np.random.default_rng(fit.path_seed)
    for n_draws in (_SHORT, _LONG):
        theirs = run_chains(reference, [rng], n_draws, min(reference.tune, 100), 1, False)["coef"]
        mean, sd = theirs[0].mean(axis=0), np.maximum(theirs[0].std(axis=0), 1e-300)
        shift = (np.abs(own.mean(axis=(0, 1)) - mean) - doubt * np.abs(mean)) / sd
        if not (suspects := np.flatnonzero((shift > _WORTH_A_LOOK) & ~np.resize(unbounded, len(shift)))).size:
            return []
    errors = [np.hypot(_error_of_mean(own[..., j]), _error_of_mean(theirs[..., j])) / sd[j] for j in suspects]
    moved = suspects[shift[suspects] - 2 * np.array(errors) > MATERIAL_SHIFT + _SMALL_SAMPLE / fit.data.n_events]
    moved = moved[np.argsort(-shift[moved])]
    return [moved_caution(labels, own, "partial", mean, sd, moved, remedy)] if moved.size else []


def moved_caution(
    labels: list[str], own: np.ndarray, kind: str, mean: np.ndarray, sd: np.ndarray, moved: np.ndarray, remedy: str
) -> Caution:
    """The warning for the columns `moved` of some draws, worst first, with the figures of a `kind` of likelihood."""
    figures = [
        f"{labels[j]!r} is {own[..., j].mean():.3g} (sd {own[..., j].std():.2g}), where the {kind} likelihood with "
        f"the same coefficient prior gives {mean[j]:.3g} (sd {sd[j]:.2g})"
        for j in moved[:3]
    ]
    others = f", and {len(moved) - 3} more differ" * (len(moved) > 3)
    return PriorWarning, f"The baseline's prior has moved a coefficient: {'; '.join(figures)}{others}. {remedy}"


def tiny_strata_cautions(risk: RiskSets, remedy: str) -> list[Caution]:
    """A warning if there are several strata, and at most five subjects are at risk at the median event.

    The baseline's prior then weighs on every event. Its pull grows with the coefficients and adds up over the strata,
    so intervals cover too seldom even where one fit's shift is too small for `leak_cautions` to be sure of.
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
    return float(draws.std() / np.sqrt(compat.diagnose(draws)[1] if can_judge else len(draws)))
