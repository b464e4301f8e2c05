"""The paths of `paths` under the exponential link, for a block of draws at once.

Nearly always, an event's first proposal stands and a stretch holds no other jump. Lanes take those steps together.
A lane in which more happens repeats the step alone, from the same state of its stream, so the paths are the same.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import kernel, spliced
from hazardry.core.paths import Paths
from hazardry.samplers.beta.layout import Layout, Ties
from hazardry.samplers.lane_risks import Risks, Sums, empty_sums, fill_sums, n_lanes, tied_risks
from hazardry.samplers.numeric import lane_functions  # noqa: F401
from hazardry.samplers.numeric.lanes import WIDTH, bits, lane, load, next_lane, store, where, with_lane
from hazardry.samplers.numeric.stream import exponential, first_state, uniforms
from hazardry.samplers.redraw.between import Walk, as_paths, cross_stretch, grown, quiet_stretch
from hazardry.samplers.redraw.jumps import single_jump, tied_jump
from hazardry.samplers.redraw.timeline import Timeline


class Job(NamedTuple):
    """Which paths to draw."""

    layout: Layout
    line: Timeline
    risks: Risks
    seed: int
    draws: np.ndarray
    part: int
    written: np.ndarray
    """One flag for each stretch up to the horizon: whether the path gets an entry at its end."""


@kernel
def draw_paths(job: Job, ties: Ties) -> tuple[Paths, np.ndarray]:
    """The paths, and the level of -log S just after each entry."""
    sums = empty_sums(max(len(job.layout.mass), len(job.written)))
    doublings = min(max(len(job.written) - len(job.layout.mass), 0), 6)  # of the time, past the follow-up
    n_draws, room = len(job.draws), 100 << doublings  # for the jumps between events
    for written in job.written:
        room += written
    table, bounds = np.empty((4, n_draws * room)), np.zeros(n_draws + 1, dtype=np.int64)
    entries, used = np.empty((min(n_draws, WIDTH), 4, room)), np.empty(WIDTH, dtype=np.int64)
    for block in range(len(job.risks.coef)):
        fill_sums(job.layout.slots, job.risks, block, sums)
        if ties is not None:
            _tied_jumps(job, block, ties, sums)
        _single_jumps(job, block, sums.surviving, sums.dying)
        while not _walk(job, block, sums, entries, used):
            entries = np.empty((len(entries), 4, 2 * entries.shape[2]))
        for k in range(n_lanes(job.risks, block)):
            start = bounds[block * WIDTH + k]
            bounds[block * WIDTH + k + 1] = start + used[k]
            while start + used[k] > table.shape[1]:
                table = grown(table)
            for row in range(4):
                for j in range(used[k]):
                    table[row, np.uint64(start + j)] = entries[k, row, j]
    return as_paths(table, bounds), table[3]


@kernel
def levels_at(paths: Paths, levels: np.ndarray, times: np.ndarray) -> np.ndarray:
    """As `core.paths.accumulate`, for paths that keep only the entries on either side of each time."""
    values = np.empty((len(paths.bounds) - 1, len(times)))
    for p in range(len(values)):
        j, stop, level, previous = paths.bounds[p], paths.bounds[p + 1], 0.0, 0.0
        for k, time in enumerate(times):
            while j < stop and paths.time[j] <= time:
                j, level, previous = j + 1, levels[j], paths.time[j]
            values[p, k] = level
            if j < stop and time > previous:
                values[p, k] += paths.drift[j] * (time - previous) / (paths.time[j] - previous)
    return values


@kernel
def _streams(job: Job, block: int, which: int) -> np.ndarray:
    """The state of one of each draw's three streams, of shape (1, `WIDTH`)."""
    states = np.zeros((1, WIDTH), dtype=np.uint64)
    for k in range(n_lanes(job.risks, block)):
        states[0, k] = first_state(job.seed, job.draws[block * WIDTH + k], 3 * job.part + which)
    return states


@kernel
def _single_jumps(job: Job, block: int, at_risk: np.ndarray, fixed: np.ndarray) -> None:
    """In each slot with one event, turn the two sums of `fill_sums` into Σ r over all at risk and the jump."""
    n, layout, states = n_lanes(job.risks, block), job.layout, load(_streams(job, block, 0), 0)
    stream = np.empty(1, dtype=np.uint64)
    for slot in range(min(len(job.written), len(layout.mass))):
        if layout.slots.n_events[slot] == 1.0:
            surviving, r, before = load(at_risk, slot), load(fixed, slot), states
            states, first = uniforms(states)
            states, second = uniforms(states)
            b = layout.c_end[slot] + surviving
            v = math.log(first) / (1 - b)
            store(at_risk, slot, surviving + r)
            store(fixed, slot, v)
            alone = ~bits((b > 4 * (1 + r)) & (second < 1 - v * (1 + r) * 0.5)) & ((1 << n) - 1)
            while alone:
                k, alone = next_lane(alone)
                stream[0] = lane(before, k)
                fixed[slot, k] = single_jump(stream, lane(b, k), lane(r, k))
                states = with_lane(states, k, stream[0])


@spliced
def _tied_jumps(job: Job, block: int, ties: np.ndarray, sums: Sums) -> None:
    """The same for the slots with several events."""
    states, at_risk, fixed = _streams(job, block, 1), sums.surviving, sums.dying
    for slot in ties:
        r, weights = tied_risks(job.layout.slots, job.risks, block, slot, sums)
        for k in range(len(r)):
            b = job.layout.c_end[slot] + at_risk[slot, k]
            at_risk[slot, k] += fixed[slot, k]
            fixed[slot, k] = tied_jump(states[0, k:], b, r[k], weights)


@kernel
def _walk(job: Job, block: int, sums: Sums, entries: np.ndarray, used: np.ndarray) -> bool:
    """Write each lane's time, drift, jump and level to `entries`, and their count to `used`, if there is room."""
    n, line, states = n_lanes(job.risks, block), job.line, _streams(job, block, 2)
    at_risk, fixed, factor = sums  # the first two as `_single_jumps` left them
    now = np.zeros((3, WIDTH))
    clocks, drifts, levels = now[0], now[1], now[2]
    for k in range(n):
        clocks[k], used[k] = exponential(states[0, k:]), 0
    for stretch, written in enumerate(job.written):
        total = load(at_risk, stretch)
        expected, gain = quiet_stretch(line, stretch, total, total)
        clock, drift = load(clocks, ()), load(drifts, ())
        eventful = clock < expected
        store(clocks, (), where(eventful, clock, clock - expected))
        store(drifts, (), where(eventful, drift, drift + gain * load(factor, stretch)))
        alone = bits(eventful) & ((1 << n) - 1)
        while alone:
            k, alone = next_lane(alone)
            start = Walk(clocks[k], drifts[k], used[k])
            clocks[k], drifts[k], used[k] = cross_stretch(
                states[0, k:], line, stretch, at_risk[stretch, k], factor[stretch, k], None, entries[k], start
            )
            if used[k] >= entries.shape[2]:
                return False
            for j in range(start.used, used[k]):
                levels[k] = entries[k, 3, j] = levels[k] + (entries[k, 1, j] + entries[k, 2, j])
        if line.is_stop[stretch]:
            if math.isnan(line.guessed[stretch]):
                store(drifts, (), np.inf)
            store(levels, (), load(levels, ()) + (load(drifts, ()) + load(fixed, stretch) * load(factor, stretch)))
            for k in range(n * written):
                j, used[k] = used[k], used[k] + 1
                if used[k] >= entries.shape[2]:
                    return False
                entries[k, 0, j], entries[k, 1, j] = line.time[stretch], drifts[k]
                entries[k, 2, j], entries[k, 3, j] = fixed[stretch, k] * factor[stretch, k], levels[k]
            store(drifts, (), 0.0)
    return True
