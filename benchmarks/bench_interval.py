"""Speed of the Dirichlet-process posterior and of Turnbull's estimator, each beside a peer in the same run."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from measure import Row, in_r, in_turn, least_ess, seconds, timed, unjudged
from scipy import stats

import hazardry as hz

FORMULA = "Interval(left, right) ~ 1"
GIBBS_DRAWS = 5_000
"""Long enough for plain data augmentation to show how slowly it mixes."""
TIMES = [4.0, 8.0, 14.0]
PRIORS = {"concentration 7": hz.DirichletProcess(concentration=7), "default prior": None}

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

    ours, theirs = in_turn(timed(run), jags)[0]
    return [Row("`DirichletSurvival`, one cosmesis arm", ours, "ESS/s", "JAGS", theirs, 50)]


def dirichlet_visits() -> Iterator[Row]:
    """Continuous visit times, against plain data augmentation.

    That stalls the more, the fewer the visits and the weaker the prior, so both are varied. The peer's label says
    how many of its sweeps make one effective draw.
    """
    curves(visits(1_000, 2), TIMES, None, 0)
    for (n, target), (name, prior), n_visits in product(((1_000, 40), (10_000, 100)), PRIORS.items(), (2, 8)):
        run, repeats = partial(curves, visits(n, n_visits), TIMES, prior), 3 if n < 5_000 else 1
        gibbs = timed(partial(unjudged, run, method="gibbs", draws=GIBBS_DRAWS))
        (ours, theirs), (_, ess) = in_turn(timed(run), gibbs, repeats=repeats, warm_up=False)
        work = f"`DirichletSurvival`, {n:,} rows, {n_visits} visits, {name}"
        yield Row(work, ours, "ESS/s", f"plain Gibbs, {4 * GIBBS_DRAWS / ess:,.0f} sweeps a draw", theirs, target)


def turnbull() -> list[Row]:
    """Turnbull's estimate with its standard errors, against R's npsurv without them."""
    table = visits(10_000, 2)
    ours, peer = seconds(partial(hz.baselines.turnbull, FORMULA, table)), in_r(NPSURV, table)
    if hz.baselines.turnbull(FORMULA, table).log_likelihood < peer["log_likelihood"] - 1e-5:
        raise RuntimeError("npsurv found a higher likelihood, so the times cannot be compared.")
    return [Row("`turnbull`, 10,000 rows", ours, "s", "R `npsurv`", peer["seconds"], 30)]


BENCHMARKS = [dirichlet_cosmesis, dirichlet_visits, turnbull]
