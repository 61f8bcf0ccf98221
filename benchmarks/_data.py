"""Real inputs. docs/performance.md says where to get those that tensorly does not ship."""

import csv
import io
import re
import sys
from itertools import zip_longest
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse
from tensorly.datasets import load_indian_pines

DATA_OPTION = {"--data": "a folder with the TCGA, TOX-171, OSTIA, Burgers and Matrix Market files"}

_TOTAL = r"(grand |sub-?)?totals?|sum"
_SUMMARY = rf"\W*({_TOTAL}|mean|average|median)\W*"
_DATE = r"\d{1,2}\.\d{1,2}\.\d{4}|\d{4}\.\d{1,2}\.\d{1,2}"
# Such as 1,5 or (1 200) or $3 or 4% or 1D-3: a number that must not pass for a name.
_FORMATTED_NUMBER = r"\W*\d[\d\s.,;'\u2019\ufffd]*([ed][-+\u2212]?\d+)?\W*"
_GROUPED = r"[-+]?[1-9]\d{0,2}(\.\d{3})+"
_MISSING = r"\W*(n/?a|nan|null|none)?\W*"


def pixels() -> np.ndarray:
    """Return Indian Pines as 200 bands x 21,025 pixels."""
    return np.ascontiguousarray(load_indian_pines().tensor.reshape(-1, 200).T)


def genes(folder: Path) -> np.ndarray:
    """Return log(1 + counts) of TCGA as tumours x genes."""
    return np.log1p(read_matrix(folder / "tcga_brca.tsv").T)


def expressions(folder: Path) -> np.ndarray:
    """Return TOX-171 as samples x genes."""
    return scipy.io.loadmat(existing(folder / "tox171.mat"))["X"].astype(float)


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
    """Read a .npy or .mtx file, or delimited text less its header, text columns and totals.

    If the top left cell is empty, the first row and column are names, even if they are numbers. A
    row or column counts as totals if both its name and its values say so; if only one does, the
    reader stops and names it.
    """
    try:
        if existing(path).suffix == ".npy":
            return np.load(path)
        if path.suffix == ".mtx":
            return scipy.sparse.coo_array(scipy.io.mmread(path)).toarray()
        return _read_table(path.read_bytes())
    except (ValueError, csv.Error) as error:
        sys.exit(f"cannot read {path}: {error}")


def _read_table(raw: bytes) -> np.ndarray:
    text = _cells(raw)
    numbers = text.apply(pd.to_numeric, errors="coerce").astype(float)
    if numbers.isna().all(axis=None):
        raise ValueError(
            "it holds no numbers; separate them by tabs or commas, with decimal points"
        )
    start = numbers.notna().any(axis=1).idxmax()
    # An empty corner marks both a header and row names, even where they are numbers.
    has_corner = not text.iloc[0, 0]
    if has_corner and start == text.index[0]:
        _note(f"line {start}, a header by its empty corner")
        start += 1
    header, body = text.loc[: start - 1], text.loc[start:]
    if len(header) and header.iloc[-1, 0] and not header.iloc[-1, -1] and _is_text(body.iloc[:, 0]):
        header = header.shift(1, axis=1, fill_value="")  # R writes no heading over row names
    names = [field for field in body if _is_text(body[field]) or not any(body[field])]
    for field in sorted({*names, *text.columns[: int(has_corner)]}):
        _note(f"field {field}, which holds text such as {max(body[field], default='')!r}")
        numbers = numbers.drop(columns=field)
    numbers = numbers.loc[start:]
    if numbers.empty:
        raise ValueError("it holds no numbers besides its header and row names")

    _refuse_grouped_digits(body[numbers.columns])
    row_labels = body.where(numbers.reindex_like(body).isna(), "")
    numbers = _without_totals(numbers, row_labels, "line")
    numbers = _without_totals(numbers.T, header.T.loc[numbers.columns], "field").T
    for row, column in np.argwhere(~np.isfinite(numbers.to_numpy()))[:1]:
        line, field = numbers.index[row], numbers.columns[column]
        raise ValueError(
            f"line {line}, field {field} holds {text.loc[line, field]!r}; "
            "write a plain number with a decimal point there, or remove that line or field"
        )
    return numbers.to_numpy()


def _refuse_grouped_digits(cells: pd.DataFrame) -> None:
    """Stop if every point could separate thousands, and the numbers without one are all below."""
    cells = cells.stack()
    is_grouped, is_small = cells.str.fullmatch(_GROUPED), cells.str.fullmatch(r"[-+]?\d{1,3}")
    is_other = ~(is_grouped | is_small) & cells.str.contains(r"^[-+.\d]")
    if is_grouped.any() and is_small.any() and not is_other.any():
        (line, field), small = cells.index[is_grouped][0], cells[is_small].iloc[0]
        raise ValueError(
            f"line {line}, field {field} holds {cells[line, field]!r} beside {small!r}, so its "
            "point may separate thousands; remove such points, or write every number with decimals"
        )


def _cells(raw: bytes) -> pd.DataFrame:
    """Split text into stripped cells, by line and field number, without empty lines or fields."""
    # Names are dropped and digits are ASCII, so a legacy code page needs no detecting.
    is_utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
    content = raw.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
    lines = [line for line in re.sub(r'"[^"]*"', "x", content).splitlines() if line.strip()]
    common = (mark for mark in "\t;,|" if 2 * sum(mark in line for line in lines) >= len(lines))
    reader = csv.reader(
        io.StringIO(content, newline=None), delimiter=next(common, " "), skipinitialspace=True
    )
    rows = {}
    for row in reader:
        rows[reader.line_num] = [cell.strip() for cell in row]
    fields = dict(enumerate(zip_longest(*rows.values(), fillvalue=""), 1))
    text = pd.DataFrame(fields, index=list(rows), dtype=object)
    return text.loc[(text != "").any(axis=1), (text != "").any(axis=0)]


def _is_text(cells: pd.Series) -> bool:
    """Say whether a column holds names alone, and not numbers that are misspelt or missing."""
    if pd.to_numeric(cells, errors="coerce").notna().any():
        return False
    is_number = cells.str.fullmatch(_FORMATTED_NUMBER, case=False) & ~cells.str.fullmatch(_DATE)
    return not is_number.any() and not cells.str.fullmatch(_MISSING, case=False).all()


def _without_totals(numbers: pd.DataFrame, labels: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Drop the rows that both their label and their values show to be totals; stop at a doubt."""
    values, names = numbers.to_numpy(), [" ".join(filter(None, row)) for row in labels.to_numpy()]
    named = np.flatnonzero([re.search(rf"\b({_TOTAL})\b", name, re.I) for name in names])
    rest, is_total = np.delete(values, named, axis=0), np.zeros(len(values), bool)
    edges = [-1, *named, len(values)]
    for before, row, after in zip(edges, edges[1:], edges[2:], strict=False):
        # A subtotal covers the rows up to the last total or the next one.
        groups = [rest, values[before + 1 : row], values[row + 1 : after]]
        groups.append(np.delete(values, [row, *np.flatnonzero(is_total)], axis=0))
        is_total[row] = any(_is_rounded_sum(values[row], group) for group in groups)
        if is_total[row]:
            _note(f"{kind} {numbers.index[row]}, the totals named {names[row]!r}")
    for _, cells in labels[~is_total].items():
        unique = cells.drop_duplicates(keep=False)  # a word that recurs is a category
        for place, cell in unique[unique.str.fullmatch(_SUMMARY, case=False)].items():
            raise ValueError(
                f"{kind} {place} is named {cell!r} but is not the sum of the others; "
                "remove it, or rename it if it is data"
            )
    numbers, values = numbers[~is_total], values[~is_total]
    if values.shape[1] > 1 and np.isfinite(values).all() and values.any(axis=1).sum() > 2:
        is_sum = np.isclose(values.sum(axis=0) - values, values, rtol=1e-3, atol=0).all(axis=1)
        for place in numbers.index[is_sum & values.any(axis=1)]:
            raise ValueError(
                f"{kind} {place} is the sum of the others; name it 'Total' or remove it, or save "
                "the matrix as .npy if it is data"
            )
    return numbers


def _is_rounded_sum(total: np.ndarray, parts: np.ndarray) -> bool:
    """Compare the cells that `total` fills, allowing for the digits that were not written."""
    filled = np.isfinite(total)
    cells = np.nan_to_num(np.vstack([total, parts])[:, filled], posinf=0, neginf=0)
    unit = np.full(cells.shape[1], 1e-12) * np.abs(cells).max(axis=0)
    for decimals in range(12, -1, -1):
        unit[(cells.round(decimals) == cells).all(axis=0)] = 10.0**-decimals
    # Rounding errors add up like a random walk. The second term allows for six written digits.
    slack = unit * np.sqrt(len(parts)) + 1e-5 * np.abs(cells).sum(axis=0)
    return bool(len(parts) and filled.any() and (abs(cells[1:].sum(0) - cells[0]) <= slack).all())


def _note(what: str) -> None:
    print(f"left out {what}", file=sys.stderr)
