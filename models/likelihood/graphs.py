"""`Math` for PyTensor graphs."""

from functools import cache
from typing import Any

import numpy as np

from hazardry.core.likelihood.arithmetic import Function, Math


@cache
def graphs() -> Math:
    """This imports PyTensor. Here `sum_by` takes a vector."""
    import pytensor.tensor as pt

    def log_ndtr(x: Any) -> Any:
        low, high = pt.minimum(x, 0.0) / np.sqrt(2), pt.maximum(x, 0.0) / np.sqrt(2)
        return pt.switch(x < 0, pt.log(pt.erfcx(-low) / 2) - low**2, pt.log1p(-pt.erfc(high) / 2))

    def logaddexp(a: Any, b: Any) -> Any:
        """PyTensor's own overflows in any mode that does not rewrite it."""
        top = pt.maximum(a, b)
        return top + pt.log(pt.exp(a - top) + pt.exp(b - top))

    own: dict[str, Function] = {
        "logaddexp": logaddexp,
        "log_ndtr": log_ndtr,
        "gamma_tail": lambda k, u, is_upper: pt.switch(is_upper, pt.gammaincc(k, u), pt.gammainc(k, u)),
        "sum_by": lambda values, label: pt.inc_subtensor(pt.zeros(label.max() + 1)[label], values),
    }
    return Math(*(own.get(name) or getattr(pt, name) for name in Math._fields))
