"""Opening a saved fit."""

import os
import pkgutil
from importlib import import_module
from typing import Any

from hazardry import baselines, models, pooling
from hazardry.core import archive
from hazardry.core.errors import DataError
from hazardry.core.fits.fit import Fit
from hazardry.core.formats import old  # noqa: F401  (it registers the migrations)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a fit that `fit.save(path)` wrote. It predicts exactly as the original did.

    Nothing in the file is run as code. A truncated, foreign or newer file raises `DataError`.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    Fit
        Of the class that was saved.

    Examples
    --------
    >>> import hazardry as hz
    >>> from tempfile import TemporaryDirectory
    >>> fit = hz.baselines.kaplan_meier("Surv(years, died) ~ 1", hz.datasets.melanoma())
    >>> with TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/fit.nc")
    ...     hz.load(f"{folder}/fit.nc").survival(times=5).values.round(4)
    array([[0.7687]])
    """
    for package in (baselines, models, pooling):  # importing a module registers its fits
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            import_module(module.name)
    fit = archive.read(path)
    if not isinstance(fit, Fit):
        raise DataError(f"{path} holds no fit.")
    return fit
