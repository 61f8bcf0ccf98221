"""Column selection, pivoted QR factorisations, embeddings and the certificate."""

from .._runtime.results import publish
from ._bounds import expected_candidates, rho1, rho2
from ._certify.scan import Certificate
from ._error_curve import ErrorCurve, error_curve
from ._factorisations import qrcp, se_qrcs, srrqr
from ._pivoted_qr import PivotedQR
from ._results import Selection
from ._select import certify, select_columns
from ._sketch.embeddings import OSNAP, SRFT, CountSketch, Gaussian, LessEntries, LessRows
from ._sketch.leverage import leverage_scores

__all__ = [
    "OSNAP",
    "SRFT",
    "Certificate",
    "CountSketch",
    "ErrorCurve",
    "Gaussian",
    "LessEntries",
    "LessRows",
    "PivotedQR",
    "Selection",
    "certify",
    "error_curve",
    "expected_candidates",
    "leverage_scores",
    "qrcp",
    "rho1",
    "rho2",
    "se_qrcs",
    "select_columns",
    "srrqr",
]

publish(__name__)
