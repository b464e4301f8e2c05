"""The sampling error of frequentist estimates, held so that contrasts and bands get their covariance right.

An error is a weighted sum of values of Gaussian processes with independent increments. That covers counting
process estimators and, with one increment, any parameter with a covariance matrix. It needs no
time-by-time matrix.

Robust errors, and those of products of matrices, have no independent increments. Such a process is `Derived` from
a `Basis`, and its cells are worked out a few at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hazardry.core.limits import check_memory
from hazardry.core.progress import if_slow

_VALUES_AT_ONCE = 1_000_000


def frozen_stream() -> np.random.RandomState:
    """Random numbers for what a fit simulates anew after loading. NumPy promises never to change this generator."""
    return np.random.RandomState(0)


@dataclass(frozen=True, eq=False)
class Source:
    """A vector Gaussian process W with W(0) = 0 and Cov(W(k + 1) - W(k)) = increments[k].

    Different `Source` objects are independent, so a fit must build each of its sources only once.
    """

    increments: np.ndarray
    """Shape (steps, dimension, dimension)."""
    df: float = np.inf
    """The degrees of freedom with which its variance is estimated, if they are few enough to matter."""

    def gained(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Cov(W(stop) - W(start)), added up from blocks of 1, 2, 4, ... steps.

        A difference of running sums would let the huge last steps of one stratum erase those of the next.
        """
        total, start, stop = np.zeros((*start.shape, *self.increments.shape[1:])), start.copy(), stop.copy()
        for blocks in self._blocks:
            odd = (start < stop) & (start % 2 == 1)
            total[odd] += blocks[start[odd]]
            start += odd
            odd = (start < stop) & (stop % 2 == 1)
            total[odd] += blocks[stop[odd] - 1]
            start, stop = start // 2, stop // 2
        return total

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        levels = [self.increments]
        while len(last := levels[-1]) > 1:
            levels.append(last[:-1:2] + last[1::2])
        return levels


class Loading(NamedTuple):
    """Cell n has the error Σ_m weight[n, m] · W(step[n, m])."""

    step: np.ndarray
    weight: np.ndarray


class Basis(ABC):
    """The basic estimates of a fit, such as its coefficients and the steps of its hazard.

    Their errors are linear in independent standard normals, such as one for each cluster. Different `Basis` objects
    are independent.
    """

    size: int
    """The number of estimates."""
    n_normals: int

    @abstractmethod
    def influence(self, gradient: np.ndarray) -> np.ndarray:
        """From cells' gradients in the estimates, of shape (size, cells), to those in the normals."""


class Derived(ABC):
    """A vector process W, as `Source` is, that is the error of some function of the estimates of a `Basis`."""

    basis: Basis

    @abstractmethod
    def gradient(self, loading: Loading) -> np.ndarray:
        """The gradient of each cell in those estimates, of shape (size, cells)."""


Process = Source | Derived


@dataclass(frozen=True)
class Noise:
    """The joint error of a flat list of cells."""

    size: int
    loadings: Mapping[Any, Loading]
    """By `Process`."""

    @classmethod
    def between(cls, source: Process, start: np.ndarray, stop: np.ndarray, weight: np.ndarray | None = None) -> "Noise":
        """The errors weight[n] · (W(stop[n]) - W(start[n])); `weight` has shape (cells, dimension)."""
        step = np.stack(np.broadcast_arrays(start, stop), axis=-1).reshape(-1, 2)
        weight = np.ones((len(step), 1)) if weight is None else weight.reshape(len(step), -1)
        return cls(len(step), {source: Loading(step, np.stack([-weight, weight], axis=1))})

    @classmethod
    def linear(cls, source: Process, gradient: np.ndarray) -> "Noise":
        """The delta method: `gradient` has shape (cells, parameters), and `source` is their one-step error."""
        return cls(len(gradient), {source: Loading(np.ones((len(gradient), 1), dtype=np.int64), gradient[:, None, :])})

    def __add__(self, other: "Noise") -> "Noise":
        loadings = dict(self.loadings)
        for source, new in other.loadings.items():
            old = loadings.get(source)
            loadings[source] = new if old is None else Loading(*map(np.hstack, zip(old, new, strict=True)))
        return Noise(self.size, loadings)

    def __mul__(self, factor: np.ndarray) -> "Noise":
        scale = np.reshape(factor, (-1, 1, 1))
        return Noise(self.size, {s: Loading(step, weight * scale) for s, (step, weight) in self.loadings.items()})

    def take(self, cells: np.ndarray) -> "Noise":
        """The errors of some cells."""
        return Noise(len(cells), {s: Loading(step[cells], w[cells]) for s, (step, w) in self.loadings.items()})

    def sum_runs(self, length: int) -> "Noise":
        """The errors of the sums of each `length` successive cells."""
        size = self.size // length
        return Noise(
            size,
            {
                source: Loading(step.reshape(size, -1), weight.reshape(size, length * step.shape[1], weight.shape[-1]))
                for source, (step, weight) in self.loadings.items()
            },
        )

    def variance(self) -> np.ndarray:
        """Each cell's variance."""
        return self._variance.copy()

    @cached_property
    def _variance(self) -> np.ndarray:
        total = np.zeros(self.size)
        for basis in self._bases:
            with if_slow("Working out errors"):
                total += np.concatenate([np.einsum("cn,cn->n", part, part) for part in self._influences(basis)])
        for source, (step, weight) in self._sources.items():
            if len(source.increments) == 1:
                net = (weight * step[:, :, None]).sum(axis=1)
                total += ((net @ source.increments[0]) * net).sum(axis=1)
                continue
            order = np.argsort(step, axis=1)
            later = np.cumsum(np.take_along_axis(weight, order[:, ::-1, None], axis=1), axis=1)[:, ::-1]
            ends = np.take_along_axis(step, order, axis=1)
            gained = source.gained(ends - np.diff(ends, axis=1, prepend=0), ends)
            total += np.einsum("nmi,nmij,nmj->n", later, gained, later)
        return np.maximum(total, 0.0)

    def multiplier(self, prob: float) -> Any:
        """How many sds each cell's limits lie from it: Student's, with Satterthwaite's degrees of freedom."""
        rough = {source: loading for source, loading in self._sources.items() if np.isfinite(source.df)}
        if not rough:
            return special.ndtri((1 + prob) / 2)
        variance = np.maximum(self._variance, 1e-150)
        shares = sum((Noise(self.size, {s: own}).variance() / variance) ** 2 / s.df for s, own in rough.items())
        return special.stdtrit(1 / np.maximum(shares, 1e-9), (1 + prob) / 2)

    def largest_deviations(self, n_simulations: int) -> np.ndarray:
        """Simulated values of the maximum over the cells of |error| / sd, the same in every call and release.

        So they use the symmetric root of each covariance, which unlike its eigenvectors is unique.
        """
        sd, rng = np.sqrt(self.variance()), frozen_stream()
        random = np.flatnonzero(sd > 0)
        if random.size == 0:
            return np.zeros(n_simulations)
        parts, noise = [], self.take(random)
        roots = [noise._root(basis) for basis in noise._bases]
        for source, (step, weight) in noise._sources.items():
            needed, place = np.unique(step, return_inverse=True)
            values, vectors = np.linalg.eigh(source.gained(np.append(0, needed[:-1]), needed))
            root = (vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :]) @ vectors.mT
            parts.append((root, place.reshape(step.shape), weight))
        batch = max(1, 4_000_000 // (sum(weight.size for _, _, weight in parts) + random.size * len(roots)))
        largest = []
        for done in range(0, n_simulations, batch):
            size = min(batch, n_simulations - done)
            errors = np.zeros((random.size, size))
            for root, place, weight in parts:
                process = np.cumsum(root @ rng.standard_normal((*root.shape[:2], size)), axis=0)
                errors += np.einsum("nmi,nmis->ns", weight, process[place])
            for root in roots:
                errors += root @ rng.standard_normal((root.shape[1], size))
            largest.append(np.abs(errors / sd[random, None]).max(axis=0))
        return np.concatenate(largest)

    @property
    def _sources(self) -> dict[Source, Loading]:
        return {source: loading for source, loading in self.loadings.items() if isinstance(source, Source)}

    @property
    def _bases(self) -> list[Basis]:
        return list(dict.fromkeys(process.basis for process in self.loadings if isinstance(process, Derived)))

    def _influences(self, basis: Basis) -> Iterator[np.ndarray]:
        """The gradients in the normals of a basis, for a few cells at a time."""
        derived = [(p, loading) for p, loading in self.loadings.items() if isinstance(p, Derived) and p.basis is basis]
        batch = max(8, _VALUES_AT_ONCE // (basis.size + basis.n_normals + 1))
        for start in range(0, max(self.size, 1), batch):
            cells = slice(start, start + batch)
            first, *others = (process.gradient(Loading(step[cells], w[cells])) for process, (step, w) in derived)
            yield basis.influence(sum(others, first))

    def _root(self, basis: Basis) -> np.ndarray:
        """A matrix R for which R R' is the covariance that the cells have from a basis."""
        check_memory("A simultaneous band with these errors", basis.n_normals * self.size, "Ask for fewer times.")
        influence = np.hstack(list(self._influences(basis)))
        return np.transpose(np.linalg.qr(influence, mode="r") if len(influence) > self.size else influence)
