"""The likelihood under the logistic link, dA_i = r_i dA, with the Beta process integrated out.

This is equation (27) of De Blasi and Hjort (2007). With ν(s) = c s⁻¹ (1 - s)^(c - 1),

    log L = - ∫ dA0 ∫ (1 - Π_at risk (1 - r_i s)) ν ds  +  Σ_events log ∫ Π_dying (r_i s) Π_surviving (1 - r_i s) ν ds.

Both inner integrals use the trapezoid rule in log v, with v = -log(1 - s). The product at every node is kept
up to date as rows join and leave, so the cost is rows × nodes. Ties need a finer rule, and get their own pass.
Where many are at risk, `crowded` has the same integrals for far less, and rows that reach no other slot are passed
over.
"""

from __future__ import annotations  # numba cannot evaluate the annotations of inner functions

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from hazardry.core.jit import kernel, vector_kernel
from hazardry.core.limits import cache_slices, check_memory
from hazardry.core.terms.log_risk import LogRisk, LogRisks, limited_exp
from hazardry.samplers.beta.crowded import MOST_CONCENTRATION, crowded_slots
from hazardry.samplers.beta.layout import Layout
from hazardry.samplers.beta.ties import trapezoid_step
from hazardry.samplers.lane_risks import HAS_LANES, Risks
from hazardry.samplers.numeric.lanes import WIDTH


class Rule(NamedTuple):
    """Quadrature nodes, with the weights for one of the two passes; those of the other pass are empty.

    `between` and `single` have a row for each slot, or one row for all if c is constant.
    """

    v: np.ndarray
    s: np.ndarray
    spared: np.ndarray
    """1 - s."""
    between: np.ndarray
    """Weights of 1 - Π, per unit of the slot's mass."""
    single: np.ndarray
    """Weights of Π at one event."""
    log_s: np.ndarray
    log_width: np.ndarray
    """The log weight in v of each node, for ties."""


class LogisticMarginal:
    """The marginal log likelihood as a function of each row's logit of r."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._deaths = layout.slots.weights[layout.slots.dying]
        self._every_slot = np.arange(len(layout.mass) + 1)
        most = layout.slots.n_events.max(initial=0.0)
        self._rules = [_rule(layout, 1.0), *([_rule(layout, most)] if most > 1 else [])]
        is_constant = np.ptp([layout.c_start, layout.c_end]) == 0 and layout.c_end[0] <= MOST_CONCENTRATION
        self._has_crowds = is_constant and layout.slots.weights.sum() > 500 and HAS_LANES

    def cost(self, logit: LogRisk) -> int:
        """The work of one evaluation, as a number of rows that are read one at a time."""
        return len(self.layout.slots.last) // (8 if self._has_crowds and len(self._rules) == 1 else 1) + 1

    def values(self, logits: LogRisks) -> np.ndarray:
        """The log likelihood of each draw."""
        if self._has_crowds and len(logits.coefficients):
            return np.concatenate(
                [
                    self._with_crowds(logits.of_draws(slice(k, k + WIDTH)))
                    for k in range(0, len(logits.coefficients), WIDTH)
                ]
            )
        logit = logits.values()
        no_gradient = np.zeros((len(logit), 0))
        return np.concatenate([self._evaluate(logit[part], no_gradient[part]) for part in cache_slices(*logit.shape)])

    def value_and_gradient(self, logit: np.ndarray) -> tuple[float, np.ndarray]:
        """The log likelihood and its gradient at one vector."""
        gradient = np.zeros((1, len(logit)))
        gradient[0, self.layout.slots.dying] = self._deaths * special.expit(-logit[self.layout.slots.dying])
        return float(self._evaluate(logit[None], gradient)[0]), gradient[0]

    def _evaluate(self, logit: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """By quadrature alone. Gradients are added to `gradient`, unless its rows are empty."""
        r, q = _chances(logit)
        values = np.log(r[:, self.layout.slots.dying]) @ self._deaths
        for point in range(len(r)):
            for rule in self._rules:
                values[point] += _sweep(self.layout, rule, self._every_slot, r[point], q[point], gradient[point])
        return values

    def _with_crowds(self, logits: LogRisks) -> np.ndarray:
        """For one block of draws: by series where they serve, and by quadrature over the rows of the other slots."""
        layout, c, values = self.layout, self.layout.c_end[0], np.empty(WIDTH)
        n_draws, has_ties = len(logits.coefficients), len(self._rules) > 1
        block = Risks.of(logits.of_draws(np.arange(WIDTH) % n_draws))  # an idle lane must not make a slot sparse
        sparse_before = crowded_slots(layout.slots, layout.mass, c, special.digamma(c), block, values)
        start = 0 if has_ties else layout.slots.leaving[np.searchsorted(sparse_before, 1) - 1]
        r, q = np.empty((2, n_draws, len(layout.slots.last)))  # the sweeps read no row before `start`
        r[:, start:], q[:, start:] = _chances(logits.of_rows(slice(start, None)).values())
        for point in range(n_draws):
            for rule, needed in zip(self._rules, (sparse_before, self._every_slot), strict=False):
                values[point] += _sweep(layout, rule, needed, r[point], q[point], np.zeros(0))
        return values[:n_draws]


def _chances(logit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r and 1 - r."""
    odds = limited_exp(logit)
    q = 1 / (1 + odds)
    return odds * q, q


def _rule(layout: Layout, d: float) -> Rule:
    """Nodes for jumps with up to d events. Below the smallest typical jump they thin out doubly exponentially."""
    step, least_c = trapezoid_step(d), layout.c_end.min()
    bend = -np.log(layout.c_start.max() + layout.slots.weights.sum()) - 1.5
    top = np.log(np.log1p(d / least_c) + (30 + 10 * np.sqrt(d)) / least_c)
    x = np.arange(bend - 3.2, top + step, step)
    v = np.exp(x - np.exp(bend - x))
    width, s = step * v * (1 + np.exp(bend - x)), -np.expm1(-v)
    between = single = np.zeros((0, len(v)))
    if d == 1:
        varies = bool((layout.c_start != layout.c_end).any())
        c, fall = (a[: None if varies else 1, None] for a in (layout.c_end, layout.c_start - layout.c_end))
        check_memory("The quadrature weights", 2 * c.size * len(v), "Use concentration= in place of prior_size=.")
        decay = np.exp(-c * v) * width
        between, single = decay * special.exprel(-fall * v) / s, decay * c
    return Rule(v, s, np.exp(-v), between, single, np.log(s), np.log(width))


@vector_kernel
def _sweep(layout: Layout, rule: Rule, needed: np.ndarray, r: np.ndarray, q: np.ndarray, gradient: np.ndarray) -> float:
    """One pass back through time. The gradient in the logits is added to `gradient` unless that is empty.

    Only the slots k at which `needed[k + 1]` exceeds `needed[k]` count.

    The product at node k is running[k] × scale[k]. `running` is folded into the scale before it can underflow,
    so that rows can be divided out again. `pull[k]` sums ∂ log L / ∂ log Π_k over the slots passed so far.
    """
    first, by_entry, leaving = layout.slots.first, layout.slots.by_entry, layout.slots.leaving
    weights, event, last = layout.slots.weights, layout.slots.event, layout.slots.last
    n_events, mass = layout.slots.n_events, layout.mass
    s, spared, between, single = rule.s, rule.spared, rule.between, rule.single
    n_nodes, tie_pass, wanted = len(s), len(between) == 0, len(gradient) > 0
    running, scale, log_scale = np.ones(n_nodes), np.ones(n_nodes), np.zeros(n_nodes)
    pull, terms = np.zeros(n_nodes), np.empty(n_nodes)

    def move(row: int, sign: float, floor: float) -> float:
        """Multiply a row in, or divide it out. Returns the new bound on how small `running` can be."""
        if needed[last[row] + 1] == needed[first[row]]:
            return floor
        risk, rest, weight = r[row], q[row], weights[row]
        if wanted:
            total = 0.0
            for k in range(n_nodes):
                total += pull[k] * s[k] / (rest + risk * spared[k])
            gradient[row] += sign * weight * risk * rest * total
        for _ in range(int(weight) if weight <= 50 else 1):
            if weight > 50:
                for k in range(n_nodes):
                    log_scale[k] += sign * weight * math.log(rest + risk * spared[k])
            elif sign > 0:
                for k in range(n_nodes):
                    running[k] *= rest + risk * spared[k]
            else:
                for k in range(n_nodes):
                    running[k] /= rest + risk * spared[k]
            floor *= rest
            if floor < 1e-150 or weight > 50:
                for k in range(n_nodes):
                    log_scale[k] += math.log(running[k])
                    running[k], scale[k] = 1.0, math.exp(log_scale[k])
                floor = 1.0
        return floor

    value, floor, waiting = 0.0, 1.0, len(r) - 1
    for slot in range(len(mass) - 1, -2, -1):
        while waiting >= 0 and first[by_entry[waiting]] > slot and (wanted or slot >= 0):
            floor = move(by_entry[waiting], -1.0, floor)
            waiting -= 1
        if needed[slot + 1] == 0:  # no slot is left that counts
            break
        for row in range(leaving[slot], leaving[slot + 1]):
            if not event[row]:
                floor = move(row, 1.0, floor)
        line, total, counts = min(slot, len(between) - 1), 0.0, needed[slot + 1] > needed[slot]
        if tie_pass and n_events[slot] > 1.0:
            value += _log_tie(rule, running, log_scale, n_events[slot], layout.c_end[slot], terms, pull)
        elif counts and not tie_pass and n_events[slot] == 1.0:
            for k in range(n_nodes):
                total += single[line, k] * (running[k] * scale[k])
            value += math.log(total)
            if wanted:
                for k in range(n_nodes):
                    pull[k] += single[line, k] * (running[k] * scale[k]) / total
        for row in range(leaving[slot], leaving[slot + 1]):
            if event[row]:
                floor = move(row, 1.0, floor)
        if counts and not tie_pass:
            total = 0.0
            for k in range(n_nodes):
                total += between[line, k] * (1.0 - running[k] * scale[k])
            value -= mass[slot] * total
            if wanted:
                for k in range(n_nodes):
                    pull[k] += mass[slot] * between[line, k] * (running[k] * scale[k])
    return value


@kernel
def _log_tie(
    rule: Rule, running: np.ndarray, log_scale: np.ndarray, d: float, c: float, terms: np.ndarray, pull: np.ndarray
) -> float:
    """log c ∫ s^(d - 1) e^(-cv) Π dv. Each node's share of the integral is added to `pull`."""
    bits, peak, total = running.view(np.int64), -np.inf, 0.0
    # The binary exponent of `running` is near enough to find the nodes that count.
    for k in range(len(terms)):
        terms[k] = rule.log_width[k] + (d - 1) * rule.log_s[k] - c * rule.v[k] + log_scale[k]
        peak = max(peak, terms[k] + ((bits[k] >> 52) - 1023) * math.log(2))
    for k in range(len(terms)):
        counts = terms[k] + ((bits[k] >> 52) - 1023) * math.log(2) > peak - 27
        terms[k] = math.exp(terms[k] - peak) * running[k] if counts else 0.0
        total += terms[k]
    for k in range(len(terms)):
        pull[k] += terms[k] / total
    return math.log(c) + peak + math.log(total)
