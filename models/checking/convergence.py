"""Whether chains have converged, by R-hat and effective sample sizes."""

import numpy as np
import pandas as pd

from hazardry.core.errors import Caution, ConvergenceWarning, listing
from hazardry.core.results.estimate import Estimate
from hazardry.core.thresholds import MAX_R_HAT, MIN_ESS_PER_CHAIN
from hazardry.models.checking.mixing import diagnose


def diagnostics(parts: list[Estimate]) -> pd.DataFrame:
    """`r_hat`, `ess_bulk` and `ess_tail` for estimates over `term`. They are NaN where they cannot be judged."""
    table = {}
    for draws in (part.draws for part in parts):
        for term, values in zip(draws["term"].to_numpy(), np.moveaxis(draws.to_numpy(), -1, 0), strict=True):
            judged = values.shape[1] >= 8 and values.min() < values.max()
            table[str(term)] = diagnose(values) if judged else (np.nan,) * 3
    return pd.DataFrame(list(table.values()), list(table), ["r_hat", "ess_bulk", "ess_tail"])


def cautions(table: pd.DataFrame, n_chains: int, n_divergences: int) -> list[Caution]:
    """A warning that names whatever is wrong in a table of `diagnostics`."""
    terms, problems = table.index.to_numpy(), []
    r_hat, bulk, tail = table.to_numpy().T
    least_ess = np.fmin(bulk, tail)
    if (high := r_hat > MAX_R_HAT).any():
        problems.append(f"R-hat reaches {r_hat[high].max():.3f} for {listing(terms[high].tolist())}")
    if (low := least_ess < MIN_ESS_PER_CHAIN * n_chains).any():
        problems.append(
            f"the effective sample size falls to {least_ess[low].min():.0f} for {listing(terms[low].tolist())}"
        )
    if np.isnan(r_hat).all():
        problems.append("the chains are too short to judge, or never moved")
    if n_divergences:
        problems.append(f"{n_divergences} transitions diverged")
    message = f"The chains may not have converged: {'; '.join(problems)}. Raise draws= and tune=."
    return [(ConvergenceWarning, message)] if problems else []
