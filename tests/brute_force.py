"""Posteriors by brute force: many paths from the prior, weighted by their likelihood. No sampler is used."""

import numpy as np
import pandas as pd

import monte_carlo

DATA = pd.DataFrame(
    {
        "entry": [0, 0, 0, 0.3, 0, 0.8, 0, 0],
        "time": [0.4, 0.7, 0.7, 0.7, 1.0, 1.3, 1.5, 1.6],
        "event": [1, 1, 1, 0, 1, 0, 1, 0],
        "cause": [1, 2, 1, 0, 1, 0, 2, 0],
        "x": [1.5, 0.0, 2.0, 1.0, 0.5, 1.0, 0.2, 0.0],
        "z": [0, 1, 1, 0, 0, 1, 0, 1],
        "g": [0, 0, 0, 1, 1, 1, 2, 2],
    }
)
X = (DATA[["x", "z"]] - DATA[["x", "z"]].mean()).to_numpy()
TIMES = [0.2, 0.7, 1.2, 2.0]
"""Before any event, at the tie, between events, and past the follow-up."""
END = 2.0


def beta_process(rng, n, rate, concentration, log_survives, data=DATA, centre=lambda time: 1.0):
    """Jump times, jump sizes s and log weights of n paths. `log_survives(s, i, centre(time))` is log q_i(s).

    Jumps above 1e-5 are a Poisson process, simulated by thinning in log s. An event time takes a jump with
    probability 0, so there a size is proposed and weighted by the Lévy density.
    """
    bound, span = concentration(0.0), -np.log(1e-5)
    count = rng.poisson(rate * END * bound * span, n)
    time, s = rng.uniform(0, END, (n, count.max())), np.exp(-span * rng.random((n, count.max())))
    c = concentration(time)
    s *= (np.arange(count.max()) < count[:, None]) & (rng.uniform(0, bound, s.shape) < c * (1 - s) ** (c - 1))
    event_times = np.unique(data["time"][data["event"] == 1])
    fixed = rng.beta(1, rng.choice([1, 4, 4, 4], (n, len(event_times))))
    levy = (1 - fixed) ** (concentration(event_times) - 1) / fixed
    log_weights = np.log(levy / (0.25 + 3 * (1 - fixed) ** 3)).sum(axis=1)
    s, order = -np.sort(-s), np.argsort(-s)
    used = (s > 0).sum(axis=1).max()
    time, s = np.take_along_axis(time, order[:, :used], axis=1), s[:, :used]
    time, s = np.hstack([time, np.tile(event_times, (n, 1))]), np.hstack([s, fixed])
    at_jumps = centre(time)
    for i, (entry, exit, event) in enumerate(data[["entry", "time", "event"]].to_numpy()):
        log_q, dies = log_survives(s, i, at_jumps), (time == exit) & (event == 1)
        log_weights += (log_q * ((entry < time) & (time <= exit) & ~dies)).sum(axis=1)
        if event:
            log_weights += np.log(-np.expm1(log_q[dies]))
    return time, s, log_weights


def sum_until(time, values):
    return np.column_stack([(values * (time <= t)).sum(axis=1) for t in TIMES])


class Chains:
    """n gamma chains from the prior, on (0, END]."""

    def __init__(self, rng, n, first_shape, first_rate, smoothness, jump_rate=None, jump_decay=0.0, knots=None, **more):
        if "sites" in more:
            is_knot = rng.random((n, len(more["sites"]))) < more["mean_knots"] / len(more["sites"])
            knots = np.sort(np.where(is_knot, more["sites"], END))
        elif knots is None:
            count = rng.poisson(jump_rate * END, n)
            knots = rng.uniform(0, END, (n, count.max()))
            kept = (np.arange(count.max()) < count[:, None]) & (rng.random(knots.shape) < np.exp(-jump_decay * knots))
            knots = np.sort(np.where(kept, knots, END))[:, : kept.sum(axis=1).max()]
        self.knots = np.broadcast_to(knots, (n, np.shape(knots)[-1]))
        a = np.reshape(smoothness, (-1, 1))
        factors = [rng.gamma(first_shape, 1 / first_rate, (n, 1)), rng.gamma(a, 1 / a, self.knots.shape)]
        if more.get("steps") == "symmetric":
            factors[1] /= rng.gamma(a, 1 / a, self.knots.shape)
        self.levels = np.cumprod(np.hstack(factors), axis=1)

    def hazard(self, t):
        return self.levels[np.arange(len(self.levels)), (self.knots < t).sum(axis=1)]

    def cumulative(self, t):
        return (self.levels * np.diff(np.minimum(self.knots, t), prepend=0.0, append=t)).sum(axis=1)


def chain_log_likelihood(chains, multiples, data=DATA):
    """`multiples[j][..., i]` is row i's multiple of chain j. Rows have `left` and `right`, or `entry` and `time`."""

    def total(quantity, t, i):
        return sum(own[..., i] * getattr(chain, quantity)(t) for chain, own in zip(chains, multiples, strict=True))

    log_weights = 0.0
    with np.errstate(divide="ignore"):
        for i, row in enumerate(data.itertuples()):
            if "left" not in data:
                log_weights += total("cumulative", row.entry, i) - total("cumulative", row.time, i)
                log_weights += np.log(total("hazard", row.time, i)) if row.event else 0.0
            elif row.left == row.right:
                log_weights += np.log(total("hazard", row.left, i)) - total("cumulative", row.left, i)
            else:
                after = np.exp(-total("cumulative", row.right, i)) if np.isfinite(row.right) else 0.0
                log_weights += np.log(np.exp(-total("cumulative", row.left, i)) - after)
    return log_weights


def posterior(simulate, batches, seed=0):
    """Moments from `simulate(rng)`, which returns the columns of interest and the log weights of one batch."""
    rng = np.random.default_rng(seed)
    columns, log_weights = zip(*(simulate(rng) for _ in range(batches)), strict=True)
    return monte_carlo.of_weighted(np.vstack([np.column_stack(c) for c in columns]), np.concatenate(log_weights))
