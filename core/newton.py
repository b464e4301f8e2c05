"""Newton's method with step halving, for every likelihood that is maximised."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

MAX_ITERATIONS = 200
_HALVINGS = 40


class Evaluated(Protocol):
    """A function at one point."""

    @property
    def value(self) -> float:
        """It is NaN or minus infinity where it cannot be trusted."""


StateT = TypeVar("StateT", bound=Evaluated)


class Step(NamedTuple):
    """Newton's whole step from a point, twice the gain that it promises, and the share of it to try first."""

    whole: np.ndarray
    gain: float
    share: float = 1.0


class Peak(NamedTuple, Generic[StateT]):
    """Where the method stopped. `step` is near 0 at a maximum, and points to infinity where a function levels off."""

    point: np.ndarray
    state: StateT
    step: np.ndarray
    converged: bool


def uphill(information: np.ndarray, score: np.ndarray, least: float | None = None) -> np.ndarray:
    """Newton's step, with each curvature taken as its size and at least `least`, so that it climbs at a saddle too."""
    values, axes = np.linalg.eigh(information)
    least = 1e-14 * np.abs(values).max(initial=1e-100) if least is None else least
    return axes @ (score @ axes / np.maximum(np.abs(values), least))


def backtrack(along: Callable[[float], StateT], value: float, halvings: int = _HALVINGS) -> tuple[float, StateT] | None:
    """The first of the shares 1, 1/2, 1/4, ... of a step that is no worse than `value`, with its state; or None."""
    for share in 0.5 ** np.arange(halvings):
        with np.errstate(all="ignore"):
            if (trial := along(share)).value >= value - 1e-13 * abs(value):
                return share, trial
    return None


def climb(
    at: Callable[[np.ndarray], StateT],
    step_from: Callable[[np.ndarray, StateT], Step],
    point: np.ndarray,
    tolerance: float = 1e-10,
) -> Peak[StateT]:
    """Go uphill until a step promises less than `tolerance`, or gains nothing. That last step is still taken."""
    state, is_settled = at(point), False
    for _ in range(MAX_ITERATIONS):
        whole, gain, share = step_from(point, state)
        if is_settled or not np.isfinite(gain):
            break
        found = backtrack(lambda part, start=point, step=share * whole: at(start + part * step), state.value)  # type: ignore[misc]
        is_settled = found is None or gain < tolerance + 1e-14 * abs(state.value)
        if found:
            point, state = point + found[0] * share * whole, found[1]
    return Peak(point, state, whole, is_settled)
