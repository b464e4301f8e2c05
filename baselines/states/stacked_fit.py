"""`StackedFit`: the Cox fit of rows that are stacked by transition, as the fits of several states use it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.baselines.influence import ModelBased, describe_units, units_of
from hazardry.baselines.proportional.fit import CoxFit
from hazardry.core.data import Rows
from hazardry.core.events.cuts import spread_runs
from hazardry.core.results.noise import Basis
from hazardry.core.results.uncertainty import Normal
from hazardry.core.states.stacking import Stacking

HEAVY_TIE = 0.1
"""A tie is heavy if two subjects or more, and at least this share of those at risk, leave a state at one time."""


class BaselineSteps(NamedTuple):
    """The steps of the baseline hazards, by stratum and time. `slope` is minus their gradient in the coefficients.

    Attributes
    ----------
    is_share, empties
        Whether a step is the share of the risk set that moved, and not a hazard; and whether all left the state then.
    gain
        The derivative of a step in the basic estimate of that time.
    """

    bounds: np.ndarray
    time: np.ndarray
    size: np.ndarray
    slope: np.ndarray
    is_share: np.ndarray
    empties: np.ndarray
    gain: np.ndarray


class Risks(NamedTuple):
    """Some rows' copies for their transitions, of which row i has those from bounds[i] to bounds[i + 1] - 1."""

    bounds: np.ndarray
    stratum: np.ndarray
    transition: np.ndarray
    risk: np.ndarray
    gradient: np.ndarray
    """Of the log relative risk, in the coefficients."""


class SubjectSteps(NamedTuple):
    """One subject's steps in every transition, by time. See `Course` for the last three."""

    time: np.ndarray
    moves: np.ndarray
    size: np.ndarray
    is_share: np.ndarray
    place: np.ndarray
    risk: np.ndarray
    slope: np.ndarray


def stacked_units(stacking: Stacking) -> Any:
    """The units of the original rows, over the stacked rows: all the copies of a row are in its unit."""
    from scipy import sparse

    pairs = stacking.original.row_of[stacking.source], stacking.data.row_of
    copies = sparse.csr_array((np.ones(len(pairs[0])), pairs), (len(stacking.original.x), len(stacking.data.x)))
    return units_of(stacking.original) @ copies.sign()


class WithShares(Basis):
    """A basis followed by the shares of the states in which each group starts.

    `of_shares` is the influence on those of each unit. The units are the basis's own normals if `is_joint`.
    """

    def __init__(self, basis: Basis, of_shares: Any, is_joint: bool) -> None:
        self._basis, self._of_shares, self._is_joint = basis, of_shares, is_joint
        self.size = basis.size + of_shares.shape[1]
        self.n_normals = basis.n_normals + of_shares.shape[0] * (not is_joint)

    def influence(self, gradient: np.ndarray) -> np.ndarray:
        first, second = np.split(gradient, [self._basis.size])
        first, second = self._basis.influence(first), self._of_shares @ second
        return first + second if self._is_joint else np.vstack([first, second])


@dataclass(eq=False, repr=False, kw_only=True)
class StackedFit(CoxFit):
    """A `CoxFit` of `stacking.data`. All its errors come from one `basis`.

    `as_shares` says which steps move the state probabilities as shares: "all", those of "heavy ties", or "none".
    """

    stacking: Stacking
    as_shares: str

    @cached_property
    def basis(self) -> Basis:
        """The coefficients, the baseline steps and, if more than one state can be left, the starting shares."""
        basis = self._jackknife if self.robust is True else ModelBased(self._state, self.covariance)
        if self.stacking.outcome.n_transient == 1:
            return basis
        return WithShares(basis, units_of(self.stacking.original) @ self._shares[1], self.robust is True)

    @cached_property
    def steps(self) -> BaselineSteps:
        """The baseline hazards."""
        risk, has_event = self._problem.risk, self._problem.risk.n_events > 0
        by_slot = self._state.by_slot(self._steps_of_baseline[0])[has_event]
        bounds = np.searchsorted(risk.group[has_event], np.arange(len(self.data.groups) + 1))
        stratum, time, d, y = (part[has_event] for part in (risk.group, risk.time, risk.n_events, risk.n_at_risk))
        transition, group = np.nonzero(self.stacking.stratum >= 0)
        exits = pd.DataFrame(
            {"weight": d, "count": np.bincount(risk.last, risk.event)[has_event] if self.data.is_sampled else d}
        )
        leaving = exits.groupby([self.stacking.moves[transition[stratum], 0], group[stratum], time]).transform("sum")
        is_heavy = (leaving["count"] > 1) & (leaving["weight"] >= HEAVY_TIE * y) & (self.as_shares == "heavy ties")
        at_heavy_time = is_heavy.groupby([group[stratum], time]).transform("any").to_numpy()
        empties = at_heavy_time & (leaving["weight"].to_numpy() >= y * (1 - 1e-12))
        # Efron's step is about -log(1 - share) of Breslow's, which is the share.
        factor = np.where(at_heavy_time, d / risk.sum_at_risk(self._state.r)[has_event] / by_slot[:, 0], 1.0)
        gain = np.where(at_heavy_time & (self.ties == "efron") & (d > 1), 1 - d / y, 1.0)
        size, slope = by_slot[:, 0] * factor, by_slot[:, 1:] * factor[:, None]
        return BaselineSteps(bounds, time, size, slope, at_heavy_time | (self.as_shares == "all"), empties, gain)

    def risks_of(self, rows: Rows) -> Risks:
        """For rows of the original kind."""
        stacked, source, transition = self.stacking.rows(rows)
        log_risk, bounds = self._predictor.log_risk(stacked), np.searchsorted(source, np.arange(len(rows.x) + 1))
        risk = np.exp(np.minimum(log_risk(self.parameters) - self._state.shift, 300.0))
        return Risks(bounds, stacked.group, transition, risk, log_risk.jacobian(self.parameters))

    def steps_of(self, risks: Risks, row: int, start: float, stop: float) -> SubjectSteps:
        """One row's steps in (start, stop]."""
        steps, first = self.steps, risks.bounds[row]
        stratum = risks.stratum[first : risks.bounds[row + 1]]
        copy, step = spread_runs(steps.bounds[stratum], steps.bounds[stratum + 1])
        inside = np.flatnonzero((steps.time[step] > start) & (steps.time[step] <= stop))
        order = inside[np.argsort(steps.time[step[inside]], kind="stable")]
        copy, step = first + copy[order], step[order]
        risk = risks.risk[copy]
        slope = risk[:, None] * (steps.size[step, None] * risks.gradient[copy] - steps.slope[step])
        moves, place = self.stacking.moves[risks.transition[copy]], len(self.parameters) + step
        time, size, is_share = steps.time[step], risk * steps.size[step], steps.is_share[step]
        # The shares out of a state are scaled to 1 if they exceed it, or if all left. That is taken as a known factor.
        state = np.unique(time + 1j * moves[:, 0], return_inverse=True)[1]
        total = np.bincount(state, size)[state]
        scale = np.where(is_share & ((total > 1 + 1e-12) | steps.empties[step]), 1 / np.maximum(total, 1e-300), 1.0)
        return SubjectSteps(
            time, moves, size * scale, is_share, place, risk * scale * steps.gain[step], slope * scale[:, None]
        )

    def hazards(self, rows: Rows, times: np.ndarray) -> Normal:
        """The cumulative hazards of stacked rows."""
        return self._cumulative_hazard(rows, times)

    def starting_shares(self, group: int) -> tuple[np.ndarray, slice]:
        """The shares of the states among those at risk at a group's first transition, and their places in `basis`."""
        shares = self._shares[0]
        first = self.basis.size - shares[group:].size
        return shares[group], slice(first, first + shares.shape[1])

    @cached_property
    def _shares(self) -> tuple[np.ndarray, Any]:
        """Their values, of shape (groups, states), and the influence on them of a subject of each original row."""
        from scipy import sparse

        data, outcome, n_states = self.stacking.original, self.stacking.outcome, len(self.stacking.outcome.states)
        rows, counts = self.stacking.at_start()
        group = data.group[rows]
        total = counts.sum(axis=1, keepdims=True)
        influence = (np.eye(n_states)[outcome.state[rows]] - (counts / total)[group]) / total[group]
        places = np.repeat(rows, n_states), (group[:, None] * n_states + np.arange(n_states)).ravel()
        return counts / total, sparse.csr_array((influence.ravel(), places), (len(data.group), counts.size))

    @property
    def _basis(self) -> Basis:
        return self.basis

    @cached_property
    def _units(self) -> Any:
        return stacked_units(self.stacking)

    def _describe_units(self) -> str:
        return describe_units(self.stacking.original)
