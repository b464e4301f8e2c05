"""Coverage of the default models for event histories, under fixed truths that their priors do not resemble.

The true probabilities and counts are those of 200,000 simulated subjects.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from checks.histories import at_visits, shares, walk
from matplotlib import pyplot as plt
from study import Run, start

import hazardry as hz

GRID, TIMES, N, EFFECT = np.linspace(0, 6, 1201), [1.0, 2.5, 4.0], 200, 0.5
ILLNESS, RECURRENCE = [(0, 1), (0, 2), (1, 0), (1, 2)], [(0, 0), (0, 1)]
LEVELS = {
    "visits": [0.1 * GRID**1.7, 0.1 * GRID**0.6, 0.25 * GRID, 0.1 * np.expm1(0.5 * GRID) + 0.1 * GRID],
    "reset": [0.3 * GRID, 0.03 * GRID**1.5, 0.6 * GRID**2, 0.5 * GRID**0.4],
    "recurrent": [1.2 * GRID**0.7, 0.06 * GRID**1.5],
}


def simulated(truth: str, rng: np.random.Generator, x: np.ndarray, end: np.ndarray) -> pd.DataFrame:
    """x multiplies the first hazard. So, for recurrences, does a log-normal frailty."""
    moves = RECURRENCE if truth == "recurrent" else ILLNESS
    risks = np.ones((len(x), len(moves)))
    risks[:, 0] = np.exp(EFFECT * x + (truth == "recurrent") * rng.normal(-0.32, 0.8, len(x)))
    return walk(rng, moves, GRID, np.array(LEVELS[truth]), risks, end, truth == "reset")


@cache
def true_values(truth: str) -> np.ndarray:
    """At x = 1."""
    n = 200_000
    spells = simulated(truth, np.random.default_rng(0), np.ones(n), np.full(n, 4.5))
    if truth == "recurrent":
        return np.array([((spells["to"] == 0) & (spells["stop"] <= time)).sum() / n for time in TIMES])
    return shares(spells, TIMES, 3).ravel()


def visits(spells: pd.DataFrame, rng: np.random.Generator) -> Any:
    seen = at_visits(spells, partial(rng.uniform, 0.5, 1.5), dead=2).eval("x = id % 2")
    moves = [f"{a} -> {b}" for a, b in ILLNESS]
    return hz.MultiStateCox("Panel(time, state, id=id, exact=2) ~ x", seen, transitions=moves)


def from_spells(make: Callable[..., Any], outcome: str, spells: pd.DataFrame, rng: Any, **options: Any) -> Any:
    return make(f"{outcome} ~ x", spells, id="id", **options)


_STATES, _COUNTS = (
    "Transition(start, stop, state, to, censored=[-1])",
    "Recurrent(start, stop, to == 0, terminal=to == 1)",
)
CASES: dict[str, tuple[str, Callable[..., Any]]] = {
    "Visits, MultiStateCox": ("visits", visits),
    "Reset clock, MultiStateCox": ("reset", partial(from_spells, hz.MultiStateCox, _STATES, clock="reset")),
    "Reset clock, cox": ("reset", partial(from_spells, hz.baselines.cox, _STATES, clock="reset")),
    "Recurrences, BetaProcessCox": ("recurrent", partial(from_spells, hz.BetaProcessCox, _COUNTS)),
    "Recurrences, cox": ("recurrent", partial(from_spells, hz.baselines.cox, _COUNTS)),
}


def replication(name: str, draws: int, rng: np.random.Generator) -> dict[str, float]:
    truth, build = CASES[name]
    spells = simulated(truth, rng, np.arange(N) % 2, rng.uniform(3, 8, N).clip(max=5.5)).eval("x = id % 2")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hz.HazardryWarning)
        fit = build(spells, rng)
        fit = fit.fit(draws, chains=1, random_seed=rng, progressbar=False) if hasattr(fit, "fit") else fit
        table = (fit.mean_count if truth == "recurrent" else fit.state_probabilities)({"x": 1}, TIMES).to_frame()
    is_covered = (table["lower"] <= true_values(truth)) & (true_values(truth) <= table["upper"])
    effect = fit.summary().iloc[0]
    cells = {f"cell {k}": float(one) for k, one in enumerate(is_covered)}
    return cells | {"effect": float(effect["lower"] <= EFFECT <= effect["upper"])}


def main(run: Run) -> None:
    rows, (figure, ax) = {}, plt.subplots(figsize=(7, 2.8), layout="constrained")
    for seed, name in enumerate(CASES):
        study = run.replicate(
            name.replace(", ", "-").replace(" ", "-"),
            partial(replication, name, run.size(400, 20)),
            run.size(200, 1),
            seed,
        )
        cells = study.results.drop(columns="effect").mean()
        ax.plot(cells, [name] * len(cells), "o", color="C0", alpha=0.6)
        rows[name] = {
            "fits": len(study.results),
            "curves": cells.mean(),
            "worst point": cells.min(),
            "effect": study.results["effect"].mean(),
        }
    ax.axvline(0.95, color="0.6")
    ax.set(xlabel="Coverage of each point of the curves")
    ax.invert_yaxis()
    run.figure("coverage", figure)
    run.table("coverage", pd.DataFrame(rows).T.rename_axis("model"), digits=3)


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
