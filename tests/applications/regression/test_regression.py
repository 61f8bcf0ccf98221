import pickle
import tracemalloc
from fractions import Fraction

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from oracles import double, eps, graded, lengths, random
from seqrcs.applications import independent_columns

# Few rows are factored as they are, and many through their Gram matrix.
either_height = pytest.mark.parametrize("d", [9, 3000])


def design(*columns):
    return np.column_stack(np.broadcast_arrays(*columns))


def dummies(codes):
    return scipy.sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def lines(X, **options):
    return [line.strip() for line in repr(independent_columns(X, **options)).splitlines()[1:]]


def exact_elimination(X):
    """Return the pivot columns, and the other columns of the reduced row echelon form."""
    rows, kept = np.array([[Fraction(x) for x in row] for row in X.tolist()]), []
    for j in range(X.shape[1]):
        rank = len(kept)
        if len(found := rank + np.flatnonzero(rows[rank:, j])):
            rows[[rank, found[0]]] = rows[[found[0], rank]]
            pivot = rows[rank] / rows[rank, j]
            rows -= np.outer(rows[:, j], pivot)
            rows[rank] = pivot
            kept.append(j)
    return kept, np.delete(rows[: len(kept)], kept, axis=1).astype(float)


def assert_explains(X, result):
    """Each relation holds to the rounding of its terms, and uses no later column."""
    assert not result.relations[result.kept[:, None] > result.dropped].any()
    kept = double(X[:, result.kept])
    terms = lengths(kept) @ np.abs(result.relations)
    assert (lengths(X[:, result.dropped] - kept @ result.relations) <= 50 * eps(X) * terms).all()


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(1, 7), st.integers(1, 9), st.integers(0, 2**32), st.sampled_from([1, 20]))
def test_integer_designs_agree_with_exact_elimination_in_any_units_and_row_order(d, n, seed, tall):
    rng = np.random.default_rng(seed)
    X = rng.integers(-3, 4, (d, n)) * (rng.random((d, n)) < 0.7)
    for j in np.flatnonzero(rng.random(n) < 0.4):
        X[:, j] = X[:, :j] @ rng.integers(-2, 3, j)
    kept, relations = exact_elimination(X)
    X = rng.permutation(np.tile(X, (tall, 1)))
    units = 10 ** rng.uniform(-150, 150, n)
    for given_as, scales in [(X, np.ones(n)), (X * units, units)]:
        result = independent_columns(
            (scipy.sparse.csr_array if seed % 3 == 0 else np.array)(given_as)
        )
        assert result.kept.tolist() == kept
        found = result.relations * scales[kept, None] / scales[result.dropped]
        assert_allclose(found, relations, atol=1e-10 * np.abs(relations).max(initial=1))


@either_height
def test_the_last_of_a_relation_is_dropped_at_the_noise_of_its_type(dtype, d):
    a, b, c = random((3, d), dtype)
    unit = 1j if a.dtype.kind == "c" else -1
    X = design(dtype(1), a, b, a + unit * b, a + 300 * eps(a) * c)
    X.flags.writeable = False
    result = independent_columns(X)
    assert (result.kept.tolist(), result.dropped.tolist()) == ([0, 1, 2, 4], [3])
    assert result.relations.dtype == dtype
    assert_allclose(result.relations[:, 0], [0, 1, unit, 0], atol=10 * eps(X))


@either_height
@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-8, 1e-12])
def test_the_noise_grows_with_the_terms(d, gap):
    a, step, z = random((3, d))
    b = a + gap * step
    X = design(1, a, b, z, b - a, step, b, z + b)
    result = independent_columns(X)
    assert result.kept.tolist() == [0, 1, 2, 3]
    assert_explains(X, result)


@either_height
@pytest.mark.parametrize("span", [10**7, 10**12, 10**17])
def test_an_intercept_survives_beside_a_nanosecond_timestamp(d, span):
    time = 1_700_000_000_000_000_000 + np.random.default_rng(0).integers(span, size=d)
    odd = np.arange(d) % 2
    for X in design(time, 1, odd, 1 - odd), design(1, time, odd, 1 - odd):
        assert independent_columns(X).dropped.tolist() == [3]


def test_an_ill_conditioned_polynomial_is_kept_and_its_combinations_are_not():
    powers = np.vander(np.linspace(-9, -3, 82), 11, increasing=True)
    X = np.column_stack([powers, powers[:, 9] - powers[:, 10], powers @ random(11)])
    result = independent_columns(X)
    assert result.dropped.tolist() == [11, 12]
    assert_explains(X, result)


@pytest.mark.parametrize("refinements", [0, 3], ids=["reflected", "refined"])
@pytest.mark.parametrize("d", [170, 600])
def test_dependencies_are_found_across_panels(d, refinements, tune):
    tune(most_refinements=refinements)
    X, dropped = graded(d, 150, 1e-9, np.complex128), [*range(5, 150, 7), *range(146, 150)]
    for j in dropped:
        X[:, j] = X[:, j - 1] - 2j * X[:, j // 2]
    result = independent_columns(X)
    assert result.dropped.tolist() == dropped
    assert_explains(X, result)


@pytest.mark.parametrize("rank", [3, 20])
def test_a_wide_matrix_keeps_its_first_independent_columns(rank):
    X = random((20, rank)) @ random((rank, 2000), seed=1)
    X[:, 1:700] = X[:, :1] * random(699)
    result = independent_columns(X)
    assert result.kept.tolist() == [0, *range(700, 699 + rank)]
    assert_explains(X, result)


@either_height
def test_tolerances_drop_columns_and_give_least_squares_relations(d):
    a, b, c, z = random((4, d))
    X = design(a, 1e6 * b, 1e3 * (a + b + 1e-4 * z), 1e-17 * c)
    assert not len(independent_columns(X, rtol=1e-6).dropped)
    assert independent_columns(X, atol=1e-12).dropped.tolist() == [3]
    assert not len(independent_columns(X, rtol=1).kept)
    fit, squares = np.linalg.lstsq(design(a, b), X[:, 2])[:2]
    share = squares[0] ** 0.5 / np.linalg.norm(X[:, 2])
    assert not len(independent_columns(X, rtol=0.999 * share).dropped)
    result = independent_columns(X, rtol=1.001 * share)
    assert result.dropped.tolist() == [2]
    assert_allclose(result.relations[:, 0], [fit[0], fit[1] / 1e6, 0], rtol=1e-12)


def test_promises_that_cannot_be_kept_warn():
    a, b = random((2, 50), np.float32)
    with pytest.warns(RuntimeWarning, match="could not reach rtol=1e-12"):
        assert independent_columns(design(a, b, a + b), rtol=1e-12).dropped.tolist() == [2]
    with pytest.warns(RuntimeWarning, match="beyond the range of float32"):
        assert independent_columns(design(1e-25 * a, 1e25 * a)).kept.tolist() == [0]


@either_height
def test_noise_on_an_unrelated_column_does_not_overflow(d):
    a, b, z = random((3, d))
    X = design(1e-170 * (a + 0.1 * z), 1e170 * a, 1e170 * b, 1e170 * (a + b))
    assert_allclose(independent_columns(X).relations[:, 0], [0, 1, 1])


@pytest.mark.parametrize("scale", [1e-310, 1e-170, 1e170, 1e307])
@either_height
def test_the_ends_of_the_range_work(d, scale):
    a, b = np.random.default_rng(0).integers(1, 4, (2, d))
    result = independent_columns(design(0, a, b, a + b) * 2.0 ** round(np.log2(scale)))
    assert_allclose(result.relations, [[0, 1], [0, 1]])


def test_every_storage_gives_the_same_answer_in_two_passes(tmp_path):
    rows, reads = np.arange(2400), []
    X = np.column_stack([np.full(2400, 0.1), np.eye(8)[rows // 300], np.eye(5)[rows % 5], rows])

    def counted(block):
        reads.append(len(block))
        return block

    lazy = da.from_array(X, (700, -1)).map_blocks(counted, meta=X[:0])
    with h5py.File(tmp_path / "X.h5", "w") as file:
        stored = file.create_dataset("X", data=X, chunks=(500, 4))
        for given_as in lazy, stored, scipy.sparse.coo_array(X), np.asfortranarray(X):
            result = independent_columns(given_as)
            assert result.dropped.tolist() == [8, 13]
            assert_explains(X, result)
    assert sum(reads) == 2 * len(X)


def test_sparse_dummies_are_never_made_dense():
    firm, year = np.random.default_rng(0).integers([200, 10], size=(60_000, 2)).T
    X = scipy.sparse.hstack([np.ones((len(firm), 1)), *map(dummies, (firm, year, firm // 100))])
    independent_columns(X.tocsr()[:2000])  # compiles
    tracemalloc.start()
    result = independent_columns(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.dropped.tolist() == [200, 210, 211, 212]
    assert_allclose(result.relations[:, 0], np.r_[1, -np.ones(199), np.zeros(9)], atol=1e-12)
    assert peak < 8 * X.shape[0] * X.shape[1] / 4


@pytest.mark.parametrize("shape", [(0, 5), (5, 0), (0, 0), (2, 3), (9, 3)])
def test_empty_and_zero_matrices_keep_nothing(shape):
    result = independent_columns(np.zeros(shape))
    assert_array_equal(result.dropped, np.arange(shape[1]))
    assert (result.kept.shape, result.relations.shape) == ((0,), (0, shape[1]))


@either_height
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_array])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_bad_entry_is_located(d, form, value, word):
    X = np.ones((d, 10))
    X[7, 2] = value
    with pytest.raises(ValueError, match=f"X has {word} at row 7, column 2"):
        independent_columns(form(X))


@pytest.mark.parametrize("name", ["rtol", "atol"])
@pytest.mark.parametrize("value", [-1, np.nan, np.inf, "small", True])
def test_a_bad_tolerance_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=f"{name}="):
        independent_columns(np.eye(2), **{name: value})


def test_a_design_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match="GB"):
        independent_columns(scipy.sparse.eye_array(10**6))


def test_the_repr_gives_each_relation_by_label_and_survives_pickling():
    year, born = np.random.default_rng(0).integers([1990, 1930], [2020, 1970], (200, 2)).T
    X = pd.DataFrame({"const": 1, "year": year, "year^2": year**2, 1930: born, "no one": 0})
    X["age"], X["curve"] = (year - born) / 2, -((year - 2000) ** 2)
    result = pickle.loads(pickle.dumps(independent_columns(X)))
    assert result.kept_labels.tolist() == ["const", "year", "year^2", 1930]
    assert result.dropped_labels.tolist() == ["no one", "age", "curve"]
    assert repr(result).splitlines() == [
        "IndependentColumns: kept 4 of 7, dropped 3",
        "  'no one' = 0",
        "  age = 0.5 * year - 0.5 * X[1930]",
        "  curve = -4e+06 * const + 4000 * year - year^2",
    ]


def test_the_repr_is_short_and_falls_back_on_positions():
    assert lines(np.c_[np.eye(9), -np.ones(9)]) == [
        "X[:, 9] = -X[:, 0] - X[:, 1] - X[:, 2] - X[:, 3] ... - X[:, 8] (9 terms)"
    ]
    assert lines(np.ones((3, 30)))[-2:] == ["X[:, 20] = X[:, 0]", "... and 9 more"]
    assert lines([[1, 2j, 1 - 1j]]) == ["X[:, 1] = 2j * X[:, 0]", "X[:, 2] = (1-1j) * X[:, 0]"]
    assert independent_columns(np.eye(2)).kept_labels is None


def test_the_repr_has_the_small_terms_that_a_relation_needs_and_no_others():
    a, step, z = random((3, 100))
    b = a + 1e-10 * step
    assert lines(design(a, b, z, 3 * z)) == ["X[:, 3] = 3 * X[:, 2]"]
    assert lines(design(a, b, z, z + 1e-5 * a))[0].count("X") == 3
