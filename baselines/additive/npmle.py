"""The nonparametric maximum likelihood estimator of the monotone Aalen model.

It maximises the likelihood (2.2) of the monotone Aalen thesis. Without ties the maximum is

    Â_j(t) = Σ_i ∫ [1 - (1 - x_ij / R_j)^(1 / x_ij)] V_ij dN_i,                                    (2.12)

where V_ij is 1 for the term with the largest x_ij / R_j. In `npmle` that ratio is `share`, the term is picked by
`at`, and `v` is -log(1 - dÂ_j).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hazardry.baselines.additive.nonnegative import concave_maximum, log_chance
from hazardry.baselines.additive.steps import Deaths, Jumps, StepAalenFit
from hazardry.baselines.classical_fit import running_sums
from hazardry.core.archive import record
from hazardry.core.data import SurvivalData
from hazardry.core.errors import ConvergenceWarning, InconsistentEstimatorWarning, listing
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.fits.fit import warn_of
from hazardry.core.fits.monotone import check_not_negative, inconsistency, sums_surviving
from hazardry.core.outcomes import Surv
from hazardry.core.results.uncertainty import Normal
from hazardry.core.rows import Rows


def npmle(data: SurvivalData[Surv]) -> "NpmleAalenFit":
    """Maximise the likelihood in which row i survives the jumps dA_j with the chance Π_j (1 - dA_j)^x_ij.

    With v_j = -log(1 - dA_j) and S_j the sum of term j over those who survive an event time, that time adds
    Σ_dying log(1 - exp(-x_i'v)) - S'v, which is concave. For one event, only the term with the largest
    π_j = x_ij / R_j jumps, by 1 - (1 - π_j)^(1 / x_ij); among equals it is the first in the formula. For a tie
    the maximum is found numerically, and several terms may jump. Equation (2.10) is the case of two events.
    """
    risk = RiskSets.of(data)
    deaths = Deaths.of(data, risk)
    surviving = sums_surviving(risk, data.x)[deaths.slot]
    x, counts = data.x[deaths.row], data.weights[deaths.row]

    lone = x[deaths.bounds[:-1]]
    dying = lone * counts[deaths.bounds[:-1], None]
    share = np.divide(dying, dying + surviving, out=np.zeros_like(dying), where=dying > 0)
    at = np.arange(len(lone)), np.argmax(share >= share.max(axis=1, keepdims=True) * (1 - 1e-12), axis=1)
    v, unsolved = np.zeros_like(dying), []
    with np.errstate(divide="ignore"):
        v[at] = np.log1p(dying[at] / surviving[at]) / lone[at]
    for step in np.flatnonzero(np.diff(deaths.bounds) > 1):
        tie = slice(*deaths.bounds[step : step + 2])
        v[step], solved = _solve_tie(x[tie], counts[tie], surviving[step])
        unsolved += [] if solved else [float(deaths.time[step])]

    chances = log_chance(_exponents(x, v[deaths.step]).sum(axis=1))[0]
    fit = NpmleAalenFit(data=data, log_jumps=v)
    fit.log_likelihood = float(counts @ chances - _exponents(surviving, v).sum())
    if len(data.terms) > 1:
        warn_of(fit, InconsistentEstimatorWarning, inconsistency("the NPMLE"))
    if unsolved:
        warn_of(fit, ConvergenceWarning, f"The tie equation was not solved at the times {listing(unsolved)}.")
    return fit


def _solve_tie(x: np.ndarray, counts: np.ndarray, surviving: np.ndarray) -> tuple[np.ndarray, bool]:
    """A term that no survivor has jumps to 1 at no cost, and so accounts for every death that has it."""
    v, left = np.zeros(len(surviving)), np.ones(len(x), dtype=bool)
    for j in np.flatnonzero(surviving == 0):
        if (left & (x[:, j] > 0)).any():
            v[j], left = np.inf, left & (x[:, j] == 0)
    if not left.any():
        return v, True
    free = x[left].any(axis=0)
    v[free], solved = concave_maximum(log_chance, x[left][:, free], counts[left], surviving[free])
    return v, solved


def _exponents(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    """x v, where 0 times infinity is 0."""
    return x * np.where(x > 0, v, 0.0)


@record("aalen_npmle")
@dataclass(eq=False, repr=False, kw_only=True)
class NpmleAalenFit(StepAalenFit):
    """What `aalen` returns for "npmle". Survival is the product Π_t Π_j (1 - dA_j)^x_j.

    The variance is Σ (V_ij / R_j)² over the events (Remark 6 of the thesis), where V_ij is term j's share of
    the jump that row i dies at. With more than one term it describes the spread around the estimator's own
    limit, not around the truth.

    Attributes
    ----------
    log_jumps : ndarray, shape (event times, terms)
        -log(1 - dA_j).
    """

    log_jumps: np.ndarray

    _bounds = (0.0, np.inf)

    @property
    def title(self) -> str:
        return "Monotone Aalen NPMLE"

    @cached_property
    def _jumps(self) -> Jumps:
        risk = RiskSets.of(self.data)
        deaths = Deaths.of(self.data, risk)
        blame = _exponents(self.data.x[deaths.row], self.log_jumps[deaths.step])
        blame = np.where(np.isinf(blame).any(axis=1, keepdims=True), np.isinf(blame), blame)
        blame /= blame.sum(axis=1, keepdims=True)
        at_risk = risk.sum_at_risk(self.data.x)[deaths.slot[deaths.step]]
        influence = np.divide(blame, at_risk, out=np.zeros_like(blame), where=blame > 0)
        covariance = deaths.covariance(influence, self.data.weights[deaths.row])
        return Jumps(deaths.time, -np.expm1(-self.log_jumps), covariance)

    def _running(self, rows: Rows, times: np.ndarray, as_hazard: bool) -> np.ndarray:
        check_not_negative(rows.x, self.data.terms)
        jumps = (_exponents(x, self.log_jumps).sum(axis=1) for x in rows.x)
        each = zip(jumps, *self._passed(rows, times), strict=True)
        return np.concatenate([running_sums(-np.expm1(-v) if as_hazard else v, a[None], b[None]) for v, a, b in each])

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        return Normal(self._running(rows, times, True), self._noise(rows, times), "log", self._bounds)

    def _survival(self, rows: Rows, times: np.ndarray) -> Normal:
        value = np.exp(-self._running(rows, times, False))
        return Normal(value, self._noise(rows, times) * -value, "log-log", (0.0, 1.0))
