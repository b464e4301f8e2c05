"""Warnings where the data do not bear out a background, a cure or outside counts."""

from typing import Any

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.errors import AssumptionWarning, Caution
from hazardry.core.events.whereabouts import rough_spells
from hazardry.core.lifetimes.mortality import BACKGROUND
from hazardry.core.results.spells import during
from hazardry.core.rows import Rows
from hazardry.core.thresholds import CONFLICT_DEVIATE, HEALTHIER_DEVIATE, LATE_SHARE, UNCURED_LEFT
from hazardry.models.curves.curves import Curves

_FEW_DRAWS = 40


def healthier(data: SurvivalData[Any]) -> list[Caution]:
    """A warning if too few die for the life table, in the whole follow-up or in a third of it."""
    table = data.modifiers and data.modifiers.background
    if not table:
        return []
    (start, stop), (mean, sd) = rough_spells(data.outcome), table._log_multiplier
    edges = np.linspace(start.min(), stop.max(), 4)
    cumulative = table._hazards(data.fitted_rows.extra[BACKGROUND], np.clip(edges, start[:, None], stop[:, None]))[0]
    expected = np.exp(mean - 2 * sd) * data.weights @ np.diff(cumulative)
    seen = np.bincount(np.searchsorted(edges[1:-1], stop), data.weights * data.outcome.is_event, 3)
    spans = [(0, 3), (0, 1), (1, 2), (2, 3)]
    for first, last in spans:
        deaths, due = seen[first:last].sum(), expected[first:last].sum()
        if deaths < due - HEALTHIER_DEVIATE * np.sqrt(due):
            message = (
                f"These subjects are healthier than the population: {deaths:,.0f} died from time {edges[first]:.3g} to "
                f"{edges[last]:.3g}, where the life table expects {due:,.0f}. An excess hazard cannot be negative, so "
                "survival from all causes comes out too low. Check the table's unit and keys, or give it a multiplier=."
            )
            return [(AssumptionWarning, message)]
    return []


def no_plateau(data: SurvivalData[Any], uncured: Curves | None) -> list[Caution]:
    """A warning if many of the uncured are still to fail late in the follow-up, so that they look like the cured."""
    if uncured is None or not data.modifiers:
        return []
    first, ends = float(data.outcome.start.min()), data.outcome.last_seen
    followed = np.quantile(ends, 0.9, weights=data.weights * ~data.is_followed, method="inverted_cdf")
    late = first + LATE_SHARE * (data.modifiers.later_times.max(initial=followed) - first)
    if data.modifiers.cured_after and data.modifiers.cured_after <= late:
        return []
    rows = during(data.rows(), first)
    if (left := uncured.answer("survival", rows, np.array([late])).mean(axis=0).max()) <= UNCURED_LEFT:
        return []
    message = (
        f"The follow-up cannot tell cure from slow failure: {left:.0%} of the uncured are still to fail at time "
        f"{late:.3g}, so the curve shows no plateau. The cured share rests on the model. Set the answers beside those "
        "without cure=."
    )
    return [(AssumptionWarning, message)]


def conflict(data: SurvivalData[Any], curves: Curves, bias: np.ndarray | None) -> list[Caution]:
    """A warning if the two sources miss the fit in opposite ways while both are followed, or if a bias is too large."""
    counts = data.modifiers and data.modifiers.external
    if not counts:
        return []
    remedy = "Check their unit and whom they are of, and allow for a difference with Counts(bias=)."
    if bias is not None and counts.bias:
        message = (
            f"The outside counts conflict with the study: their hazard is {np.exp(bias.mean()):.2g} times its own, "
            f"which is far more than bias={counts.bias:g} allows for. {remedy}"
        )
        return (
            [(AssumptionWarning, message)]
            if abs(bias.mean()) > CONFLICT_DEVIATE * np.sqrt(max(counts.bias**2 - bias.var(), bias.var() / 10))
            else []
        )
    start, stop, at_risk, survived = counts._numbers
    if not (shared := start < data.follow_up.max()).any():
        return []
    low, high, (entry, exit) = start[shared].min(), stop[shared].max(), rough_spells(data.outcome)
    chance = -np.expm1(-_mean_rises(curves, data.rows(counts.table), start, stop))[shared]
    rises = _mean_rises(curves, data.fitted_rows, entry.clip(low, high), exit.clip(low, high))
    seen = np.array(
        [data.weights @ (data.outcome.is_event & (exit > low) & (exit <= high)), (at_risk - survived)[shared].sum()]
    )
    expected = np.maximum([data.weights @ rises, at_risk[shared] @ chance], 1e-9)
    if abs(np.diff(seen / expected)[0]) <= CONFLICT_DEVIATE * np.sqrt((1 / expected).sum()):
        return []
    message = (
        f"The outside counts conflict with the study. From time {low:g} to {high:g} that has {seen[0]:,.0f} deaths "
        f"where the fit expects {expected[0]:,.0f}, and the counts have {seen[1]:,.0f} for {expected[1]:,.0f}. {remedy}"
    )
    return [(AssumptionWarning, message)]


def _mean_rises(curves: Curves, rows: Rows, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    draws = np.linspace(0, curves.extent.n_draws - 1, _FEW_DRAWS).astype(np.int64)
    return curves.exponents(during(rows, start, stop), stop.max(keepdims=True))(draws).mean(axis=0)[:, 0]
