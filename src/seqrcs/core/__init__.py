"""Column selection, pivoted QR factorisations, embeddings and the certificate."""

from ._bounds import expected_candidates, rho1, rho2
from ._embeddings import OSNAP, SRFT, CountSketch, Gaussian, LessEntries, LessRows
from ._factorisations import qrcp, se_qrcs, srrqr
from ._leverage import leverage_scores
from ._results import Certificate, PivotedQR, Selection
from ._select import certify, select_columns

__all__ = [
    "OSNAP",
    "SRFT",
    "Certificate",
    "CountSketch",
    "Gaussian",
    "LessEntries",
    "LessRows",
    "PivotedQR",
    "Selection",
    "certify",
    "expected_candidates",
    "leverage_scores",
    "qrcp",
    "rho1",
    "rho2",
    "se_qrcs",
    "select_columns",
    "srrqr",
]
