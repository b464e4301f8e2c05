"""What each modifier does to the hazard in some stretches. `models.curves` does the same to curves."""

from typing import Any

import numpy as np
from scipy import special

from hazardry.core.likelihood.arithmetic import ARRAYS, Math
from hazardry.core.likelihood.outcome import with_cure
from hazardry.core.terms.priors import NamedNormal, Prior

Pulled = tuple[np.ndarray, np.ndarray, np.ndarray]
NO_HAZARD = -700.0
_SURE = 500.0
"""Past this rise, whoever is left is cured."""


class Ended:
    """No hazard after some time. The stretches have been cut off there, so it is left to remove the rate."""

    def __init__(self, is_later: np.ndarray) -> None:
        self.priors: list[Prior] = []
        self._is_later = is_later

    def __call__(self, math: Math, own: Any, rise: Any, log_rate: Any) -> tuple[Any, Any]:
        return rise, math.where(self._is_later, NO_HAZARD, log_rate)

    def pullback(
        self, own: np.ndarray, rise: np.ndarray, log_rate: np.ndarray, by_rise: np.ndarray, by_log_rate: np.ndarray
    ) -> Pulled:
        return own, by_rise, by_log_rate * ~self._is_later


class Cure:
    """The logit of the cured share at a stretch's start is its row's, plus the rises of the row's earlier stretches."""

    def __init__(self, prior: NamedNormal, design: np.ndarray, row: np.ndarray, is_uncured: np.ndarray) -> None:
        self.priors: list[Prior] = [prior]
        self._design, self._offset = np.ascontiguousarray(design.T), np.where(is_uncured, -2 * _SURE, 0.0)
        self._first, self._last = np.searchsorted(row, row), np.searchsorted(row, row, "right") - 1
        self._is_cut = bool((self._first < self._last).any())

    def _logits(self, math: Math, own: Any, rise: Any) -> Any:
        logits = own @ self._design + self._offset
        if not self._is_cut:
            return logits
        rise = math.minimum(rise, _SURE)
        before = math.cumsum(rise, axis=-1) - rise
        return logits + (before - before[..., self._first])

    def __call__(self, math: Math, own: Any, rise: Any, log_rate: Any) -> tuple[Any, Any]:
        return with_cure(math, self._logits(math, own, rise), rise, log_rate)

    def pullback(
        self, own: np.ndarray, rise: np.ndarray, log_rate: np.ndarray, by_rise: np.ndarray, by_log_rate: np.ndarray
    ) -> Pulled:
        logits = self._logits(ARRAYS, own, rise)
        uncured, at_start = special.expit(-logits - rise), special.expit(-logits)
        by_logit = by_rise * (uncured - at_start) - by_log_rate * (1 - uncured)
        later = (total := np.cumsum(by_logit))[self._last] - total
        return (
            self._design @ by_logit,
            by_rise * uncured - by_log_rate * (1 - uncured) + later * (rise < _SURE),
            by_log_rate,
        )


class Bias:
    """One hazard ratio for the stretches of outside counts, none of which ends in an event."""

    def __init__(self, prior: NamedNormal, is_outside: np.ndarray) -> None:
        self.priors: list[Prior] = [prior]
        self._is_outside = 1.0 * is_outside

    def __call__(self, math: Math, own: Any, rise: Any, log_rate: Any) -> tuple[Any, Any]:
        return rise * math.exp(own[..., [0]] * self._is_outside), log_rate

    def pullback(
        self, own: np.ndarray, rise: np.ndarray, log_rate: np.ndarray, by_rise: np.ndarray, by_log_rate: np.ndarray
    ) -> Pulled:
        pull = by_rise * np.exp(own * self._is_outside)
        return np.array([(pull * rise) @ self._is_outside]), pull, by_log_rate


class Background:
    """A known hazard is added, times a factor whose logarithm is `fixed` or has a `prior`.

    Its rise is a constant for exact times, but is kept so that models with and without a background can be compared.
    """

    def __init__(self, prior: NamedNormal | None, fixed: float, rise: np.ndarray, rate: np.ndarray) -> None:
        self.priors: list[Prior] = [prior] if prior else []
        self._fixed, self._rise, self._log_rate = fixed, rise, np.log(np.maximum(rate, np.exp(NO_HAZARD)))

    def __call__(self, math: Math, own: Any, rise: Any, log_rate: Any) -> tuple[Any, Any]:
        log_factor = own[..., [0]] if self.priors else np.float64(self._fixed)
        return rise + math.exp(log_factor) * self._rise, math.logaddexp(log_rate, log_factor + self._log_rate)

    def pullback(
        self, own: np.ndarray, rise: np.ndarray, log_rate: np.ndarray, by_rise: np.ndarray, by_log_rate: np.ndarray
    ) -> Pulled:
        log_factor = own if self.priors else self._fixed
        of_excess = by_log_rate * special.expit(log_rate - log_factor - self._log_rate)
        by_own = np.exp(own) * (by_rise @ self._rise) + np.sum(by_log_rate - of_excess)
        return by_own, by_rise, of_excess
