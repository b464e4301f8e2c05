"""`ClassicalFit`: the base of the frequentist fits. Its quantiles and restricted means are those of steps."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hazardry.core.fits.fit import Fit, term_table
from hazardry.core.limits import check_memory
from hazardry.core.results.estimate import Estimate
from hazardry.core.results.passages import crossings
from hazardry.core.results.spells import by_value, spans
from hazardry.core.results.uncertainty import Limits, Normal, Uncertainty
from hazardry.core.rows import Rows


@dataclass(eq=False, repr=False, kw_only=True)
class ClassicalFit(Fit):
    """A frequentist fit.

    Attributes
    ----------
    log_likelihood : float
        The maximised log likelihood, or NaN for an estimator that maximises none.
    """

    log_likelihood: float = np.nan

    _steps = True

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The curves, or any cumulative coefficients, at a few times, with `prob` intervals. `p_value` is empty."""
        return term_table(self._summary_curves(), prob).assign(p_value=np.nan)

    @abstractmethod
    def _jump_times(self) -> np.ndarray:
        """The sorted distinct times at which any curve changes."""

    @abstractmethod
    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal: ...

    def _survival(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._cumulative_hazard(rows, times).as_survival()

    def _default_times(self) -> np.ndarray:
        return np.unique(np.concatenate([[0.0], self._jump_times(), self._follow_up]))

    def _whole_curves(self, rows: Rows, times: np.ndarray) -> Normal:
        size = len(rows.x) * len(times) * self._values_per_cell()
        check_memory(f"Curves for {len(rows.x):,} rows", size, "Ask for fewer rows in one call.")
        return self._survival(rows, times)

    def _first_passage(self, rows: Rows, level: float, origin: float) -> tuple[Uncertainty, np.ndarray]:
        times = self._default_times()
        numbers = crossings(self._whole_curves(rows, times), times, level, origin)
        return numbers, 1.0 * np.isinf(numbers.value)

    def _values_per_summary(self) -> int:
        return self._values_per_cell() * len(self._default_times())

    def _restricted_mean(self, rows: Rows, tau: float) -> Uncertainty:
        times = self._default_times()
        times = times[times < tau]
        return self._area_under(rows, times, np.diff(times, append=tau))

    def _area_under(self, rows: Rows, times: np.ndarray, widths: np.ndarray) -> Uncertainty:
        """Σ S(time) × width, for each row."""
        curve, width = self._whole_curves(rows, times), np.tile(widths, len(rows.x))
        value = (curve.value * width).reshape(len(rows.x), -1).sum(axis=1)
        return Normal(value, (curve.noise * width).sum_runs(len(times)))


def wald_table(coefficients: Estimate, prob: float) -> pd.DataFrame:
    """A summary of coefficients over `term`, with the two-sided p-value of each being 0."""
    table = term_table(coefficients, prob)
    return table.assign(p_value=2 * special.ndtr(-np.abs(table["estimate"] / table["sd"])))


def chi_squared_table(statistics: dict[str, float], df: int) -> pd.DataFrame:
    """Tests by name, with their p-values."""
    table = pd.DataFrame({"statistic": statistics, "df": df}).rename_axis("test")
    return table.assign(p_value=special.chdtrc(df, table["statistic"]))


def chi_squared_lines(table: pd.DataFrame) -> dict[str, str]:
    """Those tests as the details of a fit."""
    return {
        f"{name} test": f"{test['statistic']:.4g} on {test['df']:.0f} df, p = {test['p_value']:.3g}"
        for name, test in table.iterrows()
    }


def steps_up_to(step_time: np.ndarray, step_group: np.ndarray, rows: Rows, times: np.ndarray) -> Limits:
    """For steps sorted by group and time: the first in each row's spell, and the one after the last up to each time.

    Both have shape (rows, times).
    """
    first, end = spans(rows, times)
    start, stop = np.empty(first.shape, dtype=np.int64), np.empty(end.shape, dtype=np.int64)
    for own in by_value(rows.group):
        low, high = np.searchsorted(step_group, rows.group[own[0]] + np.arange(2))
        start[own] = low + np.searchsorted(step_time[low:high], first[own], side="right")
        stop[own] = low + np.searchsorted(step_time[low:high], end[own], side="right")
    return np.broadcast_to(start, stop.shape), stop


def running_sums(increments: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The sums of increments between the places that `steps_up_to` gave, flattened over (rows, times).

    Each sum begins at its own start, so an infinite or huge increment before that does not touch it.
    """
    sums, zero = np.empty((*stop.shape, *increments.shape[1:])), np.zeros((1, *increments.shape[1:]))
    for own in by_value(start[:, 0]):
        first = start[own[0], 0]
        sums[own] = np.concatenate([zero, np.cumsum(increments[first : stop[own].max()], axis=0)])[stop[own] - first]
    return sums.reshape(stop.size, *increments.shape[1:])
