"""The cases of the calibration study for a reset clock, recurrences and visits. True curves are by simulation."""

from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

import hazardry as hz
from checks.calibration_models import CHAIN, END, TIMES, Case, N, chain_path, normal_prior
from checks.histories import at_visits, shares, walk

GRID, MANY = np.linspace(0, END, 2001), 20_000
ILLNESS, RECURRENCE = [(0, 1), (0, 2), (1, 0), (1, 2)], [(0, 0), (0, 1)]
SPLINE = hz.Spline(knots=[0.7], rate=0.5)


def chains(rng: Generator, n: int) -> np.ndarray:
    return np.array([chain_path(rng, **CHAIN)(GRID) for _ in range(n)])


def splines(rng: Generator, n: int) -> np.ndarray:
    """From the model's own prior, which with these knots and this rate depends on nothing but the end of the data."""
    seen = {"id": [1, 1, 1, 2, 2], "time": [0, 1, END, 0, 1], "state": [0, 1, 1, 0, 2]}
    prior = panel("1", seen).sample_prior(1, random_seed=int(rng.integers(2**31)))
    return prior.transition_hazards(times=GRID).values[0]


def panel(terms: str, seen: Any, **options: Any) -> Any:
    moves = [f"{a} -> {b}" for a, b in ILLNESS]
    return hz.MultiStateCox(
        f"Panel(time, state, id=id, exact=2) ~ {terms}", seen, transitions=moves, prior=SPLINE, **options
    )


def histories(kind: str, rng: Generator) -> Case:
    """The first and the last coefficient are ranked, and the curves at x = 1. Visits have no covariate."""
    moves, is_reset = RECURRENCE if kind == "recurrences" else ILLNESS, kind == "a reset clock"
    while True:  # choosing by the data alone leaves the ranks uniform
        coef, x = rng.standard_normal(len(moves)) * (kind != "visits"), rng.uniform(-1, 1, N)
        levels = (splines if kind == "visits" else chains)(rng, len(moves))
        end = np.minimum(rng.uniform(0.5, 2 * END, N), END)
        spells = walk(rng, moves, GRID, levels, np.exp(np.outer(x, coef)), end, is_reset)
        seen = at_visits(spells, partial(rng.uniform, 0.2, 0.6), dead=2)
        is_whole = set(moves) <= set(zip(spells["state"], spells["to"], strict=True)) and (spells["to"] < 0).any()
        if (seen["state"].nunique() == 3 and seen["time"].max() == END) if kind == "visits" else is_whole:
            break
    many = walk(rng, moves, GRID, levels, np.tile(np.exp(coef), (MANY, 1)), np.full(MANY, TIMES[-1] + 0.01), is_reset)
    chances = shares(many, TIMES, 3)[1 : 2 + (kind != "recurrences")]
    truth = {f"state {s + 1} ({t})": own[k] for s, own in enumerate(chances) for k, t in enumerate(TIMES)}
    if kind == "visits":
        truth |= {f"hazard {q} ({TIMES[0]})": np.interp(TIMES[0], GRID, own) for q, own in enumerate(levels)}
        return (
            panel("1", seen),
            truth,
            lambda fit: [
                fit.state_probabilities(times=TIMES).draws[..., 1:, :],
                fit.transition_hazards(times=TIMES[0]).draws,
            ],
        )

    def draws_of(fit: Any) -> list[Any]:
        return [fit.state_probabilities({"x": 1}, TIMES).draws[..., 1:, :], fit.coefficients().draws[..., [0, -1]]]

    options = {
        "baseline": "gamma-chain",
        "prior": hz.GammaChain(**CHAIN),
        "coef_prior": normal_prior(),
        "center": False,
    }
    outcome = (
        "Transition(start, stop, state, to, censored=[-1])"
        if is_reset
        else "Recurrent(start, stop, to == 0, terminal=to == 1)"
    )
    model = hz.MultiStateCox(
        f"{outcome} ~ x", spells.assign(x=x[spells["id"]]), id="id", clock="reset" if is_reset else "forward", **options
    )
    return model, truth | {"first x": coef[0], "last x": coef[-1]}, draws_of


HISTORIES = {f"MultiStateCox, {kind}": partial(histories, kind) for kind in ("a reset clock", "recurrences", "visits")}
