"""Moves for the priors that the whitened coordinates suit badly. Each leaves the posterior of (a, θ, φ) invariant."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from hazardry.core.jit import kernel
from hazardry.core.terms.priors import GammaFrailtyPrior, Prior
from hazardry.samplers.regression.approximation import Approximation
from hazardry.samplers.regression.problem import Differentiable


@dataclass
class Place:
    """Where a chain stands."""

    position: np.ndarray
    """(a, θ)."""
    scales: np.ndarray
    evaluated: tuple[float, np.ndarray]
    """The log likelihood there, and its gradient in θ."""


def chance(log_ratio: float) -> float:
    """That of accepting a Metropolis-Hastings proposal."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))


@dataclass
class FrailtyMove:
    """A random walk of the frailty variance 1 / ν that keeps each frailty at its quantile.

    A cluster with D events and the cumulative hazard Λ at a frailty of 1 has Z ~ Gamma(ν + D, ν + Λ). Those laws are
    far from normal in small clusters. Λ is learnt in the warm-up, and the exact posterior decides.
    """

    prior: GammaFrailtyPrior
    own: slice
    own_scales: slice
    stride: float = 0.5
    sums: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))
    """Running sums of each cluster's expected events Z Λ, and of Z."""

    def __call__(
        self,
        place: Place,
        approximation: Approximation,
        likelihood: Differentiable,
        rng: np.random.Generator,
        gain: float,
    ) -> Place:
        coefficients = approximation.coefficients(place.position)
        log_frailty = coefficients[self.own]
        if gain or not self.sums.any():
            self.sums = 0.97 * self.sums + [self.prior.deaths - place.evaluated[1][self.own], np.exp(log_frailty)]
        hazard = np.maximum(self.sums[0], 0.0) / np.maximum(self.sums[1], 1e-300)

        def law(scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            nu = np.exp(-scales[self.own_scales])
            return nu + self.prior.deaths, nu + hazard

        def log_weight(position: np.ndarray, scales: np.ndarray) -> float:
            """The prior over the density of those laws, which is the Jacobian of the quantiles."""
            (shape, rate), omega = law(scales), approximation.coefficients(position)[self.own]
            of_laws = np.sum(shape * (omega + np.log(rate)) - rate * np.exp(omega) - special.gammaln(shape))
            return approximation.log_prior(position[None], scales[None])[0] - of_laws

        shape, rate = law(place.scales)
        quantiles, current = (
            special.gammainc(shape, rate * np.exp(log_frailty)),
            log_weight(place.position, place.scales),
        )
        noise = place.position[: len(approximation.loadings)] - approximation.loadings @ coefficients
        for _ in range(2):
            scales, moved, accepted = place.scales.copy(), coefficients.copy(), 0.0
            scales[self.own_scales] += self.stride * rng.standard_normal()
            shape, rate = law(scales)
            moved[self.own] = np.log(special.gammaincinv(shape, quantiles) / rate)
            position = approximation.with_auxiliary(moved, noise)
            if np.isfinite(weight := log_weight(position, scales)):
                evaluated = approximation.log_likelihood(likelihood, position)
                accepted = chance(weight + evaluated[0] - current - place.evaluated[0])
            self.stride *= math.exp(gain * (accepted - 0.44))
            if rng.random() < accepted:
                place, current = Place(position, scales, evaluated), weight
        return place


@dataclass
class LocalMove:
    """Redraws coefficients together with their own scales, as a horseshoe needs if one is to enter or leave.

    Under the normal approximation a coefficient integrates out, so its scale can be chosen among candidates, and the
    coefficient then drawn. A pass in random order is reversible for that approximation, and so only the
    approximation's error enters the chance of accepting it. The coefficients are the first of θ.
    """

    prior: Prior
    own_scales: slice
    share: float = 0.25
    """Of the coefficients, in one pass."""

    def __call__(
        self,
        place: Place,
        approximation: Approximation,
        likelihood: Differentiable,
        rng: np.random.Generator,
        gain: float,
    ) -> Place:
        information, linear = approximation.information, approximation.linear + approximation.shift
        own = slice(len(approximation.loadings), len(approximation.loadings) + self.prior.size)
        corner = np.ascontiguousarray(information.corner[own, own])

        local = self.prior.local
        of_local = self.prior.n_shared + np.arange(len(local))

        def error(at: Place) -> float:
            noise = at.position[: own.start] - approximation.loadings @ approximation.coefficients(at.position)
            return at.evaluated[0] - noise @ noise / 2 - at.position @ (linear - information.times(at.position) / 2)

        for _ in range(min(math.ceil(1.5 / self.share), 8)):
            trials, log_weights = self.prior.candidate_scales(place.scales[self.own_scales], rng)
            precisions = np.ascontiguousarray(self.prior.precisions(trials)[:, :, 0, 0])
            scores = np.zeros(precisions.shape)
            order = local[rng.permutation(len(local))[: math.ceil(self.share * len(local))]]
            position, scales = place.position.copy(), place.scales.copy()
            gradient = (linear - information.times(position))[own]
            scores[:, local] = log_weights + rng.gumbel(size=log_weights.shape)
            normals = rng.standard_normal(self.prior.size)
            chosen = _redraw_each(order, corner, gradient, precisions, scores, normals, position[own])
            scales[self.own_scales.start + of_local] = trials[chosen[local], of_local]
            proposed = Place(position, scales, approximation.log_likelihood(likelihood, position))
            accepted = chance(error(proposed) - error(place))
            self.share = min(self.share * math.exp(gain * (accepted - 0.5) / 2), 1.0)
            place = proposed if rng.random() < accepted else place
        return place


def moves_for(approximation: Approximation) -> list[FrailtyMove | LocalMove]:
    """Those that the priors need, for one chain."""
    moves: list[FrailtyMove | LocalMove] = []
    for prior, own, own_scales in approximation.prior.parts():
        if isinstance(prior, GammaFrailtyPrior):
            moves.append(FrailtyMove(prior, own, own_scales))
        elif prior.n_scales > prior.n_shared:
            moves.append(LocalMove(prior, own_scales))
    return moves


@kernel
def _redraw_each(
    order: np.ndarray,
    information: np.ndarray,
    gradient: np.ndarray,
    precisions: np.ndarray,
    scores: np.ndarray,
    normals: np.ndarray,
    coefficients: np.ndarray,
) -> np.ndarray:
    """One pass, in place. Returns the candidate that each coefficient chose, by the largest Gumbel-perturbed score."""
    chosen = np.zeros(len(coefficients), dtype=np.int64)
    for j in order:
        h, best = information[j, j], -np.inf
        pull = gradient[j] + h * coefficients[j]
        for k in range(len(precisions)):
            q = precisions[k, j]
            score = scores[k, j] + (pull * pull / (q + h) - math.log1p(h / q)) / 2
            if score > best:
                chosen[j], best = k, score
        total = precisions[chosen[j], j] + h
        change = pull / total + normals[j] / math.sqrt(total) - coefficients[j]
        coefficients[j] += change
        for i in range(len(gradient)):
            gradient[i] -= information[j, i] * change
    return chosen
