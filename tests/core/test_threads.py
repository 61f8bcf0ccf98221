import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from oracles import random
from seqrcs import select_columns
from seqrcs.core import _blas_limits
from seqrcs.core._threads import one_threaded_level, parallel_map

A = random((40, 40_000))


def pick(seed):
    return select_columns(A, 20, f=1.1, rng=seed).indices.tolist()


def blas_limits():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_the_thread_count_does_not_change_the_selection():
    with threadpool_limits(1):
        serial = pick(0)
    assert pick(0) == serial


def test_rng_follows_spec_7():
    assert pick(np.random.default_rng(4)) == pick(np.random.SeedSequence(4)) == pick(4)
    generator = np.random.default_rng(4)
    pick(generator)
    assert generator.random() != np.random.default_rng(4).random()


def test_concurrent_calls_agree_and_leave_the_limits_alone():
    expected = [pick(seed) for seed in range(12)]
    with threadpool_limits(3):
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(pick, range(12))) == expected
        assert set(blas_limits()) == {3}


def test_the_last_call_to_leave_restores_the_limits_from_its_own_thread():
    before, entered, leave = blas_limits(), threading.Event(), threading.Event()

    def outlast():
        with one_threaded_level():
            entered.set()
            leave.wait(60)

    other = threading.Thread(target=outlast)
    with one_threaded_level():
        assert set(blas_limits()) == {1}
        other.start()
        entered.wait(60)
    leave.set()
    other.join()
    assert blas_limits() == before


def test_a_per_thread_blas_is_limited_in_every_worker(monkeypatch):
    state = threading.local()
    library = _blas_limits._Library(
        lambda: getattr(state, "limit", 2), lambda n: setattr(state, "limit", n), per_thread=True
    )
    monkeypatch.setattr(_blas_limits, "_libraries", lambda: [library])
    with one_threaded_level():
        seen = parallel_map(lambda _: time.sleep(0.01) or library.get(), range(8))
    assert (set(seen), library.get()) == ({1}, 2)


def test_an_interrupt_stops_the_workers_and_restores_the_limits():
    before, started = blas_limits(), []

    def work(item):
        started.append(item)
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt), one_threaded_level():
        parallel_map(work, range(10_000))
    assert len(started) < 10_000
    assert blas_limits() == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_can_select():
    expected = pick(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(pick, [0]).get(timeout=120) == expected


def test_kernels_run_where_no_cache_can_be_written():
    script = """
from numba.core import caching
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
import seqrcs
from seqrcs.core._pivot_kernels import pivot_among
print(seqrcs.select_columns([[1, 0, 3], [0, 2, 0]], 2).indices, pivot_among.stats.cache_path)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "[2 1] None"
