"""One term's whole paths in the monotone Aalen posterior: its jumps at the events, and the part between them.

Between events A_j is again a Beta process, by the monotone Aalen thesis:

    A_j | data ~ Beta(c_j + R_j, ∫ c_j dA0_j / (c_j + R_j)).                           (3.14)

So jumps of size u come at the rate c_j u⁻¹ (1 - u)^(c_j + R_j - 1) du dA0_j. Time is cut into *stretches*, in each
of which nobody enters or leaves. At the end of stretch k, A0_j is `line.guessed[k]` and c_j is `line.c_end[k]`;
R_j is `at_risk[k]` throughout. The jumps at the events, `cause` and `size`, come from `samplers.beta_aalen.jumps`.

Saved fits draw their paths with this code: see `samplers.numeric.stream`.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import kernel
from hazardry.core.paths import Paths
from hazardry.samplers.numeric.stream import exponential, log_gamma, new_stream
from hazardry.samplers.redraw.between import append_path, as_paths
from hazardry.samplers.redraw.timeline import Timeline


class Term(NamedTuple):
    """What the paths of term j, which is `number`, depend on.

    Where the d events of a tie are taken one after another, d - 1 stretches of no length follow their time, so that
    every jump ends a stretch of its own.
    """

    number: int
    line: Timeline
    at_risk: np.ndarray
    """R_j in each stretch."""
    place: np.ndarray
    """The stretch at whose end each jump comes."""


@kernel
def _own_jumps(term: Term, cause: np.ndarray, size: np.ndarray, fixed: np.ndarray) -> None:
    """Fill `fixed`, by stretch, with this term's jump at each event: 0 where another term jumped."""
    for n in range(len(cause)):
        fixed[term.place[n]] = size[n] if cause[n] == term.number else 0.0


@kernel
def term_paths(
    term: Term, cause: np.ndarray, size: np.ndarray, seed: int, draws: np.ndarray, n_stretches: int
) -> Paths:
    """A path for each row of `cause` and `size`, with the Beta process (3.14) of the thesis between events."""
    entries, bounds = (np.empty((3, len(draws) * (cause.shape[1] + 100))), np.zeros(len(draws) + 1, dtype=np.int64))
    fixed = np.zeros(len(term.at_risk))
    for i, draw in enumerate(draws):
        _own_jumps(term, cause[i], size[i], fixed)
        stream = new_stream(seed, draw, 1 + term.number)
        entries, bounds[i + 1] = append_path(
            stream, term.line, term.at_risk, np.zeros(0), fixed, None, n_stretches, entries, bounds[i]
        )
    return as_paths(entries, bounds)


@kernel
def epsilon_paths(
    term: Term, cause: np.ndarray, size: np.ndarray, seed: int, draws: np.ndarray, n_stretches: int, epsilon: float
) -> Paths:
    """As `term_paths`, with the thesis's compound Poisson process between events (step 4 of its algorithm).

    Jumps come at the rate c dA0 / ε and are Beta(ε, c + R), so their mean is low by the factor
    (c + R) / (c + R + ε).

    `mass` is ∫ c dA0 over a stretch, and `clock` is how much of that integral is left before the next jump.
    """
    line, fixed, bounds = term.line, np.zeros(len(term.at_risk)), np.zeros(len(draws) + 1, dtype=np.int64)
    entries = [(0.0, 0.0, 0.0)][:0]
    for i, draw in enumerate(draws):
        _own_jumps(term, cause[i], size[i], fixed)
        stream = new_stream(seed, draw, 1 + term.number)
        time, hazard, c, clock = 0.0, 0.0, line.c_origin, epsilon * exponential(stream)
        for k in range(n_stretches):
            length, constant = line.guessed[k] - hazard, c == line.c_end[k]
            mass = 0.0 if not length > 0 else c * length if constant else c - line.c_end[k]
            while clock < mass:  # where c = k e^(-A0), the mass c dA0 is the fall in c
                c_now, share = (c, clock / mass) if constant else (c - clock, -math.log1p(-clock / c) / length)
                odds = log_gamma(stream, epsilon) - log_gamma(stream, c_now + term.at_risk[k])
                when = min(time + (line.time[k] - time) * share, line.time[k])
                entries.append((when, 0.0, max(odds, 0.0) + math.log1p(math.exp(-abs(odds)))))
                clock += epsilon * exponential(stream)
            time, hazard, c, clock = line.time[k], line.guessed[k], line.c_end[k], clock - mass
            if line.is_stop[k]:
                entries.append((time, np.inf if math.isnan(hazard) else 0.0, fixed[k]))
        bounds[i + 1] = len(entries)
    table = np.empty((3, len(entries)))
    for n, entry in enumerate(entries):
        table[0, n], table[1, n], table[2, n] = entry
    return as_paths(table, bounds)
