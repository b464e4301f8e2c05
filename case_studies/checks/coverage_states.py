"""Data and truths for the coverage of `CauseSpecificCox` and `MultiStateCox`: each transition has its own baseline."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from checks import coverage_truths as truths
from checks.coverage_truths import TIMES, TRUTHS, lifetimes

N = 300
EFFECTS = np.array([0.5, -0.5, 0.3])
"""Of a normal x, on the transitions 0 -> 1, 0 -> 2 and 1 -> 2."""


def histories(names: tuple[str, ...], rng: Generator) -> pd.DataFrame:
    """Two truths are competing causes, and a third makes an illness-death model of them."""
    x = rng.normal(size=N)
    r = np.exp(np.outer(EFFECTS, x))
    latent = [lifetimes(TRUTHS[name], rng, N, power) for name, power in zip(names[:2], r, strict=False)]
    end = truths.right_censored(np.full(N, np.inf), rng)["time"].to_numpy()
    first = np.min([end, *latent], axis=0)
    rows = pd.DataFrame({"x": x, "start": 0.0, "stop": first, "state": 9, "to": np.argmin([end, *latent], axis=0)})
    if len(names) == 2:
        return rows
    grid = np.linspace(0, truths.END, 6001)
    level = -np.log(TRUTHS[names[2]](grid))
    death = np.interp(np.interp(first, grid, level) + rng.standard_exponential(N) / r[2], level, grid, right=np.inf)
    ill = rows.assign(start=first, stop=np.minimum(death, end), state=1, to=2 * (death < end))
    return pd.concat([rows, ill[rows["to"] == 1]], ignore_index=True)


def true_probabilities(names: tuple[str, ...]) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For the states 1 and 2 at x = 1: the times at which their chance is between 0.05 and 0.95, and that chance."""
    grid = np.linspace(0, truths.END, 60_001)
    stays = [TRUTHS[name](grid) ** np.exp(effect) for name, effect in zip(names, EFFECTS, strict=False)]
    stays_ill = stays[2] if len(names) == 3 else np.ones(len(grid))
    ill = stays_ill * np.append(0, np.cumsum(-np.diff(stays[0]) * (stays[1] / stays_ill)[1:]))
    chances = {1: np.interp(TIMES, grid, ill), 2: np.interp(TIMES, grid, 1 - stays[0] * stays[1] - ill)}
    return {state: (TIMES[np.abs(p - 0.5) < 0.45], p[np.abs(p - 0.5) < 0.45]) for state, p in chances.items()}
