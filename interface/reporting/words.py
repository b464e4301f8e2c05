"""`Words`: a user's own names for columns and levels, and their unit of time."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hazardry.core.errors import DataError, listing
from hazardry.core.outcomes import Outcome
from hazardry.core.outcomes.recurrent import Recurrent
from hazardry.core.outcomes.transition import Transition

_ROUND = (1, 2, 5)
_MONTHS = np.array([1, 2, 3, 6, 12, 18, 24, 36, 48, 60, 120, 240])


@dataclass(frozen=True)
class Words:
    """`labels` is by a column, a level, or a text such as `sex = 1`."""

    labels: Mapping[str, str]
    unit: str | None

    @classmethod
    def of(cls, labels: Any, unit: Any, data: Any) -> "Words":
        if not (isinstance(labels, Mapping | None) and isinstance(unit, str | None)):
            raise DataError('labels is a dict such as {"rx": "Treatment"}, and time_unit a word such as "years".')
        known = {*map(str, data.frame), *data.terms}
        for name, column in data.frame.items():
            levels = column.unique() if column.nunique() <= 100 else []
            known |= {f"{name} = {level:g}" if isinstance(level, float) else f"{name} = {level}" for level in levels}
            known |= {level for level in levels if isinstance(level, str)}
        if unknown := [key for key in labels or {} if key not in known]:
            raise DataError(
                f'labels names {listing(unknown)}, which is no column or level. Write a number as "sex = 1".'
            )
        return cls({key: str(text) for key, text in (labels or {}).items()}, unit)

    def __call__(self, term: Any) -> str:
        """A term or a group in the user's words."""
        if not self.labels:
            return str(term)

        def contrast(match: re.Match[str]) -> str:
            new, old = (self.labels.get(f"{match[1]} = {level}") for level in match.groups()[1:])
            return f"{match[1]}: {new} vs {old}" if new and old else match[0]

        keys = "|".join(map(re.escape, sorted(self.labels, key=len, reverse=True)))
        text = re.sub(r"(\w+): (\S+) vs ([^\s,]+)", contrast, str(term))
        return re.sub(rf"(?<![\w+])(?:{keys})(?![\w+]|\.\d)", lambda match: self.labels[match[0]], text)

    def time(self, time: float, bare: bool = False) -> str:
        """Such as "5 years" or, without a unit, "time 5"; or only "5" if `bare`."""
        if not self.unit:
            return f"{time:g}" if bare else f"time {time:g}"
        return f"{time:g} {self.unit.removesuffix('s') if time == 1 else self.unit}"

    def axis(self, default: str) -> str:
        return f"Time ({self.unit})" if self.unit else self(default)

    def round_times(self, start: float, end: float) -> np.ndarray:
        """Up to five equal steps of a round size, within (start, end]. Months go by parts of a year."""
        powers = 10.0 ** (np.floor(np.log10(end - start)) + np.arange(-1, 1))
        is_monthly = self.unit == "months" and 3 <= end - start <= 900
        steps = _MONTHS if is_monthly else np.outer(powers, _ROUND).ravel()
        for step in steps:
            times = step * np.arange(np.floor(start / step + 1e-9) + 1, np.floor(end / step + 1e-9) + 1)
            if len(times) <= 5:
                break
        return np.array([float(f"{time:.12g}") for time in times])


def ending(outcome: Outcome, words: Words) -> str:
    """What survival is the time to, if that is only some of the events. Otherwise nothing."""
    if isinstance(outcome, Recurrent):
        return "the terminal event"
    if not isinstance(outcome, Transition) or outcome.by_cause or not outcome.causes:
        return ""
    return "the state " + " or ".join(map(words, outcome.causes))
