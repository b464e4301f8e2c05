"""One answer from those of m imputed tables: draws are stacked, and anything else goes by Rubin's (1987) rules."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from hazardry.core.effects.subgroups import differences, p_of_equality
from hazardry.core.errors import DataError
from hazardry.core.results.estimate import Estimate, numbers_of
from hazardry.core.results.no_events import Reach, Widened
from hazardry.core.results.noise import Noise, Source
from hazardry.core.results.uncertainty import Draws, Inverted, Limits, Normal, Uncertainty

_COUNTS = ("events", "subjects", "reference_events", "reference_subjects")


def between(m: int) -> Source:
    """The error that comes of imputing. All the answers of one pooled fit share it, so that contrasts are right."""
    return Source(np.eye(m)[None], df=m - 1)


def pooled_estimate(parts: list[Estimate], source: Source | None) -> Estimate:
    """`source` is None for posteriors, in which the only normal errors are those of Monte Carlo."""
    first = parts[0]
    for other in parts[1:]:
        if other.name != first.name or not other._cells.coords.equals(first._cells.coords):
            raise DataError(
                "This answer is for other values in each imputed table, since they were chosen from the data. State "
                "them, as with newdata=, at=, values= or reference=, or make the subgroups a column."
            )
    cells = first._cells.copy()
    for mark in {name for part in parts for name in part._cells.data_vars} - {"cell"}:
        each = np.array([part._cells.get(mark, xr.zeros_like(cells["cell"], dtype=bool)) for part in parts])
        value = each.any(axis=0) if each.dtype == bool else each.mean(axis=0)
        cells[mark] = cells["cell"].dims, value.round().astype(np.int64) if mark in _COUNTS else value
    numbers = [numbers_of(part) for part in parts]
    if "p_interaction" in cells:
        table, p = first.to_frame(), np.full(cells["cell"].size, np.nan)
        for own in table[table["by"] != ""].groupby(["comparison", "by"]).groups.values():
            p[own] = _p_of_equality([one.take(own.to_numpy()) for one in numbers])
        cells["p_interaction"] = cells["cell"].dims, p
    return Estimate(first.name, cells, _numbers(numbers, source))


def _p_of_equality(ratios: list[Uncertainty]) -> float:
    """From stacked draws, or by Rubin's (1987) F test. For two subgroups that is his t test of their difference."""
    logs = [Draws(np.log(one.values)) if isinstance(one, Draws) else one.minus_log() for one in ratios]
    if isinstance(logs[0], Draws) or len(logs[0].point()) == 1:
        return p_of_equality(_numbers(logs, None))
    m, (gaps, covariances) = len(logs), map(np.array, zip(*map(differences, logs), strict=True))
    within, mean = covariances.mean(axis=0), gaps.mean(axis=0)
    inverse = np.linalg.pinv(within, 1e-9, hermitian=True)
    if not (k := round(np.trace(inverse @ within))):
        return np.nan
    increase = (1 + 1 / m) * np.trace(inverse @ np.atleast_2d(np.cov(gaps.T))) / k
    df = (k + 1) * (m - 1) / 2 * (1 + 1 / max(increase, 1e-5)) ** 2
    return float(special.fdtrc(k, df, mean @ inverse @ mean / k / (1 + increase)))


def pooled_table(parts: list[pd.DataFrame], prob: float) -> pd.DataFrame | None:
    """A table of estimates with sds, or of chi-squared tests. None for any other."""
    first, m = parts[0], len(parts)
    if any(not part.index.equals(first.index) for part in parts):
        return None

    def each(column: str) -> np.ndarray:
        return np.array([part[column].to_numpy(dtype=float) for part in parts])

    if {"statistic", "df"} <= set(first):  # Li, Meng, Raghunathan and Rubin (1991)
        k, increase = each("df")[0], (1 + 1 / m) * np.sqrt(each("statistic")).var(axis=0, ddof=1)
        ratio = np.maximum(each("statistic").mean(axis=0) / k - (m + 1) / (m - 1) * increase, 0.0) / (1 + increase)
        df = k ** (-3 / m) * (m - 1) * (1 + 1 / np.maximum(increase, 1e-4)) ** 2
        return first.assign(statistic=ratio * k, p_value=special.fdtrc(k, df, ratio))
    if "sd" not in first:
        return None
    name = "estimate" if "estimate" in first else "observed"
    table = first.assign(**{c: each(c).mean(axis=0) for c in (name, "predicted", "n", "n_events") if c in first})
    added = (1 + 1 / m) * each(name).var(axis=0, ddof=1)
    table["sd"] = np.sqrt((each("sd") ** 2).mean(axis=0) + added)
    df = (m - 1) / np.maximum(added / np.maximum(table["sd"] ** 2, 1e-300), 1e-5) ** 2
    table["lower"], table["upper"] = _limits(each(name), each("lower"), each("upper"), prob)
    if "p_value" in first:
        table["p_value"] = 2 * special.stdtr(df, -np.abs(table[name] / table["sd"])).where(first["p_value"].notna())
    return table


def _numbers(parts: list[Uncertainty], source: Source | None) -> Uncertainty:
    if widened := [part for part in parts if isinstance(part, Widened)]:
        furthest = np.nan_to_num([part._reach.rate for part in widened], nan=-1.0).argmax(axis=0)
        reach = np.take_along_axis(np.array([part._reach for part in widened]), furthest[None, None], axis=0)[0]
        return Widened(_numbers([part.whole() for part in parts], source), Reach(*reach), widened[0]._is_hazard)
    wholes: list[Any] = [part.whole() for part in parts]
    first, m = wholes[0], len(parts)
    if isinstance(first, Draws):
        return replace(first, values=np.concatenate([part.values for part in wholes]))
    values = np.array([part.point() for part in wholes])
    if not all(isinstance(part, Normal) for part in wholes):

        def limits(prob: float) -> Limits:
            lower, upper = np.stack([part.interval(prob) for part in wholes], axis=1)
            return _limits(values, lower, upper, prob)

        return Inverted(values.mean(axis=0), limits)
    # A ratio is averaged on the log scale. Anything else is averaged as it is, so that chances still add up to 1.
    is_ratio = first.scale == "log" and np.isinf(first.bounds).all() and (first.offset, first.factor) == (0, 1)
    is_ratio = is_ratio and bool((values > 0).all())
    scaled = np.log(values) if is_ratio else values
    value = np.exp(scaled.mean(axis=0)) if is_ratio else scaled.mean(axis=0)
    slopes = value / values if is_ratio else np.ones(values.shape)
    noise = Noise(len(value), {})
    for part, slope in zip(wholes, slopes, strict=True):  # their errors count as independent
        noise += part.noise * (slope / (m if source is None else np.sqrt(m)))
    if source is not None:
        scatter = (scaled - scaled.mean(axis=0)) * np.sqrt((1 + 1 / m) / (m - 1)) * (value if is_ratio else 1.0)
        noise += Noise.linear(source, scatter.T)
    return replace(first, value=value, noise=noise)


def _limits(values: np.ndarray, lower: np.ndarray, upper: np.ndarray, prob: float) -> Limits:
    """Rubin's rules on each side, where the distance to a limit stands for the error on that side."""
    m, z, found = len(values), special.ndtri((1 + prob) / 2), []
    with np.errstate(invalid="ignore"):
        added = (1 + 1 / m) * values.var(axis=0, ddof=1)
        for sign, limit in ((-1, lower), (1, upper)):
            total = (((limit - values) / z) ** 2).mean(axis=0) + added
            df = (m - 1) / np.maximum(added / np.maximum(total, 1e-300), 1e-5) ** 2
            pooled = values.mean(axis=0) + sign * special.stdtrit(df, (1 + prob) / 2) * np.sqrt(total)
            found.append(np.where(np.isfinite(values).all(axis=0), pooled, sign * (sign * limit).max(axis=0)))
    return found[0], found[1]
