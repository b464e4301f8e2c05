"""`plot_fits`: the curves and hazards of several fits of one study, over those of the data alone."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hazardry.baselines.marginal import nonparametric
from hazardry.core.checks import positive
from hazardry.core.effects.grouping import grouping
from hazardry.core.errors import DataError, ExtrapolationWarning
from hazardry.core.events.whereabouts import event_quantiles, rough_spells
from hazardry.core.fits.fit import Fit
from hazardry.core.lifetimes.mortality import BACKGROUND
from hazardry.core.outcomes import Interval, Surv

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TIMES, _EVENTS_IN_A_BIN, _MOST_GROUPS = 80, 20, 4


def plot_fits(fits: Any, until: float | None = None, *, by: str | None = None, prob: float | None = 0.95) -> "Figure":
    """Draw the survival and the hazard of several fits, over the Kaplan-Meier curve and the crude rates.

    Each curve is averaged over the fitted subjects, so that it can be held against the data.

    Parameters
    ----------
    fits
        A list of fits of the same rows, or a dict of them by name. Each must have a hazard rate.
    until
        The last time to draw, which may be far past the follow-up. By default it is the end of that.
    by
        A column of the formula, such as the arm. Each of its values gets a row of panels.
    prob
        The probability of a band around the first fit's curves, or None for no band.

    Returns
    -------
    Figure
        A dotted line marks the end of the follow-up. Interval-censored rows have Turnbull's curve. Net survival
        has Pohar Perme's, and the crude rates less those of the life table.

    Examples
    --------
    >>> import hazardry as hz
    >>> rows, names = hz.datasets.melanoma(), ["weibull", "lognormal"]
    >>> fits = [hz.baselines.parametric("Surv(years, died) ~ 1", rows, distribution=name) for name in names]
    >>> len(hz.plot_fits(fits, until=40).axes)
    2
    """
    from matplotlib import pyplot

    from hazardry.core.results.plots import literal

    named = dict(fits) if isinstance(fits, Mapping) else {f"{k + 1}. {one.title}": one for k, one in enumerate(fits)}
    if not named or not all(
        isinstance(one, Fit) and type(one.data.outcome) in (Surv, Interval) for one in named.values()
    ):
        raise DataError("Give one or more fits of a single event, whose outcome is Surv() or Interval().")
    data = next(iter(named.values())).data
    if not all(
        one.data.frame.index.equals(data.frame.index) and one.data.left_side == data.left_side for one in named.values()
    ):
        raise DataError("The fits are of different rows or outcomes, so no one Kaplan-Meier curve goes with them.")
    if len({one.data.is_net for one in named.values()}) > 1:
        raise DataError("Some fits are of net survival and some of all causes. Draw them apart.")
    groups, start, end = grouping(data, by), float(data.outcome.start.min()), float(data.follow_up.max())
    if len(labels := groups.cat.categories) > _MOST_GROUPS:
        raise DataError(f"by={by!r} has {len(labels)} values, and at most {_MOST_GROUPS} can be drawn. Merge some.")
    if (last := end if until is None else positive("until", until)) <= start:
        raise DataError(f"until must be later than the first entry, at {start:g}.")
    times = start + (last - start) * np.linspace(0.03, 1, _TIMES) ** 1.5
    figure, axes = pyplot.subplots(len(labels), 2, figsize=(10, 3.6 * len(labels)), squeeze=False, layout="constrained")
    real = nonparametric(data, groups).survival().to_frame()
    for k, (left, right) in enumerate(axes):
        own, top = (groups.cat.codes == k).to_numpy(), _draw_rates(right, data, (groups.cat.codes == k).to_numpy())
        curve = real[(real["row"] == k) & ~real.get("extrapolated", real["row"] < 0)]
        left.step(curve["time"], curve["estimate"], "k", where="post", linewidth=1.2, label="The data alone", zorder=3)
        for number, (name, fit) in enumerate(named.items()):
            population, given = fit.standardize(over=fit.data.frame[own]), start or None
            with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):  # the dotted line says so
                tables = [
                    call(times, given=given).to_frame(prob or 0.95) for call in (population.survival, population.hazard)
                ]
            for ax, table in zip((left, right), tables, strict=True):
                ax.plot(times, table["estimate"], color=f"C{number}", linewidth=1.3, label=literal(name))
                if prob and not number:
                    ax.fill_between(times, table["lower"], table["upper"], color="C0", alpha=0.15, linewidth=0)
            top = max(top, min(tables[1]["estimate"].iloc[_TIMES // 10 :].max(), 3 * top) if top else 0.0)
        for ax, name, high in ((left, "Survival", 1.02), (right, "Hazard", 1.15 * top or None)):
            ax.axvline(data.outcome.last_seen[data.row_of[own]].max(), color="0.4", linestyle=":", linewidth=1)
            ax.set(xlabel=literal(data.time_name), ylabel=name, xlim=(start, last), ylim=(0, high))
            ax.set_title("" if by is None else literal(f"{by} = {labels[k]}"), fontsize=10)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw_rates(ax: "Axes", data: Any, own: np.ndarray) -> float:
    """Events over time at risk, in bins with equal numbers of events. Returns the highest."""
    seen, weights = Interval.of(data.outcome.take(data.row_of[own])), data.row_weights[own]
    (start, stop), deaths = rough_spells(seen), weights * seen.is_event
    n_bins = int(np.clip(deaths.sum() // _EVENTS_IN_A_BIN, 1, 12))
    inner = event_quantiles(seen, weights, np.arange(1, n_bins) / n_bins, float(start.min()))
    recorded = np.unique(seen.times)  # a bin narrower than the intervals would get all their events, or none
    edges = np.unique(
        [start.min(), *recorded[np.searchsorted(recorded, inner).clip(max=len(recorded) - 1)], seen.last_seen.max()]
    )
    spent = np.diff([weights @ (np.clip(edge, start, stop) - start) for edge in edges])
    rates = np.bincount(np.searchsorted(edges[1:-1], stop), deaths, len(spent)) / np.where(spent > 0, spent, np.nan)
    if data.is_net:
        keys, table = data.fitted_rows.extra[BACKGROUND][data.row_of[own]], data.background
        expected = np.diff(weights @ table._hazards(keys, np.clip(edges, start[:, None], stop[:, None]))[0])
        rates -= table.multiplier * expected / np.where(spent > 0, spent, np.nan)
    ax.stairs(rates, edges, baseline=None, color="k", linewidth=1.2, zorder=3)
    return float(np.nanmax(rates, initial=0.0))
