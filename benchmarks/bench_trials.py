"""The processor time of simulating a design: a thousand trials of 300, each drawn, fitted and decided."""

import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from measure import Row

import hazardry as hz


def one_trial(borrows: bool, rng: np.random.Generator) -> dict[str, bool]:
    simulate = partial(hz.simulate, baseline=0.3, follow_up=3, random_seed=rng)
    rows = simulate({"arm": [0, 1, 1] * 100}, coefficients={"arm": -0.4})
    borrow = hz.CommensuratePrior(simulate({"arm": [0] * 300})) if borrows else None
    model = hz.BetaProcessCox("Surv(time, event) ~ arm", rows, borrow=borrow)
    fit = model.fit(1000, chains=1, random_seed=rng, progressbar=False)
    return {"success": float(fit.hazard_ratios().prob_above(1)) < 0.025}


def trials() -> Iterator[Row]:
    warnings.simplefilter("ignore", hz.HazardryWarning)
    for name, borrows in {"1,000 simulated trials of 300": False, "The same, borrowing 300 controls": True}.items():
        one_trial(borrows, np.random.default_rng(0))  # loads the kernels
        start = time.process_time()
        with ThreadPoolExecutor(1) as executor:
            study = hz.replicate(partial(one_trial, borrows), 1000, random_seed=1, executor=executor)
        assert len(study.results) == 1000
        yield Row(name, time.process_time() - start, "s")


BENCHMARKS = [trials]
