"""The one way that kernels are compiled."""

import gc
import hashlib
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import CPUDispatcher

F = TypeVar("F", bound=Callable[..., Any])
_IMPORT = re.compile(r"^ *(?:from hazardry([\w.]*) import (\([^)]*\)|.+)|import hazardry([\w.]*))", re.MULTILINE)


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
    return _compiled(function, forceinline=True, _nrt=False)


def spliced(function: F) -> F:
    """As `kernel`, for a large step that one kernel calls, into which it is pasted.

    numba optimises all that a kernel calls once more for each level of callers, so this spares seconds of compiling.
    """
    return _compiled(function, inline="always")


def _compiled(function: F, **options: Any) -> F:
    options |= {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return function if numba.config.DISABLE_JIT else cast(F, _Kernel(function, {}, options))


class _Kernel(CPUDispatcher):
    """What `numba.njit` returns, with our cache, and with two savings that make compiling about a tenth shorter.

    Other kernels call a second copy, which lacks the code that unpacks Python's arguments. And the garbage collector
    rests while numba works, or it would go through all of pandas and ArviZ again and again.
    """

    def __init__(self, function: Any, local_types: dict[str, Any], options: dict[str, Any]) -> None:
        self._for_kernels = CPUDispatcher(function, local_types, options | {"no_cpython_wrapper": True})
        super().__init__(function, local_types, options)
        with suppress(RuntimeError, OSError):  # nowhere to write, or no source file
            self._cache, self._for_kernels._cache = _Cache(function), _Cache(function, ".inner")

    @property
    def _numba_type_(self) -> Any:
        return self._for_kernels._numba_type_

    def compile(self, sig: Any) -> Any:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile(sig)
        finally:
            if was_enabled:
                gc.enable()


class _Notice:
    """Tells the user, once in a process, why a call is slow. `HAZARDRY_QUIET=1` in the environment turns it off."""

    is_due = not os.environ.get("HAZARDRY_QUIET")

    def give(self) -> None:
        if self.is_due and sys.stderr is not None:
            self.is_due = False
            message = "hazardry: compiling for this kind of fit, which takes some seconds, once."
            print(message, "`hazardry compile` does it ahead of time.", file=sys.stderr, flush=True)


notice = _Notice()


class _Cache(FunctionCache):
    """numba's cache of one kernel, which is done without whenever it cannot be read or written."""

    def __init__(self, function: Any, suffix: str = "") -> None:
        super().__init__(function)
        # numba watches only a kernel's own file, so after an upgrade it would run the old code of other files.
        stamp = (numba.__version__, _stamp(Path(function.__code__.co_filename)))
        self._cache_file = _StampedFiles(self.cache_path, self._impl.filename_base + suffix, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged or outdated file can raise anything
            with suppress(OSError):
                self.flush()
            found = None
        if found is None:
            notice.give()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(sig, data)


class _StampedFiles(IndexDataCacheFile):
    """Files of machine code that say what they were compiled from.

    numba writes its index first and reuses file names. If the disk then fills, a new index points at old code.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        return entry[2] if entry is not None and entry[:2] == (self._source_stamp, key) else None


@cache
def _stamp(file: Path) -> str:
    """A digest of a module and of the package's modules whose kernels or constants it can reach."""
    found, pending = set(), [file]
    while pending:
        if (path := pending.pop()) not in found:
            found.add(path)
            pending += _read(path)[1]
    return hashlib.sha256(b"".join(sorted(_read(path)[0] for path in found))).hexdigest()


@cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """A module's digest and, if it has compiled code, the package's modules that it imports."""
    text, root = file.read_text(encoding="utf-8"), Path(__file__).parent.parent
    named = [
        f"{package or whole}.{name}"
        for package, names, whole in _IMPORT.findall(text)
        for name in ["", *re.findall(r"\w+", names)]  # an imported name may itself be a module
    ]
    files = [root.joinpath(*name.split(".")).with_suffix(".py") for name in named]
    return hashlib.sha256(text.encode()).digest(), [path for path in files if ".jit " in text and path.is_file()]
