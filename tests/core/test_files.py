import csv

import pandas as pd
import pytest

import desim
from desim.core.io.files import atomic, write_table
from desim.core.io.report import Report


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


def test_a_workbook_holds_names_as_text_and_numbers_as_numbers(tmp_path):
    import openpyxl

    names = ["=1+1", "#N/A", "a\x00b", "007"]
    frame = pd.DataFrame({"=name": names, "x": [1.5, float("nan"), float("inf"), 2]})
    write_table(frame.assign(items=[(1, 2)] * 4, seed=2**63 - 1), tmp_path / "t.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "t.xlsx").active.rows)
    assert [row[0].value for row in rows] == ["=name", *names[:2], "a\ufffdb", "007"]
    assert {row[0].data_type for row in rows} == {"s"}
    assert [row[1].value for row in rows[1:]] == [1.5, None, "inf", 2]
    assert [cell.value for cell in rows[1][2:]] == ["(1, 2)", str(2**63 - 1)]
    with pytest.raises(ValueError, match="32,767 characters"):
        write_table(pd.DataFrame({"x": ["a" * 40_000]}), tmp_path / "t.xlsx")
