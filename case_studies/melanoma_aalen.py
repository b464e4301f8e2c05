"""The monotone Aalen model on the melanoma data: Figures 5.4 and 5.5 of the thesis, and the default priors."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from scipy import stats
from study import Run, start

import hazardry as hz

FORMULA = "Surv(years, died) ~ male + thickness + ulcer"
BETA_PRIOR = hz.BetaProcess(rate=0.001 * 365.25, concentration=0.001)  # the thesis's 0.001 a day
CHAIN_PRIOR = hz.GammaChain(first_shape=0.01, first_rate=1, smoothness=0.1, jump_decay=0.1, jump_rate=3)
TIMES = np.linspace(0, 10, 201)
OPTIONS = {"random_seed": 1, "progressbar": False}


def beside_least_squares(fit: Any, ols: Any) -> Figure:
    """The layout of Figure 5.5: each α_j on the left and its integral on the right."""
    figure, axes = plt.subplots(4, 2, figsize=(9, 9.5), sharex=True, layout="constrained")
    rates = fit.coefficients(TIMES)
    for ax, term in zip(axes[:, 0], fit.data.terms, strict=True):
        rates.sel(term=term).plot(ax)
        ax.get_legend().remove()
        ax.set_title(term)
    hz.plot_cumulative_coefficients({"gamma chains": fit, "least squares": ols}, TIMES, axes=axes[:, 1])
    for ax in axes[:-1].ravel():
        ax.set_xlabel("")
    return figure


def figure_5_4(ols: Any, npmle: Any, beta: Any) -> Figure:
    """With the thesis's own bands for the Beta processes, from (3.27) as printed, beside the exact ones."""
    fits = {"least squares": ols, "NPMLE": npmle, "Beta processes": beta}
    figure = hz.plot_cumulative_coefficients(fits, TIMES, average_intensity=True)
    printed = beta.moments(TIMES, form="as_printed")
    for ax, mean, sd in zip(figure.axes, printed["estimate"].to_numpy(), printed["sd"].to_numpy(), strict=False):
        for side in stats.norm.ppf([0.025, 0.975]):
            ax.plot(TIMES, mean + side * sd, "--", color="C2", linewidth=0.8)
    return figure


def main(run: Run) -> None:
    warnings.simplefilter("ignore", hz.InconsistentEstimatorWarning)  # showing it is the point of Figure 5.4
    melanoma = hz.datasets.melanoma()
    fits = {
        method: hz.baselines.aalen(FORMULA, melanoma, method=method)
        for method in ("ols", "wls", "nonnegative", "piecewise", "npmle")
    }
    for name, prior in (("thesis", BETA_PRIOR), ("default", None)):
        model = hz.BetaProcessAalen(FORMULA, melanoma, prior=prior)
        fits[f"Beta processes, {name} prior"] = model.fit(run.size(2500, 50), **OPTIONS)
    thesis = hz.GammaChainAalen(FORMULA, melanoma, prior=CHAIN_PRIOR)
    short = {"tune": 10} if run.quick else {}
    fits["gamma chains, thesis prior"] = thesis.fit(run.size(4000, 10), **short, **OPTIONS)
    fits["gamma chains, default prior"] = hz.GammaChainAalen(FORMULA, melanoma, prior=hz.GammaChain(steps="gamma")).fit(
        run.size(2500, 20), **short, **OPTIONS
    )

    run.figure("figure-5-4", figure_5_4(fits["ols"], fits["npmle"], fits["Beta processes, thesis prior"]))
    run.figure("figure-5-5", beside_least_squares(fits["gamma chains, thesis prior"], fits["ols"]))
    run.figure("figure-5-5-default", beside_least_squares(fits["gamma chains, default prior"], fits["ols"]))
    shown = ("Beta processes, default prior", "gamma chains, default prior", "piecewise")
    run.figure(
        "figure-5-4-default",
        hz.plot_cumulative_coefficients({name: fits[name] for name in shown}, TIMES, average_intensity=True),
    )

    lines = {}
    for name, fit in fits.items():
        at_five = fit.cumulative_coefficients(5).to_frame()
        lines[name] = {row.term: f"{row.estimate:.4f} ({row.sd:.4f})" for row in at_five.itertuples()}
        lines[name]["average intensity"] = fit.average_intensity(5).values.item()
    run.table("at-five-years", pd.DataFrame(lines).T.rename_axis("estimator"), 3)
    run.table("least-squares-tests", fits["ols"].term_tests()[["z", "p_value"]], 3)

    chains = {name: fits[f"gamma chains, {name} prior"] for name in ("thesis", "default")}
    alive = {
        f"{name} prior": (fit.cumulative_coefficients(5).draws > 0.001).mean(["chain", "draw", "time"]).to_series()
        for name, fit in chains.items()
    }
    run.table("share-of-draws-above-0.001", pd.DataFrame(alive), 3)
    run.diagnostics(**{name: fit for name, fit in fits.items() if hasattr(fit, "idata")})


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
