"""Drawing estimates with matplotlib."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FormatStrFormatter, NullLocator

from hazardry.core.errors import DataError
from hazardry.core.results.rounding import with_limits

MOST_LEGEND_ENTRIES = 12


def literal(text: Any) -> str:
    """Text that matplotlib will show as it is: no mathematics at a `$`, and no hiding at a leading `_`."""
    escaped = str(text).replace("$", r"\$")
    return f"\u200b{escaped}" if escaped.startswith("_") else escaped


def new_axes(ax: Axes | None) -> Axes:
    """The axes given, or those of a new figure."""
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise DataError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}. Give subjects as newdata=.")
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def axes_for(count: int, axes: Any) -> list[Axes]:
    """The axes given for some panels, or those of a new figure."""
    found = panels(count)[1] if axes is None else [new_axes(ax) for ax in np.ravel(axes)]
    if len(found) < count:
        raise DataError(f"There are {count} panels to draw, so axes needs as many, not {len(found)}.")
    return found


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A new figure with `count` panels, in rows of up to three."""
    from matplotlib import pyplot

    n_columns = 2 if count == 4 else min(count, 3)
    n_rows = -(-count // n_columns)
    figure = pyplot.figure(figsize=(1 + 3.8 * n_columns, 0.4 + 3.2 * n_rows), layout="constrained")
    return figure, [figure.add_subplot(n_rows, n_columns, place + 1) for place in range(count)]


def plot_table(
    table: pd.DataFrame,
    name: str,
    dims: tuple[str, ...],
    attrs: Mapping[str, Any],
    ax: Axes | None,
    band: bool,
    label: str | None,
    style: dict[str, Any],
) -> Axes:
    """Draw the table of an `Estimate`: curves if it runs over time, and intervals otherwise."""
    if not isinstance(label, str | None):
        raise DataError("label must be one text, which goes before each curve's own. Use ax.legend() for more.")
    if "at_risk" in style:
        raise DataError("An estimate does not know who is at risk. Use fit.plot(at_risk=True).")
    if attrs.get("is_ratio") and "time" not in dims and "label" in table:
        return plot_forest(ax, table, name, band, label, style)
    ax = new_axes(ax)
    columns = list(table.columns[: list(table.columns).index("estimate")])
    if attrs.get("along_rows") and dims == ("row",) and len(columns) == 2:
        table, dims, columns = table.rename(columns={columns[1]: "time"}).sort_values("time"), ("time",), ["time"]
    if "time" not in dims:
        _plot_intervals(ax, table, columns, band, label, style)
        ax.set_xlabel(literal(name))
        return ax
    columns.remove("time")
    n_times = table["time"].nunique()
    for start in range(0, len(table), n_times):
        curve = table.iloc[start : start + n_times]
        parts = [label, _describe(curve, columns) if len(table) > n_times or label is None else ""]
        _plot_curve(ax, curve, attrs["steps"], band, literal(", ".join(filter(None, parts))), style)
    ax.set(xlabel=literal(attrs["time_name"]), ylabel=literal(name))
    if attrs.get("is_ratio"):
        _on_ratio_axis(ax, ax.yaxis, table[["estimate", "lower", "upper"]].to_numpy(), ax.get_yscale() == "log")
    if 0 < len(ax.get_legend_handles_labels()[1]) <= MOST_LEGEND_ENTRIES:
        ax.legend(frameon=False)
    return ax


def mark_times(ax: Axes, line: Line2D, times: np.ndarray) -> None:
    """Put a tick on a step curve at each time, unless there are too many to tell apart."""
    x, y = np.asarray(line.get_xdata()), np.asarray(line.get_ydata())
    if len(times) <= 500 and len(x):
        times = times[(times >= x[0]) & (times <= x[-1])]
        height = y[np.searchsorted(x, times, side="right") - 1]
        ax.plot(times, height, "|", color=line.get_color(), markersize=5, markeredgewidth=0.7)


def add_at_risk(
    ax: Axes, counts: Callable[[list[float]], pd.DataFrame], lines: list[Line2D], label: str | None
) -> None:
    """Write the numbers at risk at the axes' ticks, in the colours of the curves if there is one for each."""
    table = counts([tick for tick in ax.get_xticks() if max(ax.get_xlim()[0], 0) <= tick <= ax.get_xlim()[1]])
    colours = [line.get_color() for line in lines] if len(lines) == len(table) else ["black"] * len(table)
    texts = table.map(lambda count: f"{count:.0f}" if count >= 100 else f"{count:.3g}")
    if label:
        texts = texts.rename(index=lambda name: label if name == "all" else f"{label}, {name}")
    add_count_table(ax, "At risk", texts, colours)


def add_count_table(ax: Axes, heading: str, counts: pd.DataFrame, colours: list[Any]) -> None:
    """Write a table of counts under the axes, with its columns at their times. It goes on below any earlier one."""

    def write(text: str, x: float, line: int, along_data: bool, **style: Any) -> None:
        coords: Any = ("data" if along_data else "axes fraction", "axes fraction")
        offset = (0 if along_data else -8, -46 - 13 * line)
        place: dict[str, Any] = {"xycoords": coords, "textcoords": "offset points", "annotation_clip": False}
        ax.annotate(text, (x, 0), offset, fontsize="small", gid=None if along_data else "counts", **place, **style)

    if not (taken := sum(text.get_gid() == "counts" for text in ax.texts)):
        write(heading, 0, 0, False, ha="right", weight="bold")
    for line, ((name, row), colour) in enumerate(zip(counts.iterrows(), colours, strict=True), start=max(taken, 1)):
        write(literal(name), 0, line, False, ha="right", color=colour)
        for time, count in row.items():
            write(str(count), float(time), line, True, ha="center", color=colour)  # type: ignore[arg-type]


def _describe(table: pd.DataFrame, columns: list[str]) -> str:
    """The labels of a table's first row, such as `thickness=4`."""
    parts = []
    for column in columns:
        value = table[column].iloc[0]
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
        if column != "row":
            parts.append(text if column in ("term", "cause") else f"{column}={text}")
    return ", ".join(parts)


def _plot_curve(ax: Axes, curve: pd.DataFrame, steps: bool, band: bool, label: str, style: dict[str, Any]) -> None:
    time, value = curve["time"].to_numpy(), curve["estimate"].to_numpy()
    beyond = curve["extrapolated"].to_numpy() if "extrapolated" in curve else np.zeros(len(time), dtype=bool)
    style = {"drawstyle": "steps-post" if steps else "default", "marker": "o" * (len(time) < 10 and not steps), **style}
    solid = slice(np.flatnonzero(~beyond).max(initial=-1) + 1)
    (line,) = ax.plot(time[solid], np.where(beyond, np.nan, value)[solid], label=label or None, gid="curve", **style)
    colour = line.get_color()
    for first, after in _runs(beyond):
        part = slice(max(first - 1, 0), after + 1)
        hollow = {"marker": style["marker"], "markerfacecolor": "none", "drawstyle": style["drawstyle"]}
        ax.plot(time[part], value[part], color=colour, linestyle=":", **hollow)
    if band:
        step: Any = "post" if steps else None
        ax.fill_between(time, curve["lower"], curve["upper"], step=step, color=colour, alpha=0.18, linewidth=0)
    if "undetermined" in curve:
        for first, after in _runs(curve["undetermined"].to_numpy()):
            ends = [max(first - 1, 0), min(after, len(time) - 1)]
            ax.fill_between(time[ends], *value[ends], facecolor="none", edgecolor=colour, hatch="////", linewidth=0.6)


def plot_forest(
    ax: Axes | None, table: pd.DataFrame, name: str, band: bool, label: str | None, style: dict[str, Any]
) -> Axes:
    """Ratios on a log axis, with a line at 1 and the figures at the right. A second call draws just below the first."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7.5, 1.0 + 0.34 * len(table)), layout="constrained")[1]
    earlier = sum(line.get_gid() == "ratios" for line in new_axes(ax).lines)
    place, limits = np.arange(len(table)) + 0.2 * earlier, table[["estimate", "lower", "upper"]].to_numpy()
    style = {"marker": "s", "markersize": 5, "linestyle": "", **style}
    (line,) = ax.plot(limits[:, 0], place, label=label and literal(label), gid="ratios", **style)
    if band:  # an estimate that is not bounded runs off the axis
        ax.hlines(place, *limits[:, 1:].clip(1e-9, 1e9).T, color=line.get_color())
    _on_ratio_axis(ax, ax.xaxis, limits, bool(earlier))
    ax.set_xlabel(literal(name))
    ax.set_yticks(range(len(table)), [literal(text) for text in table["label"]])
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines[["left", "right", "top"]].set_visible(False)
    for text in [text for text in ax.texts if text.get_gid() == "ratios"]:
        text.remove()
    if not earlier:
        for y, row in ((y, row) for y, row in enumerate(limits) if not np.isnan(row).all()):
            where: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
            ax.annotate(
                with_limits(row[0], row[1], row[2], is_ratio=True), (1, y), (8, 0), va="center", gid="ratios", **where
            )
    if label:
        ax.legend(frameon=False)
    return ax


def _on_ratio_axis(ax: Axes, axis: Any, limits: np.ndarray, is_drawn_in: bool) -> None:
    """Make an axis logarithmic, with round ticks and a line at 1."""
    shown = np.append(
        limits[(limits > 1e-3) & (limits < 1e3)], axis.get_view_interval() if is_drawn_in else [0.8, 1.25]
    )
    ends = shown.min() / 1.1, shown.max() * 1.1
    ax.set(**{f"{axis.axis_name}scale": "log", f"{axis.axis_name}lim": ends})
    axis.set(major_locator=FixedLocator(_ratio_ticks(*ends)), minor_locator=NullLocator())
    axis.set_major_formatter(FormatStrFormatter("%g"))
    if not is_drawn_in:
        (ax.axvline if axis is ax.xaxis else ax.axhline)(1.0, color="0.45", linewidth=0.8, zorder=0)


def _ratio_ticks(low: float, high: float) -> list[float]:
    """The finest set of round ratios that puts at most eight on the axis."""
    decades = 10.0 ** np.arange(-3, 4)
    sets = [[0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.1, 1.25, 1.5, 1.75, 2]] * bool(low > 0.45 and high < 2.2)
    sets += [np.outer(decades, steps).ravel().tolist() for steps in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1])]
    inside = [[tick for tick in ticks if low <= tick <= high] for ticks in sets]
    return next(ticks for ticks in inside if len(ticks) <= 8)


def _runs(flags: np.ndarray) -> np.ndarray:
    """For each run of flags, its first place and the place after its last."""
    return np.flatnonzero(np.diff(flags.astype(int), prepend=0, append=0)).reshape(-1, 2)


def _plot_intervals(
    ax: Axes, table: pd.DataFrame, columns: list[str], band: bool, label: str | None, style: dict[str, Any]
) -> None:
    place = np.arange(len(table))
    style = {"marker": "o", "linestyle": "", **style}
    (line,) = ax.plot(table["estimate"], place, label=label and literal(label), **style)
    if band:
        limits = table[["estimate", "lower", "upper"]].to_numpy()
        edge = 1.15 * np.max(limits, where=np.isfinite(limits), initial=0.0)
        ax.hlines(
            place,
            table["lower"],
            np.minimum(table["upper"], np.where(np.isinf(table["upper"]), edge, np.inf)),
            color=line.get_color(),
        )
        open_ended = np.isinf(table["upper"].to_numpy())
        ax.plot(np.full(open_ended.sum(), edge), place[open_ended], ">", color=line.get_color())
    ax.set_yticks(place, [literal(_describe(table.iloc[[i]], columns)) for i in place])
    ax.set_ylim(len(table) - 0.5, -0.5)
    if label:
        ax.legend(frameon=False)
