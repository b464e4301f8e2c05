"""The joint (DGL) and the two-step (ModGL) estimators for doubly censored data.

These are Tables 3.1 to 3.4 and Figures 3.1 to 3.6 of the interval-censoring thesis. Each fit is scored twice: as the
text reads, and by a guess at what the thesis's program did, which only its numbers support.
"""

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from designs import SHORT, censor
from matplotlib import pyplot
from study import Run, start

import hazardry as hz

FORMULA = 'DoubleInterval(origin_left, origin_right, end_left, end_right, closed="both") ~ scenario'
METHODS = ("DGL", "ModGL")
CONTROL = "ModGL, whole units"
"""ModGL on DGL's rounded data, which tells the effect of the method from that of the rounding."""
READINGS = ("text", "guess")
DECILES = np.arange(1, 10) / 10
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


def on_whole_units(table: pd.DataFrame) -> pd.DataFrame:
    """The rows on the lattice of section 2.3, where origins and latencies are at least 1."""
    seen, first = np.isfinite(table.end_right), table.origin_left.clip(1)
    end = np.maximum(table.end_left.round(), first + seen)
    last = table.origin_right.where(~seen, np.minimum(table.origin_right, end - 1))
    return table.assign(origin_left=first, origin_right=last, end_left=end, end_right=end.where(seen, np.inf))


def true_survival(times: np.ndarray, shape: float) -> np.ndarray:
    return np.exp(-((times / 10) ** shape))


def step_curve(drops: np.ndarray, survival: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.append(1.0, survival)[np.searchsorted(drops, times, side="right")]


def distances(drops: np.ndarray, survival: np.ndarray, shape: float, last: float) -> tuple[float, float]:
    """D1 and D2 of section 3.2: the L2 and the largest distance to the true curve, up to the time `last`."""
    times = np.unique(np.append(np.linspace(0, last, 300), drops[drops < last]))
    estimate, truth = step_curve(drops, survival, times[:-1]), true_survival(times, shape)
    before, after = estimate - truth[:-1], estimate - truth[1:]
    squares = np.diff(times) @ (before**2 + before * after + after**2) / 3
    return np.sqrt(squares), np.abs([before, after]).max()


def distances_on_grid(drops: np.ndarray, survival: np.ndarray, shape: float, last: float) -> tuple[float, float]:
    """The same at steps of 0.2. Table 3.2 has a floor of 0.2466, and the true F(0.8) is 0.2464."""
    times = np.arange(5 * last) / 5
    gap = step_curve(drops, survival, times) - true_survival(times, shape)
    return np.sqrt(gap @ gap / 5), np.abs(gap).max()


def score(sets: np.ndarray, sample: np.ndarray, shape: float) -> tuple[Any, np.ndarray]:
    """The distances under each reading, and the deciles, which are infinite where the curve does not reach them.

    By the text, the distances run to t* of section 2.3, the longest latency that an observed end allows. By the
    guess, censored ends count towards t* too, and the curve drops to 0 at the start of its last, unbounded set.
    """
    left, right, _, survival = sets.T
    middle, longest, seen = (left + right) / 2, sample[:, 2] - sample[:, 0], np.isfinite(sample[:, 3])
    text = distances(middle, survival, shape, longest[seen].max())
    guess = distances_on_grid(np.where(np.isfinite(right), middle, left), survival, shape, longest.max())
    return (text, guess), middle[np.argmax(survival[:, None] <= 1 - DECILES + 1e-9, axis=0)]


def replication(rng: np.random.Generator) -> dict[str, Any]:
    """One sample of every scenario, fitted as the groups of one table."""
    samples = [simulate(*scenario, rng) for scenario in SCENARIOS.itertuples(index=False)]
    table = pd.DataFrame(np.vstack(samples), columns=["origin_left", "origin_right", "end_left", "end_right"])
    table["scenario"] = np.repeat(SCENARIOS.index, SCENARIOS.n)
    rounded, result = on_whole_units(table), {}
    fits = {
        "DGL": hz.baselines.double_interval(FORMULA, rounded, method="dgl", resolution=1, variance="none"),
        "ModGL": hz.baselines.double_interval(FORMULA, table, variance="none"),
        CONTROL: hz.baselines.double_interval(FORMULA, rounded, variance="none"),
    }
    for name, fit in fits.items():
        sets = fit.support().to_numpy()
        scores = [score(sets[sets[:, 0] == k, 1:], samples[k], shape) for k, shape in enumerate(SCENARIOS["shape"])]
        result[name], result[f"{name} deciles"] = map(np.array, zip(*scores, strict=True))
        result[f"{name} breach"] = fit.kuhn_tucker
    return result


def tables(run: Run, study: Any) -> None:
    """Tables 3.1 to 3.4 in the thesis's layout, and how near each reading comes to them."""
    lines = []
    for d, distance in enumerate(PRINTED):
        printed = np.array(PRINTED[distance].split(), dtype=float).reshape(18, 2, 3)
        for m, name in enumerate(METHODS):
            values = study.array(name)[..., d]
            means = dict(zip(READINGS, values.mean(axis=0).T, strict=True))
            error = (values.std(axis=0) / values.mean(axis=0)).max(axis=1) / np.sqrt(len(values))
            lines.append(
                SCENARIOS.assign(distance=distance, method=name, **means, thesis=printed[:, m].ravel(), error=error)
            )
    long = pd.concat(lines, ignore_index=True)
    long["cell"] = [" ".join(f"{value:.2f}" for value in row) for row in long[[*READINGS, "thesis"]].to_numpy()]
    long["column"] = long["method"] + ", shape " + long["shape"].map("{:g}".format)
    for number, (origin, distance) in enumerate(itertools.product(["uniform", "Weibull"], PRINTED), 1):
        part = long[(long.origin == origin) & (long.distance == distance)]
        table = part.pivot(index=["n", "censored %"], columns="column", values="cell")
        run.table(f"table_3_{number}", table[part.column.unique()])

    rows = []
    for (origin, method), part in long.groupby(["origin", "method"], sort=False):
        ratios = {reading: np.quantile(part[reading] / part.thesis, [0.5, 0, 1]) for reading in READINGS}
        cells = {f"{reading} / thesis": "{:.2f} ({:.2f} to {:.2f})".format(*ratios[reading]) for reading in READINGS}
        rows.append({"origin": origin, "method": method, **cells, "largest error": f"{part.error.max():.1%}"})
    run.table("summary", pd.DataFrame(rows))

    dgl = study.array("DGL").mean(axis=0)
    wins = {name: (study.array(name).mean(axis=0) < dgl).sum(axis=(0, 2)) for name in ("ModGL", CONTROL)}
    run.table("closer_than_dgl_of_108", pd.DataFrame(wins, pd.Index(READINGS, name="reading")))

    figure, axes = pyplot.subplots(1, 2, figsize=(9, 4.4), layout="constrained", sharey=True)
    for reading, ax in zip(READINGS, axes, strict=True):
        for (method, origin), part in long.groupby(["method", "origin"], sort=False):
            ax.plot(part.thesis, part[reading], "o", markersize=4, alpha=0.7, label=f"{method}, {origin} origin")
        ax.axline((0.2, 0.2), slope=1, color="grey", linewidth=0.8)
        ax.set(xlabel="Mean distance in the thesis", title=f"By the {reading}")
    axes[0].set_ylabel("Mean distance here")
    axes[0].legend(frameon=False, fontsize="small")
    run.figure("against_the_thesis", figure)


def decile_figures(run: Run, study: Any) -> None:
    """Figures 3.1 to 3.6: the mean squared error of DGL's deciles over ModGL's, for 30 rows.

    A ratio is over the samples in which every curve reaches the decile, and is left out if under half do.
    """
    truth = 10 * (-np.log1p(-DECILES)) ** (1 / SCENARIOS["shape"].to_numpy()[:, None])
    errors = np.array([study.array(f"{name} deciles") - truth for name in (*METHODS, CONTROL)])
    reached = np.isfinite(errors).all(axis=0)
    squares = (np.where(reached, errors, 0) ** 2).sum(axis=1)
    ratios = squares[0] / np.where(reached.mean(axis=0) >= 0.5, squares[1:], np.nan)
    figure, axes = pyplot.subplots(2, 3, figsize=(11, 6), layout="constrained", sharex=True, sharey=True)
    panels, rows = SCENARIOS[SCENARIOS.n == 30].groupby(["origin", "shape"], sort=False), []
    for number, (((origin, shape), part), ax) in enumerate(zip(panels, axes.flat, strict=True), 1):
        for colour, (k, censored) in enumerate(part["censored %"].items()):
            ax.semilogy(DECILES, ratios[0, k], "o-", color=f"C{colour}", label=f"{censored}% censored")
            ax.semilogy(DECILES, ratios[1, k], ":", color=f"C{colour}")
        ax.axhline(1, color="grey", linewidth=0.8)
        ax.set_yticks([0.5, 1, 2, 4], ["0.5", "1", "2", "4"])
        ax.minorticks_off()
        ax.set_title(f"3.{number}: {origin} origin, shape {shape:g}")
        medians = np.nanmedian(ratios[:, part.index], axis=(1, 2))
        rows.append({"origin": origin, "shape": shape, "ModGL": medians[0], CONTROL: medians[1]})
    axes[0, 0].legend(frameon=False)
    figure.supxlabel("Decile")
    figure.supylabel("Mean squared error, DGL / ModGL")
    run.figure("figures_3_1_to_3_6", figure)
    run.table("median_ratio_of_deciles", pd.DataFrame(rows), 3)


def main(run: Run) -> None:
    warnings.simplefilter("ignore", hz.ConvergenceWarning)  # reported below, from each fit's own figure
    study = run.replicate("double_censoring", replication, run.size(500, 1), seed=3)
    tables(run, study)
    decile_figures(run, study)
    breaches = [study.array(f"{name} breach").max() for name in METHODS]
    run.table("diagnostics", pd.DataFrame({"method": METHODS, "largest Kuhn-Tucker breach": breaches}), digits=2)


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
