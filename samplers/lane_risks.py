"""Relative risks under the exponential link, and their sums over risk sets, for a block of draws at once."""

from typing import NamedTuple

import numpy as np
from numba import config

from hazardry.core.events.risk_sets import two_sum
from hazardry.core.jit import inline, kernel
from hazardry.core.predictor.log_risk import LOG_RISK_LIMIT, LogRisks
from hazardry.samplers.beta.layout import Layout
from hazardry.samplers.numeric import lane_functions
from hazardry.samplers.numeric.lanes import WIDTH, Lanes, fma, lane, load, store, where

MOST_ROWS = 0 if config.DISABLE_JIT else 1_000_000
"""With more rows than this, a block's sums would take too much memory, and draws are taken one at a time."""


class Risks(NamedTuple):
    """`LogRisks` with the draws in blocks: log r = x'coef + z'coef[place] + offset + listed."""

    x: np.ndarray
    z: np.ndarray
    place: np.ndarray
    offset: np.ndarray
    coef: np.ndarray
    """Shape (blocks, coefficients, `WIDTH`)."""
    listed: np.ndarray
    """Shape (blocks, rows, `WIDTH`), or with no rows."""
    n_draws: int

    @classmethod
    def of(cls, log_risks: LogRisks) -> "Risks":
        columns, coef, listed = log_risks
        blocks = _in_blocks(coef), _in_blocks(coef[:, :0] if listed is None else listed)
        x, z, place, offset = (np.ascontiguousarray(part) for part in columns)
        return cls(x, z, place, offset, *blocks, len(coef))


def _in_blocks(values: np.ndarray) -> np.ndarray:
    """From shape (draws, k) to (blocks, k, `WIDTH`), with 0 in any lanes that are left over."""
    blocks = np.zeros((-(-len(values) // WIDTH), values.shape[1], WIDTH))
    for block, start in zip(blocks, range(0, len(values), WIDTH), strict=True):
        block[:, : len(values) - start] = values[start : start + WIDTH].T
    return blocks


@inline
def _risk(risks: Risks, block: int, row: int) -> Lanes:
    i = np.uint64(row)
    eta = (load(risks.listed, (block, row)) if risks.listed.shape[1] else 0.0) + risks.offset[i]
    for j in range(risks.x.shape[1]):
        eta = fma(risks.x[i, j], load(risks.coef, (block, j)), eta)
    for j in range(risks.z.shape[1]):
        eta = fma(risks.z[i, j], load(risks.coef, (block, risks.place[i, j])), eta)
    eta = where(eta > LOG_RISK_LIMIT, LOG_RISK_LIMIT, eta)
    return lane_functions.exp(where(eta < -LOG_RISK_LIMIT, -LOG_RISK_LIMIT, eta))


@kernel
def fill_totals(layout: Layout, risks: Risks, block: int, surviving: np.ndarray, dying: np.ndarray) -> None:
    """Set Σ r over those who survive each slot, and over those who die at its end. Shapes are (slots, `WIDTH`).

    As in `risk_totals`, the first is accurate even if one of the dying outweighs all the rest.
    """
    first, by_entry, leaving = layout.first, layout.by_entry, layout.leaving
    high, low, waiting = 0.0, 0.0, len(first) - 1
    for slot in range(len(layout.mass) - 1, -1, -1):
        while waiting >= 0 and first[by_entry[waiting]] > slot:
            row, waiting = by_entry[waiting], waiting - 1
            high, low = two_sum(high, low, -layout.weights[row] * _risk(risks, block, row))
        if waiting + 1 == leaving[slot + 1]:  # nobody is at risk
            high, low = 0.0, 0.0
        spared, lost = high + low, 0.0
        for row in range(leaving[slot], leaving[slot + 1]):
            amount, dies = layout.weights[row] * _risk(risks, block, row), 1.0 * layout.event[row]
            high, low = two_sum(high, low, amount)
            spared, lost = fma(amount, 1 - dies, spared), fma(amount, dies, lost)
        store(surviving, slot, where(spared > 0.0, spared, 0.0))
        store(dying, slot, lost)


@kernel
def tied_risks(layout: Layout, risks: Risks, block: int, slot: int) -> tuple[np.ndarray, np.ndarray]:
    """The r of the rows that die in a slot, of shape (the block's draws, rows), and their weights."""
    rows = layout.dying[layout.dying_from[slot] : layout.dying_from[slot + 1]]
    r, weights = np.empty((n_lanes(risks, block), len(rows))), np.empty(len(rows))
    for i, row in enumerate(rows):
        each, weights[i] = _risk(risks, block, row), layout.weights[row]
        for k in range(len(r)):
            r[k, i] = lane(each, k)
    return r, weights


@inline
def n_lanes(risks: Risks, block: int) -> int:
    """How many lanes of a block hold draws."""
    return min(WIDTH, risks.n_draws - block * WIDTH)
