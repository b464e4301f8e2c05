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

from hazardry.core.jit import vector_kernel
from hazardry.core.results.pieces import Pieces
from hazardry.core.results.spells import alike, by_value, spells_of
from hazardry.core.results.uncertainty import Draws, Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.terms.log_risk import LOG_RISK_LIMIT, limited_exp
from hazardry.models.curves.curves import Extent
from hazardry.samplers.threads import in_batches

AT_NODE = "(log risk)"
"""The key in `Rows.extra` of a log relative risk for each draw, which stands in for the row's own."""
TOLERANCE = 1e-8
"""The error of interpolation that the number of nodes is chosen for, as a share of the largest value."""
STRIP = 1.4
_IN_CACHE, _ROWS_AT_ONCE = 500_000, 1024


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
            members, found = by_value(place), np.empty((len(rows), len(times), self.n_draws))

            def fill(batch: slice) -> None:
                x = self._in_span(some, np.arange(self.n_draws)[batch])
                for own in members:
                    series = self._to_series @ values[batch, place[own[0]]][..., times]
                    part = _chebyshev_series(x.take(own, axis=1), series)
                    found[own, :, batch] = part.clip(0.0, most, out=part).T

            in_batches(fill, self.n_draws, (len(rows) + self.count) * (1 + len(times)))
            return Draws(found.reshape(-1, *self.shape).transpose(1, 2, 0))  # a cell's draws lie together

        return _Table(self, block, values.shape[-1], lambda draws: values[draws])

    def total(self, at_nodes: Callable[[np.ndarray], np.ndarray], weights: np.ndarray, width: int) -> Draws:
        """Σ weight × value over the rows, for weights of shape (draws, rows).

        `at_nodes` gives the values of some draws, of shape (draws, kinds, nodes, times).
        """
        order, bounds = np.argsort(self.place), np.append(0, np.cumsum(np.bincount(self.place)))

        def run(draws: np.ndarray) -> np.ndarray:
            x, own_weights = self._in_span(self._rows, draws), np.ascontiguousarray(weights[draws])
            sums = _chebyshev_sums(x, own_weights, order, bounds, self.count)
            return np.einsum("dkn,dknt->dt", sums @ self._to_series, at_nodes(draws))

        length = len(self.place) + self.count * len(self.kinds.x) * width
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

    def _in_span(self, rows: Rows, draws: np.ndarray) -> np.ndarray:
        """Some rows' η, on a scale on which the span is -1 to 1: (draws, rows)."""
        x = self._log_risks(rows, draws)
        x -= self._span[draws, :1]
        x *= 1 / self._span[draws, 1:]
        return np.ascontiguousarray(x.clip(-1.0, 1.0, out=x))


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


@vector_kernel
def _chebyshev_sums(
    x: np.ndarray, weights: np.ndarray, order: np.ndarray, bounds: np.ndarray, count: int
) -> np.ndarray:
    """Σ weight × T_k(x) over each kind's rows, which `bounds` marks off in `order`: (draws, kinds, count)."""
    sums = np.zeros((len(x), len(bounds) - 1, count))
    own, now, before = np.empty(_ROWS_AT_ONCE), np.empty(_ROWS_AT_ONCE), np.empty(_ROWS_AT_ONCE)
    for d in range(len(x)):
        for kind in range(len(bounds) - 1):
            for start in range(bounds[kind], bounds[kind + 1], _ROWS_AT_ONCE):
                rows = order[start : min(start + _ROWS_AT_ONCE, bounds[kind + 1])]
                for i, row in enumerate(rows):
                    own[i], now[i], before[i] = x[d, row], weights[d, row], weights[d, row] * x[d, row]
                for k in range(count):
                    total = 0.0
                    for i in range(len(rows)):
                        total += now[i]
                        now[i], before[i] = 2.0 * own[i] * now[i] - before[i], now[i]
                    sums[d, kind, k] += total
    return sums


@vector_kernel
def _chebyshev_series(x: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Σ_k series[d, k, t] T_k(x[d, i]) by Clenshaw's recurrence, of shape (draws, times, rows)."""
    found, before = np.zeros((len(x), series.shape[2], x.shape[1])), np.empty(x.shape[1])
    for d in range(len(x)):
        for t in range(series.shape[2]):
            own, now, before[:] = x[d], found[d, t], 0.0
            for k in range(series.shape[1] - 1, -1, -1):
                term, factor = series[d, k, t], 2.0 if k else 1.0
                for i in range(len(own)):
                    now[i], before[i] = term + factor * own[i] * now[i] - before[i], now[i]
    return found
