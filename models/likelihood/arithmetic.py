"""`Math`: the functions in which a formula is written once, to serve both arrays of draws and PyTensor graphs."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hazardry.core import compat

Function = Callable[..., Any]


class Math(NamedTuple):
    """Functions that broadcast, under NumPy's and SciPy's names. Arithmetic and `@` need none."""

    exp: Function
    log: Function
    log1p: Function
    expm1: Function
    abs: Function
    maximum: Function
    minimum: Function
    where: Function
    concatenate: Function
    logaddexp: Function
    gammaln: Function
    log_ndtr: Function
    gammainc: Function
    gammaincc: Function
    softplus: Function
    """log(1 + e^x)."""
    log1mexp: Function
    """log(1 - e^x), for x below 0."""
    sum_by: Function
    """From values whose last axis has sorted labels 0, 1, ..., and those labels, to the sum for each label."""


def _logaddexp(a: Any, b: Any) -> Any:
    """These steps vectorise, which `np.logaddexp` does not. One of the two may be infinite."""
    return np.maximum(a, b) + np.log1p(np.exp(-np.abs(a - b)))


ARRAYS = Math(
    **{name: getattr(np, name) for name in Math._fields[:9]},
    logaddexp=_logaddexp,
    gammaln=special.gammaln,
    log_ndtr=special.log_ndtr,
    gammainc=special.gammainc,
    gammaincc=special.gammaincc,
    softplus=lambda x: _logaddexp(0.0, x),
    log1mexp=lambda x: np.log(-np.expm1(x)),
    sum_by=lambda values, label: np.add.reduceat(values, np.flatnonzero(np.diff(label, prepend=-1)), axis=-1),
)


@cache
def graphs() -> Math:
    """The same for PyTensor, which this imports. There `sum_by` takes a vector."""
    import pytensor.tensor as pt

    own: dict[str, Function] = {
        "log_ndtr": lambda x: compat.pymc().logcdf(compat.pymc().Normal.dist(), x, warn_rvs=False),
        "sum_by": lambda values, label: pt.inc_subtensor(pt.zeros(label.max() + 1)[label], values),
    }
    return Math(*(own.get(name) or getattr(pt, name) for name in Math._fields))
