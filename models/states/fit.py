"""`MultiStateFit`: state probabilities, draw by draw, from the posterior paths of every transition."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hazardry.baselines.states.markov import MarkovTest
from hazardry.core.archive import record
from hazardry.core.effects.ratios import LogRatios, RatiosFit
from hazardry.core.errors import Caution, DataError, ExtrapolationWarning, warn
from hazardry.core.likelihood.distributions import ConstantRate
from hazardry.core.outcomes import Outcome
from hazardry.core.outcomes.transition import FROM_STATE, Transition
from hazardry.core.priors.tail import Tail
from hazardry.core.results.covariate_paths import Curve
from hazardry.core.results.estimate import Estimate
from hazardry.core.results.spells import Gaps, spells_of
from hazardry.core.results.uncertainty import Draws, Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.states.stacking import Stacking
from hazardry.core.subjects.succession import entry_of
from hazardry.core.terms.centring import RISK_SET
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.models.composed.fit import ComposedFit
from hazardry.models.curves.curves import Curves
from hazardry.models.states.counts import mean_counts, widened
from hazardry.models.states.curves import StateCurves
from hazardry.models.states.hazards import stacked_fit
from hazardry.models.states.many import ManySubjects

_FEW_ROWS, _DRAWS_CHECKED = 4, 20


@record("multi_state_cox")
@dataclass(eq=False, repr=False, kw_only=True)
class MultiStateFit(MarkovTest, BayesianFit, RatiosFit):
    """The posterior of `CauseSpecificCox` or `MultiStateCox`.

    In every draw the state probabilities are from 0 to 1 and add to 1. If subjects start in several states, their
    shares are drawn from the Dirichlet distribution of the counts at the first transition.

    Attributes
    ----------
    baseline, terms, shared, shared_baseline
        As they were given to the model.
    baseline_priors : list
        With the defaults filled in: for each transition's Beta processes, or for each of the gamma chains. A
        smooth baseline has one for all.
    tail : Tail or None
        What each hazard does past the follow-up, if that is not left to its prior.
    """

    baseline: str
    baseline_priors: list[Any]
    terms: Any
    shared: Any
    center: bool | str
    tail: Tail | None = None
    shared_baseline: Any = None

    relative_risk, _takes_discount = "exp", False

    @property
    def title(self) -> str:
        kind = "cause-specific" if self._stacking.dimension == "cause" else "multi-state"
        kind = "recurrent-event" if self._has_counts else kind
        return f"{self.baseline.capitalize()}{'-rate' * (self.baseline == ConstantRate.name)} {kind} Cox model"

    def details(self) -> dict[str, str]:
        tail = {} if self.tail is None else {"Past the follow-up": str(self.tail)}
        return self._transition_details() | super().details() | tail

    def coefficients(self, times: Any = None) -> Estimate:
        """The coefficients, over terms such as `relapse: age`, followed by any learnt scales.

        Parameters
        ----------
        times
            If given, the result is each plain coefficient at those times, which differ for a `tv()` term.

        Returns
        -------
        Estimate
            Over `term`, and any `time`.
        """
        return self._stacked.coefficients(times)

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """The test of that name for a single event, for each plain coefficient and for all (`GLOBAL`)."""
        return self._stacked.test_proportional_hazards(transform)

    def predictive_check(
        self, times: Any = None, replications: int = 400, random_seed: int = 0, *, by: Any = None
    ) -> Estimate:
        """As for a single event, for failure from any cause. A `Transition` outcome has no such check."""
        if self._stacking.dimension != "cause":
            call, twin = (
                ("mean_count", "nelson_aalen") if self._has_counts else ("state_probabilities", "aalen_johansen")
            )
            raise DataError(
                f"This check needs one row for each subject. Compare standardize().{call}() with the curves of "
                f"hz.baselines.{twin} instead."
            )
        return super().predictive_check(times, replications, random_seed, by=by)

    def random_effects(self, term: str | None = None) -> Estimate:
        """Each cluster's effect on the log hazard of each transition.

        Parameters
        ----------
        term
            The grouping, such as "centre", if only its effects are wanted.

        Returns
        -------
        Estimate
            Over `row`, with the labels `group`, `cluster` and `effect`.
        """
        return self._stacked.random_effects(term)

    def frailties(self) -> Estimate:
        """Each cluster's frailty, over `cluster`."""
        return self._stacked.frailties()

    @cached_property
    def _stacking(self) -> Stacking:
        return Stacking(self.data.whole, self.terms, self.shared, bool(self.center), self.shared_baseline, self.clock)

    @cached_property
    def _stacked(self) -> ComposedFit:
        shared = {field.name: getattr(self, field.name) for field in fields(BayesianFit)}
        center = RISK_SET if self.center == RISK_SET else False  # the stacking has done any fixed centring
        shared |= {"data": self._stacking.data, "relative_risk": "exp", "center": center}
        return stacked_fit(self.baseline, self.baseline_priors, self._stacking, self.tail, **shared)

    def _log_ratios(self) -> LogRatios:
        def others(after: Rows, before: Rows, shares: np.ndarray) -> dict[str, Uncertainty]:
            (new, source, transition), old = self._stacking.rows(after), self._stacking.rows(before).rows
            each = {
                str(name): self._stacked._beyond_plain(new, old, shares[:, source] * (transition == number))
                for number, name in enumerate(self._stacking.names)
            }
            return {name: self._draws(values) for name, values in each.items() if values.any()}

        return LogRatios("Hazard ratio", self.coefficients(), self._stacking.places, others)

    def _summary_parts(self) -> list[Estimate]:
        stacked = self._stacked
        if stacked._predictor.size:
            return stacked._summarised
        return stacked._summarised[1:] if self.baseline == ConstantRate.name else [self._summary_curves()]

    def _judged_parts(self) -> list[Estimate]:
        return self._stacked._judged_parts() if self._stacked._predictor.size else self._summarised

    def _cautions(self) -> list[Caution]:
        if self.data.own_variables:
            return super()._cautions()
        stacked = self._stacked
        cautions = stacked._cautions() + self._markov_cautions() + self._dispersion_cautions()
        if self._has_counts and self.data.cluster_column:
            some = np.linspace(0, len(stacked._parameters) - 1, _DRAWS_CHECKED).astype(int)
            frailties = stacked._frailty_variable("frailty")[some][:, stacked.data.cluster]
            log_risks = stacked._predictor.log_risk(stacked.data.fitted_rows)(stacked._parameters[some])
            cautions += self._frailty_cautions(log_risks, np.log(frailties.clip(1e-80)))
        return cautions

    def _point_log_risks(self) -> np.ndarray:
        stacked = self._stacked
        return stacked._predictor.log_risk(stacked.data.fitted_rows)(stacked._parameters.mean(axis=0))

    def _mean_count(self, rows: Rows, times: np.ndarray) -> Draws:
        counts = self._own_curves.of_all(mean_counts(self._own_curves, rows, times), rows, times)
        return self._draws(counts if self._is_prior else widened(counts, self._dispersion(times)))

    @property
    def _has_rate(self) -> bool:  # type: ignore[override]
        return self._stacked._has_rate

    @property
    def _beyond_follow_up(self) -> str:  # type: ignore[override]
        return self._stacked._beyond_follow_up

    @property
    def _advice_past_follow_up(self) -> str:  # type: ignore[override]
        return self._stacked._advice_past_follow_up if self._has_rate else 'To extrapolate, pass baseline="spline".'

    @property
    def _needs_events(self) -> bool:
        if self.baseline != "beta-process":
            return not self._has_rate
        return all(prior._is_vague for prior in self.baseline_priors) and not self._is_prior

    # Predictions.

    @cached_property
    def _own_curves(self) -> StateCurves:
        stacked = self._stacked._own_curves
        return StateCurves(self._extent, self._stacking, stacked, self._shares, self._default_start)

    @cached_property
    def _curves(self) -> Curves:
        self._require_absorbing()
        return self._own_curves

    def _quick(self, curve: Curve, rows: Rows, times: np.ndarray) -> Uncertainty | None:
        if len(rows.x) <= _FEW_ROWS or (sets := self._sets_of(curve)) is None:
            return None
        self._own_curves.check_size(rows, times[-1])
        return ManySubjects(
            self._own_curves, rows, times, sets, curve in (self._area, self._areas), curve == self._area
        )

    def _state_probabilities(self, rows: Rows, times: np.ndarray) -> Draws:
        curves = self._own_curves
        return self._draws(curves.of_all(curves.flows(rows, times, lambda one: one.probabilities), rows, times))

    def _time_in_state(self, rows: Rows, tau: float) -> Draws:
        curves, ends, starts = self._own_curves, np.array([0.0, tau]), np.maximum(spells_of(rows)[0], 0.0)[:, None]
        both = curves.flows(rows, ends, lambda one: np.stack([one.areas, one.probabilities[..., 0]], 1))
        areas, at_start = np.moveaxis(curves.of_all(both, rows, ends), 2, 0)
        return self._draws(np.maximum(areas - np.minimum(starts, tau) * at_start * (starts > 0), 0.0))

    def _transition_hazards(self, rows: Rows, times: np.ndarray) -> Draws:
        return self._stacked._own_cumulative_hazard(rows, times)

    def _log_risk_estimates(self, rows: Rows) -> None:
        return None

    def _replicate(self, rows: Rows, seen: Outcome, rng: np.random.Generator) -> np.ndarray:
        """Each transition out of a row's state draws a time, and the first is taken."""
        if self._is_prior and self.baseline == "partial-likelihood":
            return np.full((len(rows.x), 3), np.nan)
        copies, moves, entry = self._stacking.rows(rows), self._stacking.moves, entry_of(seen)
        is_open = moves[copies.transition, 0] == Transition.of(seen).state[copies.source]
        source, end = copies.source[is_open], self._time_scale
        rises, first = rng.standard_exponential((1, len(source))), np.zeros(1, dtype=np.int64)
        times = self._stacked._own_curves.passage_times(copies.rows.take(is_open), rises, first, end, entry[source])[0]
        drawn = np.tile([end, np.inf, -1.0], (len(rows.x), 1))
        order = np.lexsort([rng.random(len(times)), -times])
        order = order[times[order] <= end]  # of several for one row, the last to be written is the earliest
        target = moves[copies.transition[is_open], 1] - (self._stacking.dimension == "cause")
        drawn[source[order]] = np.column_stack([times, times, target])[order]
        return drawn

    @cached_property
    def _shares(self) -> list[np.ndarray]:
        """For each stratum, draws of the distribution of the first state."""
        shares = []
        for group, counts in enumerate(self._stacking.at_start()[1]):
            shape = (int(np.prod(self._shape)), len(counts))
            if np.count_nonzero(counts) == 1:
                shares.append(np.broadcast_to(counts / counts.sum(), shape))
            else:
                never_changes = np.random.RandomState([self.path_seed % 2**32, group])  # as NumPy promises
                gammas = never_changes.standard_gamma(counts, shape)
                shares.append(gammas / gammas.sum(axis=1, keepdims=True))
        return shares

    def _check_gaps(self, rows: Rows, times: np.ndarray, is_rate: bool = False) -> np.ndarray:
        """A start in a named state also rests on the prior wherever nobody is at risk in that state."""
        flags = super()._check_gaps(rows, times, is_rate)
        if FROM_STATE not in rows.extra or not self._fills_gaps:
            return flags
        state, copies = rows.extra[FROM_STATE][:, 0], self._stacking.rows(rows)
        unseen, out = np.ones_like(flags), self._stacking.moves[copies.transition, 0] == state[copies.source]
        own_times = times if times.ndim == 1 else times[copies.source[out]]
        unseen[copies.source[out]] = self._unseen(copies.rows.take(out), own_times)
        if (is_news := (unseen & ~flags & (times <= self._follow_up[rows.group, None])).any(axis=1)).any():
            warn(
                ExtrapolationWarning,
                f"Nobody is at risk in the state {self.states[state[is_news.argmax()]]!r} for part of this time, so "
                "the hazards out of it rest on the prior there. The results are marked extrapolated. Change given= or "
                "the times.",
            )
        return flags | unseen

    def _unseen(self, rows: Rows, times: np.ndarray) -> np.ndarray:
        return super()._unseen(rows, times) | (self._stacked_gaps.crossed(rows, times) & self._fills_gaps)

    @cached_property
    def _stacked_gaps(self) -> Gaps:
        return Gaps(self._stacking.data)
