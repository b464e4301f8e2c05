"""The posterior mean and covariance of the monotone Aalen model, without sampling.

The posterior has independent increments. In the monotone Aalen thesis, with sums over the events up to t,

    E A_j(t)   = ∫ c_j dA0_j / (c_j + R_j)                   + Σ p_ij ξ_ij,                          (3.23)
    Var A_j(t) = ∫ c_j dA0_j / ((c_j + R_j)(c_j + R_j + 1))  + Σ [p_ij E U_ij² - (p_ij ξ_ij)²].      (3.24)

p_ij, `cause_chance`, is the chance (3.18) that term j jumps; U_ij is the size of that jump and ξ_ij its mean (3.22).
`_beta_part` has the integrals and `_jumps` the sums.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from hazardry.core.checks import checked_times, one_of, positive
from hazardry.core.errors import DataError, ExtrapolationWarning, listing, warn
from hazardry.core.limits import check_memory
from hazardry.core.results.spells import Gaps, during
from hazardry.models.beta_aalen.levy import LevyDensity
from hazardry.models.beta_aalen.posterior import AalenPosterior
from hazardry.samplers.beta_aalen.jumps import jump_integrals

Increments = tuple[np.ndarray, np.ndarray]
"""Means of shape (steps, terms), and covariances of shape (steps, terms, terms)."""
FORMS = ("exact", "large_sample", "as_printed")


def posterior_moments(
    posterior: AalenPosterior, times: Any, form: str, levy_density: Any, given: float | None, from_first_entry: bool
) -> xr.Dataset:
    """See `BetaProcessAalen.moments`."""
    one_of("form", form, FORMS)
    data, n_terms, gaps = posterior.data, len(posterior.units), Gaps(posterior.data)
    start = gaps.first_entry[0] if from_first_entry and levy_density is None else -np.inf
    if given is not None:
        start = data.snap(np.array([positive("given", given, zero=True)]))[0]
    whole = np.linspace(max(start, 0.0), max(start, posterior.time_scale), 201)
    asked = checked_times(whole if times is None else times)
    size = 3.0 * (len(posterior.occasions.step) + len(asked)) * n_terms**2
    check_memory("The covariances of the terms", size, "Use fewer terms or times.")
    grid = np.maximum(np.append(0.0, data.snap(asked)), start)  # increments are independent, so the first is taken off
    if levy_density is not None:
        if form != "exact":
            raise DataError('The large-sample forms are for Beta processes. With levy_density=, use form="exact".')
        posterior = AalenPosterior(data, posterior.processes, np.ones(n_terms), posterior.ties)
        densities = _densities(levy_density, data.terms)
        logs = np.stack([density.at_events(posterior, j) for j, density in enumerate(densities)], axis=-1)
        jumps = _jumps(posterior, *posterior.chances(logs[0]), *logs)
        cuts = grid[-1] * np.append(np.linspace(0.0, 1.0, 65), 2.0 ** -np.arange(7.0, 60.0))
        mean, variance = _between(posterior, grid, cuts, lambda j, *cells: densities[j].between(*cells))
    elif form == "exact":
        law = posterior.law
        logs = np.stack([jump_integrals(law.occasions, law.b, power) for power in range(3)])
        jumps = _jumps(posterior, law.cause_chance, law.order_chance, *logs)
        mean, variance = _between(posterior, grid, np.zeros(1), lambda j, *cells: _beta_part(posterior, j, *cells))
    else:
        jumps = _large_sample_jumps(posterior, form == "as_printed")
        mean, variance = np.zeros((2, len(grid), n_terms))
    passed = np.searchsorted(posterior.event_times, grid, side="right")
    mean = (mean + _running(jumps[0])[passed]) / posterior.units
    covariance = (_diagonal(variance) + _running(jumps[1])[passed]) / np.outer(posterior.units, posterior.units)
    mean, covariance = (part[1:] - (part[0] if start >= 0 else 0.0) for part in (mean, covariance))
    rows = during(data.rows(), start)
    if (crossed := gaps.crossed(rows, grid[1:])[0] & (form == "exact")).any():
        warn(ExtrapolationWarning, f"{gaps.describe(data, rows)} Later moments rest on the prior. Pass given=.")
    return xr.Dataset(
        {
            "estimate": (("term", "time"), mean.T),
            "sd": (("term", "time"), np.sqrt(np.maximum(np.einsum("tjj->jt", covariance), 0.0))),
            "covariance": (("term", "other_term", "time"), np.moveaxis(covariance, 0, -1)),
        },
        coords={
            "term": data.terms,
            "other_term": data.terms,
            "time": asked,
            "extrapolated": ("time", (grid[1:] > data.follow_up[0]) | crossed),
        },
    )


def _jumps(
    posterior: AalenPosterior,
    cause_chance: np.ndarray,
    order_chance: np.ndarray,
    log_mass: np.ndarray,
    log_first: np.ndarray,
    log_second: np.ndarray,
) -> Increments:
    """The sums in (3.23) and (3.24), mixed over the orders of each tie. Only one term jumps on an occasion."""
    log_mass = np.where(cause_chance > 0, log_mass, np.inf)
    mean, square = (cause_chance * np.exp(logs - log_mass) for logs in (log_first, log_second))
    covariance = _diagonal(square) - _outer(mean)
    if not len(mean):
        return mean, covariance
    n_orders = posterior.occasions.n_orders
    mean, covariance = (np.add.reduceat(part, posterior.order_starts) for part in (mean, covariance))
    chance = order_chance[np.arange(order_chance.shape[1]) < n_orders[:, None]]
    starts = np.cumsum(n_orders) - n_orders
    overall = np.add.reduceat(chance[:, None] * mean, starts)
    covariance += _outer(mean - np.repeat(overall, n_orders, axis=0))
    return overall, np.add.reduceat(chance[:, None, None] * covariance, starts)


def _large_sample_jumps(posterior: AalenPosterior, as_printed: bool) -> Increments:
    """(3.25) and (3.27), with every event counted on its own against the whole risk set.

    The first fraction in (3.27) approximates the second moment of a jump, where (3.24) has its variance. So
    the printed form is too large by V / R² for each event: twice the right variance, with one term. V_ij is the
    softmax below, equation (3.26), and R_j is `r`.
    """
    risk, rows = posterior.risk, np.flatnonzero(posterior.risk.event)
    step, x = np.searchsorted(posterior.event_slots, risk.last[rows]), posterior.x[rows]
    r = np.where(x > 0, posterior.at_risk[risk.last[rows]], 1.0)
    with np.errstate(divide="ignore"):
        logs = np.log(x / r) + posterior.log_rates[step]
    mean = (special.softmax(logs, axis=1) if len(logs) else logs) / r
    square = mean * ((2 * r - x + 1) / ((r + 1) * (r - x + 1)) + as_printed / r)
    weights, shape = risk.weights[rows, None], (len(posterior.event_slots), x.shape[1])
    means, covariances = np.zeros(shape), np.zeros((*shape, shape[1]))
    np.add.at(means, step, weights * mean)
    np.add.at(covariances, step, weights[:, :, None] * (_diagonal(square) - _outer(mean)))
    return means, covariances


def _between(
    posterior: AalenPosterior, times: np.ndarray, cuts: np.ndarray, part: Callable[..., np.ndarray]
) -> np.ndarray:
    """The mean and variance of the part between events, of shape (2, times, terms).

    `part(j, edges, at_risk)` gives both for each cell of a grid in which the risk set does not change.
    """
    slot_ends = posterior.risk.time
    edges = np.unique(np.concatenate([cuts, slot_ends[slot_ends < times[-1]], times]))
    at_risk = posterior.at_risk[np.searchsorted(slot_ends, edges[1:])]
    cells = np.stack([part(j, edges, column).T for j, column in enumerate(at_risk.T)], axis=-1)
    return np.moveaxis(_running(cells)[np.searchsorted(edges, times)], 1, 0)


def _beta_part(posterior: AalenPosterior, j: int, edges: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """∫ c dA0 / (c + R) and ∫ c dA0 / ((c + R)(c + R + 1)). Where c = k exp(-A0), c dA0 is -dc."""
    prior = posterior.processes[j]
    prior.check_covers(float(edges[-1]))
    guessed = prior.mean.cumulative_hazard(edges)
    mass, b = prior.mass_between(guessed[:-1], guessed[1:]), prior.concentration_at(guessed[1:]) + at_risk
    if prior.prior_size is None:
        return np.stack([mass / b, mass / b / (b + 1)])
    return np.log1p([mass / b, mass / b / (b + 1 + mass)])


def _densities(given: Any, terms: list[str]) -> list[LevyDensity]:
    by_term = given if isinstance(given, Mapping) else dict.fromkeys(terms, given)
    if set(by_term) != set(terms) or not all(map(callable, by_term.values())):
        raise DataError(f"levy_density must be a function f(s, t), or a dict of one for each of {listing(terms, 20)}.")
    return [LevyDensity(by_term[term], term) for term in terms]


def _running(increments: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros((1, *increments.shape[1:])), np.cumsum(increments, axis=0)])


def _diagonal(values: np.ndarray) -> np.ndarray:
    return values[:, :, None] * np.eye(values.shape[1])


def _outer(values: np.ndarray) -> np.ndarray:
    return values[:, :, None] * values[:, None, :]
