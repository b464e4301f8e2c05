"""The paths of a `Tail`, which are drawn from a fit's seed when they are needed. They are part of the saved format."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from hazardry.core.errors import DataError
from hazardry.core.paths import Paths
from hazardry.core.priors.tail import Tail
from hazardry.samplers.numeric.keyed import keyed_uniforms

PRIOR = "prior"
"""The `tail=` under which a gamma chain goes on as its prior has it."""
_STEPS_A_DOUBLING = 24
_RECENT = np.array([0.125, 0.4, 1.0])
"""The recent trend compares the mean hazards between these shares of the follow-up."""
_STEEPEST = 4.0


def chosen_tail(tail: Any, prior_goes_on: bool | None = None) -> Tail | None:
    """`tail=`, filled in; None for a gamma chain's own. For a chain, `prior_goes_on` says if that is the default."""
    if isinstance(tail, Tail):
        return tail
    if tail is None:
        return None if prior_goes_on else Tail()
    if prior_goes_on is not None and isinstance(tail, str) and tail == PRIOR:
        return None
    raise DataError(f"tail must be a hz.Tail{'' if prior_goes_on is None else f' or {PRIOR!r}'}, not {tail!r}.")


def advice(tail: Tail | None) -> str:
    """What to tell a user who asks about times past the follow-up."""
    if tail is None:
        return "This chain's own steps drive most hazards towards 0. Pass tail=hz.Tail(), or use hz.SplineCox."
    return f"The tail is that {tail}. Try others with tail=hz.Tail(...)."


def tail_spans(first: float, follow_up: np.ndarray) -> np.ndarray:
    """For each stratum, the first entry and the end of its own follow-up, where its tail starts."""
    return np.column_stack([np.full(len(follow_up), first), np.where(follow_up > first, follow_up, follow_up.max())])


def tail_paths(
    tail: Tail,
    span: np.ndarray,
    levels: Callable[[np.ndarray], np.ndarray],
    last_rate: np.ndarray,
    key: tuple[int, np.ndarray, int],
    horizon: float,
) -> Paths:
    """Paths that are 0 until the end of the `span` of the data, and then have a hazard that is constant in short steps.

    `levels` gives the cumulative hazard of some draws at any times in the span. `key` has the seed, the draws' numbers
    and the component's.
    """
    (first, last), (seed, draws, part) = span, key
    n_steps = 1 + int(_STEPS_A_DOUBLING * np.log2(max((horizon - first) / (last - first), 1.0)))
    clock = np.arange(n_steps + 1) * np.log(2) / _STEPS_A_DOUBLING
    times = np.append(last, first + (last - first) * np.exp(clock[1:]))
    means = np.diff(levels(np.append(first + (last - first) * _RECENT[:-1], last))).clip(1e-300) / np.diff(_RECENT)
    recent = np.diff(np.log(means))[:, 0] / np.diff(np.log(_RECENT[1:] + _RECENT[:-1]))
    uniform = keyed_uniforms(seed, draws, 2**42 + part, n_steps + 2)
    normal, goes_on = special.ndtri(uniform[:, 1:]), uniform[:, 0] < tail.trend
    slope = np.where(goes_on, recent.clip(-_STEEPEST, _STEEPEST), tail.slope) + tail.slope_sd * normal[:, 0]
    walk = np.cumsum(normal[:, 1:], axis=1) * (tail.wander / np.sqrt(_STEPS_A_DOUBLING))
    rates = last_rate[:, None] * np.exp(slope[:, None] * (clock[1:] + clock[:-1]) / 2 + walk)
    drift = np.pad(rates * np.diff(times), [(0, 0), (1, 0)]).ravel()
    return Paths(np.arange(len(draws) + 1) * len(times), np.tile(times, len(draws)), drift, np.zeros(len(drift)))
