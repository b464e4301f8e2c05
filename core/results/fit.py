"""`Fit`: the calls that every Bayesian and classical fit answers, and the checks on their arguments."""

import html
import os
import platform
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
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
from hazardry.core.results.spells import Gaps, during, spells_of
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

    With `given`, a prediction is for those who survive past that time, and gathers only the hazard after it. Times,
    quantiles and means stay on the data's clock.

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

    def survival(self, newdata: Any = None, times: Any = None, *, given: float | None = None) -> Estimate:
        """The survival function S(t), over `row` and `time`."""
        return self._curve("Survival", self._survival, self._rows(newdata, given), times)

    def cumulative_hazard(self, newdata: Any = None, times: Any = None, *, given: float | None = None) -> Estimate:
        """The cumulative hazard, over `row` and `time`. At a jump it rises by the chance of failing there."""
        return self._curve("Cumulative hazard", self._cumulative_hazard, self._rows(newdata, given), times)

    def hazard(self, newdata: Any = None, times: Any = None, *, given: float | None = None) -> Estimate:
        """The hazard rate, over `row` and `time`, for models that have one. It is 0 before `given`."""
        return self._curve("Hazard", self._hazard, self._rows(newdata, given, is_rate=True), times, is_rate=True)

    def quantile(self, q: float, newdata: Any = None, *, given: float | None = None) -> Estimate:
        """The time by which a share `q` have failed, inf{t: S(t) ≤ 1 - q}, over `row`.

        The column `not_reached` is the share of draws that do not get there within the follow-up (0 or 1 for a
        classical fit). Such draws are kept: they go on under the prior, or are infinite. A Bayesian
        `estimate` is the posterior median.
        """
        name, rows = "Median" if probability("q", q) == 0.5 else f"Quantile {q:g}", self._rows(newdata, given)
        return self._passage(stated(name, rows), rows, 1 - q, 0.0)

    def median_residual_life(self, newdata: Any = None, given: float = 0.0) -> Estimate:
        """The median of the time left for those who survive past `given`, over `row`. See `quantile`."""
        rows = self._rows(newdata, positive("given", given, zero=True))
        return self._passage(f"Median residual life after {given:g}", rows, 0.5, float(spells_of(rows)[0][0]))

    def restricted_mean(self, tau: float, newdata: Any = None, *, given: float | None = None) -> Estimate:
        """The mean of min(T, tau), which is the area under the survival curve up to `tau`, over `row`.

        It includes the time up to `given`. Subtract that for the time that is left.
        """
        rows, end = self._rows(newdata, given), self.data.snap(np.array([positive("tau", tau)]))
        if given is not None and tau <= given:
            raise DataError(f"tau is a time on the data's clock, so it must be later than given={given:g}.")
        beyond = self._check_reach(rows, end, warning=True) | self._check_gaps(rows, end)
        name, numbers = stated(f"Restricted mean to {tau:g}", rows), self._restricted_mean(rows, float(end[0]))
        return labelled(name, numbers, {"row": row_labels(rows)}, {"extrapolated": beyond[:, 0]})

    def plot(
        self,
        ax: "Axes | None" = None,
        newdata: Any = None,
        *,
        times: Any = None,
        given: float | None = None,
        **options: Any,
    ) -> "Axes":
        """Draw the survival curves. `options` go to `Estimate.plot`."""
        return self.survival(newdata, times, given=given).plot(ax, **options)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the fit, with the columns that it used, to one NetCDF file that `hazardry.load` opens."""
        archive.write(self, path, overwrite)

    def details(self) -> dict[str, str]:
        """What printing the fit shows above its summary: settings, priors and tests."""
        return {}

    def describe(self, prob: float = 0.95) -> str:
        """The fit as text: the data, the priors and settings, the summary and any warnings."""
        lines = [self.title, repr(self.data), *(f"{key}: {text}" for key, text in self._header.items())]
        notes = [f"{name}: {text}" for name, text in self.warnings]
        return "\n".join([*lines, self.summary(prob).to_string(float_format="{:.4g}".format, na_rep=""), *notes])

    def __repr__(self) -> str:
        return self.describe()

    def _repr_html_(self) -> str:
        pairs = [(self.title, repr(self.data)), *self._header.items(), *self.warnings]
        lines = "<br>".join(f"<b>{html.escape(key)}</b>: {html.escape(text)}" for key, text in pairs)
        table = self.summary().to_html(float_format="{:.4g}".format)
        return f'<div class="{NO_MATHS}"><p>{lines}</p>{table}</div>'

    # What a fit supplies. Cells are in row-major order, and the arguments have been checked. Each row counts only the
    # hazard within its spell: see `core.results.spells`.

    _steps = False
    """Whether the estimated curves are step functions."""
    _fills_gaps = False
    """Whether the hazard is other than 0 where delayed entry leaves nobody at risk."""

    @abstractmethod
    def _survival(self, rows: Rows, times: np.ndarray) -> Uncertainty: ...

    @abstractmethod
    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Uncertainty: ...

    def _hazard(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        raise DataError(
            f"{self.title} has jumps and so no hazard rate. Use cumulative_hazard(), or a gamma-chain model."
        )

    @abstractmethod
    def _first_passage(self, rows: Rows, level: float, origin: float) -> tuple[Uncertainty, np.ndarray]:
        """When S(t) first is at most `level`, less `origin`; and the share that is not reached."""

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

    @cached_property
    def _gaps(self) -> Gaps:
        return Gaps(self.data)

    @property
    def _default_start(self) -> np.ndarray:
        """What `given=None` means in each group. Minus infinity is no condition."""
        return np.full(len(self.data.groups), -np.inf)

    @property
    def _header(self) -> dict[str, str]:
        """The details and, if delayed entry makes the default curves start after time 0, where they do."""
        start = self._default_start if self._fills_gaps else self._gaps.first_entry
        if not np.isfinite(start).any():
            return self.details()
        low, high = max(start.min(), 0.0), start.max()
        where = f"{low:g}, the first entry" if low == high else f"their group's first entry, from {low:g} to {high:g}"
        return {"Start": f"curves are for those who survive to {where}; given= sets another time", **self.details()}

    def _rows(self, newdata: Any, given: float | None, is_rate: bool = False) -> Rows:
        return self._given(self.data.rows(newdata), given, is_rate)

    def _given(self, rows: Rows, given: float | None, is_rate: bool = False) -> Rows:
        """Rows whose spells start at `given`, or by default. A rate has a value at that start too."""
        if given is None:
            start = self._default_start[rows.group]
        else:
            start = self.data.snap(np.array([positive("given", given, zero=True)]))
            self._check_reach(rows, start, warning=True)
        return during(rows, np.nextafter(start, -np.inf) if is_rate else start)

    def _curve(self, name: str, curve: Curve, rows: Rows, times: Any, is_rate: bool = False) -> Estimate:
        """A curve for each row."""
        grid, asked, beyond = self._grid(rows, times)
        marks = {"extrapolated": beyond | self._check_gaps(rows, grid, is_rate), **self._marks(rows, grid)}
        axes: dict[str, Any] = {"row": row_labels(rows), "time": asked}
        return labelled(stated(name, rows), curve(rows, grid), axes, marks, self._steps, self.data.time_name)

    def _cause_curve(self, name: str, curve: Curve, rows: Rows, times: Any) -> Estimate:
        """A curve for each row and competing cause."""
        grid, asked, beyond = self._grid(rows, times)
        axes: dict[str, Any] = {"row": row_labels(rows), "cause": self.data.outcome.causes, "time": asked}
        marks = {"extrapolated": (beyond | self._check_gaps(rows, grid))[:, None, :]}
        return labelled(stated(name, rows), curve(rows, grid), axes, marks, self._steps, self.data.time_name)

    def _grid(self, rows: Rows, times: Any, warning: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times to compute at, the times to show, and which (row, time) cells are past the follow-up."""
        asked = self._times_from(spells_of(rows)[0].min()) if times is None else checked_times(times)
        check_memory(
            f"Curves for {len(rows.x):,} rows at {len(asked):,} times",
            len(rows.x) * len(asked) * self._values_per_cell(),
            "Ask for fewer rows or times in one call.",
        )
        grid = self.data.snap(asked)
        return grid, asked, self._check_reach(rows, grid, warning and times is not None)

    def _times_from(self, start: float) -> np.ndarray:
        """The default times of curves that start there."""
        times = self._default_times()
        if start <= 0:
            return times
        start = float(self.data.snap(np.array([start]))[0])
        if self._steps or start >= times[-1]:
            return np.append(start, times[times > start])
        return np.linspace(start, times[-1], len(times))

    def _check_gaps(self, rows: Rows, times: np.ndarray, is_rate: bool = False) -> np.ndarray:
        """Which (row, time) cells rest on a stretch with nobody at risk. Warns if any does."""
        if not self._fills_gaps:
            return np.zeros((len(rows.x), times.shape[-1]), dtype=bool)
        flags = self._gaps.holds(rows, times) if is_rate else self._gaps.crossed(rows, times)
        if flags.any():
            warn(ExtrapolationWarning, self._gap_message(rows.take(flags.any(axis=1))))
        return flags

    def _gap_message(self, rows: Rows) -> str:
        return (
            f"{self._gaps.describe(self.data, rows)} The hazard there rests on {self._beyond_follow_up}, and so does "
            "every survival, quantile and mean that passes through it; those are marked extrapolated. Pass given= to "
            "start later."
        )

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

    def _passage(self, name: str, rows: Rows, level: float, origin: float) -> Estimate:
        numbers, not_reached = self._first_passage(rows, level, origin)
        if (mostly := np.flatnonzero(not_reached >= 0.5)).size:
            message = f"{name} is not reached within the follow-up for row {listing(mostly.tolist())}."
            warn(NotReachedWarning, f"{message} See the column not_reached.")
        marks = {"not_reached": not_reached}
        if self._fills_gaps and self._gaps.group.size:
            latest = np.maximum(numbers.interval(0.95)[1] + origin, self._gaps.first_entry[rows.group])
            marks["extrapolated"] = self._check_gaps(rows, latest[:, None])[:, 0]
        return labelled(name, numbers, {"row": row_labels(rows)}, marks)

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
        rows, times = self._rows(None, None), self._summary_times()
        conditions = [
            ", ".join(filter(None, [f"T > {start:g}" * bool(start > 0), self.data.group_name(group)]))
            for group, start in zip(rows.group, spells_of(rows)[0], strict=True)
        ]
        groups = [f" | {condition}" if condition else "" for condition in conditions]
        terms = [f"{symbol}({time:g}{group})" for group in groups for symbol in symbols for time in times]
        marks = self._summary_marks(rows.take(np.repeat(np.arange(len(groups)), len(symbols))), times)
        return labelled(name, curve(rows, self.data.snap(times)), {"term": terms}, marks)

    def _summary_marks(self, rows: Rows, times: np.ndarray) -> dict[str, np.ndarray]:
        return {"extrapolated": self._gaps.crossed(rows, times).ravel() & self._fills_gaps}


def stated(name: str, rows: Rows) -> str:
    """The name of an estimate with its condition, such as `Survival given 70`."""
    start = spells_of(rows)[0]
    if start.max() <= 0:
        return name
    return f"{name} given {start[0]:g}" if start.min() == start.max() else f"{name} given entry"


def row_labels(rows: Rows) -> pd.DataFrame:
    """What to show beside each row: its own labels, and its start if not all have the same."""
    start = np.maximum(spells_of(rows)[0], 0.0)
    if start.min() == start.max():
        return rows.labels
    return rows.labels.rename(columns={"given": "given_"}).assign(given=start)


def warn_of(fit: Fit, category: type[HazardryWarning], message: str) -> None:
    """Raise a warning about a fit, and keep it there for reports."""
    fit.warnings.append((category.__name__, message))
    warn(category, message)


def term_table(estimate: Estimate, prob: float) -> pd.DataFrame:
    """The first four columns of a summary, from an estimate over `term`; and `extrapolated`, if any term is."""
    table = estimate.to_frame(prob).set_index("term")
    return table[COLUMNS + ["extrapolated"] * ("extrapolated" in table)]
