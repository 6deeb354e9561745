"""Output is whole or absent, never over an input, and its labels are inert."""

import csv
import io
import os
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxtdoa.tables import TableError
from jaxtdoa.tables._files import atomic_output, check_table_output, write_table

WRITTEN = {
    "007": "007",
    "Süd": "Süd",
    "-1.50": "-1.50",
    'a,"b"\nc': 'a,"b"\nc',
    "[red]x": "[red]x",
    "=1+1": "'=1+1",
    "@SUM(A1)": "'@SUM(A1)",
    "-2+3": "'-2+3",
    "\x1b[2J": r"\x1b[2J",
}
FIXES = pl.DataFrame({"epoch": list(WRITTEN), "x": 0.1 + 0.2, "bias_\x1b": None})


@pytest.mark.parametrize(("name", "separator"), [("f.csv", ","), ("f.TSV", "\t")])
def test_text_keeps_labels_but_makes_them_inert(tmp_path, name, separator):
    write_table(FIXES, tmp_path / name)
    with open(tmp_path / name, encoding="utf-8", newline="") as stream:
        header, *rows = csv.reader(stream, delimiter=separator)
    assert header == ["epoch", "x", r"bias_\x1b"]
    assert rows == [[label, "0.30000000000000004", ""] for label in WRITTEN.values()]


def printed(table):
    """On a stream that takes only text, as a notebook's."""
    with redirect_stdout(io.StringIO()) as stream:
        write_table(table, "-")
    return stream.getvalue()


@pytest.mark.parametrize("dtype", [pl.Categorical, pl.Enum(["=1+1"])])
def test_categories_are_inert_too(dtype):
    assert printed(pl.DataFrame({"epoch": ["=1+1"]}, {"epoch": dtype})) == "epoch\n'=1+1\n"


def test_a_table_with_no_rows_keeps_its_header():
    assert printed(FIXES.select("epoch", "x").clear()) == "epoch,x\n"


def test_pandas_keeps_its_named_index_its_gaps_and_its_early_dates():
    columns = {
        "count": pd.array([2**60 + 1, None], "Int64"),
        "used": pd.array([None, True], "boolean"),
        "x": [np.nan, 0.5],
        "time": np.array(["1601-01-01", "NaT"], "M8[s]"),
    }
    assert printed(pd.DataFrame(columns, pd.Index(["a", "b"], name="epoch"))).splitlines() == [
        "epoch,count,used,x,time",
        f"a,{2**60 + 1},,,1601-01-01T00:00:00.000000",
        "b,,true,0.5,",
    ]


def test_standard_output_refuses_with_a_message():
    with pytest.raises(TableError, match=r"standard output: cannot write it: .*nested"):
        printed(pl.DataFrame({"x": [[1]]}))
    with redirect_stdout(None), pytest.raises(TableError, match="it is closed"):
        write_table(FIXES, "-")


def test_parquet_keeps_labels_untouched(tmp_path):
    write_table(FIXES, tmp_path / "f.parquet")
    assert pl.read_parquet(tmp_path / "f.parquet").equals(FIXES)


def test_a_label_made_inert_still_joins(read):
    assert read("station,range\n'-A,1\n", "station,x,y\n-A,4,0\n").rows["x"][0] == 4


@pytest.mark.parametrize(
    ("failure", "raised"), [(OSError(28, "No space"), TableError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, failure, raised):
    path = tmp_path / "f.csv"
    path.write_text("old")
    with pytest.raises(raised), atomic_output(path) as stream:
        stream.write(b"half")
        raise failure
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"f.csv": "old"}


def test_a_link_is_written_through_and_permissions_are_kept(tmp_path):
    (tmp_path / "f.csv").touch(0o600)
    (tmp_path / "link.csv").symlink_to("f.csv")
    write_table(FIXES, tmp_path / "link.csv")
    assert (tmp_path / "f.csv").read_bytes().startswith(b"epoch,x")
    assert (tmp_path / "f.csv").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("alias", [os.symlink, os.link])
def test_an_input_is_not_overwritten_by_another_name(tmp_path, alias):
    (tmp_path / "in.csv").touch()
    alias(tmp_path / "in.csv", tmp_path / "out.csv")
    with pytest.raises(TableError, match="overwrite an input"):
        check_table_output(tmp_path / "out.csv", [None, tmp_path / "in.csv"])


@pytest.mark.parametrize(("name", "cause"), [(".", "is a folder"), ("no/f.csv", "does not exist"), ("f.xlsx", ".csv")])
def test_a_hopeless_output_is_refused_beforehand(tmp_path, name, cause):
    with pytest.raises(TableError, match=cause):
        check_table_output(tmp_path / name, [])
