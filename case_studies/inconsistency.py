"""Inconsistency of the NPMLE and the Beta-process posterior: Figures 2.3, 3.1 and 3.2 of the monotone Aalen thesis.

The hazard is 5 x1 + x2 + 2 x3, with independent exponential covariates of rates 1, 2 and 3.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from scipy import stats
from study import Run, start

import hazardry as hz

TRUTH = {"x1": 5.0, "x2": 1.0, "x3": 2.0}
RATES = np.array([1.0, 2.0, 3.0])
FORMULA = "Surv(time, event) ~ 0 + x1 + x2 + x3"
PRIOR = hz.BetaProcess(rate=1, concentration=0.1)
METHODS = ("npmle", "ols", "wls", "nonnegative", "piecewise")
END, AT = 0.6, 0.5
GRID = np.linspace(0, END, 301)
Z = stats.norm.ppf(0.975)
Samples = dict[int, pd.DataFrame]

# Inconsistency is the subject. Samples of 50 may also run out of rows before the end; those are counted.
for category in (hz.InconsistentEstimatorWarning, hz.RankWarning, hz.ExtrapolationWarning):
    warnings.filterwarnings("ignore", category=category)


def sample(n: int, rng: np.random.Generator) -> pd.DataFrame:
    covariates = pd.DataFrame(rng.exponential(1 / RATES, (n, 3)), columns=list(TRUTH))
    return hz.simulate(covariates, additive=TRUTH, follow_up=END, random_seed=rng)


def share_failed(times: np.ndarray | float) -> np.ndarray:
    """The true average intensity, 1 - E exp(-x'A)."""
    return 1 - np.prod(RATES / (RATES + np.multiply.outer(times, list(TRUTH.values()))), axis=-1)


def replication(n: int, rng: np.random.Generator) -> dict[str, Any]:
    rows, result = sample(n, rng), {}
    for method in METHODS:
        fit = hz.baselines.aalen(FORMULA, rows, method=method)
        result[method] = fit.cumulative_coefficients(AT).to_frame()[["estimate", "sd"]].to_numpy()
        result[f"{method} intensity"] = fit.average_intensity(AT).values.item()
        result[f"{method} warned"] = any(name != "InconsistentEstimatorWarning" for name, _ in fit.warnings)
    model = hz.BetaProcessAalen(FORMULA, rows, prior=PRIOR)
    moments = model.moments(AT).isel(time=0)
    result["beta_process"] = np.column_stack([moments["estimate"], moments["sd"]])
    draws = model.fit(25, chains=1, random_seed=rng, progressbar=False)
    result["beta_process intensity"] = draws.average_intensity(AT).values.item()
    result["beta_process warned"] = False
    return result


def grid_of_panels(n_rows: int, samples: Samples) -> tuple[Figure, np.ndarray]:
    figure, axes = plt.subplots(
        n_rows, len(samples), figsize=(10, 2.2 * n_rows + 0.6), sharex=True, sharey="row", layout="constrained"
    )
    for ax, n in zip(axes[0], samples, strict=True):
        ax.set_title(f"n = {n}")
    for ax, label in zip(axes[:, 0], ["A1", "A2", "A3", "Average intensity"], strict=False):
        ax.set_ylabel(label)
    for ax in axes[-1]:
        ax.set_xlabel("time")
    return figure, axes


def finish(run: Run, name: str, figure: Figure) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    run.figure(name, figure)


def against_least_squares(
    run: Run,
    name: str,
    samples: Samples,
    label: str,
    estimates: Callable[[pd.DataFrame], list[np.ndarray]],
    limit: np.ndarray,
) -> None:
    """Figures 2.3 and 3.1. `estimates` gives a sample's three curves and its average intensity."""
    figure, axes = grid_of_panels(4, samples)
    truth = [*(alpha * GRID for alpha in TRUTH.values()), share_failed(GRID)]
    for column, rows in zip(axes.T, samples.values(), strict=True):
        ols = hz.baselines.aalen(FORMULA, rows)
        plain = [*ols.cumulative_coefficients(GRID).values, ols.average_intensity(GRID).values]
        for k, (ax, curve) in enumerate(zip(column, estimates(rows), strict=True)):
            ax.plot(GRID, truth[k], "k:", label="truth")
            ax.plot(GRID, plain[k], color="C0", drawstyle="steps-post", label="least squares")
            ax.plot(GRID, curve, color="C3", drawstyle="steps-post", label=label)
            if k < 3:
                ax.plot(GRID, limit[k], "--", color="C3", label="its limit")
    finish(run, name, figure)


def npmle_curves(rows: pd.DataFrame) -> list[np.ndarray]:
    fit = hz.baselines.aalen(FORMULA, rows, method="npmle")
    return [*fit.cumulative_coefficients(GRID).values, fit.average_intensity(GRID).values]


def bayes_curves(draws: int, rows: pd.DataFrame) -> list[np.ndarray]:
    fit = hz.BetaProcessAalen(FORMULA, rows, prior=PRIOR).fit(draws, random_seed=1, progressbar=False)
    return [*fit.moments(GRID)["estimate"].to_numpy(), fit.average_intensity(GRID).values]


def three_ways(run: Run, samples: Samples) -> None:
    """Figure 3.2: the closed form, its large-sample form as printed, and the thesis's sampler."""
    figure, axes = grid_of_panels(3, samples)
    fits, widths = {}, {}
    for column, (n, rows) in zip(axes.T, samples.items(), strict=True):
        model = hz.BetaProcessAalen(FORMULA, rows, prior=PRIOR, epsilon=0.001)
        fit = fits[f"n = {n}"] = model.fit(
            run.size(1000, 250), tune=500, method="gibbs", random_seed=2, progressbar=False
        )
        draws = fit.cumulative_coefficients(GRID).draws
        bands = {"Gibbs sampler": draws.quantile([0.5, 0.025, 0.975], ["chain", "draw"]).to_numpy()}
        for form, label in (("exact", "exact"), ("as_printed", "large-sample, as printed")):
            moments = model.moments(GRID, form=form)
            bands[label] = moments["estimate"].to_numpy() + np.multiply.outer([0, -Z, Z], moments["sd"].to_numpy())
        for j, (ax, (term, alpha)) in enumerate(zip(column, TRUTH.items(), strict=True)):
            ax.plot(GRID, alpha * GRID, "k:", label="truth")
            for colour, (label, band) in zip(("C3", "C2", "C0"), bands.items(), strict=True):
                ax.plot(GRID, band[0, j], color=colour, label=label)
                ax.plot(GRID, band[1:, j].T, "--", color=colour, linewidth=0.8)
            widths[n, term] = {"Gibbs sampler": fit.cumulative_coefficients(AT).to_frame()["sd"][j]} | {
                form: model.moments(AT, form=form)["sd"][j].item() for form in ("exact", "large_sample", "as_printed")
            }
    finish(run, "figure-3-2", figure)
    run.table("posterior-sd", pd.DataFrame(widths).T.rename_axis(["n", "term"]), 3)
    run.diagnostics(**fits)


def many_samples(run: Run, limits: pd.DataFrame) -> None:
    """What one sample cannot show: the mean, the spread and the coverage of each estimator as n grows."""
    sizes = {50: 3, 500: 3} if run.quick else {50: 500, 100: 500, 500: 500, 5000: 200, 50_000: 20}
    truth, lines = limits["truth"].to_numpy(), {}
    for n, count in sizes.items():
        study = run.replicate(f"n{n}", partial(replication, n), count, seed=n)
        for method in ("beta_process", *METHODS):
            estimate, sd = np.moveaxis(study.array(method), -1, 0)
            lines[method, n] = {
                **{f"A{j + 1}": mean for j, mean in enumerate(estimate.mean(axis=0))},
                "largest MC error": estimate.std(axis=0, ddof=1).max() / np.sqrt(len(estimate)),
                "RMSE": np.sqrt(np.mean((estimate - truth) ** 2)),
                "coverage": np.mean(np.abs(estimate - truth) <= Z * sd),
                "average intensity": study.array(f"{method} intensity").mean(),
                "warned": study.array(f"{method} warned").mean(),
            }
    table = pd.DataFrame(lines).T.rename_axis(["estimator", "n"]).loc[["beta_process", *METHODS]]
    run.table("replications-at-0.5", table, 3)

    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for method, part in table.groupby("estimator", sort=False):
        (line,) = ax.loglog(list(sizes), part["RMSE"], "o-", label=method)
        if method in limits:
            ax.axhline(np.sqrt(np.mean((limits[method] - truth) ** 2)), color=line.get_color(), linestyle="--")
    ax.set(xlabel="n", ylabel=f"Root mean squared error of the A_j({AT})")
    ax.legend(frameon=False)
    run.figure("error", figure)


def main(run: Run) -> None:
    laws = {term: stats.expon(scale=1 / rate) for term, rate in zip(TRUTH, RATES, strict=True)}
    limits = hz.baselines.monotone_aalen_limits(laws, TRUTH, GRID)
    at = limits[np.isclose(limits["time"], AT)].set_index("term").drop(columns="time")
    run.table("limits-at-0.5", at.assign(**{"average intensity": share_failed(AT)}))

    rng = np.random.default_rng(1)
    samples = {n: sample(n, rng) for n in ((30, 50) if run.quick else (50, 100, 500))}
    b, d = (limits[name].to_numpy().reshape(3, -1) for name in ("npmle", "beta_process"))
    against_least_squares(run, "figure-2-3", samples, "NPMLE", npmle_curves, b)
    against_least_squares(run, "figure-3-1", samples, "posterior mean", partial(bayes_curves, run.size(1000, 20)), d)
    three_ways(run, samples)
    many_samples(run, at)


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
