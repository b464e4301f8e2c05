"""`replicate`: the same results on any executor, resuming, and failures that are counted."""

import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import hazardry as hz
from hazardry import replication


def mean_and_draws(rng):
    draws = rng.normal(size=3)
    return {"mean": draws.mean(), "draws": draws}


def run(function=mean_and_draws, n=12, executor=None, **options):
    with ThreadPoolExecutor(1) as thread:
        return hz.replicate(function, n, random_seed=5, executor=executor or thread, progressbar=False, **options)


@pytest.mark.slow
def test_results_do_not_depend_on_the_executor():
    expected = run().results
    assert expected["mean"].nunique() == 12
    assert run().array("draws").shape == (12, 3)
    pd.testing.assert_frame_equal(hz.replicate(mean_and_draws, 12, random_seed=5, progressbar=False).results, expected)
    with ThreadPoolExecutor(3) as threads:
        pd.testing.assert_frame_equal(run(executor=threads).results, expected)


@pytest.mark.parametrize(("platform", "cores", "workers"), [("win32", 64, 61), ("linux", 64, 64), ("linux", 128, 100)])
def test_the_default_pool_has_as_many_processes_as_the_system_allows(platform, cores, workers, monkeypatch):
    pool = mock.Mock(return_value=ThreadPoolExecutor(1))
    monkeypatch.setattr(replication, "ProcessPoolExecutor", pool)
    monkeypatch.setattr(replication, "available_cores", lambda: cores)
    monkeypatch.setattr(replication, "sys", mock.Mock(platform=platform))
    assert len(hz.replicate(lambda rng: {"x": 1}, 100, random_seed=1, progressbar=False).results) == 100
    assert pool.call_args.args[0] == workers


def test_a_stopped_study_resumes(tmp_path):
    calls, checkpoint = [], tmp_path / "study.jsonl"

    def counted(rng):
        calls.append(1)
        return mean_and_draws(rng)

    run(counted, 7, checkpoint=checkpoint)
    checkpoint.write_bytes(checkpoint.read_bytes()[:-9])  # stopped in the middle of writing the seventh
    pd.testing.assert_frame_equal(run(counted, checkpoint=checkpoint).results, run().results)
    assert len(calls) == 7 + 6
    before = checkpoint.read_bytes()
    with pytest.raises(hz.DataError, match="not a checkpoint of"):
        run(checkpoint=checkpoint)
    assert checkpoint.read_bytes() == before


def test_failures_are_counted_and_shown(tmp_path):
    def fragile(rng):
        return {"root": float(np.linalg.cholesky([[mean_and_draws(rng)["mean"]]])[0, 0])}

    negative = np.flatnonzero(run().results["mean"] < 0).tolist()
    for _ in range(2):  # and again when they come from the checkpoint
        with pytest.warns(
            hz.FailedReplicationWarning, match=f"{len(negative)} failed\nreplication {negative[0]}: LinAlgError"
        ):
            study = run(fragile, checkpoint=tmp_path / "study.jsonl")
        assert (list(study.failures), len(study.results)) == (negative, 12 - len(negative))


def dies_once(marker, rng):
    result = mean_and_draws(rng)
    if result["mean"] > 0.3 and not marker.exists():
        marker.write_text(str(os.getpid()))
        os._exit(1)
    return result


def test_what_a_broken_pool_lost_is_run_again_on_resuming(tmp_path):
    function, checkpoint = partial(dies_once, tmp_path / "died"), tmp_path / "study.jsonl"
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.warns(hz.FailedReplicationWarning, match="BrokenProcessPool"),
    ):
        run(function, executor=pool, checkpoint=checkpoint)
    pd.testing.assert_frame_equal(run(function, checkpoint=checkpoint).results, run().results)


@pytest.fixture
def cluster(tmp_path):
    from distributed import LocalCluster

    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, silence_logs=50, local_directory=tmp_path, **addresses
    ) as started:
        yield started


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(cluster, tmp_path):
    with cluster.get_client() as client:
        workers = set(client.run(os.getpid).values())
        study = run(partial(dies_once, tmp_path / "died"), executor=client.get_executor(pure=False))
    assert int((tmp_path / "died").read_text()) in workers
    pd.testing.assert_frame_equal(study.results, run().results)


@pytest.fixture
def _own_imports(monkeypatch):
    """The scheduler lives in this process, and imports what a study uploads from a folder that is later removed."""
    names = {path.stem for path in (Path(__file__).parents[2] / "case_studies").iterdir()}

    def taken_out():
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in names}

    monkeypatch.setattr(sys, "path", list(sys.path))
    before = taken_out()
    yield
    taken_out()
    sys.modules.update(before)


@pytest.mark.slow
@pytest.mark.usefixtures("_own_imports")
def test_a_case_study_gives_the_same_table_on_a_cluster(cluster, tmp_path):
    script = Path(__file__).parents[2] / "case_studies" / "default_coverage.py"
    for name, where in {"local": ["--workers", "1"], "dask": ["--scheduler", cluster.scheduler_address]}.items():
        options = ["--quick", "--parts", "additive", "--out", tmp_path / name, *where]
        subprocess.run([sys.executable, script, *options], check=True)
    assert (tmp_path / "dask" / "additive.md").read_text() == (tmp_path / "local" / "additive.md").read_text()
