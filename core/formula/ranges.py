"""Covariates so far from any that were fitted that they are probably in another unit, or coded in another way."""

import pandas as pd

from hazardry.core.errors import ExtrapolationWarning, listing, warn


class Ranges:
    """The least and the greatest value of each numeric column of a table."""

    def __init__(self, frame: pd.DataFrame) -> None:
        numeric = {str(name): column for name, column in frame.items() if column.dtype.kind in "iuf"}
        self._ends = {name: (float(column.min()), float(column.max())) for name, column in numeric.items()}

    def far_outside(self, table: pd.DataFrame) -> pd.DataFrame:
        """Which numbers of some rows lie outside their range by as much as its whole width."""
        flags = {
            name: (table[name].to_numpy() <= 2 * low - high) | (table[name].to_numpy() >= 2 * high - low)
            for name, (low, high) in self._ends.items()
            if name in table and table[name].dtype.kind in "iuf" and low < high
        }
        return pd.DataFrame(flags, table.index, dtype=bool)

    def warn_if_far_outside(self, table: pd.DataFrame) -> None:
        """Warn of each column in which some do."""
        for name, is_far in self.far_outside(table).items():
            if is_far.any():
                values, (low, high) = table[name][is_far.to_numpy()].unique(), self._ends[str(name)]
                warn(
                    ExtrapolationWarning,
                    f"{name!r} is {listing([float(f'{value:.4g}') for value in values])}, far outside the fitted data, "
                    f"which run from {low:.4g} to {high:.4g}. Check its unit and its coding.",
                )
