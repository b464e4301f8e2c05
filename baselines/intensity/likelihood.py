"""The likelihood of the multiplicative intensity model with jumps, and its profile in Cox's coefficients.

Equation numbers are those of Jacobsen (1982). At a time where the integrated α jumps by v = -log(1 - μ), a process
with the exposure Z = r a stays as it is with the chance exp(-Z v), and makes y events with the chance

    π_y(r a_0, ..., r a_y; 1 - μ).                                                     (5.8)

Each v is found on its own. For a single event the maximum is

    μ = 1 - (1 + Δ / Z)^(-1 / Δ),   that is,   v = log(1 + Δ / Z) / Δ,                 (5.19)

where Z is the total exposure just before the event and Δ the change that the event makes. `single_event_jump`
computes it. Ties and multiple jumps start from there and take Newton steps.

    Jacobsen                Here
    y                       size
    z_x, ..., z_(x + y)     r a_0, ..., r a_y; the extremes of a are `lowest` and `highest`
    exp((β, v_i)) of (5.22) r
    -log(1 - μ)             v

Derivatives are in log u, with u = r v, where v and r enter alike.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from hazardry.baselines.intensity.pure_birth import log_transitions
from hazardry.baselines.partial.likelihood import CoxProblem
from hazardry.core.events.risk_sets import RiskSets, sum_at_risk, sum_over_spells


def single_event_jump(exposure: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Equation (5.19), as v = -log(1 - μ) = log(1 + Δ / Z) / Δ, which is 1 / Z where Δ is 0.

    It is unchanged if the totals before and after the event swap places. So `exposure`, Z, is the smaller of the
    two and `change`, Δ, is not negative.
    """
    ratio = change / exposure
    return np.divide(np.log1p(ratio), ratio, out=np.ones_like(ratio), where=ratio > 0) / exposure


class Processes:
    """The rows of an analysis as spells of counting processes.

    `exposures` has for each row the size y of its jump, the exposure a_0, and then either a_y alone, with
    those between evenly spaced, or each of a_1 to a_y.
    """

    def __init__(self, risk: RiskSets, exposures: np.ndarray) -> None:
        self.risk, self.exposure = risk, exposures[:, 1]
        self.dying = np.flatnonzero(risk.event)
        self.slots, self.step = np.unique(risk.last[self.dying], return_inverse=True)
        self.counts, self.size = risk.weights[self.dying], exposures[self.dying, 0]
        rates, listed = exposures[self.dying, 1:], exposures.shape[1] > 3
        self.uneven = {int(i): rates[i, : int(self.size[i]) + 1] for i in np.flatnonzero(listed & (self.size > 1))}
        self.lowest, self.highest = rates[:, :2].min(axis=1), rates[:, :2].max(axis=1)
        for i, path in self.uneven.items():
            self.lowest[i], self.highest[i] = path.min(), path.max()
        self.spacing = (self.highest - self.lowest) / self.size
        self.log_constant = np.log(rates[:, 0]) - special.gammaln(self.size + 1)  # log a_0 ⋯ a_(y-1) / y!
        for i in np.flatnonzero((self.size > 1) & (not listed)).tolist():
            self.log_constant[i] += np.log(np.linspace(rates[i, 0], rates[i, 1], int(self.size[i]) + 1)[1:-1]).sum()
        self.n_events = self.total(self.size)

        last = risk.last - risk.event
        staying = np.flatnonzero((risk.first <= last) & (self.exposure > 0))
        self.staying = staying[np.argsort(last[staying], kind="stable")]
        first = risk.first[self.staying]
        self._spells = first, last[self.staying], np.argsort(first, kind="stable")

    def total(self, values: np.ndarray) -> np.ndarray:
        """Σ weight × value over the processes that jump at each event time."""
        sums = np.zeros((len(self.slots), *values.shape[1:]))
        np.add.at(sums, self.step, (values.T * self.counts).T)
        return sums

    def sum_staying(self, columns: np.ndarray) -> np.ndarray:
        """Σ weight × exposure × value over the processes that do not jump at each event time."""
        weights = (self.risk.weights * self.exposure)[self.staying]
        values = np.ascontiguousarray(columns[self.staying])
        return sum_at_risk(values, weights, *self._spells, len(self.risk.time))[self.slots]

    def log_chance(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """log π_y of each jump, its slope in log u, and minus its curvature.

        For rates that are Δ apart, π_y is a_0 ⋯ a_(y-1) / y! × exp(-u min a) × ((1 - exp(-Δu)) / Δ)^y.
        """
        spread, decay = self.spacing * u, self.lowest * u
        share = 1 / special.exprel(spread)
        value = self.log_constant - decay + self.size * np.log(u * special.exprel(-spread))
        slope, bend = self.size * share - decay, decay + self.size * share * (share + spread - 1)
        for i, path in self.uneven.items():  # from the forward equations π_k' = a_(k-1) π_(k-1) - a_k π_k
            a = path * u[i]
            logs = log_transitions(a)
            earlier, inflow = a[-3:-1] * np.exp(-np.diff(logs[-3:]))
            value[i], slope[i] = logs[-1], inflow - a[-1]
            bend[i] = inflow * (slope[i] - earlier + a[-2]) - slope[i]
        return value, slope, bend


class FullLikelihood:
    """The likelihood at given log relative risks, maximised over the jumps.

    Risks are divided by exp(`shift`), and the jumps `v` are those at that risk. Where every process at risk
    jumps to an exposure of 0, the jump is `certain`: μ is 1, the factor is 1, and `v` holds 0.
    """

    def __init__(self, processes: Processes, log_risk: np.ndarray) -> None:
        self.processes, self.shift = processes, float(log_risk.max())
        self.r = np.exp(np.maximum(log_risk - self.shift, -300.0))
        self.staying = processes.sum_staying(self.r[:, None])[:, 0]
        r, step, n_events = self.r[processes.dying], processes.step, processes.n_events
        least = self.staying + processes.total(r * processes.lowest)
        self.certain = least == 0
        least[self.certain] = 1.0
        low, high = n_events / (self.staying + processes.total(r * processes.highest)), n_events / least
        # This is already the maximum wherever one process jumps by evenly spaced rates. `low` and `high` bracket it.
        v = n_events * single_event_jump(least, change=processes.total(r * processes.spacing * processes.size))
        for _ in range(200):
            value, self.slope, self.bend = (part * ~self.certain[step] for part in processes.log_chance(r * v[step]))
            gradient = processes.total(self.slope) - self.staying * v
            self.precision = processes.total(self.bend) + self.staying * v + self.certain
            moving = (np.abs(gradient) > 1e-11 * self.precision) & (high > low * (1 + 1e-13))
            if not moving.any():
                break
            low, high = np.where(gradient > 0, v, low), np.where(gradient < 0, v, high)
            newton = v * np.exp(np.clip(gradient / np.maximum(self.precision, 1e-200), -50.0, 50.0))
            inside = (low < newton) & (newton < high)
            v = np.where(moving, np.where(inside, newton, np.sqrt(low) * np.sqrt(high)), v)
        self.solved, self.v = not moving.any(), v * ~self.certain
        self.value = float(processes.counts @ value - self.staying @ self.v)

    @cached_property
    def _expected(self) -> np.ndarray:
        """For each row, Z v summed over the event times at which it stays as it is."""
        processes, risk = self.processes, self.processes.risk
        by_slot = np.zeros((len(risk.time), 1))
        by_slot[processes.slots, 0] = self.v
        return self.r * processes.exposure * sum_over_spells(by_slot, risk.first, risk.last - risk.event)[:, 0]

    @property
    def is_accurate(self) -> bool:
        """Whether the sums by row agree with those by event time, as they must but for rounding."""
        return math.isclose(self.processes.risk.weights @ self._expected, self.staying @ self.v, rel_tol=1e-6)

    def means(self, x: np.ndarray) -> np.ndarray:
        """Minus the gradient of each log v in the coefficients."""
        processes = self.processes
        pull = processes.sum_staying(self.r[:, None] * x) * self.v[:, None]
        return (pull + processes.total(self.bend[:, None] * x[processes.dying])) / self.precision[:, None]

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score and the observed information of the profile likelihood."""
        slope, bend, means = -self._expected, self._expected.copy(), self.means(x)
        slope[self.processes.dying] += self.slope
        bend[self.processes.dying] += self.bend
        weights = self.processes.risk.weights
        return (weights * slope) @ x, (x.T * (weights * bend)) @ x - (means.T * self.precision) @ means


@dataclass(frozen=True)
class ProfileProblem(CoxProblem):
    """Cox's model by the profile of the full likelihood (Example 5.21), maximised as the partial one is."""

    processes: Processes

    def at(self, parameters: np.ndarray, offset: np.ndarray | float = 0.0) -> Any:
        return FullLikelihood(self.processes, self.log_risk(parameters) + offset)

    def derivatives(self, parameters: np.ndarray, state: Any) -> tuple[np.ndarray, np.ndarray]:
        return state.derivatives(self.log_risk.jacobian(parameters))
