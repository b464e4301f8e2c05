"""Linear predictors, and the sums of their exponentials over risk sets, for a block of draws at once."""

from typing import NamedTuple

import numpy as np
from numba import config

from hazardry.core.events.risk_sets import two_sum
from hazardry.core.jit import inline, kernel
from hazardry.core.terms.log_risk import LOG_RISK_LIMIT, LogRisk, LogRisks
from hazardry.samplers.numeric import lane_functions
from hazardry.samplers.numeric.lanes import WIDTH, Lanes, fma, lane, load, store, where
from hazardry.samplers.slots import Slots

HAS_LANES = not config.DISABLE_JIT
MOST_ROWS = 1_000_000 if HAS_LANES else 0
"""With more rows than this, a block's sums would take too much memory, and draws are taken one at a time."""
_GAIN = 32
"""Roughly how many rows a lane reads in the time that one takes alone."""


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
        columns, coef, listed, _ = LogRisks.of(log_risks.values()) if log_risks.are_logits else log_risks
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
def log_risk_of(risks: Risks, block: int, row: int) -> Lanes:
    """log r of one row."""
    i = np.uint64(row)
    eta = (load(risks.listed, (block, row)) if risks.listed.shape[1] else 0.0) + risks.offset[i]
    for j in range(risks.x.shape[1]):
        eta = fma(risks.x[i, j], load(risks.coef, (block, j)), eta)
    for j in range(risks.z.shape[1]):
        eta = fma(risks.z[i, j], load(risks.coef, (block, risks.place[i, j])), eta)
    eta = where(eta > LOG_RISK_LIMIT, LOG_RISK_LIMIT, eta)
    return where(eta < -LOG_RISK_LIMIT, -LOG_RISK_LIMIT, eta)


class Sums(NamedTuple):
    """`Totals` for a block of draws. Shapes are (slots, `WIDTH`)."""

    surviving: np.ndarray
    dying: np.ndarray
    factor: np.ndarray


@kernel
def empty_sums(n_slots: int) -> Sums:
    """Room for them. Slots that are never filled have nobody at risk."""
    return Sums(np.zeros((n_slots, WIDTH)), np.zeros((n_slots, WIDTH)), np.ones((n_slots, WIDTH)))


@kernel
def fill_sums(slots: Slots, risks: Risks, block: int, sums: Sums) -> None:
    """Set Σ r over those who survive each slot, and over those who die at its end.

    As in `risk_totals`, the first is accurate even if one of the dying outweighs all the rest.
    """
    first, by_entry, leaving, weights = slots.first, slots.by_entry, slots.leaving, slots.weights
    high, low, of_logs, waiting = 0.0, 0.0, 0.0, len(first) - 1
    for slot in range(len(slots.n_events) - 1, -1, -1):
        while waiting >= 0 and first[by_entry[waiting]] > slot:
            row, waiting = by_entry[waiting], waiting - 1
            eta = log_risk_of(risks, block, row)
            high, low = two_sum(high, low, -weights[row] * lane_functions.exp(eta))
            of_logs = fma(-weights[row], eta, of_logs)
        if waiting + 1 == leaving[slot + 1]:  # nobody is at risk
            high, low, of_logs = 0.0, 0.0, 0.0
        spared, lost = high + low, 0.0
        for row in range(leaving[slot], leaving[slot + 1]):
            eta, dies = log_risk_of(risks, block, row), 1.0 * slots.event[row]
            amount, of_logs = weights[row] * lane_functions.exp(eta), fma(weights[row], eta, of_logs)
            high, low = two_sum(high, low, amount)
            spared, lost = fma(amount, 1 - dies, spared), fma(amount, dies, lost)
        if len(slots.share):
            factor = lane_functions.exp(of_logs * -slots.share[slot])
            spared, lost = spared * factor, lost * factor
            store(sums.factor, slot, factor)
        store(sums.surviving, slot, where(spared > 0.0, spared, 0.0))
        store(sums.dying, slot, lost)


@kernel
def tied_risks(slots: Slots, risks: Risks, block: int, slot: int, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
    """The r of the rows that die in a slot, of shape (the block's draws, rows), and their weights."""
    rows = slots.dying[slots.dying_from[slot] : slots.dying_from[slot + 1]]
    r, weights = np.empty((n_lanes(risks, block), len(rows))), np.empty(len(rows))
    for i, row in enumerate(rows):
        each, weights[i] = lane_functions.exp(log_risk_of(risks, block, row)), slots.weights[row]
        for k in range(len(r)):
            r[k, i] = lane(each, k) * sums.factor[slot, k]
    return r, weights


@inline
def n_lanes(risks: Risks, block: int) -> int:
    """How many lanes of a block hold draws."""
    return min(WIDTH, risks.n_draws - block * WIDTH)


def suits_lanes(slots: Slots, log_risks: LogRisks) -> bool:
    """Whether there are enough draws, and few enough rows, for blocks to pay."""
    return len(log_risks.coefficients) > 4 and len(slots.last) <= MOST_ROWS


def cost_in_lanes(slots: Slots, log_risk: LogRisk) -> int:
    """The work of one draw, as a number of rows that are read one at a time."""
    return len(slots.last) // (_GAIN if log_risk.is_linear else 1) + 1
