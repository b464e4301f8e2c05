"""An independence sampler for a posterior that is close to normal, and the search for its proposal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from hazardry.core.jit import kernel
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.numeric.lanes import WIDTH

LEAST_EFFICIENCY = 0.15
"""Below this share of effective importance draws, the posterior is left to another sampler."""
MOST_DIMENSIONS = 150
_CHEAP = 30
"""Below this cost the rest of a fit outweighs its evaluations, so a draw gets one more proposal, and no thread."""
_BLOCK = 2 * WIDTH
"""A batch of draws is a multiple of this."""
_WIDE_SHARE, _WIDE_DF, _WIDE_SCALE = 0.03, 3.0, 2.0


class Density(Protocol):
    """A log density on unconstrained parameters."""

    cost: int
    """The work of one evaluation, as a number of rows that are read one at a time."""

    def log_density(self, points: np.ndarray, /) -> np.ndarray:
        """At each row of a matrix."""


class Guided(Density, Protocol):
    """One to which a proposal can be fitted."""

    scale: np.ndarray
    """A rough posterior standard deviation of each parameter."""

    def guide(self, point: np.ndarray, /) -> tuple[float, np.ndarray]:
        """The value and gradient of a smooth approximation, which serves only to place the proposal."""


class Posterior(Density, Protocol):
    """One whose points stand for a model's variables."""

    def to_variables(self, points: np.ndarray) -> Point:
        """The model's variables at each row of a matrix."""

    def from_variables(self, point: Point) -> np.ndarray:
        """The inverse, for one point."""


class Target(Guided, Posterior, Protocol):
    """All that `independence_sampler` needs."""


class Proposing(Protocol):
    """A distribution of points."""

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Independent draws, as the rows of a matrix."""

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """At each row of a matrix."""

    def dispersed(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Starts for chains, farther from the centre than draws are."""


class Proposal(NamedTuple):
    """A multivariate t, mixed with a little of a much wider one so that no tail of the posterior is missed."""

    centre: np.ndarray
    root: np.ndarray
    """The lower Cholesky factor of the scale matrix."""
    df: float

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        wide = rng.random(n) < _WIDE_SHARE
        df = np.where(wide, _WIDE_DF, self.df)
        radius = np.where(wide, _WIDE_SCALE, 1.0) * np.sqrt(df / rng.chisquare(df))
        return self.centre + radius[:, None] * rng.standard_normal((n, len(self.centre))) @ self.root.T

    def dispersed(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.centre + 2 * rng.standard_normal((n, len(self.centre))) @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        p = len(self.centre)
        square = np.sum(np.linalg.solve(self.root, (points - self.centre).T) ** 2, axis=0)

        def log_t(df: float, scale: float) -> np.ndarray:
            constant = math.lgamma((df + p) / 2) - math.lgamma(df / 2) - p / 2 * math.log(df * math.pi * scale**2)
            return constant - (df + p) / 2 * np.log1p(square / (df * scale**2))

        main = math.log1p(-_WIDE_SHARE) + log_t(self.df, 1.0)
        wide = math.log(_WIDE_SHARE) + log_t(_WIDE_DF, _WIDE_SCALE)
        return np.logaddexp(main, wide) - np.log(np.diag(self.root)).sum()


def laplace(target: Guided, start: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The mode of the target's guide, and a Cholesky factor of the inverse of its curvature there."""
    from scipy import optimize

    scale = target.scale

    def descent(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = target.guide(z * scale)
        return -value, -gradient * scale

    mode = optimize.minimize(descent, start / scale, jac=True, method="BFGS", options={"gtol": 1e-3}).x
    hessian = (
        np.array([descent(mode + shift)[1] - descent(mode - shift)[1] for shift in 0.01 * np.eye(len(mode))]) / 0.02
    )
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return mode * scale, scale[:, None] * np.linalg.cholesky((vectors / np.maximum(np.abs(values), 1e-8)) @ vectors.T)


def pilot(
    target: Density, proposal: Proposing, rng: np.random.Generator, n: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Draws from a proposal, their importance weights, and the share of them that is effective."""
    points = proposal.draw(rng, n)
    log_weights = _log_weights(target, proposal, points)
    if log_weights.max() == -np.inf:
        return points, np.zeros(n), 0.0
    weights = special.softmax(log_weights)
    return points, weights, 1 / (n * np.sum(weights**2))


def fitted_proposal(
    target: Guided, start: np.ndarray | float = 0.0, n_pilot: int = 1000, heavy: bool = False
) -> tuple[Proposal, float]:
    """A proposal for the target, and its efficiency.

    The normal approximation at the mode is tried first, unless tails must be `heavy`. If it is poor, heavy-tailed
    proposals are matched to the moments of weighted pilot draws. The pilot has a fixed seed: the proposal belongs to
    the model.
    """
    p, rng = len(target.scale), np.random.default_rng(0)
    mode, root = laplace(target, start)
    best = Proposal(mode, root, 40.0 + 10 * p)
    if not heavy and (efficiency := pilot(target, best, rng, 200)[2]) >= 0.93:
        return best, efficiency
    n, proposal, efficiency = max(n_pilot, 60 * p), Proposal(mode, root, 4.0 + p), 0.0
    for _ in range(4):
        points, weights, found = pilot(target, proposal, rng, n)
        best, efficiency = (proposal, found) if found > efficiency else (best, efficiency)
        if efficiency > 0.8 or found == 0:
            break
        trust, mean = 1 / (1 + 2 * p / (found * n)), weights @ points
        spread = ((points - mean).T * weights) @ (points - mean) * (1 - 1 / proposal.df)
        scale = trust * spread + (1 - trust) * proposal.root @ proposal.root.T
        proposal = Proposal(trust * mean + (1 - trust) * proposal.centre, np.linalg.cholesky(scale), proposal.df)
    return best, efficiency


def independence_sampler(
    target: Target, insist: bool = False, start: np.ndarray | float = 0.0
) -> "IndependenceSampler | None":
    """Fit a proposal to the target, or return None if none is good enough and the caller does not `insist`."""
    if len(target.scale) > MOST_DIMENSIONS and not insist:
        return None
    proposal, efficiency = fitted_proposal(target, start)
    return IndependenceSampler(target, proposal, efficiency) if insist or efficiency >= LEAST_EFFICIENCY else None


@dataclass
class _State:
    point: np.ndarray
    log_weight: float


class IndependenceSampler(Sampler):
    """Metropolis-Hastings with proposals that ignore the current point. It leaves the target invariant.

    Each draw makes `tries` proposals. All those of a batch are evaluated together.
    """

    stats = ("acceptance_rate",)
    tune = 20

    def __init__(self, target: Posterior, proposal: Proposing, efficiency: float) -> None:
        self.target, self.proposal = target, proposal
        self.tries = tries = min(math.ceil(0.7 / max(efficiency, 0.1) ** 2) + (target.cost < _CHEAP), 12)
        self.threaded = target.cost >= _CHEAP
        self.batch = _BLOCK * int(np.clip(2e6 / (_BLOCK * target.cost * tries), 1, 32))

    def initial_point(self, rng: np.random.Generator) -> Point:
        return dispersed_start(self.target, self.proposal, rng)

    def begin(self, point: Point, rng: np.random.Generator) -> _State:
        start = self.target.from_variables(point)
        return _State(start, float(_log_weights(self.target, self.proposal, start[None])[0]))

    def advance(self, state: _State, rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        proposed = self.proposal.draw(rng, n_draws * self.tries)
        points = np.vstack([state.point, proposed])
        log_weights = np.append(state.log_weight, _log_weights(self.target, self.proposal, proposed))
        path = _accept(log_weights, rng.standard_exponential(len(proposed)))
        state.point, state.log_weight = points[path[-1]], log_weights[path[-1]]
        moved = (np.diff(path, prepend=0) != 0).reshape(n_draws, -1).mean(axis=1)
        return self.target.to_variables(points[path[self.tries - 1 :: self.tries]]) | {"acceptance_rate": moved}


def dispersed_start(target: Posterior, proposal: Proposing, rng: np.random.Generator) -> Point:
    """A point inside the support, if one is found, about twice as far from the centre as a posterior draw."""
    points = proposal.dispersed(rng, 50)
    start = next((point for point in points if np.isfinite(target.log_density(point[None])[0])), points.mean(axis=0))
    return {name: values[0] for name, values in target.to_variables(start[None]).items()}


def in_chunks(function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, cost: int) -> np.ndarray:
    """Apply a function to a few points at a time, so that points-by-rows arrays stay small and lanes are full."""
    size = WIDTH * max(1, 100_000 // (WIDTH * cost)) if cost < 200_000 else 1
    return np.concatenate([function(points[start : start + size]) for start in range(0, len(points), size)])


def _log_weights(target: Density, proposal: Proposing, points: np.ndarray) -> np.ndarray:
    values = in_chunks(target.log_density, points, target.cost) - proposal.log_density(points)
    return np.where(np.isfinite(values), values, -np.inf)


@kernel
def _accept(log_weights: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Where the chain stands after each proposal. Entry 0 of `log_weights` is the start."""
    path, current = np.empty(len(thresholds), dtype=np.int64), 0
    for i in range(len(thresholds)):
        if log_weights[i + 1] + thresholds[i] > log_weights[current]:
            current = i + 1
        path[i] = current
    return path
