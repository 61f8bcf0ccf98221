"""The work stays bounded where the tolerance is out of reach or the spectrum is flat."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from oracles import random, with_spectrum
from seqrcs.applications import cur, hoid, lowrank, tensor_cur
from seqrcs.applications._accuracy.tolerance import Search, Trial

pytestmark = pytest.mark.filterwarnings("ignore:could not reach", "ignore:the fibres are")

N = 600
SPECTRA = {
    "flat": (np.ones(N), 0.9),
    "flat after ten": (np.where(np.arange(N) < 10, 1, 1e-3), 3e-3),
    "out of reach": (0.8 ** np.arange(N), 1e-30),
}


def decompositions(limits, error):
    """Count a search's attempts when every prediction promises success."""
    asked = []

    def attempt(ranks):
        asked.append(ranks)
        falling = 0.1 / sum(np.ix_(*(np.arange(1, rank + 1) for rank in ranks)))
        return Trial(None, ranks, error(ranks), lambda: falling)

    best = Search(attempt, 0.5, limits).run(attempt((1,) * len(limits)))
    assert best.ranks == limits
    return len(asked)


def test_a_search_that_never_succeeds_only_doubles():
    assert decompositions((1024,), lambda ranks: 1) == 1 + 10
    assert decompositions((64, 4, 16), lambda ranks: 1) <= 1 + 6 + 2 + 4


def test_wrong_predictions_cost_at_most_eight_decompositions():
    assert decompositions((1024,), lambda ranks: float(ranks != (1024,))) <= 1 + 10 + 8


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("decompose", [lowrank, cur])
def test_passes_over_a_matrix(decompose, name):
    spectrum, rtol = SPECTRA[name]
    assert decompose(with_spectrum(N, N, spectrum), rtol=rtol, rng=0).passes <= 30


@pytest.mark.parametrize("name", SPECTRA)
def test_an_operator_costs_a_few_times_what_forming_it_would(name):
    spectrum, rtol = SPECTRA[name]
    A, products = with_spectrum(N, N, spectrum), []

    def counted(matrix):
        return lambda vector: products.append(1) or matrix @ vector

    lowrank(LinearOperator(A.shape, counted(A), counted(A.T), dtype=float), rtol=rtol, rng=0)
    # The budget of N is checked between selections, so one may overrun it before A is formed.
    assert len(products) <= 5 * N


@pytest.mark.parametrize("rtol", [0.7, 1e-30])
@pytest.mark.parametrize("decompose", [hoid, tensor_cur])
def test_passes_over_a_tensor_of_noise(decompose, rtol):
    assert decompose(random((40, 36, 20)), rtol=rtol, rng=0).passes <= 60
