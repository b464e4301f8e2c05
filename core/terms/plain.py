"""`Term`, and the plain kinds. Each is one class, which gives its columns for any rows and holds its prior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from hazardry.core.errors import DataError
from hazardry.core.formula.expressions import FUNCTIONS
from hazardry.core.formula.kinds import KINDS, Kind
from hazardry.core.formula.parsing import Special
from hazardry.core.formula.specials import NO_CLUSTER
from hazardry.core.rows import FRAILTY, OWN, Rows, Sample
from hazardry.core.terms.centring import Centring
from hazardry.core.terms.log_risk import Columns
from hazardry.core.terms.priors import GammaFrailtyPrior, NormalPrior, Prior

TIME = "time"
"""The key in `Rows.extra` of the time at which each row's log risk is wanted."""
DEFAULT_SCALE = 2.5
"""The default prior's sd for the effect on the log hazard of one standard deviation of a covariate."""


class Term(ABC):
    """A part of the log relative risk that is linear in its own coefficients.

    A subclass that names a `call` can be written in formulas, and is made from its `Special`, the fitted `Sample` and
    the `Centring`. The other keywords of the class statement are those of `Kind`.
    """

    name: str
    prior: Prior | None = None
    """None if the term has nothing to estimate."""
    breaks = np.zeros(0)
    """The times at which its columns change. It then reads `Rows.extra[TIME]`."""

    def __init_subclass__(
        cls, call: str | None = None, instead: str = "It is for the Bayesian Cox-type models.", **written: Any
    ) -> None:
        if call is not None:
            known = KINDS.get(call)
            is_taken = known and (known.make is None or known.make.__module__.startswith("hazardry."))
            if is_taken or call in ("strata", "logistic", *FUNCTIONS) or not call.isidentifier():
                raise DataError(f"{call!r} cannot be the call of a new term. Choose a name that formulas do not use.")
            KINDS[call] = Kind(instead, make=cls, **written)

    @property
    def size(self) -> int:
        """The number of its coefficients."""
        return self.prior.size if self.prior else 0

    @abstractmethod
    def columns(self, rows: Rows) -> Columns:
        """Its columns in some rows. `place` counts from the term's own first coefficient."""

    def given(self, rows: Rows, draws: np.ndarray) -> np.ndarray | None:
        """What it adds in some draws that no coefficient of the fit explains, of shape (draws, rows); if anything."""
        return None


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

    def __init__(self, data: Sample, centring: Centring, bounded: np.ndarray) -> None:
        """A `bounded` coefficient has half the effect at the centre, so twice the default sd."""
        self._origin = centring.origin(data.x)
        self.prior = NormalPrior(data.terms, DEFAULT_SCALE * (1 + bounded) / centring.spread(data.x))

    @property
    def size(self) -> int:
        return self._origin.shape[1]

    def columns(self, rows: Rows) -> Columns:
        return Columns.of(len(rows.x), x=rows.x - self._origin[rows.group])


class Offset(Term, call="offset", instead="It is for the Cox-type models, hz.baselines.cox and fine_gray."):
    """`offset(z)`: a covariate whose coefficient is 1. It is centred as the others are."""

    def __init__(self, special: Special, data: Sample, centring: Centring) -> None:
        self.name, self._origin = special.name, centring.origin(data.fitted_rows.extra[special.name])

    def columns(self, rows: Rows) -> Columns:
        return Columns.of(len(rows.x), offset=(rows.extra[self.name] - self._origin[rows.group])[:, 0])


class OwnPredictor(Term):
    """The linear predictor of a user's own model, which each row carries for each draw."""

    name = OWN

    def columns(self, rows: Rows) -> Columns:
        return Columns.of(len(rows.x))

    def given(self, rows: Rows, draws: np.ndarray) -> np.ndarray | None:
        return rows.extra[OWN][:, draws].T if OWN in rows.extra else None


class Frailty(ClusterTerm):
    """log Z, for a gamma frailty Z that the rows of a cluster share."""

    name = FRAILTY

    def __init__(self, data: Sample, variance_mean: float) -> None:
        self.by, self.clusters = str(data.cluster_column), data.clusters.tolist()
        self.prior = GammaFrailtyPrior(
            data.clusters, variance_mean, np.bincount(data.cluster, data.weights * data.outcome.is_event)
        )
