"""A cured share π, who never have the event: what it does to a likelihood, and to curves (Berkson and Gage 1952).

π is the share at the first entry, and H the cumulative hazard of the uncured since then. Those who have survived to a
time s are cured with the chance q, where logit q = logit π + H(s). From s on they are the same mixture with q for π.
So each answer follows exactly from that of the uncured.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from hazardry.core.likelihood.arithmetic import ARRAYS
from hazardry.core.likelihood.outcome import with_cure
from hazardry.core.paths import Paths
from hazardry.core.results.discount import annuity
from hazardry.core.results.spells import SPELL, during, spells_of
from hazardry.core.rows import Rows
from hazardry.models.curves.curves import ByDraws, Curves

CURE = "cure"
"""The name of π in the posterior of a user's own model."""


class CuredCurves(Curves):
    """The cured and the uncured together. `logits` gives logit π of some rows in some draws: (draws, rows or 1)."""

    cost_of_a_cell, jumps_are_chances = 2.0, False

    def __init__(self, uncured: Curves, logits: Callable[[Rows, np.ndarray], np.ndarray], origin: float) -> None:
        super().__init__(uncured.extent, self._no_paths, uncured.length)
        self.uncured, self._logits, self._origin = uncured, logits, origin

    def logits_at(self, rows: Rows, start: np.ndarray) -> ByDraws:
        """logit q at a time for each row, of shape (draws, rows, 1)."""
        start, origin = np.maximum(start, 0.0), self._origin
        if (start == origin).all():
            return lambda draws: self._logits(rows, draws)[..., None]
        between = during(rows.without(SPELL), np.minimum(start, origin), np.maximum(start, origin))
        passed = self.uncured.exponents(between, np.array([max(start.max(), origin)]))
        return lambda draws: self._logits(rows, draws)[..., None] + np.sign(start - origin)[:, None] * passed(draws)

    def exponents(self, rows: Rows, times: np.ndarray) -> ByDraws:
        logits, own = self.logits_at(rows, spells_of(rows)[0]), self.uncured.exponents(rows, times)
        return lambda draws: np.maximum(with_cure(ARRAYS, logits(draws), own(draws), 0.0)[0], 0.0)

    def rates(self, rows: Rows, times: np.ndarray) -> ByDraws:
        logits = self.logits_at(rows, spells_of(rows)[0])
        own, rates = self.uncured.exponents(rows, times), self.uncured.rates(rows, times)
        return lambda draws: rates(draws) * special.expit(-logits(draws) - own(draws))

    def areas(self, rows: Rows, times: np.ndarray) -> ByDraws:
        logits, own = self.logits_at(rows, spells_of(rows)[0]), self.uncured.areas(rows, times)
        whole = annuity(rows, times)
        return lambda draws: whole - special.expit(-logits(draws)) * (whole - own(draws))

    def passage_times(
        self, rows: Rows, rises: np.ndarray, draws: np.ndarray, horizon: float, after: np.ndarray | None = None
    ) -> np.ndarray:
        """H must rise further than -log S of the mixture does, and without end if S never falls so low."""
        start = spells_of(rows)[0] if after is None else np.maximum(spells_of(rows)[0], after)
        logits = self.extent.map(self.logits_at(rows, start), self.length + len(rows.x), draws)[..., 0]
        with np.errstate(divide="ignore"):
            own = -np.log1p(np.maximum(np.expm1(-rises) / special.expit(-logits), -1.0))
        return self.uncured.passage_times(rows, own, draws, horizon, after)

    def _no_paths(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        raise NotImplementedError("Every route goes through the curves of the uncured.")
