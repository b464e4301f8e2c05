"""Additive hazards with a gamma chain for each term."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hazardry.core.archive import record
from hazardry.core.data import prepare
from hazardry.core.errors import Caution, DataError
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.monotone import check_monotone, protective_terms
from hazardry.core.outcomes import Surv
from hazardry.core.paths import Paths
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.models.additive_fit import BayesianAdditiveFit
from hazardry.models.gamma.chains import GammaChains
from hazardry.models.gamma.fit import GammaChainFit
from hazardry.models.gamma.likelihood import row_log_likelihood
from hazardry.models.gamma.variables import add_chains
from hazardry.models.model import GenerativeModel
from hazardry.models.own.rows import own_risks
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.gamma.additive import GammaChainSampler, additive_tables


@record("gamma_chain_aalen")
@dataclass(eq=False, repr=False, kw_only=True)
class GammaAalenFit(GammaChainFit, BayesianAdditiveFit):
    """The posterior of `GammaChainAalen`. The summary is of the cumulative coefficients at three times."""

    @property
    def title(self) -> str:
        return "Gamma-chain additive hazards"

    def coefficients(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """α_j(t), the hazard that one unit of each term adds, over `term` and `time`.

        Parameters
        ----------
        times
            By default an even grid over the follow-up.
        given
            Start the curves at this time, as in `hazard`.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> import hazardry as hz
        >>> model = hz.GammaChainAalen("Surv(years, died) ~ ulcer", hz.datasets.melanoma())
        >>> fit = model.fit(random_seed=1, progressbar=False)
        >>> fit.coefficients(3).sel(term="ulcer").values.round(1)
        array([0.1])
        """
        return self._term_curve("Coefficient", self._hazard, times, given, is_rate=True)

    def event_shares(self) -> Estimate:
        """The share of the observed events that each term caused, over `term`.

        It is the mean over the events of x_ij α_j(T_i) / h_i(T_i), the chance that term j caused event i.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> import hazardry as hz
        >>> model = hz.GammaChainAalen("Surv(years, died) ~ ulcer", hz.datasets.melanoma())
        >>> model.fit(random_seed=1, progressbar=False).event_shares().values.round(1)
        array([0.5, 0.5])
        """
        if self.data.n_events == 0:
            raise DataError("There are no events to share out.")
        dying = self.data.outcome.event

        def shares(draws: np.ndarray) -> np.ndarray:
            parts = self._at_own_times(draws, self.data.outcome.exit, cumulative=False)[:, :, dying]
            return (parts / np.maximum(parts.sum(axis=0), 1e-300) @ self.data.weights[dying]).T / self.data.n_events

        return labelled(
            "Share of events", self._draws(self._map_draws(shares, self.data.x.size)), {"term": self.data.terms}
        )

    def _components(self, draws: np.ndarray, horizon: float) -> list[Paths]:
        return [self._component(j, draws, horizon) for j in range(len(self.chains))]

    def _own_multiples(self, draws: np.ndarray, j: int) -> np.ndarray:
        return self.data.x[:, j] * own_risks(self.data.fitted_rows, draws)

    def _summary_parts(self) -> list[Estimate]:
        return [*super()._summary_parts(), *self._hyperparameters()]


class GammaChainAalen(GenerativeModel[GammaAalenFit]):
    """The monotone Aalen model, h_i(t) = Σ_j x_ij α_j(t), with a gamma chain on each α_j.

    `~ 1` estimates one hazard. The number and the places of the knots are sampled along with the levels, exactly.
    Covariates cannot be negative: each term adds hazard, and `Intercept` is the hazard where all others are 0.

    Parameters
    ----------
    formula, data
        `Surv(...) ~ terms`. `Surv(entry, exit, event)` gives delayed entry, time-varying covariates and recurrent
        events.
    prior
        A `GammaChain` for every term, or a dict of them by term. What is left out is scaled to the data.
    weights, missing, merge_times
        Frequencies; "raise" or "drop"; and whether times that differ by rounding error are tied.

    Notes
    -----
    `fit(method=)` takes "auto", "plain", "tempered" or, if all knots are fixed, "nuts". "auto" tempers when
    several terms compete and a prior lets one die out (`first_shape` below 0.5 or `smoothness` below 1).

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
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        self.data = prepare(
            formula,
            data,
            outcomes=(Surv,),
            right_side="intercept",
            weights=weights,
            missing=missing,
            merge_times=merge_times,
            strata=False,
        )
        check_monotone(self.data)
        self._chains = GammaChains(self.data, prior)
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
        return additive_tables(RiskSets.of(self.data), self.data.x, self._space.window)

    def _sampler(self, method: str) -> Sampler | None:
        if method == "nuts":
            self._space.check_differentiable()
            return None
        return GammaChainSampler(self._space, *self._tables, self.data.n_events, tempered=method == "tempered")

    def _cautions(self) -> list[Caution]:
        return protective_terms(self.data) + self._chains.cautions()

    def _build(self, pm: Any) -> None:
        data = self.data
        terms = row_log_likelihood(data.outcome, data.x, add_chains(pm, self._space), np.zeros(len(data.x)))
        pm.Potential("likelihood", pm.math.sum(data.weights * terms))

    def _make_fit(self, **shared: Any) -> GammaAalenFit:
        return GammaAalenFit(**shared, chains=self._space.priors)
