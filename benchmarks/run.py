"""Every benchmark, as Markdown tables on standard output. `make bench` runs this; keep the machine idle."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import bench_histories
import bench_interval
import bench_predictions
import bench_reading
import bench_regression
import bench_trials
from measure import Row, seconds
from scaling import MODELS

HERE = Path(__file__).parent
SIZES = (10_000, 100_000)
IN_FULL = ("LogisticCox", "BetaProcessCox")


def print_table(header: list[str], rows: Iterable[list[str]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.2g}" if value < 10 else f"{value:.0f}"


def print_comparisons(rows: Iterable[Row]) -> None:
    def cells(row: Row) -> list[str]:
        against = [f"{row.peer}: {number(row.theirs)}", number(row.ratio)] if row.peer else ["", ""]
        return [row.work, f"{number(row.ours)} {row.unit}", *against]

    print_table(["Work", "hazardry", "Beside", "Ratio"], map(cells, rows))


def fresh_install(python: str, folder: Path) -> tuple[Path, str]:
    """A new environment with only this package; returns its interpreter and its versions."""
    subprocess.run([python, "-m", "venv", folder], check=True)
    interpreter = folder / "bin" / "python"
    subprocess.run([interpreter, "-m", "pip", "install", "--quiet", HERE.parent], check=True)
    code = "import sys, importlib.metadata as m; print('Python', sys.version.split()[0] + ', PyMC', m.version('pymc'))"
    return interpreter, subprocess.check_output([interpreter, "-c", code], text=True).strip()


def first_result(interpreter: Path, name: str) -> str:
    """The processor time of a whole process, with no kernel compiled beforehand and then again."""
    with tempfile.TemporaryDirectory() as cache:
        command = [interpreter, HERE / "scaling.py", name, "200", "full", "first"]
        run = partial(subprocess.check_output, command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
        cold, later = (seconds(run, 1, warm_up=False, clock=lambda: sum(os.times()[2:4])) for _ in range(2))
    return f"{number(cold)} s, then {number(later)} s"


def at_size(interpreter: Path, name: str, n: int, *options: str) -> str:
    elapsed, peak = json.loads(subprocess.check_output([interpreter, HERE / "scaling.py", name, str(n), *options]))
    return f"{number(elapsed)} s, {peak:,.0f} MB"


def main() -> None:
    modules = bench_regression, bench_predictions, bench_interval, bench_histories, bench_reading, bench_trials
    peers = {benchmark.__name__: benchmark for module in modules for benchmark in module.BENCHMARKS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default="python3", help="the interpreter for the fresh install")
    parser.add_argument("--only", nargs="+", choices=[*peers, "first", "sizes"], help="run only these")
    options = parser.parse_args()
    chosen = options.only or [*peers, "first", "sizes"]
    print(f"{platform.platform()}, {os.cpu_count()} cores")
    print_comparisons(row for name, benchmark in peers.items() if name in chosen for row in benchmark())
    if "first" in chosen:
        with tempfile.TemporaryDirectory() as folder:
            interpreter, versions = fresh_install(options.python, Path(folder))
            print_table(["Model", versions], ([f"`{name}`", first_result(interpreter, name)] for name in MODELS))
    if "sizes" in chosen:
        here = Path(sys.executable)
        rows = (
            [
                f"`{name}`",
                *(at_size(here, name, n) for n in SIZES),
                at_size(here, name, SIZES[-1], "full") if name in IN_FULL else "",
            ]
            for name in MODELS
        )
        print_table(["Model", *(f"{n:,} rows" for n in SIZES), f"Default fit of {SIZES[-1]:,}"], rows)


if __name__ == "__main__":
    main()
