"""What `borrow=` takes: `PowerPrior` and `CommensuratePrior`."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from hazardry.core.archive import record
from hazardry.core.checks import positive
from hazardry.core.errors import DataError
from hazardry.core.tables import as_frame


@dataclass(eq=False, repr=False)
class Historical:
    """Some earlier subjects, in a table with the study's columns."""

    historical: Any

    def __post_init__(self) -> None:
        self.historical = as_frame(self.historical, "historical")
        if not len(self.historical):
            raise DataError("The historical table has no rows. Give one for each earlier subject.")

    @property
    def _power(self) -> float:
        return 1.0

    def _of(self, table: pd.DataFrame) -> Any:
        """The same prior for other rows."""
        return type(self)(**vars(self) | {"historical": table})


@record("power_prior")
@dataclass(eq=False, repr=False)
class PowerPrior(Historical):
    """Historical subjects who each count as a part of one, for `borrow=`.

    Their likelihood is raised to a fixed power. That never lets go of them, however much they differ from the study,
    so the fit can only warn of a conflict. `CommensuratePrior` does let go.

    Parameters
    ----------
    historical
        A table with the columns that the model uses, on the same clock. Any `weights=` column is read if it is there.
    power
        From 0, which ignores them, to 1, which pools them with the study.

    References
    ----------
    Ibrahim and Chen (2000). Power prior distributions for regression models. Statistical Science 15, 46-60.

    Examples
    --------
    >>> PowerPrior({"t": [1, 2], "e": [1, 0], "arm": 0}, power=0.25)
    2 historical rows, with their likelihood to the power 0.25
    """

    power: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        self.power = _share("power", self.power)

    def __repr__(self) -> str:
        return f"{len(self.historical):,} historical rows, with their likelihood to the power {self.power:g}"

    @property
    def _power(self) -> float:
        return self.power


@record("commensurate_prior")
@dataclass(eq=False, repr=False)
class CommensuratePrior(Historical):
    """Historical subjects whose hazard may differ from the study's by a factor, for `borrow=`.

    The logarithm of that factor is the *drift*. Its prior is a mixture of a narrow and a wide normal distribution about
    0. Where the two sources agree the narrow one lends strength, and where they do not the wide one takes over. The
    shape of the baseline hazard and the effects of covariates are shared in full either way.

    Parameters
    ----------
    historical
        As in `PowerPrior`.
    weight
        The prior chance that the sources are alike, which is that of the narrow part.
    narrow, wide
        The sds of the two parts. Where covariates act on time the drift is a log time ratio, and both are multiplied by
        the scale of a Weibull regression, so that they say about the same of the hazard.

    References
    ----------
    Hobbs, Sargent and Carlin (2012). Commensurate priors for incorporating historical information in clinical trials
    using general and generalized linear models. Bayesian Analysis 7, 639-674.

    Examples
    --------
    >>> CommensuratePrior({"t": [1, 2], "e": [1, 0], "arm": 0})
    2 historical rows, whose log hazard may drift from the study's
    """

    weight: float = field(default=0.5, kw_only=True)
    narrow: float = field(default=0.05, kw_only=True)
    wide: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.weight = _share("weight", self.weight)
        self.narrow, self.wide = positive("narrow", self.narrow), positive("wide", self.wide)
        if self.narrow > self.wide:
            raise DataError(f"narrow={self.narrow:g} must not exceed wide={self.wide:g}.")

    def __repr__(self) -> str:
        return f"{len(self.historical):,} historical rows, whose log hazard may drift from the study's"


def _share(name: str, value: Any) -> float:
    if (share := positive(name, value, zero=True)) > 1:
        raise DataError(f"{name} must be from 0 to 1, not {share:g}.")
    return share
