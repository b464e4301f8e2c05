"""Do 95% intervals under the default priors hold fixed, awkward truths?

Calibration draws its truths from the prior, so it cannot see a prior that leaks into the answers. This study can.
"""

import re
import warnings
import zlib
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from checks.coverage_cases import PARTS
from checks.coverage_truths import END, KEPT_ASIDE, TRUTHS
from matplotlib import pyplot as plt
from study import Run, start

import hazardry as hz

LEAST_MEAN, LEAST_AT_ONE_TIME = 0.9, 0.8
EXPECTED = ("ConvergenceWarning", "ExtrapolationWarning")
"""Warnings that are not counted: one short chain raises the first, and any delayed entry the second."""


def limits(estimate: hz.Estimate, draws: int) -> np.ndarray:
    """Those of the estimate's table; but where they are quantiles of a posterior, ones that suit few draws."""
    table = estimate.to_frame()
    shown = table[["lower", "upper"]].to_numpy().T
    if not hasattr(estimate, "draws"):
        return shown
    # These order statistics hold 95% of the posterior on average, however few the draws are.
    found = np.quantile(estimate.draws.to_numpy().reshape(draws, -1), [0.025, 0.975], axis=0, method="weibull")
    return np.where(table.get("no_events", False), shown, found)


def replication(part: str, name: str, model: str, draws: int, rng: np.random.Generator) -> dict[str, Any]:
    case = PARTS[part][name]
    tune = draws // 5 if model.startswith(("Gamma", "Dirichlet")) else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hz.HazardryWarning)  # those of the fit are counted below
        fit = getattr(hz.baselines if model.islower() else hz, model)(case.formula, case.simulate(rng), **case.options)
        if not model.islower():
            fit = fit.fit(draws, chains=1, tune=tune, random_seed=rng, progressbar=False)
        result: dict[str, Any] = {"warned": any(category not in EXPECTED for category, _ in fit.warnings)}
        for label, (truth, estimate) in case.targets.items():
            lower, upper = limits(estimate(fit), draws)
            result[label] = (lower <= truth) & (truth <= upper)
    return result


def scores(run: Run, part: str) -> pd.DataFrame:
    """One row for each case, model and target. The quick form takes the first case alone."""
    rows = []
    for name, case in list(PARTS[part].items())[: 1 if run.quick else None]:
        for model in case.models:
            label = re.sub(r"\W+", "-", f"{part} {name} {model}")
            function = partial(replication, part, name, model, run.size(160, 20))
            study = run.replicate(label, function, run.size(200, 1), seed=zlib.crc32(f"{part} {name}".encode()))
            for target in case.targets:
                covered, warned = study.array(target), study.array("warned")
                rows.append(
                    {
                        "case": name,
                        "target": target,
                        "model": model,
                        "times": covered.shape[1],
                        "mean": covered.mean(),
                        "least": covered.mean(axis=0).min(),
                        "warned": warned.mean(),
                        "missed in silence": (~covered & ~warned[:, None]).mean(),
                        "failed": len(study.failures),
                    }
                )
    return pd.DataFrame(rows)


def cell(row: pd.Series) -> str:
    """Percentages: the mean coverage, that at the worst time, and the fits that warned. Bold if it falls short."""
    text = f"{100 * row['mean']:.0f}" + f" / {100 * row['least']:.0f}" * int(row["times"] > 1)
    text = f"**{text}**" if row["mean"] < LEAST_MEAN or row["least"] < LEAST_AT_ONE_TIME else text
    return text + f" ({100 * row['warned']:.0f})" * bool(row["warned"] > 0.005)


def plot_truths() -> Any:
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained", sharey=True)
    times = np.linspace(0, END, 601)
    for name, curve in TRUTHS.items():
        axes[int(name in KEPT_ASIDE)].plot(times, curve(times), label=name)
    for ax, title in zip(axes, ("Used in choosing the defaults", "Kept aside"), strict=True):
        ax.set(title=title, xlabel="Time")
        ax.legend(frameon=False, loc="lower left")
    axes[0].set_ylabel("Survival")
    return figure


def main(run: Run) -> None:
    run.figure("truths", plot_truths())
    for part in run.parts:
        table = scores(run, part)
        run.table(f"{part}-in-full", table, digits=3)
        index = ["case", "target"][: 1 + (table["target"].nunique() > 1)]
        cells = table.assign(cell=table.apply(cell, axis=1))
        run.table(part, cells.pivot_table("cell", index, "model", "first", fill_value="", sort=False))


if __name__ == "__main__":
    with start(__doc__, list(PARTS)) as run:
        main(run)
