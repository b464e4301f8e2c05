"""The gamma-chain prior on a hazard."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hazardry.core.archive import record
from hazardry.core.checks import one_of, positive
from hazardry.core.errors import DataError
from hazardry.core.limits import check_count


class Defaults(NamedTuple):
    """What stands in for arguments that are left out. The values were chosen by the coverage of fixed truths."""

    first_shape: float
    smoothness: float
    usual_knots: float = 14.0
    """The most knots to expect on sites, unless exactly timed events are many."""
    events_for_a_knot: float = 14.0
    most_knots: float = 80.0
    """Then there is one for so many of those, up to this number."""
    by_median: bool = False
    """Whether the first level has the expected hazard as its median, and not as its mean."""


ALONE = Defaults(first_shape=0.25, smoothness=1.0, by_median=True)
"""For symmetric steps, in a chain that is the only cause of its events."""
COMPETING = Defaults(first_shape=1.0, smoothness=1.0, usual_knots=4.0, events_for_a_knot=40.0, most_knots=24.0)
"""For symmetric steps, in one of several additive terms. More knots would let the small terms die out."""
SIGNED = COMPETING._replace(first_shape=0.5, usual_knots=6.0)
"""For symmetric steps, in a part of a signed effect. One part of each pair may well be near 0."""
GAMMA_STEPS = Defaults(first_shape=1.0, smoothness=6.0)
POISSON_KNOTS = 6.0
"""The number of Poisson knots that are expected in the follow-up, unless `jump_rate` is given."""
MOST_SITE_CHANCE = 0.75
"""Where sites are few, the chance of a knot at each."""
MAX_KNOTS = 2_000
SMOOTHNESS_SD = 1.0
JUMP_RATE_SHAPE = 2.0
"""In the hierarchical prior, the sd of log smoothness and the gamma shape of the jump rate."""


@record("gamma_chain")
@dataclass(frozen=True, kw_only=True, repr=False)
class GammaChain:
    """A random step function for a hazard, whose level wanders from knot to knot (Arjas and Gasbarra 1994).

    The first level is Gamma(a0, b0), and each later one is the one before times an independent factor. A level
    holds on (knot, next knot]. Arguments that are left out are scaled to the data, so that the units of time and
    covariates do not matter.

    `GammaChain()` has symmetric steps, at knots chosen among sites that follow the data. Giving `smoothness`,
    `jump_rate`, `jump_decay`, `knots` or `hierarchical` selects the chain of the references, with gamma steps at
    Poisson knots, unless `steps` says otherwise.

    Parameters
    ----------
    first_shape, first_rate
        a0 and b0. By default a0 is 1, and the mean a0 / b0 gives each term an equal share of the events. If neither is
        given to a lone chain with symmetric steps, a0 is 0.25, and the median is the crude hazard. For the parts of
        signed effects it is 0.5.
    smoothness
        a. The larger it is, the smaller the steps. It is 1 for symmetric steps, and 6 for gamma steps. Gamma
        steps with a below 1 can let an additive term die out for good.
    jump_rate, jump_decay
        d and c, for knots that are a Poisson process with the rate d exp(-ct). By default 1/c is twice the mean
        observed time, and 6 knots are expected in the follow-up.
    knots
        Fixed times for the steps, in place of random ones. `knots=[]` is a constant hazard.
    hierarchical
        Learn a and any d from the data. Then log a is normal with sd 1 about log `smoothness`, and d is gamma with
        shape 2 and the mean `jump_rate`.
    steps
        "gamma": a factor is Gamma(a, a), with mean 1. "symmetric": it is the ratio of two such variables, so that
        a rise is as likely as the fall that undoes it.
    sites, mean_knots
        The times that may be knots, and how many of them are expected to be. Each is a knot independently, with the
        same chance. By default up to 200 sites run from the first entry to the last survivor, and are recorded times
        if events are tied. From 4 to 14 knots are expected, as 3 times the cube root of the chain's events; in one of
        several additive terms 4, or up to 6 with `signed=True`. Many exactly timed events raise that, to one knot for
        14 of them and at most 80; in an additive term, to one for 40 of its share and at most 24.

    References
    ----------
    Arjas and Gasbarra (1994), as set out in §4.1 of the monotone Aalen thesis.

    Examples
    --------
    >>> GammaChain(smoothness=4, knots=[1, 2, 5])
    GammaChain(smoothness=4, knots=[1, 2, 5])
    >>> GammaChain(steps="symmetric", smoothness=1, mean_knots=10)
    GammaChain(smoothness=1, steps='symmetric', mean_knots=10)
    """

    first_shape: float | None = None
    first_rate: float | None = None
    smoothness: float | None = None
    jump_rate: float | None = None
    jump_decay: float | None = None
    knots: Any = None
    hierarchical: bool = False
    steps: str | None = None
    sites: Any = None
    mean_knots: float | None = None

    def __post_init__(self) -> None:
        for name in ("first_shape", "first_rate", "smoothness", "jump_rate", "jump_decay", "mean_knots"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, positive(name, getattr(self, name), zero=name == "jump_decay"))
        one_of("hierarchical", self.hierarchical, (True, False))
        one_of("steps", self.steps, (None, "gamma", "symmetric"))
        on_sites, poisson = self._gives("sites", "mean_knots"), self._gives("jump_rate", "jump_decay")
        if self.knots is not None and (poisson or on_sites):
            others = "jump_rate= and jump_decay=" if poisson else "sites= and mean_knots="
            raise DataError(f"knots= fixes the knots, so {others} would do nothing. Drop one.")
        if poisson and on_sites:
            raise DataError("Knots come at jump_rate= and jump_decay=, or on sites= with mean_knots=. Drop one pair.")
        for name in ("knots", "sites"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _sorted_times(name, getattr(self, name)))
        if self.sites is not None and len(self.sites) <= self["mean_knots"]:
            raise DataError(
                f"sites has {len(self.sites)} times, which must be more than the {self['mean_knots']:g} knots that "
                "are expected among them. To make every one a knot, give them as knots=."
            )

    def with_defaults(
        self,
        level: float,
        typical_time: float,
        follow_up: float,
        *,
        sites: Sequence[float] | None = None,
        n_events: float = 100.0,
        n_exact: float = 0.0,
        competing: bool = False,
        signed: bool = False,
    ) -> "GammaChain":
        """This prior with what was left out filled in.

        Parameters
        ----------
        level, typical_time, follow_up
            The hazard to expect, the mean observed time, and the last.
        sites, n_events
            The default sites, or else even ones; and the number of events that this chain is to explain.
        n_exact
            Its share of the events whose times are exact. Only those can show a hazard's fine detail.
        competing, signed
            Whether it is one of several additive terms, and whether those are the parts of signed effects.

        Returns
        -------
        GammaChain
        """
        is_classic = self.hierarchical or self._gives("smoothness", "jump_rate", "jump_decay", "knots")
        steps = self.steps or (None if is_classic else "symmetric")
        among_others = SIGNED if signed else COMPETING
        defaults = GAMMA_STEPS if steps != "symmetric" else among_others if competing else ALONE
        shape = self.first_shape or (1.0 if self.first_rate else defaults.first_shape)
        centre = float(special.gammaincinv(shape, 0.5)) if defaults.by_median and not self.first_shape else shape
        prior = replace(
            self,
            first_shape=shape,
            first_rate=self.first_rate or centre / level,
            smoothness=self.smoothness or defaults.smoothness,
            steps=steps,
        )
        if self.knots is not None:
            return prior
        if self._gives("sites", "mean_knots") or (steps == "symmetric" and not self._gives("jump_rate", "jump_decay")):
            even = np.linspace(0, follow_up, 202)[1:-1].tolist()
            usual = float(np.clip(3 * n_events ** (1 / 3), 4, defaults.usual_knots))
            usual = max(usual, min(n_exact / defaults.events_for_a_knot, defaults.most_knots))
            return prior._on_sites(self.sites or sites or even, follow_up, usual)
        decay = 1 / (2 * typical_time) if self.jump_decay is None else self.jump_decay
        rate = self.jump_rate or POISSON_KNOTS / (follow_up * special.exprel(-decay * follow_up))
        prior = replace(prior, jump_rate=rate, jump_decay=decay)
        remedy = f"Is {prior} in the data's unit of time? Lower jump_rate."
        check_count("knots expected in the follow-up", prior.expected_knots(follow_up), MAX_KNOTS // 4, remedy)
        return prior

    def _on_sites(self, sites: Sequence[float], follow_up: float, usual: float) -> "GammaChain":
        """With the sites that lie inside the follow-up, each of which keeps its chance of being a knot."""
        inside = [site for site in sites if site < follow_up]
        if not inside:
            raise DataError(
                f"The sites of {self} miss the follow-up, 0 to {follow_up:g}. Are they in its unit of time?"
            )
        if self["mean_knots"] >= len(sites):
            raise DataError(f"mean_knots must be below the {len(sites)} sites that these data have. Lower it.")
        mean = self.mean_knots or min(usual, MOST_SITE_CHANCE * len(sites))
        return replace(self, sites=inside, mean_knots=mean * (len(inside) / len(sites)))

    def _gives(self, *names: str) -> bool:
        return any(getattr(self, name) is not None for name in names)

    def expected_knots(self, until: float) -> float:
        """The prior mean of the number of knots up to a time in the follow-up.

        Returns
        -------
        float

        Examples
        --------
        >>> GammaChain(sites=[1, 2, 3, 4], mean_knots=2).expected_knots(3)
        1.5
        """
        if self.knots is not None:
            return float(sum(knot <= until for knot in self.knots))
        if self.sites is not None:
            return self["mean_knots"] * sum(site <= until for site in self.sites) / len(self.sites)
        return self["jump_rate"] * until * float(special.exprel(-self["jump_decay"] * until))

    def capacity(self, until: float) -> int:
        """A number of knots that the prior exceeds, up to a time, with a probability below 1e-10.

        Returns
        -------
        int
        """
        if self.knots is not None:
            return len(self.knots)
        mean, counts = self.expected_knots(until), np.arange(8 * MAX_KNOTS)
        if self.sites is not None:
            tail = special.bdtrc(counts[: len(self.sites) + 1], len(self.sites), mean / len(self.sites))
        elif self.hierarchical:  # the count is negative binomial
            tail = special.betainc(counts + 1, JUMP_RATE_SHAPE, mean / (mean + JUMP_RATE_SHAPE))
        else:
            tail = special.pdtrc(counts, mean)
        return max(int(np.argmax(tail < 1e-10)), 30)

    def __getitem__(self, name: str) -> float:
        """A number of a prior whose defaults are filled in; 0 for one that its kind of knots does not have."""
        return getattr(self, name) or 0.0

    def __repr__(self) -> str:
        parts = []
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, tuple):
                shown = [f"{time:.{_digits(value)}g}" for time in value]
                shown = shown if len(shown) < 13 else [*shown[:3], "...", shown[-1]]
                parts.append(f"{field.name}=[{', '.join(shown)}]")
            elif isinstance(value, str):
                parts.append(f"{field.name}={value!r}")
            elif value is not None and value is not False:
                parts.append(f"{field.name}={value if value is True else format(value, '.4g')}")
        return f"GammaChain({', '.join(parts)})"


def _digits(times: tuple[float, ...]) -> int:
    """Enough to show times that lie close together far from 0, such as calendar years."""
    return 4 + int(np.log10(times[-1] / (times[-1] - times[0]))) if len(times) > 1 else 4


def _sorted_times(name: str, given: Any) -> tuple[float, ...]:
    """The checked `knots` or `sites`."""
    if np.ndim(given) != 1:
        raise DataError(f"{name} must be a list of times, such as [1, 2, 5] or [] for none, not {given!r}.")
    times = sorted(positive(f"Each {name[:-1]}", time) for time in np.asarray(given).tolist())
    if len(set(times)) < len(times):
        raise DataError(f"{name} holds the same time twice. Give each once.")
    check_count(name, len(times), MAX_KNOTS, "Use a coarser grid.")
    return tuple(times)
