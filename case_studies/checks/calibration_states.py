"""The cases of the calibration study for `CauseSpecificCox` and `MultiStateCox`.

Each transition gets a path from its prior. Subjects then move by the first of the transitions out of their state, and
the true state probabilities are a product over a fine grid.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import hazardry as hz
from checks.calibration_models import BETA, CHAIN, END, TIMES, Case, N, beta_path, chain_path, normal_prior

MOVES = {"CauseSpecificCox": [(0, 1), (0, 2)], "MultiStateCox": [(0, 1), (0, 2), (1, 0), (1, 2)]}
GRID = np.linspace(0, END, 4001)[1:]
Path = tuple[np.ndarray, np.ndarray]
"""Times, and the cumulative hazard there on the scale of -log S."""


def draw_path(rng: Generator, baseline: str) -> Path:
    if baseline == "gamma-chain":
        return np.append(0, GRID), chain_path(rng, **CHAIN)(np.append(0, GRID))
    time, v = beta_path(rng, **BETA)
    return np.append(0, time), np.append(0, np.cumsum(v))


def next_time(rng: Generator, path: Path, r: float, now: float, is_continuous: bool) -> float:
    """When a transition at the relative risk r would next happen."""
    (time, level), rise = path, rng.standard_exponential() / r
    if is_continuous:
        return np.interp(np.interp(now, time, level) + rise, level, time, right=np.inf)
    return np.append(time, np.inf)[np.searchsorted(level, level[np.searchsorted(time, now, "right") - 1] + rise)]


def histories(rng: Generator, moves: list[Any], x: np.ndarray, when: Callable[..., float]) -> pd.DataFrame:
    spells = []
    for subject, end in enumerate(np.minimum(rng.uniform(0.5, 2 * END, N), END)):
        now, state = 0.0, 0
        while now < end and (ways := [q for q, move in enumerate(moves) if move[0] == state]):
            time, to = min([(end, -1), *((when(q, x[subject], now), moves[q][1]) for q in ways)])
            spells.append((subject, x[subject], now, time, state, to))
            now, state = time, to
    return pd.DataFrame(spells, columns=["id", "x", "start", "stop", "state", "to"])


def true_probabilities(moves: list[Any], paths: list[Path], r: np.ndarray) -> np.ndarray:
    """Over (state, time). A gamma chain's steps on the grid are so small that their order does not matter."""
    steps = sorted(
        (t, q, v) for q, (time, level) in enumerate(paths) for t, v in zip(time[1:], np.diff(level), strict=True)
    )
    p, values = [1.0, 0.0, 0.0], []
    for start, stop in zip([0, *TIMES], TIMES, strict=False):
        for _, q, v in (step for step in steps if start < step[0] <= stop + 1e-12):
            (source, target), moved = moves[q], p[moves[q][0]] * -math.expm1(-r[q] * v)
            p[source], p[target] = p[source] - moved, p[target] + moved
        values.append(list(p))
    return np.transpose(values)


def states(model: str, baseline: str, rng: Generator) -> Case:
    """The first and the last coefficient are ranked, and the chances of two states at x = 1."""
    moves = MOVES[model]
    while True:  # the model needs every transition; choosing by the data alone leaves the ranks uniform
        coef, paths = rng.standard_normal(len(moves)), [draw_path(rng, baseline) for _ in moves]

        def when(q: int, x: float, now: float, paths: list[Path] = paths, coef: np.ndarray = coef) -> float:
            return next_time(rng, paths[q], np.exp(coef[q] * x), now, baseline == "gamma-chain")

        data = histories(rng, moves, rng.uniform(-1, 1, N), when)
        if set(moves) <= set(zip(data["state"], data["to"], strict=True)):
            break
    outcome = (
        "Competing(stop, to, censored=[-1])" if len(moves) == 2 else "Transition(start, stop, state, to, censored=[-1])"
    )
    outcome = outcome if (data["to"] == -1).any() else outcome.replace("[-1]", "[]")
    prior = hz.GammaChain(**CHAIN) if baseline == "gamma-chain" else hz.BetaProcess(**BETA)
    options = {"baseline": baseline, "prior": prior, "coef_prior": normal_prior(), "center": False}
    chances = true_probabilities(moves, paths, np.exp(coef))
    truth = {"first x": coef[0], "last x": coef[-1]}
    truth |= {f"state {s} ({t})": chances[s, k] for s in (1, 2) for k, t in enumerate(TIMES)}

    def draws_of(fit: Any) -> list[Any]:
        return [fit.coefficients().draws[..., [0, -1]], fit.state_probabilities({"x": 1}, TIMES).draws[..., 1:, :]]

    return getattr(hz, model)(f"{outcome} ~ x", data, **options), truth, draws_of


STATES = {
    f"{model}, {baseline}": partial(states, model, baseline)
    for model in MOVES
    for baseline in ("beta-process", "gamma-chain")
}
