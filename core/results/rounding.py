"""Figures for reading, with the digits that their errors support."""

import numpy as np

_LARGE, _MOST_DECIMALS = 1e6, 6


def decimals_for(lower: float, upper: float) -> int | None:
    """The decimals at which half an interval has two significant digits, or one if that is 3 or more."""
    half = (upper - lower) / 2
    return int(-np.floor(np.log10(half / 3))) if np.isfinite(half) and half > 0 else None


def figure(value: float, decimals: int | None = None) -> str:
    """A number to some decimals or, without them, to three significant digits."""
    if not np.isfinite(value):
        return "unknown" if np.isnan(value) else "infinity" if value > 0 else "-infinity"
    if abs(value) >= 1000 * _LARGE or decimals is None or decimals > _MOST_DECIMALS:
        return f"{value:,.0f}" if 1000 <= abs(value) < 1000 * _LARGE else f"{value:.3g}"
    return f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}"


def figures(estimate: float, lower: float, upper: float, is_ratio: bool = False) -> list[str]:
    """An estimate and its limits, rounded alike. A ratio keeps two decimals, or a few digits if it is far from 1."""
    decimals = decimals_for(lower, upper)
    if not is_ratio:
        if decimals is not None and np.isfinite(estimate) and estimate != 0:  # a long tail must not erase it
            decimals = max(
                decimals, int(np.ceil(-np.log10(min(abs(estimate - lower), abs(upper - estimate)) or abs(estimate))))
            )
        return [figure(value, decimals) for value in (estimate, lower, upper)]
    usual = max(decimals or 0, 2)
    return [
        figure(value, max(usual, 2 if value >= 0.1 else 3) if 0.01 <= value < 10 else None)
        for value in (estimate, lower, upper)
    ]


def with_limits(estimate: float, lower: float, upper: float, is_ratio: bool = False) -> str:
    """Such as `0.69 (0.55 to 0.87)`."""
    return "{} ({} to {})".format(*figures(estimate, lower, upper, is_ratio))


def p_value(value: float) -> str:
    """Two significant digits down to 0.01, three decimals below, and `< 0.001`."""
    return "" if np.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.{2 + (value < 0.1)}f}"
