"""The sampler of a model whose posterior is known exactly, and so needs no Markov chain."""

import numpy as np

from hazardry.samplers.chains import Point, Sampler

PATH_KEY = "path_key"


class ExactDraws(Sampler):
    """Draws `path_key`, a uniform variable. The keys seed the independent draws of whole paths."""

    tune = 0
    batch = 1000
    threaded = False

    def initial_point(self, rng: np.random.Generator) -> Point:
        return {PATH_KEY: np.array(rng.random())}

    def begin(self, point: Point, rng: np.random.Generator) -> None:
        return None

    def advance(self, state: None, rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        return {PATH_KEY: rng.random(n_draws)}
