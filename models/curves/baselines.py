"""The posterior paths of a baseline, and how a relative risk acts on them."""

from collections.abc import Callable

import numpy as np

from hazardry.core import paths
from hazardry.core.paths import Paths

NO_BREAKS = np.zeros(0)


class BaselinePaths:
    """The posterior paths of a baseline, under the rules of `Curves`.

    Attributes
    ----------
    draw : callable
        From the draws' numbers, a stratum and a horizon to the paths at a relative risk of 1.
    length, batch : int
        Roughly the work of one path, and the multiples in which draws are best taken.
    jumps_are_chances : bool
        As in `Curves`.
    """

    batch = 1
    is_proportional = True
    """Whether a relative risk multiplies -log S."""

    def __init__(
        self, draw: Callable[[np.ndarray, int, float], Paths], length: int = 200, jumps_are_chances: bool = True
    ) -> None:
        self.draw, self.length, self.jumps_are_chances = draw, length, jumps_are_chances

    def levels(self, draws: np.ndarray, group: int, times: np.ndarray) -> np.ndarray:
        """The paths at some sorted times, of shape (draws, times)."""
        return paths.accumulate(self.draw(draws, group, times[-1]), times, False)

    def at_risk(self, baseline: Paths, r: np.ndarray, breaks: np.ndarray = NO_BREAKS) -> Paths:
        """The paths of a subject, whose relative risk has the shape (draws,) or (draws, periods between breaks)."""
        return paths.reweighted(baseline, breaks, np.ascontiguousarray(r).reshape(len(r), -1))


class LogisticPaths(BaselinePaths):
    """Paths under the logistic link, where a relative risk multiplies each jump's chance of failing."""

    is_proportional = False

    def at_risk(self, baseline: Paths, r: np.ndarray, breaks: np.ndarray = NO_BREAKS) -> Paths:
        if len(breaks):
            baseline = super().at_risk(baseline, np.ones((1, r.shape[1])), breaks)  # an entry at each break
            r = r[np.repeat(np.arange(len(r)), np.diff(baseline.bounds)), np.searchsorted(breaks, baseline.time)]
        else:
            r = np.repeat(r.ravel(), np.diff(baseline.bounds))
        return baseline._replace(drift=baseline.drift * r, jump=paths.with_chances_times(baseline.jump, r))
