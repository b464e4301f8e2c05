"""`ns()`: natural cubic splines, with the columns that R's function of that name gives."""

from typing import Any

import numpy as np

from hazardry.core.errors import DataError, listing


def natural_spline(
    x: np.ndarray, df: float | None = None, knots: list[float] | None = None, *, _state: dict[str, Any]
) -> np.ndarray:
    """A basis, without the constant, of the cubic splines that are straight past the ends of the first x seen.

    It has `df` columns, from df - 1 knots at quantiles of x; or one more than there are `knots`. As in formulaic's
    transforms, `_state` keeps what was learnt.
    """
    if not _state:
        _state["ends"] = x.min(), x.max()
        _state["spline"] = _basis(_inner_knots(x, df, knots), x.min(), x.max())
    inside = np.clip(x, *_state["ends"])
    return _state["spline"](inside) + _state["spline"](inside, 1) * (x - inside)[:, None]


def _inner_knots(x: np.ndarray, df: float | None, knots: list[float] | None) -> np.ndarray:
    if (df is None) == (knots is None) or (df is not None and (df < 1 or df != int(df))):
        raise DataError("Write ns(x, df=4), with a whole number from 1 on, or ns(x, knots=[40, 60]).")
    inner = np.sort(knots or []) if df is None else np.quantile(x, np.arange(1, df) / df)
    if (np.diff([x.min(), *inner, x.max()]) <= 0).any():
        remedy = "Move them." if df is None else "The column has too few distinct values: lower df=, or give knots=."
        raise DataError(
            f"The knots of ns() must differ and lie strictly between {x.min():g} and {x.max():g}, the ends of the "
            f"data, but they are {listing(inner.tolist(), 10) or 'none'}. {remedy}"
        )
    return inner


def _basis(inner: np.ndarray, low: float, high: float) -> Any:
    """The combinations of cubic B-splines, less the first, that have no curvature at either end."""
    from scipy.interpolate import BSpline

    knots, b_splines = np.concatenate([[low] * 4, inner, [high] * 4]), np.eye(len(inner) + 4)[:, 1:]
    curvature = BSpline(knots, b_splines, 3)([low, high], 2)
    return BSpline(knots, b_splines @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:], 3)
