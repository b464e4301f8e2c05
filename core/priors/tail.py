"""`Tail`: what a hazard does past the data."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from hazardry.core.archive import record
from hazardry.core.checks import positive
from hazardry.core.errors import DataError


@record("tail")
@dataclass(frozen=True, kw_only=True)
class Tail:
    """What the hazard does after the follow-up ends. No data can check it, so it is a stated assumption.

    The hazard goes on from its last value in proportion to a power of the time since the first entry, and wanders
    about that. A power of 0 is a constant hazard. With -1 it halves whenever time doubles, and with 1 it doubles. The
    defaults come from cutting real studies short and predicting the rest.

    Parameters
    ----------
    slope, slope_sd
        The mean and the sd of the power.
    trend
        The chance that its mean is not `slope`, but the power that the hazard was following in the later part of the
        follow-up. Use 1 for a hazard that is expected to go on as it was going.
    wander
        The sd by which the logarithm of the hazard drifts at random while time doubles.

    Examples
    --------
    >>> print(Tail(slope=0, slope_sd=0, trend=0, wander=0))
    the hazard stays at its last value
    """

    slope: float = -0.5
    slope_sd: float = 0.6
    trend: float = 0.15
    wander: float = 0.6

    def __post_init__(self) -> None:
        if not isinstance(self.slope, Real) or not abs(self.slope) <= 20:
            raise DataError(f"slope is a power of time, from -20 to 20; got {self.slope!r}.")
        for name in ("slope_sd", "trend", "wander"):
            object.__setattr__(self, name, positive(name, getattr(self, name), zero=True))
        if self.trend > 1:
            raise DataError(f"trend is a share, from 0 to 1; got {self.trend:g}.")

    def __str__(self) -> str:
        if not (self.slope or self.slope_sd or self.trend or self.wander):
            return "the hazard stays at its last value"
        reach = 2.0 ** (1.96 * np.hypot(self.slope_sd, self.wander / np.log(2)))
        usual = f"is multiplied by {2.0**self.slope:.2g} whenever time doubles"
        if self.trend:
            usual = (
                "keeps its recent trend"
                if self.trend == 1
                else f"{usual} or, with a chance of {self.trend:.0%}, keeps its recent trend"
            )
        doubt = f", give or take a factor of {reach:.2g} by the first doubling (95%)" if reach > 1 else ""
        return f"the hazard goes on from its last value, and {usual}{doubt}"
