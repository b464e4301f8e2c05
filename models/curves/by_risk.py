"""The curves of a Cox-type model: a baseline for each stratum, on which each row's relative risk acts."""

from collections.abc import Callable, Iterator

import numpy as np

from hazardry.core import paths
from hazardry.core.paths import Paths
from hazardry.core.results.discount import discount_of
from hazardry.core.results.passages import HORIZONS
from hazardry.core.results.spells import SPELL, alike, by_value, spells_of, within
from hazardry.core.results.uncertainty import Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.terms.log_risk import limited_exp
from hazardry.models.curves.baselines import BaselinePaths
from hazardry.models.curves.curves import ByDraws, Curves, Extent, Question, differences, spell_grid
from hazardry.models.curves.nodes import AT_NODE, Nodes, ScaledSurvival
from hazardry.models.curves.passages import FEW_ROWS
from hazardry.models.curves.series import accumulate_at_risks, areas_at_risks

LogRisksOfRows = Callable[[Rows, np.ndarray, float | None], np.ndarray]
"""From rows, draws and a time, or None for the average over time, to log relative risks of shape (draws, rows)."""
_RISKS_AT_ONCE = 1_000_000
_VALUES_AT_NODES = 60_000_000


class RiskCurves(Curves):
    """For any link, and for relative risks that change at some `breaks`."""

    def __init__(self, extent: Extent, source: BaselinePaths, log_risks: LogRisksOfRows, breaks: np.ndarray) -> None:
        super().__init__(extent, self._at_risk, source.length)
        self.source, self._log_risks, self.breaks = source, log_risks, breaks
        self.batch, self.jumps_are_chances = source.batch, source.jumps_are_chances

    def log_risks(self, rows: Rows, draws: np.ndarray, time: float | None = None) -> np.ndarray:
        return rows.extra[AT_NODE][:, draws].T if AT_NODE in rows.extra else self._log_risks(rows, draws, time)

    def period_risks(self, rows: Rows, draws: np.ndarray) -> np.ndarray:
        """The relative risks between the breaks, of shape (draws, periods, rows)."""
        return limited_exp(np.stack([self.log_risks(rows, draws, time) for time in (*self.breaks, np.inf)], axis=1))

    def for_many(self, question: Question, rows: Rows, times: np.ndarray) -> Uncertainty | None:
        if len(rows.x) <= FEW_ROWS or len(self.breaks) or question == "hazard":
            return None
        return self._at_nodes(question, self._nodes(rows), times)

    def mean_log_risks(self, rows: Rows) -> np.ndarray | None:
        if len(self.breaks):
            return None
        sums = self.extent.map(lambda some: self.log_risks(rows, some).sum(axis=0, keepdims=True), len(rows.x) / 10)
        return sums.sum(axis=0) / self.extent.n_draws

    def _nodes(self, rows: Rows) -> Nodes:
        return Nodes(self.log_risks, rows, self.extent)

    def _at_nodes(self, question: Question, nodes: Nodes, times: np.ndarray) -> Uncertainty | None:
        if (
            not nodes.are_fewer
            or self.extent.n_draws * len(times) * len(nodes.kinds.x) * nodes.count > _VALUES_AT_NODES
        ):
            return None
        return nodes.interpolated(self.answer(question, nodes.rows, times), 1.0 if question == "survival" else np.inf)

    def _from_baselines(
        self, rows: Rows, times: np.ndarray, summarise: Callable[[Paths, np.ndarray], np.ndarray]
    ) -> ByDraws:
        """A summary of each stratum's path within each spell, at the relative risks of all the rows that share it."""
        first, place = alike(rows, list(spells_of(rows)))
        kinds, members = rows.take(first), by_value(place)

        def run(draws: np.ndarray) -> np.ndarray:
            r, found = limited_exp(self.log_risks(rows, draws)), np.empty((len(draws), len(rows.x), len(times)))
            for own, path in zip(members, within(self._baselines(draws, kinds, times[-1]), kinds), strict=True):
                found[:, own] = summarise(path, r.take(own, axis=1))
            return found

        return run

    def _baselines(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        """The paths of each row's stratum."""
        baselines = {group: self.source.draw(draws, int(group), horizon) for group in np.unique(rows.group)}
        return (baselines[group] for group in rows.group)

    def _at_risk(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        baselines = self._baselines(draws, rows, horizon)
        some = max(1, _RISKS_AT_ONCE // (len(draws) * (len(self.breaks) + 1)))
        for start in range(0, len(rows.x), some):
            for risks in np.moveaxis(self.period_risks(rows.take(slice(start, start + some)), draws), -1, 0):
                yield self.source.at_risk(next(baselines), risks, self.breaks)


class LogisticCurves(RiskCurves):
    """Where one relative risk multiplies each of the baseline's chances of failing."""

    cost_of_a_cell = 1.0

    def exponents(self, rows: Rows, times: np.ndarray) -> ByDraws:
        return self._from_baselines(rows, times, lambda path, r: accumulate_at_risks(path, times, r, True))

    def cumulative_hazards(self, rows: Rows, times: np.ndarray) -> ByDraws:
        return self._from_baselines(
            rows, times, lambda path, r: r[..., None] * paths.accumulate(path, times, True)[:, None]
        )


class ProportionalCurves(RiskCurves):
    """Where -log S is one relative risk times the baseline's. The shortcuts that assume so are here alone."""

    cost_of_a_cell = 1.0

    def exponents(self, rows: Rows, times: np.ndarray) -> ByDraws:
        groups, place = np.unique(rows.group, return_inverse=True)
        grid = spell_grid(rows, times) if SPELL in rows.extra else times

        def levels(draws: np.ndarray) -> np.ndarray:
            return np.stack([self.source.levels(draws, int(group), grid) for group in groups], axis=1)

        def by_paths(draws: np.ndarray) -> np.ndarray:
            at_one = rows.having(AT_NODE, np.broadcast_to(0.0, (len(rows.x), self.extent.n_draws)))
            return self.along(at_one, times[-1], lambda p: paths.accumulate(p, times, False))(draws)

        plain = (
            differences(rows, times, place, levels, by_paths) if SPELL in rows.extra else lambda d: levels(d)[:, place]
        )
        return lambda draws: plain(draws) * limited_exp(self.log_risks(rows, draws))[..., None]

    def cumulative_hazards(self, rows: Rows, times: np.ndarray) -> ByDraws:
        if not self.jumps_are_chances:
            return self.exponents(rows, times)
        return self._from_baselines(rows, times, lambda path, r: accumulate_at_risks(path, times, r, False))

    def areas(self, rows: Rows, times: np.ndarray) -> ByDraws:
        if discount_of(rows):
            return super().areas(rows, times)
        return self._from_baselines(rows, times, lambda path, r: areas_at_risks(path, times[0], r)[..., None])

    def _at_nodes(self, question: Question, nodes: Nodes, times: np.ndarray) -> Uncertainty | None:
        if question != "survival":
            return super()._at_nodes(question, nodes, times)
        if self.extent.n_draws * len(times) * len(nodes.kinds.x) > _VALUES_AT_NODES:
            return None
        return ScaledSurvival(nodes, self.of_all(self.exponents(nodes.kinds, times), nodes.kinds, times))

    def _horizons(self, rows: Rows) -> tuple[int, ...]:
        """Among many rows that share a path, a few nearly always outlive the follow-up, and it would be drawn twice."""
        return HORIZONS[1:] if len(rows.x) > FEW_ROWS else HORIZONS

    def _sharing_a_path(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return alike(rows, list(spells_of(rows)))

    def _paths_to_search(
        self, draws: np.ndarray, kinds: Rows, horizon: float, rows: Rows, rises: np.ndarray
    ) -> Iterator[Paths]:
        rises /= limited_exp(self.log_risks(rows, draws))
        return self._baselines(draws, kinds, horizon)


def curves_by_risk(extent: Extent, source: BaselinePaths, log_risks: LogRisksOfRows, breaks: np.ndarray) -> RiskCurves:
    """The curves with the shortest routes that are right."""
    kind = RiskCurves if len(breaks) else ProportionalCurves if source.is_proportional else LogisticCurves
    return kind(extent, source, log_risks, breaks)
