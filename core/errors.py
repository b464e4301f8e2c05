"""The error for bad input and the named warnings for statistical trouble."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np


class DataError(ValueError):
    """The data, the formula, a prior or an argument cannot be used. The message says why, and what to do."""


class HazardryWarning(UserWarning):
    """Base of every warning that hazardry raises."""


class ConvergenceWarning(HazardryWarning):
    """A sampler or an optimiser has not converged, so the result may be wrong."""


class SeparationWarning(HazardryWarning):
    """The data set no bound on a coefficient: its estimate is infinite, or its prior sets its size."""


class InconsistentEstimatorWarning(HazardryWarning):
    """The estimator does not approach the truth as rows are added, or as parameters are added with them."""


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
    """Something in a file was changed or left out in reading it, or a column may not mean what it is taken to."""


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
