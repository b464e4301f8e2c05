"""Discounting: time t counts as exp(-δ t) in a mean. The rows of a prediction carry δ."""

import numpy as np

from hazardry.core.rows import Rows

DISCOUNT = "(discount)"
"""The key in `Rows.extra` of δ, which is the same in every row."""


def discounted(rows: Rows, discount: float) -> Rows:
    """The rows, for which time t counts as (1 + discount)^-t."""
    return rows.having(DISCOUNT, np.full((len(rows.x), 1), np.log1p(discount))) if discount else rows


def discount_of(rows: Rows) -> float:
    """δ."""
    return float(rows.extra[DISCOUNT][0, 0]) if DISCOUNT in rows.extra else 0.0


def annuity(rows: Rows, times: np.ndarray) -> np.ndarray:
    """What all the time up to some times counts as."""
    rate = discount_of(rows)
    return -np.expm1(-rate * times) / rate if rate else times
