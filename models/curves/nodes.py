"""Predictions for many subjects of a Cox-type model, which depend on each only through one log relative risk η.

A survival, a cumulative hazard or a restricted mean is an analytic function of η, and is bounded within π/2 of the
real line. So in each draw it is worked out at a few Chebyshev *nodes* that span the subjects' η, and interpolated. The
error falls geometrically with the number of nodes (Trefethen 2013, Approximation Theory and Approximation Practice,
Theorem 8.2), which is set from the span. A mean over the subjects needs only the means of their Chebyshev polynomials.

A quantile is a step function of η, and is looked up exactly instead: see `passages`.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from hazardry.core.jit import kernel
from hazardry.core.results.pieces import Pieces
from hazardry.core.results.spells import alike, by_value, spells_of
from hazardry.core.results.uncertainty import Draws, Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.terms.log_risk import LOG_RISK_LIMIT, limited_exp
from hazardry.models.curves.curves import Extent

AT_NODE = "(log risk)"
"""The key in `Rows.extra` of a log relative risk for each draw, which stands in for the row's own."""
TOLERANCE = 1e-8
"""The error of interpolation that the number of nodes is chosen for, as a share of the largest value."""
STRIP = 1.4
_IN_CACHE = 500_000


class Nodes:
    """The nodes for some rows.

    Attributes
    ----------
    kinds : Rows
        One row for each combination of a stratum and a spell.
    place : ndarray, shape (rows,)
        Each row's place among those.
    """

    def __init__(
        self, log_risks: Callable[[Rows, np.ndarray], np.ndarray], rows: Rows, extent: Extent, strip: float = STRIP
    ) -> None:
        """The curves must be bounded within `strip` of the real line."""
        self._of_rows, self._rows, self._map_draws, self._strip = log_risks, rows, extent.map, strip
        first, self.place = alike(rows, list(spells_of(rows)))
        self.kinds, self.shape, self.n_draws = rows.take(first), extent.shape, extent.n_draws

    @cached_property
    def count(self) -> int:
        """The number of nodes."""
        room = self._strip / self._span[:, 1].max()
        return max(3, int(np.ceil(-np.log(TOLERANCE) / np.arcsinh(room))) + 1)

    @property
    def are_fewer(self) -> bool:
        """Whether the nodes are less work than the rows."""
        return self.count * len(self.kinds.x) < len(self.place)

    @property
    def rows(self) -> Rows:
        """A row for each node of each kind, which carries its stratum and spell."""
        at_nodes = np.tile(np.log(self.node_risks(np.arange(self.n_draws))).T, (len(self.kinds.x), 1))
        return self.kinds.take(np.repeat(np.arange(len(self.kinds.x)), self.count)).having(AT_NODE, at_nodes)

    def risks(self, rows: Rows | np.ndarray, draws: np.ndarray | None = None) -> np.ndarray:
        """The relative risks of some rows, or of those with some numbers: (draws, rows)."""
        rows = rows if isinstance(rows, Rows) else self._rows.take(rows)
        return limited_exp(self._of_rows(rows, np.arange(self.n_draws) if draws is None else draws))

    def node_risks(self, draws: np.ndarray) -> np.ndarray:
        """The relative risks at the nodes: (draws, nodes)."""
        return np.exp(self._span[draws, :1] + self._span[draws, 1:] * chebyshev.chebpts1(self.count))

    def interpolated(self, values: np.ndarray, most: float) -> Pieces:
        """The cells of every row, from values of shape (draws, kinds × nodes, times) that lie between 0 and `most`."""
        values = values.reshape(self.n_draws, len(self.kinds.x), self.count, -1)

        def block(rows: np.ndarray, times: np.ndarray) -> Draws:
            some, place = self._rows.take(rows), self.place[rows]

            def run(draws: np.ndarray) -> np.ndarray:
                found, basis = np.empty((len(draws), len(rows), len(times))), self._polynomials(some, draws)
                for own in by_value(place):
                    series = self._to_series @ values[draws, place[own[0]]][..., times]
                    found[:, own] = (basis if len(own) == len(rows) else basis[:, own]) @ series
                return found.clip(0.0, most, out=found)

            return Draws(self._map_draws(run, len(rows) * (self.count + len(times))).reshape(*self.shape, -1))

        return _Table(self, block, values.shape[-1], lambda draws: values[draws])

    def total(self, at_nodes: Callable[[np.ndarray], np.ndarray], weights: np.ndarray, width: int) -> Draws:
        """Σ weight × value over the rows, for weights of shape (draws, rows).

        `at_nodes` gives the values of some draws, of shape (draws, kinds, nodes, times).
        """
        members = by_value(self.place)

        def run(draws: np.ndarray) -> np.ndarray:
            basis, own_weights = self._polynomials(self._rows, draws), weights[draws, None, :]
            means = [own_weights @ basis] if len(members) == 1 else [own_weights[..., m] @ basis[:, m] for m in members]
            return np.einsum("dkn,dknt->dt", np.hstack(means) @ self._to_series, at_nodes(draws))

        length = self.count * (len(self.place) + len(members) * width)
        return Draws(np.maximum(self._map_draws(run, length), 0.0).reshape(*self.shape, -1))

    @cached_property
    def _span(self) -> np.ndarray:
        """The middle and half the width of the rows' η, in each draw."""

        def ends(draws: np.ndarray) -> np.ndarray:
            eta = self._log_risks(self._rows, draws)
            return np.column_stack([eta.min(axis=1), eta.max(axis=1)])

        low, high = self._map_draws(ends, len(self.place)).T
        return np.column_stack([(low + high) / 2, np.maximum((high - low) / 2, 1e-12)])

    @cached_property
    def _to_series(self) -> np.ndarray:
        """From values at the nodes to the coefficients of their Chebyshev series."""
        return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(self.count), self.count - 1))

    def _log_risks(self, rows: Rows, draws: np.ndarray) -> np.ndarray:
        return self._of_rows(rows, draws).clip(-LOG_RISK_LIMIT, LOG_RISK_LIMIT)

    def _polynomials(self, rows: Rows, draws: np.ndarray) -> np.ndarray:
        """The Chebyshev polynomials of some rows' η: (draws, rows, nodes)."""
        x = (self._log_risks(rows, draws) - self._span[draws, :1]) / self._span[draws, 1:]
        return _chebyshev(np.ascontiguousarray(x.clip(-1.0, 1.0)), self.count).transpose(0, 2, 1)


class _Table(Pieces):
    """Cells over (row, time), whose sums over the rows come from the nodes."""

    def __init__(
        self,
        nodes: Nodes,
        block: Callable[[np.ndarray, np.ndarray], Uncertainty],
        n_times: int,
        at_nodes: Callable[[np.ndarray], np.ndarray],
        **options: int,
    ) -> None:
        plain = Pieces.of_rows(block, (len(nodes.place), 1, n_times), nodes.n_draws, **options)
        super().__init__(plain.part, plain.size, plain.values_per_cell, plain.step)
        self._nodes, self._at_nodes, self._n_times = nodes, at_nodes, n_times

    def total(self, weights: np.ndarray, multiplier: Uncertainty | None = None) -> Uncertainty:
        nodes = self._nodes
        if (self._n_times == 1 and isinstance(self, ScaledSurvival)) or not nodes.are_fewer:
            return super().total(weights, multiplier)
        each = weights * multiplier.values.reshape(nodes.n_draws, -1) if isinstance(multiplier, Draws) else weights
        return nodes.total(self._at_nodes, np.broadcast_to(each, (nodes.n_draws, len(weights))), self._n_times)


class ScaledSurvival(_Table):
    """exp(-r V(t)), exactly, from -log S of one row of each kind: (draws, kinds, times)."""

    def __init__(self, nodes: Nodes, exponent: np.ndarray) -> None:
        levels = -exponent / nodes.risks(nodes.kinds)[..., None]
        by_cell = np.ascontiguousarray(levels.transpose(1, 2, 0))  # a cell's draws then lie together, to be summarised

        def block(rows: np.ndarray, times: np.ndarray) -> Draws:
            values = by_cell[nodes.place[rows, None], times]
            with np.errstate(over="ignore"):
                np.exp(np.multiply(values, nodes.risks(rows).T[:, None, :], out=values), out=values)
            return Draws(values.reshape(-1, *nodes.shape).transpose(1, 2, 0))

        def at_nodes(draws: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                return np.exp(levels[draws, :, None, :] * nodes.node_risks(draws)[:, None, :, None])

        super().__init__(nodes, block, exponent.shape[-1], at_nodes, values_at_once=_IN_CACHE)


@kernel
def _chebyshev(x: np.ndarray, count: int) -> np.ndarray:
    """T_k(x) by its recurrence, of shape (draws, count, rows)."""
    values = np.empty((x.shape[0], count, x.shape[1]))
    for d in range(x.shape[0]):
        values[d, 0], values[d, 1] = 1.0, x[d]
        for k in range(2, count):
            own, new, last, older = x[d], values[d, k], values[d, k - 1], values[d, k - 2]
            for i in range(len(own)):
                new[i] = 2.0 * own[i] * last[i] - older[i]
    return values
