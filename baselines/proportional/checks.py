"""Checks of a Cox model: Schoenfeld residuals, the test of proportional hazards, and their plots."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from hazardry.baselines.curves.product_limit import nelson_aalen
from hazardry.core.checks import one_of
from hazardry.core.errors import DataError
from hazardry.core.events.risk_sets import RiskSets

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from hazardry.baselines.proportional.fit import CoxFit


def schoenfeld(fit: "CoxFit", scaled: bool) -> pd.DataFrame:
    """The residuals of the user's rows that have an event, by stratum and time."""
    data, values = fit.data, _residuals(fit)
    if scaled:
        values = fit.parameters + data.n_events * values @ fit.covariance
    rows = np.flatnonzero(data.outcome.event[data.row_of])
    rows = rows[np.argsort(data.row_of[rows], kind="stable")]
    table = pd.DataFrame(values[data.row_of[rows]], data.frame.index[rows], fit._names)
    table.insert(0, "time" if "time" not in table else "time_", data.outcome.exit[data.row_of[rows]])
    return table


def proportional_hazards_test(fit: "CoxFit", transform: str) -> pd.DataFrame:
    """The exact score test for adding x g(t) to the model. Frailties are held at their estimates."""
    state, risk = fit._state, fit._problem.risk
    deaths, g = risk.weights * risk.event, _transformed_times(fit, transform)
    if np.ptp(g[state.factors.slot]) == 0:
        raise DataError("All events are at one time, so there is no change over time to test.")
    g = g - deaths @ g[risk.last] / deaths.sum()
    score = (deaths * g[risk.last]) @ _residuals(fit)
    gradient = fit._problem.link.jacobian(fit.data.x, fit.parameters)
    plain, cross, square = (state.information(gradient, g[state.factors.slot] ** power) for power in range(3))
    variance = square - cross @ np.linalg.solve(plain, cross)
    if (np.diag(variance) <= 1e-12 * np.diag(square)).any():
        raise DataError("Too few event times have covariates that differ, so the test is undefined.")
    statistics = [*score**2 / np.diag(variance), score @ np.linalg.solve(variance, score)]
    df = [1] * len(score) + [len(score)]
    columns = {"statistic": statistics, "df": df, "p_value": special.chdtrc(df, statistics)}
    return pd.DataFrame(columns, pd.Index([*fit._names, "GLOBAL"], name="term"))


def plot_schoenfeld(fit: "CoxFit") -> "Figure":
    """Each term's scaled residuals, a weighted cubic in the rank of time with two standard errors, and β."""
    from hazardry.core.results.plots import literal, panels

    table = schoenfeld(fit, scaled=True)
    dying = np.flatnonzero(fit.data.outcome.event)
    time, weights = fit.data.outcome.exit[dying], fit.data.weights[dying]
    values = fit.parameters + fit.data.n_events * _residuals(fit)[dying] @ fit.covariance
    grid, place = np.unique(time, return_inverse=True)
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(grid)), min(3, len(grid) - 1))
    inverse = np.linalg.inv((basis[place].T * weights) @ basis[place])
    smooth = basis @ inverse @ (basis[place].T * weights) @ values
    leverage = np.einsum("ij,jk,ik->i", basis, inverse, basis)
    figure, axes = panels(len(fit._names))
    for j, (name, ax) in enumerate(zip(fit._names, axes, strict=True)):
        reach = 2 * np.sqrt(leverage * fit.data.n_events * fit.covariance[j, j])
        ax.plot(table.iloc[:, 0], table.iloc[:, j + 1], ".", color="0.55", markersize=4)
        ax.plot(grid, smooth[:, j])
        ax.fill_between(grid, smooth[:, j] - reach, smooth[:, j] + reach, alpha=0.18, linewidth=0)
        ax.axhline(fit.parameters[j], color="black", linestyle="--", linewidth=0.8)
        ax.set(xlabel=literal(fit.data.time_name), ylabel="β(t)", title=literal(name))
    return figure


def plot_log_cumulative_hazards(fit: "CoxFit", ax: "Axes | None") -> "Axes":
    """The cumulative baseline hazards on a logarithmic axis."""
    if len(fit.data.groups) < 2:
        raise DataError("This plot compares strata. Put the covariate to check in strata() and fit again.")
    ax = fit.cumulative_baseline().plot(ax, band=False)
    ax.set_yscale("log", nonpositive="mask")
    return ax


def plot_cox_snell(fits: "CoxFit | Mapping[str, CoxFit]", ax: "Axes | None" = None, band: bool = False) -> "Axes":
    """The Nelson-Aalen curve of the Cox-Snell residuals of one fit, or of several by label.

    Under the right model the residuals are censored unit exponentials, so the curve follows the diagonal.
    """
    from hazardry.core.results.plots import new_axes

    ax = new_axes(ax)
    by_label: Mapping[Any, Any] = fits if isinstance(fits, Mapping) else {None: fits}
    for label, fit in by_label.items():
        if not hasattr(fit, "test_proportional_hazards"):
            raise DataError("plot_cox_snell takes a fit of hz.baselines.cox, or a dict of them by label.")
        residuals = {"residual": fit._state.expected, "event": fit.data.outcome.event, "n": fit.data.weights}
        curve = nelson_aalen("Surv(residual, event) ~ 1", residuals, weights="n").cumulative_hazard()
        curve.plot(ax, band=band, label=label)
    ax.axline((0, 0), slope=1, color="black", linestyle="--", linewidth=0.8)
    ax.set_xlabel("Cox-Snell residual")
    return ax


def _residuals(fit: "CoxFit") -> np.ndarray:
    """For each merged row, its gradient of log r less the risk set's mean at its exit. Only events' count."""
    if not fit._names:
        raise DataError("Schoenfeld residuals need a covariate, and this fit has none.")
    state, risk = fit._state, fit._problem.risk
    gradient = fit._problem.link.jacobian(fit.data.x, fit.parameters)
    sums = state.by_slot(state.factors.power[:, None] * state.means(gradient))
    return gradient - (sums / np.maximum(risk.n_events, 1.0)[:, None])[risk.last]


def _transformed_times(fit: "CoxFit", transform: str) -> np.ndarray:
    """g at each slot that has an event. Strata are pooled."""
    one_of("transform", transform, ("km", "rank", "identity", "log"))
    data, risk = fit.data, fit._problem.risk
    if transform == "identity":
        return risk.time
    if transform == "log":
        if (risk.time[risk.n_events > 0] == 0).any():
            raise DataError('An event at time 0 has no logarithm. Use transform="km" or "rank".')
        return np.log(np.where(risk.time > 0, risk.time, 1.0))
    pooled, _ = RiskSets.of_unsorted(data.outcome, data.weights)
    place = np.searchsorted(pooled.time, risk.time)
    if transform == "rank":
        leaving = np.bincount(pooled.last, pooled.weights, len(pooled.time))
        return (np.cumsum(leaving) - (leaving - 1) / 2)[place]
    return 1 - pooled.product_limit[place]
