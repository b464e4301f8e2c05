"""The Beta-process models, the gamma chains and `cox`, each beside its peer."""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import poisson_trick
from measure import Row, Trial, in_r, in_turn, seconds, timed, unjudged

import hazardry as hz

sys.path.append(str(Path(__file__).parent.parent / "case_studies"))
from designs import INFARCTION

MELANOMA, YEARS = "Surv(years, died) ~ male + thickness + ulcer", poisson_trick.YEARS
COLUMNS, PEER = ["time", "event", "x0", "x1", "x2", "x3", "x4"], "Poisson trick, nutpie"


def proportional(n: int, p: int, n_clusters: int = 0) -> tuple[str, pd.DataFrame]:
    """Normal covariates, continuous times, and about 70% events."""
    rng = np.random.default_rng(n)
    x = {f"x{j}": rng.standard_normal(n) for j in range(p)}
    cluster = np.arange(n) % max(n_clusters, 1)
    columns = x | ({"effect": rng.normal(0, 0.5, n_clusters)[cluster]} if n_clusters else {})
    effects = dict.fromkeys(columns, 1.0) | dict.fromkeys(x, 0.2)
    data = hz.simulate(columns, baseline=0.2, coefficients=effects, censoring=0.06, follow_up=12, random_seed=rng)
    return f"Surv(time, event) ~ {' + '.join(x)}", data.assign(g=cluster)


def draws_of(build: Callable[[], Any], seed: int, **options: Any) -> list[Any]:
    """Build, fit and predict: the draws of the coefficients and of the curves at three times."""
    fit = build().fit(random_seed=seed, progressbar=False, **options)
    if hasattr(fit, "cumulative_coefficients"):
        return [fit.cumulative_coefficients(YEARS).draws]
    return [fit.coefficients().draws, fit.survival(times=YEARS).draws]


def default_fit(model: Any, formula: str, data: pd.DataFrame, **options: Any) -> Trial:
    return timed(partial(draws_of, partial(model, formula, data, **options)))


def plain_models() -> Iterator[Row]:
    for work, (formula, data), columns in (
        ("melanoma, 3 covariates", (MELANOMA, hz.datasets.melanoma()), ["years", "died", "male", "thickness", "ulcer"]),
        ("5,000 rows, 5 covariates", proportional(5000, 5), COLUMNS),
    ):
        fits = [default_fit(model, formula, data) for model in (hz.BetaProcessCox, hz.GammaChainCox)]
        beta, gamma, *adapted = in_turn(*fits, *poisson_trick.trials(data, columns), repeats=5)[0]
        yield Row(f"`BetaProcessCox`, {work}", beta, "ESS/s", PEER, max(adapted))
        yield Row(f"`GammaChainCox`, {work}", gamma, "ESS/s", PEER, max(adapted))


def spline() -> Iterator[Row]:
    data, columns = hz.datasets.melanoma(), ["years", "died", "male", "thickness", "ulcer"]
    ours, *adapted = in_turn(
        default_fit(hz.SplineCox, MELANOMA, data), *poisson_trick.trials(data, columns), repeats=5
    )[0]
    yield Row("`SplineCox`, melanoma, 3 covariates", ours, "ESS/s", PEER, max(adapted))


def terms() -> Iterator[Row]:
    """Clusters have an sd of 0.5. The peer takes long, so each row is one run."""
    formula, data = proportional(5000, 5, n_clusters=50)
    for term, kind in (("(1 | g)", "random"), ("s(x0)", "smooth"), ("tv(x0)", "varying")):
        ours = default_fit(hz.BetaProcessCox, f"{formula} + {term}", data)
        ours(0)
        rate, *adapted = in_turn(ours, *poisson_trick.trials(data, COLUMNS, kind), repeats=1, warm_up=False)[0]
        yield Row(
            f"`BetaProcessCox`, 5,000 rows, `{term.replace('|', chr(92) + '|')}`", rate, "ESS/s", PEER, max(adapted)
        )


def beside_a_plain_fit() -> Iterator[Row]:
    """The processor time of a default fit."""
    formula, data = proportional(5000, 5, n_clusters=50)

    def cost(model: Any, **options: Any) -> float:
        return seconds(
            lambda: model(formula, data, **options).fit(random_seed=1, progressbar=False), clock=time.process_time
        )

    plain = cost(hz.BetaProcessCox)
    for work, ours in (
        ("`BetaProcessCox`, 50 frailties", cost(hz.BetaProcessCox, frailty="g")),
        ("`GammaChainCox`", cost(hz.GammaChainCox)),
        ("`GammaChainCox`, 50 frailties", cost(hz.GammaChainCox, frailty="g")),
        ("`LogisticCox`", cost(hz.LogisticCox)),
    ):
        yield Row(f"{work}, 5,000 rows", ours, "s", "a plain `BetaProcessCox`", plain)


def logistic() -> Iterator[Row]:
    article = {"prior": hz.BetaProcess(rate=0.0475, prior_size=10), "coef_prior": "jeffreys"}
    run = partial(draws_of, partial(hz.LogisticCox, "Surv(years, died) ~ thickness", hz.datasets.melanoma(), **article))
    ours, theirs = in_turn(timed(run), timed(partial(unjudged, run, method="gibbs", draws=5000, tune=300)), repeats=3)[
        0
    ]
    yield Row("`LogisticCox`, melanoma", ours, "ESS/s", "the article's Gibbs sampler, compiled", theirs)


def additive() -> Iterator[Row]:
    infarction = INFARCTION.simulate(np.random.default_rng(622), 622)
    for work, trial in (
        ("melanoma, 4 terms", default_fit(hz.GammaChainAalen, MELANOMA, hz.datasets.melanoma())),
        ("melanoma, 4 terms, signed", default_fit(hz.GammaChainAalen, MELANOMA, hz.datasets.melanoma(), signed=True)),
        ("622 rows, 5 terms", default_fit(hz.GammaChainAalen, INFARCTION.formula, infarction)),
    ):
        yield Row(f"`GammaChainAalen`, {work}", in_turn(trial, repeats=3)[0, 0], "ESS/s")


def lanes() -> Iterator[Row]:
    """Processor time with the kernels that take 16 draws at once, and without them."""
    formula, data = proportional(5000, 5)

    def fit(model: Any) -> Any:
        return model(formula, data).fit(random_seed=1, progressbar=False)

    models, fitted = (hz.BetaProcessCox, hz.PartialLikelihoodCox, hz.LogisticCox), fit(hz.BetaProcessCox)
    runs = {f"Fitting `{model.__name__}`": partial(fit, model) for model in models}
    for work, run in (runs | {"A curve of `BetaProcessCox`": lambda: fitted.survival(times=YEARS).draws}).items():
        ours = seconds(run, clock=time.process_time)
        with (
            mock.patch("hazardry.samplers.lane_risks.MOST_ROWS", 0),
            mock.patch("hazardry.samplers.redraw.beta.MOST_ROWS", 0),
            mock.patch("hazardry.samplers.beta.logistic.HAS_LANES", False),
        ):
            yield Row(work, ours, "s", "one draw at a time", seconds(run, 1, clock=time.process_time))


def partial_likelihood() -> Iterator[Row]:
    import survival

    formula, data = proportional(100_000, 10)
    work, ours = ("`cox`, 100,000 rows, 10 covariates", seconds(lambda: hz.baselines.cox(formula, data).summary()))
    yield Row(work, ours, "s", "`survival` on PyPI", seconds(lambda: survival.coxph(formula, data=data)))
    code = f"library(survival)\nresult <- median(replicate(3, system.time(coxph({formula}, d))[['elapsed']]))"
    yield Row(work, ours, "s", "R `coxph`", in_r(code, data))


BENCHMARKS = [plain_models, spline, terms, beside_a_plain_fit, logistic, additive, lanes, partial_likelihood]
