"""What `aalen_johansen` gives for a `Transition` outcome, and `cox` for that or a `Competing` one."""

from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from hazardry.baselines.influence import describe_units
from hazardry.baselines.partial.likelihood import CoxProblem
from hazardry.baselines.proportional.estimation import estimate
from hazardry.baselines.states.fit import ProductFit
from hazardry.baselines.states.reset import ResetProductFit
from hazardry.baselines.states.stacked_fit import StackedFit, stacked_units
from hazardry.core.archive import record
from hazardry.core.checks import one_of
from hazardry.core.data import SurvivalData
from hazardry.core.effects.ratios import LogRatios, RatiosFit
from hazardry.core.errors import warn
from hazardry.core.fits.fit import warn_of
from hazardry.core.outcomes.transition import FROM_STATE
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.results.covariate_paths import Who, spell_rows
from hazardry.core.results.estimate import Estimate
from hazardry.core.states.stacking import Stacking


@record("aalen_johansen_states")
@dataclass(eq=False, repr=False, kw_only=True)
class TransitionFit(ProductFit):
    """What `aalen_johansen` returns for a `Transition` outcome.

    `survival` is the chance of not yet being absorbed, and `cumulative_hazard` is minus its logarithm.
    """

    def __post_init__(self) -> None:
        _ = self._stacked  # refuses data without events

    @property
    def title(self) -> str:
        return "Nelson-Aalen with a terminal event" if self._has_counts else "Aalen-Johansen"

    def details(self) -> dict[str, str]:
        return super().details() | {
            "Intervals": f"{'log' if self._has_counts else 'log-log'}; {describe_units(self.data)}"
        }

    def _who(self, newdata: Any, given: float | None, subject: str | None, is_rate: bool = False) -> Who:
        """Curves from the start hold for any process. Those from a later state need the Markov property."""
        who = super()._who(newdata, given, subject, is_rate)
        if FROM_STATE in (rows := spell_rows(who)).extra and self._outcome.can_be_entered[rows.extra[FROM_STATE]].any():
            for caution in self._markov_cautions():
                warn(*caution)
        return who

    @cached_property
    def _stacked(self) -> StackedFit:
        return _stacked_fit(Stacking(self.data), "breslow", "all", True, np.zeros(0), np.zeros((0, 0)), np.nan)


@record("cox_states")
@dataclass(eq=False, repr=False, kw_only=True)
class TransitionCoxFit(ProductFit, RatiosFit):
    """What `cox` returns for a `Competing` or `Transition` outcome.

    `survival` is the chance of not yet being absorbed, and `cumulative_hazard` is minus its logarithm. Bands include
    the error of the coefficients.

    Attributes
    ----------
    parameters, covariance : ndarray
        The coefficients of all the transitions, and their covariance.
    terms, shared, shared_baseline, heavy_ties
        As they were given to `cox`.
    """

    ties: str
    robust: bool | str
    terms: Any
    shared: Any
    parameters: np.ndarray
    covariance: np.ndarray
    heavy_ties: str = "hazards"
    shared_baseline: Any = None

    @property
    def title(self) -> str:
        if self._has_counts:
            return "Cox regression of recurrences and a terminal event"
        return f"{'Cause-specific' if self._outcome.by_cause else 'Multi-state'} Cox regression"

    def details(self) -> dict[str, str]:
        return super().details() | self._stacked.details()

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The coefficients with Wald intervals and tests or, if there are none, the curves at a few times."""
        return self._stacked.summary(prob) if len(self.parameters) else super().summary(prob)

    def coefficients(self) -> Estimate:
        """The coefficients, over terms such as `relapse: age`."""
        return self._stacked.coefficients()

    def tests(self) -> pd.DataFrame:
        """The Wald, score and likelihood-ratio tests that every coefficient is 0. The last is never robust."""
        return self._stacked.tests()

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """The test of that name for a single event, for each coefficient and for all (`GLOBAL`)."""
        return self._stacked.test_proportional_hazards(transform)

    def residuals(self, kind: str = "martingale") -> pd.DataFrame:
        """The "martingale" or "cox-snell" residuals, with a column for each transition; empty where not at risk."""
        one_of("kind", kind, ("martingale", "cox-snell"))
        stacking = self._stacked.stacking
        values = np.full((len(self.data.frame), len(stacking.names)), np.nan)
        values[stacking.source, stacking.transition] = self._stacked.residuals(kind).to_numpy()
        return pd.DataFrame(values, self.data.frame.index, pd.Index(stacking.names, name=stacking.dimension))

    def _log_ratios(self) -> LogRatios:
        return LogRatios("Hazard ratio", self.coefficients(), self._stacking.places)

    @cached_property
    def _stacked(self) -> StackedFit:
        stacking = Stacking(self.data, self.terms, self.shared, True, self.shared_baseline, self.clock)
        as_shares = "heavy ties" if self.heavy_ties == "shares" and not stacking.shares_baselines else "none"
        return _stacked_fit(
            stacking, self.ties, as_shares, self.robust, self.parameters, self.covariance, self.log_likelihood
        )


@record("cox_states_reset")
@dataclass(eq=False, repr=False, kw_only=True)
class ResetCoxFit(ResetProductFit, TransitionCoxFit):
    """What `cox` returns with `clock="reset"`. It has the calls of `TransitionCoxFit`."""


def fit_transitions(
    rows: SurvivalData[Any],
    ties: str,
    robust: bool | str,
    terms: Any,
    shared: Any,
    heavy_ties: str,
    baselines: Any,
    clock: str,
) -> TransitionCoxFit:
    """Maximise the partial likelihood of all the transitions together."""
    stacking = Stacking(rows, terms, shared, True, baselines, clock)
    stacking.check_rank()
    predictor = Predictor(stacking.data, frailty_prior=None)
    make = partial(
        ResetCoxFit if clock == "reset" else TransitionCoxFit,
        data=rows,
        shared_baseline=deepcopy(baselines),
        ties=ties,
        robust=robust,
        terms=deepcopy(terms),
        shared=deepcopy(shared),
        heavy_ties=heavy_ties,
    )
    remedy = f"Leave it out of that {stacking.dimension} with terms=."
    fit = estimate(make, predictor, CoxProblem.of(predictor, ties), stacked_units(stacking) if robust else None, remedy)
    is_efron_for_counts = fit._has_counts and ties != "breslow" and len(fit.parameters) > 0
    for caution in fit._coarse_count_cautions() if is_efron_for_counts else fit._markov_cautions():
        warn_of(fit, *caution)
    return fit


def _stacked_fit(
    stacking: Stacking,
    ties: str,
    as_shares: str,
    robust: bool | str,
    parameters: np.ndarray,
    covariance: np.ndarray,
    value: float,
) -> StackedFit:
    return StackedFit(
        data=stacking.data,
        stacking=stacking,
        as_shares=as_shares,
        ties=ties,
        relative_risk="exp",
        center=True,
        robust=robust,
        parameters=parameters,
        covariance=covariance,
        log_likelihood=value,
    )
