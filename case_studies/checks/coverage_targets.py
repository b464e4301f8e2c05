"""What a case of the coverage study is made of, and the targets that many cases score."""

from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from designs import Design
from numpy.random import Generator

from checks import coverage_truths as truths
from checks.coverage_truths import EARLY_TIMES, TIMES

N = 300
SURV, DELAYED, INTERVAL = "Surv(time, event)", "Surv(entry, time, event)", "Interval(left, right)"


class Target(NamedTuple):
    """A curve or a coefficient: its true values, and the function that takes its `Estimate` from a fit."""

    truth: np.ndarray
    estimate: Callable[[Any], Any]


class Case(NamedTuple):
    """One truth and one design. All its models are fitted to the same data sets."""

    models: tuple[str, ...]
    formula: str
    simulate: Callable[[Generator], pd.DataFrame]
    targets: dict[str, Target]
    options: Mapping[str, Any] = MappingProxyType({})


def band(curve: truths.Curve, newdata: Any = None, origin: float = 0.0, times: np.ndarray = TIMES) -> Target:
    """The survival curve, given survival to `origin`, at those times where it is between 0.05 and 0.95."""
    scored = times[(curve(times) > 0.05) & (curve(times) < 0.95)]
    return Target(curve(scored), lambda fit: fit.survival(newdata, origin + scored, given=origin or None))


def early_band(curve: truths.Curve) -> Target:
    """The survival curve at those times where it is from 0.95 to 0.999."""
    scored = EARLY_TIMES[(curve(EARLY_TIMES) >= 0.95) & (curve(EARLY_TIMES) <= 0.999)]
    return Target(curve(scored), lambda fit: fit.survival(times=scored))


def coefficients(**values: float) -> dict[str, Target]:
    return {
        term: Target(np.array([value]), partial(lambda term, fit: fit.coefficients().sel(term=term), term))
        for term, value in values.items()
    }


def additive(design: Design, n: int, end: float, models: tuple[str, ...] = ("GammaChainAalen",)) -> Case:
    """Each cumulative coefficient is scored at ten even times."""
    times = np.linspace(0, end, 11)[1:]
    targets = {
        term: Target(truth, partial(lambda term, fit: fit.cumulative_coefficients(times).sel(term=term), term))
        for term, truth in zip(design.coefficients, design.truth(times), strict=True)
    }
    return Case(models, design.formula, partial(design.simulate, n=n), targets)
