"""The sampler of the additive gamma-chain model, with or without parallel tempering.

The hazard is h_i(t) = Σ_j x_ij α_j(t), (1.6) in the monotone Aalen thesis. `sweeps` gives the posterior.
"""

import math
from dataclasses import dataclass

import numpy as np

from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.limits import check_memory
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.gamma import sweeps as gamma_sweeps
from hazardry.samplers.gamma.space import ChainSpace
from hazardry.samplers.gamma.tables import Chains, Tables
from hazardry.samplers.numeric.stream import new_stream

_MOVES_IN_A_BATCH = 100_000


def additive_tables(risk: RiskSets, x: np.ndarray, window: float) -> tuple[Tables, np.ndarray]:
    """The kernels' tables for one stratum of rows, and each term's exposure for each event."""
    n_terms, deaths = x.shape[1], risk.weights * risk.event
    check_memory("The terms' exposures", 5 * n_terms * len(risk.time), "Use fewer terms, or round the times.")
    exposure = np.cumsum(np.maximum(risk.sum_at_risk(x), 0.0) * (risk.time - risk.previous)[:, None], axis=0).T
    unit = np.where(exposure[:, -1] > 0, exposure[:, -1], window) / max(deaths.sum(), 1.0)
    dying = np.flatnonzero(risk.event)
    if deaths.sum() <= 10 * len(dying):  # repeats are far cheaper than weights
        dying, weight = np.repeat(dying, deaths[dying].astype(np.int64)), np.zeros(0)
    else:
        weight = deaths[dying]
    load = x[dying].T / unit[:, None]
    load = np.ascontiguousarray(load / load.sum(axis=0))
    can_cause = load > 0
    seen = np.array([np.cumsum(np.bincount(risk.last[dying], row, len(risk.time))) for row in can_cause], dtype=float)
    if n_terms == 1:
        seen, load, weight, can_cause = (np.cumsum(risk.n_events)[None], load[:, :0], weight[:0], can_cause[:, :0])
    origin = np.zeros((n_terms, 1))
    tables = Tables(
        bounds=np.arange(n_terms + 1) * (len(risk.time) + 1),
        time=np.tile(np.append(0.0, risk.time / window), n_terms),
        exposure=np.hstack([origin, exposure / unit[:, None]]).ravel(),
        seen=np.hstack([origin, seen]).ravel(),
        members=np.append(0, np.cumsum(can_cause.sum(axis=1))),
        member=np.ascontiguousarray(np.nonzero(can_cause)[1]),
        load=np.ascontiguousarray(load),
        weight=weight,
    )
    return tables, unit


@dataclass
class _State:
    chains: Chains
    betas: np.ndarray
    holder: np.ndarray
    refusals: np.ndarray
    n_tuned: int = 0


class GammaChainSampler(Sampler):
    """Leaves the posterior of the knots and levels of every term invariant, with nothing approximated.

    With tempering, hidden replicas target prior × likelihood^β, down to a β at which all the data weigh as half
    an event. During warm-up the temperatures move so that all neighbours trade equally often.

    The statistic `capacity_reached` marks draws in which a knot could not be born for lack of room.
    """

    stats = ("capacity_reached",)
    tune = 200
    batch = 25

    def __init__(self, space: ChainSpace, tables: Tables, unit: np.ndarray, n_events: float, tempered: bool) -> None:
        self.space, self.tables, self.unit, self.priors = space, tables, unit, space.kernel_priors(unit)
        n_temperatures = round(4 + 2 * math.log(2 + n_events)) if tempered else 1
        self.betas = np.geomspace(1.0, 0.5 / (1 + n_events), n_temperatures)
        self.n_sweeps = 2 * (1 + int(space.is_learnt.any())) if tempered else sweeps_per_draw(space, n_events)
        if not tempered and len(space.names) > 1 and space.is_symmetric.any():
            # Large steps let terms exchange whole stretches of hazard, which many events make slow.
            self.n_sweeps = round(self.n_sweeps * max(1.0, n_events / 1000) ** 0.2)
        self.batch = 25 if n_events < 5000 else 5
        if not tempered and not tables.load.size:  # a move then passes over no events, and is cheap at any size
            self.batch = 32 * int(np.clip(_MOVES_IN_A_BATCH / (32 * self.n_sweeps * self.priors.n_moves.sum()), 1, 32))

    def initial_point(self, rng: np.random.Generator) -> Point:
        return {name: values[0] for name, values in self.space.variables(self.space.dispersed(rng, self.unit)).items()}

    def begin(self, point: Point, rng: np.random.Generator) -> _State:
        n = len(self.betas)
        return _State(self.space.to_chains(point, self.unit, n), self.betas.copy(), np.arange(n), np.zeros(n - 1))

    def advance(self, state: _State, rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        trace, stream = self.space.empty_chains(n_draws), new_stream(int(rng.integers(2**62)), 0, 0)
        was_full = gamma_sweeps.run(
            stream,
            self.tables,
            self.priors,
            state.chains,
            state.betas,
            state.holder,
            state.refusals,
            self.n_sweeps,
            trace,
        )
        state.n_tuned += n_draws
        if tuning and len(state.betas) > 1 and state.n_tuned >= 25:
            barrier = np.append(0.0, np.cumsum(state.refusals + 1e-3))
            evenly = np.interp(np.linspace(0, barrier[-1], len(barrier)), barrier, np.log(state.betas))
            state.betas, state.refusals[:], state.n_tuned = np.sqrt(state.betas * np.exp(evenly)), 0.0, 0
        return self.space.from_chains(trace, self.unit) | {"capacity_reached": was_full}


def sweeps_per_draw(space: ChainSpace, n_events: float) -> int:
    """Enough sweeps for nearly independent draws. Knots settle more slowly the more events pin them down."""
    return round((8 if space.is_learnt.any() else 3) * max(1.0, n_events / 50) ** 0.12)
