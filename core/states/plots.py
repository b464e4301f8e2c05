"""The stacked plot of state probabilities."""

import textwrap
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from hazardry.core.outcomes.transition import Transition
from hazardry.core.results.estimate import Estimate
from hazardry.core.results.plots import axes_for, literal

_TITLE_WIDTH = 32


def plot_stacked(
    curves: Estimate, labels: pd.DataFrame, outcome: Transition, steps: bool, time_name: str, axes: Any
) -> Figure:
    """Draw an estimate over row, state and time, with the state that comes first at the bottom."""
    own_figure, order = axes is None, outcome.passage_order
    states = [outcome.states[state] for state in order]
    axes = axes_for(len(labels), axes)
    for row, (ax, values) in enumerate(zip(axes, curves.values, strict=False)):
        cells = curves.sel(row=row, state=states[0]).to_frame()
        time, step = cells["time"].to_numpy(), "post" if steps else None
        colours = [f"C{state}" for state in range(len(states))]
        areas = ax.stackplot(time, values[order], colors=colours, step=step, alpha=0.85, linewidth=0)
        if "extrapolated" in cells:
            pale = cells["extrapolated"] | cells["extrapolated"].shift(-1, fill_value=False)
            ax.fill_between(time, 0, 1, where=pale, color="white", alpha=0.6, linewidth=0)
        parts = [f"{name}={_text(column.iloc[row])}" for name, column in labels.items()]
        title = textwrap.fill(", ".join(part.replace(" ", "\N{NO-BREAK SPACE}") for part in parts), _TITLE_WIDTH)
        ax.set(
            xlabel=literal(time_name),
            ylabel=literal(textwrap.fill(curves.name, _TITLE_WIDTH)),
            title=literal(title),
            ylim=(0, 1),
        )
        ax.margins(x=0)
    figure, names = axes[0].figure, [literal(state) for state in states]
    if own_figure:
        figure.legend(areas, names, loc="outside upper center", ncols=min(len(names), 3 * len(axes)), frameon=False)
    else:
        axes[0].legend(areas[::-1], names[::-1], loc="lower left")
    return figure


def _text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
