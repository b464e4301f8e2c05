"""Interrupt fits and predictions at random moments, on one processor: `python tests/interrupting.py COUNT`.

It prints how many ended in each way. Another process sends the signals, as a terminal does.

NumPy drops any exception that is raised while it compares a dtype or looks for an array's attributes, and so does
Python in the callback of a weak reference. That befalls about one interrupt in a thousand, in any program that uses
pandas. They are counted as "dropped", apart from any that are lost in a kernel or by our own code.
"""

import os
import select
import signal
import subprocess
import sys
import time
import traceback
import warnings
from collections import Counter
from itertools import cycle, islice

import numpy as np

import hazardry as hz

SENDER = """
import os, signal, sys, time
for line in sys.stdin:
    time.sleep(float(line))
    os.kill(os.getppid(), signal.SIGINT)
    print(flush=True)
"""


def calls():
    melanoma, cosmesis = hz.datasets.melanoma(), hz.datasets.breast_cosmesis()
    options, patients = {"chains": 2, "tune": 50, "random_seed": 1, "progressbar": False}, melanoma.head(4)
    models = [
        hz.CauseSpecificCox('Competing(years, status, censored="alive") ~ ulcer', melanoma),
        hz.BetaProcessCox("Surv(years, died) ~ ulcer", melanoma),
        hz.GammaChainCox("Surv(years, died) ~ ulcer", melanoma),
        hz.DirichletSurvival("Interval(left, right) ~ 1", cosmesis),
    ]
    causes, beta, gamma, dirichlet = (model.fit(200, **options) for model in models)
    return [
        lambda: causes.cumulative_incidence(patients, 5).to_frame(),
        lambda: beta.restricted_mean(10, patients).to_frame(),
        lambda: gamma.restricted_mean(10, patients).to_frame(),
        lambda: dirichlet.quantile(0.5).to_frame(),
        *(lambda model=model: model.fit(200, **options) for model in models),
        lambda: hz.baselines.turnbull("Interval(left, right) ~ 1", cosmesis).survival().to_frame(),
        lambda: hz.baselines.cox("Surv(years, died) ~ ulcer", melanoma).score(times=5),
    ]


class Handler:
    """Raises as Python's own does, and remembers where."""

    def __call__(self, number, frame):
        self.error = KeyboardInterrupt()
        self.modules = [one.f_globals.get("__name__", "") for one, _ in traceback.walk_stack(frame)]
        raise self.error

    def was_dropped_elsewhere(self):
        """Whether it came outside any kernel, and was gone before it reached a line of ours."""
        reached = {one.f_globals.get("__name__", "") for one, _ in traceback.walk_tb(self.error.__traceback__)}
        reached.discard("hazardry.core.jit.interrupts")  # which hands a signal on to the handler
        in_kernel = any(name.startswith(("numba", "llvmlite", "hazardry.core.jit")) for name in self.modules)
        return not in_kernel and not any(name.startswith("hazardry") for name in [*reached, self.modules[0]])


def ending(call, delay, sender, handler):
    """How a call, repeated until the signal has been sent, came to its end."""
    handler.error = None
    try:
        print(delay, file=sender.stdin, flush=True)
        while not select.select([sender.stdout], [], [], 0)[0]:
            call()
        end = "lost"
    except BaseException as error:
        end = type(error).__name__
    sender.stdout.readline()
    return "dropped" if end != "KeyboardInterrupt" and handler.error and handler.was_dropped_elsewhere() else end


def main(count):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    signal.signal(signal.SIGINT, handler := Handler())
    warnings.simplefilter("ignore", hz.HazardryWarning)
    timed, rng = [], np.random.default_rng(0)
    for call in calls():
        call()
        start = time.perf_counter()
        call()
        timed.append((call, time.perf_counter() - start))
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", SENDER], stdin=pipe, stdout=pipe, text=True) as sender:
        turns = islice(cycle(timed), count)
        ends = Counter(ending(call, rng.uniform(0, length), sender, handler) for call, length in turns)
    print(dict(ends))


if __name__ == "__main__":
    main(int(sys.argv[1]))
