"""Coverage over whole lifetimes: subjects aged 50 to 80 also die at the rates of a life table."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import integrate

import hazardry as hz
from checks import coverage_truths as truths
from checks.coverage_targets import SURV, Case, N, Target

_AGES, _YEARS, _TIMES = np.arange(111), np.linspace(0, 70, 7001), np.array([1.0, 3.0, 5.0])
_RATES = 0.006 * np.exp(0.09 * (_AGES - 55))
_CUMULATIVE = np.append(0, np.cumsum(np.pad(_RATES, (0, 60), "edge")))
_TABLE = hz.Mortality({"age": _AGES, "rate": _RATES}, age="age", unit="years")


def _simulated(net: truths.Curve, rng: Generator) -> pd.DataFrame:
    age = rng.integers(50, 81, N)
    other = np.interp(_CUMULATIVE[age] + rng.standard_exponential(N), _CUMULATIVE, np.arange(len(_CUMULATIVE))) - age
    return truths.right_censored(np.minimum(truths.lifetimes(net, rng, N), other), rng).assign(age=age)


def lifetime(model: str, uncured: truths.Curve, cured: float = 0.0, **options: Any) -> Case:
    """The mean lifetime is that of a subject aged 65, discounted at 3.5% a year."""

    def net(t: np.ndarray) -> np.ndarray:
        return cured + (1 - cured) * uncured(t)

    expected = np.exp(_CUMULATIVE[65] - np.interp(65 + _YEARS, np.arange(len(_CUMULATIVE)), _CUMULATIVE))
    mean = integrate.trapezoid(net(_YEARS) * expected * 1.035**-_YEARS, _YEARS)
    targets = {
        "net survival": Target(net(_TIMES), lambda fit: fit.net.survival(times=_TIMES)),
        "mean lifetime": Target(np.array([mean]), lambda fit: fit.restricted_mean(np.inf, {"age": 65}, discount=0.035)),
    }
    targets |= {"cured share": Target(np.array([cured]), lambda fit: fit.cure_fraction())} if cured else {}
    return Case(
        (model,), f"{SURV} ~ 1", partial(_simulated, net), targets, {"background": _TABLE, "cure": cured > 0} | options
    )


LIFETIMES = {
    "a falling excess": lifetime("SplineCox", lambda t: np.exp(-0.35 * t**0.6)),
    "a constant excess": lifetime("SplineCox", lambda t: np.exp(-0.15 * t)),
    "70% cured": lifetime("SplineCox", lambda t: np.exp(-((t / 1.5) ** 1.8)), 0.7),
    "15% cured": lifetime("SplineCox", lambda t: np.exp(-t), 0.15),
    "40% cured, Weibull": lifetime("ParametricSurvival", lambda t: np.exp(-((t / 2) ** 1.4)), 0.4),
}
