"""The loop of exact pivots, alone."""

import numpy as np
import pytest

from oracles import double, eps, graded, lapack_pivots, lengths, random, residual, rounding
from seqrcs._inputs.sources import DenseSource
from seqrcs._runtime import NO_INDICES, tuning
from seqrcs.core._certify.basis import Basis, basis_of
from seqrcs.core._certify.rules import Rules
from seqrcs.core._certify.scan import scan
from seqrcs.core._pivot.exact import Columns, pivot_exactly
from seqrcs.core._pivot.growth import exact_pivots
from seqrcs.core._pivot.projection import projected_pivots
from seqrcs.core._pivot.reflection import reflected_pivots
from strategies import build


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("rows", [9, 40, 2500])  # short rows, one piece of a sum, and several
def test_it_takes_lapacks_pivots_and_finds_their_rows_of_r(rows, order, dtype):
    A = np.array(graded(rows, 30, 1e-3, dtype), order=order)
    found = pivot_exactly(Columns.of(A), np.zeros(8))
    assert found.indices.tolist() == lapack_pivots(A, 8).tolist()
    assert np.abs(double(found.Qt).conj() @ A - found.rows).max() <= rounding(A)
    left = lengths(residual(A, found.indices)) ** 2
    assert found.gamma2 == pytest.approx(left, rel=eps(A) ** 0.5, abs=eps(A) ** 1.5)


def test_it_goes_on_from_earlier_directions(dtype):
    A = graded(30, 50, 1e-3, dtype)
    first = pivot_exactly(Columns.of(A), np.zeros(4))
    left = residual(A, first.indices).astype(dtype)
    later = pivot_exactly(Columns.of(left), np.zeros(6), earlier=first.Qt)
    assert [*first.indices, *later.indices] == lapack_pivots(A, 10).tolist()
    assert np.abs(first.Qt.conj() @ later.Qt.T).max() <= rounding(A)


def test_the_first_of_columns_that_tie_within_rounding_is_taken(dtype):
    A = np.linalg.qr(random((12, 12), dtype))[0] * (
        1 + 4 * np.finfo(dtype).eps * np.arange(12) / 12
    )
    A = A.astype(dtype)
    assert pivot_exactly(Columns.of(A), np.zeros(12)).indices.tolist() == list(range(12))


def test_a_basis_and_its_leading_part_do_not_depend_on_what_was_read_first():
    A, rules = graded(300, 280, 1e-3), Rules(limit=200, longest=1)
    source = DenseSource(A)
    for pivots in (exact_pivots, projected_pivots, reflected_pivots):
        found = pivots(source, basis_of(source, NO_INDICES), rules, NO_INDICES)
        for basis, known in (found.leading(150), found):
            assert np.abs(basis.Q @ basis.R - A[:, basis.indices]).max() < 1e-14
            with_pass = scan(source, Basis.of(basis.indices, A[:, basis.indices]), rules)
            assert scan(source, basis, rules, known).f == pytest.approx(with_pass.f, rel=1e-9)
            with pytest.raises(AttributeError):
                basis.indices = NO_INDICES


@pytest.mark.parametrize("kind", ["graded", "repeated", "uneven columns", "Gaussian kernel"])
def test_a_panels_pivot_is_a_fixed_share_of_the_longest_residual(kind):
    A = build(kind, 150, 400, np.float64, 3)
    source, rules = DenseSource(A), Rules(limit=120, longest=lengths(A).max(), tolerance=1e-9)
    basis = reflected_pivots(source, basis_of(source, NO_INDICES), rules, NO_INDICES).basis
    for rank, pivot in enumerate(np.abs(basis.R.diagonal())):
        left = lengths(residual(A, basis.indices[:rank])).max()
        assert pivot**2 >= 0.999 * tuning().pivot_share * left**2
