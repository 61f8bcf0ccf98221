"""What the estimators share."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_random_state

from ..._inputs.arrays import read_unmasked
from ..._inputs.readers import storage_of


def unmasked(X: Any, name: str = "X") -> Any:
    """Refuse masked entries and fill values, which scikit-learn would take for numbers."""
    return X if storage_of(X).is_sparse or hasattr(X, "columns") else read_unmasked(X, name)


def seed_from(random_state: Any) -> Any:
    """Turn scikit-learn's `random_state` into an `rng`. None draws from NumPy's global state."""
    seed = check_random_state(None) if random_state is None else random_state
    return seed.randint(2**31) if isinstance(seed, np.random.RandomState) else seed
