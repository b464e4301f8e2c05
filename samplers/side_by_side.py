"""The sampler of a posterior that is the product of two independent parts."""

from typing import Any

import numpy as np

from hazardry.samplers.chains import Point, Sampler


class SideBySide(Sampler):
    """Runs two samplers whose variables differ. Each leaves its own part invariant, and so both leave the product."""

    def __init__(self, first: Sampler, second: Sampler) -> None:
        self.parts = (first, second)
        self.stats = first.stats + second.stats  # type: ignore[misc]
        self.tune = max(first.tune, second.tune)
        self.batch = min(first.batch, second.batch)
        self.threaded = first.threaded or second.threaded

    def initial_point(self, rng: np.random.Generator) -> Point:
        return self.parts[0].initial_point(rng) | self.parts[1].initial_point(rng)

    def begin(self, point: Point, rng: np.random.Generator) -> list[Any]:
        return [part.begin(point, rng) for part in self.parts]

    def advance(self, state: list[Any], rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        first, second = (part.advance(own, rng, n_draws, tuning) for part, own in zip(self.parts, state, strict=True))
        return first | second
