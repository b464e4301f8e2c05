"""`BasisTerm`: the base of the terms that users write."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError
from hazardry.core.formula.parsing import Special
from hazardry.core.rows import Rows, Sample
from hazardry.core.terms.centring import Centring
from hazardry.core.terms.log_risk import Columns
from hazardry.core.terms.plain import Term
from hazardry.core.terms.scaled_normal import ScaledNormal


class BasisTerm(Term):
    """A new kind of term: a sum of basis functions of one column, whose coefficients are shrunk together.

    Subclass it with `call="name"`, and any `options=("period",)`. Every Bayesian Cox-type model then takes `name(x)`
    or `name(x, period=12)`, and gives each cause or transition its own copy. A saved fit opens wherever the class has
    been defined.

    The coefficients are normal, with one sd that is learnt. The basis is centred and scaled so that this sd is the
    term's root mean square on the log hazard, and its prior is exponential with mean 1.

    Examples
    --------
    >>> import numpy as np
    >>> import hazardry as hz
    >>> class Bend(hz.parts.BasisTerm, call="bend", options=("at",)):
    ...     def basis(self, x, at=0.0):
    ...         return np.maximum(x - at, 0.0)[:, None]
    >>> list(hz.PartialLikelihoodCox("Surv(years, died) ~ bend(age, at=60)", hz.datasets.melanoma()).priors())
    ['Baseline prior', 'Prior of sd(bend(age))']
    """

    def __init__(self, special: Special, data: Sample, centring: Centring) -> None:
        self.name = special.name
        self._options = {name: value.evaluate(pd.DataFrame()) for name, value in special.options.items()}
        self._acts_in = np.ones(len(data.groups), dtype=bool) if special.acts_in is None else special.acts_in
        own = self._acts_in[data.group]
        x, weights = data.fitted_rows.extra[self.name][own, 0], data.spell_weights[own]
        self.learn(x, weights)
        self._mean = np.average(values := self._checked(x), axis=0, weights=weights)
        self._size = np.sqrt(np.average(((values - self._mean) ** 2).sum(axis=1), weights=weights))
        if not self._size > 1e-12 * np.abs(values).max():
            raise DataError(f"{self.name} is the same in every row, so it has no effect to estimate. Remove it.")
        some = np.argsort(x)[np.linspace(0, len(x) - 1, 5).astype(int)]
        self.probe = np.vstack([self._checked(x[[row]]) for row in some])
        """A few rows of the basis, by which a fit knows that the class has not changed."""
        if not np.allclose(self.probe, values[some], atol=1e-9 * self._size):
            raise DataError(
                f"A row of the basis of {self.name} depends on the other rows. Keep such things in learn()."
            )
        self.prior = ScaledNormal(self.name, len(self._mean), [f"sd({self.name})"])

    def learn(self, x: np.ndarray, weights: np.ndarray) -> None:
        """Keep whatever the basis needs to know of the fitted values and their frequencies, such as knots.

        Each cause or transition has its own copy, which sees those at risk of it. A `shared=` one sees them all.
        """

    @abstractmethod
    def basis(self, x: np.ndarray, **options: Any) -> np.ndarray:
        """The basis at some values, of shape (values, functions). A row of it must depend on its own value alone."""

    def columns(self, rows: Rows) -> Columns:
        values = (self._checked(rows.extra[self.name][:, 0]) - self._mean) / self._size
        return Columns.of(len(values), x=values * self._acts_in[rows.group, None])

    def _checked(self, x: np.ndarray) -> np.ndarray:
        values = np.asarray(self.basis(x, **self._options), dtype=float)
        if values.ndim != 2 or len(values) != len(x) or not np.isfinite(values).all():
            raise DataError(f"The basis of {self.name} must be finite, and have a row for each value.")
        return values
