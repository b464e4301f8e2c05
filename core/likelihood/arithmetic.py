"""`Math`: the functions in which a formula is written once, to serve both arrays of draws and PyTensor graphs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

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
    cumsum: Function
    logaddexp: Function
    gammaln: Function
    log_ndtr: Function
    gammainc: Function
    gammaincc: Function
    gamma_tail: Function
    """From a shape, a value and a flag, to `gammaincc` where the flag is set and to `gammainc` elsewhere."""
    softplus: Function
    """log(1 + e^x)."""
    log1mexp: Function
    """log(1 - e^x), for x below 0."""
    sum_by: Function
    """From values whose last axis has sorted labels 0, 1, ..., and those labels, to the sum for each label."""


def _logaddexp(a: Any, b: Any) -> Any:
    """These steps vectorise, which `np.logaddexp` does not. One of the two may be infinite."""
    return np.maximum(a, b) + np.log1p(np.exp(-np.abs(a - b)))


def _gamma_tail(shape: Any, value: Any, is_upper: Any) -> np.ndarray:
    shape, value, is_upper = np.broadcast_arrays(shape, value, is_upper)
    tail = np.empty(value.shape)
    for own, integral in ((is_upper, special.gammaincc), (~is_upper, special.gammainc)):
        tail[own] = integral(shape[own], value[own])
    return tail


ARRAYS = Math(
    **{name: getattr(np, name) for name in Math._fields[:10]},
    logaddexp=_logaddexp,
    gammaln=special.gammaln,
    log_ndtr=special.log_ndtr,
    gammainc=special.gammainc,
    gammaincc=special.gammaincc,
    gamma_tail=_gamma_tail,
    softplus=lambda x: _logaddexp(0.0, x),
    log1mexp=lambda x: np.log(-np.expm1(x)),
    sum_by=lambda values, label: np.add.reduceat(values, np.flatnonzero(np.diff(label, prepend=-1)), axis=-1),
)
