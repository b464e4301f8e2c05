"""A Gibbs sampler for the Beta-process Cox model with a shared gamma frailty."""

import numpy as np

from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.predictor.log_risk import LogRisks
from hazardry.samplers.beta.integrals import ExponentialMarginal
from hazardry.samplers.beta.paths import Stratum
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
        self, block: RegressionBlock, strata: list[Stratum], marginal: ExponentialMarginal, risk: RiskSets
    ) -> None:
        self.block, self.strata, self.marginal, self.risk = block, strata, marginal, risk
        self.dying = np.repeat(np.arange(len(risk.last)), (risk.weights * risk.event).astype(np.int64))

    def initial_point(self, rng: np.random.Generator) -> Point:
        return self.block.initial_point(rng, self._exposure(np.ones(len(self.risk.last)), rng))

    def begin(self, point: Point, rng: np.random.Generator) -> RegressionState:
        return self.block.begin(point)

    def advance(self, state: RegressionState, rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        def draw() -> Point:
            for _ in range(self.sweeps):
                self.block.update(state, self._exposure(np.exp(self.block.log_risk(state)), rng), rng)
                log_risk, factor = self.block.log_risk(state), self.block.proposed_frailty_scale(state, rng)
                before, after = self.marginal.values(LogRisks.of(np.array([log_risk, log_risk + np.log(factor)])))
                if after > before - rng.standard_exponential():
                    state.frailty = np.maximum(state.frailty * factor, 1e-300)
            return self.block.variables(state)

        return collect(draw, n_draws)

    def _exposure(self, r: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each row's weighted sum of v over the jumps that it survives, plus w v for the one at which it dies."""
        risk = self.risk
        between, fixed = np.zeros((2, len(risk.time)))
        for stratum, low, high in zip(self.strata, risk.bounds, risk.bounds[1:], strict=False):
            times, seed = risk.time[low:high], int(rng.integers(2**62))
            path = stratum.draw(LogRisks.of(np.log(r[None, stratum.rows])), seed, np.zeros(1, np.int64), times[-1])
            slot = np.searchsorted(times, path.time)
            at_event = (path.time == times[slot]) & (risk.n_events[low:high][slot] > 0)
            between[low:high] = np.bincount(slot, path.drift + path.jump * ~at_event, len(times))
            fixed[low:high] = np.bincount(slot, path.jump * at_event, len(times))
        # A jump that nobody survives is of the order 1/c, which may be vast, so it stays out of the running sums.
        outlived = fixed * (risk.n_at_risk > risk.n_events)
        survived = risk.sum_while_at_risk(between * (risk.n_at_risk > 0) + outlived) - risk.event * outlived[risk.last]
        lethal = (r * fixed[risk.last])[self.dying]
        partly = -np.log1p(rng.random(len(lethal)) * np.expm1(-lethal)) / r[self.dying]
        return risk.weights * np.maximum(survived, 0.0) + np.bincount(self.dying, partly, len(r))
