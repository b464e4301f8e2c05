"""The table of scores, and calibration.

Those whose state at time t is known stand for those who were censored, with the weight ω = 1 / G. G is the
Kaplan-Meier curve of the censorings in the scored rows, read just before an event, or at t for a survivor.

Every standard error is the infinitesimal jackknife's over the subjects, and allows for G being estimated. The fit is
taken as given: the interval is for how this fit would score on many more such subjects.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from hazardry.core.outcomes import Surv
from hazardry.core.scoring.forecast import Forecast
from hazardry.core.scoring.held_out import Cohort, HeldOut
from hazardry.core.scoring.pairs import concordance

METRICS = ("c_index", "c_index_ipcw", "auc", "brier", "integrated_brier", "log_score")
Score = tuple[str, float, float, float]
"""The metric, its time, its estimate and its standard error."""


class Censoring:
    """The weights ω of a cohort at one time. An event comes before a censoring at the same time."""

    def __init__(self, cohort: Cohort, time: float) -> None:
        self._cohort, is_censored = cohort, ~cohort.event
        times = np.unique(cohort.time[is_censored & (cohort.time <= time)])
        # Each subject is at risk of censoring at the first `_exposed` of those times.
        self._exposed = np.where(is_censored, *(np.searchsorted(times, cohort.time, s) for s in ("right", "left")))  # type: ignore[call-overload]
        self._is_lost = is_censored & (cohort.time <= time)
        self._lost = np.bincount(self._exposed, cohort.weights * self._is_lost, len(times) + 1)[1:]
        self._at_risk = self._later_sums(cohort.weights)
        with np.errstate(divide="ignore"):
            inverse = np.append(1.0, np.cumprod(self._at_risk / (self._at_risk - self._lost).clip(0.0)))
        self.weights = np.where(self._is_lost, 0.0, inverse[self._exposed])

    def influence(self, by_log_weight: np.ndarray) -> np.ndarray:
        """From a figure's derivatives in each log ω, to those in each subject's own weight that pass through G."""
        left = self._at_risk - self._lost
        slope = np.divide(self._later_sums(by_log_weight), left, out=np.zeros_like(left), where=left > 0)
        expected = np.append(0.0, np.cumsum(slope * self._lost / self._at_risk))
        return np.append(0.0, slope)[self._exposed] * self._is_lost - expected[self._exposed]

    def mean(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The mean that some values would have without censoring, and its derivative in each subject's weight."""
        weights, terms = self._cohort.weights, self.weights * values
        value = weights @ terms / weights.sum()
        return float(value), (terms - value + self.influence(weights * terms)) / weights.sum()

    def _later_sums(self, values: np.ndarray) -> np.ndarray:
        """For each time, the sum over those who are at risk of censoring then."""
        return np.cumsum(np.bincount(self._exposed, values, len(self._lost) + 1)[:0:-1])[::-1]


def score_table(
    held: HeldOut, forecast: Forecast, times: np.ndarray, prob: float, fold: np.ndarray | None = None
) -> pd.DataFrame:
    """A row for each metric and time. Pairs are formed only within a `fold`, whose predictions come from one fit."""
    fold = np.zeros(len(held.weights), dtype=np.int64) if fold is None else fold
    scores = [*_harrell(held, forecast, fold), *_at_times(held, forecast, times, fold)]
    if not np.isnan(forecast.log_chance).any():
        scores.append(("log_score", np.nan, *mean_by_subject(held, forecast.log_chance)))
    scores.sort(key=lambda score: METRICS.index(score[0]))
    table = pd.DataFrame(scores, columns=["metric", "time", "estimate", "sd"])
    reach, is_log = special.ndtri((1 + prob) / 2) * table["sd"], table["metric"] == "log_score"
    lower = (table["estimate"] - reach).clip(lower=np.where(is_log, -np.inf, 0.0))
    return table.assign(lower=lower, upper=(table["estimate"] + reach).clip(upper=np.where(is_log, 0.0, 1.0)))


def mean_by_subject(held: HeldOut, values: np.ndarray) -> tuple[float, float]:
    """The mean over the subjects of the sum of their rows' values, and its standard error."""
    if not np.isfinite(values).all():
        return sum(values.tolist()), np.nan
    is_first = np.zeros(len(values))
    is_first[np.unique(held.subject, return_index=True)[1]] = 1.0
    n_subjects = held.weights @ is_first
    mean = held.weights @ values / n_subjects
    return float(mean), held.sd((values - mean * is_first) / n_subjects)


def calibration_table(held: HeldOut, risk: np.ndarray, time: float, n_groups: int, prob: float) -> pd.DataFrame:
    """For groups of about equal size, in the order of their predicted risk: that risk, and the observed one.

    With G from the group itself, the weighted share of cases is its Kaplan-Meier or Aalen-Johansen estimate.
    """
    cohort, risk = held.cohort, risk[held.cohort.row].round(12)
    shares = np.arange(1, n_groups) / n_groups
    group = np.searchsorted(np.quantile(risk, shares, weights=cohort.weights, method="inverted_cdf"), risk)
    rows = []
    for own in (np.flatnonzero(group == k) for k in np.unique(group)):
        part = Cohort(*(values[own] for values in cohort))
        is_case = part.is_case & (part.time <= time)
        observed, influence = Censoring(part, time).mean(is_case)
        is_known = part.time.max() >= time or part.event[part.time == part.time.max()].all()
        counts = np.ones(len(own)) if held.is_sampled else part.weights
        estimate = (observed, held.sd(influence, part.row)) if is_known else (np.nan, np.nan)
        rows.append(
            (round(counts.sum()), round(counts @ is_case), np.average(risk[own], weights=part.weights), *estimate)
        )
    table = pd.DataFrame(rows, columns=["n", "n_events", "predicted", "observed", "sd"]).rename_axis("group")
    alive = (1 - table["observed"]).clip(0.0, 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):  # limits are symmetric in log(-log), as Kaplan-Meier's are
        power = np.exp(special.ndtri((1 + prob) / 2) * table["sd"] / (alive * np.log(alive)))
    power = power.where(table["sd"] > 1e-12)
    return table.assign(
        lower=(1 - alive**power).where(power.notna()), upper=(1 - alive ** (1 / power)).where(power.notna())
    )


def _harrell(held: HeldOut, forecast: Forecast, fold: np.ndarray) -> Iterator[Score]:
    if isinstance(held.outcome, Surv):
        stratum = np.unique([fold, forecast.stratum], axis=1, return_inverse=True)[1].ravel()
        cases = held.weights * held.is_case
        found = concordance(forecast.ranking, stratum, held.entry, held.outcome.exit, cases, held.weights)
        sd = held.sd(found.by_case * held.is_case + found.by_control)
        yield "c_index", np.nan, found.value, np.nan if np.isnan(found.value) else sd


def _at_times(held: HeldOut, forecast: Forecast, times: np.ndarray, fold: np.ndarray) -> Iterator[Score]:
    briers = []
    for k, time in enumerate(times):
        cohort = held.cohort
        censoring, risk, w = Censoring(cohort, time), forecast.risk[cohort.row, k], cohort.weights
        is_case, omega, never = cohort.is_case & (cohort.time <= time), censoring.weights, np.full(len(w), -np.inf)
        # Each entry is the exits, then ω as a case with its power, and ω as a control with its power.
        kinds = {
            "c_index_ipcw": (cohort.time, is_case * omega**2, 2, np.ones(len(w)), 0),
            "auc": (1.0 * ~is_case, is_case * omega, 1, ~is_case * omega, 1),
        }
        for metric, (exit, case, case_power, control, control_power) in kinds.items():
            found = concordance(risk, fold[cohort.row], never, exit, w * case, w * control)
            u, v = found.by_case * case, found.by_control * control
            influence = u + v + censoring.influence(w * (case_power * u + control_power * v))
            yield metric, time, found.value, np.nan if np.isnan(found.value) else held.sd(influence, cohort.row)
        briers.append(censoring.mean((is_case - risk) ** 2))
        yield "brier", time, briers[-1][0], held.sd(briers[-1][1], cohort.row)
    if len(times) > 1:
        shares = np.convolve(np.diff(times), [0.5, 0.5]) / np.ptp(times)  # the trapezoid rule
        values, influences = map(np.array, zip(*briers, strict=True))
        yield "integrated_brier", times[-1], float(shares @ values), held.sd(shares @ influences, held.cohort.row)
