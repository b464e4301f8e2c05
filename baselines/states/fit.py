"""Fits of several transitions: a Cox fit of the stacked rows, and the product integral of its hazards."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hazardry.baselines.states.markov import MarkovTest
from hazardry.baselines.states.occupation import StepStateFit
from hazardry.baselines.states.products import Product, pull_back
from hazardry.baselines.states.stacked_fit import Risks, StackedFit
from hazardry.baselines.thinning import ThinnedFit
from hazardry.core.errors import DataError
from hazardry.core.outcomes.transition import ENTRY_STATE, FROM_STATE
from hazardry.core.results.noise import Basis, Derived, Loading, Noise
from hazardry.core.results.spells import spells_of
from hazardry.core.results.uncertainty import Normal
from hazardry.core.rows import Rows
from hazardry.core.states.stacking import Stacking


class Course(NamedTuple):
    """One subject's product integral, with what is needed to carry its gradient to the basic estimates."""

    product: Product
    time: np.ndarray
    """Of each moment. Those that only lead up to the start have minus infinity."""
    step: np.ndarray
    """The place among the basic estimates of each step."""
    risk: np.ndarray
    """The relative risk that multiplies it."""
    slope: np.ndarray
    """The gradient of the multiplied step in the coefficients."""
    shares: slice | None
    """The places of the starting shares, if the product starts from those."""


@dataclass(frozen=True, eq=False)
class CourseErrors(Derived):
    """The errors of subjects' state probabilities. W(i × stride + m) is that of subject i after m moments."""

    basis: Basis
    course_of: Callable[[int], Course]
    stride: int

    def gradient(self, loading: Loading) -> np.ndarray:
        from scipy import sparse

        gradient = np.zeros((self.basis.size, len(loading.step)))
        cell, entry = np.nonzero(loading.weight.any(axis=2))
        order = np.argsort(loading.step[cell, entry], kind="stable")
        cell, entry = cell[order], entry[order]
        subject, place = np.divmod(loading.step[cell, entry], self.stride)
        for own in np.split(np.arange(len(cell)), np.flatnonzero(np.diff(subject)) + 1) if len(cell) else ():
            course, first, stop = self.course_of(subject[own[0]]), cell[own].min(), cell[own].max() + 1
            weight, cells = loading.weight[cell[own], entry[own]], gradient[:, first:stop]
            in_steps, in_start = pull_back(course.product, place[own], cell[own] - first, weight, stop - first)
            cells[: course.slope.shape[1]] += course.slope.T @ in_steps
            steps, which = np.unique(course.step, return_inverse=True)  # a shared baseline has each step twice
            cells[steps] += (
                sparse.csr_array((course.risk, (which, np.arange(len(which)))), (len(steps), len(which))) @ in_steps
            )
            if course.shares is not None:
                cells[course.shares] += in_start[: course.shares.stop - course.shares.start]
        return gradient


@dataclass(eq=False, repr=False, kw_only=True)
class ProductFit(MarkovTest, StepStateFit, ThinnedFit):
    """An estimator whose state probabilities are the product integral of a step function for each transition."""

    def details(self) -> dict[str, str]:
        return self._transition_details()

    @property
    @abstractmethod
    def _stacked(self) -> StackedFit: ...

    @property
    def _stacking(self) -> Stacking:
        return self._stacked.stacking

    def _transition_hazards(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._stacked.hazards(rows, times)

    def _jump_times(self) -> np.ndarray:
        return self._event_times

    @cached_property
    def _event_times(self) -> np.ndarray:
        return np.unique(self._stacked.steps.time)

    def _values_per_cell(self) -> int:
        return 8 + 2 * len(self.states)

    def _state_probabilities(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._chances(rows, times, np.eye(len(self.states)))

    def _incidence(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._chances(rows, times, np.eye(len(self.states))[~self._is_transient])

    def _survival(self, rows: Rows, times: np.ndarray) -> Normal:
        self._require_absorbing()
        return self._chances(rows, times, 1.0 * self._is_transient[None])

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._survival(rows, times).minus_log()

    @property
    def _is_transient(self) -> np.ndarray:
        return np.arange(len(self.states)) < self._outcome.n_transient

    def _chances(self, rows: Rows, times: np.ndarray, sets: np.ndarray) -> Normal:
        """The chance of being in each of some sets of states, over (row, set, time)."""
        cells = self._read(partial(self._course, rows, self._stacked.risks_of(rows), times[-1]), rows, times, sets)
        return as_chances(cells.value, cells.noise)

    def _mean_count(self, rows: Rows, times: np.ndarray) -> Normal:
        risks, (start, stop) = self._stacked.risks_of(rows, with_recurrences=True), spells_of(rows)

        def course(row: int) -> Course:
            steps = self._stacked.steps_of(risks, row, start[row], min(stop[row], times[-1]))
            time, moment = np.unique(steps.time, return_inverse=True)
            product = Product.of_counts(moment, steps.moves[:, 1] > 0, steps.size, steps.is_share)
            return Course(product, time, steps.place, steps.risk, steps.slope, None)

        return self._read(course, rows, times, np.array([[0.0, 1.0]]))

    def _read(self, course_of: Callable[[int], Course], rows: Rows, times: np.ndarray, sets: np.ndarray) -> Normal:
        """Some sums of the entries of each row's product, over (row, set, time)."""
        stride = len(self._event_times) + 2
        value, step = np.empty((len(rows.x), len(sets), len(times))), np.empty((len(rows.x), len(times)), np.int64)
        for row in range(len(rows.x)):
            course = course_of(row)
            place = np.searchsorted(course.time, times, side="right")
            value[row], step[row] = sets @ course.product.probabilities[place].T, row * stride + place
        weight = np.broadcast_to(sets[:, None, :], (*value.shape, sets.shape[1])).reshape(value.size, 1, -1)
        loading = Loading(np.repeat(step, len(sets), axis=0).reshape(-1, 1), weight)
        noise = Noise(value.size, {CourseErrors(self._stacked.basis, course_of, stride): loading})
        return Normal(value.ravel(), noise, "log", (0.0, np.inf))

    def _initial(self, rows: Rows, row: int) -> tuple[np.ndarray, slice | None]:
        """The distribution of a row's first state, and its place among the basic estimates if it is one of them."""
        state = rows.extra.get(FROM_STATE, rows.extra.get(ENTRY_STATE))
        if state is None and self._outcome.n_transient > 1:
            return self._stacked.starting_shares(rows.group[row])
        return np.eye(len(self.states))[0 if state is None else state[row, 0]], None

    def _point_log_risks(self) -> np.ndarray:
        return self._stacked._log_risk_estimates(self._stacking.data.fitted_rows)

    def _course(self, rows: Rows, risks: Risks, horizon: float, row: int) -> Course:
        """From the start of a row's spell. If its state there is not known, the product leads up to it from time 0."""
        fit, extra = self._stacked, rows.extra
        start, stop = (ends[row] for ends in spells_of(rows))
        is_known = FROM_STATE in extra or self._outcome.n_transient == 1
        initial, shares = self._initial(rows, row)
        steps = fit.steps_of(risks, row, start if is_known else -np.inf, max(min(stop, horizon), start))

        def product(initial: np.ndarray, some: np.ndarray) -> tuple[np.ndarray, Product]:
            time, moment = np.unique(steps.time[some], return_inverse=True)
            return time, Product.of(initial, moment, steps.moves[some], steps.size[some], steps.is_share[some])

        if is_known or start == -np.inf:
            time, whole = product(initial, steps.time > start)
        else:
            before = product(initial, steps.time <= start)[1]
            if before.probabilities[-1] @ self._is_transient <= 0:
                raise DataError(f"By the estimate, everyone is absorbed by {start:g}. Name a state with from_state=.")
            before = before.restricted(self._is_transient)
            time, after = product(before.probabilities[-1], steps.time > start)
            time, whole = np.append(np.full(len(before.jacobians), -np.inf), time), before.then(after)
        return Course(whole, time, steps.place, steps.risk, steps.slope, shares)


def as_chances(value: np.ndarray, noise: Noise) -> Normal:
    """With limits from 0 to 1, and no error at those ends."""
    is_certain = (value <= 0) | (value > 1 - 1e-14)
    return Normal(np.where(is_certain, value.round().clip(0, 1), value), noise * ~is_certain, "log-log", (0.0, 1.0))
