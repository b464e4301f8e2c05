"""Estimates with too many cells to hold at once. Their summaries are made in pieces, and their draws on request."""

from collections.abc import Callable
from functools import cached_property
from operator import methodcaller
from typing import Any

import numpy as np

from hazardry.core.limits import check_memory
from hazardry.core.progress import if_slow
from hazardry.core.results.uncertainty import Draws, Limits, Operator, Uncertainty

VALUES_AT_ONCE = 20_000_000
"""The most numbers that one piece holds."""


class Pieces(Uncertainty):
    """Cells that are worked out when they are needed.

    Parameters
    ----------
    part
        From the numbers of some cells to their estimates.
    size, values_per_cell
        The number of cells, and how many numbers each holds.
    step
        How many cells to take at a time. By default as many as `VALUES_AT_ONCE` allows.
    """

    def __init__(
        self, part: Callable[[np.ndarray], Uncertainty], size: int, values_per_cell: int, step: int | None = None
    ) -> None:
        self.part, self.size, self.values_per_cell = part, size, values_per_cell
        self.step = step or max(1, VALUES_AT_ONCE // values_per_cell)
        self._known: dict[Any, Any] = {}

    @classmethod
    def of_rows(
        cls,
        block: Callable[[np.ndarray, np.ndarray], Uncertainty],
        shape: tuple[int, int, int],
        values_per_cell: int,
        values_at_once: int = VALUES_AT_ONCE,
    ) -> "Pieces":
        """Cells over (row, layer, time), from a function of the numbers of some rows and of some times."""

        def part(cells: np.ndarray) -> Uncertainty:
            row, layer, time = np.unravel_index(cells, shape)
            (rows, row), (times, time) = np.unique(row, return_inverse=True), np.unique(time, return_inverse=True)
            numbers, place = block(rows, times), (row * shape[1] + layer) * len(times) + time
            is_all = np.array_equal(place, np.arange(len(rows) * shape[1] * len(times)))
            return numbers if is_all else numbers.take(place)

        width = shape[1] * shape[2]
        return cls(part, shape[0] * width, values_per_cell, width * max(1, values_at_once // (width * values_per_cell)))

    def point(self) -> np.ndarray:
        return self._summary("point")

    def sd(self) -> np.ndarray:
        return self._summary("sd")

    def interval(self, prob: float) -> Limits:
        """A table needs the estimates and their sd too, so the same pass makes them."""
        if prob not in self._known:
            table = self._over_parts(lambda part: [part.point(), part.sd(), *part.interval(prob)])
            self._known = {"point": table[0], "sd": table[1], prob: table[2:]}
        return self._known[prob][0], self._known[prob][1]

    def band(self, prob: float) -> Limits:
        return self.whole().band(prob)

    def take(self, cells: np.ndarray) -> Uncertainty:
        if len(cells) * self.values_per_cell <= VALUES_AT_ONCE:
            return self._held.take(cells) if self._is_small else self.part(cells)
        return Pieces(lambda some: self.part(cells[some]), len(cells), self.values_per_cell, self.step)

    def exp(self, by_median: bool = False) -> "Pieces":
        return self.mapped(lambda part, _: part.exp(by_median))

    def combine(self, op: Operator, other: Uncertainty | float, reflected: bool) -> "Pieces":
        def combined(part: Uncertainty, cells: np.ndarray) -> Uncertainty:
            return part.combine(op, other.take(cells).whole() if isinstance(other, Uncertainty) else other, reflected)

        combined(self.part(first := np.zeros(1, dtype=np.int64)), first)  # any refusal comes now
        return self.mapped(combined)

    def above(self, threshold: float) -> "Pieces":
        return self.mapped(lambda part, _: part.above(threshold))

    def mapped(self, function: Callable[[Uncertainty, np.ndarray], Uncertainty]) -> "Pieces":
        """A function of each piece and of the numbers of its cells."""
        return Pieces(lambda cells: function(self.part(cells), cells), self.size, self.values_per_cell, self.step)

    def whole(self) -> Uncertainty:
        if self._is_small:
            return self._held
        remedy = "Select fewer rows or times with sel(), or use to_frame(), which needs no more than a piece."
        check_memory(f"All of {self.size:,} cells at once", self.size * self.values_per_cell, remedy)
        return self.part(np.arange(self.size))

    def total(self, weights: np.ndarray, multiplier: Uncertainty | None = None) -> Uncertainty:
        width = self.size // len(weights)
        step, sums = max(1, self.step // width), None
        with if_slow("Averaging", len(weights)) as advance:
            for first in range(0, len(weights), step):
                rows = np.arange(first, min(first + step, len(weights)))
                part = self.part(np.arange(first * width, (rows[-1] + 1) * width))
                more = part.total(weights[rows], None if multiplier is None else multiplier.take(rows))
                sums = more if sums is None else more.joined([sums]).total(np.ones(2))
                advance(len(rows))
        assert sums is not None
        return sums

    def __reduce__(self) -> tuple[Any, ...]:
        return (_itself, (self.whole(),))

    @property
    def _is_small(self) -> bool:
        return self.size * self.values_per_cell <= VALUES_AT_ONCE

    @cached_property
    def _held(self) -> Uncertainty:
        return self.part(np.arange(self.size))

    def _over_parts(self, summarise: Callable[[Uncertainty], Any]) -> np.ndarray:
        """A summary of each piece, joined along the last axis."""
        summaries = []
        with if_slow("Predicting", self.size) as advance:
            for start in range(0, self.size, self.size if self._is_small else self.step):
                cells = np.arange(start, min(start + self.step, self.size))
                summaries.append(summarise(self._held if self._is_small else self.part(cells)))
                advance(len(cells))
        return np.hstack(summaries)

    def _summary(self, name: str) -> np.ndarray:
        if name not in self._known:
            self._known[name] = self._over_parts(methodcaller(name))
        return self._known[name]


class Repeated(Pieces):
    """Cells that are copies of a few, as when thousands of subjects fall into two groups."""

    def __init__(self, distinct: Uncertainty, place: np.ndarray, values_per_cell: int) -> None:
        super().__init__(lambda cells: distinct.take(place[cells]).whole(), len(place), values_per_cell)
        self._distinct, self._place = distinct, place

    def point(self) -> np.ndarray:
        return self._distinct.point()[self._place]

    def sd(self) -> np.ndarray:
        return self._distinct.sd()[self._place]

    def interval(self, prob: float) -> Limits:
        lower, upper = self._distinct.interval(prob)
        return lower[self._place], upper[self._place]


def taken(numbers: Uncertainty, cells: np.ndarray) -> Uncertainty:
    """As `take`, but in pieces if repeating the cells would make too many draws."""
    if isinstance(numbers, Draws) and len(cells) > numbers.values.shape[-1]:
        n_draws = numbers.values[..., 0].size
        if len(cells) * n_draws > VALUES_AT_ONCE:
            return Repeated(numbers, cells, n_draws)
    return numbers.take(cells)


def _itself(numbers: Uncertainty) -> Uncertainty:
    return numbers
