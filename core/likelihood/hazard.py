"""`Hazard`: a baseline hazard with a few parameters, given by two formulas."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from hazardry.core.archive import record
from hazardry.core.errors import DataError, listing
from hazardry.core.likelihood.arithmetic import ARRAYS, Math

_TIMES, _STEP = np.array([0.137, 0.611, 1.73]), 1e-5


class Hazard(ABC):
    """A new kind of baseline: a hazard with a few parameters, given by two formulas.

    Subclass it with a `name=` that never changes, since saved fits hold it. The class becomes a dataclass, so any
    options are its fields. `hazardry.parts.Cox`, `CauseSpecificCox` and `MultiStateCox` take one as `baseline=`.

    Each formula is written once, in arithmetic and the functions of `math`, and serves both the PyMC model and the
    posterior draws. Its time t is above 0, in units of the mean time of the events, so that no prior depends on the
    data's unit. Each stratum, cause or transition has its own parameters, which come as keywords.

    Attributes
    ----------
    parameters : dict
        For each name, the mean and the sd of its normal prior. Each may take any value, so use logarithms.
    accelerates : bool
        If False, a predictor η multiplies the hazard by exp(η). If True, it multiplies the lifetime by that.

    Examples
    --------
    >>> import hazardry as hz
    >>> class Rayleigh(hz.parts.Hazard, name="rayleigh"):
    ...     parameters = {"log_slope": (0, 3)}
    ...     def cumulative(self, math, t, log_slope):
    ...         return math.exp(log_slope) * t**2 / 2
    ...     def log_rate(self, math, t, log_slope):
    ...         return log_slope + math.log(t)
    >>> model = hz.parts.Cox("Surv(years, died) ~ 1", hz.datasets.melanoma(), baseline=Rayleigh())
    >>> model.priors()["Prior of log_slope"]
    'Normal(0, 3)'
    """

    name: ClassVar[str]
    parameters: ClassVar[dict[str, tuple[float, float]]]
    accelerates: ClassVar[bool] = False

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            cls.name = name
            record(f"hazard {name}")(dataclass(cls))

    @abstractmethod
    def cumulative(self, math: Math, t: Any, **parameters: Any) -> Any:
        """H(t), the integral of the hazard from 0."""

    @abstractmethod
    def log_rate(self, math: Math, t: Any, **parameters: Any) -> Any:
        """log h(t)."""

    @property
    def _title(self) -> str:
        return self.name.capitalize()

    def _both(self, math: Math, t: Any, **parameters: Any) -> tuple[Any, Any]:
        return self.cumulative(math, t, **parameters), self.log_rate(math, t, **parameters)

    def _probe(self, stretch: float = 1.0) -> np.ndarray:
        """H and log h at a few times, with parameters near the middle of their priors."""
        priors = enumerate(self.parameters.items())
        nearby = {name: np.array([mean + min(sd, 1.0) * 0.4 / (k + 1)]) for k, (name, (mean, sd)) in priors}
        with np.errstate(all="ignore"):
            return np.array(np.broadcast_arrays(*self._both(ARRAYS, stretch * _TIMES, **nearby), _TIMES)[:2])

    def _checked_probe(self) -> np.ndarray:
        """The same, unless the class could not be saved whole or its two formulas disagree."""
        if "name" not in vars(kind := type(self)):
            raise DataError(
                f'Give the class a name, as in: class {kind.__name__}(..., name="{kind.__name__.lower()}").'
            )
        if loose := sorted(set(vars(self)) - {field.name for field in fields(self)}):  # type: ignore[arg-type]
            raise DataError(
                f"Declare {listing(loose)} in the body of {kind.__name__}, as `{loose[0]}: float`, so that it is saved."
            )
        probe, slope = self._probe(), (self._probe(1 + _STEP)[0] - self._probe(1 - _STEP)[0]) / (2 * _STEP * _TIMES)
        if not np.allclose(slope, np.exp(probe[1]), rtol=1e-3):
            raise DataError(f"In {kind.__name__}, log_rate is not the logarithm of the slope of cumulative.")
        if not abs(self._probe(1e-100)[0, -1]) <= 1e-6 * probe[0, -1]:
            raise DataError(f"In {kind.__name__}, cumulative must start from 0 at time 0.")
        return probe

    def _reported(self, unit: float, at_zero: np.ndarray, **parameters: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters as a summary shows them. `at_zero` is the predictor where every covariate is 0."""
        return parameters

    def _time_scale(self, **parameters: np.ndarray) -> np.ndarray | None:
        """If it accelerates, the σ for which its curves are bounded within σ π/2 of the real line in log time."""
        return None

    def _log_hazard_ratio(self, **parameters: np.ndarray) -> np.ndarray | float | None:
        """What one unit of the predictor adds to the log hazard, if that is the same at all times."""
        return None if self.accelerates else 1.0
