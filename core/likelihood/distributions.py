"""The seven standard distributions of a lifetime.

Under all but Gompertz's, log T = location + η + σ ε. Their priors are wide enough for a time scale such as age.
"""

from typing import Any, ClassVar

import numpy as np

from hazardry.core.likelihood.arithmetic import Math
from hazardry.core.likelihood.hazard import Hazard

_LOCATION, _LOG_SCALE = (0.0, 5.0), (0.0, 1.5)
_HALF_LOG_2PI = np.log(2 * np.pi) / 2
_UNDERFLOW = 1e-250
_NEARLY_NORMAL = 0.005
"""Below this size of Q, Wilson and Hilferty's (1931) formula gives the gamma integral to about six digits."""


class Accelerated(Hazard):
    """A subclass gives -log S and the log hazard of ε, together."""

    accelerates = True
    parameters: ClassVar = {"location": _LOCATION, "log_scale": _LOG_SCALE}

    def _of_error(self, math: Math, z: Any, **shapes: Any) -> tuple[Any, Any]:
        raise NotImplementedError

    def _both(self, math: Math, t: Any, location: Any = 0.0, log_scale: Any = 0.0, **shapes: Any) -> tuple[Any, Any]:
        log_t = math.log(t)
        cumulative, log_rate = self._of_error(math, (log_t - location) * math.exp(-log_scale), **shapes)
        return cumulative, log_rate - log_scale - log_t

    def cumulative(self, math: Math, t: Any, **parameters: Any) -> Any:
        return self._both(math, t, **parameters)[0]

    def log_rate(self, math: Math, t: Any, **parameters: Any) -> Any:
        return self._both(math, t, **parameters)[1]

    def _reported(self, unit: float, at_zero: np.ndarray, **parameters: np.ndarray) -> dict[str, np.ndarray]:
        intercept = parameters.pop("location") + np.log(unit) + at_zero
        labels = {"log_scale": "log(scale)", "log_shape": "log(shape)"}
        return {"Intercept": intercept} | {labels.get(name, name): values for name, values in parameters.items()}

    def _time_scale(self, **parameters: np.ndarray) -> np.ndarray | None:
        return np.exp(parameters.get("log_scale", 0.0))


class Weibull(Accelerated, name="weibull"):
    def _of_error(self, math: Math, z: Any, **shapes: Any) -> tuple[Any, Any]:
        return math.exp(math.minimum(z, 600.0)), z

    def _log_hazard_ratio(self, **parameters: np.ndarray) -> np.ndarray | float | None:
        return -np.exp(-parameters.get("log_scale", np.zeros(1)))


class Exponential(Weibull, name="exponential"):
    parameters: ClassVar = {"location": _LOCATION}


class ConstantRate(Hazard, name="constant"):
    """The exponential distribution for causes and states, whose covariates multiply the hazard."""

    sd: float = 3.0
    _title = "Constant"

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:  # type: ignore[override]
        return {"log_hazard": (0.0, self.sd)}

    def cumulative(self, math: Math, t: Any, **parameters: Any) -> Any:
        return math.exp(parameters["log_hazard"]) * t

    def log_rate(self, math: Math, t: Any, **parameters: Any) -> Any:
        return parameters["log_hazard"] + 0 * t

    def _reported(self, unit: float, at_zero: np.ndarray, **parameters: np.ndarray) -> dict[str, np.ndarray]:
        return {"rate": np.exp(parameters["log_hazard"] + at_zero) / unit}


class LogNormal(Accelerated, name="lognormal"):
    _title = "Log-normal"

    def _of_error(self, math: Math, z: Any, **shapes: Any) -> tuple[Any, Any]:
        cumulative = -math.log_ndtr(-z)
        return cumulative, cumulative - z**2 / 2 - _HALF_LOG_2PI


class LogLogistic(Accelerated, name="loglogistic"):
    _title = "Log-logistic"

    def _of_error(self, math: Math, z: Any, **shapes: Any) -> tuple[Any, Any]:
        cumulative = math.softplus(z)
        return cumulative, z - cumulative


class Gamma(Accelerated, name="gamma"):
    """The location is the logarithm of the mean."""

    parameters: ClassVar = {"location": _LOCATION, "log_shape": (0.0, 2.5)}

    def _of_error(self, math: Math, z: Any, **shapes: Any) -> tuple[Any, Any]:
        k, log_u = math.exp(shapes["log_shape"]), math.minimum(z + shapes["log_shape"], 600.0)
        log_density = k * log_u - math.exp(log_u) - math.gammaln(k)
        cumulative = -_log_tail(math, k, math.exp(log_u), log_density, True)
        return cumulative, log_density + cumulative

    def _time_scale(self, **parameters: np.ndarray) -> np.ndarray | None:
        return np.exp(-np.maximum(parameters["log_shape"], 0.0) / 2)


class GeneralisedGamma(Accelerated, name="gengamma"):
    """In Prentice's (1974) form: Q = 1 is the Weibull, Q = 0 the log-normal and Q = σ the gamma."""

    _title = "Generalised gamma"
    parameters: ClassVar = Accelerated.parameters | {"Q": (0.5, 1.5)}

    def _of_error(self, math: Math, z: Any, **shapes: Any) -> tuple[Any, Any]:
        q = math.where(math.abs(shapes["Q"]) < 1e-6, 1e-6, shapes["Q"])
        is_small, qz = math.abs(q) < _NEARLY_NORMAL, math.minimum(q * z, 300.0)
        k = math.where(is_small, 1.0, q**-2)
        constant = math.where(is_small, -_HALF_LOG_2PI - q**2 / 12, (k - 0.5) * math.log(k) - k - math.gammaln(k))
        log_density = constant + (qz - math.expm1(qz)) / q**2
        exact = _log_tail(math, k, k * math.exp(math.maximum(qz, -600.0)), log_density + math.log(k) / 2, q > 0)
        cumulative = -math.where(is_small, math.log_ndtr(-3 * (math.expm1(qz / 3) + q**2 / 9) / q), exact)
        return cumulative, log_density + cumulative

    def _time_scale(self, **parameters: np.ndarray) -> np.ndarray | None:
        return np.exp(parameters["log_scale"]) / np.maximum(np.abs(parameters["Q"]), 1.0)


class Gompertz(Hazard, name="gompertz"):
    """log h is a line in time, with the `level` at t = 1. If it falls, some never have the event."""

    parameters: ClassVar = {"level": (0.0, 5.0), "shape": (0.0, 5.0)}

    def cumulative(self, math: Math, t: Any, **parameters: Any) -> Any:
        rise = parameters["shape"] * t
        rise = math.where(math.abs(rise) < 1e-12, 1e-12, rise)
        highest = math.minimum(parameters["level"] - parameters["shape"] + math.maximum(rise, 0.0), 600.0)
        return -math.exp(highest) * t * math.expm1(-math.abs(rise)) / math.abs(rise)

    def log_rate(self, math: Math, t: Any, **parameters: Any) -> Any:
        return parameters["level"] + parameters["shape"] * (t - 1)

    def _reported(self, unit: float, at_zero: np.ndarray, **parameters: np.ndarray) -> dict[str, np.ndarray]:
        level, shape = parameters["level"], parameters["shape"]
        return {"Intercept": level - shape - np.log(unit) + at_zero, "shape": shape / unit}


def _log_tail(math: Math, k: Any, u: Any, log_front: Any, is_upper: Any) -> Any:
    """The logarithm of the gamma integral above u, or below it. `log_front` is that of u^k e^-u / Γ(k).

    Where the integral would underflow, it is the first term of its continued fraction or series.
    """
    tail = math.gammaincc(k, u) if is_upper is True else math.gamma_tail(k, u, is_upper)
    divisor = u + 1 - k if is_upper is True else math.where(is_upper, u + 1 - k, k * (1 - u / (k + 1)))
    divisor = math.maximum(divisor, _UNDERFLOW)
    return math.where(tail > _UNDERFLOW, math.log(math.maximum(tail, _UNDERFLOW)), log_front - math.log(divisor))


_ALL = Exponential, Weibull, Gompertz, Gamma, LogNormal, LogLogistic, GeneralisedGamma
DISTRIBUTIONS: dict[str, type[Hazard]] = {kind.name: kind for kind in _ALL}
