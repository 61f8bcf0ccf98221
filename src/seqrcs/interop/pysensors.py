"""An optimizer for PySensors' ``SSPOR``."""

from typing import Any, Self

import numpy as np

from ..applications import pod_deim
from ..core._arguments import check_count, check_indices, check_rng
from ..core._optional import require
from ..core._types import Indices

require("pysensors", "seqrcs.interop.pysensors", extra="pysensors", package="python-sensors")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

__all__ = ["SensorOptimizer"]


class _Ranking(np.ndarray[Any, Any]):
    """Sensors in an order that ``SSPOR.fit`` cannot shuffle.

    SSPOR assumes that a ranking means nothing past the number of modes, and overwrites that part
    with a permutation of itself. Here it holds the extra sensors first and the forbidden last, so
    that one assignment is ignored.
    """

    shuffled_from: int | None = None

    def __setitem__(self, key: Any, value: Any) -> None:
        is_tail = isinstance(key, slice) and key == slice(self.shuffled_from, None)
        if is_tail and self.shuffled_from is not None:
            self.shuffled_from = None
            if np.array_equal(np.sort(value), np.sort(self[key])):
                return
        super().__setitem__(key, value)

    def __getitem__(self, key: Any) -> Any:
        return self.view(np.ndarray)[key]


class SensorOptimizer(BaseEstimator):
    """Rank sensors with `deim`, for ``pysensors.SSPOR(optimizer=SensorOptimizer(...))``.

    The ranking lists the chosen sensors from the most useful down, then the other allowed ones at
    random, then the forbidden ones. Give SSPOR an `n_sensors`, or it takes them all.

    Parameters
    ----------
    n_sensors : int, optional
        How many sensors to choose with care; SSPOR does not pass its own number on. The default
        is twice the number of modes.
    f, include, exclude, costs, rng
        As in `deim`.

    Attributes
    ----------
    pivots_ : ndarray of int
        The ranking.
    interpolation_ : Interpolation
        The result for the carefully chosen sensors.
    """

    def __init__(
        self,
        n_sensors: int | None = None,
        *,
        f: float = 1.05,
        include: Any = (),
        exclude: Any = (),
        costs: Any = None,
        rng: Any = None,
    ) -> None:
        self.n_sensors = n_sensors
        self.f = f
        self.include = include
        self.exclude = exclude
        self.costs = costs
        self.rng = rng

    def fit(self, basis_matrix: Any) -> Self:
        """Rank the rows of a (n_features, n_modes) basis, whose columns may be dependent."""
        n, self._n_modes = np.shape(basis_matrix)
        forced = check_indices("include", self.include, n, grid=True)
        forbidden = np.unique(check_indices("exclude", self.exclude, n, distinct=False, grid=True))
        wanted = 2 * self._n_modes if self.n_sensors is None else self.n_sensors
        count = max(check_count("n_sensors", wanted, 1), self._n_modes + len(forced))
        rng = check_rng(self.rng)
        self.interpolation_ = pod_deim(
            basis_matrix,
            n_points=min(count, n - len(forbidden)),
            f=self.f,
            include=forced,
            exclude=forbidden,
            costs=self.costs,
            rng=rng,
        )
        chosen = self.interpolation_.indices
        others = np.setdiff1d(np.arange(n), np.concatenate([chosen, forbidden]))
        self.pivots_ = np.concatenate([chosen, rng.permutation(others), forbidden])
        return self

    def get_sensors(self) -> Indices:
        """Return all sensors, ranked."""
        check_is_fitted(self, "pivots_")
        ranking = self.pivots_.copy().view(_Ranking)
        ranking.shuffled_from = self._n_modes
        return ranking
