"""`SmoothLikelihood`: some rows under a `Form`, a predictor and any modifiers, as a function of the coefficients."""

from collections.abc import Sequence
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from hazardry.core.likelihood.arithmetic import ARRAYS, Math
from hazardry.core.likelihood.forms import Form
from hazardry.core.likelihood.outcome import of_stretches, slopes_of_stretches
from hazardry.core.likelihood.stretches import Stretches
from hazardry.core.terms.log_risk import LogRisk
from hazardry.core.terms.priors import Prior


class Modifier(Protocol):
    """A change to the hazard in some stretches, which may have coefficients of its own."""

    priors: list[Prior]

    def __call__(self, math: Math, own: Any, rise: Any, log_rate: Any) -> tuple[Any, Any]:
        """The rise of -log S in each stretch and the log hazard at its end, after the change."""

    def pullback(
        self, own: np.ndarray, rise: np.ndarray, log_rate: np.ndarray, by_rise: np.ndarray, by_log_rate: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For one draw: from the derivatives of a total in the two results, to those in the three arguments."""


class Modified:
    """The terms of some stretches under some modifiers, whatever the baseline is."""

    def __init__(self, stretches: Stretches, weights: np.ndarray, modifiers: Sequence[Modifier] = ()) -> None:
        self.stretches, self.modifiers = stretches, modifiers
        self.weights = weights[stretches.row] * stretches.is_seen
        self.priors = [prior for one in modifiers for prior in one.priors]
        ends = np.cumsum([0, *(sum(prior.size for prior in one.priors) for one in modifiers)])
        self._places, self.size = [slice(*ends[k : k + 2]) for k in range(len(modifiers))], int(ends[-1])
        self._inside = stretches.is_inside if stretches.is_inside.any() else None

    def terms(self, math: Math, own: Any, rise: Any, log_rate: Any) -> Any:
        """Of one copy of each stretch, from the modifiers' coefficients and the hazard before them."""
        for modifier, place in zip(self.modifiers, self._places, strict=True):
            rise, log_rate = modifier(math, own[..., place], rise, log_rate)
        return of_stretches(math, rise, log_rate, self.stretches.is_exact, self._inside)

    def by_row(self, math: Math, terms: Any) -> Any:
        """Their sum over one copy of each row."""
        return math.sum_by(terms * self.stretches.is_seen, self.stretches.row)

    def value_and_slopes(
        self, own: np.ndarray, rise: np.ndarray, log_rate: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """For one draw: the total, and its derivatives in the three arguments."""
        stages, by_own = [], np.zeros(self.size)
        for modifier, place in zip(self.modifiers, self._places, strict=True):
            stages.append((modifier, place, rise, log_rate))
            rise, log_rate = modifier(ARRAYS, own[place], rise, log_rate)
        value = of_stretches(ARRAYS, rise, log_rate, self.stretches.is_exact, self._inside) @ self.weights
        by_rise, by_log_rate = (
            self.weights * slopes_of_stretches(rise, self._inside),
            self.weights * self.stretches.is_exact,
        )
        for modifier, place, *before in reversed(stages):
            by_own[place], by_rise, by_log_rate = modifier.pullback(
                own[place], before[0], before[1], by_rise, by_log_rate
            )
        return float(value), by_own, by_rise, by_log_rate


RowsT = TypeVar("RowsT", bound=Modified)


class SmoothLikelihood(Generic[RowsT]):
    """The coefficients are those of the form, then those of the modifiers, and then those of the predictor.

    `log_risk` and `group` are those of the stretches, and so by default are the `ends` between which the form acts.
    """

    def __init__(
        self,
        form: Form,
        rows: RowsT,
        log_risk: LogRisk,
        group: np.ndarray,
        ends: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.form, self.rows, self.log_risk = form, rows, log_risk
        self._hazard = form.over(*(ends or (rows.stretches.start, rows.stretches.stop)), group)
        self.n_before = form.size + rows.size
        self.size = self.n_before + log_risk.size

    def terms(self, math: Math, own: Any, eta: Any) -> Any:
        """Of one copy of each stretch, from the coefficients before the predictor's, and η."""
        size = self.form.size
        return self.rows.terms(math, own[..., size:], *self._hazard(math, own[..., :size], eta))

    def of_draws(self, coefficients: np.ndarray) -> np.ndarray:
        """The same from all the coefficients, of shape (draws, size)."""
        with np.errstate(all="ignore"):
            return self.terms(ARRAYS, coefficients[:, : self.n_before], self.log_risk(coefficients[:, self.n_before :]))

    def value_and_gradient(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """For one draw. A point whose likelihood cannot be worked out has none."""
        own, others, effects = np.split(coefficients, [self.form.size, self.n_before])
        with np.errstate(all="ignore"):
            eta = self.log_risk(effects)
            value, by_others, *pulls = self.rows.value_and_slopes(others, *self._hazard(ARRAYS, own, eta))
            by_own, by_eta = self._hazard.pullback(own, eta, *pulls)
            gradient = np.concatenate([by_own, by_others, self.log_risk.gather(effects, by_eta)])
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (-np.inf, np.zeros(self.size))

    def curvature(self, coefficients: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Minus the Hessian times a small step, by central differences."""
        return (
            self.value_and_gradient(coefficients - direction)[1] - self.value_and_gradient(coefficients + direction)[1]
        ) / 2

    @property
    def units(self) -> np.ndarray:
        """For each coefficient, a change that moves the log hazard by about 1."""
        x = self.log_risk.columns.x
        spread = np.sqrt(np.average(x**2, axis=0, weights=self.rows.weights)).clip(1e-100)
        return np.concatenate([np.ones(self.n_before), 1 / spread, np.ones(self.log_risk.size - x.shape[1])])
