"""Standard errors of the doubly censored estimators from the observed information, and where they are not unique."""

from typing import Any

import numpy as np

from hazardry.baselines import mixture_solver
from hazardry.baselines.double_estimators import Estimates, Part
from hazardry.baselines.mass_errors import MOST_DENSE, Loadings, Markov, interval_errors
from hazardry.baselines.mixture_solver import Mixture
from hazardry.core.errors import DataError

Errors = Loadings | Markov
_FLAT = 1e-9
"""A direction is flat if it has less than this share of the information that its coordinates have."""


def two_step_errors(best: Estimates) -> tuple[Errors, Errors]:
    """The errors of the origin's curve and of the elapsed time's, which allow for the origin being estimated.

    With B the marginal information of the origin, I the conditional information split into origin (1) and
    elapsed time (2), and E the sum over rows of the conditional score times the marginal score, the elapsed
    time's covariance is I22⁻¹ + I22⁻¹ (I21 B⁻¹ I12 - E B⁻¹ I12 - I21 B⁻¹ E') I22⁻¹ (Gómez and Lagakos 1994).
    """
    origin, rows = best.origin.solution, best.elapsed.solution.rows
    first = interval_errors(origin.rows.lo, origin.rows.hi, origin.rows.frequency, origin.mass)
    if len(rows.row) == len(rows.frequency):  # each row has one origin, so its mass cancels
        return first, interval_errors(rows.lo, rows.hi, rows.frequency, best.elapsed.solution.mass)
    _, by_elapsed, cross = _derivatives(best)
    marginal = _marginal_scores(best)
    both = (by_elapsed.T @ marginal[: by_elapsed.shape[0]]).toarray()
    inverse_first, _ = _inverse((marginal.T @ marginal).toarray())
    inverse, flat = _inverse((by_elapsed.T @ by_elapsed).toarray())
    middle = cross.T @ inverse_first @ cross - both @ inverse_first @ cross - cross.T @ inverse_first @ both.T
    return first, _loadings(inverse + inverse @ middle @ inverse, flat)


def joint_errors(best: Estimates) -> tuple[Errors, Errors]:
    """The errors of both curves, from the inverse of the joint information."""
    by_origin, by_elapsed, cross = _derivatives(best)
    alone = _marginal_scores(best)[by_origin.shape[0] :]
    first = (by_origin.T @ by_origin + alone.T @ alone).toarray()
    inverse, flat = _inverse(np.block([[first, cross], [cross.T, (by_elapsed.T @ by_elapsed).toarray()]]))
    n = len(first)
    return _loadings(inverse[:n, :n], flat[:n]), _loadings(inverse[n:, n:], flat[n:])


def ambiguous(part: Part, rows: Mixture) -> np.ndarray:
    """The stretches of time over which mass can move between sets with no change in any row's probability.

    `rows` are in terms of the part's candidates. Only sets that meet the Kuhn-Tucker bound can gain mass.
    """
    sets, solution = part.candidates, part.solution
    mass = np.zeros(len(sets.start))
    mass[np.searchsorted(sets.start, solution.start)] = solution.mass
    chances = mixture_solver.chances(rows, mass)
    open_to_mass = (mixture_solver.scores(rows, chances, len(mass)) > 1 - 1e-7) | (mass > 0)
    place, size = np.append(0, np.cumsum(open_to_mass)), int(open_to_mass.sum())
    if len(rows.row) == len(rows.frequency) or size > MOST_DENSE:
        return np.zeros((0, 2))
    values, shape = rows.coef / chances[rows.row], (len(chances), size)
    design = _differences(rows.row, place[rows.lo], place[rows.hi], values, shape)
    information = (design.T @ design).toarray()
    after = np.flatnonzero(_inverse(information)[1])
    return part.span(sets.start[open_to_mass][after], sets.stop[open_to_mass][after + 1])


def _differences(
    row: np.ndarray, lo: np.ndarray, hi: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> Any:
    """For `shape` (rows, masses), the derivative of Σ values · (S[lo] - S[hi]) by the curve S between masses."""
    from scipy import sparse

    entries = np.concatenate([values, -values]), (np.tile(row, 2), np.concatenate([lo, hi]))
    return sparse.csr_array(entries, shape=(shape[0], shape[1] + 1))[:, 1:-1]


def _marginal_scores(best: Estimates) -> Any:
    shape = len(best.frequency), len(best.origin.solution.mass)
    lo, hi = best.marginal.T
    return _differences(np.arange(shape[0]), lo, hi, np.sqrt(best.frequency) / best.origin_chances, shape)


def _derivatives(best: Estimates) -> tuple[Any, Any, np.ndarray]:
    """Each row's scores for the two curves, times the root of its count; and the cross information."""
    rows, f, j = best.elapsed.solution.rows, best.elapsed.solution.mass, best.origin_of
    n_rows, n_origins = len(rows.frequency), len(best.origin.solution.mass)
    if max(len(f), n_origins) > MOST_DENSE:
        raise DataError(
            f"The estimate has {max(len(f), n_origins):,} masses, and the information is inverted for at most "
            f'{MOST_DENSE:,}. Use variance="bootstrap", or round the times.'
        )
    chances = mixture_solver.chances(rows, f)
    scale = (np.sqrt(rows.frequency) / chances)[rows.row]
    runs = mixture_solver.run_sums(f, rows.lo, rows.hi)
    by_origin = _differences(rows.row, j, j + 1, scale * best.share * runs, (n_rows, n_origins))
    by_elapsed = _differences(rows.row, rows.lo, rows.hi, scale * rows.coef, (n_rows, len(f)))
    weight = (rows.frequency / chances)[rows.row] * best.share
    mixed = np.diff(_differences(j, rows.lo, rows.hi, weight, (n_origins, len(f))).toarray(), axis=0)
    return by_origin, by_elapsed, (by_origin.T @ by_elapsed).toarray() - mixed


def _inverse(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A generalised inverse, and the coordinates that move along a flat direction."""
    diagonal = np.diag(information)
    scale = np.sqrt(np.maximum(diagonal, 1e-20 * diagonal.max(initial=1.0)))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    firm = values > _FLAT
    axes = vectors[:, firm] / scale[:, None]
    return axes / values[firm] @ axes.T, (vectors[:, ~firm] ** 2).sum(axis=1) > 1e-8


def _loadings(covariance: np.ndarray, flat: np.ndarray) -> Loadings:
    values, vectors = np.linalg.eigh(covariance)
    return Loadings.of(np.where(flat[:, None], np.nan, vectors * np.sqrt(values.clip(0))))
