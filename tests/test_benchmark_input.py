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
        ("a;b;c\n1;2,5;3\n4;5,5;7\n", "line 2, field 2 holds '2,5'"),
        ("a,b,c\n1,$2,3\n4,$5,7\n", "line 2, field 2 holds '.2'"),
        ("a,b,c\n1,NA,3\n4,NA,7\n", "line 2, field 2 holds 'NA'"),
        ("a,b,c\n\n1,2,3\n4,high,7\n", "line 4, field 2 holds 'high'"),
        ("1,2\n3,5\n4,7\n", "line 3 is the sum of the others"),
        ("1,2,3\n4,7,11\n", "field 3 is the sum of the others"),
        ("x,1,2\ny,3,5\nSumme,4,7\n", "line 3 is the sum of the others"),
        ("x,1,2\ny,3,5\nTotal,40,7\n", "line 3 is named 'Total' but is not the sum"),
        ("x,1,2\ny,3,50\nMean,2,26\n", "line 3 is named 'Mean'"),
        ("a,b,total\n1,2,30\n3,5,9\n", "field 3 is named 'total' but is not the sum"),
    ],
)
def test_what_is_no_number_or_is_in_doubt_is_located(tmp_path, text, message):
    (tmp_path / "A.csv").write_text(text)
    with pytest.raises(SystemExit, match=message):
        read_matrix(tmp_path / "A.csv")


@pytest.mark.parametrize(
    ("text", "left_out"),
    [
        ('a,site,b,day\n1,"x; y",2.5,01.02.2024\n-3,"z; 2",4e3,02.02.2024', ["field 2", "field 4"]),
        ("1,2.5,x\n-3,4e3,y\n", ["field 3"]),
        ("1,2.5,average\n-3,4e3,average\n", ["field 3"]),
        ("a,notes,b\n1,,2.5\n-3,,4e3\n", ["field 2"]),
        ("x,1,2.5\ny,-3,4e3\nTOTAL:,-2,4002.5\n", ["field 1", "line 3"]),
        ("Sum,-2,4002.4\nx,1,2.5\ny,-3,4e3\n", ["field 1", "line 1"]),
        ("a,b\n1,2.5\n-3,4e3\nTotal,4002.5\n", ["line 4"]),
        ("a,Total,b\n1,3.5,2.5\n-3,3997,4e3\n", ["field 2"]),
        ("a\tb\tTotal\nx\t1\t2.5\t3.5\ny\t-3\t4e3\t3997\n", ["field 1", "field 4"]),
        (
            ",1,2,Total\n7,1,2.5,3.5\n8,-3,4e3,3997\nTotal,-2,4002.5,4000.5\n",
            ["line 1", "field 1", "line 4", "field 4"],
        ),
        (
            "x,1,2.5\nx total,1,2.5\ny,-3,4e3\nSubtotal,-3,4e3\nGrand total,-2,4002.5\n",
            ["field 1", "line 2", "line 4", "line 5"],
        ),
        ("name,a,total protein\nx,1,2.5\nTotal SA,-3,4e3\n", ["field 1"]),
    ],
)
def test_text_columns_and_totals_are_left_out_with_a_note(tmp_path, capsys, text, left_out):
    (tmp_path / "A.csv").write_text(text)
    assert read_matrix(tmp_path / "A.csv").tolist() == [[1, 2.5], [-3, 4000]]
    notes = [line.partition(",")[0] for line in capsys.readouterr().err.splitlines()]
    assert notes == [f"left out {place}" for place in left_out]


def test_a_point_that_may_separate_thousands_is_not_read_as_a_decimal(tmp_path):
    (tmp_path / "A.csv").write_text("gene;a;b\nx;512;16.841\ny;7;1.204.300\n")
    with pytest.raises(SystemExit, match=r"line 2, field 3 holds '16\.841' beside '512'"):
        read_matrix(tmp_path / "A.csv")
    (tmp_path / "A.csv").write_text("512;16.841\n7;0.25\n")
    assert read_matrix(tmp_path / "A.csv").tolist() == [[512, 16.841], [7, 0.25]]
