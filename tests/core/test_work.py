"""Every search has a bound on its work. These tests count steps, and not seconds."""

import sys
from collections import Counter

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from oracles import best_swap_by_distances, graded, random
from seqrcs import gallery, select_columns
from seqrcs.core._pivot.swaps import Tableau
from seqrcs.core._routes import tall

pytestmark = pytest.mark.filterwarnings("ignore:could not reach")
L = np.linspace


def steps(call):
    """Return a call's result, and how often it entered each of the package's functions."""
    counted = Counter()

    def count(frame, event, _):
        if event == "call" and frame.f_globals.get("__name__", "").startswith("seqrcs"):
            counted[frame.f_code.co_name] += 1

    sys.setprofile(count)
    try:
        return call(), counted
    finally:
        sys.setprofile(None)


def far_field(rng):
    return 1 / cdist(rng.random((400, 3)), rng.random((250, 3)) + np.array([1.5, 0, 0]))


def dummies(rng):
    return (rng.integers(200, size=(5, 1, 1500)) == np.arange(200)[:, None]).any(0).astype("f4")


def fourier_features(rng):
    phases = 6 * rng.standard_normal((64, 3)) @ rng.random((3, 30_000))
    return np.vstack([np.cos(phases), np.sin(phases)])


@pytest.mark.parametrize(
    ("build", "k"), [(far_field, 125), (far_field, 240), (dummies, 100), (fourier_features, 64)]
)
@pytest.mark.parametrize("seed", range(2))
def test_tied_norms_take_one_greedy_pass_and_a_short_repair(build, k, seed):
    A = build(np.random.default_rng(seed))
    found, counted = steps(lambda: select_columns(A, k, scale=True, rng=seed))
    assert counted["greedy_by_error"] == 1
    assert counted["exchange"] == 0
    assert counted["swap"] <= 2 * k
    assert counted["scan"] <= 20
    assert found.certificate.f <= 2 or found.rank < k


@pytest.mark.parametrize("seed", range(6))
def test_a_repair_at_the_noise_floor_ends_quickly(seed):
    A = np.tanh((L(0, 1, 500)[:, None] - L(0.2, 0.8, 500)) / 0.02).astype(np.float32)
    counted = steps(lambda: select_columns(A, 500, rng=seed))[1]
    assert 1 <= counted["grow"] <= 40
    assert counted["scan"] <= 40


def test_a_repair_that_runs_out_of_scans_says_what_it_reached(tune):
    tune(most_scans=0)
    A = gallery.kahan(30)
    with pytest.warns(RuntimeWarning, match="could not reach f"):
        found, counted = steps(lambda: select_columns(A, 29))
    assert counted["swap_down"] == 0
    assert found.certificate.f == pytest.approx(best_swap_by_distances(A, found.indices))


def test_a_repair_that_never_gains_is_cut_off(tune, monkeypatch):
    def in_circles(self, chosen, n_forced, bound):
        return np.append(chosen[1:], np.setdiff1d(np.arange(self.X.shape[1]), chosen)[0]), False

    monkeypatch.setattr(Tableau, "swap_down", in_circles)
    tune(most_scans=3, most_swap_rounds=5)
    counted = steps(lambda: select_columns(random((20, 300)), 20, f=1.0001))[1]
    assert 5 <= counted["in_pivot_order"] <= 3 * 5
    assert counted["_improve"] == 3


@pytest.mark.parametrize("most", [1, 3])
def test_exchanges_stop_after_their_number(tune, most):
    tune(most_exchanges=most, worthwhile_gain=-1.0)  # so that any exchange is worthwhile
    counted = steps(lambda: select_columns(graded(40, 90, 1e-6), 12, objective="error"))[1]
    assert counted["exchange_best"] == 12 * most
    assert counted["_product"] <= 20 * counted["_make_best"]


def test_a_design_stops_after_its_passes_and_runs(tune):
    tune(most_design_passes=2, most_design_runs=3, proposed_columns=64)
    counted = steps(lambda: select_columns(random((8, 3000)), 12, oversample=True, rng=0))[1]
    assert 1 <= counted["most_gainful"] <= 2
    assert 1 <= counted["_contenders"] <= 3 * (1 + 2)


@pytest.mark.parametrize("refinements", [0, 1])
@pytest.mark.usefixtures("small_cache")
def test_a_row_factor_ends_with_householders_method(tune, refinements, monkeypatch):
    monkeypatch.setattr(tall, "_are_residuals_sure", lambda *_: False)
    tune(most_refinements=refinements)
    counted = steps(lambda: select_columns(graded(2500, 40, 1e-3), 20))[1]
    assert (counted["refined"], counted["reflected"]) == (refinements, 1)


@pytest.mark.usefixtures("small_cache")
def test_the_generator_only_runs_forwards(tune):
    class Watched(np.random.PCG64):
        @property
        def state(self):
            raise AssertionError("the state was saved or restored")

    tune(dense_entries=0)
    for options in ({"scale": True}, {"objective": "error"}, {"center": True}):
        rng = np.random.Generator(Watched(0))
        select_columns(np.sign(random((40, 30_000))), 10, rng=rng, **options)
        assert rng.random() != np.random.default_rng(0).random()
