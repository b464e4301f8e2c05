"""The sampler of the Cox model with a gamma-chain baseline, for right-censored and interval-censored rows.

Given the relative risks r_i, the hazard r_i α(t) is that of the monotone Aalen thesis's chapter 4 with one term, so its
moves serve. Given the baseline, row i has the exposure E_i = ∫ α over its time at risk, and with D_i events

    log L = Σ D_i log r_i - Σ r_i E_i.

Multiplying a stratum's whole chain by f changes only its first level λ_1, which is Gamma(a0, b0). So f integrates out:

    log L = Σ D_i log r_i - Σ_strata (a0 + Σ D_i) log(b0 λ_1 + Σ r_i E_i),

and given the risks f is gamma with that shape and rate. The parameters then move without being held by the level.
"""

import copy
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hazardry.core.events.risk_sets import two_sum
from hazardry.core.jit import inline, kernel
from hazardry.core.limits import MAX_ROWS, check_count
from hazardry.core.outcomes import Interval
from hazardry.core.predictor.episodes import Episodes
from hazardry.core.terms.log_risk import LOG_RISK_LIMIT, LogRisk, limited_exp
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.gamma import sweeps as gamma_sweeps
from hazardry.samplers.gamma.additive import GammaChainSampler, sweeps_per_draw
from hazardry.samplers.gamma.intervals import Ends, redistribute
from hazardry.samplers.gamma.space import ChainSpace
from hazardry.samplers.gamma.tables import Chains, Priors, Tables
from hazardry.samplers.numeric.stream import new_stream, uniform
from hazardry.samplers.numeric.variates import log_gamma
from hazardry.samplers.regression.hamiltonian import Hamiltonian
from hazardry.samplers.regression.problem import Information


class Spells(NamedTuple):
    """Rows at risk on (start, stop], sorted by stratum. Times are in the kernels' unit.

    A spell with `left` below `right` ends in an event somewhere in that interval, and its `stop` is imputed.
    """

    row: np.ndarray
    stratum: np.ndarray
    start: np.ndarray
    left: np.ndarray
    right: np.ndarray
    weight: np.ndarray
    deaths: np.ndarray

    @classmethod
    def of(cls, episodes: Episodes, window: float) -> "Spells":
        """One for each row; a weighted interval has one for each repeat, since each has its own event time."""
        outcome, weight = Interval.of(episodes.outcome), episodes.weights
        start, left, right = outcome.start, outcome.left, outcome.last_seen
        repeats = np.where(left < right, weight, 1).astype(np.int64)
        check_count("interval-censored subjects", repeats.sum(), MAX_ROWS, "Use hz.baselines.aft for so many.")
        row = np.repeat(np.arange(len(weight)), repeats)
        weight = (weight / repeats)[row]
        times = (values[row] / window for values in (start, left, right))
        return cls(row, episodes.group[row], *times, weight, weight * outcome.is_event[row])  # type: ignore[call-arg,arg-type]

    def order(self) -> np.ndarray:
        """The starts after 0 and the stops, which are numbered from the count of spells on, by stratum and time."""
        times = np.append(self.start, self.right)
        order = np.lexsort([times, np.tile(self.stratum, 2)])
        return order[(order >= len(self.row)) | (times[order] > 0)]


def population_sampler(space: ChainSpace, spells: Spells, unit: np.ndarray) -> Sampler:
    """The sampler of each stratum's hazard where all relative risks are 1 and all times are known."""
    tables = _tables(spells, np.ones(len(spells.row)), space.window / unit, spells.right, spells.order())
    return GammaChainSampler(space, tables, unit, spells.deaths.sum(), tempered=False)


class GivenExposures(NamedTuple):
    """The likelihood of the log risks given the shape of each chain, with its level integrated out."""

    deaths: np.ndarray
    exposure: np.ndarray
    stratum: np.ndarray
    shape: np.ndarray
    """a0 + Σ D_i, for each stratum."""
    prior_rate: np.ndarray
    """b0 λ_1."""

    @classmethod
    def at_constant_hazard(cls, spells: Spells, space: ChainSpace, unit: np.ndarray) -> "GivenExposures":
        """A rough one, in which each unknown time is in the middle of its interval."""
        spent = spells.weight * ((spells.left + spells.right) / 2 - spells.start) * space.window / unit[spells.stratum]
        priors, stratum = space.kernel_priors(unit), spells.stratum[np.unique(spells.row, return_index=True)[1]]
        shape = priors.first_shape + np.bincount(spells.stratum, spells.deaths)
        deaths, exposure = (np.bincount(spells.row, values) for values in (spells.deaths, spent))
        return cls(deaths, exposure, stratum, shape, priors.first_rate)

    def rate(self, log_risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That of f in each stratum, and each row's r_i E_i."""
        expected = self.exposure * limited_exp(log_risk)
        return self.prior_rate + np.bincount(self.stratum, expected), expected

    def value_and_gradient(self, log_risk: np.ndarray) -> tuple[float, np.ndarray]:
        rate, expected = self.rate(log_risk)
        value = self.deaths @ np.minimum(log_risk, LOG_RISK_LIMIT) - self.shape @ np.log(rate)
        return value, self.deaths - expected * (self.shape / rate)[self.stratum]

    def information(self, log_risk: np.ndarray) -> Information:
        """Minus the Hessian."""
        expected = self.deaths - self.value_and_gradient(log_risk)[1]

        def times(columns: np.ndarray) -> np.ndarray:
            sums = np.add.reduceat(expected[:, None] * columns, np.flatnonzero(np.diff(self.stratum, prepend=-1)))
            return expected[:, None] * (columns - (sums / self.shape[:, None])[self.stratum])

        return Information(expected, times)


@dataclass
class _State:
    chains: Chains
    regression: Any
    stop: np.ndarray
    order: np.ndarray


class GammaCoxSampler(Sampler):
    """Leaves the joint posterior of the baseline and the predictor's parameters invariant.

    A cycle sweeps the baseline given the relative risks, and then the parameters given the exposures. Where event times
    are unknown, it first moves the baseline with those summed out, and then draws them.
    """

    stats = ("capacity_reached",)
    tune = 200

    def __init__(
        self, space: ChainSpace, spells: Spells, unit: np.ndarray, log_risk: LogRisk, regression: Hamiltonian | None
    ) -> None:
        """`regression` is None if the predictor has no parameters."""
        self.space, self.spells, self.unit = space, spells, unit
        self.log_risk, self.regression = log_risk, regression
        self.priors = space.kernel_priors(unit)
        self.is_imputed = bool((spells.left < spells.right).any())
        self.ends = Ends.of(*spells) if self.is_imputed else None
        self.n_cycles = 3
        self.n_sweeps = sweeps_per_draw(space, spells.deaths.sum()) - 1
        self.threaded = len(spells.row) > 2000 or (self.is_imputed and not regression)
        self._likelihood = GivenExposures.at_constant_hazard(spells, space, unit)

    def initial_point(self, rng: np.random.Generator) -> Point:
        chains = {
            name: values[0] for name, values in self.space.variables(self.space.dispersed(rng, self.unit)).items()
        }
        return chains | (self.regression.initial_point(rng) if self.regression else {})

    def begin(self, point: Point, rng: np.random.Generator) -> _State:
        regression = self.regression and self.regression.begin(point, rng)
        return _State(
            self.space.to_chains(point, self.unit, 1), regression, self.spells.right.copy(), self.spells.order()
        )

    def advance(self, state: _State, rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        trace, stream = self.space.empty_chains(n_draws), new_stream(int(rng.integers(2**62)), 0, 0)
        scale, was_full, regressions = self.space.window / self.unit, np.zeros(n_draws), []
        for draw in range(n_draws):
            latest = Chains(*(values[draw : draw + 1] for values in trace))
            r = self._risks(state)
            for cycle in range(self.n_cycles):
                if self.ends is not None:
                    redistribute(stream, self.ends, r, scale, self.priors, state.chains)
                exposure, full = _update_baseline(
                    stream,
                    self.spells,
                    r,
                    scale,
                    self.priors,
                    state.chains,
                    state.stop,
                    state.order,
                    self.is_imputed,
                    self.n_sweeps,
                    latest,
                )
                was_full[draw] = max(was_full[draw], full)
                # The last cycle has no such step, so that the chain which is recorded goes with the parameters.
                if self.regression and cycle < self.n_cycles - 1:
                    r = self._update_regression(state, self.regression, exposure, rng, tuning)
            if self.regression:
                regressions.append((state.regression.coefficients, state.regression.scales))
        draws = (
            self.regression.prior.variables(*map(np.array, zip(*regressions, strict=True))) if self.regression else {}
        )
        return self.space.from_chains(trace, self.unit) | draws | {"capacity_reached": was_full}

    def on(self, spells: Spells, state: _State) -> "GammaCoxSampler":
        """This sampler for the same rows at other times. It puts a chain's state at those times too."""
        moved = copy.copy(self)
        moved.spells, moved.ends = spells, Ends.of(*spells) if self.is_imputed else None
        state.stop, state.order = spells.right.copy(), spells.order()
        return moved

    def log_survival(self, state: _State, times: np.ndarray, stratum: np.ndarray, row: np.ndarray) -> np.ndarray:
        """log S of some rows, each at its own time in the kernels' unit, where a chain stands."""
        levels = _values_at(
            state.chains.knot[0], _cumulated(state.chains, self.space.window / self.unit), stratum, times
        )
        return -self._risks(state)[row] * levels

    def _risks(self, state: _State) -> np.ndarray:
        return limited_exp(self.log_risk(state.regression.coefficients if self.regression else np.zeros(0)))

    def _update_regression(
        self, state: _State, regression: Hamiltonian, exposure: np.ndarray, rng: np.random.Generator, tuning: bool
    ) -> np.ndarray:
        """Move the parameters, and then draw each chain's level. Returns the new relative risks."""
        prior_rate = self.priors.first_rate * np.exp(state.chains.level[0, :, 0])
        likelihood = self._likelihood._replace(exposure=exposure, prior_rate=np.maximum(prior_rate, 1e-300))
        state.regression.evaluated = None
        regression.sweep(state.regression, likelihood, rng, tuning)
        log_risk = self.log_risk(state.regression.coefficients)
        state.chains.level[0] += log_gamma(rng, likelihood.shape, likelihood.rate(log_risk)[0])[:, None]
        return limited_exp(log_risk)


@kernel
def _update_baseline(
    stream: np.ndarray,
    spells: Spells,
    r: np.ndarray,
    scale: np.ndarray,
    priors: Priors,
    chains: Chains,
    stop: np.ndarray,
    order: np.ndarray,
    is_imputed: bool,
    n_sweeps: int,
    latest: Chains,
) -> tuple[np.ndarray, float]:
    """Impute and sweep, given the relative risks. Returns each row's weighted ∫ baseline, and if room ran out.

    `scale` turns kernel level × kernel time into cumulative hazard. `order` sorts the spells' starts after 0 and
    their stops, numbered from len(stop), by stratum and time.
    """
    if is_imputed:
        _impute(stream, spells, r, _cumulated(chains, scale), chains, stop)
        _sort_times(spells.stratum, np.concatenate((spells.start, stop)), order)
    one, holder = np.ones(1), np.zeros(1, dtype=np.int64)
    tables = _tables(spells, r, scale, stop, order)
    full = gamma_sweeps.run(stream, tables, priors, chains, one, holder, one[:0], n_sweeps, latest)[0]
    cumulated, exposure, knot = _cumulated(chains, scale), np.zeros(len(r)), chains.knot[0]
    for i, j in enumerate(spells.stratum):
        spent = _value_at(knot, cumulated, j, stop[i]) - _value_at(knot, cumulated, j, spells.start[i])
        exposure[spells.row[i]] += spells.weight[i] * spent
    return exposure, full


@kernel
def _cumulated(chains: Chains, scale: np.ndarray) -> np.ndarray:
    """Each stratum's cumulative baseline hazard at its knots."""
    values = np.zeros(chains.knot.shape[1:])
    for j in range(len(values)):
        for k in range(chains.n_knots[0, j] + 1):
            width = chains.knot[0, j, k + 1] - chains.knot[0, j, k]
            values[j, k + 1] = values[j, k] + scale[j] * math.exp(chains.level[0, j, k]) * width
    return values


@inline
def _value_at(knot: np.ndarray, cumulated: np.ndarray, j: int, t: float) -> float:
    k = 0
    while knot[j, k + 1] < t:
        k += 1
    return cumulated[j, k] + (cumulated[j, k + 1] - cumulated[j, k]) * (t - knot[j, k]) / (knot[j, k + 1] - knot[j, k])


@kernel
def _values_at(knot: np.ndarray, cumulated: np.ndarray, stratum: np.ndarray, times: np.ndarray) -> np.ndarray:
    values = np.empty(len(times))
    for i, j in enumerate(stratum):
        values[i] = _value_at(knot, cumulated, j, min(times[i], 1.0))
    return values


@kernel
def _impute(
    stream: np.ndarray, spells: Spells, r: np.ndarray, cumulated: np.ndarray, chains: Chains, stop: np.ndarray
) -> None:
    """Draw each unknown event time inside its interval, by inverting the cumulative hazard."""
    knot, n_knots, left, right = chains.knot[0], chains.n_knots[0], spells.left, spells.right
    for i, j in enumerate(spells.stratum):
        if left[i] < right[i]:
            risk = r[spells.row[i]]
            low = _value_at(knot, cumulated, j, left[i])
            high = _value_at(knot, cumulated, j, right[i])
            target, k = low - math.log1p(uniform(stream) * math.expm1(-risk * (high - low))) / risk, 0
            while k < n_knots[j] and cumulated[j, k + 1] < target:
                k += 1
            time = knot[j, k] + (knot[j, k + 1] - knot[j, k]) * (target - cumulated[j, k]) / (
                cumulated[j, k + 1] - cumulated[j, k]
            )
            stop[i] = time if left[i] < time <= right[i] else right[i]


@kernel
def _sort_times(stratum: np.ndarray, times: np.ndarray, order: np.ndarray) -> None:
    """Sort `order` again, for the starts and then the stops in `times`: into buckets, and then by insertion."""
    n, unsorted, first = len(stratum), order.copy(), times.min()
    per_stratum, edges = 2 * n // (stratum[-1] + 1), np.zeros(2 * n + stratum[-1] + 3, dtype=np.int64)
    bucket = np.empty(2 * n, dtype=np.int64)
    for i in unsorted:
        share = math.sqrt((times[i] - first) / (1 - first))
        bucket[i] = stratum[i - n if i >= n else i] * (per_stratum + 1) + int(min(share, 1.0) * per_stratum)
        edges[bucket[i] + 1] += 1
    for b in range(1, len(edges)):
        edges[b] += edges[b - 1]
    for i in unsorted:
        order[edges[bucket[i]]] = i
        edges[bucket[i]] += 1
    for place in range(1, len(order)):
        moving, k = order[place], place
        while k > 0 and bucket[order[k - 1]] == bucket[moving] and times[order[k - 1]] > times[moving]:
            order[k], k = order[k - 1], k - 1
        order[k] = moving


@kernel
def _tables(spells: Spells, r: np.ndarray, scale: np.ndarray, stop: np.ndarray, order: np.ndarray) -> Tables:
    """Each stratum's exposure, weighted by relative risk, and its events, up to every start and stop."""
    n = len(stop)
    n_strata = len(scale)
    stratum = spells.stratum
    start = spells.start
    weight = spells.weight
    row = spells.row
    size = len(order) + n_strata
    bounds, time, exposure, seen = np.full(n_strata + 1, size), np.zeros(size), np.zeros(size), np.zeros(size)
    high, low, current = 0.0, 0.0, -1
    for place in range(len(order) - 1, -1, -1):  # backwards, leaving the risk at work on the stretch before
        i = order[place] - n if order[place] >= n else order[place]
        if stratum[i] != current:
            high, low, current = 0.0, 0.0, stratum[i]
        entry, is_stop = place + current + 1, order[place] >= n
        high, low = two_sum(high, low, weight[i] * r[row[i]] * (1.0 if is_stop else -1.0))
        time[entry], seen[entry] = (stop[i], spells.deaths[i]) if is_stop else (start[i], 0.0)
        exposure[entry], bounds[current] = max(high + low, 0.0) * scale[current], entry - 1
    for j in range(n_strata):
        for entry in range(bounds[j] + 1, bounds[j + 1]):
            exposure[entry] = exposure[entry - 1] + exposure[entry] * (time[entry] - time[entry - 1])
            seen[entry] += seen[entry - 1]
    none = np.zeros(0, dtype=np.int64)
    return Tables(bounds, time, exposure, seen, none, none, np.zeros((n_strata, 0)), np.zeros(0))
