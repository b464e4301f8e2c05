"""What every case study shares: its options, its output folder, and where its replications run."""

import argparse
import contextlib
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd

import hazardry as hz

matplotlib.use("Agg")
SHARED_MODULES = ("designs.py", "thesis_sampler.py")
"""What replications import, each after those that it imports itself."""


@dataclass
class Run:
    """One run of a study."""

    quick: bool
    out: Path
    executor: Executor
    parts: Sequence[str] = ()
    replications: int | None = None

    def size(self, full: int, quick: int) -> int:
        """A number of draws or replications."""
        return quick if self.quick else full

    def replicate(
        self, name: str, function: Callable[[np.random.Generator], Mapping[str, Any]], n: int, seed: int
    ) -> Any:
        """Run replications that resume from `checkpoints/`, and add their count to `replications.md`."""
        (self.out / "checkpoints").mkdir(exist_ok=True)
        checkpoint = self.out / "checkpoints" / f"{name}{'-quick' * self.quick}.jsonl"
        n = n if self.replications is None else self.replications
        study = hz.replicate(function, n, random_seed=seed, executor=self.executor, checkpoint=checkpoint)
        with (self.out / "replications.md").open("a", encoding="utf-8") as file:
            print(f"- {name}: " + repr(study).replace("\n", "\n  - "), file=file)
        return study

    def figure(self, name: str, figure: Any) -> None:
        """Write a figure as `name.png`."""
        from matplotlib import pyplot

        figure.savefig(self.out / f"{name}.png", dpi=90)
        pyplot.close(figure)

    def table(self, name: str, table: pd.DataFrame, digits: int = 4) -> None:
        """Print a table and write it as `name.md`. A named index becomes its first columns."""
        table = table.reset_index() if any(table.index.names) else table

        def cell(value: Any) -> str:
            if isinstance(value, float):
                return "" if np.isnan(value) else f"{value:.0f}" if abs(value) >= 1000 else f"{value:.{digits}g}"
            return str(value).replace("|", "\\|")

        rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
        text = "".join(f"| {' | '.join(map(cell, row))} |\n" for row in rows)
        (self.out / f"{name}.md").write_text(text, encoding="utf-8")
        print(f"{name}\n{text}")

    def diagnostics(self, **fits: Any) -> None:
        """Write the summaries of Bayesian fits, with ArviZ's R-hat and effective sample sizes."""
        self.table("diagnostics", pd.concat({name: fit.summary() for name, fit in fits.items()}, names=["fit"]))


@contextlib.contextmanager
def start(description: str | None, parts: Sequence[str] = ()) -> Iterator[Run]:
    """Read the command line, and yield the run. A study that names its `parts` can run them apart."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few draws and replications, to check that it runs")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for figures and tables")
    parser.add_argument("--replications", type=int, metavar="N", help="this many, in place of the study's own number")
    parser.add_argument("--workers", type=int, help="local processes for replications (default: one a core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run replications on this Dask cluster instead")
    if parts:
        parser.add_argument("--parts", nargs="+", choices=parts, default=parts, help="run only these (default: all)")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "replications.md").unlink(missing_ok=True)
    with contextlib.ExitStack() as stack:
        if options.scheduler:
            try:
                from distributed import Client
            except ImportError:
                parser.error('--scheduler needs Dask: pip install ".[dask]"')
            client = stack.enter_context(Client(options.scheduler))
            for module in SHARED_MODULES:
                client.upload_file(str(Path(__file__).with_name(module)))
            checks = options.out.resolve() / "checks"  # a package travels as an archive
            client.upload_file(shutil.make_archive(str(checks), "zip", Path(__file__).parent, "checks"))
            executor = client.get_executor(pure=False)
        elif options.workers == 1:
            executor = stack.enter_context(ThreadPoolExecutor(1))
        else:
            executor = stack.enter_context(ProcessPoolExecutor(options.workers, get_context("spawn")))
        yield Run(options.quick, options.out, executor, getattr(options, "parts", ()), options.replications)
