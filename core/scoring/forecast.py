"""What a fit says of the rows to score. Nothing here knows the kind of fit: it needs only its curves over spells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.formula.specials import NO_CLUSTER
from hazardry.core.outcomes import Competing, Surv
from hazardry.core.outcomes.transition import ENTERED, ENTRY_STATE, FROM_STATE
from hazardry.core.results.spells import during
from hazardry.core.rows import Rows
from hazardry.core.scoring.held_out import HeldOut
from hazardry.core.scoring.log_score import windows
from hazardry.core.subjects.subjects import Subjects


class Forecast(NamedTuple):
    """What the metrics need.

    Attributes
    ----------
    ranking
        For each spell: higher for those who are expected to fail sooner.
    stratum
        Rankings are compared only within these.
    risk : ndarray, shape (subjects, times)
        The chance of the event by each time.
    log_chance : ndarray, shape (subjects,)
        Of what was seen; NaN if the fit does not describe all of it.
    """

    ranking: np.ndarray
    stratum: np.ndarray
    risk: np.ndarray
    log_chance: np.ndarray


class Forecaster(NamedTuple):
    """The point predictions of a fit.

    Attributes
    ----------
    survival, incidence
        From rows and times to an array over (row, time), or over (row, cause, time) for the `causes`.
    log_risks
        The log relative risks of rows, or None if the fit has no such number.
    typical_times, start
        A few times within the follow-up, and where each group's curves start.
    among_survivors
        From rows and a time to the same rows, with any unknown effects of their clusters as they are by then.
    origin
        That of the origin, under double censoring.
    """

    data: SurvivalData[Any]
    survival: Callable[[Rows, np.ndarray], np.ndarray]
    incidence: Callable[[Rows, np.ndarray], np.ndarray]
    causes: tuple[Any, ...]
    log_risks: Callable[[Rows], np.ndarray | None]
    typical_times: np.ndarray
    start: np.ndarray
    among_survivors: Callable[[Rows, float], Rows]
    origin: "Forecaster | None"

    def forecast(self, held: HeldOut, times: np.ndarray, edges: np.ndarray) -> Forecast:
        """Everything that the metrics need. Risks are for those who are alive at the start."""
        rows, subjects = self.rows(held, held.subjects), held.subjects
        risk = np.zeros((len(subjects.first), 0))
        if len(times):
            risk = self.risk(during(rows.take(subjects.first), held.start), times, held.cause)
        ranking = self.ranking(rows, held.cause, held.start)
        if (
            isinstance(subjects.outcome, Surv)
            and (known := subjects.as_known_at(edges, list(held.clock))) is not subjects
        ):
            rows, subjects = self.rows(held, known), known
        totals = np.bincount(subjects.owner, subjects.weights * self._log_chances(rows, subjects, edges))
        return Forecast(*ranking, risk, totals / subjects.weights[subjects.first])

    def rows(self, held: HeldOut, subjects: Subjects) -> Rows:
        """A row for each spell, which starts in its own state. New clusters are all alike until they are seen."""
        if held.is_landmark and held.start > 0 and len(self.causes) < len(getattr(self.data.outcome, "causes", ())):
            raise DataError(
                "A fit of one cause does not say who is still free of the others at given=, so it cannot be scored "
                "from there. Fit all the causes, with hz.baselines.cox or hz.CauseSpecificCox."
            )
        rows = self.data.members(subjects.table)
        for name in self.data.cluster_codes(rows):
            codes, others = np.hsplit(rows.extra[name], [1])
            rows = rows.having(name, np.hstack([np.maximum(codes, NO_CLUSTER - 1), others]))
        if ENTRY_STATE in rows.extra:
            rows = rows.without(ENTRY_STATE).having(FROM_STATE, rows.extra[ENTRY_STATE])
        if ENTERED in subjects.table:
            rows = rows.having(ENTERED, subjects.table[[ENTERED]].to_numpy())
        return self.among_survivors(rows, held.start) if held.is_landmark else rows

    def risk(self, rows: Rows, times: np.ndarray, cause: Any) -> np.ndarray:
        """The chance of failing by each time, from one cause or from any."""
        times = self.data.snap(times)
        if cause is None:
            return 1 - self.survival(rows, times)
        if cause not in self.causes:
            raise DataError(f"This fit predicts only {listing(list(self.causes))}, and not cause={cause!r}.")
        return self.incidence(rows, times)[:, self.causes.index(cause)]

    def ranking(self, rows: Rows, cause: Any = None, start: float = -np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The log relative risks, with their strata; or else the mean risk at a few times, which needs no strata."""
        if (cause is None or len(self.causes) == 1) and (log_risks := self.log_risks(rows)) is not None:
            return log_risks, rows.group
        later = self.typical_times[self.typical_times > start]
        times = later if len(later) else self.data.follow_up.max(keepdims=True)
        risk = self.risk(during(rows, np.maximum(self.start[rows.group], start)), times, cause)
        return risk.mean(axis=1), np.zeros_like(rows.group)

    def over_spells(self, rows: Rows, start: np.ndarray, stop: np.ndarray, by_cause: bool = False) -> np.ndarray:
        """Each row's survival over its own (start, stop]; or its incidences, of shape (rows, causes)."""
        values = np.zeros((len(stop), len(self.causes))) if by_cause else 1.0 * (stop < np.inf)
        if (some := np.flatnonzero((stop > start) & (stop >= 0) & (stop < np.inf))).size:
            start, stop = (
                np.where(np.isinf(ends), ends, self.data.snap(ends.clip(-1.0))) for ends in (start[some], stop[some])
            )
            curve = self.incidence if by_cause else self.survival
            values[some] = curve(during(rows.take(some), start, stop), stop.max(keepdims=True))[..., 0]
        return values

    def _log_chances(self, rows: Rows, held: Subjects, edges: np.ndarray) -> np.ndarray:
        if len(self.causes) < len(getattr(self.data.outcome, "causes", ())):
            return np.full(len(rows.x), np.nan)

        def origin(some: np.ndarray, times: np.ndarray) -> np.ndarray:
            assert self.origin is not None
            return self.origin.over_spells(rows.take(some), np.full(len(some), -np.inf), times)

        row, share, start, lower, upper = windows(held, edges, origin)
        each = rows.take(row)
        chance, fails = np.zeros(len(row)), np.flatnonzero(np.isfinite(upper) & isinstance(held.outcome, Competing))
        others = np.setdiff1d(np.arange(len(row)), fails)
        before, after = (self.over_spells(each.take(others), start[others], end[others]) for end in (lower, upper))
        chance[others] = before - after
        if fails.size:
            ends = [self.over_spells(each.take(fails), start[fails], end[fails], True) for end in (lower, upper)]
            known = np.array([self.causes.index(c) if c in self.causes else -1 for c in held.outcome.causes])
            by_cause = np.pad(ends[1] - ends[0], [(0, 0), (0, 1)])  # a cause that the fit never saw has no chance
            chance[fails] = by_cause[np.arange(len(fails)), known[held.outcome.cause[fails]]]
        with np.errstate(divide="ignore"):
            return np.log(np.bincount(row, share * chance.clip(0.0, 1.0), len(rows.x)))
