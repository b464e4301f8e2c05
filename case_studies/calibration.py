"""Simulation-based calibration (Talts and others 2018) of every Bayesian model.

If data are simulated from the prior and the posterior is right, the rank of each true value among the posterior
draws is uniform. Each quantity gets a χ² test on ten bins, and Holm's rule holds the chance of any false alarm to
5% in each part. The run fails if a real model is rejected, or if one that is broken on purpose is not.
"""

import re
import sys
import warnings
import zlib
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from checks.calibration_designs import DESIGNS
from checks.calibration_histories import HISTORIES
from checks.calibration_lifetimes import LIFETIMES
from checks.calibration_models import MODELS as MAIN_MODELS
from checks.calibration_models import PARTS as MAIN_PARTS
from checks.calibration_smooth import SMOOTH
from checks.calibration_states import STATES
from checks.calibration_terms import TERMS
from matplotlib import pyplot as plt
from scipy import stats
from study import Run, start

import hazardry as hz

KEPT, THINNING, BINS = 99, 5, 10
MODELS = MAIN_MODELS | TERMS | STATES | DESIGNS | SMOOTH | LIFETIMES | HISTORIES
PARTS = MAIN_PARTS | {"terms": list(TERMS), "states": list(STATES), "designs": list(DESIGNS), "smooth": list(SMOOTH)}
PARTS |= {"lifetimes": list(LIFETIMES), "histories": list(HISTORIES)}
REPLICATIONS = {"BetaProcessCox, frailty": 400, "GammaChainCox, frailty": 200, "models": 500, "defaults": 500}
"""By model, or else by part. For the other parts, whose fits are slower, there are 200."""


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


def calibrate(run: Run, part: str) -> bool:
    """Write a part's tables and figure, and return whether it passed."""
    counts, diagnostics = {}, []
    for name in PARTS[part]:
        seed, label = zlib.crc32(name.encode()), re.sub(r"\W+", "-", name)
        function = partial(replication, name, run.size(THINNING, 1))
        count = REPLICATIONS.get(name, REPLICATIONS.get(part, 200))
        study = run.replicate(label, function, run.size(count, 1), seed)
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
    is_broken = tests["model"].str.startswith("broken")
    tests["adjusted"] = tests.groupby(is_broken)["p"].transform(holm)
    verdicts = tests.groupby("model", sort=False).agg(
        **{"quantities": ("p", "size"), "smallest p": ("p", "min"), "adjusted": ("adjusted", "min")}
    )
    verdicts["uniform"] = np.where(verdicts["adjusted"] > 0.05, "yes", "NO")
    run.table(f"{part}-verdicts", verdicts.join(pd.DataFrame(diagnostics).set_index("model")), digits=3)
    run.table(f"{part}-tests", tests, digits=3)

    width = verdicts["quantities"].max()
    figure, axes = plt.subplots(len(verdicts), width, figsize=(1.6 * width + 1.5, 0.95 * len(verdicts)))
    figure.subplots_adjust(
        left=1.9 / figure.get_figwidth(),
        right=0.99,
        top=1 - 0.3 / figure.get_figheight(),
        bottom=0.01,
        hspace=0.5,
        wspace=0.1,
    )
    for row, name in zip(axes, verdicts.index, strict=True):
        own = {quantity: bins for (model, quantity), bins in counts.items() if model == name}
        for ax in row:
            ax.axis("off")
        row[0].text(-0.05, 0.4, name.replace(", ", ",\n"), transform=row[0].transAxes, ha="right", fontsize=8)
        for ax, (quantity, bins) in zip(row, own.items(), strict=False):
            ax.axhspan(*stats.binom.interval(0.99, bins.sum(), 1 / BINS), color="0.85")
            ax.bar(range(BINS), bins, width=0.9, color="C3" if name.startswith("broken") else "C0", alpha=0.8)
            ax.set_title(quantity, fontsize=8, pad=2)
    run.figure(f"{part}-ranks", figure)

    expected = np.where(verdicts.index.str.startswith("broken"), "NO", "yes")
    return not any(entry["failed"] for entry in diagnostics) and (run.quick or (verdicts["uniform"] == expected).all())


def main(run: Run) -> None:
    if failed := [part for part in run.parts if not calibrate(run, part)]:
        sys.exit(f"Calibration failed: see {failed[0]}-verdicts.md and replications.md.")


if __name__ == "__main__":
    with start(__doc__, list(PARTS)) as run:
        main(run)
