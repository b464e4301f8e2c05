"""Time to breast retraction after radiotherapy, with or without chemotherapy: the thesis's Figures 6.1 to 6.6."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot
from study import Run, start

import hazardry as hz

ONE_ARM, BOTH_ARMS = "Interval(left, right) ~ 1", "Interval(left, right) ~ treatment"
WATCHED = [(5, 8), (15, 16), (21, 22), (33, 34), (48, 60)]
MONTHS = [10, 20, 30, 40]
PRIOR = hz.DirichletProcess(concentration="sqrt")


def four_estimates(run: Run, arm: pd.DataFrame) -> dict[str, Any]:
    """Figure 6.1: the posterior mean lies between Turnbull's estimate and the guess."""
    figure, ax = pyplot.subplots(layout="constrained")
    hz.baselines.aft(ONE_ARM, arm, distribution="exponential").plot(ax, band=False, label="exponential")
    hz.baselines.turnbull(ONE_ARM, arm).plot(ax, band=False, label="Turnbull")
    fits = {}
    for concentration in (49, 7):
        name = f"Bayes, concentration {concentration}"
        model = hz.DirichletSurvival(ONE_ARM, arm, prior=hz.DirichletProcess("exponential", concentration))
        fits[name] = model.fit(run.size(2000, 100), random_seed=1, progressbar=False)
        fits[name].plot(ax, band=False, label=name)
    ax.set(xlabel="Months", title="Radiotherapy and chemotherapy")
    run.figure("figure_6_1", figure)
    return fits


def compare_arms(run: Run, data: pd.DataFrame) -> Any:
    """Figures 6.2 to 6.4, and how far apart the arms are."""
    fit = hz.DirichletSurvival(BOTH_ARMS, data, prior=PRIOR).fit(run.size(2000, 100), random_seed=1, progressbar=False)
    turnbull = hz.baselines.turnbull(BOTH_ARMS, data)
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    columns = []
    for (name, arm), ax in zip(data.groupby("treatment"), axes, strict=True):
        weibull, times = (hz.baselines.aft(ONE_ARM, arm), np.linspace(0, arm.right[arm.right < np.inf].max(), 201))
        fit.survival({"treatment": name}, times).plot(ax, label="Bayes, with 95% band")
        hz.baselines.turnbull(ONE_ARM, arm).plot(ax, band=False, label="Turnbull")
        weibull.plot(ax, band=False, label="Weibull guess")
        ax.set(xlabel="Months", title=name)
        columns.append(weibull.survival(times=MONTHS).values[0])
    run.figure("figures_6_2_and_6_3", figure)
    table = fit.survival(times=MONTHS).to_frame().drop(columns="row")
    run.table(
        "survival", table.assign(Turnbull=turnbull.survival(times=MONTHS).values.ravel(), Weibull=np.ravel(columns)), 3
    )

    figure, axes = pyplot.subplots(1, 3, figsize=(13, 4), layout="constrained")
    turnbull.plot(axes[0], band=False)
    fit.plot(axes[1])
    curves = fit.survival(times=np.linspace(0, 48, 97))
    gap = curves.sel(treatment="radiotherapy") - curves.sel(treatment="radio_chemo")
    gap.plot(axes[2], color="C2")
    gap.plot(axes[2], simultaneous=True, color="C2")
    axes[2].axhline(0, color="grey", linewidth=0.8)
    for ax, title in zip(axes, ["Turnbull", "Bayes", "Radiotherapy less radio_chemo"], strict=True):
        ax.set(xlabel="Months", title=title)
    run.figure("figure_6_4", figure)

    means = fit.restricted_mean(48)
    contrasts = {
        "S(30), difference": gap.sel(time=30),
        "Months free of retraction up to 48, difference": means.sel(row=1) - means.sel(row=0),
        "Chance of outliving, up to 48 months": fit.prob_outlives("radiotherapy", "radio_chemo", tau=48),
    }
    table = pd.concat([estimate.to_frame()[["estimate", "sd", "lower", "upper"]] for estimate in contrasts.values()])
    run.table("comparison", table.set_axis(pd.Index(contrasts, name="radiotherapy against radio_chemo")), 3)
    return fit


def dispersed_starts(run: Run, arm: pd.DataFrame) -> None:
    """Figures 6.5 and 6.6: plain data augmentation from the thesis's five starts."""
    model = hz.DirichletSurvival(ONE_ARM, arm, prior=PRIOR)
    cells = model.cells
    watched = [cells.index[(cells.left == left) & (cells.right == right)][0] for left, right in WATCHED]
    starts = np.full((5, len(cells)), (1 - 0.7001) / (len(cells) - 3))
    for chain, weights in enumerate(starts):
        weights[np.roll(watched, -chain)[:3]] = [0.6, 0.0001, 0.1]
    initvals = [{"log_weight": np.log(weights)} for weights in starts]
    options: dict[str, Any] = {"chains": 5, "tune": 0, "cores": 1, "random_seed": 1, "progressbar": False}
    fit = model.fit(run.size(2000, 100), method="gibbs", initvals=initvals, **options)
    weights = np.exp(fit.posterior["log_weight"].to_numpy())
    traces = (weights / weights.sum(axis=-1, keepdims=True))[:, :, watched]

    figure, axes = pyplot.subplots(5, 2, figsize=(9, 8), sharex="col", sharey="row", layout="constrained")
    n = traces.shape[1]
    for k, (first, last) in enumerate(axes):
        first.plot(np.column_stack([starts[:, watched[k]], traces[:, :100, k]]).T, linewidth=0.7)
        last.plot(np.arange(n - 99, n + 1), traces[:, -100:, k].T, linewidth=0.7)
        first.set_ylabel("w({}, {}]".format(*WATCHED[k]))
    figure.supxlabel("Iteration")
    run.figure("figure_6_5", figure)

    lengths = np.arange(20, min(n, 1000) + 1, 20)
    factors = np.array([shrink_factor(traces[:, length // 2 : length]) for length in lengths])
    figure, ax = pyplot.subplots(layout="constrained")
    ax.plot(lengths, factors, label=["w({}, {}]".format(*cell) for cell in WATCHED])
    ax.set(xlabel="Last iteration", ylabel="Shrink factor")
    ax.legend(frameon=False)
    run.figure("figure_6_6", figure)
    kept = traces[:, n // 2 :]
    table = {"cell": ["({}, {}]".format(*cell) for cell in WATCHED], "mean": kept.mean(axis=(0, 1))}
    run.table("shrink_factors", pd.DataFrame({**table, "shrink factor": shrink_factor(kept)}))


def shrink_factor(chains: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's ratio of the pooled variance to the variance within chains."""
    n, within = chains.shape[1], chains.var(axis=1, ddof=1).mean(axis=0)
    return (n - 1) / n + chains.mean(axis=1).var(axis=0, ddof=1) / within


def main(run: Run) -> None:
    if run.quick:
        warnings.simplefilter("ignore", hz.ConvergenceWarning)
    data = hz.datasets.breast_cosmesis()
    chemotherapy = data[data.treatment == "radio_chemo"]
    fits = four_estimates(run, chemotherapy)
    run.diagnostics(**fits, **{"Bayes, Weibull guess": compare_arms(run, data)})
    dispersed_starts(run, chemotherapy)


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
