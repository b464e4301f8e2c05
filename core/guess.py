"""A prior guess at a lifetime distribution: a SciPy distribution, held by name so that it can be saved."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hazardry.core.archive import record
from hazardry.core.errors import DataError


@record("guess")
@dataclass(frozen=True)
class Guess:
    """A continuous distribution of `scipy.stats` on the times from 0 on.

    It is the centre of a prior: A0 for a Beta process, and the base distribution for a Dirichlet process.
    """

    family: str
    arguments: tuple[float, ...]
    keywords: dict[str, float]

    @classmethod
    def of(cls, distribution: Any) -> "Guess":
        """Check a frozen SciPy distribution."""
        from scipy import stats

        if isinstance(distribution, Guess):
            return distribution
        family = getattr(getattr(distribution, "dist", None), "name", None)
        known = getattr(stats, family, None) if isinstance(family, str) else None
        if not isinstance(known, stats.rv_continuous) or type(known) is not type(distribution.dist):
            raise DataError(
                "guess must be a frozen continuous distribution of scipy.stats, such as "
                f"scipy.stats.expon(scale=30), not {distribution!r}."
            )
        lowest = distribution.support()[0]
        if np.ndim(lowest) or not lowest >= 0:
            raise DataError(f"The guess {family} must have valid scalar parameters and no mass below time 0.")
        keywords = {key: float(value) for key, value in distribution.kwds.items()}
        return cls(str(family), tuple(map(float, distribution.args)), keywords)

    @classmethod
    def exponential(cls, rate: float) -> "Guess":
        """The guess with a constant hazard."""
        return cls("expon", (), {"scale": 1 / rate})

    @cached_property
    def distribution(self) -> Any:
        """The frozen SciPy distribution."""
        from scipy import stats

        family = getattr(stats, self.family, None)
        if not isinstance(family, stats.rv_continuous):
            raise DataError(f"{self.family!r} is not a continuous distribution of scipy.stats.")
        return family(*self.arguments, **self.keywords)

    def cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        """A0(t) = -log S0(t)."""
        if self._scale:
            return times / self._scale
        with np.errstate(divide="ignore"):
            return -self.distribution.logsf(times)

    def time_at(self, cumulative_hazard: np.ndarray) -> np.ndarray:
        """The inverse of `cumulative_hazard`."""
        if self._scale:
            return cumulative_hazard * self._scale
        early = cumulative_hazard < 0.5
        times = np.empty_like(cumulative_hazard)
        times[early] = self.distribution.ppf(-np.expm1(-cumulative_hazard[early]))
        times[~early] = self.distribution.isf(np.exp(-cumulative_hazard[~early]))
        return times

    @property
    def _scale(self) -> float | None:
        """The mean, if this is a plain exponential, which needs no SciPy."""
        plain = self.family == "expon" and not self.arguments and list(self.keywords) == ["scale"]
        return self.keywords["scale"] if plain else None

    def __str__(self) -> str:
        parts = [*(f"{v:.4g}" for v in self.arguments), *(f"{k}={v:.4g}" for k, v in self.keywords.items())]
        return f"{self.family}({', '.join(parts)})"


def crude_rate(events: float, exposure: float) -> float:
    """Events for each unit of exposure, with half an event if there are none. It scales the default priors."""
    if not exposure > 0:
        raise DataError("Every time is 0, so the data have no scale for the default prior. Give the prior's rate.")
    return max(events, 0.5) / exposure
