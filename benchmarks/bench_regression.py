"""The Beta-process models, the gamma chains and `cox`, each beside its peer."""

import inspect
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import Row, ess_per_second, in_r, seconds

import hazardry as hz

sys.path.append(str(Path(__file__).parent.parent / "case_studies"))
from designs import INFARCTION

MELANOMA, YEARS = "Surv(years, died) ~ male + thickness + ulcer", [2, 5, 8]


def proportional(n: int, p: int) -> tuple[str, pd.DataFrame]:
    """Normal covariates, continuous times, and about 70% events."""
    rng = np.random.default_rng(n)
    x = {f"x{j}": rng.standard_normal(n) for j in range(p)}
    data = hz.simulate(
        x, baseline=0.2, coefficients=dict.fromkeys(x, 0.2), censoring=0.06, follow_up=12, random_seed=rng
    )
    return f"Surv(time, event) ~ {' + '.join(x)}", data


def rate_of(
    build: Any,
    formula: str,
    data: pd.DataFrame,
    fit_options: dict[str, Any] | None = None,
    repeats: int = 7,
    **options: Any,
) -> float:
    """ESS a second of building, fitting and predicting, over the coefficients and the curves at three times."""

    def run(seed: int) -> list[Any]:
        fit = build(formula, data, **options).fit(random_seed=seed, progressbar=False, **(fit_options or {}))
        if hasattr(fit, "cumulative_coefficients"):
            return [fit.cumulative_coefficients(YEARS).draws]
        return [fit.coefficients().draws, fit.survival(times=YEARS).draws]

    return ess_per_second(run, repeats)


def poisson_trick(time: np.ndarray, event: np.ndarray, x: np.ndarray) -> Any:
    """A hazard that is constant in 20 bins of equal events, as a careful PyMC user would write it.

    The covariates are standardised and the Poisson likelihood is collapsed to its sufficient statistics.
    """
    import pymc as pm

    edges = np.append(np.append(0, np.quantile(time[event == 1], np.arange(1, 20) / 20)), time.max())
    exposure = np.diff(np.minimum(time[:, None], edges), axis=1)
    counts, x = np.histogram(time[event == 1], edges)[0], (x - x.mean(axis=0)) / x.std(axis=0)
    with pm.Model() as model:
        log_rate = pm.Normal("log_rate", np.log(event.sum() / time.sum()), 2, shape=20)
        coef = pm.Normal("coef", 0, 2.5, shape=x.shape[1])
        expected = pm.math.sum(pm.math.exp(x @ coef) * (exposure @ pm.math.exp(log_rate)))
        pm.Potential("likelihood", counts @ log_rate + (event @ x) @ coef - expected)
    return model, np.diff(np.minimum(np.array(YEARS)[:, None], edges), axis=1)


def nutpie_rate(time: pd.Series, event: pd.Series, x: pd.DataFrame) -> float:
    """The peer at its best: compiled beforehand, with the better of its two adaptations, on every core."""
    import nutpie

    model, widths = poisson_trick(time.to_numpy(), event.to_numpy(), x.to_numpy(dtype=float))
    compiled = nutpie.compile_pymc_model(model)

    def run(seed: int, adaptation: dict[str, Any]) -> list[Any]:
        posterior = nutpie.sample(compiled, draws=1000, chains=4, seed=seed, progress_bar=False, **adaptation).posterior
        return [posterior["coef"], np.exp(posterior["log_rate"].to_numpy()) @ widths.T]

    is_new = "adaptation" in inspect.signature(nutpie.sample).parameters
    low_rank = {"adaptation": "low_rank"} if is_new else {"low_rank_modified_mass_matrix": True}
    return max(ess_per_second(partial(run, adaptation=kind)) for kind in ({}, low_rank))


def beta_process() -> Iterator[Row]:
    melanoma = hz.datasets.melanoma()
    article = {"prior": hz.BetaProcess(rate=0.0475, prior_size=10), "coef_prior": "jeffreys"}
    logistic = (hz.LogisticCox, "Surv(years, died) ~ thickness", melanoma)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hz.ConvergenceWarning)
        gibbs = rate_of(*logistic, {"method": "gibbs", "draws": 5000, "tune": 300}, 3, **article)
    yield Row(
        "`LogisticCox`, melanoma",
        rate_of(*logistic, **article),
        "ESS/s",
        "the article's Gibbs sampler, compiled",
        gibbs,
        300,
    )
    peer = "Poisson trick, 20 bins, nutpie"
    theirs = nutpie_rate(melanoma["years"], melanoma["died"], melanoma[["male", "thickness", "ulcer"]])
    yield Row(
        "`BetaProcessCox`, melanoma, 3 covariates",
        rate_of(hz.BetaProcessCox, MELANOMA, melanoma),
        "ESS/s",
        peer,
        theirs,
        2,
    )
    formula, data = proportional(5000, 5)
    theirs = nutpie_rate(data["time"], data["event"], data.iloc[:, :5])
    yield Row(
        "`BetaProcessCox`, 5,000 rows, 5 covariates",
        rate_of(hz.BetaProcessCox, formula, data),
        "ESS/s",
        peer,
        theirs,
        10,
    )


def gamma_chains() -> Iterator[Row]:
    melanoma = hz.datasets.melanoma()
    priors = {
        "default prior": (None, 1000),
        "smooth prior": (hz.GammaChain(first_shape=1, first_rate=20, smoothness=4, jump_decay=0.1, jump_rate=1), 1000),
        "the thesis's prior": (
            hz.GammaChain(first_shape=0.01, first_rate=1, smoothness=0.1, jump_decay=0.1, jump_rate=3),
            100,
        ),
    }
    for name, (prior, target) in priors.items():
        rate = rate_of(hz.GammaChainAalen, MELANOMA, melanoma, repeats=3, prior=prior)
        yield Row(f"`GammaChainAalen`, melanoma, 4 terms, {name}", rate, "ESS/s", target=target)
    rate = rate_of(hz.GammaChainAalen, INFARCTION.formula, INFARCTION.simulate(np.random.default_rng(622), 622))
    yield Row("`GammaChainAalen`, 622 rows, 5 terms", rate, "ESS/s", target=100)


def partial_likelihood() -> Iterator[Row]:
    from lifelines import CoxPHFitter

    formula, data = proportional(100_000, 10)
    work, ours = ("`cox`, 100,000 rows, 10 covariates", seconds(lambda: hz.baselines.cox(formula, data).summary()))
    code = f"library(survival)\nresult <- median(replicate(3, system.time(coxph({formula}, d))[['elapsed']]))"
    yield Row(work, ours, "s", "R `coxph`", in_r(code, data), 3)
    yield Row(
        work, ours, "s", "lifelines", seconds(lambda: CoxPHFitter().fit(data, "time", "event"), 1, warm_up=False), 3
    )


BENCHMARKS = [beta_process, gamma_chains, partial_likelihood]
