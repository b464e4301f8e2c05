"""The priors of all of a predictor's terms as one, in the flat form that samplers take."""

from collections.abc import Iterator

import numpy as np

from hazardry.core.terms.priors import Point, Prior


class JointPrior:
    """Coefficients and scales are those of each `Prior` in turn. See that class for the methods.

    Attributes
    ----------
    shared : ndarray of int
        The places of the scales that act on many coefficients.
    """

    def __init__(self, priors: list[Prior]) -> None:
        self.priors, self.mean = priors, np.concatenate([prior.mean for prior in priors])
        self._ends = np.cumsum([[0, 0], *([prior.size, prior.n_scales] for prior in priors)], axis=0).tolist()
        self.n_scales = self._ends[-1][1]
        self.shared = np.array([own.start + j for prior, _, own in self.parts() for j in range(prior.n_shared)], int)

    def parts(self) -> Iterator[tuple[Prior, slice, slice]]:
        """Each prior, with the places of its coefficients and of its scales."""
        for prior, start, stop in zip(self.priors, self._ends, self._ends[1:], strict=False):
            yield prior, slice(start[0], stop[0]), slice(start[1], stop[1])

    def log_density(self, coefficients: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return np.sum([prior.log_density(coefficients[:, b], scales[:, s]) for prior, b, s in self.parts()], axis=0)

    def guide(self, coefficients: np.ndarray, scales: np.ndarray, normal: bool = False) -> tuple[float, np.ndarray]:
        each = [
            (prior.normal_guide if normal else prior.guide)(coefficients[b], scales[s]) for prior, b, s in self.parts()
        ]
        return sum(value for value, _ in each), np.concatenate([slope for _, slope in each])

    def redraw_own_scales(self, coefficients: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.concatenate(
            [prior.redraw_own_scales(coefficients[b], scales[s], rng) for prior, b, s in self.parts()]
        )

    def variables(self, coefficients: np.ndarray, scales: np.ndarray) -> Point:
        each = [prior.variables(coefficients[:, b], scales[:, s]) for prior, b, s in self.parts()]
        return {name: values for point in each for name, values in point.items()}

    def at(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the scales of a single draw, whose variables have no axis of draws."""
        point = {name: np.asarray(value, dtype=float)[None] for name, value in point.items()}
        coefficients = np.concatenate([prior.coefficients(point)[0] for prior in self.priors])
        return coefficients, np.concatenate([prior.scales(point)[0] for prior in self.priors])
