"""The example scripts run as a user would run them, and print what they claim."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(tmp_path):
    def output_of(script, *arguments):
        command = [
            sys.executable,
            ROOT / "applications" / script,
            "--figure",
            "out.png",
            *arguments,
        ]
        output = subprocess.check_output(command, cwd=tmp_path, text=True)
        assert plt.imread(tmp_path / "out.png").std() > 0
        return output

    return output_of


def row(output, first):
    return re.search(rf"^ *{first}  +(.*)", output, re.MULTILINE)[1].split()


def test_select_pixels(run):
    output = run("select_pixels.py")
    assert len(re.findall(r"\(\d+, \d+\)", output)) == 20
    assert float(row(output, "seqrcs")[0]) < 1.1 * float(row(output, "SciPy")[0])


def test_wilkinson_vs_gepp(run):
    gepp_growth, growth, gepp_error, error = row(run("wilkinson_vs_gepp.py"), 2048)
    assert (gepp_growth, growth, gepp_error) == ("overflow", "2", "overflow")
    assert float(error) < 1e-12


def test_compress_indian_pines(run):
    assert float(re.search(r"error=([\d.]+)", run("compress_indian_pines.py"))[1]) < 0.057


def test_reduce_pde(run):
    assert float(row(run("reduce_pde.py", "--side", "24"), 20)[1]) < 1e-3


def test_place_sensors(run):
    expected, ours, by_chance = map(float, row(run("place_sensors.py"), 50))
    assert ours == pytest.approx(expected, rel=0.25)
    assert ours < 0.75 * by_chance


def test_place_sensors_on_a_file(run, tmp_path):
    values = np.random.default_rng(0).standard_normal((20, 2, 4, 6)).cumsum(axis=-1)
    values[..., 0, :2] = np.nan
    grid = {"depth": [0, 50], "lat": [30, 20, 10, 0], "lon": np.arange(6) * 60}
    fields = xr.DataArray(values, grid, ("time", *grid))
    xr.Dataset({"heat": fields, "salt": fields}).to_netcdf(tmp_path / "sea.nc")
    output = run("place_sensors.py", "sea.nc", "salt", "--sensors", "5", "--min-distance", "15")
    assert "salt: 16 snapshots" in output
    assert len(set(re.findall(r"\(\d+,(\d+,\d+)\)", output))) == 5
