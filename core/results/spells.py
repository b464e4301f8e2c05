"""Spells: the stretch of time (start, stop] over which a row of a prediction gathers hazard.

Every curve is a sum or a product of increments, and a row counts only those inside its spell. Survival given a time
is a spell that starts there, so nothing is divided by S(given), which may be 0. A subject whose covariates change is
several spells.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hazardry.core import paths
from hazardry.core.data import SurvivalData
from hazardry.core.paths import Paths
from hazardry.core.rows import Rows
from hazardry.core.thresholds import NEGLIGIBLE_GAP

SPELL = "(spell)"
"""The key in `Rows.extra` of each row's start and stop."""


def during(rows: Rows, start: Any, stop: Any = np.inf) -> Rows:
    """The rows with their spells cut down to (start, stop]."""
    first, last = spells_of(rows)
    first = np.maximum(first, start)
    ends = np.column_stack([first, np.maximum(np.minimum(last, stop), first)])
    return rows._replace(extra={**rows.extra, SPELL: ends}) if np.isfinite(ends).any() else rows


def spells_of(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each row's start and stop. Without a spell they are infinite, so that even a jump at time 0 counts."""
    ends = rows.extra.get(SPELL, np.broadcast_to([-np.inf, np.inf], (len(rows.x), 2)))
    return ends[:, 0], ends[:, 1]


def spans(rows: Rows, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The part (start, end] of each row's spell that has passed by each time: shapes (rows, 1) and (rows, times)."""
    start, stop = spells_of(rows)
    return start[:, None], np.clip(times, start[:, None], stop[:, None])


def is_inside(rows: Rows, times: np.ndarray) -> np.ndarray:
    """Whether each time is in each row's spell, of shape (rows, times)."""
    start, stop = spells_of(rows)
    return (times > start[:, None]) & (times <= stop[:, None])


def within(each: Iterator[Paths], rows: Rows) -> Iterator[Paths]:
    """Each row's paths, without the increments outside its spell."""
    if SPELL not in rows.extra:
        return each
    only_inside = np.array([[0.0, 1.0, 0.0]])
    return (paths.reweighted(own, ends.copy(), only_inside) for own, ends in zip(each, rows.extra[SPELL], strict=True))


class Gaps:
    """The times at which delayed entry leaves nobody of a group at risk, before its follow-up ends.

    Attributes
    ----------
    first_entry : ndarray, shape (groups,)
        Minus infinity for a group that is followed from time 0.
    group, start, stop : ndarray, shape (gaps,)
        In order. The time before a group's first entry is a gap too.
    negligible : float
        How much time in gaps is too little to speak of.
    """

    def __init__(self, data: SurvivalData[Any]) -> None:
        entry = np.maximum(data.entry, 0.0)
        self.first_entry = np.full(len(data.groups), -np.inf)
        self.group, self.start, self.stop = np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0)
        self.negligible = np.inf
        if not entry.any():
            return
        seen = data.outcome.last_seen
        parts = []
        for group, own in enumerate(by_value(data.group)):
            own = own[np.argsort(entry[own])]
            covered = np.append(0.0, np.maximum.accumulate(seen[own])[:-1])
            opens = entry[own] > covered
            parts.append((np.full(opens.sum(), group), covered[opens], entry[own][opens]))
            self.first_entry[group] = entry[own[0]] or -np.inf
        self.group, self.start, self.stop = map(np.concatenate, zip(*parts, strict=True))
        lifetime = data.weights @ (seen - entry) / max(data.n_events, 0.5)
        self.negligible = NEGLIGIBLE_GAP * min(lifetime, seen.max() - entry.min())

    def crossed(self, rows: Rows, times: np.ndarray) -> np.ndarray:
        """Whether each row's spell up to each time has more than a negligible time in gaps: (rows, times)."""
        if not self.group.size:
            return np.zeros((len(rows.x), times.shape[-1]), dtype=bool)
        start, end = spans(rows, np.minimum(times, np.finfo(float).max))
        spent = np.zeros(end.shape)
        for group in np.intersect1d(self.group, rows.group):
            own, gaps = rows.group == group, self.group == group
            edges = np.column_stack([self.start[gaps], self.stop[gaps]])
            total = np.append(0.0, np.repeat(np.cumsum(np.diff(edges)), 2)[:-1])
            spent[own] = np.interp(end[own], edges.ravel(), total) - np.interp(start[own], edges.ravel(), total)
        return spent > self.negligible

    def holds(self, rows: Rows, times: np.ndarray) -> np.ndarray:
        """Whether each time is itself inside a gap that matters, and in each row's spell: (rows, times)."""
        inside = np.zeros((len(rows.x), len(times)), dtype=bool)
        for gap in np.flatnonzero(self.stop - self.start > self.negligible):
            inside[rows.group == self.group[gap]] |= (times >= self.start[gap]) & (times < self.stop[gap])
        return inside & is_inside(rows, times)

    def describe(self, data: SurvivalData[Any], rows: Rows) -> str:
        """A sentence on the longest gap in the spells of some rows, which must have one."""
        earliest = np.full(len(data.groups), np.inf)
        np.minimum.at(earliest, rows.group, spells_of(rows)[0])
        gap = int(np.argmax(self.stop - np.maximum(self.start, earliest[self.group])))
        where = f" with {name}" if (name := data.group_name(self.group[gap])) else ""
        return f"Nobody{where} is at risk from {self.start[gap]:g} to {self.stop[gap]:g}."


def alike(rows: Rows, keys: list[np.ndarray] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """One row of each kind, and each row's place among those. By default, rows are alike if equal in everything."""
    keys = [rows.x, *rows.extra.values()] if keys is None else keys
    columns = np.column_stack([rows.group, *(key.reshape(len(rows.x), -1) for key in keys if key.size)])
    _, first, place = np.unique(columns, axis=0, return_index=True, return_inverse=True)
    return first, place.ravel()


def before_spells(rows: Rows, origin: np.ndarray | float) -> Rows:
    """The rows from `origin` up to where their spells start."""
    start = spells_of(rows)[0]
    return during(rows.without(SPELL), np.where(np.isfinite(start), origin, 0.0), np.maximum(start, 0.0))


def by_value(values: np.ndarray) -> list[np.ndarray]:
    """The positions of each distinct value, from the lowest value to the highest."""
    order = np.argsort(values, kind="stable")
    return np.split(order, np.flatnonzero(values[order][1:] != values[order][:-1]) + 1)
