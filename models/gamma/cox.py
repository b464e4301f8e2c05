"""Proportional hazards with a gamma-chain baseline."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from hazardry.baselines.proportional.partial_likelihood import unbounded_terms
from hazardry.core import paths
from hazardry.core.archive import record
from hazardry.core.data import Rows, prepare
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.paths import Paths
from hazardry.core.predictor.episodes import Episodes
from hazardry.core.predictor.log_risk import limited_exp
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.core.results.estimate import Estimate
from hazardry.core.results.spells import within
from hazardry.core.results.uncertainty import Draws
from hazardry.models.baseline import BaselinePaths
from hazardry.models.cox_type import CoxTypeModel, default_centre
from hazardry.models.cox_type_fit import CoxTypeFit
from hazardry.models.gamma.baseline import GammaBaseline, is_for_population
from hazardry.models.gamma.fit import GammaChainFit

_AMPLE = 10
"""Where nobody is at risk, the mean risk is taken from a risk set of at least this many."""


@record("gamma_chain_cox")
@dataclass(eq=False, repr=False, kw_only=True)
class GammaCoxFit(GammaChainFit, CoxTypeFit):
    """The posterior of `GammaChainCox`. Convergence is judged on the coefficients and on the survival curves."""

    @property
    def title(self) -> str:
        return "Gamma-chain Cox model"

    def _baseline(self, draws: np.ndarray, group: int, horizon: float) -> Paths:
        return self._component(int(group), draws, horizon)

    @cached_property
    def _source(self) -> BaselinePaths:
        return BaselinePaths(self._baseline, self._path_length())

    def _component(self, j: int, draws: np.ndarray, horizon: float) -> Paths:
        """The baseline at a log risk of 0. A chain for the population is divided by the mean risk of those at risk."""
        chain = super()._component(j, draws, horizon)
        if not is_for_population(self._predictor):
            return chain
        rows, risk, source = self._risk_sets(j)
        r = limited_exp(self._fitted_log_risks(rows, draws).values())
        factors = risk.n_at_risk[source] / np.maximum(risk.sum_at_risk(r.T)[source].T, 1e-200)
        return paths.reweighted(chain, risk.time, np.ascontiguousarray(factors))

    @cached_property
    def _risk_sets(self) -> Callable[[int], tuple[slice, RiskSets, np.ndarray]]:
        return cache(partial(_stratum, self._predictor.episodes))

    def _own_multiples(self, draws: np.ndarray, j: int) -> np.ndarray:
        return limited_exp(self._fitted_log_risks(slice(None), draws).values()) * (self._predictor.episodes.group == j)

    def _row_log_likelihood(self, draws: np.ndarray) -> np.ndarray:
        episodes = self._predictor.episodes
        terms, order = self._log_likelihood_of(episodes.outcome, draws), np.argsort(episodes.row)
        return np.add.reduceat(terms[:, order], np.flatnonzero(np.diff(episodes.row[order], prepend=-1)), axis=1)

    def _path_length(self) -> int:
        return GammaChainFit._path_length(self) + len(self._predictor.episodes.row) * is_for_population(self._predictor)

    def _summary_parts(self) -> list[Estimate]:
        return [*super()._summary_parts(), *self._hyperparameters()]

    def _judged_parts(self) -> list[Estimate]:
        """A chain for the population is judged by its own curves, which need no pass over the rows."""
        if not is_for_population(self._predictor):
            return super()._judged_parts()

        def of_population(rows: Rows, times: np.ndarray) -> Draws:
            draws = np.arange(np.prod(self._shape))
            chains = (GammaChainFit._component(self, int(group), draws, times[-1]) for group in rows.group)
            levels = [paths.accumulate(own, times, False) for own in within(chains, rows)]
            return self._draws(np.exp(-np.stack(levels, axis=1)))

        return [*self._summarised, self._at_summary_times("Survival", of_population, ["S"])]


def _stratum(episodes: Episodes, group: int) -> tuple[slice, RiskSets, np.ndarray]:
    """A stratum's episodes and risk sets, and the slot whose mean risk serves each slot and the time after them.

    That is the slot itself unless nobody is at risk. Then it is the latest with enough at risk, or else the first.
    """
    rows = episodes.of_stratum(group)
    risk = episodes.risk_sets(rows)
    n_at_risk, slot = np.append(risk.n_at_risk, 0.0), np.arange(len(risk.time) + 1)
    ample = np.flatnonzero(n_at_risk >= min(_AMPLE, n_at_risk.max()))
    return rows, risk, np.where(n_at_risk > 0, slot, ample[np.maximum(np.searchsorted(ample, slot) - 1, 0)])


class GammaChainCox(CoxTypeModel[GammaCoxFit]):
    """Cox's model, h_i(t) = α(t) exp(x_i'β), with a gamma chain on α.

    The hazard exists, so there is a likelihood for each subject, and it may be interval-censored.

    Parameters
    ----------
    formula, data
        `Surv(...) ~ terms` or `Interval(left, right) ~ terms`. `strata(g)` gives each stratum its own chain.
    prior
        A `GammaChain`; what is left out is scaled to the data. With strata, also a dict by labels such as "g=a".
    center
        "risk-set" makes α the mean hazard of those at risk, so that the coefficients' posterior is that of the partial
        likelihood; with intervals, it is the hazard of each stratum's average subject. True makes it that of the whole
        sample's average subject, and False that at covariates of 0. The default is "risk-set" unless `prior` is given.
    coef_prior, frailty, frailty_prior, weights, missing, merge_times
        As in `BetaProcessCox`.

    Notes
    -----
    `fit(method=)` takes "plain" or, if the knots are fixed, "nuts".

    References
    ----------
    Arjas and Gasbarra (1994). Nonparametric Bayesian inference from right censored survival data, using the Gibbs
    sampler. Statistica Sinica 4, 505-524.

    Examples
    --------
    >>> import hazardry as hz
    >>> model = hz.GammaChainCox("Surv(years, died) ~ ulcer", hz.datasets.melanoma())
    >>> float(model.fit(random_seed=1, progressbar=False).summary().loc["ulcer", "estimate"].round(1))
    1.5
    """

    methods = ("plain", "nuts")
    _prior_type = GammaChain

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: Any = None,
        coef_prior: Any = None,
        center: bool | str | None = None,
        frailty: str | None = None,
        frailty_prior: float = 1.0,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        self.data = prepare(
            formula,
            data,
            outcomes=(Surv, Interval),
            right_side="relative",
            weights=weights,
            missing=missing,
            merge_times=merge_times,
            cluster=frailty,
            wide=True,
        )
        self._set_up_regression("exp", default_centre(center, prior), coef_prior, frailty_prior)
        self._baseline = baseline = GammaBaseline(self._predictor, prior)
        self.prior = baseline.priors

    def _find_unbounded(self) -> np.ndarray:
        """For intervals, a bound must fail both with every event at its left end and with each at its right."""
        outcome = self.data.outcome
        if isinstance(outcome, Surv):
            return unbounded_terms(self.data)
        entry = np.full(len(outcome.left), -np.inf)
        extremes = [Surv(times, entry, outcome.is_event) for times in (outcome.left, outcome.last_seen)]
        return np.all([unbounded_terms(self.data, extreme) for extreme in extremes], axis=0)

    def _make_fit(self, **shared: Any) -> GammaCoxFit:
        return GammaCoxFit(**shared, **self._link_options, chains=list(self.prior.values()))
