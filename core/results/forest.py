"""The forest plot of subgroups."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from hazardry.core.results.plots import literal, plot_forest
from hazardry.core.results.rounding import p_value


def plot_subgroups(ax: Axes | None, table: pd.DataFrame, name: str, band: bool, style: dict[str, Any]) -> Axes:
    """A heading for each column, and under it a line for each subgroup with the events and subjects of its arms."""
    lines: list[dict[Any, Any]] = []
    for (comparison, by), own in table.groupby(["comparison", "by"], sort=False):
        if by:
            lines.append({"label": by, "p": p_value(own["p_interaction"].iloc[0])})
        lines += [row | {"label": row["level"] if by else comparison} for row in own.to_dict("records")]
    shown = pd.DataFrame(lines)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(9.0, 1.3 + 0.27 * len(shown)), layout="constrained")[1]
    ax = plot_forest(ax, shown, name, band, None, style)
    overall = shown["estimate"].where(shown["by"] == "").ffill()
    for _, own in overall.groupby((shown["by"] == "").cumsum()):
        ax.vlines(own.iloc[0], own.index[0], own.index[-1] + 0.4, color="0.45", linestyle=":", linewidth=0.8)

    def write(text: str, line: float, side: int, offset: float, **font: Any) -> None:
        where: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
        ax.annotate(literal(text), (side, line), (offset, 0), va="center", annotation_clip=False, **where, **font)

    arms = {"": "Treated", "reference_": "Reference"} if "reference_events" in shown else {"": ""}
    left = -62.0 * len(arms) - 6.2 * min(shown["label"].str.len().max(), 30) - 12
    ax.set_yticks([])
    for place, (prefix, heading) in enumerate(reversed(arms.items())):
        write(f"{heading}\nevents/n".strip(), -1.3, 0, -8 - 62 * place, ha="right", weight="bold", size="small")
        for line, row in shown.dropna(subset="events").iterrows():
            write(
                f"{row[prefix + 'events']:.0f}/{row[prefix + 'subjects']:.0f}",
                float(line),
                0,
                -8 - 62 * place,
                ha="right",
            )  # type: ignore[arg-type]
    write(name, -1.3, 1, 8, weight="bold", size="small")
    write("p for\ninteraction", -1.3, 1, 175, ha="right", weight="bold", size="small")
    for line, (label, by, p) in enumerate(shown.reindex(columns=["label", "by", "p"]).to_numpy()):
        is_heading = pd.isna(by) or not by
        write(label, line, 0, left + 10 * (not is_heading), weight="bold" if is_heading else "normal")
        if not pd.isna(p):
            write(p, line, 1, 175, ha="right")
    return ax
