"""The peer of the Bayesian Cox models: a hazard that is constant in 20 bins, under nutpie.

It is written as a careful PyMC user would write it. Covariates are standardised, the Poisson likelihood is collapsed to
its sufficient statistics, learnt scales are not centred, and the model is compiled before the clock starts.
"""

import inspect
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measure import Trial, timed

YEARS, BINS = [2, 5, 8], 20


def model_of(data: pd.DataFrame, columns: list[str], term: str | None) -> tuple[Any, np.ndarray]:
    """`term` adds "random" intercepts by `g`, or a "smooth" or "varying" effect of the first covariate."""
    import pymc as pm

    time, event, x = data[columns[0]].to_numpy(), data[columns[1]].to_numpy(), data[columns[2:]].to_numpy(dtype=float)
    edges = np.append(np.append(0, np.quantile(time[event == 1], np.arange(1, BINS) / BINS)), time.max())
    exposure = np.diff(np.minimum(time[:, None], edges), axis=1)
    counts, x = np.histogram(time[event == 1], edges)[0], (x - x.mean(axis=0)) / x.std(axis=0)
    with pm.Model() as model:
        log_rate = pm.Normal("log_rate", np.log(event.sum() / time.sum()), 2, shape=BINS)
        coef = pm.Normal("coef", 0, 2.5, shape=x.shape[1])
        eta, of_events = x @ coef, counts @ log_rate + (event @ x) @ coef
        sd = pm.Exponential("sd", 1) if term else None
        if term == "random":
            effects, cluster = sd * pm.Normal("z", shape=data["g"].nunique()), data["g"].to_numpy()
            eta, of_events = eta + effects[cluster], of_events + np.bincount(cluster, event) @ effects
        elif term == "smooth":
            effects, bends = sd * pm.Normal("z", shape=12), _bends(x[:, 0])
            eta, of_events = eta + bends @ effects, of_events + (event @ bends) @ effects
        if term == "varying":
            k = np.arange(1, BINS)
            change = (
                np.cos(np.outer(np.arange(BINS) + 0.5, k) * np.pi / BINS) / k @ (sd * pm.Normal("z", shape=BINS - 1))
            )
            of_events += np.histogram(time[event == 1], edges, weights=x[event == 1, 0])[0] @ change
            row, piece = np.nonzero(exposure)
            expected = exposure[row, piece] @ pm.math.exp(eta[row] + log_rate[piece] + x[row, 0] * change[piece])
        else:
            expected = pm.math.sum(pm.math.exp(eta) * (exposure @ pm.math.exp(log_rate)))
        pm.Potential("likelihood", of_events - expected)
    return model, np.diff(np.minimum(np.array(YEARS)[:, None], edges), axis=1)


def _bends(x: np.ndarray) -> np.ndarray:
    """The 12 smoothest components of a cubic smoothing spline in x, apart from the straight line."""
    knots, line = np.quantile(x, np.linspace(0, 1, 14)), np.column_stack([np.ones(len(x)), x])
    free = np.linalg.svd(np.column_stack([np.ones(14), knots]))[0][:, 2:]
    values, vectors = np.linalg.eigh(free.T @ np.abs(knots[:, None] - knots) ** 3 @ free)
    columns = np.abs(x[:, None] - knots) ** 3 @ free @ vectors / np.sqrt(values)
    columns -= line @ np.linalg.lstsq(line, columns)[0]
    return columns / np.sqrt(np.mean(np.sum(columns**2, axis=1)))


def trials(data: pd.DataFrame, columns: list[str], term: str | None = None) -> list[Trial]:
    """With each of nutpie's two adaptations, on every core. `columns` are the time, the event and the covariates."""
    import nutpie

    model, widths = model_of(data, columns, term)
    compiled = nutpie.compile_pymc_model(model)

    def run(seed: int, adaptation: dict[str, Any]) -> list[Any]:
        posterior = nutpie.sample(compiled, draws=1000, chains=4, seed=seed, progress_bar=False, **adaptation).posterior
        scales = [posterior["sd"]] if term else []
        return [posterior["coef"], *scales, np.exp(posterior["log_rate"].to_numpy()) @ widths.T]

    is_new = "adaptation" in inspect.signature(nutpie.sample).parameters
    low_rank = {"adaptation": "low_rank"} if is_new else {"low_rank_modified_mass_matrix": True}
    return [timed(partial(run, adaptation=kind)) for kind in ({}, low_rank)]
