"""The product integral p(t) = p(s) Π M(u) of some steps of transition hazards, and its gradient in those steps.

At each time u the steps make a matrix A, with each step off the diagonal and rows that sum to 0. Steps that are
*shares*, as those of the Aalen-Johansen estimator are, have M = I + A. Steps that are hazards have M = exp(A), which is
a matrix of probabilities however large a relative risk makes them, and which for one transition gives survival =
exp(-cumulative hazard).

The gradient of Σ p(t) · weight is found backwards: λ starts as the weight, becomes M λ at each earlier time, and a
step's share is p(u-) (∂M / ∂step) λ. No matrix is inverted, so it holds when a state is emptied too.
"""

from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel

_TAYLOR_TERMS = 14


class Product(NamedTuple):
    """A product over some *moments*, each of which has the steps bounds[m] to bounds[m + 1] - 1."""

    probabilities: np.ndarray
    """Shape (moments + 1, states): at the start, and after each moment."""
    jacobians: np.ndarray
    """Shape (moments, states, states): of the probabilities after each moment in those before it."""
    bounds: np.ndarray
    effects: np.ndarray
    """Shape (steps, states): the derivative of the probabilities after a step's moment in that step."""

    @classmethod
    def of(
        cls, start: np.ndarray, moment: np.ndarray, moves: np.ndarray, size: np.ndarray, is_share: np.ndarray
    ) -> "Product":
        """From steps of `size` along `moves`, which are pairs of states. `moment` counts up from 0.

        The steps of one moment are all shares, or none is. Shares out of a state come to 1 at most.
        """
        identity, (source, target) = np.eye(len(start)), moves.T
        bounds = np.searchsorted(moment, np.arange(moment.max(initial=-1) + 2))
        direction = identity[target] - identity[source]
        generators = np.zeros((len(bounds) - 1, len(start), len(start)))
        np.add.at(generators, (moment, source), size[:, None] * direction)
        matrices = np.tile(identity, (len(generators), 1, 1))
        matrices[moment, source, source], matrices[moment, source, target] = np.exp(-size), -np.expm1(-size)
        matrices[moment[is_share]] = np.maximum(identity + generators[moment[is_share]], 0.0)
        tied = (np.diff(bounds)[moment] > 1) & ~is_share
        matrices[moment[tied]], derivatives = _exponentials(generators[moment[tied]], source[tied], target[tied])
        probabilities = _propagate(start, matrices)
        effects = (probabilities[moment, source] * np.where(is_share, 1.0, np.exp(-size)))[:, None] * direction
        effects[tied] = np.einsum("js,jst->jt", probabilities[moment[tied]], derivatives)
        return cls(probabilities, matrices, bounds, effects)

    @classmethod
    def of_counts(cls, moment: np.ndarray, ends: np.ndarray, size: np.ndarray, is_share: np.ndarray) -> "Product":
        """Over the chance of being alive and the mean count. A step `ends` the follow-up, or adds to the count."""
        bounds = np.searchsorted(moment, np.arange(moment.max(initial=-1) + 2))
        matrices, kept = np.tile(np.eye(2), (len(bounds) - 1, 1, 1)), np.where(is_share, 1 - size, np.exp(-size))
        matrices[moment[ends], 0, 0], matrices[moment[~ends], 0, 1] = kept[ends].clip(0.0), size[~ends]
        probabilities = _propagate(np.array([1.0, 0.0]), matrices)
        slopes = np.column_stack([-np.where(is_share, 1.0, kept) * ends, ~ends])
        return cls(probabilities, matrices, bounds, probabilities[moment, :1] * slopes)

    def restricted(self, kept: np.ndarray) -> "Product":
        """With one more moment, which conditions on being in one of the states that are `kept`."""
        total = self.probabilities[-1] @ kept
        after = self.probabilities[-1] * kept / total
        jacobian = (np.diag(1.0 * kept) - np.outer(kept, after)) / total
        probabilities, bounds = np.vstack([self.probabilities, after]), np.append(self.bounds, self.bounds[-1])
        return Product(probabilities, np.concatenate([self.jacobians, jacobian[None]]), bounds, self.effects)

    def then(self, other: "Product") -> "Product":
        """Followed by a product that starts where this one ends."""
        return Product(
            np.vstack([self.probabilities, other.probabilities[1:]]),
            np.concatenate([self.jacobians, other.jacobians]),
            np.append(self.bounds, self.bounds[-1] + other.bounds[1:]),
            np.vstack([self.effects, other.effects]),
        )


@kernel
def pull_back(
    product: Product, place: np.ndarray, cell: np.ndarray, weight: np.ndarray, n_cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients in the steps and in the start, of shapes (steps, cells) and (states, cells).

    Entry i adds probabilities[place[i]] · weight[i] to its cell. `place` is sorted.
    """
    n_states, i = weight.shape[1], len(place) - 1
    in_steps = np.zeros((len(product.effects), n_cells))
    adjoint, earlier = np.zeros((n_states, n_cells)), np.zeros((n_states, n_cells))
    for m in range(place[-1], -1, -1):
        while i >= 0 and place[i] == m:
            for s in range(n_states):
                adjoint[s, cell[i]] += weight[i, s]
            i -= 1
        if m == 0:
            break
        earlier[:] = 0.0
        for t in range(n_states):
            for j in range(product.bounds[m - 1], product.bounds[m]):
                _add_multiple(in_steps[j], product.effects[j, t], adjoint[t])
            for s in range(n_states):
                _add_multiple(earlier[s], product.jacobians[m - 1, s, t], adjoint[t])
        adjoint, earlier = earlier, adjoint
    return in_steps, adjoint


@kernel
def _add_multiple(total: np.ndarray, factor: float, values: np.ndarray) -> None:
    if factor != 0.0:
        for n in range(len(total)):
            total[n] += factor * values[n]


@kernel
def _propagate(start: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    probabilities = np.zeros((len(matrices) + 1, len(start)))
    for s in range(len(start)):
        probabilities[0, s] = start[s]
    for m in range(len(matrices)):
        for s in range(len(start)):
            _add_multiple(probabilities[m + 1], probabilities[m, s], matrices[m, s])
    return probabilities


@kernel
def _exponentials(generators: np.ndarray, source: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(A) for each A, and its derivative in one of its steps, by Taylor's series of A / 2^k and k squarings.

    Rows are made to sum to 1 after each squaring, which would otherwise double their rounding error.
    """
    n = generators.shape[1]
    values, slopes = np.zeros(generators.shape), np.zeros(generators.shape)
    small, square, doubled = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    for j in range(len(generators)):
        value, slope, largest = values[j], slopes[j], 0.0
        for s in range(n):
            value[s, s], largest = 1.0, max(largest, -generators[j, s, s])
        halvings = int(np.ceil(np.log2(max(4 * largest, 1.0))))
        part = 0.5**halvings
        for s in range(n):
            for t in range(n):
                small[s, t] = generators[j, s, t] * part
        for k in range(_TAYLOR_TERMS, 0, -1):
            _multiply(small, value, square)
            _multiply(small, slope, doubled)
            for t in range(n):
                doubled[source[j], t] += part * (value[target[j], t] - value[source[j], t])
            for s in range(n):
                for t in range(n):
                    value[s, t], slope[s, t] = (s == t) + square[s, t] / k, doubled[s, t] / k
        for _ in range(halvings):
            _multiply(value, slope, doubled)
            _multiply(slope, value, small)
            _multiply(value, value, square)
            for s in range(n):
                total = square[s].sum()
                for t in range(n):
                    value[s, t], slope[s, t] = max(square[s, t] / total, 0.0), doubled[s, t] + small[s, t]
    return values, slopes


@inline
def _multiply(left: np.ndarray, right: np.ndarray, product: np.ndarray) -> None:
    for s in range(len(left)):
        for t in range(len(left)):
            total = 0.0
            for u in range(len(left)):
                total += left[s, u] * right[u, t]
            product[s, t] = total
