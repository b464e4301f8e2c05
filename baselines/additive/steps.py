"""What the Aalen estimators that jump at the event times have in common."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hazardry.baselines.classical_fit import ClassicalFit, running_sums, steps_up_to
from hazardry.core.data import SurvivalData
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.fits.additive import AdditiveFit
from hazardry.core.limits import check_memory
from hazardry.core.outcomes import Surv
from hazardry.core.results.noise import Noise, Source
from hazardry.core.results.uncertainty import Limits, Normal
from hazardry.core.rows import Rows


class Deaths(NamedTuple):
    """The rows with an event, in order of time. Event time k has the rows bounds[k] to bounds[k + 1] - 1."""

    slot: np.ndarray
    time: np.ndarray
    bounds: np.ndarray
    row: np.ndarray
    step: np.ndarray
    """For each of those rows, the number of its event time."""

    @classmethod
    def of(cls, data: SurvivalData[Surv], risk: RiskSets) -> "Deaths":
        """For an analysis without strata."""
        row = np.flatnonzero(data.outcome.event)
        slot, step = np.unique(risk.last[row], return_inverse=True)
        check_memory(
            f"The covariance of {len(data.terms)} terms at {len(row):,} events",
            4.0 * len(row) * len(data.terms) ** 2,
            'Use fewer terms, or method="piecewise".',
        )
        return cls(slot, risk.time[slot], np.searchsorted(step, np.arange(len(slot) + 1)), row, step)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sums over each event time's rows."""
        return np.add.reduceat(values, self.bounds[:-1], axis=0) if len(values) else values

    def covariance(self, influence: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The optional variation: Σ weight × influence influence' at each event time."""
        return self.total(weights[:, None, None] * influence[:, :, None] * influence[:, None, :])


class Jumps(NamedTuple):
    """The jumps dA of shape (times, terms), and their covariance of shape (times, terms, terms)."""

    time: np.ndarray
    size: np.ndarray
    covariance: np.ndarray


@dataclass(eq=False, repr=False, kw_only=True)
class StepAalenFit(AdditiveFit, ClassicalFit):
    """An additive fit whose A_j are step functions."""

    _bounds = (-np.inf, np.inf)

    @property
    @abstractmethod
    def _jumps(self) -> Jumps: ...

    @cached_property
    def _source(self) -> Source:
        return Source(self._jumps.covariance)

    def _jump_times(self) -> np.ndarray:
        return self._jumps.time

    def _passed(self, rows: Rows, times: np.ndarray) -> Limits:
        """The event times in each row's spell up to each time, as `steps_up_to` gives them."""
        return steps_up_to(self._jumps.time, np.zeros(len(self._jumps.time), dtype=np.int64), rows, times)

    def _weighted_sums(self, x: np.ndarray, increments: np.ndarray, passed: Limits) -> np.ndarray:
        """Σ x'dA over those event times, of shape (rows, times)."""
        return np.einsum("rtj,rj->rt", running_sums(increments, *passed).reshape(*passed[1].shape, -1), x)

    def _noise(self, rows: Rows, times: np.ndarray) -> Noise:
        """The error of x'A(t), over (row, time)."""
        return Noise.between(self._source, *self._passed(rows, times), np.repeat(rows.x, len(times), axis=0))

    def _values(self, rows: Rows, times: np.ndarray) -> np.ndarray:
        """x'A(t), of shape (rows, times)."""
        return self._weighted_sums(rows.x, self._jumps.size, self._passed(rows, times))

    def _cumulative_coefficients(self, rows: Rows, times: np.ndarray) -> Normal:
        return Normal(self._values(rows, times).ravel(), self._noise(rows, times), bounds=self._bounds)

    @cached_property
    def _intensity(self) -> tuple[np.ndarray, Source]:
        at_risk, jumps = self._mean_at_risk, self._jumps
        level = at_risk.level[np.searchsorted(at_risk.time, jumps.time)]
        variance = np.einsum("ki,kij,kj->k", level, jumps.covariance, level)
        return (level * jumps.size).sum(axis=1), Source(variance[:, None, None])

    def _average_intensity(self, times: np.ndarray) -> Normal:
        increments, source = self._intensity
        passed = self._passed(self.data.rows(), times)
        return Normal(running_sums(increments, *passed), Noise.between(source, *passed), bounds=self._bounds)

    def _values_per_cell(self) -> int:
        return 8 + 4 * len(self.data.terms) ** 2
