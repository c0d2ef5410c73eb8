import csv

import pandas as pd
import pytest

import desim
from desim.core.files import atomic, write_table
from desim.core.report import Report


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")
    with pytest.raises(OSError, match="full"), atomic(path) as scratch:
        scratch.write_text("half")
        raise OSError("the disk is full")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [
        ("result.txt", "old")
    ]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_table(
        pd.DataFrame({"=name": ["=1+1", "plain"], "x": [-1, 2]}), tmp_path / "t.csv"
    )
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows == [["'=name", "x"], ["'=1+1", "-1"], ["plain", "2"]]


def test_text_stays_text_in_a_notebook():
    page = Report("<b>", [{"<i>": "<script>"}], ["<u>"])._repr_html_()
    assert not any(tag in page for tag in ("<b>", "<i>", "<script>", "<u>"))
    assert "&lt;script&gt;" in page


def test_parquet_takes_any_parameter(tmp_path):
    service = desim.Exponential(mean=2)
    columns = {"service": [service, None], "rule": [1, "a"], "none": [{}, {}]}
    write_table(pd.DataFrame(columns | {0: [[1.0], []]}), tmp_path / "runs.parquet")
    read = pd.read_parquet(tmp_path / "runs.parquet")
    assert read.iloc[0, :3].tolist() == [repr(service), "1", "{}"]
    assert read["service"].isna().tolist() == [False, True]
    assert [path.tolist() for path in read["0"]] == [[1.0], []]
