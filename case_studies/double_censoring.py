"""The joint (DGL) and the two-step (ModGL) estimators for doubly censored data: the thesis's Tables 3.1 to 3.4."""

import itertools
import warnings

import numpy as np
import pandas as pd
from matplotlib import pyplot
from study import Run, start
from visit_schedules import SHORT, censor

import hazardry as hz

FORMULA = 'DoubleInterval(origin_left, origin_right, end_left, end_right, closed="both") ~ scenario'
METHODS = {"DGL": {"method": "dgl", "resolution": 1}, "ModGL": {"method": "modgl"}}
SCENARIOS = pd.DataFrame(
    itertools.product(["uniform", "Weibull"], [30, 50, 100], [10, 30, 50], [4, 1, 0.5]),
    columns=["origin", "n", "censored %", "shape"],
)
# The thesis's means. A line is one origin and n; it runs over the censoring, then the method, then the shape.
PRINTED = {
    "L2": """
    .3653 .4426 .6010 .3157 .4195 .5695  .4212 .4855 .5618 .3450 .4399 .5117  .4772 .5536 .5286 .3759 .5048 .5438
    .3191 .3552 .4956 .2836 .3324 .4523  .3758 .4160 .4874 .3034 .3745 .4409  .4270 .4963 .4924 .3300 .4360 .4849
    .2707 .2654 .4034 .2500 .2474 .3506  .3252 .3408 .4029 .2603 .3014 .3621  .3694 .4429 .4581 .2793 .3634 .4309
    .3473 .4336 .5767 .3102 .4139 .5667  .3679 .4443 .4848 .3353 .4442 .5075  .4061 .4752 .4595 .3696 .5187 .5532
    .3028 .3454 .4529 .2779 .3309 .4463  .3200 .3768 .4076 .2960 .3800 .4468  .3586 .4083 .3892 .3301 .4596 .5014
    .2551 .2573 .3469 .2454 .2495 .3475  .2643 .2995 .3122 .2519 .3156 .3729  .2855 .3249 .3093 .2707 .3904 .4531
    """,
    "sup": """
    .2776 .2029 .2549 .2310 .1851 .2104  .3175 .2304 .2666 .2547 .2198 .2690  .3553 .2879 .2941 .2732 .3070 .3638
    .2483 .1675 .2482 .2132 .1516 .1912  .2847 .1952 .2565 .2284 .1890 .2498  .3186 .2555 .2818 .2460 .2709 .3416
    .2111 .1320 .2466 .1915 .1209 .1731  .2494 .1594 .2486 .1988 .1579 .2342  .2801 .2300 .2753 .2129 .2428 .3233
    .2634 .2010 .2501 .2282 .1849 .2166  .2782 .2229 .2685 .2483 .2364 .2794  .3075 .2728 .3089 .2751 .3436 .3843
    .2339 .1648 .2206 .2091 .1522 .1986  .2486 .1912 .2432 .2228 .2054 .2643  .2751 .2343 .2777 .2488 .3084 .3663
    .2000 .1285 .1960 .1889 .1206 .1806  .2071 .1538 .2171 .1935 .1784 .2488  .2225 .1912 .2473 .2077 .2778 .3479
    """,
}


def simulate(origin: str, n: int, censored: int, shape: float, rng: np.random.Generator) -> np.ndarray:
    """One sample, as the four columns of the outcome. The study ends when the given share is still to fail."""
    origins = rng.uniform(1, 16, n) if origin == "uniform" else 10 * rng.weibull(3, n)
    end = origins + 10 * rng.weibull(shape, n)
    closing = np.quantile(end, 1 - censored / 100)
    ends = np.minimum(end, closing), np.where(end <= closing, end, np.inf)
    return np.column_stack([*censor(origins, SHORT, rng), *ends])


def distances(drops: np.ndarray, survival: np.ndarray, shape: float, last: float) -> tuple[float, float]:
    """The L2 and the largest distance from a step curve to the true one, up to the time `last`."""
    times = np.unique(np.append(np.linspace(0, last, 300), drops[drops < last]))
    estimate = np.append(1.0, survival)[np.searchsorted(drops, times[:-1], side="right")]
    truth = np.exp(-((times / 10) ** shape))
    before, after = estimate - truth[:-1], estimate - truth[1:]
    squares = np.diff(times) @ (before**2 + before * after + after**2) / 3
    return np.sqrt(squares), np.abs([before, after]).max()


def replication(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """One sample of every scenario, fitted as the groups of one table."""
    samples = [simulate(*scenario, rng) for scenario in SCENARIOS.itertuples(index=False)]
    table = pd.DataFrame(np.vstack(samples), columns=["origin_left", "origin_right", "end_left", "end_right"])
    table["scenario"] = np.repeat(SCENARIOS.index, SCENARIOS.n)
    last = [(sample[:, 3] - sample[:, 0])[np.isfinite(sample[:, 3])].max() for sample in samples]
    result = {}
    for name, options in METHODS.items():
        fit = hz.baselines.double_interval(FORMULA, table, variance="none", **options)
        scenario, left, right, _, survival = fit.support().to_numpy().T
        result[name] = np.array([
            distances((left + right)[scenario == k] / 2, survival[scenario == k], shape, last[k])
            for k, shape in enumerate(SCENARIOS["shape"])
        ])  # fmt: skip
        result[f"{name} breach"] = np.array(fit.kuhn_tucker)
    return result


def main(run: Run) -> None:
    warnings.simplefilter("ignore", hz.ConvergenceWarning)  # counted below, from each fit's own figure
    study = run.replicate("double_censoring", replication, run.size(500, 2), seed=3)
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 4.4), layout="constrained")
    for d, (distance, ax) in enumerate(zip(PRINTED, axes, strict=True)):
        printed = np.array(PRINTED[distance].split(), dtype=float).reshape(18, 2, 3)
        table = SCENARIOS.copy()
        for m, name in enumerate(METHODS):
            values, theirs = study.array(name)[:, :, d], printed[:, m].ravel()
            table[name] = [f"{mean:.3f} ({sd:.2f})" for mean, sd in zip(values.mean(0), values.std(0), strict=True)]
            table[f"{name}, thesis"] = theirs
            for shape, marker in ((4, "o"), (1, "s"), (0.5, "^")):
                chosen = (SCENARIOS["shape"] == shape).to_numpy()
                label = f"{name}, shape {shape:g}"
                ax.plot(theirs[chosen], values.mean(0)[chosen], marker, color=f"C{m}", alpha=0.7, label=label)
        ax.axline((0.2, 0.2), slope=1, color="grey", linewidth=0.8)
        ax.set(xlabel="Thesis", ylabel="hazardry", title=f"Mean {distance} distance")
        for number, origin in ((1 + d, "uniform"), (3 + d, "Weibull")):
            run.table(f"table_3_{number}", table[table.origin == origin].drop(columns="origin"))
    axes[0].legend(frameon=False, fontsize="small")
    run.figure("against_the_thesis", figure)
    breaches = np.array([study.array(f"{name} breach") for name in METHODS])
    maxima = {
        "largest Kuhn-Tucker breach": breaches.max(axis=1),
        "replications above 1e-6": (breaches > 1e-6).sum(axis=1),
    }
    run.table("diagnostics", pd.DataFrame({"method": list(METHODS), **maxima}), digits=2)


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
