"""Predictive checks: data sets simulated from the draws of a fit, summarised as Kaplan-Meier curves."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hazardry.baselines.marginal import nonparametric
from hazardry.core.data import SurvivalData
from hazardry.core.effects.grouping import grouping
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Surv
from hazardry.core.results.estimate import Estimate
from hazardry.core.results.spells import by_value
from hazardry.core.subjects.subjects import Subjects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Lifetimes = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From draws, fitted rows, rises of -log S for each pair and the rows' entries, to when those rises are reached."""
_LIFETIMES_AT_ONCE = 5_000_000


def replicated_curves(
    data: SurvivalData[Any],
    by: Any,
    lifetimes: Lifetimes,
    draws: np.ndarray,
    times: np.ndarray,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The labels of the groups, and their curves in a data set from each draw: (draws, groups, times)."""
    groups, subjects = grouping(data, by), data.subjects
    fitted, codes = data.row_of[subjects.row], groups.cat.codes.to_numpy()[subjects.row]
    outcome, copies = subjects.outcome, subjects.copies
    keys = [codes, outcome.is_event, outcome.last_seen, fitted]  # so that the order of the user's rows does not matter
    spells = copies[np.lexsort([key[copies] for key in keys])]
    rows, members, entry = fitted[spells], by_value(codes[spells]), subjects.entry[spells]
    censoring = _censoring(subjects, spells) if isinstance(outcome, Surv) else lambda _: data.follow_up.max()
    curves = []
    for some in np.array_split(draws, min(len(draws), 1 + len(draws) * len(rows) // _LIFETIMES_AT_ONCE)):
        for lifetime in lifetimes(some, rows, rng.standard_exponential((len(some), len(rows))), entry):
            lifetime, end = np.maximum(lifetime, np.nextafter(entry, np.inf)), censoring(rng)
            seen = Surv(np.minimum(lifetime, end), entry, lifetime <= end)
            curves.append([_product_limit(seen.take(own), np.ones(len(own)), times) for own in members])
    return pd.DataFrame({groups.name: np.asarray(groups.cat.categories)}), np.array(curves)


def plot(check: Estimate, label: str, data: SurvivalData[Any], by: Any, ax: "Axes | None", prob: float) -> "Axes":
    """Draw the simulated curves, and over each the nonparametric curve of the real rows."""
    from hazardry.core.results.plots import MOST_LEGEND_ENTRIES, literal, new_axes

    ax, groups = new_axes(ax), grouping(data, by)
    drawn = len(ax.lines)
    check.plot(ax, prob, label=label if by is None else None, linestyle="--", linewidth=1.0)
    colours = ["black"] if by is None else [line.get_color() for line in ax.lines[drawn:] if line.get_gid() == "curve"]
    times, real = check.to_frame()["time"], nonparametric(data, groups)
    table = real.survival().to_frame()
    shown = table[~table.get("extrapolated", table["row"] < 0) & table["time"].between(times.min(), times.max())]
    name = {"Aalen-Johansen": "Kaplan-Meier"}.get(real.title, real.title)
    for row, curve in shown.groupby("row"):
        style: dict[str, Any] = {"drawstyle": "steps-post", "color": colours[int(str(row))], "linewidth": 1.2}
        ax.plot(curve["time"], curve["estimate"], **style)
    ax.plot([], [], color="black", linewidth=1.2, label=literal(name))
    if len(groups.cat.categories) < MOST_LEGEND_ENTRIES:
        ax.legend(frameon=False, title=None if by is None else f"Dashed: {label}")
    return ax


def _censoring(subjects: Subjects, rows: np.ndarray) -> Callable[[np.random.Generator], np.ndarray]:
    """A censored row keeps its time. Others get a later one, from the Kaplan-Meier curve of the censorings."""
    outcome = subjects.outcome
    times = np.unique(outcome.exit)
    with np.errstate(divide="ignore"):
        hazard = -np.log(_product_limit(Surv(outcome.exit, outcome.entry, ~outcome.event), subjects.weights, times))
    steps = np.diff(np.minimum(hazard, 1e3), prepend=0.0)  # the curve may reach 0 before late rows enter
    hazard = np.append(0.0, np.cumsum(steps))
    own = np.searchsorted(times, outcome.exit[rows])

    def draw(rng: np.random.Generator) -> np.ndarray:
        later = np.searchsorted(hazard, hazard[own] + rng.standard_exponential(len(rows))) - 1
        return np.where(outcome.event[rows], times[np.minimum(later, len(times) - 1)], outcome.exit[rows])

    return draw


def _product_limit(outcome: Surv, weights: np.ndarray, times: np.ndarray) -> np.ndarray:
    risk, _ = RiskSets.of_unsorted(outcome, weights)
    return risk.product_limit[np.searchsorted(risk.time, times, side="right")]
