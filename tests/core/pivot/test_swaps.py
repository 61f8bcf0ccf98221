"""Interchanges against factors that are computed afresh."""

import numpy as np
import pytest

from oracles import (
    log_volume,
    random,
    residual,
)
from seqrcs.core import qrcp, se_qrcs, srrqr
from seqrcs.core._certify.basis import Basis
from seqrcs.core._pivot.swaps import Tableau

FACTORISATIONS = [qrcp, srrqr, se_qrcs]


@pytest.mark.parametrize("k", [1, 3, 6, 9])
@pytest.mark.parametrize("field", [np.float64, np.complex128])
def test_updated_factors_match_a_refactorisation(field, k):
    A, chosen = random((9, 40), field), np.arange(k)
    tableau = Tableau.of(A, Basis.of(chosen, A[:, chosen]))
    for _ in range(6):
        i, j, gain = tableau.best_swap(chosen, 0)
        before = log_volume(A[:, chosen])
        tableau.swap(i, j)
        chosen[i] = j
        pseudoinverse = np.linalg.pinv(A[:, chosen])
        assert log_volume(A[:, chosen]) - before == pytest.approx(np.log(gain))
        np.testing.assert_allclose(tableau.X, pseudoinverse @ A, atol=1e-12)
        for updated, fresh in [
            (tableau.inverse.conj().T, pseudoinverse.conj().T),
            (tableau.residuals, residual(A, chosen)),
        ]:
            np.testing.assert_allclose(
                updated.conj().T @ updated, fresh.conj().T @ fresh, atol=1e-11
            )
