"""The gamma-chain prior on a hazard."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import special

from hazardry.core.archive import record
from hazardry.core.checks import one_of, positive
from hazardry.core.errors import DataError
from hazardry.core.limits import check_count

DEFAULT_FIRST_SHAPE = 1.0
DEFAULT_SMOOTHNESS = 6.0
DEFAULT_KNOTS = 6.0
"""The number of knots that the default prior expects within the follow-up."""
MAX_KNOTS = 2_000
SMOOTHNESS_SD = 1.0
JUMP_RATE_SHAPE = 2.0
"""In the hierarchical prior, the sd of log smoothness and the gamma shape of the jump rate."""


@record("gamma_chain")
@dataclass(frozen=True, kw_only=True, repr=False)
class GammaChain:
    """A random step function for a hazard, whose level wanders from knot to knot (Arjas and Gasbarra 1994).

    Knots are a Poisson process with the rate d exp(-ct). The first level is Gamma(a0, b0), and each later one
    is the one before times an independent Gamma(a, a) factor. A level holds on (knot, next knot].

    Arguments that are left out are scaled to the data, so that the units of time and covariates do not matter.

    Parameters
    ----------
    first_shape, first_rate
        a0 and b0. By default a0 is 1, and the mean a0 / b0 gives each term an equal share of the events.
    smoothness
        a. A step changes the level by about 100/√a percent. The default is 6. Below 1, with a small a0, a term
        can die out for good, and the posterior has several modes.
    jump_rate, jump_decay
        d and c. By default 1/c is twice the mean observed time, and 6 knots are expected in the follow-up.
    knots
        Fixed times for the steps, in place of random ones. `knots=[]` is a constant hazard.
    hierarchical
        Learn a and d from the data. Then log a is normal with sd 1 about log `smoothness`, and d is gamma with
        shape 2 and the mean `jump_rate`.

    Examples
    --------
    >>> GammaChain(smoothness=4, knots=[1, 2, 5])
    GammaChain(smoothness=4, knots=[1, 2, 5])
    """

    first_shape: float | None = None
    first_rate: float | None = None
    smoothness: float | None = None
    jump_rate: float | None = None
    jump_decay: float | None = None
    knots: Any = None
    hierarchical: bool = False

    def __post_init__(self) -> None:
        for name in ("first_shape", "first_rate", "smoothness", "jump_rate", "jump_decay"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, positive(name, getattr(self, name), zero=name == "jump_decay"))
        one_of("hierarchical", self.hierarchical, (True, False))
        if self.knots is None:
            return
        if self.jump_rate is not None or self.jump_decay is not None:
            raise DataError("knots= fixes the knots, so jump_rate= and jump_decay= would do nothing. Drop one.")
        if np.ndim(self.knots) != 1:
            raise DataError(f"knots must be a list of times, such as [1, 2, 5] or [] for none, not {self.knots!r}.")
        knots = sorted(positive("Each knot", knot) for knot in np.asarray(self.knots).tolist())
        if len(set(knots)) < len(knots):
            raise DataError("knots holds the same time twice. Give each once.")
        check_count("knots", len(knots), MAX_KNOTS, "Use a coarser grid.")
        object.__setattr__(self, "knots", tuple(knots))

    def with_defaults(self, level: float, typical_time: float, follow_up: float) -> "GammaChain":
        """This prior with what was left out filled in, for a hazard near `level`."""
        shape = self.first_shape or DEFAULT_FIRST_SHAPE
        prior = replace(
            self,
            first_shape=shape,
            first_rate=self.first_rate or shape / level,
            smoothness=self.smoothness or DEFAULT_SMOOTHNESS,
        )
        if self.knots is not None:
            return prior
        decay = 1 / (2 * typical_time) if self.jump_decay is None else self.jump_decay
        rate = self.jump_rate or DEFAULT_KNOTS / (follow_up * special.exprel(-decay * follow_up))
        prior = replace(prior, jump_rate=rate, jump_decay=decay)
        remedy = f"Is {prior} in the data's unit of time? Lower jump_rate."
        check_count("knots expected in the follow-up", prior.expected_knots(follow_up), MAX_KNOTS // 4, remedy)
        return prior

    def expected_knots(self, until: float) -> float:
        """The prior mean of the number of knots up to a time."""
        if self.knots is not None:
            return float(sum(knot <= until for knot in self.knots))
        return self["jump_rate"] * until * float(special.exprel(-self["jump_decay"] * until))

    def capacity(self, until: float) -> int:
        """A number of knots that the prior exceeds with a probability below 1e-10."""
        if self.knots is not None:
            return len(self.knots)
        mean, counts = self.expected_knots(until), np.arange(8 * MAX_KNOTS)
        if self.hierarchical:  # the count is negative binomial
            tail = special.betainc(counts + 1, JUMP_RATE_SHAPE, mean / (mean + JUMP_RATE_SHAPE))
        else:
            tail = special.pdtrc(counts, mean)
        return max(int(np.argmax(tail < 1e-10)), 30)

    def __getitem__(self, name: str) -> float:
        """A number of a prior whose defaults are filled in; 0 for one that fixed knots do not have."""
        return getattr(self, name) or 0.0

    def __repr__(self) -> str:
        parts = []
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, tuple):
                shown = [f"{knot:.4g}" for knot in value]
                parts.append(f"knots=[{', '.join(shown if len(shown) < 13 else [*shown[:3], '...', shown[-1]])}]")
            elif value is not None and value is not False:
                parts.append(f"{field.name}={value if value is True else format(value, '.4g')}")
        return f"GammaChain({', '.join(parts)})"
