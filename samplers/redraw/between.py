"""The jumps that a Beta process makes between event times, given Σ r over those at risk.

They are a Poisson process whose Lévy density is the prior's times the chance that all at risk survive the jump
(Theorem 1 of De Blasi and Hjort 2007). In v = -log(1 - s), under the exponential link and with b = c + Σ r, that is

    c e^(-bv) / (1 - e^(-v)) dv dA0.

Those above a threshold are drawn exactly, by thinning. The infinitely many below it are replaced by their mean. The
threshold is at most 2% of a typical jump, so that under 0.02% of the variance between events is lost, and for
ordinary priors it is far smaller.

A very strong prior (∫ c dA0 over 500 and c over 1000) has too many jumps to list. It gets m² times fewer,
each m times larger, with the rest of the mean as drift: the same mean and variance, and still nearly normal.

Saved fits draw their paths with this code: see `numeric.stream`.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.core.paths import Paths
from hazardry.samplers.numeric.lanes import Lanes
from hazardry.samplers.numeric.polygamma import digamma_rise, trigamma
from hazardry.samplers.numeric.stream import exponential, uniform
from hazardry.samplers.redraw import jumps as beta_jumps
from hazardry.samplers.redraw.jumps import SLOPE, Survivors
from hazardry.samplers.redraw.timeline import Timeline, stretch_start

_NO_PLATEAU = 700.0
"""From this decay on, the slow part of the logistic link's bound underflows."""


class Walk(NamedTuple):
    """Where a path stands between two stretches."""

    clock: float
    """The expected number of proposals that must pass before the next one."""
    drift: float
    """What has gathered since the last entry."""
    used: int
    """The number of entries, including any for which there was no room."""


@kernel
def as_paths(entries: np.ndarray, bounds: np.ndarray) -> Paths:
    """The paths that `append_path` wrote."""
    return Paths(bounds, entries[0][: bounds[-1]], entries[1][: bounds[-1]], entries[2][: bounds[-1]])


@kernel
def append_path(
    stream: np.ndarray,
    line: Timeline,
    at_risk: np.ndarray,
    factors: np.ndarray,
    fixed: np.ndarray,
    survivors: Survivors | None,
    n_stretches: int,
    entries: np.ndarray,
    used: int,
) -> tuple[np.ndarray, int]:
    """Draw the jumps between events, and write them with the `fixed` jumps as one path.

    `at_risk` is Σ r in each slot and `fixed` the jump at its end, or 0. What a slot adds to the path is multiplied by
    any entry of `factors`. `entries` has the rows time, drift and jump, of which `used` columns are full. Returns it,
    grown if need be, and the new count.
    """
    start = stream[0]
    while True:
        full = _write_path(stream, line, at_risk, factors, fixed, survivors, n_stretches, entries, used)
        if full >= 0:
            return entries, full
        stream[0], entries = start, grown(entries)


@inline
def _write_path(
    stream: np.ndarray,
    line: Timeline,
    at_risk: np.ndarray,
    factors: np.ndarray,
    fixed: np.ndarray,
    survivors: Survivors | None,
    n_stretches: int,
    entries: np.ndarray,
    used: int,
) -> int:
    """As `append_path`, but returns only the count, which is -1 if there was no room."""
    walk = Walk(exponential(stream), 0.0, used)
    for k in range(n_stretches):
        total = at_risk[k] if k < len(at_risk) else 0.0
        factor = factors[k] if k < len(factors) else 1.0
        decay = total if survivors is None or not len(survivors.powers) else SLOPE * total
        expected, gain = quiet_stretch(line, k, total, decay)
        if walk.clock >= expected and (decay == total or decay >= _NO_PLATEAU):
            walk = Walk(walk.clock - expected, walk.drift + gain * factor, walk.used)
        else:
            walk = cross_stretch(stream, line, k, total, factor, survivors, entries, walk)
        used = walk.used
        if used >= entries.shape[1]:
            return -1
        if line.is_stop[k]:
            entries[0, used], entries[1, used] = (line.time[k], np.inf if math.isnan(line.guessed[k]) else walk.drift)
            entries[2, used], walk = fixed[k] * factor if k < len(fixed) else 0.0, Walk(walk.clock, 0.0, used + 1)
    return walk.used


@inline
def _small_jumps(mass: float, b: Lanes, threshold: float) -> Lanes:
    """The mean of the jumps below `threshold` times the typical one, 1 / (b + 1)."""
    small = threshold * (1 / (b + 1))
    return mass * small * (1 - small * (b - 0.5) * 0.5 + (small * b) * (small * b) * (1 / 6))


@inline
def quiet_stretch(line: Timeline, k: int, total: Lanes, decay: Lanes) -> tuple[Lanes, Lanes]:
    """The expected proposals and the drift in `cross_stretch`, which are all that it needs if there is no proposal.

    The first is infinite unless the stretch is one plain piece.
    """
    (_, hazard, c), c_low = stretch_start(line, k), line.c_end[k]
    length, b = line.guessed[k] - hazard, (c + c_low) / 2 + total
    is_plain = length > 0 and (c == c_low or 4 * length < 1) and min(line.coarsening, c_low * 0.001) <= 1
    rate = (1 + 1 / (b + 1)) * line.log_range + (b + 2) / (c_low + decay)
    gain = _small_jumps(c * length if c == c_low else c - c_low, b, line.threshold)
    return rate * (c * length if is_plain else np.inf), gain


@inline
def cross_stretch(
    stream: np.ndarray,
    line: Timeline,
    k: int,
    total: float,
    factor: float,
    survivors: Survivors | None,
    entries: np.ndarray,
    walk: Walk,
) -> Walk:
    """Write the jumps inside stretch k, in which Σ r is `total`, each times `factor`, as far as `entries` has room.

    With b = c + Σ r, the density of v is at most a log-uniform one from the threshold to 1 / (b + 1), plus an
    exponential one above that, plus under the logistic link a slow exponential for v above 1.
    """
    (clock, drift, used), (time, hazard, c) = walk, stretch_start(line, k)
    logistic, log_range = survivors is not None and k < len(survivors.powers) and total > 0, line.log_range
    decay, length = SLOPE * total if logistic else total, line.guessed[k] - hazard
    plateau = math.exp(-decay) / SLOPE if logistic and decay < _NO_PLATEAU else 0.0
    n_pieces = 0 if not length > 0 else 1 if c == line.c_end[k] else int(4 * length) + 1
    for piece in range(n_pieces):  # c falls by under a quarter within a piece
        width = length if n_pieces == 1 else length / n_pieces
        c_low = line.c_end[k] if piece == n_pieces - 1 else max(c * math.exp(-width), line.c_end[k])
        mass = c * width if c == c_low else c - c_low
        b = (c + c_low) / 2 + total
        typical, gain = 1 / (b + 1), _small_jumps(mass, b, line.threshold)
        scale = max(1.0, min(line.coarsening, c_low * 0.001))
        if scale > 1.0:
            mean = mass * trigamma(b) if c == c_low else digamma_rise(c_low + total, mass)
            gain = mean - (mean - gain) / scale
        gain *= factor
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
            if survivors is not None and logistic:
                kept = _all_survive(survivors, k, v, math.log(level) + excess)
            else:
                kept = level < math.exp(-excess - total * v)
            if kept:
                if used < entries.shape[1]:
                    when = time + (line.time[k] - time) * (piece + done) / n_pieces
                    entries[0, used], entries[1, used], entries[2, used] = (
                        min(when, line.time[k]),
                        drift,
                        v * scale * factor,
                    )
                drift, used = 0.0, used + 1
        clock, drift, c = clock - expected * (1 - done), drift + gain * (1 - done), c_low
    return Walk(clock, drift, used)


@inline
def _all_survive(survivors: Survivors, slot: int, v: float, log_level: float) -> bool:
    """Whether log Π (1 - r s) over all at risk in a slot, those about to die included, exceeds a level."""
    for row in range(survivors.leaving[slot], survivors.leaving[slot + 1]):
        if survivors.event[row]:
            log_level -= survivors.weights[row] * math.log1p(survivors.r[row] * math.expm1(-v))
    return beta_jumps.product_exceeds(survivors, slot, v, log_level)


@kernel
def grown(entries: np.ndarray) -> np.ndarray:
    """A copy with twice the columns."""
    larger = np.empty((len(entries), 2 * entries.shape[1] + 16))
    for row in range(len(entries)):
        for j in range(entries.shape[1]):
            larger[row, j] = entries[row, j]
    return larger
