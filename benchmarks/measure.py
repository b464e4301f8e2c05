"""How the benchmarks measure: effective samples a second, time, and comparisons with a peer."""

import json
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazardry import ConvergenceWarning
from hazardry.core.compat import arviz


@dataclass
class Row:
    """One line of the speed table. `ratio` is how many times better than the peer we are."""

    work: str
    ours: float
    unit: str
    """Either ESS/s, where more is better, or a cost such as s."""
    peer: str = ""
    theirs: float = np.nan

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs if self.unit == "ESS/s" else self.theirs / self.ours


def least_ess(*draws: Any) -> float:
    """The smallest bulk effective sample size in some arrays of shape (chains, draws, ...)."""
    columns = np.concatenate([np.reshape(np.asarray(d), (*d.shape[:2], -1)) for d in draws], axis=-1)
    return min(float(arviz().ess(column, method="bulk")) for column in np.moveaxis(columns, -1, 0))


Trial = Callable[[int], tuple[float, float]]
"""From a seed to the least bulk ESS and the seconds that it took."""


def timed(run: Callable[[int], Sequence[Any]], clock: Callable[[], float] = time.process_time) -> Trial:
    """`run(seed)` builds a model, fits it, and returns the draws of its coefficients and its curves at three times."""

    def trial(seed: int) -> tuple[float, float]:
        start = clock()
        draws = run(seed)
        elapsed = clock() - start
        return least_ess(*draws), elapsed

    return trial


def unjudged(run: Callable[..., Sequence[Any]], seed: int, **options: Any) -> Sequence[Any]:
    """Run a peer that is known to mix badly, without the warning that says so."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return run(seed, **options)


def in_turn(*trials: Trial, repeats: int = 7, warm_up: bool = True) -> np.ndarray:
    """For each trial, its median ESS a second and its median ESS, as two rows.

    The trials take turns, seed by seed, so that a busy spell on the machine falls on all of them.
    """
    for trial in trials if warm_up else ():
        trial(0)
    ess, elapsed = np.array([[trial(seed) for trial in trials] for seed in range(1, repeats + 1)]).T
    return np.median([ess / elapsed, ess], axis=-1)


def seconds(run: Callable[[], Any], repeats: int = 3, warm_up: bool = True, clock: Any = time.perf_counter) -> float:
    """The median time of `run()`, by default on the wall."""
    if warm_up:
        run()
    times = []
    for _ in range(repeats):
        start = clock()
        run()
        times.append(clock() - start)
    return float(np.median(times))


def in_r(code: str, data: pd.DataFrame) -> Any:
    """Run R code with the table as `d`, and return the value that it leaves in `result`."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "d.csv", index=False)
        script = f'd <- read.csv("d.csv")\n{code}\njsonlite::write_json(result, "r.json", digits=NA, auto_unbox=TRUE)'
        (Path(folder) / "run.R").write_text(script)
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return json.loads((Path(folder) / "r.json").read_text())


def has_r_package(name: str) -> bool:
    return subprocess.run(["Rscript", "-e", f"loadNamespace('{name}')"], capture_output=True).returncode == 0
