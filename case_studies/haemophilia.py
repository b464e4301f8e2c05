"""HIV infection and the latency of AIDS in haemophiliacs: the thesis's Figures 2.2 to 2.5 and their tables."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot
from study import Run, start

import hazardry as hz

FORMULA = 'DoubleInterval(infection_left, infection_right, aids_left, aids_right, closed="both") ~ treatment'
METHODS = {"DGL": "dgl", "GL": "gl", "ModGL": "modgl"}
# The thesis's ModGL estimates: half-years, survival, and its standard deviation.
PRINTED = {
    ("infection", "heavy"): """6 .9591 .0035  7 .8624 .0037  8 .8624 .0037  9 .8623 .0037  10 .6052 .0085
        11 .5497 .0070  12 .4424 .0073  13 .2930 .0058  14 .2595 .0066  15 .0618 .0024  16 .0615 .0024""",
    ("infection", "light"): """3 .9666 .0015  5 .9666 .0015  8 .9389 .0025  10 .9031 .0040  11 .8246 .0045
        12 .6700 .0044  13 .5307 .0049  14 .4862 .0045  15 .4135 .0043  16 .2688 .0051  17 .2625 .0197""",
    ("latency", "heavy"): """1 .9858 .0013  2 .9858 .0013  3 .9553 .0024  4 .9553 .0024  5 .8637 .0042
        6 .8090 .0046  7 .7605 .0061  8 .7277 .0050  9 .7115 .0064  10 .7097 .0366  11 .6546 .0221
        12 .6017 .0531  13 .5995 .0531  14 .5099 .0491""",
    ("latency", "light"): """1 .9895 .0008  2 .9895 .0008  3 .9704 .0017  4 .9592 .0043  5 .9221 .0053
        6 .9221 .0053  7 .9072 .0057  8 .8747 .0057  9 .8122 .1474  10 .8115 .1841  11 .8115 .1841
        12 .7821 .1666  13 .7820 .0493""",
}
SIMULATED_TIMES = np.array([2, 4, 6, 8, 10, 12, 14, 16])


def flagged(table: pd.DataFrame) -> np.ndarray:
    """Which standard errors of a table are marked as unreliable."""
    return np.broadcast_to(table.get("unreliable_sd", False), len(table))


def replication(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """ModGL's latency curve and its errors, for a simulated group like the heavily treated one."""
    infection, width = np.ceil(13 * rng.weibull(4, 105)), rng.choice([1, 2, 3, 5, 8, 12], 105)
    onset, first = infection + np.ceil(15 * rng.weibull(2, 105)), infection - rng.integers(0, width)
    data = {
        "infection_left": first.clip(1, 19),
        "infection_right": np.where(first + width > 19, np.inf, first + width - 1),
        "aids_left": np.minimum(onset, 23),
        "aids_right": np.where(onset <= 23, onset, np.inf),
    }
    fits = [
        hz.baselines.double_interval(FORMULA.replace("treatment", "1"), data, variance=kind, n_resamples=100)
        for kind in ("information", "bootstrap")
    ]
    with warnings.catch_warnings(action="ignore", category=hz.ExtrapolationWarning):
        ours, theirs = (fit.survival(times=SIMULATED_TIMES).to_frame() for fit in fits)
    columns = {name: ours[name].to_numpy() for name in ("estimate", "sd")}
    return {**columns, "bootstrap": theirs.sd.to_numpy(), "flagged": 1.0 * flagged(ours)}


def check_errors(run: Run) -> None:
    """Set the reported standard errors beside the true spread of the estimate."""
    study = run.replicate("haemophilia", replication, run.size(500, 2), seed=1)
    sd, bootstrap, marked = study.array("sd"), study.array("bootstrap"), study.array("flagged") > 0
    apart = (sd > 0) & ((sd > 1.5 * bootstrap) | (bootstrap > 1.5 * sd))
    table = {
        "time": SIMULATED_TIMES,
        "true sd": study.array("estimate").std(axis=0, ddof=1),
        "sd": np.sqrt(np.nanmean(sd**2, axis=0)),
        "sd, bootstrap": np.sqrt(np.mean(bootstrap**2, axis=0)),
        "flagged": marked.mean(axis=0),
        "apart": apart.mean(axis=0),
        "apart, not flagged": (apart & ~marked).mean(axis=0),
    }
    run.table("simulated_errors", pd.DataFrame(table).round(3))


def curve(fit: Any, part: str, group: str, times: Any) -> Any:
    """The survival function of the infection time or of the latency."""
    return (fit.origin if part == "infection" else fit).survival({"treatment": group}, times)


def regression(run: Run, data: pd.DataFrame, groups: Any) -> Any:
    """Cox's model for both times, and its latency curves beside those of the Dirichlet process in each group."""
    fit = hz.GammaChainCox(FORMULA, data).fit(
        run.size(1000, 20), tune=run.size(200, 5), random_seed=1, progressbar=False
    )
    ratios = {"latency": fit.hazard_ratios(), "infection": fit.origin.hazard_ratios()}
    table = pd.concat({name: ratio.to_frame() for name, ratio in ratios.items()}, names=["time", None]).droplevel(1)
    run.table("hazard_ratios", table[["label", "estimate", "lower", "upper"]], 3)
    arms, times = {"treatment": ["heavy", "light"]}, np.array([5, 10, 13])
    ours, theirs = fit.survival(arms, times + 0.5).to_frame(), groups.survival(arms, times).to_frame()
    columns = {"Cox": ours.estimate, "sd": ours.sd, "Dirichlet": theirs.estimate, "its sd": theirs.sd}
    run.table("regression", theirs[["treatment", "time"]].assign(**columns).round(3))
    return fit


def main(run: Run) -> None:
    if run.quick:
        warnings.simplefilter("ignore", hz.ConvergenceWarning)
    data = hz.datasets.haemophilia()
    fits = {
        name: hz.baselines.double_interval(
            FORMULA, data, method=method, variance="information" if name == "ModGL" else "none"
        )
        for name, method in METHODS.items()
    }
    bootstrap = hz.baselines.double_interval(FORMULA, data, variance="bootstrap", n_resamples=run.size(2000, 20))
    prior = hz.DirichletProcess(concentration="sqrt")
    model = hz.DirichletDoubleInterval(FORMULA, data, prior=prior, origin_prior=prior)
    bayes = model.fit(run.size(2000, 100), random_seed=1, progressbar=False)

    figure, axes = pyplot.subplots(2, 2, figsize=(10, 7.5), sharey="row", layout="constrained")
    for ((part, group), text), ax in zip(PRINTED.items(), axes.ravel(), strict=True):
        times, printed, printed_sd = np.array(text.split(), dtype=float).reshape(-1, 3).T
        grid = np.arange(0, 17.1 if part == "infection" else 16.1, 0.25)
        (1 - curve(bayes, part, group, grid)).plot(ax, label="Bayes, with 95% band")
        for (name, fit), style in zip(fits.items(), [":", "--", "-"], strict=True):
            ax.step(grid, 1 - curve(fit, part, group, grid).values[0], style, where="post", label=name)
        ax.plot(times, 1 - printed, "kx", label="ModGL, thesis")
        since = "1978" if part == "infection" else "infection"
        ax.set(title=f"{part.capitalize()}, {group} treatment", xlabel=f"Half-years since {since}")
        ax.set_ylabel("Distribution function")
        ax.legend(frameon=False, loc="upper left")

        ours, posterior = (curve(fit, part, group, times).to_frame() for fit in (fits["ModGL"], bayes))
        table = {
            "time": times,
            "ModGL": ours.estimate,
            "thesis": printed,
            "sd": ours.sd,
            "flag": np.where(flagged(ours), "unreliable", ""),
            "sd, bootstrap": curve(bootstrap, part, group, times).to_frame().sd,
            "sd, thesis": printed_sd,
            **{name: curve(fits[name], part, group, times).values[0] for name in ("GL", "DGL")},
            "Bayes": posterior.estimate,
            "sd, Bayes": posterior.sd,
        }
        run.table(f"{part}_{group}", pd.DataFrame(table).round(4))
    run.figure("figures_2_2_to_2_5", figure)

    chances = {
        "infection": bayes.origin.prob_outlives("light", "heavy"),
        "latency": bayes.prob_outlives("light", "heavy", 14),
    }
    table = pd.concat(
        [chance.to_frame().assign(term=f"{part}: {chance.name.lower()}") for part, chance in chances.items()]
    )
    run.table("comparison", table, 3)
    run.diagnostics(Bayes=bayes, Cox=regression(run, data, bayes))
    check_errors(run)


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
