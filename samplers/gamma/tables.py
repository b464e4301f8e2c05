"""The arrays on which the gamma-chain kernels work: the data, the priors, and the state.

A *component* is one gamma chain: a term of an additive model, or a stratum of a Cox model. A *piece* is the time
between two successive knots, on which the component has one level. *Sites* are the times that a knot may take, if the
prior lists them. A *replica* is one copy of the whole state; there are several only under parallel tempering.

Kernels use units in which time runs from 0 to 1 and a level of 1 would let one component explain all the events. So
nothing underflows, and the user's units do not matter.

    In §4.1 of the monotone Aalen thesis    Here
    m, W_k, log λ_(k+1)                     Chains.n_knots, knot[k], level[k]
    a0, b0, a                               Priors.first_shape, first_rate, smoothness
    c τ, (d / c)(1 - exp(-c τ))             Priors.decay, knot_mean
"""

from typing import NamedTuple

import numpy as np

from hazardry.core.jit import inline


class Tables(NamedTuple):
    """What the likelihood needs of the data.

    Component j owns the entries bounds[j] to bounds[j + 1] - 1 of `time`, `exposure` and `seen`. Its times start
    at 0. `exposure` is ∫ Σ_at risk x dt up to each, and `seen` counts its events up to each, inclusive.

    If events have only one possible cause, `seen` is weighted and the last four arrays are empty. Otherwise
    component j can have caused the events member[members[j]:members[j + 1]], in order of time, which is what
    `seen` counts; `load[j, e]` is its covariate for event e, and `weight` holds the events' weights unless all
    are 1.
    """

    bounds: np.ndarray
    time: np.ndarray
    exposure: np.ndarray
    seen: np.ndarray
    members: np.ndarray
    member: np.ndarray
    load: np.ndarray
    weight: np.ndarray


class Priors(NamedTuple):
    """One entry for each component. `smoothness` and `knot_mean` are the centres of a hierarchical prior."""

    first_shape: np.ndarray
    first_rate: np.ndarray
    smoothness: np.ndarray
    knot_mean: np.ndarray
    """The expected number of Poisson knots; on sites, their number times the odds of a knot at one; 0 if fixed."""
    decay: np.ndarray
    symmetric: np.ndarray
    """Whether steps are ratios of two gamma variables."""
    sites: np.ndarray
    """Component j's are sites[j, :n_sites[j]], in order. With none, a random knot may fall anywhere."""
    n_sites: np.ndarray
    hierarchical: np.ndarray
    n_moves: np.ndarray
    """Moves in a sweep. It must not depend on the state, or the sweep would not be invariant."""


class Chains(NamedTuple):
    """The state, with the axes (replica, component, ...).

    With m = n_knots, piece k from 0 to m lies on (knot[k], knot[k + 1]] at the log level level[k]; knot[0] is 0
    and knot[m + 1] is 1.
    """

    n_knots: np.ndarray
    knot: np.ndarray
    level: np.ndarray
    smoothness: np.ndarray
    knot_mean: np.ndarray


@inline
def look_up(tables: Tables, j: int, t: float) -> tuple[float, float]:
    """Component j's exposure and events up to t > 0."""
    time, exposure, seen, low, high = tables.time, tables.exposure, tables.seen, tables.bounds[j], tables.bounds[j + 1]
    last = high - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if time[middle] <= t:
            low = middle
        else:
            high = middle
    if low == last:
        return exposure[low], seen[low]
    share = (t - time[low]) / (time[low + 1] - time[low])
    return exposure[low] + share * (exposure[low + 1] - exposure[low]), seen[low]
