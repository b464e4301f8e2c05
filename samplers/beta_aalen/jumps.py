"""The jumps of the monotone Aalen posterior at the event times, under Beta-process priors.

This is Lemma 2 of the monotone Aalen thesis. When subject i dies at t, exactly one A_j jumps. With
b_j = c_j(t) + R_j(t) - x_ij, it is term j with the chance

    p_ij ∝ c_j(t) α0_j(t) [ψ(b_j + x_ij) - ψ(b_j)],                                    (3.18)

and its size u has the density

    g_ij(u) ∝ u⁻¹ (1 - u)^(b_j - 1) [1 - (1 - u)^x_ij].                                (3.19)

The kernels work in v = -log(1 - u). With the Jacobian, and one factor for each death of a tie, (3.19) is

    Π_dying (1 - e^(-x v)) e^(-bv) / (1 - e^(-v)),   b = c + Σ_surviving x.

For one death its integral is the bracket in (3.18); for a tie that integral takes the bracket's place.

    Thesis          Here
    x_ij            occasions.x[j, row]
    R_j - x_ij      occasions.surviving[u, j]
    b_j             law.b[u, j]
    the bracket     exp(jump_integrals(occasions, b, power=0))
    p_ij            law.cause_chance[u, j], from `AalenPosterior.law`
    -log(1 - U_ij)  `size` or `v`

In the code, u numbers an *occasion*, which is one jump: a lone event, a whole tie, or one event of a tie whose
events are taken one after another. Saved fits draw their paths with this code: see `samplers.numeric.stream`.
"""

import math
from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline, kernel
from hazardry.samplers.beta.ties import log_tie_integral
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.numeric.polygamma import digamma_rise
from hazardry.samplers.numeric.stream import exponential, gamma, new_stream, uniform
from hazardry.samplers.redraw.jumps import single_jump, tied_jump


class Occasions(NamedTuple):
    """The jumps that the events call for, under every order of the ties that is considered.

    The events at time k may have come in `n_orders[k]` orders, each of `length[k]` occasions. Both are 1 unless a
    tie is taken one event after another. Order o starts at occasion first[k] + o × length[k].

    On occasion u, `n_dying[u]` subjects die. They are the rows low[u] to high[u] - 1 of `x`, each `counts` times
    unless `n_dying[u]` is 1.
    """

    first: np.ndarray
    length: np.ndarray
    n_orders: np.ndarray
    step: np.ndarray
    """The event time of each occasion."""
    low: np.ndarray
    high: np.ndarray
    n_dying: np.ndarray
    surviving: np.ndarray
    """Σ x over those who outlive each occasion, of shape (occasions, terms)."""
    x: np.ndarray
    """Shape (terms, rows with an event)."""
    counts: np.ndarray


class JumpLaw(NamedTuple):
    """The posterior of the occasions."""

    occasions: Occasions
    b: np.ndarray
    """c_j + Σ_surviving x_j, of shape (occasions, terms)."""
    cause_chance: np.ndarray
    """p_ij of (3.18), of shape (occasions, terms)."""
    order_chance: np.ndarray
    """Shape (event times, most orders)."""


@kernel
def jump_integrals(occasions: Occasions, b: np.ndarray, power: int) -> np.ndarray:
    """log ∫ dA^power × the unnormalised density (3.19), of shape (occasions, terms); -∞ if a term cannot jump.

    For one death, power 0 gives ψ(b + x) - ψ(b), as in (3.18). Power 1 gives 1/b - 1/(b + x), the numerator of the
    mean (3.22), and power 2 that of the second moment.
    """
    logs = np.full(b.shape, -np.inf)
    for u in range(len(b)):
        for j in range(b.shape[1]):
            x, rate = occasions.x[j, occasions.low[u] : occasions.high[u]], b[u, j]
            if x.min() <= 0:
                continue
            if occasions.n_dying[u] > 1:  # dA = 1 - e^(-v) is the factor of one more death, with x = 1
                size = len(x) + (power > 0)
                risks, counts = np.ones(size), np.full(size, float(power))
                for i in range(len(x)):
                    risks[i], counts[i] = x[i], occasions.counts[occasions.low[u] + i]
                logs[u, j] = log_tie_integral(rate, risks, counts)
            elif power == 0:
                logs[u, j] = math.log(digamma_rise(rate, x[0]))
            else:
                second = (2 * rate + x[0] + 1) / ((rate + 1) * (rate + x[0] + 1)) if power == 2 else 1.0
                logs[u, j] = math.log(x[0] / (rate + x[0]) / rate * second)
    return logs


@inline
def _pick(stream: np.ndarray, chances: np.ndarray, row: int) -> int:
    """A column, drawn with the chances in one row."""
    left, last = uniform(stream), 0
    for k in range(chances.shape[1]):
        if chances[row, k] > 0:
            left, last = left - chances[row, k], k
            if left < 0:
                break
    return last


@kernel
def _tie(stream: np.ndarray, law: JumpLaw, u: int, j: int) -> float:
    """An exact draw of v for term j on an occasion with several deaths."""
    rows = slice(law.occasions.low[u], law.occasions.high[u])
    return tied_jump(stream, law.b[u, j], law.occasions.x[j][rows], law.occasions.counts[rows])


@kernel
def exact_jumps(law: JumpLaw, seed: int, draws: np.ndarray, n_times: int) -> tuple[np.ndarray, np.ndarray]:
    """Each jump's term, by (3.18), and its v, by (3.19), up to event time `n_times`; shape (draws, jumps)."""
    first, length, n_orders = law.occasions.first, law.occasions.length, law.occasions.n_orders
    n_dying, x, low = law.occasions.n_dying, law.occasions.x, law.occasions.low
    b, chance = law.b, law.cause_chance
    shape = (len(draws), length[:n_times].sum())
    cause, size = np.empty(shape, dtype=np.int64), np.empty(shape)
    for i, draw in enumerate(draws):
        stream, n = new_stream(seed, draw, 0), 0
        for k in range(n_times):
            start = first[k] + (length[k] * _pick(stream, law.order_chance, k) if n_orders[k] > 1 else 0)
            for u in range(start, start + length[k]):
                j = _pick(stream, chance, u)
                size[i, n] = single_jump(stream, b[u, j], x[j, low[u]]) if n_dying[u] == 1 else _tie(stream, law, u, j)
                cause[i, n], n = j, n + 1
    return cause, size


@kernel
def _picks(stream: np.ndarray, chances: np.ndarray, n_draws: int) -> np.ndarray:
    picks = np.empty((n_draws, len(chances)), dtype=np.int64)
    for draw in range(n_draws):
        for row in range(len(chances)):
            picks[draw, row] = _pick(stream, chances, row)
    return picks


@kernel
def _exact_sizes(stream: np.ndarray, law: JumpLaw, candidates: np.ndarray, n_draws: int) -> np.ndarray:
    """Independent draws of v from (3.19), for each pair (occasion, term) in `candidates`."""
    sizes, occasions = np.empty((n_draws, len(candidates))), law.occasions
    for n in range(len(candidates)):
        u, j = candidates[n, 0], candidates[n, 1]
        b, x, lone = law.b[u, j], occasions.x[j, occasions.low[u]], occasions.n_dying[u] == 1
        for draw in range(n_draws):
            sizes[draw, n] = single_jump(stream, b, x) if lone else _tie(stream, law, u, j)
    return sizes


@kernel
def _latent_sweeps(
    stream: np.ndarray, law: JumpLaw, candidates: np.ndarray, state: np.ndarray, n_draws: int, sweeps: int
) -> np.ndarray:
    """Step 5 of the algorithm in section 3.3, for each v in `state`. It leaves (3.19) invariant.

    1 / (1 - e^(-v)) is Σ_y e^(-vy) over y = 0, 1, ..., and 1 - e^(-xv) is ∫ xv e^(-xvw) dw over (0, 1). So y is
    geometric, each death's w is a truncated exponential, and v is Gamma(1 + deaths, b + y + Σ w x).
    """
    sizes, occasions = np.empty((n_draws, len(state))), law.occasions
    for n in range(len(state)):
        u, j, v = candidates[n, 0], candidates[n, 1], state[n]
        d = occasions.n_dying[u]
        for draw in range(n_draws):
            for _ in range(sweeps):
                rate = law.b[u, j] + np.floor(exponential(stream) / v)
                for row in range(occasions.low[u], occasions.high[u]):
                    chance = math.expm1(-v * occasions.x[j, row])
                    for _ in range(1 if d == 1 else int(occasions.counts[row])):
                        rate -= math.log1p(uniform(stream) * chance) / v  # w x
                v = gamma(stream, d + 1.0) / rate
            sizes[draw, n] = v
        state[n] = v
    return sizes


class AalenJumps(Sampler):
    """Draws `order`, `cause` and `log_jump`: independently if `exact`, and else by the thesis's Gibbs sampler.

    Every *candidate*, an occasion with a term that could take it, keeps a size whether or not it is chosen. The
    printed algorithm restarts from the term's last jump instead, which is 0 whenever another term jumped.
    """

    SWEEPS = 5
    """Gibbs sweeps for each draw that is kept."""

    def __init__(self, law: JumpLaw, exact: bool) -> None:
        self.law, self.exact, self.tune = law, exact, 0 if exact else 100
        self.candidates = np.ascontiguousarray(np.argwhere(law.cause_chance > 0))
        self.choices = {
            name: chances
            for name, chances in (("order", law.order_chance[law.occasions.n_orders > 1]), ("cause", law.cause_chance))
            if len(chances) and chances.shape[1] > 1
        }

    def initial_point(self, rng: np.random.Generator) -> Point:
        stream = _stream(rng)
        log_jump = np.log(_exact_sizes(stream, self.law, self.candidates, 1)[0])
        picks = {name: _picks(stream, chances, 1)[0] for name, chances in self.choices.items()}
        return picks | {"log_jump": log_jump + rng.normal(0.0, 2.0, len(log_jump))}

    def begin(self, point: Point, rng: np.random.Generator) -> np.ndarray:
        return np.exp(point["log_jump"])

    def advance(self, state: np.ndarray, rng: np.random.Generator, n_draws: int, tuning: bool) -> Point:
        stream = _stream(rng)
        if self.exact:
            sizes = _exact_sizes(stream, self.law, self.candidates, n_draws)
        else:
            sizes = _latent_sweeps(stream, self.law, self.candidates, state, n_draws, self.SWEEPS)
        picks = {name: _picks(stream, chances, n_draws) for name, chances in self.choices.items()}
        return picks | {"log_jump": np.log(sizes)}


def _stream(rng: np.random.Generator) -> np.ndarray:
    return new_stream(int(rng.integers(2**62)), 0, 0)
