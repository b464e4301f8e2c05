"""Limits for a curve over a stretch of time in which nobody has failed.

There a product-limit estimate has no error, and a posterior under a vague prior has next to none. Yet n subjects all
survive with the chance S^n, so the data allow any S down to α^(1/n) in a tail of α (Clopper and Pearson 1934). That is
a cumulative hazard of -log(α) / n. Intervals are widened to reach it; estimates, sds and draws stay as they are.
"""

import operator
from typing import Any, NamedTuple

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.outcomes import Competing, Interval, Surv
from hazardry.core.outcomes.transition import Transition
from hazardry.core.results.covariate_paths import Curve, Kind, Who, answer_rows
from hazardry.core.results.pieces import Pieces, taken
from hazardry.core.results.spells import SPELL, by_value, spells_of
from hazardry.core.results.uncertainty import Limits, Operator, Uncertainty
from hazardry.core.rows import CLUSTER, Rows


def allow_for_no_events(
    fit: Any, curve: Curve, who: Who, times: np.ndarray, numbers: Uncertainty
) -> tuple[Uncertainty, dict[str, np.ndarray]]:
    """A prediction's `numbers`, widened where they rest on no events, and the mark on those cells.

    The mark is over (row, time), or over (row, cause, time). Covariate paths, and rows whose risks are not
    proportional, have no exact limit and get the mark alone.
    """
    kinds: dict[Any, Kind] = {fit._survival: "survival", fit._cumulative_hazard: "cumulative", fit._area: "area"}
    kind = "incidence" if curve == getattr(fit, "_incidence", None) else kinds.get(curve)
    if kind is None or not fit.data.conventions.allows_for_no_events or not fit._needs_events:
        return numbers, {}
    rows = answer_rows(who)
    if not _has_event_times(fit.data.outcome):
        if isinstance(fit.data.outcome, Transition):  # no state is absorbing
            return numbers, {}
        lasts = times > np.maximum(spells_of(rows)[0], 0.0)[:, None]
        is_unseen = lasts & _has_not_moved(numbers, kind, lasts.shape)
        return numbers, {"no_events": is_unseen} if is_unseen.any() else {}
    stretches = CellSpells.of(fit.data, rows, times, fit._gaps.first_entry)
    lasts = stretches.end > np.maximum(stretches.start, 0.0)
    by_cause = kind == "incidence" or hasattr(fit, "cause")
    cells = lasts[:, None] & (stretches.n_events(np.ones(len(fit.data.x)), by_cause) == 0)
    if hasattr(fit, "cause"):
        cells = cells[:, [fit.data.outcome.causes.index(fit.cause)]]
    cells = cells | (lasts[:, None] & _has_not_moved(numbers, kind, cells.shape))
    if not cells.any():
        return numbers, {}
    if isinstance(who, Rows) and (log_risks := _log_risks(fit, rows)) is not None:
        numbers = _widened(numbers, kind, stretches, cells, log_risks, by_cause)
    return numbers, {"no_events": cells if kind == "incidence" else cells[:, 0]}


class CellSpells(NamedTuple):
    """The time (start, end] over which each cell of a prediction gathers hazard, within its group's follow-up."""

    data: SurvivalData[Any]
    group: np.ndarray
    start: np.ndarray
    """Shape (rows, 1)."""
    end: np.ndarray
    """Shape (rows, times)."""

    @classmethod
    def of(cls, data: SurvivalData[Any], rows: Rows, times: np.ndarray, first_entry: np.ndarray) -> "CellSpells":
        """From each row's own start, or its group's first entry, to each time."""
        start = np.maximum(spells_of(rows)[0], first_entry[rows.group])
        return cls(data, rows.group, start[:, None], np.minimum(times, data.follow_up[rows.group, None]))

    def n_events(self, weights: np.ndarray, by_cause: bool) -> np.ndarray:
        """The weight of the events that may lie in each stretch, of shape (rows, causes or 1, times)."""
        seen, cause = _failures(self.data.outcome)
        kinds = [cause == k for k in range(len(self.data.outcome.causes))] if by_cause else [cause >= 0]
        opens = np.where(seen.includes_left, seen.left, np.nextafter(seen.left, np.inf))
        counts = [
            self._up_to(opens, weights * own, self.end) - self._up_to(seen.right, weights * own, self.start)
            for own in kinds
        ]
        return np.stack(counts, axis=1)

    def n_followed(self, weights: np.ndarray) -> np.ndarray:
        """The weight at risk at the end of each stretch or, if delayed entry makes that less, on average over it."""
        seen = _failures(self.data.outcome)[0]

        def at_risk(times: np.ndarray, moment: int = 0) -> np.ndarray:
            entered, left = (self._up_to(ends, weights * ends**moment, times) for ends in (seen.start, seen.left))
            return entered - left

        start, just_before = np.maximum(self.start, 0.0), np.nextafter(self.end, -np.inf)
        exposure = [times * at_risk(times) - at_risk(times, moment=1) for times in (start, self.end)]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.fmin(at_risk(just_before), (exposure[1] - exposure[0]) / (self.end - start)).clip(0)

    def _up_to(self, keys: np.ndarray, weights: np.ndarray, times: np.ndarray) -> np.ndarray:
        """For each row and time, the weight of its group's fitted rows whose key is at most that time."""
        sums = np.empty(times.shape)
        for own in by_value(self.group):
            fitted = np.arange(*np.searchsorted(self.data.group, self.group[own[0]] + np.arange(2)))
            fitted = fitted[weights[fitted] != 0]
            fitted = fitted[np.argsort(keys[fitted], kind="stable")]
            sums[own] = np.append(0.0, np.cumsum(weights[fitted]))[np.searchsorted(keys[fitted], times[own], "right")]
        return sums


def _has_not_moved(numbers: Uncertainty, kind: Kind, shape: tuple[int, ...]) -> np.ndarray:
    """Where an estimator places none of the events, although some were seen or may have been."""
    if kind == "area" or isinstance(numbers, Pieces):
        return np.zeros(shape, dtype=bool)
    return (np.abs(numbers.point() - (kind == "survival")) < 1e-12).reshape(shape)


def _log_risks(fit: Any, rows: Rows) -> tuple[np.ndarray, np.ndarray] | None:
    """Of the fitted rows and of these; None if no one number tells how their hazards compare."""
    data = fit.data
    if set(rows.extra) <= {SPELL, CLUSTER} and (data.x == data.x[0]).all() and not data.cluster_column:
        return np.zeros(len(data.x)), np.zeros(len(rows.x))
    own = fit._log_risk_estimates(rows)
    return None if own is None else (fit._log_risk_estimates(data.fitted_rows), own)


def _widened(
    numbers: Uncertainty,
    kind: Kind,
    stretches: CellSpells,
    cells: np.ndarray,
    log_risks: tuple[np.ndarray, np.ndarray],
    by_cause: bool,
) -> "Widened":
    """The numbers of a curve, with the limits of the `cells` without events widened.

    `log_risks` are those of the fitted rows and of the rows of the curve. A subject at twice the risk of the one who
    is predicted for counts twice. For an incidence, those who failed of other causes count too.
    """
    data, (fitted, own) = stretches.data, log_risks
    weights, highest = data.weights, np.full(len(data.groups), -np.inf)
    if data.schema.cluster is not None and (subjects := data.subjects).cluster is not None:
        sizes = np.bincount(subjects.cluster[subjects.first], subjects.weights[subjects.first])
        weights = weights * sizes.sum() / (sizes @ sizes)  # as if the members of a cluster failed together
    elif data.is_sampled:  # Kish's effective number
        weights = weights * (np.bincount(data.group, weights) / np.bincount(data.group, weights**2))[data.group]
    np.maximum.at(highest, data.group, fitted)
    weights = weights * np.exp(fitted - highest[data.group])
    n = stretches.n_followed(weights)
    if by_cause:
        n = n + stretches._replace(end=np.nextafter(stretches.end, -np.inf)).n_events(weights, False)[:, 0]
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        rate = np.exp(own - highest[stretches.group])[:, None] / n
    ends: dict[Kind, tuple[Any, Any]] = {"survival": (1, 0), "area": (stretches.end, stretches.start.clip(0))}
    intact, lost = ends.get(kind, (0, 1))
    parts = [np.broadcast_to(part, rate.shape)[:, None] for part in (rate, intact, lost)]
    return Widened(numbers, Reach(*(np.where(cells, part, np.nan).ravel() for part in parts)), kind == "cumulative")


def reach_of_mean(numbers: Uncertainty, weights: np.ndarray) -> "Reach":
    """That of a weighted mean of the rows of some cells. It has one only where every row has."""
    if not isinstance(numbers, Widened) or numbers._is_hazard:
        return Reach(*np.full((3, 1), np.nan))
    return Reach(*(weights @ part.reshape(len(weights), -1) for part in numbers._reach))


def widened_like(numbers: Uncertainty, reaches: list["Reach"]) -> Uncertainty:
    """Rows of cells, each with its own reach."""
    reach = Reach(*(np.ravel(np.broadcast_arrays(*parts)) for parts in zip(*reaches, strict=True)))
    return numbers if np.isnan(reach.rate).all() else Widened(numbers, reach, False)


class Reach(NamedTuple):
    """For each cell, or NaN if it has events: 1 / n, and its values with no hazard and with a chance or hazard of 1."""

    rate: np.ndarray
    intact: np.ndarray
    lost: np.ndarray


class Widened(Pieces):
    """Cells whose limits reach at least as far as the exact ones for no events.

    That holds through selection and through 1 - S. Anything else that is made from the cells has the plain errors.
    """

    def __init__(self, plain: Uncertainty, reach: Reach, is_hazard: bool) -> None:
        super().__init__(lambda cells: plain.take(cells).whole(), len(reach.rate), getattr(plain, "values_per_cell", 1))
        self._plain, self._reach, self._is_hazard = plain, reach, is_hazard

    def point(self) -> np.ndarray:
        return self._plain.point()

    def sd(self) -> np.ndarray:
        return self._plain.sd()

    def interval(self, prob: float) -> Limits:
        return self._reaching(self._plain.interval(prob), prob)

    def band(self, prob: float) -> Limits:
        return self._reaching(self._plain.band(prob), prob)

    def take(self, cells: np.ndarray) -> "Widened":
        return Widened(taken(self._plain, cells), Reach(*(part[cells] for part in self._reach)), self._is_hazard)

    def whole(self) -> Uncertainty:
        return self._plain.whole()

    def total(self, weights: np.ndarray, multiplier: Uncertainty | None = None) -> Uncertainty:
        return self._plain.total(weights, multiplier)

    def combine(self, op: Operator, other: Uncertainty | float, reflected: bool) -> Pieces:
        if isinstance(other, Uncertainty) or (reflected and op is operator.truediv):
            return super().combine(op, other, reflected)
        rate, *values = self._reach
        moved = Reach(rate, *(op(other, value) if reflected else op(value, other) for value in values))
        return Widened(self._plain.combine(op, other, reflected), moved, self._is_hazard)

    def __reduce__(self) -> tuple[Any, ...]:
        return (Widened, (self._plain, self._reach, self._is_hazard))

    def _reaching(self, limits: Limits, prob: float) -> Limits:
        rate, intact, lost = self._reach
        hazard = -np.log((1 - prob) / 2) * rate
        far = intact + (lost - intact) * (hazard if self._is_hazard else -np.expm1(-hazard))
        has_none = ~np.isnan(far)
        lower, upper = np.minimum(limits[0], np.minimum(intact, far)), np.maximum(limits[1], np.maximum(intact, far))
        return np.where(has_none, lower, limits[0]), np.where(has_none, upper, limits[1])


def _has_event_times(outcome: Any) -> bool:
    """Whether each row says when it was at risk on the curve's own clock, which doubly censored rows do not."""
    return isinstance(outcome, Surv | Interval) or (isinstance(outcome, Transition) and bool(outcome.causes))


def _failures(outcome: Any) -> tuple[Interval, np.ndarray]:
    """When each row fails or is absorbed, and the number of its cause, which is negative if it does not."""
    if isinstance(outcome, Transition):
        cause = outcome.next_state - outcome.n_transient
        return Interval.of(Surv(outcome.exit, outcome.entry, cause >= 0)), cause
    return Interval.of(outcome), outcome.cause if isinstance(outcome, Competing) else outcome.is_event - 1
