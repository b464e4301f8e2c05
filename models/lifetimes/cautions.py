"""Warnings where the data do not bear out a background, a cure or outside counts."""

from itertools import pairwise
from typing import Any

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.errors import AssumptionWarning, Caution
from hazardry.core.events.whereabouts import rough_spells
from hazardry.core.outcomes import Interval
from hazardry.core.results.spells import during
from hazardry.core.rows import Rows
from hazardry.core.thresholds import CONFLICT_DEVIATE, LATE_SHARE, MISFIT_DEVIATE, STILL_FOLLOWED, UNCURED_LEFT
from hazardry.models.curves.curves import Curves

_FEW_DRAWS = 40


def no_plateau(data: SurvivalData[Any], uncured: Curves | None) -> list[Caution]:
    """A warning if many of the uncured are still to fail late in the follow-up, so that they look like the cured."""
    if uncured is None or not data.modifiers:
        return []
    first, ends = float(data.outcome.start.min()), data.outcome.last_seen
    followed = np.quantile(ends, 1 - STILL_FOLLOWED, weights=data.weights * ~data.is_followed, method="inverted_cdf")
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


def misfit(data: SurvivalData[Any], curves: Curves) -> list[Caution]:
    """A warning if a time of cure or outside counts leave the fit far from some part of its evidence."""
    given = data.modifiers
    if not given or not (given.external or given.cured_after):
        return []
    cells = _study_cells(data, curves)
    if given.external and not given.external.bias:  # a bias would move the chances, and has its own check
        start, stop, at_risk, survived = given.external._numbers
        lives = np.exp(-_mean_rises(curves, data.rows(given.external.table), start, stop))
        for k, (due, chance) in enumerate(zip(at_risk * (1 - lives), lives, strict=True)):
            cells.append((f"The counts from {start[k]:g} to {stop[k]:g}", at_risk[k] - survived[k], due, due * chance))
    gaps = [abs(seen - due) / np.sqrt(variance + 1) for _, seen, due, variance in cells]
    if max(gaps, default=0) <= MISFIT_DEVIATE:
        return []
    who, seen, due, _ = cells[int(np.argmax(gaps))]
    causes = " or ".join(["the outside counts"] * bool(given.external) + ["cured_after="] * bool(given.cured_after))
    message = (
        f"The model cannot fit all its evidence. {who} have {seen:,.0f} deaths where it expects {due:,.0f}, so its "
        f"effects and curves may be far off. Set them beside those without {causes}, or use a more flexible model."
    )
    return [(AssumptionWarning, message)]


def _study_cells(data: SurvivalData[Any], curves: Curves) -> list[tuple[str, float, float, float]]:
    """The deaths seen and expected, with their variance, in thirds of the follow-up and on either side of each term."""
    (entry, exit), seen = rough_spells(data.outcome), Interval.of(data.outcome)
    edges = np.linspace(entry.min(), exit.max(), 4)
    if np.median(np.append((seen.right - seen.left)[seen.is_event], 0.0)) > (edges[1] - edges[0]) / 2:
        return []  # the events cannot be placed well enough
    parts = {"subjects": np.ones(len(exit), dtype=bool)}
    for term, is_high in zip(data.terms, (data.x > data.x_mean).T, strict=True):
        parts |= {f"subjects with a high {term}": is_high, f"subjects with a low {term}": ~is_high}
    cells = []
    for low, high in [(edges[0], edges[-1]), *pairwise(edges)]:
        due = data.weights * _mean_rises(curves, data.fitted_rows, entry.clip(low, high), exit.clip(low, high))
        died = data.weights * (seen.is_event & (exit > low) & (exit <= high))
        for name, own in parts.items():
            cells.append((f"From time {low:.3g} to {high:.3g} the study's {name}", died @ own, due @ own, due @ own))
    return cells


def _mean_rises(curves: Curves, rows: Rows, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    draws = np.linspace(0, curves.extent.n_draws - 1, _FEW_DRAWS).astype(np.int64)
    return curves.exponents(during(rows, start, stop), stop.max(keepdims=True))(draws).mean(axis=0)[:, 0]
