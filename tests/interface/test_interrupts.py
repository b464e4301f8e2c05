"""Ctrl-C raises `KeyboardInterrupt` wherever it comes: in a kernel, as one is compiled, or between them."""

import ast
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from numba.core import event

from hazardry.core import jit
from hazardry.core.jit import interrupts

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals")
FROM_INSIDE = """
import ctypes, signal, sys
from typing import NamedTuple
import numpy as np
from hazardry.core.jit import kernel

send = getattr(ctypes.CDLL(None), "raise")
send.argtypes, send.restype = [ctypes.c_int], ctypes.c_int

class Pair(NamedTuple):
    first: np.ndarray
    second: np.ndarray

@kernel
def named(number):
    send(number)
    return Pair(np.ones(2), np.ones(2))

@kernel
def plain(number):
    send(number)
    return np.ones(2), np.ones(2)

for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM):
    signal.signal(number, signal.default_int_handler)
    for function in (plain, named):
        try:
            function(int(number))
        except BaseException as error:
            print(type(error).__name__, flush=True)
"""


@pytest.fixture
def _usual_handler():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


@pytest.mark.slow
def test_a_signal_that_is_pending_when_a_kernel_returns():
    """Under plain numba the tuple ends in `SystemError`, and the named tuple in a segmentation fault."""
    run = subprocess.run([sys.executable, "-c", FROM_INSIDE], capture_output=True, text=True)
    assert (run.returncode, run.stdout.split()) == (0, ["KeyboardInterrupt"] * 6), run.stderr


@pytest.mark.slow
def test_fits_and_predictions_on_one_processor():
    command = [sys.executable, Path(__file__).parents[1] / "interrupting.py", "30"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    ends = ast.literal_eval(run.stdout)
    n_dropped = ends.pop("dropped", 0)
    assert ends == {"KeyboardInterrupt": 30 - n_dropped}, run.stderr
    assert n_dropped <= 2  # at 2 in 1,000, more would come once in 30,000 runs


@pytest.mark.usefixtures("_usual_handler")
def test_an_interrupt_ends_compiling_and_the_kernel_compiles_afterwards():
    class Interrupting(event.Listener):
        def on_start(self, started):
            signal.raise_signal(signal.SIGINT)

        def on_end(self, ended):
            pass

    step = 1
    next_number = jit.kernel(lambda x: x + step)  # a closure, which is never cached
    with pytest.raises(KeyboardInterrupt), event.install_listener("numba:compile", Interrupting()):
        next_number(1)
    assert not next_number.signatures
    assert next_number(1) == 2


@pytest.mark.usefixtures("_usual_handler")
def test_a_held_signal_waits_for_the_main_thread_and_comes_once():
    steps = []

    def work():
        with interrupts.held():
            with interrupts.held():
                signal.raise_signal(signal.SIGINT)
            with ThreadPoolExecutor(1) as other:
                other.submit(interrupts.deliver).result()
            steps.append("finished")

    with pytest.raises(KeyboardInterrupt):
        work()
    with interrupts.held():
        interrupts.deliver()
    assert steps == ["finished"]
