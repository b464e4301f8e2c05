"""Predictive checks: data sets simulated from a gamma-chain fit, summarised as Kaplan-Meier curves."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hazardry.core import paths
from hazardry.core.data import SurvivalData
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Surv
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.uncertainty import Draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hazardry.models.gamma.fit import GammaChainFit


def replicated_curves(fit: "GammaChainFit", times: Any, replications: int, seed: int) -> Estimate:
    """One curve for each of `replications` draws, spread evenly through the chains."""
    data, rng = fit.data, np.random.default_rng(seed)
    grid, asked, beyond = fit._grid(
        data.rows()._replace(x=data.x[:1], group=np.array([data.follow_up.argmax()])), times
    )
    rows = np.repeat(np.arange(len(data.x)), data.weights.astype(np.int64))
    is_surv = isinstance(data.outcome, Surv)
    entry = data.outcome.entry[rows] if is_surv else np.full(len(rows), -np.inf)
    curves = []
    for draw in np.linspace(0, np.prod(fit._shape) - 1, replications).astype(np.int64):
        lifetime = _lifetimes(fit, np.array([draw]), rows, np.maximum(entry, 0.0), rng)
        censoring = _censoring_times(data, rows, rng) if is_surv else fit._time_scale
        outcome = Surv(np.minimum(lifetime, censoring), entry, lifetime <= censoring)
        curves.append(_product_limit(outcome, np.ones(len(rows)), grid))
    marks = {"extrapolated": beyond[0]}
    return labelled("Survival", Draws(np.array(curves)[None]), {"time": asked}, marks, time_name=data.time_name)


def plot_observed(data: SurvivalData[Any], ax: "Axes") -> "Axes":
    """Add the nonparametric curve of all the real rows together."""
    from hazardry.baselines import kaplan_meier, turnbull
    from hazardry.core.results.plots import literal

    outcome = data.outcome
    style: dict[str, Any] = {"band": False, "color": "black", "linewidth": 1.0}
    if isinstance(outcome, Surv):
        columns = {"entry": outcome.entry, "exit": outcome.exit, "event": outcome.event}
        formula = f"Surv({'entry, ' * bool(outcome.entry.min() >= 0)}exit, event) ~ 1"
        kaplan_meier(formula, columns, weights=data.weights).survival().plot(ax, label="Kaplan-Meier", **style)
    else:
        formula = f'Interval(left, right, closed="{outcome.closed}") ~ 1'
        turnbull(formula, outcome.arrays(), weights=data.weights).survival().plot(ax, label="Turnbull", **style)
    ax.set_xlabel(literal(data.time_name))
    return ax


def _lifetimes(
    fit: "GammaChainFit", draw: np.ndarray, rows: np.ndarray, start: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The first event of each row after its start: the earliest of one time from each component."""
    lifetime = np.full(len(rows), np.inf)
    for j in range(len(fit.chains)):
        path = fit._component(j, draw, fit._time_scale)
        knots = np.append(0.0, path.time)
        hazard = paths.accumulate(path, knots, False)[0]
        with np.errstate(divide="ignore", over="ignore"):
            wait = rng.standard_exponential(len(rows)) / fit._own_multiples(draw, j)[0, rows]
        own = np.interp(np.interp(start, knots, hazard) + wait, hazard, knots, right=np.inf)
        lifetime = np.minimum(lifetime, np.maximum(own, np.nextafter(start, np.inf)))
    return lifetime


def _censoring_times(data: SurvivalData[Surv], rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A censored row keeps its time. Others get a later one, from the Kaplan-Meier curve of the censorings."""
    outcome = data.outcome
    times = np.unique(outcome.exit)
    with np.errstate(divide="ignore"):
        hazard = -np.log(_product_limit(Surv(outcome.exit, outcome.entry, ~outcome.event), data.weights, times))
    steps = np.diff(np.minimum(hazard, 1e3), prepend=0.0)  # the curve may reach 0 before late rows enter
    hazard = np.append(0.0, np.cumsum(steps))
    own = np.searchsorted(times, outcome.exit[rows])
    later = np.searchsorted(hazard, hazard[own] + rng.standard_exponential(len(rows))) - 1
    return np.where(outcome.event[rows], times[np.minimum(later, len(times) - 1)], outcome.exit[rows])


def _product_limit(outcome: Surv, weights: np.ndarray, times: np.ndarray) -> np.ndarray:
    risk, _ = RiskSets.of_unsorted(outcome, weights)
    return risk.product_limit[np.searchsorted(risk.time, times, side="right")]
