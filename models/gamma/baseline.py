"""Gamma chains as the baseline of a Cox-type model."""

from functools import cached_property
from typing import Any

import numpy as np

from hazardry.core.likelihood.outcome import row_log_likelihood
from hazardry.core.outcomes import Surv
from hazardry.core.predictor.episodes import Episodes
from hazardry.core.predictor.predictor import Predictor
from hazardry.models.checking.partial import TIES, partial_regression
from hazardry.models.composed.baseline import total_graph
from hazardry.models.gamma.chains import GammaChains
from hazardry.models.gamma.components import loadings
from hazardry.models.gamma.variables import add_chains
from hazardry.models.lifetimes.rows import ModifiedRows
from hazardry.models.likelihood.graphs import graphs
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
        and not predictor.data.modifiers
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

    def add_to_model(self, pm: Any, coefficients: Any, kappa: Any) -> Any:
        predictor, chains = self._predictor, add_chains(pm, self.space, self._data)
        episodes = predictor.episodes
        if not is_for_population(predictor):
            hazard = chains.of_rows(loadings(self._data)[episodes.row], predictor.fitted.graph(pm, coefficients))
            return graphs().sum_by(row_log_likelihood(graphs(), episodes.outcome, hazard), episodes.row)
        risk = episodes.risk_sets()
        if (risk.n_events > 1).any():  # the rows' own terms add up to Breslow's rule
            efron, breslow = (
                total_graph(pm, partial_regression(predictor, rule), coefficients, kappa) for rule in TIES[:2]
            )
            pm.Potential("ties", efron - breslow)
        return graphs().sum_by(
            chains.of_population(risk, predictor.within_blocks.graph(pm, coefficients)), episodes.row
        )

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


class ModifiedChains(GammaChains):
    """Gamma chains under a background, a cure or outside counts. No kernel serves those, so they go to PyMC."""

    ties = None

    def __init__(self, predictor: Predictor, prior: Any) -> None:
        super().__init__(predictor.data, prior)
        self._rows = ModifiedRows(predictor, is_flexible=True)
        self.variables = self._rows.priors

    def describe(self) -> dict[str, str]:
        return super().describe() | self._rows.describe()

    def add_to_model(self, pm: Any, coefficients: Any, kappa: Any) -> Any:
        rows, math = self._rows, graphs()
        loads, eta = np.eye(len(self._data.groups))[rows.rows.group], rows.log_risk.graph(pm, coefficients)
        hazard = add_chains(pm, self.space, self._data).of_rows(loads, eta)
        (after, rate), before = hazard(rows.stop), hazard(rows.start)[0]
        own = math.concatenate([np.zeros(0), *(prior.add_to_model(pm) for prior in self.variables)])
        terms = rows.terms(math, own, after - before, math.log(rate))
        rows.add_evidence(pm, math, terms)
        return rows.of_fitted(math, terms)
