"""Whether a subject's past tells of its future: the time of entering a state, and earlier recurrences."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hazardry.baselines.influence import needs_robust_errors
from hazardry.baselines.partial.likelihood import Factors, PartialLikelihood
from hazardry.baselines.proportional.checks import chi_squared
from hazardry.core.errors import AssumptionWarning, Caution, DataError, TiesWarning, listing
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes.transition import Transition
from hazardry.core.rows import CLUSTER
from hazardry.core.states.transitions import TransitionsFit
from hazardry.core.thresholds import FEWEST_TIED_RECURRENCES, HEAVY_TIE, MARKOV_LEVEL, OVERDISPERSION, UNSHARED_FRAILTY


@dataclass(eq=False, repr=False, kw_only=True)
class MarkovTest(TransitionsFit):
    """The checks read the martingale residuals of the stacked rows, at the fit's estimates."""

    def test_markov(self) -> pd.DataFrame:
        """Whether the time of entering a state predicts leaving it, for each transition and for all (`GLOBAL`).

        It is the score test for adding that time as a covariate, and it needs `id=`. Under a reset clock it tests
        whether the time since entering is all that matters.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `p_value`.

        References
        ----------
        Putter, Fiocco and Geskus (2007). Tutorial in biostatistics: competing risks and multi-state models. Statistics
        in Medicine 26, 2389-2430.
        """
        stacking, data = self._stacking, self._stacking.original
        if type(data.outcome) is not Transition or data.identifiers is None:
            raise DataError("test_markov() needs a Transition(...) outcome and id=, which say when each state began.")
        state, order = self._residual_state
        rows, subject = data.outcome.take(data.row_of), pd.factorize(data.identifiers)[0]
        entered, source = rows.times_entered(subject), stacking.source[order]
        # For one who is first seen late, that time stands for its entry to the state.
        first_seen = pd.Series(rows.entry).groupby(subject).transform("min").to_numpy()
        entered = (np.maximum(entered, first_seen) - rows.origin) / np.ptp(rows.times) * rows.can_be_entered[rows.state]
        z = entered[source, None] * (stacking.transition[order, None] == np.arange(len(stacking.moves)))
        x = stacking.data.x[stacking.data.row_of[order]]
        information, p = state.information(np.hstack([x / stacking.data.x_spread, z])), x.shape[1]
        z -= x / stacking.data.x_spread @ np.linalg.lstsq(information[:p, :p], information[:p, p:])[0]
        is_tested = np.diag(state.information(z)) > 1e-8 * state.risk.weights @ (state.expected[:, None] * z**2) + 1e-12
        if not is_tested.any():
            raise DataError("No state is entered at times that differ and then left, so there is nothing to test.")
        z, units = z[:, is_tested], self._units(order) if needs_robust_errors(data) else None
        score, variance = state.score @ z, state.information(z)
        if units is not None:
            variance = (influence := units @ state.score_residuals(z)).T @ influence
        statistics, df = [*score**2 / np.diag(variance), chi_squared(score, variance, units)], [1] * len(score)
        table = {"statistic": statistics, "df": [*df, len(df)], "p_value": special.chdtrc([*df, len(df)], statistics)}
        return pd.DataFrame(table, pd.Index([*np.array(stacking.names)[is_tested], "GLOBAL"], name="transition"))

    @abstractmethod
    def _point_log_risks(self) -> np.ndarray:
        """Of the stacked rows."""

    def _markov_cautions(self) -> list[Caution]:
        try:
            table = self.test_markov()
        except DataError:
            return []
        if self.clock == "reset" or not (p := table["p_value"].iloc[-1]) < MARKOV_LEVEL:
            return []
        each = table["p_value"].iloc[:-1]
        message = (
            f"The time of entering a state predicts leaving it (p = {p:.2g}, most plainly in "
            f"{listing([each.idxmin()])}), which a Markov model denies. Predictions from it may be far off. See "
            'test_markov(), and try clock="reset" in hz.MultiStateCox or hz.baselines.cox.'
        )
        return [(AssumptionWarning, message)]

    def _dispersion(self, times: np.ndarray) -> np.ndarray:
        """The robust sd of the recurrences' cumulative rate at some times, over the model's. It is at least 1."""
        (state, order), stacking = self._residual_state, self._stacking
        risk, slot, units = state.risk, state.factors.slot, self._units(order)
        share = (stacking.transition_of_stratum[risk.group[slot]] == 0) / state.total
        ratios = np.ones(len(times))
        for some in np.array_split(np.arange(len(times)), 1 + len(times) * len(order) // 2_000_000):
            weights = share[:, None] * (risk.time[slot, None] <= times[some])
            robust, model = (
                ((units @ state.martingale_sums(weights)) ** 2).sum(axis=0),
                state.factors.power @ weights**2,
            )
            ratios[some] = np.sqrt(robust / np.maximum(model, 1e-300)).clip(1.0)
        return ratios

    def _dispersion_cautions(self) -> list[Caution]:
        if not self._has_counts or not self.data.terms:
            return []
        ratio = self._dispersion(self._typical_times()).max()
        message = (
            "Some subjects are more prone to recurrences than their covariates explain, so the intervals of the "
            f"coefficients may be {ratio:.1f} times too narrow. Those of mean_count() allow for it. For the "
            "coefficients use hz.baselines.cox, whose errors are robust."
        )
        return [(AssumptionWarning, message)] * bool(ratio > OVERDISPERSION)

    def _frailty_cautions(self, log_risks: np.ndarray, log_frailties: np.ndarray) -> list[Caution]:
        """From some draws for the stacked rows: the score test that the terminal hazard has the frailty to the power 1.

        If the model is right, the statistic of each draw is standard normal (Johnson 2007), and their mean varies less.
        """
        (state, order), stacking = self._residual_state, self._stacking
        rows, statistics = stacking.data.row_of[order], []
        for log_risk, log_frailty in zip(log_risks[:, rows], log_frailties[:, rows], strict=True):
            one, z = PartialLikelihood(state.risk, state.factors, log_risk), log_frailty * stacking.transition[order]
            statistics.append(one.score @ z / np.sqrt(one.information(z[:, None]).item() + 1e-300))
        message = (
            "frailty= multiplies the hazards of the recurrences and of the terminal event alike, but it bears "
            f"{'less' if np.mean(statistics) < 0 else 'more'} on the terminal event in these data. So the curves and "
            "counts are biased. Leave frailty= out: the band of mean_count() allows for subjects who differ."
        )
        return [(AssumptionWarning, message)] * bool(abs(np.mean(statistics)) > UNSHARED_FRAILTY)

    def _coarse_count_cautions(self) -> list[Caution]:
        """For Efron's rule, which takes tied recurrences for ones that came apart in a shrinking risk set."""
        risk = self._residual_state[0].risk
        events = risk.n_events * (self._stacking.transition_of_stratum[risk.group] == 0) * (risk.n_events > 1)
        share = events @ (events / risk.n_at_risk.clip(1e-300)) / max(events.sum(), 1.0)
        message = (
            f"A typical tied recurrence is shared by {share:.0%} of those at risk. Efron's rule then makes the mean "
            'counts of different subjects differ too much. Pass ties="breslow".'
        )
        return [(TiesWarning, message)] * bool(share > HEAVY_TIE and events.sum() >= FEWEST_TIED_RECURRENCES)

    @cached_property
    def _residual_state(self) -> tuple[PartialLikelihood, np.ndarray]:
        """The partial likelihood of the stacked rows, none of them merged; and the order that it takes them in."""
        data = self._stacking.data
        risk, order = RiskSets.of_unsorted(data.outcome.take(data.row_of), data.row_weights, data.group[data.row_of])
        return PartialLikelihood(risk, Factors.of(risk, "breslow"), self._point_log_risks()[data.row_of[order]]), order

    def _units(self, order: np.ndarray) -> Any:
        """As `units_of`, for those rows."""
        from scipy import sparse

        data, source = self._stacking.original, self._stacking.source[order]
        unit, weights = pd.factorize(data.identifiers)[0], data.row_weights ** (1.0 if data.is_sampled else 0.5)
        if CLUSTER in data.readers:
            unit, weights = data.fitted_rows.extra[CLUSTER][data.row_of, 0].astype(np.int64), data.row_weights
        return sparse.csr_array((weights[source], (unit[source], np.arange(len(source)))))
