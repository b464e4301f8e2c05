"""The maximum likelihood of interval-censored rows with delayed entry and proportional hazards (Finkelstein 1986).

Let H_j ≥ 0 be the rise of -log S over the j-th innermost interval, and Λ their running sum. A row with the relative
risk r that enters at e and has its event in (L, R] contributes

    -r (Λ(L) - Λ(e)) + log(1 - exp(-u)),    u = r (Λ(R) - Λ(L)).

This is concave in H. With Y_j the sum of r over the rows that are known to survive interval j, the Kuhn-Tucker
conditions are Σ_{rows that hold j} r / (e^u - 1) ≤ Y_j, with equality where H_j > 0. If Y_j is 0, H_j is infinite, and
the rows that hold j count as censored at L.

EM and convex-minorant steps find which H_j are positive, and Newton steps move those together with the coefficients.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hazardry.baselines.interval.mixture_solver import TOLERANCE
from hazardry.core.events.cuts import Cuts, Innermost
from hazardry.core.limits import check_memory
from hazardry.core.newton import backtrack, uphill
from hazardry.core.outcomes import Interval

MAX_ITERATIONS = 500


class RowsByInterval(NamedTuple):
    """The innermost intervals of all the strata, end to end, and the rows in terms of them.

    Row i survives the intervals from `entered[i]` to `lo[i] - 1`, and fails in one from `lo[i]` to `hi[i] - 1`. If it
    is censored, `hi[i]` is `lo[i]`.
    """

    left: np.ndarray
    right: np.ndarray
    includes_left: np.ndarray
    stratum: np.ndarray
    is_infinite: np.ndarray
    entered: np.ndarray
    lo: np.ndarray
    hi: np.ndarray

    @classmethod
    def of(cls, seen: Interval, stratum: np.ndarray, seams: np.ndarray | None = None) -> "RowsByInterval":
        """An entry ends an innermost interval as a right end does, since the risk set grows there (Frydman 1994).

        `seams`, as `seams_of` gives them, bound no interval.
        """
        n, late = len(stratum), seen.start > 0
        cuts = Cuts.of(np.append(seen.left, seen.start), np.tile(seen.right, 2), np.append(seen.includes_left, ~late))
        width = 2 * len(cuts.times)
        start, stop, entry = (cut + stratum * width for cut in (cuts.start[:n], cuts.stop[:n], cuts.start[n:]))
        is_left, is_entry = np.ones((2, n), dtype=bool) if seams is None else ~seams
        sets = Innermost.of(start[is_left], np.append(stop, entry[late & is_entry]))
        entered, lo, size = np.searchsorted(sets.start, entry), np.searchsorted(sets.start, start), len(sets.start)
        hi = np.where(seen.is_event, np.searchsorted(sets.stop, stop, side="right"), lo)
        is_infinite = (_over_runs(entered, lo, np.ones(n), size) == 0) & (_over_runs(lo, hi, np.ones(n), size) > 0)
        passed = np.append(0, np.cumsum(is_infinite))
        left, right = (cuts.times[cut % width // 2] for cut in (sets.start, sets.stop))
        hi = np.where(passed[hi] > passed[lo], lo, hi)
        return cls(left, right, sets.start % 2 == 0, sets.start // width, is_infinite, entered, lo, hi)


def seams_of(seen: Interval, weights: np.ndarray, *alike: np.ndarray) -> np.ndarray:
    """Whether each row's censoring, and whether its entry, is cancelled by the opposite among rows that are `alike`.

    That is so where one subject's follow-up is cut in two. Nothing happens there, to the likelihood or the risk set.
    """
    ends = [np.column_stack([time, *alike]) for time in (seen.left, seen.start)]
    place = np.unique(np.vstack(ends), axis=0, return_inverse=True)[1].reshape(2, -1)
    is_one = np.array([~seen.is_event & ~seen.includes_left, seen.start > 0])
    leaving, entering = (np.bincount(place[k], weights * is_one[k], place.max() + 1) for k in (0, 1))
    return is_one & np.array(
        [(entering >= leaving * (1 - 1e-12))[place[0]], (leaving >= entering * (1 - 1e-12))[place[1]]]
    )


class Point:
    """The likelihood and its derivatives at some H and coefficients."""

    def __init__(self, problem: "Problem", hazard: np.ndarray, coefficients: np.ndarray) -> None:
        self.problem, self.hazard, self.coefficients = problem, hazard, coefficients
        rows, w, total = problem.layout, problem.weights, np.append(0.0, np.cumsum(hazard))
        self.risk = np.exp(np.clip(problem.x @ coefficients + problem.offset, -200, 200))
        self.spent = self.risk * (total[rows.lo] - total[rows.entered])
        self.u = np.where(problem.fails, self.risk * (total[rows.hi] - total[rows.lo]), 0.0)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            self.slope = np.where(problem.fails, 1 / np.expm1(self.u), 0.0)
            self.value = float(w[problem.fails] @ np.log(-np.expm1(-self.u[problem.fails])) - w @ self.spent)

    @cached_property
    def bend(self) -> np.ndarray:
        """Minus the derivative of `slope` in u."""
        return self.slope * (1 + self.slope)

    @cached_property
    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """The two sides of each Kuhn-Tucker condition. Their difference is the score of H."""
        rows, weighted, size = self.problem.layout, self.problem.weights * self.risk, len(self.hazard)
        gain = _over_runs(rows.lo, rows.hi, weighted * self.slope, size)
        return np.maximum(gain, 0.0), np.maximum(_over_runs(rows.entered, rows.lo, weighted, size), 1e-300)

    @property
    def breach(self) -> float:
        """The largest breach of those conditions, as a share of the sum of the risks."""
        score = np.subtract(*self.sides) / (self.problem.weights @ self.risk)
        return float(np.maximum(score, np.minimum(-score, 1e4 * self.hazard))[self.problem.is_free].max(initial=0.0))

    @property
    def score(self) -> np.ndarray:
        """That of the coefficients."""
        return (self.problem.weights * (self.slope * self.u - self.spent)) @ self.problem.x


class Curvature:
    """The information of the coefficients and of Λ after each interval in `support`, with the other H held at 0.

    That of Λ is `root.T @ root`, which is sparse, since a row reads Λ at two places.

    Attributes
    ----------
    tilt : ndarray, shape (support, coefficients)
        Minus the change in the best Λ for one unit of each coefficient.
    profile : ndarray
        The information of the coefficients' profile likelihood.
    """

    def __init__(self, point: Point, support: np.ndarray) -> None:
        from scipy import sparse

        problem, n, m = point.problem, len(point.risk), int(support.sum())
        rows, w, x, place = problem.layout, problem.weights, problem.x, np.append(0, np.cumsum(support))

        def differences(start: np.ndarray, stop: np.ndarray, factor: np.ndarray) -> Any:
            entries = np.append(factor, -factor), (np.tile(np.arange(n), 2), np.append(place[stop], place[start]))
            return sparse.csc_array(entries, shape=(n, m + 1))[:, 1:]

        self.support, self.root = support, differences(rows.lo, rows.hi, point.risk * np.sqrt(w * point.bend))
        inside = point.slope - point.bend * point.u
        cross = differences(rows.entered, rows.lo, w * point.risk).T @ x
        cross -= differences(rows.lo, rows.hi, w * point.risk * inside).T @ x
        self.tilt = self.solve(cross) if x.size else cross
        self.profile = (x.T * (w * (point.spent - inside * point.u))) @ x - cross.T @ self.tilt

    @cached_property
    def solve(self) -> Callable[[np.ndarray], np.ndarray]:
        """Multiplies by the inverse of the information of Λ."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        information = self.root.T @ self.root
        ridge = sparse.diags_array(1e-12 * information.diagonal() + 1e-100, shape=information.shape)
        options: dict[str, Any] = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
        return splu(sparse.csc_array(information + ridge), **options).solve if self.support.any() else np.asarray

    def __getstate__(self) -> dict[str, Any]:
        """Without the factorisation, which cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "solve"}

    def loadings(self) -> np.ndarray:
        """A square root of the covariance of Λ given the coefficients, with a first row of 0 for its start."""
        from scipy import linalg

        m = self.root.shape[1]
        check_memory(f"The covariance of {m:,} masses", 4.0 * m**2, 'Round the times, or pass variance="none".')
        information = (self.root.T @ self.root).toarray()
        upper = linalg.cholesky(information + np.diag(1e-12 * information.diagonal() + 1e-100)) if m else information
        return np.pad(linalg.solve_triangular(upper, np.eye(m)), ((1, 0), (0, m == 0)))


class Problem:
    """Some rows, whose log relative risks are x'β + `offset`. The columns of x should have a scale near 1."""

    def __init__(
        self, layout: RowsByInterval, weights: np.ndarray, x: Any = None, offset: np.ndarray | float = 0.0
    ) -> None:
        self.layout, self.weights, self.offset, self.fails = layout, weights, offset, layout.hi > layout.lo
        self.x = np.zeros((len(weights), 0)) if x is None else x
        self.is_free = _over_runs(layout.lo, layout.hi, np.ones(len(weights)), len(layout.left)) > 0

    def at_zero(self) -> Point:
        """The maximum over H where the coefficients are 0."""
        alone = Problem(self.layout, self.weights, None, self.offset)
        start = self.is_free / np.bincount(self.layout.stratum, self.is_free).clip(1)[self.layout.stratum]
        return Point(self, alone.maximise(Point(alone, start, np.zeros(0)))[0].hazard, np.zeros(self.x.shape[1]))

    def maximise(self, point: Point) -> tuple[Point, np.ndarray]:
        """The maximum from a start, and the coefficients' last Newton step. Unless that is near 0, they diverge."""
        step = np.zeros(self.x.shape[1])
        for iteration in range(MAX_ITERATIONS if self.fails.any() else 0):
            point = self._minorant_step(self._em_step(point))
            if iteration >= 3 or self.x.size:  # before that, too many H are positive
                point, step, gain = self._newton_step(self._vertex(point))
                if gain < 1e-11 * (1 + abs(point.value)) and point.breach <= TOLERANCE:
                    break
        return self._vertex(point), step

    def _em_step(self, point: Point) -> Point:
        """EM for Poisson counts in each interval, of which a row's event says only that they are not all 0."""
        rows, (gain, surviving), size = self.layout, point.sides, len(point.hazard)
        holding = np.maximum(_over_runs(rows.lo, rows.hi, self.weights * point.risk, size), 0.0)
        factor = np.where(self.is_free, (gain + holding) / (surviving + holding), 0.0)
        return Point(self, point.hazard * factor, point.coefficients)

    def _minorant_step(self, point: Point) -> Point:
        """A diagonal Newton step in Λ, made monotone by pooling adjacent violators (Groeneboom and Wellner 1992)."""
        from scipy.optimize import isotonic_regression

        rows, free, place = self.layout, self.is_free, np.append(0, np.cumsum(self.is_free))
        bend = self.weights * point.risk**2 * point.bend
        curvature = np.bincount(place[np.append(rows.lo, rows.hi)], np.tile(bend, 2), place[-1] + 1)[1:]
        curvature = np.maximum(curvature, 1e-8 * curvature.mean() + 1e-100)
        slope = -np.diff(np.subtract(*point.sides)[free], append=0.0)
        total = isotonic_regression(np.cumsum(point.hazard[free]) + slope / curvature, weights=curvature).x
        target = np.zeros(len(free))
        target[free] = np.diff(np.maximum(total, 0.0), prepend=0.0)
        return self._towards(point, target, point.coefficients)

    def _vertex(self, point: Point) -> Point:
        """A point that is no worse, at which the information of Λ has full rank.

        With delayed entry, Λ may be free to shift at some places that no failing row ties to its start. The likelihood
        is linear in that shift, so it goes uphill until an H is 0.
        """
        from scipy import sparse

        rows = self.layout
        while True:
            support = np.flatnonzero(point.hazard > 0)
            ends = tuple(np.searchsorted(support, end[self.fails]) for end in (rows.lo, rows.hi))
            ties = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(len(support) + 1,) * 2)
            n_parts, part = sparse.csgraph.connected_components(ties, directed=False)
            if n_parts == 1:
                return point
            direction, hazard = np.diff(1.0 * (part == part[part != part[0]][0])), point.hazard.copy()
            if direction.min() == 0 or direction @ np.subtract(*point.sides)[support] < 0:
                direction = -direction
            hazard[support] += direction * hazard[support][direction < 0].min()
            point = Point(self, hazard, point.coefficients)

    def _newton_step(self, point: Point) -> tuple[Point, np.ndarray, float]:
        """The new point, the coefficients' whole step, and twice the gain that it promised. No H goes below 0."""
        support = point.hazard > 0
        curvature, slope = Curvature(point, support), -np.diff(np.subtract(*point.sides)[support], append=0.0)
        score, alone = point.score - slope @ curvature.tilt, curvature.solve(slope)
        step = uphill(curvature.profile, score, 1e-14 * self.weights.sum())
        taken, target = step / max(1.0, np.abs(step).max(initial=0.0)), point.hazard.copy()
        target[support] += np.diff(alone - curvature.tilt @ taken, prepend=0.0)
        return self._towards(point, target, point.coefficients + taken), step, float(slope @ alone + score @ step)

    def _towards(self, point: Point, hazard: np.ndarray, coefficients: np.ndarray) -> Point:
        """The first point that is no worse, going a whole, a half, a quarter ... of the way; or else `point`."""

        def along(share: float) -> Point:
            between = np.maximum((1 - share) * point.hazard + share * hazard, 0.0)
            return Point(self, between, point.coefficients + share * (coefficients - point.coefficients))

        found = backtrack(along, point.value, 12)
        return found[1] if found else point


def _over_runs(start: np.ndarray, stop: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """For each of `size` intervals, the sum of the values of the runs that hold it."""
    return np.cumsum(np.bincount(start, values, size + 1) - np.bincount(stop, values, size + 1))[:size]
