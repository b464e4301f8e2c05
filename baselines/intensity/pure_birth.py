"""The transition probabilities π_k of a pure birth process, without cancellation.

Jacobsen (1982, equation 4.3) defines them by divided differences, which lose every digit when rates are close.
Here they are sums of positive terms, held as logarithms, so even tiny ones keep their relative accuracy.
"""

from typing import Any

import numpy as np
from scipy import special

from hazardry.core.checks import positive
from hazardry.core.errors import DataError

_MOST_TERMS = 20_000
_MOST_WORK = 2e8


def transition_probabilities(rates: Any, intensity: float) -> np.ndarray:
    """The chances π_0, ..., π_K of exactly k events, for a process whose exposure after k events is `rates[k]`.

    Parameters
    ----------
    rates
        a_0, ..., a_K, which may be equal, nearly equal or 0. If the last is 0, the chances sum to 1.
    intensity
        The integral of α over the period, which is -log(1 - μ) for a jump μ, and -log β in Jacobsen (1982).
        If it is infinite, the process runs to its first rate of 0.

    Returns
    -------
    ndarray
        π_0, ..., π_K.

    References
    ----------
    Jacobsen (1982). Maximum-likelihood estimation in the multiplicative intensity model. Preprint 4, Institute of
    Mathematical Statistics, University of Copenhagen. Equations (4.2) and (4.3).

    Examples
    --------
    >>> import hazardry as hz
    >>> hz.baselines.transition_probabilities([2, 1, 0], intensity=0.693147).round(3)
    array([0.25, 0.5 , 0.25])
    """
    given = np.asarray(rates)
    if (
        given.ndim != 1
        or not given.size
        or given.dtype.kind not in "iuf"
        or not (np.isfinite(given) & (given >= 0)).all()
    ):
        raise DataError(f"rates must be a list of finite numbers from 0 on, not {rates!r}.")
    if isinstance(intensity, float) and intensity == np.inf:
        return 1.0 * ((given == 0) & (np.cumsum(given == 0) == 1))
    return np.exp(log_transitions(given * positive("intensity", intensity, zero=True)))


def log_transitions(a: np.ndarray) -> np.ndarray:
    """log π_k over one unit of time: the first row of the exponential of the bidiagonal generator."""
    spread, n = float(np.ptp(a)), len(a)
    halvings = max(int(np.ceil(np.log2(max(spread, 1.0)))), 0)
    series_work, squaring_work = n * spread, float(n) ** 3 * halvings
    if min(series_work, squaring_work) > _MOST_WORK:
        raise DataError(f"{n:,} rates that span {spread:.3g} expected events are too many. Use fewer.")
    if spread < _MOST_TERMS or series_work < squaring_work:
        return _series(a)
    matrix = np.full((n, n), -np.inf)
    for start in range(n):
        matrix[start, start:] = _series(a[start:] / 2.0**halvings)
    for left in range(halvings, 0, -1):
        np.fill_diagonal(matrix, -a / 2.0**left)  # exact, or each squaring would double its error
        matrix = np.array([np.logaddexp.reduce(row[:, None] + matrix, axis=0) for row in matrix])
    return np.append(-a[0], matrix[0, 1:])


def _series(a: np.ndarray) -> np.ndarray:
    """π_k = a_0 ⋯ a_(k-1) exp(-max a) Σ_m h_m / (m + k)!.

    h_m is the sum of all products of m of the gaps max a - a_j for j ≤ k, with repeats.
    """
    gaps = a.max() - a
    m = np.arange(int(gaps.max() + 10 * np.sqrt(gaps.max())) + 30)
    log_factorial = special.gammaln(np.arange(len(m) + len(a)) + 1.0)
    log_h, logs = np.where(m == 0, 0.0, -np.inf), np.empty(len(a))
    for k, gap in enumerate(gaps):
        if gap > 0:
            log_h = m * np.log(gap) + np.logaddexp.accumulate(log_h - m * np.log(gap))
        logs[k] = np.logaddexp.reduce(log_h - log_factorial[k : k + len(m)])
    with np.errstate(divide="ignore"):
        return logs - a.max() + np.append(0.0, np.cumsum(np.log(a[:-1])))
