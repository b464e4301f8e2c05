"""The exact posterior of the monotone Aalen model under Beta-process priors, laid out for the kernels.

At the death of subject i, term j of the monotone Aalen thesis jumps with the chance

    p_ij = c_j α0_j [ψ(c_j + R_j) - ψ(c_j + R_j - x_ij)] / Σ_k (the same for term k).              (3.18)

`AalenPosterior.law` computes it. log c_j α0_j is `log_rates`, R_j is `at_risk`, c_j + R_j - x_ij is `b`, and the log
of the bracket is `jump_integrals(occasions, b, 0)`. `samplers.beta_aalen.jumps` defines an occasion, and has (3.19).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.events.cuts import number_runs
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.fits.monotone import log_jump_rate, sums_surviving
from hazardry.core.limits import check_memory
from hazardry.core.outcomes import Surv
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.samplers.beta_aalen.jumps import JumpLaw, Occasions, jump_integrals
from hazardry.samplers.redraw.beta_aalen import Term
from hazardry.samplers.redraw.timeline import timeline

ROTATIONS = 4
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(eq=False)
class AalenPosterior:
    """Term j has the prior `processes[j]` on the hazard that `units[j]` of it add.

    Everything here is in those units: `x` is the design divided by them.
    """

    data: SurvivalData[Surv]
    processes: list[BetaProcess]
    units: np.ndarray
    ties: str

    def __post_init__(self) -> None:
        self.x = self.data.x / self.units
        self.risk = RiskSets.of(self.data)
        self.event_slots = np.flatnonzero(self.risk.n_events > 0)
        self.event_times = self.risk.time[self.event_slots]

    @cached_property
    def at_risk(self) -> np.ndarray:
        """R_j = Σ_i x_ij Y_i in each slot of `RiskSets` and, last, after the follow-up."""
        anyone = self.risk.sum_at_risk(1.0 * (self.x > 0)) > 0
        sums = np.where(anyone, np.maximum(self.risk.sum_at_risk(self.x), 0.0), 0.0)
        return np.vstack([sums, np.zeros(len(self.units))])

    @cached_property
    def occasions(self) -> Occasions:
        """The jumps that the events call for.

        A true tie is one jump, if some term is positive for all who die. Otherwise they die in turns, in an
        order that is unknown. The orders considered are up to `ROTATIONS` rotations of one that spreads small
        and large covariates evenly, each forwards and backwards. Up to three events, that is every order.
        """
        risk, dying = self.risk, np.flatnonzero(self.risk.event)
        dying = dying[np.lexsort([*self.x[dying].T[::-1], risk.last[dying]])]
        x, counts = self.x[dying], risk.weights[dying]
        bounds = np.searchsorted(risk.last[dying], np.append(self.event_slots, len(risk.time)))
        d = risk.n_events[self.event_slots]
        shared = (risk.sum_dying(1.0 * (self.x > 0))[self.event_slots] == d[:, None]).any(axis=1)
        in_turns = (d > 1) & (~shared | (self.ties == "rounded"))
        size = d[in_turns].sum() * 2 * ROTATIONS * (8 + 6 * x.shape[1])
        check_memory("Taking tied events in turns", size, 'Use hz.GammaChainAalen, or ties="true".')
        length = np.where(in_turns, d, 1).astype(np.int64)
        rotations = np.where(np.diff(bounds) > 1, np.minimum(length, ROTATIONS), 1)
        n_orders = np.where(rotations > 2, 2 * rotations, rotations)

        step, within = number_runs(n_orders * length)
        low, high = bounds[step], bounds[step + 1]
        surviving = sums_surviving(risk, self.x)[self.event_slots[step]]
        if (turn := in_turns[step]).any():
            # Sorting by multiples of the golden ratio, modulo 1, interleaves a tie's small and large covariates.
            tie, rank = number_runs(length * in_turns)
            copies = np.repeat(np.arange(len(x)), (counts * np.repeat(in_turns, np.diff(bounds))).astype(np.int64))
            spread = copies[np.lexsort([rank * _GOLDEN % 1.0, tie])]
            k = step[turn]
            order, position = np.divmod(within[turn], length[k])
            along = np.where(order < rotations[k], position, length[k] - 1 - position)
            along = (along + order % rotations[k] * length[k] // rotations[k]) % length[k]
            low[turn] = spread[np.searchsorted(tie, k) + along]
            high[turn] = low[turn] + 1
            # Those who die later in the same order outlive this occasion.
            next_x = np.roll(x[low[turn]], -1, axis=0) * (position < length[k] - 1)[:, None]
            run = np.cumsum(position == 0)
            surviving[turn] += pd.DataFrame(next_x[::-1]).groupby(run[::-1]).cumsum().to_numpy()[::-1]
        first = np.searchsorted(step, np.arange(len(d)))
        n_dying = np.where(turn, 1.0, d[step])
        return Occasions(first, length, n_orders, step, low, high, n_dying, surviving, x.T.copy(), counts)

    @cached_property
    def prior_times(self) -> np.ndarray:
        """The event times, with 0 moved just above 0, where a guessed hazard may have a pole or a zero."""
        return np.where(self.event_times > 0, self.event_times, 1e-12 * self.time_scale)

    @property
    def time_scale(self) -> float:
        """The follow-up, unless it is 0."""
        return float(self.data.follow_up[0]) or 1.0

    @cached_property
    def log_rates(self) -> np.ndarray:
        """log c_j α0_j at each event time."""
        return np.column_stack([log_jump_rate(prior, self.prior_times) for prior in self.processes])

    @cached_property
    def law(self) -> JumpLaw:
        """The chances of the orders and of the terms, and the parameter of each size's density."""
        occasions = self.occasions
        c = [prior.concentration_at(prior.mean.cumulative_hazard(self.event_times)) for prior in self.processes]
        b = np.column_stack(c)[occasions.step] + occasions.surviving
        log_numerator = self.log_rates[occasions.step] + jump_integrals(occasions, b, power=0)  # of (3.18)
        return JumpLaw(occasions, b, *self.chances(log_numerator))

    def chances(self, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the log numerators of (3.18), by occasion and term: the chances p_ij, and those of each tie's orders.

        An order's chance is proportional to the product of the denominators over its occasions.
        """
        occasions = self.occasions
        if (impossible := ~np.isfinite(log_weights.max(axis=1))).any():
            times = listing(np.unique(self.event_times[occasions.step[impossible]]).tolist())
            raise DataError(
                f"The events at the times {times} are impossible under the prior: no term that they have has a "
                "finite, positive guessed hazard there. Use a guess that covers the whole follow-up."
            )
        if not len(log_weights):
            return log_weights, np.zeros((0, 1))
        total = special.logsumexp(log_weights, axis=1)
        possible = np.arange(occasions.n_orders.max()) < occasions.n_orders[:, None]
        by_order = np.full(possible.shape, -np.inf)
        by_order[possible] = np.add.reduceat(total, self.order_starts)
        return np.exp(log_weights - total[:, None]), special.softmax(by_order, axis=1)

    @cached_property
    def order_starts(self) -> np.ndarray:
        """The first occasion of each order of each event time."""
        step, order = number_runs(self.occasions.n_orders)
        return self.occasions.first[step] + order * self.occasions.length[step]

    @cached_property
    def terms(self) -> list[Term]:
        """What the kernels need to draw each term's paths."""
        terms = []
        step, turn = number_runs(self.occasions.length)
        for j, prior in enumerate(self.processes):
            line = timeline(self.risk, prior, self.time_scale)
            repeats = np.ones(len(line.time), dtype=np.int64)
            repeats[self.event_slots] = self.occasions.length
            stretch = np.repeat(np.arange(len(repeats)), repeats)
            line = line._replace(
                time=line.time[stretch],
                guessed=line.guessed[stretch],
                c_end=line.c_end[stretch],
                is_stop=line.is_stop[stretch],
            )
            place = np.searchsorted(stretch, self.event_slots)[step] + turn
            terms.append(Term(j, line, self.at_risk[np.minimum(stretch, len(self.risk.time)), j], place))
        return terms

    def chosen_jumps(self, point: dict[str, np.ndarray], n_times: int) -> tuple[np.ndarray, np.ndarray]:
        """As `exact_jumps`, from draws of the PyMC model's variables."""
        occasions, log_jump = self.occasions, point["log_jump"]
        order = np.zeros((len(log_jump), len(occasions.first)), dtype=np.int64)
        if "order" in point:
            order[:, occasions.n_orders > 1] = point["order"]
        step, turn = number_runs(occasions.length[:n_times])
        taken = occasions.first[step] + order[:, step] * occasions.length[step] + turn
        cause = np.take_along_axis(point["cause"], taken, axis=1) if "cause" in point else np.zeros_like(taken)
        candidate = (np.cumsum(self.law.cause_chance > 0) - 1).reshape(self.law.cause_chance.shape)
        size = np.exp(np.take_along_axis(log_jump, candidate[taken, cause], axis=1))
        return np.ascontiguousarray(cause, dtype=np.int64), np.ascontiguousarray(size)
