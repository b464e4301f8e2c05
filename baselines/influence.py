"""Robust errors, by the infinitesimal jackknife: how far each independent unit's weight moves an estimate.

The basic estimates are the coefficients θ and the steps h_j = dN_j / Σ w r of the baseline hazard at fixed θ. With
dM_ij = dN_ij - Y_ij r_i h_j, and x̄_j the risk set's mean of the gradient x of log r, a subject of row i moves them by

    I⁻¹ Σ_j (x_i - x̄_j) dM_ij    and    dM_ij / Σ w r

(Lin and Wei 1989; Lin, Wei, Yang and Ying 2000). An estimate's variance is the sum over the units of the square of
what all their rows do to it. The Nelson-Aalen and Kaplan-Meier estimators are the case r = 1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hazardry.baselines.partial.likelihood import PartialLikelihood
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.results.noise import Basis, Derived, Loading
from hazardry.core.rows import CLUSTER


def needs_robust_errors(data: SurvivalData[Any]) -> bool:
    """Whether there are sampling weights or a `cluster()` term."""
    return data.is_sampled or CLUSTER in data.readers


def wants_robust_errors(data: SurvivalData[Any]) -> bool:
    """Whether it needs them, or events recur within the subjects of `id=`. Such events are seldom independent."""
    return needs_robust_errors(data) or (data.id_column is not None and data.subjects.recurs)


def units_of(data: SurvivalData[Any]) -> Any:
    """The weight of each merged row in each independent unit: a sparse matrix of shape (units, rows).

    The units are those of `cluster()`, or else the subjects. A frequency makes as many independent copies of a
    subject, which count as one unit with its square root for a weight.
    """
    from scipy import sparse

    rows, weights = np.arange(len(data.weights)), data.weights
    if CLUSTER in data.readers:
        unit = data.fitted_rows.extra[CLUSTER][:, 0].astype(np.int64)
        if not unit.any():
            raise DataError("cluster() has one value, and robust errors need many clusters. Check its column.")
        return sparse.csr_array((weights, (unit, rows)))
    unit = rows
    if data.schema.id is not None:
        rows, weights, unit = data.row_of, data.row_weights, data.subjects.owner[data.subjects.spell_of_row]
    return sparse.csr_array((weights if data.is_sampled else np.sqrt(weights), (unit, rows)))


def describe_units(data: SurvivalData[Any]) -> str:
    """What robust errors take to be independent."""
    weighted = ", with sampling weights" * data.is_sampled
    if CLUSTER in data.readers:
        name = next(special.expressions[0].name for special in data.specials if special.kind == CLUSTER)
        return f"robust, over {units_of(data).shape[0]:,} clusters of {name}{weighted}"
    return f"robust, over {'rows' if data.schema.id is None else 'subjects'}{weighted}"


class Jackknife(Basis):
    """The coefficients and then a step for each event time, with a normal for each unit.

    Parameters
    ----------
    state, units
        The partial likelihood at the estimate, and what `units_of` gives.
    gradient, inverse_information
        Of each row's log r in the coefficients; and the covariance that the model gives them.
    """

    def __init__(
        self, state: PartialLikelihood, units: Any, gradient: np.ndarray, inverse_information: np.ndarray
    ) -> None:
        self.state, self.units = state, units
        self._gradient, self._inverse = gradient, inverse_information
        self._step_of_factor = state.factors.slots_before[1:] - 1
        self.size = gradient.shape[1] + np.count_nonzero(state.risk.n_events)
        self.n_normals = units.shape[0]

    @classmethod
    def without_terms(cls, state: PartialLikelihood, units: Any) -> "Jackknife":
        """For an estimator that has no coefficients."""
        return cls(state, units, np.zeros((len(state.r), 0)), np.zeros((0, 0)))

    @cached_property
    def of_coefficients(self) -> np.ndarray:
        """Each unit's influence on the coefficients. Its product with itself is their sandwich covariance."""
        return self.units @ self.state.score_residuals(self._gradient) @ self._inverse

    def influence(self, gradient: np.ndarray) -> np.ndarray:
        in_coefficients, in_steps = np.split(gradient, [len(self._inverse)])
        total = self.of_coefficients @ in_coefficients
        if in_steps.any():
            by_factor = in_steps[self._step_of_factor] / self.state.total[:, None]
            total += self.units @ self.state.martingale_sums(by_factor)
        return total


class ModelBased(Basis):
    """The same estimates with the errors that the model gives them: the steps' are independent of all else."""

    def __init__(self, state: PartialLikelihood, covariance: np.ndarray) -> None:
        sd = np.sqrt(np.diag(covariance)) + 1e-150
        values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
        self._root = (sd[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))).T
        self._sd = np.sqrt(state.by_slot(state.hazard / state.total)[state.risk.n_events > 0])
        self.size = self.n_normals = len(covariance) + len(self._sd)

    def influence(self, gradient: np.ndarray) -> np.ndarray:
        in_coefficients, in_steps = np.split(gradient, [len(self._root)])
        return np.vstack([self._root @ in_coefficients, self._sd[:, None] * in_steps])


@dataclass(frozen=True, eq=False)
class CoefficientErrors(Derived):
    """The error of the coefficients, as a process of one step."""

    basis: Basis

    def gradient(self, loading: Loading) -> np.ndarray:
        net = (loading.weight * loading.step[:, :, None]).sum(axis=1).T
        return np.pad(net, [(0, self.basis.size - len(net)), (0, 0)])


@dataclass(frozen=True, eq=False)
class StepErrors(Derived):
    """The running sum of the steps' errors, each times a `slope`. W(k) holds those before estimate `place[k]`."""

    basis: Basis
    place: np.ndarray
    slope: np.ndarray | float = 1.0

    def gradient(self, loading: Loading) -> np.ndarray:
        n_cells, first, last = len(loading.step), self.place[0], self.place[-1]
        ends = self.place[loading.step] * n_cells + np.arange(n_cells)[:, None]
        total = np.bincount(ends.ravel(), loading.weight.ravel(), (last + 1) * n_cells).reshape(last + 1, n_cells)
        gradient = np.zeros((self.basis.size, n_cells))
        gradient[first:last] = np.cumsum(total[:first:-1], axis=0)[::-1] * np.reshape(self.slope, (-1, 1))
        return gradient
