"""Cut real studies short, predict the rest, and hold the predictions against what then happened.

Each study is taken to the time H at which a tenth of it, or 20 subjects, are still at risk. It is cut at H / 2 and at
H / 4, and each method predicts S(H) given survival to the cut. Simulated studies whose hazards rise are scored alike.
"""

import warnings
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from study import Run, start

import hazardry as hz

FORMULA, CUTS = "Surv(t, e) ~ 1", (2, 4)
STUDIES = dict(list(hz.datasets.long_follow_up().groupby("set", observed=True)))
KEPT_ASIDE = sorted(STUDIES)[2::3]
"""These had no part in choosing the default tail."""
RISING: dict[str, Callable[[Any], Any]] = {
    "Weibull, shape 1.5": lambda t: 2.3 * t**1.5,
    "Weibull, shape 2.5": lambda t: 2.3 * t**2.5,
    "Gompertz": lambda t: 2.3 * np.expm1(2.5 * t) / np.expm1(2.5),
    "bathtub": lambda t: 0.6 * t**0.5 + 1.7 * t**4,
}
"""Cumulative hazards that leave a tenth alive at time 1."""
MODELS: dict[str, Callable[..., Any]] = {
    "SplineCox": hz.SplineCox,
    "SplineCox, constant tail": partial(hz.SplineCox, tail=hz.Tail(slope=0, slope_sd=0, trend=0, wander=0)),
    "SplineCox, trend goes on": partial(hz.SplineCox, tail=hz.Tail(trend=1)),
    "GammaChainCox": hz.GammaChainCox,
    'GammaChainCox, tail="prior"': partial(hz.GammaChainCox, tail="prior"),
    "BetaProcessCox": hz.BetaProcessCox,
}
DISTRIBUTIONS = ("exponential", "weibull", "gompertz", "gamma", "lognormal", "loglogistic", "gengamma")


def best_by_aic(names: tuple[str, ...], formula: str, rows: pd.DataFrame) -> Any:
    best = min(names, key=lambda name: hz.baselines.parametric(formula, rows, distribution=name).aic)
    return hz.ParametricSurvival(formula, rows, distribution=best)


MODELS["Best of three by AIC"] = partial(best_by_aic, ("weibull", "lognormal", "loglogistic"))
MODELS["Best of seven by AIC"] = partial(best_by_aic, DISTRIBUTIONS)


def scores(rows: pd.DataFrame, cut: float, end: float, seen: float, error: float, draws: int, seed: int) -> list[dict]:
    """Each method's prediction, against a value that was `seen` with some standard `error`."""
    short, found = rows.assign(t=rows["t"].clip(upper=cut), e=rows["e"] * (rows["t"] <= cut)), []
    for method, build in MODELS.items():
        with warnings.catch_warnings(action="ignore", category=hz.HazardryWarning):
            fit = build(FORMULA, short).fit(draws, chains=1, random_seed=seed, progressbar=False)
            drawn = np.sort(fit.survival(times=end, given=cut).draws.to_numpy().ravel())
        lower, upper = np.quantile(drawn + error * np.random.default_rng(seed).standard_normal(draws), [0.025, 0.975])
        spread = (2 * np.arange(1, draws + 1) - draws - 1) @ drawn / draws**2  # half the mean gap between two draws
        found.append(
            {
                "method": method,
                "coverage": lower <= seen <= upper,
                "width": np.ptp(np.quantile(drawn, [0.025, 0.975])),
                "CRPS": np.abs(drawn - seen).mean() - spread,
                "bias": drawn.mean() - seen,
            }
        )
    return found


def real(draws: int, name: str) -> list[dict]:
    rows, found = STUDIES[name], []
    end, whole = np.sort(rows["t"])[-max(len(rows) // 10, 20)], hz.baselines.kaplan_meier(FORMULA, rows)
    for cut in end / np.array(CUTS):
        seen = whole.survival(times=end, given=cut).to_frame().iloc[0]
        found += scores(rows, cut, end, seen["estimate"], seen["sd"], draws, zlib.crc32(name.encode()))
    return [row | {"study": name} for row in found]


def simulated(draws: int, case: tuple[str, int]) -> list[dict]:
    cumulative, grid, seed = RISING[case[0]], np.linspace(0, 4, 4001), zlib.crc32(str(case).encode())
    rows = pd.DataFrame(
        {"t": np.interp(np.random.default_rng(seed).exponential(size=500), cumulative(grid), grid), "e": 1}
    )
    cut = 1 / CUTS[case[1] % 2]
    return [
        row | {"truth": case[0]}
        for row in scores(rows, cut, 1, np.exp(cumulative(cut) - cumulative(1)), 0, draws, seed)
    ]


def plot_studies(names: list[str], draws: int) -> Any:
    figure, axes = plt.subplots(
        -(-len(names) // 5), min(len(names), 5), figsize=(13, 7.5), layout="constrained", squeeze=False
    )
    for ax, name in zip(axes.ravel(), names, strict=True):
        rows = STUDIES[name]
        end = np.sort(rows["t"])[-max(len(rows) // 10, 20)]
        short, times = (
            rows.assign(t=rows["t"].clip(upper=end / 4), e=rows["e"] * (rows["t"] <= end / 4)),
            np.linspace(0, end, 60),
        )
        with warnings.catch_warnings(action="ignore", category=hz.HazardryWarning):
            for method, colour in (("SplineCox", "C0"), ("Best of three by AIC", "C1")):
                fit = MODELS[method](FORMULA, short).fit(draws, chains=1, random_seed=1, progressbar=False)
                table = fit.survival(times=times).to_frame()
                ax.fill_between(
                    times, table["lower"], table["upper"], color=colour, alpha=0.25, linewidth=0, label=method
                )
        seen = hz.baselines.kaplan_meier(FORMULA, rows).survival(times=times).to_frame()
        ax.plot(times, seen["estimate"], "k", linewidth=1.2, label="What happened")
        ax.axvline(end / 4, color="0.4", linestyle=":")
        ax.set(title=name + " (kept aside)" * (name in KEPT_ASIDE), ylim=(0, 1.02), xticks=[])
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def main(run: Run) -> None:
    draws, names = run.size(1000, 200), sorted(STUDIES)[5:7] if run.quick else sorted(STUDIES)
    table = pd.DataFrame([row for rows in run.executor.map(partial(real, draws), names) for row in rows])
    measures = ["coverage", "width", "CRPS", "bias"]
    run.table("all", table.groupby("method", sort=False)[measures].mean(), digits=3)
    run.table(
        "kept-aside", table[table["study"].isin(KEPT_ASIDE)].groupby("method", sort=False)[measures].mean(), digits=3
    )
    cases = [(name, k) for name in list(RISING)[: run.size(4, 1)] for k in range(run.size(20, 1))]
    rising = pd.DataFrame([row for rows in run.executor.map(partial(simulated, draws), cases) for row in rows])
    means = rising.groupby(["method", "truth"], sort=False)[measures].mean()
    cells = means.apply(lambda row: f"{100 * row['coverage']:.0f} / {row['CRPS']:.2f}", axis=1)
    run.table("rising", cells.unstack(sort=False))
    run.figure("studies", plot_studies(names, draws))


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
