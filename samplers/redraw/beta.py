"""Whole paths of a Beta process given the relative risks: Theorem 1 of De Blasi and Hjort (2007).

A path has a jump at each event time (`jumps`) and a Poisson process of jumps between them (`between`).
Under a moving centre each jump is divided by the centre's relative risk, so that paths are for a log risk of 0.
Saved fits draw their paths with this code: see `numeric.stream`.
"""

from typing import NamedTuple

import numpy as np

from hazardry.core.jit import kernel
from hazardry.core.paths import Paths, accumulate
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.terms.log_risk import LogRisks
from hazardry.samplers.beta.layout import Layout, lay_out, tied_slots
from hazardry.samplers.lane_risks import MOST_ROWS, Risks
from hazardry.samplers.numeric.lanes import WIDTH
from hazardry.samplers.numeric.stream import new_stream
from hazardry.samplers.redraw import beta_lanes as beta_lane_paths
from hazardry.samplers.redraw import jumps as beta_jumps
from hazardry.samplers.redraw.between import append_path, as_paths
from hazardry.samplers.redraw.timeline import Timeline, on_guessed_clock, stretches_until, timeline
from hazardry.samplers.slots import risk_totals

BATCH = WIDTH
"""Paths are drawn soonest in multiples of this many."""


class Stratum(NamedTuple):
    """All that is needed to draw the paths of one stratum."""

    rows: slice
    layout: Layout
    line: Timeline
    prior: BetaProcess
    number: int
    logistic: bool

    @classmethod
    def each(
        cls, predictor: Predictor, prior: BetaProcess, logistic: bool = False, observed: bool = True
    ) -> list["Stratum"]:
        """The strata of a predictor's episodes. Unless `observed` they have no rows, and paths are the prior's."""
        data, episodes, strata = predictor.data, predictor.episodes, []
        for number in range(len(data.groups)):
            rows = episodes.of_stratum(number) if observed else slice(0)
            risk = episodes.risk_sets(rows)
            line = timeline(risk, prior, float(data.follow_up.max()) or 1.0)
            strata.append(cls(rows, lay_out(risk, prior, predictor.centring.moves), line, prior, number, logistic))
        return strata

    @property
    def takes_lanes(self) -> bool:
        """Whether many paths are drawn at once, which gives the same paths sooner."""
        return not self.logistic and len(self.layout.slots.last) <= MOST_ROWS

    @property
    def path_length(self) -> int:
        """Roughly the work of one path over the follow-up."""
        jumps = min(self.layout.mass.sum(), 500.0) * (2 + self.line.log_range)
        return int(len(self.line.time) + len(self.layout.slots.last) + jumps) // (6 if self.takes_lanes else 1) + 1

    def draw(self, log_risks: LogRisks, seed: int, draws: np.ndarray, horizon: float) -> Paths:
        """A path of Σ -log(1 - dA) for each draw of the log relative risks of the stratum's rows."""
        n_stretches = stretches_until(self.line, horizon)
        if self.takes_lanes:
            return self._in_lanes(log_risks, seed, draws, self.line.is_stop[:n_stretches])[0]
        r = np.ascontiguousarray(log_risks.risks())
        log_r = np.log(r) if len(self.layout.slots.share) else r  # only a moving centre reads it
        paths = _draw_paths(self.layout, self.line, log_r, r, self.logistic, seed, draws, self.number, n_stretches)
        return on_guessed_clock(paths, self.line, self.prior)

    def levels(self, log_risks: LogRisks, seed: int, draws: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Those paths at some sorted times, of shape (draws, times). Only the entries around the times are kept."""
        if not self.takes_lanes:
            return accumulate(self.draw(log_risks, seed, draws, times[-1]), times, False)
        stops = np.flatnonzero(self.line.is_stop[: stretches_until(self.line, times[-1])])
        after, written = np.searchsorted(self.line.time[stops], times, "right"), np.zeros(stops[-1] + 1, dtype=bool)
        written[stops[np.clip([after - 1, after], 0, len(stops) - 1)]] = True
        return beta_lane_paths.levels_at(*self._in_lanes(log_risks, seed, draws, written), times)

    def _in_lanes(
        self, log_risks: LogRisks, seed: int, draws: np.ndarray, written: np.ndarray
    ) -> tuple[Paths, np.ndarray]:
        job = beta_lane_paths.Job(self.layout, self.line, Risks.of(log_risks), seed, draws, self.number, written)
        paths, levels = beta_lane_paths.draw_paths(job, tied_slots(self.layout, len(written)))
        return on_guessed_clock(paths, self.line, self.prior), levels


@kernel
def _draw_paths(
    layout: Layout,
    line: Timeline,
    log_r: np.ndarray,
    r: np.ndarray,
    logistic: bool,
    seed: int,
    draws: np.ndarray,
    part: int,
    n_stretches: int,
) -> Paths:
    n_slots, bounds = len(layout.mass), np.zeros(len(draws) + 1, dtype=np.int64)
    entries, n = np.empty((3, len(draws) * (len(layout.slots.dying) + 200))), min(n_slots, n_stretches)
    powers, fixed, level = np.empty((n_slots * logistic, beta_jumps.N_POWERS)), np.zeros(n), np.empty(n)
    for i, draw in enumerate(draws):
        totals = risk_totals(layout.slots, log_r[i], r[i])
        risks, surviving = totals.own, totals.surviving
        survivors = beta_jumps.logistic_survivors(layout, risks, powers) if logistic else beta_jumps.no_survivors()
        _single_jumps(new_stream(seed, draw, 3 * part), layout, risks, surviving, logistic, fixed, level)
        stream = new_stream(seed, draw, 3 * part + 1)
        for found in np.flatnonzero(level > -np.inf):
            slot = int(found)
            c, d = layout.c_end[slot], layout.slots.n_events[slot]
            if not logistic:
                rows = layout.slots.dying[layout.slots.dying_from[slot] : layout.slots.dying_from[slot + 1]]
                fixed[slot] = beta_jumps.tied_jump(stream, c + surviving[slot], risks[rows], layout.slots.weights[rows])
            elif not beta_jumps.product_exceeds(survivors, slot, fixed[slot], level[slot]):
                fixed[slot] = beta_jumps.logistic_jump(stream, c, d, survivors, slot)
        stream = new_stream(seed, draw, 3 * part + 2)
        entries, bounds[i + 1] = append_path(
            stream, line, totals.at_risk, totals.factor, fixed, survivors, n_stretches, entries, bounds[i]
        )
    return as_paths(entries, bounds)


@kernel
def _single_jumps(
    stream: np.ndarray,
    layout: Layout,
    r: np.ndarray,
    surviving: np.ndarray,
    logistic: bool,
    fixed: np.ndarray,
    level: np.ndarray,
) -> None:
    """The fixed jumps that come cheaply, in a loop of their own, which then needs no reference counting.

    `level` is minus infinity where `fixed` is final, finite where it is a proposal, and else infinite.
    """
    n_events, c_end, dying, dying_from = (
        layout.slots.n_events,
        layout.c_end,
        layout.slots.dying,
        layout.slots.dying_from,
    )
    for slot in range(len(fixed)):
        fixed[slot], level[slot] = 0.0, np.inf if n_events[slot] else -np.inf
        if n_events[slot] == 1.0 and not logistic:
            size = beta_jumps.single_jump(stream, c_end[slot] + surviving[slot], r[dying[dying_from[slot]]])
            fixed[slot], level[slot] = size, -np.inf
        elif n_events[slot] == 1.0 and surviving[slot] >= beta_jumps.CROWDED:
            fixed[slot], level[slot] = beta_jumps.crowded_proposal(stream, c_end[slot], surviving[slot])
