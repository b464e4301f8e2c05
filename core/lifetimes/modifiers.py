"""`Modifiers`: what `background=`, `cure=`, `cured_after=` and `external=` say; and `Counts`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.archive import record
from hazardry.core.checks import positive
from hazardry.core.errors import DataError, listing, refuse_rows
from hazardry.core.formula.design import Design, check_rank
from hazardry.core.formula.expressions import as_numbers
from hazardry.core.formula.parsing import Formula, parse_formula
from hazardry.core.formula.specials import Reader
from hazardry.core.lifetimes.mortality import BACKGROUND, Keys, Mortality
from hazardry.core.outcomes import Interval
from hazardry.core.tables import as_frame

CURE_TERMS = "(cure)"
"""The key in `Rows.extra` of the design of the cured share."""
OPTIONS = ("background", "cure", "cured_after", "external")
_COUNTED = ["start", "stop", "at_risk", "survived"]


@record("counts")
@dataclass(eq=False, repr=False)
class Counts:
    """Survival in another source, such as a registry, as counts by period, for `external=`.

    Of those `at_risk` at a period's `start`, the number who `survived` to its `stop` is binomial, with the model's
    chance for their covariates. With a background that is the chance of surviving all causes.

    Parameters
    ----------
    table
        Those four columns, in the outcome's unit and on its clock; and the covariates, with any keys of a life table.
    bias
        The prior sd of the logarithm of the ratio of this source's hazard to the study's. With a background it is that
        of the excess hazards. By default the two are taken to be the same.

    References
    ----------
    Guyot, Ades, Beasley and others (2017). Extrapolation of survival curves from cancer trials using external
    information. Medical Decision Making 37, 353-366.

    Examples
    --------
    >>> Counts({"start": [5, 10], "stop": [10, 15], "at_risk": [400, 250], "survived": [290, 170]}, bias=0.2)
    2 periods from 5 to 15, with 190 deaths, and a log hazard ratio of Normal(0, 0.2) to the study
    """

    table: Any
    bias: float | None = None

    def __post_init__(self) -> None:
        self.table = table = as_frame(self.table, "table").reset_index(drop=True)
        self.bias = None if self.bias is None else positive("bias", self.bias)
        if lacking := [name for name in _COUNTED if name not in table]:
            raise DataError(f"Counts need the columns {listing(_COUNTED)}, and these lack {listing(lacking)}.")
        if not len(table):
            raise DataError("The counts have no rows. Give one for each period.")
        start, stop, at_risk, survived = self._numbers
        is_period = (start >= 0) & (start < stop) & np.isfinite(stop)
        refuse_rows(~is_period, table.index, "A period must start from 0 on, and stop later", "Correct it.")
        are_counts = (survived >= 0) & (survived <= at_risk) & (at_risk % 1 == 0) & (survived % 1 == 0)
        refuse_rows(~are_counts, table.index, "survived must be a whole number from 0 to at_risk", "Correct it.")

    def __repr__(self) -> str:
        start, stop, at_risk, survived = self._numbers
        bias = (
            "the study's hazard"
            if self.bias is None
            else f"a log hazard ratio of Normal(0, {self.bias:g}) to the study"
        )
        periods = f"{len(start)} periods from {start.min():g} to {stop.max():g}"
        return f"{periods}, with {(at_risk - survived).sum():,.0f} deaths, and {bias}"

    @property
    def _numbers(self) -> list[np.ndarray]:
        return [as_numbers(self.table[name], name).to_numpy() for name in _COUNTED]

    def _as_rows(self) -> tuple[np.ndarray, Interval, np.ndarray]:
        """Those who survived each period and those who did not: the period of each, their outcome and their number."""
        start, stop, at_risk, survived = self._numbers
        ends = np.append(stop, start), np.append(np.full(len(stop), np.inf), stop)
        kept = np.flatnonzero(weights := np.append(survived, at_risk - survived))
        return kept % len(start), Interval(*ends, "right", np.tile(start, 2)).take(kept), weights[kept]


@record("modifiers")
@dataclass(eq=False)
class Modifiers:
    """`cure` is the right side of a formula, from its tilde on."""

    background: Mortality | None = None
    cure: str | None = None
    cured_after: float | None = None
    external: Counts | None = None

    @classmethod
    def of(cls, background: Any, cure: Any, cured_after: Any, external: Any) -> "Modifiers | None":
        """From a user's arguments; None if they ask for nothing."""
        for name, given, kind in (("background", background, Mortality), ("external", external, Counts)):
            if not isinstance(given, kind | None):
                raise DataError(f"{name} must be a hz.{kind.__name__}, not a {type(given).__name__}.")
        if not (isinstance(cure, bool | None) or (isinstance(cure, str) and cure.lstrip().startswith("~"))):
            raise DataError(f'cure must be True, or terms such as "~ arm"; got {cure!r}.')
        after = None if cured_after is None else positive("cured_after", cured_after)
        found = cls(background, "~ 1" if cure is True else cure or None, after, external)
        return found if any(value is not None for value in vars(found).values()) else None

    @property
    def cure_columns(self) -> list[str]:
        return self._cure.right_columns if self.cure else []

    @property
    def columns(self) -> list[str]:
        """Those that they read from each row."""
        return self.cure_columns + (self.background._columns if self.background else [])

    @property
    def later_times(self) -> np.ndarray:
        """The ends of the periods of any outside counts."""
        return np.unique(self.external._numbers[:2]) if self.external else np.zeros(0)

    def readers(self, frame: pd.DataFrame, weights: np.ndarray | None) -> dict[str, Reader]:
        found: dict[str, Reader] = {CURE_TERMS: CureTerms(self._cure, frame, weights)} if self.cure else {}
        return found | ({BACKGROUND: Keys(self.background, frame, weights)} if self.background else {})

    @cached_property
    def _cure(self) -> Formula:
        parsed = parse_formula(f"Surv(time, event) {self.cure}")
        if parsed.specials or parsed.strata or parsed.logistic or not parsed.intercept:
            raise DataError(
                f'cure takes plain terms with an intercept, such as "~ arm + ns(age, df=2)"; got {self.cure!r}.'
            )
        return parsed


class CureTerms(Reader):
    """The design of the cured share's logit. Its first column is the intercept."""

    def __init__(self, formula: Formula, frame: pd.DataFrame, weights: np.ndarray | None) -> None:
        self._columns, self._design = formula.right_columns, Design(formula, frame, weights, True)
        self.values, self.terms = self._design.matrix, self._design.terms
        check_rank(self.values, self.terms, None)
        self.average = np.average(self.values, axis=0, weights=weights).round(12)

    def columns(self, newdata: pd.DataFrame) -> list[str]:
        return self._columns

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        return self._design.transform(frame)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """So that the intercept is the logit of the average subject."""
        return values - self.average * (np.arange(len(self.terms)) > 0)
