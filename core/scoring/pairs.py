"""Concordance: over pairs of a case and of a control who was then still at risk, how often the case ranks higher.

    C = Σ a_i b_j [1(r_i > r_j) + 1(r_i = r_j) / 2] / Σ a_i b_j

Harrell's index, Uno's and the time-dependent AUC differ only in the weights a and b, and in who is at risk when. The
sums take n log n steps, by a binary indexed tree over the ranks.
"""

from typing import NamedTuple

import numpy as np

from hazardry.core.jit import kernel

_TIED = 1e-11
"""Rankings that differ by less than this share of their size differ only by rounding."""


class Concordance(NamedTuple):
    """C, and its derivatives in each row's weight as a case and as a control. C is NaN if there are no pairs."""

    value: float
    by_case: np.ndarray
    by_control: np.ndarray


def concordance(
    ranking: np.ndarray,
    stratum: np.ndarray,
    entry: np.ndarray,
    exit: np.ndarray,
    case: np.ndarray,
    control: np.ndarray,
) -> Concordance:
    """`case` and `control` are the weights a and b. A row is a case at its exit, and a control on (entry, exit].

    Two cases at one time are not compared.
    """
    order = np.argsort(ranking)
    rank = np.empty(len(order), dtype=np.int64)
    rank[order] = np.cumsum(np.diff(ranking[order], prepend=ranking[order[0]]) > _TIED * np.abs(ranking).max())
    # Times become whole numbers, with the strata one after another.
    distinct, tick = np.unique([entry, exit], return_inverse=True)
    enters, exits = tick.reshape(2, -1) + stratum * (len(distinct) + 1)
    leaves = exits - (case > 0)
    as_case = _up_to(enters, rank, control, exits - 1) - _up_to(leaves, rank, control, exits - 1)
    reverse = rank.max() - rank
    as_control = _up_to(exits, reverse, case, leaves) - _up_to(exits, reverse, case, enters)
    concordant, comparable = case @ as_case
    if comparable <= 1e-12 * case.sum() * control.sum():
        return Concordance(np.nan, np.zeros(len(rank)), np.zeros(len(rank)))
    value = concordant / comparable
    return Concordance(float(value), as_case @ [1, -value] / comparable, as_control @ [1, -value] / comparable)


def _up_to(time: np.ndarray, rank: np.ndarray, weight: np.ndarray, until: np.ndarray) -> np.ndarray:
    """For each row i, over the rows with time ≤ until[i]: the weight that ranks below it, ties by half; and all."""
    return _sweep(time, np.argsort(time), rank, weight.astype(float), until, np.argsort(until))


@kernel
def _sweep(
    time: np.ndarray, by_time: np.ndarray, rank: np.ndarray, weight: np.ndarray, until: np.ndarray, by_until: np.ndarray
) -> np.ndarray:
    sums, tree, equal = np.empty((len(rank), 2)), np.zeros(rank.max() + 2), np.zeros(rank.max() + 1)
    added, total = 0, 0.0
    for i in by_until:
        while added < len(time) and time[by_time[added]] <= until[i]:
            row = by_time[added]
            node = rank[row] + 1
            while node < len(tree):
                tree[node] += weight[row]
                node += node & -node
            equal[rank[row]] += weight[row]
            total += weight[row]
            added += 1
        below, node = equal[rank[i]] / 2, rank[i]
        while node > 0:
            below += tree[node]
            node -= node & -node
        sums[i, 0], sums[i, 1] = below, total
    return sums
