"""The cases of the coverage study for terms that learn a scale: smooths, time-varying effects and random effects."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

import hazardry as hz
from checks import coverage_truths as truths
from checks.coverage_targets import SURV, Case, N, Target, coefficients
from checks.coverage_truths import TIMES, TRUTHS, lifetimes


def smooth(f: truths.Curve) -> Case:
    """x is uniform on (0, 3), and f(x) - f(1.5) is scored at twelve points."""

    def simulate(rng: Generator) -> pd.DataFrame:
        x = rng.uniform(0, 3, N)
        return truths.right_censored(lifetimes(TRUTHS["bathtub"], rng, N, np.exp(f(x))), rng).assign(x=x)

    points = np.linspace(0.1, 2.9, 12)
    effect = Target(f(points) - f(np.array(1.5)), lambda fit: fit.effect("x", points, reference=1.5))
    return Case(("BetaProcessCox",), f"{SURV} ~ s(x)", simulate, {"effect": effect})


def skewed(quantile: truths.Curve, f: truths.Curve, n: int = 400) -> Case:
    """x has this quantile function, and f is scored against its value at the lowest 2%, at eight other quantiles."""

    def simulate(rng: Generator) -> pd.DataFrame:
        x = quantile(rng.random(n))
        return truths.right_censored(lifetimes(TRUTHS["constant"], rng, n, np.exp(f(x))), rng).assign(x=x)

    lowest, points = quantile(np.array(0.02)), quantile(np.array([0.15, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.98]))
    effect = Target(f(points) - f(lowest), lambda fit: fit.effect("x", points, reference=float(lowest)))
    return Case(("BetaProcessCox",), f"{SURV} ~ s(x)", simulate, {"effect": effect})


def receptors(share: np.ndarray) -> np.ndarray:
    """Quantiles of the progesterone receptors in the gbsg data, of which an eighth are 0."""
    return np.quantile(hz.datasets.gbsg()["pgr"], share, method="inverted_cdf")


def two_arms(control: truths.Curve, beta: truths.Curve, n: int = 400) -> Case:
    """The treated have the control's hazard times exp(β(t)). Both β and the difference in survival are scored."""
    hazards: list[Callable[[np.ndarray], np.ndarray]] = [control, lambda t: control(t) * np.exp(beta(t))]

    def simulate(rng: Generator) -> pd.DataFrame:
        lifetime = np.concatenate([truths.lifetimes_by_hazard(hazard, rng, n // 2) for hazard in hazards])
        return truths.right_censored(lifetime, rng).assign(x=np.repeat([0, 1], n // 2))

    def difference(fit: Any) -> hz.Estimate:
        curves = fit.survival({"x": [0, 1]}, times)
        return curves.sel(row=1) - curves.sel(row=0)

    times = np.append(0.04, TIMES[TIMES <= 4])
    untreated, treated = (truths.survival_by_hazard(hazard, times) for hazard in hazards)
    targets = {
        "effect": Target(beta(times), lambda fit: fit.coefficients(times)),
        "difference": Target(treated - untreated, difference),
    }
    return Case(("BetaProcessCox",), f"{SURV} ~ tv(x)", simulate, targets)


def varying(beta: truths.Curve) -> Case:
    """The hazard is 0.4 exp(β(t) x) for a normal x, and β is scored at the usual times up to 4."""

    def simulate(rng: Generator) -> pd.DataFrame:
        x, grid = rng.normal(size=N), np.linspace(0, truths.END, 1201)
        levels = np.cumsum(0.4 * np.exp(np.outer(x, beta(grid[:-1] + grid[1] / 2))) * grid[1], axis=1)
        lifetime = [np.interp(rng.standard_exponential(), np.append(0, own), grid, right=np.inf) for own in levels]
        return truths.right_censored(np.array(lifetime), rng).assign(x=x)

    times = TIMES[TIMES <= 4]
    effect = Target(beta(times), lambda fit: fit.coefficients(times))
    return Case(("BetaProcessCox",), f"{SURV} ~ tv(x)", simulate, {"effect": effect})


def clustered() -> Case:
    """Twelve centres have fixed effects that are far from normal, and each has one value of the treatment z."""
    effects = np.array([-0.3] * 9 + [0.9] * 3)

    def simulate(rng: Generator) -> pd.DataFrame:
        g = np.arange(N) % 12
        z = rng.permutation(12)[g] % 2
        return truths.right_censored(lifetimes(TRUTHS["cure"], rng, N, np.exp(0.5 * z + effects[g])), rng).assign(
            z=z, g=g
        )

    targets = coefficients(z=0.5) | {"effect": Target(effects, lambda fit: fit.random_effects())}
    return Case(("BetaProcessCox",), f"{SURV} ~ z + (1 | g)", simulate, targets)


SKEWED = {
    "receptors, saturating": skewed(receptors, lambda x: -1.2 * x / (x + 20), 686),
    "lognormal, log x": skewed(stats.lognorm(1.2).ppf, lambda x: 0.7 * np.log(x)),
    "lognormal, a rise in the tail": skewed(stats.lognorm(1.2).ppf, lambda x: -1.5 * np.expm1(-(x - 4).clip(0) / 3)),
    # Kept aside until the default was chosen:
    "lognormal, a U in log x": skewed(stats.lognorm(1.5).ppf, lambda x: 0.15 * np.log(x) ** 2 - 0.3),
    "skewed to the left": skewed(lambda p: 100 - stats.gamma(0.7, scale=6).ppf(1 - p), lambda x: (100 - x) ** 0.4 / 2),
    "heavy tails, a sigmoid": skewed(stats.t(2).ppf, lambda x: 0.8 * np.tanh(2 * x)),
}
CHANGING = {
    "sharp and early": two_arms(lambda t: 0.4 + 0 * t, lambda t: np.where(t <= 0.08, 2, -0.4)),
    "crossing Weibulls": two_arms(lambda t: 0.21 * t**-0.4, lambda t: np.log(0.27 / 0.21) + 1.2 * np.log(t)),
    "a reversal": two_arms(lambda t: 0.3 + 0 * t, lambda t: np.where(t <= 1.2, 0.8, -0.8)),
    # Kept aside:
    "surgery": two_arms(lambda t: 0.3 + 0 * t, lambda t: np.log(0.6 + 7 * np.exp(-t / 0.1))),
    "a delayed benefit": two_arms(lambda t: 0.35 + 0 * t, lambda t: -0.9 * np.clip(t - 0.6, 0, 1)),
}
