"""`CuredFit`: the curves of a mixture in which a share π never has the event.

π is the share at the first entry, and H the cumulative hazard of the uncured since then. Those who have survived to a
time s are cured with the chance q, where logit q = logit π + H(s). From s on they are the same mixture with q for π.
So each answer follows exactly from that of the uncured.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from hazardry.core.archive import record
from hazardry.core.data import Rows
from hazardry.core.errors import DataError
from hazardry.core.results.covariate_paths import CovariatePaths, Who
from hazardry.core.results.spells import SPELL, during, spells_of
from hazardry.core.results.uncertainty import Draws
from hazardry.models import quantiles
from hazardry.models.gamma.cox_fit import GammaCoxFit

CURE = "cure"
"""The name of π in the posterior."""


@record("gamma_chain_cure")
@dataclass(eq=False, repr=False, kw_only=True)
class CuredFit(GammaCoxFit):
    """The fit of your own model with a cured share. All but `cumulative_baseline` is of cured and uncured together."""

    @property
    def title(self) -> str:
        return "Gamma-chain Cox model with a cured share"

    @cached_property
    def _uncured(self) -> GammaCoxFit:
        return GammaCoxFit(**{field.name: getattr(self, field.name) for field in fields(self)})

    def _logits(self, rows: Rows) -> np.ndarray:
        """logit q at the start of each row's spell, of shape (draws, rows)."""
        first, start = self.data.outcome.start.min(), np.maximum(spells_of(rows)[0], 0.0)
        between = during(rows.without(SPELL), np.minimum(start, first), np.maximum(start, first))
        passed = self._uncured._exponent(between, np.array([max(start.max(), first)]))[..., 0]
        return special.logit(self._pooled(CURE))[:, None] + np.sign(start - first) * passed

    @cached_property
    def _logits_at_entry(self) -> np.ndarray:
        return self._logits(during(self._fitted_rows, self.data.entry))

    @property
    def _by_risk(self) -> None:
        return None

    def _who(self, newdata: Any, given: float | None, subject: str | None, is_rate: bool = False) -> Who:
        if isinstance(who := super()._who(newdata, given, subject, is_rate), CovariatePaths):
            raise DataError("A fit with a cured share takes no covariate path. Give one predictor for each subject.")
        return who

    def _exponent(self, rows: Rows, times: np.ndarray) -> np.ndarray:
        logits, own = self._logits(rows)[..., None], self._uncured._exponent(rows, times)
        return np.maximum(-np.logaddexp(special.log_expit(logits), special.log_expit(-logits) - own), 0.0)

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Draws:
        return self._draws(self._exponent(rows, times))

    def _hazard(self, rows: Rows, times: np.ndarray) -> Draws:
        uncured = special.expit(-self._logits(rows)[..., None] - self._uncured._exponent(rows, times))
        return self._draws(uncured * self._uncured._hazard(rows, times).values.reshape(uncured.shape))

    def _restricted_mean(self, rows: Rows, tau: float) -> Draws:
        cured = special.expit(self._logits(rows))
        own = self._uncured._restricted_mean(rows, tau).values.reshape(cured.shape)
        return self._draws(cured * tau + (1 - cured) * own)

    def _first_passage(self, rows: Rows, level: float, origin: float) -> tuple[Draws, np.ndarray]:
        rises = _rises_of_uncured(-np.log(level), self._logits(rows))
        return quantiles.first_passage(self._uncured, rows, rises, origin)

    def _lifetimes(self, draws: np.ndarray, row: np.ndarray, rises: np.ndarray, entry: np.ndarray) -> np.ndarray:
        rises = _rises_of_uncured(rises, self._logits_at_entry[np.ix_(draws, row)])
        return self._uncured._lifetimes(draws, row, rises, entry)

    def _row_log_likelihood(self, draws: np.ndarray) -> np.ndarray:
        logits = self._logits_at_entry[draws]
        if_cured = np.where(self.data.outcome.is_event, -np.inf, special.log_expit(logits))
        return np.logaddexp(if_cured, special.log_expit(-logits) + self._uncured._row_log_likelihood(draws))


def _rises_of_uncured(rises: Any, logits: np.ndarray) -> np.ndarray:
    """How far H must rise for -log S of the mixture to rise so far. It is infinite if S never falls so low."""
    with np.errstate(divide="ignore"):
        return -np.log1p(np.maximum(np.expm1(-rises) / special.expit(-logits), -1.0))
