"""`hazardry compile`: rehearsals in a process for each core, whose kernels are then on disk for every later process."""

import signal
import sys
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import as_completed
from itertools import chain, zip_longest
from pathlib import Path

import hazardry
from hazardry.cli import rehearsals
from hazardry.cli.choices import BASELINES, MODELS
from hazardry.cli.rehearsals import Rehearsal
from hazardry.core import jit
from hazardry.core.exports import homes
from hazardry.core.jit import cache
from hazardry.replication import process_pool
from hazardry.samplers.through_pymc import script_left_alone

MOST_PROCESSES = 8
"""Each takes about half a gigabyte, and more of them would only compile the same kernels at the same time."""


def run(names: Sequence[str] | None, quiet: bool) -> int:
    """Compile the models and estimators with these names, or all of them. Returns the exit status."""
    if cache.writable_folder(Path(jit.__file__)) is None:
        print(f"hazardry: error: {cache.NOWHERE_TO_WRITE}", file=sys.stderr)
        return 1
    known, start = MODELS | BASELINES, time.perf_counter()
    tasks = _spread(rehearsals.of({known[name]: None for name in names or known}))
    remaining, failures = Counter(task.name for task in tasks), []
    if not quiet:
        print("hazardry: compiling what is not yet compiled, which can take some minutes.", file=sys.stderr)
    with script_left_alone(), process_pool(min(len(tasks), MOST_PROCESSES), _begin_worker) as pool:
        try:
            futures = {pool.submit(_rehearse, task): task.name for task in tasks}
            for future in as_completed(futures):
                failures += future.result()
                remaining[name := futures[future]] -= 1
                if not remaining[name] and not quiet:
                    print(f"{name}: ready after {time.perf_counter() - start:.0f} s", file=sys.stderr)
        finally:
            pool.shutdown(cancel_futures=True)
    if failures:
        print(f"hazardry: error: Some compiled code could not be kept, such as {failures[0]}", file=sys.stderr)
    return 1 if failures else 0


def _spread(tasks: list[Rehearsal]) -> list[Rehearsal]:
    """Take the families of models in turn, so that processes that run together seldom want the same kernel."""
    home, families = homes(hazardry.__file__), dict[str, list[Rehearsal]]()
    for task in tasks:
        families.setdefault(home.get(task.name, "").rpartition(".")[0], []).append(task)
    return [task for task in chain(*zip_longest(*families.values())) if task]


def _begin_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # it ends at once and in silence, and the command reports that
    jit.notice.is_due = False


def _rehearse(task: Rehearsal) -> list[str]:
    task.run()
    return cache.failures
