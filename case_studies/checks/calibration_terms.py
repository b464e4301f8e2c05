"""The cases of the calibration study for a centre that moves with the risk set, and for terms that learn a scale.

Under a moving centre each subject's hazard depends on who else is at risk, so data are simulated forwards in time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import interpolate, special

import hazardry as hz
from checks.calibration_models import (
    BETA,
    CHAIN,
    END,
    TIMES,
    Case,
    N,
    beta_path,
    chain_path,
    covariates_of,
    normal_prior,
)

PERIODS, KNOTS = 4, 6


class Terms(NamedTuple):
    """A right side, with its parameters drawn from their prior."""

    formula: str
    log_risks: np.ndarray
    """Of each subject; for `tv()`, in each period."""
    truth: dict[str, float]
    draws_of: Callable[[Any], list[Any]] = lambda fit: [fit.coefficients().draws]
    coef_prior: Any = None


def centred(data: pd.DataFrame, *names: str) -> np.ndarray:
    return (data[list(names)] - data[list(names)].mean()).to_numpy()


def plain(rng: Generator, data: pd.DataFrame) -> Terms:
    coef = rng.standard_normal(2)
    return Terms("x + z", centred(data, "x", "z") @ coef, {"x": coef[0], "z": coef[1]})


def smooth(rng: Generator, data: pd.DataFrame) -> Terms:
    """On the scale u, the values at the knots of a natural spline are normal, with the precision of ∫ f''²."""

    def curved(basis: np.ndarray, along: np.ndarray) -> np.ndarray:
        line = np.column_stack([np.ones(N), along])
        basis = basis - line @ np.linalg.lstsq(line, basis)[0]
        return basis / np.sqrt(np.sum(basis**2) / N)

    x, coef, sd, knots = data["x"].to_numpy(), rng.standard_normal(), rng.exponential(), np.linspace(0, 1, KNOTS)
    mixed = 0.75 * np.linspace(0, 1, N) + 0.25 * (np.sort(x) - x.min()) / np.ptp(x)
    u = interpolate.pchip_interpolate(np.interp(np.sin(np.pi * knots / 2) ** 2, mixed, np.sort(x)), knots, x)
    cardinal = interpolate.CubicSpline(knots, np.eye(KNOTS), bc_type="natural")
    bends = cardinal(np.linspace(0, 1, 4001), 2)
    values, vectors = np.linalg.eigh(bends.T @ bends)
    basis = np.column_stack([curved(cardinal(u) @ vectors[:, 2:] / np.sqrt(values[2:]), u), np.sqrt(12) * u])
    f = coef * (x - x.mean()) + sd * curved(basis, x) @ rng.standard_normal(KNOTS - 1)
    return Terms(
        f"s(x, k={KNOTS})",
        f,
        {"x": coef, "sd": sd, "a difference of f": f[1] - f[0]},
        lambda fit: [fit.coefficients().draws, fit.effect("x", x[1], reference=x[0]).draws],
    )


def random_intercepts(rng: Generator, data: pd.DataFrame) -> Terms:
    coef, sd = rng.standard_normal(), rng.exponential()
    log_risks = coef * centred(data, "x")[:, 0] + rng.normal(0, sd, 7)[data["g"]]
    return Terms("x + (1 | g)", log_risks, {"x": coef, "sd": sd})


def random_slopes(rng: Generator, data: pd.DataFrame) -> Terms:
    """Under LKJ(2), (ρ + 1) / 2 is Beta(2, 2)."""
    x, coef, rho = centred(data, "x")[:, 0], rng.standard_normal(), 2 * rng.beta(2, 2) - 1
    sd = rng.exponential(size=2) / [1, x.std()]
    intercepts, slopes = (sd * rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 7)).T
    return Terms(
        "x + (1 + x | g)",
        (coef + slopes[data["g"]]) * x + intercepts[data["g"]],
        {"x": coef, "sd(1)": sd[0], "sd(x)": sd[1], "corr": rho, "one slope": slopes[0]},
        lambda fit: [fit.coefficients().draws, fit.random_effects().draws[..., 1]],
    )


def varying(rng: Generator, data: pd.DataFrame) -> Terms:
    x, coef, sd, j = centred(data, "x")[:, 0], rng.standard_normal(), rng.exponential(), np.arange(1, PERIODS)
    share = (np.arange(PERIODS)[:, None] + 0.5) / PERIODS
    waves = np.cos(np.pi * (share / 3 + 2 / 3 * np.log(1 + 100 * share) / np.log(101)) * j) / j
    waves -= waves.mean(axis=0)
    beta = coef + sd / x.std() * waves @ rng.standard_normal(len(j)) / np.sqrt(np.sum(waves**2) / PERIODS)
    return Terms(
        f"tv(x, k={PERIODS})",
        np.outer(beta, x),
        {"x": coef, "sd": sd, "first effect": beta[0], "last effect": beta[-1]},
        lambda fit: [fit.coefficients().draws, fit.coefficients([1, N]).draws],
    )


def horseshoe(rng: Generator, data: pd.DataFrame) -> Terms:
    """One of three effects is expected, and there are N events. The slab is t with 4 df and the scale 2."""
    x = centred(data, "x", "w", "v")
    tau, local = np.abs(rng.standard_cauchy()) / 2 / np.sqrt(N), np.abs(rng.standard_cauchy(3))
    coef = rng.standard_normal(3) / np.sqrt((tau * local) ** -2 + rng.gamma(2, 1 / 8)) / x.std(axis=0)
    return Terms(
        "x + w + v",
        x @ coef,
        {"x": coef[0], "w": coef[1], "v": coef[2], "global scale": tau},
        lambda fit: [fit.posterior["coef"], fit.posterior["horseshoe_global"]],
        hz.Horseshoe(expected=1),
    )


# Each baseline gives the times, the events, and any true survival of a subject with a log risk of 0.


def in_order(rng: Generator, log_risks: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Everyone dies, one at each whole time. The partial likelihood is the chance of that order."""
    time, by_period = np.zeros(N), np.atleast_2d(log_risks)
    for death in range(N):
        alive = np.flatnonzero(time == 0)
        time[rng.choice(alive, p=special.softmax(by_period[death * len(by_period) // N, alive]))] = death + 1
    return time, np.ones(N, dtype=bool), []


def under_beta(rng: Generator, log_risks: np.ndarray, link: str = "exp") -> tuple[np.ndarray, np.ndarray, list[float]]:
    time, event = np.minimum(rng.uniform(0.5, 2 * END, N), END), np.zeros(N, dtype=bool)
    exponents = np.zeros(len(TIMES))
    for now, v in zip(*beta_path(rng, **BETA), strict=True):
        if (at_risk := time >= now).any():
            centre = log_risks[at_risk].mean()
            if link == "exp":
                chance, rise = -np.expm1(-v * np.exp(log_risks - centre)), v * np.exp(-centre)
            else:
                chance, rise = -np.expm1(-v) * special.expit(log_risks), -np.log1p(np.expm1(-v) / 2)
            dying = at_risk & (rng.random(N) < chance)
            time[dying], event[dying] = now, True
            exponents += rise * (now <= np.array(TIMES))
    return time, event, list(np.exp(-exponents))


def under_gamma(rng: Generator, log_risks: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """The chain is the mean hazard of those at risk, and each event falls on one of them in proportion to the risks."""
    time, event, r = np.minimum(rng.uniform(0.5, 2 * END, N), END), np.zeros(N, dtype=bool), np.exp(log_risks)
    path, now, exponents = chain_path(rng, **CHAIN), 0.0, np.zeros(len(TIMES))
    while (at_risk := np.flatnonzero(time > now)).size:
        level = path(now) + rng.standard_exponential() / len(at_risk)
        then = time[at_risk].min()
        if level < path(then):
            then, dying = (
                np.interp(level, path.keywords["fp"], path.keywords["xp"]),
                rng.choice(at_risk, p=r[at_risk] / r[at_risk].sum()),
            )
            time[dying], event[dying] = then, True
        exponents += (path(np.clip(TIMES, now, then)) - path(now)) / r[at_risk].mean()
        now = then
    return time, event, list(np.exp(-exponents))


BASELINES: dict[str, tuple[Any, dict[str, Any]]] = {
    "BetaProcessCox": (under_beta, {"prior": hz.BetaProcess(**BETA), "center": "risk-set"}),
    "LogisticCox": (partial(under_beta, link="logistic"), {"prior": hz.BetaProcess(**BETA)}),
    "GammaChainCox": (under_gamma, {"prior": hz.GammaChain(**CHAIN), "center": "risk-set"}),
    "PartialLikelihoodCox": (in_order, {}),
}


def case(model: str, draw_terms: Callable[..., Terms], rng: Generator, **options: Any) -> Case:
    """Data are drawn until someone is at risk at the last time. Choosing by the data alone leaves the ranks uniform."""
    simulate, own_options = BASELINES[model]
    while True:
        data = covariates_of(rng).assign(w=rng.normal(size=N), v=rng.normal(size=N))
        terms = draw_terms(rng, data)
        data["time"], data["event"], survival = simulate(rng, terms.log_risks)
        if data["time"].max() > TIMES[-1]:
            break
    options |= own_options | {"coef_prior": terms.coef_prior or normal_prior()}
    built = getattr(hz, model)(f"Surv(time, event) ~ {terms.formula}", data, **options)
    if not survival or draw_terms is smooth:  # the average subject of a smooth has no log risk of 0
        return built, terms.truth, terms.draws_of
    truth = terms.truth | {f"S({time})": value for time, value in zip(TIMES, survival, strict=True)}
    return built, truth, lambda fit: [*terms.draws_of(fit), fit.survival(times=TIMES).draws]


TERMS = {
    "BetaProcessCox, moving centre": partial(case, "BetaProcessCox", plain),
    "GammaChainCox, moving centre": partial(case, "GammaChainCox", plain),
    "PartialLikelihoodCox": partial(case, "PartialLikelihoodCox", plain),
    "BetaProcessCox, s()": partial(case, "BetaProcessCox", smooth),
    "PartialLikelihoodCox, tv()": partial(case, "PartialLikelihoodCox", varying),
    "GammaChainCox, random intercepts": partial(case, "GammaChainCox", random_intercepts),
    "LogisticCox, random intercepts": partial(case, "LogisticCox", random_intercepts),
    "BetaProcessCox, random slopes": partial(case, "BetaProcessCox", random_slopes),
    "PartialLikelihoodCox, horseshoe": partial(case, "PartialLikelihoodCox", horseshoe),
    "broken on purpose, terms": partial(case, "BetaProcessCox", plain, weights=np.full(N, 3)),
}
