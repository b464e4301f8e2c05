"""A gamma chain on fixed knots, as parts for any PyMC model."""

from functools import partial
from typing import Any

import numpy as np

from hazardry.core import compat
from hazardry.core.checks import by_name, one_of
from hazardry.core.data import prepare
from hazardry.core.errors import DataError
from hazardry.core.monotone import check_monotone
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.predictor.centring import RISK_SET
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.models.gamma import variables
from hazardry.models.gamma.aalen_fit import GammaAalenFit
from hazardry.models.gamma.components import Data, chain_space
from hazardry.models.gamma.cox_fit import GammaCoxFit
from hazardry.models.gamma.fit import GammaChainFit
from hazardry.models.gamma.likelihood import row_log_likelihood
from hazardry.models.gamma.sites import rough_spells
from hazardry.models.own.block import OwnDraws, check_building_block, per_row
from hazardry.models.own.usage import Usage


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
    center
        Whom `prior` describes. "risk-set": in each piece, the mean hazard of those at risk, so that the prior cannot
        pull on the predictor. False: a subject whose predictor is 0. The default is "risk-set" unless `prior` gives
        `first_shape` or `first_rate`. Either way, α is the hazard at a predictor of 0.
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

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: Any,
        center: bool | str | None = None,
        weights: Any = None,
        merge_times: bool = True,
    ) -> None:
        one_of("center", center, (None, False, RISK_SET))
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
        written = by_name("prior", prior, self._space.names, GammaChain)
        has_level = any(one.first_shape is not None or one.first_rate is not None for one in written)
        self._moves = not has_level if center is None else center == RISK_SET
        self._added: list[str] = []
        self._has_predictor, self._usage = False, Usage(len(self._data.frame))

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
        model, prefix = compat.pymc().modelcontext(None), _prefix(name)
        model.add_coords({prefix + dim: labels for dim, labels in self._space.coords().items()})
        variables.add_chains(compat.pymc(), self._space, name, prefix)
        self._usage.note_model()
        self._added.append(model[name].name)
        return model[name]

    def __call__(self, log_levels: Any, linear_predictor: Any = None) -> Any:
        """Each row's log likelihood times its weight, in the order of `data`. Sum it in a `pm.Potential`.

        With a moving centre, the first call in a model also adds the potential that moves the levels' prior there.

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
        if linear_predictor is not None:
            self._has_predictor = True
            self._move_prior(log_levels, eta)
        chains = variables.fixed_chains(self._space, pt.as_tensor_variable(log_levels))
        terms = row_log_likelihood(data.outcome.take(data.row_of), data.x[data.row_of], chains, eta)
        return self._usage.record(data.row_weights * terms)

    def result(self, idata: Any, predictor: Any = None, levels: str | None = None) -> GammaChainFit:
        """The fit of your model, with curves, quantiles, standardising and saving.

        Parameters
        ----------
        idata
            What `pm.sample` returned.
        predictor
            The name of the `pm.Deterministic` that this likelihood was given, or its draws as a `DataArray`.
        levels
            The name of the log levels, if `add_levels` did not make them, or made several.

        Returns
        -------
        Fit
            Its `newdata` is a `DataArray` of predictors over `chain`, `draw` and rows. Without it the predictor is 0.
        """
        draws = OwnDraws(idata, predictor, self._data, self._usage, self._has_predictor)
        if levels is None and len(named := [name for name in set(self._added) if name in draws.posterior]) > 1:
            raise DataError(f"This likelihood has added {sorted(named)}. Say which is meant with levels=.")
        name = levels or (named[0] if named else "log_levels")
        if (shape := draws.variable(name, "Name the log levels with levels=.").shape[2:]) != (self._n_pieces,):
            raise DataError(f"{name!r} needs an entry for each of {self._n_pieces} pieces, but has the shape {shape}.")
        whom = ", for the mean of those at risk" * (self._moves and predictor is not None)
        priors = {f"Prior of {term}": f"{prior!r}{whom}" for term, prior in self.priors.items()}
        ours = {name: "log_levels", _prefix(name) + "smoothness": "smoothness"}
        if name not in self._added or not self._space.is_learnt.any():
            del ours[_prefix(name) + "smoothness"]
        priors = priors if name in self._added else {}
        if self._data.terms != ["Intercept"]:
            return draws.fit(partial(GammaAalenFit, chains=self._space.priors), priors, ours)
        make = partial(GammaCoxFit, chains=self._space.priors, relative_risk="exp", center=False)
        return draws.fit(make, priors, ours, right_side="relative")

    @property
    def _n_pieces(self) -> int:
        return int(np.sum(self._space.fixed_count + 1))

    def _move_prior(self, log_levels: Any, eta: Any) -> None:
        """Put the prior on log α + log r̄ in place of log α, where r̄ is the mean of exp(η) over a piece's exposure.

        For `Surv(...) ~ 1` the posterior of η is then that of the profile likelihood, whatever the prior is.
        """
        import pytensor.tensor as pt

        pm, name = compat.pymc(), getattr(log_levels, "name", None)
        model = pm.Model.get_context(error_if_none=False)
        if not self._moves or model is None or name not in self._added or f"{name}_centre" in model.named_vars:
            return
        top = pt.max(eta)
        shift = top + pt.log(pt.dot(self._exposure_shares(), pt.exp(eta - top)))
        density = partial(variables.GammaChain(self._space).log_density, pt, smoothness=log_levels.owner.inputs[-1])
        pm.Potential(f"{name}_centre", density(log_levels + shift) - density(log_levels))

    def _exposure_shares(self) -> np.ndarray:
        """Each row's share of each piece's exposure, of shape (pieces, rows). An empty piece takes the whole's."""
        data, shares = self._data, []
        start, stop = (ends[data.row_of] for ends in rough_spells(data.outcome))
        for x, prior in zip(data.x[data.row_of].T, self._space.priors, strict=True):
            edges = np.array([0.0, *prior.knots, np.inf])[:, None]
            spent = data.row_weights * x * np.diff(np.clip(edges, start, stop), axis=0)
            spent[~spent.any(axis=1)] = spent.sum(axis=0) if spent.any() else 1.0
            shares.append(spent / spent.sum(axis=1, keepdims=True))
        return np.vstack(shares)


def _prefix(name: str) -> str:
    return "" if name == "log_levels" else f"{name}_"
