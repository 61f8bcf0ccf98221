"""The choice, the reconstruction and the reported errors, against brute force and fresh data."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from pysensors import SSPOR
from pysensors.basis import SVD

from oracles import random
from seqrcs.applications import place_sensors


def smooth(count, cells=150, width=4, memory=0.0):
    rng = np.random.default_rng(0)
    white = rng.standard_normal((count, cells))
    fields = scipy.ndimage.gaussian_filter1d(white, width, mode="wrap") + 0.03 * white
    fields = scipy.signal.lfilter([1], [1, -memory], fields, axis=0)
    return 280 + fields / fields.std()


def low_rank(count, rank, cells=40, dtype=np.float64):
    rng = np.random.default_rng(0)
    left, right = (rng.standard_normal((2, side, rank)) for side in (count, cells))
    if np.dtype(dtype).kind == "c":
        return (3 + (left[0] + 1j * left[1]) @ (right[0] + 1j * right[1]).T).astype(dtype)
    return (3 + left[0] @ right[0].T).astype(dtype)


def noisy(fields, noise):
    return fields + noise * np.random.default_rng(1).standard_normal(fields.shape)


def rms(errors):
    return np.sqrt(np.mean(np.abs(errors) ** 2))


def posterior(covariance, chosen, noise):
    readings = covariance[np.ix_(chosen, chosen)] + np.diag(noise[chosen] ** 2)
    gain = np.linalg.solve(readings, covariance[chosen])
    return gain, (covariance - covariance[:, chosen] @ gain).diagonal().real


@pytest.mark.parametrize(
    ("snapshots", "cells", "memory", "noise", "count"),
    [
        (40, 150, 0, 0.1, 12),
        (40, 150, 0.7, 0.5, 12),
        (10, 150, 0, 0, 20),
        (80, 30, 0, 0.3, 20),
    ],
)
def test_the_reported_errors_are_those_on_new_fields(snapshots, cells, memory, noise, count):
    past, future = np.split(smooth(snapshots + 400, cells, memory=memory), [snapshots])
    sensors = place_sensors(past, count, noise=noise)
    readings = noisy(future, noise)[:, sensors.indices]
    errors = sensors.reconstruct(readings) - future
    assert 0.85 < np.mean(np.abs(errors) <= 1.96 * sensors.std() + 1e-10) < 0.99
    assert sensors.expected_errors[-1] == pytest.approx(rms(errors), rel=0.25)
    assert sensors.expected_errors[-1] == pytest.approx(rms(sensors.std()), rel=0.05)
    assert (np.diff(sensors.expected_errors) <= 0).all()
    readings[:, 4:] = np.nan
    errors = sensors.reconstruct(readings) - future
    assert sensors.expected_errors[3] == pytest.approx(rms(errors), rel=0.25)


def test_cells_of_no_weight_have_their_own_uncertainty():
    past, future = np.split(smooth(300, 60), [40])
    sensors = place_sensors(past, 3, weights=np.arange(60) < 2)
    errors = sensors.reconstruct(future[:, sensors.indices]) - future
    assert rms(sensors.std()) == pytest.approx(rms(errors), rel=0.25)


def test_cells_of_no_weight_allow_for_their_worst_period():
    fields = smooth(40, 60) - 280
    fields[:8, 30:] *= 4
    weights = np.where(np.arange(60) < 10, 1, 1e-12)
    sensors = place_sensors(fields, 2, weights=weights)
    errors = sensors.reconstruct(fields[:8, sensors.indices]) - fields[:8]
    assert rms(sensors.std()[10:]) == pytest.approx(rms(errors[:, 10:]), rel=0.25)


@pytest.mark.parametrize(("count", "noise"), [(8, 0), (14, 1e-4)])
def test_a_sorted_sweep_is_rebuilt_as_well_as_a_shuffled_one(count, noise):
    pulses = np.exp(-50 * (np.linspace(0, 1, 50) - np.linspace(0.2, 0.9, 70)[:, None]) ** 2)
    swept, between, beyond = pulses[:60:2], pulses[1:58:2], pulses[60:]

    def errors(sensors, fields):
        return sensors.reconstruct(noisy(fields, noise)[:, sensors.indices]) - fields

    ordered = place_sensors(swept, count, noise=noise)
    shuffled = place_sensors(np.random.default_rng(0).permutation(swept), count, noise=noise)
    assert rms(errors(ordered, between)) < 2 * rms(errors(shuffled, between))
    assert np.mean(np.abs(errors(ordered, beyond)) <= 1.96 * ordered.std() + 1e-10) > 0.85


def test_a_compressed_record_and_a_sampled_grid_stay_calibrated(tune):
    tune(sensor_modes=16, sensor_cells=60)
    past, future = np.split(smooth(600), 2)
    sensors = place_sensors(past, 8, noise=0.1, rng=0)
    errors = sensors.reconstruct(noisy(future, 0.1)[:, sensors.indices]) - future
    assert 0.9 < np.mean(np.abs(errors) <= 1.96 * sensors.std()) < 0.98
    assert sensors.expected_errors[-1] == pytest.approx(rms(errors), rel=0.1)


@pytest.mark.parametrize("noise", [0.1, 0.5])
def test_the_error_is_below_that_of_pysensors_with_its_prior(noise):
    past, future = np.split(smooth(330), [30])
    readings, mean = noisy(future, noise), past.mean(axis=0)
    sensors = place_sensors(past, 15, noise=noise)
    ours = rms(sensors.reconstruct(readings[:, sensors.indices]) - future)
    for modes in (10, 15, 29):
        peer = SSPOR(SVD(modes, random_state=0), n_sensors=15).fit(past - mean, seed=0)
        rebuilt = peer.predict((readings - mean)[:, peer.selected_sensors], noise=noise)
        assert ours < rms(mean + rebuilt - future)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_where_no_mode_is_missed_it_is_the_textbook_posterior(dtype, tune):
    tune(sensor_sweeps=0)
    fields = low_rank(60, 4, dtype=dtype)
    weights, costs, noise = np.random.default_rng(2).uniform(0.05, 0.3, (3, 40))
    sensors = place_sensors(fields, 6, noise=noise, weights=weights, costs=9 * costs, include=[7])
    covariance, chosen = np.cov(fields.T).conj(), [7]
    while len(chosen) < 6:
        before = weights @ posterior(covariance, chosen, noise)[1]
        after = [weights @ posterior(covariance, [*chosen, j], noise)[1] for j in range(40)]
        gains = (before - np.array(after)) / (1 + 9 * costs)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
    assert_array_equal(sensors.indices, chosen)

    readings, mean = noisy(fields[:4, chosen], 0.2), fields.mean(axis=0)
    readings[1, :2] = readings[2, 3] = readings[3] = np.nan
    for row, rebuilt in zip(readings, sensors.reconstruct(readings), strict=True):
        working = np.array(chosen)[~np.isnan(row)]
        gain = posterior(covariance, working, noise)[0]
        assert_allclose(rebuilt, mean + (row[~np.isnan(row)] - mean[working]) @ gain, atol=1e-7)
    assert_allclose(sensors.std() ** 2, posterior(covariance, chosen, noise)[1], rtol=0.2)


def test_exchanges_mend_the_first_greedy_choices(tune):
    fields, noise = low_rank(60, 6, 200), np.full(200, 0.05)
    exchanged = place_sensors(fields, 6, noise=noise, include=[5]).indices
    tune(sensor_sweeps=0)
    greedy = place_sensors(fields, 6, noise=noise, include=[5]).indices
    after, before = (posterior(np.cov(fields.T), i, noise)[1].sum() for i in (exchanged, greedy))
    assert exchanged[0] == 5
    assert after < 0.9 * before


@pytest.mark.parametrize("count", [3, 12])
def test_low_rank_fields_are_rebuilt_from_exact_readings(dtype, count):
    past, future = np.split(low_rank(30, 3, dtype=dtype), [20])
    sensors = place_sensors(past, count)
    rebuilt = sensors.reconstruct(future[:, sensors.indices])
    assert rebuilt.dtype == dtype
    assert_allclose(rebuilt, future, atol=max(300 * np.finfo(dtype).eps, 1e-9))
    assert sensors.expected_errors[2] < 1e-4 * sensors.expected_errors[1]


@pytest.mark.parametrize("noise", [0, 0.2])
def test_single_precision_chooses_the_same_sensors(noise):
    fields = smooth(20, 60).astype(np.float32)
    single, double = (place_sensors(x, 6, noise=noise) for x in (fields, fields.astype(float)))
    assert_array_equal(single.indices, double.indices)
    assert_allclose(single.std(), double.std(), rtol=1e-3)


def test_the_cell_of_an_exact_sensor_is_known():
    past, future = np.split(smooth(12, 20), [8])
    for count in (5, 20):
        sensors = place_sensors(past, count)
        readings = future[:, sensors.indices]
        assert_allclose(sensors.reconstruct(readings)[:, sensors.indices], readings, rtol=1e-12)
        assert_array_equal(np.flatnonzero(sensors.std() == 0), np.sort(sensors.indices))


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_the_scale_does_not_matter(scale):
    fields = smooth(12, 20)
    plain, scaled = (place_sensors(s * fields, 4, noise=s * 0.1) for s in (1, scale))
    assert_array_equal(scaled.indices, plain.indices)
    assert_allclose(scaled.std() / scale, plain.std(), rtol=1e-8)


@pytest.mark.parametrize(
    "fields", [np.zeros((6, 5)), np.full((3, 4), 0.1), random((2, 5)), random((9, 1)).repeat(3, 1)]
)
def test_degenerate_records_give_finite_results(fields):
    with pytest.warns(UserWarning, match="too few") if len(fields) < 8 else nullcontext():
        sensors = place_sensors(fields, 3)
    assert len(set(sensors.indices)) == 3
    assert np.isfinite([*sensors.std(), *sensors.expected_errors]).all()
    errors = sensors.reconstruct(fields[:, sensors.indices]) - fields
    assert (np.abs(errors) <= sensors.std() + 1e-12).all()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_record_is_short_sooner_if_its_snapshots_are_alike():
    with pytest.warns(UserWarning, match="record is short: fields has only 12 snapshots, each"):
        place_sensors(smooth(12, memory=0.9), 5)
    for fields in smooth(12), smooth(20, memory=0.9):
        assert len(place_sensors(fields, 5).indices) == 5


def test_the_band_holds_outside_a_window_of_weights():
    x, times = np.linspace(-1, 1, 128), np.random.default_rng(0).random((200, 1))
    fields = -np.sin(np.pi * x / (1 + times * np.cos(np.pi * x / 2) ** 2)) * np.exp(-times * x**2)
    weights = np.exp(-((x - 0.2) ** 2) / 0.012)
    sensors = place_sensors(fields[:70], 8, noise=1e-3, weights=weights)
    errors = sensors.reconstruct(noisy(fields[70:], 1e-3)[:, sensors.indices]) - fields[70:]
    assert np.mean(np.abs(errors) <= 1.96 * sensors.std()) > 0.9
