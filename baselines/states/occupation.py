"""`StepStateFit`: the time spent in each state, for estimators whose state probabilities are step functions."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from hazardry.baselines.classical_fit import ClassicalFit
from hazardry.core.limits import check_memory
from hazardry.core.results.spells import spells_of
from hazardry.core.results.uncertainty import Normal
from hazardry.core.rows import Rows
from hazardry.core.states.fit import StateFit


@dataclass(eq=False, repr=False, kw_only=True)
class StepStateFit(StateFit, ClassicalFit):
    """A frequentist fit with several states."""

    @abstractmethod
    def _state_probabilities(self, rows: Rows, times: np.ndarray) -> Normal: ...

    def _time_in_state(self, rows: Rows, tau: float) -> Normal:
        times = self._default_times()
        times = times[times < tau]
        size = len(rows.x) * len(self.states) * len(times) * self._values_per_cell()
        check_memory(f"Curves for {len(rows.x):,} rows", size, "Ask for fewer rows in one call.")
        curves = self._state_probabilities(rows, times)
        width = np.diff(np.maximum(np.append(times, tau), spells_of(rows)[0][:, None]))
        width = np.repeat(width, len(self.states), axis=0)
        value = (curves.value.reshape(width.shape) * width).sum(axis=1)
        return Normal(value, (curves.noise * width.ravel()).sum_runs(len(times)), bounds=(0.0, np.inf))
