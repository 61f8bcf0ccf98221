"""An optimizer for PySensors' ``SSPOR``."""

from dataclasses import replace
from typing import Any, Self, SupportsIndex

import numpy as np
import scipy.linalg

from .._inputs.arguments import check_count, check_rng
from .._inputs.arrays import as_source
from .._inputs.axes import kept, labels_at
from .._inputs.labels import matrix_axis
from .._inputs.point_arguments import check_amounts, check_constraints
from .._runtime import NO_INDICES, Array, Indices, require
from .._runtime.noise import noise_floor
from ..applications import deim, pod_deim
from ..applications.deim._points import cost_weights

require("pysensors", "seqrcs.interop.pysensors", extra="pysensors", package="python-sensors")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

__all__ = ["SensorOptimizer"]


class _Ranking(np.ndarray[Any, Any]):
    """Sensors in an order that ``SSPOR.fit`` cannot shuffle.

    SSPOR assumes that a ranking means nothing past the number of modes, and overwrites that part
    with a permutation of itself. Here it holds the extra sensors first and the forbidden last, so
    that one assignment is ignored. Everything else is left to a plain view of the array, so that
    no result, copy or pickle has this type.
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
        return np.asarray(self)[key]

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_") or name == "shuffled_from":
            return super().__getattribute__(name)
        return getattr(np.asarray(self), name)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return getattr(ufunc, method)(*_plain(inputs), **_plain(kwargs))

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return super().__array_function__(func, types, _plain(args), _plain(kwargs))

    def __array_wrap__(self, *args: Any, **kwargs: Any) -> Any:
        return np.asarray(self).__array_wrap__(*args, **kwargs)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __copy__(self) -> Any:
        return np.array(self)

    def __deepcopy__(self, memo: Any) -> Any:
        return np.array(self)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if type(value) is dict:
        return {name: _plain(item) for name, item in value.items()}
    return np.asarray(value) if isinstance(value, _Ranking) else value


class SensorOptimizer(BaseEstimator):
    """Rank sensors with `deim`, for ``pysensors.SSPOR(optimizer=SensorOptimizer(...))``.

    The ranking lists the chosen sensors from the most useful down, then the other allowed ones at
    random, then the forbidden ones. Give SSPOR an `n_sensors`, or it takes them all.

    Fewer sensors than modes cannot determine every mode, so the first sensors serve the strong
    ones. An orthonormal basis shows no strengths, and is taken to list its strongest modes first.
    Modes that vanish on all allowed sensors are left out.

    Parameters
    ----------
    n_sensors : int, optional
        How many sensors to choose with care; SSPOR does not pass its own number on. The default
        is twice the number of modes, in an order that suits a smaller number too.
    f, include, exclude, costs
        As in `deim`.
    rng : int or numpy.random.Generator, optional
        SSPOR does not pass its seed on either, so without one every fit gives the same ranking.

    Attributes
    ----------
    pivots_ : ndarray of int
        The ranking.
    interpolation_ : Interpolation
        The result for the head of the ranking, which has enough sensors to determine the modes.
        Its certificate counts sensors that were chosen for the strong modes as forced.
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
        axis = matrix_axis(basis_matrix, 0)
        forced, forbidden = check_constraints(self.include, self.exclude, None, n, axis)
        costs = self.costs
        costs = None if costs is None else check_amounts("costs", costs, n, axis, forbidden)
        wanted = 2 * self._n_modes if self.n_sensors is None else self.n_sensors
        count = max(check_count("n_sensors", wanted, 1), self._n_modes + len(forced))
        count = min(count, n - len(forbidden))
        weights = np.ones(n) if costs is None else cost_weights(costs)
        weights[forbidden] = 0
        rng = check_rng(0 if self.rng is None else self.rng)

        pod = pod_deim(basis_matrix, rng=rng)
        assert pod.singular_values is not None
        modes = _visible_modes(np.asarray(pod.basis), weights)
        rank, strengths = modes.shape[1], pod.singular_values[: pod.basis.shape[1]]
        is_orthonormal = len(strengths) == self._n_modes and strengths[-1] > 0.999 * strengths[0]
        may_be_few = self.n_sensors is None or wanted < rank
        if is_orthonormal:  # the POD has lost the order of the modes
            rows = as_source(basis_matrix, transposed=True).take(np.arange(n)).T
        else:
            rows = np.asarray(pod.basis) * strengths
        rows = rows / strengths[0] * weights[:, None]

        # Sensors of maximal volume suit all modes together, and need not hold the best few for
        # the strong ones. With no number given, half go to either purpose.
        leading = forced
        if may_be_few and not is_orthonormal:
            n_leading = rank // 2 if self.n_sensors is None else wanted
            leading = _pivots(rows, forced, np.flatnonzero(weights), n_leading)
        points = deim(
            modes, count, f=self.f, include=leading, exclude=forbidden, costs=costs, rng=rng
        )
        if may_be_few or not is_orthonormal:
            spanning = points.indices[: len(leading) + rank - _span(rows[leading]).shape[1]]
            if is_orthonormal:
                head = _leading_modes_first(rows, leading, spanning)
            else:
                head = _pivots(rows, leading, spanning, len(spanning))
            order = np.concatenate([head, points.indices[len(head) :]])
            points = replace(deim(modes, include=order, rng=rng), certificate=points.certificate)
        self.interpolation_ = replace(
            points,
            singular_values=pod.singular_values,
            labels=labels_at(axis, points.indices),
            _axis=kept(axis, points.indices),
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


def _visible_modes(modes: Array, weights: Array) -> Array:
    """Drop the combinations of orthonormal modes that no allowed sensor tells from noise."""
    # A direction of strength s has a row of at least s / sqrt(n), which `deim` must still resolve.
    floor = noise_floor(modes.shape[1], modes.dtype) * np.sqrt(len(modes))
    if weights.min() > floor:
        return modes
    _, sigma, Vh = np.linalg.svd(np.linalg.qr(modes * weights[:, None], mode="r"))
    if sigma[0] <= floor:
        raise ValueError(
            "the basis is zero on all the sensors that exclude and costs leave; allow more sensors"
        )
    return modes if sigma[-1] > floor else modes @ Vh[sigma > floor].conj().T.astype(modes.dtype)


def _span(rows: Array) -> Array:
    """Return orthonormal columns V for which ``rows @ V @ V^H`` is `rows`."""
    return np.asarray(scipy.linalg.orth(rows.conj().T) if len(rows) else rows.T)


def _residuals(rows: Array, taken: Indices, candidates: Indices) -> Array:
    V = _span(rows[taken])
    return np.asarray(rows[candidates] - rows[candidates] @ V @ V.conj().T)


def _pivots(rows: Array, taken: Indices, candidates: Indices, total: int) -> Indices:
    """Extend `taken` to `total` rows, each time by the candidate farthest from their span."""
    if total <= len(taken):
        return taken
    candidates = np.setdiff1d(candidates, taken)
    residuals = _residuals(rows, taken, candidates)
    order = scipy.linalg.qr(residuals.T, overwrite_a=True, mode="r", pivoting=True)[1]
    return np.concatenate([taken, candidates[order[: total - len(taken)]]])


def _leading_modes_first(rows: Array, taken: Indices, candidates: Indices) -> Indices:
    """Order the candidates after `taken` by what they add, if mode j has the strength 1 / j."""
    candidates = np.setdiff1d(candidates, taken)
    residuals = _residuals(rows, taken, candidates)
    variances, order = 1 / np.arange(1.0, rows.shape[1] + 1) ** 2, NO_INDICES
    for _ in candidates:
        gains = np.abs(residuals) ** 2 @ variances
        gains[order] = -1
        order = np.append(order, gains.argmax())
        residuals = _residuals(residuals, order[-1:], np.arange(len(candidates)))
    return np.concatenate([taken, candidates[order]])
