"""An independence sampler for coefficients with learnt scales, where the likelihood is close to normal.

It proposes the scales φ from their approximate marginal posterior, and the whitened coefficients z from nearly a
standard normal. The target is the exact posterior of (φ, z), which is that of (φ, a, θ) times the Jacobian 1 / |R|.
"""

from typing import NamedTuple

import numpy as np

from hazardry.samplers.chains import Point
from hazardry.samplers.independence import MOST_DIMENSIONS, IndependenceSampler, Proposal, fitted_proposal, pilot
from hazardry.samplers.regression.approximation import SCALE_LIMIT, Approximation
from hazardry.samplers.regression.problem import Likelihood

LEAST_EFFICIENCY = 0.4
"""Below this share of effective importance draws, the Hamiltonian sampler is the safer."""


class _Scales:
    """The approximate marginal posterior of the shared scales, as a target for `fitted_proposal`."""

    cost = 100

    def __init__(self, approximation: Approximation) -> None:
        self.scale = np.full(len(approximation.prior.shared), 0.3)
        self.cost += approximation.information.corner.size + approximation.information.side.size
        self.log_density, self.guide = approximation.log_marginal, approximation.marginal_with_gradient


def scale_proposal(approximation: Approximation) -> Proposal:
    """A proposal for the shared scales. Its tails are heavy, as a posterior's is towards a scale of 0."""
    start = approximation.scales[approximation.prior.shared]
    return fitted_proposal(_Scales(approximation), start, n_pilot=100 + 60 * len(start), heavy=True)[0]


class _Both(NamedTuple):
    """Independent proposals for φ and for z."""

    scales: Proposal
    z: Proposal

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.hstack([self.scales.draw(rng, n), self.z.draw(rng, n)])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        split = len(self.scales.centre)
        return self.scales.log_density(points[:, :split]) + self.z.log_density(points[:, split:])

    def dispersed(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.hstack([self.scales.dispersed(rng, n), self.z.draw(rng, n)])


class WhitenedTarget:
    """Points are φ, followed by z."""

    def __init__(self, approximation: Approximation, likelihood: Likelihood) -> None:
        self._approximation, self._likelihood, self._split = approximation, likelihood, len(approximation.scales)
        self.cost = likelihood.cost(approximation.argument) + len(approximation.linear) ** 2 // 10

    def log_density(self, points: np.ndarray) -> np.ndarray:
        approximation = self._approximation
        with np.errstate(all="ignore"):
            positions, log_jacobian = self._positions(points)
            prior = approximation.log_prior(positions, points[:, : self._split]) + log_jacobian
        coefficients = approximation.coefficients(np.where(np.isfinite(prior)[:, None], positions, 0.0))
        return prior + self._likelihood.values(approximation.argument.of_draws(coefficients))

    def to_variables(self, points: np.ndarray) -> Point:
        coefficients = self._approximation.coefficients(self._positions(points)[0])
        return self._approximation.prior.variables(coefficients, points[:, : self._split])

    def from_variables(self, point: Point) -> np.ndarray:
        coefficients, scales = self._approximation.prior.at(point)
        position = self._approximation.with_auxiliary(coefficients)
        return np.append(scales, self._approximation.whitening(scales[None]).whiten(position))

    def _positions(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whitening = self._approximation.whitening(np.clip(points[:, : self._split], -SCALE_LIMIT, SCALE_LIMIT))
        return whitening.unwhiten(points[:, self._split :]), -whitening.root.log_determinant


def whitened_sampler(
    approximation: Approximation, likelihood: Likelihood, scales: Proposal, df: float | None = None
) -> IndependenceSampler | None:
    """The sampler, or None if too few of its proposals would count. `df` sets the tails of those for z."""
    size = len(approximation.linear)
    if size > MOST_DIMENSIONS or len(scales.centre) < approximation.prior.n_scales:
        return None
    target = WhitenedTarget(approximation, likelihood)
    proposal = _Both(scales, Proposal(np.zeros(size), np.eye(size), df or 40.0 + 10 * size))
    efficiency = pilot(target, proposal, np.random.default_rng(0), 512)[2]
    return IndependenceSampler(target, proposal, efficiency) if efficiency >= LEAST_EFFICIENCY else None
