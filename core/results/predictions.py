"""`Predictions`: the curves, quantiles and means of every fit, the checks on their arguments, and their flags."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.checks import checked_times, positive, probability
from hazardry.core.data import SurvivalData
from hazardry.core.errors import AssumptionWarning, DataError, ExtrapolationWarning, NotReachedWarning, listing, warn
from hazardry.core.limits import check_memory
from hazardry.core.outcomes import Surv
from hazardry.core.progress import if_slow
from hazardry.core.results.covariate_paths import (
    CovariatePaths,
    Curve,
    Kind,
    Who,
    answer_rows,
    for_each_spell,
    read_newdata,
    spell_rows,
    with_rows,
)
from hazardry.core.results.discount import discounted
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.no_events import allow_for_no_events
from hazardry.core.results.passages import HORIZONS, Search
from hazardry.core.results.pieces import VALUES_AT_ONCE, Pieces, Repeated
from hazardry.core.results.spells import Gaps, alike, during, spells_of
from hazardry.core.results.uncertainty import Uncertainty
from hazardry.core.rows import NODE, Rows
from hazardry.core.thresholds import NEGLIGIBLE_REST, NOT_REACHED


class Predictions(ABC):
    """The predictions of a fit.

    In every prediction, `newdata` is a table or a dict of columns with one row for each subject. Without
    it, the rows are the groups, or the average subject in each stratum. `times` are sorted, and repeats are
    merged. Times past the follow-up raise `ExtrapolationWarning` and are marked `extrapolated`.

    With `given`, a prediction is for those who survive past that time, and gathers only the hazard after it. Times,
    quantiles and means stay on the data's clock.

    With `subject`, the rows of `newdata` that have the same value in that column are one subject's covariate path.
    They need the formula's entry and exit columns. The last row's covariates hold from then on. If the fit has
    `id=`, a table with several such rows for an identifier is read in that way without being asked.
    """

    data: SurvivalData[Any]

    @property
    @abstractmethod
    def title(self) -> str:
        """The method, in a few words."""

    def survival(
        self, newdata: Any = None, times: Any = None, *, given: float | None = None, subject: str | None = None
    ) -> Estimate:
        """The survival function S(t), over `row` and `time`."""
        return self._curve("Survival", self._survival, self._who(newdata, given, subject), times, "survival")

    def cumulative_hazard(
        self, newdata: Any = None, times: Any = None, *, given: float | None = None, subject: str | None = None
    ) -> Estimate:
        """The cumulative hazard, over `row` and `time`. At a jump it rises by the chance of failing there."""
        who = self._who(self._unselected(newdata, subject), given, None)
        return self._curve("Cumulative hazard", self._cumulative_hazard, who, times, "cumulative")

    def hazard(
        self, newdata: Any = None, times: Any = None, *, given: float | None = None, subject: str | None = None
    ) -> Estimate:
        """The hazard rate, over `row` and `time`, for models that have one. It is 0 before `given`."""
        who = self._who(self._unselected(newdata, subject), given, None, is_rate=True)
        return self._curve("Hazard", self._hazard, who, times, "rate")

    def quantile(
        self, q: float, newdata: Any = None, *, given: float | None = None, subject: str | None = None
    ) -> Estimate:
        """The time by which a share `q` have failed, inf{t: S(t) ≤ 1 - q}, over `row`.

        The column `not_reached` is the share of draws that do not get there within the follow-up (0 or 1 for a
        classical fit). Such draws are kept: they go on under the prior, or are infinite. A Bayesian
        `estimate` is the posterior median.
        """
        name, who = quantile_name(q), self._who(newdata, given, subject)
        return self._passage(self._stated(name, who), who, 1 - q, 0.0)

    def median_residual_life(self, newdata: Any = None, given: float = 0.0, *, subject: str | None = None) -> Estimate:
        """The median of the time left for those who survive past `given`, over `row`. See `quantile`."""
        who = self._who(newdata, start := positive("given", given, zero=True), subject)
        origin = float(self.data.snap(np.array([start]))[0])
        return self._passage(f"Median residual life after {given:g}", who, 0.5, origin)

    def restricted_mean(
        self,
        tau: float,
        newdata: Any = None,
        *,
        given: float | None = None,
        subject: str | None = None,
        discount: float = 0.0,
    ) -> Estimate:
        """The mean of min(T, tau), which is the area under the survival curve up to `tau`, over `row`.

        It includes the time up to `given`. Subtract that for the time that is left. With a `discount` d, time t counts
        as (1 + d)^-t, so d is per unit of the outcome's time. `tau` may be infinite if next to nobody lives for ever.
        """
        who = self._who(newdata, given, subject)
        if positive("discount", discount, zero=True) or tau == np.inf:
            if not self._takes_discount or isinstance(who, CovariatePaths):
                raise DataError(
                    "A discount or an infinite tau needs a Bayesian fit of one event, or one of "
                    "hz.baselines.parametric, and no covariate path."
                )
            if discount >= 1:
                raise DataError(f"discount is a share for each unit of time, such as 0.035; got {discount:g}.")
            if discount and (start := spells_of(who)[0].max()) > 0:
                message = (
                    f"The discount runs from time 0, and this mean includes the time up to {start:g}. For a gain "
                    f"that is discounted from then, multiply a difference of means by {(1 + discount) ** start:.4g}."
                )
                warn(AssumptionWarning, message)
            who = discounted(who, discount)
        end = self._end_of_area(self._end_of_life(who, discount) if tau == np.inf else tau, given)
        beyond, rows = self._flags(who, end, True)["extrapolated"][:, 0], answer_rows(who)
        name = "Mean lifetime" if tau == np.inf else f"Restricted mean to {tau:g}"
        name, numbers = (
            self._stated(name + f", discounted at {discount:g}" * bool(discount), who),
            self._numbers(self._area, "area", who, end),
        )
        widened, unseen = allow_for_no_events(self, self._area, who, end, numbers)
        marks = {"extrapolated": beyond} | {mark: flags[:, 0] for mark, flags in unseen.items()}
        return labelled(name, numbers if discount else widened, {"row": row_labels(rows)}, marks)

    # What a fit supplies. Cells are in row-major order, and the arguments have been checked. Each row counts only the
    # hazard within its spell: see `core.results.spells`.

    _steps = False
    """Whether the estimated curves are step functions."""
    _fills_gaps = False
    """Whether the hazard is other than 0 where delayed entry leaves nobody at risk."""

    @property
    def _needs_events(self) -> bool:
        """Whether a curve's own error is too small where nobody has failed. See `core.results.no_events`."""
        return self._steps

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

    def _values_per_summary(self) -> int:
        """How many numbers it takes to work out one row's quantile or restricted mean."""
        return self._values_per_cell()

    def _quick(self, curve: Curve, rows: Rows, times: np.ndarray) -> Uncertainty | None:
        """The cells of a curve for many rows, if the fit has a quicker way to them than row by row."""
        return None

    def _among_survivors(self, who: Who, given: float | None) -> Who:
        """The same subjects, with any unknown effects of their clusters as they are among those who reach `given`."""
        return who

    def _reaching(self, who: Who, given: float) -> Uncertainty | None:
        """Each subject's chance of being among those whom a prediction from `given` is for; None if all are."""
        return self._numbers(self._survival, "survival", self._who(who, None, None), self.data.snap(np.array([given])))

    _is_bayesian = False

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

    def _rows(self, newdata: Any, given: float | None, is_rate: bool = False) -> Rows:
        who = self._who(newdata, given, None, is_rate)
        if isinstance(who, CovariatePaths):
            raise DataError("This call takes no covariate path. Give newdata one row for each subject.")
        return who

    def _who(self, newdata: Any, given: float | None, subject: str | None, is_rate: bool = False) -> Who:
        """Subjects whose spells start at `given`, or by default. A rate has a value at that start too."""
        who = read_newdata(self.data, newdata, subject)
        if given is None:
            start = self._default_start[spell_rows(who).group]
        else:
            start = self.data.snap(np.array([given := positive("given", given, zero=True)]))
            self._check_reach(spell_rows(who), start, warning=True)
        if NODE not in spell_rows(who).extra:
            who = self._among_survivors(who, given)
        return with_rows(who, during(spell_rows(who), np.nextafter(start, -np.inf) if is_rate else start))

    @cached_property
    def _recurs(self) -> bool:
        """Whether the event is one that a subject may have again."""
        return type(self.data.outcome) is Surv and bool((self.data.entry > 0).any()) and self.data.subjects.recurs

    def _unselected(self, newdata: Any, subject: str | None) -> Who:
        """Whom a hazard is for. Events that recur remove nobody, so a new cluster's effect stays as it was drawn."""
        who = read_newdata(self.data, newdata, subject)
        rows = spell_rows(who)
        if NODE in rows.extra or not (self.data.cluster_codes(rows) and self._recurs):
            return who
        return with_rows(who, rows.having(NODE, np.zeros((len(rows.x), 1), dtype=np.int8)))

    def _stated(self, name: str, who: Who) -> str:
        """The name of an estimate, with what it is conditional on."""
        return stated(name, answer_rows(who))

    @property
    def _farthest(self) -> float:
        """The latest time that the curves reach."""
        return HORIZONS[-1] * (float(self._follow_up.max()) or 1.0)

    def _end_of_life(self, who: Who, discount: float) -> float:
        """A time past which the rest of each row's mean is negligible."""
        times = self._farthest * 4.0 ** np.arange(-9, 1)
        times = times[times >= self._follow_up.max()]
        left = self._numbers(self._survival, "survival", who, times).point().reshape(-1, len(times)).max(axis=0)
        is_over = left * np.exp(-np.log1p(discount) * times) * times < NEGLIGIBLE_REST * self._follow_up.max()
        if not is_over[-1]:
            raise DataError(
                f"Survival is still {left[-1]:.2g} at time {times[-1]:g}, so the mean may not exist. Give a finite "
                "tau or a discount, or ask for all causes with a background=."
            )
        return float(times[np.flatnonzero(~is_over).max(initial=-1) + 1])

    def _end_of_area(self, tau: float, given: float | None) -> np.ndarray:
        """The checked `tau`, as a list of one time."""
        end = self.data.snap(np.array([positive("tau", tau)]))
        if given is not None and tau <= given:
            raise DataError(f"tau is a time on the data's clock, so it must be later than given={given:g}.")
        return end

    def _curve(
        self, name: str, curve: Curve, who: Who, times: Any, kind: Kind = "cumulative", **layers: Any
    ) -> Estimate:
        """A curve for each row or subject; or one for each label of a further axis, such as `cause=`."""
        rows = answer_rows(who)
        grid, asked, _ = self._grid(rows, times, warning=False)
        marks = self._flags(who, grid, times is not None, kind == "rate")
        if layers:
            marks = {mark: flags[:, None, :] for mark, flags in marks.items()}
        else:
            marks |= {mark: _by_answer(who, flags) for mark, flags in self._marks(spell_rows(who), grid).items()}
        numbers = self._numbers(curve, kind, who, grid, max(map(len, layers.values()), default=1))
        numbers, unseen = allow_for_no_events(self, curve, who, grid, numbers)
        axes: dict[str, Any] = {"row": row_labels(rows), **layers, "time": asked}
        return labelled(self._stated(name, who), numbers, axes, marks | unseen, self._steps, self.data.time_name)

    def _cause_curve(self, name: str, curve: Curve, who: Who, times: Any) -> Estimate:
        """A curve for each row and competing cause."""
        return self._curve(name, curve, who, times, "incidence", cause=self.data.outcome.causes)

    def _area(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        """The restricted mean, as a curve at one time."""
        return self._restricted_mean(rows, float(times[0]))

    def _numbers(self, curve: Curve, kind: Kind, who: Who, times: np.ndarray, layers: int = 1) -> Uncertainty:
        """A curve's cells: at once if they are few enough, and else in pieces."""
        each = self._values_per_summary() if kind == "area" else self._values_per_cell()
        shape = len(answer_rows(who).x), layers, len(times)
        if isinstance(who, CovariatePaths):
            each *= who.place.shape[1] + 1
        elif (quick := self._quick(curve, who, times)) is not None:
            return quick

        def block(some: np.ndarray, when: np.ndarray) -> Uncertainty:
            if isinstance(who, CovariatePaths):
                return who.take(some).curve(kind, curve, self._survival, times[when], layers)
            return curve(who.take(some), times[when])

        if math.prod(shape) * each <= VALUES_AT_ONCE or shape[0] == 1:
            check_memory(
                f"A curve at {len(times):,} times", math.prod(shape) * each, "Ask for fewer times in one call."
            )
            with if_slow("Predicting"):
                return block(np.arange(shape[0]), np.arange(len(times)))
        if isinstance(who, Rows) and 2 * len((kinds := alike(who))[0]) <= shape[0]:
            width, distinct = layers * len(times), self._numbers(curve, kind, who.take(kinds[0]), times, layers)
            return Repeated(distinct, (kinds[1][:, None] * width + np.arange(width)).ravel(), each)
        check_memory(f"A curve at {len(times):,} times", layers * len(times) * each, "Ask for fewer times in one call.")
        block(np.arange(1), np.array([len(times) - 1]))  # so that most refusals come now
        return Pieces.of_rows(block, shape, each)

    def _flags(self, who: Who, times: np.ndarray, warning: bool, is_rate: bool = False) -> dict[str, Any]:
        """Which cells the data do not reach: past the follow-up, through a gap, or past the end of a path."""
        rows = spell_rows(who)
        unseen = self._check_reach(rows, times, warning) | self._check_gaps(rows, times, is_rate)
        flags = _by_answer(who, unseen | self._is_far_outside(rows))
        if isinstance(who, CovariatePaths) and (ended := times > who.last_exit[:, None]).any():
            flags |= ended
            if warning:
                names = listing(who.labels.iloc[ended.any(axis=1), 0].tolist())
                message = (
                    f"The path of subject {names} ends before time {times[-1]:g}. Its last row is carried forward."
                )
                warn(ExtrapolationWarning, message)
        return {"extrapolated": flags}

    def _is_far_outside(self, rows: Rows) -> np.ndarray:
        """Whether each row's covariates are far from any that were fitted, of shape (rows, 1)."""
        return self.data.ranges.far_outside(rows.labels).to_numpy().any(axis=1, keepdims=True)

    def _grid(self, rows: Rows, times: Any, warning: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times to compute at, the times to show, and which (row, time) cells are past the follow-up."""
        asked = self._times_from(spells_of(rows)[0].min()) if times is None else checked_times(times)
        what = f"A table of curves for {len(rows.x):,} rows at {len(asked):,} times"
        check_memory(what, len(rows.x) * len(asked) * 8, "Ask for fewer rows or times in one call.")
        grid = self.data.snap(asked)
        return grid, asked, self._check_reach(rows, grid, warning and times is not None)

    def _search(self) -> Search:
        events = np.unique(self.data.outcome.last_seen[self.data.outcome.is_event])
        return Search(self._default_times(), events, self._steps, self._is_bayesian).starting(self._default_start.min())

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
                f"There the result rests on {self._beyond_follow_up}, not on the data. "
                f"{self._advice_past_follow_up}".rstrip(),
            )
        return beyond

    _beyond_follow_up = "carrying the last value forward"
    _advice_past_follow_up = ""
    _takes_discount = False
    _hazard_name = "the hazard"
    _acts_on_time = False
    """Whether a coefficient is the logarithm of a ratio of times."""

    def _passage(self, name: str, who: Who, level: float, origin: float) -> Estimate:
        with if_slow("Predicting"):
            numbers, not_reached = self._passages(who, level, origin)
        warn_if_not_reached(name, not_reached)
        rows = spell_rows(who)
        unseen = _by_answer(who, self._is_far_outside(rows))[:, 0]
        if isinstance(who, CovariatePaths):
            unseen = unseen | (numbers.point() + origin > who.last_exit)
        if self._fills_gaps and self._gaps.group.size:
            latest = for_each_spell(who, numbers.interval(0.95)[1] + origin)
            crossed = self._check_gaps(rows, np.maximum(latest, self._gaps.first_entry[rows.group])[:, None])
            unseen = unseen | _by_answer(who, crossed)[:, 0]
        marks = {"not_reached": not_reached, "extrapolated": unseen}
        return labelled(name, numbers, {"row": row_labels(answer_rows(who))}, marks)

    def _passages(self, who: Who, level: float, origin: float) -> tuple[Uncertainty, np.ndarray]:
        """`_first_passage`, for covariate paths and for more rows than fit in memory."""
        if isinstance(who, CovariatePaths):
            search, found = self._search(), []
            for k, start in enumerate(spells_of(who.first)[0]):
                curve = partial(self._numbers, self._survival, "survival", who.take(np.array([k])))
                found.append(search.starting(start).passage(curve, level, origin))
            return found[0][0].joined([one for one, _ in found[1:]]), np.hstack([share for _, share in found])
        n_rows, each = len(who.x), self._values_per_summary()
        if self._is_bayesian or n_rows * each <= VALUES_AT_ONCE:
            return self._first_passage(who, level, origin)
        numbers = Pieces(lambda some: self._first_passage(who.take(some), level, origin)[0], n_rows, each)
        numbers.interval(0.95)  # one pass then serves a table too
        return numbers, 1.0 * (numbers.point() + origin > self._follow_up[who.group].max())


def _by_answer(who: Who, flags: np.ndarray) -> np.ndarray:
    return who.any(flags) if isinstance(who, CovariatePaths) else flags


def quantile_name(q: float) -> str:
    """Such as `Median`, for a `q` that is checked here."""
    return "Median" if probability("q", q) == 0.5 else f"Quantile {q:g}"


def warn_if_not_reached(name: str, not_reached: np.ndarray) -> None:
    """Warn of the rows in which most draws of a quantile lie past the follow-up."""
    if (mostly := np.flatnonzero(not_reached >= NOT_REACHED)).size:
        message = f"{name} is not reached within the follow-up for row {listing(mostly.tolist())}."
        warn(NotReachedWarning, f"{message} See the column not_reached.")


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
