"""`read_table` beside `pandas.read_csv` on a million rows."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hazardry as hz

N_ROWS = 1_000_000
READERS = {"hazardry": hz.read_table, "pandas": pd.read_csv}


def tables() -> Iterator[tuple[str, pd.DataFrame]]:
    rng = np.random.default_rng(0)
    plain = pd.DataFrame(
        {
            "id": np.arange(N_ROWS),
            "time": rng.exponential(5, N_ROWS),
            "status": rng.choice(["Dead", "Alive"], N_ROWS),
            "arm": rng.choice(["A", "B", "placebo"], N_ROWS),
            "age": rng.normal(60, 10, N_ROWS).round(1),
            "stage": rng.integers(1, 5, N_ROWS),
        }
    )
    yield "numbers and labels", plain
    start = np.datetime64("2010-01-01") + rng.integers(3650, size=N_ROWS)
    dates = {"start": start.astype(str), "end": (start + rng.integers(1, 2000, N_ROWS)).astype(str)}
    age = plain["age"].mask(rng.random(N_ROWS) < 0.05)
    yield "with text identifiers, dates and gaps", plain.assign(id=plain["id"].map("P-{:07}".format), age=age, **dates)


def one_reading(reader: str, small: str, path: str) -> list[float]:
    """The processor's seconds, and the MB by which the process's peak memory rose. `small` warms it up."""
    READERS[reader](small)
    before, start = peak_memory(), time.process_time()
    READERS[reader](path)
    return [time.process_time() - start, peak_memory() - before]


def peak_memory() -> float:
    if (status := Path("/proc/self/status")).exists():  # on Linux, getrusage counts the parent's peak too
        return float(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2


def reading(repeats: int = 3) -> Iterator[Any]:
    """Each reading has a process of its own, and the two readers take turns."""
    from measure import Row

    with tempfile.TemporaryDirectory() as folder:
        small, path = Path(folder, "small.csv"), Path(folder, "large.csv")
        for name, table in tables():
            table.head(100).to_csv(small, index=False)
            table.to_csv(path, index=False)
            commands = [[sys.executable, __file__, reader, small, path] for reader in READERS]
            runs = [[json.loads(subprocess.check_output(command)) for command in commands] for _ in range(repeats)]
            ours, theirs = np.median(runs, axis=0)
            for k, unit in enumerate(("s", "MB")):
                yield Row(f"`read_table`, 1,000,000 rows, {name}", ours[k], unit, "`read_csv`", theirs[k])


BENCHMARKS = [reading]

if __name__ == "__main__":
    print(json.dumps(one_reading(*sys.argv[1:])))
