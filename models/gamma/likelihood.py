"""The prior and the likelihood of gamma chains as PyTensor graphs."""

from typing import Any

import numpy as np

from hazardry.core import compat
from hazardry.core.data import prepare
from hazardry.core.monotone import check_monotone
from hazardry.core.outcomes import Interval, Surv
from hazardry.models.building_blocks import check_building_block, per_row
from hazardry.models.gamma.components import Data, chain_space
from hazardry.models.gamma.variables import add_chains, fixed_chains


class GammaChainLikelihood:
    """A gamma chain on fixed knots, as differentiable parts for any PyMC model.

    The hazard of row i is exp(η_i) Σ_j x_ij α_j(t). `add_levels()` adds the prior of the step functions α_j to the
    model in context, and calling the object gives each row's log likelihood. Both are plain PyTensor graphs.

    Parameters
    ----------
    formula, data
        `Surv(...)` or `Interval(...)`, and on the right the additive terms: `~ 1` for a single baseline. No row
        may be missing or have weight 0.
    prior
        A `GammaChain` with `knots=`, or a dict of them by term.
    weights, merge_times
        Frequencies, and whether times that differ by rounding error are tied.

    References
    ----------
    The prior and the likelihood in §4.1 of the monotone Aalen thesis, given the jump times.

    Examples
    --------
    >>> import hazardry as hz
    >>> import pymc as pm
    >>> melanoma, prior = hz.datasets.melanoma(), hz.GammaChain(knots=[2, 5])
    >>> chain = hz.models.GammaChainLikelihood("Surv(years, died) ~ 1", melanoma, prior=prior)
    >>> with pm.Model() as model:
    ...     eta = pm.Normal("ulcer") * melanoma["ulcer"].to_numpy()
    ...     _ = pm.Potential("likelihood", chain(chain.add_levels(), eta).sum())
    >>> model.free_RVs
    [ulcer, log_levels]
    """

    def __init__(self, formula: str, data: Any, *, prior: Any, weights: Any = None, merge_times: bool = True) -> None:
        self._data: Data = prepare(
            formula,
            data,
            outcomes=(Surv, Interval),
            right_side="intercept",
            weights=weights,
            merge_times=merge_times,
            strata=False,
        )
        check_building_block(self._data, data)
        check_monotone(self._data)
        self._space = chain_space(self._data, prior)[0]
        self._space.check_differentiable()
        self.priors = dict(zip(self._space.names, self._space.priors, strict=True))

    def add_levels(self, name: str = "log_levels") -> Any:
        """Add the log levels of all the terms, end to end, with their prior, to the model in context.

        Parameters
        ----------
        name
            The variable's name. Give each chain in one model its own.

        Returns
        -------
        TensorVariable
            The log levels, over the dimension `piece`.
        """
        model = compat.pymc().modelcontext(None)
        prefix = "" if name == "log_levels" else f"{name}_"
        model.add_coords({prefix + dim: labels for dim, labels in self._space.coords().items()})
        add_chains(compat.pymc(), self._space, name, prefix)
        return model[name]

    def __call__(self, log_levels: Any, linear_predictor: Any = None) -> Any:
        """Each row's log likelihood times its weight, in the order of `data`. Sum it in a `pm.Potential`.

        Parameters
        ----------
        log_levels
            What `add_levels` returned.
        linear_predictor
            η, with one value for each row; by default 0.

        Returns
        -------
        TensorVariable
        """
        import pytensor.tensor as pt

        data, n = self._data, len(self._data.row_of)
        eta = np.zeros(n) if linear_predictor is None else per_row(linear_predictor, n)
        chains = fixed_chains(self._space, pt.as_tensor_variable(log_levels))
        return data.row_weights * row_log_likelihood(data.outcome.take(data.row_of), data.x[data.row_of], chains, eta)


def row_log_likelihood(outcome: Surv | Interval, x: np.ndarray, chains: list[tuple[Any, Any]], eta: Any) -> Any:
    """Each row's log likelihood under the hazard exp(η) Σ_j x_j α_j(t), with no rows-by-pieces array."""
    import pytensor.tensor as pt

    if isinstance(outcome, Surv):
        times = (outcome.start, outcome.exit, outcome.exit)
        exact = outcome.event
        between = np.zeros(len(x), dtype=bool)
    else:
        times = (np.zeros(len(x)), outcome.left, outcome.last_seen)
        exact, between = outcome.left == outcome.right, outcome.left < outcome.last_seen
    cumulative, hazard = [0.0, 0.0, 0.0], 0.0
    for load, (knots, log_levels) in zip(x.T, chains, strict=True):
        edges, rates = pt.concatenate([[0.0], knots]), pt.exp(log_levels)
        before = pt.concatenate([[0.0], pt.cumsum(rates[:-1] * (edges[1:] - edges[:-1]))])
        for i, time in enumerate(times):
            piece = (np if isinstance(knots, np.ndarray) else pt).searchsorted(knots, time)
            cumulative[i] += load * (before[piece] + rates[piece] * (time - edges[piece]))
        hazard += load * rates[piece]
    risk = pt.exp(eta)
    value = pt.switch(exact, eta + pt.log(pt.switch(exact, hazard, 1.0)), 0.0) - risk * (cumulative[1] - cumulative[0])
    if between.any():
        value += pt.switch(between, pt.log1mexp(pt.switch(between, risk * (cumulative[1] - cumulative[2]), -1.0)), 0.0)
    return value
