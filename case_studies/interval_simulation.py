"""The Bayes, Turnbull and exponential estimates under interval censoring: the thesis's Tables 7.1 to 7.5."""

import itertools
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from designs import LONG, SHORT, censor
from matplotlib import pyplot
from scipy import stats
from study import Run, start

import hazardry as hz

TRUTHS = {
    "Exp(10)": stats.expon(scale=10),
    "Weibull(10, 2)": stats.weibull_min(2, scale=10),
    "Gamma(5, 2)": stats.gamma(5, scale=2),
    "Weibull(10, 8)": stats.weibull_min(8, scale=10),
    "Gamma(20, 0.5)": stats.gamma(20, scale=0.5),
}
DESIGNS = pd.DataFrame(itertools.product(["short", "long"], [30, 50, 100]), columns=["intervals", "n"])
ESTIMATORS = ["Bayes", "Turnbull", "exponential", "Turnbull, half-open"]
"""The thesis's three, and Turnbull's estimate once more, with the intervals read as (left, right]."""
# The thesis's means. A line is one truth; it runs over the intervals, then the estimator, then n.
PRINTED = """
.3268 .2827 .2250 .4432 .3690 .2900 .2586 .2010 .1517  .3409 .3346 .3141 .6817 .5981 .5232 .1920 .1527 .1189
.2256 .1990 .1649 .3764 .3180 .2695 .6074 .6147 .6045  .2925 .2713 .2390 .5117 .4510 .3585 .5928 .5974 .5816
.3230 .2853 .2521 .3768 .3189 .2692 .7618 .7564 .7506  .3496 .2371 .2222 .6646 .5370 .3411 .7662 .7579 .7467
.4092 .3333 .3038 .4806 .3402 .3200 1.145 1.128 1.127  .5479 .5198 .3046 .5970 .5506 .3222 1.1376 1.1498 1.1482
.3530 .3180 .2839 .3626 .3198 .2935 1.0675 1.0671 1.0658  .5693 .4127 .2848 .6386 .5069 .3104 1.0841 1.0824 1.0793
"""


def bayes(rows: pd.DataFrame, times: np.ndarray, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, Any]:
    """The Bayes estimate of section 7.2.4, and its fit. The guess has no atoms, so closing an interval adds nothing."""
    guess = stats.expon(scale=((rows.left + rows.right) / 2).mean())
    model = hz.DirichletSurvival("Interval(left, right) ~ 1", rows, prior=hz.DirichletProcess(guess, "sqrt"))
    fit = model.fit(draws, chains=1, tune=40, random_seed=rng, progressbar=False)
    ends = np.unique([0, *rows.left, *rows.right, max(times[-1], rows.right.max())])
    logs = np.log(fit.survival(times=ends).values[0].clip(1e-300))
    return np.exp(np.interp(times, ends, logs)), fit


def turnbull(table: pd.DataFrame, times: np.ndarray, closed: str) -> list[np.ndarray]:
    """Each design's curve, with straight lines where it is undetermined."""
    fit = hz.baselines.turnbull(f'Interval(left, right, closed="{closed}") ~ design', table, variance="none")
    curves = []
    for _, sets in fit.support().groupby("design"):
        heights = np.column_stack([sets.survival + sets.mass, sets.survival])
        curves.append(np.interp(times, sets[["left", "right"]].to_numpy().ravel(), heights.ravel()))
    return curves


def estimates(
    truth: Any, designs: pd.DataFrame, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, Any]:
    """For one sample of each design: the times, the curves of shape (estimators, designs, times), the Bayes fits."""
    ends = [
        censor(truth.rvs(n, random_state=rng), SHORT if intervals == "short" else LONG, rng)
        for intervals, n in designs.itertuples(index=False)
    ]
    table = pd.DataFrame(np.hstack(ends).T, columns=["left", "right"]).assign(design=designs.index.repeat(designs.n))
    times = np.linspace(0, truth.ppf(0.95), 1001)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hz.ConvergenceWarning)  # one short chain is enough for a mean
        warnings.simplefilter("ignore", hz.ExtrapolationWarning)
        curves, fits = zip(*(bayes(rows, times, draws, rng) for _, rows in table.groupby("design")), strict=True)
        formula = "Interval(left, right) ~ " + ("C(design)" if len(designs) > 1 else "1")
        fit = hz.baselines.aft(formula, table, distribution="exponential")
        exponential = fit.survival(table.drop_duplicates("design"), 1).values ** times
    return times, np.array([curves, turnbull(table, times, "both"), exponential, turnbull(table, times, "right")]), fits


def replication(draws: int, rng: np.random.Generator) -> dict[str, Any]:
    """The L2 distances, of shape (truths, estimators, designs), up to each truth's 95th percentile."""
    distances = []
    for truth in TRUTHS.values():
        times, curves, _ = estimates(truth, DESIGNS, draws, rng)
        distances.append(np.sqrt(np.trapezoid((curves - truth.sf(times)) ** 2, times)))
    return {"distance": np.array(distances)}


def tables(run: Run, distance: np.ndarray) -> None:
    """Tables 7.1 to 7.5 as one, beside the thesis's; and how often Bayes beats Turnbull."""
    printed = np.array(PRINTED.split(), dtype=float).reshape(5, 2, 3, 3).transpose(0, 2, 1, 3).reshape(5, 3, 6)
    mean, lines, root_n = distance.mean(axis=0), {}, np.sqrt(len(distance))
    figure, axes = pyplot.subplots(1, 5, figsize=(12, 3.8), sharey=True, layout="constrained")
    for t, (name, ax) in enumerate(zip(TRUTHS, axes, strict=True)):
        lines[name] = DESIGNS.set_index(["intervals", "n"])
        for e, estimator in enumerate(ESTIMATORS[:3]):
            cells = zip(mean[t, e], printed[t, e], strict=True)
            lines[name][estimator] = [f"{ours:.3f} ({theirs:.3f})" for ours, theirs in cells]
            ax.plot(mean[t, e], "o", color=f"C{e}", label=estimator)
            ax.plot(printed[t, e], "x", color=f"C{e}", label=f"{estimator}, thesis")
        lines[name][ESTIMATORS[3]] = [f"{ours:.3f}" for ours in mean[t, 3]]
        ax.plot(mean[t, 3], "o", color="C1", fillstyle="none", label=ESTIMATORS[3])
        ax.set_xticks(DESIGNS.index, [f"{kind}\n{n}" for kind, n in DESIGNS.to_numpy()], fontsize="small")
        ax.set(title=name, ylim=(0, 1.25))
    axes[0].set_ylabel("Mean L2 distance")
    axes[0].legend(frameon=False, fontsize="small")
    run.figure("against_the_thesis", figure)
    run.table("tables_7_1_to_7_5", pd.concat(lines, names=["truth"]))

    rows = []
    for e, estimator in enumerate(ESTIMATORS):
        ratio, gap = mean[:, e] / printed[:, e if e < 3 else 1], distance[:, :, e] - distance[:, :, 0]
        rows.append(
            {
                "estimator": estimator,
                "ours / thesis": "{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(ratio, [0.5, 0, 1])),
                "largest error": (distance[:, :, e].std(axis=0) / root_n).max(),
                "Bayes is closer": (gap.mean(axis=0) > 0).sum(),
                "by two errors": (gap.mean(axis=0) > 2 * gap.std(axis=0) / root_n).sum(),
            }
        )
    run.table("summary", pd.DataFrame(rows), 2)


def main(run: Run) -> None:
    draws = run.size(100, 10)
    study = run.replicate("interval_simulation", partial(replication, draws), run.size(500, 1), seed=7)
    tables(run, study.array("distance"))

    fits = {}
    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.5), sharey=True, layout="constrained")
    for name, ax in zip(["Exp(10)", "Weibull(10, 2)", "Weibull(10, 8)"], axes, strict=True):
        times, curves, (fits[name],) = estimates(TRUTHS[name], DESIGNS[1:2], draws, np.random.default_rng(1))
        ax.plot(times, TRUTHS[name].cdf(times), "k:", label="truth")
        ax.plot(times, 1 - curves[:3, 0].T, label=ESTIMATORS[:3])
        ax.set(title=name, xlabel="time")
    axes[0].set_ylabel("Distribution function")
    axes[0].legend(frameon=False)
    run.figure("one_sample", figure)
    run.diagnostics(**fits)


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
