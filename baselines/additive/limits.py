"""Where the two inconsistent monotone Aalen estimators go as the sample grows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.checks import by_name, checked_times
from hazardry.core.errors import DataError, refuse_rows
from hazardry.core.events.rates import Rate, checked_rate, integrate_rates, numeric_columns
from hazardry.core.fits.monotone import check_not_negative, log_jump_rate
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.tables import as_frame

_POINTS = 2**15
_CELLS = 128


def monotone_aalen_limits(
    covariates: Any, additive: Mapping[str, Rate], times: Any, *, prior: Any = None, weights: str | None = None
) -> pd.DataFrame:
    """The limits B_j of the NPMLE and D_j of the Beta-process posterior mean, beside the true A_j.

    Both are ∫ E[V_j S z'α] / r_j dt, where z is a subject's terms, S = exp(-z'A) and r_j = E[z_j S]. For B_j,
    V_j is 1 if z_j / r_j is the largest and 0 otherwise. For D_j, the V_j sum to 1 and are proportional to
    c_j α0_j z_j / r_j. Censoring that is independent of z cancels out.

    Parameters
    ----------
    covariates
        The distribution of the covariates: a table, whose rows are equally likely unless `weights` names a
        column of their chances; or a dict of independent frozen SciPy distributions, which are integrated
        over 32,768 Sobol points, to about three digits.
    additive
        The true α_j by column, as in `hazardry.simulate`. "Intercept" is a column of ones.
    times
        Where to evaluate the limits.
    prior
        A `BetaProcess` for each term, as a dict. By default, or if it is one for all, c_j α0_j cancels.

    Returns
    -------
    DataFrame
        `term`, `time`, `truth`, `npmle` and `beta_process`, by term and then by time.

    References
    ----------
    The monotone Aalen thesis (see Sources in the manual), Theorem 6 for B_j and Theorem 8 for D_j.

    Examples
    --------
    >>> import hazardry as hz
    >>> limits = hz.baselines.monotone_aalen_limits({"x": [0, 1]}, {"Intercept": 1, "x": 0}, times=1)
    >>> limits.round(3).to_numpy().tolist()
    [['Intercept', 1.0, 1.0, 0.5, 0.667], ['x', 1.0, 0.0, 1.0, 0.667]]
    """
    if not isinstance(additive, Mapping) or not additive:
        raise DataError(f'additive must be a dict of rates by term, such as {{"Intercept": 0.1}}, not {additive!r}.')
    terms, asked = list(additive), checked_times(times)
    rates = [checked_rate(f"additive[{term!r}]", rate) for term, rate in additive.items()]
    z, chance = _distribution(covariates, terms, weights)
    fine, integral = integrate_rates(rates, asked[-1] or 1.0, z.max(axis=0))
    if (np.diff(integral, axis=0) < 0).any():
        raise DataError("In a monotone Aalen model no α_j is negative. Correct additive=.")

    # The midpoint rule, on steps that are short both in time and in hazard. `alive` is each point's chance times S,
    # `failing` is that times z'dA, and `share` is z_j / r_j, each up to a factor that cancels.
    shares, mean_hazard = np.linspace(0.0, 1.0, _CELLS + 1), integral @ (chance @ z)
    by_hazard = np.interp(shares**2 * mean_hazard[-1], mean_hazard, fine)
    grid = np.unique(np.concatenate([asked, shares * fine[-1], by_hazard]))
    truth = np.column_stack([np.interp(grid, fine, column) for column in integral.T])
    emphasis = _emphasis(prior, terms, (grid[1:] + grid[:-1]) / 2)
    gains, columns = np.zeros((2, *truth.shape)), np.ascontiguousarray(z.T)
    for k, increment in enumerate(np.diff(truth, axis=0)):
        spent = (truth[k] + increment / 2) @ columns
        alive = chance * np.exp(spent.min() - spent)
        r = np.maximum(columns @ alive, np.finfo(float).tiny)
        failing, share = alive * (increment @ columns), columns * (r.min() / r)[:, None]
        largest = np.argmax(share >= share.max(axis=0) * (1 - 1e-12), axis=0)
        gains[0, k + 1] = np.bincount(largest, failing, len(terms)) / r
        share *= emphasis[k][:, None]
        total = share.sum(axis=0)
        gains[1, k + 1] = share @ np.divide(failing, total, out=np.zeros_like(total), where=total > 0) / r

    at = np.searchsorted(grid, asked)
    curves = dict(zip(("truth", "npmle", "beta_process"), (truth, *np.cumsum(gains, axis=1)), strict=True))
    labels = {"term": np.repeat(terms, len(asked)), "time": np.tile(asked, len(terms))}
    return pd.DataFrame(labels | {name: curve[at].T.ravel() for name, curve in curves.items()})


def _distribution(covariates: Any, terms: list[str], weights: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Points and their chances."""
    if isinstance(covariates, Mapping) and any(hasattr(law, "ppf") for law in covariates.values()):
        from scipy.stats import qmc

        if not all(hasattr(law, "ppf") for law in covariates.values()):
            raise DataError("covariates mixes distributions and columns. Give all one or all the other.")
        points = qmc.Sobol(len(covariates), scramble=False).random(_POINTS) + 0.5 / _POINTS
        covariates = {name: law.ppf(u) for (name, law), u in zip(covariates.items(), points.T, strict=True)}
    table = as_frame(covariates, "covariates")
    z = numeric_columns(table.assign(Intercept=1.0), terms, "covariates")
    check_not_negative(z, terms, table.index)
    chance = np.ones(len(z)) if weights is None else numeric_columns(table, [weights], "covariates")[:, 0]
    refuse_rows(chance < 0, table.index, f"The chances in {weights!r} cannot be negative", "Correct them.")
    if not (present := chance @ z > 0).all():
        raise DataError(f"Term {terms[int(present.argmin())]!r} is never positive, so it has no limit. Remove it.")
    return z[chance > 0], chance[chance > 0] / chance.sum()


def _emphasis(prior: Any, terms: list[str], times: np.ndarray) -> np.ndarray:
    """c_j α0_j up to a common factor, of shape (times, terms)."""
    priors = by_name("prior", prior, terms, BetaProcess)
    if not isinstance(prior, Mapping):
        return np.ones((len(times), len(terms)))
    logs = np.column_stack([log_jump_rate(one, times) for one in priors])
    if not np.isfinite(logs.max(axis=1)).all():
        raise DataError("At some of these times no term's prior guess has a finite, positive hazard.")
    return np.exp(logs - logs.max(axis=1, keepdims=True))
