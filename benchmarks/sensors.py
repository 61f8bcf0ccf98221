"""Sensor placement against PySensors: error on unseen fields, calibration, time and memory."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import h5py
import numpy as np
import scipy.signal
from pysensors import SSPOR
from pysensors.basis import SVD
from pysensors.optimizers import QR, TPGR

import _data
from _harness import Table, main, peak_bytes, timed, timed_peer
from seqrcs.applications import place_sensors

MODES = (5, 10, 15, 20, 30, 40, 60)


def random_fields(count: int, side: int, slope: float, memory: float = 0) -> np.ndarray:
    """Return fields of unit variance whose amplitudes fall as this power of the wavenumber."""
    waves = np.fft.fftfreq(side, 1 / side)
    amplitudes = (1 + (waves[:, None] ** 2 + waves[: side // 2 + 1] ** 2) / 4) ** (-slope / 2)
    white = np.random.default_rng(0).standard_normal((count, side, side))
    fields = np.fft.irfft2(np.fft.rfft2(white) * amplitudes).reshape(count, -1)
    fields = scipy.signal.lfilter([1], [1, -memory], fields, axis=0)
    return fields / fields.std()


def splits(options: Namespace) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield snapshots to learn from and later ones to test on, both as times x cells."""
    if options.data:
        with h5py.File(_data.existing(options.data / "ostia_monthly.nc")) as file:
            months = file["surface_temperature"][:].astype(float)
        oceans = {"OSTIA": (0, 432), "Indian": (48, 125), "Pacific": (160, 335)}
        for name, (west, east) in (oceans | {"Atlantic": (370, 432)}).items():
            sea = months[..., west:east][:, months[0, :, west:east] < 1e10]
            yield name, sea[:-12], sea[-12:]
    kinds = {"smooth": (3, 0), "rough": (1.5, 0), "smooth, persistent": (3, 0.8)}
    for name, kind in list(kinds.items())[: 1 if options.quick else None]:
        fields = random_fields(160, 16 if options.quick else 48, *kind)
        yield name, fields[:60], fields[60:]


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def peer_errors(
    past: np.ndarray, future: np.ndarray, readings: np.ndarray, count: int, noise: float
) -> list[float]:
    """Return the least error of QR and of TPGR, over numbers of modes, with the prior."""
    mean, errors = past.mean(axis=0), {QR: [], TPGR: []}
    for modes in {min(modes, len(past) - 1) for modes in MODES}:
        basis = SVD(modes, random_state=0).fit(past - mean)
        # SSPOR shuffles the sensors beyond the number of modes, of which TPGR has none to offer.
        for optimizer in [QR(), TPGR(count, noise=noise)][: 1 + (count <= modes)]:
            model = SSPOR(basis, optimizer, count).fit(past - mean, prefit_basis=True, seed=0)
            rebuilt = model.predict((readings - mean)[:, model.selected_sensors], noise=noise)
            errors[type(optimizer)].append(rms(mean + rebuilt - future))
    return [min(found) for found in errors.values()]


def accuracy(options: Namespace) -> None:
    """Errors on later snapshots; PySensors has its prior, and the modes that suit those best"""
    headings = [
        "PySensors, QR",
        "PySensors, TPGR",
        "`place_sensors`",
        "Expected",
        "95% band covers",
    ]
    table = Table("Field", "Noise", "Sensors", *headings)
    for name, past, later in splits(options):
        future = np.tile(later, (max(100 // len(later), 1), 1))  # each with several draws of noise
        for noise in (0.1, 0.5):
            readings = future + noise * np.random.default_rng(1).standard_normal(future.shape)
            for count in (10,) if options.quick else (10, 20, 40):
                sensors = place_sensors(past, count, noise=noise)
                errors = sensors.reconstruct(readings[:, sensors.indices]) - future
                covered = f"{np.mean(np.abs(errors) <= 1.96 * sensors.std()):.0%}"
                theirs = peer_errors(past, future, readings, count, noise)
                expected = float(sensors.expected_errors[-1])
                table.row(name, str(noise), count, *theirs, rms(errors), expected, covered)


def fit_peer(fields: np.ndarray) -> SSPOR:
    return SSPOR(SVD(50, random_state=0), n_sensors=50).fit(fields, quiet=True)


def speed(options: Namespace) -> None:
    """50 sensors from 100 snapshots of 1,000,000 cells; PySensors keeps 50 modes"""
    table = Table("Precision", "Method", "Seconds", "Extra memory over the data's")
    doubles = random_fields(100, 40 if options.quick else 1000, 2)
    for dtype in ("float64", "float32"):
        fields = doubles.astype(dtype, copy=False)
        for name, timer, call in [
            ("`SSPOR.fit`", timed_peer, partial(fit_peer, fields)),
            ("`place_sensors`", timed, partial(place_sensors, fields, 50, noise=0.1)),
        ]:
            table.row(dtype, name, timer(call, budget=0)[0], peak_bytes(call) / fields.nbytes)


if __name__ == "__main__":
    main(__doc__, [accuracy, speed], _data.DATA_OPTION)
