"""Consistent monotone Aalen estimators, with each α_j constant on a few pieces of time.

Pooling is what makes them consistent. Non-negative least squares on single jumps cuts off the negative part
of every jump's noise, and that bias does not shrink as rows are added.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from hazardry.baselines.additive.nonnegative import concave_maximum, log_rate, quadratic_maximum
from hazardry.baselines.classical_fit import ClassicalFit
from hazardry.core.archive import record
from hazardry.core.checks import whole
from hazardry.core.data import SurvivalData
from hazardry.core.errors import ConvergenceWarning, DataError, RankWarning, listing
from hazardry.core.fits.additive import AdditiveFit
from hazardry.core.fits.fit import warn_of
from hazardry.core.fits.monotone import check_not_negative
from hazardry.core.limits import check_count, check_memory
from hazardry.core.outcomes import Surv
from hazardry.core.results.estimate import Estimate
from hazardry.core.results.noise import Noise, Source
from hazardry.core.results.spells import is_inside, spans, spells_of
from hazardry.core.results.uncertainty import Inverted, Limits, Normal, Uncertainty
from hazardry.core.rows import Rows

MAX_LEVELS = 5_000
_RANK_TOLERANCE = 1e-11


def piecewise(data: SurvivalData[Surv], method: str, breaks: Any) -> "PiecewiseAalenFit":
    """Estimate the levels of each piece on its own. Row i is at risk in it for the time e_i.

    "piecewise" maximises Σ_events log x_i'α - Σ_i e_i x_i'α over α ≥ 0; its covariance is the inverse of the
    expected information. "nonnegative" minimises α'Gα - 2 α' Σ_events x_i over α ≥ 0, with G = Σ_i e_i x_i x_i';
    its covariance is G⁻¹ (Σ_events x_i x_i') G⁻¹. Both covariances leave the constraint out of account.
    """
    edges, outcome, n_terms = _edges(data, breaks), data.outcome, len(data.terms)
    levels, covariance = np.zeros((len(edges) - 1, n_terms)), np.zeros((len(edges) - 1, n_terms, n_terms))
    piece_of = np.maximum(np.searchsorted(edges, outcome.exit) - 1, 0)
    start_of, log_likelihood, deficient, unsolved = outcome.start, 0.0, [], []
    for piece, (start, end) in enumerate(pairwise(edges)):
        exposure = data.weights * np.maximum(np.minimum(outcome.exit, end) - np.maximum(start_of, start), 0.0)
        dying = outcome.event & (piece_of == piece)
        total, name = exposure @ data.x, f"({start:.6g}, {end:.6g}]"
        if data.x[dying][:, total == 0].any():
            raise DataError(
                "A term is positive only for events at time 0, so its rate would be infinite. Remove the term "
                "or those rows."
            )
        seen = np.flatnonzero(total > 0)
        scaled = data.x[:, seen] / total[seen]  # the unknowns are now expected counts of events
        gram, x, counts = (scaled.T * exposure) @ scaled, scaled[dying], data.weights[dying]
        inverse, rank = _inverse(gram)
        deficient += [name] * (rank < n_terms)
        if not dying.any():
            continue
        if method == "piecewise":
            expected, solved = concave_maximum(log_rate, x, counts, np.ones(len(seen)))
            spread = _inverse(_information(scaled, exposure, expected))[0]
            log_likelihood += counts @ np.log(x @ expected) - expected.sum()
            unsolved += [name] * (not solved)
        else:
            expected = quadratic_maximum(gram + np.diag(1e-12 * np.diag(gram)), counts @ x)
            spread = inverse @ (x.T * counts) @ x @ inverse
        levels[piece, seen] = expected / total[seen]
        covariance[piece][np.ix_(seen, seen)] = spread / np.outer(total[seen], total[seen])

    fit = PiecewiseAalenFit(data=data, method=method, edges=edges, levels=levels, covariance=covariance)
    fit.log_likelihood = float(log_likelihood) if method == "piecewise" else np.nan
    if deficient:
        warn_of(
            fit,
            RankWarning,
            f"The rows at risk in {listing(deficient)} cannot tell the terms apart, so other coefficients fit "
            "as well there. Use fewer breaks or fewer terms.",
        )
    if unsolved:
        warn_of(fit, ConvergenceWarning, f"The likelihood was not maximised in {listing(unsolved)}. Use fewer breaks.")
    return fit


def _information(x: np.ndarray, exposure: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Σ e x x' / x'α, with each term given half an event at least, so that a level of 0 is not certain.

    The observed information sees only the rows with events, and is nearly singular in a piece with few.
    """
    hazard = x @ np.maximum(expected, 0.5)
    return (x.T * np.divide(exposure, hazard, out=np.zeros_like(hazard), where=hazard > 0)) @ x


def _edges(data: SurvivalData[Surv], breaks: Any) -> np.ndarray:
    """0, the breaks, and the end of the follow-up."""
    end, n_terms, event = float(data.follow_up[0]), len(data.terms), data.outcome.event
    if end == 0:
        raise DataError('Every time is 0, so there is no time at risk to give a rate. Use method="ols".')
    if breaks is None:
        breaks = max(1, min(round(data.n_events ** (1 / 3)), data.n_events // (5 * n_terms), MAX_LEVELS // n_terms))
    remedy = "Use fewer breaks."
    if np.ndim(breaks) == 0:
        n_pieces = whole("breaks, as a number of pieces,", breaks)
        check_count("levels", n_pieces * n_terms, MAX_LEVELS, remedy)
        if not event.any():
            return np.array([0.0, end])
        shares = np.arange(1, n_pieces) * data.n_events / n_pieces
        inner = data.outcome.exit[event][np.searchsorted(np.cumsum(data.weights[event]), shares)]
        return np.unique([0.0, *inner, end])
    given = np.asarray(breaks)
    inner = data.snap(given.astype(float)) if given.ndim == 1 and given.dtype.kind in "iuf" else np.array([np.nan])
    if not (((inner >= 0) & (inner <= end)).all() and (np.diff(inner) > 0).all()):
        raise DataError(f"breaks must be rising times within the follow-up, which ends at {end:g}, not {breaks!r}.")
    check_count("levels", (len(inner) + 1) * n_terms, MAX_LEVELS, remedy)
    return np.unique([0.0, *inner, end])


def _inverse(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """A generalised inverse that does not depend on the units of the terms, and the rank."""
    scale = np.sqrt(np.diag(matrix))
    scale = np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)
    values, vectors = np.linalg.eigh(matrix / scale)
    kept = values > _RANK_TOLERANCE
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T / scale, int(kept.sum())


@record("aalen_piecewise")
@dataclass(eq=False, repr=False, kw_only=True)
class PiecewiseAalenFit(AdditiveFit, ClassicalFit):
    """What `aalen` returns for "piecewise" and "nonnegative". Limits are normal, and cut off at 0.

    Attributes
    ----------
    edges : ndarray, shape (pieces + 1,)
        Piece k is (edges[k], edges[k + 1]].
    levels : ndarray, shape (pieces, terms)
    covariance : ndarray, shape (pieces, terms, terms)
    """

    method: str
    edges: np.ndarray
    levels: np.ndarray
    covariance: np.ndarray

    _steps = False
    _fills_gaps = True
    _beyond_follow_up = "carrying the nearest rates over"

    @property
    def title(self) -> str:
        return "Piecewise maximum likelihood" if self.method == "piecewise" else "Non-negative least squares"

    def details(self) -> dict[str, str]:
        return {"Breaks": listing([float(f"{edge:.4g}") for edge in self.edges[1:-1]], 12) or "none"}

    def coefficients(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """The regression functions α_j(t).

        Parameters
        ----------
        times : array_like, optional
            By default, a grid over the follow-up.
        given : float, optional
            Where the curves start.

        Returns
        -------
        Estimate
            Over `term` and `time`.
        """
        return self._term_curve("Coefficient", self._hazard, times, given, is_rate=True)

    @cached_property
    def _source(self) -> Source:
        from scipy import linalg

        return Source(linalg.block_diag(*self.covariance)[None])

    def _linear(self, gradient: np.ndarray) -> Normal:
        """Weighted sums of the levels; the last two axes of `gradient` are pieces and terms."""
        gradient = gradient.reshape(-1, self.levels.size)
        return Normal(gradient @ self.levels.ravel(), Noise.linear(self._source, gradient), bounds=(0.0, np.inf))

    def _for_rows(self, rows: Rows, by_piece: np.ndarray) -> Normal:
        """Σ_k by_piece[row, time, k] x'α_k, over (row, time)."""
        check_not_negative(rows.x, self.data.terms)
        size = len(rows.x) * by_piece.shape[1] * self._values_per_cell()
        check_memory(f"Curves for {len(rows.x):,} rows", size, "Ask for fewer rows in one call.")
        return self._linear(by_piece[..., None] * rows.x[:, None, None, :])

    def _time_in_pieces(self, rows: Rows, times: np.ndarray) -> np.ndarray:
        """How long each row's spell has spent in each piece by each time."""
        start, end = spans(rows, times)
        last = np.minimum(end[..., None], np.append(self.edges[1:-1], np.inf))
        return np.maximum(last - np.maximum(start[..., None], self.edges[:-1]), 0.0)

    def _hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        piece = np.searchsorted(self.edges[1:-1], times)
        return self._for_rows(rows, is_inside(rows, times)[..., None] * np.eye(len(self.levels))[piece])

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._for_rows(rows, self._time_in_pieces(rows, times))

    def _cumulative_coefficients(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._cumulative_hazard(rows, times)

    def _average_intensity(self, times: np.ndarray) -> Normal:
        at_risk, ends = self._mean_at_risk, np.minimum(times[:, None], self.edges)
        slot = np.searchsorted(at_risk.time, ends)
        area = at_risk.area[slot] + at_risk.level[slot] * (ends - np.append(0.0, at_risk.time)[slot])[..., None]
        return self._linear(np.diff(area, axis=1))

    def _first_passage(self, rows: Rows, level: float, origin: float) -> tuple[Uncertainty, np.ndarray]:
        """The estimate is exact. Its limits are where those of the curve reach the level, read off a fine grid."""
        start, rise = max(spells_of(rows)[0].min(), 0.0), -np.log(level)
        times = np.unique(np.linspace(self.edges[:-1], self.edges[1:], 1 + max(8, 400 // len(self.levels))))
        times = np.append(start, times[times > start])
        curve = self._cumulative_hazard(rows, times)

        def crossing(values: np.ndarray) -> np.ndarray:
            curves = np.maximum.accumulate(values.reshape(len(rows.x), -1), axis=1)
            after = (curves >= rise).argmax(axis=1)
            found = [
                np.interp(rise, c[k - 1 : k + 1], times[k - 1 : k + 1]) if k else np.inf
                for c, k in zip(curves, after, strict=True)
            ]
            return np.array(found) - origin

        def limits(prob: float) -> Limits:
            lower, upper = curve.interval(prob)
            return crossing(upper), crossing(lower)

        value = crossing(curve.value)
        return Inverted(value, limits), 1.0 * np.isinf(value)

    def _restricted_mean(self, rows: Rows, tau: float) -> Uncertainty:
        check_not_negative(rows.x, self.data.terms)
        width = self._time_in_pieces(rows, np.array([tau]))[:, 0]
        rise = rows.x @ self.levels.T * width
        alive = np.exp(rise - np.cumsum(rise, axis=1))
        areas = alive * width * special.exprel(-rise)
        start, stop = np.clip(spells_of(rows), 0.0, tau)
        total = areas.sum(axis=1) + np.exp(-rise.sum(axis=1)) * (tau - stop)
        later = total[:, None] - np.cumsum(areas, axis=1)
        within = np.divide(special.gammainc(2, rise), rise**2, out=np.full_like(rise, 0.5), where=rise > 1e-8)
        slope = -width * (later + alive * width * within)
        value = start + total
        return Normal(value, self._linear(slope[:, :, None] * rows.x[:, None, :]).noise, bounds=(0.0, tau))

    def _jump_times(self) -> np.ndarray:
        return self.edges

    def _default_times(self) -> np.ndarray:
        return np.union1d(np.linspace(0.0, self.edges[-1], 201), self.edges)

    def _values_per_cell(self) -> int:
        return 8 + 3 * self.levels.size
