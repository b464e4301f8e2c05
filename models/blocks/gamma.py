"""A gamma chain, as parts for any PyMC model."""

from functools import partial
from typing import Any

import numpy as np

from hazardry.core import compat
from hazardry.core.checks import by_name, one_of
from hazardry.core.data import RightSide, prepare
from hazardry.core.errors import DataError
from hazardry.core.events.whereabouts import rough_spells
from hazardry.core.fits.monotone import check_monotone
from hazardry.core.formula.parsing import parse_formula
from hazardry.core.likelihood.outcome import log_likelihood, row_log_likelihood
from hazardry.core.outcomes import Competing, Interval, Surv
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.core.terms.centring import RISK_SET
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.models.blocks.block import Block
from hazardry.models.blocks.draws import OwnDraws, draws_of
from hazardry.models.curves.tails import chosen_tail
from hazardry.models.gamma import variables
from hazardry.models.gamma.aalen_fit import GammaAalenFit
from hazardry.models.gamma.components import chain_space, loadings
from hazardry.models.gamma.cox_fit import GammaCoxFit
from hazardry.models.likelihood.graphs import graphs
from hazardry.models.likelihood.observed import add_observed, with_data_frozen
from hazardry.models.likelihood.steps import StepHazards, lifetimes
from hazardry.models.states.hazards import by_transition, scaled_chains


class GammaChainLikelihood(Block):
    """A gamma chain, as parts for any PyMC model.

    The hazard of row i is exp(η_i) Σ_j x_ij α_j(t). `observe` adds the step functions α_j and the lifetimes to the
    model in context. On fixed knots the two can also be had apart: `add_levels()` adds the prior, and calling the
    object gives each row's log likelihood. All are plain PyTensor graphs.

    Parameters
    ----------
    formula, data
        `Surv(...)` or `Interval(...)`, and on the right the additive terms: `~ 1` for a single baseline. Or
        `Competing(...) ~ 1`, for a chain for each cause. No row may be missing or have weight 0.
    prior
        A `GammaChain`, or a dict of them by term or cause. What is left out is scaled to the data, and the knots are
        random.
    center
        Whom `prior` describes. "risk-set": in each piece, the mean hazard of those at risk, so that the prior cannot
        pull on the predictor. False: a subject whose predictor is 0. The default is "risk-set" unless `prior` gives
        `first_shape` or `first_rate`. Either way, α is the hazard at a predictor of 0.
    id
        The column of subjects, if they have several rows.
    weights, merge_times
        Frequencies, and whether times that differ by rounding error are tied.

    References
    ----------
    The prior and the likelihood in §4.1 of the monotone Aalen thesis, given the jump times.

    Examples
    --------
    >>> import hazardry as hz
    >>> import pymc as pm
    >>> melanoma = hz.datasets.melanoma()
    >>> chain = hz.models.GammaChainLikelihood("Surv(years, died) ~ 1", melanoma)
    >>> with pm.Model() as model:
    ...     _ = chain.observe("y", pm.Normal("ulcer") * melanoma["ulcer"].to_numpy())
    >>> model.free_RVs
    [ulcer, y_n_knots, y_knots, y_chain]
    """

    _takes_cure = True

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: Any = None,
        center: bool | str | None = None,
        id: str | None = None,
        weights: Any = None,
        merge_times: bool = True,
    ) -> None:
        one_of("center", center, (None, False, RISK_SET))
        options = {"id": id, "weights": weights, "merge_times": merge_times, "strata": False}
        right_side: RightSide = "relative" if parse_formula(formula).outcome == "Competing" else "intercept"
        super().__init__(
            prepare(formula, data, outcomes=(Surv, Interval, Competing), right_side=right_side, **options), data
        )
        if self._stacking:
            written = by_transition(prior, "gamma-chain", self._stacking)
            self._space = chain_space(self._data, scaled_chains(self._stacking, written))[0]
        else:
            check_monotone(self._data)
            self._space = chain_space(self._data, prior)[0]
            written = by_name("prior", prior, self._space.names, GammaChain)
        self.priors = dict(zip(self.causes or self._space.names, self._space.priors, strict=True))
        has_level = any(one.first_shape is not None or one.first_rate is not None for one in written)
        self._moves = not has_level if center is None else center == RISK_SET
        self._tail = chosen_tail(None, prior is not None)
        self._added: list[str] = []
        self._has_predictor = False
        self._hazards: StepHazards | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy is in no model."""
        return vars(self) | {"_hazards": None}

    def cumulative_hazard(self, times: Any, term: str | None = None) -> Any:
        """The integral of α from 0, as a graph, for the chain that was last added to a model.

        α is the hazard at a predictor of 0, and of the uncured if some are cured.

        Parameters
        ----------
        times
            A number or a vector, within the follow-up. It may be a graph, and then the last level holds for ever.
        term
            Whose α is meant, if there are several terms or causes.

        Returns
        -------
        TensorVariable
        """
        return self._at(times, term)[0]

    def hazard(self, times: Any, term: str | None = None) -> Any:
        """α itself, likewise.

        Parameters
        ----------
        times, term
            As in `cumulative_hazard`.

        Returns
        -------
        TensorVariable
        """
        return self._at(times, term)[1]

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
        self._require_fixed_knots()
        model, self._hazards = compat.pymc().modelcontext(None), self._add_chains(name, _prefix(name))
        self._usage.note_model()
        self._added.append(model[name].name)
        return model[name]

    def __call__(self, log_levels: Any, linear_predictor: Any = None) -> Any:
        """Each row's log likelihood times its weight, in the order of `data`. Sum it in a `pm.Potential`.

        Under competing risks each row has a term for each cause in turn.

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

        self._require_fixed_knots()
        data = self._data
        eta = np.zeros(len(data.frame)) if linear_predictor is None else self._flat(linear_predictor)
        if linear_predictor is not None:
            self._has_predictor = True
            self._move_prior(log_levels, eta)
        chains = variables.fixed_chains(self._space, pt.as_tensor_variable(log_levels))
        return self._usage.record(data.row_weights * self._terms(chains, eta))

    def result(self, idata: Any, predictor: Any = None, levels: str | None = None) -> BayesianFit:
        """The fit of your model, with curves, quantiles, standardising and saving.

        Parameters
        ----------
        idata
            What `pm.sample` returned or, after `observe`, what `pm.sample_prior_predictive` did.
        predictor
            The name of the `pm.Deterministic` that this likelihood was given, or its draws as a `DataArray`. After
            `observe` it may be left out.
        levels
            The name of the log levels, if this likelihood did not make them, or made several. Those of the observed
            variable "y" are "y_log_levels".

        Returns
        -------
        Fit
            Its `newdata` is a `DataArray` of predictors over `chain`, `draw` and rows. Without it the predictor is 0.
        """
        drawn = draws_of(idata)[0]
        observed = {f"{name}_log_levels": name for name in self._observed}
        if levels is None and len(named := [name for name in {*self._added, *observed} if name in drawn]) > 1:
            raise DataError(f"This likelihood has added {sorted(named)}. Say which is meant with levels=.")
        name = levels or next(iter(named or (observed if not self._added else ())), "log_levels")
        if name in observed:
            return self._observed_result(idata, observed[name], predictor)
        if self._space.is_random.any() or not (levels or self._added or name in drawn):
            raise DataError("These draws have no chain that this likelihood added. Build the model with its observe().")
        draws = OwnDraws(idata, predictor, self._given, self._usage, self._has_predictor)
        if (shape := draws.variable(name, "Name the log levels with levels=.").shape[2:]) != (self._n_pieces,):
            raise DataError(f"{name!r} needs an entry for each of {self._n_pieces} pieces, but has the shape {shape}.")
        ours = {name: "log_levels", _prefix(name) + "smoothness": "smoothness"}
        if name not in self._added or not self._space.is_learnt.any():
            del ours[_prefix(name) + "smoothness"]
        return self._fit(draws, self._described(predictor is not None) if name in self._added else {}, ours)

    def _observe(self, name: str, eta: Any, cure: Any, has_predictor: bool) -> Any:
        import pytensor.tensor as pt

        space, (row, seen) = self._space, self._copies
        hazards = self._add_chains(f"{name}_chain", f"{name}_")
        if self._moves and has_predictor:
            centre = self._log_mean_risks(hazards, with_data_frozen(eta))  # or it would undo a change of the data
            hazards = hazards._replace(log_levels=hazards.log_levels - centre)
        dims = [f"{name}_{dim}" for dim in space.dims()["log_levels"]]
        compat.pymc().Deterministic(f"{name}_log_levels", variables.as_variable(space, hazards.log_levels), dims=dims)
        self._hazards = hazards
        if self.causes:
            model = compat.pymc().modelcontext(None)
            return self._add_fitted(
                name, self._terms(hazards, eta), eta, {kind: model[f"{name}_{kind}"] for kind in self._kinds}, 1.0
            )
        loads, end = self._data.x[self._data.row_of[row]], space.follow_up

        def density(value: Any, eta: Any, share: Any, *steps: Any) -> Any:
            logit = None if cure is None else pt.log(share) - pt.log1p(-share)
            terms = log_likelihood(
                graphs(), seen.start, value[:, 0], value[:, 1], StepHazards(*steps).of_rows(loads, eta), logit
            )
            return pt.switch((share >= 0) & (share <= 1), terms, -np.inf)

        def draw(rng: np.random.Generator, eta: Any, share: Any, starts: Any, log_levels: Any) -> np.ndarray:
            times = lifetimes(rng, seen.start, np.exp(eta)[:, None] * loads, starts, np.exp(log_levels), share)
            return np.column_stack([np.minimum(times, end), np.where(times <= end, times, np.inf)])

        share = 0.0 if cure is None else cure[row] if cure.ndim else cure
        since_entry = pt.maximum(hazards.starts, seen.start.min())  # the share is that at the first entry
        return add_observed(name, seen.as_observed(), [eta[row], share, since_entry, hazards.log_levels], density, draw)

    def _terms(self, hazards: StepHazards, eta: Any) -> Any:
        data = self._data
        return row_log_likelihood(
            graphs(), data.outcome.take(data.row_of), hazards.of_rows(loadings(data)[data.row_of], eta)
        )

    @property
    def _kinds(self) -> list[str]:
        """The names of the chain's variables in a fit."""
        return list(self._space.variables(self._space.draw_prior(np.random.default_rng(0), 1)))

    def _observed_result(self, idata: Any, name: str, predictor: Any) -> BayesianFit:
        draws, ours = self._draws_after(idata, name, predictor)
        ours |= {
            str(draws.variable(f"{name}_{kind}", "Keep all that observe() adds.").name): kind for kind in self._kinds
        }
        return self._fit(draws, self._described(bool(draws.predictor.any())), ours)

    def _described(self, has_predictor: bool) -> dict[str, str]:
        whom = ", for the mean of those at risk" * (self._moves and has_predictor)
        return {f"Prior of {term}": f"{prior!r}{whom}" for term, prior in self.priors.items()}

    def _fit(self, draws: OwnDraws, priors: dict[str, str], ours: dict[str, str]) -> BayesianFit:
        is_additive = len(self._data.terms) > 0 and self._data.terms != ["Intercept"]
        return draws.fit(self._make, priors, ours, right_side="intercept" if is_additive else "relative")

    def _make(self, **shared: Any) -> BayesianFit:
        shared["tail"] = self._tail
        if self.causes:
            return self._of_causes("gamma-chain", self._space.priors, False, **shared)
        if self._data.terms != ["Intercept"]:
            return GammaAalenFit(**shared, chains=self._space.priors)
        return GammaCoxFit(**shared, chains=self._space.priors, relative_risk="exp", center=False)

    def _require_fixed_knots(self) -> None:
        if self._space.is_random.any():
            raise DataError("Only fixed knots are differentiable. Use observe(), or give a GammaChain(knots=...).")

    def _add_chains(self, name: str, prefix: str) -> StepHazards:
        pm = compat.pymc()
        pm.modelcontext(None).add_coords({prefix + dim: labels for dim, labels in self._space.coords().items()})
        return variables.add_chains(pm, self._space, self._data, name, prefix)

    def _at(self, times: Any, term: str | None) -> tuple[Any, Any]:
        import pytensor.tensor as pt

        names, end = list(self.priors), self._space.follow_up
        if self._hazards is None:
            raise DataError("This chain is in no model yet. Call observe() or add_levels() first.")
        one_of("term", term := names[0] if term is None and len(names) == 1 else term, tuple(names))
        times = pt.as_tensor_variable(times)
        if isinstance(times, pt.TensorConstant) and not np.all((times.data >= 0) & (times.data <= end)):
            raise DataError(f"times must be within the follow-up, from 0 to {end:g}.")
        cumulative, rate = self._hazards.at(names.index(term), times.ravel())
        return cumulative.reshape(times.shape, ndim=times.ndim), rate.reshape(times.shape, ndim=times.ndim)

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
        shift = variables.as_variable(
            self._space, self._log_mean_risks(variables.fixed_chains(self._space, log_levels), eta)
        )
        density = partial(variables.ChainLevels(self._space).log_density, pt, smoothness=log_levels.owner.inputs[-1])
        pm.Potential(f"{name}_centre", density(log_levels + shift) - density(log_levels))

    def _log_mean_risks(self, hazards: StepHazards, eta: Any) -> Any:
        data = self._data
        start, stop = (ends[data.row_of] for ends in rough_spells(data.outcome))
        return hazards.log_mean_risks(start, stop, data.row_weights[:, None] * loadings(data)[data.row_of], eta)


def _prefix(name: str) -> str:
    return "" if name == "log_levels" else f"{name}_"
