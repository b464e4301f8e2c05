"""`Math` for PyTensor graphs."""

from functools import cache

from hazardry.core import compat
from hazardry.core.likelihood.arithmetic import Function, Math


@cache
def graphs() -> Math:
    """This imports PyTensor. Here `sum_by` takes a vector."""
    import pytensor.tensor as pt

    own: dict[str, Function] = {
        "log_ndtr": lambda x: compat.pymc().logcdf(compat.pymc().Normal.dist(), x, warn_rvs=False),
        "gamma_tail": lambda k, u, is_upper: pt.switch(is_upper, pt.gammaincc(k, u), pt.gammainc(k, u)),
        "sum_by": lambda values, label: pt.inc_subtensor(pt.zeros(label.max() + 1)[label], values),
    }
    return Math(*(own.get(name) or getattr(pt, name) for name in Math._fields))
