"""Checks of single arguments. Each raises a `DataError` that names the argument."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from hazardry.core.errors import DataError, listing
from hazardry.core.times import as_written

T = TypeVar("T")


def one_of(name: str, value: Any, options: Sequence[Any]) -> None:
    """Refuse an argument that is not among its options."""
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise DataError(f"{name} must be one of {listing(list(options), 20)}, not {value!r}.")


def by_name(name: str, given: Any, keys: list[str], kind: type[T]) -> list[T]:
    """An argument for each key, from one `kind` for all or a dict of them. What is left out is `kind()`."""
    chosen = given if isinstance(given, Mapping) else dict.fromkeys(keys, given)
    if unknown := [key for key in chosen if key not in keys]:
        raise DataError(f"{name} names {listing(unknown)}, but the terms are {listing(keys, 20)}.")
    values = [kind() if chosen.get(key) is None else chosen[key] for key in keys]
    if not all(isinstance(value, kind) for value in values):
        raise DataError(f"{name} must be a hz.{kind.__name__}, or a dict of them by term, not {given!r}.")
    return values


def positive(name: str, value: Any, zero: bool = False) -> float:
    """An argument as a finite number above zero, or from zero on if `zero`."""
    is_number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(
        value, bool | np.timedelta64
    )
    if not (is_number and np.isfinite(value) and (value >= 0 if zero else value > 0)):
        raise DataError(f"{name} must be a finite number {'from 0 on' if zero else 'above 0'}, not {value!r}.")
    return float(as_written(value))


def whole(name: str, value: Any, least: int = 1) -> int:
    """An argument as a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def probability(name: str, value: Any) -> float:
    """An argument as a number strictly between 0 and 1."""
    if not (isinstance(value, float | np.floating) and 0 < value < 1):
        raise DataError(f"{name} must lie strictly between 0 and 1, such as 0.5 or 0.95, not {value!r}.")
    return float(as_written(value))


def checked_times(times: Any) -> np.ndarray:
    """A user's times, sorted and without repeats."""
    try:
        values = as_written(times) if np.asarray(times).dtype.kind in "iufO" else np.array(np.nan)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 1 or values.size == 0 or not np.isfinite(values).all() or (values < 0).any():
        raise DataError(f"times must be one or more finite numbers from 0 on, not {times!r}.")
    return np.unique(values)
