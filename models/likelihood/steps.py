"""Hazards that are step functions, as graphs. Nothing here needs an array of rows by pieces."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.likelihood.outcome import HazardOfRows, of_stretches
from hazardry.models.likelihood.graphs import graphs

_OF_THE_WHOLE = 1e-9
"""The weight of the whole follow-up in each piece's mean risk, which an empty piece then takes."""


class StepHazards(NamedTuple):
    """Step functions α_j, as two arrays of shape (components, pieces).

    A level holds from its start, which is 0 for the first, up to and including the next. The last holds for ever. A
    component with fewer pieces than the others repeats its last level, so that no shape depends on a random variable.
    """

    starts: Any
    log_levels: Any

    def at(self, component: int, times: Any) -> tuple[Any, Any]:
        """One function's integral from 0, and its value."""
        import pytensor.tensor as pt

        return _integral_and_value(self.starts[component], pt.exp(self.log_levels[component]), times)

    def of_rows(self, loads: np.ndarray, eta: Any) -> HazardOfRows:
        """The hazard exp(η_i) Σ_j loads[i, j] α_j(t)."""
        import pytensor.tensor as pt

        def hazard(times: Any) -> tuple[Any, Any]:
            parts = [[load * part for part in self.at(j, times)] for j, load in enumerate(loads.T)]
            cumulative, rate = (pt.exp(eta) * pt.add(0.0, *own) for own in zip(*parts, strict=True))
            return cumulative, rate

        return hazard

    def of_population(self, risk: RiskSets, eta: Any) -> Any:
        """Each row's log likelihood, where α is the mean hazard of those at risk in a stratum."""
        import pytensor.tensor as pt

        def by_slot(slot: np.ndarray) -> Any:
            return pt.inc_subtensor(pt.zeros(len(risk.time) + 1)[slot], risk.weights * pt.exp(eta))

        total = pt.cumsum((by_slot(risk.last + 1) - by_slot(risk.first))[::-1])[::-1][1:]
        share = risk.n_at_risk / pt.switch(risk.n_at_risk > 0, total, 1.0)
        hazard = self.of_rows(np.eye(len(risk.bounds) - 1)[risk.group], 0.0)
        (after, rate), before = hazard(risk.time), hazard(risk.previous)[0]
        passed = pt.concatenate([[0.0], pt.cumsum((after - before) * share)])
        rise = pt.exp(eta) * (passed[risk.last + 1] - passed[risk.first])
        return of_stretches(graphs(), rise, eta + pt.log((rate * share)[risk.last]), risk.event)

    def log_mean_risks(self, start: np.ndarray, stop: np.ndarray, loads: np.ndarray, eta: Any) -> Any:
        """The logarithm of the mean of exp(η) over the exposure in each piece, for rows at risk on (start, stop]."""
        import pytensor.tensor as pt

        order = np.argsort(times := np.append(start, stop), kind="stable")
        row, top, means = order % len(start), pt.max(eta), []
        edges, signs = np.append(0.0, times[order]), np.where(order < len(start), -1.0, 1.0)

        def exposure(weights: Any, ends: Any) -> Any:
            at_risk = pt.concatenate([pt.cumsum((signs * weights[row])[::-1])[::-1], [0.0]])
            total = _integral_and_value(pt.as_tensor_variable(edges), at_risk, ends)[0]
            return pt.maximum(total[1:] - total[:-1], 0.0) + _OF_THE_WHOLE * total[-1] + 1e-300

        for j, load in enumerate(loads.T):
            ends = pt.concatenate([self.starts[j], [edges[-1]]])
            means.append(top + pt.log(exposure(load * pt.exp(eta - top), ends) / exposure(load, ends)))
        return pt.stack(means)


def _integral_and_value(starts: Any, values: Any, times: Any) -> tuple[Any, Any]:
    import pytensor.tensor as pt

    before = pt.concatenate([[0.0], pt.cumsum(values[:-1] * (starts[1:] - starts[:-1]))])
    piece = pt.maximum(pt.searchsorted(starts, times) - 1, 0)
    return before[piece] + values[piece] * (times - starts[piece]), values[piece]


def lifetimes(
    rng: np.random.Generator, entry: np.ndarray, risks: np.ndarray, starts: np.ndarray, rates: np.ndarray, cure: Any
) -> np.ndarray:
    """The first of the components' own event times. Axes are (..., rows, components, pieces)."""
    widths = np.diff(starts, append=np.inf)
    passed = np.clip(entry[:, None, None] - starts, 0.0, widths)
    rates = np.maximum(risks[..., None] * rates, 1e-300)
    rises = rates * (widths - passed)
    before = np.cumsum(np.roll(np.where(np.isinf(widths), 0.0, rises), 1, axis=-1), axis=-1)
    with np.errstate(over="ignore"):
        waits = np.clip((rng.standard_exponential(risks.shape)[..., None] - before) / rates, 0.0, widths - passed)
    is_cured = rng.random(risks.shape[:-1]) < special.expit(special.logit(cure) + (rates * passed).sum(axis=(-2, -1)))
    return np.where(is_cured, np.inf, entry + waits.sum(axis=-1).min(axis=-1))
