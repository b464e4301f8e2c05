"""Additive hazards with a gamma chain for each term."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from hazardry.core.checks import one_of
from hazardry.core.data import prepare
from hazardry.core.errors import Caution
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.fits.fit import warn_of
from hazardry.core.fits.monotone import check_monotone, protective_terms
from hazardry.core.likelihood.outcome import row_log_likelihood
from hazardry.core.outcomes import Surv
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.core.priors.tail import Tail
from hazardry.models.curves.tails import chosen_tail
from hazardry.models.gamma.aalen_fit import GammaAalenFit, SignedAalenFit
from hazardry.models.gamma.cautions import faint_terms
from hazardry.models.gamma.chains import GammaChains
from hazardry.models.gamma.signed import Parts, cuts
from hazardry.models.gamma.variables import add_chains
from hazardry.models.likelihood.graphs import graphs
from hazardry.models.model import GenerativeModel
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.gamma.additive import GammaChainSampler, additive_tables


class GammaChainAalen(GenerativeModel[GammaAalenFit]):
    """The monotone Aalen model, h_i(t) = Σ_j x_ij α_j(t), with a gamma chain on each α_j.

    `~ 1` estimates one hazard. The number and the places of the knots are sampled along with the levels, exactly.
    Unless `signed`, covariates cannot be negative: each term adds hazard, and `Intercept` is the hazard where all
    others are 0.

    Parameters
    ----------
    formula, data
        `Surv(...) ~ terms`. `Surv(entry, exit, event)` gives delayed entry, time-varying covariates and recurrent
        events.
    prior
        A `GammaChain` for every term, or a dict of them by term. What is left out is scaled to the data.
    signed
        Whether covariates and their effects may have either sign. The hazard is then kept positive for the fitted
        subjects and all who lie between them. A term x has two chains, `+x` and `-x`, and a chain such as `(cut 1)`
        frees the hazard at a combination of covariates that nobody has. "box" has no cuts, and so keeps the hazard
        positive at every combination of the covariates' extremes.
    tail
        As in `GammaChainCox`, for each term's chain.
    id
        The column of subjects, if a subject may have several rows.
    weights, missing, merge_times
        Frequencies; "raise" or "drop"; and whether times that differ by rounding error are tied.

    Notes
    -----
    `fit(method=)` takes "auto", "plain", "tempered" or, if all knots are fixed, "nuts". "auto" tempers when
    several terms compete and a prior lets one die out (`first_shape` below 0.5 or `smoothness` below 1). Under the
    default prior, a `PriorWarning` says if a term's effect, or with `signed` the lowest hazard, is not clear of 0.

    References
    ----------
    Chapter 4 of the monotone Aalen thesis, which extends Arjas and Gasbarra (1994) to the hazard (1.6).

    Examples
    --------
    >>> import hazardry as hz
    >>> model = hz.GammaChainAalen("Surv(years, died) ~ ulcer", hz.datasets.melanoma())
    >>> model.fit(random_seed=1, progressbar=False).survival({"ulcer": [0, 1]}, times=5).values.round(1)
    array([[0.9],
           [0.6]])
    """

    methods = ("auto", "plain", "tempered", "nuts")
    _prior_type = GammaChain

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: Any = None,
        signed: bool | str = False,
        tail: Tail | str | None = None,
        id: str | None = None,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        self.data = prepare(
            formula,
            data,
            outcomes=(Surv,),
            right_side="intercept",
            id=id,
            weights=weights,
            missing=missing,
            merge_times=merge_times,
            strata=False,
        )
        one_of("signed", signed, (True, False, "box"))
        self._is_default = prior in (None, GammaChain(), {})
        self._tail = chosen_tail(tail, not self._is_default)
        box = Parts.of(self.data) if signed else None
        self._cuts = cuts(self.data, box.matrix) if box and signed != "box" else None
        self._parts = box.cut_by(self._cuts) if box else None
        self._monotone = self._parts.as_terms(self.data) if self._parts else self.data
        check_monotone(self._monotone)
        self._chains = GammaChains(self._monotone, prior, self._parts.family if self._parts else None)
        self._space, self.prior = self._chains.space, self._chains.priors

    def priors(self) -> dict[str, str]:
        return self._chains.describe()

    def _draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        return self._chains.draw_prior(rng, n)

    def _log_prior(self, point: Point) -> Point:
        return self._chains.log_prior(point)

    def _coords(self) -> dict[str, Any]:
        return self._chains.coords()

    def _dims(self) -> dict[str, tuple[str, ...]]:
        return self._chains.dims()

    def _method(self, method: str | None) -> str:
        space, method = self._space, super()._method(method)
        can_die = (space["first_shape"] < 0.5) | (
            (space["smoothness"] < 1) & (space.is_random | (space.fixed_count > 0))
        )
        automatic = "tempered" if len(can_die) > 1 and can_die.any() else "plain"
        return automatic if method == "auto" else method

    @cached_property
    def _tables(self) -> tuple[Any, np.ndarray]:
        return additive_tables(RiskSets.of(self.data), self._monotone.x, self._space.window)

    def _sampler(self, method: str) -> Sampler | None:
        if method == "nuts":
            self._space.check_differentiable()
            return None
        return GammaChainSampler(self._space, *self._tables, self.data.n_events, tempered=method == "tempered")

    def _cautions(self) -> list[Caution]:
        return ([] if self._parts else protective_terms(self.data)) + self._chains.cautions()

    def _finish(self, posterior: xr.Dataset, stats: xr.Dataset, settings: dict[str, Any]) -> GammaAalenFit:
        fit = super()._finish(posterior, stats, settings)
        if self._parts:
            for caution in self._parts.cautions(self.data, fit._expected_events, self._is_default):
                warn_of(fit, *caution)
        elif self._is_default and not protective_terms(self.data):
            cumulative = fit._summarised[0].draws.to_numpy().reshape(fit._values_per_cell(), len(self.data.terms), -1)
            for caution in faint_terms(self.data.terms, cumulative):
                warn_of(fit, *caution)
        return fit

    def _build(self, pm: Any) -> Any:
        data = self._monotone
        hazard = add_chains(pm, self._space, data).of_rows(data.x, 0.0)
        return row_log_likelihood(graphs(), data.outcome, hazard)[data.row_of]

    def _make_fit(self, **shared: Any) -> GammaAalenFit:
        if self._parts:
            return SignedAalenFit(**shared, chains=self._space.priors, tail=self._tail, _cuts=self._cuts)
        return GammaAalenFit(**shared, chains=self._space.priors, tail=self._tail)
