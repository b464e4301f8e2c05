"""Standard errors of the doubly censored estimators from the observed information, and where they are not unique."""

from typing import Any, NamedTuple

import numpy as np

from hazardry.baselines.double.estimators import Estimates, Part
from hazardry.baselines.interval import mixture_solver
from hazardry.baselines.interval.mass_errors import MOST_DENSE, Loadings, Markov, interval_errors
from hazardry.baselines.interval.mass_projection import project
from hazardry.baselines.interval.mixture_solver import Mixture
from hazardry.core.errors import DataError

Errors = Loadings | Markov
_FLAT = 1e-9
"""A direction is flat if it has less than this share of the information that its coordinates have."""
_LEAST = 1e-6
"""It is also flat if its information is below this, which the solver's error alone can produce."""
FEWEST_DRAWS, MOST_DRAWS = 200, 1_000
_BLOCK = 50


class Both(NamedTuple):
    """The errors of the two curves."""

    origin: Errors
    elapsed: Errors
    constrained: float = 0.0
    """The share of draws in which a mass had to be held at 0. NaN if that failed, and the errors are linear."""


def two_step_errors(best: Estimates, seed: int) -> Both:
    """The errors of the origin's curve and of the elapsed time's, which allow for the origin being estimated.

    With B the marginal information of the origin, I the conditional information split into origin (1) and
    elapsed time (2), and E the sum over rows of the conditional score times the marginal score, the elapsed
    time's linear covariance is I22⁻¹ + I22⁻¹ (I21 B⁻¹ I12 - E B⁻¹ I12 - I21 B⁻¹ E') I22⁻¹ (Gómez and Lagakos
    1994). That is the covariance of I22⁻¹ (U - I21 B⁻¹ Z), for the conditional score U and the marginal score Z.
    Each of those two steps is then kept from making a mass negative. The origin's own errors are Turnbull's.
    """
    origin, rows, f = best.origin.solution, best.elapsed.solution.rows, best.elapsed.solution.mass
    first = interval_errors(origin.rows.lo, origin.rows.hi, origin.rows.frequency, origin.mass)
    if len(rows.row) == len(rows.frequency):  # each row has one origin, so its mass cancels
        return Both(first, interval_errors(rows.lo, rows.hi, rows.frequency, f))
    _, by_elapsed, cross = _derivatives(best)
    marginal = _marginal_scores(best)
    both = (by_elapsed.T @ marginal[: by_elapsed.shape[0]]).toarray()
    inverse_first, _ = generalised_inverse((marginal.T @ marginal).toarray())
    inverse, flat = generalised_inverse((by_elapsed.T @ by_elapsed).toarray())
    middle = cross.T @ inverse_first @ cross - both @ inverse_first @ cross - cross.T @ inverse_first @ both.T
    covariance = inverse + inverse @ middle @ inverse
    z, u = _resampled([marginal, by_elapsed], best.frequency, seed)
    shift = z @ inverse_first
    linear = (u - shift @ cross) @ inverse
    feasible = project((u - project(shift, inverse_first, [origin.mass]) @ cross) @ inverse, inverse, [f])
    if (share := _share_moved(feasible, linear)) > 0:
        covariance = _covariance(feasible, linear, np.diag(covariance))
    return Both(first, _loadings(covariance, flat), share)


def joint_errors(best: Estimates, seed: int) -> Both:
    """The errors of both curves, from the inverse of the joint information, with no mass let below 0."""
    from scipy import sparse

    by_origin, by_elapsed, cross = _derivatives(best)
    alone = _marginal_scores(best)[by_origin.shape[0] :]
    first = (by_origin.T @ by_origin + alone.T @ alone).toarray()
    second, rows = (by_elapsed.T @ by_elapsed).toarray(), best.elapsed.solution.rows
    inverse, flat = generalised_inverse(np.block([[first, cross], [cross.T, second]]))
    covariance, n, share = inverse, len(first), 0.0
    if len(rows.row) > len(rows.frequency):  # with one origin to each row, the likelihood is two of Turnbull's
        scores = [sparse.vstack([by_origin, alone]), by_elapsed]
        linear = np.hstack(_resampled(scores, best.frequency, seed)) @ inverse
        feasible = project(linear, inverse, [best.origin.solution.mass, best.elapsed.solution.mass])
        if (share := _share_moved(feasible, linear)) > 0:
            both = (by_origin.T @ by_elapsed).toarray()
            spread = np.block([[first, both], [both.T, second]])
            covariance = _covariance(feasible, linear, (inverse @ spread * inverse).sum(axis=1))
    return Both(_loadings(covariance[:n, :n], flat[:n]), _loadings(covariance[n:, n:], flat[n:]), share)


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
    design = curve_derivatives(rows.row, place[rows.lo], place[rows.hi], values, shape)
    information = (design.T @ design).toarray()
    after = np.flatnonzero(generalised_inverse(information)[1])
    return part.span(sets.start[open_to_mass][after], sets.stop[open_to_mass][after + 1])


def curve_derivatives(
    row: np.ndarray, lo: np.ndarray, hi: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> Any:
    """For `shape` (rows, masses), the derivative of Σ values · (S[lo] - S[hi]) by the curve S between masses."""
    from scipy import sparse

    entries = np.concatenate([values, -values]), (np.tile(row, 2), np.concatenate([lo, hi]))
    return sparse.csr_array(entries, shape=(shape[0], shape[1] + 1))[:, 1:-1]


def _marginal_scores(best: Estimates) -> Any:
    shape = len(best.frequency), len(best.origin.solution.mass)
    lo, hi = best.marginal.T
    return curve_derivatives(np.arange(shape[0]), lo, hi, np.sqrt(best.frequency) / best.origin_chances, shape)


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
    by_origin = curve_derivatives(rows.row, j, j + 1, scale * best.share * runs, (n_rows, n_origins))
    by_elapsed = curve_derivatives(rows.row, rows.lo, rows.hi, scale * rows.coef, (n_rows, len(f)))
    weight = (rows.frequency / chances)[rows.row] * best.share
    mixed = np.diff(curve_derivatives(j, rows.lo, rows.hi, weight, (n_origins, len(f))).toarray(), axis=0)
    return by_origin, by_elapsed, (by_origin.T @ by_elapsed).toarray() - mixed


def generalised_inverse(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A generalised inverse, and the coordinates that move along a flat direction."""
    diagonal = np.diag(information)
    scale = np.sqrt(np.maximum(diagonal, max(_LEAST / _FLAT, 1e-20 * diagonal.max(initial=1.0))))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    firm = values > _FLAT
    axes = vectors[:, firm] / scale[:, None]
    return axes / values[firm] @ axes.T, (vectors[:, ~firm] ** 2).sum(axis=1) > 1e-8


def _loadings(covariance: np.ndarray, flat: np.ndarray) -> Loadings:
    values, vectors = np.linalg.eigh(covariance)
    return Loadings.of(np.where(flat[:, None], np.nan, vectors * np.sqrt(values.clip(0))))


def _resampled(scores: list[Any], count: np.ndarray, seed: int) -> list[np.ndarray]:
    """Each total score in resamples of the rows, with shape (draws, places). `scores` cover the first rows.

    The counts are multinomial. Normal scores could make even a plain proportion negative, and projecting those
    would shrink an error that was right. Many masses or many rows get fewer draws.
    """
    affordable = 1e7 / max(sum(score.shape[1] for score in scores) ** 2, len(count))
    n_draws = int(np.clip(affordable, FEWEST_DRAWS, MOST_DRAWS))
    rng, total, blocks = np.random.default_rng(seed), count.sum(), []
    for _ in range(0, n_draws, _BLOCK):
        change = (rng.multinomial(int(total), count / total, _BLOCK) - count) / np.sqrt(count)
        blocks.append([change[:, : score.shape[0]] @ score for score in scores])
    return [np.vstack(parts) for parts in zip(*blocks, strict=True)]


def _share_moved(feasible: np.ndarray, linear: np.ndarray) -> float:
    return float((feasible != linear).any(axis=1).mean()) if np.isfinite(feasible).all() else np.nan


def _covariance(feasible: np.ndarray, linear: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """That of the feasible draws, scaled by what takes the linear ones to their known `variance`.

    The scaling cancels the simulation error wherever the constraints matter little.
    """
    simulated = linear.var(axis=0)
    ratio = np.divide(variance.clip(0), simulated, out=np.ones_like(simulated), where=simulated > 0)
    root = (feasible - feasible.mean(axis=0)) * np.sqrt(ratio / len(feasible))
    return root.T @ root
