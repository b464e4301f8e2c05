"""Interrupt fits and predictions at random moments, on one processor: `python tests/interrupting.py COUNT`.

It prints how many ended in each way. Another process sends the signals, as a terminal does.
"""

import os
import select
import signal
import subprocess
import sys
import time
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


def ending(call, delay, sender):
    """How a call, repeated until the signal has been sent, came to its end."""
    try:
        print(delay, file=sender.stdin, flush=True)
        while not select.select([sender.stdout], [], [], 0)[0]:
            call()
        end = "lost"
    except BaseException as error:
        end = type(error).__name__
    sender.stdout.readline()
    return end


def main(count):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with it ignored
    warnings.simplefilter("ignore", hz.HazardryWarning)
    timed, rng = [], np.random.default_rng(0)
    for call in calls():
        call()
        start = time.perf_counter()
        call()
        timed.append((call, time.perf_counter() - start))
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", SENDER], stdin=pipe, stdout=pipe, text=True) as sender:
        ends = Counter(ending(call, rng.uniform(0, length), sender) for call, length in islice(cycle(timed), count))
    print(dict(ends))


if __name__ == "__main__":
    main(int(sys.argv[1]))
