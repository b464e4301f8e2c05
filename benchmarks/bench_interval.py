"""Speed of the Dirichlet-process posterior and of Turnbull's estimator, each beside a peer in the same run."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measure import Row, has_r_package, in_r, in_turn, least_ess, seconds, timed, unjudged
from scipy import stats

import hazardry as hz

FORMULA = "Interval(left, right) ~ 1"
GIBBS_DRAWS = 5_000
"""Long enough for plain data augmentation to show how slowly it mixes."""
TIMES = [4.0, 8.0, 14.0]

JAGS = """
suppressMessages(library(rjags))
ends <- sort(unique(c(0, d$left, d$right, Inf, 10, 20, 30)))
text <- "model {
  w ~ ddirch(shape)
  for (i in 1:n) {
    cell[i] ~ dcat(w)
    one[i] ~ dbern(holds[i, cell[i]])
  }
  for (k in 1:3) { S[k] <- inprod(later[k, ], w) }
}"
data <- list(
  n = nrow(d), one = rep(1, nrow(d)), shape = 7 * diff(pexp(ends, 1 / 30)),
  holds = 1 * (outer(d$left, ends[-1], "<") & outer(d$right, ends[-1], ">=")),
  later = 1 * outer(c(10, 20, 30), ends[-1], "<")
)
starts <- lapply(1:4, function(k) list(
  cell = max.col(data$holds), .RNG.name = "base::Mersenne-Twister", .RNG.seed = 4 * seed + k
))
elapsed <- system.time({
  model <- jags.model(textConnection(text), data, starts, n.chains = 4, n.adapt = 500, quiet = TRUE)
  draws <- coda.samples(model, "S", 2000, progress.bar = "none")
})[["elapsed"]]
result <- list(seconds = elapsed, draws = lapply(draws, function(chain) unclass(chain)[, ]))
"""
NPSURV = """
suppressMessages(library(npsurv))
elapsed <- system.time(fit <- npsurv(cbind(d$left, d$right), verb = 0))[["elapsed"]]
result <- list(seconds = elapsed, log_likelihood = fit$ll)
"""
ICENREG = """
suppressMessages(library(icenReg))
elapsed <- median(replicate(3, system.time(fit <<- {})[["elapsed"]]))
result <- list(seconds = elapsed, log_likelihood = fit$llk)
"""
IC_NP = ICENREG.format("ic_np(cbind(d$left, d$right))")
IC_SP = ICENREG.format("ic_sp(cbind(left, right) ~ a + b + c, d)")


def visits(n: int, n_visits: int) -> pd.DataFrame:
    """Weibull lifetimes (scale 10, shape 1.5), each seen at `n_visits` times drawn uniformly from 0 to 20."""
    rng = np.random.default_rng(0)
    lifetime = 10 * rng.weibull(1.5, n)
    seen = np.column_stack([np.zeros(n), np.sort(rng.uniform(0, 20, (n, n_visits))), np.full(n, np.inf)])
    after = (seen < lifetime[:, None]).sum(axis=1)
    return pd.DataFrame({"left": seen[np.arange(n), after - 1], "right": seen[np.arange(n), after]})


def curves(table: pd.DataFrame, times: list[float], prior: Any, seed: int, **options: Any) -> list[Any]:
    fit = hz.DirichletSurvival(FORMULA, table, prior=prior).fit(random_seed=seed, progressbar=False, **options)
    return [fit.survival(times=times).draws]


def dirichlet_cosmesis() -> list[Row]:
    """One arm of the cosmesis data, against the same posterior in JAGS."""
    arm = hz.datasets.breast_cosmesis().query("treatment == 'radio_chemo'")
    run = partial(curves, arm, [10, 20, 30], hz.DirichletProcess(stats.expon(scale=30), 7))

    def jags(seed: int) -> tuple[float, float]:
        result = in_r(f"seed <- {seed}{JAGS}", arm)
        return least_ess(np.array(result["draws"])), result["seconds"]

    ours, theirs = in_turn(timed(run, time.perf_counter), jags)[0]
    return [Row("`DirichletSurvival`, one cosmesis arm", ours, "ESS/s", "JAGS", theirs)]


def dirichlet_visits() -> Iterator[Row]:
    """Continuous visit times, against plain data augmentation.

    The peer's label says how many of its sweeps make one effective draw.
    """
    curves(visits(1_000, 2), TIMES, None, 0)
    for n, n_visits in ((1_000, 2), (1_000, 8), (10_000, 2)):
        run, repeats = partial(curves, visits(n, n_visits), TIMES, None), 3 if n < 5_000 else 1
        gibbs = timed(partial(unjudged, run, method="gibbs", draws=GIBBS_DRAWS))
        (ours, theirs), (_, ess) = in_turn(timed(run), gibbs, repeats=repeats, warm_up=False)
        work = f"`DirichletSurvival`, {n:,} rows, {n_visits} visits"
        yield Row(work, ours, "ESS/s", f"plain Gibbs, {4 * GIBBS_DRAWS / ess:,.0f} sweeps a draw", theirs)


def turnbull() -> Iterator[Row]:
    """Turnbull's estimate with its standard errors, against R's without them: icenReg's if it is installed."""
    table = visits(10_000, 2)
    name, code = ("icenReg `ic_np`", IC_NP) if has_r_package("icenReg") else ("R `npsurv`", NPSURV)
    yield _against("`turnbull`, 10,000 rows", partial(hz.baselines.turnbull, FORMULA, table), name, in_r(code, table))


def interval_cox() -> Iterator[Row]:
    """With standard errors, against icenReg without its bootstrap."""
    if has_r_package("icenReg"):
        table = visits(10_000, 2).assign(
            **dict(zip("abc", np.random.default_rng(1).normal(size=(3, 10_000)), strict=True))
        )
        table[["left", "right"]] = table[["left", "right"]].mul(np.exp(0.3 * table["a"]), axis=0)
        fit = partial(hz.baselines.cox, "Interval(left, right) ~ a + b + c", table)
        yield _against("`cox`, 10,000 intervals, 3 covariates", fit, "icenReg `ic_sp`", in_r(IC_SP, table))


def _against(work: str, fit: Callable[[], Any], name: str, peer: dict[str, float]) -> Row:
    if fit().log_likelihood < peer["log_likelihood"] - 1e-5:
        raise RuntimeError(f"{name} found a higher likelihood, so the times cannot be compared.")
    return Row(work, seconds(fit), "s", name, peer["seconds"])


BENCHMARKS = [dirichlet_cosmesis, dirichlet_visits, turnbull, interval_cox]
