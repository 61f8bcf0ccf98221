"""All that the rest of the package may use of the core."""

from ._certify.basis import Basis, basis_of
from ._certify.factors import Explicit
from ._certify.independence import independent_positions
from ._certify.known import Known
from ._certify.qr import householder_qr, solve_by_qr
from ._certify.rules import Rules
from ._certify.scan import Certificate, Scan, certificate_from, rho_for, scan
from ._certify.scores import squared_residuals
from ._design.barrier import add_columns
from ._design.growth import Gains, grow_greedily
from ._driver import choose
from ._error_curve import condensed
from ._fit import cut_down, fit, residual_share
from ._objectives import LeastError, Volume, check_objective, check_request
from ._pivot.gram import gram_pivots, gram_pivots_by_error
from ._pivot.swaps import Tableau
from ._pivot.ties import largest_few
from ._quick import quick_pivots
from ._reduce.gram import gram, sum_over_chunks
from ._reduce.moments import row_peaks
from ._reduce.preconditioner import Preconditioner
from ._reduce.row_factor import RANKING_DIGITS, RowFactor, row_factor, until_accepted
from ._reduce.scaling import normalised
from ._reduce.whitening import singular_pairs, whitening_of
from ._request import Objective, Outcome, Proposal, Request
from ._routes import is_tall
from ._routes.direct import Direct
from ._sketch.embeddings import OSNAP, Embedding, Gaussian, check_embedding, draw
from ._sketch.operators import SparseOperator
from ._sketch.survey import Survey, survey
