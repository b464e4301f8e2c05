"""Dirichlet processes by Sethuraman's construction: brute force that shares nothing with the samplers."""

from typing import NamedTuple

import numpy as np


class Distributions(NamedTuple):
    """Discrete distributions, one to a row."""

    times: np.ndarray
    mass: np.ndarray

    @classmethod
    def draw(cls, rng, n, guess, concentration, exact=()):
        """From the prior, or from the posterior given some exact times."""
        total = concentration + len(exact)
        shape = (n, int(11 * total) + 5)
        left = np.cumprod(rng.random(shape) ** (1 / total), axis=1)
        left[:, -1] = 0.0
        times = guess.rvs(shape, random_state=rng)
        if len(exact):
            times = np.where(rng.random(shape) < concentration / total, times, rng.choice(exact, shape))
        return cls(times, -np.diff(left, axis=1, prepend=1.0))

    def chance(self, holds):
        return (self.mass * holds).sum(axis=1)

    def survival(self, times):
        return np.column_stack([self.chance(self.times > time) for time in times])

    def restricted_mean(self, tau):
        return self.chance(np.minimum(self.times, tau))

    def on_points(self, point_of, n_points):
        """The mass of each of `n_points` points, the last of which takes all later ones."""
        point = np.minimum(point_of(self.times), n_points - 1).astype(int)
        cell = point + n_points * np.arange(len(point))[:, None]
        return np.bincount(cell.ravel(), self.mass.ravel(), len(point) * n_points).reshape(-1, n_points)


def log_of(chance):
    return np.log(np.maximum(chance, 1e-300))
