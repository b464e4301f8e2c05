"""What a fit says of the rows to score. Nothing here knows the kind of fit: it needs only its curves over spells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hazardry.core.data import Rows, SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.outcomes import Competing
from hazardry.core.results.spells import during
from hazardry.core.scoring.held_out import HeldOut
from hazardry.core.scoring.log_score import windows


class Forecast(NamedTuple):
    """For each row to score.

    Attributes
    ----------
    ranking
        Higher for those who are expected to fail sooner.
    stratum
        Rankings are compared only within these.
    risk : ndarray, shape (rows, times)
        The chance of the event by each time.
    log_chance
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
    origin: "Forecaster | None"

    def forecast(self, held: HeldOut, times: np.ndarray, edges: np.ndarray, start: float) -> Forecast:
        """Everything that the metrics need. Risks are for those who are alive at `start`."""
        rows = self.data.rows(held.table)
        risk = self.risk(during(rows, start), times, held.cause) if len(times) else np.zeros((len(rows.x), 0))
        return Forecast(*self.ranking(rows, held.cause), risk, self._log_chances(rows, held, edges))

    def risk(self, rows: Rows, times: np.ndarray, cause: Any) -> np.ndarray:
        """The chance of failing by each time, from one cause or from any."""
        times = self.data.snap(times)
        if cause is None:
            return 1 - self.survival(rows, times)
        if cause not in self.causes:
            raise DataError(f"This fit predicts only {listing(list(self.causes))}, and not cause={cause!r}.")
        return self.incidence(rows, times)[:, self.causes.index(cause)]

    def ranking(self, rows: Rows, cause: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The log relative risks, with their strata; or else the mean risk at a few times, which needs no strata."""
        if (cause is None or len(self.causes) == 1) and (log_risks := self.log_risks(rows)) is not None:
            return log_risks, rows.group
        risk = self.risk(during(rows, self.start[rows.group]), self.typical_times, cause)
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

    def _log_chances(self, rows: Rows, held: HeldOut, edges: np.ndarray) -> np.ndarray:
        if len(self.causes) < len(getattr(self.data.outcome, "causes", ())):
            return np.full(len(rows.x), np.nan)

        def origin(some: np.ndarray, times: np.ndarray) -> np.ndarray:
            assert self.origin is not None
            return self.origin.over_spells(rows.take(some), np.full(len(some), -np.inf), times)

        row, share, start, lower, upper = windows(held, edges, origin)
        each = rows.take(row)
        chance = self.over_spells(each, start, lower) - self.over_spells(each, start, upper)
        if isinstance(held.outcome, Competing) and (fails := np.flatnonzero(np.isfinite(upper))).size:
            ends = [self.over_spells(each.take(fails), start[fails], end[fails], True) for end in (lower, upper)]
            known = np.array([self.causes.index(c) if c in self.causes else -1 for c in held.outcome.causes])
            by_cause = np.pad(ends[1] - ends[0], [(0, 0), (0, 1)])  # a cause that the fit never saw has no chance
            chance[fails] = by_cause[np.arange(len(fails)), known[held.outcome.cause[fails]]]
        with np.errstate(divide="ignore"):
            return np.log(np.bincount(row, share * chance.clip(0.0, 1.0), len(rows.x)))
