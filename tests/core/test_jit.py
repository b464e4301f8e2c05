"""Compiled kernels are cached, and the cache never outlives the code."""

import gc
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from numba import TypingError

from hazardry.core import files, jit
from hazardry.core.jit import announcing
from read_only import writing_only_in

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
    shutil.copytree(Path(jit.__file__).parent, core / "jit", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(Path(files.__file__), core)
    (core / "caller.py").write_text(CALLER.format(statement, call))

    def result_and_hits(value, first="", **variables):
        (core / "family" / "callee.py").write_text(CALLEE.format(value))
        code = f"{first}\nfrom hazardry.core.caller import relay; print(relay(), len(relay.stats.cache_hits))"
        environment = {name: text for name, text in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        environment |= {"HOME": os.fspath(folder / "home"), "XDG_CACHE_HOME": ""} | variables
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=folder, env=environment).split()

    return result_and_hits


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_full_disk_or_a_damaged_cache_costs_only_time(tmp_path):
    pytest.importorskip("resource")
    result_and_hits = package(tmp_path, "from hazardry.core.family.callee import answer", "answer")
    little_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))"
    assert result_and_hits(1) == [b"1", b"0"]
    old_code = {path: path.read_bytes() for path in tmp_path.rglob("*.nbc")}
    assert result_and_hits(2, little_room) == [b"2", b"0"]
    assert old_code == {path: path.read_bytes() for path in tmp_path.rglob("*.nbc")} != {}
    assert result_and_hits(2) == [b"2", b"0"]
    for damaged in (lambda code: b"", lambda code: code[:-2000] + bytes(500) + code[-1500:]):
        for path in tmp_path.rglob("*.nbc"):
            path.write_bytes(damaged(path.read_bytes()))
        assert [result_and_hits(2), result_and_hits(2)] == [[b"2", b"0"], [b"2", b"1"]]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="the user's cache is found through HOME")
def test_an_install_that_cannot_be_written_to_is_read_and_the_users_cache_takes_the_rest(tmp_path):
    result_and_hits = package(tmp_path, "from hazardry.core.family.callee import answer", "answer")
    nowhere, at_home, chosen = writing_only_in(), writing_only_in(tmp_path / "home"), os.fspath(tmp_path / "home")
    assert result_and_hits(1) == [b"1", b"0"]
    assert result_and_hits(1, nowhere) == result_and_hits(1, at_home, NUMBA_CACHE_DIR=chosen) == [b"1", b"1"]
    assert result_and_hits(2, nowhere) == [b"2", b"0"]
    assert [result_and_hits(2, at_home), result_and_hits(2, at_home)] == [[b"2", b"0"], [b"2", b"1"]]


@pytest.mark.slow
def test_kernels_run_on_a_numba_whose_private_parts_have_changed(tmp_path):
    result_and_hits = package(tmp_path, "from hazardry.core.family.callee import answer", "answer")
    changed = (
        "import numba; from numba.core import compiler, cpu; "
        "del compiler.CompileResult._rebuild, compiler.CompileResult._reduce, cpu.CPUTargetOptions"
    )
    assert [result_and_hits(1), result_and_hits(1, changed), result_and_hits(2, changed)] == [
        [b"1", b"0"],
        [b"1", b"0"],
        [b"2", b"0"],
    ]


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


def test_a_kernel_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(_quadruple)) is _quadruple


def test_each_wait_for_the_compiler_is_announced_once(monkeypatch, capsys):
    def compile_at(second):
        now[0] = second
        jit.kernel(lambda: _double(second))()  # a closure, which is never cached
        return capsys.readouterr().err.count("hazardry: compiling")

    now = [0]
    monkeypatch.delenv("HAZARDRY_QUIET")
    monkeypatch.setattr(jit, "notice", announcing.Notice())
    monkeypatch.setattr(announcing, "time", SimpleNamespace(monotonic=lambda: now[0]))
    assert [compile_at(second) for second in (0, 1, 60)] == [1, 0, 1]
