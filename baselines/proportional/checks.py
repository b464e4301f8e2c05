"""Checks of a Cox model: Schoenfeld and Cox-Snell residuals, the test of proportional hazards, and their plots."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from hazardry.baselines.curves.product_limit import NelsonAalenFit, prepare_groups
from hazardry.baselines.partial.likelihood import PartialLikelihood
from hazardry.core.checks import one_of
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Surv

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass
class Residuals:
    """The Schoenfeld residuals at some estimate, and what Grambsch and Therneau (1994) make of them."""

    data: SurvivalData[Surv]
    names: list[str]
    parameters: np.ndarray
    covariance: np.ndarray
    inverse_information: np.ndarray
    state: PartialLikelihood
    gradient: np.ndarray
    """Of each row's log relative risk in the parameters."""
    units: Any = None
    """For a robust test, the weights of the rows in the independent units."""

    def table(self, scaled: bool) -> pd.DataFrame:
        """The residuals of the user's rows that have an event, by stratum and time."""
        data, values = self.data, self._scaled if scaled else self._by_row
        rows = np.flatnonzero(self.state.risk.event[data.row_of])
        rows = rows[np.argsort(data.row_of[rows], kind="stable")]
        table = pd.DataFrame(values[data.row_of[rows]], data.frame.index[rows], self.names)
        table.insert(0, "time" if "time" not in table else "time_", data.outcome.exit[data.row_of[rows]])
        return table

    def test(self, transform: str) -> pd.DataFrame:
        """The exact score test for adding x g(t) to the model. Frailties are held at their estimates."""
        state, risk = self.state, self.state.risk
        deaths, g = risk.weights * risk.event, self._transformed_times(transform)
        if np.ptp(g[state.factors.slot]) == 0:
            raise DataError("All events are at one time, so there is no change over time to test.")
        g = g - deaths @ g[risk.last] / deaths.sum()
        score = (deaths * g[risk.last]) @ self._by_row
        plain, cross, square = (state.information(self.gradient, g[state.factors.slot] ** power) for power in range(3))
        variance = square - cross @ np.linalg.solve(plain, cross)
        if (np.diag(variance) <= 1e-12 * np.diag(square)).any():
            raise DataError("Too few event times have covariates that differ, so the test is undefined.")
        if self.units is not None:
            level, trend = (state.score_residuals(self.gradient, g[state.factors.slot] ** power) for power in range(2))
            influence = self.units @ (trend - level @ np.linalg.solve(plain, cross))
            variance = influence.T @ influence
        statistics = [*score**2 / np.diag(variance), chi_squared(score, variance, self.units)]
        df = [1] * len(score) + [len(score)]
        columns = {"statistic": statistics, "df": df, "p_value": special.chdtrc(df, statistics)}
        return pd.DataFrame(columns, pd.Index([*self.names, "GLOBAL"], name="term"))

    def plot(self) -> "Figure":
        """Each term's scaled residuals, a weighted cubic in the rank of time with two standard errors, and β."""
        from hazardry.core.results.plots import literal, panels

        table = self.table(scaled=True)
        dying = np.flatnonzero(self.state.risk.event)
        time, weights = self.data.outcome.exit[dying], self.data.weights[dying]
        values = self._scaled[dying]
        grid, place = np.unique(time, return_inverse=True)
        basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(grid)), min(3, len(grid) - 1))
        inverse = np.linalg.inv((basis[place].T * weights) @ basis[place])
        smooth = basis @ inverse @ (basis[place].T * weights) @ values
        leverage = np.einsum("ij,jk,ik->i", basis, inverse, basis)
        figure, axes = panels(len(self.names))
        for j, (name, ax) in enumerate(zip(self.names, axes, strict=True)):
            reach = 2 * np.sqrt(leverage * weights.sum() * self.covariance[j, j])
            ax.plot(table.iloc[:, 0], table.iloc[:, j + 1], ".", color="0.55", markersize=4)
            ax.plot(grid, smooth[:, j])
            ax.fill_between(grid, smooth[:, j] - reach, smooth[:, j] + reach, alpha=0.18, linewidth=0)
            ax.axhline(self.parameters[j], color="black", linestyle="--", linewidth=0.8)
            ax.set(xlabel=literal(self.data.time_name), ylabel="β(t)", title=literal(name))
        return figure

    @property
    def _scaled(self) -> np.ndarray:
        return self.parameters + self.state.risk.n_events.sum() * self._by_row @ self.inverse_information

    @cached_property
    def _by_row(self) -> np.ndarray:
        """For each merged row, its gradient of log r less the risk set's mean at its exit. Only events' count."""
        if not self.names:
            raise DataError("Schoenfeld residuals need a covariate, and this fit has none.")
        return self.gradient - self.state.event_means(self.gradient)[self.state.risk.last]

    def _transformed_times(self, transform: str) -> np.ndarray:
        """g at each slot that has an event. Strata are pooled."""
        one_of("transform", transform, ("km", "rank", "identity", "log"))
        data, risk = self.data, self.state.risk
        if transform == "identity":
            return risk.time
        if transform == "log":
            if (risk.time[risk.n_events > 0] == 0).any():
                raise DataError('An event at time 0 has no logarithm. Use transform="km" or "rank".')
            return np.log(np.where(risk.time > 0, risk.time, 1.0))
        pooled, _ = RiskSets.of_unsorted(data.outcome, data.weights / min(data.weights.min(), 1.0))
        place = np.searchsorted(pooled.time, risk.time)
        if transform == "rank":
            leaving = np.bincount(pooled.last, pooled.weights, len(pooled.time))
            return (np.cumsum(leaving) - (leaving - 1) / 2)[place]
        return 1 - pooled.product_limit[place]


def chi_squared(values: np.ndarray, covariance: np.ndarray, units: Any) -> float:
    """v' V⁻¹ v. It is unknown if V is singular, as a robust one over too few units is."""
    try:
        is_singular = units is not None and units.shape[0] <= len(values)
        return np.nan if is_singular else values @ np.linalg.solve(covariance, values)
    except np.linalg.LinAlgError:
        return np.nan


def plot_cox_snell(fits: Any, ax: "Axes | None" = None, band: bool = False) -> "Axes":
    """The Nelson-Aalen curve of the Cox-Snell residuals of one fit, or of several by label.

    Under the right model the residuals are censored unit exponentials, so the curve follows the diagonal.

    Parameters
    ----------
    fits
        A fit of `cox`, or a dict of them by label.
    ax, band
        Where to draw, and whether to add pointwise bands.

    Returns
    -------
    matplotlib.axes.Axes

    References
    ----------
    Cox and Snell (1968). A general definition of residuals. Journal of the Royal Statistical Society B 30, 248-275.

    Examples
    --------
    >>> import hazardry as hz
    >>> fit = hz.baselines.cox("Surv(years, died) ~ thickness", hz.datasets.melanoma())
    >>> hz.baselines.plot_cox_snell(fit).get_xlabel()
    'Cox-Snell residual'
    """
    from hazardry.core.results.plots import new_axes

    ax = new_axes(ax)
    by_label: Mapping[Any, Any] = fits if isinstance(fits, Mapping) else {None: fits}
    for label, fit in by_label.items():
        if not hasattr(fit, "plot_schoenfeld") or type(fit.data.outcome) is not Surv:
            raise DataError("plot_cox_snell takes a fit of hz.baselines.cox to Surv(...), or a dict of them by label.")
        event = fit.data.outcome.event[fit.data.row_of]
        residuals = {"residual": fit.residuals("cox-snell").to_numpy(), "event": event, "n": fit.data.row_weights}
        weights = (None, "n") if fit.data.is_sampled else ("n", None)
        rows = prepare_groups("Surv(residual, event) ~ 1", residuals, None, *weights, "raise", True)
        curve = NelsonAalenFit(data=rows, ties="true", variance="poisson", interval="log").cumulative_hazard()
        curve.plot(ax, band=band, label=label)
    ax.axline((0, 0), slope=1, color="black", linestyle="--", linewidth=0.8)
    ax.set_xlabel("Cox-Snell residual")
    return ax
