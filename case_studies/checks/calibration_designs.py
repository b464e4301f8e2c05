"""Calibration cases for signed effects, intervals with delayed entry, doubly censored regression and life tables."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special, stats

import hazardry as hz
from checks.calibration_models import (
    CHAIN,
    END,
    GRID,
    TIMES,
    Case,
    N,
    additive_truth,
    chain_path,
    covariates_of,
    cox_draws,
    first_crossing,
    named,
    normal_prior,
    observed,
    stick_breaking,
)


def signed(rng: Generator) -> Case:
    """x runs from -1 to 1, so its effect is half the difference of its two parts."""
    data = pd.DataFrame({"x": np.append([-1.0, 1.0], rng.uniform(-1, 1, N - 2))})
    prior = CHAIN | {"first_rate": 10.0}
    base, rising, falling = (chain_path(rng, **prior)(GRID) for _ in range(3))
    intercept, effect = base + (rising + falling) / 2, (rising - falling) / 2
    data = observed(rng, data, first_crossing(rng, GRID, intercept + np.outer(data["x"], effect)))
    model = hz.GammaChainAalen("Surv(time, event) ~ x", data, prior=hz.GammaChain(**prior), signed=True)
    truth = additive_truth([np.interp(TIMES, GRID, path) for path in (intercept, effect)])
    return model, truth, lambda fit: [fit.cumulative_coefficients(TIMES).draws]


def entries(rng: Generator) -> np.ndarray:
    return np.maximum(rng.uniform(-0.3, 1.2, N), 0.0)


def visited(rng: Generator, entry: np.ndarray, lifetime: np.ndarray) -> pd.DataFrame:
    """The interval in which two random visits after its entry place each lifetime."""
    visits = np.column_stack([entry, np.sort(rng.uniform(entry[:, None], END, (N, 2))), np.full(N, np.inf)])
    place = (visits[:, 1:-1] < lifetime[:, None]).sum(axis=1)
    return pd.DataFrame({"entry": entry, "left": visits[range(N), place], "right": visits[range(N), place + 1]})


def late_gamma_chain(rng: Generator) -> Case:
    data, coef, path, entry = covariates_of(rng), rng.standard_normal(), chain_path(rng, **CHAIN), entries(rng)
    r = np.exp(coef * (data["x"] - data["x"].mean()).to_numpy())
    data = data.join(visited(rng, entry, first_crossing(rng, GRID, r[:, None] * (path(GRID) - path(entry)[:, None]))))
    options = {"prior": hz.GammaChain(**CHAIN), "coef_prior": normal_prior()}
    model = hz.GammaChainCox("Interval(left, right, entry=entry) ~ x", data, **options)
    return model, named({"x": coef}, np.exp(-r[0] * path(TIMES))), partial(cox_draws, subject=data.head(1))


def late_dirichlet(rng: Generator) -> Case:
    guess, entry = stats.weibull_min(1.5, scale=1.5), entries(rng)
    atoms, weights = stick_breaking(rng, guess, 3.0)
    later = weights * (atoms > entry[:, None])
    lifetime = np.array([rng.choice(atoms, p=own / own.sum()) for own in later])
    data = visited(rng, entry, lifetime)
    model = hz.DirichletSurvival("Interval(left, right, entry=entry) ~ 1", data, prior=hz.DirichletProcess(guess, 3))
    return model, named({}, [weights[atoms > t].sum() for t in TIMES]), lambda fit: [fit.survival(times=TIMES).draws]


def double_cox(rng: Generator) -> Case:
    """Times are whole tenths. Origins are checked every 0.4 until 1.2, and ends every 0.3 until 1.8.

    The model starts the origin's clock at the earliest origin that is possible, so data are drawn until that is 0.
    Choosing by the data alone leaves the ranks uniform.
    """
    z, coef, of_origin = np.arange(N) % 2, rng.standard_normal(), rng.normal(0, 5)
    levels, path = np.cumprod([rng.gamma(4, 1 / 3), rng.gamma(3, 1 / 3)]), chain_path(rng, **CHAIN)
    hazard = levels[0] * np.minimum(GRID, 0.6) + levels[1] * np.maximum(GRID - 0.6, 0)
    origin = np.ceil(10 * first_crossing(rng, GRID, np.outer(np.exp(of_origin * (z - 0.5)), hazard))).clip(1, 99)
    end = origin + np.round(10 * first_crossing(rng, GRID, np.outer(np.exp(coef * (z - 0.5)), path(GRID)))).clip(0, 99)
    a, c = np.minimum((origin - 1) // 4 * 4, 12), np.minimum((end - 1) // 3 * 3, 18)
    if a.min() > 0:
        return double_cox(rng)
    ends = {"a": a, "b": np.where(a < 12, a + 4, np.inf), "c": c, "d": np.where(c < 18, c + 3, np.inf)}
    model = hz.GammaChainCox(
        "DoubleInterval(a, b, c, d) ~ z",
        (pd.DataFrame(ends) / 10).assign(z=z),
        prior=hz.GammaChain(**CHAIN),
        coef_prior=normal_prior(),
        origin_prior=hz.GammaChain(first_shape=4, first_rate=3, smoothness=3, knots=[0.6]),
        resolution=0.1,
    )

    def draws(fit: Any) -> list[Any]:
        return [fit.origin.coefficients().draws, *cox_draws(fit, pd.DataFrame({"z": [1]}))]

    return model, named({"z of the origin": of_origin, "z": coef}, np.exp(-np.exp(coef / 2) * path(TIMES))), draws


def life_table(link: str, rng: Generator) -> Case:
    data, coef, times = covariates_of(rng), rng.standard_normal(), np.arange(1, 9) / 4
    guessed = -np.expm1(-1.2 / 4)
    chances, eta = rng.beta(5 * guessed, 5 * (1 - guessed), 8), coef * (data["x"] - data["x"].mean()).to_numpy()
    if link == "logistic":
        exponent = -np.log1p(-np.outer(special.expit(eta), chances)).cumsum(axis=1)
    else:
        exponent = np.outer(np.exp(eta), -np.log1p(-chances).cumsum())
    lifetime, censoring = first_crossing(rng, times, exponent), rng.choice(times[3:], N)
    data = data.assign(time=np.minimum(lifetime, censoring), event=lifetime <= censoring)
    prior, build = hz.BetaProcess(rate=1.2, concentration=5, period=0.25), hz.BetaProcessCox
    build = hz.LogisticCox if link == "logistic" else build
    model = build("Surv(time, event) ~ x", data, prior=prior, coef_prior=normal_prior())
    return model, named({"x": coef}, np.exp(-exponent[0, [1, 3]])), partial(cox_draws, subject=data.head(1))


DESIGNS = {
    "GammaChainAalen, signed": signed,
    "GammaChainCox, interval, delayed entry": late_gamma_chain,
    "DirichletSurvival, interval, delayed entry": late_dirichlet,
    "GammaChainCox, doubly censored": double_cox,
    "BetaProcessCox, life table": partial(life_table, "exp"),
    "LogisticCox, life table": partial(life_table, "logistic"),
}
