"""Least squares for the additive hazard model: Aalen's, and Huffer and McKeague's weighted form.

At each event time dA = (X'WX)⁻¹ X'W dN, where X has the terms of the rows at risk and dN marks those who die. W is
the identity for "ols", and has the inverse of each row's estimated hazard for "wls". X'WX is `gram`, and one death's
contribution (X'WX)⁻¹ w_i x_i is its `influence`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hazardry.baselines.additive.steps import Deaths, Jumps, StepAalenFit
from hazardry.baselines.classical_fit import wald_table
from hazardry.core.archive import record
from hazardry.core.data import SurvivalData
from hazardry.core.errors import RangeWarning, RankWarning, listing, warn
from hazardry.core.events.risk_sets import RiskSets, sum_at_risk
from hazardry.core.fits.fit import warn_of
from hazardry.core.outcomes import Surv
from hazardry.core.results.uncertainty import Normal
from hazardry.core.rows import Rows

RANK_TOLERANCE = 1e-11
WEIGHT_UPDATES = 200
"""The most times that the weights of "wls" change, which keeps its cost linear in the rows."""


class Solution(NamedTuple):
    """The jumps, whether each event time has full rank, and the weights 1 / (X'WX)⁻¹_jj of the tests."""

    jumps: Jumps
    full_rank: np.ndarray
    precision: np.ndarray


def least_squares(data: SurvivalData[Surv], method: str, bandwidth: float | None) -> "LeastSquaresAalenFit":
    """Fit, with any warning."""
    fit = LeastSquaresAalenFit(data=data, method=method, bandwidth=bandwidth)
    warn_of_lost_rank(fit)
    return fit


def warn_of_lost_rank(fit: "LeastSquaresAalenFit") -> None:
    """Say where the rows at risk do not identify the terms."""
    jumps, full_rank, _ = fit._solution
    lost = jumps.time[~full_rank]
    if lost.size:
        warn_of(
            fit,
            RankWarning,
            f"Rank is lost at time {lost[0]:.6g}: the rows at risk cannot tell the terms apart. The estimate "
            f"does not move at {len(lost):,} of the {len(jumps.time):,} event times "
            f"({listing([float(f'{time:.6g}') for time in lost])}). Use fewer terms to reach them.",
        )


@record("aalen_least_squares")
@dataclass(eq=False, repr=False, kw_only=True)
class LeastSquaresAalenFit(StepAalenFit):
    """What `aalen` returns for "ols" and "wls".

    The variance is the optional variation: the sum over the events of the square of what each adds. Survival
    is exp(-x'A). Nothing keeps x'A from falling; where it is below 0, cells are marked `out_of_range`.
    """

    method: str
    bandwidth: float | None

    @property
    def title(self) -> str:
        return "Aalen least squares" if self.method == "ols" else "Huffer-McKeague weighted least squares"

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The cumulative coefficients at a few times; `p_value` tests each at its time. See `term_tests`.

        Parameters
        ----------
        prob : float
            The probability of each interval.

        Returns
        -------
        DataFrame
            `estimate`, `sd`, `lower`, `upper` and `p_value`, indexed by labels such as `age(5)`.
        """
        return wald_table(self._summary_curves(), prob)

    def term_tests(self) -> pd.DataFrame:
        """For each term, Aalen's test that α_j is 0 throughout.

        The statistic is Σ dA_j / (X'WX)⁻¹_jj over the event times, as in R's `aareg`. It has power against
        an effect of one sign, and little against one that changes sign.

        Returns
        -------
        DataFrame
            `statistic`, `sd`, `z` and the two-sided `p_value`, indexed by `term`.
        """
        statistic, sd = self._test_statistics()
        z = np.divide(statistic, sd, out=np.full_like(sd, np.nan), where=sd > 0)
        columns = {"statistic": statistic, "sd": sd, "z": z, "p_value": 2 * special.ndtr(-np.abs(z))}
        return pd.DataFrame(columns, index=pd.Index(self.data.terms, name="term"))

    def details(self) -> dict[str, str]:
        tests = ", ".join(f"{term} p = {p:.3g}" for term, p in self.term_tests()["p_value"].items())
        bandwidth = {} if self.bandwidth is None else {"Bandwidth": f"{self.bandwidth:g}"}
        return {**bandwidth, "Tests of no effect": tests}

    def _test_statistics(self) -> tuple[np.ndarray, np.ndarray]:
        jumps, _, precision = self._solution
        variance = (precision**2 * np.diagonal(jumps.covariance, axis1=1, axis2=2)).sum(axis=0)
        return (precision * jumps.size).sum(axis=0), np.sqrt(variance)

    @cached_property
    def _solution(self) -> Solution:
        return _Problem(self.data).solve(self.method == "wls", self.bandwidth)

    @property
    def _jumps(self) -> Jumps:
        return self._solution.jumps

    @property
    def _follow_up(self) -> np.ndarray:
        """If rank is lost for good, the estimate ends at the last event that it could use."""
        jumps, full_rank, _ = self._solution
        if full_rank.size == 0 or full_rank[-1]:
            return self.data.follow_up
        return np.array([jumps.time[full_rank].max(initial=0.0)])

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._cumulative_coefficients(rows, times)

    def _survival(self, rows: Rows, times: np.ndarray) -> Normal:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._cumulative_hazard(rows, times).as_survival()

    def _marks(self, rows: Rows, times: np.ndarray) -> Mapping[str, np.ndarray]:
        # The solves mix the terms, so a coefficient that should be 0 has rounding error on the scale of the others.
        largest_x = np.maximum(np.abs(rows.x), np.abs(self.data.x).max(axis=0))
        passed = self._passed(rows, times)
        rounding = 1e-10 * self._weighted_sums(largest_x, np.abs(self._jumps.size), passed)
        negative = self._values(rows, times) < -rounding
        if negative.any():
            warn(
                RangeWarning,
                "Least squares gives a negative cumulative hazard, and so a survival above 1, for row "
                f"{listing(np.flatnonzero(negative.any(axis=1)).tolist())}; see the column out_of_range. "
                'method="piecewise" and hz.GammaChainAalen cannot do so.',
            )
        return {"out_of_range": negative}


class _Problem:
    """The regressions of dN on the rows at risk, in orthonormal coordinates z = x @ basis.

    Those make the solves and the test of rank blind to each covariate's unit and origin.
    """

    def __init__(self, data: SurvivalData[Surv]) -> None:
        self.risk, self.weights = RiskSets.of(data), data.weights
        self.deaths = Deaths.of(data, self.risk)
        size = np.abs(data.x).max(axis=0)
        upper = np.linalg.qr(np.sqrt(data.weights)[:, None] * data.x / size, mode="r")
        self.basis = np.linalg.inv(upper) / size[:, None]
        self.z = data.x @ self.basis
        self.first = np.searchsorted(self.deaths.slot, self.risk.first)
        self.last = np.searchsorted(self.deaths.slot, self.risk.last, side="right") - 1

    def solve(self, weighted: bool, bandwidth: float | None) -> Solution:
        deaths, n_terms = self.deaths, self.z.shape[1]
        gram = self._grams(np.arange(len(self.z)), self.weights, 0, len(deaths.time))
        spectrum = np.linalg.eigvalsh(gram)
        full_rank = spectrum[:, 0] > RANK_TOLERANCE * spectrum[:, -1]
        counts = self.weights[deaths.row]

        def regress(row_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            inverse = np.linalg.inv(np.where(full_rank[:, None, None], gram, np.eye(n_terms)))
            inverse *= full_rank[:, None, None]
            return inverse, np.einsum("nij,nj->ni", inverse[deaths.step], self.z[deaths.row] * row_weight[:, None])

        inverse, influence = regress(np.ones(len(counts)))
        if weighted and len(counts):
            inverse, influence = regress(self._reweight(gram, influence, bandwidth))
        influence = influence @ self.basis.T
        jumps = Jumps(deaths.time, deaths.total(counts[:, None] * influence), deaths.covariance(influence, counts))
        spread = np.einsum("ji,kil,jl->kj", self.basis, inverse, self.basis)
        return Solution(jumps, full_rank, np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0))

    def _grams(self, rows: np.ndarray, weights: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Σ weight z z' over those of `rows` that are at risk, at the event times from `start` to before `stop`."""
        first, last = (np.maximum(self.first[rows], start) - start, np.minimum(self.last[rows], stop - 1) - start)
        throughout, z = (first == 0) & (last == stop - start - 1), self.z[rows]
        common = (z.T * (weights * throughout)) @ z
        partly = ~throughout & (first <= last)
        z, weights, first, last = z[partly], weights[partly], first[partly], last[partly]
        order = np.argsort(first, kind="stable")
        sums = [sum_at_risk(z * column[:, None], weights, first, last, order, stop - start) for column in z.T]
        return common + np.stack(sums, axis=1)

    def _reweight(self, gram: np.ndarray, influence: np.ndarray, bandwidth: float | None) -> np.ndarray:
        """Overwrite `gram` with its weighted form, and return the weight of each row with an event.

        A row's weight is 1 over its least-squares hazard in a window that ends just before the time in hand.
        Weights that look only backwards keep the estimator unbiased. A fitted hazard counts as no less than
        its standard error, so that one near or below 0 by chance cannot take over the regression.
        """
        deaths, counts = self.deaths, self.weights[self.deaths.row]
        seen = np.append(0.0, np.cumsum(deaths.total(counts)))
        n_terms, own = self.z.shape[1], np.ones(len(counts))
        window = max(seen[-1] ** 0.8, 20.0 * n_terms)
        edges = np.unique(np.linspace(0, len(deaths.time), WEIGHT_UPDATES + 1).astype(int))
        for start, stop in pairwise(edges.tolist()):
            if bandwidth is None:
                since = max(np.searchsorted(seen, seen[start] - window, side="right") - 1, 0)
            else:
                since = np.searchsorted(deaths.time, (deaths.time[start] - bandwidth) * (1 - 1e-10))
            if seen[start] - seen[since] < 5 * n_terms:
                continue
            past = slice(deaths.bounds[since], deaths.bounds[start])
            pilot, error = (counts[past] @ influence[past], (influence[past].T * counts[past]) @ influence[past])
            rows = np.flatnonzero((self.first < stop) & (self.last >= start))
            z = self.z[rows]
            hazard = np.maximum(z @ pilot, np.sqrt(np.abs(((z @ error) * z).sum(axis=1))))
            typical = np.average(hazard, weights=self.weights[rows])
            if typical > 0:
                weight = 1 / np.maximum(hazard / typical, 0.01)
                gram[start:stop] = self._grams(rows, self.weights[rows] * weight, start, stop)
                now = slice(deaths.bounds[start], deaths.bounds[stop])
                own[now] = weight[np.searchsorted(rows, deaths.row[now])]
        return own
