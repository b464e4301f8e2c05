"""The log-rank test and its weighted relatives."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hazardry.baselines.curves.product_limit import CountingFit
from hazardry.baselines.interval.hazard_solver import Curvature, Problem, RowsByInterval
from hazardry.baselines.interval.npmle import TurnbullFit, estimate
from hazardry.core.archive import record
from hazardry.core.checks import one_of, positive
from hazardry.core.data import SurvivalData, prepare
from hazardry.core.errors import DataError
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.formula.design import Groups
from hazardry.core.formula.parsing import parse_formula
from hazardry.core.limits import MAX_TERMS, check_count, check_memory
from hazardry.core.outcomes import Interval, Surv

WEIGHTINGS = ("logrank", "gehan-breslow", "tarone-ware", "fleming-harrington")

NOTHING_TO_TEST = "No event has two groups at risk and a survivor among them, so there is nothing to test."


def logrank(
    formula: str,
    data: Any,
    *,
    weighting: str = "logrank",
    rho: float | None = None,
    gamma: float | None = None,
    id: str | None = None,
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> "LogRankFit | IntervalLogRankFit":
    """Test whether two or more groups have the same hazard.

    Each group's events are compared with those expected from its share of the risk set, with the
    hypergeometric variance, and summed over event times and strata with a weight w(t).

    Parameters
    ----------
    formula, data
        `Surv(...) ~ group`, with `strata(s)` to compare only within strata. Delayed entry is allowed. With
        `Interval(...)` it is Finkelstein's (1986) test: the score test in `cox`, which does not need the groups to
        have the same schedule of visits.
    weighting
        "logrank" (w = 1), "gehan-breslow" (the number at risk), "tarone-ware" (its square root), or
        "fleming-harrington", S^rho (1 - S)^gamma with S the stratum's Kaplan-Meier curve just before t.
    rho, gamma
        For "fleming-harrington"; by default 1 and 0, which stresses early differences.
    id, weights, missing, merge_times
        As in `kaplan_meier`.

    Examples
    --------
    >>> import hazardry as hz
    >>> round(hz.baselines.logrank("Surv(years, died) ~ ulcer", hz.datasets.melanoma()).statistic, 3)
    29.563
    """
    one_of("weighting", weighting, WEIGHTINGS)
    if weighting != "fleming-harrington" and (rho is not None or gamma is not None):
        raise DataError('rho= and gamma= belong to weighting="fleming-harrington".')
    rho, gamma = (positive("rho", 1 if rho is None else rho, zero=True), positive("gamma", gamma or 0, zero=True))
    rows: SurvivalData[Any] = prepare(
        formula,
        data,
        outcomes=(Surv, Interval),
        right_side="groups",
        id=id,
        weights=weights,
        missing=missing,
        merge_times=merge_times,
    )
    labels, arm, stratum = compared_groups(rows)
    if isinstance(rows.outcome, Interval):
        if weighting != "logrank":
            raise DataError("Interval() rows have no risk sets to weight by. Leave out weighting=.")
        return _score_test(rows, labels, arm, stratum)
    risk, order = RiskSets.of_unsorted(rows.outcome, rows.weights, stratum)
    member, at_event = np.eye(len(labels))[arm[order]], risk.n_events > 0
    d, y = risk.n_events[at_event], risk.n_at_risk[at_event]
    share = risk.sum_at_risk(member)[at_event] / y[:, None]

    after = pd.Series(1 - d / y).groupby(risk.group[at_event]).cumprod()
    before = after.groupby(risk.group[at_event]).shift(fill_value=1.0).to_numpy()
    w = dict(zip(WEIGHTINGS, (np.ones_like(y), y, np.sqrt(y), before**rho * (1 - before) ** gamma), strict=True))[
        weighting
    ]
    observed, expected = w @ risk.sum_dying(member)[at_event], (w * d) @ share
    spread = w**2 * d * (y - d) / np.maximum(y - 1, 1)
    covariance = np.diag(spread @ share) - (share.T * spread) @ share
    return LogRankFit(
        data=rows,
        variance="greenwood",
        interval="log-log",
        weighting=f"{weighting} (rho={rho:g}, gamma={gamma:g})" if weighting == "fleming-harrington" else weighting,
        **_test(labels, np.bincount(arm, rows.weights), observed, expected, covariance, 1e-11 * spread.sum()),
    )


def _score_test(
    rows: SurvivalData[Any], labels: pd.DataFrame, arm: np.ndarray, stratum: np.ndarray
) -> "IntervalLogRankFit":
    """The score of each group in Cox's model for intervals, with the variance from its profile likelihood."""
    member = np.eye(len(labels))[arm]
    null = Problem(RowsByInterval.of(rows.outcome, stratum), rows.weights, member).at_zero()
    observed, covariance = (rows.weights * rows.outcome.is_event) @ member, Curvature(null, null.hazard > 0).profile
    test = _test(
        labels, rows.weights @ member, observed, observed - null.score, covariance, 1e-7 * (1 + observed.sum())
    )
    return estimate(partial(IntervalLogRankFit, weighting="logrank", **test), rows, "information", "log-log")


def _test(
    labels: pd.DataFrame,
    n: np.ndarray,
    observed: np.ndarray,
    expected: np.ndarray,
    covariance: np.ndarray,
    noise: float,
) -> dict[str, Any]:
    """The fields of `RankTest`."""
    statistic, df = informative_chi_squared(observed - expected, covariance, noise)
    if not df:
        raise DataError(NOTHING_TO_TEST)
    columns = {"n": n.astype(int), "observed": observed, "expected": expected, "variance": np.diag(covariance)}
    table = labels.rename(columns={name: f"{name}_" for name in columns}).assign(**columns)
    return {"statistic": statistic, "df": df, "table": table}


def informative_chi_squared(score: np.ndarray, covariance: np.ndarray, noise: float) -> tuple[float, int]:
    """The statistic and its degrees of freedom, in the directions whose variance exceeds `noise`. NaN if none does."""
    values, vectors = np.linalg.eigh(covariance)
    informative = values > noise
    statistic = float(np.sum((score @ vectors[:, informative]) ** 2 / values[informative]))
    return statistic if informative.any() else np.nan, int(informative.sum())


def compared_groups(rows: SurvivalData[Any]) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The labels of the groups that a test compares, and each row's group and stratum."""
    parsed = parse_formula(rows.formula)
    arms, strata = Groups(list(parsed.factors.values()), rows.frame), Groups(parsed.strata, rows.frame)
    if len(arms.labels) < 2:
        raise DataError(f"The test compares two groups or more, but {rows.formula!r} defines one. Write ~ group.")
    check_count("groups", len(arms.labels), MAX_TERMS, "Is the grouping column continuous? Use cox() for that.")
    check_memory("The numbers at risk in each group", 4 * len(rows.x) * len(arms.labels), "Merge some groups.")
    arm, stratum = np.empty((2, len(rows.x)), dtype=np.int64)
    arm[rows.row_of], stratum[rows.row_of] = arms.codes, strata.codes
    return arms.labels, arm, stratum


@dataclass(eq=False, repr=False, kw_only=True)
class RankTest:
    """A test that groups have the same hazard.

    Attributes
    ----------
    statistic, df, p_value
        The χ² test.
    table : DataFrame
        Each group's size, weighted observed and expected events, and the variance of their difference.
    """

    weighting: str
    statistic: float
    df: int
    table: pd.DataFrame

    @property
    def p_value(self) -> float:
        """The chance of a statistic this large if all groups have the same hazard."""
        return float(special.chdtrc(self.df, self.statistic))

    @property
    def title(self) -> str:
        return "Log-rank test"

    def details(self) -> dict[str, str]:
        lines = {"Weighting": self.weighting}
        lines["Test"] = f"chi-squared = {self.statistic:.4g} on {self.df} df, p = {self.p_value:.3g}"
        for row in self.table.to_dict("records"):
            name = ", ".join(f"{key}={row[key]}" for key in list(row)[:-4])
            lines[name or "Group"] = f"{row['observed']:.4g} events observed, {row['expected']:.4g} expected"
        return lines


@record("logrank")
@dataclass(eq=False, repr=False, kw_only=True)
class LogRankFit(RankTest, CountingFit):
    """What `logrank` returns: the test, with the Kaplan-Meier curves of the groups that it compares."""


@record("interval_logrank")
@dataclass(eq=False, repr=False, kw_only=True)
class IntervalLogRankFit(RankTest, TurnbullFit):
    """What `logrank` returns for intervals: the test, with Turnbull's curves of the groups that it compares."""
