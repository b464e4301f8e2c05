"""The kinds of term. Each is one class, which gives its columns for any rows and holds its prior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from hazardry.core.data import FRAILTY, Rows, SurvivalData
from hazardry.core.formula.parsing import Special
from hazardry.core.formula.specials import NO_CLUSTER
from hazardry.core.predictor.centring import Centring
from hazardry.core.predictor.log_risk import Columns
from hazardry.core.predictor.priors import GammaFrailtyPrior, NormalPrior, Prior

TIME = "time"
"""The key in `Rows.extra` of the time at which each row's log risk is wanted."""
DEFAULT_SCALE = 2.5
"""The default prior's sd for the effect on the log hazard of one standard deviation of a covariate."""


class Term(ABC):
    """A part of the log relative risk that is linear in its own coefficients."""

    name: str
    prior: Prior | None = None
    """None if the term has nothing to estimate."""
    breaks = np.zeros(0)
    """The times at which its columns change. It then reads `Rows.extra[TIME]`."""

    @property
    def size(self) -> int:
        """The number of its coefficients."""
        return self.prior.size if self.prior else 0

    @abstractmethod
    def columns(self, rows: Rows) -> Columns:
        """Its columns in some rows. `place` counts from the term's own first coefficient."""


class ClusterTerm(Term):
    """A term with a block of coefficients for each cluster. Its columns are the `z` of `Columns`.

    Attributes
    ----------
    by, clusters, effects
        The name of the grouping, the label of each cluster, and that of each coefficient in a block.
    units : ndarray
        A coefficient, over its unit, is an effect for one unit of its covariate.
    """

    prior: Prior
    by: str
    clusters: list[Any]
    effects: Sequence[str] = ("Intercept",)
    units = np.ones(1)

    def cluster_codes(self, rows: Rows) -> np.ndarray:
        """Each row's cluster."""
        return rows.extra.get(self.name, np.full((len(rows.x), 1), NO_CLUSTER))[:, 0].astype(np.int64)

    def cluster_values(self, rows: Rows) -> np.ndarray:
        """What each of a cluster's coefficients is multiplied by, of shape (rows, block)."""
        return np.ones((len(rows.x), 1))

    def columns(self, rows: Rows) -> Columns:
        """A row of no known cluster takes no part."""
        codes, values = self.cluster_codes(rows)[:, None], self.cluster_values(rows)
        place = np.maximum(codes, 0) * values.shape[1] + np.arange(values.shape[1])
        return Columns.of(len(codes), z=values * (codes >= 0), place=place)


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


class Frailty(ClusterTerm):
    """log Z, for a gamma frailty Z that the rows of a cluster share."""

    name = FRAILTY

    def __init__(self, data: SurvivalData[Any], variance_mean: float) -> None:
        self.by, self.clusters = str(data.cluster_column), data.clusters.tolist()
        self.prior = GammaFrailtyPrior(
            data.clusters, variance_mean, np.bincount(data.cluster, data.weights * data.outcome.is_event)
        )
