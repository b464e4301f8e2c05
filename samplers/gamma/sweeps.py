"""Sweeps over all the components of a gamma-chain model, and parallel tempering over replicas of it.

A replica at the temperature β leaves invariant

    Π_j prior(α_j) · [Π_{events e} Σ_j x_ej α_j(T_e) · exp(-Σ_j ∫ α_j(t) Σ_{i at risk} x_ij dt)]^β.

At β = 1 that is the posterior of §4.1 of the monotone Aalen thesis, under the hazard (1.6). Here x_ej is `Tables.load`,
x_ej α_j(T_e) is `Work.hazard`, and the logarithm of the bracket is a replica's `fit`. In a Cox model each event has
one component, its stratum, and the relative risks take the place of x in the exposure.
"""

import math

import numpy as np

from hazardry.core.jit import kernel, spliced, vector_kernel
from hazardry.samplers.gamma.hyperparameters import update_hyperparameters
from hazardry.samplers.gamma.increments import increments_of, log_increment
from hazardry.samplers.gamma.moves import update_component
from hazardry.samplers.gamma.pieces import Work, locate, spread, sum_of_logs, workspace
from hazardry.samplers.gamma.tables import Chains, Priors, Tables
from hazardry.samplers.numeric.stream import exponential, normal, uniform


@spliced
def run(
    stream: np.ndarray,
    tables: Tables,
    priors: Priors,
    chains: Chains,
    betas: np.ndarray,
    holder: np.ndarray,
    refusals: np.ndarray,
    n_sweeps: int,
    trace: Chains,
) -> np.ndarray:
    """Fill `trace` with the replica at betas[0], once every `n_sweeps` sweeps.

    Replica holder[t] stands at the temperature betas[t]. After each sweep, the even or the odd neighbours in turn
    try to trade places (Syed, Bouchard-Côté, Deligiannidis and Doucet 2022), and `refusals` adds up the chance
    that each pair does not. Returns, for each draw, whether a birth found no room.
    """
    work, fits = workspace(tables, chains), np.zeros(len(betas))
    was_full = np.zeros(len(trace.n_knots))
    for draw in range(len(was_full)):
        for sweep in range(n_sweeps):
            for t in range(len(betas)):
                n_refused, fits[t] = _sweep(stream, tables, priors, chains, work, holder[t], betas[t])
                if t == 0 and n_refused:
                    was_full[draw] = 1.0
            for t in range(len(betas) - 1):
                ratio = (betas[t] - betas[t + 1]) * (fits[t + 1] - fits[t])
                refusals[t] += -math.expm1(min(ratio, 0.0)) if ratio == ratio else 1.0
            for t in range(sweep % 2, len(betas) - 1, 2):
                if (betas[t] - betas[t + 1]) * (fits[t + 1] - fits[t]) > -exponential(stream):
                    holder[t], holder[t + 1] = holder[t + 1], holder[t]
        cold = holder[0]
        for j in range(chains.knot.shape[1]):
            m = trace.n_knots[draw, j] = chains.n_knots[cold, j]
            trace.smoothness[draw, j] = chains.smoothness[cold, j]
            trace.knot_mean[draw, j] = chains.knot_mean[cold, j]
            for k in range(m + 1):
                trace.knot[draw, j, k], trace.level[draw, j, k] = chains.knot[cold, j, k], chains.level[cold, j, k]
    return was_full


@spliced
def _sweep(
    stream: np.ndarray, tables: Tables, priors: Priors, chains: Chains, work: Work, replica: int, beta: float
) -> tuple[int, float]:
    """Update each component and then trade between them. Returns the births refused, and the log likelihood."""
    n_components = chains.knot.shape[1]
    shared = len(work.others) > 0  # whether an event can have several causes
    n_refused, fit = 0, 0.0
    for j in range(n_components):
        locate(tables, chains, work, replica, j)
        if shared:
            spread(tables, chains, work, replica, j)
    for j in range(n_components):
        if shared:
            _gather_others(tables, work, j)
        n_refused += update_component(stream, tables, priors, chains, work, replica, j, beta)
        if priors.hierarchical[j]:
            update_hyperparameters(stream, priors, chains, work, replica, j, beta)
        if shared:
            spread(tables, chains, work, replica, j)
        else:
            fit += work.fit[: chains.n_knots[replica, j] + 1].sum()
    if shared:
        fit = _trade(stream, tables, priors, chains, work, replica, beta)
    return n_refused, fit


@vector_kernel
def _sum_hazards(hazard: np.ndarray, left_out: int, total: np.ndarray) -> None:
    """Each event's hazard without one component. It is summed afresh, since subtracting would lose small terms."""
    for e in range(len(total)):
        total[e] = 0.0
    for j in range(len(hazard)):
        if j != left_out:
            for e in range(len(total)):
                total[e] += hazard[j, e]


@kernel
def _gather_others(tables: Tables, work: Work, j: int) -> None:
    """For each event that component j can have caused: the others' hazard over j's covariate."""
    others, member, load = work.others, tables.member[tables.members[j] : tables.members[j + 1]], tables.load[j]
    _sum_hazards(work.hazard, j, others)
    for i, e in enumerate(member):  # i never passes e, so this may work in place
        others[i] = others[e] / load[e]
    for i in range(len(member) if len(tables.weight) else 0):
        work.weight[i] = tables.weight[member[i]]


@kernel
def _trade(
    stream: np.ndarray, tables: Tables, priors: Priors, chains: Chains, work: Work, replica: int, beta: float
) -> float:
    """Move hazard from one component to another, keeping the events that the two expect together.

    Terms compete for the same events, so the posterior has ridges along which moves of one component only crawl.
    The head, the tail or the whole of two components is scaled, by a random walk in the logit of their shares,
    which has a Jacobian of 1 in the two log scales. Returns the log likelihood.
    """
    hazard, total, trial = work.hazard, work.others, work.trial
    n_components = chains.knot.shape[1]
    level, knot, n_knots = chains.level[replica], chains.knot[replica], chains.n_knots[replica]
    _sum_hazards(hazard, -1, total)
    fit = sum_of_logs(total, tables.weight, 0, len(total), 0.0)
    # For each of the two: its number, the pieces to scale, the events that they expect, the log of the scale, and the
    # range of the events that lie in them.
    pair, first, stop = np.empty(2, dtype=np.int64), np.empty(2, dtype=np.int64), np.empty(2, dtype=np.int64)
    expected, delta, span = np.empty(2), np.empty(2), np.empty((2, 2), dtype=np.int64)
    for _ in range(3 * n_components):
        pair[0] = int(uniform(stream) * n_components)
        pair[1] = (pair[0] + 1 + int(uniform(stream) * (n_components - 1))) % n_components
        side, cut = uniform(stream), tables.time[int(uniform(stream) * tables.bounds[1])]
        for i, j in enumerate(pair):
            k = 0
            while k < n_knots[j] and knot[j, k + 1] < cut:
                k += 1
            first[i], stop[i] = k if side < 0.3 else 0, k + 1 if side > 0.7 else n_knots[j] + 1
            expected[i] = 0.0
            for k in range(first[i], stop[i]):
                expected[i] += math.exp(level[j, k]) * (work.exposure[j, k + 1] - work.exposure[j, k])
        both = expected[0] + expected[1]
        if not both > 1e-100:
            continue
        move = min(max(normal(stream) * (0.15 + 6 * uniform(stream)) * (1 + beta * both) ** -0.35, -4.0), 4.0)
        delta[1] = -math.log((expected[0] * math.exp(move) + expected[1]) / both)
        delta[0], ratio = delta[1] + move, 0.0
        for e in range(len(total)):
            trial[e] = total[e]
        for i, j in enumerate(pair):
            law, k = increments_of(priors, chains, replica, int(j)), first[i]
            z = level[j, k] - level[j, k - 1] if k > 0 else level[j, 0]
            ratio += log_increment(law, k, z + delta[i]) - log_increment(law, k, z)
            if stop[i] <= n_knots[j]:
                z = level[j, stop[i]] - level[j, stop[i] - 1]
                ratio += log_increment(law, stop[i], z - delta[i]) - log_increment(law, stop[i], z)
            low, high = (tables.members[j] + int(work.seen[j, k]), tables.members[j] + int(work.seen[j, stop[i]]))
            span[i, 0], span[i, 1] = (tables.member[low], tables.member[high - 1] + 1) if high > low else (0, 0)
            _add(trial, hazard[j], math.expm1(delta[i]), span[i, 0], span[i, 1])
        new_fit = sum_of_logs(trial, tables.weight, 0, len(trial), 0.0)
        if ratio + (beta * (new_fit - fit) if beta > 0 else 0.0) > -exponential(stream):
            fit = new_fit
            for i, j in enumerate(pair):
                for k in range(first[i], stop[i]):
                    level[j, k] += delta[i]
                _add(hazard[j], hazard[j], math.expm1(delta[i]), span[i, 0], span[i, 1])
            total, trial = trial, total
    for term in range(n_components):
        for k in range(n_knots[term] + 1):
            fit -= math.exp(level[term, k]) * (work.exposure[term, k + 1] - work.exposure[term, k])
    return fit


@vector_kernel
def _add(total: np.ndarray, values: np.ndarray, factor: float, low: int, high: int) -> None:
    for e in range(np.uint64(low), np.uint64(high)):
        total[e] += factor * values[e]
