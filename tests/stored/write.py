"""Write one pickle of every stored type: ``python tests/stored/write.py tests/stored/NAME.pickle``.

`version1.pickle` was written with the package at commit 93ad51e, and `version2.pickle` at 030d55a.
Never write a file again: when a stored type changes, add a new one beside the old.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
from pysensors import SSPOR

from seqrcs import applications, core
from seqrcs.interop.pysensors import SensorOptimizer
from seqrcs.interop.sklearn import ColumnSelector


def stored_objects(A, X):
    frame = pd.DataFrame(A, columns=pd.Index(list("abcdefghi"), dtype=object))
    repeated = A[:, [0, 0, 1, 2, 3]]
    optimizer = SensorOptimizer(4, exclude=[0], rng=0)
    return {
        "selection": core.select_columns(frame, 3, rng=0),
        "padded selection": core.select_columns(A[:, [0, 1, 0, 1]], 3, certify=False, rng=0),
        "dependent selection": core.select_columns(repeated, 4, include=[0, 1], rng=0),
        "certificate": core.certify(A, [0, 1]),
        "qr": core.se_qrcs(A, 6, rng=0),
        "lu": applications.lu_prrp(A[:, :6], 2, rng=0),
        "gepp": applications.lu_gepp(A[:, :6], 2),
        "lowrank": applications.lowrank(A, 3, rng=0),
        "sparse lowrank": applications.lowrank(scipy.sparse.csr_array(A), 3, by="rows", rng=0),
        "cur": applications.cur(A, 3, rng=0),
        "hoid": applications.hoid(X, 2, fiber_modes=[0, 2], rng=0),
        "tensor_cur": applications.tensor_cur(X, 2, rng=0),
        "deim": applications.deim(A.T, 7, rng=0),
        "pod_deim": applications.pod_deim(A.T, 3, rng=0),
        "CountSketch": core.CountSketch(4),
        "OSNAP": core.OSNAP(4, 2, construction="block"),
        "LessRows": core.LessRows(4, 0.5, np.arange(9.0)),
        "LessEntries": core.LessEntries(4, 0.5, np.arange(9.0)),
        "Gaussian": core.Gaussian(4),
        "SRFT": core.SRFT(4),
        "selector": ColumnSelector(3, include=["c"], random_state=0).fit(frame),
        "optimizer": optimizer.fit(A[:3].T),
        "ranking": optimizer.get_sensors(),
        "sspor": SSPOR(optimizer=SensorOptimizer(4, rng=0), n_sensors=4).fit(A[:3], seed=0),
    } | added_in_version2(frame)


def snapshots(A):
    """Return twelve fields of nine cells, one of them missing, in each type that sensors take."""
    values = np.vstack([A, A[::-1] ** 2])
    values[:, 4] = np.nan
    names = pd.Index(list("abcdefghi"), dtype=object)
    grid = {"lat": [10.0, 20, 30], "lon": [0.0, 5, 10]}
    places = {"station": np.arange(101, 110), "lat": ("station", A[0]), "lon": ("station", A[1])}
    return {
        "array": values.reshape(12, 3, 3),
        "frame": pd.DataFrame(values, columns=names),
        "grid": xr.DataArray(values.reshape(12, 3, 3), grid, ("time", *grid), "heat"),
        "station": xr.DataArray(values, places, ("time", "station")),
    }


def added_in_version2(frame):
    frame = frame.set_axis(pd.Index(list("uvwxyz"), dtype=object))
    mass = np.eye(9) + np.eye(9, k=1) / 4 + np.eye(9, k=-1) / 4
    sensors = {
        f"{kind} sensors": applications.place_sensors(fields, 3, noise=0.1)
        for kind, fields in snapshots(frame.to_numpy()).items()
    }
    return sensors | {
        "design": core.select_columns(frame, 8, oversample=True, rng=0),
        "curve": core.error_curve(frame, ["c", "a"], center=True),
        "regressors": applications.independent_columns(frame),
        "plain regressors": applications.independent_columns(frame.to_numpy()),
        "labelled qr": core.qrcp(frame),
        "labelled lu": applications.lu_prrp(frame.iloc[:, :6], 2, rng=0),
        "labelled lowrank": applications.lowrank(frame, 3, rng=0),
        "labelled rows": applications.lowrank(frame, 3, by="rows", rng=0),
        "labelled cur": applications.cur(frame, 3, rng=0),
        "weighted deim": applications.deim(frame.T, 8, weights=mass, rng=0),
        "scaled selector": ColumnSelector(3, center=True, scale=True, random_state=0).fit(frame),
    }


def plain(value):
    """Return the public members of a value as lists, dicts, arrays and numbers."""
    if isinstance(value, np.ndarray | pd.Index | xr.DataArray):
        return np.array(value)
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if scipy.sparse.issparse(value):
        return value.toarray()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if type(value).__module__.startswith("seqrcs"):
        names = vars(value) if hasattr(value, "get_params") else dir(value)
        members = {name: getattr(value, name) for name in names if not name.startswith("_")}
        return {name: plain(member) for name, member in members.items() if not callable(member)}
    return value


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    A, X = rng.standard_normal((6, 9)), rng.standard_normal((3, 4, 5))
    objects = stored_objects(A, X)
    # Pickled before and after their members are read, as some of those are cached.
    fresh = pickle.dumps(objects, protocol=4)
    members = {name: plain(value) for name, value in objects.items() if name != "sspor"}
    used = pickle.dumps(objects, protocol=4)
    fields = {
        name: [plain(value.reconstruct([1, 2, 3])), plain(value.std())]
        for name, value in objects.items()
        if name.endswith("sensors")
    }
    contents = {"A": A, "X": X, "fresh": fresh, "used": used, "members": members, "fields": fields}
    Path(sys.argv[1]).write_bytes(pickle.dumps(contents, protocol=4))
