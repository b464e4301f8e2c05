"""`IntensityFit`: the coefficients and curves of the multiplicative intensity MLE."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hazardry.baselines.classical_fit import ClassicalFit, running_sums, steps_up_to, wald_table
from hazardry.baselines.intensity.likelihood import FullLikelihood, Processes, ProfileProblem
from hazardry.baselines.partial.likelihood import Factors
from hazardry.core.archive import record
from hazardry.core.data import SurvivalData
from hazardry.core.effects.ratios import ProportionalFit
from hazardry.core.errors import DataError
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Surv
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.noise import Noise, Source
from hazardry.core.results.uncertainty import Normal
from hazardry.core.rows import Rows

_MAXIMUM, _ACCUMULATED, _AALEN = range(3)


def profile_problem(data: SurvivalData[Surv], exposures: np.ndarray) -> ProfileProblem:
    """The likelihood of some rows, whose `cluster` numbers their row of `exposures`."""
    risk, log_risk = RiskSets.of(data), Predictor(data, frailty_prior=None).fitted
    processes = Processes(risk, exposures[data.cluster])
    return ProfileProblem(log_risk, risk, Factors.of(risk, "breslow"), data.x_spread, processes)


@record("intensity_mle")
@dataclass(eq=False, repr=False, kw_only=True)
class IntensityFit(ClassicalFit, ProportionalFit):
    """What `intensity_mle` returns. Every curve is for an exposure of 1, times exp(x'β).

    `survival` is G = Π (1 - μ), and `cumulative_hazard` is Σ μ. Errors come from the observed information,
    which for lifetimes gives Greenwood's formula, and include that of the coefficients. With covariates, Σ μ
    takes the error of -log G, which is slightly larger than its own.

    Attributes
    ----------
    exposures : ndarray
        The distinct rows of (jump size, exposure, exposures after).
    parameters, covariance : ndarray
        The coefficients, and the inverse of the information of their profile likelihood.
    """

    exposures: np.ndarray
    center: bool
    parameters: np.ndarray
    covariance: np.ndarray

    @property
    def title(self) -> str:
        return "Multiplicative intensity MLE"

    def details(self) -> dict[str, str]:
        processes = self._problem.processes
        lifetimes = bool((processes.size == 1).all() and (processes.lowest == 0).all())
        return {
            "Events": f"{processes.n_events.sum():,.0f}" + ", each ending its process" * lifetimes,
            "Log likelihood": f"{self.log_likelihood:.4f}",
        }

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The coefficients with Wald tests. Without any: G at a few times for lifetimes, and else -log G.

        Parameters
        ----------
        prob : float
            The probability of each interval.

        Returns
        -------
        DataFrame
            `estimate`, `sd`, `lower`, `upper` and `p_value`, indexed by `term`.
        """
        return wald_table(self.coefficients(), prob) if self.data.terms else super().summary(prob)

    def coefficients(self) -> Estimate:
        """The coefficients β that maximise the full likelihood.

        Returns
        -------
        Estimate
            Over `term`.
        """
        if not self.data.terms:
            raise DataError("This fit has no coefficients. Add terms to the formula.")
        noise = Noise.linear(self._coefficient_source, np.eye(len(self.parameters)))
        return labelled("Coefficient", Normal(self.parameters, noise), {"term": self.data.terms})

    def integrated_intensity(self, newdata: Any = None, times: Any = None, *, given: float | None = None) -> Estimate:
        """The maximum likelihood estimate -log G of ∫α. It is infinite once μ is 1.

        Parameters
        ----------
        newdata, times, given
            As in `survival`.

        Returns
        -------
        Estimate
            Over `row` and `time`.
        """
        return self._curve("Integrated intensity", self._integrated, self._rows(newdata, given), times)

    def aalen_estimate(self, newdata: Any = None, times: Any = None, *, given: float | None = None) -> Estimate:
        """Aalen's estimate Σ dN / Z of ∫α; with covariates, Breslow's at this fit's β.

        Parameters
        ----------
        newdata, times, given
            As in `survival`.

        Returns
        -------
        Estimate
            Over `row` and `time`.

        References
        ----------
        Aalen (1978). Nonparametric inference for a family of counting processes. *Annals of Statistics* 6, 701-726.
        """
        rows = self._rows(newdata, given)
        return self._curve("Aalen estimate", lambda r, t: self._sums(_AALEN, r, t), rows, times)

    def cumulative_baseline(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """Σ μ at a relative risk of 1, for each stratum.

        Parameters
        ----------
        times : array_like, optional
            By default, a grid over the follow-up.
        given : float, optional
            Where the sum starts.

        Returns
        -------
        Estimate
            Over `row`, which is the stratum, and `time`.
        """
        rows = self._rows(None, given)
        rows = rows._replace(x=rows.x * self.center)
        return self._curve("Cumulative baseline hazard", self._cumulative_hazard, rows, times)

    def event_table(self) -> pd.DataFrame:
        """What happens at each event time. Relative risks are measured as for `cumulative_baseline`.

        Returns
        -------
        DataFrame
            The stratum, `time`, `n_events`, the total `exposure`, and the jumps `mu` and `aalen`.
        """
        processes, (group, time) = self._problem.processes, self._events
        r = self._relative_risk(self.data.x_mean[None] * self.center)[0]
        exposure = self._total_exposure[:, 0] / r
        columns = {
            "time": time,
            "n_events": processes.n_events.astype(np.int64),
            "exposure": exposure,
            "mu": -np.expm1(-r * self._log_jumps),
            "aalen": processes.n_events / exposure,
        }
        return pd.concat([self.data.groups.iloc[group].reset_index(drop=True), pd.DataFrame(columns)], axis=1)

    def _summary_curves(self) -> Estimate:
        if (self._problem.processes.lowest == 0).all():
            return super()._summary_curves()
        return self._at_summary_times("Integrated intensity", self._integrated, ["A"])

    @cached_property
    def _problem(self) -> ProfileProblem:
        return profile_problem(self.data, self.exposures)

    @cached_property
    def _state(self) -> FullLikelihood:
        return self._problem.at(self.parameters)

    @cached_property
    def _events(self) -> tuple[np.ndarray, np.ndarray]:
        risk, slots = self._problem.risk, self._problem.processes.slots
        return risk.group[slots], risk.time[slots]

    @property
    def _log_jumps(self) -> np.ndarray:
        return np.where(self._state.certain, np.inf, self._state.v)

    @cached_property
    def _total_exposure(self) -> np.ndarray:
        """Σ Z at each event time, and Σ Z x beside it."""
        problem, z = self._problem, self._problem.processes.exposure * self._state.r
        columns = np.column_stack([np.ones(len(z)), self.data.x - self.data.x_mean])
        return problem.risk.sum_at_risk(z[:, None] * columns)[problem.processes.slots]

    @cached_property
    def _source(self) -> Source:
        """The errors of the steps of -log G, Σ μ and Aalen's estimate, which the same events drive."""
        state, n_events = self._state, self._problem.processes.n_events
        error = state.v / np.sqrt(state.precision)
        damping = 1.0 if self.data.terms else np.exp(-state.v)
        errors = np.column_stack([error, damping * error, np.sqrt(n_events) / self._total_exposure[:, 0]])
        return Source(errors[:, :, None] * errors[:, None, :])

    @cached_property
    def _coefficient_source(self) -> Source:
        return Source(self.covariance[None])

    def _relative_risk(self, x: np.ndarray) -> np.ndarray:
        return np.exp(np.clip((x - self.data.x_mean) @ self.parameters - self._state.shift, -600.0, 300.0))

    def _sums(self, which: int, rows: Rows, times: np.ndarray) -> Normal:
        (group, time), state, total = self._events, self._state, self._total_exposure
        start, stop = steps_up_to(time, group, rows, times)
        risks = self._relative_risk(rows.x)
        r = np.repeat(risks, len(times))
        steps = self._problem.processes.n_events / total[:, 0] if which == _AALEN else state.v
        if which == _ACCUMULATED:
            parts = zip(risks, start, stop, strict=True)
            value = np.concatenate(
                [running_sums(-np.expm1(-k * self._log_jumps), a[None], b[None]) for k, a, b in parts]
            )
        else:
            value = r * running_sums(steps if which == _AALEN else self._log_jumps, start, stop)
        noise = Noise.between(self._source, start, stop, np.outer(r, np.eye(3)[which]))
        if self.data.terms:
            means = total[:, 1:] / total[:, :1] if which == _AALEN else state.means(self.data.x - self.data.x_mean)
            sums = r[:, None] * running_sums(np.column_stack([steps, steps[:, None] * means]), start, stop)
            x = np.repeat(rows.x - self.data.x_mean, len(times), axis=0)
            noise += Noise.linear(self._coefficient_source, sums[:, :1] * x - sums[:, 1:])
        return Normal(value, noise * np.isfinite(value), "log", (0.0, np.inf))

    def _integrated(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._sums(_MAXIMUM, rows, times)

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._sums(_ACCUMULATED, rows, times)

    def _survival(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._integrated(rows, times).as_survival()

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.data, center=self.center, frailty_prior=None)

    def _linear_predictor(self, rows: Rows) -> Normal:
        linear = self._predictor.log_risk(rows)
        return Normal(linear(self.parameters), Noise.linear(self._coefficient_source, linear.jacobian(self.parameters)))

    def _jump_times(self) -> np.ndarray:
        return np.unique(self._events[1])

    def _values_per_cell(self) -> int:
        return 40 + 3 * len(self.data.terms)
