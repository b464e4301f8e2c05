"""The likelihood of step-function hazards as a PyTensor graph."""

from typing import Any

import numpy as np

from hazardry.core.outcomes import Interval, Surv


def row_log_likelihood(outcome: Surv | Interval, x: np.ndarray, chains: list[tuple[Any, Any]], eta: Any) -> Any:
    """Each row's log likelihood under the hazard exp(η) Σ_j x_j α_j(t), with no rows-by-pieces array."""
    import pytensor.tensor as pt

    if isinstance(outcome, Surv):
        times = (outcome.start, outcome.exit, outcome.exit)
        exact = outcome.event
        between = np.zeros(len(x), dtype=bool)
    else:
        times = (outcome.start, outcome.left, outcome.last_seen)
        exact, between = outcome.left == outcome.right, outcome.left < outcome.last_seen
    cumulative, hazard = [0.0, 0.0, 0.0], 0.0
    for load, (knots, log_levels) in zip(x.T, chains, strict=True):
        edges, rates = pt.concatenate([[0.0], knots]), pt.exp(log_levels)
        before = pt.concatenate([[0.0], pt.cumsum(rates[:-1] * (edges[1:] - edges[:-1]))])
        for i, time in enumerate(times):
            piece = (np if isinstance(knots, np.ndarray) else pt).searchsorted(knots, time)
            cumulative[i] += load * (before[piece] + rates[piece] * (time - edges[piece]))
        hazard += load * rates[piece]
    risk = pt.exp(eta)
    value = pt.switch(exact, eta + pt.log(pt.switch(exact, hazard, 1.0)), 0.0) - risk * (cumulative[1] - cumulative[0])
    if between.any():
        value += pt.switch(between, pt.log1mexp(pt.switch(between, risk * (cumulative[1] - cumulative[2]), -1.0)), 0.0)
    return value
