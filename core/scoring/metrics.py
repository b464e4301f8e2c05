"""The table of scores, and calibration.

Those whose state at time t is known stand for those who were censored, with the weight ω = 1 / G. G is the
Kaplan-Meier curve of the censorings in the scored rows, read just before an event, or at t for a survivor.

Every standard error is the infinitesimal jackknife's over the subjects, and allows for G being estimated. The fit is
taken as given: the interval is for how this fit would score on many more such subjects.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hazardry.core.errors import RangeWarning, listing, warn
from hazardry.core.outcomes import Surv
from hazardry.core.scoring.forecast import Forecast
from hazardry.core.scoring.held_out import Cohort, HeldOut
from hazardry.core.scoring.pairs import concordance
from hazardry.core.subjects.subjects import Subjects

METRICS = ("c_index", "c_index_ipcw", "auc", "brier", "integrated_brier", "log_score")


class Score(NamedTuple):
    """A metric at a time, with its standard error and the number of subjects on the rarer side of its comparison."""

    metric: str
    time: float
    estimate: float
    sd: float
    n_rarer: float

    def limits(self, prob: float) -> tuple[float, float]:
        """Wilson's limits for a share with this error, at Student's multiplier for the few on whom the error rests."""
        multiplier = special.stdtrit(max(self.n_rarer - 1, 1), (1 + prob) / 2)
        value, reach = self.estimate, multiplier * self.sd
        if self.metric == "log_score":
            return value - reach, min(value + reach, 0.0)
        share = float(np.clip(value, 0.0, 1.0))
        size = share * (1 - share) / self.sd**2 if self.sd > 1e-12 else self.n_rarer
        pull = multiplier**2 / max(size, 1e-12)
        spread = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
        return min((share + pull / 2 - spread) / (1 + pull), value), max(
            (share + pull / 2 + spread) / (1 + pull), value
        )


class Censoring:
    """The weights ω of a cohort at one time. An event comes before a censoring at the same time.

    Where the follow-up ends for all, those who are censored then stand for the survivors.
    """

    def __init__(self, cohort: Cohort, time: float) -> None:
        self._cohort, is_censored = cohort, ~cohort.event
        self._is_lost = is_censored & (cohort.time <= time if time < cohort.time.max() else cohort.time < time)
        times = np.unique(cohort.time[self._is_lost])
        # Each subject is at risk of censoring at the first `_exposed` of those times.
        self._exposed = np.where(is_censored, *(np.searchsorted(times, cohort.time, s) for s in ("right", "left")))  # type: ignore[call-overload]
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
    fold = np.zeros(len(held.subjects.row), dtype=np.int64) if fold is None else fold
    scores = [*_harrell(held, forecast, fold), *_at_times(held, forecast, times, fold)]
    if unpaired := list(dict.fromkeys(score.metric for score in scores if np.isnan(score.estimate))):
        within = " Pairs are formed within folds, so use fewer." * bool(fold.any())
        warn(RangeWarning, f"No two subjects can be compared for {listing(unpaired)}, so that is left out.{within}")
    scores = [score for score in scores if not np.isnan(score.estimate)]
    if not np.isnan(forecast.log_chance).any():
        n_events = held.subjects.counts @ held.subjects.outcome.is_event
        scores.append(Score("log_score", np.nan, *mean_by_subject(held.subjects, forecast.log_chance), n_events))
    scores.sort(key=lambda score: METRICS.index(score.metric))
    rows = [(*score[:4], *score.limits(prob)) for score in scores]
    return pd.DataFrame(rows, columns=["metric", "time", "estimate", "sd", "lower", "upper"])


def mean_by_subject(subjects: Subjects, values: np.ndarray) -> tuple[float, float]:
    """The mean of a value of each subject, and its standard error."""
    if not np.isfinite(values).all():
        return sum(values.tolist()), np.nan
    weights = subjects.weights[subjects.first]
    mean = weights @ values / weights.sum()
    return float(mean), subjects.sd((values - mean) / weights.sum(), subjects.first)


def calibration_table(held: HeldOut, risk: np.ndarray, time: float, n_groups: int, prob: float) -> pd.DataFrame:
    """For groups of about equal size, in the order of their predicted risk: that risk, and the observed one.

    With G from the group itself, the weighted share of cases is its Kaplan-Meier or Aalen-Johansen estimate.
    """
    cohort, risk = held.cohort, risk.round(12)
    shares = np.arange(1, n_groups) / n_groups
    group = np.searchsorted(np.quantile(risk, shares, weights=cohort.weights, method="inverted_cdf"), risk)
    rows = []
    for own in (np.flatnonzero(group == k) for k in np.unique(group)):
        part = cohort.take(own)
        is_case = part.is_case & (part.time <= time)
        observed, influence = Censoring(part, time).mean(is_case)
        counts = np.ones(len(own)) if held.subjects.is_sampled else part.weights
        estimate = (observed, held.subjects.sd(influence, part.spell)) if part.is_known_at(time) else (np.nan, np.nan)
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
    subjects = held.subjects
    if isinstance(subjects.outcome, Surv):
        stratum = np.unique([fold, forecast.stratum], axis=1, return_inverse=True)[1].ravel()
        cases = subjects.weights * held.is_case
        found = concordance(forecast.ranking, stratum, subjects.entry, subjects.outcome.exit, cases, subjects.weights)
        sd = subjects.sd(found.by_case * held.is_case + found.by_control)
        yield Score("c_index", np.nan, found.value, sd, subjects.counts @ held.is_case)


def _at_times(held: HeldOut, forecast: Forecast, times: np.ndarray, fold: np.ndarray) -> Iterator[Score]:
    briers = []
    for time, risk in zip(times, forecast.risk.T, strict=True):
        cohort = held.cohort
        censoring, w, counts = Censoring(cohort, time), cohort.weights, held.subjects.counts[cohort.spell]
        is_case, omega, never = cohort.is_case & (cohort.time <= time), censoring.weights, np.full(len(w), -np.inf)
        n_rarer = min(counts @ is_case, counts @ (~is_case & (omega > 0)))
        # Each entry is the exits, then ω as a case with its power, and ω as a control with its power.
        kinds = {
            "c_index_ipcw": (cohort.time, is_case * omega**2, 2, np.ones(len(w)), 0),
            "auc": (1.0 * ~is_case, is_case * omega, 1, ~is_case * omega, 1),
        }
        for metric, (exit, case, case_power, control, control_power) in kinds.items():
            found = concordance(risk, fold[cohort.spell], never, exit, w * case, w * control)
            u, v = found.by_case * case, found.by_control * control
            influence = u + v + censoring.influence(w * (case_power * u + control_power * v))
            yield Score(metric, time, found.value, held.subjects.sd(influence, cohort.spell), n_rarer)
        briers.append(censoring.mean((is_case - risk) ** 2))
        yield Score("brier", time, briers[-1][0], held.subjects.sd(briers[-1][1], cohort.spell), n_rarer)
    if len(times) > 1:
        shares = np.convolve(np.diff(times), [0.5, 0.5]) / np.ptp(times)  # the trapezoid rule
        values, influences = map(np.array, zip(*briers, strict=True))
        sd = held.subjects.sd(shares @ influences, cohort.spell)
        yield Score("integrated_brier", times[-1], float(shares @ values), sd, counts @ is_case)
