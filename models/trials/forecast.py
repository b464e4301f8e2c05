"""`TrialForecast`: simulated continuations of a running trial, one for each of some posterior draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.checks import positive, probability, whole
from hazardry.core.errors import DataError, ExtrapolationWarning, NotReachedWarning, listing, warn
from hazardry.core.events.cuts import spread_runs
from hazardry.core.limits import check_memory
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.spells import during
from hazardry.core.results.uncertainty import Draws
from hazardry.core.rows import Rows
from hazardry.core.tables import as_frame, find_column, select_columns
from hazardry.core.thresholds import MOST_EXTRAPOLATED, NEVER_REACHED
from hazardry.models.trials.running import RunningTrial

_REACH = 16.0
"""Patients are followed for up to this multiple of the follow-up so far."""


@dataclass(frozen=True, repr=False)
class TrialForecast:
    """The rest of a trial, many times over. `fit.forecast` makes it.

    Its intervals are for what this trial will show. They hold both chance and the uncertainty of the fit.
    """

    _trial: RunningTrial
    _patients: pd.DataFrame
    """Those whom the new patients are like."""
    _like: np.ndarray
    """Shape (replications, new patients): the place of each among those."""
    _enrolled: np.ndarray
    """Shape (replications, patients), as are the rest. The new patients come last."""
    _time: np.ndarray
    _event: np.ndarray
    _rests_on: str

    def events(self, times: Any) -> Estimate:
        """The number of events by each of some calendar times, those so far included.

        Parameters
        ----------
        times
            Numbers or dates, as `entry` was.

        Returns
        -------
        Estimate
            Over `time`.
        """
        times = np.unique(self._trial.calendar.numbers(times, "times"))
        if times[-1] > self._trial.now + (_REACH - 1) * self._follow_up:
            raise DataError("These times lie too far past the follow-up. Check their unit.")
        counts = np.array([np.searchsorted(own, times, "right") for own in self._calendar_events])
        marks = {"extrapolated": self._extrapolated(np.broadcast_to(times, counts.shape))}
        axes = {"time": self._trial.calendar.shown(times)}
        return labelled("Number of events", Draws(counts[None] * 1.0), axes, marks, time_name="calendar time")

    def time_of(self, n: Any) -> Estimate:
        """The calendar time of the nth event, counting those so far. The `estimate` is the median.

        Parameters
        ----------
        n
            One or more numbers of events.

        Returns
        -------
        Estimate
            Over `events`. `not_reached` is the share of the trials that never have so many. With dates, the time is
            counted from the first entry, and `date_of` has the date itself.
        """
        counts = [whole("n", one) for one in np.atleast_1d(n).tolist()]
        times = np.pad(self._calendar_events, [(0, 0), (0, 1)], constant_values=np.inf)
        times = times[:, np.minimum(np.array(counts) - 1, times.shape[1] - 1)]
        never = _never_reached(times, counts, "See the column not_reached.")
        marks = {"not_reached": never, "extrapolated": self._extrapolated(times)}
        return labelled("Calendar time", Draws(times[None], by_median=True), {"events": counts}, marks)

    def date_of(self, n: Any, prob: float = 0.95) -> pd.DataFrame:
        """`time_of(n)` as a table with dates for its `estimate`, `lower` and `upper`, if `entry` held dates."""
        if self._trial.calendar.origin is None:
            raise DataError("entry holds numbers and not dates. Use time_of().")
        table = self.time_of(n).to_frame(probability("prob", prob)).drop(columns="sd")
        dates = {name: self._trial.calendar.shown(table[name].to_numpy()) for name in ("estimate", "lower", "upper")}
        return table.assign(**{name: values.astype("datetime64[D]") for name, values in dates.items()})

    def probability(
        self, rule: Callable[[pd.DataFrame], bool], *, events: int | None = None, time: Any = None
    ) -> Estimate:
        """The chance that the final analysis will meet a rule: the predictive probability of success.

        Parameters
        ----------
        rule
            From a final table, as `table` gives it, to True or False.
        events, time
            When that analysis is made: at so many events, or at a calendar time. With both, at whichever comes first.

        Returns
        -------
        Estimate
            One number, with its Monte Carlo error. `float()` gives it.
        """
        cuts, results = self._cuts(events, time), []
        if events is not None:
            _never_reached(cuts[:, None], [events], "The rule gets those as they end, with fewer.")
        for replication, cut in enumerate(cuts):
            if not isinstance(result := rule(self._table(replication, cut)), bool | np.bool_):
                raise DataError(f"rule must return True or False, and not a {type(result).__name__}.")
            results.append(result)
        marks = {"extrapolated": self._extrapolated(cuts[:, None])[0]}
        share = Draws(np.array(results, dtype=float)[None, :, None]).above(0.5)
        return labelled("Chance that the rule is met", share, {}, marks, note="The sd is that of Monte Carlo error.")

    def table(self, replication: int = 0, *, events: int | None = None, time: Any = None) -> pd.DataFrame:
        """One simulated trial at its final analysis, in the columns of the fitted table.

        Parameters
        ----------
        replication
            Which of them, from 0.
        events, time
            As in `probability`.

        Returns
        -------
        DataFrame
            Frequencies are written out, and any `id=` is numbered anew. A trial that never reaches `events` is followed
            to its end.
        """
        if whole("replication", replication, least=0) >= len(self._time):
            raise DataError(f"There are only {len(self._time):,} replications, numbered from 0.")
        return self._table(replication, self._cuts(events, time)[replication])

    def __repr__(self) -> str:
        trial = self._trial
        n_completed = np.sum(~(trial.event | trial.is_ongoing | trial.is_lost))
        completed = f"{n_completed:,} completed, " if n_completed else ""
        return (
            f"{len(self._time):,} simulated trials from {trial.calendar.shown(np.array([trial.now]))[0]}: "
            f"{trial.event.sum():,} events so far, {trial.is_ongoing.sum():,} patients still followed, "
            f"{trial.is_lost.sum():,} dropped out, {completed}and {self._like.shape[1]:,} to come"
        )

    @property
    def _follow_up(self) -> float:
        return float(self._trial.data.follow_up.max())

    @property
    def _calendar_events(self) -> np.ndarray:
        return np.sort(np.where(self._event, self._enrolled + self._time, np.inf), axis=1)

    def _extrapolated(self, cuts: np.ndarray) -> np.ndarray:
        """For each column of cuts, whether many of the new events by then lie past the follow-up. It warns if so."""
        is_new = self._event & ~np.pad(self._trial.event, (0, self._like.shape[1]))
        by_then = (is_new & (self._enrolled + self._time <= cut[:, None]) for cut in cuts.T)
        shares = np.array([(own & (self._time > self._follow_up)).sum() / max(own.sum(), 1) for own in by_then])
        if shares.max() > MOST_EXTRAPOLATED:
            warn(
                ExtrapolationWarning,
                f"{shares.max():.0%} of the new events come later in a patient's follow-up than anybody has yet been "
                f"followed. There the forecast rests on {self._rests_on}",
            )
        return shares > MOST_EXTRAPOLATED

    def _cuts(self, events: int | None, time: Any) -> np.ndarray:
        if events is None and time is None:
            raise DataError("Say when the final analysis is made, with events= or time=.")
        trial, cuts = self._trial, np.full(len(self._time), np.inf)
        if events is not None:
            if whole("events", events) > self._time.shape[1]:
                raise DataError(f"{self._time.shape[1]:,} patients cannot have {events:,} events. Give accrual=.")
            cuts = self._calendar_events[:, events - 1]
        return cuts if time is None else np.minimum(cuts, trial.calendar.numbers(time, "time")[0])

    def _table(self, replication: int, cut: float) -> pd.DataFrame:
        trial, data = self._trial, self._trial.data
        *entry, exit, event = columns = _outcome_columns(trial)
        # A patient's rows are those that were fitted, of which the last goes on.
        owner = data.subjects.owner[data.subjects.spell_of_row]
        order = np.lexsort([data.outcome.exit[data.row_of], owner])
        place = np.argsort(order)
        patient, rows = spread_runs(place[trial.first], place[trial.last] + 1)
        new = self._patients.iloc[self._like[replication]].assign(**dict.fromkeys(entry, 0.0))
        table = pd.concat([trial.table.iloc[order[rows]], new] if len(new) else [trial.table.iloc[order[rows]]])
        patient = np.append(patient, len(trial.time) + np.arange(len(new)))
        is_last, enrolled = np.diff(patient, append=-1) != 0, self._enrolled[replication, patient]
        ends = np.where(is_last, self._time[replication, patient], table[exit])
        is_over = enrolled + ends <= cut
        changed = {
            exit: np.where(is_over, ends, cut - enrolled),
            event: 1 * (is_last & self._event[replication, patient] & is_over),
            trial.entry_column: trial.calendar.shown(enrolled),
        }
        others = {data.id_column: patient, data.weights_column: 1}
        changed |= {find_column(list(table), name): value for name, value in others.items() if name}  # type: ignore[misc]
        table = table.assign(**changed).reset_index(drop=True)
        return table[table[exit] > (table[columns[0]] if entry else 0.0)]


def _never_reached(times: np.ndarray, counts: list[int], advice: str) -> np.ndarray:
    """For each number of events, the share of the trials in which its time is infinite. It warns if that is large."""
    never = np.isinf(times).mean(axis=0)
    if (never > NEVER_REACHED).any():
        message = f"{never.max():.0%} of the simulated trials never reach {counts[never.argmax()]:,} events."
        warn(NotReachedWarning, f"{message} {advice}")
    return never


def _outcome_columns(trial: RunningTrial) -> list[str]:
    arguments = trial.data.schema.formula.arguments
    if computed := [one.name for one in arguments if one.columns != [one.name]]:
        raise DataError(f"A final table cannot be written for {listing(computed)}. Make that a column, and fit again.")
    return [str(find_column([str(name) for name in trial.table], one.name)) for one in arguments]


def simulate_rest(fit: Any, trial: RunningTrial, accrual: Any, dropout: Any, n: int, seed: int) -> TrialForecast:
    """`n` continuations under a `BayesianFit`."""
    if fit._steps:
        raise DataError(f"A {fit.title} has no hazard after its last event, so it cannot forecast. Use hz.SplineCox.")
    data, rng = fit.data, np.random.default_rng(whole("random_seed", seed, least=0))
    patients, rows, like, arrivals = _accrual(trial, accrual, n, rng)
    check_memory("These simulated trials", 8.0 * n * (len(trial.time) + len(rows.x)), "Ask for fewer replications.")
    draws, horizon = np.arange(n) * fit._extent.n_draws // n, _REACH * fit._time_scale

    def lifetimes(rows: Rows, after: np.ndarray) -> np.ndarray:
        if not len(after):
            return np.zeros((n, 0))
        rows = during(rows, fit._gaps.first_entry[rows.group])
        return fit._curves.passage_times(rows, rng.standard_exponential((n, len(after))), draws, horizon, after)

    # In a fixed order, so that the order of the user's rows does not matter.
    going = np.flatnonzero(trial.is_ongoing)
    going = going[np.lexsort([trial.enrolled[going], data.row_of[trial.last[going]]])]
    own = lifetimes(fit._fitted_rows.take(data.row_of[trial.last[going]]), trial.time[going])
    of_new = np.take_along_axis(lifetimes(rows, np.full(len(rows.x), -np.inf)), like, axis=1)
    lifetime, since = np.hstack([own, of_new]), np.append(trial.time[going], np.zeros(like.shape[1]))
    if dropout is None:  # the posterior of a constant hazard, under the prior 1 / rate
        exposure = data.own_weights @ data.outcome.duration
        rates = rng.standard_gamma(trial.is_lost.sum(), (n, 1)) / exposure
    else:
        rates = np.array([[positive("dropout", dropout, zero=True)]])
    with np.errstate(divide="ignore"):
        lost = np.minimum(since + rng.standard_exponential(lifetime.shape) / rates, min(horizon, trial.follow_up))

    open_ = np.append(going, len(trial.time) + np.arange(like.shape[1]))
    time, event = (np.tile(np.pad(values, (0, like.shape[1])), (n, 1)) for values in (trial.time, trial.event))
    time[:, open_], event[:, open_] = np.minimum(lifetime, lost), lifetime <= lost
    enrolled = np.hstack([np.tile(trial.enrolled, (n, 1)), arrivals])
    rests_on = f"{fit._beyond_follow_up}. {fit._advice_past_follow_up}".rstrip()
    return TrialForecast(trial, patients, like, enrolled, time, event, rests_on)


def _accrual(
    trial: RunningTrial, accrual: Any, n: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, Rows, np.ndarray, np.ndarray]:
    """Possible new patients as a table and as rows; and for each replication, which of them arrive and when."""
    data = trial.data
    if accrual is not None and data.entry.min() > 0:
        raise DataError("Nobody was followed from time 0, so the fit cannot say what a new patient will do.")
    if accrual is None or isinstance(accrual, tuple | list):
        if accrual is not None and len(accrual) != 2:
            raise DataError("accrual is (rate, number), or a table of the patients to come.")
        rate, count = accrual or (1.0, 0)
        rate, count = positive("The rate of accrual", rate), whole("The number to be accrued", count, least=0)
        fitted = trial.first[np.argsort(data.row_of[trial.first], kind="stable")]
        pool = np.tile(fitted, -(-3 * count // len(fitted)))
        like = rng.permuted(np.tile(np.arange(len(pool)), (n, 1)), axis=1)[:, :count]
        arrivals = trial.now + np.cumsum(rng.standard_exponential((n, count)), axis=1) / rate
        return trial.table.iloc[pool], data.fitted_rows.take(data.row_of[pool]), like, arrivals
    if np.isscalar(accrual):
        raise DataError("accrual is (rate, number), or a table of the patients to come.")
    table = as_frame(accrual, "accrual")
    arrivals = trial.calendar.numbers(select_columns(table, [trial.entry_column], "accrual").iloc[:, 0], "accrual")
    if arrivals.min() < trial.now:
        raise DataError("The patients in accrual= must enter from now on. Earlier ones belong in the fitted table.")
    return table, data.members(table), np.tile(np.arange(len(table)), (n, 1)), np.tile(arrivals, (n, 1))
