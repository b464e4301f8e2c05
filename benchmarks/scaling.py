"""Time and peak memory of one model at one size. `run.py` starts this in a new process for each.

Usage: scaling.py MODEL ROWS [full] [first].
It prints the processor's seconds to build, fit and predict, and the peak megabytes.
"full" takes the default chains and draws, and "first" leaves out the fit that warms the process.
"""

import json
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import hazardry as hz

RIGHT_CENSORED = "Surv(time, event) ~ a + b + c"
MODELS = {
    "LogisticCox": RIGHT_CENSORED,
    "BetaProcessCox": RIGHT_CENSORED,
    "PartialLikelihoodCox": RIGHT_CENSORED,
    "CauseSpecificCox": "Competing(time, cause) ~ a + b + c",
    "BetaProcessCompetingRisks": "Competing(time, cause) ~ a + b + c",
    "BetaProcessAalen": RIGHT_CENSORED,
    "GammaChainAalen": RIGHT_CENSORED,
    "GammaChainCox": RIGHT_CENSORED,
    "SplineCox": RIGHT_CENSORED,
    "DirichletSurvival": "Interval(left, right) ~ 1",
    "DirichletDoubleInterval": "DoubleInterval(origin - 0.5, origin + 0.5, origin + left, origin + right) ~ 1",
}
SHORT: dict[str, Any] = {"chains": 2, "draws": 100, "tune": 100}


def fit_and_predict(name: str, n: int, options: dict[str, Any]) -> float:
    rng = np.random.default_rng(n)
    x = {column: rng.uniform(0, 2, n) for column in "abc"}
    data = hz.simulate(
        x, baseline=0.1, coefficients=dict.fromkeys(x, 0.25), censoring=0.06, follow_up=12, random_seed=rng
    )
    data = data.assign(
        cause=data["event"] * rng.integers(1, 4, n),
        origin=rng.uniform(0.5, 5, n),
        left=np.maximum(data["time"] - rng.random(n) * data["event"], 0),
        right=np.where(data["event"], data["time"] + rng.random(n), np.inf),
    )
    start = time.process_time()
    getattr(hz, name)(MODELS[name], data).fit(random_seed=1, progressbar=False, **options).survival(
        times=[2, 5, 8]
    ).to_frame()
    return time.process_time() - start


def peak_megabytes() -> float:
    if sys.platform == "linux":  # where `getrusage` would count the peak of the parent process too
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2


if __name__ == "__main__":
    warnings.simplefilter("ignore", hz.HazardryWarning)  # the chains are short on purpose
    if "first" not in sys.argv:
        fit_and_predict(sys.argv[1], 1_000, SHORT)
    elapsed = fit_and_predict(sys.argv[1], int(sys.argv[2]), {} if "full" in sys.argv else SHORT)
    print(json.dumps([elapsed, peak_megabytes()]))
