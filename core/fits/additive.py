"""What every fit of an additive model answers: its cumulative coefficients and its average intensity.

The hazard of subject i is Σ_j x_ij α_j(t), equation (1.6) of the monotone Aalen thesis, and A_j is the integral of
α_j. The average intensity is ∫ Σ_j R_j dA_j / n (its sections 2.4 and 3.6), where R_j(t) = Σ_i x_ij Y_i(t) sums term
j over those at risk. R_j / n is `MeanAtRisk.level[:, j]`.
"""

import operator
from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.core.data import SurvivalData
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.fits.fit import Fit
from hazardry.core.jit import kernel
from hazardry.core.outcomes import Surv
from hazardry.core.paths import Paths
from hazardry.core.results.covariate_paths import Curve
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.predictions import stated
from hazardry.core.results.spells import spans, spells_of
from hazardry.core.results.uncertainty import Uncertainty
from hazardry.core.rows import Rows


class MeanAtRisk(NamedTuple):
    """R_j(t) / n: the sum of each term over the rows at risk, divided by the number of subjects.

    It is `level[k]` on (time[k - 1], time[k]]. The last time is infinite, with level 0.
    """

    time: np.ndarray
    level: np.ndarray
    """Shape (times, terms)."""
    area: np.ndarray
    """Its integral from 0 to time[k - 1], of the same shape."""

    @classmethod
    def of(cls, data: SurvivalData[Surv]) -> "MeanAtRisk":
        """For an analysis without strata."""
        risk, zeros = RiskSets.of(data), np.zeros((1, len(data.terms)))
        level = risk.sum_at_risk(data.x) / data.subjects.size
        area = np.cumsum(level * (risk.time - risk.previous)[:, None], axis=0)
        return cls(np.append(risk.time, np.inf), np.vstack([level, zeros]), np.vstack([zeros, area]))


class AdditiveFit(Fit):
    """A fit of the hazard Σ_j x_j α_j(t), whether Bayesian or classical."""

    def cumulative_coefficients(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """A_j(t), the integral of each term's α_j.

        Parameters
        ----------
        times : array_like, optional
            By default, a grid over the follow-up.
        given : float, optional
            Where the integral starts.

        Returns
        -------
        Estimate
            Over `term` and `time`.
        """
        return self._term_curve("Cumulative coefficient", self._cumulative_coefficients, times, given)

    def average_intensity(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """The cumulative intensity of a subject picked at random, ∫ Σ_j R_j(s) dA_j(s) / n.

        R_j(s) is the sum of term j over the rows at risk. This estimates the expected number of observed
        events for each subject by time t, and estimators that disagree about the terms agree about it.

        Parameters
        ----------
        times : array_like, optional
            By default, a grid over the follow-up.
        given : float, optional
            Where the integral starts.

        Returns
        -------
        Estimate
            Over `time`.

        References
        ----------
        The monotone Aalen thesis (see Sources in the manual), sections 2.4 and 3.6.
        """
        subjects, rows = self.data.subjects, self._rows(None, given)
        subjects.warn_if_in_doubt(f"The average is over {subjects.size:,} subjects.")
        grid, asked, beyond = self._grid(rows, times)
        start, end = spans(rows, grid)
        numbers = self._average_intensity(end[0])
        if given is not None:
            before = self._average_intensity(start[0]).take(np.zeros(len(grid), dtype=np.int64))
            numbers = numbers.combine(operator.sub, before, reflected=False)
        name, marks = stated("Average intensity", rows), {"extrapolated": beyond[0]}
        return labelled(name, numbers, {"time": asked}, marks, self._steps, self.data.time_name)

    def _term_curve(self, name: str, curve: Curve, times: Any, given: float | None, is_rate: bool = False) -> Estimate:
        """A curve for each term."""
        rows = self._rows(self._unit_rows, given, is_rate)
        grid, asked, beyond = self._grid(rows, times)
        axes: dict[str, Any] = {"term": self.data.terms, "time": asked}
        marks = {"extrapolated": beyond | self._check_gaps(rows, grid, is_rate)}
        return labelled(stated(name, rows), curve(rows, grid), axes, marks, self._steps, self.data.time_name)

    def _summary_curves(self) -> Estimate:
        """The cumulative coefficients stand in for the curves."""
        rows, times = self._rows(self._unit_rows, None), self.summary_times()
        since = f"{start:g} to " if (start := spells_of(rows)[0][0]) > 0 else ""
        terms = [f"{term}({since}{time:g})" for term in self.data.terms for time in times]
        numbers = self._cumulative_coefficients(rows, self.data.snap(times))
        return labelled("Cumulative coefficient", numbers, {"term": terms}, self._summary_marks(rows, times))

    @cached_property
    def _unit_rows(self) -> Rows:
        """For each term, a subject with 1 there and 0 elsewhere."""
        terms = self.data.terms
        return Rows(np.eye(len(terms)), np.zeros(len(terms), dtype=np.int64), pd.DataFrame({"term": terms}))

    @cached_property
    def _mean_at_risk(self) -> MeanAtRisk:
        return MeanAtRisk.of(self.data)

    @abstractmethod
    def _cumulative_coefficients(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        """Cells over (term, time). `rows` are the unit vectors."""

    @abstractmethod
    def _average_intensity(self, times: np.ndarray) -> Uncertainty: ...


@kernel
def weighted_hazard(paths: Paths, at_risk: MeanAtRisk, term: int, times: np.ndarray) -> np.ndarray:
    """∫ R_j(s) dA_j(s) / n at sorted times, of shape (paths, times), for the paths of one term.

    A jump v of a path adds R_j / n × (1 - e^(-v)). A drift adds its slope times the area under R_j / n; `passed` is
    that area up to the entry before.
    """
    values = np.empty((len(paths.bounds) - 1, len(times)))
    for p in range(len(values)):
        j, stop, total, previous, passed, slot = paths.bounds[p], paths.bounds[p + 1], 0.0, 0.0, 0.0, 0
        for k, time in enumerate(times):
            while j < stop and paths.time[j] <= time:
                slot, area = _area_up_to(at_risk, term, paths.time[j], slot)
                if paths.time[j] > previous:
                    total += paths.drift[j] * (area - passed) / (paths.time[j] - previous)
                total -= at_risk.level[slot, term] * np.expm1(-paths.jump[j])
                previous, passed, j = paths.time[j], area, j + 1
            values[p, k] = total
            if j < stop and time > previous:
                area = _area_up_to(at_risk, term, time, slot)[1]
                values[p, k] += paths.drift[j] * (area - passed) / (paths.time[j] - previous)
    return values


@kernel
def _area_up_to(at_risk: MeanAtRisk, term: int, time: float, slot: int) -> tuple[int, float]:
    """The k for which `time` is in (time[k - 1], time[k]], and the integral of R_j / n up to `time`.

    The search starts at k = `slot` and takes strides that double.
    """
    reach = 1
    while at_risk.time[slot] < time:
        if slot + reach < len(at_risk.time) and at_risk.time[slot + reach - 1] < time:
            slot, reach = slot + reach, 2 * reach
        else:
            reach = 1
    start = at_risk.time[slot - 1] if slot else 0.0
    return slot, at_risk.area[slot, term] + at_risk.level[slot, term] * (time - start)
