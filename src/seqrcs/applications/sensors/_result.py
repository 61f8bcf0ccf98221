"""The result of `place_sensors`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from ..._inputs.arrays import read_with_mask
from ..._inputs.axes import names_on, part_of
from ..._inputs.entries import raise_bad_entry, working_dtype
from ..._inputs.labels import Choice, flattened_axis, in_order
from ..._inputs.matching import Mismatch
from ..._inputs.readers import axes_of, pandas, xarray
from ..._inputs.readers.base import Axis
from ..._inputs.times import time_axis
from ..._runtime import Array, Indices, abbreviate, require_memory, warn
from ..._runtime.blocks import adjoint, chunk_width, ranges
from ..._runtime.lazy import lazy


@dataclass(frozen=True, eq=False)
class Sensors:
    """Sensors on a grid, and the map from their readings back to the field.

    Attributes
    ----------
    indices : (n_sensors,) ndarray of int
        Flat positions on the whole grid, in C order: the forced ones, then from the most useful.
    coordinates : dict, tuple or Index
        What picks the sensors out of the data. For a DataArray, the labels along each dimension,
        as in ``fields.sel(coordinates)``. For an array, the indices along each axis, as in
        ``fields[:, *coordinates]``. For a DataFrame, the column labels.
    expected_errors : (n_sensors,) ndarray
        Entry i is the weighted root mean square error to expect from ``indices[:i + 1]``, in the
        units of the field. It is that for fields beyond the record; those between the snapshots of
        a transient or a sorted sweep may be rebuilt far better.
    """

    indices: Indices
    coordinates: Any
    expected_errors: Array
    _std: Any  # of the caller's type, so it also describes the grid
    _cells: Indices
    _mean: Array
    _factor: Array  # the lower Cholesky factor of the readings' covariance
    _patterns: Array  # _factor @ _patterns is their covariance with each cell

    def __post_init__(self) -> None:
        labels = self.coordinates
        is_integer = pandas.is_index(labels) and str(labels.dtype).startswith(("int", "uint"))
        if is_integer and not np.array_equal(labels, self.indices):
            vars(self)["coordinates"] = pandas.marked(labels)  # or `include` would take positions

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_axis"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        return (
            f"Sensors(indices={abbreviate(self.indices)}, grid={self._std.shape}, "
            f"expected_error={self.expected_errors[-1]:.4g})"
        )

    def std(self) -> Any:
        """Return a map of the error's standard deviation when all the sensors report.

        It includes what the snapshots cannot explain, and is NaN where there is no cell.
        """
        return self._std.copy()

    def reconstruct(self, readings: Any) -> Any:
        """Return the expected field for (n_sensors,) readings, or fields for (n_times, n_sensors).

        A NaN or masked reading is left out, and with none left the result is the mean field. If
        the snapshots were a DataArray, so is the result, with the times of labelled readings.
        Those are matched with the sensors by label, and may cover further stations.
        """
        values, times = self._ordered(readings)
        anomalies = np.atleast_2d(values) - self._mean[self._cells.searchsorted(self.indices)]
        dtype = self._patterns.dtype
        dtype = np.result_type(dtype, np.complex64) if values.dtype.kind == "c" else dtype
        innovations = self._innovations(anomalies)

        shape = (len(anomalies), self._std.size)
        require_memory("the fields", shape, dtype, "pass fewer times at once")
        fields = np.full(shape, np.nan, dtype)
        for part in ranges(len(self._cells), chunk_width(max(anomalies.shape))):
            fields[:, self._cells[part]] = self._mean[part] + innovations @ self._patterns[:, part]
        fields = fields.reshape(*values.shape[:-1], *self._std.shape)
        return xarray.on_grid(fields, self._std, times) if xarray.knows(self._std) else fields

    def _innovations(self, anomalies: Array) -> Array:
        """Return the weight of each pattern, with one solve for each set of working sensors."""
        innovations = np.zeros(anomalies.shape, np.result_type(anomalies, self._factor))
        sets, which = np.unique(~np.isnan(anomalies), axis=0, return_inverse=True)
        for number, works in enumerate(sets):
            if works.any():
                times = np.flatnonzero(which == number)
                Q, R = np.linalg.qr(adjoint(self._factor[works]))
                solved = scipy.linalg.solve_triangular(R, anomalies[times][:, works].T, trans="T")
                innovations[times] = solved.T @ adjoint(Q)
        return innovations

    @lazy
    def _axis(self) -> Axis | None:
        """The sensors' labels. Finding them spans the whole grid, so it is done once."""
        if xarray.knows(self._std) and (cells := flattened_axis(self._std)):
            return part_of(cells, self.indices)
        labels = self.coordinates if hasattr(self.coordinates, "dtype") else None
        return Choice.of(self.indices, None, None, labels).axis

    def _choice(self) -> Choice:
        return Choice(self.indices, self._std.size, self._axis)

    def _ordered(self, readings: Any) -> tuple[Array, Axis | None]:
        """Return the readings with the sensors last and in order, and their axis of time."""
        axes, count = axes_of(readings), len(self.indices)
        sensors = self._axis if axes else None
        names = {"sensor", *(names_on(sensors) if sensors else ())}
        is_named = [bool(names & {axis.name, *names_on(axis)}) for axis in axes]
        is_transposed = len(axes) == 2 and (time_axis(axes) == 1 or is_named == [True, False])
        side = 0 if is_transposed else len(axes) - 1
        sensors = sensors and self._as_numbered(axes[side], sensors)
        try:
            readings = in_order("readings", readings, side, sensors, picks=True)
        except Mismatch as mismatch:
            if not mismatch.missing:
                raise
            raise ValueError(
                f"readings lacks the sensor at {mismatch.missing[0]!r}; select them with "
                "coordinates, with NaN for one that did not report, or pass readings.values to go "
                "by position"
            ) from None
        values = read_with_mask(readings, "readings")
        values = np.ma.filled(values.astype(working_dtype(values.dtype, "readings")), np.nan)
        for position in np.argwhere(np.isinf(values))[:1]:
            raise_bad_entry("readings", "infinity", tuple(position))
        values = values.T if is_transposed else values
        if values.ndim not in (1, 2) or values.shape[-1] != count:
            raise ValueError(
                f"readings has shape {values.shape}; pass ({count},) or (n_times, {count}), in the "
                "order of indices and with NaN for a sensor that did not report"
            )
        return values, axes[1 - side] if len(axes) == 2 else None

    def _as_numbered(self, side: Axis, sensors: Axis) -> Axis | None:
        """Describe the sensors by number, for readings that have nothing else in common."""
        if not side.has_own_labels or names_on(side) & names_on(sensors):
            return sensors
        is_grid = bool(pandas.level_names(sensors.labels)) and not pandas.level_names(side.labels)
        ranks = [np.arange(sensors.size)] if side.name == "sensor" else []  # from `coordinates`
        for numbers in ranks + [self.indices] * is_grid:
            if set(side.labels.tolist()) == set(numbers.tolist()):
                return replace(side, labels=pandas.as_index(numbers), size=sensors.size)
        if not is_grid or isinstance(side.labels[0], tuple):
            return sensors
        warn(
            "the labels of readings name no cells of the grid, so they are taken in the order of "
            "indices; pass readings.values if that is right",
            UserWarning,
        )
        return None
