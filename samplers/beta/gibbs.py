"""The Gibbs sampler of De Blasi and Hjort (2007, section 6), for both links.

It mixes hundreds of times more slowly than the default, and is here as an independent check on it. Four things
differ from the article. A Poisson weight w counts as w jumps, not as one of w times the size. Where the dying
contribute more than a constant to a fixed jump's density (ties, or the exponential link), the truncated Beta
draw becomes a Metropolis proposal. And the random walk is scaled to the posterior instead of having variance 1.
Under the exponential link, the survivors' uniforms are integrated out of the coefficients' step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.core.terms.log_risk import LogRisk, limited_exp
from hazardry.samplers.beta.layout import Layout
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.independence import Proposal, Target, dispersed_start, laplace
from hazardry.samplers.slots import risk_totals

N_WEIGHTS = 500
"""The article's m: candidate jumps between events, for each sweep and stratum."""


class SmallJumps(NamedTuple):
    """The part of a path between events: `weight` jumps of size `v` in each listed slot."""

    slot: np.ndarray
    v: np.ndarray
    weight: np.ndarray


@dataclass
class _State:
    coef: np.ndarray
    fixed: np.ndarray
    """v = -log(1 - s) of the jump at the end of each slot that has events."""


class PoissonWeightedGibbs(Sampler):
    """Leaves the joint posterior of the coefficients and the path invariant, as `N_WEIGHTS` grows.

    The statistic `path_end` is the sampler's own A at the end of follow-up, summed over strata.
    """

    stats = ("accepted", "path_end")
    tune = 1000
    batch = 200

    def __init__(
        self,
        target: Target,
        log_prior: Callable[[np.ndarray], np.ndarray],
        log_risk: LogRisk,
        layout: Layout,
        guessed: np.ndarray,
        logistic: bool,
        n_strata: int,
    ) -> None:
        """`guessed` is the rise of A0 over each slot."""
        self.target, self.log_prior, self.log_risk = target, log_prior, log_risk
        self.layout, self.logistic = layout, logistic
        self.edges, self.n_weights = np.append(0.0, np.cumsum(guessed)), N_WEIGHTS * n_strata
        self.centre, self.root = laplace(target)

    def initial_point(self, rng: np.random.Generator) -> Point:
        return dispersed_start(self.target, Proposal(self.centre, self.root, np.inf), rng)

    def begin(self, point: Point, rng: np.random.Generator) -> _State:
        coef, layout = self.target.from_variables(point), self.layout
        r = self._risks(coef)
        return _State(coef, layout.slots.n_events / (layout.c_end + risk_totals(layout.slots, np.log(r), r).at_risk))

    def advance(self, state: _State, rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        draws = {
            "coef": np.empty((n_draws, len(state.coef))),
            "accepted": np.zeros(n_draws),
            "path_end": np.empty(n_draws),
        }
        for i in range(n_draws):
            proposed = state.coef + self.root @ rng.standard_normal(len(state.coef))
            r, other = self._risks(state.coef), self._risks(proposed)
            ratio, draws["path_end"][i] = _sweep(
                rng, self.layout, self.edges, self.n_weights, self.logistic, r, other, state.fixed
            )
            if ratio > -np.inf:
                before, after = self.log_prior(np.array([state.coef, proposed]))
                if ratio + after > before - rng.standard_exponential():
                    state.coef, draws["accepted"][i] = proposed, 1.0
            draws["coef"][i] = state.coef
        return self.target.to_variables(draws.pop("coef")) | draws

    def _risks(self, coef: np.ndarray) -> np.ndarray:
        return limited_exp(self.log_risk(coef))


@kernel
def _sweep(
    rng: np.random.Generator,
    layout: Layout,
    edges: np.ndarray,
    n_weights: int,
    logistic: bool,
    r: np.ndarray,
    proposed: np.ndarray,
    fixed: np.ndarray,
) -> tuple[float, float]:
    """Parts 1 and 2, which renew the path. Returns the log likelihood ratio for part 3, and the path's end."""
    slots = layout.slots
    now, then = risk_totals(slots, np.log(r), r), risk_totals(slots, np.log(proposed), proposed)
    small = _poisson_weighted(rng, layout, edges, n_weights, logistic, r, now.at_risk)
    ceiling = _renew_fixed(rng, layout, logistic, r, now.factor, fixed)
    end = -np.sum(small.weight * np.expm1(-small.v * now.factor[small.slot])) - np.sum(np.expm1(-fixed * now.factor))
    if logistic and np.any(proposed > ceiling):
        return -np.inf, end
    ratio = 0.0 if logistic else np.sum(fixed * (now.surviving - then.surviving))
    for row in slots.dying:
        v = fixed[slots.last[row]]
        ratio += slots.weights[row] * math.log(_dies(then.own[row], v, logistic) / _dies(now.own[row], v, logistic))
    for slot, v, count in zip(small.slot, small.v, small.weight):  # noqa: B905
        if logistic:
            ratio += count * (_log_all_survive(layout, slot, proposed, v) - _log_all_survive(layout, slot, r, v))
        else:
            ratio += count * v * (now.at_risk[slot] - then.at_risk[slot])
    return ratio, end


@inline
def _dies(r: float, v: float, logistic: bool) -> float:
    return -r * math.expm1(-v) if logistic else -math.expm1(-r * v)


@kernel
def _log_all_survive(layout: Layout, slot: int, r: np.ndarray, v: float) -> float:
    """Under the logistic link."""
    first, weights, s, total, product = layout.slots.first, layout.slots.weights, -math.expm1(-v), 0.0, 1.0
    for row in range(layout.slots.leaving[slot], len(r)):
        if first[row] > slot:
            continue
        if weights[row] == 1.0 and product > 1e-200:
            product *= 1 - r[row] * s
        else:
            total, product = total + math.log(product) + weights[row] * math.log1p(-r[row] * s), 1.0
    return total + math.log(product)


@kernel
def _poisson_weighted(
    rng: np.random.Generator,
    layout: Layout,
    edges: np.ndarray,
    m: int,
    logistic: bool,
    r: np.ndarray,
    at_risk: np.ndarray,
) -> SmallJumps:
    """Part 1: places from dA0, sizes from Beta(1, c + Σ r), and Poisson weights that correct for the sizes."""
    slots, sizes, counts, n = np.empty(m, dtype=np.int64), np.empty(m), np.empty(m), 0
    for _ in range(m):
        place = rng.random() * edges[-1]
        slot = min(np.searchsorted(edges, place, side="right"), len(at_risk)) - 1
        c = layout.c_start[slot]
        if c != layout.c_end[slot]:
            c *= math.exp(edges[slot] - place)
        v = rng.standard_exponential() / (c + at_risk[slot])
        excess = _log_all_survive(layout, slot, r, v) + at_risk[slot] * v if logistic else 0.0
        intensity = edges[-1] / (m * -math.expm1(-v)) * c / (c + at_risk[slot]) * math.exp(excess)
        count = rng.poisson(min(intensity, 1e15))
        if count > 0:
            slots[n], sizes[n], counts[n], n = slot, v, count, n + 1
    return SmallJumps(slots[:n], sizes[:n], counts[:n])


@kernel
def _renew_fixed(
    rng: np.random.Generator, layout: Layout, logistic: bool, r: np.ndarray, factor: np.ndarray, fixed: np.ndarray
) -> np.ndarray:
    """Part 2: a uniform below each survivor's chance of surviving, then the jump given those.

    Returns the largest relative risk that the uniforms allow each row under the logistic link.
    """
    first, last, event, weights = layout.slots.first, layout.slots.last, layout.slots.event, layout.slots.weights
    ceiling, room = np.full(len(r), np.inf), np.empty(len(r))
    for slot in np.flatnonzero(layout.slots.n_events):
        v, most, f = fixed[slot], np.inf, factor[slot]
        size = -math.expm1(-v) if logistic else v  # r × size may not exceed a survivor's room
        for row in range(layout.slots.leaving[slot], len(r)):
            room[row] = np.inf
            if first[row] <= slot and not (event[row] and last[row] == slot):
                if logistic:
                    room[row] = 1 - (1 - r[row] * size) * rng.random() ** (1 / weights[row])
                else:
                    room[row] = r[row] * f * size + rng.standard_exponential() / weights[row]
                most = min(most, room[row] / (r[row] * f))
        if logistic:
            most = -math.log1p(-most) if most < 1 else np.inf
        c = layout.c_end[slot]
        candidate = -math.log1p(rng.random() * math.expm1(-c * most)) / c
        ratio = math.log(math.expm1(-v) / math.expm1(-candidate))
        for row in layout.slots.dying[layout.slots.dying_from[slot] : layout.slots.dying_from[slot + 1]]:
            ratio += weights[row] * math.log(_dies(r[row] * f, candidate, logistic) / _dies(r[row] * f, v, logistic))
        if ratio > -rng.standard_exponential():
            fixed[slot] = candidate
        size = -math.expm1(-fixed[slot]) if logistic else fixed[slot]
        for row in range(layout.slots.leaving[slot], len(r)):
            ceiling[row] = min(ceiling[row], room[row] / size)
    return ceiling
