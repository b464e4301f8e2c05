"""`Fit`: the calls that every Bayesian and classical fit answers, and the checks on their arguments."""

import html
import os
import platform
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hazardry.core import archive
from hazardry.core.checks import checked_times, positive, probability
from hazardry.core.data import Rows, SurvivalData
from hazardry.core.errors import DataError, ExtrapolationWarning, HazardryWarning, NotReachedWarning, listing, warn
from hazardry.core.limits import check_memory
from hazardry.core.outcomes import Surv
from hazardry.core.results.estimate import NO_MATHS, Estimate, labelled
from hazardry.core.results.uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Curve = Callable[[Rows, np.ndarray], Uncertainty]
"""From rows and sorted times to cells over (row, time)."""
_version = cache(metadata.version)
COLUMNS = ["estimate", "sd", "lower", "upper"]


def _versions() -> dict[str, str]:
    packages = ("hazardry", "pymc", "arviz", "numpy", "scipy", "numba", "pandas", "formulaic")
    return {"Python": platform.python_version(), **{name: _version(name) for name in packages}}


@dataclass(eq=False, repr=False, kw_only=True)
class Fit(ABC):
    """A fitted model.

    In every prediction, `newdata` is a table or a dict of columns with one row for each subject. Without
    it, the rows are the groups, or the average subject in each stratum. `times` are sorted, and repeats are
    merged. Times past the follow-up raise `ExtrapolationWarning` and are marked `extrapolated`.

    Attributes
    ----------
    data
        The rows that were analysed; `data.formula` is the formula.
    warnings : list of (str, str)
        The name and text of each warning raised in fitting.
    versions : dict
        The versions of Python and of the main packages that made the fit.
    """

    data: SurvivalData[Any]
    warnings: list[tuple[str, str]] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=_versions)

    @property
    @abstractmethod
    def title(self) -> str:
        """The method, in a few words."""

    @abstractmethod
    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The coefficients by term or, without any, the curves at a few times, with `prob` intervals."""

    def survival(self, newdata: Any = None, times: Any = None) -> Estimate:
        """The survival function S(t), over `row` and `time`."""
        return self._curve("Survival", self._survival, self.data.rows(newdata), times)

    def cumulative_hazard(self, newdata: Any = None, times: Any = None) -> Estimate:
        """The cumulative hazard, over `row` and `time`. At a jump it rises by the chance of failing there."""
        return self._curve("Cumulative hazard", self._cumulative_hazard, self.data.rows(newdata), times)

    def hazard(self, newdata: Any = None, times: Any = None) -> Estimate:
        """The hazard rate, over `row` and `time`, for models that have one."""
        return self._curve("Hazard", self._hazard, self.data.rows(newdata), times)

    def quantile(self, q: float, newdata: Any = None) -> Estimate:
        """The time by which a share `q` have failed, inf{t: S(t) ≤ 1 - q}, over `row`.

        The column `not_reached` is the share of draws that do not get there within the follow-up (0 or 1 for a
        classical fit). Such draws are kept: they go on under the prior, or are infinite. A Bayesian
        `estimate` is the posterior median.
        """
        name = "Median" if probability("q", q) == 0.5 else f"Quantile {q:g}"
        return self._passage(name, self.data.rows(newdata), 1 - q, None)

    def median_residual_life(self, newdata: Any = None, given: float = 0.0) -> Estimate:
        """The median of the time left for those who survive past `given`, over `row`. See `quantile`."""
        rows, start = self.data.rows(newdata), self.data.snap(np.array([positive("given", given, zero=True)]))
        self._check_reach(rows, start, warning=True)
        return self._passage(f"Median residual life after {given:g}", rows, 0.5, float(start[0]))

    def restricted_mean(self, tau: float, newdata: Any = None) -> Estimate:
        """The mean of min(T, tau), which is the area under the survival curve up to `tau`, over `row`."""
        rows, end = self.data.rows(newdata), self.data.snap(np.array([positive("tau", tau)]))
        beyond = self._check_reach(rows, end, warning=True)[:, 0]
        numbers = self._restricted_mean(rows, float(end[0]))
        return labelled(f"Restricted mean to {tau:g}", numbers, {"row": rows.labels}, {"extrapolated": beyond})

    def plot(self, ax: "Axes | None" = None, newdata: Any = None, *, times: Any = None, **options: Any) -> "Axes":
        """Draw the survival curves. `options` go to `Estimate.plot`."""
        return self.survival(newdata, times).plot(ax, **options)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the fit, with the columns that it used, to one NetCDF file that `hazardry.load` opens."""
        archive.write(self, path, overwrite)

    def details(self) -> dict[str, str]:
        """What printing the fit shows above its summary: settings, priors and tests."""
        return {}

    def describe(self, prob: float = 0.95) -> str:
        """The fit as text: the data, the priors and settings, the summary and any warnings."""
        lines = [self.title, repr(self.data), *(f"{key}: {text}" for key, text in self.details().items())]
        notes = [f"{name}: {text}" for name, text in self.warnings]
        return "\n".join([*lines, self.summary(prob).to_string(float_format="{:.4g}".format, na_rep=""), *notes])

    def __repr__(self) -> str:
        return self.describe()

    def _repr_html_(self) -> str:
        pairs = [(self.title, repr(self.data)), *self.details().items(), *self.warnings]
        lines = "<br>".join(f"<b>{html.escape(key)}</b>: {html.escape(text)}" for key, text in pairs)
        table = self.summary().to_html(float_format="{:.4g}".format)
        return f'<div class="{NO_MATHS}"><p>{lines}</p>{table}</div>'

    # What a fit supplies. Cells are in row-major order, and the arguments have been checked.

    _steps = False
    """Whether the estimated curves are step functions."""

    @abstractmethod
    def _survival(self, rows: Rows, times: np.ndarray) -> Uncertainty: ...

    @abstractmethod
    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Uncertainty: ...

    def _hazard(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        raise DataError(
            f"{self.title} has jumps and so no hazard rate. Use cumulative_hazard(), or a gamma-chain model."
        )

    @abstractmethod
    def _first_passage(self, rows: Rows, level: float, given: float | None) -> tuple[Uncertainty, np.ndarray]:
        """When S(t) / S(given) first is at most `level`, less `given`; and the share that is not reached."""

    @abstractmethod
    def _restricted_mean(self, rows: Rows, tau: float) -> Uncertainty: ...

    @abstractmethod
    def _default_times(self) -> np.ndarray: ...

    def _marks(self, rows: Rows, times: np.ndarray) -> Mapping[str, np.ndarray]:
        """Further flags for the cells of a survival or cumulative hazard curve."""
        return {}

    def _values_per_cell(self) -> int:
        """How many numbers one cell of a prediction holds."""
        return 8 + len(self.data.terms)

    # Shared steps.

    @property
    def _follow_up(self) -> np.ndarray:
        return self.data.follow_up

    def _curve(self, name: str, curve: Curve, rows: Rows, times: Any) -> Estimate:
        """A curve for each row."""
        grid, asked, beyond = self._grid(rows, times)
        marks = {"extrapolated": beyond, **self._marks(rows, grid)}
        axes: dict[str, Any] = {"row": rows.labels, "time": asked}
        return labelled(name, curve(rows, grid), axes, marks, self._steps, self.data.time_name)

    def _cause_curve(self, name: str, curve: Curve, rows: Rows, times: Any) -> Estimate:
        """A curve for each row and competing cause."""
        grid, asked, beyond = self._grid(rows, times)
        axes: dict[str, Any] = {"row": rows.labels, "cause": self.data.outcome.causes, "time": asked}
        marks = {"extrapolated": beyond[:, None, :]}
        return labelled(name, curve(rows, grid), axes, marks, self._steps, self.data.time_name)

    def _grid(self, rows: Rows, times: Any, warning: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times to compute at, the times to show, and which (row, time) cells are past the follow-up."""
        asked = self._default_times() if times is None else checked_times(times)
        check_memory(
            f"Curves for {len(rows.x):,} rows at {len(asked):,} times",
            len(rows.x) * len(asked) * self._values_per_cell(),
            "Ask for fewer rows or times in one call.",
        )
        grid = self.data.snap(asked)
        return grid, asked, self._check_reach(rows, grid, warning and times is not None)

    def _check_reach(self, rows: Rows, times: np.ndarray, warning: bool) -> np.ndarray:
        follow_up = self._follow_up[rows.group]
        beyond = times > follow_up[:, None]
        if warning and beyond.any():
            late = listing([float(f"{time:.6g}") for time in times[beyond.any(axis=0)]])
            warn(
                ExtrapolationWarning,
                f"Times {late} lie past the follow-up, which ends at {follow_up.min():.6g}. "
                f"There the result rests on {self._beyond_follow_up}, not on the data.",
            )
        return beyond

    _beyond_follow_up = "carrying the last value forward"

    def _passage(self, name: str, rows: Rows, level: float, given: float | None) -> Estimate:
        numbers, not_reached = self._first_passage(rows, level, given)
        if (mostly := np.flatnonzero(not_reached >= 0.5)).size:
            message = f"{name} is not reached within the follow-up for row {listing(mostly.tolist())}."
            warn(NotReachedWarning, f"{message} See the column not_reached.")
        return labelled(name, numbers, {"row": rows.labels}, {"not_reached": not_reached})

    def _summary_times(self) -> np.ndarray:
        """A few round times at which every group is still followed."""
        outcome, end = self.data.outcome, self._follow_up.min()
        weights = self.data.weights * (outcome.is_event if self.data.n_events else 1.0)
        late = np.quantile(outcome.last_seen, 0.9, weights=weights, method="inverted_cdf")
        end = min(end, late) or end or self._follow_up.max()
        start = min(outcome.start.min(), end) if isinstance(outcome, Surv) else 0.0
        digits = 2 + int(np.log10(end / (end - start))) if end > start else 2
        return np.unique([min(float(f"{start + (end - start) * share:.{digits}g}"), end) for share in (0.25, 0.5, 0.9)])

    def _summary_curves(self) -> Estimate:
        """The curves that stand in for coefficients in `summary`."""
        return self._at_summary_times("Survival", self._survival, ["S"])

    def _at_summary_times(self, name: str, curve: Curve, symbols: Sequence[Any]) -> Estimate:
        """Each group's curves, which have a symbol each, over terms such as `S(5 | arm=a)`."""
        rows, times = self.data.rows(), self._summary_times()
        groups = [f" | {label}" if (label := self.data.group_name(group)) else "" for group in rows.group]
        terms = [f"{symbol}({time:g}{group})" for group in groups for symbol in symbols for time in times]
        return labelled(name, curve(rows, self.data.snap(times)), {"term": terms})


def warn_of(fit: Fit, category: type[HazardryWarning], message: str) -> None:
    """Raise a warning about a fit, and keep it there for reports."""
    fit.warnings.append((category.__name__, message))
    warn(category, message)


def term_table(estimate: Estimate, prob: float) -> pd.DataFrame:
    """The first four columns of a summary, from an estimate over `term`."""
    return estimate.to_frame(prob).set_index("term")[COLUMNS]
