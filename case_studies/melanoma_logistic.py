"""Logistic relative risk on the melanoma data: Figures 1 to 3 and Table 1 of De Blasi and Hjort (2007)."""

import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from scipy import special, stats
from study import Run, start

import hazardry as hz

FORMULA = "Surv(years, died) ~ thickness"
PATIENT = {"thickness": 3.92}
TABLE_1 = {0: (6.76, 5.30, 11.76), 1: (6.62, 4.76, 12.30), 2: (7.15, 4.54, 12.38)}


def model(melanoma: pd.DataFrame, rate: float = 0.0475, prior_size: float = 10) -> hz.LogisticCox:
    prior = hz.BetaProcess(rate=rate, prior_size=prior_size)
    return hz.LogisticCox(FORMULA, melanoma, prior=prior, coef_prior="jeffreys")


def interval(row: pd.Series) -> str:
    return f"[{row['lower']:.3f}, {row['upper']:.3f}]"


def by_equation_29(fit: Any, given: float) -> np.ndarray:
    """The article's approximation: when r × (A(t) - A(given)) reaches log 2."""
    times = np.linspace(given, given + 40, 2001)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hz.ExtrapolationWarning)  # the article's values go past the follow-up too
        hazard = fit.cumulative_hazard(PATIENT, times).draws.to_numpy().reshape(-1, len(times))
    reached = hazard - hazard[:, :1] >= np.log(2)
    return np.where(reached.any(axis=1), times[reached.argmax(axis=1)], np.inf) - given


def limit_replication(n: int, rng: np.random.Generator) -> dict[str, float]:
    """How far the posterior of γ is from N(γ̂, 1 / information), for n patients like those of the melanoma data."""
    thickness = rng.choice(hz.datasets.melanoma()["thickness"], n)
    life = rng.exponential(1 / (0.12 * special.expit(thickness - thickness.mean())))
    censoring = rng.uniform(4, 12, n)
    rows = pd.DataFrame({"thickness": thickness, "years": np.minimum(life, censoring), "died": life <= censoring})
    with warnings.catch_warnings(action="ignore", category=hz.HazardryWarning):
        limit = hz.baselines.cox(FORMULA, rows, relative_risk="logistic").summary().loc["thickness"]
        fit = model(rows).fit(2000, chains=1, random_seed=rng, progressbar=False)
    return against_the_limit(fit, limit)


def against_the_limit(fit: Any, limit: pd.Series) -> dict[str, float]:
    z = (fit.coefficients().draws.to_numpy().ravel() - limit["estimate"]) / limit["sd"]
    return {"shift": z.mean(), "ratio of sds": z.std(), "largest gap": stats.kstest(z, "norm").statistic}


def normal_limit(run: Run, on_melanoma: dict[str, float]) -> None:
    """Theorem 4 of the article, by the medians over simulated data sets."""
    rows = {"melanoma": on_melanoma}
    for n in (205, 820, 3280)[: run.size(3, 1)]:
        study = run.replicate(f"limit-n{n}", functools.partial(limit_replication, n), run.size(20, 1), seed=n)
        rows[f"{n:,} simulated"] = study.results.median().to_dict()
    run.table("normal-limit", pd.DataFrame(rows).T.rename_axis("patients").round(3))


def main(run: Run) -> None:
    melanoma, options = hz.datasets.melanoma(), {"random_seed": 1, "progressbar": False}
    classical = {
        link: hz.baselines.cox(FORMULA, melanoma, relative_risk=link) for link in ("exp", "logistic", "extended")
    }
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    hz.baselines.plot_cox_snell({"Cox": classical["exp"], "logistic": classical["logistic"]}, left)
    profile = classical["extended"].kappa_profile(np.linspace(0.7, 1.25, run.size(56, 4)))
    right.plot(profile.index, profile)
    right.axhline(classical["extended"].log_likelihood - stats.chi2.ppf(0.95, 1) / 2, color="k", linestyle=":")
    right.set(xlabel="κ", ylabel="Profile log partial likelihood")
    run.figure("figure-1", figure)

    fit = model(melanoma).fit(run.size(5000, 200), **options)
    gibbs = model(melanoma).fit(run.size(22_500, 20), tune=run.size(2500, 5), method="gibbs", **options)
    extended = hz.BetaProcessCox(FORMULA, melanoma, relative_risk="extended").fit(run.size(2000, 200), **options)
    partial = classical["logistic"].summary().loc["thickness"]
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    grid = np.linspace(0.2, 1.9, 200)
    left.hist(fit.coefficients().draws.to_numpy().ravel(), 50, density=True, color="0.8", label="posterior")
    left.plot(grid, stats.norm.pdf(grid, partial["estimate"], partial["sd"]), "k", label="partial likelihood")
    left.set(xlabel="γ", ylabel="Density")
    left.legend(frameon=False)
    fit.cumulative_baseline().plot(right, prob=0.9, label="posterior, 90% band")
    classical["logistic"].cumulative_baseline().plot(right, band=False, label="Breslow", color="k")
    run.figure("figure-2", figure)

    normal_limit(run, against_the_limit(fit, partial))

    kappa = classical["extended"].summary().loc["kappa"]
    values = [
        ("partial-likelihood γ", f"{partial['estimate']:.4f}", "0.981"),
        ("its 95% interval", interval(partial), "[0.607, 1.355]"),
        ("information / n", f"{partial['sd'] ** -2 / len(melanoma):.4f}", "0.134"),
        ("κ", f"{kappa['estimate']:.4f}", "1.008"),
        ("its profile interval", interval(kappa), "[0.873, 1.118]"),
        ("95% credible interval of γ", interval(fit.summary().loc["thickness"]), "[0.787, 1.639]"),
        ("the same, by the article's sampler", interval(gibbs.summary().loc["thickness"]), "[0.787, 1.639]"),
        ("95% credible interval of κ, uniform on (0, 1)", interval(extended.summary().loc["kappa"]), ""),
    ]
    run.table("values", pd.DataFrame(values, columns=["quantity", "ours", "article"]))

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained", sharey=True)
    rows = []
    for ax, (given, (mean, lower, upper)) in zip(axes, TABLE_1.items(), strict=True):
        life = fit.median_residual_life(PATIENT, given=given)
        ours = life.to_frame(0.9).iloc[0]
        times = by_equation_29(fit, given)
        printed_form, guess = (
            np.quantile(some, [0.5, 0.05, 0.95], method="nearest")
            for some in (times, times[times + given <= melanoma["years"].max()])
        )
        rows.append(
            {
                "years survived": given,
                "median and 90% interval": "{estimate:.2f} [{lower:.2f}, {upper:.2f}]".format(**ours),
                "draws past the follow-up": f"{ours['not_reached']:.1%}",
                "by equation (29)": "{:.2f} [{:.2f}, {:.2f}]".format(*printed_form),
                "guess: those within the follow-up": "{:.2f} [{:.2f}, {:.2f}]".format(*guess),
                "article: mean and interval": f"{mean:.2f} [{lower:.2f}, {upper:.2f}]",
            }
        )
        draws = life.draws.to_numpy().ravel()
        ax.hist(draws, np.arange(2, 25.1, 0.5), weights=np.full(len(draws), 2 / len(draws)), color="0.6")
        ax.set(title=f"After {given} years ({np.mean(draws > 25):.1%} beyond 25)", xlabel="Median residual life, years")
    run.figure("figure-3", figure)
    run.table("table-1", pd.DataFrame(rows))

    rows = []
    for rate in (0.0475, 0.095):
        for prior_size in (1, 10, 100):
            other = model(melanoma, rate, prior_size).fit(run.size(1000, 200), **options)
            gamma = other.summary().loc["thickness"]
            rows.append(
                {
                    "rate": rate,
                    "prior size": prior_size,
                    "γ": f"{gamma['estimate']:.3f} {interval(gamma)}",
                    "A(5)": other.cumulative_baseline(5).values.item(),
                    "median life at 3.92 mm": other.median_residual_life(PATIENT).values.item(),
                }
            )
    run.table("sensitivity", pd.DataFrame(rows), digits=3)
    run.diagnostics(marginal=fit, gibbs=gibbs, extended=extended)


if __name__ == "__main__":
    with start(__doc__) as run:
        main(run)
