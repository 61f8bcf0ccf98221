import itertools
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from types import FunctionType, SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from oracles import random
from seqrcs import select_columns
from seqrcs._runtime import blas_limits, threads
from seqrcs._runtime.threads import one_threaded_level, parallel_map, worker_count

A = random((40, 60_000))


def pick(seed):
    return select_columns(A, 20, f=1.1, rng=seed).indices.tolist()


def current_limits():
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
        assert set(current_limits()) == {3}


def test_the_last_call_to_leave_restores_the_limits_from_its_own_thread():
    before, entered, leave = current_limits(), threading.Event(), threading.Event()

    def outlast():
        with one_threaded_level():
            entered.set()
            leave.wait(60)

    other = threading.Thread(target=outlast)
    with one_threaded_level():
        assert set(current_limits()) == {1}
        other.start()
        entered.wait(60)
    leave.set()
    other.join()
    assert current_limits() == before


def test_a_per_thread_blas_is_limited_in_every_worker(monkeypatch):
    state = threading.local()
    library = blas_limits._Library(
        lambda: getattr(state, "limit", 2), lambda n: setattr(state, "limit", n), per_thread=True
    )
    monkeypatch.setattr(blas_limits, "_libraries", lambda: [library])
    with one_threaded_level():
        seen = parallel_map(lambda _: time.sleep(0.01) or library.get(), range(8))
    assert (set(seen), library.get()) == ({1}, 2)


@pytest.mark.parametrize("raises", [False, True])
def test_a_limit_in_another_thread_may_overlap_calls_in_any_order(raises):
    blas = ThreadpoolController().select(user_api="blas")  # kept, as scikit-learn keeps one
    before = [lib.num_threads for lib in blas.lib_controllers]
    blocks = [one_threaded_level, lambda: blas.limit(limits=max(before) + 1 if raises else 1)]
    stacks, is_inside = [ExitStack(), ExitStack()], [False, False]

    def step(who):
        if is_inside[who]:
            stacks[who].close()
        else:
            stacks[who].enter_context(blocks[who]())
        is_inside[who] = not is_inside[who]

    with ThreadPoolExecutor(1) as ours, ThreadPoolExecutor(1) as other:
        for turns in itertools.combinations(range(8), 4):  # each enters and leaves twice
            for turn in range(8):
                who = turn in turns
                (other if who else ours).submit(step, who).result()
            assert [lib.num_threads for lib in blas.lib_controllers] == before, turns


@pytest.fixture
def listed(monkeypatch):
    """The BLAS libraries that threadpoolctl finds, on a machine of eight cores."""
    found = SimpleNamespace(lib_controllers=[], select=lambda user_api: found)
    monkeypatch.setattr(blas_limits, "ThreadpoolController", lambda: found)
    monkeypatch.setattr(blas_limits, "_libraries", cache(blas_limits._libraries.__wrapped__))
    monkeypatch.setattr(threads, "_usable_cores", lambda: 8)
    monkeypatch.setattr(threads, "_quotas", list)
    return found.lib_controllers


class Mkl:
    """A thread's own limit overrides the global one, unless it is 0."""

    internal_api = "mkl"

    def __init__(self, everywhere, own=0, threading_layer="intel"):
        self.everywhere, self.own, self.threading_layer = everywhere, own, threading_layer

    def get_num_threads(self):
        return self.own or self.everywhere

    def set_num_threads(self, limit):
        previous, self.own = self.own, limit
        return previous


def serial_openblas():
    return SimpleNamespace(
        internal_api="openblas",
        threading_layer="disabled",
        dynlib=None,
        get_num_threads=lambda: 1,
        set_num_threads=lambda _: None,
    )


@one_threaded_level()
def workers():
    return worker_count()


@pytest.mark.parametrize("serial", [serial_openblas(), Mkl(1, threading_layer="sequential")])
@pytest.mark.parametrize(("others", "expected"), [([Mkl(6), Mkl(4)], 4), ([], 1)])
def test_a_serial_blas_counts_only_if_there_is_no_other(listed, serial, others, expected):
    listed += [serial, *others]
    assert workers() == expected


@pytest.mark.parametrize(("own", "expected"), [(0, 6), (3, 3)])
def test_mkl_is_left_as_it_was(listed, own, expected):
    listed.append(mkl := Mkl(6, own))
    with one_threaded_level():
        assert (mkl.get_num_threads(), worker_count()) == (1, expected)
    assert mkl.own == own


@pytest.mark.parametrize(
    ("omp", "veclib", "expected"),
    [("3", "", 3), (" 4,2", "", 4), ("5", "2", 2), ("64", "", 8), ("0", "many", 8), ("", "", 8)],
)
def test_the_environment_limits_a_blas_that_is_not_listed(
    listed, monkeypatch, omp, veclib, expected
):
    monkeypatch.setenv("OMP_NUM_THREADS", omp)
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", veclib)
    assert workers() == expected


def test_a_cpu_quota_limits_the_workers(listed, monkeypatch):
    listed.append(Mkl(8))
    monkeypatch.setattr(threads, "_quotas", lambda: [5, 3])
    assert workers() == 3


def test_a_map_finishes_where_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_pool", cache(threads._Workers))
    monkeypatch.setattr(threads, "worker_count", lambda: 4)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert parallel_map(abs, range(-9, 0)) == list(range(9, 0, -1))


def test_calls_work_after_the_main_thread_has_ended():
    script = """
import atexit, threading
import numpy as np
import seqrcs
seqrcs._runtime.threads.worker_count = lambda: 2
A = np.random.default_rng(0).standard_normal((40, 40_000))
def pick(): print(seqrcs.select_columns(A, 3, rng=0).indices)
pick()
atexit.register(pick)
threading.Thread(target=lambda: (threading.main_thread().join(), pick())).start()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True, timeout=300
    )
    lines = done.stdout.splitlines()
    assert lines == lines[:1] * 3 != [], done.stderr


def test_an_interrupt_stops_the_workers_and_restores_the_limits():
    before, started = current_limits(), []

    def work(item):
        started.append(item)
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt), one_threaded_level():
        parallel_map(work, range(10_000))
    assert len(started) < 10_000
    assert current_limits() == before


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
from seqrcs.core._pivot.kernels import pivot
print(seqrcs.select_columns([[1, 0, 3], [0, 2, 0]], 2).indices, pivot.stats.cache_path)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "[2 1] None"


def test_threadpoolctl_has_its_own_functions_back_after_a_call():
    def wrappers():
        handles = [library.dynlib for library in ThreadpoolController().lib_controllers]
        return [v for h in handles for v in vars(h).values() if isinstance(v, FunctionType)]

    with threads.one_threaded_level():
        assert wrappers()
    assert not wrappers()
