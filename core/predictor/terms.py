"""The kinds of term. Each is one class, which gives its columns for any rows and holds its prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from hazardry.core.data import FRAILTY, Rows, SurvivalData
from hazardry.core.formula.parsing import Special
from hazardry.core.predictor.centring import Centring
from hazardry.core.predictor.log_risk import Columns
from hazardry.core.predictor.priors import GammaFrailtyPrior, NormalPrior, Prior

DEFAULT_SCALE = 2.5
"""The default prior's sd for the effect on the log hazard of one standard deviation of a covariate."""


class Term(ABC):
    """A part of the log relative risk that is linear in its own coefficients."""

    name: str
    prior: Prior | None = None
    """None if the term has nothing to estimate."""
    is_sparse = False
    """Whether its columns are the `z` of `Columns`."""

    @property
    def size(self) -> int:
        """The number of its coefficients."""
        return self.prior.size if self.prior else 0

    @abstractmethod
    def columns(self, rows: Rows) -> Columns:
        """Its columns in some rows. `place` counts from the term's own first coefficient."""


class Coefficients(Term):
    """x'β, for all the plain columns of the formula."""

    name = "coef"
    prior: NormalPrior

    def __init__(self, data: SurvivalData[Any], centring: Centring, bounded: np.ndarray) -> None:
        """A `bounded` coefficient has half the effect at the centre, so twice the default sd."""
        self._origin = centring.origin(data.x)
        self.prior = NormalPrior(data.terms, DEFAULT_SCALE * (1 + bounded) / centring.spread(data.x))

    @property
    def size(self) -> int:
        return self._origin.shape[1]

    def columns(self, rows: Rows) -> Columns:
        return Columns.of(len(rows.x), x=rows.x - self._origin[rows.group])


class Offset(Term):
    """`offset(z)`: a covariate whose coefficient is 1. It is centred as the others are."""

    def __init__(self, special: Special, data: SurvivalData[Any], centring: Centring) -> None:
        self.name, self._origin = special.name, centring.origin(data.fitted_rows.extra[special.name])

    def columns(self, rows: Rows) -> Columns:
        return Columns.of(len(rows.x), offset=(rows.extra[self.name] - self._origin[rows.group])[:, 0])


class Frailty(Term):
    """log Z, for a frailty Z that the rows of a cluster share. A row of no known cluster has Z = 1."""

    name = "frailty"
    is_sparse = True
    prior: GammaFrailtyPrior

    def __init__(self, data: SurvivalData[Any], variance_mean: float) -> None:
        self.prior = GammaFrailtyPrior(data.clusters, variance_mean)

    def columns(self, rows: Rows) -> Columns:
        cluster = rows.extra.get(FRAILTY, np.full((len(rows.x), 1), -1)).astype(np.int64)
        return Columns.of(len(cluster), z=1.0 * (cluster >= 0), place=np.maximum(cluster, 0))


KINDS: dict[str, Callable[[Special, SurvivalData[Any], Centring], Term]] = {"offset": Offset}
"""The class for each kind of `Special` in a formula."""
