"""`StackedFit`: the Cox fit of rows that are stacked by transition, as the fits of several states use it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.baselines.influence import ModelBased, describe_units, units_of
from hazardry.baselines.proportional.fit import CoxFit
from hazardry.baselines.states.heavy_ties import elasticity, matching_steps
from hazardry.core.events.cuts import spread_runs
from hazardry.core.results.noise import Basis
from hazardry.core.results.uncertainty import Normal
from hazardry.core.rows import Rows
from hazardry.core.states.stacking import Stacking
from hazardry.core.thresholds import HEAVY_TIE


class BaselineSteps(NamedTuple):
    """The steps of the baseline hazards, by stratum and time. `slope` is minus their gradient in the coefficients.

    Attributes
    ----------
    is_heavy
        Whether a step is at the time of a heavy tie, where it has been found anew.
    gain
        There, the derivative of its logarithm in the basic estimate, over the average subject's `_response`.
    """

    bounds: np.ndarray
    time: np.ndarray
    size: np.ndarray
    slope: np.ndarray
    is_heavy: np.ndarray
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
        time, size, gain = risk.time[has_event], by_slot[:, 0].copy(), np.zeros(len(by_slot))
        d, y = risk.n_events[has_event], risk.n_at_risk[has_event]
        source, target = self.stacking.moves[self.stacking.transition_of_stratum[risk.group[has_event]]].T
        first = np.unique(self._state.factors.slot, return_index=True)[1]
        size = np.where(source == target, d / self._state.total[first], size)  # Efron's steps would count too many
        for steps, risks, weights in self._heavy_ties(has_event) if self.as_shares == "heavy ties" else ():
            size[steps], gone = matching_steps(risks, weights, d[steps]), min(d[steps].sum() / y[steps][0], 1 - 1e-16)
            # Breslow's step is in proportion to the share that moved, and Efron's is about -log(1 - that share).
            slowing = np.where((self.ties == "efron") & (d[steps] > 1), 1 - d[steps] / y[steps], 1.0)
            typical = _response(-np.log1p(-gone), d[steps] / d[steps].sum())
            gain[steps] = np.maximum(slowing * (weights @ risks) / d[steps] / np.maximum(typical, 1e-12), 1e-300)
        return BaselineSteps(bounds, time, size, by_slot[:, 1:] * (size / by_slot[:, 0])[:, None], gain > 0, gain)

    def _heavy_ties(self, has_event: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each state that is left at the time of one: its steps then, and the risks and weights of those in it."""
        stacking, risk = self.stacking, self._problem.risk
        rows = stacking.timed.take(np.unique(stacking.original.row_of, return_index=True)[1])
        transition, group = (part[risk.group[has_event]] for part in np.nonzero(stacking.stratum >= 0))
        count = np.bincount(risk.last, risk.event) if self.data.is_sampled else risk.n_events
        where = {"group": group, "time": risk.time[has_event], "state": stacking.moves[transition, 0]}
        exits = pd.DataFrame(where | {"weight": risk.n_events[has_event], "count": count[has_event]})
        exits = exits[exits["state"] != stacking.moves[transition, 1]]
        leaving = exits.groupby(list(where)).transform("sum")
        is_heavy = (leaving["count"] > 1) & (leaving["weight"] >= HEAVY_TIE * risk.n_at_risk[has_event][exits.index])
        chosen = exits[is_heavy.groupby([exits["group"], exits["time"]]).transform("any")]
        if chosen.empty:
            return
        data, each = stacking.original, self.risks_of(stacking.original.fitted_rows)
        risks = np.zeros((len(data.x), len(stacking.moves)))
        risks[np.repeat(np.arange(len(data.x)), np.diff(each.bounds)), each.transition] = each.risk
        for (stratum, time, state), steps in chosen.groupby(list(where)).groups.items():
            own = np.arange(*np.searchsorted(data.group, [stratum, stratum + 1]))
            own = own[(rows.state[own] == state) & (rows.entry[own] < time) & (time <= rows.exit[own])]
            yield steps.to_numpy(), risks[np.ix_(own, transition[steps])], data.weights[own]

    def risks_of(self, rows: Rows, with_recurrences: bool = False) -> Risks:
        """For rows of the original kind."""
        stacked, source, transition = (self.stacking.rows if with_recurrences else self.stacking.moving)(rows)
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
        time, size, is_heavy = steps.time[step], risk * steps.size[step], steps.is_heavy[step]
        if is_heavy.any():  # from hazards to the chances of moving
            state = np.unique(time[is_heavy] + 1j * moves[is_heavy, 0], return_inverse=True)[1]
            hazard = np.bincount(state, size[is_heavy])[state]
            part, of_total = size[is_heavy] / hazard, np.zeros((state.max() + 1, slope.shape[1]))
            np.add.at(of_total, state, slope[is_heavy] / hazard[:, None])
            chance, of_log = -np.expm1(-hazard) * part, slope[is_heavy] / size[is_heavy, None]
            slope[is_heavy] = chance[:, None] * (of_log - (1 - elasticity(hazard))[:, None] * of_total[state])
            size[is_heavy], risk[is_heavy] = chance, chance * _response(hazard, part) * steps.gain[step[is_heavy]]
        return SubjectSteps(time, moves, size, is_heavy | (self.as_shares == "all"), place, risk, slope)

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


def _response(hazard: Any, part: np.ndarray) -> np.ndarray:
    """The elasticity of the chance of a move in its own step, which is a `part` of the hazard of leaving."""
    return 1 - (1 - elasticity(hazard)) * part
