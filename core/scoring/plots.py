"""The calibration plot."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hazardry.core.results.plots import literal, new_axes


def plot_calibration(
    table: pd.DataFrame, curve: pd.DataFrame | None, what: str, ax: Axes | None, label: str | None
) -> Axes:
    """Each group's observed risk, with its interval, against its predicted risk. The diagonal is perfect."""
    ax = new_axes(ax)
    is_first = not any(line.get_gid() == "calibration" for line in ax.lines)
    style: dict[str, Any] = {"marker": "o", "markersize": 5, "linewidth": 1.0 * (curve is None)}
    (line,) = ax.plot(table["predicted"], table["observed"], label=label and literal(label), gid="calibration", **style)
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=line.get_color(), linewidth=1.0)
    if curve is not None:
        ax.plot(curve["predicted"], curve["observed"], color=line.get_color())
        ax.fill_between(curve["predicted"], curve["lower"], curve["upper"], color=line.get_color(), alpha=0.18, lw=0)
        table = pd.concat([table, curve])
    top = min(1.0, 1.08 * np.nanmax(table[["predicted", "observed", "upper"]], initial=1e-3))
    if is_first:
        ax.axline((0, 0), slope=1, color="0.45", linestyle="--", linewidth=0.8, zorder=0)
    ends = (0.0, top if is_first else max(top, ax.get_xlim()[1]))
    ax.set(
        xlim=ends, ylim=ends, aspect="equal", xlabel=literal(f"Predicted {what}"), ylabel=literal(f"Observed {what}")
    )
    if label:
        ax.legend(frameon=False)
    return ax
