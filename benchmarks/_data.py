"""Real inputs. docs/performance.md says where to get those that tensorly does not ship."""

import csv
import io
import sys
from itertools import zip_longest
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse
from tensorly.datasets import load_indian_pines

DATA_OPTION = {"--data": "a folder with the TCGA, OSTIA, Burgers and Matrix Market files"}


def pixels() -> np.ndarray:
    """Return Indian Pines as 200 bands x 21,025 pixels."""
    return np.ascontiguousarray(load_indian_pines().tensor.reshape(-1, 200).T)


def genes(folder: Path) -> np.ndarray:
    """Return log(1 + counts) of TCGA as tumours x genes."""
    return np.log1p(read_matrix(folder / "tcga_brca.tsv").T)


def sea_temperatures(folder: Path) -> np.ndarray:
    """Return OSTIA as months x sea points, less the mean month."""
    with h5py.File(existing(folder / "ostia_monthly.nc")) as file:
        months = file["surface_temperature"][:].astype(float).reshape(54, -1)
    sea = months[:, months[0] < 1e10]
    return sea - sea.mean(axis=0)


def burgers(folder: Path) -> np.ndarray:
    """Return snapshots of Burgers' equation as points x times."""
    return scipy.io.loadmat(existing(folder / "burgers_shock.mat"))["usol"]


def existing(path: Path) -> Path:
    """Return the path, or stop if it names no file."""
    if not path.is_file():
        sys.exit(f"{path} is not a file")
    return path


def read_matrix(path: Path) -> np.ndarray:
    """Read a .npy or .mtx file, or delimited text with or without a header and row names."""
    try:
        if existing(path).suffix == ".npy":
            return np.load(path)
        if path.suffix == ".mtx":
            return scipy.sparse.coo_array(scipy.io.mmread(path)).toarray()
        return _read_table(path.read_bytes())
    except (ValueError, csv.Error) as error:
        sys.exit(f"cannot read {path}: {error}")


def _read_table(raw: bytes) -> np.ndarray:
    # Names are dropped and digits are ASCII, so a legacy code page needs no detecting.
    is_utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
    lines = raw.decode("utf-16" if is_utf16 else "utf-8-sig", "replace").strip("\r\n").splitlines()
    delimiter = next((mark for mark in "\t;,|" if any(mark in line for line in lines[1:3])), " ")
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    text = pd.DataFrame(list(zip_longest(*reader, fillvalue=""))).T
    numbers = text.apply(lambda column: pd.to_numeric(column.str.strip(), errors="coerce"))
    filled = text.apply(lambda column: column.str.strip() != "")
    numbers = numbers.loc[filled.any(axis=1), filled.any(axis=0)]
    if numbers.isna().all(axis=None):
        raise ValueError(
            "it holds no numbers; separate them by tabs or commas, with decimal points"
        )
    # An empty corner marks both a header and row names, even where they are numbers.
    has_corner = not filled.loc[numbers.index[0], numbers.columns[0]]
    while numbers.iloc[0].isna().all():
        numbers = numbers.iloc[1:]
    if has_corner and numbers.index[0] == filled.any(axis=1).idxmax():
        numbers = numbers.iloc[1:]
    if has_corner or numbers.iloc[:, 0].isna().all():
        numbers = numbers.iloc[:, 1:]
    for row, column in np.argwhere(numbers.isna().to_numpy())[:1]:
        line, field = numbers.index[row], numbers.columns[column]
        raise ValueError(
            f"line {line + 1}, field {field + 1} holds {text.loc[line, field]!r}; "
            "write a plain number with a decimal point there"
        )
    return numbers.to_numpy(dtype=float)
