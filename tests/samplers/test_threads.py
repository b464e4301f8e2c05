"""Work in threads keeps BLAS to one thread, and gives the user's setting back."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from hazardry.samplers import threads


def blas_threads():
    return {library["num_threads"] for library in threads._blas().info()}


@pytest.fixture
def _three_blas_threads():
    if not blas_threads():
        pytest.skip("this BLAS has no setting")
    with threadpool_limits(3, "blas"):
        yield
        assert blas_threads() == {3}


@pytest.mark.usefixtures("_three_blas_threads")
@pytest.mark.parametrize("cores", [1, 2])
def test_the_limit_holds_during_the_work_and_ends_after_an_error(cores):
    assert threads.in_threads(lambda _: blas_threads(), range(2), cores) == [{1}, {1}]
    with pytest.raises(ZeroDivisionError):
        threads.in_threads(lambda k: 1 // k, range(2), cores)


@pytest.mark.usefixtures("_three_blas_threads")
def test_a_call_from_another_thread_leaves_the_setting_alone():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(threads.in_threads, lambda _: blas_threads(), [0], 1).result() == [{3}]


@pytest.mark.parametrize(("length", "multiple"), [(1, 1), (30_000, 1), (30_000, 16), (1e9, 1)])
def test_batches_cover_the_draws_in_order(length, multiple):
    batches = threads.in_batches(np.arange(100).__getitem__, 100, length, multiple)
    assert np.concatenate(batches).tolist() == list(range(100))
    assert not any(len(batch) % multiple for batch in batches[:-1])
