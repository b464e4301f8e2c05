"""Gamma chains against least squares: Tables 4.1 and 4.2 and Figure 4.1 of the monotone Aalen thesis."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from designs import THESIS
from matplotlib import pyplot as plt
from study import Run, start

import hazardry as hz

PRIORS = {
    "prior 1": hz.GammaChain(first_shape=0.1, first_rate=0.1, smoothness=0.5, jump_decay=1, jump_rate=25),
    "prior 2": hz.GammaChain(first_shape=0.1, first_rate=0.1, smoothness=0.2, jump_decay=0.5, jump_rate=35),
    "default": hz.GammaChain(steps="gamma"),
}
END = 0.17
TIMES = np.linspace(0, END, 101)[1:]

# The thesis's values for A1, A2 and A3: bias, MSE, MAE, supremum, surface, and the 95% band's coverage.
PRINTED = {
    ("prior 1", 25): (
        "0.013 0.001 0.013 0.131 0.066 0.97 "
        "0.001 0 0.004 0.051 0.069 0.99 "
        "0.001 0 0.005 0.054 0.094 0.99"
    ),
    ("prior 1", 50): (
        "0.011 0.001 0.011 0.114 0.062 0.96 "
        "-0.001 0 0.004 0.054 0.063 0.97 "
        "-0.001 0 0.004 0.05 0.091 0.96"
    ),
    ("prior 1", 80): (
        "0.009 0.001 0.01 0.105 0.056 0.93 "
        "-0.002 0 0.004 0.056 0.059 0.92 "
        "-0.002 0 0.005 0.051 0.087 0.98"
    ),
    ("prior 2", 25): (
        "0.013 0.002 0.013 0.131 0.066 0.97 "
        "0.001 0.003 0.004 0.051 0.069 0.99 "
        "0.001 0.004 0.005 0.055 0.094 0.99"
    ),
    ("prior 2", 50): (
        "0.011 0.003 0.011 0.116 0.062 0.97 "
        "-0.001 0.001 0.005 0.056 0.064 0.97 "
        "-0.001 0.002 0.004 0.058 0.091 0.96"
    ),
    ("prior 2", 80): (
        "0.009 0.002 0.015 0.105 0.059 0.94 "
        "-0.002 0.001 0.006 0.058 0.062 0.92 "
        "-0.003 0.002 0.005 0.053 0.091 0.99"
    ),
    ("least squares", 25): (
        "-0.001 0.017 0.038 0.44 0.165 0.74 "
        "0.005 0.016 0.035 0.431 0.153 0.63 "
        "0.002 0.028 0.046 0.598 0.206 0.52"
    ),
    ("least squares", 50): (
        "-0.004 0.005 0.021 0.273 0.107 0.82 "
        "0.004 0.005 0.021 0.291 0.101 0.43 "
        "-0.001 0.011 0.032 0.413 0.144 0.49"
    ),
    ("least squares", 80): (
        "-0.003 0.004 0.019 0.229 0.084 0.66 "
        "0.001 0.003 0.016 0.214 0.076 0.4 "
        "-0.001 0.006 0.024 0.312 0.109 0.37"
    ),
}  # fmt: skip
MEASURES = ["bias", "MSE", "MAE", "supremum", "surface", "coverage"]


def replication(n: int, draws: int, rng: np.random.Generator) -> dict[str, Any]:
    data, result = THESIS.simulate(rng, n), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hz.HazardryWarning)  # R-hat is recorded below
        fits = {"least squares": hz.baselines.aalen(THESIS.formula, data)}
        for name, prior in PRIORS.items():
            model = hz.GammaChainAalen(THESIS.formula, data, prior=prior)
            fits[name] = model.fit(draws, chains=2, tune=draws // 2, cores=1, random_seed=rng, progressbar=False)
            result[f"{name} r_hat"] = fits[name].summary()["r_hat"].max()
        for name, fit in fits.items():
            curves = fit.cumulative_coefficients(TIMES)
            columns = [curves.to_frame()[["estimate", "lower", "upper"]], curves.to_frame(0.99)[["lower", "upper"]]]
            result[name] = np.hstack(columns).T.reshape(5, 3, -1).round(5)
    return result


def scores(curves: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each measure for each term. `curves` has the axes replication, (estimate and limits), term and time."""
    estimate, lower, upper, lower99, upper99 = np.moveaxis(curves, 1, 0)
    error = estimate - truth
    integrals = [END * values.mean(axis=(0, 2)) for values in (error, error**2, np.abs(error), upper - lower)]
    covered = [((a <= truth) & (truth <= b)).all(axis=2).mean(axis=0) for a, b in ((lower, upper), (lower99, upper99))]
    return np.transpose([*integrals[:3], np.abs(error).max(axis=2).mean(axis=0), integrals[3], *covered])


def main(run: Run) -> None:
    truth, rows, diagnostics = THESIS.truth(TIMES), [], []
    figure, axes = plt.subplots(3, 3, figsize=(10, 8), layout="constrained", sharex=True)
    for n, panels in zip((25, 50, 80), axes, strict=True):
        study = run.replicate(f"n{n}", partial(replication, n, run.size(200, 10)), run.size(100, 1), seed=n)
        for name in (*PRIORS, "least squares"):
            printed = np.reshape(PRINTED.get((name, n), "- " * 18).split(), (3, 6))
            for j, ours in enumerate(scores(study.array(name), truth)):
                cells = {
                    m: f"{value:.3f} ({theirs})" for m, value, theirs in zip(MEASURES, ours, printed[j], strict=False)
                }
                rows.append({"term": f"A{j + 1}", "estimator": name, "n": n, **cells, "coverage of 99%": ours[-1]})
        for name in PRIORS:
            r_hat = study.array(f"{name} r_hat")
            diagnostics.append({"n": n, "prior": name, "median R-hat": np.median(r_hat), "largest R-hat": r_hat.max()})
        for j, ax in enumerate(panels):
            for name, colour in (("least squares", "0.5"), ("prior 1", "C0"), ("default", "C1")):
                estimate, lower, upper = study.array(name)[:, :3, j].mean(axis=0)
                ax.plot(TIMES, estimate, "--", color=colour, label=name)
                ax.fill_between(TIMES, lower, upper, color=colour, alpha=0.15, linewidth=0)
            ax.plot(TIMES, truth[j], "k", label="truth")
            ax.set(title=f"A{j + 1}, n = {n}", xlabel="time" * (n == 80))
    axes[0, 0].legend(frameon=False)
    run.figure("averages", figure)
    run.table("scores", pd.DataFrame(rows).sort_values("term", kind="stable"))
    run.table("diagnostics", pd.DataFrame(diagnostics))


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
