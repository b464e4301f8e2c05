"""Which kernels some code calls, and with which types. numba compiles a kernel once for each such signature."""

import ast
import importlib
import pkgutil
import traceback
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from unittest import mock

import numba
from numba._dispatcher import compute_fingerprint

import hazardry
from hazardry.cli import rehearsals
from hazardry.core.jit import Kernel


@contextmanager
def kernels_used():
    """Yields a dict that gains each signature that is called, with the calls that first led to it."""
    used, seen, call = {}, set(), Kernel.__call__

    def noting(kernel, *arguments, **keywords):
        values, quick_key = (*arguments, *keywords.values()), object()
        with suppress(NotImplementedError, ValueError):  # `typeof` takes far longer than most kernels
            quick_key = (kernel, compute_fingerprint(values), *keywords)
        if quick_key not in seen:
            seen.add(quick_key)
            name = f"{kernel.__module__}.{kernel.__name__}({', '.join(str(numba.typeof(value)) for value in values)})"
            callers = traceback.extract_stack(limit=9)[:-1]
            used.setdefault(name, " > ".join(f"{Path(frame.filename).stem}.{frame.name}" for frame in callers))
        return call(kernel, *arguments, **keywords)

    with mock.patch.object(Kernel, "__call__", noting):
        yield used


@cache
def compiled_ahead():
    """The signatures that `hazardry compile` reaches."""
    with kernels_used() as used:
        for rehearsal in rehearsals.of(rehearsals.NAMES):
            rehearsal.run()
    return set(used)


@contextmanager
def compiles_nothing_more():
    """Fail if the block would compile anything after `hazardry compile`, whatever the cache holds now."""
    with kernels_used() as used:
        yield
    missed = [f"{name}\n    from {callers}" for name, callers in used.items() if name not in compiled_ahead()]
    assert not missed, "Make these calls in interface/cli/rehearsals.py too:\n" + "\n".join(missed)


def called_from_python():
    """The kernels that any plain function of the package names."""
    found = set()
    layers = [importlib.import_module(f"hazardry.{name}") for name in ("core", "samplers", "baselines", "models")]
    # An editable install keeps the layers outside the package's own path.
    for info in {one for top in (hazardry, *layers) for one in pkgutil.walk_packages(top.__path__, f"{top.__name__}.")}:
        if info.name == "hazardry.__main__":
            continue
        module = importlib.import_module(info.name)
        for statement in ast.parse(Path(module.__file__).read_text(encoding="utf-8")).body:
            is_compiled = isinstance(statement, ast.FunctionDef) and (
                isinstance(getattr(module, statement.name), Kernel) or info.name.endswith(".lane_functions")
            )
            for node in () if is_compiled else ast.walk(statement):
                if isinstance(value := _named(node, module), Kernel):
                    found.add(f"{value.__module__}.{value.__name__}")
    return found


def _named(node, module):
    """What a name, or a name in another module, stands for."""
    if isinstance(node, ast.Attribute) and isinstance(owner := _named(node.value, module), ModuleType):
        return vars(owner).get(node.attr)
    return vars(module).get(node.id) if isinstance(node, ast.Name) else None
