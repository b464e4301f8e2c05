"""Compiled kernels are cached, and the cache never outlives the code."""

import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba import TypingError

from hazardry.core import jit

CALLER = """from hazardry.core.jit import kernel
{}

@kernel
def relay():
    return {}()
"""
CALLEE = """from hazardry.core.jit import kernel

@kernel
def answer():
    return {}
"""


def package(folder, statement, call):
    """A small package with two kernels. Returns a function that sets the callee's value and runs the caller."""
    core = folder / "hazardry" / "core"
    (core / "family").mkdir(parents=True)
    for place in (core / "family", core, core.parent):
        (place / "__init__.py").touch()
    shutil.copy(Path(jit.__file__), core)
    (core / "caller.py").write_text(CALLER.format(statement, call))

    def result_and_hits(value, first=""):
        (core / "family" / "callee.py").write_text(CALLEE.format(value))
        code = f"{first}\nfrom hazardry.core.caller import relay; print(relay(), len(relay.stats.cache_hits))"
        environment = {name: text for name, text in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=folder, env=environment).split()

    return result_and_hits


@pytest.mark.parametrize(
    ("statement", "call"),
    [
        ("from hazardry.core.family.callee import answer", "answer"),
        ("from hazardry.core.family import (\n    callee as other,\n)", "other.answer"),
        ("import hazardry.core.family.callee", "hazardry.core.family.callee.answer"),
    ],
)
def test_a_cached_kernel_follows_a_change_in_another_folder(tmp_path, statement, call):
    result_and_hits = package(tmp_path, statement, call)
    assert [result_and_hits(value) for value in (1, 1, 2)] == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]


def test_a_full_disk_or_a_damaged_cache_costs_only_time(tmp_path):
    pytest.importorskip("resource")
    result_and_hits = package(tmp_path, "from hazardry.core.family.callee import answer", "answer")
    room_for_the_index_alone = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))"
    assert result_and_hits(1) == [b"1", b"0"]
    old_code = {path: path.read_bytes() for path in tmp_path.rglob("*.nbc")}
    assert result_and_hits(2, room_for_the_index_alone) == [b"2", b"0"]
    assert old_code == {path: path.read_bytes() for path in tmp_path.rglob("*.nbc")} != {}
    assert result_and_hits(2) == [b"2", b"0"]
    for path in tmp_path.rglob("*.nbi"):
        path.write_bytes(b"")
    assert [result_and_hits(2), result_and_hits(2)] == [[b"2", b"0"], [b"2", b"1"]]


@jit.inline
def _double(x):
    return 2 * x


@jit.kernel
def _quadruple(x):
    return _double(_double(x))


def test_kernels_call_a_copy_that_python_does_not():
    assert _quadruple(3) == 12
    assert not _double.signatures
    assert _double(3) == 6


@pytest.mark.parametrize("is_enabled", [False, True])
def test_compiling_leaves_the_garbage_collector_as_it_was_even_if_it_fails(is_enabled):
    (gc.enable if is_enabled else gc.disable)()
    try:
        with pytest.raises(TypingError):
            _quadruple(None)
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()


@pytest.mark.slow
def test_a_first_fit_says_that_it_compiles_unless_that_was_done_ahead(tmp_path):
    def errors(cache, *arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": os.fspath(tmp_path / cache), "HAZARDRY_QUIET": ""}
        return subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True).stderr

    script = "import hazardry as hz; hz.baselines.kaplan_meier('Surv(years, died) ~ ulcer', hz.datasets.melanoma())"
    assert errors("cold", "-c", script).count(b"compiling") == 1
    errors("warm", "-m", "hazardry", "compile", "--model", "kaplan-meier")
    assert errors("warm", "-c", script) == b""
