"""What each coefficient's effect is where it enters an interaction: a sum of coefficients, at stated values."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.formula.design import Part, plain_name
from hazardry.core.limits import MAX_TERMS, check_count
from hazardry.core.tables import find_column, is_categorical, select_columns


class Contrast(NamedTuple):
    """A weight for each column of the design, and where that sum of coefficients holds, such as `age = 60`."""

    weights: dict[int, float]
    where: str


class _Setting(NamedTuple):
    """A value of one factor: the number of its level, or what each of its columns then holds."""

    value: Any
    text: str


class Contrasts:
    """The effects of a design's columns, with the factors that they interact with set by `at` or by default.

    By default a factor with levels, or with two values, is at each in turn. Any other is at its columns' means.
    """

    def __init__(self, data: SurvivalData[Any], at: Mapping[str, Any] | None = None) -> None:
        if at is not None and not isinstance(at, Mapping):
            raise DataError(f'at must be a dict of values by column, such as {{"age": 60}}, not {at!r}.')
        self._data, self._design = data, data.design
        crossed = {key for parts in self._design.parts if len(parts) > 1 for key in parts}
        usable = list(dict.fromkeys(c for key in sorted(crossed) for c in self._design.factor(key).columns))
        self._at = {find_column(usable, name): np.atleast_1d(values).tolist() for name, values in (at or {}).items()}
        if None in self._at or not all(self._at.values()):
            raise DataError(
                f"at= gives values of {listing(list(at or {}))}, but the columns in interactions are "
                f"{listing(usable, 20) or 'none'}. The other ratios are the same at every value."
            )

    def of(self, column: int, present: Mapping[int, Any]) -> Iterator[Contrast]:
        """The effect of a column at each setting of those that it interacts with, among the `present` columns."""
        every = self._design.parts
        changed = {key: part for key, part in every[column].items() if part.is_difference}
        reached = [k for k in present if changed and set(changed) <= set(every[k])]
        others = list(dict.fromkeys(key for k in reached for key in every[k] if key not in every[column]))
        settings = [self._settings(key) for key in others]
        check_count("hazard ratios", math.prod(map(len, settings)), MAX_TERMS, "Give fewer values as at=.")
        for chosen in product(*settings):
            values = {key: part.number for key, part in every[column].items()}
            values |= {key: setting.value for key, setting in zip(others, chosen, strict=True)}
            weights = {
                k: float(
                    np.prod(
                        [
                            _change(part, changed[key]) if key in changed else _value(part, values[key])
                            for key, part in every[k].items()
                        ]
                    )
                )
                for k in reached
            }
            found = {k: weight for k, weight in weights.items() if weight} or {column: 1.0}
            yield Contrast(found, ", ".join(dict.fromkeys(setting.text for setting in chosen)))

    def entangled(self, column: int, present: Mapping[int, Any]) -> list[str]:
        """The other factors that are made of a column's own data, as `I(age^2)` is of `age`."""
        design, own = self._design, self._design.parts[column]
        used = {name for key, part in own.items() if part.is_difference for name in design.factor(key).columns}
        keys = dict.fromkeys(key for k in present for key in design.parts[k] if key not in own)
        return [design.factor(key).name for key in keys if used & set(design.factor(key).columns)]

    def _settings(self, key: str) -> list[_Setting]:
        factor, frame = self._design.factor(key), self._data.frame
        if not set(factor.columns) & set(self._at):
            name, levels = plain_name(factor.name), self._design.levels(key)
            if levels:
                return [_Setting(number, f"{name} = {_text(level)}") for number, level in enumerate(levels)]
            if isinstance(own := factor.evaluate(frame), pd.Series) and own.nunique() == 2 and own.dtype.kind in "biuf":
                return [_Setting(float(value), f"{name} = {_text(value)}") for value in np.unique(own)]
        choices = [self._at.get(name) or self._typical(name) for name in factor.columns]
        table = select_columns(pd.DataFrame(list(product(*choices)), columns=factor.columns), factor.columns, "at")
        self._data.ranges.warn_if_far_outside(table)
        texts = [", ".join(f"{name} = {_text(column.iloc[i])}" for name, column in table.items()) for i in table.index]
        return list(map(_Setting, self._design.factor_values(key, table), texts))

    def _typical(self, name: str) -> list[Any]:
        subjects = self._data.subjects.at_entry
        if is_categorical(column := subjects.table[name]):
            return column.cat.remove_unused_categories().cat.categories.tolist()
        if column.dtype.kind in "mM":
            return [column.mean()]
        return [float(np.average(column, weights=subjects.weights))]


def _change(part: Part, changed: Part) -> float:
    """How a column's part changes as its factor goes up by one, or from the first level to that of `changed`."""
    if part.is_level:
        return float(part.number == changed.number) - float(part.number == 0)
    return float(part.number == changed.number)


def _value(part: Part, value: Any) -> float:
    if part.is_level:
        return float(part.number == value)
    return float(value if part.number is None else value[part.number])


def _text(value: Any) -> str:
    return (
        f"{value:.4g}"
        if isinstance(value, float) and abs(value) < 1000
        else f"{value:.6g}"
        if isinstance(value, float)
        else str(value)
    )
