"""`pm.sample`, made to finish or raise, and to run wherever it is called."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from typing import Any

from hazardry.core import compat


class _Stop(BaseException):
    """An interrupt that PyMC lets through. It takes `KeyboardInterrupt` as a wish for the draws so far."""


def sample(draws: int, *, chains: int, cores: int, **options: Any) -> Any:
    """All the draws asked for, or `KeyboardInterrupt`. The arguments are those of `pm.sample`."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if multiprocessing.current_process().daemon or not in_main_thread:  # a worker may not start processes
        cores = 1
    process, interrupted = os.getpid(), threading.Event()

    def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            try:
                return function(*arguments, **keywords)
            except KeyboardInterrupt:
                if os.getpid() != process:  # a forked chain, which is to end quietly
                    raise
                interrupted.set()
                raise _Stop from None

        return call

    if options.get("callback") is not None:
        options["callback"] = guarded(options["callback"])
    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM) if in_main_thread else ():
            if callable(handler := signal.getsignal(number)):
                stack.callback(signal.signal, number, handler)
                signal.signal(number, guarded(handler))
        if cores > 1:
            stack.enter_context(script_left_alone())
        try:
            idata = compat.pymc().sample(draws, chains=chains, cores=cores, **options)
        except BaseException:
            if not interrupted.is_set():  # compiled code may pass an interrupt on as some other error
                raise
    posterior = None if interrupted.is_set() else compat.group_of(idata, "posterior")
    if posterior is None or (posterior.sizes["chain"], posterior.sizes["draw"]) != (chains, draws):
        raise KeyboardInterrupt
    return idata


@contextmanager
def script_left_alone() -> Iterator[None]:
    """Keep spawned processes from running the user's script again, which without a main guard never ends.

    They must need nothing from it, as those of PyMC do, which get its functions by value. `multiprocessing` skips a
    main module whose import name is `__main__`.
    """
    script = sys.modules["__main__"]
    spec, script.__spec__ = getattr(script, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        script.__spec__ = spec
