"""The Bayes, Turnbull and exponential estimates under interval censoring: the thesis's Tables 7.1 to 7.5."""

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import stats
from study import Run, start
from visit_schedules import LONG, SHORT, censor

import hazardry as hz

TRUTHS = {
    "Exp(10)": stats.expon(scale=10),
    "Weibull(10, 2)": stats.weibull_min(2, scale=10),
    "Gamma(5, 2)": stats.gamma(5, scale=2),
    "Weibull(10, 8)": stats.weibull_min(8, scale=10),
    "Gamma(20, 0.5)": stats.gamma(20, scale=0.5),
}
DESIGNS = pd.DataFrame(itertools.product(["short", "long"], [30, 50, 100]), columns=["intervals", "n"])
ESTIMATORS = ["Bayes", "Turnbull", "exponential"]
# The thesis's means. A line is one truth; it runs over the intervals, then the estimator, then n.
PRINTED = """
.3268 .2827 .2250 .4432 .3690 .2900 .2586 .2010 .1517  .3409 .3346 .3141 .6817 .5981 .5232 .1920 .1527 .1189
.2256 .1990 .1649 .3764 .3180 .2695 .6074 .6147 .6045  .2925 .2713 .2390 .5117 .4510 .3585 .5928 .5974 .5816
.3230 .2853 .2521 .3768 .3189 .2692 .7618 .7564 .7506  .3496 .2371 .2222 .6646 .5370 .3411 .7662 .7579 .7467
.4092 .3333 .3038 .4806 .3402 .3200 1.145 1.128 1.127  .5479 .5198 .3046 .5970 .5506 .3222 1.1376 1.1498 1.1482
.3530 .3180 .2839 .3626 .3198 .2935 1.0675 1.0671 1.0658  .5693 .4127 .2848 .6386 .5069 .3104 1.0841 1.0824 1.0793
"""


def estimates(truth: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, Any]:
    """For one sample of each design: the times, the curves of shape (estimators, designs, times), the Bayes fit."""
    ends = [
        censor(truth.rvs(n, random_state=rng), SHORT if intervals == "short" else LONG, rng)
        for intervals, n in DESIGNS.itertuples(index=False)
    ]
    table = pd.DataFrame(np.hstack(ends).T, columns=["left", "right"])
    table["design"] = np.repeat(DESIGNS.index, DESIGNS.n)
    times, formula = np.linspace(0, truth.ppf(0.95), 101), "Interval(left, right) ~ design"
    with warnings.catch_warnings():
        # One short chain is enough for a mean; its effective sample size is reported below.
        warnings.simplefilter("ignore", hz.ConvergenceWarning)
        warnings.simplefilter("ignore", hz.ExtrapolationWarning)
        model = hz.DirichletSurvival(formula, table, prior=hz.DirichletProcess("exponential", "sqrt"))
        fit = model.fit(100, chains=1, tune=40, random_seed=rng, progressbar=False)
        bayes = fit.survival(times=times).values
    turnbull = []
    for _, sets in hz.baselines.turnbull(formula, table, variance="none").support().groupby("design"):
        heights = np.column_stack([sets.survival + sets.mass, sets.survival])
        turnbull.append(np.interp(times, sets[["left", "right"]].to_numpy().ravel(), heights.ravel()))
    exponential = [process.guess.distribution.sf(times) for process in fit.processes]  # the fitted guesses
    return times, np.array([bayes, turnbull, exponential]), fit


def replication(rng: np.random.Generator) -> dict[str, Any]:
    """The L2 distances, of shape (truths, estimators, designs), up to each truth's 95th percentile."""
    distances, sizes = [], []
    for truth in TRUTHS.values():
        times, curves, fit = estimates(truth, rng)
        distances.append(np.sqrt(np.trapezoid((curves - truth.sf(times)) ** 2, times)))
        sizes.append(fit.summary().ess_bulk.median())
    return {"distance": np.array(distances), "ess": sizes}


def main(run: Run) -> None:
    study = run.replicate("interval_simulation", replication, run.size(500, 2), seed=7)
    distance = study.array("distance")
    printed = np.array(PRINTED.split(), dtype=float).reshape(5, 2, 3, 3).transpose(0, 2, 1, 3).reshape(5, 3, 6)
    figure, axes = pyplot.subplots(1, 5, figsize=(12, 3.6), sharey=True, layout="constrained")
    for t, (name, ax) in enumerate(zip(TRUTHS, axes, strict=True)):
        table = DESIGNS.copy()
        for e, estimator in enumerate(ESTIMATORS):
            mean, sd = distance[:, t, e].mean(axis=0), distance[:, t, e].std(axis=0)
            table[estimator] = [f"{m:.3f} ({s:.2f})" for m, s in zip(mean, sd, strict=True)]
            table[f"{estimator}, thesis"] = printed[t, e]
            ax.plot(mean, "o", color=f"C{e}", label=estimator)
            ax.plot(printed[t, e], "x", color=f"C{e}", label=f"{estimator}, thesis")
        ax.set_xticks(DESIGNS.index, [f"{kind}\n{n}" for kind, n in DESIGNS.to_numpy()], fontsize="small")
        ax.set(title=name, ylim=(0, 1.25))
        run.table(f"table_7_{t + 1}", table)
    axes[0].set_ylabel("Mean L2 distance")
    axes[0].legend(frameon=False, fontsize="small")
    run.figure("against_the_thesis", figure)
    sizes = np.quantile(study.array("ess"), [0.05, 0.5], axis=0)
    run.table(
        "diagnostics", pd.DataFrame({"truth": list(TRUTHS), "bulk ESS, 5%": sizes[0], "bulk ESS, median": sizes[1]}), 3
    )

    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.5), sharey=True, layout="constrained")
    for name, ax in zip(["Exp(10)", "Weibull(10, 2)", "Weibull(10, 8)"], axes, strict=True):
        times, curves, _ = estimates(TRUTHS[name], np.random.default_rng(1))
        ax.plot(times, TRUTHS[name].cdf(times), "k:", label="truth")
        ax.plot(times, 1 - curves[:, 1].T, label=ESTIMATORS)
        ax.set(title=name, xlabel="time")
    axes[0].set_ylabel("Distribution function")
    axes[0].legend(frameon=False)
    run.figure("one_sample", figure)


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
