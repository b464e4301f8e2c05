"""Processor time and peak memory of predictions for many subjects, from a fit of 5,000 rows and 5 covariates."""

import resource
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hazardry as hz


def seconds(call: Callable[[Any], hz.Estimate], subjects: pd.DataFrame) -> float:
    start = time.process_time()
    call(subjects).to_frame()
    return time.process_time() - start


def main() -> None:
    warnings.simplefilter("ignore", hz.NotReachedWarning)
    rng = np.random.default_rng(1)
    x = pd.DataFrame({name: rng.standard_normal(10_000) for name in "abcde"})
    effects = dict.fromkeys(x, 0.3)
    data = hz.simulate(x[:5_000], baseline=0.1, coefficients=effects, censoring=0.06, follow_up=12, random_seed=rng)
    fit = hz.BetaProcessCox("Surv(time, event) ~ a + b + c + d + e", data).fit(random_seed=1, progressbar=False)
    for name, call in (("Restricted means", partial(fit.restricted_mean, 10)), ("Medians", partial(fit.quantile, 0.5))):
        call(x[:1])  # loads the kernels
        few, many = seconds(call, x[:50]), seconds(call, x[:5_000])
        print(f"{name}: {few:.1f} s for 50 subjects, {many:.1f} s for 5,000, {many / few:.1f} times", flush=True)
    print(f"Standardised curve of 10,000: {seconds(lambda rows: fit.standardize(over=rows).survival(), x):.1f} s")
    print(f"Curves of 10,000 at 201 times: {seconds(fit.survival, x):.0f} s")
    print(f"Peak memory of all: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2:.2f} GB")


if __name__ == "__main__":
    main()
