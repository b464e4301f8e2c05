"""`CoxFit`: coefficients, tests and curves of a fit by partial likelihood."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from hazardry.baselines.classical_fit import chi_squared_lines, chi_squared_table, running_sums, steps_up_to, wald_table
from hazardry.baselines.influence import CoefficientErrors, Jackknife, StepErrors, describe_units, units_of
from hazardry.baselines.partial.likelihood import CoxProblem, Maximum, PartialLikelihood
from hazardry.baselines.profile import profile_interval
from hazardry.baselines.proportional.checks import Residuals, chi_squared
from hazardry.baselines.proportional.frailty import VARIANCE_RANGE, Penalised, Profile
from hazardry.baselines.thinning import ThinnedFit
from hazardry.core.archive import record
from hazardry.core.checks import one_of
from hazardry.core.effects.ratios import ProportionalFit
from hazardry.core.errors import DataError
from hazardry.core.formula.specials import NO_CLUSTER
from hazardry.core.limits import check_memory
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.frailty import gamma_log_laplace
from hazardry.core.results.covariate_paths import Who, answer_rows, for_each_spell, read_newdata, spell_rows, with_rows
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.noise import Basis, Noise, Process, Source
from hazardry.core.results.spells import SPELL, during, spells_of
from hazardry.core.results.uncertainty import Normal
from hazardry.core.rows import FRAILTY, Rows
from hazardry.core.terms.log_risk import LogRisk

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SURVIVED = "(survived)"
"""The key in `Rows.extra` of the hazard that a subject has come through before a time, and of that time."""
_EVER = np.array([np.finfo(float).max])


def parameter_names(predictor: Predictor) -> list[str]:
    """The terms, and then κ if it is estimated."""
    return [*predictor.data.terms, *[predictor.kappa_label] * predictor.free_kappa]


@record("cox")
@dataclass(eq=False, repr=False, kw_only=True)
class CoxFit(ThinnedFit, ProportionalFit):
    """What `cox` returns. Survival is exp(-cumulative hazard), and bands include the coefficients' error.

    Attributes
    ----------
    parameters, covariance : ndarray
        The coefficients, then κ for the extended model; and the inverse of the observed information, or the
        sandwich if the fit is `robust`.
    robust : bool or "coefficients"
    frailty_variance : float or None
    """

    ties: str
    relative_risk: str
    center: bool
    parameters: np.ndarray
    covariance: np.ndarray
    log_frailties: np.ndarray | None = None
    frailty_variance: float | None = None
    frailty_variance_sd: float | None = None
    robust: bool | str = False

    @property
    def title(self) -> str:
        return "Cox regression"

    def details(self) -> dict[str, str]:
        link = "mixed" if self.data.logistic.any() else self.relative_risk
        lines = {"Method": f"{link} relative risk, {self.ties.capitalize()} ties"}
        if self.robust:
            lines["Errors"] = self._describe_units() + "; the baseline's are not robust" * (self.robust is not True)
        lines["Log likelihood"] = f"{self.log_likelihood:.4f}"
        return lines | (chi_squared_lines(self.tests()) if self.data.terms else {})

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The coefficients with Wald intervals and tests.

        `kappa` and `frailty_variance` have profile-likelihood intervals, and likelihood-ratio tests of being 0.
        A robust fit has Wald's for `kappa` too.
        """
        table = wald_table(self.coefficients(), prob) if self.data.terms else super().summary(prob)
        if self.relative_risk == "extended" and not self.robust:
            kappa, sd = self.parameters[-1], np.sqrt(self.covariance[-1, -1])
            limits = profile_interval(self._kappa_profile(), kappa, min(sd, 0.25), prob, kappa - 20, kappa + 20)
            deviance = max(2 * (self.log_likelihood - self.kappa_profile([0.0]).iloc[0]), 0.0)
            table.loc[self._predictor.kappa_label] = [kappa, sd, *limits, special.chdtrc(1, deviance)]
        if self.frailty_variance is not None:
            profile = Profile(self._problem, self.data.cluster, self.parameters)
            start = max(self.frailty_variance, VARIANCE_RANGE[0])
            lower, upper = profile_interval(profile, start, 0.1 + start / 4, prob, *VARIANCE_RANGE)
            deviance = 2 * (self.log_likelihood - self._problem.maximise().value)
            p_value = special.chdtrc(1, deviance) / 2 if deviance > 0 else 1.0  # 0 is on the boundary
            table.loc["frailty_variance"] = [
                self.frailty_variance,
                self.frailty_variance_sd,
                max(lower, 0.0),
                upper,
                p_value,
            ]
        return table

    def coefficients(self) -> Estimate:
        """The coefficients, over `term`."""
        gradient = np.eye(len(self._names))
        return labelled(
            "Coefficient", Normal(self.parameters, Noise.linear(self._small_source, gradient)), {"term": self._names}
        )

    def tests(self) -> pd.DataFrame:
        """The Wald, score and likelihood-ratio tests that every coefficient is 0.

        They treat κ as known, at its estimate. With a frailty there is only the Wald test. A robust fit has robust
        Wald and score tests, and no likelihood-ratio test.
        """
        p = len(self.data.terms)
        if p == 0:
            raise DataError("This fit has no coefficients to test.")
        beta, null = self.parameters[:p], np.append(np.zeros(p), self.parameters[p:])
        units = self._units if self.robust else None
        statistics = {"Wald": chi_squared(beta, self.covariance[:p, :p], units)}
        if self.frailty_variance is None:
            state = self._problem.at(null)
            x = self._problem.log_risk.jacobian(null)[:, :p]
            x = x - x.mean(axis=0)
            score = state.score @ x
            if units is None:
                statistics["Score"] = chi_squared(score, state.information(x), None)
                statistics["Likelihood-ratio"] = max(2 * (self.log_likelihood - state.value), 0.0)
            else:
                of_units = units @ state.score_residuals(x)
                statistics["Score"] = chi_squared(score, of_units.T @ of_units, units)
        return chi_squared_table(statistics, p)

    def kappa_profile(self, kappas: Any) -> pd.Series:
        """The profile log partial likelihood of the extended model at some values of κ."""
        if not self._predictor.free_kappa:
            raise DataError('Only a fit with relative_risk="extended" has a κ to profile.')
        index = pd.Index(np.atleast_1d(kappas).astype(float), name="kappa")
        return pd.Series([self._kappa_profile()(kappa) for kappa in index], index, name="log_likelihood")

    def cumulative_baseline(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """The Breslow estimate of A(t), the cumulative hazard at a relative risk of 1, for each stratum."""

        def baseline(rows: Rows, times: np.ndarray) -> Normal:
            return self._hazard_sums(np.zeros(len(rows.x)), np.zeros((len(rows.x), len(self._names))), rows, times)

        return self._curve("Cumulative baseline hazard", baseline, self._rows(None, given), times)

    def population_survival(self, newdata: Any = None, times: Any = None, *, given: float | None = None) -> Estimate:
        """Survival averaged over the gamma frailty. Its band treats the frailty variance as known.

        Those who survive past `given` tend to have the lower frailties, which is allowed for.
        """
        self._require_frailty()
        who = read_newdata(self.data, newdata, None)
        rows = spell_rows(who)
        who = self._who(with_rows(who, rows.having(FRAILTY, np.full((len(rows.x), 1), NO_CLUSTER - 1))), given, None)
        return self._curve("Population survival", self._survival, who, times, "survival")

    def frailties(self) -> Estimate:
        """Each cluster's estimated frailty, over `cluster`."""
        self._require_frailty()
        p, frailty = len(self.parameters), np.exp(self._penalised.omega)
        noise = Noise.linear(self._source, np.eye(len(frailty), p + len(frailty), p) * frailty[:, None])
        return labelled("Frailty", Normal(frailty, noise, "log"), {"cluster": self.data.clusters})

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals, indexed like the data. A weighted row has the residual of one of its repeats.

        "cox-snell" is the row's cumulative hazard while at risk, and "martingale" its event less that.
        "schoenfeld" has a row for each event, by `time`: the covariates less their mean in the risk set.
        "scaled-schoenfeld" is that times the events and the covariance, plus the coefficients; it estimates
        β(t). "score" is what the row adds to the score, and "dfbeta" about how far it moves each coefficient;
        neither is multiplied by the row's weight.
        """
        one_of("kind", kind, ("martingale", "cox-snell", "schoenfeld", "scaled-schoenfeld", "score", "dfbeta"))
        if kind in ("score", "dfbeta"):
            if self.ties == "exact":
                raise DataError('The exact likelihood is no sum over rows, so it has no such residuals. Use "efron".')
            scores = self._state.score_residuals(self._problem.log_risk.jacobian(self.parameters))
            scores = scores if kind == "score" else scores @ self._inverse_information
            return pd.DataFrame(scores[self.data.row_of], self.data.frame.index, self._names)
        if "schoenfeld" in kind:
            return self._residuals.table(scaled=kind != "schoenfeld")
        expected = self._state.expected
        values = expected if kind == "cox-snell" else self._state.risk.event - expected
        return pd.Series(values[self.data.row_of], self.data.frame.index, name=kind)

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """Grambsch and Therneau's (1994) score test of β(t) = β + θ g(t), for each term and for all (`GLOBAL`).

        g is "km" (one minus the Kaplan-Meier curve), "rank", "identity" or "log". A robust fit has a robust test.
        """
        return self._residuals.test(transform)

    def plot_schoenfeld(self) -> "Figure":
        """Scaled Schoenfeld residuals against time with a smooth, a panel a term. Flat is proportional."""
        return self._residuals.plot()

    def plot_log_cumulative_hazards(self, ax: "Axes | None" = None) -> "Axes":
        """The log of each stratum's cumulative baseline hazard. Parallel curves are proportional."""
        if len(self.data.groups) < 2:
            raise DataError("This plot compares strata. Put the covariate to check in strata() and fit again.")
        ax = self.cumulative_baseline().plot(ax, band=False)
        ax.set_yscale("log", nonpositive="mask")
        return ax

    @property
    def _names(self) -> list[str]:
        return parameter_names(self._predictor)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.data, self.relative_risk, self.center, frailty_prior=None)

    @cached_property
    def _problem(self) -> CoxProblem:
        return CoxProblem.of(self._predictor, self.ties)

    @property
    def _residuals(self) -> Residuals:
        gradient = self._problem.log_risk.jacobian(self.parameters)
        estimates = self._names, self.parameters, self.covariance, self._inverse_information
        return Residuals(self.data, *estimates, self._state, gradient, self._units if self.robust else None)

    @cached_property
    def _inverse_information(self) -> np.ndarray:
        if not self.robust:
            return self.covariance
        information = self._problem.derivatives(self.parameters, self._state)[1]
        return self._problem.covariance(Maximum(self.parameters, self.log_likelihood, information, True, np.zeros(0)))

    @cached_property
    def _units(self) -> Any:
        return units_of(self.data)

    @property
    def _has_costly_errors(self) -> bool:
        return self.robust is True

    def _describe_units(self) -> str:
        return describe_units(self.data)

    @cached_property
    def _jackknife(self) -> Jackknife:
        gradient = self._problem.log_risk.jacobian(self.parameters)
        return Jackknife(self._state, self._units, gradient, self._inverse_information)

    @property
    def _basis(self) -> Basis | None:
        """What the errors are derived from, unless they have independent increments."""
        return self._jackknife if self.robust is True else None

    @cached_property
    def _penalised(self) -> Penalised:
        variance = max(self._require_frailty(), VARIANCE_RANGE[0])
        return Penalised(
            self._problem, self.data.cluster, variance, np.append(self.parameters, np.asarray(self.log_frailties))
        )

    @cached_property
    def _state(self) -> PartialLikelihood:
        return self._problem.at(self.parameters) if self.frailty_variance is None else self._penalised.state

    @cached_property
    def _small_source(self) -> Process:
        return Source(self.covariance[None]) if self._basis is None else CoefficientErrors(self._basis)

    @cached_property
    def _source(self) -> Process:
        """The error of all the parameters, with any log frailties."""
        return self._small_source if self.frailty_variance is None else Source(self._penalised.covariance()[None])

    @cached_property
    def _steps_of_baseline(self) -> tuple[np.ndarray, Process]:
        """For each factor: its step and minus the step's gradient, side by side; and the steps' own error."""
        state, size = self._state, len(self.parameters) + len(self.data.clusters)
        if self.frailty_variance is None:
            means = state.means(self._problem.log_risk.jacobian(self.parameters))
        else:
            check_memory("Bands under this frailty", len(state.hazard) * size, "Use a Bayesian model for curves.")
            blocks = np.array_split(np.eye(size), 1 + size * len(self.data.x) // 2_000_000, axis=1)
            means = np.hstack([state.means(self._penalised.spread(block)) for block in blocks if block.size])
        steps = state.hazard[:, None] * np.column_stack([np.ones(len(means)), means])
        if self._basis is not None:
            return steps, StepErrors(self._basis, len(self.parameters) + state.factors.slots_before)
        return steps, Source((state.hazard / state.total)[:, None, None])

    def _hazard_sums(self, log_risk: np.ndarray, gradient: np.ndarray, rows: Rows, times: np.ndarray) -> Normal:
        """The cumulative hazard at given log relative risks, whose gradient in the parameters is given too."""
        (steps, own_error), slot, risk = (self._steps_of_baseline, self._problem.factors.slot, self._problem.risk)
        start, stop = steps_up_to(risk.time[slot], risk.group[slot], rows, times)
        r = np.repeat(np.exp(np.minimum(log_risk - self._state.shift, 300.0)), len(times))
        sums = running_sums(steps, start, stop) * r[:, None]
        slope = -sums[:, 1:]
        slope[:, : gradient.shape[1]] += sums[:, :1] * np.repeat(gradient, len(times), axis=0)
        noise = Noise.between(own_error, start, stop, r) + Noise.linear(self._source, slope)
        return Normal(sums[:, 0], noise, "log", (0.0, np.inf))

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        """At the mean frailty of those who reach the start of each row's spell."""
        hazard = self._at_mean_frailty(rows, times)
        if _SURVIVED not in rows.extra:
            return hazard
        (earlier, since), spread = rows.extra[_SURVIVED].T, self._frailty_spread(rows)
        passed = self._at_mean_frailty(during(rows.without(SPELL), since, spells_of(rows)[0]), _EVER)
        selection = passed.scaled(spread, 1 + spread * earlier).take(np.repeat(np.arange(len(rows.x)), len(times)))
        return hazard.combine(operator.truediv, selection, False).on_scale_of(hazard)

    def _at_mean_frailty(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._hazard_sums(*self._with_frailty(self._predictor.log_risk(rows), rows), rows, times)

    def _with_frailty(self, log_risk: LogRisk, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """log r and its gradient, with the estimated frailty of each row whose cluster was fitted."""
        value, gradient = log_risk(self.parameters), log_risk.jacobian(self.parameters)
        cluster = rows.extra[FRAILTY][:, 0] if FRAILTY in rows.extra else np.zeros(0)
        if self.frailty_variance is None or (cluster <= NO_CLUSTER).all():
            return value, gradient
        member = 1.0 * (cluster[:, None] == np.arange(len(self.data.clusters)))
        return value + member @ np.asarray(self.log_frailties), np.hstack([gradient, member])

    def _frailty_spread(self, rows: Rows) -> np.ndarray:
        """The variance of each row's frailty over its squared mean, given the data. Each event adds 1 to its shape."""
        if not self.frailty_variance or FRAILTY not in rows.extra:
            return np.zeros(len(rows.x))
        data, cluster = self.data, rows.extra[FRAILTY][:, 0].astype(np.int64)
        events = np.append(np.bincount(data.cluster, data.weights * data.outcome.event), 0.0)
        return (cluster != NO_CLUSTER) / (1 / self.frailty_variance + events[np.maximum(cluster, -1)])

    def _among_survivors(self, who: Who, given: float | None) -> Who:
        rows = spell_rows(who)
        if (given is None and who is rows) or not self._frailty_spread(rows).any():
            return who
        own = self._at_mean_frailty(rows, _EVER).value
        earlier = pd.Series(own).groupby(for_each_spell(who, np.arange(len(answer_rows(who).x)))).cumsum() - own
        return with_rows(who, rows.having(_SURVIVED, np.column_stack([earlier, spells_of(rows)[0]])))

    def _survival(self, rows: Rows, times: np.ndarray) -> Normal:
        """The mean over what is not known of each row's frailty."""
        hazard, spread = self._cumulative_hazard(rows, times), np.repeat(self._frailty_spread(rows), len(times))
        if spread.any():
            noise = hazard.noise * (1 / (1 + spread * hazard.value))
            hazard = replace(hazard, value=-gamma_log_laplace(hazard.value, spread), noise=noise)
        return hazard.as_survival()

    def _log_risk_estimates(self, rows: Rows) -> np.ndarray:
        return self._with_frailty(self._predictor.log_risk(rows), rows)[0]

    def _linear_predictor(self, rows: Rows) -> Normal:
        linear, p = self._predictor.log_risk(rows).linear_part(), len(self.data.terms)
        value, gradient = self._with_frailty(linear, rows)
        if gradient.shape[1] > p:
            return Normal(value, Noise.linear(self._source, gradient))
        return Normal(
            value, Noise.linear(self._small_source, np.pad(gradient, [(0, 0), (0, len(self.parameters) - p)]))
        )

    def _jump_times(self) -> np.ndarray:
        return np.unique(self._problem.risk.time[self._problem.factors.slot])

    def _values_per_cell(self) -> int:
        return super()._values_per_cell() + 2 * len(self.data.clusters)

    def _kappa_profile(self) -> Callable[[float], float]:
        p = len(self.data.terms)

        def profile(kappa: float) -> float:
            starts = (self.parameters[:p], np.zeros(p))
            return max(self._problem.maximise(np.append(start, kappa), p).value for start in starts)

        return profile

    def _require_frailty(self) -> float:
        if self.frailty_variance is None:
            raise DataError('This fit has no frailty. Fit it with frailty="column".')
        return self.frailty_variance
