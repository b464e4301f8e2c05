"""The processor time of predictions for many subjects: from a fit of 5,000 rows and 5 covariates, and of causes."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from bench_regression import proportional
from measure import Row, seconds

import hazardry as hz


def predictions() -> Iterator[Row]:
    warnings.simplefilter("ignore", hz.NotReachedWarning)
    formula, data = proportional(5000, 5)

    def default_fit() -> Any:
        return hz.BetaProcessCox(formula, data).fit(random_seed=1, progressbar=False)

    fit, plain = default_fit(), seconds(default_fit, clock=time.process_time)

    def cost(call: Callable[[Any], hz.Estimate], n: int) -> float:
        return seconds(lambda: call(data[:n]).to_frame(), 1, warm_up=False, clock=time.process_time)

    calls = {
        "Survival at three times": partial(fit.survival, times=[2, 5, 8]),
        "Restricted means": partial(fit.restricted_mean, 10),
        "Medians": partial(fit.quantile, 0.5),
        "A standardised curve": lambda rows: fit.standardize(over=rows).survival(),
    }
    for name, call in calls.items():
        cost(call, 100)  # loads the kernels
        for n in (50, 5000):
            yield Row(f"{name}, {n:,} subjects", cost(call, n), "s", "the fit", plain)


def causes() -> Iterator[Row]:
    """All 1,384 subjects of mgus2, with the few missing values at their medians."""
    mgus = hz.datasets.mgus2()
    mgus = mgus.fillna(mgus[["hgb", "mspike"]].median()).eval("cause = pstat + 2 * death * (1 - pstat)")
    formula = "Competing(ptime, cause) ~ age + sex + hgb + mspike"

    def default_fit() -> Any:
        return hz.CauseSpecificCox(formula, mgus).fit(random_seed=1, progressbar=False)

    fit, plain = default_fit(), seconds(default_fit, clock=time.process_time)
    fit.standardize().cumulative_incidence(1)  # loads the kernels
    calls: dict[str, Callable[[], Any]] = {
        "A standardised incidence of mgus2, as a whole curve": lambda: fit.standardize().cumulative_incidence().values,
        "The same at ten years": lambda: fit.standardize().cumulative_incidence(120).values,
        "The scores of one of its causes": lambda: fit.score(cause=1),
    }
    for name, call in calls.items():
        yield Row(name, seconds(call, 1, warm_up=False, clock=time.process_time), "s", "its default fit", plain)


BENCHMARKS = [predictions, causes]
