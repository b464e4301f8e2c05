"""The infarction analysis of the monotone Aalen thesis (sections 1.5 and 5.1), on SIMULATED data.

The real data are not public. These have the same shape and a known truth, so no number here is about patients.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from designs import INFARCTION
from matplotlib import pyplot as plt
from study import Run, start

import hazardry as hz

THESIS_CHAIN = hz.GammaChain(first_shape=0.01, first_rate=0.1, smoothness=1, jump_decay=0.05, jump_rate=3)
THESIS_BETA = hz.BetaProcess(rate=0.001 * 60, concentration=0.001)  # its rate is for minutes
TIMES = np.linspace(0, 16, 81)


def with_truth(figure: Any, title: str) -> Any:
    for ax, truth in zip(figure.axes, INFARCTION.truth(TIMES), strict=False):
        ax.plot(TIMES, truth, "k:", linewidth=2)
    figure.supxlabel(f"{title}. Simulated data; the truth is dotted.")
    return figure


def main(run: Run) -> None:
    data, formula = INFARCTION.simulate(np.random.default_rng(622), 622), INFARCTION.formula
    options = {"draws": run.size(1000, 20), "random_seed": 1, "progressbar": False}

    cox = hz.baselines.cox(formula, data)
    checks = cox.summary()[["estimate", "sd", "p_value"]].join(
        cox.test_proportional_hazards()["p_value"].rename("p_value of proportionality"), how="right"
    )
    run.table("cox", checks, digits=3)
    ax = hz.baselines.cox(formula.replace("male", "strata(male)"), data).plot_log_cumulative_hazards()
    ax.set_title("Simulated data")
    run.figure("strata", ax.figure)
    figure = cox.plot_schoenfeld()
    figure.suptitle("Scaled Schoenfeld residuals, simulated data")
    run.figure("schoenfeld", figure)

    fits = {"least squares": hz.baselines.aalen(formula, data)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hz.InconsistentEstimatorWarning)  # which is what the figure shows
        fits["NPMLE"] = hz.baselines.aalen(formula, data, method="npmle")
        fits["Beta process"] = hz.BetaProcessAalen(formula, data, prior=THESIS_BETA).fit(**options)
    run.figure("inconsistent", with_truth(hz.plot_cumulative_coefficients(fits, times=TIMES), "Estimators with jumps"))

    chains = {
        "thesis's chain": hz.GammaChainAalen(formula, data, prior=THESIS_CHAIN).fit(tune=run.size(300, 5), **options),
        "default chain": hz.GammaChainAalen(formula, data, prior=hz.GammaChain(steps="gamma")).fit(**options),
    }
    overlay = {"least squares": fits["least squares"], **chains}
    run.figure("chains", with_truth(hz.plot_cumulative_coefficients(overlay, times=TIMES), "Gamma chains"))
    figure, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
    for ax, (term, alpha) in zip(axes.flat, INFARCTION.coefficients.items(), strict=False):
        for name, fit in chains.items():
            fit.coefficients(TIMES).sel(term=term).plot(ax, label=name)
        ax.plot(TIMES, alpha(TIMES), "k:", linewidth=2)
        ax.set(title=term, ylabel="α(t)", xlabel="hours", ylim=(0, 0.3))
    chains["default chain"].plot_predictive_check(axes[1, 2], replications=run.size(400, 5))
    figure.suptitle("Coefficients, and a predictive check. Simulated data; the truth is dotted.")
    run.figure("coefficients", figure)

    values = {name: fit.cumulative_coefficients(6).values[:, 0] for name, fit in (fits | chains).items()}
    table = pd.DataFrame(
        {"truth": INFARCTION.truth([6])[:, 0], **values}, pd.Index(INFARCTION.coefficients, name="A(6 hours)")
    )
    run.table("values", table, digits=3)
    run.diagnostics(**chains)


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
