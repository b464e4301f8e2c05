"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use, cache the result on disk, and release the GIL so that threads run side by side.

    Division by zero gives infinity or NaN, as in NumPy. The cache is keyed on the kernel's own file, so
    after editing a kernel that other files call, run `make clean`.
    """
    return numba.njit(cache=True, nogil=True, error_model="numpy")(function)


def vector_kernel(function: F) -> F:
    """As `kernel`, but sums may be reordered so that they vectorise. Infinities and NaN keep their meaning."""
    return numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})(function)


def inline(function: F) -> F:
    """As `kernel`, for a few lines that are called in an inner loop."""
    return numba.njit(cache=True, nogil=True, error_model="numpy", forceinline=True)(function)
