"""The regularised horseshoe (Piironen and Vehtari 2017) as the prior of the plain coefficients. See `Horseshoe`."""

from typing import Any

import numpy as np

from hazardry.core.errors import DataError
from hazardry.core.priors.horseshoe import Horseshoe
from hazardry.core.terms.plain import DEFAULT_SCALE
from hazardry.core.terms.priors import NormalPrior, Point

_SLAB_SHAPE = 2.0
_TAU, _SLAB, _LAMBDA, _Z = (f"horseshoe_{part}" for part in ("global", "slab", "local", "z"))


class HorseshoePrior(NormalPrior):
    """The scales are log τ, log c² and each log λ_j. The variables are τ, c², λ, and z = coefficient / its sd."""

    n_shared = 2
    is_its_own_guide = False

    def __init__(self, default: NormalPrior, choice: Horseshoe, n_events: int, dim: str = "term") -> None:
        super().__init__(default.labels, default.sd)
        self._dim, self.local = dim, np.arange(self.size)
        self._expected = choice.expected or self.size / 5
        if not self._expected < self.size:
            raise DataError(
                f"Horseshoe expects {self._expected:g} of only {self.size} coefficients to matter. Expect fewer."
            )
        self._tau = self._expected / (self.size - self._expected) / np.sqrt(max(n_events, 1))
        self._unit = default.sd / DEFAULT_SCALE
        self._slab_rate = _SLAB_SHAPE * choice.slab_scale**2
        self.n_scales = 2 + self.size
        self.name = f"Horseshoe(expected={self._expected:g}, slab_scale={choice.slab_scale:g})"

    def coefficients(self, point: Point) -> np.ndarray:
        return point[_Z] / np.sqrt(self._precision(self.scales(point)))

    def scales(self, point: Point) -> np.ndarray:
        return np.log(np.column_stack([point[_TAU], point[_SLAB], point[_LAMBDA]]))

    def variables(self, coefficients: np.ndarray, scales: np.ndarray) -> Point:
        natural, z = np.exp(scales), coefficients * np.sqrt(self._precision(scales))
        return {"coef": coefficients, _TAU: natural[:, 0], _SLAB: natural[:, 1], _LAMBDA: natural[:, 2:], _Z: z}

    def log_density(self, coefficients: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
        assert scales is not None
        return self.log_density_of_shared(scales) + self._each(coefficients, scales).sum(axis=1)

    def log_density_of_shared(self, scales: np.ndarray) -> np.ndarray:
        of_slab = -_SLAB_SHAPE * scales[:, 1] - self._slab_rate * np.exp(-scales[:, 1])
        return _of_log_cauchy(scales[:, 0] - np.log(self._tau)) + of_slab

    def top_level(self, point: Point) -> Point:
        of_slab = -(_SLAB_SHAPE + 1) * np.log(point[_SLAB]) - self._slab_rate / point[_SLAB]
        return {_TAU: -np.log1p((point[_TAU] / self._tau) ** 2), _SLAB: of_slab}

    def precisions(self, scales: np.ndarray) -> np.ndarray:
        return self._precision(scales)[..., None, None]

    def redraw_own_scales(self, coefficients: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The λ_j are independent given the rest, so all take a slice step at once, each in a window of its own."""
        trials = np.tile(scales, (13, 1))
        trials[1:, 2:] += 6 * (rng.random((12, self.size)) - rng.random(self.size))
        values = self._each(coefficients, trials)
        inside = values[1:] > values[0] - rng.standard_exponential(self.size)
        chosen = np.where(inside.any(axis=0), 1 + inside.argmax(axis=0), 0)
        return np.append(scales[:2], trials[chosen, 2 + np.arange(self.size)])

    def candidate_scales(self, scales: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Half are drawn from the prior, and half from the prior moved to where τ λ is of the size of a real effect."""
        trials, far = np.tile(scales, (9, 1)), -scales[0] - 1
        shape = (len(trials) - 1, self.size)
        trials[1:, 2:] = np.log(np.abs(rng.standard_cauchy(shape))) + far * (rng.random(shape) < 0.5)
        prior = _of_log_cauchy(trials[:, 2:])
        return trials, prior - np.logaddexp(prior, _of_log_cauchy(trials[:, 2:] - far))

    def draw(self, rng: np.random.Generator, n: int) -> Point:
        point = {
            _TAU: self._tau * np.abs(rng.standard_cauchy(n)),
            _SLAB: self._slab_rate / rng.standard_gamma(_SLAB_SHAPE, n),
            _LAMBDA: np.abs(rng.standard_cauchy((n, self.size))),
            _Z: rng.standard_normal((n, self.size)),
        }
        return {"coef": self.coefficients(point)} | point

    def add_to_model(self, pm: Any, name: str = "coef") -> Any:
        spike = pm.HalfCauchy(_TAU, self._tau) * pm.HalfCauchy(_LAMBDA, 1.0, dims=self._dim)
        sd = self._unit * (spike**-2 + 1 / pm.InverseGamma(_SLAB, _SLAB_SHAPE, self._slab_rate)) ** -0.5
        return pm.Deterministic(name, sd * pm.Normal(_Z, dims=self._dim), dims=self._dim)

    def describe(self) -> dict[str, str]:
        return {"Coefficient prior": f"{self.name} for {', '.join(self.labels)}"}

    def dims(self) -> dict[str, tuple[str, ...]]:
        return {"coef": ("term",), _LAMBDA: (self._dim,), _Z: (self._dim,)}

    def _precision(self, scales: np.ndarray) -> np.ndarray:
        return (np.exp(-2 * (scales[:, :1] + scales[:, 2:])) + np.exp(-scales[:, 1:2])) / self._unit**2

    def _each(self, coefficients: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The log density of each pair of a coefficient and its log λ."""
        precision = self._precision(scales)
        return _of_log_cauchy(scales[:, 2:]) + (np.log(precision) - precision * coefficients**2) / 2


def _of_log_cauchy(u: np.ndarray) -> np.ndarray:
    """The log density of the logarithm of a standard half-Cauchy variable."""
    return -np.logaddexp(u, -u)
