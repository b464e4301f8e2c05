"""A row's log likelihood, from any cumulative hazard H and hazard h.

Every outcome with one event time is an interval (left, right] after a start. With S = exp(-H), its likelihood is

    h(left) S(left) / S(start)            if the ends are equal,
    (S(left) - S(right)) / S(start)       otherwise, where S(right) is 0 for an infinite end.

With a cured share π, S becomes π + (1 - π) S, and h S becomes (1 - π) h S (Berkson and Gage 1952).
"""

from collections.abc import Callable
from typing import Any

from hazardry.core.outcomes import Interval, Outcome

Hazard = Callable[[Any], tuple[Any, Any]]
"""From a time for each row to each row's H and h."""


def log_likelihood(start: Any, left: Any, right: Any, hazard: Hazard, cure: Any = None) -> Any:
    """A term for each row. Any argument may be symbolic."""
    import pytensor.tensor as pt

    has_ended, is_exact = pt.lt(right, float("inf")), pt.eq(left, right)
    is_between = has_ended & ~is_exact
    entered, before, (after, rate) = hazard(start)[0], hazard(left)[0], hazard(pt.switch(has_ended, right, left))
    # The inner switches keep the branch that is not taken finite, or its gradient would be NaN.
    failing = pt.switch(is_exact, pt.log(pt.switch(is_exact, rate, 1.0)), 0.0)
    failing += pt.switch(is_between, pt.log1mexp(pt.switch(is_between, before - after, -1.0)), 0.0)
    if cure is None:
        return failing - (before - entered)

    def log_survival(cumulative: Any) -> Any:
        return pt.logaddexp(pt.log(cure), pt.log1p(-cure) - cumulative)

    terms = pt.switch(has_ended, pt.log1p(-cure) + failing - before, log_survival(before)) - log_survival(entered)
    return pt.switch(pt.ge(cure, 0) & pt.le(cure, 1), terms, -float("inf"))


def row_log_likelihood(outcome: Outcome, hazard: Hazard) -> Any:
    """The same for the rows of a `Surv` or an `Interval`."""
    seen = Interval.of(outcome)
    return log_likelihood(seen.start, seen.left, seen.right, hazard)
