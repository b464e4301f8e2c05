"""Gamma chains as the baseline of a Cox-type model."""

from functools import cached_property
from typing import Any

import numpy as np

from hazardry.core.outcomes import Surv
from hazardry.core.predictor.episodes import Episodes
from hazardry.core.predictor.predictor import Predictor
from hazardry.models.baseline import as_potential
from hazardry.models.gamma.chains import GammaChains
from hazardry.models.gamma.components import loadings
from hazardry.models.gamma.variables import add_chains
from hazardry.models.graphs.outcome import row_log_likelihood
from hazardry.models.partial.likelihood import partial_regression
from hazardry.samplers.chains import Sampler
from hazardry.samplers.gamma.proportional import GammaCoxSampler, GivenExposures, Spells, population_sampler
from hazardry.samplers.regression.choice import hamiltonian, regression_sampler
from hazardry.samplers.regression.problem import Regression
from hazardry.samplers.side_by_side import SideBySide


def is_for_population(predictor: Predictor) -> bool:
    """Whether the chain is the mean hazard of those at risk. Intervals have no risk sets to take that over."""
    return (
        predictor.centring.moves
        and isinstance(predictor.data.outcome, Surv)
        and bool(predictor.size or predictor.data.specials)
    )


class GammaBaseline(GammaChains):
    """A gamma chain α for each stratum.

    Under a fixed centre, h_i(t) = α(t) r_i. Under a moving one, h_i(t) = α(t) r_i / r̄(t), where r̄ is the mean of r over
    those at risk. Their hazards then add up to α(t) times their number, whatever the risks are. So the likelihood is
    that of α for one sample, times the partial likelihood, and the two posteriors are independent.
    """

    def __init__(self, predictor: Predictor, prior: Any) -> None:
        super().__init__(predictor.data, prior)
        self._predictor = predictor
        self.ties = None if is_for_population(predictor) else "breslow"

    def sampler(self, method: str) -> Sampler | None:
        if method == "nuts":
            self.space.check_differentiable()
            return None
        return self._sampler

    def add_to_model(self, pm: Any, coefficients: Any, kappa: Any) -> None:
        if is_for_population(self._predictor):
            rows, log_risk = Episodes.of(self._data), np.zeros(len(self._data.x))
            as_potential(pm, partial_regression(self._predictor, "efron"), coefficients, kappa)
        else:
            rows, log_risk = self._predictor.episodes, self._predictor.fitted.graph(pm, coefficients)
        hazard = add_chains(pm, self.space, self._data).of_rows(loadings(self._data)[rows.row], log_risk)
        terms = row_log_likelihood(rows.outcome, hazard)
        pm.Potential("chain_likelihood" if self.ties is None else "likelihood", pm.math.sum(rows.weights * terms))

    @cached_property
    def _sampler(self) -> Sampler:
        predictor, space = self._predictor, self.space
        if is_for_population(predictor):
            chains = population_sampler(space, Spells.of(Episodes.of(self._data), space.window), self.unit)
            regression = predictor.size and regression_sampler(partial_regression(predictor, "efron"))
            return SideBySide(regression, chains) if regression else chains
        return self.joint_sampler()

    def joint_sampler(self) -> GammaCoxSampler:
        """The sampler under a fixed centre."""
        predictor, space = self._predictor, self.space
        spells, regression = Spells.of(predictor.episodes, space.window), None
        if predictor.size:
            rough: Any = GivenExposures.at_constant_hazard(spells, space, self.unit)
            regression = hamiltonian(Regression(predictor, predictor.fitted, rough, rough.information))
        return GammaCoxSampler(space, spells, self.unit, predictor.fitted, regression)
