"""`hazardry compile` leaves nothing to be compiled. `test_manual.py` holds each page's examples to that too."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
from test_saving import SAVED, predictions

import hazardry as hz
from hazardry import cli
from hazardry.cli import compiling, rehearsals
from hazardry.core.jit import cache
from hazardry.core.paths import accumulate
from kernel_use import called_from_python, compiled_ahead, compiles_nothing_more
from read_only import writing_only_in

COMPILE = ["compile", "--model", "kaplan-meier"]


@pytest.mark.slow
def test_every_kernel_that_python_calls_is_rehearsed():
    kernels = called_from_python()
    assert f"{accumulate.__module__}.accumulate" in kernels
    assert kernels - {signature.partition("(")[0] for signature in compiled_ahead()} == set()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
def test_saved_fits_of_every_format_compile_nothing_more():
    with compiles_nothing_more():
        for path in sorted(SAVED.glob("v*/*.nc")):
            predictions(hz.load(path))


@pytest.mark.slow
def test_the_check_notices_a_known_kernel_with_other_types():
    from hazardry.samplers.numeric.stream import subseed

    with compiles_nothing_more():
        subseed(1, 2)
    with pytest.raises(AssertionError, match=r"subseed\(int64, bool\)"), compiles_nothing_more():
        subseed(1, True)


@pytest.mark.slow
def test_a_first_fit_says_that_it_compiles_unless_that_was_done_ahead(tmp_path):
    def errors(folder, *arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": os.fspath(tmp_path / folder), "HAZARDRY_QUIET": ""}
        run = subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True, text=True)
        return run.stderr

    script = "import hazardry as hz; hz.baselines.kaplan_meier('Surv(years, died) ~ ulcer', hz.datasets.melanoma())"
    assert "hazardry: compiling" in errors("cold", "-c", script)
    assert "kaplan_meier: ready" in errors("warm", "-m", "hazardry", *COMPILE)
    assert errors("warm", "-c", script) == ""


@pytest.mark.slow
def test_a_user_with_nowhere_to_write_is_told_what_to_set():
    script = f"{writing_only_in()}\nfrom hazardry.cli import main\nsys.exit(main({COMPILE}))"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (1, f"hazardry: error: {cache.NOWHERE_TO_WRITE}\n")


@pytest.mark.slow
def test_code_that_could_not_be_kept_is_an_error(tmp_path):
    pytest.importorskip("resource")
    script = f"""
import resource, sys
from hazardry.cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
sys.exit(main({COMPILE}))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": os.fspath(tmp_path)}
    run = subprocess.run([sys.executable, "-B", "-c", script], env=environment, capture_output=True, text=True)
    assert run.returncode == 1
    assert "could not be kept" in run.stderr
    assert "File too large" in run.stderr


@pytest.mark.parametrize(("cores", "processes"), [(4, 4), (64, compiling.MOST_PROCESSES)])
def test_the_work_is_shared_among_the_cores(cores, processes, monkeypatch, capsys):
    pool, done = mock.Mock(return_value=ThreadPoolExecutor(1)), []
    monkeypatch.setattr("hazardry.replication.ProcessPoolExecutor", pool)
    monkeypatch.setattr("hazardry.replication.available_cores", lambda: cores)
    monkeypatch.setattr(rehearsals.Rehearsal, "run", lambda rehearsal: done.append(rehearsal))
    monkeypatch.setattr(cache, "failures", [])
    assert cli.main(["compile"]) == 0
    assert pool.call_args.args[0] == processes
    assert sorted(map(repr, done)) == sorted(map(repr, rehearsals.of(rehearsals.NAMES)))
    assert len({rehearsal.name for rehearsal in done[:4]}) == 4
    assert sorted(line.split(":")[0] for line in capsys.readouterr().err.splitlines()[1:]) == sorted(rehearsals.NAMES)
