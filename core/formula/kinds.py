"""The calls that stand for a term of their own kind in a formula, such as `s(x)`."""

from collections.abc import Callable
from typing import Any, NamedTuple

ROBUST = "kaplan_meier, nelson_aalen, cox or fine_gray of hz.baselines"
RANDOM = "random"
"""The kind of `(1 | g)`, which is no call."""
DRIFT = "historical drift"
"""The kind of the term that `borrow=` adds, which cannot be written."""


class Kind(NamedTuple):
    """How a term is written, and what makes it a part of a predictor."""

    instead: str
    """What to tell the user of a method that does not take it."""
    options: tuple[str, ...] = ()
    with_plain: bool = False
    """Whether its argument is a plain term too. Otherwise that is read as one column of numbers, or of labels."""
    make: Callable[..., Any] | None = None


KINDS = {
    "cluster": Kind(f"Robust errors are for {ROBUST}. A Bayesian Cox-type model takes (1 | g) or frailty= instead."),
    "const": Kind(
        'It is for hz.baselines.aalen with method="ols". In a Cox-type model every plain term is constant.',
        with_plain=True,
    ),
}
"""Each subclass of `Term` that names a call adds itself."""


def predictor_kinds() -> list[str]:
    """The kinds that a Bayesian Cox-type model takes."""
    return [name for name, kind in KINDS.items() if kind.make]
