"""The parts of a pass, each alone: blocks may be cut anywhere, and merge to the whole."""

from functools import reduce
from itertools import pairwise

import numpy as np
import pytest

from oracles import best_swap_by_distances, lengths, random, residual
from seqrcs.core._certify.basis import Basis
from seqrcs.core._certify.rules import Rules
from seqrcs.core._certify.scan import Scanner
from seqrcs.core._sketch.survey import FirstRead

A = random((9, 60))
CUTS = [[0, 60], [0, 1, 2, 60], [0, 17, 40, 59, 60]]


def in_pieces(part, cuts):
    return reduce(part.merge, (part.visit([(i, A[:, i:j])]) for i, j in pairwise(cuts)))


@pytest.mark.parametrize("cuts", CUTS)
def test_the_first_read_finds_the_longest_allowed_columns(cuts):
    order = np.argsort(-lengths(A))
    _, energy, long, _ = in_pieces(FirstRead(9, A.dtype, None, order[1:2], 3), cuts)
    assert energy == pytest.approx(np.sum(A**2))
    assert long.indices.tolist() == sorted(order[[0, 2, 3]])
    assert long.cap == pytest.approx(lengths(A)[order[1]] ** 2)


@pytest.mark.parametrize("cuts", CUTS)
def test_a_scanner_shortlists_the_best_swap(cuts):
    chosen = np.array([5, 20, 41])
    rules = Rules(limit=3, longest=lengths(A).max(), f=1.01)
    found = in_pieces(Scanner(60, Basis.of(chosen, A[:, chosen]), rules, None, None), cuts)
    others = np.setdiff1d(np.arange(60), found.shortlist.indices)
    assert found.f == pytest.approx(best_swap_by_distances(A, chosen))
    assert found.f == pytest.approx(best_swap_by_distances(A, chosen, excluded=others))
    assert found.residual_energy == pytest.approx(np.sum(residual(A, chosen) ** 2))
