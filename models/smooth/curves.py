"""The posterior curves of a `Form`."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from hazardry.core import paths
from hazardry.core.likelihood.arithmetic import ARRAYS
from hazardry.core.likelihood.forms import Form, FormulaForm
from hazardry.core.likelihood.integrals import first_reaching
from hazardry.core.paths import Paths
from hazardry.core.priors.tail import Tail
from hazardry.core.results.spells import is_inside, spans, spells_of
from hazardry.core.results.uncertainty import Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.terms.log_risk import limited_exp
from hazardry.models.curves.baselines import BaselinePaths
from hazardry.models.curves.by_risk import LogRisksOfRows, ProportionalCurves, RiskCurves
from hazardry.models.curves.curves import ByDraws, Extent, Question, grid_paths, paths_through
from hazardry.models.curves.nodes import STRIP, Nodes
from hazardry.models.curves.tails import tail_paths

_LARGEST = 1e200


class SmoothPaths(BaselinePaths):
    """A form's hazard at a predictor of 0, and then any tail. Levels and rates are exact, and paths are on a grid."""

    def __init__(
        self, form: Form, own: np.ndarray, extent: Extent, tail: Tail | None, spans: np.ndarray, seed: int
    ) -> None:
        """`own` has the draws of the form's coefficients. A stratum's tail starts at the end of its row of `spans`."""
        super().__init__(self._draw, 600, jumps_are_chances=False)
        self.form, self.own, self._extent, self._tail, self._spans, self._seed = form, own, extent, tail, spans, seed
        self._ends = np.full(len(spans), np.inf) if tail is None else spans[:, 1]

    def levels(self, draws: np.ndarray, group: int, times: np.ndarray) -> np.ndarray:
        levels = self._inside(draws, group, times)[0]
        if times[-1] > self._ends[group]:
            levels += paths.accumulate(self._later(draws, group, times[-1]), times, False)
        return levels

    def rates(self, draws: np.ndarray, group: int, times: np.ndarray) -> np.ndarray:
        """The hazard at some sorted times, of shape (draws, times)."""
        rates = self._inside(draws, group, times)[1]
        if (is_later := times > self._ends[group]).any():
            rates[:, is_later] = paths.rate(self._later(draws, group, times[-1]), times[is_later])
        return rates

    def _inside(self, draws: np.ndarray, group: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hazard = self.form.over(np.zeros(len(times)), np.minimum(times, self._ends[group]), np.full(len(times), group))
        with np.errstate(all="ignore"):
            levels, log_rates = hazard(ARRAYS, self.own[draws], 0.0)
            return np.minimum(levels, _LARGEST), np.exp(log_rates)

    def _later(self, draws: np.ndarray, group: int, horizon: float) -> Paths:
        assert self._tail
        end = self._ends[group]
        last_rate = self._inside(draws, group, np.array([end]))[1][:, 0]
        levels = partial(self.levels, draws, group)
        return tail_paths(self._tail, self._spans[group], levels, last_rate, (self._seed, draws, group), horizon)

    def _draw(self, draws: np.ndarray, group: int, horizon: float) -> Paths:
        times = self._extent.grid(horizon)
        return grid_paths(times, self.levels(draws, group, times))


class SmoothCurves(RiskCurves):
    """Under relative risks that may change with time."""

    source: SmoothPaths

    def rates(self, rows: Rows, times: np.ndarray) -> ByDraws:
        (groups, place), period = np.unique(rows.group, return_inverse=True), np.searchsorted(self.breaks, times)
        inside = is_inside(rows, times)

        def run(draws: np.ndarray) -> np.ndarray:
            rates = np.stack([self.source.rates(draws, int(group), times) for group in groups], axis=1)[:, place]
            return np.where(inside, rates * np.swapaxes(self.period_risks(rows, draws)[:, period], 1, 2), 0.0)

        return run


class SmoothProportionalCurves(SmoothCurves, ProportionalCurves):
    """Under one relative risk for each row."""

    def areas(self, rows: Rows, times: np.ndarray) -> ByDraws:
        return self.areas_of_smooth(rows, times[0], self.breaks)


class AcceleratedCurves(RiskCurves):
    """Where the predictor multiplies time. Between two breaks a row has the hazard of that period's predictor."""

    cost_of_a_cell = 4.0

    def __init__(self, extent: Extent, source: SmoothPaths, log_risks: LogRisksOfRows, breaks: np.ndarray) -> None:
        super().__init__(extent, source, log_risks, breaks)
        assert isinstance(source.form, FormulaForm)
        self._form, self._own = source.form, source.own
        self._scale = self._form.hazard._time_scale(**self._form.named(self._own))

    def exponents(self, rows: Rows, times: np.ndarray) -> ByDraws:
        start, end = (np.maximum(ends, 0.0) for ends in spans(rows, times))
        periods = list(zip([0.0, *self.breaks], [*self.breaks, np.inf], strict=True))

        def run(draws: np.ndarray) -> np.ndarray:
            total = np.zeros((len(draws), *end.shape))
            for low, high in periods:
                at = partial(self._at, rows, draws, self.log_risks(rows, draws, high))
                total += at(end.clip(low, high))[0] - (at(start.clip(low, high))[0] if low or start.any() else 0.0)
            return np.maximum(total, 0.0)

        return run

    def rates(self, rows: Rows, times: np.ndarray) -> ByDraws:
        period, inside = np.searchsorted(self.breaks, times), is_inside(rows, times)

        def run(draws: np.ndarray) -> np.ndarray:
            eta = np.swapaxes(np.log(self.period_risks(rows, draws))[:, period], 1, 2)
            return np.where(inside, np.exp(self._at(rows, draws, eta, times)[1]), 0.0)

        return run

    def areas(self, rows: Rows, times: np.ndarray) -> ByDraws:
        return self.areas_of_smooth(rows, times[0], self.breaks)

    def passage_times(
        self, rows: Rows, rises: np.ndarray, draws: np.ndarray, horizon: float, after: np.ndarray | None = None
    ) -> np.ndarray:
        if len(self.breaks):
            return super().passage_times(rows, rises, draws, horizon, after)
        start, stop = spells_of(rows)
        start = np.maximum(start, 0.0 if after is None else after.clip(0.0))[:, None]
        rises = np.broadcast_to(rises, (len(draws), len(rows.x)))

        def run(batch: np.ndarray) -> np.ndarray:
            at = partial(self._at, rows, draws[batch], self.log_risks(rows, draws[batch]))
            return first_reaching(lambda times: at(times)[0], at(start)[0] + rises[batch, :, None], horizon)[..., 0]

        found = self.extent.map(run, 8 * len(rows.x), np.arange(len(draws)))
        return np.where(found > stop, np.inf, found)

    def for_many(self, question: Question, rows: Rows, times: np.ndarray) -> Uncertainty | None:
        return None if self._scale is None else super().for_many(question, rows, times)

    def mean_log_risks(self, rows: Rows) -> np.ndarray | None:
        means = super().mean_log_risks(rows)
        return None if means is None else -means

    def _nodes(self, rows: Rows) -> Nodes:
        assert self._scale is not None
        return Nodes(self.log_risks, rows, self.extent, STRIP * float(np.min(self._scale)))

    def _at(self, rows: Rows, draws: np.ndarray, eta: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parameters = {
            name: values[..., None] for name, values in self._form.named(self._own[draws], rows.group).items()
        }
        eta = np.log(limited_exp(eta)).reshape(len(draws), len(rows.x), -1)
        with np.errstate(all="ignore"):
            cumulative, log_rate = self._form.at(ARRAYS, times, eta, parameters)
        return np.minimum(cumulative, _LARGEST), log_rate

    def _at_risk(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        return paths_through(self, draws, rows, self.extent.grid(horizon))


def smooth_curves(extent: Extent, source: SmoothPaths, log_risks: LogRisksOfRows, breaks: np.ndarray) -> RiskCurves:
    """The curves with the shortest routes that are right."""
    if source.form.accelerates:
        return AcceleratedCurves(extent, source, log_risks, breaks)
    return (SmoothCurves if len(breaks) else SmoothProportionalCurves)(extent, source, log_risks, breaks)
