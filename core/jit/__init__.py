"""The one way that kernels are compiled.

A kernel is built from `numba.njit` and numba's public hooks. The cache on disk and a few options rest on parts of numba
that it does not promise to keep. If one of those changes, kernels do without it, and are only slower to start.
"""

import functools
import gc
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import typeof_impl

from hazardry.core.jit import interrupts
from hazardry.core.jit.announcing import Notice
from hazardry.core.jit.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])
notice = Notice()


def kernel(function: F) -> F:
    """Compile on first use, cache the result on disk, and release the GIL so that threads run side by side.

    Division by zero gives infinity or NaN, as in NumPy.
    """
    return _compiled(function)


def vector_kernel(function: F) -> F:
    """As `kernel`, but sums may be reordered so that they vectorise. Infinities and NaN keep their meaning."""
    return _compiled(function, fastmath={"reassoc", "contract"})


def inline(function: F) -> F:
    """As `kernel`, for a few lines that are called in an inner loop. They may not make or return an array.

    That spares them the counting of references to their arguments, which can cost more than they do.
    """
    return _compiled(function, **_if_offered(forceinline=True, _nrt=False))


def spliced(function: F) -> F:
    """As `kernel`, for a large step that one kernel calls, into which it is pasted.

    numba optimises all that a kernel calls once more for each level of callers, so this spares seconds of compiling.
    """
    return _compiled(function, inline="always")


def _compiled(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy"} | _if_offered(no_cfunc_wrapper=True)
    return function if numba.config.DISABLE_JIT else cast(F, Kernel(function, options))


def _if_offered(**options: Any) -> dict[str, Any]:
    """Those of some undocumented options that this numba has. They save time, and change no result."""
    offered = getattr(getattr(numba.core, "cpu", None), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(offered, name)}


class Kernel:
    """A compiled function that Ctrl-C cannot crash. Its attributes are those of what `numba.njit` returns.

    Other kernels call a second copy, which lacks the code that unpacks Python's arguments and so compiles sooner.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.for_python = _dispatcher(function, options)
        self.for_kernels = _dispatcher(function, options | _if_offered(no_cpython_wrapper=True))
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if not interrupts.can_strike():
            return self.for_python(*arguments, **keywords)
        with interrupts.held():
            return self.for_python(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.for_python, name)

    def __reduce__(self) -> str:
        """It is pickled by name, as a function is."""
        return self.__qualname__


@typeof_impl.register(Kernel)
def _type_of_kernel(value: Kernel, context: Any) -> Any:
    return typeof_impl(value.for_kernels, context)


def _dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = KernelCache(function, options, getattr(dispatcher, "_cache", None))
    return dispatcher


class _WhileCompiling(event.Listener):
    """Announces the compiling of a kernel, and rests the garbage collector meanwhile.

    The collector would go through all of pandas and ArviZ again and again. numba compiles in one thread at a time.
    """

    def __init__(self) -> None:
        self._collector_was_on: list[bool] = []

    def on_start(self, started: Any) -> None:
        if self._is_ours(started):
            if not self._collector_was_on:
                notice.begin(started.data["dispatcher"].py_func)
            self._collector_was_on.append(gc.isenabled())
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if self._is_ours(ended) and self._collector_was_on:
            notice.end()
            if self._collector_was_on.pop():
                gc.enable()

    @staticmethod
    def _is_ours(compiling: Any) -> bool:
        return isinstance(getattr(compiling.data["dispatcher"], "_cache", None), KernelCache)


class _BetweenPasses(event.Listener):
    """Lets Ctrl-C end a long compilation, at a moment when that is safe."""

    def on_start(self, started: Any) -> None:
        interrupts.deliver()

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _WhileCompiling())
event.register("numba:run_pass", _BetweenPasses())
