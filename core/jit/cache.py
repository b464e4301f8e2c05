"""Compiled kernels on disk.

numba's own cache does not serve. It watches only a kernel's own file, so after a change it would run the old code of
other files. It does not read a folder that it cannot write to. And processes that compile side by side overwrite each
other's entries in its index. Here each kernel has one file for each signature, which says what it was compiled from.
"""

import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs

from hazardry.core.files import atomic_write

NOWHERE_TO_WRITE = "No folder for compiled code can be written to. Set NUMBA_CACHE_DIR to one that can."
failures: list[str] = []
"""Each kernel that this process could not save, and why."""
_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *(?:from hazardry([\w.]*) import (\([^)]*\)|.+)|import hazardry([\w.]*))", re.MULTILINE)


class KernelCache:
    """Stands in for the cache of a numba dispatcher, and is done without whenever it cannot be read or written.

    A damaged file can raise anything, and so can a numba whose private calls have changed.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any], replaced: Any) -> None:
        self._function, self._source, self._replaced = function, Path(function.__code__.co_filename), replaced
        self._options = sorted((name, sorted(v) if isinstance(v, set) else v) for name, v in options.items())
        self._stamp = None
        if function.__closure__ is None:
            with suppress(OSError):  # no source file
                line, decorators = function.__code__.co_firstlineno, _read(Path(__file__).with_name("__init__.py"))[0]
                self._stamp = (numba.__version__, line, _stamp(self._source), decorators)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._replaced, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled code for a signature, or None."""
        context.refresh()
        for folder in _folders(self._source) if self._stamp else ():
            with suppress(Exception), (folder / self._name(signature, context.codegen())).open("rb") as file:
                if pickle.load(file) == self._stamp and pickle.load(file) == signature:
                    digest, code = pickle.load(file), file.read()
                    if hashlib.sha256(code).digest() == digest:  # damaged machine code would crash
                        return numba.core.compiler.CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Keep compiled code."""
        try:
            if not self._stamp or result.library.has_dynamic_globals:
                raise ValueError("it is valid in this process alone")
            if (folder := writable_folder(self._source)) is None:
                raise OSError(NOWHERE_TO_WRITE)
            dumps = numba.core.serialize.dumps
            code = dumps(result._reduce())
            head = b"".join(map(dumps, (self._stamp, signature, hashlib.sha256(code).digest())))
            with atomic_write(folder / self._name(signature, result.codegen), overwrite=True) as temporary:
                temporary.write_bytes(head + code)
        except Exception as error:
            failures.append(f"{self._function.__module__}.{self._function.__name__}: {error}")

    def _name(self, signature: Any, code_generator: Any) -> str:
        """It leaves out the stamp, so that new code replaces old."""
        variant = _short_digest(f"{signature}{self._options}{code_generator.magic_tuple()}")
        return f"{self._source.stem}.{self._function.__name__}-{variant}.{sys.implementation.cache_tag}.nbc"


def writable_folder(source: Path) -> Path | None:
    """Where the kernels of a source file are saved, if anywhere."""
    return next(filter(_can_write, _folders(source)), None)


def _folders(source: Path) -> list[Path]:
    """Where the kernels of a source file are looked for, in order.

    `NUMBA_CACHE_DIR` replaces the usual places, as in numba. But an install that cannot be written to is still read.
    """
    beside = source.parent / "__pycache__"
    own = f"{source.parent.name}-{_short_digest(os.fspath(source.parent.resolve()))}"
    if chosen := numba.config.CACHE_DIR:
        return [Path(chosen, own)] if _can_write(beside) else [Path(chosen, own), beside]
    return [beside, Path(platformdirs.user_cache_dir("hazardry", appauthor=False), own)]


@cache
def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _short_digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:12]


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
    text = file.read_text(encoding="utf-8")
    named = [
        f"{package or whole}.{name}"
        for package, names, whole in _IMPORT.findall(text)
        for name in ["", *re.findall(r"\w+", names)]  # an imported name may itself be a module
    ]
    files = [_PACKAGE.joinpath(*name.split(".")).with_suffix(".py") for name in named]
    return hashlib.sha256(text.encode()).digest(), [path for path in files if ".jit " in text and path.is_file()]
