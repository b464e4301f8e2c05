"""`ClassicalFit`: summaries, quantiles and restricted means for estimators whose curves are step functions."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from hazardry.core.data import Rows
from hazardry.core.errors import DataError
from hazardry.core.limits import check_memory
from hazardry.core.results.estimate import Estimate
from hazardry.core.results.fit import Fit, term_table
from hazardry.core.results.uncertainty import Inverted, Limits, Normal, Uncertainty

_LEVEL_TOLERANCE = 1e-10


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
    def _survival(self, rows: Rows, times: np.ndarray) -> Normal: ...

    def _default_times(self) -> np.ndarray:
        return np.unique(np.concatenate([[0.0], self._jump_times(), self._follow_up]))

    def _whole_curves(self, rows: Rows, times: np.ndarray) -> Normal:
        size = len(rows.x) * len(times) * self._values_per_cell()
        check_memory(f"Curves for {len(rows.x):,} rows", size, "Ask for fewer rows in one call.")
        return self._survival(rows, times)

    def _first_passage(self, rows: Rows, level: float, given: float | None) -> tuple[Uncertainty, np.ndarray]:
        """Limits are where the pointwise limits of the curve reach the level (Brookmeyer and Crowley 1982)."""
        times = self._default_times()
        if given is not None:
            times = np.append(given, times[times > given])
        curve = self._whole_curves(rows, times)
        if given is not None:
            at_start = curve.take(np.repeat(np.arange(len(rows.x)) * len(times), len(times)))
            if (at_start.value <= 0).any():
                raise DataError(f"Estimated survival is 0 at {given:g}, so no life is left. Lower given=.")
            ratio = curve.value / at_start.value
            curve = replace(
                curve,
                value=ratio,
                noise=curve.noise * (1 / at_start.value) + at_start.noise * (-ratio / at_start.value),
            )

        def crossing(values: np.ndarray) -> np.ndarray:
            reached = values.reshape(len(rows.x), -1) <= level + _LEVEL_TOLERANCE
            return np.where(reached.any(axis=1), times[reached.argmax(axis=1)], np.inf) - (given or 0.0)

        def limits(prob: float) -> Limits:
            lower, upper = curve.interval(prob)
            spent = curve.value <= 0  # the curve has no interval there, so it bounds the quantile only below
            return crossing(lower), crossing(np.where(spent, np.nan, upper))

        value = crossing(curve.value)
        return Inverted(value, limits), 1.0 * np.isinf(value)

    def _restricted_mean(self, rows: Rows, tau: float) -> Uncertainty:
        times = self._default_times()
        times = times[times < tau]
        curve = self._whole_curves(rows, times)
        width = np.tile(np.diff(times, append=tau), len(rows.x))
        value = (curve.value * width).reshape(len(rows.x), -1).sum(axis=1)
        return Normal(value, (curve.noise * width).sum_runs(len(times)))


def wald_table(coefficients: Estimate, prob: float) -> pd.DataFrame:
    """A summary of coefficients over `term`, with the two-sided p-value of each being 0."""
    table = term_table(coefficients, prob)
    return table.assign(p_value=2 * special.ndtr(-np.abs(table["estimate"] / table["sd"])))


def steps_up_to(step_time: np.ndarray, step_group: np.ndarray, group: np.ndarray, times: np.ndarray) -> Limits:
    """For steps sorted by group and time: where each row's group starts, and where it stands at each time.

    Both have shape (rows, times), and index an array of running sums that has a 0 in front.
    """
    stop = np.empty((len(group), len(times)), dtype=np.int64)
    start = np.searchsorted(step_group, group)
    for g in np.unique(group):
        low, high = np.searchsorted(step_group, [g, g + 1])
        stop[group == g] = low + np.searchsorted(step_time[low:high], times, side="right")
    return np.broadcast_to(start[:, None], stop.shape), stop


def running_sums(increments: np.ndarray, step_group: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The sums of increments between the places that `steps_up_to` gave, flattened over (rows, times).

    Each group is summed on its own, so an infinite or huge increment in one does not touch the next.
    """
    pieces = np.split(increments, np.flatnonzero(np.diff(step_group)) + 1)
    sums = np.concatenate([np.zeros((1, *increments.shape[1:])), *(np.cumsum(piece, axis=0) for piece in pieces)])
    return sums[np.where(stop > start, stop, 0).ravel()]
