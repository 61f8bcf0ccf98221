"""All that the rest of the package may use of the core."""

from ._certify.basis import Basis, independent_positions
from ._certify.qr import householder_qr, solve_by_qr
from ._certify.scan import Certificate, rho_for
from ._certify.scores import squared_residuals
from ._design.barrier import add_columns
from ._design.growth import Gains, grow_greedily
from ._driver import choose
from ._error_curve import condensed
from ._factorisations import pivots_first
from ._fit import cut_down, fit, residual_share
from ._objectives import LeastError, Volume, check_objective, check_request, no_worse_than_default
from ._pivot.exact import spanning_pivots
from ._pivot.repair import basis_of
from ._reduce.gram import gram, sum_over_chunks
from ._reduce.moments import row_peaks
from ._reduce.row_space import RowFactor, row_factor, singular_pairs, triangular_factor
from ._reduce.scaling import normalised
from ._request import Objective, Outcome, Request
from ._routes import is_tall
from ._routes.direct import Direct
from ._sketch.embeddings import OSNAP, Embedding, Gaussian, check_embedding, draw
from ._sketch.operators import SparseOperator
from ._sketch.survey import Survey, survey
