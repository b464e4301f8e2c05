"""The three maximum-likelihood estimators for one group of doubly censored rows.

They are those of chapter 2 of the interval-censoring thesis:

    joint       DGL, section 2.3     maximises Π_i Σ_j Σ_k α_ijk w_j f_k, (2.1)
    two_step    GL, section 2.4      the marginal likelihood (2.4) of w, then the conditional one (2.5) of f
    modified    ModGL, section 2.5   the same on innermost intervals: (2.9) for s, then (2.17) for f

The origin's masses, w or s, are `origin.mass`, and the elapsed time's, f, are `elapsed.mass`. α_ijk is 1 if row i
allows origin j with elapsed time k. An *entry* is one pair (i, j); the k that it allows run from `lo` to `hi` - 1.
A row's probability is then Σ share · s_j · (f_lo + ... + f_{hi - 1}) over its entries, where `share` is 1 unless
several lattice points split s_j.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hazardry.baselines.double import joint_em
from hazardry.baselines.interval import mixture_solver
from hazardry.baselines.interval.mass_fit import Masses, stretches
from hazardry.baselines.interval.mixture_solver import Mixture
from hazardry.baselines.interval.npmle import Solution
from hazardry.core.events.cuts import Cuts, Innermost, merge_runs, spread_runs
from hazardry.core.events.lattice import NEVER, Lattice, lattice_times
from hazardry.core.limits import check_memory
from hazardry.core.outcomes import DoubleInterval
from hazardry.core.times import merge_close_times

N_EM_STEPS = 100


class Part(NamedTuple):
    """The estimate of one of the two distributions."""

    solution: Solution
    masses: Masses
    candidates: Innermost
    """The sets that were offered mass."""
    span: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """From cuts to the open stretches of time that hold what lies between them."""


class Estimates(NamedTuple):
    """Both distributions. The entries are those of `elapsed.solution.rows`, whose rows have an origin."""

    origin: Part
    elapsed: Part
    origin_of: np.ndarray
    """For each entry, its mass of the origin."""
    share: np.ndarray
    marginal: np.ndarray
    """Shape (rows, 2): the masses that each row's origin interval holds. The rows with entries come first."""
    frequency: np.ndarray

    @property
    def origin_chances(self) -> np.ndarray:
        """The probability of each row's origin interval."""
        return mixture_solver.run_sums(self.origin.solution.mass, *np.ascontiguousarray(self.marginal.T))

    @property
    def log_likelihood(self) -> float:
        """The joint log likelihood."""
        n = len(self.elapsed.solution.rows.frequency)
        return self.elapsed.solution.log_likelihood + float(self.frequency[n:] @ np.log(self.origin_chances[n:]))


def modified(seen: DoubleInterval, count: np.ndarray, merge_times: bool) -> Estimates:
    """Turnbull's estimate of the origin, and then the elapsed time's masses given it, in continuous time.

    An origin in the innermost interval [q, p] puts the elapsed time of an exact end V in [V - p, V - q]. For
    a censored end the origin is taken at the middle of [q, p], as in (2.14).
    """
    order = _origins_first(np.isfinite(seen.origin_right), count)
    seen, count = seen.take(order), count[order]
    latest = np.minimum(seen.origin_right, seen.end_right)
    cuts = Cuts.of(seen.origin_left, latest, (seen.origin_left == latest) | (seen.closed == "both"))
    origin, marginal = _first_step(cuts.start, cuts.stop, count)
    n = int(np.isfinite(seen.origin_right).sum())
    row, j = _entries(*marginal[:n].T)
    q, p = cuts.times[origin.start[j] // 2], cuts.times[origin.stop[j] // 2]
    after, by, middle = seen.end_left[row], seen.end_right[row], (q + p) / 2
    exact = after == by
    left, right = np.where(exact, by - p, after - middle), np.where(exact, by - q, by - middle)
    from_zero = (left < 0) | ((after == 0) & np.isfinite(by))
    left, right = merge_close_times(left.clip(0), right) if merge_times else (left.clip(0), right)
    ends = Cuts.of(
        left, right, exact | from_zero | (left == right), ~exact | (origin.start[j] % 2 == 0) | (left == right)
    )
    sets = Innermost.of(ends.start, ends.stop)
    elapsed = Solution.of(sets, Mixture(row, sets.lo, sets.hi, origin.mass[j], count[:n]))
    parts = (_in_time(origin, Innermost.of(cuts.start, cuts.stop), cuts.times), _in_time(elapsed, sets, ends.times))
    return Estimates(*parts, j, np.ones(len(j)), marginal, count)


def two_step(lattice: Lattice, count: np.ndarray) -> Estimates:
    """As `modified`, on a lattice (Gómez and Lagakos 1994). The points of an innermost interval share its mass."""
    lattice, count, n = _merged(lattice, count)
    origin, marginal = _first_step(lattice.origin_lo, lattice.origin_hi, count)
    row, j = _entries(*marginal[:n].T)
    entry, point = _entries(origin.start[j], origin.stop[j])
    row, j = row[entry], j[entry]
    share, sets = 1 / (origin.stop - origin.start)[j], _elapsed_sets(lattice, row, point)
    elapsed = Solution.of(sets, Mixture(row, sets.lo, sets.hi, origin.mass[j] * share, count[:n]))
    candidates = Innermost.of(lattice.origin_lo, lattice.origin_hi)
    parts = (_on_lattice(origin, candidates, lattice.resolution), _on_lattice(elapsed, sets, lattice.resolution))
    return Estimates(*parts, j, share, marginal, count)


def joint(lattice: Lattice, count: np.ndarray) -> Estimates:
    """Both distributions at once, on a lattice (De Gruttola and Lagakos 1989).

    The joint likelihood can have many maxima. This is the highest of those reached from equal masses, from the
    two-step estimate, and from the best of many random starts.
    """
    lattice, count, n = _merged(lattice, count)
    row, point = _entries(lattice.origin_lo[:n], lattice.origin_hi[:n])
    origins = Innermost.of(np.append(point, lattice.origin_lo[n:]), np.append(point + 1, lattice.origin_hi[n:]))
    sets = _elapsed_sets(lattice, row, point)
    all_rows = np.append(row, np.arange(n, len(count)))
    marginal, _ = _first_step(lattice.origin_lo, lattice.origin_hi, count)
    lo, hi = _holding(origins.start, origins.stop, marginal.start, marginal.stop).T
    from_marginal = np.zeros(len(origins.start))
    owner, inside = spread_runs(lo, hi)
    from_marginal[inside] = marginal.mass[owner] / (hi - lo)[owner]
    first = Mixture(all_rows, origins.lo, origins.hi, np.ones(len(all_rows)), count)
    second = Mixture(row, sets.lo, sets.hi, np.ones(len(row)), count[:n])
    first, w, f, breach = _highest_maximum(first, second, from_marginal + 1e-9, len(sets.start))
    origin = Solution.at(origins, first, w, breach)
    j, live = origin.rows.lo[: len(row)], (origin.rows.hi > origin.rows.lo)[: len(row)]
    second = Mixture(row[live], sets.lo[live], sets.hi[live], origin.mass[j[live]], count[:n])
    parts = (
        _on_lattice(origin, origins, lattice.resolution),
        _on_lattice(
            Solution.at(sets, second, f, breach), sets._replace(lo=second.lo, hi=second.hi), lattice.resolution
        ),
    )
    held = _holding(origin.start, origin.stop, lattice.origin_lo, lattice.origin_hi)
    return Estimates(*parts, j[live], np.ones(live.sum()), held, count)


def _highest_maximum(
    first: Mixture, second: Mixture, marginal: np.ndarray, n_f: int
) -> tuple[Mixture, np.ndarray, np.ndarray, float]:
    """`first` with its coefficients at the highest maximum found, w and f there, and their Kuhn-Tucker breach."""
    marginal, given_marginal = marginal / marginal.sum(), np.full(n_f, 1 / n_f)
    conditional = second._replace(coef=marginal[first.lo[: len(second.row)]])
    mixture_solver.maximise(conditional, given_marginal, mixture_solver.MAX_ITERATIONS)
    starts = [
        (np.ones(len(marginal)), np.ones(n_f), N_EM_STEPS),
        (marginal, given_marginal, 0),
        *((w, f, 0) for w, f in joint_em.best_starts(first, second, len(marginal), n_f)),
    ]
    highest = -np.inf
    for w, f, n_em in starts:
        rows, w, f = first._replace(coef=first.coef.copy()), w / w.sum(), f / f.sum()
        breach = mixture_solver.maximise_jointly(rows, second, w, f, n_em)
        height = float(rows.frequency @ np.log(mixture_solver.chances(rows, w)))
        if height > highest + 1e-7:  # of equal maxima the first is kept, whatever their rounding errors
            highest, best = height, (rows, w, f, breach)
    return best


def _origins_first(has_origin: np.ndarray, count: np.ndarray) -> np.ndarray:
    return np.append(np.flatnonzero(has_origin & (count > 0)), np.flatnonzero(~has_origin & (count > 0)))


def _merged(lattice: Lattice, count: np.ndarray) -> tuple[Lattice, np.ndarray, int]:
    """The distinct rows, those with an origin first; their counts; and how many have an origin."""
    columns, count = merge_runs(list(lattice[2:]), count)
    lattice = Lattice(lattice.resolution, lattice.shift, *columns.T)
    order = _origins_first(lattice.has_origin, count)
    return lattice.take(order), count[order], int(lattice.has_origin[order].sum())


def _holding(start: np.ndarray, stop: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The run of the sets (start, stop) that each interval (first, last) holds."""
    return np.column_stack([np.searchsorted(start, first), np.searchsorted(stop, last, side="right")])


def _first_step(start: np.ndarray, stop: np.ndarray, count: np.ndarray) -> tuple[Solution, np.ndarray]:
    origin = Solution.of_intervals(start, stop, count)
    return origin, _holding(origin.start, origin.stop, start, stop)


def _entries(lo: np.ndarray, hi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    check_memory("The pairs of rows and origins", 20.0 * np.sum(hi - lo), "Round the times, or raise resolution=.")
    return spread_runs(lo, hi)


def _elapsed_sets(lattice: Lattice, row: np.ndarray, origin: np.ndarray) -> Innermost:
    stop = np.where(lattice.end_hi[row] < NEVER, lattice.end_hi[row] - origin, NEVER)
    return Innermost.of((lattice.end_lo[row] - origin).clip(0), stop)


def _in_time(solution: Solution, candidates: Innermost, times: np.ndarray) -> Part:
    def span(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return stretches(times[start // 2], times[stop // 2], start % 2 == 0)

    return Part(solution, solution.between(times), candidates, span)


def _on_lattice(solution: Solution, candidates: Innermost, step: float) -> Part:
    def ends(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return lattice_times(start, step), np.where(stop < NEVER, lattice_times(stop - 1, step), np.inf)

    def span(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return stretches(*ends(start, stop), True)

    left, right = ends(solution.start, solution.stop)
    masses = Masses(left, right, solution.mass, stretches(left, right, True)[left < right])
    return Part(solution, masses, candidates, span)
