"""What the terms that are no plain columns read from each row: `Rows.extra`."""

import math
import zlib
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError, refuse_rows
from hazardry.core.formula.design import Design, Groups, per_row
from hazardry.core.formula.expressions import Expression, as_numbers
from hazardry.core.formula.parsing import Special
from hazardry.core.tables import select_columns

NO_CLUSTER = -1
"""The code of a row whose cluster is not given. Lower codes stand for clusters that the fitted data lack."""


class Reader:
    """Reads one term's numbers, of shape (rows, k).

    Attributes
    ----------
    values, average : ndarray
        For the frame that it was built on, and for the average subject.
    """

    values: np.ndarray
    average: np.ndarray

    def columns(self, newdata: pd.DataFrame) -> list[str]:
        """The columns that it takes from new rows."""
        return []

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        """The numbers of new rows."""
        return np.tile(self.average, (len(frame), 1))


class Numbers(Reader):
    """One column of numbers."""

    def __init__(self, expression: Expression, frame: pd.DataFrame, weights: np.ndarray | None) -> None:
        self._expression = expression
        self.values = self.transform(frame, weights)
        shares = np.ones(len(frame)) if weights is None else weights
        # A sum without rounding is the same in any order of the rows, and so then are a seed's draws.
        self.average = np.array([math.fsum(shares * self.values[:, 0]) / math.fsum(shares)])

    def columns(self, newdata: pd.DataFrame) -> list[str]:
        return self._expression.columns

    def transform(self, frame: pd.DataFrame, weights: np.ndarray | None = None) -> np.ndarray:
        value, name = per_row(self._expression, frame, weights), self._expression.name
        if isinstance(value, pd.DataFrame):
            raise DataError(f"{name!r} is a basis, where one column of numbers is needed.")
        numbers = as_numbers(value, name).to_numpy()
        refuse_rows(~np.isfinite(numbers), frame.index, f"{name!r} must be finite", "Correct or remove them.")
        return numbers[:, None]


class Clusters(Reader):
    """The number of each row's cluster, followed by any covariates whose effects differ among the clusters.

    New rows may leave the cluster out. The code of a new label depends on nothing else, and is below `NO_CLUSTER`.

    Attributes
    ----------
    labels : DataFrame
        One row for each fitted cluster.
    slopes : list of str
    """

    def __init__(self, by: list[Expression], frame: pd.DataFrame, slopes: Design | None, reads: list[str]) -> None:
        groups, self._by, self._design, self._reads = Groups(by, frame), by, slopes, reads
        self.labels, self.slopes = groups.labels, slopes.terms if slopes else []
        self.values = np.column_stack([groups.codes, *([slopes.matrix] if slopes else [])]).astype(float)
        self.average = np.append(NO_CLUSTER, np.zeros(len(self.slopes)))

    @property
    def names(self) -> list[Any]:
        """One label for each fitted cluster."""
        labels = list(self.labels.itertuples(index=False, name=None))
        return [label[0] if len(label) == 1 else _text(label) for label in labels]

    def columns(self, newdata: pd.DataFrame) -> list[str]:
        is_given = all(_has(newdata, column) for by in self._by for column in by.columns)
        return self._reads if is_given else []

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        if not self.columns(frame):
            return super().transform(frame)
        codes = cluster_codes(self.labels, [per_row(by, frame, None) for by in self._by])
        return np.column_stack([codes, *([self._design.transform(frame)] if self._design else [])]).astype(float)


def cluster_codes(known: pd.DataFrame, columns: list[pd.Series]) -> np.ndarray:
    """Each row's place among the known combinations of labels, or a code of its own for a new one."""
    places = {label: code for code, label in enumerate(known.itertuples(index=False, name=None))}
    as_text = set(map(_text, places))

    def code(label: tuple[Any, ...]) -> int:
        if label not in places and _text(label) in as_text:
            raise DataError(
                f"The cluster {_text(label)} of {':'.join(known)!r} is text in one of the fitted data and newdata, "
                "and a number in the other. Give it the same type."
            )
        return places.get(label, NO_CLUSTER - 1 - zlib.crc32(_text(label).encode()))

    return np.array([code(label) for label in zip(*columns, strict=True)])


def reader(special: Special, frame: pd.DataFrame, weights: np.ndarray | None) -> Reader | None:
    """The reader of a term, unless the term reads only plain columns."""
    if special.reads_numbers:
        return Numbers(special.expressions[0], frame, weights)
    if special.kind == "cluster":
        return Clusters(special.expressions, frame, None, [])
    if special.slopes is not None:
        slopes = Design(special.slopes, frame, weights, intercept=True)
        return Clusters(special.expressions, frame, slopes, special.columns)
    return None


def _text(label: tuple[Any, ...]) -> str:
    return ":".join(str(int(part) if isinstance(part, float) and part.is_integer() else part) for part in label)


def _has(frame: pd.DataFrame, column: str) -> bool:
    """Whether a name finds a column, by the rule of `select_columns`."""
    try:
        select_columns(pd.DataFrame(columns=frame.columns.unique(), dtype=float), [column])
    except DataError:
        return False
    return True
