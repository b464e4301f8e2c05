"""A row's log likelihood, written once for every baseline, for arrays of draws and for PyTensor graphs.

Every outcome with one event time is made of stretches of time. If -log S rises by V in a stretch, then surviving it
has the log likelihood -V, an event at its very end adds log h, and an event somewhere inside it has log(1 - e^-V).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hazardry.core.likelihood.arithmetic import Math
from hazardry.core.outcomes import Interval, Outcome

HazardOfRows = Callable[[Any], tuple[Any, Any]]
"""From a time for each row to each row's H and h."""


def of_stretches(math: Math, rise: Any, log_rate: Any = 0.0, is_exact: Any = None, is_inside: Any = None) -> Any:
    """A term for each stretch. The flags say which end in an event and which hold one, and are None if none does."""
    terms = -rise if is_exact is None else math.where(is_exact, log_rate, 0.0) - rise
    if is_inside is None:
        return terms
    # The inner choice keeps the branch that is not taken finite, or its gradient would be NaN.
    return math.where(is_inside, math.log1mexp(-math.where(is_inside, rise, 1.0)), terms)


def slopes_of_stretches(rise: np.ndarray, is_inside: np.ndarray | None) -> np.ndarray:
    """The derivative of each term in its rise. That in its log rate is 1 if it ends in an event."""
    return np.full(rise.shape, -1.0) if is_inside is None else np.where(is_inside, 1 / np.expm1(rise), -1.0)


def with_cure(math: Math, logit: Any, rise: Any, log_rate: Any) -> tuple[Any, Any]:
    """From the rise and the log rate of the uncured to those of all, given the logit of the cured share before."""
    total = math.softplus(logit)
    small = -math.log1p(math.expm1(-math.minimum(rise, 1.0)) * math.exp(-total))  # the other form would cancel
    return math.where(rise < 1.0, small, total - math.logaddexp(logit, -rise)), log_rate - math.softplus(logit + rise)


def log_likelihood(math: Math, start: Any, left: Any, right: Any, hazard: HazardOfRows, logit: Any = None) -> Any:
    """A term for each row whose event lies in (left, right], given survival to `start`. Any of these may be symbolic.

    `logit` is that of any cured share, where H is 0.
    """
    is_exact = right <= left
    is_inside = (right < np.inf) & ~is_exact
    entered, (before, rate), after = hazard(start)[0], hazard(left), hazard(math.where(is_inside, right, left))[0]
    survived, inside, log_rate = before - entered, after - before, math.log(math.where(is_exact, rate, 1.0))
    if logit is not None:
        survived, log_rate = with_cure(math, logit + entered, survived, log_rate)
        inside = with_cure(math, logit + before, inside, 0.0)[0]
    of_event = math.where(is_inside, of_stretches(math, inside, is_inside=is_inside), 0.0)
    return of_stretches(math, survived, log_rate, is_exact) + of_event


def row_log_likelihood(math: Math, outcome: Outcome, hazard: HazardOfRows, logit: Any = None) -> Any:
    """The same for the rows of a `Surv` or an `Interval`."""
    seen = Interval.of(outcome)
    return log_likelihood(math, seen.start, seen.left, seen.right, hazard, logit)
