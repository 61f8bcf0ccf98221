"""LU, low-rank, tensor and DEIM decompositions, all built on the core's column selection."""

from ._cur import CUR, cur
from ._interpolative import InterpolativeDecomposition
from ._lu_result import LU
from ._tucker import FiberTucker
from .deim import Interpolation, deim, pod_deim
from .lowrank import lowrank
from .lu_prrp import lu_gepp, lu_prrp
from .tensor import hoid, tensor_cur

__all__ = [
    "CUR",
    "LU",
    "FiberTucker",
    "Interpolation",
    "InterpolativeDecomposition",
    "cur",
    "deim",
    "hoid",
    "lowrank",
    "lu_gepp",
    "lu_prrp",
    "pod_deim",
    "tensor_cur",
]
