"""Column sources: all that the algorithms see of a matrix, wherever it lives."""

from .base import Blocks, ColumnSource, Ledger
from .dense import DenseSource
from .derived import DerivedSource
