import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from oracles import DTYPES

matplotlib.use("Agg")

_common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=100, derandomize=True, **_common)
settings.register_profile("campaign", max_examples=5000, print_blob=True, **_common)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(params=DTYPES, ids=lambda dtype: dtype.__name__)
def dtype(request):
    return request.param


@pytest.fixture(scope="session")
def indian_pines():
    from tensorly.datasets import load_indian_pines

    return load_indian_pines().tensor
