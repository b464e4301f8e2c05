"""Hazards that a user gives as a number or as a function of time, and their integrals."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError, refuse_rows
from hazardry.core.tables import select_columns

Rate = float | Callable[[Any], Any]
TOLERANCE = 1e-6
_MOST_CELLS = 4_000_000


def checked_rate(name: str, rate: Any) -> Rate:
    """A finite number, or something that can be called."""
    if callable(rate):
        return rate
    if isinstance(rate, bool) or not isinstance(rate, int | float | np.number) or not np.isfinite(rate):
        raise DataError(f"{name} must be a finite number or a function of time, not {rate!r}.")
    return float(rate)


def numeric_columns(table: pd.DataFrame, names: list[str], table_name: str) -> np.ndarray:
    """The columns that rates or coefficients multiply, of shape (rows, names)."""
    x = np.empty((len(table), len(names)))
    for j, (name, column) in enumerate(select_columns(table, names, table_name).items()):
        if column.dtype.kind not in "biuf":
            raise DataError(f"Column {name!r} of {table_name} must hold numbers. Give each level a 0/1 column.")
        x[:, j] = column.to_numpy(dtype=float)
        refuse_rows(~np.isfinite(x[:, j]), table.index, f"{name!r} must be finite", "Correct or remove them.")
    return x


def rates_at(rates: Sequence[Rate], times: np.ndarray) -> np.ndarray:
    """The rates at some times, of shape (times, rates). A function need not take arrays."""
    values = np.empty((len(times), len(rates)))
    for j, rate in enumerate(rates):
        try:
            values[:, j] = rate(times) if callable(rate) else rate
        except (TypeError, ValueError):
            values[:, j] = [rate(time) for time in times.tolist()]  # type: ignore[operator]
    if not (finite := np.isfinite(values).all(axis=1)).all():
        raise DataError(
            f"A hazard is not finite at time {times[~finite].min():g}. Correct its function, or end earlier."
        )
    return values


def integrate_rates(rates: Sequence[Rate], end: float, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid from 0 to `end`, and the integrals of the rates up to each point, of shape (points, rates).

    Each step of the grid is integrated by Simpson's rule. It is halved until linear interpolation of the integral
    has a relative error below `TOLERANCE`, so the grid grows dense around a jump or an integrable pole at 0. `size`
    is the largest factor that each rate will be multiplied by: it says which integrals are too small to matter.
    """
    grid = end * np.union1d(2.0 ** -np.arange(11.0, 400.0), np.arange(1, 2049) / 2048)
    while len(grid) < _MOST_CELLS:
        middle, width = (grid[1:] + grid[:-1]) / 2, np.diff(grid)[:, None]
        ends, centre = rates_at(rates, grid), rates_at(rates, middle)
        pieces = width * (ends[:-1] + 4 * centre + ends[1:]) / 6
        bend = width * (np.abs(ends[1:] - centre) + np.abs(ends[:-1] - centre)) / 4
        coarse = (bend * size > TOLERANCE * (np.cumsum(np.abs(pieces), axis=0) * size + 1e-4)).any(axis=1)
        coarse &= (grid[:-1] < middle) & (middle < grid[1:])
        if not coarse.any():
            first = grid[0] * ends[:1]
            return np.append(0.0, grid), np.cumsum(np.vstack([0 * first, first, pieces]), axis=0)
        grid = np.insert(grid, np.flatnonzero(coarse) + 1, middle[coarse])
    raise DataError(f"A hazard varies too fast to be integrated up to time {end:g}. Smooth it, or end earlier.")
