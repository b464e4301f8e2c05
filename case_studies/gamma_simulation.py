"""Gamma chains against least squares: Tables 4.1 to 4.3 and Figures 4.1 and 4.5 to 4.7 of the monotone Aalen thesis.

The parts are Tables 4.1 and 4.2 by the true `posterior`; the same by the thesis's sampler, with both kinds of
`weights`; Table 4.3, for `constant` hazards; and the `sensitivity` of one fit to the prior.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import thesis_sampler
from designs import THESIS
from matplotlib import pyplot as plt
from study import Run, start

import hazardry as hz

PRIORS = {
    "prior 1": hz.GammaChain(first_shape=0.1, first_rate=0.1, smoothness=0.5, jump_decay=1, jump_rate=25),
    "prior 2": hz.GammaChain(first_shape=0.1, first_rate=0.1, smoothness=0.2, jump_decay=0.5, jump_rate=35),
    "default": hz.GammaChain(steps="gamma"),
}
THESIS_PRIORS = ("prior 1", "prior 2")
SENSITIVITY_PRIORS = {
    f"a = {a:g}, d = {d}": hz.GammaChain(first_shape=0.1, first_rate=0.1, smoothness=a, jump_decay=1, jump_rate=d)
    for a, d in ((1, 20), (0.5, 50), (10, 20))
}
WEIGHTS = {"right weights": False, "printed weights": True}
SIZES = (25, 50, 80)
END = 0.17
TIMES = np.linspace(0, END, 101)[1:]

# The thesis's values for A1, A2 and A3: bias, MSE, MAE, supremum, surface, and the 95% band's coverage.
PRINTED = {
    ("prior 1", 25): (
        "0.013 0.001 0.013 0.131 0.066 0.97 "
        "0.001 0 0.004 0.051 0.069 0.99 "
        "0.001 0 0.005 0.054 0.094 0.99"
    ),
    ("prior 1", 50): (
        "0.011 0.001 0.011 0.114 0.062 0.96 "
        "-0.001 0 0.004 0.054 0.063 0.97 "
        "-0.001 0 0.004 0.05 0.091 0.96"
    ),
    ("prior 1", 80): (
        "0.009 0.001 0.01 0.105 0.056 0.93 "
        "-0.002 0 0.004 0.056 0.059 0.92 "
        "-0.002 0 0.005 0.051 0.087 0.98"
    ),
    ("prior 2", 25): (
        "0.013 0.002 0.013 0.131 0.066 0.97 "
        "0.001 0.003 0.004 0.051 0.069 0.99 "
        "0.001 0.004 0.005 0.055 0.094 0.99"
    ),
    ("prior 2", 50): (
        "0.011 0.003 0.011 0.116 0.062 0.97 "
        "-0.001 0.001 0.005 0.056 0.064 0.97 "
        "-0.001 0.002 0.004 0.058 0.091 0.96"
    ),
    ("prior 2", 80): (
        "0.009 0.002 0.015 0.105 0.059 0.94 "
        "-0.002 0.001 0.006 0.058 0.062 0.92 "
        "-0.003 0.002 0.005 0.053 0.091 0.99"
    ),
    ("least squares", 25): (
        "-0.001 0.017 0.038 0.44 0.165 0.74 "
        "0.005 0.016 0.035 0.431 0.153 0.63 "
        "0.002 0.028 0.046 0.598 0.206 0.52"
    ),
    ("least squares", 50): (
        "-0.004 0.005 0.021 0.273 0.107 0.82 "
        "0.004 0.005 0.021 0.291 0.101 0.43 "
        "-0.001 0.011 0.032 0.413 0.144 0.49"
    ),
    ("least squares", 80): (
        "-0.003 0.004 0.019 0.229 0.084 0.66 "
        "0.001 0.003 0.016 0.214 0.076 0.4 "
        "-0.001 0.006 0.024 0.312 0.109 0.37"
    ),
}  # fmt: skip
MEASURES = ["bias", "MSE", "MAE", "supremum", "surface", "coverage"]
TABLE_4_3 = [[1.178, 1.043, 0.092, 2.975], [1.216, 1.050, 0.055, 3.329], [1.190, 0.844, 0.001, 4.304]]


def replication(n: int, draws: int, rng: np.random.Generator) -> dict[str, Any]:
    data, result = THESIS.simulate(rng, n), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hz.HazardryWarning)  # R-hat is recorded below
        fits = {"least squares": hz.baselines.aalen(THESIS.formula, data)}
        for name, prior in PRIORS.items():
            model = hz.GammaChainAalen(THESIS.formula, data, prior=prior)
            fits[name] = model.fit(draws, chains=2, tune=draws // 2, cores=1, random_seed=rng, progressbar=False)
            result[f"{name} r_hat"] = fits[name].summary()["r_hat"].max()
        for name, fit in fits.items():
            curves = fit.cumulative_coefficients(TIMES)
            columns = [curves.to_frame()[["estimate", "lower", "upper"]], curves.to_frame(0.99)[["lower", "upper"]]]
            result[name] = np.hstack(columns).T.reshape(5, 3, -1).round(5)
    return result


def scores(curves: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each measure for each term. `curves` has the axes replication, (estimate and limits), term and time."""
    estimate, lower, upper, lower99, upper99 = np.moveaxis(curves, 1, 0)
    error = estimate - truth
    integrals = [END * values.mean(axis=(0, 2)) for values in (error, error**2, np.abs(error), upper - lower)]
    covered = [((a <= truth) & (truth <= b)).all(axis=2).mean(axis=0) for a, b in ((lower, upper), (lower99, upper99))]
    return np.transpose([*integrals[:3], np.abs(error).max(axis=2).mean(axis=0), integrals[3], *covered])


def posterior(run: Run) -> None:
    """Tables 4.1 and 4.2 and Figure 4.1."""
    truth, rows, diagnostics = THESIS.truth(TIMES), [], []
    figure, axes = plt.subplots(3, 3, figsize=(10, 8), layout="constrained", sharex=True)
    for n, panels in zip(SIZES, axes, strict=True):
        study = run.replicate(f"n{n}", partial(replication, n, run.size(200, 10)), run.size(100, 1), seed=n)
        for name in (*PRIORS, "least squares"):
            printed = np.reshape(PRINTED.get((name, n), "- " * 18).split(), (3, 6))
            for j, ours in enumerate(scores(study.array(name), truth)):
                cells = {
                    m: f"{value:.3f} ({theirs})" for m, value, theirs in zip(MEASURES, ours, printed[j], strict=False)
                }
                rows.append({"term": f"A{j + 1}", "estimator": name, "n": n, **cells, "coverage of 99%": ours[-1]})
        for name in PRIORS:
            r_hat = study.array(f"{name} r_hat")
            diagnostics.append({"n": n, "prior": name, "median R-hat": np.median(r_hat), "largest R-hat": r_hat.max()})
        for j, ax in enumerate(panels):
            for name, colour in (("least squares", "0.5"), ("prior 1", "C0"), ("default", "C1")):
                estimate, lower, upper = study.array(name)[:, :3, j].mean(axis=0)
                ax.plot(TIMES, estimate, "--", color=colour, label=name)
                ax.fill_between(TIMES, lower, upper, color=colour, alpha=0.15, linewidth=0)
            ax.plot(TIMES, truth[j], "k", label="truth")
            ax.set(title=f"A{j + 1}, n = {n}", xlabel="time" * (n == 80))
    axes[0, 0].legend(frameon=False)
    run.figure("averages", figure)
    run.table("scores", pd.DataFrame(rows).sort_values("term", kind="stable"))
    run.table("diagnostics", pd.DataFrame(diagnostics))


def weights_replication(n: int, rng: np.random.Generator) -> dict[str, Any]:
    """The thesis's sampler on the data set that `replication` has, and least squares scored from the first event."""
    data, truth, result = THESIS.simulate(rng, n), THESIS.truth(TIMES), {}
    for name in THESIS_PRIORS:
        for kind, printed in WEIGHTS.items():
            draws = thesis_sampler.sample(
                data.time, data.event, data[["x2", "x3"]], PRIORS[name], TIMES, rng, printed=printed
            )
            curves = np.array([draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975, 0.005, 0.995], axis=0)])
            result[f"{name}, {kind}"] = scores(curves[None], truth)
    with warnings.catch_warnings(action="ignore", category=hz.HazardryWarning):
        band = hz.baselines.aalen(THESIS.formula, data).cumulative_coefficients(TIMES).to_frame()
    inside = ((band.lower <= truth.ravel()) & (truth.ravel() <= band.upper)).to_numpy().reshape(truth.shape)
    result["from 0"] = inside.all(axis=1)
    result["from the first event"] = inside[:, data.time[data.event == 1].min() <= TIMES].all(axis=1)
    return result


def weights(run: Run) -> None:
    """Tables 4.1 and 4.2 by the thesis's own sampler, and two readings of the coverage of least squares."""
    rows, errors, coverage = [], [], []
    for n in SIZES:
        study = run.replicate(f"weights-n{n}", partial(weights_replication, n), run.size(100, 2), seed=n)
        for name in THESIS_PRIORS:
            ours = {kind: study.array(f"{name}, {kind}")[:, :, : len(MEASURES)] for kind in WEIGHTS}
            means = {kind: values.mean(axis=0) for kind, values in ours.items()}
            for source, table in {**means, "thesis": printed_scores(name, n)}.items():
                for j, line in enumerate(table):
                    cells = dict(zip(MEASURES, line.round(3), strict=True))
                    rows.append({"term": f"A{j + 1}", "prior": name, "n": n, "source": source, **cells})
            errors += [values.std(axis=0, ddof=1) / np.sqrt(len(values)) for values in ours.values()]
        for j, theirs in enumerate(printed_scores("least squares", n)[:, -1]):
            ours = {start: study.array(start)[:, j].mean() for start in ("from 0", "from the first event")}
            coverage.append({"term": f"A{j + 1}", "n": n, **ours, "thesis": theirs})
    run.table("weights", pd.DataFrame(rows).sort_values(["term", "prior"], kind="stable"))
    run.table("weights-largest-errors", pd.DataFrame([np.max(errors, axis=(0, 1))], columns=MEASURES), 2)
    run.table("least-squares-coverage", pd.DataFrame(coverage).sort_values("term", kind="stable"))


def printed_scores(name: str, n: int) -> np.ndarray:
    return np.array(PRINTED[name, n].split(), dtype=float).reshape(3, 6)


def constant_replication(rng: np.random.Generator) -> dict[str, Any]:
    """The mean, median and 95% limits of each λ_j, for 10 rows with the hazard 1 + x2 + x3."""
    covariates, result = pd.DataFrame(THESIS.covariates(rng, 10)), {}
    life = rng.exponential(1 / (1 + covariates.sum(axis=1)))
    prior = hz.GammaChain(first_shape=0.1, first_rate=0.1, knots=[])
    ends = {"none": np.inf, "as in Table 4.1": rng.exponential(1 / THESIS.censoring, 10).clip(max=THESIS.follow_up)}
    for censoring, end in ends.items():
        for kind, printed in WEIGHTS.items():
            draws = thesis_sampler.sample(
                np.minimum(life, end), life <= end, covariates, prior, [1], rng, printed=printed
            )[:, :, 0]
            summaries = [draws.mean(axis=0), *np.quantile(draws, [0.5, 0.025, 0.975], axis=0)]
            result[f"{censoring}; {kind}"] = np.transpose(summaries)
    return result


def constant(run: Run) -> None:
    """Table 4.3, with Monte Carlo errors in brackets."""
    study = run.replicate("constant", constant_replication, run.size(1000, 2), seed=43)
    cells = {("", "thesis"): [[f"{value:.3f}" for value in line] for line in TABLE_4_3]}
    for name in study.results:
        values = study.array(name)
        both = np.stack([values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))], axis=-1)
        cells[tuple(name.split("; "))] = [[f"{mean:.3f} ({error:.3f})" for mean, error in line] for line in both]
    rows = [(f"λ{j + 1}", *key, *table[j]) for j in range(3) for key, table in cells.items()]
    columns = ["term", "censoring", "source", "mean", "median", "2.5%", "97.5%"]
    run.table("table-4-3", pd.DataFrame(rows, columns=columns))


def sensitivity(run: Run) -> None:
    """Figures 4.5 to 4.7: one data set of 50 rows under three priors."""
    data, rows = THESIS.simulate(np.random.default_rng(50), 50), []
    times = np.linspace(0, data.time.max(), 201)
    truth = THESIS.truth(times)
    with warnings.catch_warnings(action="ignore", category=hz.HazardryWarning):  # it loses rank near the end
        least_squares = hz.baselines.aalen(THESIS.formula, data).cumulative_coefficients(times).values
    figure, axes = plt.subplots(3, 2, figsize=(10, 8), layout="constrained", sharex=True)
    for j, ((left, right), alpha) in enumerate(zip(axes, THESIS.coefficients.values(), strict=True)):
        left.plot(times, alpha(times), "k", label="truth")
        right.plot(times, truth[j], "k", label="truth")
        right.plot(times, least_squares[j], ":", color="0.4", drawstyle="steps-post", label="least squares")
        left.set(ylabel=f"α{j + 1}", xlabel="time" * (j == 2))
        right.set(ylabel=f"A{j + 1}", xlabel="time" * (j == 2))
    for name, prior in SENSITIVITY_PRIORS.items():
        model = hz.GammaChainAalen(THESIS.formula, data, prior=prior)
        fit = model.fit(
            run.size(500, 10), chains=run.size(4, 1), tune=run.size(200, 5), random_seed=1, progressbar=False
        )
        rates, sums = fit.coefficients(times).values, fit.cumulative_coefficients(times).values
        for (left, right), rate, total in zip(axes, rates, sums, strict=True):
            left.plot(times, rate, label=name)
            right.plot(times, total, label=name)
        half = fit.cumulative_coefficients(0.5).to_frame()
        rows.append(
            {
                "prior": name,
                **{f"A{j + 1}(0.5)": f"{row.estimate:.2f} ({row.sd:.2f})" for j, row in enumerate(half.itertuples())},
                "variation of α": np.abs(np.diff(rates)).sum(),
                "largest R-hat": f"{fit.summary()['r_hat'].max():.2f}",
            }
        )
    rows.append({"prior": "truth", **{f"A{j + 1}(0.5)": f"{a:.2f}" for j, (a,) in enumerate(THESIS.truth([0.5]))}})
    axes[0, 1].legend(frameon=False)
    run.figure("figures-4-5-to-4-7", figure)
    run.table("sensitivity", pd.DataFrame(rows), 3)


PARTS = {"posterior": posterior, "weights": weights, "constant": constant, "sensitivity": sensitivity}

if __name__ == "__main__":
    with start(__doc__, list(PARTS)) as run:
        for part in run.parts:
            PARTS[part](run)
