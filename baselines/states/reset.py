"""The classical fit with a reset clock. Its errors go back through the renewal equation to the steps of the hazards."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hazardry.baselines.states.fit import Course, CourseErrors, ProductFit, as_chances
from hazardry.baselines.states.products import Product
from hazardry.baselines.states.stacked_fit import Risks
from hazardry.core.results.noise import Basis, Derived, Loading, Noise
from hazardry.core.results.uncertainty import Normal
from hazardry.core.rows import Rows
from hazardry.core.states.renewal import Measure, Renewal
from hazardry.core.states.reset import ResetClock, Stay


@dataclass(frozen=True, eq=False)
class RenewalErrors(Derived):
    """W(i × times + k) is the error of subject i's states at time k. `courses` gives its first stay and a later one."""

    basis: Basis
    courses: Callable[[int], tuple[Course, Course]]
    stays: list[Stay]
    n_times: int

    def gradient(self, loading: Loading) -> np.ndarray:
        gradient = np.zeros((self.basis.size, len(loading.step)))
        cell, entry = np.nonzero(loading.weight.any(axis=2))
        (subject, time), weight = np.divmod(loading.step[cell, entry], self.n_times), loading.weight[cell, entry]
        for row in np.unique(subject):
            courses = self.courses(row)
            for renewal in self.stays[row].renewals:
                own = np.flatnonzero((subject == row) & np.isin(time, renewal.times))
                if not len(own):
                    continue
                cells, place = np.unique(cell[own], return_inverse=True)
                by_answer = np.zeros((len(cells), len(renewal.times), renewal.n_states))
                np.add.at(by_answer, (place, np.searchsorted(renewal.times, time[own])), weight[own])
                by_first, by_later = renewal.pullback(*_at_nodes(renewal, courses), by_answer.swapaxes(1, 2))
                by_later = np.pad(by_later, [(0, 0), (renewal.n_states, 0), (0, 0)])
                for course, places, pull in zip(courses, _places(renewal, courses), (by_first, by_later), strict=True):
                    inner = Loading(np.broadcast_to(places, pull[:, 0].shape), pull.swapaxes(1, 2))
                    gradient[:, cells] += CourseErrors(self.basis, [course].__getitem__, len(course.time) + 1).gradient(
                        inner
                    )
        return gradient


@dataclass(eq=False, repr=False, kw_only=True)
class ResetProductFit(ResetClock, ProductFit):
    """A stay is a product integral in which each transition leads to an absorbing state of its own."""

    def _renewed(self, rows: Rows, stays: list[Stay], n_times: int, sets: np.ndarray, measure: Measure) -> Normal:
        courses = partial(self._stays, rows, self._stacked.risks_of(rows), stays)
        value = np.zeros((len(stays), len(sets), n_times))
        for row, stay in enumerate(stays):
            own = courses(row)
            for renewal in stay.renewals:
                value[row][:, renewal.times] = sets @ renewal.solve(*_at_nodes(renewal, own))[0]
        step = np.broadcast_to(np.arange(len(stays) * n_times).reshape(-1, 1, n_times), value.shape)
        weight = np.broadcast_to(sets[:, None, :], (*value.shape, len(self.states))).reshape(value.size, 1, -1)
        errors = RenewalErrors(self._stacked.basis, courses, stays, n_times)
        noise = Noise(value.size, {errors: Loading(step.reshape(-1, 1), weight)})
        return (
            as_chances(value.ravel(), noise)
            if measure == "value"
            else Normal(value.ravel(), noise, bounds=(0.0, np.inf))
        )

    def _stays(self, rows: Rows, risks: Risks, stays: list[Stay], row: int) -> tuple[Course, Course]:
        n_states, moves = len(self.states), stays[row].renewals[0].moves
        number = np.zeros((n_states, n_states), dtype=np.int64)
        number[tuple(moves.T)] = n_states + np.arange(len(moves))

        def course(lasted: float, initial: np.ndarray, shares: slice | None) -> Course:
            steps = self._stacked.steps_of(risks, row, lasted * (1 + 1e-10), np.inf)
            time, moment = np.unique(steps.time, return_inverse=True)
            ends = np.column_stack([steps.moves[:, 0], number[tuple(steps.moves.T)]])
            product = Product.of(np.pad(initial, (0, len(moves))), moment, ends, steps.size, steps.is_share)
            return Course(product, time, steps.place, steps.risk, steps.slope, shares)

        return course(stays[row].lasted, *self._initial(rows, row)), course(0.0, 1.0 * self._is_transient, None)

    @property
    def _event_times(self) -> np.ndarray:  # type: ignore[override]
        """On the study's clock. The curves change between them too, so some even times are added."""
        outcome = self._outcome
        return np.union1d(outcome.exit[outcome.is_event], np.linspace(outcome.origin, outcome.exit.max(), 257))


def _places(renewal: Renewal, courses: tuple[Course, Course]) -> list[np.ndarray]:
    nodes = renewal.first_nodes, renewal.later_nodes
    return [np.searchsorted(course.time, own, side="right") for course, own in zip(courses, nodes, strict=True)]


def _at_nodes(renewal: Renewal, courses: tuple[Course, Course]) -> tuple[np.ndarray, np.ndarray]:
    first, later = (
        one.product.probabilities[own].T[None] for one, own in zip(courses, _places(renewal, courses), strict=True)
    )
    return first, later[:, renewal.n_states :]
