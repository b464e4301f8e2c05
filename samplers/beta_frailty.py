"""A Gibbs sampler for the Beta-process Cox model with a shared gamma frailty."""

import numpy as np

from hazardry.core import paths
from hazardry.core.outcomes import Surv
from hazardry.samplers.beta_integrals import ExponentialMarginal
from hazardry.samplers.beta_paths import Stratum
from hazardry.samplers.chains import Point, Sampler, collect
from hazardry.samplers.regression import RegressionBlock, RegressionState


class BetaFrailtyGibbs(Sampler):
    """Leaves the posterior of coefficients, frailties and their variance invariant, with the path summed out.

    A sweep draws a path afresh. Since 1 - e^(-rv) = rv ∫ e^(-rvw) dw over (0, 1), a latent w for each event then
    makes the likelihood that of `RegressionBlock`. Last, with the path summed out again, all the frailties are
    rescaled together, which given the path they hardly could be.
    """

    tune = 200
    threaded = False
    sweeps = 2

    def __init__(
        self,
        block: RegressionBlock,
        strata: list[Stratum],
        marginal: ExponentialMarginal,
        outcome: Surv,
        weights: np.ndarray,
    ) -> None:
        self.block, self.strata, self.marginal, self.outcome, self.weights = (
            block,
            strata,
            marginal,
            outcome,
            weights,
        )
        self.dying = np.repeat(np.arange(len(weights)), (weights * outcome.event).astype(np.int64))
        ends = np.array([outcome.entry, np.nextafter(outcome.exit, -np.inf), outcome.exit])
        self.lookups = [np.unique(ends[:, stratum.rows], return_inverse=True) for stratum in strata]

    def initial_point(self, rng: np.random.Generator) -> Point:
        return self.block.initial_point(rng, self._exposure(np.ones(len(self.weights)), rng))

    def begin(self, point: Point, rng: np.random.Generator) -> RegressionState:
        return self.block.begin(point)

    def advance(self, state: RegressionState, rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        def draw() -> Point:
            for _ in range(self.sweeps):
                self.block.update(state, self._exposure(np.exp(self.block.log_risk(state)), rng), rng)
                log_risk, factor = self.block.log_risk(state), self.block.proposed_frailty_scale(state, rng)
                before, after = self.marginal.values(np.array([log_risk, log_risk + np.log(factor)]))
                if after > before - rng.standard_exponential():
                    state.frailty = np.maximum(state.frailty * factor, 1e-300)
            return self.block.variables(state)

        return collect(draw, n_draws)

    def _exposure(self, r: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each row's weighted sum of v over the jumps that it survives, plus w v for the one at which it dies."""
        at = np.empty((3, len(r)))
        for stratum, (times, place) in zip(self.strata, self.lookups, strict=True):
            path = stratum.draw(
                r[None, stratum.rows], False, int(rng.integers(2**62)), np.zeros(1, np.int64), times[-1]
            )
            at[:, stratum.rows] = paths.accumulate(path, times, False)[0, place.reshape(3, -1)]
        lethal = (r * (at[2] - at[1]))[self.dying]
        survived = -np.log1p(rng.random(len(lethal)) * np.expm1(-lethal)) / r[self.dying]
        return self.weights * (np.where(self.outcome.event, at[1], at[2]) - at[0]) + np.bincount(
            self.dying, survived, len(r)
        )
