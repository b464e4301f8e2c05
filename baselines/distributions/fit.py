"""`ParametricFit`: the coefficients and curves of a standard distribution at its maximum likelihood."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hazardry.baselines.classical_fit import ClassicalFit, wald_table
from hazardry.core.archive import record
from hazardry.core.effects import ratios
from hazardry.core.effects.ratios import LogRatios, RatiosFit
from hazardry.core.errors import DataError
from hazardry.core.likelihood.arithmetic import ARRAYS
from hazardry.core.likelihood.forms import FormulaForm
from hazardry.core.likelihood.integrals import Quadrature, first_reaching
from hazardry.core.results.discount import annuity, discount_of
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.noise import Noise, Source
from hazardry.core.results.spells import is_inside, spans, spells_of
from hazardry.core.results.uncertainty import Inverted, Limits, Normal, Uncertainty
from hazardry.core.rows import Rows

AtTimes = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From times that broadcast to (rows, times) to H and log h of some rows."""
_STEP = 1e-5
_FARTHEST = 1e6
"""A quantile later than this many times the follow-up is infinite."""
_WAITS = 3_000


@record("parametric")
@dataclass(eq=False, repr=False, kw_only=True)
class ParametricFit(ClassicalFit, RatiosFit):
    """What `parametric` returns. Its curves are smooth, and their limits come from the delta method on a log scale."""

    _form: FormulaForm
    _estimates: np.ndarray
    """The form's coefficients, which are for the average subject, and then those of the terms."""
    _root: np.ndarray
    """A matrix R whose R R' is the inverse of their observed information."""

    _steps, _fills_gaps, _takes_discount = False, True, True
    _beyond_follow_up = "the assumed distribution"
    _advice_past_follow_up = "Its interval leaves out the doubt about that choice. Set it beside hz.SplineCox."

    @property
    def title(self) -> str:
        return f"{self._form.title} {'accelerated failure time' if self._acts_on_time else 'proportional hazards'}"

    @property
    def distribution(self) -> str:
        """As it was given."""
        return self._form.hazard.name

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the number of parameters, less twice the log likelihood. Lower is better."""
        return 2 * (len(self._estimates) - self.log_likelihood)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the terms of `summary`."""
        root = self._slopes(self._shown) @ self._root
        return pd.DataFrame(root @ root.T, self._terms, self._terms)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The coefficients and then the distribution's parameters, with Wald intervals and p-values.

        Parameters
        ----------
        prob : float
            The probability of each interval.

        Returns
        -------
        DataFrame
            `estimate`, `sd`, `lower`, `upper` and `p_value`, indexed by `term`.
        """
        return wald_table(labelled("Coefficient", self._normal(self._shown), {"term": self._terms}), prob)

    def time_ratios(self, per: Mapping[str, float] | None = None, *, at: Mapping[str, Any] | None = None) -> Estimate:
        """Likewise the factors by which the terms multiply the lifetime, for all but the Gompertz."""
        if not self._acts_on_time:
            raise DataError(f"Under {self.title} covariates do not multiply the time. Use hazard_ratios().")
        logs = self._by_term(self._normal(lambda at: at[self._form.size :]))
        return ratios.hazard_ratios(self.data, logs, per, at, "Time ratio")

    def details(self) -> dict[str, str]:
        return {"Log likelihood": f"{self.log_likelihood:.8g}", "AIC": f"{self.aic:.8g}"}

    @property
    def _acts_on_time(self) -> bool:  # type: ignore[override]
        return self._form.accelerates

    def _log_ratios(self) -> LogRatios:
        form = self._form
        if form.log_hazard_ratio(self._estimates[None]) is None:
            raise DataError(f"{self.title} hazards are not proportional. Use time_ratios().")
        logs = self._normal(lambda at: np.ravel(form.log_hazard_ratio(at[None]) or 0.0) * at[form.size :])
        return LogRatios("Hazard ratio", self._by_term(logs))

    def _by_term(self, logs: Normal) -> Estimate:
        if not self.data.terms:
            raise DataError("This model has no coefficients. Use survival() or cumulative_hazard().")
        return labelled("", logs, {"term": self.data.terms})

    def _own(self, at: np.ndarray) -> dict[str, np.ndarray]:
        size = self._form.size
        return self._form.reported(at[None, :size], -(self.data.x_mean @ at[size:]).reshape(1, 1))

    def _shown(self, at: np.ndarray) -> np.ndarray:
        return np.concatenate([at[self._form.size :], *self._own(at).values()])

    @property
    def _terms(self) -> list[str]:
        terms = self.data.terms
        return [*terms, *(f"{name}_" if name in terms else name for name in self._own(self._estimates))]

    def _slopes(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        steps = _STEP * np.append(np.ones(self._form.size), 1 / self.data.x_spread)
        each = [function(self._estimates + step) - function(self._estimates - step) for step in np.diag(steps)]
        return np.column_stack(each) / (2 * steps)

    def _normal(self, function: Callable[[np.ndarray], np.ndarray]) -> Normal:
        return Normal(function(self._estimates), Noise.linear(self._source, self._slopes(function) @ self._root))

    @cached_property
    def _source(self) -> Source:
        return Source(np.eye(len(self._estimates))[None])

    def _positive(self, rows: Rows, quantity: Callable[[AtTimes], np.ndarray]) -> Normal:
        """A positive quantity of shape (rows, cells), with its slopes by central differences."""
        form, x = self._form, rows.x - self.data.x_mean
        own, eta = self._estimates[: form.size], x @ self._estimates[form.size :, None]

        def at(step: np.ndarray) -> np.ndarray:
            return quantity(lambda times: form.at(ARRAYS, times, eta + step[-1], form.named(own + step[:-1])))

        with np.errstate(all="ignore"):
            value = at(np.zeros(form.size + 1))
            *by_own, by_eta = ((at(step) - at(-step)) / (2 * _STEP) for step in _STEP * np.eye(form.size + 1))
            slopes = np.dstack([*by_own, by_eta[..., None] * x[:, None]]).reshape(value.size, -1)
        noise = Noise.linear(self._source, np.where(np.isfinite(slopes), slopes, 0.0) @ self._root)
        return Normal(value.ravel(), noise, "log", (0.0, np.inf))

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        start, end = (np.maximum(ends, 0.0) for ends in spans(rows, times))
        return self._positive(rows, lambda at: np.maximum(at(end)[0] - at(start)[0], 0.0))

    def _hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._positive(rows, lambda at: np.where(is_inside(rows, times), np.exp(at(times)[1]), 0.0))

    def _first_passage(self, rows: Rows, level: float, origin: float) -> tuple[Uncertainty, np.ndarray]:
        start, end = np.maximum(spells_of(rows)[0][:1], 0.0), _FARTHEST * self._follow_up.max()  # one `given` for all

        def wait(at: AtTimes) -> np.ndarray:
            return first_reaching(lambda waits: at(start + waits)[0], at(start)[0] - np.log(level), end, 56)

        numbers = self._positive(rows, wait)
        not_reached = 1.0 * (start + numbers.value > self._follow_up[rows.group])
        if self._acts_on_time:
            return numbers.combine(operator.add, float(start[0]) - origin, reflected=False), not_reached
        waits = self._follow_up.max() * np.geomspace(1 / _FARTHEST, _FARTHEST, _WAITS)
        band = self._positive(rows, lambda at: at(start + waits)[0] - at(start)[0])

        def limits(
            prob: float,
        ) -> Limits:  # where the band crosses the level, since a falling hazard may never get there
            rises = np.nan_to_num(band.interval(prob)).reshape(2, -1, _WAITS).clip(1e-300, 1e300)
            rises, target = np.log(np.maximum.accumulate(rises, axis=-1)), np.log(-np.log(level))
            upper, lower = np.exp(
                [[np.interp(target, row, np.log(waits), right=np.inf) for row in one] for one in rises]
            )
            return np.minimum(lower, numbers.value) + start - origin, np.maximum(upper, numbers.value) + start - origin

        return Inverted(numbers.value + start - origin, limits), not_reached

    def _restricted_mean(self, rows: Rows, tau: float) -> Normal:
        start, stop = np.clip(spells_of(rows), 0.0, tau)
        times, weights = Quadrature.of(start, stop, self._follow_up.max(), tau, discount_of(rows))

        def area(at: AtTimes) -> np.ndarray:
            exponent = at(np.clip(times, start[:, None], stop[:, None]))[0] - at(start[:, None])[0]
            return (np.exp(-exponent) * weights).sum(axis=1, keepdims=True)

        numbers, (first, last) = self._positive(rows, area), annuity(rows, np.array([start.min(), tau]))
        return Normal(numbers.value + annuity(rows, start), numbers.noise, "log", (0.0, last - first), offset=first)

    @property
    def _farthest(self) -> float:
        return _FARTHEST * float(self._follow_up.max())

    def _values_per_summary(self) -> int:
        return 1_000 if self._acts_on_time else 3 * _WAITS

    def _jump_times(self) -> np.ndarray:
        return np.zeros(0)

    def _default_times(self) -> np.ndarray:
        return np.linspace(0.0, self._follow_up.max(), 201)
