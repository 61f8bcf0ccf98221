"""The reader behind the benchmarks' --matrix option."""

import runpy
from pathlib import Path

import pytest

read_matrix = runpy.run_path(Path(__file__).parents[1] / "benchmarks" / "_data.py")["read_matrix"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "1,2.5\n-3,4e3\n",
        " 1  2.5\r\n-3  4e3\r\n\r\n",
        "a\tb\ngène\t1\t2.5\nTAF7\t-3\t4e3",
        'Counts\nname;a;b\n"x; y";1;2.5\n\nz;-3;4e3\n',
        ",0,1\n0,1,2.5\n1,-3,4e3\n",
    ],
)
def test_tables_are_read_without_their_labels(tmp_path, text, encoding):
    (tmp_path / "A.txt").write_bytes(text.encode(encoding))
    assert read_matrix(tmp_path / "A.txt").tolist() == [[1, 2.5], [-3, 4000]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1;2\n3;4,5\n", "line 2, field 2 holds '4,5'"),
        ("1,2\n3\n4,5", "line 2"),
        ("", "no numbers"),
    ],
)
def test_what_is_no_number_is_located(tmp_path, text, message):
    (tmp_path / "A.csv").write_text(text)
    with pytest.raises(SystemExit, match=message):
        read_matrix(tmp_path / "A.csv")
