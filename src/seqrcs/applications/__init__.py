"""Decompositions and choices of points, all built on the core's column selection."""

from .._runtime.results import publish
from .cholesky import PivotedCholesky, pivoted_cholesky
from .deim import Interpolation, deim, pod_deim
from .lowrank import cur, lowrank
from .lowrank._results import CUR, InterpolativeDecomposition
from .lu_prrp import lu_gepp, lu_prrp
from .lu_prrp._result import LU
from .regression import IndependentColumns, independent_columns
from .sensors import Sensors, place_sensors
from .tensor import hoid, tensor_cur
from .tensor._tucker import FiberTucker

__all__ = [
    "CUR",
    "LU",
    "FiberTucker",
    "IndependentColumns",
    "Interpolation",
    "InterpolativeDecomposition",
    "PivotedCholesky",
    "Sensors",
    "cur",
    "deim",
    "hoid",
    "independent_columns",
    "lowrank",
    "lu_gepp",
    "lu_prrp",
    "pivoted_cholesky",
    "place_sensors",
    "pod_deim",
    "tensor_cur",
]

publish(__name__)
