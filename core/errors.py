"""The error for bad input and the named warnings for statistical trouble."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class DataError(ValueError):
    """The data, the formula, a prior or an argument cannot be used. The message says why, and what to do."""


class HazardryWarning(UserWarning):
    """Base of every warning that hazardry raises."""


class ConvergenceWarning(HazardryWarning):
    """A sampler or an optimiser has not converged, so the result may be wrong."""


class SeparationWarning(HazardryWarning):
    """The data set no bound on a coefficient: its estimate is infinite, or its prior sets its size."""


class InconsistentEstimatorWarning(HazardryWarning):
    """The estimator does not approach the truth however many rows there are."""


class AssumptionWarning(HazardryWarning):
    """The data contradict something that the model takes for granted."""


class PriorWarning(HazardryWarning):
    """A prior is far from the scale of the data, as if it were in another unit."""


class ExtrapolationWarning(HazardryWarning):
    """A result lies past the follow-up, where the data say nothing."""


class NotReachedWarning(ExtrapolationWarning):
    """A survival curve does not fall to the level asked for within the follow-up."""


class MissingDataWarning(HazardryWarning):
    """Rows with missing values were left out, as `missing="drop"` asked."""


class ReadingWarning(HazardryWarning):
    """Something in a file was changed or left out in reading it."""


class FailedReplicationWarning(HazardryWarning):
    """Some replications raised an error, so the results describe only the others."""


class RankWarning(HazardryWarning):
    """The subjects at risk no longer identify every term."""


class TiesWarning(HazardryWarning):
    """So many events share one time that a model of continuous time is distorted."""


class RangeWarning(HazardryWarning):
    """An estimate lies outside the range of what it estimates, such as a survival above 1."""


Caution = tuple[type[HazardryWarning], str]
"""A warning that is yet to be raised."""


def warn(category: type[HazardryWarning], message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").split(".")[0] == "hazardry":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(items: Sequence[Any], most: int = 5) -> str:
    """The first few items for a message, quoted if they are text."""
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in items[:most])
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def refuse_rows(bad: np.ndarray, labels: Any, rule: str, remedy: str, values: Any = None) -> None:
    """Raise a `DataError` that names the first rows where `bad` holds, if there are any."""
    where = np.flatnonzero(bad)
    if where.size:
        rows = f"row{'s' * (where.size > 1)} {listing(np.asarray(labels)[where].tolist())}"
        found = "" if values is None else f" ({listing(np.asarray(values)[where[:5]].tolist())})"
        raise DataError(f"{rule}: see {rows}{found}. {remedy}")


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
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    """An argument as a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def probability(name: str, value: Any) -> float:
    """An argument as a number strictly between 0 and 1."""
    if not (isinstance(value, float | np.floating) and 0 < value < 1):
        raise DataError(f"{name} must lie strictly between 0 and 1, such as 0.5 or 0.95, not {value!r}.")
    return float(value)
