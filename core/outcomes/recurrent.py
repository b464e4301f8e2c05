"""`Recurrent`: events that repeat until a terminal one."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError
from hazardry.core.formula.parsing import Formula
from hazardry.core.outcomes import Surv
from hazardry.core.outcomes.transition import Transition


@dataclass(frozen=True)
class Recurrent(Transition):
    """Two states, of which the first has a move to itself. A row may end in a recurrence and the terminal event."""

    recurrence: np.ndarray = field(kw_only=True)

    usage = "Recurrent(entry, exit, event, terminal=column)"
    arities, option_names, column_options = (3,), (), ("terminal",)

    @classmethod
    def check_call(cls, formula: Formula) -> None:
        super().check_call(formula)
        if "terminal" not in formula.options:
            raise DataError(f"The outcome is written {cls.usage}. With no terminal event, write Surv(...) with id=.")

    @classmethod
    def read(cls, formula: Formula, frame: pd.DataFrame, merge_times: bool) -> Self:
        rows, last = Surv.read(formula, frame, merge_times), [*formula.arguments[:2], formula.options["terminal"]]
        ends = Surv.read(replace(formula, arguments=last), frame, False).event
        target, state = np.where(ends, 1, rows.event - 1), np.zeros(len(frame), dtype=np.int64)
        return cls(rows.exit, rows.entry, state, target, None, ("alive", "terminal"), 1, recurrence=rows.event)

    def read_like(self, formula: Formula, frame: pd.DataFrame, merge_times: bool) -> Self:
        return self.read(formula, frame, merge_times)

    @property
    def transitions(self) -> np.ndarray:
        return np.array([[0, 0], [0, 1]])

    @property
    def names(self) -> list[Any]:
        return ["recurrence", "terminal"]

    def makes(self, moves: np.ndarray) -> np.ndarray:
        return np.column_stack([self.recurrence, self.next_state == 1])[:, moves[:, 1]]

    def require_both(self) -> None:
        """Refuse fitted rows that lack one of the two kinds of event."""
        recurs, ends = map(np.any, self.makes(self.transitions).T)
        if not ends:
            raise DataError("No row has the terminal event. Check terminal=, or write Surv(entry, exit, event).")
        if not recurs:
            raise DataError("No row has the event that recurs. Check the third argument of Recurrent().")
