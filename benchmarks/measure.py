"""How the benchmarks measure: effective samples a second, wall time, and comparisons with a peer."""

import json
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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
    target: float = np.nan
    """The ratio wanted or, with no peer, the figure."""

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs if self.unit == "ESS/s" else self.theirs / self.ours

    @property
    def met(self) -> bool:
        if self.peer:
            return self.ratio >= self.target
        return self.ours >= self.target if self.unit == "ESS/s" else self.ours <= self.target


def least_ess(*draws: Any) -> float:
    """The smallest bulk effective sample size in some arrays of shape (chains, draws, ...)."""
    columns = np.concatenate([np.reshape(np.asarray(d), (*d.shape[:2], -1)) for d in draws], axis=-1)
    return min(float(arviz().ess(column, method="bulk")) for column in np.moveaxis(columns, -1, 0))


def ess_and_seconds(run: Callable[[int], Sequence[Any]], repeats: int) -> np.ndarray:
    """For each seed, the least bulk ESS and the wall time of `run(seed)`.

    `run` builds the model, fits it, and returns the draws of the coefficients and of the curves at three times.
    """
    results = []
    for seed in range(1, repeats + 1):
        start = time.perf_counter()
        draws = run(seed)
        elapsed = time.perf_counter() - start
        results.append((least_ess(*draws), elapsed))
    return np.array(results)


def ess_per_second(run: Callable[[int], Sequence[Any]], repeats: int = 7, warm_up: bool = True) -> float:
    """The median over seeds of the one over the other."""
    if warm_up:
        run(0)
    return float(np.median(np.divide(*ess_and_seconds(run, repeats).T)))


def seconds(run: Callable[[], Any], repeats: int = 3, warm_up: bool = True) -> float:
    """The median wall time of `run()`."""
    if warm_up:
        run()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_r(code: str, data: pd.DataFrame) -> Any:
    """Run R code with the table as `d`, and return the value that it leaves in `result`."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "d.csv", index=False)
        script = f'd <- read.csv("d.csv")\n{code}\njsonlite::write_json(result, "r.json", digits=NA, auto_unbox=TRUE)'
        (Path(folder) / "run.R").write_text(script)
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return json.loads((Path(folder) / "r.json").read_text())
