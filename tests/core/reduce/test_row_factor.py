"""The row factor errs by no more than it says, and a refinement wins the lost digits back."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from oracles import graded, lengths
from seqrcs._inputs.arrays import as_source
from seqrcs.core._reduce.gram import gram
from seqrcs.core._reduce.preconditioner import Preconditioner
from seqrcs.core._reduce.row_factor import RowFactor, row_factor


def weakest(A):
    """The right singular vectors, and the squared lengths of A times those."""
    V = np.linalg.svd(A, full_matrices=False)[2].conj().T
    return V, np.sum(np.abs(A.astype(np.clongdouble) @ V) ** 2, axis=0).astype(float)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("is_triangular", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_refinement_resolves_what_the_gram_matrix_loses(form, is_triangular, dtype):
    A, every = graded(3000, 12, 1e-10, dtype), np.arange(12)
    rows, (V, squares) = as_source(form(A)).transposed(), weakest(A)
    first = RowFactor.of_gram(rows, 0, gram(rows).T, is_triangular)
    assert (np.abs(lengths(first.factor @ V) ** 2 - squares) <= first.errors(every, V)).all()
    assert first.resolves(every[:3], 1e-8)
    assert not first.resolves(every, 1e-2)

    R = np.linalg.qr(A, mode="r")
    second = first.refined(Preconditioner.of_combinations(every, np.linalg.inv(R)))
    assert second.resolves(every, 1e-12)
    assert lengths(second.factor @ V) ** 2 == pytest.approx(squares, rel=1e-4, abs=0)
    assert not is_triangular or not np.tril(second.factor, -1).any()


@pytest.mark.parametrize(("smallest", "passes"), [(0.1, 1), (1e-12, 2)])
def test_householders_method_is_used_only_where_digits_are_lacking(smallest, passes):
    A = graded(3000, 12, smallest)
    source = as_source(A)
    found = row_factor(source.transposed())
    assert source.ledger.passes == passes
    assert scipy.linalg.svdvals(found.factor) == pytest.approx(
        np.geomspace(1, smallest, 12), rel=1e-3, abs=0
    )
