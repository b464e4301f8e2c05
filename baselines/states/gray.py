"""Gray's (1988) test that groups have the same cumulative incidence of a cause.

In group k, with Y at risk, S the Kaplan-Meier curve for any cause and F the cause's incidence, h = Y / S(t-) estimates
how many would be followed at t if nobody failed, and R = h (1 - F(t-)) how many are yet to fail from the cause. Under
the hypothesis the common incidence F0 rises by Σ dN / Σ h. With L = (1 - F0(t-))^rho, the score of group k is

    Σ_t L (dN_k - R_k Σ dN / Σ R).

Its error is a sum over the groups r and times of (a + (1 - g) c) dM_1 / h - g c dM_2 / h, where M_1 and M_2 are the
martingales of the cause and of the others, a = L h_k (δ_kr - h_r / Σ h), c = Σ a dF0 / (1 - F0(t-)) over later
times, and g = (1 - F0) / S_r.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hazardry.baselines.curves.rank_tests import NOTHING_TO_TEST, compared_groups, informative_chi_squared
from hazardry.baselines.states.competing import AalenJohansenFit
from hazardry.core.archive import record
from hazardry.core.checks import positive
from hazardry.core.data import prepare
from hazardry.core.errors import DataError, refuse_rows
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Competing
from hazardry.core.outcomes.admission import check_causes


def gray_test(
    formula: str,
    data: Any,
    *,
    rho: float = 0.0,
    id: str | None = None,
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> "GrayTestFit":
    """Test, for each cause, whether two or more groups have the same cumulative incidence.

    The log-rank test compares the rates of a cause among those still at risk. This compares the chances of it, which
    the other causes affect too.

    Parameters
    ----------
    formula, data
        `Competing(time, cause, censored="alive") ~ group`, with `strata(s)` to compare only within strata.
    rho
        Times are weighted by (1 - F)^rho, where F is the pooled incidence. Above 0, early differences count for more.
    id, weights, missing, merge_times
        As in `kaplan_meier`.

    Returns
    -------
    GrayTestFit
        With the tests in `table`, and the groups' Aalen-Johansen curves.

    References
    ----------
    Gray (1988). A class of K-sample tests for comparing the cumulative incidence of a competing risk. *Annals of
    Statistics* 16, 1141-1154.

    Examples
    --------
    >>> import hazardry as hz
    >>> test = hz.baselines.gray_test('Competing(years, status, censored="alive") ~ male', hz.datasets.melanoma())
    >>> test.table["statistic"].round(3).to_dict()
    {'melanoma': 5.814, 'other': 0.854}
    """
    rho = positive("rho", rho, zero=True)
    options: dict[str, Any] = {"id": id, "weights": weights, "missing": missing, "merge_times": merge_times}
    rows = prepare(formula, data, outcomes=(Competing,), right_side="groups", **options)
    check_causes(rows.outcome)
    remedy = "Use fine_gray, whose test of a factor allows it."
    refuse_rows(
        (rows.outcome.entry > 0) & ~rows.follows, rows.labels, "Gray's test is not defined under delayed entry", remedy
    )
    labels, arm, stratum = compared_groups(rows)
    risk, order = RiskSets.of_unsorted(rows.outcome, rows.weights, stratum)
    member = np.eye(len(labels))[arm[order]]
    at_risk, dying, tests = risk.sum_at_risk(member), risk.sum_dying(member), {}
    strata = np.split(np.flatnonzero(risk.n_events), np.flatnonzero(np.diff(risk.group[risk.n_events > 0])) + 1)
    for code, cause in enumerate(rows.outcome.causes):
        own = risk.sum_dying(member * (rows.outcome.cause[order] == code)[:, None])
        parts = [_score(at_risk[slots], own[slots], dying[slots] - own[slots], rho) for slots in strata]
        score, covariance = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        tests[cause] = informative_chi_squared(score, covariance, 1e-11 * own.sum())
    table = pd.DataFrame(tests.values(), pd.Index(list(tests), name="cause"), ["statistic", "df"])
    if not table["df"].any():
        raise DataError(NOTHING_TO_TEST)
    table["p_value"] = special.chdtrc(table["df"], table["statistic"])
    return GrayTestFit(data=rows, variance="greenwood", interval="log-log", rho=rho, table=table)


def _score(at_risk: np.ndarray, own: np.ndarray, other: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """One stratum's scores and their covariance, from its counts over (event time, group)."""
    survival = np.cumprod(1 - _ratio(own + other, at_risk), axis=0)
    survival_before = np.vstack([np.ones(at_risk.shape[1]), survival[:-1]])
    h = _ratio(at_risk, survival_before)
    steps = _ratio(own, h)
    yet_to_fail = h * (1 - np.cumsum(steps, axis=0) + steps)
    events, followed = own.sum(axis=1), h.sum(axis=1)
    pooled_step = events / followed
    spared = 1 - np.cumsum(pooled_step)
    spared_before = np.append(1.0, spared[:-1])
    weight = np.maximum(spared_before, 0.0) ** rho
    score = weight @ (own - yet_to_fail * _ratio(events, yet_to_fail.sum(axis=1))[:, None])

    covariance = np.zeros((len(score), len(score)))
    for r, is_r in enumerate(np.eye(len(score))):
        a = weight[:, None] * h * (is_r - (h[:, r] / followed)[:, None])
        terms = a * _ratio(pooled_step, spared_before)[:, None]
        c = terms.sum(axis=0) - np.cumsum(terms, axis=0)
        g = _ratio(spared, survival[:, r])[:, None]
        own_variance = _ratio(pooled_step, h[:, r]) * _for_ties(events, followed * survival_before[:, r])
        other_variance = _ratio(other[:, r], h[:, r] ** 2) * _for_ties(other[:, r], at_risk[:, r])
        for loading, variance in ((a + (1 - g) * c, own_variance), (g * c, other_variance)):
            covariance += (loading.T * variance) @ loading
    return score, covariance


def _for_ties(events: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The factor by which a hypergeometric variance is less than a Poisson one."""
    return 1 - _ratio(np.maximum(events - 1, 0.0), among - 1)


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros(a.shape), where=b != 0)


@record("gray_test")
@dataclass(eq=False, repr=False, kw_only=True)
class GrayTestFit(AalenJohansenFit):
    """What `gray_test` returns: the tests, with the Aalen-Johansen curves of the groups that they compare.

    Attributes
    ----------
    table : DataFrame
        The χ² `statistic`, `df` and `p_value`, by cause.
    """

    rho: float
    table: pd.DataFrame

    @property
    def title(self) -> str:
        return "Gray's test"

    def details(self) -> dict[str, str]:
        lines = {"Weighting": f"rho={self.rho:g}"}
        for cause, test in self.table.iterrows():
            lines[f"Test for {cause}"] = (
                f"χ² = {test['statistic']:.4g} on {test['df']:.0f} df, p = {test['p_value']:.3g}"
            )
        return lines
