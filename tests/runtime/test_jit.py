"""A cache that cannot be read or written only costs a compilation."""

import errno
import os
import subprocess
import sys

import numba
import pytest
from numba.core import caching

from seqrcs._runtime import kernel


def twice(x):
    return 2 * x


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_an_empty_cache_file_is_replaced(tmp_path, pattern):
    assert kernel(twice)(2) == 4
    [file] = tmp_path.rglob(pattern)
    file.write_bytes(b"")
    assert kernel(twice)(2) == 4
    assert (again := kernel(twice))(2) == 4
    assert sum(again.stats.cache_hits.values()) == 1


def test_a_full_disk_does_not_stop_a_call(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    assert kernel(twice)(2) == 4


def test_kernels_call_blas_also_with_compiling_switched_off():
    program = (
        "import numpy as np, scipy.linalg, seqrcs;"
        "A = np.random.default_rng(0).standard_normal((42, 44));"
        "pivots = scipy.linalg.qr(A, pivoting=True)[2];"
        "assert all((seqrcs.core.qrcp(A, k).perm[:k] == pivots[:k]).all() for k in (5, 41))"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
