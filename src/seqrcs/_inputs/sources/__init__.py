"""Column sources: all that the algorithms see of a matrix, wherever it lives."""

from .affine import AffineSource
from .base import Blocks, ColumnSource, Ledger
from .dense import DenseSource
from .stacked import StackedSource
