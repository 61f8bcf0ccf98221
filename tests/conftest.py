import gc
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from oracles import DTYPES
from seqrcs._runtime import tuning
from seqrcs._runtime.blas_limits import single_threaded_blas
from seqrcs._runtime.tuning import tuned

matplotlib.use("Agg")

_common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=100, derandomize=True, **_common)
settings.register_profile("campaign", max_examples=5000, print_blob=True, **_common)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


def pytest_collection():
    """Imports and compiling leave millions of objects, which the collector would search often."""
    gc.set_threshold(20_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(params=DTYPES, ids=lambda dtype: dtype.__name__)
def dtype(request):
    return request.param


@pytest.fixture
def tune():
    """Return a function that changes figures of the tuning until the test ends."""
    with ExitStack() as stack:
        yield lambda **changes: stack.enter_context(tuned(replace(tuning(), **changes)))


@pytest.fixture
def small_cache(tune):
    """Let matrices of a moderate size take the routes of those that outgrow the cache."""
    tune(small_entries=2**16, small_work=2**22, uncached_entries=2**17)


@pytest.fixture(scope="session")
def indian_pines():
    from tensorly.datasets import load_indian_pines

    return load_indian_pines().tensor


@pytest.fixture(scope="module", autouse=True)
def serial_oracles(request):
    """Keep LAPACK's threads from fighting the other test process for the cores.

    A limit that another thread holds is hidden from the library, which so keeps its own workers.
    """
    if request.path.parent.name == "runtime":  # these tests watch the limits
        yield
        return
    with ThreadPoolExecutor(1) as other, ExitStack() as held:
        other.submit(held.enter_context, single_threaded_blas()).result()
        yield
        other.submit(held.close).result()
