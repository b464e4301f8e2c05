"""Simulated survival data from additive or proportional hazards."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.checks import positive, whole
from hazardry.core.errors import DataError, listing, refuse_rows
from hazardry.core.events.rates import Rate, checked_rate, integrate_rates, numeric_columns, rates_at
from hazardry.core.guess import Guess
from hazardry.core.limits import MAX_ROWS, check_count
from hazardry.core.tables import as_frame


def simulate(
    covariates: Any,
    *,
    additive: Mapping[str, Rate] | None = None,
    baseline: Any = None,
    coefficients: Mapping[str, float] | None = None,
    censoring: Any = None,
    follow_up: float | None = None,
    accrual: Any = None,
    stop_after: int | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Draw a right-censored lifetime for each row of covariates.

    The hazard is Σ_j x_j α_j(t) with `additive`, or α(t) exp(x'β) with `baseline` and `coefficients`. A
    lifetime is the time at which its integral reaches a standard exponential variable. That is exact for
    numbers and distributions; functions are integrated to about six digits.

    Parameters
    ----------
    covariates
        A table, or just the number of rows.
    additive
        α_j for each column by name, as a number or a function of time. "Intercept" is a column of ones.
        Terms may be negative as long as no subject's hazard is.
    baseline, coefficients
        α as a number, a function of time or a frozen SciPy distribution; and β for each column by name.
    censoring
        The hazard of an independent censoring time, in any form that `baseline` takes.
    follow_up
        The time at which everyone who is left is censored.
    accrual
        For a trial with staggered entry: the rate at which the rows arrive, at random and in their order; or the
        calendar time at which each does. The result has those times as `enrolled`.
    stop_after
        A number of events, at the last of which the trial is cut. Those who have not entered by then are left out.
    random_seed
        A whole number or a NumPy generator.

    Returns
    -------
    DataFrame
        A copy of the covariates, with the columns `time` and `event` (1 or 0).

    Examples
    --------
    >>> import hazardry as hz
    >>> rows = hz.simulate({"dose": [0, 1, 2]}, additive={"Intercept": 0.1, "dose": lambda t: t}, follow_up=2)
    >>> list(rows)
    ['dose', 'time', 'event']
    """
    if isinstance(covariates, int | np.integer):
        check_count("rows", whole("The number of rows", covariates), MAX_ROWS, "Simulate fewer.")
        covariates = pd.DataFrame(index=range(covariates))
    table = as_frame(covariates, "covariates")
    if len(table) == 0:
        raise DataError("covariates has no rows. Give one for each subject, or just their number.")
    if taken := [name for name in ("time", "event", *["enrolled"] * (accrual is not None)) if name in table]:
        raise DataError(f"The result has its own columns {listing(taken)}. Rename or drop those given.")
    if (additive is None) == (baseline is None) or (additive is not None and coefficients is not None):
        raise DataError("Give either additive=, or baseline= with any coefficients=.")
    if not (random_seed is None or isinstance(random_seed, np.random.Generator)):
        # Not the stream of default_rng(seed), from which the caller may well have drawn the covariates.
        seed = whole("random_seed", random_seed, least=0)
        random_seed = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2**31,)))
    rng, n = np.random.default_rng(random_seed), len(table)
    to_event, to_censoring = rng.standard_exponential((2, n))

    stop = np.full(n, np.inf if follow_up is None else positive("follow_up", follow_up))
    if censoring is not None:
        stop = np.minimum(stop, _proportional_times("censoring", censoring, to_censoring, stop, table.index))
    if additive is not None:
        if not _by_column("additive", additive):
            raise DataError('additive has no terms. Give at least one, as in {"Intercept": 0.1}.')
        x = numeric_columns(table.assign(Intercept=1.0), list(additive), "covariates")
        rates = [checked_rate(f"additive[{name!r}]", rate) for name, rate in additive.items()]
        lifetime = _passage_times(rates, x, to_event, stop, table.index)
    else:
        with np.errstate(over="ignore"):
            target = to_event * np.exp(-_linear_predictor(table, coefficients))
        lifetime = _proportional_times("baseline", baseline, target, stop, table.index)
    enrolled = _arrivals(accrual, n, rng)
    if stop_after is not None:
        events = np.sort((enrolled + lifetime)[(lifetime <= stop) & np.isfinite(lifetime)])
        if whole("stop_after", stop_after) > len(events):
            raise DataError(f"Only {len(events):,} events ever happen, so the trial cannot stop after {stop_after:,}.")
        cut = events[stop_after - 1]
        stop = np.where(enrolled + lifetime <= cut, stop, np.minimum(stop, cut - enrolled))
    time = np.minimum(lifetime, stop)
    refuse_rows(
        np.isinf(time), table.index, "The hazard is too small ever to end a life", "Give follow_up= or censoring=."
    )
    table = table if accrual is None else table.assign(enrolled=enrolled)
    return table.assign(time=time, event=(lifetime <= stop).astype(np.int64))[stop > 0]


def _arrivals(accrual: Any, n: int, rng: np.random.Generator) -> np.ndarray:
    if accrual is None:
        return np.zeros(n)
    if np.ndim(accrual) == 0:
        return np.cumsum(rng.standard_exponential(n)) / positive("accrual", accrual)
    if np.shape(accrual) != (n,) or np.asarray(accrual).dtype.kind not in "iuf" or not np.isfinite(accrual).all():
        raise DataError(f"accrual must be a rate, or a calendar time for each of the {n:,} rows.")
    return np.asarray(accrual, dtype=float)


def _by_column(name: str, given: Any) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise DataError(f"{name} must be a dict by column name, not {given!r}.")
    return given


def _linear_predictor(table: pd.DataFrame, coefficients: Mapping[str, float] | None) -> np.ndarray:
    given = _by_column("coefficients", {} if coefficients is None else coefficients)
    beta = [checked_rate(f"coefficients[{name!r}]", value) for name, value in given.items()]
    if any(map(callable, beta)):
        raise DataError("coefficients must be numbers. For effects that change with time, use additive=.")
    return numeric_columns(table, list(given), "covariates") @ np.array(beta)


def _proportional_times(name: str, hazard: Any, target: np.ndarray, stop: np.ndarray, labels: Any) -> np.ndarray:
    """When the integral of one hazard reaches each target."""
    if hasattr(hazard, "dist"):
        return Guess.of(hazard).time_at(target)
    rate = checked_rate(name, hazard)
    if not callable(rate):
        positive(name, rate, zero=True)
    scale = 1 / np.clip(target, 1e-150, 1e150)
    return _passage_times([rate], scale[:, None], np.ones(len(target)), stop, labels)


def _passage_times(
    rates: Sequence[Rate], x: np.ndarray, target: np.ndarray, stop: np.ndarray, labels: Any
) -> np.ndarray:
    """When each row's integrated hazard reaches its target; infinite if that is after `stop`, or never."""
    if not any(map(callable, rates)):
        hazard = x @ np.array(rates)
        _refuse_negative(hazard < 0, labels)
        return np.divide(target, hazard, out=np.full(len(x), np.inf), where=hazard > 0)
    grid, integral = _table(rates, x, target, stop)

    def reached(points: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", x, integral[points])

    low, high = np.zeros(len(x), dtype=np.int64), np.minimum(np.searchsorted(grid, stop), len(grid) - 1)
    fails = reached(high) >= target
    while (high - low > 1).any():
        middle = (low + high) // 2
        above = reached(middle) >= target
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    share = np.divide(target - reached(low), reached(high) - reached(low), out=np.zeros(len(x)), where=fails)
    times = np.where(fails, grid[low] + share * (grid[high] - grid[low]), np.inf)

    pieces = np.diff(integral, axis=0)
    if (x < 0).any() or (pieces < 0).any():
        # The search above is right only for rows whose integral never falls.
        cells = np.arange(len(pieces)) if (x < 0).any() else np.flatnonzero((pieces < 0).any(axis=1))
        falls = np.zeros(len(x), dtype=bool)
        for batch in np.array_split(cells, 1 + len(cells) * len(x) // 2_000_000):
            below = x @ pieces[batch].T < -1e-9 * (np.abs(x) @ np.abs(pieces[batch]).T)
            falls |= (below & (grid[batch] < np.minimum(times, stop)[:, None])).any(axis=1)
        _refuse_negative(falls, labels)
    return times


def _table(rates: Sequence[Rate], x: np.ndarray, target: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The integrated rates, far enough for every row to fail or stop. A rough sum says how far that is."""
    rough, last = np.zeros(len(rates)), min(stop.max(), 2.0**80)
    end, shares = min(2.0**-30, last), (np.arange(32) + 32.5) / 64
    while True:
        rough += end / 2 * rates_at(rates, end * shares).mean(axis=0)
        if end == last or ((x @ rough >= target) | (stop <= end)).all():
            grid, integral = integrate_rates(rates, end, np.abs(x).max(axis=0))
            if end == last or ((x @ integral[-1] >= target) | (stop <= end)).all():
                return grid, integral
        end = min(2 * end, last)


def _refuse_negative(negative: np.ndarray, labels: Any) -> None:
    refuse_rows(negative, labels, "A hazard cannot be negative", "Correct the rates or the covariates.")
