"""`Form`: a smooth baseline hazard that has been scaled to some data, with its priors."""

from abc import ABC, abstractmethod
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from hazardry.core.archive import record
from hazardry.core.errors import DataError, refuse_rows
from hazardry.core.events.whereabouts import rough_spells
from hazardry.core.likelihood.arithmetic import ARRAYS, Math
from hazardry.core.likelihood.hazard import Hazard
from hazardry.core.rows import Sample
from hazardry.core.terms.priors import NamedNormal, Prior

_STEP = 1e-5
_HOPELESS = 1e12
"""A row that enters at a higher H is given no chance. Rounding or a cap could make its rise 0, and its density vast."""
EARLIEST = 1e-100
"""It stands for time 0, in a formula's own unit."""


class OverStretches(Protocol):
    """A hazard in some fixed stretches of time."""

    def __call__(self, math: Math, own: Any, eta: Any) -> tuple[Any, Any]:
        """The rise of H in each, and log h at its end; from the form's coefficients (..., size) and η (..., n)."""

    def pullback(
        self, own: np.ndarray, eta: np.ndarray, by_rise: np.ndarray, by_log_rate: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For one draw: from the derivatives of some total in those two, to its derivatives in `own` and `eta`."""


class Form(ABC):
    """Its coefficients are those of each of its `priors` in turn."""

    strata: list[str]
    accelerates = False
    end = np.inf
    """Past this time it says nothing, and a `Tail` takes over."""

    @property
    @abstractmethod
    def title(self) -> str: ...

    @property
    @abstractmethod
    def priors(self) -> list[Prior]: ...

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """The form and its priors as text."""

    @abstractmethod
    def over(self, start: np.ndarray, stop: np.ndarray, group: np.ndarray) -> OverStretches:
        """The hazard in stretches that are sorted by their strata."""

    def reported(self, own: np.ndarray, at_zero: np.ndarray) -> dict[str, np.ndarray]:
        """What a summary shows of draws of the coefficients. `at_zero` is η at covariates of 0: (draws, strata)."""
        return {}

    def log_hazard_ratio(self, own: np.ndarray) -> np.ndarray | float | None:
        """What one unit of η adds to the log hazard in each draw, if that is the same in all strata at all times."""
        return 1.0

    @cached_property
    def size(self) -> int:
        return sum(prior.size for prior in self.priors)


@record("formula_form")
@dataclass(eq=False)
class FormulaForm(Form):
    """A `Hazard` whose time is measured in some `unit`."""

    hazard: Hazard
    unit: float
    strata: list[str]
    probe: np.ndarray
    """What `Hazard._probe` gave when the model was made."""

    def __post_init__(self) -> None:
        if not (now := self.hazard._probe()).shape == self.probe.shape or not np.allclose(now, self.probe):
            raise DataError(
                f"The hazard {self.hazard.name!r} has changed since this fit. Restore its class, or fit again."
            )

    @classmethod
    def of(cls, hazard: Hazard, data: Sample) -> "FormulaForm":
        """Its unit is the mean time of the events or, without any, of the censorings."""
        times, weights = rough_spells(data.outcome)[1], data.weights
        unit = float(np.average(times, weights=weights * data.outcome.is_event if data.n_events else weights))
        if not unit > 0:
            raise DataError("Every event is at time 0, so no hazard can be estimated. Check the time column.")
        return cls(deepcopy(hazard), unit, strata_of(data), hazard._checked_probe())

    @property
    def accelerates(self) -> bool:  # type: ignore[override]
        return self.hazard.accelerates

    @property
    def title(self) -> str:
        return self.hazard._title

    @cached_property
    def priors(self) -> list[Prior]:  # type: ignore[override]
        return [NamedNormal(name, "stratum", self.strata, *normal) for name, normal in self.hazard.parameters.items()]

    def describe(self) -> dict[str, str]:
        lines = {name: text for prior in self.priors for name, text in prior.describe().items()}
        return {"Baseline": f"{self.title}, for the average subject, with time in units of {self.unit:.4g}"} | lines

    def require_possible(self, data: Sample) -> None:
        """Refuse an event at time 0, unless the hazard there is finite and above 0 whatever the parameters are."""
        nearby = {name: mean + sd * np.array([-0.1, 0.1]) for name, (mean, sd) in self.hazard.parameters.items()}
        with np.errstate(all="ignore"):
            at_zero, later = (self.hazard.log_rate(ARRAYS, t, **nearby) for t in (EARLIEST, 1e-50))
        if not np.allclose(at_zero, later):
            refuse_rows(
                data.outcome.is_event & (data.outcome.last_seen == 0),
                data.labels,
                f"A {self.title} time cannot be exactly 0",
                "Give such events as Interval(0, the unit of recording), or use another distribution.",
            )

    def named(self, own: Any, group: Any = None) -> dict[str, Any]:
        """Each parameter, with a last axis of all the strata or of some."""
        n = len(self.strata)
        group = slice(None) if group is None else [0] if n == 1 else group  # a graph must know that a length is 1
        return {name: own[..., k * n : (k + 1) * n][..., group] for k, name in enumerate(self.hazard.parameters)}

    def at(self, math: Math, times: Any, eta: Any, parameters: dict[str, Any]) -> tuple[Any, Any]:
        """H and log h, on the data's clock. All the arguments broadcast."""
        t = math.maximum(times / self.unit, EARLIEST)
        if self.accelerates:
            cumulative, log_rate = self.hazard._both(math, t * math.exp(-eta), **parameters)
            return cumulative * (times > 0), log_rate - eta - np.log(self.unit)
        cumulative, log_rate = self.hazard._both(math, t, **parameters)
        return cumulative * (times > 0) * math.exp(eta), log_rate + eta - np.log(self.unit)

    def over(self, start: np.ndarray, stop: np.ndarray, group: np.ndarray) -> OverStretches:
        return _ByFormula(self, start, stop, group)

    def reported(self, own: np.ndarray, at_zero: np.ndarray) -> dict[str, np.ndarray]:
        each = self.hazard._reported(self.unit, at_zero, **self.named(own))
        where = [f" | {stratum}" for stratum in self.strata] if len(self.strata) > 1 else [""]
        return {name + label: values[:, k] for name, values in each.items() for k, label in enumerate(where)}

    def log_hazard_ratio(self, own: np.ndarray) -> np.ndarray | float | None:
        each = self.hazard._log_hazard_ratio(**self.named(own))
        return None if each is None or np.shape(each)[1:] > (1,) else each


class _ByFormula:
    """Derivatives are central differences, in all the stretches at once. They only shape proposals and steps."""

    def __init__(self, form: FormulaForm, start: np.ndarray, stop: np.ndarray, group: np.ndarray) -> None:
        self._form, self._start, self._stop, self._group = form, start if start.any() else None, stop, group

    def __call__(self, math: Math, own: Any, eta: Any) -> tuple[Any, Any]:
        parameters = self._form.named(own, self._group)
        cumulative, log_rate = self._form.at(math, self._stop, eta, parameters)
        if self._start is None:
            return cumulative, log_rate
        # A start of 0 is worked out at the stop and then dropped, which keeps the gradient of a graph finite.
        start = np.where(self._start > 0, self._start, self._stop)
        before = self._form.at(math, start, eta, parameters)[0] * (self._start > 0)
        return math.where(before > _HOPELESS, before, cumulative - before), log_rate

    def pullback(
        self, own: np.ndarray, eta: np.ndarray, by_rise: np.ndarray, by_log_rate: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        n_strata = len(self._form.strata)
        steps = _STEP * np.eye(len(own) // n_strata + 1)
        steps = np.vstack([steps, -steps])
        rise, log_rate = self(ARRAYS, own + np.repeat(steps[:, :-1], n_strata, axis=1), eta + steps[:, -1:])
        ahead, behind = np.split(rise * by_rise + np.where(by_log_rate != 0, log_rate, 0.0) * by_log_rate, 2)
        *of_own, of_eta = (ahead - behind) / (2 * _STEP)
        return np.concatenate([np.bincount(self._group, slopes, n_strata) for slopes in of_own]), of_eta


def strata_of(data: Sample) -> list[str]:
    """A label for each stratum."""
    return [data.group_name(group) or "baseline" for group in range(len(data.groups))]
