"""Figures for judging a selection. Each function draws on an Axes and returns it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any
from warnings import catch_warnings

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from . import core
from ._inputs.arrays import as_source, read_with_mask
from ._inputs.geography import Geography
from ._inputs.labels import chosen_on, flattened_axis
from ._inputs.point_arguments import check_indices, check_selection
from ._inputs.readers import axes_of, xarray
from ._inputs.sources import ColumnSource
from ._runtime import NO_INDICES, Array, Indices, Matrix, require, warn
from ._runtime.noise import SUM_ERROR, eps
from ._runtime.powers import rescale
from .core._internal import condensed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["error_curve", "points", "spectrum"]

_MARKERS = "ox+s^v"


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "seqrcs.plot", extra="plot")
    return pyplot.subplots(layout="constrained")[1]


def _chosen(A: Matrix, source: ColumnSource, selections: Any) -> dict[str, Array]:
    named = selections if isinstance(selections, Mapping) else {"selection": selections}
    return {name: check_selection("selections", own, A, source) for name, own in named.items()}


def _finish(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel, yscale="log")
    ax.locator_params(axis="x", integer=True)
    low, high = ax.get_ylim()
    if high < 20 * low:  # powers of ten would label at most two places
        ticker = require("matplotlib.ticker", "seqrcs.plot", extra="plot")
        ax.yaxis.set(
            major_locator=ticker.MaxNLocator(6, steps=[1, 2, 5, 10]),
            major_formatter=ticker.ScalarFormatter(),
            minor_locator=ticker.NullLocator(),
        )
    ax.legend()
    return ax


def spectrum(A: Matrix, selections: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw A's leading singular values against those of the chosen columns, which are R11's.

    Parameters
    ----------
    A : matrix as for `select_columns`
    selections : indices, a result with ``.indices``, or a dict of these by legend label
    ax : matplotlib Axes, optional
    """
    ax, source = _axes(ax), as_source(A)
    chosen = _chosen(A, source, selections)
    every = np.concatenate([NO_INDICES, *chosen.values()])
    factor, columns, _, exponent = condensed(source, every)
    sizes = [len(indices) for indices in chosen.values()]
    k, parts = max(sizes, default=0), np.split(columns, np.cumsum(sizes, dtype=int), axis=1)
    styles = [("k:", "A", factor)]
    styles += [(f"-{_MARKERS[i % 6]}", name, parts[i]) for i, name in enumerate(chosen)]
    for style, name, matrix in styles:
        sigma = rescale(scipy.linalg.svdvals(matrix)[:k], -exponent)
        ax.plot(np.arange(1, len(sigma) + 1), sigma, style, label=name, markersize=4)
    return _finish(ax, "index", "singular value")


def error_curve(
    A: Matrix,
    selections: Any,
    *,
    center: bool = False,
    scale: bool = False,
    target: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the relative Frobenius error of the first k chosen columns against k, with the SVD's.

    The numbers are those of `core.error_curve`, which explains `center`, `scale` and `target`. The
    other parameters are those of `spectrum`.
    """
    ax, source = _axes(ax), as_source(A)
    curves = {
        name: core.error_curve(A, indices, center=center, scale=scale, target=target)
        for name, indices in _chosen(A, source, selections).items()
    }
    best = max((curve.best[1:] for curve in curves.values()), key=len, default=np.empty(0))
    if target is None or best.any():  # a vector is its own SVD
        ax.plot(np.arange(1, len(best) + 1), best, "k:", label="truncated SVD")
    for i, (name, curve) in enumerate(curves.items()):
        counts = np.arange(1, len(curve.errors))
        ax.plot(counts, curve.errors[1:], f"-{_MARKERS[i % 6]}", label=name, markersize=4)
    # At the rank the errors drop to rounding noise, which would squeeze the rest into a strip.
    drawn = np.concatenate([best, *(curve.errors[1:] for curve in curves.values())])
    signal = drawn[drawn > SUM_ERROR * eps(source.dtype)]
    if 0 < len(signal) < len(drawn):
        ax.set_ylim(signal.min() / 1.5, signal.max() * 1.5)
    return _finish(ax, "columns k", "relative error")


def points(
    field: ArrayLike, indices: Any, *, exclude: Any = (), ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Draw a real 1-D or 2-D field with chosen points on it.

    Stations and unstructured meshes that have coordinates are drawn as a map. So is a 2-D DataArray
    with the result of `place_sensors`, with north up, or in its own x and y if it holds a pole or a
    seam. For a map or an image, ``ax.collections[0]`` has the colours for a colour bar.

    Parameters
    ----------
    field : 1-D or 2-D array_like
        NaN and masked entries stay blank. Further dimensions of size 1 are dropped.
    indices : indices, labels, or a result with ``.indices``
        Positions in ``field.ravel()``. On a labelled field, a result's labels place its points,
        and the field may be a part or a slice of the result's grid.
    exclude : indices, labels or boolean mask, optional
        A forbidden region, which is shaded. A Series or DataArray mask is matched by label.
    ax : matplotlib Axes, optional
    **style
        Passed to ``Axes.plot`` for a line and to ``Axes.imshow`` for an image. On a map, a 2-D
        field goes to ``Axes.pcolormesh``, and stations go to ``Axes.scatter``.
    """
    values: Any = np.ma.asarray(read_with_mask(field, "field"))
    sides = [side for side in values.shape if side != 1] or [1]
    if not values.ndim or len(sides) > 2 or values.dtype.kind == "c":
        raise ValueError(
            f"field has shape {values.shape} and dtype {values.dtype}; pass a real 1-D or 2-D array"
        )
    axes, axis, n = axes_of(field), flattened_axis(field), values.size
    barred = np.zeros(n, dtype=bool)
    barred[check_indices("exclude", exclude, n, axis, distinct=False, grid=True)] = True
    found = chosen_on(indices, axis, n, part=True)
    chosen = check_indices("indices", found, n, axis, distinct=False)
    grid = np.shape(indices.std()) if hasattr(indices, "expected_errors") else values.shape
    if not axes and grid != values.shape and sorted(grid) == sorted(values.shape):
        raise ValueError(
            f"field has shape {values.shape}, but the sensors' grid {grid}; transpose it"
        )
    has_grid = isinstance(getattr(indices, "coordinates", None), Mapping)
    if found is not indices and len(chosen) < len(indices.indices):
        if not has_grid:
            warn("the field lacks some of the result's labels, which are not drawn", UserWarning)
        elif not len(chosen):
            warn("none of the sensors lies at a label of this field, so none is drawn", UserWarning)

    ax, geography = _axes(ax), Geography(field, axes)
    is_placed = has_grid and xarray.knows(field)
    if is_placed or (axes and len(sides) == 1 and geography.on_map()):
        values, barred = values.reshape(sides), barred.reshape(sides)
        return _in_coordinates(ax, geography, values, barred, chosen, style)
    if values.ndim > 2:
        values = values.reshape(sides)
    if values.ndim == 1:
        _line(ax, np.arange(n), values, barred, style)
        return _mark(ax, chosen, values[chosen])
    image: Any = ax.imshow(values, **style)
    ax.scatter([], [], c=[], cmap=image.cmap, norm=image.norm)  # an image is no collection
    _hatch(ax, barred.reshape(values.shape))
    return _mark(ax, *np.unravel_index(chosen, values.shape)[::-1])


def _in_coordinates(
    ax: "Axes",
    geography: Geography,
    values: Any,
    barred: Array,
    chosen: Indices,
    style: dict[str, Any],
) -> "Axes":
    names, sides = zip(*geography.drawing_axes(), strict=True)
    ax.set(**dict(zip(("xlabel", "ylabel"), names, strict=False)))
    marks = [side.ravel()[chosen] for side in (*sides, values)[:2]]
    if len(sides) == 1:
        order = np.argsort(sides[0])
        _line(ax, sides[0][order], values[order], barred[order], style)
    elif values.ndim == 1:
        x, y = sides
        colours = {} if "color" in style else {"c": values}
        size = min(90, max(1e5 / len(x), 1))  # the dots of a fine mesh just cover the map
        ax.scatter(x, y, **colours | {"s": size} | style)
        ax.scatter(x[barred], y[barred], s=size / 2.5, marker="x", c="0.3")
    else:
        mesh = np.ix_(_rising(sides), _rising([side.T for side in sides]))
        x, y = (side[mesh] for side in sides)
        with catch_warnings(action="ignore", category=UserWarning):  # that a curved grid is curved
            ax.pcolormesh(x, y, values[mesh], **{"shading": "nearest"} | style)
        _hatch(ax, barred[mesh], x, y)
    return _mark(ax, *marks)


def _rising(sides: Sequence[Array]) -> Indices:
    """Order the rows by the coordinate that is constant along them, if there is one."""
    keys = [side[:, 0] for side in sides if (side == side[:, :1]).all()]
    return np.lexsort(keys) if keys else np.arange(len(sides[0]))


def _line(ax: "Axes", x: Array, values: Any, barred: Array, style: dict[str, Any]) -> None:
    ax.plot(x, values, **style)
    span = ax.get_xaxis_transform()
    ax.fill_between(x, 0, 1, where=barred.tolist(), color="0.85", transform=span)


def _hatch(ax: "Axes", barred: Array, *mesh: Array) -> None:
    if barred.any():
        ax.contourf(*mesh, barred, levels=[0.5, 1.5], colors=[(1, 1, 1, 0.45)], hatches=["//"])


def _mark(ax: "Axes", x: Any, y: Any) -> "Axes":
    ax.scatter(x, y, s=28, c="white", edgecolors="black", zorder=3, clip_on=False)
    return ax
