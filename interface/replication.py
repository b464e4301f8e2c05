"""Running the replications of a simulation study, on any executor, with the same results on each."""

import json
import multiprocessing
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.checks import whole
from hazardry.core.errors import DataError, FailedReplicationWarning, warn
from hazardry.core.progress import progress
from hazardry.samplers.threads import available_cores

Replication = Callable[[np.random.Generator], Mapping[str, Any]]


@dataclass(frozen=True, repr=False)
class Study:
    """The outcome of `replicate`.

    Attributes
    ----------
    results : DataFrame
        One row for each replication that finished, indexed by its number.
    failures : dict
        The error of each replication that did not.
    """

    results: pd.DataFrame
    failures: dict[int, str]

    def array(self, name: str) -> np.ndarray:
        """One result of every finished replication, stacked along a first axis.

        Parameters
        ----------
        name : str
            A key of the dicts that the function returned.

        Returns
        -------
        ndarray
            Of shape (replications, ...).
        """
        return np.array(self.results[name].tolist())

    def __repr__(self) -> str:
        failed = [f"replication {number}: {error}" for number, error in list(self.failures.items())[:5]]
        return "\n".join([f"{len(self.results):,} replications finished, {len(self.failures):,} failed", *failed])


def replicate(
    function: Replication,
    n: int,
    *,
    random_seed: int,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
) -> Study:
    """Call `function(rng)` `n` times, each with its own generator, and collect what it returns.

    Replication i always gets the same generator, so results do not depend on the executor, on the number of
    workers, or on having been stopped.

    Parameters
    ----------
    function
        Returns a dict of numbers, text, lists or arrays. For processes it must be importable, or a
        `functools.partial` of such a function. If it raises, the replication is counted as failed.
    n
        The number of replications.
    random_seed
        The seed from which every replication's generator is derived.
    executor
        Any `concurrent.futures.Executor`, such as `dask.distributed.Client(address).get_executor()`. By default,
        one process for each core; a script must then guard its work with `if __name__ == "__main__":`.
    checkpoint
        A file that gains a line as each replication ends. Running again resumes from it, and refuses a file
        from another seed or function name. Delete it after changing the function's code or arguments.
    progressbar
        Whether to show progress.

    Returns
    -------
    Study
        `results` has a row for each replication that finished, and `failures` the error of each other one.
        `array(name)` stacks one result.

    Examples
    --------
    >>> import hazardry as hz
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> def mean_life(rng):
    ...     return {"mean": hz.simulate(50, baseline=1.0, random_seed=rng)["time"].mean()}
    >>> with ThreadPoolExecutor(1) as executor:
    ...     hz.replicate(mean_life, 3, random_seed=1, executor=executor, progressbar=False)
    3 replications finished, 0 failed
    """
    n, seed = whole("n", n), whole("random_seed", random_seed, least=0)
    header = {"function": _name(function), "random_seed": seed}
    with ExitStack() as stack:
        done = {} if checkpoint is None else _resume(Path(checkpoint), header)
        log = None if checkpoint is None else stack.enter_context(Path(checkpoint).open("a", encoding="utf-8"))
        pending = [number for number in range(n) if number not in done]
        report = stack.enter_context(progress("Replicating", len(pending), progressbar and bool(pending)))
        if executor is None and pending:
            executor = stack.enter_context(process_pool(len(pending)))
        futures = {executor.submit(_run, function, seed, number): number for number in pending} if executor else {}
        stack.callback(lambda: [future.cancel() for future in futures])
        for future in _finished(futures):
            number = futures[future]
            try:
                line = future.result()
            except Exception as error:  # the executor failed, not the function: run it again on resuming
                done[number] = {"error": f"{type(error).__name__}: {error}"}
            else:
                done[number] = json.loads(line)
                if log is not None:
                    print(line, file=log, flush=True)
            report(1)
    results = {number: done[number]["result"] for number in range(n) if "result" in done[number]}
    failures = {number: done[number]["error"] for number in range(n) if number not in results}
    study = Study(pd.DataFrame(list(results.values()), index=pd.Index(list(results), name="replication")), failures)
    if failures:
        warn(FailedReplicationWarning, repr(study))
    return study


def process_pool(n_tasks: int, initializer: Callable[[], None] | None = None) -> ProcessPoolExecutor:
    """A new process for each core, as far as there are tasks. On Windows a pool can have at most 61."""
    workers = min(available_cores(), n_tasks, 61 if sys.platform == "win32" else n_tasks)
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), initializer)


def _run(function: Replication, seed: int, number: int) -> str:
    """One replication, as a line of JSON: fresh and resumed results then take the same form."""
    try:
        result = function(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))))
        return json.dumps({"number": number, "result": dict(result)}, default=lambda value: value.tolist())
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        message = f"{type(error).__name__}: {error} ({Path(place.filename).name}, line {place.lineno})"
        return json.dumps({"number": number, "error": message})


def _finished(futures: Mapping[Future[str], int]) -> Iterator[Future[str]]:
    waiting = set(futures)
    while waiting:
        ready, waiting = wait(waiting, timeout=1.0, return_when=FIRST_COMPLETED)
        cancelled = {future for future in waiting if future.cancelled()}  # some executors never notify these
        waiting -= cancelled
        yield from ready | cancelled


def _resume(path: Path, header: dict[str, Any]) -> dict[int, dict[str, Any]]:
    """The replications in a checkpoint. A last line that was cut off is removed."""
    first_line = json.dumps(header).encode() + b"\n"
    content = path.read_bytes() if path.exists() else b""
    if first_line.startswith(content):
        path.write_bytes(first_line)
        return {}
    if not content.startswith(first_line):
        raise DataError(f"{path} is not a checkpoint of {header}. Delete it, or choose another file.")
    whole_lines = content[: content.rindex(b"\n") + 1]
    try:
        entries = {entry["number"]: entry for entry in map(json.loads, whole_lines.splitlines()[1:])}
    except (ValueError, KeyError, TypeError) as error:
        raise DataError(f"The checkpoint {path} is damaged ({error}). Delete it to start again.") from error
    os.truncate(path, len(whole_lines))
    return entries


def _name(function: Any) -> str:
    return _name(function.func) if hasattr(function, "func") else getattr(function, "__name__", type(function).__name__)
