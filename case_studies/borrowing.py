"""Simulated trials: what borrowing controls does to type I error and power, and how often trials' intervals cover.

The intervals are those of forecasts at an interim analysis, and those of fits that are pooled over imputed tables.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from scipy import stats
from study import Run, start

import hazardry as hz

FORMULA = "Surv(time, event) ~ arm"
DRIFTS = (-0.3, 0.0, 0.15, 0.3, 0.45, 0.6, 0.9)
RATIOS = {"Type I error": 1.0, "Power": 0.65}
METHODS = ("No borrowing", "Pooling", "Power prior", "Commensurate prior")


def succeeds(rows: pd.DataFrame, seed: int, borrow: Any = None) -> bool:
    """Whether the treatment is at least 97.5% sure to lower the hazard."""
    model = hz.PartialLikelihoodCox(FORMULA, rows, ties="breslow", borrow=borrow)
    fit = model.fit(1000, chains=1, random_seed=seed, progressbar=False)
    return bool((fit.posterior["coef"] < 0).mean() > 0.975)


def trials(drifts: tuple[float, ...], rng: np.random.Generator) -> dict[str, bool]:
    """Every effect, drift and method has the same random numbers, so that their differences are precise."""
    own, earlier, seed = rng.integers(2**31, size=3).tolist()
    simulate, found = partial(hz.simulate, follow_up=3), {}
    arms = {"arm": [0, 1, 1] * 100}
    with warnings.catch_warnings(action="ignore", category=hz.HazardryWarning):
        for what, ratio in RATIOS.items():
            rows = simulate(arms, baseline=0.3, coefficients={"arm": np.log(ratio)}, random_seed=own)
            alone = succeeds(rows, seed)
            for drift in drifts:
                past = simulate({"arm": [0] * 300}, baseline=0.3 * np.exp(drift), random_seed=earlier)
                results = [
                    alone,
                    succeeds(pd.concat([rows, past], ignore_index=True), seed),
                    succeeds(rows, seed, hz.PowerPrior(past, 0.5)),
                    succeeds(rows, seed, hz.CommensuratePrior(past)),
                ]
                found |= {f"{what}/{drift}/{name}": one for name, one in zip(METHODS, results, strict=True)}
    return found


def forecasts(rng: np.random.Generator) -> dict[str, bool]:
    """An interim analysis at 60 events, while patients still arrive. Some trials' hazards rise, and some fall."""
    seed, hazard = int(rng.integers(2**31)), stats.weibull_min(rng.uniform(0.7, 1.5), scale=2.5)
    design = {"baseline": hazard, "coefficients": {"arm": -0.3}, "censoring": 0.04, "accrual": 100, "random_seed": seed}
    whole, interim = (hz.simulate({"arm": [0, 1] * 150}, **design, stop_after=n) for n in (None, 60))
    events, found = np.sort(whole.query("event == 1").eval("enrolled + time")), {}
    with warnings.catch_warnings(action="ignore", category=hz.HazardryWarning):
        for name, model in {"SplineCox": hz.SplineCox, "Weibull": hz.ParametricSurvival}.items():
            fit = model(FORMULA, interim).fit(500, chains=1, random_seed=seed, progressbar=False)
            rest = fit.forecast("enrolled", accrual=(100, 300 - len(interim)), replications=500, random_seed=seed)
            later = events[59] + 1
            found[f"{name}: the time of the 180th event"] = covers(rest.time_of(180), events[179])
            found[f"{name}: the events a year later"] = covers(rest.events(later), np.sum(events <= later))
    return found


def imputations(rng: np.random.Generator) -> dict[str, bool]:
    """A covariate is missing for a third of the subjects, and more often for those who have the event."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    arm, seed = np.arange(300) % 2, int(rng.integers(2**30))
    truth, formula = {"arm": -0.3, "z": 0.5}, f"{FORMULA} + z"
    covariates = {"arm": arm, "z": rng.normal(0.5 * arm)}
    rows = hz.simulate(covariates, baseline=0.25, coefficients=truth, follow_up=3, random_seed=rng)
    rows["z"] = rows["z"].mask(rng.random(300) < 0.15 + 0.35 * rows["event"])
    hazard = hz.baselines.nelson_aalen("Surv(time, event) ~ 1", rows).cumulative_hazard(times=np.unique(rows["time"]))
    known = rows[["z", "arm", "event"]].assign(hazard=hazard.values[0, np.unique(rows["time"], return_inverse=True)[1]])
    imputers = (IterativeImputer(sample_posterior=True, max_iter=1, random_state=seed + k) for k in range(10))
    tables = [rows.assign(z=imputer.fit_transform(known)[:, 0]) for imputer in imputers]
    with warnings.catch_warnings(action="ignore", category=hz.HazardryWarning):
        sampling = {"draws": 200, "chains": 1, "progressbar": False}
        models = [hz.BetaProcessCox(formula, table) for table in tables]
        fits = {
            "cox": hz.pool(hz.baselines.cox(formula, table) for table in tables),
            "BetaProcessCox": hz.pool(model.fit(**sampling, random_seed=seed + k) for k, model in enumerate(models)),
        }
        found, survival = {}, np.exp(-0.25 * 2 * np.exp(truth["z"]))
        for name, fit in fits.items():
            for term, value in truth.items():
                found[f"{name}: the ratio of {term}"] = covers(fit.hazard_ratios().sel(term=term), np.exp(value))
            found[f"{name}: survival at z = 1"] = covers(fit.survival({"arm": 0, "z": 1}, 2), survival)
    return found


def covers(estimate: hz.Estimate, truth: float) -> bool:
    row = estimate.to_frame().iloc[0]
    return bool(row["lower"] <= truth <= row["upper"])


def per_cent(results: pd.DataFrame) -> pd.DataFrame:
    """The mean of each column, and its Monte Carlo error."""
    values = 100 * results.astype(float)
    return pd.DataFrame({"mean": values.mean(), "error": values.std(ddof=0) / np.sqrt(len(values))})


def as_text(table: pd.DataFrame) -> pd.Series:
    return table.apply(lambda row: f"{row['mean']:.1f} ({row['error']:.1f})", axis=1)


def operating_characteristics(run: Run) -> None:
    drifts = (0.0, 0.9) if run.quick else DRIFTS
    results = run.replicate("trials", partial(trials, drifts), run.size(300, 3), seed=1).results.filter(like="/")
    keys = [(what, float(drift), method) for what, drift, method in results.columns.str.split("/")]
    results.columns = pd.MultiIndex.from_tuples(keys, names=["what", "drift", "method"])
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for ax, what in zip(axes, RATIOS, strict=True):
        table = per_cent(results[what])
        run.table(what.lower().replace(" ", "-"), as_text(table).unstack()[list(METHODS)])
        for method, colour in zip(METHODS, ("0.3", "C3", "C1", "C0"), strict=True):
            own = table.xs(method, level="method")
            ax.errorbar(own.index, own["mean"], 2 * own["error"], color=colour, marker="o", markersize=3, label=method)
        ax.set(xlabel="Drift: log of the historical hazard over the controls'", ylabel=f"{what} (%)", ylim=(0, 102))
    axes[0].legend(frameon=False)
    run.figure("drift", figure)
    power = results["Power"][0.0].astype(float)
    run.table("gain", as_text(per_cent(power.sub(power[METHODS[0]], axis=0)))[1:].to_frame("gain in power"))


def main(run: Run) -> None:
    if "borrowing" in run.parts:
        operating_characteristics(run)
    for part, function, seed in (("forecasts", forecasts, 2), ("imputations", imputations, 3)):
        if part in run.parts:
            results = run.replicate(part, function, run.size(150, 3), seed).results.filter(like=":")
            run.table(part, as_text(per_cent(results)).rename_axis("interval").to_frame("coverage"))


if __name__ == "__main__":
    with start(__doc__, ("borrowing", "forecasts", "imputations")) as run:
        main(run)
