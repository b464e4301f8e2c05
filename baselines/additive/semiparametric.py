"""The additive model in which some coefficients are constant: h_i(t) = x_i'α(t) + z_i'γ.

This is the model of §6.1 in the monotone Aalen thesis, by the least squares of McKeague and Sasieni (1994). Over the
rows at risk, let X⁻ = (X'X)⁻¹ X' and H = I - X X⁻. Then

    γ = C⁻¹ ∫ Z'H dN,    C = ∫ Z'H Z dt,        A(t) = ∫ X⁻ dN - Ψ(t) γ,    Ψ(t) = ∫ X⁻ Z dt.

A death adds its column of X⁻ to the first integral of A, and its column of C⁻¹ Z'H to γ. The two side by side are its
`influence`. X⁻ Z is `fitted`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from hazardry.baselines.additive.least_squares import RANK_TOLERANCE, LeastSquaresAalenFit, Solution, warn_of_lost_rank
from hazardry.baselines.additive.steps import Deaths, Jumps
from hazardry.baselines.classical_fit import wald_table
from hazardry.core.archive import record
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.limits import check_memory
from hazardry.core.outcomes import Surv
from hazardry.core.results.estimate import Estimate, labelled, numbers_of
from hazardry.core.results.noise import Noise, Source
from hazardry.core.results.spells import spans
from hazardry.core.results.uncertainty import Normal, Uncertainty
from hazardry.core.rows import Rows

_GRID = 500


class _Estimates(NamedTuple):
    solution: Solution
    """Of ∫ X⁻ dN, with 0 for the constant terms."""
    constants: np.ndarray
    covariance: np.ndarray
    """That of the influences at each event time."""
    time: np.ndarray
    drift: np.ndarray
    """At each `time`, the gradient of every cumulative coefficient in γ: -Ψ(t), or t for a constant term's own."""


def semiparametric(data: SurvivalData[Surv]) -> "SemiparametricAalenFit":
    """Fit, with any warning."""
    if data.terms[0] != "Intercept":
        raise DataError("const() terms need the intercept, which is the baseline hazard. Drop the 0 +.")
    fit = SemiparametricAalenFit(data=data, method="ols", bandwidth=None)
    warn_of_lost_rank(fit)
    return fit


@record("aalen_semiparametric")
@dataclass(eq=False, repr=False, kw_only=True)
class SemiparametricAalenFit(LeastSquaresAalenFit):
    """What `aalen` returns for a formula with `const()` terms. Their cumulative coefficients are straight lines.

    Like the others, they are flat wherever rank is lost. Curves drift between the event times, so quantiles are found
    to a 500th of the follow-up.
    """

    _steps = False

    @property
    def title(self) -> str:
        return "Semiparametric additive hazards"

    def coefficients(self) -> Estimate:
        """The hazard that one unit of each `const()` term adds, over `term`."""
        noise = self._of_constants(np.eye(self._is_constant.sum()))
        terms = np.array(self.data.terms)[self._is_constant].tolist()
        return labelled("Coefficient", Normal(self._estimates.constants, noise), {"term": terms})

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The constant coefficients, and then the other cumulative ones at a few times, with Wald tests."""
        curves = super().summary(prob)
        varies = np.repeat(~self._is_constant, len(curves) // len(self.data.terms))
        table = pd.concat([wald_table(self.coefficients(), prob), curves[varies]])
        return table.assign(**{name: table[name].eq(True) for name in ["extrapolated"] if name in table})

    @cached_property
    def _is_constant(self) -> np.ndarray:
        columns = [j for special in self.data.specials for j in self.data.columns_of(special.expressions[0].name)]
        return np.isin(np.arange(len(self.data.terms)), columns)

    @cached_property
    def _estimates(self) -> _Estimates:
        return _solve(self.data, self._is_constant)

    @property
    def _solution(self) -> Solution:  # type: ignore[override]
        return self._estimates.solution

    @cached_property
    def _source(self) -> Source:
        return Source(self._estimates.covariance)

    def _of_constants(self, gradient: np.ndarray) -> Noise:
        """The errors of cells with these gradients in γ."""
        weight, start = np.zeros((len(gradient), len(self.data.terms))), np.zeros(len(gradient), dtype=np.int64)
        weight[:, self._is_constant] = gradient
        return Noise.between(self._source, start, start + len(self._jumps.time), weight)

    def _drift_at(self, times: np.ndarray) -> np.ndarray:
        """`drift` at any times. Past the follow-up it is flat."""
        known, drift = self._estimates.time, self._estimates.drift
        columns = [np.interp(times, known, column) for column in drift.reshape(len(known), -1).T]
        return np.stack(columns, axis=-1).reshape(*times.shape, *drift.shape[1:])

    def _gradient(self, rows: Rows, times: np.ndarray) -> np.ndarray:
        """That of x'A(t) in γ, of shape (rows, times, constants)."""
        start, end = spans(rows, times)
        return np.einsum("rj,rtjc->rtc", rows.x, self._drift_at(end) - self._drift_at(start))

    def _values(self, rows: Rows, times: np.ndarray) -> np.ndarray:
        return super()._values(rows, times) + self._gradient(rows, times) @ self._estimates.constants

    def _noise(self, rows: Rows, times: np.ndarray) -> Noise:
        of_jumps = super()._noise(rows._replace(x=rows.x * ~self._is_constant), times)
        return of_jumps + self._of_constants(self._gradient(rows, times).reshape(of_jumps.size, -1))

    def _test_statistics(self) -> tuple[np.ndarray, np.ndarray]:
        """Wald's for a constant term. For another, its weighted increments from each event time to the next."""
        (jumps, _, precision), constants, covariance = self._estimates[:3]
        steps = np.diff(self._drift_at(np.append(0.0, jumps.time)), axis=0)
        weights = precision[:, :, None] * np.eye(len(self.data.terms))
        weights[:, :, self._is_constant] = (gradient := np.einsum("kj,kjc->jc", precision, steps))
        statistic = (precision * jumps.size).sum(axis=0) + gradient @ constants
        sd = np.sqrt(np.einsum("kja,kab,kjb->j", weights, covariance, weights))
        statistic[self._is_constant], sd[self._is_constant] = constants, numbers_of(self.coefficients()).sd()
        return statistic, sd

    def _default_times(self) -> np.ndarray:
        return np.union1d(super()._default_times(), np.linspace(0, self._follow_up.max(), _GRID + 1))

    def _restricted_mean(self, rows: Rows, tau: float) -> Uncertainty:
        """By the midpoint rule between the default times."""
        edges = np.append(self._default_times()[self._default_times() < tau], tau)
        return self._area_under(rows, (edges[1:] + edges[:-1]) / 2, np.diff(edges))


def _solve(data: SurvivalData[Surv], is_constant: np.ndarray) -> _Estimates:
    """In centred and scaled columns, so that no origin or unit of a covariate matters."""
    risk, p, varies = RiskSets.of(data), len(data.terms), ~is_constant
    deaths, width = Deaths.of(data, risk), risk.time - risk.previous
    check_memory("The rows at risk at each time", 6.0 * len(risk.time) * p**2, "Use fewer terms, or round the times.")
    basis = np.diag(1 / np.append(1.0, data.x_spread[1:]))
    basis[0, 1:] = -data.x_mean[1:] / data.x_spread[1:]
    u = data.x @ basis
    gram = np.stack([risk.sum_at_risk(u * column[:, None]) for column in u.T], axis=1)
    own, cross = gram[:, varies][:, :, varies], gram[:, varies][:, :, is_constant]
    spectrum = np.linalg.eigvalsh(own)
    full_rank = spectrum[:, 0] > RANK_TOLERANCE * spectrum[:, -1]
    inverse = np.linalg.pinv(own, rcond=RANK_TOLERANCE, hermitian=True)
    fitted = inverse @ cross
    spread = np.einsum("k,kab->ab", width, gram[:, is_constant][:, :, is_constant] - cross.mT @ fitted)
    if np.linalg.eigvalsh(spread)[0] <= 1e-10 * (width @ risk.n_at_risk):
        names = listing(np.array(data.terms)[is_constant].tolist())
        raise DataError(f"Among those at risk, the other terms leave no variation in {names}. Drop a const() term.")

    slot, x, counts = deaths.slot[deaths.step], u[deaths.row][:, varies], data.weights[deaths.row]
    residual = u[deaths.row][:, is_constant] - np.einsum("nj,njc->nc", x, fitted[slot])
    back, own_back = basis[np.ix_(is_constant, is_constant)], basis[np.ix_(varies, varies)]
    influence = np.empty((len(slot), p))
    influence[:, is_constant] = np.linalg.solve(spread, residual.T).T @ back.T
    influence[:, varies] = np.einsum("nij,nj->ni", inverse[slot], x) @ own_back.T * full_rank[slot, None]
    slope = np.zeros((len(width), p, len(back)))
    slope[:, varies], slope[:, is_constant] = -fitted, np.eye(len(back))
    slope = basis @ slope @ np.linalg.inv(back) * (width * full_rank)[:, None, None]
    precision, variance = np.zeros((len(deaths.slot), p)), np.einsum("ji,kil,jl->kj", own_back, inverse, own_back)
    precision[:, varies] = full_rank[deaths.slot, None] / np.maximum(variance[deaths.slot], 1e-300)
    of_jumps = influence * varies
    jumps = Jumps(deaths.time, deaths.total(counts[:, None] * of_jumps), deaths.covariance(of_jumps, counts))
    return _Estimates(
        Solution(jumps, full_rank[deaths.slot], precision),
        counts @ influence[:, is_constant],
        deaths.covariance(influence, counts),
        np.append(0.0, risk.time),
        np.cumsum(np.insert(slope, 0, 0.0, axis=0), axis=0),
    )
