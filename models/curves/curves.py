"""`Curves`: the one object from which a Bayesian fit takes its survival, hazards, means and quantiles.

The base class works from whole paths, which every model has. A subclass has a shorter route to the same numbers, or
wraps other curves to modify them.
"""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from hazardry.core import paths
from hazardry.core.errors import DataError
from hazardry.core.likelihood.integrals import Quadrature
from hazardry.core.limits import check_memory
from hazardry.core.paths import Paths
from hazardry.core.results.discount import annuity, discount_of
from hazardry.core.results.passages import HORIZONS
from hazardry.core.results.spells import SPELL, alike, by_value, spans, spells_of, within
from hazardry.core.results.uncertainty import Uncertainty
from hazardry.core.rows import Rows
from hazardry.models.curves.passages import FEW_ROWS, rises_to_times
from hazardry.samplers.threads import in_batches

PathsOfRows = Callable[[np.ndarray, Rows, float], Iterator[Paths]]
"""For each row in turn, its paths of -log S in some draws, right up to a horizon at least.

Draws are numbered through the chains. A path must not depend on the horizon, on the other draws or on the other rows,
and takes no account of spells. This is called from several threads.
"""
ByDraws = Callable[[np.ndarray], np.ndarray]
"""From the numbers of some draws to an array of shape (draws, rows, times)."""
Question = Literal["survival", "cumulative_hazard", "hazard", "area"]
SAFE_TO_SUBTRACT = 1e4
"""Past this, -log S before a spell would cost the increments within it their digits."""
_SHARES = np.append(np.geomspace(1e-6, 0.125, 300, endpoint=False), np.linspace(0.125, 1, 176))
_IN_CACHE = 400_000


class Extent(NamedTuple):
    """The numbers of chains and draws; and when the follow-up starts and ends."""

    shape: tuple[int, int]
    start: float
    end: float
    farthest: float
    """The latest time that may be asked about."""

    @property
    def n_draws(self) -> int:
        return self.shape[0] * self.shape[1]

    def grid(self, horizon: float) -> np.ndarray:
        """Times, to a horizon at least, between which a smooth -log S is straight to about four digits."""
        span = self.end - self.start
        later = 1.02 ** np.arange(1, np.log(max((horizon - self.start) / span, 1.0)) / np.log(1.02) + 1)
        before = np.linspace(0, self.start, 101 if self.start else 0)[1:]
        times = np.concatenate([before, self.start + span * _SHARES[:-1], [self.end], self.start + span * later])
        return times[: np.searchsorted(times, horizon) + 1]

    def map(self, function: ByDraws, length: float, draws: np.ndarray | None = None, multiple: int = 1) -> np.ndarray:
        """A function of the draws' numbers, in threads, on few enough at a time for `length` values each."""
        numbers = np.arange(self.n_draws) if draws is None else draws
        return np.concatenate(in_batches(lambda batch: function(numbers[batch]), len(numbers), length, multiple))


class Curves:
    """The posterior curves of any rows. Each row counts only the hazard within its spell.

    Attributes
    ----------
    length : int
        Roughly how many entries a path has, which sets how many draws are handled at a time.
    batch : int
        The multiples in which draws are best taken.
    cost_of_a_cell : float
        What each row and time adds to `length`.
    jumps_are_chances : bool
        Whether a jump v of -log S adds 1 - e^(-v) to the cumulative hazard, as in a product integral, and not v.
    """

    batch, cost_of_a_cell, jumps_are_chances = 1, 0.0, True

    def __init__(self, extent: Extent, source: PathsOfRows, length: int) -> None:
        self.extent, self.paths, self.length = extent, source, length

    def answer(self, question: Question, rows: Rows, times: np.ndarray) -> np.ndarray:
        """In every draw, of shape (draws, rows, times). An area is up to one time."""
        routes = {
            "survival": self.survivals,
            "cumulative_hazard": self.cumulative_hazards,
            "hazard": self.rates,
            "area": self.areas,
        }
        return self.of_all(routes[question](rows, times), rows, times)

    def for_many(self, question: Question, rows: Rows, times: np.ndarray) -> Uncertainty | None:
        """The same cells, if there is a quicker way to those of many rows than one by one."""
        return None

    def mean_log_risks(self, rows: Rows) -> np.ndarray | None:
        """Numbers that rank the rows of a stratum at every time, if there are such."""
        return None

    # The routes. Each does once what all the draws share.

    def exponents(self, rows: Rows, times: np.ndarray) -> ByDraws:
        """-log S."""
        by_paths = self.along(rows, times[-1], lambda p: paths.accumulate(p, times, False))
        if SPELL not in rows.extra or len(rows.x) <= FEW_ROWS:
            return by_paths
        (first, place), grid = alike(plain := rows.without(SPELL)), spell_grid(rows, times)
        if len(first) * len(grid) > 4 * len(rows.x) * len(times):
            return by_paths
        return differences(rows, times, place, self.exponents(plain.take(first), grid), by_paths)

    def survivals(self, rows: Rows, times: np.ndarray) -> ByDraws:
        exponents = self.exponents(rows, times)
        return lambda draws: np.exp(-exponents(draws))

    def cumulative_hazards(self, rows: Rows, times: np.ndarray) -> ByDraws:
        if not self.jumps_are_chances:
            return self.exponents(rows, times)
        return self.along(rows, times[-1], lambda p: paths.accumulate(p, times, True))

    def rates(self, rows: Rows, times: np.ndarray) -> ByDraws:
        """The hazard, apart from any jumps."""
        return self.along(rows, times[-1], lambda p: paths.rate(p, times))

    def areas(self, rows: Rows, times: np.ndarray) -> ByDraws:
        """The integral of S up to one time. A discount acts as one more hazard."""
        tau, rate = times[0], discount_of(rows)

        def area(own: Paths) -> np.ndarray:
            if rate:
                own = paths.weighted_sum(
                    own, 1.0, grid_paths(times, np.full((len(own.bounds) - 1, 1), rate * tau)), 1.0
                )
            return paths.area(own, tau)[:, None]

        return self.along(rows, tau, area)

    def areas_of_smooth(self, rows: Rows, tau: float, kinks: np.ndarray) -> ByDraws:
        """`areas`, by quadrature, for curves that are smooth but at the `kinks`."""
        start, stop = np.clip(spells_of(rows), 0.0, tau)
        times, weights = Quadrature.of(start, np.append(stop, kinks), self.extent.end, tau, discount_of(rows))
        survivals = self.survivals(rows, times)

        def run(draws: np.ndarray) -> np.ndarray:
            size = max(1, _IN_CACHE // (len(rows.x) * len(times)))
            parts = (survivals(draws[k : k + size]) for k in range(0, len(draws), size))
            return (
                np.concatenate([(part * weights).sum(axis=-1, keepdims=True) for part in parts])
                + annuity(rows, start)[:, None]
            )

        return run

    def passage_times(
        self, rows: Rows, rises: np.ndarray, draws: np.ndarray, horizon: float, after: np.ndarray | None = None
    ) -> np.ndarray:
        """When -log S of each row has first risen by `rises`, which broadcast to (draws, rows), since `after`."""
        first, place = self._sharing_a_path(rows)
        kinds, members = rows.take(first), by_value(place)
        found = np.empty((len(draws), len(rows.x)), order="F")  # a row's draws then lie together, to be summarised
        rises, after = np.broadcast_to(rises, found.shape), np.full(len(rows.x), -np.inf) if after is None else after

        def fill(batch: slice) -> None:
            values = np.array(rises[batch], order="C")
            each = self._paths_to_search(draws[batch], kinds, horizon, rows, values)
            for own, path in zip(members, within(each, kinds), strict=True):
                rises_to_times(path, values, after, own)
            found[batch] = values

        in_batches(fill, len(draws), self.length_to(horizon) + len(rows.x), self.batch)
        return found

    def first_passages(self, rows: Rows, rise: float) -> np.ndarray:
        """When -log S has risen so far, in every draw. The paths are taken further only for those that need it."""
        self.check_size(rows, latest := spells_of(rows)[0].max())
        (_, start, end, farthest), shape = self.extent, (self.extent.n_draws, len(rows.x))
        passage, draws, some = np.empty(shape, order="F"), np.arange(shape[0]), np.arange(shape[1])
        horizons = [start + multiple * (end - start) for multiple in self._horizons(rows)]
        for horizon in np.maximum(horizons + [farthest] * (farthest > HORIZONS[-1] * end), latest).tolist():
            found = self.passage_times(rows.take(some), np.array([[rise]]), draws, horizon)
            found[found > horizon] = np.inf
            if found.shape == shape:
                passage = found
            else:
                passage[np.ix_(draws, some)] = found
            is_open = np.isinf(found)
            draws, some = draws[is_open.any(axis=1)], some[is_open.any(axis=0)]
            if not draws.size:
                break
        return passage

    # Shared steps.

    def along(
        self, rows: Rows, horizon: float, summarise: Callable[[Paths], np.ndarray], source: PathsOfRows | None = None
    ) -> ByDraws:
        """A summary of each row's paths, or of those from another `source`."""

        def run(draws: np.ndarray) -> np.ndarray:
            each = within((source or self.paths)(draws, rows, horizon), rows)
            return np.stack([summarise(row) for row in each], axis=1)

        return run

    def of_all(self, route: ByDraws, rows: Rows, times: np.ndarray) -> np.ndarray:
        """A route, taken for every draw."""
        self.check_size(rows, times[-1])
        length = self.length_to(times[-1]) + self.cost_of_a_cell * len(rows.x) * len(times)
        return self.extent.map(np.errstate(over="ignore")(route), length, multiple=self.batch)

    def length_to(self, horizon: float) -> float:
        return self.length * max(1.0, horizon / self.extent.end)

    def check_size(self, rows: Rows, horizon: float) -> None:
        if horizon > (limit := self.extent.farthest):
            raise DataError(
                f"Time {horizon:g} is too far past the follow-up, which ends at {self.extent.end:g}; "
                f"the limit is {limit:g}. Check the unit of time."
            )
        n_values = self.extent.n_draws * len(rows.x)
        check_memory(f"Draws for {len(rows.x):,} rows", n_values, "Ask for fewer rows in one call.")

    def _horizons(self, rows: Rows) -> tuple[int, ...]:
        return HORIZONS

    def _sharing_a_path(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return alike(rows)

    def _paths_to_search(
        self, draws: np.ndarray, kinds: Rows, horizon: float, rows: Rows, rises: np.ndarray
    ) -> Iterator[Paths]:
        """A path for each kind of row. The rows' `rises` may be changed to suit them."""
        return self.paths(draws, kinds, horizon)


def grid_paths(times: np.ndarray, levels: np.ndarray) -> Paths:
    """The paths that go straight between some levels, of shape (draws, times)."""
    drift = np.maximum(np.diff(levels, prepend=0.0), 0.0).ravel()
    return Paths(np.arange(len(levels) + 1) * len(times), np.tile(times, len(levels)), drift, np.zeros(len(drift)))


def paths_through(curves: Curves, draws: np.ndarray, rows: Rows, times: np.ndarray) -> Iterator[Paths]:
    """Each row's whole paths, straight between its values of -log S at some times."""
    whole = rows.without(SPELL)
    return (grid_paths(times, curves.exponents(whole.take([i]), times)(draws)[:, 0]) for i in range(len(rows.x)))


def spell_grid(rows: Rows, times: np.ndarray) -> np.ndarray:
    """The times at which whole curves must be known, to give those within the rows' spells."""
    start, end = spans(rows, times)
    return np.unique(np.append(start[start >= 0], end))


def differences(rows: Rows, times: np.ndarray, place: np.ndarray, whole: ByDraws, otherwise: ByDraws) -> ByDraws:
    """-log S within each row's spell, from the `whole` curves on `spell_grid`, among which each row has a `place`."""
    (start, end), grid = spans(rows, times), spell_grid(rows, times)
    first, last = (np.searchsorted(grid, ends) for ends in (start, end))

    def run(draws: np.ndarray) -> np.ndarray:
        levels = whole(draws)
        before = np.where(start >= 0, levels[:, place[:, None], first], 0.0)
        return levels[:, place[:, None], last] - before if before.max() < SAFE_TO_SUBTRACT else otherwise(draws)

    return run
