"""For each Bayesian model: parameters drawn from a prior, data drawn given them, and the model to fit.

The priors are simulated here from their definitions, with none of the package's samplers. Each function returns
the model, the true quantities by name, and a function from the fit to their draws.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special, stats

import hazardry as hz

Case = tuple[Any, dict[str, float], Callable[[Any], list[Any]]]
N, END, TIMES = 40, 2.0, [0.5, 1.2]
BETA = {"rate": 0.6, "concentration": 4.0}
CHAIN = {"first_shape": 3.0, "first_rate": 6.0, "smoothness": 2.0, "jump_rate": 2.0, "jump_decay": 0.3}
SITES = {"first_shape": 3.0, "first_rate": 6.0, "smoothness": 1.0, "sites": np.arange(1, 13) / 8, "mean_knots": 4.0}


def beta_path(
    rng: Generator, rate: float, concentration: float = 0.0, prior_size: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The times and the sizes v = -log(1 - s) of a Beta process's jumps above 1e-10, by thinning in log v."""
    top, low, high = concentration or prior_size, np.log(1e-10), np.log(100.0)
    bound = 2 + top  # of c v e^(-cv) / (1 - e^(-v)), which is at most c + c v e^(-cv)
    n = rng.poisson(rate * END * (high - low) * bound)
    time, v = np.sort(rng.uniform(0, END, n)), np.exp(rng.uniform(low, high, n))
    c = concentration or prior_size * np.exp(-rate * time)
    kept = rng.uniform(0, bound, n) < c * v * np.exp(-c * v) / -np.expm1(-v)
    return time[kept], v[kept]


def chain_path(
    rng: Generator, first_shape: float, first_rate: float, smoothness: float, jump_rate: float, jump_decay: float
) -> Callable[..., np.ndarray]:
    """A gamma chain's cumulative hazard, as a function."""
    knots = np.sort(rng.uniform(0, END, rng.poisson(jump_rate * END)))
    edges = np.concatenate([[0], knots[rng.random(len(knots)) < np.exp(-jump_decay * knots)], [END]])
    levels = np.cumprod(
        [rng.gamma(first_shape, 1 / first_rate), *rng.gamma(smoothness, 1 / smoothness, len(edges) - 2)]
    )
    return partial(np.interp, xp=edges, fp=np.append(0, np.cumsum(levels * np.diff(edges))))


def symmetric_path(
    rng: Generator, first_shape: float, first_rate: float, smoothness: float, sites: np.ndarray, mean_knots: float
) -> Callable[..., np.ndarray]:
    """The same for a chain with symmetric steps on sites."""
    edges = np.concatenate([[0], sites[rng.random(len(sites)) < mean_knots / len(sites)], [END]])
    factors = np.divide(*rng.gamma(smoothness, 1.0, (2, len(edges) - 2)))
    levels = np.cumprod([rng.gamma(first_shape, 1 / first_rate), *factors])
    return partial(np.interp, xp=edges, fp=np.append(0, np.cumsum(levels * np.diff(edges))))


def observed(rng: Generator, covariates: pd.DataFrame, lifetime: np.ndarray) -> pd.DataFrame:
    censoring = np.minimum(rng.uniform(0.5, 2 * END, len(lifetime)), END)
    return covariates.assign(time=np.minimum(lifetime, censoring), event=lifetime <= censoring)


def between_visits(rng: Generator, data: pd.DataFrame, lifetime: np.ndarray) -> pd.DataFrame:
    """Add the interval in which two random visits place each lifetime."""
    visits = np.column_stack([np.zeros(N), np.sort(rng.uniform(0, END, (N, 2))), np.full(N, np.inf)])
    place = (visits[:, 1:-1] < lifetime[:, None]).sum(axis=1)
    return data.assign(left=visits[range(N), place], right=visits[range(N), place + 1])


def first_crossing(rng: Generator, times: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """Lifetimes, given each subject's -log S at some times."""
    reached = exponent >= rng.standard_exponential(len(exponent))[:, None]
    return np.where(reached.any(axis=1), times[reached.argmax(axis=1)], np.inf)


def covariates_of(rng: Generator) -> pd.DataFrame:
    return pd.DataFrame({"x": rng.uniform(0, 2, N), "z": np.arange(N) % 2, "g": np.arange(N) % 7})


@cache
def normal_prior() -> Any:
    import pymc as pm

    return pm.Normal.dist(0, 1)


def named(coefficients: dict[str, float], survival: Any) -> dict[str, float]:
    return {**coefficients, **{f"S({t})": value for t, value in zip(TIMES, survival, strict=True)}}


def cox_draws(fit: Any, subject: pd.DataFrame) -> list[Any]:
    parts = [fit.coefficients().draws] if "coef" in fit.idata.posterior else []
    return [*parts, fit.survival(subject, TIMES).draws]


def beta_cox(kind: str, rng: Generator) -> Case:
    """Subject 0's curve, with its cluster's frailty, is the one that is ranked."""
    data, coef, truth = covariates_of(rng), rng.standard_normal(2), {}
    prior = {"rate": 0.8, "prior_size": 8.0} if kind in ("logistic", "one sample") else BETA
    parts = (data[["x", "z"]] - data[["x", "z"]].mean()).to_numpy() * coef
    r, frailty, formula, options = np.exp(parts.sum(axis=1)), np.ones(N), "x + z", {}
    if kind == "one sample":
        r, formula = np.ones(N), "1"
    else:
        truth, options = {"x": coef[0], "z": coef[1]}, {"coef_prior": normal_prior()}
    if kind == "logistic":
        r = r / (1 + r)
    elif kind == "mixed":
        r, formula = np.exp(parts[:, 0]) * special.expit(parts[:, 1]), "x + logistic(z)"
    elif kind == "extended":
        truth["kappa"], options["relative_risk"] = rng.random(), "extended"
        r = r / (1 + r) ** truth["kappa"]
    elif kind == "frailty":
        variance = truth["frailty variance"] = rng.exponential(0.5)
        frailty = rng.gamma(1 / variance, variance, 7)[data["g"]]
        options = options | {"frailty": "g", "frailty_prior": 0.5}
    time, v = beta_path(rng, **prior)
    exponent = np.cumsum(-np.log1p(np.outer(r, np.expm1(-v))) if kind == "logistic" else np.outer(r, v), axis=1)
    data = observed(rng, data, first_crossing(rng, time, exponent * frailty[:, None]))
    if kind == "broken":  # counts every subject twice, so that it is too sure of itself
        options["weights"] = np.full(N, 2)
    build = hz.LogisticCox if kind == "logistic" else hz.BetaProcessCox
    model = build(f"Surv(time, event) ~ {formula}", data, prior=hz.BetaProcess(**prior), **options)
    survival = np.exp(-np.append(0, exponent[0])[np.searchsorted(time, TIMES)] * frailty[0])
    return model, named(truth, survival), partial(cox_draws, subject=data.head(1))


def competing_risks(rng: Generator) -> Case:
    while True:  # the model needs both causes; choosing by the data alone leaves the ranks uniform
        data, coef, share = covariates_of(rng), rng.standard_normal(2), rng.dirichlet([1, 1])
        r = share * special.expit(np.outer(data["x"] - data["x"].mean(), coef))
        time, v = beta_path(rng, 1.2, 4.0)
        data = observed(rng, data, first_crossing(rng, time, np.outer(r.sum(axis=1), np.cumsum(v))))
        data["cause"] = data["event"] * (1 + (rng.random(N) < r[:, 1] / r.sum(axis=1)))
        if {1, 2} <= set(data["cause"]):
            break
    prior = hz.BetaProcess(rate=1.2, concentration=4.0)
    model = hz.BetaProcessCompetingRisks("Competing(time, cause) ~ x", data, prior=prior, coef_prior=normal_prior())
    incidence = r[0, 0] / r[0].sum() * -np.expm1(-r[0].sum() * v[time <= TIMES[1]].sum())
    truth = {"x for cause 1": coef[0], "x for cause 2": coef[1], "incidence of cause 1": incidence}
    return (
        model,
        truth,
        lambda fit: [fit.coefficients().draws, fit.cumulative_incidence(data.head(1), TIMES[1]).sel(cause=1).draws],
    )


def additive_truth(values: list[Any]) -> dict[str, float]:
    return {
        f"{term}({t})": value
        for term, row in zip(("Intercept", "x"), values, strict=True)
        for t, value in zip(TIMES, row, strict=True)
    }


def beta_aalen(rng: Generator) -> Case:
    data, paths = covariates_of(rng), [beta_path(rng, **BETA) for _ in range(2)]
    lifetimes = [
        first_crossing(rng, time, np.outer(x, np.cumsum(v)))
        for x, (time, v) in zip((np.ones(N), data["x"]), paths, strict=True)
    ]
    model = hz.BetaProcessAalen(
        "Surv(time, event) ~ x", observed(rng, data, np.minimum(*lifetimes)), prior=hz.BetaProcess(**BETA)
    )
    truth = additive_truth([[-np.expm1(-v[time <= t]).sum() for t in TIMES] for time, v in paths])
    return model, truth, lambda fit: [fit.cumulative_coefficients(TIMES).draws]


GRID = np.linspace(0, END, 20_001)


def gamma_aalen(kind: str, rng: Generator) -> Case:
    data, prior, own, learnt = covariates_of(rng), dict(CHAIN), [CHAIN, CHAIN], {}
    if kind == "tempered":
        own = [prior := CHAIN | {"first_shape": 0.4, "first_rate": 0.5, "smoothness": 0.5}] * 2
    if kind == "hierarchical":
        own = [CHAIN | {"smoothness": 2 * rng.lognormal(), "jump_rate": rng.gamma(2, 1.0)} for _ in range(2)]
        learnt = {
            f"{name} of {term}": one[name]
            for name in ("smoothness", "jump_rate")
            for term, one in zip(("Intercept", "x"), own, strict=True)
        }
    paths = [chain_path(rng, **one) for one in own]
    data = observed(rng, data, first_crossing(rng, GRID, paths[0](GRID) + np.outer(data["x"], paths[1](GRID))))
    model = hz.GammaChainAalen("Surv(time, event) ~ x", data, prior=hz.GammaChain(**prior, hierarchical=bool(learnt)))

    def draws(fit: Any) -> list[Any]:
        hyper = [fit.idata.posterior[name] for name in ("smoothness", "jump_rate") if learnt]
        return [fit.cumulative_coefficients(TIMES).draws, *hyper]

    return model, additive_truth([path(TIMES) for path in paths]) | learnt, draws


def gamma_cox(kind: str, rng: Generator) -> Case:
    data, coef, path = covariates_of(rng), rng.standard_normal(2), chain_path(rng, **CHAIN)
    r, frailty = np.exp((data[["x", "z"]] - data[["x", "z"]].mean()).to_numpy() @ coef), np.ones(N)
    truth, outcome, options = {"x": coef[0], "z": coef[1]}, "Surv(time, event)", {}
    if kind == "frailty":
        variance = truth["frailty variance"] = rng.exponential(0.5)
        frailty, options = (rng.gamma(1 / variance, variance, 7)[data["g"]], {"frailty": "g", "frailty_prior": 0.5})
    lifetime = first_crossing(rng, GRID, np.outer(r * frailty, path(GRID)))
    data = observed(rng, data, lifetime)
    if kind == "interval":
        data, outcome = between_visits(rng, data, lifetime), "Interval(left, right)"
    model = hz.GammaChainCox(
        f"{outcome} ~ x + z", data, prior=hz.GammaChain(**CHAIN), coef_prior=normal_prior(), **options
    )
    return model, named(truth, np.exp(-r[0] * frailty[0] * path(TIMES))), partial(cox_draws, subject=data.head(1))


def on_sites(kind: str, rng: Generator) -> Case:
    """Two additive terms, or a Cox model for intervals. The broken one takes the steps for gamma factors.

    A fit drops the sites past its follow-up, so data are drawn until that reaches the last time to be ranked. Choosing
    by the data alone leaves the ranks uniform.
    """
    data, paths = covariates_of(rng), [symmetric_path(rng, **SITES) for _ in range(2)]
    prior = hz.GammaChain(**SITES, steps="gamma" if kind == "broken" else "symmetric")
    if kind == "interval":
        coef = rng.standard_normal()
        r = np.exp(coef * data["x"].to_numpy())
        data = between_visits(rng, data, first_crossing(rng, GRID, np.outer(r, paths[0](GRID))))
        if data["left"].max() < TIMES[-1]:
            return on_sites(kind, rng)
        options = {"prior": prior, "coef_prior": normal_prior(), "center": False}
        model = hz.GammaChainCox("Interval(left, right) ~ x", data, **options)
        truth = named({"x": coef}, np.exp(-r[0] * paths[0](TIMES)))
        return model, truth, partial(cox_draws, subject=data.head(1))
    data = observed(rng, data, first_crossing(rng, GRID, paths[0](GRID) + np.outer(data["x"], paths[1](GRID))))
    if data["time"].max() < TIMES[-1]:
        return on_sites(kind, rng)
    model = hz.GammaChainAalen("Surv(time, event) ~ x", data, prior=prior)
    return (
        model,
        additive_truth([path(TIMES) for path in paths]),
        lambda fit: [fit.cumulative_coefficients(TIMES).draws],
    )


def stick_breaking(rng: Generator, guess: Any, concentration: float = 4.0) -> tuple[np.ndarray, np.ndarray]:
    """The atoms and the weights of a Dirichlet process; what is left over is below 1e-20."""
    left = np.cumprod(rng.beta(concentration, 1, 300))
    return guess.rvs(300, random_state=rng), -np.diff(left, prepend=1.0) / (1 - left[-1])


def dirichlet(kind: str, rng: Generator) -> Case:
    guess = stats.weibull_min(1.5, scale=1.2)
    atoms, weights = stick_breaking(rng, guess)
    lifetime = rng.choice(atoms, N, p=weights)
    data = between_visits(rng, observed(rng, covariates_of(rng), lifetime), lifetime)
    data.loc[:3, "left"] = data.loc[:3, "right"] = lifetime[:4]
    outcome = "Interval(left, right)" if kind == "interval" else "Surv(time, event)"
    model = hz.DirichletSurvival(f"{outcome} ~ 1", data, prior=hz.DirichletProcess(guess, 4))
    return (model, named({}, [weights[atoms > t].sum() for t in TIMES]), lambda fit: [fit.survival(times=TIMES).draws])


def heavy_atoms(rng: Generator) -> Case:
    """No exact times and a small concentration, which is when cells' weights are split anew."""
    guess = stats.weibull_min(1.5, scale=1.2)
    atoms, weights = stick_breaking(rng, guess, 1.7)
    data = between_visits(rng, covariates_of(rng), rng.choice(atoms, N, p=weights))
    model = hz.DirichletSurvival("Interval(left, right) ~ 1", data, prior=hz.DirichletProcess(guess, 1.7))
    return model, named({}, [weights[atoms > t].sum() for t in TIMES]), lambda fit: [fit.survival(times=TIMES).draws]


def dirichlet_double(rng: Generator, concentration: float = 4.0) -> Case:
    """Whole-numbered times. Origins are checked every 3 units until 9 or just after, and ends every 2 until 12."""
    guesses = stats.expon(scale=4), stats.weibull_min(1.5, scale=5)
    processes = [stick_breaking(rng, guess, concentration) for guess in guesses]
    origin, elapsed = (rng.choice(atoms, N, p=weights) for atoms, weights in processes)
    origin, end = np.ceil(origin), np.ceil(origin) + np.round(elapsed)
    a, c = origin - 1 - (origin - 1 + rng.integers(3, size=N)) % 3, end - 1 - (end - 1) % 2
    data = {
        "a": np.clip(a, 0, 9 + a % 3),
        "b": np.where(a >= 9, np.inf, a + 3),
        "c": np.minimum(c, 12),
        "d": np.where(c >= 12, np.inf, c + 2),
    }
    origin_prior, prior = (hz.DirichletProcess(guess, concentration) for guess in guesses)
    model = hz.DirichletDoubleInterval(
        "DoubleInterval(a, b, c, d) ~ 1", data, prior=prior, origin_prior=origin_prior, resolution=1
    )
    times, parts = [2.2, 6.3], zip(("origin", "elapsed"), processes, strict=True)
    truth = {f"{name} S({t})": weights[atoms > t].sum() for name, (atoms, weights) in parts for t in times}
    return model, truth, lambda fit: [fit.origin.survival(times=times).draws, fit.survival(times=times).draws]


MODELS = {
    "LogisticCox": partial(beta_cox, "logistic"),
    "BetaProcessCox": partial(beta_cox, "exp"),
    **{f"BetaProcessCox, {kind}": partial(beta_cox, kind) for kind in ("one sample", "mixed", "extended", "frailty")},
    "BetaProcessCompetingRisks": competing_risks,
    "BetaProcessAalen": beta_aalen,
    "GammaChainAalen": partial(gamma_aalen, "plain"),
    **{f"GammaChainAalen, {kind}": partial(gamma_aalen, kind) for kind in ("tempered", "hierarchical")},
    "GammaChainCox": partial(gamma_cox, "plain"),
    **{f"GammaChainCox, {kind}": partial(gamma_cox, kind) for kind in ("interval", "frailty")},
    **{f"DirichletSurvival, {kind}": partial(dirichlet, kind) for kind in ("right-censored", "interval")},
    "DirichletDoubleInterval": dirichlet_double,
    "broken on purpose": partial(beta_cox, "broken"),
}
LIKE_THE_DEFAULTS = {
    "GammaChainAalen, sites": partial(on_sites, "additive"),
    "GammaChainCox, sites, interval": partial(on_sites, "interval"),
    "DirichletSurvival, heavy atoms": heavy_atoms,
    "DirichletDoubleInterval, heavy atoms": partial(dirichlet_double, concentration=1.7),
    "broken on purpose, steps": partial(on_sites, "broken"),
}
PARTS = {"models": list(MODELS), "defaults": list(LIKE_THE_DEFAULTS)}
MODELS |= LIKE_THE_DEFAULTS
