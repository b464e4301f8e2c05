"""A normal approximation of the likelihood, which gives coordinates in which the posterior has no funnel.

With log L(θ) ≈ h'θ - θ'Hθ / 2 and a normal prior of precision Q(φ), the coefficients θ given the scales φ are normal
with precision P = H + Q(φ) = RR'. The *whitened* coefficients z = R'(θ - their mean) are then standard normal, whatever
φ is and however much the data say. Samplers move in (φ, z) and correct for the approximation, so it affects only
their speed. Kleppe (2019) rescales Hamiltonian Monte Carlo in the same way.

With many clusters H is dense, but it is an `Arrow` less C'C, for a C with few rows. *Auxiliary* variables a ~ N(Cθ, I)
are then put before θ. They leave the posterior of θ as it is, and make the precision of (a, θ) an arrow.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hazardry.core.limits import check_memory
from hazardry.core.newton import backtrack
from hazardry.core.terms.joint_prior import JointPrior
from hazardry.core.terms.log_risk import Columns, LogRisk
from hazardry.core.terms.priors import Prior
from hazardry.samplers.regression.arrow import Arrow, Root
from hazardry.samplers.regression.problem import Differentiable, Information, Regression

MOST_DENSE = 30
"""With no more coefficients than this, clusters get dense columns, and H is exact."""
SCALE_LIMIT = 30.0
"""Scales are kept within ± this, beyond which their priors have no mass to speak of."""


class _Height(NamedTuple):
    value: float


class Whitening:
    """The map between (a, θ) and z, for each of some draws of the scales."""

    def __init__(self, precision: Arrow, linear: np.ndarray) -> None:
        self._precision, self.root = precision, Root(precision)
        self.centre = self.root.solve(linear)

    def unwhiten(self, z: np.ndarray) -> np.ndarray:
        """(a, θ), from z of shape (draws, size)."""
        return self.root.solve_transposed(z + self.centre)

    def whiten(self, position: np.ndarray) -> np.ndarray:
        """The inverse, for a single draw."""
        return (self.root.solve(self._precision.times(position)[None]) - self.centre)[0]


@dataclass(frozen=True)
class Approximation:
    """H and h for (a, θ), with the prior that they go with."""

    prior: JointPrior
    argument: LogRisk
    information: Arrow
    linear: np.ndarray
    loadings: np.ndarray
    """C, of shape (auxiliary variables, coefficients)."""
    scales: np.ndarray
    """The most probable scales."""
    shift: np.ndarray | float = 0.0
    """Added to h in `whitening`. A skewed posterior has its mean where the gradient averages to 0, not at its mode."""

    @classmethod
    def of(cls, regression: Regression) -> "Approximation":
        """For a likelihood that resembles the partial one."""
        predictor, argument, likelihood, information = regression
        prior, log_risk = JointPrior(predictor.priors), predictor.within_blocks

        def curvature(at: np.ndarray) -> tuple[Arrow, np.ndarray]:
            last, is_dense = prior.priors[-1], len(at) <= MOST_DENSE or not log_risk.columns.z.size
            n_apart = 0 if is_dense else last.size
            return _information(log_risk.linearised(at), information(log_risk(at)), at, n_apart, last.block)

        return cls.at_mode(prior, argument, likelihood, curvature)

    @classmethod
    def at_mode(
        cls,
        prior: JointPrior,
        argument: LogRisk,
        likelihood: Differentiable,
        curvature: Callable[[np.ndarray], tuple[Arrow, np.ndarray]],
    ) -> "Approximation":
        """Newton's method for θ, in turn with a search for the scales that the approximation makes most probable.

        `curvature` gives H and C at some coefficients. The approximation then has the likelihood's gradient there.
        """
        coefficients, scales = prior.mean, np.full(prior.n_scales, -1.0)

        def height(start: np.ndarray, step: np.ndarray, share: float) -> _Height:
            value = likelihood.value_and_gradient(argument(at := start + share * step))[0]
            return _Height(value + prior.guide(at, scales, normal=True)[0])

        for _ in range(40):
            arrow, loadings = curvature(coefficients)
            found = cls(prior, argument, arrow, np.zeros(0), loadings, scales)
            position = found.with_auxiliary(coefficients)
            gradient = np.pad(found.log_likelihood(likelihood, position)[1], (len(loadings), 0))
            found = replace(found, linear=arrow.times(position) + gradient)
            found = replace(found, scales=found._best_scales())
            scales, whitening = found.scales, found.whitening(found.scales[None])
            distance = whitening.whiten(position)
            if distance @ distance < 0.03 * np.sqrt(len(distance)):
                break
            step = found.coefficients(whitening.unwhiten(0 * distance[None])[0]) - coefficients
            along = partial(height, coefficients, step)
            if not (taken := backtrack(along, along(0.0).value, 12)):
                break
            coefficients = coefficients + taken[0] * step

        found = found._with_fitting_guides()
        whitening = found.whitening(scales[None])
        z, misses = np.random.default_rng(0).standard_normal((8, len(distance))), []
        with np.errstate(all="ignore"):
            for position in whitening.unwhiten(np.vstack([z, -z])):
                misses.append(found.miss(found.log_likelihood(likelihood, position), position, scales))
            is_mild = np.mean(whitening.root.solve(np.mean(misses, axis=0)[None]) ** 2) < 0.25
        return replace(found, shift=np.mean(misses, axis=0)) if is_mild else found

    def coefficients(self, position: np.ndarray) -> np.ndarray:
        """θ, from (a, θ)."""
        return position[..., len(self.loadings) :]

    def with_auxiliary(self, coefficients: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """(a, θ), with a at its mean plus `noise`."""
        return np.append(self.loadings @ coefficients + noise, coefficients)

    def whitening(self, scales: np.ndarray) -> Whitening:
        """For scales of shape (draws, n_scales)."""
        precision, linear = self._posterior(scales)
        return Whitening(precision, linear + self.shift)

    def log_prior(self, positions: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The exact log density of each draw of (a, θ) and φ, before the data."""
        coefficients = self.coefficients(positions)
        noise = positions[:, : len(self.loadings)] - coefficients @ self.loadings.T
        density = self.prior.log_density(coefficients, scales) - (noise**2).sum(axis=1) / 2
        return np.where((np.abs(scales) < SCALE_LIMIT).all(axis=1), density, -np.inf)

    def log_likelihood(self, likelihood: Differentiable, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The exact value at one (a, θ), and its gradient in θ."""
        coefficients = self.coefficients(position)
        value, by_row = likelihood.value_and_gradient(self.argument(coefficients))
        return value, self.argument.gather(coefficients, by_row)

    def guide(
        self, evaluated: tuple[float, np.ndarray], position: np.ndarray, scales: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """From `log_likelihood` at (a, θ), the log posterior with the priors' guides, and its gradient."""
        value, gradient = evaluated
        of_prior, slope = self.prior.guide(self.coefficients(position), scales)
        if not len(self.loadings):
            return value + of_prior, gradient + slope
        noise = position[: len(self.loadings)] - self.loadings @ self.coefficients(position)
        return value + of_prior - noise @ noise / 2, np.concatenate([-noise, gradient + slope + noise @ self.loadings])

    def miss(self, evaluated: tuple[float, np.ndarray], position: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """By how much the gradient of `guide` exceeds that of the approximate posterior without its `shift`."""
        precision, linear = self._posterior(scales[None])
        return self.guide(evaluated, position, scales)[1] + precision.times(position) - linear[0]

    def log_marginal(self, shared: np.ndarray) -> np.ndarray:
        """The approximate log posterior of each draw of the shared scales, with θ integrated out."""
        scales = np.tile(self.scales, (len(shared), 1))
        scales[:, self.prior.shared] = np.clip(shared, -SCALE_LIMIT, SCALE_LIMIT)
        with np.errstate(all="ignore"):
            whitening = Whitening(*self._posterior(scales))
            values = (whitening.centre**2).sum(axis=1) / 2 - whitening.root.log_determinant
            for prior, _, own in self.prior.parts():
                precisions, means = prior.precisions(scales[:, own]), prior.means(scales[:, own])
                log_determinant = np.linalg.slogdet(precisions)[1].mean(axis=1) * (prior.size // prior.block)
                squares = (_pull(prior, precisions, means) * means).sum(axis=1)
                values += prior.log_density_of_shared(scales[:, own]) + (log_determinant - squares) / 2
        return np.where(np.isfinite(values) & (np.abs(shared) < SCALE_LIMIT).all(axis=1), values, -1e100)

    def marginal_with_gradient(self, shared: np.ndarray) -> tuple[float, np.ndarray]:
        """`log_marginal` at one point, and its gradient by differences."""
        steps = 1e-3 * np.eye(len(shared))
        values = self.log_marginal(np.vstack([shared, shared + steps, shared - steps]))
        return values[0], np.subtract(*np.split(values[1:], 2)) / 2e-3

    def _with_fitting_guides(self) -> "Approximation":
        whitening, size = self.whitening(self.scales[None]), len(self.linear)

        def posterior(first: int, place: int) -> tuple[float, float]:
            along = np.eye(1, size, len(self.loadings) + first + place)
            return whitening.unwhiten(0 * along)[0] @ along[0], np.sum(whitening.root.solve(along) ** 2)

        priors = [prior.guided_near(partial(posterior, own.start)) for prior, own, _ in self.prior.parts()]
        return replace(self, prior=JointPrior(priors))

    def _best_scales(self) -> np.ndarray:
        from scipy import optimize

        def descent(shared: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.marginal_with_gradient(shared)
            return top - value, -gradient

        scales, start = self.scales.copy(), self.scales[self.prior.shared]
        if start.size:
            top, bounds = self.log_marginal(start[None])[0], np.clip(np.column_stack([start - 2, start + 1]), -15, 3)
            scales[self.prior.shared] = optimize.minimize(descent, start, jac=True, bounds=bounds, tol=1e-3).x
        return scales

    def _posterior(self, scales: np.ndarray) -> tuple[Arrow, np.ndarray]:
        """P and its product with the mean, for each draw of the scales."""
        corner, side, blocks = self.information
        corner, blocks = np.tile(corner, (len(scales), 1, 1)), np.tile(blocks, (len(scales), 1, 1, 1))
        linear = np.tile(self.linear, (len(scales), 1))
        for prior, own, own_scales in self.prior.parts():
            precisions = prior.precisions(scales[:, own_scales])
            place = len(self.loadings) + np.arange(own.start, own.stop).reshape(-1, prior.block)
            if place[0, 0] < corner.shape[1]:
                corner[:, place[:, :, None], place[:, None, :]] += precisions
            else:
                blocks += precisions
            if (means := prior.means(scales[:, own_scales])).any():
                linear[:, place.ravel()] += _pull(prior, precisions, means)
        return Arrow(corner, side, blocks), linear


def _pull(prior: Prior, precisions: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Q times the prior's mean, of shape (draws, size). Only priors whose Q is diagonal are off centre."""
    return precisions[..., 0, 0] * np.broadcast_to(means, (len(means), prior.size))


def _information(
    columns: Columns, information: Information, at: np.ndarray, q: int, k: int
) -> tuple[Arrow, np.ndarray]:
    """H for (a, θ), and C. The last `q` coefficients, in blocks of k, stay out of the corner.

    With J the gradient of the log risks and W their expected events, the information is J'(W - N)J. N is replaced by
    its Nyström approximation on a few columns U, along which H is then exact.
    """
    from scipy import sparse

    (x, z, place, _), (n, size) = columns, (len(columns.x), len(at))
    check_memory("The information of the random effects", 10 * size * (size - q), "Use fewer crossed effects.")
    of_clusters = sparse.csr_array((z.ravel(), place.ravel(), np.arange(n + 1) * z.shape[1]), (n, size))[
        :, x.shape[1] :
    ]
    if not q:
        dense = np.hstack([x, of_clusters.toarray()]) if z.size else x
        corner = dense.T @ information.times(dense)
        return Arrow((corner + corner.T) / 2, np.zeros((0, 1, size)), np.zeros((0, 1, 1))), np.zeros((0, size))

    def transposed_times(matrix: np.ndarray) -> np.ndarray:
        return np.vstack([x.T @ matrix, of_clusters.T @ matrix])

    w = information.expected[:, None]
    u = np.column_stack([np.ones(n), x, z, of_clusters @ at[x.shape[1] :]])
    u = u / np.maximum(np.sqrt((w * u * u).sum(axis=0)), 1e-100)
    nu = w * u - information.times(u)
    values, vectors = np.linalg.eigh(u.T @ nu)
    loadings = (transposed_times(nu) @ vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6])).T

    p, among_clusters = size - q, (of_clusters.T @ (of_clusters * w)).tocsr()
    with_x = transposed_times(w * x)
    with_small = np.vstack([with_x[x.shape[1] : p].T, among_clusters[:, : p - x.shape[1]].toarray()])
    left = np.vstack(
        [
            np.eye(len(loadings), len(loadings) + p) - np.pad(loadings[:, :p], [(0, 0), (len(loadings), 0)]),
            np.hstack([-loadings.T, with_x, with_small]),
        ]
    )
    member = p - x.shape[1] + np.arange(q).reshape(-1, k)
    rows, cols = np.broadcast_arrays(member[:, :, None], member[:, None, :])
    blocks = np.asarray(among_clusters[rows.ravel(), cols.ravel()]).reshape(-1, k, k)
    m = len(loadings) + p
    return Arrow(left[:m], left[m:].reshape(-1, k, m), blocks), loadings
