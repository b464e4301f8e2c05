"""The fits of `GammaChainAalen`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from hazardry.core import paths
from hazardry.core.archive import record
from hazardry.core.errors import DataError, ExtrapolationWarning, listing, warn
from hazardry.core.fits.additive import MeanAtRisk
from hazardry.core.paths import Paths
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.uncertainty import Draws
from hazardry.core.rows import Rows
from hazardry.models.additive_fit import BayesianAdditiveFit
from hazardry.models.gamma.fit import GammaChainFit
from hazardry.models.gamma.signed import Parts
from hazardry.models.own_rows import own_risks
from hazardry.samplers.gamma.space import ChainSpace

_FEW_DRAWS = 20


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
            "Share of events", self._draws(self._extent.map(shares, self.data.x.size)), {"term": self.data.terms}
        )

    def _components(self, draws: np.ndarray, horizon: float) -> list[Paths]:
        return [self._component(j, draws, horizon) for j in range(len(self.chains))]

    def _expected_events(self) -> np.ndarray:
        """Each fitted row's cumulative hazard over its time at risk, averaged over a few of the draws."""
        outcome, total = self.data.outcome, np.zeros(len(self.data.x))
        for draw in np.linspace(0, self._values_per_cell() - 1, _FEW_DRAWS).astype(np.int64)[:, None]:
            before, after = (self._at_own_times(draw, ends, True) for ends in (outcome.start, outcome.exit))
            total += (after - before).sum(axis=(0, 1))
        return total / _FEW_DRAWS

    def _own_multiples(self, draws: np.ndarray, j: int) -> np.ndarray:
        return self.data.x[:, j] * own_risks(self.data.fitted_rows, draws)

    def _summary_parts(self) -> list[Estimate]:
        return [*super()._summary_parts(), *self._hyperparameters()]


@record("gamma_chain_signed_aalen")
@dataclass(eq=False, repr=False, kw_only=True)
class SignedAalenFit(GammaAalenFit):
    """The posterior of `GammaChainAalen(signed=True)`. Its coefficients are those of the formula's terms.

    `n_knots` and `knot_density` are of the parts, such as `+x` and `-x`, whose difference is the effect of x.
    """

    _cuts: np.ndarray | None = None
    """The faces that cut corners off the box of the covariates. Fits saved in format 3 or earlier have none."""
    signed = True

    @property
    def title(self) -> str:
        return "Gamma-chain additive hazards, of either sign"

    def coefficients(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """α_j(t), the hazard that one unit of each term adds or takes away, over `term` and `time`."""
        return self._term_curve("Coefficient", partial(self._of_terms, paths.rate), times, given, is_rate=True)

    def event_shares(self) -> Estimate:
        """Refused: a term that lowers the hazard causes no events."""
        raise DataError("A term that may lower the hazard has no share of the events. Use standardize().")

    @cached_property
    def _parts(self) -> Parts:
        return Parts.of(self.data).cut_by(self._cuts)

    @cached_property
    def _space(self) -> ChainSpace:
        return ChainSpace(self._parts.names, self.chains, float(self.data.follow_up.max()))

    @cached_property
    def _mean_at_risk(self) -> MeanAtRisk:
        return MeanAtRisk.of(self._parts.as_terms(self.data))

    def _multiples(self, rows: Rows) -> np.ndarray:
        return self._parts.multiples(rows.x)

    def _own_multiples(self, draws: np.ndarray, j: int) -> np.ndarray:
        return self._multiples(self.data.fitted_rows)[None, :, j]

    def _flags(self, who: Any, times: np.ndarray, warning: bool, is_rate: bool = False) -> dict[str, Any]:
        x, parts = getattr(who, "spells", who).x, self._parts
        outside = np.abs(x - x.clip(parts.low, parts.high)) > 1e-9 * np.abs([parts.low, parts.high]).max(axis=0)
        if outside.any():
            names = listing(np.array(self.data.terms)[outside.any(axis=0)].tolist())
            message = f"Some values of {names} lie outside the fitted range, where the hazard could be negative."
            warn(ExtrapolationWarning, f"{message} They count as its nearer end, and are marked extrapolated.")
        is_cut_off = parts.is_cut_off(x)
        if is_cut_off.any():
            message = (
                "Some rows combine covariates as no fitted subject does, so that the sum of their effects could be a "
                "negative hazard. Their predictions are held above that sum, and are marked extrapolated."
            )
            warn(ExtrapolationWarning, message)
        beyond, flags = (outside.any(axis=1) | is_cut_off)[:, None], super()._flags(who, times, warning, is_rate)
        return {"extrapolated": flags["extrapolated"] | (beyond if isinstance(who, Rows) else who.any(beyond))}

    def _cumulative_coefficients(self, rows: Rows, times: np.ndarray) -> Draws:
        return self._of_terms(partial(paths.accumulate, as_hazard=False), rows, times)

    def _of_terms(self, curve: Callable[..., np.ndarray], rows: Rows, times: np.ndarray) -> Draws:
        """A curve that is linear in the parts, for each term. All the rows have the same spell."""

        def each_part(draws: np.ndarray, _: Rows, horizon: float) -> Iterator[Paths]:
            return iter(self._components(draws, horizon))

        spells = rows.take(np.zeros(len(self.chains), dtype=np.int64))
        route = self._curves.along(spells, times[-1], lambda p: curve(p, times), each_part)
        return self._draws(self._parts.matrix @ self._curves.of_all(route, spells, times))
