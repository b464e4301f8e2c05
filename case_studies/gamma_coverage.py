"""Do the default gamma-chain prior's bands cover the truth, and does it beat least squares?

Each design is scored at 20 times, up to when a tenth of the subjects are left on average.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from designs import INFARCTION, THESIS
from matplotlib import pyplot as plt
from study import Run, start

import hazardry as hz

DESIGNS = {"thesis": (THESIS, 80, 0.45), "infarction": (INFARCTION, 622, 12.0)}


def replication(name: str, draws: int, rng: np.random.Generator) -> dict[str, Any]:
    design, n, end = DESIGNS[name]
    data, times = design.simulate(rng, n), np.linspace(0, end, 21)[1:]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hz.HazardryWarning)  # those of the fit are counted below
        fit = hz.GammaChainAalen(design.formula, data).fit(draws, cores=1, random_seed=rng, progressbar=False)
        bayes = fit.cumulative_coefficients(times).to_frame()
        least_squares = hz.baselines.aalen(design.formula, data).cumulative_coefficients(times).values
    bands = {column: bayes[column].to_numpy().reshape(-1, len(times)) for column in ("estimate", "lower", "upper")}
    return bands | {"least_squares": least_squares, "r_hat": fit.summary()["r_hat"].max(), "warned": bool(fit.warnings)}


def main(run: Run) -> None:
    rows, (figure, axes) = [], plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained", sharey=True)
    for ax, (name, (design, _, end)) in zip(axes, DESIGNS.items(), strict=True):
        study = run.replicate(name, partial(replication, name, run.size(1000, 50)), run.size(200, 2), seed=4)
        times = np.linspace(0, end, 21)[1:]
        truth = design.truth(times)
        covered = (study.array("lower") <= truth) & (truth <= study.array("upper"))
        for j, term in enumerate(design.coefficients):
            error = {key: np.mean((study.array(key)[:, j] - truth[j]) ** 2) for key in ("estimate", "least_squares")}
            rows.append(
                {
                    "design": name,
                    "term": term,
                    "coverage": covered[:, j].mean(),
                    "its standard error": covered[:, j].mean(axis=1).std() / np.sqrt(len(covered)),
                    "squared error over least squares'": error["estimate"] / error["least_squares"],
                    "smallest estimate over truth": study.array("estimate")[:, j, -1].min() / truth[j, -1],
                }
            )
            ax.plot(times, covered[:, j].mean(axis=0), label=term)
        ax.axhspan(0.90, 0.99, color="0.92", zorder=0)
        ax.set(title=f"{name} design", xlabel="time", ylabel="Coverage of the 95% band", ylim=(0.8, 1))
        ax.legend(frameon=False, loc="lower center", ncols=3)
        diagnostics = {
            "fits": len(covered),
            "largest R-hat": study.array("r_hat").max(),
            "fits that warned": study.array("warned").sum(),
        }
        run.table(f"diagnostics-{name}", pd.DataFrame([diagnostics]))
    run.table("coverage", pd.DataFrame(rows), digits=3)
    run.figure("coverage", figure)


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
