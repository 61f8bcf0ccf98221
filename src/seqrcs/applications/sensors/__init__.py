"""From snapshots on a grid to sensors, a reconstruction and its uncertainty."""

from typing import Any

import numpy as np

from ..._inputs.arguments import check_count, check_rng
from ..._runtime import Seed, one_threaded_level, read_only, warn
from ._estimator import condition, most_at_sensors
from ._grid import Grid
from ._placement import candidates_for, place
from ._prior import fit_priors
from ._record import open_record, summarise
from ._result import Sensors
from ._sites import check_sites
from ._units import units_for
from ._validation import Trials

__all__ = ["Sensors", "place_sensors"]

_FEWEST = 8  # with fewer independent snapshots the band for 95% often covers under 85%
_BY_CHANCE = 0.25  # a few independent snapshots can seem this correlated
_PERSISTENT = 0.6  # beyond this correlation, the gaps around the held-out blocks allow for it


@one_threaded_level()
def place_sensors(
    fields: Any,
    n_sensors: int,
    *,
    noise: Any = 0.0,
    weights: Any = None,
    include: Any = (),
    exclude: Any = (),
    costs: Any = None,
    min_distance: float | None = None,
    rng: Seed = None,
) -> Sensors:
    """Place sensors from whose readings new fields like these are rebuilt with the least error.

    The snapshots give a Gaussian prior, and sensors are chosen to lower the mean posterior
    variance. Repeating that without some snapshots sets how far the prior is trusted,
    and measures the errors that the result reports.

    A map below has the grid's shape or is flat, and may be NaN where there is no cell. A DataArray
    or Series is matched by label and dimension name, and is repeated along dimensions it lacks.

    Parameters
    ----------
    fields : (n_times, *grid) array, masked array, DataArray or DataFrame
        Snapshots in order of time, with their mean left in. A cell that is NaN or masked
        throughout does not exist; one that is missing only sometimes is an error.
    n_sensors : int
        Any number up to that of the cells, forced ones included.
    noise : float or map
        The standard deviation of a reading's error, in the units of the field.
    weights : map, optional
        How much each cell's squared error counts, such as its area. For variables in different
        units, the inverse of each one's variance makes them count alike.
    include, exclude : flat indices, points, `coordinates`, or a map of booleans or of 0 and 1
        Cells that must have a sensor, and cells that must not. Excluded cells are still rebuilt.
    costs : map, optional
        A sensor's gain is divided by ``1 + cost``, so at cost 1 it must remove twice as much
        variance as a free one.
    min_distance : float, optional
        The least distance between two sensors, in the grid's coordinates, or in cells if it has
        none. With latitude and longitude it is in degrees along a great circle, of 111.2 km each.
    rng : int or numpy.random.Generator, optional
        Seeds the compression of more than 256 snapshots. Nothing else is random.

    Examples
    --------
    >>> x, phases = np.linspace(0, 6, 50), np.arange(30)[:, None]
    >>> sensors = place_sensors(np.sin(x + phases), 2)
    >>> new = np.sin(x + 0.5)
    >>> np.allclose(sensors.reconstruct(new[sensors.indices]), new)
    True
    """
    count, generator = check_count("n_sensors", n_sensors, 1), check_rng(rng)
    source, shape, masked = open_record(fields)
    record = summarise(source, masked)
    grid = Grid(fields, shape, record.cells)
    units = units_for(record.spread, grid.shares("weights", weights))
    sites = check_sites(grid, count, units.of_cells, noise, include, exclude, costs, min_distance)
    priors = fit_priors(record, units, count, generator)

    persistence = min(priors[0].persistence, _PERSISTENT)
    needed = round(_FEWEST / (1 - persistence)) if persistence > _BY_CHANCE else _FEWEST
    if source.shape[0] < needed:
        warn(
            f"the record is short: fields has only {source.shape[0]} snapshots"
            f"{', each much like the last' if needed > _FEWEST else ''}, too few to measure the "
            f"error, so std() and expected_errors may be far too small; pass at least {needed}",
            UserWarning,
        )
    candidates = candidates_for(priors[0], sites, count)
    trials = min((Trials(p, sites, count, candidates) for p in priors), key=lambda t: t.score)
    prior = trials.prior
    chosen = place(prior, sites, count, candidates)
    factor, patterns, variance = condition(prior, trials.shrinkage, chosen, sites.noise[chosen])
    missed = priors[0].missed  # the map is for fields beyond the record
    variance += np.maximum(missed - prior.missed, 0)
    trials.calibrate(variance)
    most = most_at_sensors(factor, sites.noise[chosen], missed[chosen])
    variance[chosen] = np.minimum(variance[chosen], most)

    indices = record.cells[chosen]
    patterns /= units.gains
    return Sensors(
        indices=read_only(indices),
        coordinates=grid.coordinates(indices),
        expected_errors=read_only(units.of_error * np.sqrt(trials.squared_errors)),
        _std=grid.as_map(units.of_cells * np.sqrt(variance), source.dtype),
        _cells=record.cells,
        _mean=record.mean,
        _factor=factor / units.gains[chosen, None],
        _patterns=patterns,
    )
