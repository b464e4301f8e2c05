"""The Dirichlet-process prior, and the partition of time on which its posterior is sampled."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hazardry.core.archive import record
from hazardry.core.checks import positive
from hazardry.core.errors import DataError
from hazardry.core.guess import Guess

FITTED_GUESSES = ("weibull", "exponential")
LEAST_SHAPE = 1e-290
"""Stands in for a prior mass of 0, so that every logarithm is finite."""
NEGLIGIBLE_SHAPE = 1e-250
"""A row whose interval has less prior mass than this contradicts the guess."""


@record("dirichlet_process")
@dataclass(frozen=True, repr=False)
class DirichletProcess:
    """A prior on a whole lifetime distribution (Ferguson 1973).

    The probabilities of any partition A_1, ..., A_k of time are Dirichlet(c G(A_1), ..., c G(A_k)). So S(t)
    has the mean S0(t) of the guess G, and the variance S0(t) (1 - S0(t)) / (c + 1).

    Parameters
    ----------
    guess
        G: a frozen continuous SciPy distribution; or "weibull" or "exponential", fitted to each group by
        maximum likelihood.
    concentration
        c, the number of subjects that the guess is worth. By default ∛n / 2, for a group of n rows. "sqrt" is
        the √n of the interval-censoring thesis, under which bands can miss a truth that the guess does not suit.

    References
    ----------
    Ferguson (1973), as set out in §4.3 of the interval-censoring thesis, where c is β.

    Examples
    --------
    >>> import hazardry as hz
    >>> from scipy import stats
    >>> hz.DirichletProcess(guess=stats.expon(scale=30), concentration=7)
    DirichletProcess(guess=expon(scale=30), concentration=7)
    """

    guess: Any = "weibull"
    concentration: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.guess, str):
            object.__setattr__(self, "guess", Guess.of(self.guess))
        elif self.guess not in FITTED_GUESSES:
            raise DataError(
                f'guess must be "weibull", "exponential" or a frozen SciPy distribution, not {self.guess!r}.'
            )
        if isinstance(self.concentration, str):
            if self.concentration != "sqrt":
                raise DataError(f'concentration must be a number or "sqrt", not {self.concentration!r}.')
        elif self.concentration is not None:
            object.__setattr__(self, "concentration", positive("concentration", self.concentration))
            if not 1e-100 <= self.concentration <= 1e100:
                raise DataError(f"concentration must lie between 1e-100 and 1e100, not {self.concentration}.")

    def __repr__(self) -> str:
        guess = repr(self.guess) if isinstance(self.guess, str) else str(self.guess)
        concentration = {None: "n^(1/3) / 2", "sqrt": "'sqrt'"}.get(self.concentration) or f"{self.concentration:.4g}"
        return f"DirichletProcess(guess={guess}, concentration={concentration})"


class Partition(NamedTuple):
    """Cells that cover all time, in order. Cell j is (left[j], right[j]], or a point if the two are equal.

    Before the censored rows are seen, the cells' probabilities are Dirichlet(`shape`). Inside a cell that is
    not a point, the distribution is the prior's whatever the data are.
    """

    left: np.ndarray
    right: np.ndarray
    shape: np.ndarray
    prior: DirichletProcess

    @property
    def prior_masses(self) -> np.ndarray:
        """The prior's part of each `shape`. A point has none, since its shape counts the exact times there."""
        return np.where(self.left < self.right, self.shape, 0.0)


def concentration_for(prior: DirichletProcess, n: float) -> float:
    """c for a group of n rows.

    With one visit a row, the data resolve stretches of time that hold about 1/∛n of the events. A default that grows
    as ∛n keeps the guess's pull at a fixed, small share of the posterior's spread, and still keeps atoms light enough
    to sample. The factor was chosen by the coverage of fixed truths.
    """
    if prior.concentration is None:
        return float(np.cbrt(n) / 2)
    return float(np.sqrt(n) if prior.concentration == "sqrt" else prior.concentration)


def prior_mass(prior: DirichletProcess, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """c G(left, right] for a prior with no defaults left, accurate in both tails and at least `LEAST_SHAPE`."""
    start, stop = prior.guess.cumulative_hazard(left), prior.guess.cumulative_hazard(right)
    with np.errstate(invalid="ignore"):
        return np.fmax(prior.concentration * np.exp(-start) * -np.expm1(start - stop), LEAST_SHAPE)
