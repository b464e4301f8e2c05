"""Compiled kernels are cached, and the cache never outlives the code."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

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


@pytest.mark.parametrize(
    ("statement", "call"),
    [
        ("from hazardry.core.family.callee import answer", "answer"),
        ("from hazardry.core.family import (\n    callee as other,\n)", "other.answer"),
        ("import hazardry.core.family.callee", "hazardry.core.family.callee.answer"),
    ],
)
def test_a_cached_kernel_follows_a_change_in_another_folder(tmp_path, statement, call):
    core = tmp_path / "hazardry" / "core"
    (core / "family").mkdir(parents=True)
    for folder in (core / "family", core, core.parent):
        (folder / "__init__.py").touch()
    shutil.copy(Path(jit.__file__), core)
    (core / "caller.py").write_text(CALLER.format(statement, call))

    def result_and_hits(value):
        (core / "family" / "callee.py").write_text(CALLEE.format(value))
        code = "from hazardry.core.caller import relay; print(relay(), len(relay.stats.cache_hits))"
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment).split()

    assert [result_and_hits(value) for value in (1, 1, 2)] == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]
