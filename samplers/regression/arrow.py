"""Symmetric matrices that are dense in a corner and block-diagonal elsewhere, and their Cholesky factors.

The information of a model with many clusters has this shape, so its factor costs clusters × corner², not clusters³.
"""

from typing import NamedTuple

import numpy as np


class Arrow(NamedTuple):
    """[[corner, side'], [side, diag(blocks)]]. `corner` and `blocks` may have a first axis of draws."""

    corner: np.ndarray
    """Shape (m, m)."""
    side: np.ndarray
    """Shape (groups, k, m)."""
    blocks: np.ndarray
    """Shape (groups, k, k)."""

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The product of a single matrix with a vector."""
        m = self.side.shape[-1]
        head, tail, side = vector[:m], vector[m:], self.side.reshape(-1, m)
        within = _apply(self.blocks, tail.reshape(self.side.shape[:2])).ravel()
        return np.concatenate([self.corner.reshape(m, m) @ head + tail @ side, side @ head + within])


class Root:
    """For each draw of an `Arrow` P, a matrix R with P = RR'. The blocks are eliminated first.

    A draw whose matrix is not positive definite gets NaN.
    """

    def __init__(self, matrix: Arrow) -> None:
        self._of_blocks = _inverse_cholesky(matrix.blocks)
        self._m, self._shape = matrix.side.shape[-1], matrix.side.shape[:2]
        self._side = np.einsum("pgij,gjm->pgim", self._of_blocks, matrix.side).reshape(len(matrix.corner), -1, self._m)
        rest = matrix.corner - np.swapaxes(self._side, 1, 2) @ self._side
        try:
            self._of_corner = np.linalg.inv(np.linalg.cholesky(rest))
        except np.linalg.LinAlgError:
            self._of_corner = _inverse_cholesky(rest)
        logs = [np.log(np.diagonal(part, axis1=-2, axis2=-1)) for part in (self._of_blocks, self._of_corner)]
        self.log_determinant = -logs[0].sum(axis=(1, 2)) - logs[1].sum(axis=1)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """R⁻¹ times vectors of shape (draws or 1, size)."""
        tail = _apply(self._of_blocks, vectors[:, self._m :].reshape(len(vectors), *self._shape)).reshape(
            len(self._side), -1
        )
        head = vectors[:, : self._m] - (tail[:, None] @ self._side)[:, 0]
        return np.concatenate([_apply(self._of_corner, head), tail], axis=1)

    def solve_transposed(self, vectors: np.ndarray) -> np.ndarray:
        """R'⁻¹ times vectors of shape (draws, size)."""
        head = (vectors[:, None, : self._m] @ self._of_corner)[:, 0]
        tail = (vectors[:, self._m :] - (self._side @ head[..., None])[..., 0]).reshape(len(head), *self._shape)
        return np.concatenate([head, _apply(np.swapaxes(self._of_blocks, -1, -2), tail).reshape(len(head), -1)], axis=1)


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _inverse_cholesky(matrices: np.ndarray) -> np.ndarray:
    """By elimination on all the matrices at once, which for many small ones is far quicker than LAPACK."""
    if matrices.shape[-1] == 1:
        return 1 / np.sqrt(matrices)
    left, inverse = matrices.copy(), np.zeros_like(matrices) + np.eye(matrices.shape[-1])
    for j in range(matrices.shape[-1]):
        pivot = np.sqrt(left[..., j, j, None])
        column = left[..., j + 1 :, j] / pivot
        inverse[..., j, :] /= pivot
        inverse[..., j + 1 :, :] -= column[..., None] * inverse[..., j, None, :]
        left[..., j + 1 :, j + 1 :] -= column[..., None] * column[..., None, :]
    return inverse
