"""Chains and batches of draws side by side. Kernels release the GIL, so threads serve."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from hazardry.core.jit.interrupts import held

T = TypeVar("T")
R = TypeVar("R")
_VALUES_PER_BATCH = 400_000


def available_cores() -> int:
    """The processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    function: Callable[[T], R], items: Iterable[T], cores: int, stop: threading.Event | None = None
) -> list[R]:
    """Map over threads. On an error or Ctrl-C, set `stop` and drop what has not begun."""
    with _one_blas_thread(), ThreadPoolExecutor(cores) as pool:
        try:
            return list(map(function, items) if cores == 1 else pool.map(function, items))
        except BaseException:
            if stop is not None:
                stop.set()
            pool.shutdown(cancel_futures=True)
            raise


def in_batches(function: Callable[[slice], R], n_draws: int, length: float, multiple: int = 1) -> list[R]:
    """Map over runs of draws, in threads. Each is a `multiple` long, and short enough for `length` values a draw."""
    size = multiple * max(1, int(_VALUES_PER_BATCH / length / multiple))
    batches = [slice(start, start + size) for start in range(0, n_draws, size)]
    return in_threads(function, batches, min(len(batches), available_cores()))


def _one_blas_thread() -> AbstractContextManager[Any]:
    """BLAS's own threads would spin on the cores that ours need, which can double the time of a prediction.

    The setting belongs to the whole process, so only the main thread changes it. Calls that overlapped could leave it.
    """
    return _blas().limit(limits=1) if threading.current_thread() is threading.main_thread() else nullcontext()


@cache
def _blas() -> ThreadpoolController:
    with held():  # it lists the libraries through a callback from C, where an interrupt would be lost
        return ThreadpoolController().select(user_api="blas")
