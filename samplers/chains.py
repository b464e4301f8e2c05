"""`Sampler`, the shape that every Markov kernel takes, and the loop that runs its chains.

The same sampler runs here, in threads and with nothing compiled through PyTensor, or inside `pm.sample` as a
`SamplerStep`.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from hazardry.core.limits import check_memory
from hazardry.core.progress import progress
from hazardry.samplers.threads import in_threads

Point = dict[str, np.ndarray]


class Sampler(ABC):
    """A Markov kernel for some variables of a PyMC model.

    A sampler is never changed by sampling and can be pickled: whatever a chain learns or remembers belongs in
    the state that `begin` returns. Variables are the model's random variables, by name and untransformed.
    """

    stats: ClassVar[tuple[str, ...]] = ()
    """The names of the statistics, one float a draw, that `advance` returns beside the variables."""
    tune: int = 500
    """The default number of warm-up draws."""
    batch: int = 50
    """Draws for each call of `advance`, between which progress is shown and Ctrl-C is noticed."""
    threaded: bool = True
    """Whether `advance` spends its time in kernels, so that chains gain from threads."""

    @abstractmethod
    def initial_point(self, rng: np.random.Generator) -> Point:
        """A random start, more dispersed than the posterior."""

    @abstractmethod
    def begin(self, point: Point, rng: np.random.Generator) -> Any:
        """The state of a chain that stands at `point`. It must not share memory with the point."""

    @abstractmethod
    def advance(self, state: Any, rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        """Move the state on, and return each variable and statistic with a first axis of `n_draws`."""


def collect(draw: Callable[[], Point], n_draws: int) -> Point:
    """Stack the points of a sampler that makes one draw at a time."""
    points = [draw() for _ in range(n_draws)]
    return {name: np.array([point[name] for point in points]) for name in points[0]}


def run_chains(
    sampler: Sampler, rngs: list[np.random.Generator], draws: int, tune: int, cores: int, progressbar: bool
) -> Point:
    """Run one chain for each generator. Returns arrays of shape (chains, draws, ...), whatever `cores` is."""
    starts = [sampler.initial_point(rng) for rng in rngs]
    size = len(rngs) * draws * sum(np.size(value) for value in starts[0].values())
    check_memory(f"{len(rngs)} chains of {draws:,} draws", size, "Ask for fewer draws or chains.")
    stop = threading.Event()

    def run(chain: int) -> Point:
        state, kept = sampler.begin(starts[chain], rngs[chain]), []
        for tuning, length in ((True, tune), (False, draws)):
            for done in range(0, length, sampler.batch):
                if stop.is_set():
                    return {}
                n_draws = min(sampler.batch, length - done)
                batch = sampler.advance(state, rngs[chain], n_draws, tuning)
                if not tuning:
                    kept.append(batch)
                report(n_draws)
        return {name: np.concatenate([batch[name] for batch in kept]) for name in kept[0]}

    with progress("Sampling", len(rngs) * (tune + draws), progressbar) as report:
        chains = in_threads(run, range(len(rngs)), cores if sampler.threaded else 1, stop)
    return {name: np.stack([chain.pop(name) for chain in chains]) for name in list(chains[0])}
