"""One panel for each term of an additive model, with several fits overlaid."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hazardry.core.errors import DataError, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_cumulative_coefficients(
    fits: Any,
    times: Any = None,
    *,
    terms: Sequence[str] | None = None,
    average_intensity: bool = False,
    prob: float = 0.95,
    simultaneous: bool = False,
    band: bool = True,
    axes: Any = None,
    given: float | None = None,
) -> "Figure":
    """Draw each term's cumulative coefficient in its own panel.

    Parameters
    ----------
    fits
        A fit with `cumulative_coefficients`, a list of them, or a dict of them by the label to show.
    times
        By default, each fit's own.
    terms
        The panels, in order. By default every term of any fit.
    average_intensity
        Whether to add a panel of the fits' average intensities.
    prob, simultaneous, band
        As in `Estimate.plot`.
    axes
        Axes to draw in instead of a new figure, one for each panel.
    given
        Where the curves start from 0.

    Returns
    -------
    Figure
        The one drawn in.

    Examples
    --------
    >>> import hazardry as hz
    >>> fit = hz.baselines.aalen("Surv(years, died) ~ ulcer", hz.datasets.melanoma())
    >>> [ax.get_title() for ax in hz.plot_cumulative_coefficients(fit).axes]
    ['Intercept', 'ulcer']
    """
    from hazardry.core.results import plots

    named = _named(fits)
    curves = {name: fit.cumulative_coefficients(times, given=given) for name, fit in named.items()}
    has = {name: list(dict.fromkeys(curve.to_frame()["term"])) for name, curve in curves.items()}
    known = list(dict.fromkeys(term for own in has.values() for term in own))
    terms = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not terms or not set(terms) <= set(known):
        raise DataError(f"terms must be some of {listing(known, 20)}, not {terms!r}.")
    panels = [(term, {name: curves[name].sel(term=term) for name in named if term in has[name]}) for term in terms]
    if average_intensity:
        panels.append(
            ("Average intensity", {name: fit.average_intensity(times, given=given) for name, fit in named.items()})
        )

    own_figure = axes is None
    axes = plots.axes_for(len(panels), axes)

    colours, handles = {name: f"C{k}" for k, name in enumerate(named)}, {}
    for ax, (title, estimates) in zip(axes, panels, strict=False):
        ax.axhline(0.0, color="0.75", linewidth=0.8, zorder=0)
        for name, estimate in estimates.items():
            drawn = len(ax.lines)
            estimate.plot(ax, prob, simultaneous, band, label=name, color=colours[name])
            handles[name] = ax.lines[drawn]
        ax.set_title(plots.literal(title))
        if ax.get_legend() is not None:
            ax.get_legend().remove()
    figure, labels = axes[0].figure, [plots.literal(name) for name in handles]
    if own_figure:
        across = min(len(labels), len(panels), 2 if len(panels) == 4 else 3)
        figure.legend(handles.values(), labels, loc="outside upper center", ncols=across, frameon=False)
    else:
        axes[0].legend(handles.values(), labels, frameon=False)
    return figure


def _named(fits: Any) -> dict[str, Any]:
    if isinstance(fits, Mapping):
        named = {str(name): fit for name, fit in fits.items()}
    else:
        listed = list(fits) if isinstance(fits, list | tuple) else [fits]
        titles = [str(getattr(fit, "title", type(fit).__name__)) for fit in listed]
        named = {
            title if titles.count(title) == 1 else f"{title} ({k + 1})": fit
            for k, (title, fit) in enumerate(zip(titles, listed, strict=True))
        }
    if not named:
        raise DataError("There is nothing to draw. Give a fit, or a list or dict of fits.")
    for name, fit in named.items():
        if not hasattr(fit, "cumulative_coefficients"):
            raise DataError(
                f"{name!r} has no cumulative coefficients. Give fits of additive models, such as "
                "hz.baselines.aalen(...) or hz.GammaChainAalen(...).fit()."
            )
    return named
