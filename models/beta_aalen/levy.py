"""The integrals of the monotone Aalen posterior under any Lévy density f(s, t), by quadrature.

This is section 3.7 of the monotone Aalen thesis. The data multiply the density of term j by (1 - s)^R_j between
events, and by Π_dying (1 - (1 - s)^x) (1 - s)^(Σ_surviving x) at an event. The Beta process is the case
f = c α0 s⁻¹ (1 - s)^(c - 1), which gives (3.14), (3.18) and (3.19). Here f is `function` and R_j is `at_risk`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from hazardry.core.errors import DataError
from hazardry.models.beta_aalen.posterior import AalenPosterior

_LOG_RANGE = (-120.0, 25.0)
"""The range of log v, where v = -log(1 - s)."""
_NEAR_ONE = 2.0 ** -np.array([30.0, 40.0])
_BATCH = 1000


@dataclass(frozen=True)
class LevyDensity:
    """A prior under which jumps of size s come at time t at the rate function(s, t) ds dt.

    Integrals over s use the trapezoid rule in log v. Doubles cannot tell s from 1 far enough out, so within
    2⁻³⁰ of 1 the density is continued as the power of 1 - s that it follows there.
    """

    function: Callable[[np.ndarray, np.ndarray], np.ndarray]
    term: str

    def at_events(self, posterior: AalenPosterior, j: int) -> np.ndarray:
        """log ∫ s^power Π_dying (1 - (1 - s)^x) (1 - s)^(Σ_surviving x) f ds, of shape (3 powers, occasions)."""
        occasions = posterior.occasions
        logs, x = np.full((3, len(occasions.step)), -np.inf), occasions.x[j]
        times, surviving = posterior.prior_times[occasions.step], occasions.surviving[:, j, None]
        lone = np.flatnonzero((occasions.n_dying == 1) & (x[occasions.low] > 0))
        v = _nodes(1.0)
        for batch in np.array_split(lone, 1 + len(lone) // _BATCH):
            dying = np.log(-np.expm1(-x[occasions.low[batch], None] * v))
            logs[:, batch] = self._integrals(v, times[batch], dying - surviving[batch] * v, (0, 1, 2))
        for u in np.flatnonzero(occasions.n_dying > 1):
            rows, v = slice(occasions.low[u], occasions.high[u]), _nodes(occasions.n_dying[u])
            if (x[rows] > 0).all():
                dying = sum(n * np.log(-np.expm1(-r * v)) for r, n in zip(x[rows], occasions.counts[rows], strict=True))
                logs[:, [u]] = self._integrals(v, times[[u]], dying - surviving[[u]] * v, (0, 1, 2))
        return logs

    def between(self, edges: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
        """∫∫ s^power (1 - s)^R f ds dt over each cell, for the powers 1 and 2, by Gauss-Legendre in time."""
        v, width, sums = _nodes(1.0), np.diff(edges), np.zeros((2, len(at_risk)))
        for batch in np.array_split(np.arange(len(at_risk)), 1 + len(at_risk) // _BATCH):
            for node, weight in zip(*special.roots_sh_legendre(4), strict=True):
                logs = self._integrals(v, edges[batch] + node * width[batch], -at_risk[batch, None] * v, (1, 2))
                sums[:, batch] += weight * width[batch] * np.exp(logs)
        return sums

    def _integrals(
        self, v: np.ndarray, times: np.ndarray, log_factor: np.ndarray, powers: tuple[int, ...]
    ) -> np.ndarray:
        integrand = self._log_density(v, times) + log_factor + np.log(v * np.log(v[1] / v[0]))
        peak = integrand.max(axis=1, initial=-1e300, keepdims=True)
        heights, s = np.exp(integrand - peak), -np.expm1(-v)
        sums = np.stack([heights @ s**power for power in powers])
        if (heights[:, [0, -1]] @ s[[0, -1]] ** powers[0] > 1e-7 * sums[0]).any():
            raise DataError(
                f"The Lévy density of {self.term!r} rises too steeply at s = 0 or s = 1: s f(s, t) must have a "
                "finite integral over (0, 1)."
            )
        with np.errstate(divide="ignore"):
            return np.log(sums) + peak.T

    def _log_density(self, v: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The log density of v, of shape (times, nodes)."""
        start, stop = -np.log(_NEAR_ONE)
        s = np.append(-np.expm1(-v[v <= start]), 1 - _NEAR_ONE)
        values = np.broadcast_to(self.function(s[None, :], times[:, None]), (len(times), len(s)))
        if not (np.isfinite(values) & (values >= 0)).all():
            raise DataError(f"The Lévy density of {self.term!r} must be finite and not negative for 0 < s < 1.")
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(values) + np.log1p(-s)
            tail = logs[:, -2:-1] + np.diff(logs[:, -2:]) * (v[v > start] - start) / (stop - start)
        return np.hstack([logs[:, :-2], np.where(np.isnan(tail), -np.inf, tail)])


def _nodes(n_dying: float) -> np.ndarray:
    return np.exp(np.arange(*_LOG_RANGE, 1 / np.sqrt(12 + 1.5 * n_dying)))
