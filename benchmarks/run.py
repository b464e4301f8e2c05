"""Every benchmark, as Markdown tables on standard output. `make bench` runs this; keep the machine idle."""

import argparse
import json
import os
import platform
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import bench_interval
import bench_reading
import bench_regression
from measure import Row, seconds
from scaling import MODELS

HERE = Path(__file__).parent
SIZES = (1_000, 10_000, 100_000)


def print_table(header: list[str], rows: Iterable[list[str]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.2g}" if value < 10 else f"{value:.0f}"


def print_comparisons(rows: Iterable[Row]) -> None:
    def cells(row: Row) -> list[str]:
        against = [f"{row.peer}: {number(row.theirs)}", number(row.ratio), f"{row.target:g} times"]
        absolute = ["", "", f"{row.target:,g} {row.unit}"]
        return [
            row.work,
            f"{number(row.ours)} {row.unit}",
            *(against if row.peer else absolute),
            "yes" if row.met else "**no**",
        ]

    print_table(["Work", "hazardry", "Peer", "Times better", "Target", "Met"], map(cells, rows))


def fresh_install(python: str, folder: Path) -> tuple[Path, str]:
    """A new environment with only this package; returns its interpreter and its versions."""
    subprocess.run([python, "-m", "venv", folder], check=True)
    interpreter = folder / "bin" / "python"
    subprocess.run([interpreter, "-m", "pip", "install", "--quiet", HERE.parent], check=True)
    code = "import sys, importlib.metadata as m; print('Python', sys.version.split()[0] + ', PyMC', m.version('pymc'))"
    return interpreter, subprocess.check_output([interpreter, "-c", code], text=True).strip()


def first_results(interpreter: Path) -> Iterator[list[str]]:
    """Each model's whole process, with no kernel compiled beforehand and then again."""
    for name in MODELS:
        with tempfile.TemporaryDirectory() as cache:
            command = [interpreter, HERE / "scaling.py", name, "200", "full", "first"]
            run = partial(subprocess.check_output, command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
            cold, later = (seconds(run, 1, warm_up=False) for _ in range(2))
        yield [f"`{name}`", f"{number(cold)} s", f"{number(later)} s", "yes" if cold < 40 and later < 12 else "**no**"]


def scaling(interpreter: Path, full: bool) -> Iterator[list[str]]:
    def measure(*arguments: object) -> list[float]:
        return json.loads(subprocess.check_output([interpreter, HERE / "scaling.py", *map(str, arguments)]))

    for name in MODELS:
        if full and name.startswith(("Beta", "Logistic")):
            elapsed, peak = measure(name, SIZES[-1], "full")
            yield [f"`{name}`", f"{number(elapsed)} s", f"{peak:,.0f} MB", "yes" if peak < 2048 else "**no**"]
        elif not full:
            found = [measure(name, n) for n in SIZES]
            growth = max(found[i + 1][0] / found[i][0] for i in range(len(SIZES) - 1))
            yield [
                f"`{name}`",
                *(f"{number(t)} s, {peak:,.0f} MB" for t, peak in found),
                f"{growth:.1f}",
                "yes" if growth <= 15 else "**no**",
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", nargs="+", default=["python3"], help="interpreters for the fresh installs")
    parser.add_argument("--only", choices=["peers", "installed"], help="run one half")
    options = parser.parse_args()
    print(f"{platform.platform()}, {os.cpu_count()} cores")
    if options.only != "installed":
        print_comparisons(
            row
            for module in (bench_regression, bench_interval, bench_reading)
            for benchmark in module.BENCHMARKS
            for row in benchmark()
        )
    for position, python in enumerate(options.python if options.only != "peers" else []):
        with tempfile.TemporaryDirectory() as folder:
            interpreter, versions = fresh_install(python, Path(folder))
            print(f"\n{versions}")
            print_table(["Model", "First process", "A later one", "Under 40 s and 12 s"], first_results(interpreter))
            print_table(
                ["Model", *(f"{n:,} rows" for n in SIZES), "Largest step", "At most 15"],
                scaling(interpreter, full=False),
            )
            if position == 0:
                print_table(
                    ["Default fit of 100,000 rows", "Time", "Peak memory", "Within 2 GB"],
                    scaling(interpreter, full=True),
                )


if __name__ == "__main__":
    main()
