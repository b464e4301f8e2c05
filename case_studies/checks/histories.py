"""Event histories simulated from given cumulative hazards, and the ways of seeing them."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.random import Generator

Moves = Sequence[tuple[int, int]]


def walk(
    rng: Generator,
    moves: Moves,
    grid: np.ndarray,
    levels: np.ndarray,
    risks: np.ndarray,
    end: np.ndarray,
    reset: bool = False,
) -> pd.DataFrame:
    """Each subject's spells from state 0 to its `end`. `to` is -1 if no move ends one.

    Move q has the cumulative hazard `levels[q]` on the `grid`, times `risks[subject, q]`.
    """
    (source, target), spells = np.transpose(moves), []
    who, now, state = np.arange(len(risks)), np.zeros(len(risks)), np.zeros(len(risks), dtype=int)
    while len(who):
        origin, rises = now * reset, rng.standard_exponential((len(who), len(moves))) / risks[who]
        times = [
            np.interp(np.interp(now - origin, grid, own) + rise, own, grid, right=np.inf)
            for own, rise in zip(levels, rises.T, strict=True)
        ]
        times = np.where(source[:, None] == state, origin + np.array(times), np.inf)
        stop = np.minimum(times.min(axis=0), end[who])
        to = np.where(stop < end[who], target[times.argmin(axis=0)], -1)
        spells.append(pd.DataFrame({"id": who, "start": now, "stop": stop, "state": state, "to": to}))
        who, now, state = (values[np.isin(to, source)] for values in (who, stop, to))
    return pd.concat(spells).sort_values(["id", "start"], ignore_index=True)


def state_at(spells: pd.DataFrame, who: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The states of some subjects, each at its own time."""
    shift = 2 * max(spells["stop"].max(), np.max(times))
    row = spells.iloc[np.searchsorted(spells["id"] * shift + spells["start"], who * shift + times, "right") - 1]
    return np.where((times >= row["stop"]) & (row["to"] >= 0), row["to"], row["state"])


def shares(spells: pd.DataFrame, times: Sequence[float], n_states: int) -> np.ndarray:
    """The share in each state at each time."""
    who = spells["id"].unique()
    return np.transpose(
        [np.bincount(state_at(spells, who, np.full(len(who), t)), minlength=n_states) / len(who) for t in times]
    )


def at_visits(spells: pd.DataFrame, gaps: Callable[[tuple[int, int]], np.ndarray], dead: int) -> pd.DataFrame:
    """The states at time 0, after each gap, and at the end, which is an exact death or a last visit."""
    last = spells.groupby("id").last()
    times = np.pad(np.cumsum(gaps((len(last), 40)), axis=1), [(0, 0), (1, 0)])
    place, visit = np.nonzero(times < last[["stop"]].to_numpy())
    who, times = last.index.to_numpy()[place], times[place, visit]
    seen = pd.DataFrame({"id": who, "time": times, "state": state_at(spells, who, times)})
    ends = pd.DataFrame({"id": last.index, "time": last["stop"], "state": last["state"].mask(last["to"] == dead, dead)})
    return pd.concat([seen, ends], ignore_index=True)
