"""The Beta-process models, the gamma chains and `cox`, each beside its peer."""

import inspect
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import Row, Trial, in_r, in_turn, seconds, timed, unjudged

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


def draws_of(build: Callable[[], Any], seed: int, **options: Any) -> list[Any]:
    """Build, fit and predict: the draws of the coefficients and of the curves at three times."""
    fit = build().fit(random_seed=seed, progressbar=False, **options)
    if hasattr(fit, "cumulative_coefficients"):
        return [fit.cumulative_coefficients(YEARS).draws]
    return [fit.coefficients().draws, fit.survival(times=YEARS).draws]


def default_fit(model: Any, formula: str, data: pd.DataFrame, **options: Any) -> Trial:
    return timed(partial(draws_of, partial(model, formula, data, **options)))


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


def nutpie_trials(time: pd.Series, event: pd.Series, x: pd.DataFrame) -> list[Trial]:
    """The peer with each of its two adaptations: compiled beforehand, and on every core."""
    import nutpie

    model, widths = poisson_trick(time.to_numpy(), event.to_numpy(), x.to_numpy(dtype=float))
    compiled = nutpie.compile_pymc_model(model)

    def run(seed: int, adaptation: dict[str, Any]) -> list[Any]:
        posterior = nutpie.sample(compiled, draws=1000, chains=4, seed=seed, progress_bar=False, **adaptation).posterior
        return [posterior["coef"], np.exp(posterior["log_rate"].to_numpy()) @ widths.T]

    is_new = "adaptation" in inspect.signature(nutpie.sample).parameters
    low_rank = {"adaptation": "low_rank"} if is_new else {"low_rank_modified_mass_matrix": True}
    return [timed(partial(run, adaptation=kind)) for kind in ({}, low_rank)]


def beta_process() -> Iterator[Row]:
    melanoma = hz.datasets.melanoma()
    article = {"prior": hz.BetaProcess(rate=0.0475, prior_size=10), "coef_prior": "jeffreys"}
    logistic = partial(draws_of, partial(hz.LogisticCox, "Surv(years, died) ~ thickness", melanoma, **article))
    gibbs = partial(unjudged, logistic, method="gibbs", draws=5000, tune=300)
    ours, theirs = in_turn(timed(logistic), timed(gibbs), repeats=3)[0]
    yield Row("`LogisticCox`, melanoma", ours, "ESS/s", "the article's Gibbs sampler, compiled", theirs, 300)
    for work, (formula, data), columns, target in (
        ("melanoma, 3 covariates", (MELANOMA, melanoma), ["years", "died", "male", "thickness", "ulcer"], 2),
        ("5,000 rows, 5 covariates", proportional(5000, 5), ["time", "event", "x0", "x1", "x2", "x3", "x4"], 10),
    ):
        peers = nutpie_trials(data[columns[0]], data[columns[1]], data[columns[2:]])
        ours, *adapted = in_turn(default_fit(hz.BetaProcessCox, formula, data), *peers)[0]
        yield Row(f"`BetaProcessCox`, {work}", ours, "ESS/s", "Poisson trick, 20 bins, nutpie", max(adapted), target)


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
        rate = in_turn(default_fit(hz.GammaChainAalen, MELANOMA, melanoma, prior=prior), repeats=3)[0, 0]
        yield Row(f"`GammaChainAalen`, melanoma, 4 terms, {name}", rate, "ESS/s", target=target)
    data = INFARCTION.simulate(np.random.default_rng(622), 622)
    rate = in_turn(default_fit(hz.GammaChainAalen, INFARCTION.formula, data))[0, 0]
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
