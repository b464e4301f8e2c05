"""`ComposedFit`: predictions as the paths of a baseline times the relative risks of a predictor."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hazardry.core import paths
from hazardry.core.effects.ratios import LogRatios, ProportionalFit
from hazardry.core.errors import DataError, listing
from hazardry.core.limits import check_memory
from hazardry.core.paths import Paths
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.frailty import gamma_log_laplace
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.spells import before_spells, spells_of
from hazardry.core.results.uncertainty import Draws
from hazardry.core.rows import FRAILTY, Rows
from hazardry.core.terms.basis import BasisTerm
from hazardry.core.terms.flexible import Varying
from hazardry.core.terms.log_risk import LOG_RISK_LIMIT, LogRisk, LogRisks
from hazardry.core.terms.plain import ClusterTerm
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.models.checking.proportionality import schoenfeld
from hazardry.models.curves.baselines import BaselinePaths
from hazardry.models.curves.by_risk import RiskCurves, curves_by_risk
from hazardry.samplers.numeric.keyed import keyed_uniforms

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False, kw_only=True)
class ComposedFit(BayesianFit, ProportionalFit):
    """The posterior of a baseline hazard and of coefficients.

    In a prediction, a row whose cluster was fitted gets that cluster's effect, and a row of a new cluster one drawn
    from the population. Without the cluster's column the effect is 0, which is a frailty of 1.
    """

    relative_risk: str
    center: bool | str
    _probes: dict[str, np.ndarray] = field(default_factory=dict)
    """The `probe` of each user's term, as it was when this fit first used it."""

    def coefficients(self, times: Any = None) -> Estimate:
        """The coefficients, followed by any learnt scales and `kappa`.

        Parameters
        ----------
        times
            If given, the result is each plain coefficient at those times, which differ for a `tv()` term. Otherwise
            such a term has its average over the events.

        Returns
        -------
        Estimate
            Over `term`, and any `time`.
        """
        if times is not None:
            return self._coefficients_over(times)
        numbers = self._predictor.summarised(self._variables)
        if not numbers:
            raise self._no_coefficients()
        return labelled("Coefficient", self._draws(np.column_stack(list(numbers.values()))), {"term": list(numbers)})

    def random_effects(self, term: str | None = None) -> Estimate:
        """Each cluster's effect on the log hazard. A slope is for one unit, and the intercept is at the average.

        Parameters
        ----------
        term
            The grouping, such as "centre", if only its effects are wanted.

        Returns
        -------
        Estimate
            Over `row`, with the labels `group`, `cluster` and `effect`. A gamma frailty is shown by its logarithm.
        """
        every = [one for one in self._predictor.terms if isinstance(one, ClusterTerm)]
        if not (chosen := [one for one in every if term in (None, one.by, one.name)]):
            known = (
                f"Its groupings are {listing([one.by for one in every])}." if every else "Add a term such as (1 | g)."
            )
            raise DataError(f"This model has no random effects{f' for {term!r}' if term else ''}. {known}")
        labels = [(one.by, cluster, effect) for one in chosen for cluster in one.clusters for effect in one.effects]
        values = [self._parameters[:, self._predictor.span(one)] / np.resize(one.units, one.size) for one in chosen]
        table = pd.DataFrame(labels, columns=["group", "cluster", "effect"])
        return labelled("Random effect", self._draws(np.hstack(values)), {"row": table})

    def cumulative_baseline(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """A(t), the cumulative hazard at a relative risk of 1, with a `row` for each stratum.

        With the exponential link and centred covariates that is the average subject's; with the logistic link
        it is twice the average subject's.
        """

        rows = self._rows(None, given)
        if self._predictor.centring.moves:
            return self._curve("Cumulative baseline hazard", self._own_cumulative_hazard, rows, times)

        def each_stratum(draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
            return (self._source.draw(draws, group, horizon) for group in rows.group)

        def baseline(rows: Rows, times: np.ndarray) -> Draws:
            curves, as_chances = self._own_curves, self._source.jumps_are_chances
            route = curves.along(rows, times[-1], lambda p: paths.accumulate(p, times, as_chances), each_stratum)
            return self._draws(curves.of_all(route, rows, times))

        return self._curve("Cumulative baseline hazard", baseline, rows, times)

    def population_survival(self, newdata: Any = None, times: Any = None, *, given: float | None = None) -> Estimate:
        """Survival of a subject from a new cluster: the average over the gamma frailty.

        Those who survive past `given` tend to have the lower frailties, which is allowed for.
        """
        variance = self._frailty_variable("frailty_variance")[:, None, None]

        def exponent(rows: Rows, times: np.ndarray) -> np.ndarray:
            return self._curves.of_all(self._curves.exponents(rows, times), rows, times)

        def averaged(rows: Rows, times: np.ndarray) -> Draws:
            rows = rows.without(FRAILTY)
            hazard = exponent(rows, times)
            if (start := spells_of(rows)[0].max(keepdims=True)) >= 0:
                hazard /= 1 + variance * exponent(before_spells(rows, self._default_start[rows.group]), start)
            return self._draws(np.exp(gamma_log_laplace(hazard, variance)))

        return self._curve("Population survival", averaged, self._rows(newdata, given), times, "survival")

    def frailties(self) -> Estimate:
        """Each cluster's frailty, over `cluster`."""
        return labelled("Frailty", self._draws(self._frailty_variable("frailty")), {"cluster": self.data.clusters})

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """Grambsch and Therneau's test for each plain term, as in `cox`. Other terms keep their posterior means."""
        return schoenfeld(self._predictor, self._parameters).test(transform)

    def plot_schoenfeld(self) -> "Figure":
        """The scaled Schoenfeld residuals of that test against time, with a smooth. Flat is proportional."""
        return schoenfeld(self._predictor, self._parameters).plot()

    @property
    @abstractmethod
    def _source(self) -> BaselinePaths:
        """What a fit supplies: the paths of its baseline."""

    # Shared steps.

    @cached_property
    def _predictor(self) -> Predictor:
        predictor = Predictor(self.data, self.relative_risk, self.center)
        for term in (term for term in predictor.terms if isinstance(term, BasisTerm)):
            first = self._probes.setdefault(term.name, term.probe)
            if first.shape != term.probe.shape or not np.allclose(first, term.probe, atol=1e-9 * np.abs(first).max()):
                raise DataError(
                    f"The basis of {term.name} has changed since this fit. Restore its class, or fit again."
                )
        return predictor

    @cached_property
    def _parameters(self) -> np.ndarray:
        return self._predictor.parameters(self._variables)

    @cached_property
    def _fitted(self) -> LogRisk:
        """log r of the fitted episodes, which curves take from one origin for each stratum."""
        predictor = self._predictor
        if predictor.within_blocks is not predictor.fitted and not self._is_prior:
            typical = self._parameters.mean(axis=0)
            if np.abs(predictor.fitted(typical) - predictor.within_blocks(typical)).max() > LOG_RISK_LIMIT / 2:
                raise DataError(
                    "The covariates drift so far with time that no one baseline can hold the curves. The coefficients "
                    "are not affected. Take the trend out of the covariates, and fit again."
                )
        return predictor.fitted

    def _log_risks(self, rows: Rows, draws: np.ndarray, time: Any = None) -> np.ndarray:
        """Of new rows, in the shape (draws, rows). Without a time, a `tv()` term has its average effect."""
        return self._predictor.log_risk(rows, time)(self._parameters[draws], self._beyond_parameters(rows, draws))

    def _beyond_parameters(self, rows: Rows, draws: np.ndarray) -> np.ndarray | None:
        return self._predictor.beyond_parameters(
            rows, self._variables, draws, partial(keyed_uniforms, self.path_seed, draws)
        )

    def _no_coefficients(self) -> DataError:
        if self._predictor.has_given:
            return DataError(
                "This fit has no coefficients: it does not know how covariates enter your model. Take them from your "
                'own draws, as in np.exp(idata.posterior["slope"]).'
            )
        return DataError("This model has no coefficients. Use survival() or cumulative_hazard().")

    def _coefficients_over(self, times: Any) -> Estimate:
        if not self.data.terms:
            raise self._no_coefficients()
        predictor, longest = self._predictor, self._rows(None, None).take([self._follow_up.argmax()])
        grid, asked, beyond = self._grid(longest, times)
        labels = predictor.coefficients.prior.labels
        check_memory(
            "The coefficients at these times", len(self._parameters) * len(labels) * len(grid), "Ask for fewer."
        )
        values = np.repeat(self._parameters[:, : len(labels), None], len(grid), axis=2)
        for term in predictor.terms:
            if isinstance(term, Varying):
                values[:, term.plain] += term.change(self._parameters[:, predictor.span(term)], grid)
        axes: dict[str, Any] = {"term": labels, "time": asked}
        return labelled(
            "Coefficient", self._draws(values), axes, {"extrapolated": beyond}, time_name=self.data.time_name
        )

    def _log_ratios(self) -> LogRatios:
        return super()._log_ratios()._replace(others=lambda *rows: {"": self._draws(self._beyond_plain(*rows))})

    def _beyond_plain(self, after: Rows, before: Rows, shares: np.ndarray) -> np.ndarray:
        """Means of what the terms that are no plain columns add between two sets of rows: shape (draws, means)."""
        size, (new, old) = self._predictor.size, (self._predictor.log_risk(rows).columns for rows in (after, before))
        weights = np.array([new.gather(share, size) - old.gather(share, size) for share in shares])
        plain = self._predictor.coefficients.size
        return self._parameters[:, plain:size] @ weights[:, plain:].T

    def _linear_predictor(self, rows: Rows) -> Draws:
        noise = self._beyond_parameters(rows, np.arange(len(self._parameters)))
        return self._draws(self._predictor.log_risk(rows).linear_part()(self._parameters, noise))

    @cached_property
    def _own_curves(self) -> RiskCurves:
        return curves_by_risk(self._extent, self._source, self._log_risks, self._predictor.breaks)

    def _own_cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Draws:
        return self._draws(self._own_curves.answer("cumulative_hazard", rows, times))

    def _fitted_log_risks(self, rows: slice, draws: np.ndarray) -> LogRisks:
        """Of some of the fitted rows."""
        if not self._predictor.has_given:
            return self._fitted.take(rows).of_draws(self._parameters[draws])
        return LogRisks.of(np.ascontiguousarray(self._log_risks(self.data.fitted_rows.take(rows), draws)))

    def _summary_parts(self) -> list[Estimate]:
        return [self.coefficients() if self._predictor.size else self._summary_curves()]

    def _judged_parts(self) -> list[Estimate]:
        return [*self._summarised, self._summary_curves()]

    def _frailty_variable(self, name: str) -> np.ndarray:
        if name not in self.posterior:
            raise DataError('This model has no frailty. Build it with frailty="column".')
        return self._pooled(name)
