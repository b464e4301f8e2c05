"""Whole paths of a Beta process given the relative risks: Theorem 1 of De Blasi and Hjort (2007).

Between events the jumps are a Poisson process whose Lévy density is the prior's times the chance that all at
risk survive the jump. Those above a threshold are drawn exactly, by thinning. The infinitely many below it are
replaced by their mean. The threshold is at most 2% of a typical jump, so that under 0.02% of the variance
between events is lost, and for ordinary priors it is far smaller.

A very strong prior (∫ c dA0 over 500 and c over 1000) has too many jumps to list. It gets m² times fewer,
each m times larger, with the rest of the mean as drift: the same mean and variance, and still nearly normal.

Saved fits draw their paths with this code: see `samplers.stream`.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hazardry.core.beta_process import BetaProcess
from hazardry.core.data import SurvivalData
from hazardry.core.jit import kernel
from hazardry.core.outcomes import Surv
from hazardry.core.paths import Paths
from hazardry.core.risk_sets import RiskSets
from hazardry.samplers import beta_jumps
from hazardry.samplers.beta_jumps import SLOPE, Survivors
from hazardry.samplers.beta_layout import Layout, lay_out, risk_totals
from hazardry.samplers.polygamma import digamma_rise, trigamma
from hazardry.samplers.stream import exponential, new_stream, uniform

_FARTHEST_HAZARD = 620.0
"""Paths are continued until the guess A0 reaches this, and are infinite from there on."""


class Timeline(NamedTuple):
    """The slots of one stratum, followed by stretches past the follow-up that each double the time."""

    time: np.ndarray
    guessed: np.ndarray
    """A0 at the end of each stretch."""
    c_end: np.ndarray
    c_origin: float
    is_stop: np.ndarray
    """Where every path has an entry, and so where it may be cut off without changing its earlier part."""
    threshold: float
    """Jumps below this share of a typical one become drift."""
    coarsening: float


def timeline(risk: RiskSets, prior: BetaProcess, time_scale: float) -> Timeline:
    """The timeline of one stratum's risk sets, out to 64 times `time_scale`."""
    later = time_scale * 2.0 ** np.arange(7)
    time = np.concatenate([risk.time, later[later > risk.time.max(initial=0.0)]])
    guessed = prior.mean.cumulative_hazard(time)
    if (within := guessed <= _FARTHEST_HAZARD).sum() < len(time):
        edge = prior.mean.time_at(np.array([_FARTHEST_HAZARD]))
        time = np.concatenate(
            [time[within], np.clip(edge, time[within].max(initial=0.0), time[-1]), time[-1:]]
        )
        guessed = np.concatenate([guessed[within], [_FARTHEST_HAZARD, np.nan]])
    is_stop = np.ones(len(time), dtype=bool)
    is_stop[: max(len(risk.time) - 1, 0)] = (risk.n_events > 0)[:-1]
    mass = float(prior.mass_between(np.zeros(1), prior.mean.cumulative_hazard(np.array([time_scale])))[0])
    return Timeline(
        time=time,
        guessed=guessed,
        c_end=prior.concentration_at(guessed),
        c_origin=float(prior.concentration_at(np.zeros(1))[0]),
        is_stop=is_stop,
        threshold=float(np.clip(np.exp(-60 / max(mass, 1e-3)), 1e-12, 0.02)),
        coarsening=max(1.0, math.sqrt(mass / 500)),
    )


def stretches_until(line: Timeline, horizon: float) -> int:
    """How many stretches a path needs to be right up to `horizon`."""
    stops = np.flatnonzero(line.is_stop)
    return int(stops[min(int(np.searchsorted(line.time[stops], horizon)), len(stops) - 1)]) + 1


def expected_entries(line: Timeline, layout: Layout) -> int:
    """Roughly the work of one path over the follow-up."""
    jumps = min(layout.mass.sum(), 500.0) * (2 - math.log(line.threshold))
    return int(len(line.time) + len(layout.last) + jumps)


def draw_paths(
    layout: Layout,
    line: Timeline,
    prior: BetaProcess,
    r: np.ndarray,
    logistic: bool,
    seed: int,
    draws: np.ndarray,
    part: int,
    horizon: float,
) -> Paths:
    """One path of -log(1 - dA) summed, for each row of relative risks in `r`, of shape (draws, rows)."""
    paths = _draw_paths(layout, line, r, logistic, seed, draws, part, stretches_until(line, horizon))
    return on_guessed_clock(paths, line, prior)


class Stratum(NamedTuple):
    """All that is needed to draw the paths of one stratum."""

    rows: slice
    layout: Layout
    line: Timeline
    prior: BetaProcess
    number: int

    @classmethod
    def each(cls, data: SurvivalData[Surv], prior: BetaProcess, observed: bool = True) -> list["Stratum"]:
        """The strata of some data. Unless `observed` they have no rows, so that paths come from the prior."""
        bounds, strata = np.searchsorted(data.group, np.arange(len(data.groups) + 1)) * observed, []
        for number, (start, stop) in enumerate(pairwise(bounds)):
            rows = np.arange(start, stop)
            risk = RiskSets(data.outcome.take(rows), data.weights[rows], np.zeros_like(rows))
            line = timeline(risk, prior, float(data.follow_up.max()) or 1.0)
            strata.append(cls(slice(start, stop), lay_out(risk, prior), line, prior, number))
        return strata

    def draw(self, r: np.ndarray, logistic: bool, seed: int, draws: np.ndarray, horizon: float) -> Paths:
        """A path for each row of `r`, which holds the relative risks of the stratum's rows."""
        r = np.ascontiguousarray(r)
        return draw_paths(self.layout, self.line, self.prior, r, logistic, seed, draws, self.number, horizon)


def on_guessed_clock(paths: Paths, line: Timeline, prior: BetaProcess) -> Paths:
    """Kernels place jumps as if A0 were linear within each stretch. Move them to where the guess puts them."""
    if prior.rate is not None:
        return paths
    stretch = np.searchsorted(line.time, paths.time)
    inside = np.flatnonzero(paths.time != line.time[stretch])
    stretch = stretch[inside]
    start, stop = np.append(0.0, line.time)[stretch], line.time[stretch]
    low, high = np.append(0.0, line.guessed)[stretch], line.guessed[stretch]
    share = (paths.time[inside] - start) / (stop - start)
    paths.time[inside] = np.clip(
        prior.mean.time_at(low + share * (high - low)), np.nextafter(start, stop), stop
    )
    return paths


@kernel
def _draw_paths(
    layout: Layout,
    line: Timeline,
    r: np.ndarray,
    logistic: bool,
    seed: int,
    draws: np.ndarray,
    part: int,
    n_stretches: int,
) -> Paths:
    n_slots, bounds = len(layout.mass), np.zeros(len(draws) + 1, dtype=np.int64)
    entries, n = np.empty((3, len(draws) * (len(layout.dying) + 200))), min(n_slots, n_stretches)
    powers, fixed, level = np.empty((n_slots * logistic, beta_jumps.N_POWERS)), np.zeros(n), np.empty(n)
    for i, draw in enumerate(draws):
        risks = r[i]
        at_risk, surviving = risk_totals(layout, risks)
        survivors = (
            beta_jumps.logistic_survivors(layout, risks, powers) if logistic else beta_jumps.no_survivors()
        )
        _single_jumps(new_stream(seed, draw, 3 * part), layout, risks, surviving, logistic, fixed, level)
        stream = new_stream(seed, draw, 3 * part + 1)
        for found in np.flatnonzero(level > -np.inf):
            slot = int(found)
            c, d = layout.c_end[slot], layout.n_events[slot]
            if not logistic:
                rows = layout.dying[layout.dying_from[slot] : layout.dying_from[slot + 1]]
                fixed[slot] = beta_jumps.tied_jump(
                    stream, c + surviving[slot], risks[rows], layout.weights[rows]
                )
            elif not beta_jumps.product_exceeds(survivors, slot, fixed[slot], level[slot]):
                fixed[slot] = beta_jumps.logistic_jump(stream, c, d, survivors, slot)
        stream = new_stream(seed, draw, 3 * part + 2)
        entries, bounds[i + 1] = append_path(
            stream, line, at_risk, fixed, survivors, n_stretches, entries, bounds[i]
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
    n_events, c_end, dying, dying_from = layout.n_events, layout.c_end, layout.dying, layout.dying_from
    for slot in range(len(fixed)):
        fixed[slot], level[slot] = 0.0, np.inf if n_events[slot] else -np.inf
        if n_events[slot] == 1.0 and not logistic:
            size = beta_jumps.single_jump(stream, c_end[slot] + surviving[slot], r[dying[dying_from[slot]]])
            fixed[slot], level[slot] = size, -np.inf
        elif n_events[slot] == 1.0 and surviving[slot] >= beta_jumps.CROWDED:
            fixed[slot], level[slot] = beta_jumps.crowded_proposal(stream, c_end[slot], surviving[slot])


@kernel
def as_paths(entries: np.ndarray, bounds: np.ndarray) -> Paths:
    """The paths that `append_path` wrote."""
    return Paths(bounds, entries[0][: bounds[-1]], entries[1][: bounds[-1]], entries[2][: bounds[-1]])


@kernel
def append_path(
    stream: np.ndarray,
    line: Timeline,
    at_risk: np.ndarray,
    fixed: np.ndarray,
    survivors: Survivors,
    n_stretches: int,
    entries: np.ndarray,
    used: int,
) -> tuple[np.ndarray, int]:
    """Draw the jumps between events, and write them with the `fixed` jumps as one path.

    `at_risk` is Σ r in each slot and `fixed` the jump at its end, or 0. `entries` has the rows time, drift and
    jump, of which `used` columns are full. Returns it, grown if need be, and the new count.
    """
    start = stream[0]
    while True:
        full = _write_path(stream, line, at_risk, fixed, survivors, n_stretches, entries, used)
        if full >= 0:
            return entries, full
        stream[0], entries = start, _grown(entries)


@kernel
def _write_path(
    stream: np.ndarray,
    line: Timeline,
    at_risk: np.ndarray,
    fixed: np.ndarray,
    survivors: Survivors,
    n_stretches: int,
    entries: np.ndarray,
    used: int,
) -> int:
    """As `append_path`, but returns only the count, which is -1 if there was no room.

    With b = c + Σ r, the density of v is at most a log-uniform one from the threshold to 1 / (b + 1), plus an
    exponential one above that, plus under the logistic link a slow exponential for v above 1.
    """
    times, guessed, c_end, is_stop = line.time, line.guessed, line.c_end, line.is_stop
    log_range, clock, drift = -math.log(line.threshold), exponential(stream), 0.0
    time, hazard, c, n_logistic = 0.0, 0.0, line.c_origin, len(survivors.powers)
    for k in range(n_stretches):
        total = at_risk[k] if k < len(at_risk) else 0.0
        logistic = k < n_logistic and total > 0
        decay, length = SLOPE * total if logistic else total, guessed[k] - hazard
        plateau = math.exp(-decay) / SLOPE if logistic and decay < 700 else 0.0
        n_pieces = 0 if not length > 0 else 1 if c == c_end[k] else int(4 * length) + 1
        for piece in range(n_pieces):  # c falls by under a quarter within a piece
            width = length if n_pieces == 1 else length / n_pieces
            c_low = c_end[k] if piece == n_pieces - 1 else max(c * math.exp(-width), c_end[k])
            mass = c * width if c == c_low else c - c_low
            b = (c + c_low) / 2 + total
            typical = 1 / (b + 1)
            small = line.threshold * typical
            gain = mass * small * (1 - small * (b - 0.5) / 2 + (small * b) ** 2 * (1 / 6))
            scale = max(1.0, min(line.coarsening, c_low * 0.001))
            if scale > 1.0:
                mean = mass * trigamma(b) if c == c_low else digamma_rise(c_low + total, mass)
                gain = mean - (mean - gain) / scale
            near, far = (1 + typical) * log_range, (b + 2) / (c_low + decay)
            rate = (near + far + (plateau / c_low if plateau > 0 else 0.0)) * c * width
            expected, done = rate if scale == 1.0 else rate / (scale * scale), 0.0
            while clock < expected * (1 - done):
                drift, done = drift + gain * clock / expected, done + clock / expected
                clock, pick = exponential(stream), uniform(stream) * rate / (c * width)
                if pick < near:
                    v = typical * math.exp(-log_range * pick / near)
                else:
                    v = exponential(stream) / (c_low + decay if pick < near + far else c_low)
                    if v <= typical:
                        continue
                c_now = c if c == c_low else c * math.exp(-width * done)
                bound = (1 + typical) / v if pick < near else (b + 2) * math.exp(-decay * v) + plateau
                level = uniform(stream) * bound * -math.expm1(-v) * c / c_now
                excess = (c_now if pick < near else max(c_now - c_low, 0.0)) * v
                if logistic:
                    kept = _all_survive(survivors, k, v, math.log(level) + excess)
                else:
                    kept = level < math.exp(-excess - total * v)
                if kept:
                    if used == entries.shape[1]:
                        return -1
                    entries[0, used] = min(time + (times[k] - time) * (piece + done) / n_pieces, times[k])
                    entries[1, used], entries[2, used], drift, used = drift, v * scale, 0.0, used + 1
            clock, drift, c = clock - expected * (1 - done), drift + gain * (1 - done), c_low
        time, hazard = times[k], guessed[k]
        if is_stop[k]:
            if used == entries.shape[1]:
                return -1
            entries[0, used], entries[1, used] = time, np.inf if math.isnan(hazard) else drift
            entries[2, used], drift, used = fixed[k] if k < len(fixed) else 0.0, 0.0, used + 1
    return used


@kernel
def _all_survive(survivors: Survivors, slot: int, v: float, log_level: float) -> bool:
    """Whether log Π (1 - r s) over all at risk in a slot, those about to die included, exceeds a level."""
    for row in range(survivors.leaving[slot], survivors.leaving[slot + 1]):
        if survivors.event[row]:
            log_level -= survivors.weights[row] * math.log1p(survivors.r[row] * math.expm1(-v))
    return beta_jumps.product_exceeds(survivors, slot, v, log_level)


@kernel
def _grown(entries: np.ndarray) -> np.ndarray:
    larger = np.empty((3, 2 * entries.shape[1] + 16))
    for row in range(3):
        for j in range(entries.shape[1]):
            larger[row, j] = entries[row, j]
    return larger
