"""Curves that wrap others: with no hazard after some time, with a waning effect, and with a background."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from hazardry.core.lifetimes.mortality import BACKGROUND, Mortality
from hazardry.core.likelihood.integrals import Quadrature
from hazardry.core.paths import Paths
from hazardry.core.results.discount import annuity, discount_of
from hazardry.core.results.pieces import Pieces
from hazardry.core.results.spells import SPELL, alike, by_value, during, is_inside, spans, spells_of
from hazardry.core.results.uncertainty import Draws, Uncertainty
from hazardry.core.rows import Rows
from hazardry.models.curves.curves import ByDraws, Curves, Question, grid_paths, paths_through
from hazardry.models.curves.passages import FEW_ROWS

_FIRST = "(first scenario) "
_WANING_STEPS = 48


class Wrapping(Curves):
    """A subclass gives `exponents` and `rates`. Paths are then on a grid, and areas come from quadrature."""

    cost_of_a_cell, jumps_are_chances = 3.0, False

    def __init__(self, inner: Curves, kinks: np.ndarray) -> None:
        super().__init__(inner.extent, self._on_grid, max(inner.length, 600))
        self.inner, self.kinks = inner, kinks

    def areas(self, rows: Rows, times: np.ndarray) -> ByDraws:
        return self.areas_of_smooth(rows, times[0], self.kinks)

    def _on_grid(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        return paths_through(self, draws, rows, self._grid(horizon))

    def _grid(self, horizon: float) -> np.ndarray:
        grid = self.extent.grid(horizon)
        return np.union1d(grid, self.kinks[(self.kinks > 0) & (self.kinks < grid[-1])])


class EndedCurves(Curves):
    """Every row's spell stops at one time."""

    def __init__(self, inner: Curves, end: float) -> None:
        super().__init__(inner.extent, inner.paths, inner.length)
        self._inner, self._cut = inner, partial(during, start=-np.inf, stop=end)
        self.cost_of_a_cell, self.jumps_are_chances = inner.cost_of_a_cell, False

    def exponents(self, rows: Rows, times: np.ndarray) -> ByDraws:
        return self._inner.exponents(self._cut(rows), times)

    def rates(self, rows: Rows, times: np.ndarray) -> ByDraws:
        return self._inner.rates(self._cut(rows), times)

    def areas(self, rows: Rows, times: np.ndarray) -> ByDraws:
        return self._inner.areas(self._cut(rows), times)

    def passage_times(
        self, rows: Rows, rises: np.ndarray, draws: np.ndarray, horizon: float, after: np.ndarray | None = None
    ) -> np.ndarray:
        return self._inner.passage_times(self._cut(rows), rises, draws, horizon, after)


def beside_first(rows: Rows, first: Rows) -> Rows:
    """Members of a scenario, who also carry what they would be in the first."""
    carried = {"x": first.x, "group": first.group[:, None], **first.extra}
    return rows._replace(extra={**rows.extra, **{_FIRST + name: values for name, values in carried.items()}})


class WaningCurves(Wrapping):
    """The log ratio of each row's hazard to that in the first scenario falls evenly to 0 between two times."""

    def __init__(self, inner: Curves, kinks: np.ndarray, start: float, stop: float) -> None:
        super().__init__(inner, np.append(kinks, [start, stop]))
        self._edges = np.linspace(start, stop, _WANING_STEPS + 1 if stop > start else 1)

    def exponents(self, rows: Rows, times: np.ndarray) -> ByDraws:
        """In each short step, the ratio is that of the two rises to the power that holds at its middle."""
        edges, (start, end) = self._edges, (np.maximum(ends, 0.0) for ends in spans(rows, times))
        grid = np.unique(np.concatenate([edges, start.ravel(), end.ravel()]))
        own, first = (self.inner.exponents(one, grid) for one in self._both(rows))
        at_edges, step = np.searchsorted(grid, edges), np.searchsorted(edges, grid)
        powers, row = 1 - (np.arange(len(edges) - 1) + 0.5) / (len(edges) - 1), np.arange(len(rows.x))[:, None]

        def run(draws: np.ndarray) -> np.ndarray:
            levels, theirs = own(draws), first(draws)
            rises = [np.maximum(np.diff(one[..., at_edges]), 1e-300) for one in (levels, theirs)]
            ratios = np.pad(
                np.exp(powers * (np.log(rises[0]) - np.log(rises[1]))), [(0, 0), (0, 0), (1, 1)], constant_values=1
            )
            waned = ratios[..., step] * np.diff(theirs, prepend=0.0)
            total = np.cumsum(np.where(step == 0, np.diff(levels, prepend=0.0), waned), axis=-1)
            return np.maximum(
                total[:, row, np.searchsorted(grid, end)] - total[:, row, np.searchsorted(grid, start)], 0.0
            )

        return run

    def rates(self, rows: Rows, times: np.ndarray) -> ByDraws:
        (own, first), inside = (self.inner.rates(one, times) for one in self._both(rows)), is_inside(rows, times)
        power = np.where(times <= self._edges[0], 1.0, np.interp(times, self._edges[[0, -1]], [1.0, 0.0]))
        return lambda draws: np.where(inside, own(draws) ** power * first(draws) ** (1 - power), 0.0)

    def _both(self, rows: Rows) -> tuple[Rows, Rows]:
        carried = {name.removeprefix(_FIRST): v for name, v in rows.extra.items() if name.startswith(_FIRST)}
        own = rows.without(SPELL)
        x, group = carried.pop("x"), carried.pop("group")[:, 0]
        return own, own._replace(x=x, group=group, extra={**own.extra, **carried})


class BackgroundCurves(Wrapping):
    """All causes. Rows that differ only in the life table share the curves of the excess."""

    def __init__(self, net: Curves, kinks: np.ndarray, table: Mortality, multipliers: np.ndarray) -> None:
        """There is one multiplier, or one for each draw."""
        super().__init__(net, kinks)
        self._table, self._multipliers = table, multipliers

    def exponents(self, rows: Rows, times: np.ndarray) -> ByDraws:
        kinds, place = _net_kinds(rows)
        net, known = self.inner.exponents(kinds, times), self._rises(rows, times)
        return lambda draws: net(draws)[:, place] + self._times(draws, known)

    def rates(self, rows: Rows, times: np.ndarray) -> ByDraws:
        kinds, place = _net_kinds(rows)
        net = self.inner.rates(kinds, times)
        known = self._table._hazards(rows.extra[BACKGROUND], times[None])[1] * is_inside(rows, times)
        return lambda draws: net(draws)[:, place] + self._times(draws, known)

    def areas(self, rows: Rows, times: np.ndarray) -> ByDraws:
        (kinds, place), (start, stop) = _net_kinds(rows), np.clip(spells_of(rows), 0.0, times[0])
        if len(self._multipliers) > 1 or 4 * len(kinds.x) > len(rows.x):
            return super().areas(rows, times)
        nodes, weights = Quadrature.of(start, np.append(stop, self.kinks), self.extent.end, times[0], discount_of(rows))
        net, weights = (
            self.inner.survivals(kinds, nodes),
            weights * np.exp(-self._multipliers * self._rises(rows, nodes)),
        )
        members, before = by_value(place), annuity(rows, start)

        def run(draws: np.ndarray) -> np.ndarray:
            areas, each = np.empty((len(draws), len(rows.x))), net(draws)
            for kind, own in enumerate(members):
                areas[:, own] = each[:, kind] @ weights[own].T
            return (areas + before)[..., None]

        return run

    def for_many(self, question: Question, rows: Rows, times: np.ndarray) -> Uncertainty | None:
        is_worth_it = question == "survival" and len(rows.x) > FEW_ROWS and len(self._multipliers) == 1
        return _Products(self, rows, times) if is_worth_it else None

    def _rises(self, rows: Rows, times: np.ndarray) -> np.ndarray:
        cumulative = self._table._hazards(rows.extra[BACKGROUND], np.maximum(np.hstack(spans(rows, times)), 0.0))[0]
        return cumulative[:, 1:] - cumulative[:, :1]

    def _times(self, draws: np.ndarray, known: np.ndarray) -> np.ndarray:
        return known * (self._multipliers[draws, None, None] if len(self._multipliers) > 1 else self._multipliers)

    def _on_grid(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        times, (kinds, place) = self._grid(horizon), _net_kinds(whole := rows.without(SPELL))
        known, last, net = self._rises(whole, times), -1, np.zeros(0)
        for i, kind in enumerate(place):
            if kind != last:
                last, net = kind, self.inner.exponents(kinds.take([kind]), times)(draws)
            yield grid_paths(times, (net + self._times(draws, known[i : i + 1]))[:, 0])


class _Products(Pieces):
    """Survival from all causes. A mean over the rows needs the net curve of each kind only once."""

    def __init__(self, curves: BackgroundCurves, rows: Rows, times: np.ndarray) -> None:
        self._curves, self._rows, self._times = curves, rows, times
        plain = Pieces.of_rows(self._block, (len(rows.x), 1, len(times)), curves.extent.n_draws)
        super().__init__(plain.part, plain.size, plain.values_per_cell, plain.step)

    def _block(self, rows: np.ndarray, times: np.ndarray) -> Draws:
        values = self._curves.answer("survival", self._rows.take(rows), self._times[times])
        return Draws(values.reshape(*self._curves.extent.shape, -1))

    def total(self, weights: np.ndarray, multiplier: Uncertainty | None = None) -> Uncertainty:
        curves, times, (kinds, place) = self._curves, self._times, _net_kinds(self._rows)
        known, members = (
            weights[:, None] * np.exp(-curves._multipliers * curves._rises(self._rows, times)),
            by_value(place),
        )
        each = multiplier.values.reshape(curves.extent.n_draws, -1) if isinstance(multiplier, Draws) else None
        net, sums = curves.inner.survivals(kinds, times), np.array([known[own].sum(axis=0) for own in members])

        def run(draws: np.ndarray) -> np.ndarray:
            factors = sums if each is None else np.stack([each[np.ix_(draws, own)] @ known[own] for own in members], 1)
            return (net(draws) * factors).sum(axis=1)

        return Draws(curves.of_all(run, kinds, times).reshape(*curves.extent.shape, -1))


def _net_kinds(rows: Rows) -> tuple[Rows, np.ndarray]:
    net = rows.without(BACKGROUND).without(_FIRST + BACKGROUND)
    first, place = alike(net)
    return net.take(first), place
