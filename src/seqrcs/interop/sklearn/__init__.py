"""Estimators for scikit-learn's pipelines."""

from ..._runtime import require
from ..._runtime.results import publish

require("sklearn", "seqrcs.interop.sklearn", extra="sklearn", package="scikit-learn")

from ._filter import CollinearityFilter  # noqa: E402
from ._nystroem import Nystroem  # noqa: E402
from ._selector import ColumnSelector  # noqa: E402

__all__ = ["CollinearityFilter", "ColumnSelector", "Nystroem"]

publish(__name__)
