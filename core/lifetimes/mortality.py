"""`Mortality`: a life table, and each subject's way through it."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.archive import record
from hazardry.core.checks import checked_times, one_of, positive
from hazardry.core.errors import DataError, listing, refuse_rows
from hazardry.core.formula.expressions import as_numbers
from hazardry.core.formula.specials import Reader
from hazardry.core.tables import as_frame, select_columns
from hazardry.core.thresholds import HIGHEST_YEARLY_RATE, LOWEST_RATE_IN_OLD_AGE, OLDEST_AGE, YEARS_BEFORE_A_TABLE

YEARS = {"days": 1 / 365.25, "weeks": 7 / 365.25, "months": 1 / 12, "years": 1.0}
BACKGROUND = "(background)"
"""The key in `Rows.extra` of each row's age and calendar year at time 0, and the number of its part of the table."""
_ROWS_AT_ONCE = 2_000


@record("mortality")
@dataclass(init=False, eq=False, repr=False)
class Mortality:
    """The death rates of a general population, for `background=`.

    Each subject grows older in the table as time passes, and the calendar moves on with them. Past the table's last
    age or year, the last rate is carried on.

    Parameters
    ----------
    table
        A row for each `age` and each combination of any other keys, such as `sex` and `year`. `rate` is a hazard per
        year, which holds from that age and year up to the next that the table has. `datasets.us_mortality()` is one.
    age
        The data's column of ages in years **at time 0**, or one number for all. If time is itself age, that is 0.
    unit
        That of the outcome's times: "days", "weeks", "months" or "years", or its length in years.
    multiplier
        How many times the population's rates apply to these subjects: a number, or `pm.LogNormal.dist(mu, sigma)`.
    **keys
        For each other key of the table, the data's column or one number for all. `year` is the calendar time at time
        0, as a number or a date. A whole number is the first of January.

    Examples
    --------
    >>> import hazardry as hz
    >>> us = hz.Mortality(hz.datasets.us_mortality(), age="age", sex="sex", year="dxyr", unit="months")
    >>> us.survival(hz.datasets.mgus2(), [60, 120]).round(2).tolist()
    [0.76, 0.56]
    """

    table: pd.DataFrame
    age: str | float
    unit: str | float
    multiplier: Any
    _keys: dict[str, Any]

    def __init__(self, table: Any, *, age: str | float, unit: str | float, multiplier: Any = 1.0, **keys: Any) -> None:
        self._keys = keys.pop("_keys", keys)  # a saved fit has them under one name
        self.age, self.unit, self.multiplier = age, unit, _multiplier(multiplier)
        if isinstance(unit, str):
            one_of("unit", unit, tuple(YEARS))
        self._years = YEARS[unit] if isinstance(unit, str) else positive("unit", unit)
        table = as_frame(table, "table")
        has = [str(name) for name in table if name not in ("age", "rate")]
        if not {"age", "rate"} <= set(table) or sorted(has) != sorted(self._keys):
            raise DataError(
                f"A life table has the columns age and rate, and a keyword for each other column. This one has "
                f"{listing(list(table), 10)}, and the keywords are {listing(['age', *self._keys], 10)}."
            )
        for name, source in {"age": age, **self._keys}.items():
            if not isinstance(source, str | Real):
                raise DataError(f"{name}= must name a column of the data, or be one number; got {source!r}.")
        self.table = select_columns(table, ["age", *self._keys, "rate"], "table").reset_index(drop=True)
        self._others = [name for name in self._keys if name != "year"]
        self._read_table()

    def survival(self, data: Any, times: Any, weights: Any = None) -> np.ndarray:
        """The expected survival of some people: the mean of their own curves in the table, from time 0.

        Parameters
        ----------
        data
            A table with the columns that the keywords name, and one row for each person.
        times
            In the unit of the outcome.
        weights
            A number for each row, if they are not all to count alike.

        Returns
        -------
        ndarray
            A value for each of the sorted times. A `multiplier` that is a prior is at its median.
        """
        keys = self._read(select_columns(as_frame(data), self._columns))
        cumulative = self._hazards(keys, checked_times(times)[None])[0]
        return np.average(np.exp(-np.exp(self._log_multiplier[0]) * cumulative), axis=0, weights=weights)

    def __repr__(self) -> str:
        keys = ", ".join(f"{name}={source!r}" for name, source in {"age": self.age, **self._keys}.items())
        mean, sd = self._log_multiplier
        times = f", times LogNormal({mean:.3g}, {sd:.3g})" if sd else f", times {np.exp(mean):g}" if mean else ""
        unit = self.unit if isinstance(self.unit, str) else f"units of {self.unit:g} years"
        return f"a life table by {keys}, with time in {unit}{times}"

    @property
    def _columns(self) -> list[str]:
        """Those that it reads from the data."""
        return [source for source in (self.age, *self._keys.values()) if isinstance(source, str)]

    @property
    def _log_multiplier(self) -> tuple[float, float]:
        return self.multiplier if isinstance(self.multiplier, tuple) else (float(np.log(self.multiplier)), 0.0)

    def _read_table(self) -> None:
        table = self.table
        refuse_rows(table.isna().any(axis=1), table.index, "The life table has missing values", "Fill them in.")
        age, rate = (as_numbers(table[name], name).to_numpy() for name in ("age", "rate"))
        year = as_numbers(table["year"], "year").to_numpy() if "year" in table else np.zeros(len(table))
        if age.max() > OLDEST_AGE or age.min() < 0:
            raise DataError(f"The life table's ages run from {age.min():g} to {age.max():g}. Give them in years.")
        if rate.min() < 0 or not rate.max() <= HIGHEST_YEARLY_RATE:
            raise DataError(
                f"The life table's rates run from {rate.min():g} to {rate.max():g}, but must be hazards per year. "
                "Divide a rate per 1,000 or per 100,000 by that number."
            )
        if rate.max() < LOWEST_RATE_IN_OLD_AGE / (1 if age.max() >= 70 else 100):
            raise DataError(
                f"The life table's highest rate is {rate.max():g}, which is too low for a hazard per year. Multiply a "
                "rate per day by 365.25."
            )
        labels = table[self._others].astype(object).assign(**{"(all)": 0})
        part, self._parts = pd.factorize(pd.MultiIndex.from_frame(labels))
        (self._ages, by_age), (self._calendar, by_year) = (np.unique(one, return_inverse=True) for one in (age, year))
        self._rates = np.full((len(self._parts), len(self._ages), len(self._calendar)), np.nan)
        self._rates[part, by_age, by_year] = rate
        if len(table) != self._rates.size or np.isnan(self._rates).any():
            raise DataError(f"The life table needs one row for each combination of {listing(list(table)[:-1], 10)}.")

    def _read(self, frame: pd.DataFrame) -> np.ndarray:
        """What `BACKGROUND` holds for some rows."""

        def column(source: Any) -> pd.Series:
            values = frame[source] if isinstance(source, str) else pd.Series(source, frame.index)
            refuse_rows(values.isna(), frame.index, f"{source!r} is missing", "The life table needs it.")
            return values

        age = as_numbers(column(self.age), str(self.age)).to_numpy()
        rule = f"The ages in {self.age!r} must be from {self._ages[0]:g} to {OLDEST_AGE} for this life table"
        refuse_rows(
            (age < self._ages[0]) | (age > OLDEST_AGE),
            frame.index,
            rule,
            "Give them in years, not days, or extend the table.",
            age,
        )
        year = _calendar_years(column(self._keys.get("year", 0.0)))
        is_astray = (year < self._calendar[0] - YEARS_BEFORE_A_TABLE) | (year > self._calendar[-1] + OLDEST_AGE)
        rule = (
            f"The life table runs from {self._calendar[0]:g} to {self._calendar[-1]:g}, and these years are far from it"
        )
        refuse_rows(is_astray, frame.index, rule, "Give years such as 1985.5, or dates.", year)
        labels = pd.DataFrame({name: column(self._keys[name]).astype(object) for name in self._others}, frame.index)
        part = self._parts.get_indexer(pd.MultiIndex.from_frame(labels.assign(**{"(all)": 0})))
        if (part < 0).any():
            known = listing([", ".join(map(str, label[:-1])) for label in self._parts], 10)
            rule = f"The life table has no {labels[part < 0].iloc[0].to_dict()}"
            refuse_rows(part < 0, frame.index, rule, f"It has {known}. Recode the data to match.")
        return np.column_stack([age, year, part])

    def _hazards(self, keys: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cumulative hazard from time 0, and the hazard, without the multiplier. Times are (rows or 1, k)."""
        times = np.broadcast_to(times, (len(keys), times.shape[1]))
        some = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(keys), _ROWS_AT_ONCE)]
        cumulative, rate = np.concatenate([self._along(keys[own], times[own] * self._years) for own in some], axis=1)
        return cumulative, rate * self._years

    def _along(self, keys: np.ndarray, years: np.ndarray) -> np.ndarray:
        age, year, part = keys[:, :1], keys[:, 1:2], keys[:, 2:].astype(np.int64)
        edges = np.sort(np.hstack([0 * age, self._ages - age, self._calendar - year]).clip(0.0))
        inside = edges + np.diff(edges, append=edges[:, -1:] + 1) / 2
        by_age, by_year = (
            (np.searchsorted(grid, start + inside, "right") - 1).clip(0)
            for grid, start in ((self._ages, age), (self._calendar, year))
        )
        rates = self._rates[part, by_age, by_year]
        before = np.pad(np.cumsum(rates[:, :-1] * np.diff(edges), axis=1), [(0, 0), (1, 0)])
        # An event on a birthday has the rate of the year that ends then. One search serves all the rows, end to end.
        shift = np.arange(len(keys))[:, None] * (edges.max() + 2)
        place = np.searchsorted((edges + shift).ravel(), (years - 1e-8).clip(1e-8, edges.max() + 1) + shift) - 1
        rate = rates.ravel()[place]
        return np.array([before.ravel()[place] + rate * (years - edges.ravel()[place]), rate])


class Keys(Reader):
    """Reads `BACKGROUND`. The average subject has the mean age and year, and the commonest other keys."""

    def __init__(self, mortality: Mortality, frame: pd.DataFrame, weights: np.ndarray | None) -> None:
        self._mortality, self.values = mortality, mortality._read(frame)
        commonest = np.bincount(self.values[:, 2].astype(np.int64), weights).argmax()
        self.average = np.append(np.average(self.values[:, :2], axis=0, weights=weights).round(1), commonest)

    def columns(self, newdata: pd.DataFrame) -> list[str]:
        return self._mortality._columns

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        return self._mortality._read(frame)

    @cached_property
    def typical(self) -> dict[str, Any]:
        """The average subject's keys, by the data's columns."""
        table, (age, year, part) = self._mortality, self.average
        values = {"age": age, "year": year} | dict(zip(table._others, table._parts[int(part)], strict=False))
        sources = {"age": table.age, **table._keys}
        return {source: values[name] for name, source in sources.items() if isinstance(source, str)}


def require_fixed_keys(keys: np.ndarray, subject: Any) -> None:
    """Refuse an age or a year that is brought up to date in each of a subject's rows, as it would be counted twice."""
    if (pd.DataFrame(keys[:, :2]).groupby(np.asarray(subject)).nunique() > 1).any(axis=None):
        raise DataError(
            "The life table's age or year differs between the rows of one subject. Give those at time 0 in every row: "
            "each subject grows older through the table."
        )


def _calendar_years(column: pd.Series) -> np.ndarray:
    if column.dtype.kind != "M":
        return as_numbers(column, "year").to_numpy()
    return (column.dt.year + (column.dt.day_of_year - 1) / (365 + column.dt.is_leap_year)).to_numpy(dtype=float)


def _multiplier(given: Any) -> float | tuple[float, float]:
    """A number, or the mean and the sd of a normal logarithm."""
    if isinstance(given, tuple):
        return float(given[0]), positive("The sd of the multiplier", given[1])
    if isinstance(given, Real):
        return positive("multiplier", given)
    if not hasattr(given, "owner") or getattr(given.owner.op, "name", "") != "lognormal" or given.ndim:
        raise DataError(f"multiplier must be a number or pm.LogNormal.dist(mu, sigma), not {given!r}.")
    return _multiplier(tuple(float(one.eval(mode="FAST_COMPILE")) for one in given.owner.inputs[-2:]))
