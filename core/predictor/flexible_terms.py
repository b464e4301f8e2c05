"""Smooths, time-varying effects and random effects. Each is a set of columns under a `ScaledNormal` prior.

Columns are scaled so that the prior's σ is roughly the term's root mean square on the log hazard, in any units.
"""

from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.checks import whole
from hazardry.core.data import Rows, SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.formula.parsing import Special
from hazardry.core.formula.specials import Clusters
from hazardry.core.limits import check_count
from hazardry.core.outcomes import Surv
from hazardry.core.predictor.centring import Centring
from hazardry.core.predictor.log_risk import Columns
from hazardry.core.predictor.scaled_normal import ScaledNormal
from hazardry.core.predictor.terms import TIME, ClusterTerm, Term

DEFAULT_KNOTS = 14
DEFAULT_PERIODS = 20
MOST_KNOTS = 100


class Smooth(Term):
    """The part f of `s(x)` that is no line: a natural cubic spline with the penalty ∫ f''² / σ².

    This is Wahba's (1978) prior for a smoothing spline. f'' is linear between the knots, with the values γ at the
    inner ones, so ∫ f''² is γ'Rγ for a tridiagonal R, and γ = σ R^(-1/2) z. The least-squares line of each column is
    taken out of it, and so belongs to the plain coefficient of x.
    """

    def __init__(self, special: Special, data: SurvivalData[Any], centring: Centring) -> None:
        from scipy import interpolate

        self.name, self.plain = special.name, data.columns_of(special.expressions[0].name)
        distinct = np.unique(data.x[:, self.plain])
        if len(self.plain) != 1 or len(distinct) < 4:
            raise DataError(f"{self.name} needs one column of numbers with at least 4 values. Write it without s().")
        knots = np.quantile(distinct, np.linspace(0, 1, min(_option_k(special, DEFAULT_KNOTS, 3), len(distinct))))
        self._low, self._width = knots[0], knots[-1] - knots[0]
        knots = (knots - self._low) / self._width
        h = np.diff(knots)
        penalty = np.diag(h[:-1] + h[1:]) / 3 + (np.diag(h[1:-1], 1) + np.diag(h[1:-1], -1)) / 6
        bends = np.pad(np.linalg.inv(np.linalg.cholesky(penalty)).T, [(1, 1), (0, 0)])
        self._spline = interpolate.make_interp_spline(knots, bends, k=1).antiderivative(2)

        line, basis = self._line_and_basis(data.x)
        root = np.sqrt(data.weights / data.weights.sum())[:, None]
        self._trend = np.linalg.lstsq(root * line, root * basis)[0]
        self._size = np.linalg.norm(root * (basis - line @ self._trend))
        self.prior = ScaledNormal(self.name, basis.shape[1], [f"sd({self.name})"])

    def columns(self, rows: Rows) -> Columns:
        line, basis = self._line_and_basis(rows.x)
        return Columns.of(len(line), x=(basis - line @ self._trend) / self._size)

    def _line_and_basis(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Past the outer knots, the spline goes on as a line."""
        u = (x[:, self.plain[0]] - self._low) / self._width
        inside = np.clip(u, 0.0, 1.0)
        return np.column_stack([np.ones(len(u)), u]), self._spline(inside) + (u - inside)[:, None] * self._spline(
            inside, 1
        )


class Varying(Term):
    """The part of `tv(x)` that changes: x δ(t), where δ is constant in periods with equal numbers of events.

    On the clock u, the share of the events that have passed, δ is a Brownian motion less its mean. That is
    Σ_j z_j cos(jπu) / j, here cut off at half as many waves as periods. So the plain coefficient of x is its average
    effect over the events.
    """

    def __init__(self, special: Special, data: SurvivalData[Any], centring: Centring) -> None:
        self.name, self.plain, outcome = special.name, data.columns_of(special.expressions[0].name), data.outcome
        if not isinstance(outcome, Surv):
            raise DataError(f"{self.name} needs to know who is at risk when, and so a Surv(...) outcome.")
        times, place = np.unique(outcome.exit[outcome.event], return_inverse=True)
        if len(times) < 2:
            raise DataError(f"{self.name} needs events at two times or more. Write it without tv().")
        passed = np.cumsum(np.bincount(place, data.weights[outcome.event])) / data.n_events
        n_periods = _option_k(special, int(np.clip(data.n_events // 5, 2, DEFAULT_PERIODS)), 2)
        ends = np.searchsorted(passed, np.arange(1, n_periods) / n_periods - 1e-9)
        ends = np.unique(np.minimum(ends, len(times) - 2))
        self.breaks, clock = times[ends], np.concatenate([[0.0], passed[ends], [1.0]])

        share, j = np.diff(clock), np.arange(1, min(len(ends), max(n_periods // 2, 4)) + 1)
        waves = np.cos(np.pi * (clock[:-1] + share / 2)[:, None] * j) / j
        waves -= share @ waves
        self._waves = waves / np.sqrt(share @ waves**2 @ np.ones(len(j)))
        self._origin, self._spread = centring.origin(data.x[:, self.plain]), centring.spread(data.x[:, self.plain])
        self.prior = ScaledNormal(self.name, len(self.plain) * len(j), [f"sd({self.name})"])

    def columns(self, rows: Rows) -> Columns:
        """Rows that name no time get the average effect."""
        x = (rows.x[:, self.plain] - self._origin[rows.group]) / self._spread
        waves = self._waves_at(rows.extra[TIME][:, 0]) if TIME in rows.extra else 0 * self._waves[:1]
        return Columns.of(len(x), x=(x[:, :, None] * waves[:, None]).reshape(len(x), -1))

    def change(self, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
        """δ for one unit of each of its plain columns, of shape (draws, columns, times)."""
        return (
            coefficients.reshape(len(coefficients), len(self.plain), -1)
            @ self._waves_at(times).T
            / self._spread[:, None]
        )

    def _waves_at(self, times: np.ndarray) -> np.ndarray:
        return self._waves[np.searchsorted(self.breaks, times)]


class RandomEffects(ClusterTerm):
    """`(1 + x | g)`. Beside an intercept x is centred, so that the intercept is the effect at the average x."""

    def __init__(self, special: Special, data: SurvivalData[Any], centring: Centring) -> None:
        self.name, reader = special.name, data.readers[special.name]
        assert isinstance(reader, Clusters)
        self.by, self.effects = ":".join(reader.labels), reader.slopes
        self.clusters = reader.names
        if len(self.clusters) < 2:
            raise DataError(f"{self.by!r} is constant, but {self.name} needs two clusters or more.")
        values, is_slope = data.fitted_rows.extra[self.name][:, 1:], np.array(self.effects) != "Intercept"
        if (np.ptp(values[:, is_slope], axis=0) == 0).any():
            raise DataError(f"A covariate in {self.name} is constant, so it has no slope. Remove it.")
        self._mean = data.weights @ values / data.weights.sum() * is_slope * (not is_slope.all())
        self.units = np.where(is_slope, Centring(data, True).spread(values), 1.0)
        names = [effect if slope else "1" for effect, slope in zip(self.effects, is_slope, strict=True)]
        pairs = [f"corr({first}, {second} | {self.by})" for i, second in enumerate(names) for first in names[:i]]
        sds = [f"sd({name} | {self.by})" for name in names]
        self.prior = ScaledNormal(self.name, len(self.clusters), sds, self.units, pairs if special.correlated else None)

    def cluster_values(self, rows: Rows) -> np.ndarray:
        return (rows.extra[self.name][:, 1:] - self._mean) / self.units


def _option_k(special: Special, default: int, least: int) -> int:
    if "k" not in special.options:
        return default
    k = whole(f"k in {special.name}", special.options["k"].evaluate(pd.DataFrame()), least)
    check_count(f"knots or periods in {special.name}", k, MOST_KNOTS, "Lower k.")
    return k
