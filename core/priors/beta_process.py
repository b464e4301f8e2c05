"""The Beta-process prior on a cumulative hazard."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hazardry.core.archive import record
from hazardry.core.checks import positive
from hazardry.core.errors import Caution, DataError, PriorWarning
from hazardry.core.guess import Guess
from hazardry.core.thresholds import HIGHEST_GUESS, TELLING_WEIGHT

DEFAULT_CONCENTRATION = 1.0
MAX_CONCENTRATION = 1e10
MAX_GUESSED_HAZARD = 500.0


@record("beta_process")
@dataclass(frozen=True, kw_only=True, repr=False)
class BetaProcess:
    """Hjort's (1990) Beta process: a random cumulative hazard A with independent jumps, none above 1.

    Jumps of size s come at the rate c(t) s⁻¹ (1 - s)^(c(t) - 1) ds dA0(t). So A has the mean A0, and the
    prior weighs as much as c(t) subjects at risk at time t.

    Parameters
    ----------
    rate
        The guessed hazard: A0(t) = rate × t. By default the crude event rate of the data.
    guess
        Instead of `rate`, a frozen continuous SciPy distribution whose cumulative hazard is A0.
    concentration
        A constant c. The default is 1.
    prior_size
        Instead of `concentration`, k in c(t) = k exp(-A0(t)): the number still at risk in an imagined sample
        of k from the guess. This makes the lifetime distribution a Dirichlet process.
    start
        With `rate`, the time from which the guess counts: A0(t) = rate × (t - start). It is 0, except that the
        default prior starts at the first entry.
    period
        For a life table, the length b of its periods. Time is then discrete: events happen only at b, 2b, 3b, ..., with
        independent chances that are Beta(c a, c (1 - a)), where a is the guess's chance of failing in the period.

    References
    ----------
    Hjort (1990). Nonparametric Bayes estimators based on Beta processes in models for life history data. Annals of
    Statistics 18, 1259-1294.

    Examples
    --------
    >>> BetaProcess(rate=0.0475, prior_size=10)
    BetaProcess(rate=0.0475, prior_size=10)
    """

    rate: float | None = None
    guess: Any = None
    concentration: float | None = None
    prior_size: float | None = None
    start: float | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        for a, b in (("rate", "guess"), ("start", "guess"), ("concentration", "prior_size")):
            if getattr(self, a) is not None and getattr(self, b) is not None:
                raise DataError(f"BetaProcess takes {a}= or {b}=, not both.")
        for name in ("rate", "concentration", "prior_size", "start", "period"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, positive(name, getattr(self, name), zero=name == "start"))
        if (self.concentration or self.prior_size or 0) > MAX_CONCENTRATION:
            raise DataError(
                f"A concentration above {MAX_CONCENTRATION:g} would drown the data in rounding error. Lower it."
            )
        if self.guess is not None:
            object.__setattr__(self, "guess", Guess.of(self.guess))

    def with_defaults(self, rate: float, first_entry: float = 0.0, follow_up: float = 0.0) -> "BetaProcess":
        """This prior with `rate` as its guess if it has none, and the default concentration if it has none.

        That guess starts at the first entry if nothing at all was given, or if from 0 it would be refused.
        """
        if self.period is not None:
            raise DataError("BetaProcess(period=) is for BetaProcessCox and LogisticCox. Leave period= out here.")
        is_open = self.rate is None and self.guess is None and self.start is None
        starts_late = is_open and (self == BetaProcess() or rate * follow_up > MAX_GUESSED_HAZARD)
        return replace(
            self,
            start=(first_entry or None) if starts_late else self.start,
            rate=self.rate or (rate if self.guess is None else None),
            concentration=self.concentration or (DEFAULT_CONCENTRATION if self.prior_size is None else None),
        )

    @property
    def mean(self) -> Guess:
        """The distribution whose cumulative hazard is A0."""
        if self.guess is None and self.rate is None:
            raise DataError("This BetaProcess has no guess yet. Give it rate= or guess=.")
        if self.start and self.rate:
            return Guess("expon", (), {"loc": self.start, "scale": 1 / self.rate})
        return self.guess if self.rate is None else Guess.exponential(self.rate)

    @property
    def _is_vague(self) -> bool:
        """Whether it weighs no more than the default does."""
        return (self.concentration or self.prior_size or DEFAULT_CONCENTRATION) <= DEFAULT_CONCENTRATION

    def concentration_at(self, guessed_hazard: np.ndarray) -> np.ndarray:
        """c at the times where A0 has these values."""
        if self.prior_size is None:
            return np.full_like(guessed_hazard, self.concentration or DEFAULT_CONCENTRATION)
        return np.maximum(self.prior_size * np.exp(-guessed_hazard), 1e-290)

    def mass_between(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """∫ c dA0 between the times where A0 is `start` and `stop`."""
        width = stop - start if self.prior_size is None else -np.expm1(start - stop)
        return self.concentration_at(start) * width

    def check_covers(self, follow_up: float) -> None:
        """Refuse a guess under which the observed follow-up is impossible."""
        guessed = float(self.mean.cumulative_hazard(np.array([follow_up]))[0])
        if not guessed <= MAX_GUESSED_HAZARD:
            raise DataError(
                f"The prior {self} guesses a cumulative hazard of {guessed:.3g} by the end of follow-up at "
                f"{follow_up:g}, where the limit is {MAX_GUESSED_HAZARD:g}. Is it in the data's unit of time?"
            )

    def cautions(self, follow_up: float, crude_rate: float, n_events: int) -> list[Caution]:
        """A warning if the guess is far above the crude hazard, and weighs enough to show."""
        guessed = self.mean.cumulative_hazard(np.array([follow_up]))
        is_near = guessed[0] <= HIGHEST_GUESS * crude_rate * follow_up
        if is_near or self.mass_between(np.zeros(1), guessed)[0] < TELLING_WEIGHT * n_events:
            return []
        message = (
            f"The prior {self} guesses {guessed[0] / (crude_rate * follow_up):,.0f} times the hazard that the data "
            "show, and pulls the curves down. Is it in the data's unit of time?"
        )
        return [(PriorWarning, message)]

    def __repr__(self) -> str:
        given = {
            name: getattr(self, name) for name in ("rate", "guess", "concentration", "prior_size", "start", "period")
        }
        parts = [
            f"{k}={v if k == 'guess' else format(v, 'g' if k in ('start', 'period') else '.4g')}"
            for k, v in given.items()
            if v is not None
        ]
        return f"BetaProcess({', '.join(parts)})"
