"""Predictive checks: data sets simulated from a gamma-chain fit, summarised as Kaplan-Meier curves."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hazardry.core import paths
from hazardry.core.data import SurvivalData
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Surv
from hazardry.core.paths import Paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Hazards = list[tuple[Paths, np.ndarray]]
"""For each component, one path and each fitted row's multiple of it."""


def replicated_curve(
    data: SurvivalData[Any], hazards: Hazards, times: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The Kaplan-Meier curve of one simulated data set."""
    rows = np.repeat(np.arange(len(data.x)), data.weights.astype(np.int64))
    is_surv = isinstance(data.outcome, Surv)
    entry = data.outcome.entry[rows] if is_surv else np.full(len(rows), -np.inf)
    lifetime = _lifetimes(hazards, rows, np.maximum(entry, 0.0), rng)
    censoring = _censoring_times(data, rows, rng) if is_surv else data.follow_up.max()
    return _product_limit(
        Surv(np.minimum(lifetime, censoring), entry, lifetime <= censoring), np.ones(len(rows)), times
    )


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


def _lifetimes(hazards: Hazards, rows: np.ndarray, start: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The first event of each row after its start: the earliest of one time from each component."""
    lifetime = np.full(len(rows), np.inf)
    for path, multiple in hazards:
        knots = np.append(0.0, path.time)
        hazard = paths.accumulate(path, knots, False)[0]
        with np.errstate(divide="ignore", over="ignore"):
            wait = rng.standard_exponential(len(rows)) / multiple[rows]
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
