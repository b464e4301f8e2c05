"""The fits of `GammaChainCox`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from hazardry.core import paths
from hazardry.core.archive import record
from hazardry.core.errors import DataError
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.likelihood.arithmetic import ARRAYS
from hazardry.core.outcomes import Outcome
from hazardry.core.paths import Paths
from hazardry.core.predictor.episodes import Episodes
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.core.results.estimate import Estimate, labelled, numbers_of
from hazardry.core.results.spells import within
from hazardry.core.results.uncertainty import Draws
from hazardry.core.rows import Rows
from hazardry.core.terms.centring import RISK_SET
from hazardry.models.bayesian_fit import replicate_two_times
from hazardry.models.curves.baselines import BaselinePaths
from hazardry.models.gamma.baseline import is_for_population
from hazardry.models.gamma.components import component_names
from hazardry.models.gamma.double import TwoTimes
from hazardry.models.gamma.fit import GammaChainFit
from hazardry.models.lifetimes.fit import LifetimeFit
from hazardry.models.lifetimes.rows import ModifiedRows
from hazardry.samplers.gamma.double import of_origin
from hazardry.samplers.gamma.space import ChainSpace
from hazardry.samplers.numeric.stream import subseed

_AMPLE = 10
"""Where nobody is at risk, the mean risk is taken from a risk set of at least this many."""


@record("gamma_chain_cox")
@dataclass(eq=False, repr=False, kw_only=True)
class GammaCoxFit(LifetimeFit, GammaChainFit):
    """The posterior of `GammaChainCox`. Convergence is judged on the coefficients and on the survival curves."""

    @property
    def title(self) -> str:
        return self._titled("Gamma-chain Cox model")

    @property
    def _beyond_follow_up(self) -> str:  # type: ignore[override]
        return self._with_evidence(super()._beyond_follow_up)

    @cached_property
    def _source(self) -> BaselinePaths:
        def draw(draws: np.ndarray, group: int, horizon: float) -> Paths:
            return self._component(int(group), draws, horizon)

        return BaselinePaths(draw, self._path_length(), jumps_are_chances=False)

    def _component(self, j: int, draws: np.ndarray, horizon: float) -> Paths:
        """The baseline at a log risk of 0. A chain for the population is divided by the mean risk of those at risk."""
        chain = super()._component(j, draws, horizon)
        if not is_for_population(self._predictor):
            return chain
        rows, risk, source = self._risk_sets(j)
        r = self._fitted_log_risks(rows, draws).risks()
        factors = risk.n_at_risk[source] / np.maximum(risk.sum_at_risk(r.T)[source].T, 1e-200)
        return paths.reweighted(chain, risk.time, np.ascontiguousarray(factors))

    @cached_property
    def _risk_sets(self) -> Callable[[int], tuple[slice, RiskSets, np.ndarray]]:
        return cache(partial(_stratum, self._predictor.episodes))

    def _own_multiples(self, draws: np.ndarray, j: int) -> np.ndarray:
        return self._fitted_log_risks(slice(None), draws).risks() * (self._predictor.episodes.group == j)

    def _row_log_likelihood(self, draws: np.ndarray) -> np.ndarray:
        if self.data.modifiers:
            return self._modified_log_likelihood(draws)
        episodes = self._predictor.episodes
        terms, order = self._log_likelihood_of(episodes.outcome, draws), np.argsort(episodes.row)
        return np.add.reduceat(terms[:, order], np.flatnonzero(np.diff(episodes.row[order], prepend=-1)), axis=1)

    @cached_property
    def _modified(self) -> ModifiedRows:
        return ModifiedRows(self._predictor, is_flexible=True)

    def _modified_log_likelihood(self, draws: np.ndarray) -> np.ndarray:
        rows, group = self._modified, self._modified.rows.group
        times, (start, stop) = (
            (found := np.unique([rows.start, rows.stop], return_inverse=True))[0],
            found[1].reshape(2, -1),
        )
        each = [self._component(j, draws, times[-1]) for j in range(len(self.chains))]
        levels = np.stack([paths.accumulate(one, times, False) for one in each], axis=1)
        rates, eta = np.stack([paths.rate(one, times) for one in each], axis=1), rows.log_risk(self._parameters[draws])
        own = np.hstack([eta[:, :0], *(prior.coefficients(self._variables)[draws] for prior in rows.priors)])
        with np.errstate(all="ignore"):
            rise, log_rate = (
                (levels[:, group, stop] - levels[:, group, start]) * np.exp(eta),
                np.log(rates[:, group, stop]) + eta,
            )
            return rows.of_fitted(ARRAYS, rows.terms(ARRAYS, own, rise, log_rate))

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


@record("gamma_chain_double_cox")
@dataclass(eq=False, repr=False, kw_only=True)
class DoubleCoxFit(GammaCoxFit):
    """The posterior of `GammaChainCox` for doubly censored rows: that of the elapsed time, with `origin` beside it.

    Attributes
    ----------
    resolution : float
    discrete : bool
    """

    origin_chains: list[GammaChain]
    resolution: float
    discrete: bool

    @property
    def title(self) -> str:
        return "Gamma-chain Cox model, doubly censored: elapsed time"

    @cached_property
    def origin(self) -> GammaCoxFit:
        """The posterior of the origin, with the prediction calls. Its draws are paired with those of this fit."""
        return OriginFit(
            data=self._times.origin,
            posterior=xr.Dataset(of_origin(self.posterior)),
            sample_stats=xr.Dataset(),
            priors={name: text for name, text in self.priors.items() if name.endswith("for the origin")},
            settings=self.settings,
            path_seed=int(subseed(self.path_seed, 1)) % 2**56,
            from_first_entry=True,
            relative_risk="exp",
            center=RISK_SET,
            chains=self.origin_chains,
        )

    def details(self) -> dict[str, str]:
        return super().details() | {"Lattice": f"resolution {self.resolution:.6g}"}

    @cached_property
    def _times(self) -> TwoTimes:
        return TwoTimes.of(self.data, self.resolution, self.discrete)

    @cached_property
    def _space(self) -> ChainSpace:
        return ChainSpace(component_names(self.data), self.chains, float(self._times.elapsed.follow_up.max()))

    def _row_log_likelihood(self, draws: np.ndarray) -> np.ndarray:
        (row, origin, elapsed), first = self._times.candidates, self._times.candidates.first

        def of_some(some: np.ndarray) -> np.ndarray:
            terms = self._log_likelihood_of(elapsed, some, row) + self.origin._log_likelihood_of(origin, some, row)
            return np.logaddexp.reduceat(terms, first, axis=1)

        return np.vstack([of_some(some) for some in np.array_split(draws, min(len(draws), len(row) // len(first)))])

    def _replicate(self, rows: Rows, seen: Outcome, rng: np.random.Generator) -> np.ndarray:
        return replicate_two_times(self, self.origin, rows, seen, rng)

    def _judged_parts(self) -> list[Estimate]:
        (origin, *_) = self.origin._summarised
        terms = [f"origin {term}" for term in origin.draws["term"].to_numpy()]
        return [*super()._judged_parts(), labelled(origin.name, numbers_of(origin), {"term": terms})]


@dataclass(eq=False, repr=False, kw_only=True)
class OriginFit(GammaCoxFit):
    """A view of a `DoubleCoxFit`. The rows' likelihood is not a product over the two times, so it has none."""

    @property
    def title(self) -> str:
        return "Gamma-chain Cox model, doubly censored: origin"

    @property
    def _has_log_likelihood(self) -> bool:
        return False

    def save(self, path: Any, overwrite: bool = False) -> None:
        """Refused: the fit that this is the origin of holds it."""
        raise DataError("Save the fit that this is the origin of. Its `origin` comes back with it.")
