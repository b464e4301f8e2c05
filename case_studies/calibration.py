"""Simulation-based calibration (Talts and others 2018) of every Bayesian model.

If data are simulated from the prior and the posterior is right, the rank of each true value among the posterior
draws is uniform. Each quantity gets a χ² test on ten bins, and Holm's rule holds the chance of any false alarm to
5%. The run fails if a real model is rejected, or if the one that is broken on purpose is not.
"""

import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from calibration_models import MODELS
from matplotlib import pyplot as plt
from scipy import stats
from study import Run, start

import hazardry as hz

KEPT, THINNING, BINS = 99, 5, 10


def replication(name: str, thinning: int, rng: np.random.Generator) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hz.HazardryWarning)  # the ranks are the judge here
        model, truth, draws_of = MODELS[name](rng)
        fit = model.fit(KEPT * thinning, chains=1, random_seed=rng, progressbar=False)
        draws = np.hstack([np.reshape(part.to_numpy(), (KEPT * thinning, -1)) for part in draws_of(fit)])[::thinning]
    values = np.array(list(truth.values()))
    tied = np.isclose(draws, values, rtol=1e-9, atol=0)  # such as a survival of 1 to the last digit
    ranks = ((draws < values) & ~tied).sum(axis=0) + rng.integers(tied.sum(axis=0) + 1)
    return dict(zip(truth, ranks, strict=True)) | {"ess": fit.summary()["ess_bulk"].min()}


def holm(p_values: pd.Series) -> np.ndarray:
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


def main(run: Run) -> None:
    counts, diagnostics = {}, []
    for seed, name in enumerate(MODELS):
        label = name.replace(", ", "-").replace(" ", "-")
        study = run.replicate(label, partial(replication, name, run.size(THINNING, 1)), run.size(500, 1), seed)
        diagnostics.append(
            {
                "model": name,
                "finished": len(study.results),
                "failed": len(study.failures),
                "median ESS": np.median(study.array("ess")),
            }
        )
        for quantity, ranks in study.results.drop(columns="ess").items():
            counts[name, quantity] = np.bincount(ranks * BINS // (KEPT + 1), minlength=BINS)

    tests = pd.DataFrame(
        [(*key, stats.chisquare(bins).pvalue) for key, bins in counts.items()], columns=["model", "quantity", "p"]
    )
    is_broken = tests["model"] == "broken on purpose"
    tests["adjusted"] = tests.groupby(is_broken)["p"].transform(holm)
    verdicts = tests.groupby("model", sort=False).agg(
        **{"quantities": ("p", "size"), "smallest p": ("p", "min"), "adjusted": ("adjusted", "min")}
    )
    verdicts["uniform"] = np.where(verdicts["adjusted"] > 0.05, "yes", "NO")
    run.table("verdicts", verdicts.join(pd.DataFrame(diagnostics).set_index("model")), digits=3)
    run.table("tests", tests, digits=3)

    width = verdicts["quantities"].max()
    figure, axes = plt.subplots(len(verdicts), width, figsize=(1.6 * width + 1.5, 0.95 * len(verdicts)))
    figure.subplots_adjust(left=0.14, right=0.99, top=0.98, bottom=0.01, hspace=0.5, wspace=0.1)
    for row, name in zip(axes, verdicts.index, strict=True):
        own = {quantity: bins for (model, quantity), bins in counts.items() if model == name}
        for ax in row:
            ax.axis("off")
        row[0].text(-0.05, 0.4, name.replace(", ", ",\n"), transform=row[0].transAxes, ha="right", fontsize=8)
        for ax, (quantity, bins) in zip(row, own.items(), strict=False):
            ax.axhspan(*stats.binom.interval(0.99, bins.sum(), 1 / BINS), color="0.85")
            ax.bar(range(BINS), bins, width=0.9, color="C3" if name.startswith("broken") else "C0", alpha=0.8)
            ax.set_title(quantity, fontsize=8, pad=2)
    run.figure("ranks", figure)

    expected = np.where(verdicts.index == "broken on purpose", "NO", "yes")
    if any(entry["failed"] for entry in diagnostics) or not (run.quick or (verdicts["uniform"] == expected).all()):
        sys.exit("Calibration failed: see verdicts.md and replications.md.")


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
