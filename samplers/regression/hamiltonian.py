"""A sampler for any predictor without a free κ, however far from normal its posterior is.

A sweep leaves the posterior of the coefficients θ, the auxiliary variables a and the scales φ invariant. It makes

1. a slice step for each shared scale given θ, which works best where the data say much about each coefficient;
2. a Hamiltonian move of the whitened coefficients z given φ (Neal 2011), in which the posterior is nearly spherical;
3. Metropolis steps for φ given z, which carry θ along, and work best where the approximation is good.

Steps 1 and 3 are the interweaving of Yu and Meng (2011). See `approximation` for z and a, and `moves` for what
frailties and horseshoes get before them.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hazardry.core.terms.priors import GammaFrailtyPrior, Prior
from hazardry.samplers.chains import Point, Sampler, collect
from hazardry.samplers.independence import Proposal
from hazardry.samplers.regression.approximation import SCALE_LIMIT, Approximation, Whitening
from hazardry.samplers.regression.moves import FrailtyMove, LocalMove, Place, chance, moves_for
from hazardry.samplers.regression.problem import Differentiable

_MOST_STEPS = 40
_RECENTRE_AT = (25, 50, 100, 200)
"""The sweeps of the warm-up after which the approximation is shifted to where the chain has been."""


@dataclass
class State:
    """Where a chain stands, and what it has learnt in its warm-up."""

    approximation: Approximation
    position: np.ndarray
    scales: np.ndarray
    whitening: Whitening
    step: float
    strides: np.ndarray
    """The sd of the random walk of each shared scale."""
    moves: list[FrailtyMove | LocalMove]
    misses: list[np.ndarray] = field(default_factory=list)
    evaluated: tuple[float, np.ndarray] | None = None
    """The log likelihood and its gradient, unless the likelihood has changed since."""
    n_tuned: int = 0

    @property
    def coefficients(self) -> np.ndarray:
        """θ."""
        return self.approximation.coefficients(self.position)


class Hamiltonian(Sampler):
    """Sweeps under its own likelihood. A Gibbs sampler may instead call `sweep` with a new one each time."""

    stats = ("acceptance_rate",)
    tune = 250
    longest, n_walks = 1.4, 1
    """The longest path, in quarter turns, and how often a shared scale walks. A posterior with ridges needs more."""

    def __init__(self, approximation: Approximation, likelihood: Differentiable, scales: Proposal | None) -> None:
        self.approximation, self.likelihood, self.scale_proposal = approximation, likelihood, scales
        self.prior = approximation.prior
        self.threaded = len(approximation.argument.columns.x) > 20_000

    def initial_point(self, rng: np.random.Generator) -> Point:
        approximation, scales = self.approximation, self.approximation.scales.copy()
        if self.scale_proposal:
            scales[self.prior.shared] = np.clip(
                self.scale_proposal.dispersed(rng, 1)[0], -10, scales[self.prior.shared] + 1
            )
        z = rng.standard_normal((50, len(approximation.linear)))
        spread = np.geomspace(1 + 1 / math.sqrt(z.shape[1]), 0.2, len(z))[:, None]
        starts = approximation.coefficients(approximation.whitening(scales[None]).unwhiten(z * spread))
        starts = np.vstack([starts, self.prior.mean])
        start = starts[np.argmax(np.isfinite(self.prior.log_density(starts, np.tile(scales, (len(starts), 1)))))]
        return {name: values[0] for name, values in self.prior.variables(start[None], scales[None]).items()}

    def begin(self, point: Point, rng: np.random.Generator) -> State:
        approximation, (coefficients, scales) = self.approximation, self.prior.at(point)
        position = approximation.with_auxiliary(coefficients, rng.standard_normal(len(approximation.loadings)))
        strides = 2 * np.linalg.norm(self.scale_proposal.root, axis=1) if self.scale_proposal else np.zeros(0)
        return State(
            approximation,
            position,
            scales,
            approximation.whitening(scales[None]),
            len(position) ** -0.25,
            strides,
            moves_for(approximation),
        )

    def advance(self, state: State, rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        def draw() -> Point:
            accepted = self.sweep(state, self.likelihood, rng, tuning)
            return {"coefficients": state.coefficients, "scales": state.scales, "chance": np.array(accepted)}

        draws = collect(draw, n_draws)
        return self.prior.variables(draws["coefficients"], draws["scales"]) | {"acceptance_rate": draws["chance"]}

    def sweep(self, state: State, likelihood: Differentiable, rng: np.random.Generator, tuning: bool) -> float:
        """One sweep. Returns the chance with which its Hamiltonian move was accepted."""
        state.n_tuned += tuning
        gain = tuning / (1 + state.n_tuned / 4) ** 0.7
        with np.errstate(all="ignore"):
            state.evaluated = state.evaluated or state.approximation.log_likelihood(likelihood, state.position)
            for move in state.moves:
                place = move(
                    Place(state.position, state.scales, state.evaluated), state.approximation, likelihood, rng, gain
                )
                state.position, state.scales, state.evaluated = place.position, place.scales, place.evaluated
            if self.prior.n_scales:
                self._move_scales_alone(state, rng)
            z, accepted = self._move_coefficients(state, likelihood, rng, gain)
            if self.scale_proposal:
                self._move_scales_with_coefficients(state, z, likelihood, rng, gain)
            if tuning and self.prior.n_scales and state.n_tuned <= _RECENTRE_AT[-1]:
                self._recentre(state)
        return accepted

    def _move_scales_alone(self, state: State, rng: np.random.Generator) -> None:
        scales = self.prior.redraw_own_scales(state.coefficients, state.scales, rng)
        for prior, own, own_scales in self.prior.parts():
            for j in range(prior.n_shared):
                scales[own_scales.start + j] = _slice_step(prior, state.coefficients[own], scales[own_scales], j, rng)
        state.scales, state.whitening = scales, state.approximation.whitening(scales[None])

    def _move_coefficients(
        self, state: State, likelihood: Differentiable, rng: np.random.Generator, gain: float
    ) -> tuple[np.ndarray, float]:
        """Leapfrog for about a quarter turn, which for a normal posterior gives an independent draw.

        The path follows the priors' guides, and the end is judged by the priors themselves. Now and then the path is
        short, which lets a chain leave a corner where the two differ.
        """
        approximation, whitening, scales = state.approximation, state.whitening, state.scales
        assert state.evaluated
        evaluated = state.evaluated
        length = math.pi / 2 * (rng.uniform(0.8, self.longest) if rng.random() < 0.9 else rng.uniform(0.02, 0.5))
        n_steps = min(math.ceil(length / state.step), _MOST_STEPS)
        step = min(state.step, length / n_steps)
        z = start = whitening.whiten(state.position)
        momentum = rng.standard_normal(len(z))
        before, gradient = approximation.guide(evaluated, state.position, scales)
        kinetic = float(momentum @ momentum) / 2
        for number in range(n_steps):
            momentum = momentum + (step if number else step / 2) * whitening.root.solve(gradient[None])[0]
            z = z + step * momentum
            position = whitening.unwhiten(z[None])[0]
            if not np.isfinite(position).all():
                state.step *= math.exp(-0.8 * gain)
                return start, 0.0
            evaluated = approximation.log_likelihood(likelihood, position)
            after, gradient = approximation.guide(evaluated, position, scales)
        momentum = momentum + step / 2 * whitening.root.solve(gradient[None])[0]
        kinetic -= float(momentum @ momentum) / 2
        state.step = min(state.step * math.exp(gain * (chance(after - before + kinetic) - 0.85)), 1.2)
        priors = approximation.log_prior(np.array([state.position, position]), np.array([scales, scales]))
        accepted = chance(evaluated[0] - state.evaluated[0] + priors[1] - priors[0] + kinetic)
        if rng.random() >= accepted:
            return start, accepted
        state.position, state.evaluated = position, evaluated
        return z, accepted

    def _move_scales_with_coefficients(
        self, state: State, z: np.ndarray, likelihood: Differentiable, rng: np.random.Generator, gain: float
    ) -> None:
        """One proposal for all the shared scales that ignores their values, and then a random walk for some."""
        approximation, shared, proposal = state.approximation, self.prior.shared, self.scale_proposal
        assert proposal
        assert state.evaluated
        current = state.evaluated[0] - state.whitening.root.log_determinant[0]
        current += approximation.log_prior(state.position[None], state.scales[None])[0]
        for j in self._schedule(rng):
            scales, correction = state.scales.copy(), 0.0
            if j < 0:
                scales[shared] = proposal.draw(rng, 1)[0]
                correction = -np.diff(proposal.log_density(np.array([state.scales[shared], scales[shared]])))[0]
            else:
                scales[shared[j]] += state.strides[j] * rng.standard_normal()
            whitening = approximation.whitening(np.clip(scales, -SCALE_LIMIT, SCALE_LIMIT)[None])
            position, accepted = whitening.unwhiten(z[None])[0], 0.0
            density = approximation.log_prior(position[None], scales[None])[0] - whitening.root.log_determinant[0]
            if np.isfinite(density):
                evaluated = approximation.log_likelihood(likelihood, position)
                accepted = chance(density + evaluated[0] - current + correction)
            if j >= 0:
                state.strides[j] *= math.exp(gain * (accepted - 0.44))
            if rng.random() < accepted:
                state.position, state.scales, state.whitening, state.evaluated = position, scales, whitening, evaluated
                current = density + evaluated[0]

    def _schedule(self, rng: np.random.Generator) -> list[int]:
        """Which shared scales walk in a sweep; -1 stands for the proposal of all. It must not depend on the state."""
        n_shared = len(self.prior.shared)
        some = rng.permutation(n_shared)[: math.ceil(n_shared / 3)].tolist()
        if self.prior.n_scales > n_shared:  # a horseshoe's first scale is held back by all its own ones
            return [0, 0, 0, 0, *some]
        is_frailty_alone = n_shared == 1 and any(isinstance(prior, GammaFrailtyPrior) for prior in self.prior.priors)
        return [] if is_frailty_alone else [-1, *some * self.n_walks]

    def _recentre(self, state: State) -> None:
        assert state.evaluated
        state.misses.append(state.approximation.miss(state.evaluated, state.position, state.scales))
        if state.n_tuned in _RECENTRE_AT:
            state.approximation = replace(state.approximation, shift=np.mean(state.misses[10:], axis=0))
            state.misses = []


def _slice_step(prior: Prior, coefficients: np.ndarray, scales: np.ndarray, j: int, rng: np.random.Generator) -> float:
    """Scale j after a slice step (Neal 2003): the first of some uniform points in a window that lies in the slice."""
    trials = np.tile(scales, (9, 1))
    trials[1:, j] += 6 / math.sqrt(prior.size) * (rng.random(8) - rng.random())
    values = prior.log_density(np.broadcast_to(coefficients, (len(trials), prior.size)), trials)
    inside = (values > values[0] - rng.standard_exponential()) & (np.abs(trials[:, j]) < SCALE_LIMIT)
    return trials[1 + inside[1:].argmax() if inside[1:].any() else 0, j]
