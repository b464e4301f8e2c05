"""The sampling error of a survival curve that drops by estimated masses, in the forms that it is kept in.

Each form gives the error of the curve, or of its cumulative hazard, at some times. `passed` counts the masses
up to each time, and `survival` is the curve after 0, 1, 2, ... of them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hazardry.core.archive import record
from hazardry.core.results.noise import Noise, Source

MOST_DENSE = 2_500
"""The most masses for which an information matrix is inverted in full."""
_FEWEST_MARKOV = 300
N_SIMULATED = 400


def cumulative_hazard(survival: np.ndarray) -> np.ndarray:
    """The running sum of the chances of failing at each mass."""
    return np.append(0.0, np.cumsum(1 - survival[1:] / survival[:-1]))


@record("error_loadings")
@dataclass(eq=False)
class Loadings:
    """After k masses, the error is row k of `matrix` times a standard normal vector."""

    matrix: np.ndarray

    @classmethod
    def of(cls, root: np.ndarray) -> "Loadings":
        """From a square root of the covariance of the curve between its masses."""
        return cls(np.pad(root, ((1, 1), (0, root.shape[1] == 0))))

    @cached_property
    def _source(self) -> Source:
        return Source(np.eye(self.matrix.shape[1])[None])

    @property
    def width(self) -> int:
        """How many numbers the error at one time takes."""
        return self.matrix.shape[1]

    def noise(self, survival: np.ndarray, passed: np.ndarray, times: np.ndarray, hazard: bool) -> Noise:
        matrix = self.matrix
        if hazard:
            ratio, before = (survival[1:] / survival[:-1])[:, None], survival[:-1, None]
            matrix = np.cumsum(np.vstack([matrix[:1], (ratio * matrix[:-1] - matrix[1:]) / before]), axis=0)
        return Noise.linear(self._source, matrix[passed])


@record("error_markov")
@dataclass(eq=False)
class Markov:
    """After k masses, the error is scale[k] times the sum of k independent normals with variances `increments`."""

    scale: np.ndarray
    increments: np.ndarray

    width = 2

    @cached_property
    def _source(self) -> Source:
        return Source(self.increments[:, None, None])

    def noise(self, survival: np.ndarray, passed: np.ndarray, times: np.ndarray, hazard: bool) -> Noise:
        if hazard:  # the masses are many and small, so the cumulative hazard errs as -log S does
            passed = np.minimum(passed, len(survival) - 2)
        scale = self.scale[passed] / (-survival[passed] if hazard else 1.0)
        return Noise.between(self._source, np.zeros_like(passed), passed, scale)


@record("error_resamples")
@dataclass(eq=False)
class Resamples:
    """Bootstrap curves, end to end. Curve b drops by `mass` at `time`, from bounds[b] to bounds[b + 1] - 1."""

    bounds: np.ndarray
    time: np.ndarray
    mass: np.ndarray

    @property
    def width(self) -> int:
        """How many numbers the error at one time takes."""
        return len(self.bounds) - 1

    @cached_property
    def _source(self) -> Source:
        return Source(np.eye(self.width)[None] / (self.width - 1))

    def noise(self, survival: np.ndarray, passed: np.ndarray, times: np.ndarray, hazard: bool) -> Noise:
        values = np.empty((len(times), self.width))
        for b, (start, stop) in enumerate(zip(self.bounds[:-1], self.bounds[1:], strict=True)):
            curve = survival_after(self.mass[start:stop])
            drops = np.searchsorted(self.time[start:stop], times, side="right")
            values[:, b] = (cumulative_hazard(curve) if hazard else curve)[drops]
        return Noise.linear(self._source, values - values.mean(axis=1, keepdims=True))


def survival_after(mass: np.ndarray) -> np.ndarray:
    """The curve after 0, 1, 2, ... masses: exactly 1 at first and exactly 0 at last."""
    later = np.append(np.cumsum(mass[::-1])[::-1], 0.0)
    return later / later[0]


def interval_errors(lo: np.ndarray, hi: np.ndarray, count: np.ndarray, mass: np.ndarray) -> Loadings | Markov:
    """The inverse observed information of positive masses, when row i holds those from lo[i] to hi[i] - 1.

    In terms of the curve S between the masses, a row adds count / p² · (S[lo] - S[hi])² to the quadratic form.
    That is sparse, and is tridiagonal when no row has two finite ends that differ.
    """
    from scipy import linalg, sparse

    survival, n_rows = survival_after(mass), len(lo)
    root = np.sqrt(count) / (survival[lo] - survival[hi])
    entries = np.concatenate([root, -root]), (np.tile(np.arange(n_rows), 2), np.concatenate([lo, hi]))
    design = sparse.csc_array(entries, shape=(n_rows, len(mass) + 1))[:, 1:-1]
    information = (design.T @ design).tocsr()
    if len(mass) >= _FEWEST_MARKOV and information.nnz == 3 * len(mass) - 5 and information.diagonal(1).all():
        markov = _markov(information.diagonal(), information.diagonal(1))
        if markov is not None:
            return markov
    if len(mass) > MOST_DENSE:
        return Loadings.of(_simulated(design, information))
    upper = linalg.cholesky(information.toarray())
    return Loadings.of(linalg.solve_triangular(upper, np.eye(len(upper))))


def _markov(diagonal: np.ndarray, beside: np.ndarray) -> Markov | None:
    """A tridiagonal information is that of a Gaussian Markov chain. None if its correlations die out."""
    precision = diagonal.tolist()
    for k, coupling in reversed(list(enumerate(beside.tolist()))):
        precision[k] -= coupling**2 / precision[k + 1]
    scale = np.append(1.0, np.cumprod(-beside / precision[1:]))
    if scale.min() < 1e-100:
        return None
    return Markov(np.pad(scale, 1), np.append(1 / (precision * scale**2), 0.0))


def _simulated(design: Any, information: Any) -> np.ndarray:
    """`N_SIMULATED` draws of the error, over √N_SIMULATED, for an information too large to invert.

    Each solves information · x = design' z for random signs z, by conjugate gradients. The tridiagonal part of
    the information is the preconditioner.
    """
    from scipy import linalg

    banded = linalg.cholesky_banded(np.array([np.append(0.0, information.diagonal(1)), information.diagonal()]))
    bits, blocks = np.random.PCG64(0), []  # NumPy promises its raw bits, but not what a Generator makes of them
    for _ in range(N_SIMULATED // 20):
        signs = 2.0 * (bits.random_raw(10 * design.shape[0]).astype("<u8").view("<u4") >> 31) - 1
        residual = design.T @ signs.reshape(-1, 20)
        x, direction, last, first = np.zeros_like(residual), 0.0, np.ones(20), None
        for _ in range(10 * len(residual)):
            guided = linalg.cho_solve_banded((banded, False), residual, check_finite=False)
            size = np.einsum("kb,kb->b", residual, guided)
            first = size if first is None else first
            if (size <= 1e-12 * first).all():
                break
            direction, last = guided + size / last * direction, size
            image = information @ direction
            length = size / np.einsum("kb,kb->b", direction, image)
            x, residual = x + length * direction, residual - length * image
        blocks.append(x / np.sqrt(N_SIMULATED))
    return np.hstack(blocks)
